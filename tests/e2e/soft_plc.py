"""A PLC that compiles Structured Text and scans it, with a Modbus channel for each axis."""

import ctypes
import re
import socket
import struct
import threading
import time
from contextlib import suppress

from plant import PATIENCE, ROOT

PERIOD_MS = 10
TYPES = {
    "BOOL": ctypes.c_bool,
    "WORD": ctypes.c_uint16,
    "UINT": ctypes.c_uint16,
    "DINT": ctypes.c_int32,
    "LREAL": ctypes.c_double,
    "AG_COMMAND_BLOCK": ctypes.c_uint16 * 10,
    "AG_STATUS_BLOCK": ctypes.c_uint16 * 32,
    "AG_GROUP_COMMAND_BLOCK": ctypes.c_uint16 * 100,
    "AG_GROUP_STATUS_BLOCK": ctypes.c_uint16 * 16,
}

runtime = ctypes.CDLL(str(ROOT / "target/plc/st_runtime.so"))
runtime.plc_compile.restype = runtime.plc_address.restype = ctypes.c_void_p
runtime.plc_type.restype, runtime.plc_start.restype = ctypes.c_char_p, ctypes.c_bool


def without_comments(text):
    """This compiler takes their words for code."""
    return re.sub(r"\(\*.*?\*\)", "", text, flags=re.DOTALL)


def library_of(text):
    return text[: text.index("PROGRAM AG_Example")]


class Program:
    """Its variables are its items."""

    def __init__(self, text):
        handle = runtime.plc_compile(without_comments(text).encode())
        assert handle, "it does not compile"
        self.handle = ctypes.c_void_p(handle)
        self.restart()

    def restart(self):
        assert runtime.plc_start(self.handle, PERIOD_MS)

    def run_once(self):
        assert runtime.plc_scan(self.handle) == 0

    def variable(self, name):
        address = runtime.plc_address(self.handle, name.encode())
        assert address, f"there is no {name}"
        return TYPES[runtime.plc_type(self.handle, name.encode()).decode()].from_address(address)

    def __getitem__(self, name):
        variable = self.variable(name)
        return list(variable) if isinstance(variable, ctypes.Array) else variable.value

    def __setitem__(self, name, value):
        variable = self.variable(name)
        if isinstance(variable, ctypes.Array):
            variable[:] = value
        else:
            variable.value = value


class SoftPlc(Program):
    """It scans in a thread of its own, so that a test's pauses do not starve the watchdog.

    `mode` is "run", or what its outputs do in STOP: "zeros", "hold" or "silent".
    """

    def __init__(self, text, site, units, functions=(23,), lengths=()):
        """`lengths`: of the groups' command blocks."""
        super().__init__(text)
        self.lengths = dict(lengths)
        self.site, self.units, self.functions = site, units, functions
        self.mode, self.zeroes_inputs, self.connection = "run", False, None
        self.cable, self.pulses = Cable(), ()
        self.scanned, self.scans, self.failure, self.is_on = threading.Condition(), 0, None, True
        self.thread = threading.Thread(target=self.work)
        self.thread.start()

    def close(self):
        self.is_on = False
        self.thread.join()
        self.hang_up()
        runtime.plc_free(self.handle)

    def set(self, **values):
        """All in the same scan. Returns when that has run."""
        with self.scanned:
            for name, value in values.items():
                self[name] = value
        self.wait(scans=1)

    def pulse(self, *names):
        """On for one scan."""
        with self.scanned:
            self.pulses = names
        self.wait(scans=2)

    def wait(self, scans):
        with self.scanned:
            end = self.scans + scans
            self.until(f"{scans} scans have run", lambda: self.scans >= end)

    def until(self, what, holds):
        with self.scanned:
            found = self.scanned.wait_for(lambda: self.failure or holds(), PATIENCE)
            assert not self.failure, self.failure
            assert found, f"never saw that {what}"
            return found

    def sees(self, *names):
        self.until(" and ".join(names), lambda: all(self[name] for name in names))

    def cold_start(self):
        with self.scanned:
            self.hang_up()
            self.restart()

    def work(self):
        try:
            while self.is_on:
                with self.scanned:
                    self.cycle()
                    self.scans += 1
                    self.scanned.notify_all()
                time.sleep(PERIOD_MS / 1000)
        except Exception as failure:  # noqa: BLE001 - the test's thread raises it
            self.failure = failure

    def cycle(self):
        if self.mode == "run":
            pulses, self.pulses = self.pulses, ()
            for name in pulses:
                self[name] = True
            self.run_once()
            for name in pulses:
                self[name] = False
        for name, unit in self.units.items() if self.mode != "silent" else ():
            words, length = self[f"Command_{name}"][: self.lengths.get(name, 10)], len(self[f"Status_{name}"])
            status = self.exchange(unit, [0] * len(words) if self.mode == "zeros" else words, length)
            if self.mode == "run" and (status or self.zeroes_inputs):
                self[f"Status_{name}"] = status or [0] * length

    def exchange(self, unit, words, length):
        write = struct.pack(f">HHB{len(words)}H", 0, len(words), 2 * len(words), *words)
        read = struct.pack(">HH", 100, length)
        for function in self.functions:
            reply = self.request(unit, bytes([function]) + {23: read + write, 16: write, 3: read}[function])
        return list(struct.unpack(f">{length}H", reply[2:])) if len(reply) == 2 + 2 * length else None

    def request(self, unit, pdu):
        frame = struct.pack(">HHHB", 1, 0, len(pdu) + 1, unit) + pdu
        try:
            self.connection = self.connection or socket.create_connection(self.site.modbus, PATIENCE)
            if not self.cable.passes(self, frame):
                return b""
            self.connection.sendall(frame)
            length = struct.unpack(">4xHx", self.connection.recv(7, socket.MSG_WAITALL))[0]
            return self.connection.recv(length - 1, socket.MSG_WAITALL)
        except (OSError, struct.error):
            self.hang_up()
            return b""

    def hang_up(self):
        if self.connection:
            self.connection.close()
        self.connection = None


class Cable:
    """While it is pulled, the first request waits in TCP. It arrives when the cable is back."""

    def __init__(self):
        self.is_pulled, self.held = False, None

    def passes(self, plc, frame):
        if self.is_pulled:
            self.held = self.held or frame
        elif self.held:
            with suppress(OSError):
                plc.connection.sendall(self.held)
                plc.connection.recv(260)
            self.held = None
            plc.hang_up()
            return False
        return not self.is_pulled
