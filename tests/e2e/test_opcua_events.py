"""Events: their queues, and the select and where clauses of their filters."""

import pytest
from asyncua import ua
from masters import Listener, call, session, status_of
from plant import axes, servers, until
from services import REPORTING
from subscribers import SAMPLING, Ids, Subscriber, element, field, node_id, of_type

COMMAND, FAULT, ALARM = "Types.CommandEventType", "Types.FaultEventType", "Types.AxisAlarmType"
SEVERITY, SOURCE, TYPE = field("Severity"), field("SourceName"), field("EventType")
ACTIVE = field("Active", FAULT, 2)  # null in events of other types
at = ua.ElementOperand


@pytest.fixture
def subscriber(site):
    return Subscriber(
        site.write(servers(opcua='anonymous = "engineer"') + axes("yz", "can")).simulate().run()
    )


def test_eight_events_of_one_interval_all_come_with_the_default_queue(site, subscriber):
    with session(site.opcua) as client:
        listener = Listener()
        wanted = ua.EventFilter([field("EventId")])
        client.create_subscription(1000, listener).subscribe_events(evfilter=wanted)
        assert {status_of(call, client, "Axes.yz.Home") for _ in range(8)} == {"BadInvalidState"}
        until("all have come", lambda: len({event.EventId for event in listener.events}) == 8)


@pytest.mark.parametrize("notifier", [Ids.Server, "Axes.yz"], ids=["server", "axis"])
def test_an_event_item_gets_events_and_no_value(subscriber, notifier):
    item = subscriber.add_events(["SourceName"], at=notifier, queue=10)
    clock = subscriber.add(Ids.Server_ServerStatus_CurrentTime)
    subscriber.until("values have been sampled", lambda: len(subscriber.got[clock]) > 2)
    subscriber.command("Axes.yz.Home")
    subscriber.until("it comes", lambda: {"SourceName": "yz"} in subscriber.got[item])
    assert subscriber.got[item] == [{"SourceName": "yz"}]


@pytest.mark.parametrize("of", [Ids.BaseEventType, COMMAND], ids=["base", "own"])
def test_an_unknown_field_is_a_null_in_its_place(subscriber, of):
    item = subscriber.add_events(
        {"Nothing": field("Nothing", of), "Severity": SEVERITY, "SourceName": SOURCE}
    )
    subscriber.command("Axes.yz.Enable")
    events = subscriber.until("it comes", lambda: [e for e in subscriber.got[item] if isinstance(e, dict)])
    assert events == [{"Nothing": None, "Severity": 100, "SourceName": "yz"}]


def test_inherited_fields_are_selected_through_our_own_type(subscriber):
    fields = {name: field(name, COMMAND) for name in ("Severity", "SourceNode")}
    item = subscriber.add_events(fields | {"Axis": field("Axis", COMMAND, 2)})
    subscriber.command("Axes.yz.Enable")
    events = subscriber.until("it comes", lambda: [e for e in subscriber.got[item] if isinstance(e, dict)])
    assert events == [{"Severity": 100, "SourceNode": node_id("Axes.yz"), "Axis": "yz"}]


@pytest.mark.parametrize("oldest", [True, False], ids=["discards-oldest", "discards-newest"])
def test_a_queue_that_overflows_says_so_once_whatever_its_filter(subscriber, oldest):
    fields = ["EventType", "EventId"]
    short = subscriber.add_events(fields, of_type(COMMAND), queue=3, mode=SAMPLING, oldest=oldest)
    witness = subscriber.add_events(fields, of_type(COMMAND))
    for _ in range(6):
        subscriber.command("Axes.yz.Home")
    subscriber.until("all have come", lambda: len(subscriber.got[witness]) == 6)
    subscriber.set_mode(REPORTING, short)
    subscriber.drain()
    kept, sent = subscriber.got[short], subscriber.got[witness]
    assert kept.pop(0 if oldest else -1)["EventType"] == node_id(Ids.EventQueueOverflowEventType)
    assert kept == (sent[3:] if oldest else [*sent[:2], sent[5]])


def assert_pass(site, subscriber, clauses):
    """`clauses` has, by name, the letters of the events that are to pass, and the elements.

    y and c: the axes yz and can are enabled, with severity 100. f and a: yz's fault and its alarm, with 800.
    """
    fields = ["EventType", "SourceName"]
    items = {name: subscriber.add_events(fields, where) for name, (_, *where) in clauses.items()}
    witness = subscriber.add_events(fields)

    def letters(item):
        kinds = {COMMAND: None, FAULT: "f", ALARM: "a"}
        events = [each for each in subscriber.got[item] if isinstance(each, dict)]
        return sorted(kinds[each["EventType"].Identifier] or each["SourceName"][0] for each in events)

    site.cli("axis", "yz", "enable")
    site.cli("axis", "can", "enable")
    site.sim("yz alarm 0x14")
    subscriber.until("all have come", lambda: letters(witness) == sorted("ycfa"))
    subscriber.drain()
    assert {name: letters(item) for name, item in items.items()} == {
        name: sorted(passing) for name, (passing, *_) in clauses.items()
    }


def test_equals_and_in_list_work_on_the_event_type(site, subscriber):
    clauses = {
        "Equals": ("f", element("Equals", TYPE, node_id(FAULT))),
        "Equals, not for subtypes": ("", element("Equals", TYPE, node_id("Types.AxisEventType"))),
        "InList": ("yca", element("InList", TYPE, node_id(COMMAND), node_id(ALARM))),
    }
    assert_pass(site, subscriber, clauses)


def test_each_operator_of_a_where_clause(site, subscriber):
    grave, is_null = element("GreaterThan", SEVERITY, 100), element("IsNull", at(1))
    clauses = {
        "GreaterThan": ("fa", grave),
        "GreaterThanOrEqual": ("fa", element("GreaterThanOrEqual", SEVERITY, 800)),
        "LessThan": ("yc", element("LessThan", SEVERITY, 100.5)),
        "LessThanOrEqual": ("yc", element("LessThanOrEqual", SEVERITY, 100)),
        "Between, with its ends": ("ycfa", element("Between", SEVERITY, 100, 800)),
        "Between": ("fa", element("Between", SEVERITY, 101, 1000)),
        "Like %": ("fa", element("Like", field("Message"), "yz: fault %")),
        "Like _": ("yfa", element("Like", SOURCE, "__")),
        "Like []": ("c", element("Like", SOURCE, "[a-d]a[mn]")),
        "Like [^]": ("c", element("Like", SOURCE, "[^y]%")),
        "Like, with case": ("", element("Like", SOURCE, "YZ")),
        "IsNull": ("yca", element("IsNull", ACTIVE)),
        "Not": ("yc", element("Not", at(1)), grave),
        "Not null": ("", element("Not", ACTIVE)),
        "And": ("y", element("And", at(1), at(2)), element("Equals", SOURCE, "yz"), *of_type(COMMAND)),
        "Or": ("cfa", element("Or", at(1), at(2)), element("Equals", SOURCE, "can"), grave),
        "null And true is null": ("yca", is_null, element("And", ACTIVE, True)),
        "null And false is false": ("ycfa", element("Not", at(1)), element("And", ACTIVE, False)),
        "null Or true is true": ("ycfa", element("Or", ACTIVE, True)),
        "null Or false is null": ("yca", is_null, element("Or", ACTIVE, False)),
        "Cast": ("fa", element("Like", at(1), "8%"), element("Cast", SEVERITY, node_id(Ids.String))),
        "Cast that fails": ("fa", is_null, element("Cast", SEVERITY, node_id(Ids.Byte))),
        "BitwiseAnd": ("yc", element("Equals", at(1), 4), element("BitwiseAnd", SEVERITY, 7)),
        "BitwiseOr": ("fa", element("Equals", at(1), 801), element("BitwiseOr", SEVERITY, 33)),
        "OfType": ("ycf", *of_type("Types.AxisEventType")),
        "OfType of the standard": ("a", *of_type(Ids.ConditionType)),
        # 2 ** 200 steps, unless each element is worked out once.
        "shared operands": ("fa", *[element("And", at(n), at(n)) for n in range(1, 201)], grave),
    }
    assert_pass(site, subscriber, clauses)
