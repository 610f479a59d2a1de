"""The one scenario that every path must pass, whoever drives it. The shaft is the judge."""

import pytest
from masters import CONTINUOUS, DISABLED, DONE, ERROR, ERROR_STOP, STANDSTILL, do
from plant import NEAR, until

LIMITS = 'min_position = 0\nmax_position = 30\nhome_direction = "negative"'


def play(site, axis, master):
    def done(command, **setpoints):
        status = do(master, command, **setpoints)
        assert (status["outcome"], status["state"]) == (DONE, STANDSTILL), (command, status)
        return status

    assert master.status()["state"] == DISABLED
    assert do(master, "MoveRelative", position=1)["outcome"] == ERROR
    done("Enable")
    assert do(master, "MoveAbsolute", position=1)["outcome"] == ERROR
    assert site.shaft(axis)["travelled"] == 0

    assert done("Home")["homed"]
    home = site.shaft(axis)["turns"]
    assert home == pytest.approx(site.shaft(axis)["home"], abs=0.11)

    assert done("MoveAbsolute", position=3)["position"] == pytest.approx(3, abs=NEAR)
    site.assert_rests_at(axis, home + 3)
    done("MoveRelative", position=-1.25)
    site.assert_rests_at(axis, home + 1.75)

    assert do(master, "MoveAbsolute", position=31)["outcome"] == ERROR, "a soft limit"
    master.start("MoveVelocity", velocity=1)
    until("it runs", lambda: site.shaft(axis)["turns_per_second"] == 1)
    assert master.status()["state"] == CONTINUOUS
    stopped = done("Stop")
    here = site.shaft(axis)["turns"]
    site.assert_rests_at(axis, home + stopped["position"] if stopped["homed"] else here)
    assert here > home + 1.75

    # The servo has no limit switches: it stalls at the hard stop, until it is switched off and on.
    servo = axis.startswith("yz")
    site.sim(f"{axis} switch forward {here + 1}")
    hit = do(master, "MoveRelative", position=4, velocity=2)
    assert (hit["outcome"], hit["state"], hit["fault"]) == (ERROR, ERROR_STOP, 5 if servo else 3)
    if servo:
        assert do(master, "Reset")["outcome"] == ERROR
        site.sim(f"{axis} alarm 0")
    assert done("Reset")["fault"] == 0
    here, limit = site.shaft(axis)["turns"], here + 1
    assert here == pytest.approx(limit, abs=0.1)
    done("MoveRelative", position=-1)
    site.assert_rests_at(axis, here - 1)
