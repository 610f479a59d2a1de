"""The blocks of a group, in the program that `axisgate plc` prints."""

import pytest
from plant import axes, servers, until
from soft_plc import SoftPlc

GROUP = "[group.g]\nunit_id = 9\naxes = ['yz', 'can']\nhome_order = [['can'], ['yz']]\n"
VARIABLES = """Other : AG_Power; HaltOther : AG_Stop; Homing : AG_GroupHome; Moving : AG_MoveTogether;
OtherStop : BOOL; HomeAll : BOOL; MoveAll : BOOL; GroupReady : BOOL; GroupBusy : BOOL; GroupDone : BOOL;
GroupAborted : BOOL; GroupError : WORD; LinkError : WORD; Counted : UINT := 2;
"""
CALLS = """Other(Axis := Axis_can, Enable := PowerOn);
HaltOther(Axis := Axis_can, Execute := OtherStop, Quick := FALSE);
Homing(Group := Group_g, Execute := HomeAll);
Moving(Group := Group_g, Execute := MoveAll, Direction := 0);
GroupReady := Link_g.Ready AND Power.Status AND Other.Status;
LinkError := Link_g.ErrorID;
GroupBusy := Homing.Busy OR Moving.Busy;
GroupDone := Homing.Done OR Moving.Done;
GroupAborted := Homing.CommandAborted OR Moving.CommandAborted;
GroupError := Homing.ErrorID OR Moving.ErrorID;
"""
NOT_HOMED, OUT_OF_RANGE, NO_LINK, RESTARTED, HELD, LAPSED, MISCOUNTED = 6, 7, 101, 102, 103, 104, 105


class Machine(SoftPlc):
    def outcome(self):
        """Of the group's block. Its button is let go."""
        with self.scanned:
            self.until("it ends", lambda: not self["GroupBusy"])
            outcome = self["GroupError"] or (
                "Done" if self["GroupDone"] else self["GroupAborted"] and "Aborted"
            )
        self.set(HomeAll=False, MoveAll=False)
        return outcome

    def do(self, button, **values):
        self.set(**{button: True}, **values)
        return self.outcome()

    def travelled(self):
        return [self.site.shaft(axis)["travelled"] for axis in ("yz", "can")]

    def set_off(self):
        self.set(Target0_g=500, Target1_g=100, MoveAll=True)
        until("both move", lambda: all(self.site.shaft(axis)["turns_per_second"] for axis in ("yz", "can")))

    def assert_all_rest_for_good(self):
        until(
            "both rest", lambda: not any(self.site.shaft(axis)["turns_per_second"] for axis in ("yz", "can"))
        )
        self.wait(scans=30)
        before = self.travelled()
        self.wait(scans=60)
        assert self.travelled() == before


@pytest.fixture
def start(site):
    started = []

    def start(homed=True):
        site.write(servers(modbus="word_order = 'CDAB'") + axes("yz", "can") + GROUP).simulate().run()
        if homed:
            site.ready("yz", "can")
        text = (
            site.cli("plc")
            .replace("Ms := 1000,", "Ms := 3000,")
            .replace("Members := 2", "Members := Counted")
        )
        text = text.replace("    PowerOn : BOOL;\n", "    PowerOn : BOOL;\n" + VARIABLES.replace("; ", ";\n"))
        text = text.replace("PowerLamp := ", CALLS + "PowerLamp := ")
        assert "Command_g, 22 registers" in text
        started.append(plc := Machine(text, site, {"g": 9, "yz": 1, "can": 2}, lengths={"g": 22}))
        plc.set(PowerOn=True)
        plc.sees("GroupReady")
        return plc

    yield start
    for plc in started:
        plc.close()


def test_a_group_homes_in_its_order_and_moves_together(start, site):
    plc = start(homed=False)
    assert plc.do("MoveAll") == NOT_HOMED
    plc.set(HomeAll=True)
    until("the first homes", lambda: plc.travelled()[1])
    assert plc.travelled()[0] == 0 and plc.outcome() == "Done"
    homes = [site.shaft(axis)["turns"] for axis in ("yz", "can")]
    plc.set(Target0_g=-10, Target1_g=2.5, MoveAll=True)
    until("it cruises", lambda: site.shaft("yz")["turns_per_second"] == -5)
    assert site.shaft("can")["turns_per_second"] < 1.3 and plc.outcome() == "Done"
    site.assert_rests_at("yz", homes[0] - 10)
    site.assert_rests_at("can", homes[1] + 2.5)
    assert plc.do("MoveAll", Target0_g=1e9) == OUT_OF_RANGE
    assert plc.do("MoveAll", Target0_g=0, Counted=3) == MISCOUNTED == plc["LinkError"]
    assert plc.do("MoveAll", Counted=2, OtherStop=True) == HELD
    site.assert_rests_at("yz", homes[0] - 10)


def test_a_stop_of_a_member_ends_it_even_if_it_overtakes_the_groups_word(start):
    plc = start()
    plc.set_off()
    plc.pulse("OtherStop")
    assert plc.outcome() == "Aborted"
    plc.assert_all_rest_for_good()
    plc.sees("GroupReady")
    before = plc.travelled()
    with plc.scanned:
        channels, plc.units = plc.units, {"yz": 1, "can": 2}
        plc.set(MoveAll=True)
        plc.pulse("OtherStop")
        plc.wait(scans=30)
        plc.units = channels
    assert plc.outcome() == "Aborted"
    plc.sees("GroupReady")
    assert plc.travelled() == before


def test_a_word_that_comes_after_its_block_has_given_up_moves_nothing(start):
    plc = start()
    before, plc.units = plc.travelled(), {"yz": 1, "can": 2}
    plc.set(Target0_g=50, Target1_g=50, MoveAll=True)
    held = plc["Command_g"][:22]
    assert held[0] & 0xFF == 15 and plc.outcome() == NO_LINK
    plc.wait(scans=30)
    with plc.scanned:
        assert plc.exchange(9, held, 16)[3:5] == [4, 17]
    assert plc.travelled() == before


@pytest.mark.parametrize("mishap", ["its channel", "zeros", "hold", "restart"])
def test_a_break_ends_it_and_nothing_resumes(start, site, mishap):
    plc = start()
    plc.set_off()
    if mishap == "its channel":
        channels, plc.units = plc.units, {"yz": 1, "can": 2}
        assert plc.outcome() == NO_LINK == plc["LinkError"]
        plc.assert_all_rest_for_good()
        plc.units = channels
    elif mishap == "restart":
        site.environment["AXISGATE__MODBUS__LISTEN"] = f"127.0.0.1:{site.modbus[1]}"
        site.gateway.kill()
        site.gateway.wait()
        site.run()
        assert plc.outcome() in {NO_LINK, RESTARTED, LAPSED}
    else:
        plc.mode = mishap
        until("the watchdog runs out", lambda: all(axis["fault"] for axis in site.status().values()))
        plc.mode = "run"
        plc.wait(scans=10)
        assert plc.outcome() in {5, LAPSED}
    plc.assert_all_rest_for_good()
