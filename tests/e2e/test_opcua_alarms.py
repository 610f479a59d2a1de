"""Each axis's alarms, as OPC 10000-9 has them."""

import pytest
from asyncua import ua
from masters import ERROR_STOP, node, session, status_of
from plant import axes, servers, until
from subscribers import Ids, Subscriber, element, field, node_id, of_type
from test_opcua_security import login, secured

ALARM, START, END = map(node_id, ["Types.AxisAlarmType", Ids.RefreshStartEventType, Ids.RefreshEndEventType])
CONFIG = servers(opcua='anonymous = "operator"') + axes("yz", "can")
FAULT, WARNING, LINK = (f"Axes.yz.Alarms.{name}" for name in ("Fault", "Warning", "Link"))
STALL, FLAT_BATTERY = "yz alarm 0x14", "yz alarm 0x10"
STATE = ["ActiveState/Id", "AckedState/Id", "Retain"]
FIELDS = ["ConditionId", "EventId", "EventType", "SourceNode", "ConditionName", "Severity", "Message"]
FIELDS += ["Comment", "ClientUserId", *STATE]
RAISED, ACKNOWLEDGED = [True, False, True], [True, True, True]
UNSEEN, OVER = [False, False, True], [False, True, False]


class Panel(Subscriber):
    """Watches every alarm."""

    def __init__(self, site):
        super().__init__(site)
        self.alarms = self.add_events(FIELDS, of_type(Ids.AlarmConditionType))

    def last(self, alarm):
        events = [each for each in self.got[self.alarms] if each["ConditionId"] == node_id(alarm)]
        return events[-1] if events else {}

    def sees(self, alarm, state):
        self.until(f"{alarm} is {state}", lambda: list(map(self.last(alarm).get, STATE)) == state)
        return self.last(alarm)

    def remark(self, method, alarm, event, comment):
        return self.run(alarm, method, event["EventId"], ua.LocalizedText(comment, "en"))[0]

    def acknowledge(self, alarm, event):
        return self.remark(Ids.AcknowledgeableConditionType_Acknowledge, alarm, event, "seen")

    def refresh(self, item=None):
        """Returns what comes between the start and the end. With an item, it is ConditionRefresh2."""
        self.drain()
        self.got.clear()
        how = [Ids.ConditionType_ConditionRefresh2, item] if item else [Ids.ConditionType_ConditionRefresh]
        assert self.on_subscription(Ids.ConditionType, *how) == ("Good", [])
        self.until("it ends", lambda: END in self.column(item or self.alarms, "EventType"))
        self.drain()
        start, *events, end = self.got[item or self.alarms]
        assert (start["EventType"], end["EventType"]) == (START, END)
        return events


@pytest.fixture
def panel(site):
    return Panel(site.write(CONFIG).simulate().run())


def clear_fault(site):
    site.sim("yz alarm 0")
    site.cli("axis", "yz", "reset")


def raise_three(site, panel):
    site.sim(STALL)
    site.sim("can cable off")
    panel.sees(FAULT, RAISED)
    site.sim("yz cable off")
    return [panel.sees(alarm, RAISED) for alarm in (FAULT, LINK, "Axes.can.Alarms.Link")]


@pytest.mark.parametrize(
    ("alarm", "cause", "end", "severity", "words"),
    [
        (FAULT, STALL, clear_fault, 800, "yz: fault "),
        (WARNING, FLAT_BATTERY, lambda site: site.sim("yz alarm 0"), 500, "yz: warning battery"),
        (LINK, "yz cable off", lambda site: site.sim("yz cable on"), 500, "yz: the drive does not answer"),
    ],
    ids=["fault", "warning", "link"],
)
def test_an_alarm_is_raised_ends_and_is_retained_until_acknowledged(
    site, panel, alarm, cause, end, severity, words
):
    assert panel.refresh() == []
    site.sim(cause)
    raised = panel.sees(alarm, RAISED)
    assert [raised[name] for name in ("EventType", "SourceNode", "ConditionName", "Severity")] == [
        ALARM,
        node_id("Axes.yz"),
        alarm.rpartition(".")[2],
        severity,
    ]
    assert raised["Message"].Text.startswith(words)
    end(site)
    assert panel.acknowledge(alarm, panel.sees(alarm, UNSEEN)) == "Good"
    panel.sees(alarm, OVER)
    assert panel.column(panel.alarms, "ConditionId")[2:] == [node_id(alarm)] * 3
    assert len(set(panel.column(panel.alarms, "EventId"))) == 5
    assert panel.refresh() == []


def test_an_alarm_that_came_and_went_with_no_client_comes_by_a_refresh(site):
    site.write(CONFIG).simulate().run()
    for cable, state in ("off", "Offline"), ("on", "Disabled"):
        site.sim(f"yz cable {cable}")
        until(f"it is {state}", lambda state=state: site.status()["yz"]["state"] == state)
    panel = Panel(site)
    panel.drain()
    assert panel.got[panel.alarms] == []
    assert panel.refresh() == [panel.sees(LINK, UNSEEN)]


def test_a_drive_that_never_answers_has_its_link_alarm(site):
    site.write(CONFIG).simulate().sim("yz cable off")
    panel = Panel(site.run(online=False))
    until("it is active", lambda: panel.value(f"{LINK}.ActiveState.Id").Value.Value)
    assert panel.refresh() == [panel.sees(LINK, RAISED)]
    site.sim("yz cable on")
    panel.sees(LINK, UNSEEN)


def test_remarks_need_an_operator_and_name_the_user(site):
    panel = Panel(secured(site, 'anonymous = "viewer"', users=("viewer", "operator")))
    site.sim(STALL)
    arguments = panel.sees(FAULT, RAISED)["EventId"], ua.LocalizedText("mine")
    assert panel.acknowledge(FAULT, panel.last(FAULT)) == "BadUserAccessDenied"
    for user, expected in ("viewer", "BadUserAccessDenied"), ("operator", "Good"):
        assert panel.value(f"{FAULT}.AckedState.Id").Value.Value is False
        with session(site.opcua, login(site, user)) as client:
            for method in "0:AddComment", "0:Acknowledge":
                assert status_of(node(client, FAULT).call_method, method, *arguments) == expected
    event = panel.sees(FAULT, ACKNOWLEDGED)
    assert (event["ClientUserId"], event["Comment"].Text) == ("operator", "mine")


def test_acknowledging_resets_nothing(site, panel):
    site.ready("yz").sim(STALL)
    raised = panel.sees(FAULT, RAISED)
    site.sim("yz alarm 0")
    assert panel.acknowledge(FAULT, raised) == "Good"
    panel.sees(FAULT, ACKNOWLEDGED)
    assert panel.command("Axes.yz.MoveAbsolute", 1.0, 0.0, 0.0) == "BadInvalidState"
    assert panel.value("Axes.yz.State").Value.Value == ERROR_STOP
    clear_fault(site)
    panel.sees(FAULT, OVER)


def test_only_an_event_of_the_present_activation_is_acknowledged_and_only_once(site, panel):
    site.sim("yz cable off")
    site.sim("can cable off")
    earlier, foreign = panel.sees(LINK, RAISED), panel.sees("Axes.can.Alarms.Link", RAISED)
    site.sim("yz cable on")
    ended = panel.sees(LINK, UNSEEN)
    site.sim("yz cable off")
    present = panel.sees(LINK, RAISED)
    for event in {"EventId": bytes(16)}, {"EventId": b""}, foreign, earlier, ended:
        assert panel.acknowledge(LINK, event) == "BadEventIdUnknown", event
    assert panel.acknowledge(LINK, present) == "Good"
    for event in present, panel.sees(LINK, ACKNOWLEDGED):
        assert panel.acknowledge(LINK, event) == "BadConditionBranchAlreadyAcked"


def test_a_comment_is_told_in_a_new_event_and_acknowledges_nothing(site, panel):
    site.sim(STALL)
    raised, method = panel.sees(FAULT, RAISED), Ids.ConditionType_AddComment
    assert panel.remark(method, FAULT, {"EventId": bytes(16)}, "lost") == "BadEventIdUnknown"
    assert panel.remark(method, Ids.ConditionType, raised, "lost") == "BadNodeIdInvalid"
    assert panel.remark(method, FAULT, raised, "卡住了") == "Good"
    panel.until("it is told", lambda: panel.last(FAULT)["EventId"] != raised["EventId"])
    assert panel.sees(FAULT, RAISED)["Comment"] == ua.LocalizedText("卡住了", "en")


def test_a_refresh_repeats_the_events_to_every_item_and_refresh2_to_one(site, panel):
    raised, of_can = raise_three(site, panel), panel.add_events(FIELDS, at="Axes.can")
    assert sorted(panel.refresh(), key=raised.index) == raised
    assert panel.got[of_can][1:-1] == raised[2:]
    assert panel.refresh(of_can) == raised[2:] and panel.got[panel.alarms] == []
    refused = panel.on_subscription(Ids.ConditionType, Ids.ConditionType_ConditionRefresh2, 999)
    assert refused[0] == "BadMonitoredItemIdInvalid"


def test_the_start_and_end_of_a_refresh_pass_any_filter_and_a_short_queue_cuts_nothing(site, panel):
    raised, short = raise_three(site, panel), panel.add_events(FIELDS, queue=2)
    assert panel.made.RevisedQueueSize == 2
    faults = panel.add_events(FIELDS, [element("Equals", field("ConditionName"), "Fault")])
    assert panel.refresh(faults) == raised[:1]
    assert sorted(panel.refresh(short), key=raised.index) == raised


def test_references_lead_from_the_server_object_to_each_alarm(panel):
    def targets(node, reference):
        found = panel.references(node, reference=reference).References or []
        return [ua.NodeId(each.NodeId.Identifier, each.NodeId.NamespaceIndex) for each in found]

    def alarms_below(notifier):
        yield from targets(notifier, Ids.HasCondition)
        for source in targets(notifier, Ids.HasEventSource):
            yield from alarms_below(source)

    assert set(map(node_id, [FAULT, WARNING, LINK])) < set(alarms_below(Ids.Server))
    assert targets(FAULT, Ids.HasTypeDefinition) == [ALARM]
    assert ALARM in targets(Ids.AlarmConditionType, Ids.HasSubtype)


def test_an_alarms_nodes_equal_its_last_event(site, panel):
    def variables(parent):
        for each in panel.references(parent, classes=ua.NodeClass.Variable).References or []:
            yield each.NodeId.Identifier
            yield from variables(each.NodeId.Identifier)

    nodes = {path.removeprefix(f"{FAULT}.").replace(".", "/"): path for path in variables(FAULT)}
    assert set(FIELDS[1:]) < set(nodes)
    events = panel.add_events(nodes.keys(), of_type(ALARM))
    watched = dict(zip(nodes, panel.add_all(list(nodes.values())), strict=True))
    for change, state in [
        (lambda: site.sim(STALL), RAISED),
        (lambda: panel.acknowledge(FAULT, panel.last(FAULT)), ACKNOWLEDGED),
        (lambda: clear_fault(site), OVER),
    ]:
        change()
        panel.sees(FAULT, state)
        panel.drain()
        event = panel.got[events][-1]
        assert {name: panel.value(path).Value.Value for name, path in nodes.items()} == event
        panel.until(
            "subscribers to the nodes have the same",
            lambda event=event: {name: panel.values(item)[-1] for name, item in watched.items()} == event,
        )
