"""What reaches the simulator's paced wires, and when."""

import os
import random
import statistics
import subprocess
import time
from contextlib import contextmanager

from plant import WITHOUT_REAL_TIME
from rig import (
    MOVE_RELATIVE,
    PEERS,
    SECONDS,
    STOP,
    Plc,
    in_turn,
    new_site,
    percentile,
    plant_of,
    servos,
    threads,
)

TURNAROUND = 0.001
SERVO_BAUD = 19200
MOVES, STOPS = 200, 400


def serial(baud, request, reply):
    """The time of one exchange: its bytes, the drive's turnaround and the gap."""
    return (request + reply) * 10 / baud + TURNAROUND + max(35 / baud, 0.00175)


# Each path's port, its axes, the time of one poll, and the least that a move can cost in ms.
PATHS = {
    "7TCRSM on CAN": (
        "slcan:/dev/null",
        [f'driver = "7tcrsm"\naddress = {0xC1 + number}' for number in range(4)],
        2 * 125 / 125_000 + TURNAROUND,
        4,
    ),
    "7TCRSM on RS-485": (
        "/dev/null",
        [f'driver = "7tcrsm"\naddress = {1 + number}' for number in range(4)],
        serial(9600, 8, 15),
        40,
    ),
    "YZ-AIM": ("/dev/null", servos(4), serial(SERVO_BAUD, 8, 26), 28),
    "Six-axis controller": (
        "/dev/null",
        [f'driver = "ffaa-6axis"\nmotor = {1 + number}' for number in range(5)],
        serial(9600, 10, 7),
        30,
    ),
    "SZZC": (
        "/dev/null",
        [f'driver = "szzc"\naddress = 1\nmotor = {motor}' for motor in (1, 2)],
        serial(9600, 10, 7),
        30,
    ),
}


def frames(site):
    return [(frame["unix_time"], bytes.fromhex(frame["hex"])) for frame in site.sim("a1 frames")]


def first_write(site, address):
    """When the first byte of the first write to a servo went out. The simulator notes a frame's end."""
    ends, frame = next(each for each in frames(site) if each[1][0] == address and each[1][1] != 3)
    return ends - len(frame) * 10 / SERVO_BAUD


def set_going(site, count):
    plc = Plc(site, range(1, count + 1))
    for unit in range(1, count + 1):
        plc.start(unit, MOVE_RELATIVE, 1000, 1)
    return plc


def moves():
    """Moves of 80 to 120 ms, ten of each length, with pauses that meet the idle polls at any point."""
    # With 2,000 steps a turn, each length is a whole number of them.
    port, [keys, _], *rest = PATHS["SZZC"]
    whole_steps = {"SZZC, by whole steps": (port, [f"{keys}\nmicrosteps = 10"], *rest)}
    for name, (port, axes, _, least) in (PATHS | whole_steps).items():
        with new_site() as site:
            plc, costs = Plc(plant_of(site, [axes[:1]], port), [1]), []
            cruise = 0.0
            for number in range(MOVES):
                if number % 10 == 0:
                    cruise = random.uniform(0.06, 0.1)
                time.sleep(random.uniform(0, 0.4))
                before = site.shaft("a1")["seconds_turning"]
                sent = plc.start(1, MOVE_RELATIVE, cruise, 1)
                took = plc.finish(1) - sent
                costs.append((took - site.shaft("a1")["seconds_turning"] + before) * 1000)
        median, slow = statistics.median(costs), percentile(costs, 0.95)
        yield f"A move's cost: {name}", f"{median:.1f} ms", f"least {least} ms", median / least, "≤ 1.25"
        yield "Its 95th percentile", f"{slow:.1f} ms", "", slow / least, "≤ 2"


def polls():
    shares = []
    for port, axes, each, _ in PATHS.values():
        with new_site() as site:
            set_going(plant_of(site, [axes], port), len(axes))

            def measure(site=site):
                frames(site)
                time.sleep(SECONDS)
                seen = frames(site)
                return (len(seen) - 1) / (seen[-1][0] - seen[0][0])

            shares.append(in_turn(measure)[0] * each)
    figure = f"{min(shares) * 100:.0f}-{max(shares) * 100:.0f} %"
    yield "Polls with all axes moving, on the five paths", figure, "the wire", min(shares), "≥ 0.9"


@contextmanager
def as_hardware(site):
    """A PLC and its drives do not wait for the box's cores, so what stands in for them must not."""
    for thread in [0, *(int(thread.name) for thread in threads(site.simulator))]:
        os.sched_setscheduler(thread, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(20))
    try:
        yield
    finally:
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))


def stop_waits(busy_processes, prefix):
    with new_site() as site:
        plc, waits = set_going(plant_of(site, [servos(4)], prefix=prefix), 4), []
        site.spawn(["nice", PEERS, "load", str(site.modbus[1]), "8", "4", "600"], stdout=subprocess.DEVNULL)
        for _ in range(busy_processes):
            site.spawn(["timeout", "600", "sh", "-c", "while :; do :; done"])
        with as_hardware(site):
            for number in range(STOPS):
                unit = 1 + number % 4
                time.sleep(random.uniform(0.05, 0.1))
                frames(site)
                sent = plc.start(unit, STOP)
                plc.finish(unit)
                waits.append((first_write(site, unit) - sent) * 1000)
                plc.start(unit, MOVE_RELATIVE, 1000, 1)
    return waits


def stops():
    for what, busy_processes, prefix in [
        ("Stop to wire on a full YZ-AIM bus, 99th percentile", 0, []),
        ("With eight busy processes", 8, []),
        ("With those, and no real-time priority", 8, WITHOUT_REAL_TIME),
    ]:
        waits = stop_waits(busy_processes, prefix)
        slow = percentile(waits, 0.99)
        yield what, f"{slow:.1f} ms (median {statistics.median(waits):.1f})", "22 ms", slow / 22, "≤ 1"
