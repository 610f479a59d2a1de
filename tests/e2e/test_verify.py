"""`verify` against the simulator in a process of its own."""

import os
import pty
import select
import signal
import subprocess

import pytest
from plant import BINARY, PATIENCE, axes, until
from test_captures import PATHS, tshark


def start(site, *words, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return site.spawn([BINARY, "verify", *words], **pipes | options)


def verify_all(site, *quirks):
    """Each path's exit status and report, all at once."""
    site.write(axes(*PATHS)).simulate(*(["--quirk", *quirks] if quirks else []))
    runs = {name: start(site, name, "--travel", "0.9", "--yes", "--report", f"{name}.txt") for name in PATHS}
    reports = {name: run.communicate(timeout=5 * PATIENCE)[0] for name, run in runs.items()}
    for name in PATHS:
        shaft = site.shaft(name)
        assert 0 < shaft["travelled"] <= 0.9 and shaft["turns_per_second"] == 0, (name, shaft)
    return {name: (run.returncode, reports[name]) for name, run in runs.items()}


def test_it_passes_on_every_path_and_keeps_its_report_and_capture(site):
    for name, (status, report) in verify_all(site).items():
        assert status == 0 and "Safe to use" in report, report
        assert "confirmed  quick stop" in report and "untried    homing:" in report
        assert (site.folder / f"{name}.txt").read_text() == report.lstrip()
        assert len(tshark(site.folder / f"{name}.pcapng", "frame.number")) > 100


def test_a_second_report_keeps_the_first(site):
    site.write(axes("rtu"))
    (site.folder / "x.txt").write_text("axisgate verify: the first")
    site.cli("verify", "rtu", "--travel", 2, "--yes", "--report", "x.txt", status=1)
    assert "NOT shown to be safe" in (site.folder / "x.txt").read_text()
    assert (site.folder / "x.txt.1").read_text() == "axisgate verify: the first"


def test_a_drive_that_ignores_stops_fails_it(site):
    for status, report in verify_all(site, "ignores-stops").values():
        assert status == 1 and "The gateway cannot stop this axis" in report, report


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGHUP, signal.SIGQUIT, signal.SIGTSTP])
def test_a_signal_stops_the_motor(site, ending):
    run = start(site.write(axes("rtu")).simulate(), "rtu", "--travel", "13", "--yes")
    until("the first move is under way", lambda: site.shaft("rtu")["turns"] > 0.1)
    run.send_signal(ending)
    report, _ = run.communicate(timeout=PATIENCE)
    shaft = site.shaft("rtu")
    assert run.returncode == 1 and "it was interrupted" in report
    assert shaft["turns"] < 1 and shaft["turns_per_second"] == 0


def test_it_asks_first_and_takes_a_persons_word(site):
    site.write(axes("yz")).simulate()
    keyboard, terminal = pty.openpty()

    def answer(question, line):
        seen = ""

        def is_asked():
            nonlocal seen
            seen += os.read(keyboard, 4096).decode() if select.select([keyboard], [], [], 0)[0] else ""
            return question in seen

        until(f"it asks {question}", is_asked)
        os.write(keyboard, f"{line}\n".encode())

    run = start(site, "yz", "--travel", "2", stdin=terminal, stderr=terminal)
    answer("Go ahead?", "")
    assert run.wait(PATIENCE) == 1 and site.frames("yz") == []
    run = start(site, "yz", "--travel", "2", stdin=terminal, stderr=terminal)
    answer("Go ahead?", "y")
    answer("Mark where it stands", "")
    answer("that you call positive?", "perhaps")
    answer("that you call positive?", "n")
    report, _ = run.communicate(timeout=PATIENCE)
    assert run.returncode == 1 and "Keys to set\n  Set `invert = true`." in report


def test_what_cannot_be_is_refused_before_any_frame(site):
    site.write(axes("rtu")).simulate()
    for words, problem in [
        (["rtu", "--travel", 2], "no terminal to ask on"),
        (["rtu", "--yes"], "--travel"),
        (["rut", "--travel", 2, "--yes"], "rtu"),
        *((["rtu", "--travel", travel, "--yes"], "0.5 rev at least") for travel in [0.1, -3, "nan", "inf"]),
        (["rtu", "--travel", 2, "--yes", "--report", "gateway.toml"], "is no report"),
        (["rtu", "--travel", 2, "--yes", "--report", "no/where"], "cannot write"),
    ]:
        assert problem in site.cli("verify", *words, status=2)
    assert site.frames("rtu") == []
    site.run()
    assert "in use" in site.cli("verify", "rtu", "--travel", 2, "--yes", status=1)
    assert site.shaft("rtu")["travelled"] == 0


def test_the_axis_is_not_homed_afterwards(site):
    site.write(axes("ffaa", more="keep_reference = true")).simulate().run().ready("ffaa").stop()
    run = start(site, "ffaa", "--travel", "13", "--yes")
    until("it has moved", lambda: site.shaft("ffaa")["turns"] > 0.1)
    run.kill()
    run.wait()
    assert "not homed" in site.run().cli("status")


@pytest.mark.parametrize(("name", "place"), [("szzc", "address = 1\nmotor = 2"), ("rtu", "address = 2")])
def test_a_neighbour_that_a_killed_gateway_has_left_running_is_stopped_first(site, name, place):
    driver = "szzc" if name == "szzc" else "7tcrsm"
    other = f'[axis.other]\nunit_id = 9\nbus = "{name}"\ntravel_per_rev = 1\ndriver = "{driver}"\n{place}\n'
    site.write(axes(name) + other).simulate().run().ready("other").spin("other")
    site.gateway.kill()
    site.gateway.wait()
    start(site, name, "--travel", "13", "--yes")
    until("the trials have begun", lambda: site.shaft(name)["turns"] > 0.1)
    assert site.shaft("other")["turns_per_second"] == 0
