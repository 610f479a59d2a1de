"""What `axisgate plc` prints, compiled and scanned against the gateway. The shaft is the judge."""

import re
import socket

import pytest
from lxml import etree
from plant import DRIVES, ROOT, axes, servers, until
from soft_plc import Program, SoftPlc, without_comments

PATHS = [path for path in DRIVES if path != "yzv"]
NO_LINK, RESTARTED, LAPSED = 101, 102, 104
TC6 = {"p": "http://www.plcopen.org/xml/tc6_0201"}
XHTML_NAMESPACE = "http://www.w3.org/1999/xhtml"


def plant(path, modbus="", more=""):
    """Its one axis is called x, whatever its drive."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        listen = f"127.0.0.1:{probe.getsockname()[1]}"
    keys = f'min_position = 0\nmax_position = 900\nhome_direction = "negative"\n{more}'
    return servers(modbus=modbus).replace("127.0.0.1:0", listen) + axes(path, more=keys).replace(
        f"axis.{path}", "axis.x"
    )


@pytest.fixture
def start(site):
    """The example program, on an axis that it has enabled and homed."""
    started = []

    def start(path="can", text=None, functions=(23,), **keys):
        site.write(plant(path, **keys)).simulate().run()
        # A busy test machine would miss a watchdog of one second.
        text = (text or site.cli("plc")).replace("WatchdogMs := 1000,", "WatchdogMs := 3000,")
        started.append(plc := SoftPlc(text, site, {"x": 1}, functions))
        plc.set(PowerOn=True)
        plc.sees("PowerLamp")
        plc.pulse("HomeButton")
        plc.until("it is homed", lambda: plc["HomedLamp"] and not plc["BusyLamp"])
        return plc, site.shaft("x")["turns"]

    yield start
    for plc in started:
        plc.close()


def speed(site):
    return site.shaft("x")["turns_per_second"]


def go(plc, position):
    plc.set(Destination=position, MoveButton=True)
    plc.until("the move ends", lambda: not plc["BusyLamp"])
    assert (plc["ArrivedLamp"], plc["ShownError"]) == (True, 0)
    plc.set(MoveButton=False)


def go_far(site, plc):
    plc.set(Destination=800, MoveButton=True)
    until("it moves", lambda: speed(site) > 0)


def stays_put_through_a_reset(site, plc):
    """With the move's Execute still on. Only a new edge moves it."""
    until("it rests", lambda: speed(site) == 0)
    plc.sees("FaultLamp")
    assert not plc["PowerLamp"] and not plc["ArrivedLamp"]
    rest = site.shaft("x")["turns"]
    plc.set(PowerOn=True)
    plc.until("the link is back", lambda: plc["Status_x"][0] in (1, 2, 7) and plc["Command_x"][0] == 0)
    plc.pulse("ResetButton")
    plc.sees("PowerLamp")
    plc.wait(scans=50)
    assert not plc["FaultLamp"]
    site.assert_rests_at("x", rest)


@pytest.mark.parametrize("path", PATHS)
def test_one_program_homes_moves_jogs_and_stops_every_drive(site, start, path):
    # Printed for another drive than the one that it meets.
    plc, home = start(path, text=site.write(plant("rtu")).cli("plc"))
    go(plc, 2.5)
    site.assert_rests_at("x", home + 2.5)
    assert plc["ShownPosition"] == pytest.approx(2.5, abs=0.002)
    for button, way in ("JogPlusButton", 1), ("JogMinusButton", -1):
        plc.set(**{button: True})
        until("it jogs", lambda way=way: speed(site) * way > 0.9)
        plc.set(**{button: False})
        plc.until("it rests", lambda: not plc["BusyLamp"])
        site.assert_rests_at("x", home + plc["ShownPosition"])
    assert plc["HomedLamp"] and plc["ShownError"] == 0
    go_far(site, plc)
    plc.pulse("StopButton")
    plc.until("it rests", lambda: not plc["BusyLamp"])
    assert speed(site) == 0 and not plc["ArrivedLamp"] and not plc["FaultLamp"]
    plc.set(PowerOn=False)
    until("it is disabled", lambda: site.status()["x"]["state"] == "Disabled")


@pytest.mark.parametrize(
    ("order", "number_format"),
    [("CDAB", "int32"), ("BADC", "float32"), ("DCBA", "int32"), ("ABCD", "float32")],
)
def test_it_follows_the_files_numbers_also_with_separate_channels(site, start, order, number_format):
    modbus = f'word_order = "{order}"\nnumber_format = "{number_format}"'
    plc, home = start(modbus=modbus, more="decimals = 5\nhome_position = 1", functions=(16, 3))
    for position in 3.14159, 0.7:
        go(plc, position)
        site.assert_rests_at("x", home + position - 1)
        assert plc["ShownPosition"] == pytest.approx(position, abs=0.001)


@pytest.mark.parametrize("zeroes_inputs", [False, True])
def test_a_pulled_cable_stops_the_axis_and_nothing_resumes(site, start, zeroes_inputs):
    plc, _ = start()
    go_far(site, plc)
    plc.zeroes_inputs, plc.cable.is_pulled = zeroes_inputs, True
    plc.until("it is noticed", lambda: plc["ShownError"] == NO_LINK and not plc["BusyLamp"])
    until("the watchdog stops it", lambda: speed(site) == 0)
    plc.cable.is_pulled = False
    stays_put_through_a_reset(site, plc)


def test_a_move_that_waits_in_a_pulled_cable_never_runs(site, start):
    plc, home = start()
    with plc.scanned:
        plc.cable.is_pulled = True
        plc.set(Destination=5, MoveButton=True)
    assert plc.cable.held[18] == 5, "the cable holds the move"
    plc.until("it is noticed", lambda: plc["ShownError"] == NO_LINK)
    until("the watchdog has run out", lambda: site.status()["x"]["state"] == "ErrorStop")
    plc.cable.is_pulled = False
    stays_put_through_a_reset(site, plc)
    site.assert_rests_at("x", home)


def test_a_restarted_gateway_is_noticed_and_is_not_enabled_before_a_reset(site, start):
    plc, _ = start()
    go_far(site, plc)
    site.gateway.kill()
    site.gateway.wait()
    site.run()
    plc.until("it is noticed", lambda: plc["ShownError"] == RESTARTED)
    plc.wait(scans=100)
    assert site.status()["x"]["state"] == "Disabled" and not plc["HomedLamp"]
    stays_put_through_a_reset(site, plc)


def test_a_restarted_plc_stops_what_it_had_set_going(site, start):
    plc, home = start()
    go_far(site, plc)
    with plc.scanned:
        plc.cold_start()
        # Its buttons are as they were, and it is back before the watchdog has run out.
        plc.set(PowerOn=True, Destination=800, MoveButton=True, JogPlusButton=True)
    plc.sees("PowerLamp")
    plc.wait(scans=50)
    assert speed(site) == 0 and plc["ShownError"] == NO_LINK
    plc.set(MoveButton=False, JogPlusButton=False)
    go(plc, 1)
    site.assert_rests_at("x", home + 1)


@pytest.mark.parametrize("outputs", ["zeros", "hold", "silent"])
def test_a_plc_in_stop_stops_the_axis_whatever_its_outputs_do(site, start, outputs):
    plc, _ = start()
    go_far(site, plc)
    plc.mode = outputs
    until("it has stopped", lambda: speed(site) == 0)
    plc.mode = "run"
    plc.until("it is noticed", lambda: plc["ShownError"] == LAPSED)
    stays_put_through_a_reset(site, plc)


def test_a_move_that_a_stop_of_the_plc_has_kept_back_does_not_run_when_it_goes_on(site, start):
    plc, home = start()
    with plc.scanned:
        plc["Destination"], plc["MoveButton"] = 5, True
        plc.run_once()
        plc.mode = "zeros"
    assert plc["Command_x"][0] & 0xFF == 5
    plc.wait(scans=5)
    plc.mode = "run"
    stays_put_through_a_reset(site, plc)
    site.assert_rests_at("x", home)


def as_text(project):
    """What an import makes of it."""

    def kind(holder):
        return holder[0].get("name") or etree.QName(holder[0]).localname

    text = ""
    for each in project.iterfind(".//p:dataType", TC6):
        dimension, element = each.find(".//p:array", TC6)
        bounds = f"{dimension.get('lower')}..{dimension.get('upper')}"
        text += f"TYPE {each.get('name')} : ARRAY[{bounds}] OF {kind(element)}; END_TYPE\n"
    sections = {
        "inputVars": "VAR_INPUT",
        "outputVars": "VAR_OUTPUT",
        "inOutVars": "VAR_IN_OUT",
        "localVars": "VAR",
    }
    for pou in project.iterfind(".//p:pou", TC6):
        keyword = pou.get("pouType").upper().replace("BLOCK", "_BLOCK")
        text += f"{keyword} {pou.get('name')}"
        for part in pou.find("p:interface", TC6):
            if etree.QName(part).localname == "returnType":
                text += f" : {kind(part)}"
                continue
            text += f"\n{sections[etree.QName(part).localname]}"
            for variable in part:
                initial = "".join(
                    f" := {each.get('value')}" for each in variable.iterfind(".//p:simpleValue", TC6)
                )
                text += f"\n{variable.get('name')} : {kind(variable[0])}{initial};"
            text += "\nEND_VAR"
        text += f"\n{pou.find('p:body/p:ST', TC6)[0].text}\nEND_{keyword}\n"
    return text


def assert_text_is_in_xhtml_paragraphs(xml):
    """Beremiz reads the text of the XHTML `p` child of each `ST` and `documentation` element."""
    project = etree.fromstring(xml.encode())
    bodies, comments = project.findall(".//p:ST", TC6), project.findall(".//p:documentation", TC6)
    assert bodies and comments
    for element in bodies + comments:
        (paragraph,) = element
        assert paragraph.tag == f"{{{XHTML_NAMESPACE}}}p"
        assert paragraph.text and len(paragraph) == 0
    # With any other start tag, Beremiz cannot reload a project that it has edited and saved.
    assert project.nsmap["xhtml"] == XHTML_NAMESPACE
    assert xml.count("<xhtml:p>") == len(bodies) + len(comments)


ODD_NAMES = [
    "x",
    "X",
    "a*) b(*",
    "a b",
    "{axis}",
    "{links}",
    "1",
    "_",
    "END_VAR",
    "轴",
    "<&]]>",
    "x_unit2",
    "a;b := c",
]


@pytest.mark.parametrize("names", [None, ODD_NAMES])
def test_the_xml_is_valid_and_is_the_same_program(site, names):
    if names:
        site.write(
            '[modbus]\n[bus.b]\nport = "/dev/b"\n'
            + "".join(
                f'[axis."{name}"]\nunit_id = {unit}\nbus = "b"\ndriver = "7tcrsm"\naddress = {unit}\n'
                f'units = "*);{{x}}"\ntravel_per_rev = 1e-6\nhome_position = -1e-7\n'
                for unit, name in enumerate(names, 1)
            )
        )
    else:
        site.cli("init")
    text, xml = site.cli("plc"), site.cli("plc", "--format", "plcopen-xml")
    project = etree.fromstring(xml.encode())
    etree.XMLSchema(file=str(ROOT / "target/plc/tc6_xml_v201.xsd")).assertValid(project)
    assert_text_is_in_xhtml_paragraphs(xml)
    assert without_comments(as_text(project)).split() == without_comments(text).split()
    assert text.isascii() and text.count("(*") == text.count("*)") and "{" not in text

    declared = re.findall(r"(\w+) : AG_AXIS_REF; \(\*", text)
    assert len({name.lower() for name in declared}) == len(names or range(5))
    assert all(re.fullmatch(r"Axis(_[A-Za-z0-9]+)+", name) for name in declared)
    assert declared[0] == "Axis_x" and re.search(r"\n +1 +Command_x +Status_x\n", text)
    assert Program(text)["Destination"] == (-1e-7 if names else 0)


def test_each_place_in_a_reference_has_one_name(site):
    site.cli("init")
    places = {"Axis": set(), "Group": set()}
    for block in site.cli("plc").split("END_FUNCTION"):
        shared = "Group" if "Shared : AG_GROUP_REF" in block else "Axis"
        for array, place, name in re.findall(r"(\w+)\[(\d+) \(\*(\w+)\*\)", block):
            places[shared if array == "Shared" else array].add((place, name))
    # A member's three setpoints follow each other.
    places["Group"] -= {("26", "Setpoints"), ("27", "Setpoints")}
    for named, least in (places["Axis"], 25), (places["Group"], 10):
        assert len(named) == len(dict(named)) == len({name for _, name in named}) > least


def test_a_file_without_modbus_is_told_so(site):
    assert "[modbus]" in site.write(axes("can")).cli("plc", status=2)
