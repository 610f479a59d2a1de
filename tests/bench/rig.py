"""What the parts of the benchmark share."""

import os
import socket
import statistics
import struct
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from plant import PATIENCE, ROOT, Site, servers

PEERS = ROOT / "target/peers/release/peers"
ROUNDS = 5
SECONDS = 2
SCAN = 0.0001
ENABLE, MOVE_RELATIVE, STOP = 1, 6, 8
BUSY, DONE = 1, 2


@contextmanager
def new_site():
    with tempfile.TemporaryDirectory() as folder:
        site = Site(Path(folder))
        try:
            yield site
        finally:
            for process in reversed(site.processes):
                process.terminate()
                process.communicate()


def shipped(site):
    """The shipped file on simulated drives in a process of their own, with free ports."""
    site.write((ROOT / "gateway.toml").read_text())
    for server in ("modbus", "opcua", "web"):
        site.environment[f"AXISGATE__{server.upper()}__LISTEN"] = "127.0.0.1:0"
    return site.simulate().run()


def plant_of(site, buses, port="/dev/null", prefix=()):
    """`buses` has, for each bus, the keys of each of its axes. The units count from 1."""
    text, unit = servers(modbus="max_connections = 1000", opcua='anonymous = "operator"'), 0
    for number, axes in enumerate(buses):
        text += f'[bus.b{number}]\nport = "{port}{number}"\n'
        for keys in axes:
            unit += 1
            text += f'[axis.a{unit}]\nunit_id = {unit}\nbus = "b{number}"\ntravel_per_rev = 1\n{keys}\n'
    return site.write(text).simulate().run(prefix=prefix)


def servos(count):
    return [f'driver = "yz-aim"\naddress = {address + 1}' for address in range(count)]


def in_turn(*measures, rounds=ROUNDS):
    """The median of each measure, or of each figure that it returns, over rounds in which they alternate."""
    figures = [[measure() for measure in measures] for _ in range(rounds)]
    return [
        tuple(map(statistics.median, zip(*each, strict=True)))
        if isinstance(each[0], tuple)
        else statistics.median(each)
        for each in zip(*figures, strict=True)
    ]


def percentile(values, share):
    return sorted(values)[int(len(values) * share)]


def load(port, clients, units, seconds):
    """Reads a second, and in all."""
    command = [PEERS, "load", *map(str, (port, clients, units, seconds))]
    return tuple(map(float, subprocess.check_output(command).split()))


def resident_mib(process):
    return int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 2**20


def threads(process):
    return list(Path(f"/proc/{process.pid}/task").iterdir())


def cpu_seconds(process):
    return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads(process)) / 1e9


def cpu_percent(process):
    before, began = cpu_seconds(process), time.monotonic()
    time.sleep(SECONDS)
    return 100 * (cpu_seconds(process) - before) / (time.monotonic() - began)


class Plc:
    """Bare Modbus-TCP, so that no library's time is in the figures."""

    def __init__(self, site, units):
        self.connection, self.tag = socket.create_connection(site.modbus), 0
        self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for unit in units:
            self.start(unit, 0)
            self.start(unit, ENABLE)
            self.finish(unit)

    def start(self, unit, code, distance=0.0, velocity=0.0):
        """Returns when the write was sent."""
        self.tag = self.tag % 255 + 1
        word, longs = self.tag << 8 | code, (round(distance * 1000), round(velocity * 1000), 0)
        frame = struct.pack(">3H2B2HB2H3i", 0, 0, 23, unit, 16, 0, 8, 16, word, 0, *longs)
        sent = time.time()
        self.connection.send(frame)
        # The simulator needs a free core to note the time.
        time.sleep(0.003)
        assert self.connection.recv(64)[7] == 16
        return sent

    def outcome(self, unit):
        self.connection.send(struct.pack(">3H2B2H", 0, 0, 6, unit, 4, 3, 1))
        return self.connection.recv(64)[10]

    def finish(self, unit):
        """Returns when it read that the command is done."""
        deadline = time.time() + PATIENCE
        while (outcome := self.outcome(unit)) == BUSY and time.time() < deadline:
            time.sleep(SCAN)
        assert outcome == DONE
        return time.time()
