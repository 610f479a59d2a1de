"""The README's first command, from nothing but downloaded sources."""

import subprocess
import tempfile
import time

from rig import ROOT

FIRST_RELEASE = "61dd71d"


def minutes_for(commit):
    with tempfile.TemporaryDirectory() as folder:
        subprocess.check_call(["git", "clone", "--quiet", "--no-checkout", ROOT, folder])
        subprocess.check_call(["git", "checkout", "--quiet", "--detach", commit], cwd=folder)
        subprocess.check_call(["cargo", "fetch", "--quiet", "--locked"], cwd=folder)
        began = time.monotonic()
        subprocess.check_call(["cargo", "build", "--quiet", "--locked", "--release", "-j2"], cwd=folder)
        return (time.monotonic() - began) / 60


def build():
    ours, first = minutes_for("HEAD"), minutes_for(FIRST_RELEASE)
    yield (
        "A clean release build",
        f"{ours:.1f} min",
        f"`{FIRST_RELEASE}` {first:.1f} min",
        ours / first,
        "≤ 0.5",
    )
