"""The commands of docs/deployment.md, typed into an emulated arm64 box. tests/run box starts these."""

import json
import re
from contextlib import closing
from types import SimpleNamespace
from urllib.request import urlopen

import pytest
from masters import DONE, Mes, Plc, do
from plant import PATIENCE, ROOT, Site, until

from box import Box, adapter

pytestmark = pytest.mark.timeout(1200)

FORWARDED = SimpleNamespace(modbus=("127.0.0.1", 502), opcua="opc.tcp://127.0.0.1:4840")
HARDWARE = "docker compose -f docker/compose.hardware.yaml"
# A 7TCRSM runs on without its master, so its rest shows that the gateway has stopped it.
# `run_timeout_ms = 0` keeps the end of a lease from being the cause of that stop.
PLANT = """state_dir = "{state}"
[modbus]
listen = "0.0.0.0:502"
write_from = ["10.0.2.2"]
[opcua]
listen = "0.0.0.0:4840"
public_url = "opc.tcp://127.0.0.1:4840"
anonymous = "operator"
allow_unencrypted = true
[web]
listen = "0.0.0.0:8080"
anonymous = "viewer"
[bus.line]
port = "{port}"
timeout_ms = 2000
[bus.can]
port = "socketcan:can0"
timeout_ms = 2000
[axis.serial]
unit_id = 1
bus = "line"
driver = "7tcrsm"
address = 1
travel_per_rev = 1
run_timeout_ms = 0
[axis.can]
unit_id = 2
bus = "can"
driver = "7tcrsm"
address = 0xC1
travel_per_rev = 1
"""


def manual(words):
    """The manual's block of commands that has these words, less what compiles or never ends."""
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/deployment.md").read_text(), re.DOTALL)
    [block] = [block for block in blocks if words in block]
    block = block.replace("cargo build --release", "").replace("-u axisgate -f", "-u axisgate")
    return block.replace("-d --build", "-d").replace("up --build", "up --wait")


@pytest.fixture(scope="module")
def box(tmp_path_factory):
    with closing(Box(tmp_path_factory.mktemp("box"))) as box:
        box.switch_on()
        box.sh(
            """docker load -i /checkout/target/box/image.tar && docker tag localhost/axisgate:arm64 axisgate
            docker cp "$(docker create axisgate)":/usr/bin/axisgate target/release/"""
        )
        box.sh(manual("udevadm"))
        assert box.sh("uname -m") == "aarch64\n"
        yield box


def connect_drives(box, site):
    """A simulated drive behind a USB adapter, and one behind the box's second CAN controller."""
    box.plug("LINE", site.ports["line"])
    box.write("simulated.toml", PLANT.format(state="/tmp/simulated", port="/dev/line"))
    box.sh(
        """sudo systemd-run --collect --unit drive --same-dir \
            sh -c 'sleep infinity | target/release/axisgate simulate -c simulated.toml --can can1'"""
    )


@pytest.fixture
def site(box, tmp_path):
    with closing(Site(tmp_path).write(PLANT.format(state="state", port="/dev/line")).simulate()) as site:
        connect_drives(box, site)
        yield site
        box.sh("sudo systemctl stop drive")
        box.pull("LINE")


def move_both_axes(site):
    for master in Plc(FORWARDED), Mes(FORWARDED, "can"):
        with closing(master):
            assert do(master, "Enable")["outcome"] == do(master, "SetPosition")["outcome"] == DONE
            moved = do(master, "MoveAbsolute", position=1.5)
            assert (moved["outcome"], moved["position"]) == (DONE, pytest.approx(1.5, abs=0.002))
    site.assert_rests_at("serial", 1.5)
    with urlopen("http://127.0.0.1:8080/metrics", timeout=PATIENCE) as metrics:
        assert b'axisgate_axis_moves_total{axis="can",bus="can"} 1\n' in metrics.read()


def spin(site):
    with closing(Plc(FORWARDED)) as plc:
        until("it is online", lambda: plc.read(0) != [0])
        assert do(plc, "Reset")["outcome"] == do(plc, "Enable")["outcome"] == DONE
        plc.start("MoveVelocity", velocity=1)
        until("it runs", lambda: site.shaft("serial")["turns_per_second"] == 1)


def rests(site):
    return site.shaft("serial")["turns_per_second"] == 0


def replug_under_another_number(box, site):
    spin(site)
    before = box.sh(f"realpath {adapter('LINE')}")
    box.pull("LINE")
    assert not rests(site)
    box.plug("OTHER", site.ports["can"].removeprefix("slcan:"))
    box.plug("LINE", site.ports["line"])
    assert box.sh(f"realpath {adapter('LINE')}") != before
    until("the drive is found and stopped", lambda: rests(site))
    box.pull("OTHER")


def shut_down_in_motion_and_boot(box, site, healthy):
    spin(site)
    box.shut_down()
    assert rests(site)
    box.switch_on()
    connect_drives(box, site)
    box.wait_for(healthy)
    assert rests(site)


def takes_real_time_priority(box, process):
    box.wait_for(f"chrt --pid $({process}) | grep SCHED_FIFO")


def freeze_in_motion(box, site, process, healthy):
    """`process` is a command that prints the gateway's process id."""
    spin(site)
    frozen = box.sh(process)
    box.sh(f"sudo kill -STOP {frozen}")
    until("it is ended, and the next start stops the motor", lambda: rests(site))
    box.wait_for(healthy)
    assert box.sh(process) != frozen


def test_the_simulated_plant_under_docker(box):
    compose = "docker compose -f docker/compose.yaml"
    try:
        box.sh(manual(f"{compose} up"))
        box.sh(f"{compose} exec axisgate axisgate axis x move-relative 2")
        position = box.sh("mbpoll -0 -p 5020 -a 1 -r 6 -t 3:int -B -1 127.0.0.1").split()[-1]
        assert int(position) == pytest.approx(2000, abs=20)
    finally:
        box.sh(f"{compose} logs; {compose} down --volumes")


def test_adapters_and_can_under_docker(box, site):
    port = f"/host{adapter('LINE')}"
    box.write("docker/gateway.toml", PLANT.format(state="state", port=port))
    healthy = f"{HARDWARE} exec axisgate axisgate health --strict"
    try:
        box.sh(manual("sysctl") + manual(f"{HARDWARE} up"))
        box.wait_for("docker ps --filter health=healthy | grep axisgate")
        box.wait_for(healthy)
        move_both_axes(site)
        replug_under_another_number(box, site)
        init = f"docker inspect -f '{{{{.State.Pid}}}}' $({HARDWARE} ps -q)"
        process = f"pgrep -P $({init})"
        takes_real_time_priority(box, process)
        freeze_in_motion(box, site, process, healthy)
        shut_down_in_motion_and_boot(box, site, healthy)

        spin(site)
        box.sh(f"{HARDWARE} stop")
        assert rests(site) and json.loads(box.sh(f"{HARDWARE} ps --all --format json"))["ExitCode"] == 0
        scan = f"{HARDWARE} run --rm axisgate scan {port} --baud 9600 --addresses 1-2 --timeout-ms 1000"
        assert 'driver = "7tcrsm"' in box.sh(scan)
    finally:
        box.sh(f"{HARDWARE} logs; {HARDWARE} down --volumes")


def test_adapters_and_can_under_systemd(box, site):
    box.sh("sudo rm -f /etc/sysctl.d/60-axisgate.conf; sudo sysctl net.ipv4.ip_unprivileged_port_start=1024")
    box.write("gateway.toml", PLANT.format(state="/var/lib/axisgate", port=adapter("LINE")))
    healthy = "sudo -u axisgate axisgate health --strict -c /etc/axisgate/gateway.toml"
    try:
        assert "2 axes on 2 buses" in box.sh(manual("systemctl enable"))
        box.wait_for(healthy)
        assert "Disabled" in box.sh(manual("sudo -u axisgate"))
        move_both_axes(site)
        replug_under_another_number(box, site)

        spin(site)
        box.sh("sudo systemctl kill --signal KILL axisgate")
        until("the next start stops it", lambda: rests(site))
        box.wait_for(healthy)
        process = "systemctl show -P MainPID axisgate"
        takes_real_time_priority(box, process)
        freeze_in_motion(box, site, process, healthy)
        shut_down_in_motion_and_boot(box, site, healthy)

        spin(site)
        box.sh("sudo systemctl stop axisgate")
        assert rests(site) and box.sh("systemctl show -P Result axisgate") == "success\n"

        box.sh(manual("completions"))
        assert "axisgate" in box.sh("bash -ic 'complete -p axisgate'")
    finally:
        box.sh("sudo journalctl -u axisgate; sudo systemctl disable --now axisgate")


def test_a_device_rule_is_named_as_the_cause(box, site):
    sandbox = "sudo systemd-run --pipe --wait --same-dir --property DevicePolicy=closed"
    status, output = box.attempt(f"{sandbox} target/release/axisgate scan {adapter('LINE')}")
    assert status == 1 and "add it to the unit's DeviceAllow" in output


def test_the_image_is_small(box):
    architecture, size = box.sh("docker image inspect -f '{{.Architecture}} {{.Size}}' axisgate").split()
    assert architecture == "arm64" and int(size) < 30e6
