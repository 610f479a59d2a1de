"""The command handshake through OPC UA, on several sockets, and across a restart."""

from contextlib import closing

import pytest
from asyncua import ua
from masters import BUSY, DONE, ERROR, node, session, write
from modbus_sockets import FIRST_WORD, MOVE_ABSOLUTE, MOVE_RELATIVE, OUT_OF_RANGE, STALE, STOP, ModbusSocket
from plant import axes, servers, until

UINT16 = ua.VariantType.UInt16
MOVE_TO_PRESET = 13


def start_gateway(site, axis_keys=""):
    site.write(servers(modbus="", opcua='anonymous = "operator"') + axes("rtu", more=axis_keys))
    site.simulate().run().ready("rtu")


def wait_for_outcome(read_outcome):
    """Returns the status and the error once the command is no longer busy."""
    return until("the command ends", lambda: (outcome := tuple(read_outcome()))[0] != BUSY and outcome)


def run_opcua_word(client, word):
    write(client, "Axes.rtu.Command.Word", word, UINT16)
    nodes = [node(client, f"Axes.rtu.Command.{name}") for name in ("Status", "Error")]
    return wait_for_outcome(lambda: client.read_values(nodes))


@pytest.mark.parametrize("code", [MOVE_ABSOLUTE, MOVE_RELATIVE])
def test_an_opcua_move_whose_option_is_a_preset_number_is_out_of_range(site, code):
    start_gateway(site, 'presets = [{ number = 2, name = "load", position = 1.0 }]')
    with session(site.opcua) as client:
        run_opcua_word(client, 0)
        write(client, "Axes.rtu.Command.Option", 2, UINT16)
        assert run_opcua_word(client, MOVE_TO_PRESET) == (DONE, 0)
        write(client, "Axes.rtu.Command.Position", 3.0)
        assert run_opcua_word(client, code) == (ERROR, OUT_OF_RANGE)
        site.assert_rests_at("rtu", 1)
        write(client, "Axes.rtu.Command.Option", 0, UINT16)
        assert run_opcua_word(client, 1 << 8 | code) == (DONE, 0)
    site.assert_rests_at("rtu", 3 if code == MOVE_ABSOLUTE else 4)


def test_a_pools_move_that_arrives_after_its_stop_is_stale(site):
    start_gateway(site)
    with closing(ModbusSocket(site)) as delayed, closing(ModbusSocket(site)) as other:
        delayed.write_block(0)
        other.write_command(2, STOP)
        assert wait_for_outcome(other.read_outcome) == (DONE, 0)
        delayed.write_command(1, MOVE_RELATIVE, turns=1)
        assert wait_for_outcome(delayed.read_outcome) == (ERROR, STALE)
        assert site.shaft("rtu")["travelled"] == 0
        delayed.write_command(3, MOVE_RELATIVE, turns=1)
        assert wait_for_outcome(delayed.read_outcome) == (DONE, 0)
    site.assert_rests_at("rtu", 1)


def test_an_opcua_word_without_its_position_is_refused_after_a_restart(site):
    start_gateway(site, "keep_reference = true")
    with session(site.opcua) as client:
        run_opcua_word(client, 0)
        write(client, "Axes.rtu.Command.Position", 2.0)
        assert run_opcua_word(client, MOVE_ABSOLUTE) == (DONE, 0)
    assert site.stop() == 0
    site.run().cli("axis", "rtu", "enable")
    with session(site.opcua) as client:
        run_opcua_word(client, 0)
        assert run_opcua_word(client, MOVE_ABSOLUTE) == (ERROR, FIRST_WORD)
        site.assert_rests_at("rtu", 2)
        write(client, "Axes.rtu.Command.Position", 0.0)
        assert run_opcua_word(client, 1 << 8 | MOVE_ABSOLUTE) == (DONE, 0)
    site.assert_rests_at("rtu", 0)


def test_a_velocity_stays_unknown_after_a_restart_though_another_session_of_its_user_has_closed(site):
    start_gateway(site, "keep_reference = true")
    with session(site.opcua) as client:
        write(client, "Axes.rtu.Command.Velocity", 0.5)
        with session(site.opcua) as other_client:
            write(other_client, "Axes.rtu.Command.Velocity", 1.0)
        assert site.stop() == 0
    site.run().ready("rtu")
    with session(site.opcua) as client:
        run_opcua_word(client, 0)
        write(client, "Axes.rtu.Command.Position", 2.0)
        assert run_opcua_word(client, MOVE_ABSOLUTE) == (ERROR, FIRST_WORD)
    assert site.shaft("rtu")["travelled"] == 0
