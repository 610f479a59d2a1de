"""Positions that outlast the real process, through a real file."""

import shutil
import subprocess

from plant import BINARY, NEAR, ROOT, axes, servers, until

PATHS = ("can", "rtu", "yz", "ffaa", "szzc")
KEEP = 'keep_reference = true\nhome_position = 6\nhome_direction = "negative"'
HOMED, POSITION_VALID = 1 << 2, 1 << 9


def trusted(site):
    return {name: axis["flags"] & (HOMED | POSITION_VALID) for name, axis in site.status().items()}


def park(site, *names, keys=KEEP):
    site.write(servers(modbus="") + axes(*names, more=keys)).simulate().run()
    for name in names:
        for words in ["enable"], ["home"], ["move-absolute", 7]:
            site.cli("axis", name, *words)
    return site.folder / "state/references.toml"


def kill(site):
    site.gateway.kill()
    site.gateway.wait()


def test_a_reference_outlasts_an_exit_and_a_kill_at_rest(site):
    record = park(site, *PATHS)
    turns = {name: site.shaft(name)["turns"] for name in PATHS}
    assert site.stop() == 0
    assert set(trusted(site.run()).values()) == {HOMED | POSITION_VALID}
    for name in PATHS:
        site.cli("axis", name, "enable")
        site.cli("axis", name, "move-absolute", 8)
    until("every rest is on record", lambda: record.read_text().count("rests = true") == len(PATHS))
    kill(site)
    for name, axis in site.run().status().items():
        assert axis["flags"] & HOMED and abs(axis["position"] - 8) < NEAR
        assert abs(site.shaft(name)["turns"] - turns[name] - 1) < 2 * NEAR


def test_a_kill_under_way_leaves_only_a_measured_position(site):
    park(site, "rtu", "szzc")
    for name in "rtu", "szzc":
        site.cli("axis", name, "move-absolute", 500, "--no-wait")
        until("it runs", lambda name=name: site.shaft(name)["turns_per_second"] > 1)
    kill(site)
    assert trusted(site.run()) == {"rtu": HOMED | POSITION_VALID, "szzc": 0}


def test_a_missing_or_damaged_record_is_one_line_and_no_reference(site):
    record = park(site, "szzc")
    assert site.log().count("there is no record of it") == 1
    site.stop()
    record.write_bytes(record.read_bytes()[:-20])
    (site.folder / "log").unlink()
    assert trusted(site.run()) == {"szzc": 0}
    site.cli("axis", "szzc", "set-position", 3)
    site.stop()
    [line] = [line for line in site.log().splitlines() if "WARN" in line]
    assert "references.toml is damaged" in line
    assert trusted(site.run()) == {"szzc": HOMED | POSITION_VALID}


def test_a_record_that_cannot_be_written_is_not_trusted_and_stops_nothing(site):
    record = park(site, "szzc")
    site.stop()
    record.with_suffix(".toml.new").mkdir()
    assert trusted(site.run()) == {"szzc": 0}
    for words in ["enable"], ["home"], ["move-absolute", 8]:
        site.cli("axis", "szzc", *words)
    kill(site)
    assert site.log().count("cannot be written") == 1
    record.with_suffix(".toml.new").rmdir()
    assert trusted(site.run()) == {"szzc": 0}


def test_simulated_drives_leave_the_records_of_real_ones_alone(site):
    record = park(site, "szzc")
    site.stop()
    before = record.read_bytes()
    assert trusted(site.run("--simulate")) == {"szzc": POSITION_VALID}
    site.ready("szzc").stop()
    assert record.read_bytes() == before


def test_zeroing_a_servo_by_hand_voids_its_record(site):
    park(site, "yz", keys=KEEP.replace("keep_reference", "absolute_encoder"))
    site.stop()
    site.cli("drive", "yz", "zero", "--yes")
    site.sim("yz push 3")
    assert trusted(site.run()) == {"yz": 0}


def test_a_range_behind_the_switch_is_named_by_check_and_in_the_log(site):
    site.write(axes("szzc", more="invert = true\nmin_position = 0\nmax_position = 100"))
    check = site.spawn([BINARY, "check"], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    words = check.stdout.read()
    assert check.wait() == 0 and site.run("--simulate").stop() == 0
    for told in words, site.log():
        assert "axis.szzc: it homes in the positive direction" in told
        assert 'set `home_direction = "negative"`' in told


def test_the_example_servo_homes_to_the_end_of_its_range(site):
    shutil.copy(ROOT / "gateway.toml", site.folder)
    site.environment |= {f"AXISGATE__{name}__LISTEN": "127.0.0.1:0" for name in ("MODBUS", "OPCUA", "WEB")}
    site.simulate().run()
    for words in ["enable"], ["home"]:
        site.cli("axis", "x", *words)
    home = site.shaft("x")["turns"]
    site.cli("axis", "x", "move-absolute", 10)
    assert home < 0
    site.assert_rests_at("x", home + 2)
