"""Modbus-TCP on plain sockets, which never reconnect or retry as a client library does."""

import socket
import struct

from plant import PATIENCE

MOVE_ABSOLUTE, MOVE_RELATIVE, STOP = 5, 6, 8
OUT_OF_RANGE, FIRST_WORD, STALE = 7, 15, 17


class ModbusSocket:
    """One connection to unit 1."""

    def __init__(self, site, source="127.0.0.1"):
        self.socket = socket.create_connection(site.modbus, PATIENCE, (source, 0))

    def send_request(self, pdu):
        """Returns the data of the reply."""
        self.socket.sendall(struct.pack(">3HB", 1, 0, len(pdu) + 1, 1) + pdu)
        reply = self.socket.recv(260)
        assert reply[7:8] == pdu[:1], f"function {pdu[0]} got the reply {reply.hex()!r}"
        return reply[8:]

    def write_block(self, *registers):
        """Writes holding registers from address 0."""
        count = len(registers)
        self.send_request(struct.pack(f">B2HB{count}H", 16, 0, count, 2 * count, *registers))

    def write_command(self, tag, code, turns=0):
        self.write_block(tag << 8 | code, 0, 0, round(turns * 1000), 0, 0, 0, 0)

    def read_outcome(self):
        """Returns `Command.Status` and `Command.Error`."""
        return struct.unpack(">2H", self.send_request(struct.pack(">B2H", 4, 3, 2))[1:])

    def close(self):
        self.socket.close()
