"""`run --record` as Wireshark reads it, and `replay`."""

import json
import os
import random
import subprocess

import pytest
from plant import BINARY, axes, until

PATHS = ["can", "rtu", "yz", "ffaa", "szzc"]


def tshark(file, *fields, only=""):
    """A list of values for each frame. It fails if the file is not whole."""
    command = ["tshark", "-r", file, "-Y", only, "-T", "json", *(f"-e{field}" for field in fields)]
    frames = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    return [[frame["_source"]["layers"].get(field, [None])[-1] for field in fields] for frame in frames]


def replay(site, *words):
    done = subprocess.run(
        [BINARY, "replay", *words], cwd=site.folder, capture_output=True, text=True, check=False
    )
    return done.returncode, done.stdout + done.stderr


def test_wireshark_reads_every_bus_after_a_kill(site):
    site.write(axes(*PATHS)).simulate().run("--record", "all.pcapng").ready(*PATHS)
    site.cli("axis", "all", "stop")
    for name in PATHS:
        site.cli("axis", name, "move-relative", 1)
    heard, file = site.frames("szzc"), site.folder / "all.pcapng"
    size = file.stat().st_size
    until("later frames are written", lambda: file.stat().st_size > size + 8000)
    site.gateway.kill()
    site.gateway.wait()

    assert {bus for [bus] in tshark(file, "frame.interface_name")} == set(PATHS)
    assert not tshark(file, "frame.number", only="_ws.malformed || _ws.expert.severity >= warning")
    assert ["193", "8", "0x01 to 0xc1: move 1600 steps forward"] in tshark(
        file, "can.id", "can.len", "frame.comment", only="can"
    )
    assert ["1", "16", "22"] in tshark(
        file, "mbrtu.unit_id", "modbus.func_code", "modbus.reference_num", only="modbus"
    )
    sent = tshark(
        file, "data.data", only='frame.interface_name == "szzc" && frame.packet_flags_direction == 2'
    )
    assert [bytes.fromhex(data).hex(" ").upper() for [data] in sent][: len(heard)] == heard

    (site.folder / "gateway.toml").unlink()
    _, told = replay(site, "all.pcapng")
    assert "ffaa > motor 1: move 1600 steps forward" in told and "are left out" in told
    assert len(replay(site, "all.pcapng", "--all")[1].splitlines()) > len(tshark(file, "frame.number"))


@pytest.mark.parametrize(
    ("name", "quirk"),
    [
        ("can", "can-answers-at-once"),
        ("rtu", "zero-before-reply"),
        ("yz", "yz-ignores-nearer-target"),
        ("ffaa", "ffaa-no-steps-after-stop"),
        ("szzc", "szzc-one-input-code"),
    ],
)
def test_a_capture_is_traced_to_its_simulators_quirk(site, name, quirk):
    site.write(axes(name)).simulate("--quirk", quirk).run("--record", "bus.pcapng").ready(name)
    site.cli("axis", name, "move-relative", 1)
    site.cli("axis", name, "move-relative", 500, "--no-wait")
    until("it is under way", lambda: site.shaft(name)["turns"] > 3)
    site.cli("axis", name, "stop")
    file = site.folder / "bus.pcapng"
    size = file.stat().st_size
    until("some polls have followed", lambda: file.stat().st_size > size + 5000)
    assert site.stop() == 0
    status, told = replay(site, "bus.pcapng", "--summary")
    assert status == 1 and f"The quirk {quirk} (" in told, told


def test_a_cut_off_or_foreign_file_gets_a_clear_message(site):
    site.write(axes("rtu")).run("--simulate", "--record", "whole.pcapng").stop()
    whole = (site.folder / "whole.pcapng").read_bytes()
    (site.folder / "text").write_text("0000 01 02 03 04 05 06 07 08 09 0a 0b 0c 0d 0e\n")
    subprocess.run(["text2pcap", "-q", "text", "ethernet"], cwd=site.folder, check=True)
    for name, content in {
        "cut": whole[:-10],
        "head": whole[:150],
        "empty": b"",
        "noise": whole[:4] + random.Random(1).randbytes(999),
        "newer": whole.replace(b"capture 1", b"capture 2"),
    }.items():
        (site.folder / name).write_bytes(content)
    os.mkfifo(site.folder / "pipe")
    status, told = replay(site, "cut")
    assert status == 0 and "from simulated drives" in told and "cut is cut off after frame" in told
    for name, words in {
        "head": "is cut off before its first frame",
        "empty": "is empty",
        "noise": "is damaged",
        "newer": "was written by a newer axisgate",
        "text": "is not pcapng",
        "ethernet": "is another program's capture",
        "pipe": "cannot be read: it is no file",
        "absent": "does not exist",
    }.items():
        assert f"{name} {words}" in site.cli("replay", name, status=2)
    assert "gateway.toml is no capture" in site.cli("run", "--simulate", "--record", "gateway.toml", status=1)


def test_a_recording_keeps_within_its_limit(site):
    buses = [
        axes("can")
        .replace("can]", f"can{n}]")
        .replace('"can"', f'"can{n}"')
        .replace("/can", f"/{n}")
        .replace("id = 1", f"id = {n}")
        for n in range(1, 9)
    ]
    site.write("".join(buses)).run("--simulate", "--record", "bus.pcapng", "--record-limit", "1")
    site.cli("axis", "all", "enable")
    for number in range(1, 9):
        site.cli("axis", f"can{number}", "move-velocity", 1, "--no-wait")
    older = site.folder / "bus.pcapng.1"
    until("a file is full", older.exists)
    assert site.stop() == 0
    assert 2**19 < older.stat().st_size <= 2**20
    assert tshark(older, "can.id") and "Bus can8" in replay(site, "bus.pcapng", "--summary")[1]


def test_a_full_disk_costs_frames_and_no_motion(site):
    site.write(axes("can"))
    site.run(
        "--simulate",
        "--record",
        "bus.pcapng",
        prefix=["sh", "-c", "trap '' XFSZ; exec prlimit --fsize=50000 \"$@\"", "-"],
    )
    site.ready("can").cli("axis", "can", "move-relative", 10)
    until("it is logged", lambda: "cannot record to bus.pcapng" in site.log())
    site.cli("axis", "can", "move-relative", -1)
    assert site.stop() == 0 and tshark(site.folder / "bus.pcapng", "can.id")
