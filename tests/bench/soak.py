"""soak.py [SECONDS]: 100 clients, faults and reconnects; memory and file descriptors must stay flat."""

import logging
import random
import socket
import struct
import sys
import threading
import time
import urllib.request
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path
from statistics import median

from asyncua import ua
from masters import Listener, call, node, session
from plant import DRIVES, axes, servers
from rig import new_site, resident_mib
from services import Session, churn
from websockets.sync.client import connect

# The heap takes a quarter of an hour to settle.
SECONDS = float(sys.argv[1]) if sys.argv[1:] else 1500
GLITCHES = ["lose-request", "lose-reply", "damage-reply", "cut-reply", "late-reply", "double-reply", "noise"]
logging.getLogger("asyncua").setLevel(logging.CRITICAL)
seen, ended = Counter(), threading.Event()


def plc(site):
    source = (f"127.0.0.{random.randrange(1, 21)}", 0)
    with socket.create_connection(site.modbus, 30, source) as wire:
        unit, commands = random.randint(1, len(DRIVES)), random.random() < 0.1
        for tag in range(random.randrange(1, 60)):
            code = random.choice([3, 1, 10, 6, 6, 8]) if tag else 0
            write = struct.pack(">3H2B2HB2Hi", 0, 0, 15, unit, 16, 0, 4, 8, tag << 8 | code, 0, 500)
            wire.send(write if commands else struct.pack(">3H2B2H", 0, 0, 6, unit, 4, 0, 16))
            assert wire.recv(64)[7] in (4, 16)
            seen["Modbus requests"] += 1
            time.sleep(0.2)
        # Half a frame, or none, and then a reset or a close.
        wire.send(bytes(random.choice([0, 3])))
        wire.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", random.randrange(2), 0))


def mes(site):
    with session(site.opcua) as client:
        axis = random.choice(list(DRIVES))
        subscription = client.create_subscription(200, Listener())
        subscription.subscribe_data_change(node(client, f"Axes.{axis}.Position"))
        subscription.subscribe_events(queuesize=100)
        with suppress(ua.UaStatusCodeError):
            call(client, f"Axes.{axis}.MoveRelative", 0.5, 0.0, 0.0)
        time.sleep(random.uniform(1, 10))


def logger(site):
    with closing(Session(site.opcua, {})) as session:
        churn(session, [f"Axes.{axis}.Position" for axis in DRIVES] * 8, 100)
    seen["subscriptions"] += 100
    time.sleep(1)


def page(site):
    urllib.request.urlopen(f"{site.web}/metrics").read()
    with connect(f"ws{site.web.removeprefix('http')}/page/live", origin=site.web, proxy=None) as live:
        for _ in range(random.randrange(1, 50)):
            live.recv(30)


def faults(site):
    axis, harm = random.choice(list(DRIVES)), random.choice(["cable", "power", "adapter", *[None] * 9])
    site.sim(f"{axis} {harm} off" if harm else f"{axis} glitch {random.choice(GLITCHES)}")
    time.sleep(random.uniform(0.1, 2 if harm else 0.3))
    if harm:
        site.sim(f"{axis} {harm} on")


def repeat(visit, site):
    while not ended.is_set():
        try:
            visit(site)
            seen[visit.__name__] += 1
        except Exception as error:  # noqa: BLE001
            seen[f"FAILED {visit.__name__}: {error}"] += 1
            time.sleep(1)


with new_site() as site:
    # A short history and few addresses, so that those tables are full when the warm-up ends.
    opcua = 'anonymous = "operator"\nhistory_length = 20'
    site.write(servers(modbus="", opcua=opcua, web="") + axes(*DRIVES)).simulate().run()
    visitors = [plc] * 90 + [mes] * 6 + [logger] + [page] * 4 + [faults]
    threads = [threading.Thread(target=repeat, args=(visit, site)) for visit in visitors]
    for thread in threads:
        thread.start()
    samples = []
    while len(samples) < SECONDS:
        time.sleep(1)
        files = len(list(Path(f"/proc/{site.gateway.pid}/fd").iterdir()))
        samples.append((site.heap_mib(), files, resident_mib(site.gateway)))
    ended.set()
    for thread in threads:
        thread.join()
    assert site.stop() == 0 and "panicked" not in site.log()

print(dict(seen))
tenth = len(samples) // 10
tenths = [[median(each) for each in zip(*samples[at * tenth :][:tenth], strict=True)] for at in range(10)]
for heap, files, resident in tenths:
    print(f"heap {heap:.1f} MiB, resident {resident:.1f} MiB, {files:.0f} files")
assert not any(key.startswith("FAILED") for key in seen)
assert tenths[-1][0] < tenths[3][0] * 1.05 and tenths[-1][1] <= tenths[3][1] + 3, "it grows"
