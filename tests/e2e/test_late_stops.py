"""Blocked system calls, failed starts and signals neither delay a stop nor leave a motor running."""

import os
import signal
import subprocess
import time
from contextlib import closing, suppress

import pytest
from masters import ERROR
from modbus_sockets import MOVE_RELATIVE, STALE, ModbusSocket
from plant import BINARY, PATIENCE, ROOT, axes, servers, until

# Seconds for the CLI's start, the stop frame, the ramp and a loaded machine.
STOP_TIMEOUT = 2.0
IGNORED_SIGNALS = ["USR1", "USR2", "ALRM", "VTALRM", "PROF", "XFSZ", "IO", "STKFLT", "PIPE", "RTMIN", "RTMAX"]
SUSPENDING_SIGNALS = ["TSTP", "TTIN", "TTOU"]
TERMINATING_SIGNALS = ["HUP", "QUIT", "ABRT", "TRAP", "SYS", "XCPU", "PWR"]


@pytest.fixture(scope="module")
def shim_prefix(tmp_path_factory):
    """The command prefix that preloads `fault_shim.c`, which describes its control files."""
    library = tmp_path_factory.mktemp("shim") / "fault_shim.so"
    source = ROOT / "tests/support/fault_shim.c"
    subprocess.run(["cc", "-shared", "-fPIC", "-Wall", "-Werror", "-o", library, source, "-ldl"], check=True)
    return ["env", f"LD_PRELOAD={library}"]


def block_open(site, bus):
    (site.folder / "shim-block-open").symlink_to(site.ports[bus].removeprefix("slcan:"))


def wait_for_file(site, name):
    until(f"{name} exists", (site.folder / name).exists)


def kill_gateway_in_motion(site, config):
    """A 7TCRSM keeps running without its master."""
    site.write(config).simulate().run().ready("rtu").spin("rtu")
    site.kill_gateway()
    assert site.get_speed("rtu") == 2


@pytest.mark.parametrize("blocked_bus", ["yz", "can"])
def test_a_blocked_open_does_not_delay_a_stop_on_another_bus(site, shim_prefix, blocked_bus):
    site.write(axes(blocked_bus, "rtu")).simulate().run(prefix=shim_prefix).ready("rtu").spin("rtu")
    block_open(site, blocked_bus)
    site.sim(f"{blocked_bus} adapter off")
    wait_for_file(site, "shim-open-blocked")
    assert site.get_speed("rtu") == 2
    assert site.spawn([BINARY, "axis", "rtu", "stop"]).wait(STOP_TIMEOUT) == 0
    assert site.get_speed("rtu") == 0 and site.cli("health").startswith("healthy")

    site.sim(f"{blocked_bus} adapter on")
    (site.folder / "shim-block-open").unlink()
    until(f"{blocked_bus} is online", lambda: site.status()[blocked_bus]["state"] != "Offline")


def test_a_blocked_open_prevents_neither_the_stop_at_a_restart_nor_the_exit(site, shim_prefix):
    kill_gateway_in_motion(site, axes("yz", "rtu"))
    block_open(site, "yz")
    site.run(online=False, prefix=shim_prefix)
    start_time = time.monotonic()
    site.wait_for_speed("rtu", 0)
    assert time.monotonic() - start_time < STOP_TIMEOUT
    wait_for_file(site, "shim-open-blocked")
    site.gateway.terminate()
    # Docker and the systemd unit kill the process 10 s after SIGTERM.
    assert site.gateway.wait(10) == 1
    assert site.log().endswith("were not seen at rest and may still move: yz\n")


@pytest.mark.parametrize("streams", [["stdout"], ["stdout", "stderr"]], ids="+".join)
def test_a_restart_stops_the_motor_while_its_output_is_a_full_pipe(site, streams):
    kill_gateway_in_motion(site, servers(modbus="") + axes("rtu"))
    read_descriptor, write_descriptor = os.pipe()
    with open(read_descriptor, "rb"), open(write_descriptor, "wb") as pipe:
        os.set_blocking(write_descriptor, False)
        with suppress(BlockingIOError):
            while True:
                os.write(write_descriptor, bytes(4096))
        os.set_blocking(write_descriptor, True)
        site.gateway = site.spawn([BINARY, "run"], **dict.fromkeys(streams, pipe))
        site.wait_for_speed("rtu", 0)
        assert site.stop() == 0


@pytest.mark.parametrize("record_path", ["/dev/full", "missing/bus.pcapng"])
def test_a_restart_that_cannot_record_stops_the_motor_before_it_exits(site, record_path):
    kill_gateway_in_motion(site, axes("rtu"))
    if record_path == "/dev/full":
        # The recorder may rename an existing file, so it gets a link.
        record_path = "full.pcapng"
        (site.folder / record_path).symlink_to("/dev/full")
    assert record_path in site.cli("run", "--record", record_path, status=1)
    assert site.get_speed("rtu") == 0


def test_other_signals_neither_end_nor_suspend_the_gateway(site):
    site.write(axes("rtu")).simulate().run().ready("rtu").spin("rtu")
    for name in IGNORED_SIGNALS + SUSPENDING_SIGNALS:
        site.gateway.send_signal(signal.Signals[f"SIG{name}"])
        assert site.status()["rtu"]["state"] == "ContinuousMotion", f"after SIG{name}"
    assert site.get_speed("rtu") == 2
    assert site.stop() == 0 and site.get_speed("rtu") == 0


@pytest.mark.parametrize("name", TERMINATING_SIGNALS)
def test_a_terminating_signal_stops_the_motor_before_the_exit(site, name):
    site.write(axes("rtu")).simulate().run().ready("rtu").spin("rtu")
    site.gateway.send_signal(signal.Signals[f"SIG{name}"])
    assert site.gateway.wait(PATIENCE) == 0
    assert site.get_speed("rtu") == 0


def test_a_port_with_unsent_bytes_is_closed_after_a_timeout(site, shim_prefix):
    site.write(axes("rtu")).simulate().run(prefix=shim_prefix)
    (site.folder / "shim-unsent-bytes").touch()
    site.sim("rtu cable off")
    wait_for_file(site, "shim-port-closed")
    site.wait_for_log("the adapter has not sent 8 bytes")
    until("rtu is offline", lambda: site.status()["rtu"]["state"] == "Offline")
    (site.folder / "shim-unsent-bytes").unlink()
    site.sim("rtu cable on")
    until("rtu is online", lambda: site.status()["rtu"]["state"] != "Offline")


def test_a_command_that_arrives_with_the_end_of_a_suspend_is_stale(site, shim_prefix):
    site.write(servers(modbus="") + axes("rtu")).simulate().run(prefix=shim_prefix).ready("rtu")
    with closing(ModbusSocket(site)) as plc:
        plc.write_block(0)
        (site.folder / "shim-suspended").touch()
        plc.write_command(1, MOVE_RELATIVE, turns=1)
        assert plc.read_outcome() == (ERROR, STALE)
        site.wait_for_log("the gateway has stood still for")
        until("rtu is online", lambda: site.status()["rtu"]["state"] != "Offline")
    assert site.shaft("rtu")["travelled"] == 0
