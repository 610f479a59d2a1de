"""The gateway as a process: signals, crashes, ports that come and go, and its files."""

import json
import signal
import socket
from contextlib import closing

import can
import pytest
from masters import ERROR, Plc, do
from plant import DRIVES, PATIENCE, axes, servers, until


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_every_drive_before_the_exit(site, ending):
    site.write(axes(*DRIVES)).simulate().run().ready(*DRIVES)
    for axis in DRIVES:
        site.spin(axis)
    site.gateway.send_signal(ending)
    assert site.gateway.wait(PATIENCE) == 0
    assert [site.shaft(axis)["turns_per_second"] for axis in DRIVES] == [0] * len(DRIVES)


def test_after_a_crash_the_drive_is_stopped_and_the_old_word_is_not_run_again(site):
    site.write(servers(modbus="") + axes("rtu")).simulate().run()
    with closing(Plc(site)) as plc:
        do(plc, "Enable")
        plc.start("MoveVelocity", velocity=2)
        until("it runs", lambda: site.shaft("rtu")["turns_per_second"] == 2)
        site.gateway.kill()
        site.gateway.wait()
        assert site.shaft("rtu")["turns_per_second"] == 2
        site.run()
        until("it is stopped", lambda: site.shaft("rtu")["turns_per_second"] == 0)
        until("that is seen", lambda: not site.status()["rtu"]["flags"] & 8)
        site.ready("rtu")
        plc.close()
        plc.client.comm_params.port = site.modbus[1]
        plc.write(0, [0x0207, 0, 0, 0, 0, 2000])
        assert plc.read(3, 2) == [ERROR, 15]
    assert "found moving" in site.log()


@pytest.mark.parametrize(("axis", "options"), [("rtu", []), ("can", []), ("rtu", ["--tcp"])])
def test_a_port_that_is_pulled_comes_back_and_is_told_of_once(site, axis, options):
    site.write(axes(axis, "yz")).simulate(*options).run().ready(axis, "yz").spin(axis)
    site.sim(f"{axis} adapter off")
    until("it is offline", lambda: site.status()[axis]["state"] == "Offline")
    site.cli("axis", "yz", "move-relative", 10)
    assert f"bus {axis}: cannot use" in site.cli("status") or options
    assert site.log().count("cannot use") <= 3 and site.log().count("WARN the drive does not answer") == 1
    site.sim(f"{axis} adapter on")
    until("it is back and stopped", lambda: site.shaft(axis)["turns_per_second"] == 0)
    assert site.status()[axis]["fault"] == "link_lost"


def test_missing_ports_are_named_and_are_not_waited_for_in_a_busy_loop(site):
    text = axes("yz", "can", "rtu").replace("slcan:/dev/can", "socketcan:nothing0")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        site.write(text.replace("/dev/rtu", f"tcp://127.0.0.1:{closed.getsockname()[1]}")).run(online=False)
        until("all are told of", lambda: site.log().count("cannot use") == 3)
        assert "/dev/yz: there is no such device" in site.log() and site.cli("health").startswith(
            "healthy: 0 of 3"
        )
        assert "unhealthy" in site.cli("health", "--strict", status=1)

        def switches():
            with open(f"/proc/{site.gateway.pid}/status") as status:
                return int(next(line for line in status if line.startswith("voluntary")).split()[1])

        # A thread in a busy loop never gives the processor up by itself.
        before = switches()
        until("it sleeps again and again", lambda: switches() > before + 20)
    assert site.stop() == 0


def test_rs485_mode_is_refused_by_a_port_that_lacks_it(site):
    site.write(axes("yz").replace("timeout_ms", "rs485 = true\ntimeout_ms")).simulate().run(online=False)
    until("the log says so", lambda: "its driver refuses `rs485 = true`" in site.log())


def test_the_audit_log_says_who_commanded_what_and_how_it_ended(site):
    site.write(servers(modbus='write_from = ["127.0.0.1"]') + axes("can")).run(
        "--simulate", "--log-format", "json", "--trace", "can"
    )
    with closing(Plc(site)) as plc:
        do(plc, "MoveRelative", position=1.5)
        do(plc, "Enable")
        with pytest.raises(AssertionError):
            Plc(site, source="127.0.0.9")
    site.stop()
    lines = [json.loads(line) for line in (site.folder / "state/audit.log").read_text().splitlines()]
    told = [
        (line["client"], line["command"], line.get("status"), line.get("error"))
        for line in lines
        if line["event"] in ("ended", "denied")
    ]
    assert told == [
        ("modbus 127.0.0.1", "MoveRelative 1.5", "error", "disabled"),
        ("modbus 127.0.0.1", "Enable", "done", None),
        ("modbus 127.0.0.9", "write", None, None),
        ("gateway", "Stop", "done", None),
    ]
    logged = [json.loads(line) for line in site.log().splitlines()]
    assert {"axis": "can", "bus": "can", "message": "the drive answers"}.items() <= next(
        line for line in logged if "answers" in line["message"]
    ).items()
    assert any(
        line["message"] == "> 00 C1 00 20 20 00 00 00 00 00  0x01 to 0xc1: read position and status"
        for line in logged
    )


def test_a_full_disk_does_not_stop_the_axes(site):
    (site.folder / "state").mkdir()
    (site.folder / "state/audit.log").symlink_to("/dev/full")
    site.write(axes("can")).simulate().run().ready("can").cli("axis", "can", "move-absolute", 1)
    site.assert_rests_at("can", 1)
    assert site.log().count("the axes run on without an audit log") == 1


def test_a_second_gateway_is_told_what_is_in_its_way(site):
    site.write(servers(modbus="") + axes("yz")).run("--simulate")
    assert "another gateway is running with state_dir" in site.cli("run", status=1)
    site.environment |= {
        "AXISGATE__STATE_DIR": "other" * 40,
        "AXISGATE__MODBUS__LISTEN": f"127.0.0.1:{site.modbus[1]}",
    }
    assert "change `listen` in [modbus]" in site.cli("run", status=1)
    site.environment["AXISGATE__MODBUS__LISTEN"] = "127.0.0.1:0"
    assert site.run("--simulate").status()["yz"]["state"] == "Disabled", "a long state_dir works too"


def test_the_simulator_serves_another_master(site):
    site.write(axes("can")).simulate()
    with can.Bus(
        interface="slcan",
        channel=site.ports["can"].removeprefix("slcan:"),
        bitrate=125000,
        sleep_after_open=0,
    ) as bus:
        bus.send(
            can.Message(arbitration_id=0xC1, data=bytes.fromhex("002023E803000003"), is_extended_id=False)
        )
        arrival = bus.recv(PATIENCE)
    assert (arrival.arbitration_id, arrival.data.hex()) == (1, "182043e803000000")
    site.assert_rests_at("can", 0.625)
