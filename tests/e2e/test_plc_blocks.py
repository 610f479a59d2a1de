"""Each function block, and several on one axis, in a program that has a variable for each of their pins."""

import math
import random
import re
import struct

import pytest
from masters import Plc
from plant import axes, servers, until
from soft_plc import Program, SoftPlc, library_of, without_comments

# In the order of their calls.
BLOCKS = {
    "EarlyStop": "AG_Stop",
    "Power": "AG_Power",
    "Clear": "AG_Reset",
    "Home": "AG_Home",
    "Name": "AG_SetPosition",
    "Go": "AG_MoveAbsolute",
    "Round": "AG_MoveModulo",
    "Station": "AG_MoveToPreset",
    "Teach": "AG_TeachPreset",
    "By": "AG_MoveRelative",
    "Run": "AG_MoveVelocity",
    "Jog": "AG_Jog",
    "LateStop": "AG_Stop",
    "State": "AG_ReadStatus",
    "Where": "AG_ReadActualPosition",
    "Link": "AG_Axis",
}
OFFLINE, DISABLED, FAULT, OUT_OF_RANGE, SOFT_LIMIT, BUSY, NOT_OWNER, NO_LINK, HELD = (
    3,
    4,
    5,
    7,
    8,
    10,
    11,
    101,
    103,
)
DRIVE_RESTARTED, LAPSED, OWNED = 11, 104, 1 << 11


def bench(text, order):
    """Block `Go` has `Go_Execute`, `Go_Done` and so on."""
    library, variables, calls = without_comments(library_of(text)), "", ""
    for name in order:
        source = library[library.index(f"FUNCTION_BLOCK {BLOCKS[name]}\n") :]
        pins = ["Axis := TheAxis"]
        for section, arrow in ("VAR_INPUT", ":="), ("VAR_OUTPUT", "=>"):
            for pin, kind in re.findall(r"(\w+) : ([^;]+);", source.split(section)[1].split("END_VAR")[0]):
                variable = {"StatusBlock": "Status_x", "CommandBlock": "Command_x"}.get(pin, f"{name}_{pin}")
                variables += f"{variable} : {kind.replace('1000', '3000')};\n"
                pins.append(f"{pin} {arrow} {variable}")
        variables += f"The{name} : {BLOCKS[name]};\n"
        calls += f"The{name}({', '.join(pins)});\n"
    return f"{library}PROGRAM Bench\nVAR\nTheAxis : AG_AXIS_REF;\n{variables}END_VAR\n{calls}END_PROGRAM\n"


class Bench(SoftPlc):
    def outcome(self, block):
        """Once it is not busy: "Done", "CommandAborted" or the ErrorID."""
        with self.scanned:
            self.until(f"{block} ends", lambda: not self[f"{block}_Busy"])
            pins = ["Done", "Error"] + ([] if block.endswith(("Stop", "Clear")) else ["CommandAborted"])
            [pin] = [pin for pin in pins if self[f"{block}_{pin}"]]
            assert bool(self[f"{block}_ErrorID"]) == (pin == "Error")
            return self[f"{block}_ErrorID"] or pin

    def do(self, block, **inputs):
        self.set(**{f"{block}_{pin}": value for pin, value in (inputs | {"Execute": True}).items()})
        outcome = self.outcome(block)
        self.set(**{f"{block}_Execute": False})
        return outcome

    def speed(self):
        return self.site.shaft(self.path)["turns_per_second"]

    def spin(self):
        self.set(Run_Velocity=1, Run_Execute=True)
        self.sees("Run_InVelocity")

    def assert_rests_at(self, turns):
        self.site.assert_rests_at(self.path, turns)


@pytest.fixture(params=[list(BLOCKS), ["Link", *list(BLOCKS)[:-1]]], ids=["link last", "link first"])
def start(site, request):
    """Enabled, at position 0."""
    started = []

    def start(path="can", more=""):
        site.write(servers(modbus="") + axes(path, more=more)).simulate().run()
        started.append(plc := Bench(bench(site.cli("plc"), request.param), site, {"x": 1}))
        plc.path = path
        plc.set(Power_Enable=True, State_Enable=True, Where_Enable=True)
        plc.sees("Power_Status", "State_Standstill", "Link_Ready")
        assert plc.do("Name", Position=0) == "Done"
        return plc

    yield start
    for plc in started:
        plc.close()


def test_outputs_hold_while_execute_does_and_else_show_for_one_scan(start):
    plc = start()
    plc.set(By_Distance=-0.5, By_Execute=True)
    assert plc["By_Busy"] and plc.outcome("By") == "Done"
    plc.wait(scans=30)
    assert plc["By_Done"] and plc["State_InPosition"] and plc["Where_Exact"] and plc["Where_Position"] == -0.5
    plc.set(By_Execute=False)
    assert not plc["By_Done"]
    with plc.scanned:
        plc.pulse("By_Execute")
        assert plc.outcome("By") == "Done"
        plc.wait(scans=1)
        assert not plc["By_Done"]
    plc.assert_rests_at(-1)


@pytest.mark.parametrize("path", ["yz", "ffaa"])
def test_a_table_goes_to_presets_the_chosen_way_and_is_taught(start, path):
    plc = start(path, "modulo = 3\npresets = [{ number = 5, name = 'load', position = 1 }]")
    assert plc.do("Station", Preset=5, Direction=2) == "Done"
    plc.assert_rests_at(-2)
    assert plc["State_AtPreset"] == 5 and plc["Where_Position"] == pytest.approx(1, abs=0.002)
    assert plc.do("Round", Position=0.5, Direction=1) == "Done" and plc["State_AtPreset"] == 0
    plc.assert_rests_at(0.5)
    assert plc.do("Teach", Preset=5) == "Done" and plc["State_AtPreset"] == 5
    assert plc.do("By", Distance=-1) == plc.do("Station", Direction=0) == "Done"
    for block, inputs in [
        ("Station", {"Preset": 4}),
        ("Station", {"Preset": 0x4005}),
        ("Teach", {"Preset": 0}),
        ("Round", {"Direction": 3}),
    ]:
        assert plc.do(block, **inputs) == OUT_OF_RANGE
    plc.assert_rests_at(0.5)
    plc.set(Station_Preset=5, Station_Velocity=0.1)
    assert plc.do("By", Distance=1) == "Done"
    plc.set(Station_Execute=True)
    until("it moves", plc.speed)
    assert plc.do("Teach", Preset=5) == BUSY
    assert (plc.do("LateStop"), plc.outcome("Station")) == ("Done", "CommandAborted")


def test_of_blocks_fired_in_one_scan_a_stop_wins_and_else_the_later_move(start):
    plc = start()
    for stop in "EarlyStop", "LateStop":
        plc.set(
            Go_Position=5, Go_Execute=True, Jog_Velocity=1, Jog_JogForward=True, **{f"{stop}_Execute": True}
        )
        assert (plc.outcome("Go"), plc.outcome(stop)) == ("CommandAborted", "Done")
        assert plc.do("By", Distance=1) == HELD
        plc.set(**{f"{stop}_Execute": False})
        plc.wait(scans=20)
        assert plc.site.shaft("can")["turns"] == 0
        plc.set(Go_Execute=False, Jog_JogForward=False)
    plc.set(Go_Execute=True, By_Execute=True, Clear_Execute=True)
    assert [plc.outcome(each) for each in ("Go", "By", "Clear")] == ["CommandAborted", "Done", "Done"]
    plc.set(Go_Execute=False, By_Execute=False)
    plc.set(Name_Position=100, Name_Execute=True, Go_Execute=True)
    assert (plc.outcome("Name"), plc.outcome("Go")) == ("Done", BUSY)
    plc.assert_rests_at(1)


def test_stops_and_a_disable_in_one_scan_all_take_effect(start):
    plc = start("yz")
    plc.spin()
    plc.set(EarlyStop_Execute=True, LateStop_Execute=True, LateStop_Quick=True, Power_Enable=False)
    assert [plc.outcome(each) for each in ("Run", "EarlyStop", "LateStop")] == [
        "CommandAborted",
        "Done",
        "Done",
    ]
    assert plc.speed() == 0 and not plc["Run_InVelocity"]
    plc.sees("State_Disabled")
    assert "QuickStop" in (plc.site.folder / "state/audit.log").read_text() and not plc["Power_Error"]


def test_a_move_replaces_a_run_and_a_refused_one_leaves_it_alone(start):
    plc = start(more="min_position = -1\nmax_position = 8")
    plc.spin()
    assert plc.do("Go", Position=9) == SOFT_LIMIT
    assert [plc.do(each) for each in ("Home", "Name", "Clear")] == [BUSY, BUSY, "Done"]
    assert plc["Run_Busy"] and plc["State_ContinuousMotion"] and plc.speed() == 1
    assert plc.do("Go", Position=0.5) == "Done" and plc.outcome("Run") == "CommandAborted"
    plc.assert_rests_at(0.5)

    # Only the state tells how a move ends whose word was replaced.
    for ending in "Done", "CommandAborted":
        plc.set(By_Execute=False)
        plc.set(By_Distance=3, By_Velocity=1, By_Execute=True)
        plc.sees("State_DiscreteMotion")
        assert plc.do("Go", Position=9) == SOFT_LIMIT
        if ending != "Done":
            plc.site.cli("axis", "can", "stop")
        assert plc.outcome("By") == ending and plc.speed() == 0


def test_a_pulse_controller_refuses_a_second_move_and_ends_the_first(start):
    plc = start("szzc")
    plc.set(By_Distance=3, By_Velocity=1, By_Execute=True)
    plc.sees("State_Moving")
    assert (plc.do("Go", Position=1), plc.outcome("By")) == (BUSY, "Done")
    plc.assert_rests_at(3)


def test_a_value_that_its_registers_cannot_hold_moves_nothing(start):
    plc = start()
    for position, velocity in (2147484, 0), (math.nan, 0), (-math.inf, 0), (1, 0.0004), (1, -1), (1, 1e300):
        assert plc.do("Go", Position=position, Velocity=velocity) == OUT_OF_RANGE
    plc.assert_rests_at(0)


def test_a_jog_ends_at_a_limit_and_needs_a_new_press_after_a_stop_or_a_reversal(start):
    plc = start(more="min_position = -0.5\nmax_position = 900")
    plc.set(Jog_Velocity=-2, Jog_JogForward=True)
    until("it jogs", lambda: plc.speed() == 2)
    # A press that waited for the braking would outlast another client's stop.
    plc.set(Jog_JogForward=False, Jog_JogBackward=True)
    assert (plc.outcome("Jog"), plc.speed()) == ("CommandAborted", 0) and plc["Where_Position"] > 0
    plc.set(Jog_JogBackward=False)
    plc.set(Jog_JogBackward=True)
    assert plc.outcome("Jog") == "Done"
    plc.assert_rests_at(-0.5)
    for ending in {"Jog_JogBackward": True}, {"LateStop_Execute": True}:
        plc.set(Jog_JogBackward=False, Jog_JogForward=False)
        plc.set(Jog_JogForward=True)
        until("it jogs", lambda: plc.speed() == 2)
        plc.set(**ending)
        plc.sees("State_Standstill")
        plc.set(**dict.fromkeys(ending, False))
        plc.wait(scans=30)
        assert plc.speed() == 0 and not plc["Jog_Busy"]
    plc.set(Jog_JogForward=False)
    plc.pulse("Jog_JogForward")
    plc.wait(scans=30)
    plc.sees("State_Standstill")
    assert plc.speed() == 0


def test_a_fault_ends_a_move_and_a_lost_drive_is_enabled_after_its_reset(start):
    plc = start()
    plc.spin()
    plc.site.sim("can power off")
    assert plc.outcome("Run") in (OFFLINE, FAULT)
    plc.sees("State_Error", "Where_Error", "Power_Error")
    assert not (
        plc["State_Valid"] or plc["Where_Valid"] or plc["State_ContinuousMotion"] or plc["Power_Status"]
    )
    assert (plc.do("Clear"), plc.do("LateStop")) == (OFFLINE, OFFLINE)
    plc.site.sim("can power on")
    plc.sees("State_ErrorStop")
    assert plc["State_Fault"] == DRIVE_RESTARTED and plc.do("By", Distance=1) == FAULT
    assert plc.do("Clear") == "Done"
    plc.sees("Power_Status")
    assert plc.speed() == 0 and not plc["State_Homed"]


def test_control_is_handed_to_another_client_and_taken_back(start):
    plc = start()
    assert "not_owner" in plc.site.cli("axis", "can", "move-relative", 1, status=1)
    plc.spin()
    plc.set(Link_Control=False)
    assert plc.outcome("Run") == "CommandAborted"
    plc.until("it has let go", lambda: plc["Command_x"][8] == 0)
    plc.wait(scans=1)
    assert plc.speed() == 0 and plc.do("By", Distance=1) == NOT_OWNER
    plc.site.spin("can")
    plc.sees("State_ContinuousMotion")
    plc.set(Link_Control=True)
    plc.sees("Link_Ready", "Power_Status")
    assert plc.speed() == 0 and not plc["State_ErrorStop"]


def test_anothers_stop_aborts_and_enable_off_forbids_motion(start):
    plc = start()
    plc.spin()
    panel = Plc(plc.site, source="127.0.0.2")
    panel.start("Stop")
    panel.close()
    assert plc.outcome("Run") == "CommandAborted"
    plc.cold_start()
    # A start with Enable off takes no torque away.
    plc.sees("Link_Ready", "Power_Status")
    assert plc.do("By", Distance=1) == DISABLED


def test_a_disable_that_a_broken_link_has_held_back_goes_when_it_is_mended(start):
    plc = start()
    plc.cable.is_pulled = True
    plc.sees("Link_Error", "State_Error")
    assert [plc.do(each) for each in ("By", "LateStop", "Clear")] == [NO_LINK] * 3
    plc.set(Power_Enable=False)
    plc.cable.is_pulled = False
    plc.sees("State_ErrorStop")
    assert plc.do("Clear") == "Done"
    plc.sees("State_Disabled", "Link_Ready")


def test_a_reset_with_no_fault_gives_a_sequence_no_new_edge(start):
    plc = start()
    with plc.scanned:
        plc.set(Clear_Execute=True)
        for _ in range(20):
            assert plc["Power_Status"]
            plc.wait(scans=1)
    assert plc.outcome("Clear") == "Done"


@pytest.mark.parametrize("outputs", ["zeros", "hold", "silent"])
@pytest.mark.parametrize("is_sent", [True, False])
def test_no_move_outlasts_a_stop_of_the_plc_though_another_resets_the_fault(start, outputs, is_sent):
    plc = start()
    with plc.scanned:
        plc["By_Distance"], plc["By_Velocity"], plc["By_Execute"] = 100, 1, True
        plc.run_once()
        plc.run_once()
        if is_sent:
            plc.sees("State_Moving")
        plc.mode = outputs
    until("it has a fault", lambda: plc.site.status()["can"]["state"] == "ErrorStop" and plc.speed() == 0)
    until("it is at rest", lambda: not plc.site.status()["can"]["flags"] & 8)
    plc.site.cli("axis", "can", "reset")
    rest, plc.mode = plc.site.shaft("can")["turns"], "run"
    plc.wait(scans=30)
    plc.assert_rests_at(rest)
    assert plc.outcome("By") == LAPSED


@pytest.mark.parametrize("outputs", ["zeros", "hold", "silent"])
def test_a_move_that_ends_while_the_plc_is_in_stop_lets_no_sequence_go_on(start, outputs):
    plc = start()
    with plc.scanned:
        plc.set(Go_Position=0.5, Go_Velocity=1, Go_Execute=True)
        plc.sees("State_Moving")
        plc["By_Distance"], plc["By_Execute"] = 5, outputs == "zeros"
        plc.run_once()
        plc.mode = outputs
    until("it has a fault", lambda: plc.site.status()["can"]["state"] == "ErrorStop")
    until("it is at rest", lambda: not plc.site.status()["can"]["flags"] & 8)
    plc.site.cli("axis", "can", "reset")
    rest, plc.mode = plc.site.shaft("can")["turns"], "run"
    assert plc.outcome("Go") == LAPSED and plc["Link_ErrorID"] == LAPSED
    plc.set(By_Execute=False)
    assert plc.do("By") == LAPSED
    plc.assert_rests_at(rest)


def test_it_is_ready_only_as_the_owner_and_then_stops_what_another_has_left_running(start):
    plc = start()
    plc.set(Link_Control=False)
    until("it has let go", lambda: not plc.site.status()["can"]["flags"] & OWNED)
    other = Plc(plc.site, source="127.0.0.2")
    other.write(8, [60000])
    plc.set(Link_Control=True)
    plc.wait(scans=30)
    assert (plc["Link_Ready"], plc["Power_Status"], plc["Link_ErrorID"]) == (False, False, NOT_OWNER)
    assert plc["Power_ErrorID"] == NOT_OWNER
    other.start("MoveVelocity", velocity=1)
    until("it runs", lambda: plc.speed() == 1)
    other.write(8, [0])
    other.close()
    plc.sees("Link_Ready", "Power_Status")
    assert plc.speed() == 0 and not plc["Link_Error"]


def test_it_moves_an_axis_that_another_has_left_to_it_at_rest(start):
    plc = start()
    plc.set(Link_Control=False)
    until("it has let go", lambda: not plc.site.status()["can"]["flags"] & OWNED)
    other = Plc(plc.site, source="127.0.0.2")
    other.write(8, [60000])
    plc.set(Link_Control=True)
    plc.until("it waits", lambda: plc["Link_ErrorID"] == NOT_OWNER and plc["Command_x"][0] == 0)
    other.write(8, [0])
    other.close()
    plc.sees("Link_Ready")
    assert plc.do("By", Distance=1) == "Done"
    plc.assert_rests_at(1)


def test_a_channel_that_only_reads_is_no_link(start):
    plc = start()
    plc.functions = (3,)
    plc.until("it is noticed", lambda: plc["Link_ErrorID"] == NO_LINK and not plc["Link_Ready"])


class Alone(Program):
    """Scanned by the test, against a gateway that ends each word at once."""

    def __init__(self, site):
        site.write(servers(modbus="") + axes("can"))
        super().__init__(bench(site.cli("plc"), list(BLOCKS)))
        self.beat, self.ownership, self.words = 100, 1, []
        self["Power_Enable"] = True
        for _ in range(5):
            self.scan()
        assert self["Link_Ready"]
        self.words.clear()

    def scan(self, beat=None, outcome=(2, 0), hears=True):
        if hears:
            word, self.beat = self["Command_x"][0], self.beat + 1 if beat is None else beat
            head = [2, 3 | OWNED, word, *outcome, *[0] * 10, self.beat]
            self["Status_x"] = [*head, *[0] * 9, self.ownership, *[0] * 6]
            self.words += [word & 0xFF] if word else []
        self.run_once()


def test_a_heartbeat_that_wraps_is_no_restart(site):
    plc = Alone(site)
    for beat, error in (65534, 0), (65535, 0), (0, 0), (65530, 0), (3, 0), (65000, 0), (2, 102):
        plc.scan(beat)
        assert plc["Link_ErrorID"] == error


def test_a_first_word_tells_of_a_restart_that_the_heartbeat_hides(site):
    plc = Alone(site)
    plc["Run_Velocity"], plc["Run_Execute"] = 1, True
    for outcome in (1, 0), (1, 0), (4, 15), (2, 0):
        plc.scan(outcome=outcome)
    assert (plc["Link_ErrorID"], plc["Run_ErrorID"]) == (102, 102)


def test_a_lapse_while_the_takeover_brakes_is_noticed(site):
    plc = Alone(site)
    for control, ownership in (False, 0), (True, 2):
        plc["Link_Control"] = control
        plc.scan(hears=False)
        plc.ownership = ownership
        plc.scan(outcome=(1, 0))
    assert plc.words == [8] and not plc["Link_Error"]
    plc.ownership = 3
    for _ in range(5):
        plc.scan()
    assert (plc["Link_ErrorID"], plc["Link_Ready"]) == (LAPSED, False)


@pytest.mark.parametrize("stop", ["EarlyStop", "LateStop"])
def test_a_stop_of_one_scan_wins_against_a_jog_pressed_in_it(site, stop):
    plc = Alone(site)
    plc["Jog_Velocity"], plc["Jog_JogForward"] = 1, True
    for scan in range(10):
        plc[f"{stop}_Execute"] = scan == 0
        plc.scan()
    assert plc.words == [8] and plc["Jog_CommandAborted"]


@pytest.mark.parametrize("quick", [False, True])
@pytest.mark.parametrize("period", [2, 10])
def test_stops_without_end_do_not_keep_a_disable_back(site, quick, period):
    plc = Alone(site)
    plc["Power_Enable"], plc["LateStop_Quick"] = False, quick
    for scan in range(3 * period):
        plc["LateStop_Execute"] = scan % 2 == 0
        plc.scan(hears=scan % period == 0)
    assert plc.words == [8 + quick, 2]


def test_a_float32_has_the_bits_of_ieee_754(site):
    site.cli("init")
    plc = Program(
        library_of(site.cli("plc"))
        + """PROGRAM Numbers VAR Given : LREAL; Coded : DINT; Back : LREAL; END_VAR
        Coded := AG_Encode(Quantity := Given, Places := -1); Back := AG_Decode(Bits := Coded, Places := -1);
        END_PROGRAM"""
    )
    chance = random.Random(1)
    values = [chance.uniform(-1, 1) * 10 ** chance.uniform(-20, 20) for _ in range(2000)]
    for value in [0.0, 1.0, -1.0, 2 - 1e-9, -16777215.9, 0.1, *values]:
        plc["Given"] = value
        plc.run_once()
        single = struct.pack("f", value)
        assert (plc["Coded"], plc["Back"]) == (*struct.unpack("i", single), *struct.unpack("f", single))
