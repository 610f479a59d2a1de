"""Values that would use up the stack or the memory of a decoder that believed them."""

import struct
from contextlib import closing

import pytest
from asyncua import ua
from asyncua.ua.ua_binary import struct_to_binary
from channels import outcome
from guarded import Guarded

DEEP, SETPOINT = 60000, "Axes.rtu.Command.Position"
MALFORMED = "a message is malformed, or nested too deeply"


@pytest.fixture
def gate(site):
    with closing(Guarded(site).configure().start()) as gate:
        site.ready("rtu")
        yield gate


def structure(length):
    """The head of an ExtensionObject with a LiteralOperand, whose one field is a Variant."""
    return struct.pack("<BBHBI", 1, 0, ua.ObjectIds.LiteralOperand_Encoding_DefaultBinary, 1, length)


def structures(depth):
    return b"".join(b"\x16" + structure(10 * below + 1) for below in reversed(range(depth))) + b"\0"


# Each gives a Variant.
NESTED = {
    "DiagnosticInfo": lambda depth: b"\x19" + b"\x40" * depth + b"\0",
    "DataValue": lambda depth: b"\x17\x01" * depth + b"\0",
    "Variant": lambda depth: b"\x98\x01\0\0\0" * depth + b"\0",
    "ExtensionObject": structures,
}


def opening(gate, additional_header):
    # The request's header ends with a null ExtensionObject.
    end = 4 + len(struct_to_binary(ua.RequestHeader()))
    client = gate.client()
    client.piece = 65000
    return outcome(client.open, edit=lambda body: body[: end - 3] + additional_header + body[end:])


def write_after_a_sound_one(client, variant):
    def edit(body):
        # The last value is a mask and then the Variant of 2.0.
        return body[: body.rindex(struct.pack("<Bd", 11, 2.0)) - 1] + b"\x01" + variant

    writes = [ua.WriteValue(client.id(SETPOINT), 13, None, ua.DataValue(value)) for value in (1.0, 2.0)]
    return client.ask("Write", writes, edit=edit)


@pytest.mark.parametrize("kind", NESTED)
def test_a_deep_value_in_the_first_message(gate, kind):
    nest = NESTED[kind]
    # Only a DiagnosticInfo fits one chunk at the full depth, so each also comes as deep as fits.
    for depth in 64000 // (len(nest(2)) - len(nest(1))), DEEP:
        assert opening(gate, structure(len(nest(depth))) + nest(depth)) == "BadDecodingError"
    gate.assert_logged(MALFORMED)
    gate.assert_unharmed()


@pytest.mark.parametrize("kind", NESTED)
def test_a_deep_value_in_a_write(gate, kind):
    client = gate.client().log_in()
    assert outcome(write_after_a_sound_one, client, NESTED[kind](DEEP)) == "BadDecodingError"
    assert client.get(SETPOINT) == 0
    gate.assert_logged(MALFORMED)
    gate.assert_unharmed()


@pytest.mark.parametrize("kind", ["Variant", "ExtensionObject"])
def test_a_value_of_100_levels_is_decoded(gate, kind):
    """OPC 10000-6 demands so many of a decoder (5.1.8)."""
    results = write_after_a_sound_one(gate.client().log_in(), NESTED[kind](99)).Results
    assert [each.name for each in results] == ["Good", "BadTypeMismatch"]


def peak_address_space(site):
    with open(f"/proc/{site.gateway.pid}/status") as status:
        return next(int(line.split()[1]) * 1024 for line in status if line.startswith("VmPeak"))


def test_a_structure_that_declares_2_gib(gate):
    client, before = gate.client().log_in(), peak_address_space(gate.site)
    for length in 2**31 - 1, 2**31:
        for head in structure(length), b"\x01\x05\x01\x00\x01" + struct.pack("<I", length):
            assert opening(gate, head) == "BadDecodingError"
            assert outcome(write_after_a_sound_one, client, b"\x16" + head + b"\0") == "BadDecodingError"
    assert client.get(SETPOINT) == 0
    assert peak_address_space(gate.site) - before < 2**30
    gate.assert_logged(MALFORMED)
    gate.assert_unharmed()
