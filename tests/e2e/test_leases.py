"""A motion with no end of its own stops when its client is gone, and only then."""

import subprocess
import sys
import time
from contextlib import closing

import pytest
from asyncua import ua
from masters import Plc, call, node, session, status_of, write
from plant import BINARY, PATIENCE, axes, servers, until
from services import Session

RUN_TIMEOUT_MS = 1000
# For tests in which the timeout must not be the cause of the stop.
LONG_TIMEOUT_MS = 600_000
# Seconds for the stop frame, the ramp and a loaded machine.
STOP_MARGIN = 1.0
SPEED = 2.0

OPCUA_CLIENT = """
import sys
from asyncua import sync, ua
client = sync.Client(sys.argv[1], timeout=40)
client.connect()
client.get_node("ns=2;s=Axes.rtu").call_method(ua.NodeId("Axes.rtu.MoveVelocity", 2), 2.0, 0.0)
while True:
    client.get_node("ns=2;s=Axes.rtu.Position").read_value()
"""


def start_gateway(site, run_timeout_ms=RUN_TIMEOUT_MS, axis="rtu", modbus_keys=""):
    """With `run_timeout_ms=None` the key has its default."""
    axis_keys = "" if run_timeout_ms is None else f"run_timeout_ms = {run_timeout_ms}"
    site.write(servers(modbus=modbus_keys, opcua='anonymous = "operator"') + axes(axis, more=axis_keys))
    site.simulate().run().ready(axis)


def assert_outlasts_timeout(site, send_request=lambda: None):
    """Asserts that the shaft keeps its speed for twice `RUN_TIMEOUT_MS`."""
    site.wait_for_speed("rtu", SPEED)
    end_turns = site.shaft("rtu")["turns"] + 2 * SPEED * RUN_TIMEOUT_MS / 1000

    def has_reached_end():
        send_request()
        shaft = site.shaft("rtu")
        assert shaft["turns_per_second"] == SPEED
        return shaft["turns"] > end_turns

    until(f"the shaft passes {end_turns} turns", has_reached_end)


def assert_stops_within(site, timeout_ms, send_request=lambda: None):
    """Asserts that the shaft stops within `timeout_ms` from now, and that the axis has no fault."""
    deadline = time.monotonic() + timeout_ms / 1000 + STOP_MARGIN

    def is_stopped():
        send_request()
        is_overdue, speed = time.monotonic() > deadline, site.get_speed("rtu")
        assert speed == 0 or not is_overdue, f"speed is {speed} after the timeout of {timeout_ms} ms"
        return speed == 0

    until("the shaft stops", is_stopped)
    until("the state is Standstill", lambda: site.status()["rtu"]["state"] == "Standstill")


def test_a_run_stops_3_seconds_after_its_modbus_client_exits_by_default(site):
    start_gateway(site, run_timeout_ms=None)
    with closing(Plc(site)) as plc:
        start_time = time.monotonic()
        plc.start("MoveVelocity", velocity=SPEED)
    site.wait_for_speed("rtu", SPEED)
    assert_stops_within(site, 3000)
    assert site.shaft("rtu")["turns"] >= SPEED * 2.7 and time.monotonic() - start_time >= 3
    site.wait_for_log("has made no request for 3000 ms (`run_timeout_ms`)")


def test_only_the_modbus_connection_that_started_a_run_renews_it(site):
    start_gateway(site)
    with closing(Plc(site)) as poller, closing(Plc(site)) as plc:
        plc.start("MoveVelocity", velocity=SPEED)
        assert_outlasts_timeout(site, lambda: plc.read(0))
        assert_stops_within(site, RUN_TIMEOUT_MS, lambda: poller.read(0))


def test_a_run_stops_when_a_reload_removes_its_client_from_write_from(site):
    start_gateway(site, LONG_TIMEOUT_MS, modbus_keys='write_from = ["127.0.0.1", "127.0.0.2"]')
    with closing(Plc(site, source="127.0.0.2")) as plc:
        plc.start("MoveVelocity", velocity=SPEED)
        site.wait_for_speed("rtu", SPEED)
        site.write((site.folder / "gateway.toml").read_text().replace(', "127.0.0.2"', "")).cli("reload")
        assert_stops_within(site, 0, lambda: plc.read(0))


def test_a_run_stops_when_its_opcua_client_is_killed(site):
    start_gateway(site)
    client = site.spawn([sys.executable, "-c", OPCUA_CLIENT, site.opcua])
    assert_outlasts_timeout(site)
    client.kill()
    assert_stops_within(site, RUN_TIMEOUT_MS)


def test_close_session_stops_a_run_before_its_timeout(site):
    start_gateway(site, LONG_TIMEOUT_MS)
    with session(site.opcua) as client:
        call(client, "Axes.rtu.MoveVelocity", SPEED, 0.0)
        site.wait_for_speed("rtu", SPEED)
    assert_stops_within(site, 0)
    site.wait_for_log("has ended its session")


def test_a_move_to_a_target_finishes_after_close_session(site):
    start_gateway(site, run_timeout_ms=200)
    with session(site.opcua) as client:
        call(client, "Axes.rtu.MoveAbsolute", 3.0, SPEED, 0.0)
    until("the state is Standstill", lambda: site.status()["rtu"]["state"] == "Standstill")
    site.assert_rests_at("rtu", 3)


def test_only_the_opcua_session_that_started_a_run_renews_it(site):
    start_gateway(site)
    node_ids = {name: f"ns=2;s=Axes.rtu{name}" for name in ("", ".MoveVelocity", ".Position")}
    # These sessions send no keep-alive requests.
    with closing(Session(site.opcua, node_ids)) as holder:
        other = holder.other()
        assert holder.call("", ".MoveVelocity", ua.Variant(SPEED), ua.Variant(0.0))[0] == "Good"
        assert_outlasts_timeout(site, lambda: holder.read(".Position"))
        assert_stops_within(site, RUN_TIMEOUT_MS, lambda: other.read(".Position"))


def test_a_waiting_cli_renews_its_run_until_it_is_killed(site):
    start_gateway(site)
    cli_process = site.spin("rtu", SPEED)
    assert_outlasts_timeout(site)
    cli_process.kill()
    assert_stops_within(site, 0)


def test_a_run_started_with_no_wait_stops_after_the_timeout(site):
    start_gateway(site)
    command = [BINARY, "axis", "rtu", "move-velocity", str(SPEED), "--no-wait"]
    cli_process = site.spawn(command, stderr=subprocess.PIPE, text=True)
    site.wait_for_speed("rtu", SPEED)
    assert_stops_within(site, RUN_TIMEOUT_MS)
    assert cli_process.wait(PATIENCE) == 0
    assert f"stops after {RUN_TIMEOUT_MS} ms" in cli_process.stderr.read()


def test_a_timeout_of_0_lets_a_run_continue_after_close_session(site):
    start_gateway(site, run_timeout_ms=0)
    with session(site.opcua) as client:
        call(client, "Axes.rtu.MoveVelocity", SPEED, 0.0)
    assert_outlasts_timeout(site)


def test_a_move_that_waits_for_an_input_is_cancelled_after_the_timeout(site):
    start_gateway(site, axis="ffaa")
    site.cli("axis", "ffaa", "move-relative", 1, "--on-input", 5, "--no-wait")
    until("the state is Standstill", lambda: site.status()["ffaa"]["state"] == "Standstill")
    site.sim("ffaa input 5 on")
    with closing(Plc(site)) as plc:
        until("the gateway reads input 5", lambda: plc.read(12) == [1 << 4])
    assert site.shaft("ffaa")["travelled"] == 0


@pytest.mark.parametrize("interface", ["method", "word"])
def test_opcua_disable_stops_an_axis_that_another_client_owns(site, interface):
    start_gateway(site, LONG_TIMEOUT_MS)
    with closing(Plc(site)) as owner, session(site.opcua) as panel:
        owner.write(8, [60000])
        owner.start("MoveVelocity", velocity=SPEED)
        site.wait_for_speed("rtu", SPEED)
        assert status_of(call, panel, "Axes.rtu.MoveVelocity", 1.0, 0.0) != "Good"
        if interface == "method":
            call(panel, "Axes.rtu.Disable")
        else:
            write(panel, "Axes.rtu.Command.Word", 2, ua.VariantType.UInt16)
        until("the state is Disabled", lambda: site.status()["rtu"]["state"] == "Disabled")
        assert site.get_speed("rtu") == 0 and not node(panel, "Axes.rtu.Enabled").read_value()
