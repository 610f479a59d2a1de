"""`axisgate scan` and `axisgate drive`."""

import os
import pty
import re
from subprocess import DEVNULL

import pytest
from plant import BINARY, PATIENCE, Site, axes, servers, until

MIXED = """
[bus.line]
port = "/dev/line"
baud = 19200
[axis.a]
unit_id = 1
bus = "line"
driver = "yz-aim"
address = 3
[axis.b]
unit_id = 2
bus = "line"
driver = "7tcrsm"
address = 40
[axis.c]
unit_id = 3
bus = "line"
driver = "7tcrsm"
address = 7
"""


@pytest.fixture
def newcomer(site):
    """A second folder, which knows nothing of the simulator's file."""
    (site.folder / "new").mkdir()
    newcomer = Site(site.folder / "new")
    newcomer.environment |= {
        f"AXISGATE__{server}__LISTEN": "127.0.0.1:0" for server in ("MODBUS", "OPCUA", "WEB")
    }
    yield newcomer
    newcomer.close()


def held(site, axis, memory="flash"):
    return site.sim(f"{axis} show")["drive"][memory]


def power_cycle(site, axis, *options):
    site.sim(f"{axis} power off")
    site.sim(f"{axis} power on")
    until(
        "it answers again",
        lambda: (
            site.spawn(
                [BINARY, "drive", axis, "show", *map(str, options)], stdout=DEVNULL, stderr=DEVNULL
            ).wait()
            == 0
        ),
    )


def test_from_an_unknown_line_of_mixed_drives_to_a_moving_axis(site, newcomer):
    site.write(MIXED).simulate().sim("c baud 9600")
    before = [site.sim(f"{axis} show") for axis in "abc"]
    text = newcomer.cli("scan", site.ports["line"], "--timeout-ms", 40)
    assert [site.sim(f"{axis} show") for axis in "abc"] == before, "a scan changes nothing"
    assert "Also found: a 7tcrsm with address 7 at 9600 baud. It needs the rate 19200" in text
    assert list(newcomer.write(text).run().status()) == ["yz-aim-3", "7tcrsm-40"]
    for name, axis, steps in ("yz-aim-3", "a", 32768), ("7tcrsm-40", "b", 1600):
        newcomer.cli("axis", name, "enable")
        newcomer.cli("axis", name, "move-relative", steps)
        site.assert_rests_at(axis, 1)


@pytest.mark.parametrize(
    ("axis", "echo", "names"),
    [
        ("can", "off", ["7tcrsm-c1"]),
        ("ffaa", "on", [f"ffaa-6axis-{motor}" for motor in range(1, 7)]),
        ("szzc", "on", ["szzc-1-1", "szzc-1-2"]),
    ],
)
def test_scan_tells_the_other_kinds_apart(site, newcomer, axis, echo, names):
    before = site.write(axes(axis)).simulate().sim(f"{axis} echo {echo}")
    options = [] if axis == "can" else ["--baud", "19200,9600", "--addresses", "1-3"]
    text = newcomer.cli("scan", site.ports[axis], "--timeout-ms", 100, *options)
    assert site.sim(f"{axis} show") == before and ("echo = true" in text) == (echo == "on")
    assert list(newcomer.write(text).run().status()) == names
    newcomer.cli("axis", names[0], "enable")
    newcomer.cli("axis", names[0], "move-relative", 800)
    site.assert_rests_at(axis, 0.5)


def test_scan_shows_a_progress_bar_and_says_when_it_finds_nothing(site):
    site.write(axes("yz")).simulate().sim("yz power off")
    terminal, its_end = pty.openpty()
    site.environment["TERM"] = "xterm"
    scan, shown = (
        site.spawn(
            [BINARY, "scan", site.ports["yz"], "--baud", "9600", "--addresses", "1-9"], stderr=its_end
        ),
        b"",
    )
    while b"no drive answers" not in shown:
        shown += os.read(terminal, 4096)
    assert scan.wait(PATIENCE) == 1 and re.search(rb"%  9600 baud, address \d", shown)


@pytest.mark.parametrize("options", [[], ["--tcp"]])
def test_a_port_that_the_gateway_holds_is_said_to_be_so(site, options):
    site.write(servers(modbus="") + axes("yz")).simulate(*options).run()
    for words in ("drive", "yz", "show"), ("drive", "yz", "zero", "--yes"), ("scan", site.ports["yz"]):
        assert "in use, by a running gateway" in site.cli(*words, status=1)


@pytest.mark.parametrize(
    ("axis", "name", "place"),
    [
        ("can", "stall_time", ["stall_time"]),
        ("rtu", "home_max_steps", ["home_max_steps"]),
        ("yz", "position_gain", [7]),
        ("ffaa", "ramp_hz", [0, "ramp_hz"]),
        ("szzc", "start_hz", ["motors", 0, "start_hz"]),
    ],
)
def test_a_backup_is_restored_onto_a_replacement(site, axis, name, place):
    site.write(axes(axis)).simulate().cli("drive", axis, "backup", "b.toml")
    assert "--yes goes ahead" in site.cli("drive", axis, "backup", "b.toml", status=2)
    backup = site.folder / "b.toml"
    backup.write_text(
        re.sub(rf"{name} = \d+", f"{name} = 222", backup.read_text()).replace("\n", "\r\n"), encoding="utf-16"
    )
    site.frames(axis)
    assert "nothing was done" in site.cli("drive", axis, "restore", "b.toml", status=2) and not site.frames(
        axis
    )
    site.cli("drive", axis, "restore", "b.toml", "--yes")
    power_cycle(site, axis)
    value = held(site, axis, "ram")
    for key in place:
        value = value[key]
    assert value == 222 and site.shaft(axis)["travelled"] == 0
    assert axis == "ffaa" or re.search(f"{name} +222", site.cli("drive", axis, "show"))


@pytest.mark.parametrize(
    ("axis", "new", "quirk"),
    [
        ("can", "0xC7", "yz-battery"),
        ("rtu", 9, "slow-parameter-write"),
        ("yz", 9, "yz-battery"),
        ("yz", 9, "yz-address-by-register"),
        ("szzc", 9, "zero-before-reply"),
    ],
)
def test_the_address_is_changed_for_good(site, axis, new, quirk):
    told = site.write(axes(axis)).simulate("--quirk", quirk).cli("drive", axis, "set-address", new, "--yes")
    assert ("off and on" in told) == (axis in ("can", "rtu"))
    power_cycle(site, axis, "--address", new)
    assert "does not answer" in site.cli("drive", axis, "show", status=1)


def test_an_address_that_is_taken_or_would_go_to_two_is_refused(site):
    second = '[axis.two]\nunit_id = 9\nbus = "szzc"\ndriver = "szzc"\naddress = 2\nmotor = 1\n'
    site.write(
        MIXED.replace("unit_id = 1", "unit_id = 5").replace("baud", "timeout_ms = 400\nbaud")
        + axes("szzc")
        + second
    ).simulate()
    for axis, taken in ("a", 7), ("b", 3), ("b", 7):
        assert "has the address" in site.cli("drive", axis, "set-address", taken, "--yes", status=1)
    assert "more than one controller" in site.cli("drive", "szzc", "set-address", 5, "--yes", status=1)


@pytest.mark.parametrize("axis", ["rtu", "yz"])
def test_the_rate_applies_after_a_power_cycle(site, axis):
    site.write(axes(axis)).simulate()
    assert "takes the rates" in site.cli("drive", axis, "set-rate", 57600, "--yes", status=2)
    assert "off and on" in site.cli("drive", axis, "set-rate", 38400, "--yes")
    site.cli("drive", axis, "show")
    power_cycle(site, axis, "--baud", 38400)
    assert "does not answer" in site.cli("drive", axis, "show", status=1)


def test_a_factory_reset_is_asked_about_first(site):
    site.write(axes("can").replace("0xC1", "0xC5")).simulate()
    for answer, status, address in (b"n\n", 1, 0xC5), (b"y\n", 0, 0xC1):
        terminal, its_end = pty.openpty()
        asking = site.spawn([BINARY, "drive", "can", "factory-reset"], stdin=its_end, stderr=its_end)
        until("it asks", lambda terminal=terminal: b"[y/N]" in os.read(terminal, 4096))
        os.write(terminal, answer)
        assert (asking.wait(PATIENCE), held(site, "can")["can_id"]) == (status, address)


def test_the_servos_start_up_mode_gear_and_zero(site):
    site.write(axes("yz")).simulate().sim("yz counter 5000")
    site.cli("drive", "yz", "zero", "--yes")
    site.cli("drive", "yz", "gear", 256, 25, "--yes")
    for words, value in (["angle", 90], 8192), (["follow-encoder"], 2), (["home-switch"], 8), (["pulse"], 0):
        site.cli("drive", "yz", "startup", *words, "--yes")
        assert held(site, "yz")[0x19] == value
    assert (held(site, "yz")[0x0A:0x0C], held(site, "yz", "position"), site.shaft("yz")["travelled"]) == (
        [256, 25],
        0,
        0,
    )


def test_any_frame_can_be_sent_by_hand(site):
    site.write(axes("ffaa", "can")).simulate().sim("ffaa input 3 on")
    assert "input 3 is on" in site.cli("drive", "ffaa", "send", "ffaa00000b03000000b7", "--yes")
    assert "a period of 250 µs" in site.cli("drive", "can", "send", "00 20 26 FA 00 00 00 01", "--yes")


def test_what_a_drive_lacks_is_not_supported_and_sends_nothing(site):
    site.write(axes("can", "rtu", "yz", "ffaa", "szzc")).simulate()
    lacking = [
        "can set-rate 9600",
        "rtu factory-reset",
        "yz factory-reset",
        "ffaa set-address 2",
        "szzc set-rate 9600",
        "rtu gear 1 1",
        "can zero",
    ]
    for words in map(str.split, lacking):
        assert "not_supported" in site.cli("drive", *words, "--yes", status=1) and not site.frames(words[0])


def test_opening_a_canable_does_not_send_its_last_frame_again(site):
    site.write(axes("can")).simulate("--quirk", "slcan-repeats-on-empty-line,can-answers-at-once")
    site.cli("drive", "can", "send", "00 20 23 40 06 00 00 03", "--yes")
    until("it has made its turn", lambda: site.shaft("can")["turns"] == 1)
    site.cli("drive", "can", "show")
    assert sum(frame.startswith("00 C1 00 20 23") for frame in site.frames("can")) == 1
    site.assert_rests_at("can", 1)


def test_an_adapter_that_resets_when_it_is_opened_serves_the_tools_and_the_gateway(site):
    site.write(axes("can")).simulate("--quirk", "slcan-resets-on-open")
    assert "microsteps" in site.cli("drive", "can", "show")
    site.run().ready("can").cli("axis", "can", "move-relative", 1)
    site.assert_rests_at("can", 1)


@pytest.mark.parametrize("axis", ["ffaa", "szzc"])
def test_a_controller_that_is_out_of_step_is_reached_by_the_tools_and_the_gateway(site, axis):
    site.write(axes(axis)).simulate("--quirk", "pulse-counts-bytes").sim(f"{axis} stray")
    site.cli("drive", axis, "show")
    site.run().ready(axis).spin(axis)
    site.sim(f"{axis} stray")
    site.spawn([site.gateway.args[0], "axis", axis, "quick-stop"])
    until("it stops", lambda: site.shaft(axis)["turns_per_second"] == 0)


def test_a_servo_that_homes_at_power_up_is_saved_slow_and_weak(site):
    keys = 'home_velocity = 0.5\nhome_output_percent = 20\nhome_direction = "negative"'
    site.write(axes("yz", more=keys)).simulate()
    site.cli("drive", "yz", "startup", "home-hard-stop", "--yes")
    flash = held(site, "yz")
    assert [flash[register] for register in (0x19, 0x02, 0x03, 0x18, 0x09)] == [1, 30, 1013, 203, 1]
    site.sim("yz switch home -20")
    site.sim("yz power off")
    site.sim("yz power on")
    until("it homes at that speed", lambda: site.shaft("yz")["turns_per_second"] == -0.5)


@pytest.mark.parametrize("kind", ["szzc", "ffaa"])
def test_restore_saves_no_other_motor_in_mid_run_or_at_its_running_speed(site, kind):
    first = axes(kind, more="home_velocity = 0.5")
    second = first[first.index("[axis.") :].replace(f"axis.{kind}", "axis.other")
    site.write(first + second.replace("unit_id = 1", "unit_id = 2").replace("motor = 1", "motor = 2"))
    site.simulate().cli("drive", "other", "backup", "other.toml")
    site.run().ready(kind)
    if kind == "szzc":
        site.cli("axis", kind, "set-parameter", "home_on_power_up", 1)
    site.spin(kind, 20)
    site.gateway.kill()
    site.gateway.wait()
    assert "motor 1 is turning" in site.cli("drive", "other", "restore", "other.toml", "--yes", status=1)
    stop = {"szzc": "ffaa01030600000000b3", "ffaa": "ffaa00010600000000b0"}[kind]
    site.cli("drive", kind, "send", stop, "--yes")
    until("it rests", lambda: site.shaft(kind)["turns_per_second"] == 0)
    site.cli("drive", "other", "restore", "other.toml", "--yes")
    if kind == "szzc":
        assert held(site, kind)["motors"][0]["rpm"] == 30
