"""The real binary as gateway and as simulator, joined by pseudo-terminals."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
BINARY = os.environ.get("AXISGATE_BINARY", str(ROOT / "target/debug/axisgate"))
PATIENCE = float(os.environ.get("AXISGATE_PATIENCE", "40"))
NEAR = 0.0013  # turns: two steps, which is more than the servo settles short
WITHOUT_REAL_TIME = ["prlimit", "--rtprio=0", "setpriv", "--bounding-set=-sys_nice"]

SERVERS = {"modbus": "", "opcua": 'anonymous = "engineer"', "web": 'anonymous = "engineer"'}
DRIVES = {
    "can": 'driver = "7tcrsm"\naddress = 0xC1',
    "rtu": 'driver = "7tcrsm"\naddress = 1',
    "yz": 'driver = "yz-aim"\naddress = 1\nacceleration = 100',
    "yzv": 'driver = "yz-aim"\naddress = 1\nacceleration = 100\nvendor_codes = true',
    "ffaa": 'driver = "ffaa-6axis"\nmotor = 1\nhome_input = 1\nlimit_positive_input = 2',
    "szzc": 'driver = "szzc"\naddress = 1\nmotor = 1',
}


def until(what, holds):
    deadline = time.monotonic() + PATIENCE
    while not (found := holds()):
        assert time.monotonic() < deadline, f"never saw that {what}"
        time.sleep(0.01)
    return found


def libfaketime():
    """`tests/support/setup` installs it, so in CI its tests must run."""
    library = next(Path("/usr/lib").glob("**/faketime/libfaketimeMT.so.1"), None)
    if not library:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("libfaketime is not installed")
    return library


def servers(**keys):
    """The named servers on free ports, each with more keys; with none named, all."""
    return "".join(f'[{name}]\nlisten = "127.0.0.1:0"\n{more}\n' for name, more in (keys or SERVERS).items())


def axes(*names, more=""):
    """An axis and a bus of each name, with the turn as unit. The timeout allows for a busy machine."""
    return "".join(
        f'[bus.{name}]\nport = "{"slcan:" if name == "can" else ""}/dev/{name}"\ntimeout_ms = 400\n'
        f'[axis.{name}]\nunit_id = {unit}\nbus = "{name}"\nunits = "rev"\ntravel_per_rev = 1\nvelocity = 5\n'
        f"{DRIVES[name]}\n{more}\n"
        for unit, name in enumerate(names, 1)
    )


class Site:
    """A folder with a gateway.toml, and the processes started in it."""

    def __init__(self, folder):
        self.folder, self.processes, self.environment = folder, [], dict(os.environ)
        self.simulator = self.gateway = None

    def write(self, text):
        (self.folder / "gateway.toml").write_text(text)
        return self

    def spawn(self, command, **options):
        self.processes.append(subprocess.Popen(command, cwd=self.folder, env=self.environment, **options))
        return self.processes[-1]

    def serve(self, *command):
        """Starts a peer on a free port, which takes the place of {port}. Returns the port."""
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        words = [str(word).replace("{port}", str(port)) for word in command]
        self.spawn(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

        def listens():
            with suppress(ConnectionRefusedError), socket.create_connection(("127.0.0.1", port)):
                return True

        until(f"{words[0]} listens", listens)
        return port

    def cli(self, *words, status=0, stdin=""):
        """Returns standard output or, after a failure, standard error."""
        command = [BINARY, *map(str, words)]
        options = {"cwd": self.folder, "env": self.environment, "capture_output": True, "text": True}
        done = subprocess.run(command, input=stdin, timeout=200, check=False, **options)
        assert done.returncode == status, f"{words}: {done.stdout}{done.stderr}"
        return done.stderr if status else done.stdout

    def simulate(self, *options):
        command = [BINARY, "simulate", "--json", *options]
        self.simulator = self.spawn(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.ports = json.loads(self.simulator.stdout.readline())
        self.environment |= {f"AXISGATE__BUS__{bus.upper()}__PORT": port for bus, port in self.ports.items()}
        return self

    def sim(self, line):
        print(line, file=self.simulator.stdin, flush=True)
        answer = json.loads(self.simulator.stdout.readline())
        assert "error" not in answer, answer
        return answer

    def shaft(self, axis):
        return self.sim(f"{axis} show")["shaft"]

    def frames(self, axis):
        return [frame["hex"] for frame in self.sim(f"{axis} frames")]

    def assert_rests_at(self, axis, turns):
        shaft = self.shaft(axis)
        assert abs(shaft["turns"] - turns) <= NEAR and shaft["turns_per_second"] == 0, (shaft, turns)

    def run(self, *options, online=True, prefix=()):
        with open(self.folder / "log", "a") as log:
            command = [*prefix, BINARY, "run", *options]
            self.gateway = self.spawn(command, stdout=subprocess.PIPE, stderr=log, text=True)
        self.banner = ""
        while "Try next" not in self.banner:
            line = self.gateway.stdout.readline()
            assert line, self.log()
            self.banner += line
        found = dict(re.findall(r"(Modbus-TCP|OPC UA|Web page) +([^\s,]+)", self.banner))
        self.modbus = ("127.0.0.1", int(found.get("Modbus-TCP", ":0").split(":")[-1]))
        self.opcua, self.web = found.get("OPC UA"), found.get("Web page")
        if online:
            until(
                "all are online", lambda: all(axis["state"] != "Offline" for axis in self.status().values())
            )
        return self

    def run_isolated(self, setup="true"):
        """In a network of its own, so that nothing listens beyond this machine."""
        if subprocess.call(["unshare", "-rn", "true"]):
            pytest.skip("network namespaces cannot be had here")
        script = f'ip link set lo up && {setup} && exec "$@"'
        return self.run("--simulate", prefix=["unshare", "-rn", "sh", "-c", script, "-"])

    def python_inside(self, script, *arguments):
        """Returns what a script prints in the network of `run_isolated`."""
        enter = ["nsenter", "-t", str(self.gateway.pid), "--user", "--net", "--preserve-credentials"]
        command = [*enter, sys.executable, "-c", script, *arguments]
        environment = self.environment | {"PYTHONPATH": os.pathsep.join(sys.path)}
        return subprocess.check_output(command, env=environment, text=True)

    def stop(self):
        self.gateway.terminate()
        return self.gateway.wait(PATIENCE)

    def status(self):
        return {axis["name"]: axis for axis in json.loads(self.cli("status", "--json"))["axes"]}

    def wake_ups(self, thread):
        [task] = [
            task
            for task in Path(f"/proc/{self.gateway.pid}/task").iterdir()
            if (task / "comm").read_text().strip() == thread
        ]
        return int(re.search(r"\nvoluntary_ctxt_switches:\s+(\d+)", (task / "status").read_text())[1])

    def heap_mib(self):
        return (
            int(re.search(r"RssAnon:\s+(\d+)", Path(f"/proc/{self.gateway.pid}/status").read_text())[1])
            / 1024
        )

    def log(self):
        return (self.folder / "log").read_text()

    def ready(self, *names):
        for name in names:
            self.cli("axis", name, "enable")
            self.cli("axis", name, "set-position", 0)
        return self

    def spin(self, name, velocity=2):
        """Starts a run, and returns the waiting CLI process that renews its lease.

        With `--no-wait`, `run_timeout_ms` would stop the run and hide a stop that does not work.
        """
        process = self.spawn([BINARY, "axis", name, "move-velocity", str(velocity)])
        self.wait_for_speed(name, velocity)
        return process

    def get_speed(self, axis):
        """The speed of the simulated shaft, in turns per second."""
        return self.shaft(axis)["turns_per_second"]

    def wait_for_speed(self, axis, speed):
        until(f"the shaft of {axis} has the speed {speed}", lambda: self.get_speed(axis) == speed)

    def wait_for_log(self, text):
        until(f"the log contains {text!r}", lambda: text in self.log())

    def kill_gateway(self):
        self.gateway.kill()
        self.gateway.wait()

    def add_user(self, name, role):
        self.cli("user", name, "--role", role, "--save", stdin=f"{name}'s password\n")
        return self

    def close(self):
        for process in reversed(self.processes):
            process.kill()
            process.communicate()
        if (self.folder / "log").exists():
            print(self.log()[-6000:])
            assert "panicked" not in self.log()
