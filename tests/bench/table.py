"""Runs the named parts of the benchmark, or all, and prints their rows as Markdown."""

import sys

from building import build
from opcua import notifications, reads, upkeep
from serving import idle, modbus, scale
from wire import moves, polls, stops

PARTS = {
    part.__name__: part
    for part in (moves, stops, polls, modbus, scale, idle, reads, notifications, upkeep, build)
}

if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"no such part: {', '.join(unknown)}; there are {', '.join(PARTS)}")
print("| What | axisgate | Against | Ratio | Goal |\n|---|---|---|---|---|")
for name in sys.argv[1:] or PARTS:
    for what, ours, theirs, ratio, goal in PARTS[name]():
        met = ratio >= float(goal[2:]) if goal[0] == "≥" else ratio <= float(goal[2:])
        print(
            f"| {what} | {ours} | {theirs} | {ratio:.2f} | {goal}{'' if met else ', **short**'} |", flush=True
        )
