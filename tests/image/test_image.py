"""The image that tests/run image has built, run as the compose files run it."""

import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from masters import DONE, Mes, Plc, do
from plant import ROOT, Site, until

IMAGE = "localhost/axisgate:amd64"
LOCKED_DOWN = ["--read-only", "--cap-drop=ALL", "--security-opt=no-new-privileges"]
PUBLISHED = SimpleNamespace(modbus=("127.0.0.1", 5020), opcua="opc.tcp://127.0.0.1:4840")


def podman(*words):
    return subprocess.check_output(["podman", *map(str, words)], text=True, stderr=subprocess.STDOUT).strip()


def service_of(file):
    compose = Path(sys.executable).with_name("docker-compose")
    config = subprocess.check_output([compose, "-f", ROOT / "docker" / file, "config", "--format", "json"])
    return json.loads(config)["services"]["axisgate"]


@pytest.fixture
def start():
    """Starts a container like compose.yaml's, and waits until it is healthy."""
    started, service = [], service_of("compose.yaml")

    def start(*options, command=service["command"]):
        ports = [f"-p={port['host_ip']}:{port['published']}:{port['target']}" for port in service["ports"]]
        variables = [f"-e={name}={value}" for name, value in service["environment"].items()]
        words = ["run", "-d", "--pull=never", *LOCKED_DOWN, *ports, *variables, *options, IMAGE, *command]
        started.append(container := podman(*words).splitlines()[-1])
        until("it is healthy", lambda: subprocess.call(["podman", "healthcheck", "run", container]) == 0)
        online = ["podman", "exec", container, "axisgate", "health", "--strict"]
        until("all are online", lambda: subprocess.call(online) == 0)
        return container

    yield start
    for container in started:
        print(podman("logs", container))
        podman("rm", "--force", "--volumes", container)


def stop(container):
    podman("stop", container)
    return podman("inspect", "--format", "{{.State.ExitCode}}", container)


def test_the_image_is_small_and_not_roots():
    [image] = json.loads(podman("image", "inspect", IMAGE))
    print(f"{image['Size'] / 1e6:.1f} MB, {image['Architecture']}")
    assert image["Size"] < 30e6 and image["Config"]["User"] == "65532:65532"


@pytest.mark.parametrize("file", ["compose.yaml", "compose.hardware.yaml"])
def test_the_compose_files_are_valid_and_locked_down(file):
    service = service_of(file)
    assert (service["read_only"], service["cap_drop"], service.get("privileged")) == (True, ["ALL"], None)


def test_axes_move_through_the_published_ports(start):
    container = start()
    for master in Plc(PUBLISHED, unit=2), Mes(PUBLISHED, "z"):
        assert do(master, "Enable")["outcome"] == do(master, "SetPosition")["outcome"] == DONE
        moved = do(master, "MoveAbsolute", position=12.5)
        assert (moved["outcome"], moved["position"]) == (DONE, pytest.approx(12.5, abs=0.02))
        master.close()
    assert stop(container) == "0"


def test_stopping_the_container_stops_the_shaft(start, tmp_path):
    site = Site(tmp_path).write(
        '[modbus]\n[bus.line]\nport = "/dev/line"\ntimeout_ms = 400\n'
        '[axis.a]\nunit_id = 1\nbus = "line"\ndriver = "7tcrsm"\naddress = 1\ntravel_per_rev = 1\n'
        "run_timeout_ms = 0\n"
    )
    try:
        terminal = os.path.realpath(site.simulate().ports["line"])
        os.chmod(terminal, 0o666)
        volumes = [f"-v={terminal}:/dev/line", f"-v={tmp_path}/gateway.toml:/etc/axisgate/gateway.toml:ro"]
        container = start(*volumes, command=["run"])
        plc = Plc(PUBLISHED)
        assert do(plc, "Enable")["outcome"] == DONE
        plc.start("MoveVelocity", velocity=2)
        until("it runs", lambda: site.shaft("a")["turns_per_second"] == 2)
        assert stop(container) == "0" and site.shaft("a")["turns_per_second"] == 0
    finally:
        site.close()
