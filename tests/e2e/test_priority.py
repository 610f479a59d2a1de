"""The real-time priority of the buses' thread."""

import os
import socket
import subprocess
from pathlib import Path

import pytest
from plant import WITHOUT_REAL_TIME, axes, servers, until

READS = bytes.fromhex("0001 0000 0006 01 04 0000 0010") * 2000
ANSWER_LENGTH = 9 + 2 * 16


def is_real_time(thread):
    return os.sched_getscheduler(int(thread)) & ~os.SCHED_RESET_ON_FORK == os.SCHED_FIFO


@pytest.fixture
def plant(site):
    if subprocess.call(["chrt", "--fifo", "10", "true"]):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("real-time priority is not allowed here")
    return site.write(servers(modbus="", opcua="") + axes("rtu")).simulate()


def test_only_the_buses_have_it_and_not_while_clients_keep_them_busy(plant):
    pid = plant.run().gateway.pid
    until("it is taken", lambda: is_real_time(pid))
    assert [int(each.name) for each in Path(f"/proc/{pid}/task").iterdir() if is_real_time(each.name)] == [
        pid
    ]
    with socket.create_connection(plant.modbus) as client:

        def is_given_up():
            for _ in range(50):
                client.sendall(READS)
                client.recv(2000 * ANSWER_LENGTH, socket.MSG_WAITALL)
            return not is_real_time(pid)

        until("it is given up", is_given_up)
    until("it is taken again", lambda: is_real_time(pid))


def test_without_it_the_gateway_runs_and_says_how_to_allow_it(plant):
    plant.run(prefix=WITHOUT_REAL_TIME).ready("rtu").cli("axis", "rtu", "move-relative", 1)
    plant.assert_rests_at("rtu", 1)
    assert not is_real_time(plant.gateway.pid) and "raise the limit `rtprio`" in plant.log()


def test_a_policy_that_was_chosen_for_it_stays(plant):
    plant.run(prefix=["chrt", "--batch", "0"]).ready("rtu")
    assert os.sched_getscheduler(plant.gateway.pid) == os.SCHED_BATCH
