"""Digital outputs take their safe state at the gateway's exit and at its first contact with the drive."""

from contextlib import closing

import pytest
from masters import Plc
from plant import axes, servers, until


def get_output_bits(site, axis):
    return site.sim(f"{axis} show")["drive"]["outputs"]


def format_output_table(axis, number, safe_state):
    return f'[output.valve]\ndevice = "{axis}"\nnumber = {number}\nsafe_state = "{safe_state}"\n'


@pytest.mark.parametrize(
    ("axis", "safe_state", "expected_bits"),
    [
        ("ffaa", "off", 0),
        ("ffaa", "on", 0b10),
        ("szzc", "off", 0),
        ("szzc", "on", 0b10),
        ("ffaa", "hold", 0b10),
    ],
)
def test_sigterm_puts_each_output_in_its_safe_state(site, axis, safe_state, expected_bits):
    """Output 1 has no table, so its safe state is off."""
    site.write(axes(axis) + format_output_table(axis, 2, safe_state)).simulate().run()
    site.cli("axis", axis, "set-output", 1, "on")
    site.cli("axis", axis, "set-output", 2, "off" if safe_state == "on" else "on")
    assert get_output_bits(site, axis) == (0b01 if safe_state == "on" else 0b11)
    assert site.stop() == 0
    assert get_output_bits(site, axis) == expected_bits


@pytest.mark.parametrize("axis", ["ffaa", "szzc"])
def test_an_output_that_a_killed_gateway_left_on_is_switched_off_at_the_next_start(site, axis):
    site.write(axes(axis)).simulate().run().cli("axis", axis, "set-output", 1, "on")
    site.kill_gateway()
    assert get_output_bits(site, axis) == 1
    site.run()
    until("output 1 is off", lambda: get_output_bits(site, axis) == 0)


def test_an_output_that_waits_for_an_input_is_cancelled_at_the_next_start(site):
    site.write(servers(modbus="") + axes("ffaa")).simulate().run()
    site.cli("axis", "ffaa", "set-output", 8, "on", "--when", 5)
    site.kill_gateway()
    # Output 12 is written behind the frames of the first contact.
    site.run().cli("axis", "ffaa", "set-output", 12, "on")
    site.sim("ffaa input 5 on")
    with closing(Plc(site)) as plc:
        until("the gateway reads input 5", lambda: plc.read(12) == [1 << 4])
    assert get_output_bits(site, "ffaa") == 1 << 11
