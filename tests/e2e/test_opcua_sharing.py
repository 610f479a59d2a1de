"""What one client takes of the server's room must cost another no value, event or login."""

import struct

import pytest
from asyncua import ua
from certificates import issue
from channels import outcome
from plant import axes, servers, until
from services import BOTH, Channel, names
from subscribers import Ids, Subscriber


@pytest.fixture
def plant(site):
    return site.write(servers(opcua='anonymous = "operator"') + axes("yz")).simulate().run().ready("yz")


@pytest.fixture
def gate(guarded):
    return guarded.configure()


def test_a_long_index_range_is_not_kept(plant):
    client = Subscriber(plant)
    wanted = client.value_id("Axes.yz.Owner", part=",".join("0" * 32768))
    items = [ua.MonitoredItemCreateRequest(wanted, 2, ua.MonitoringParameters())] * 4
    before = plant.heap_mib()
    for _ in range(15):
        assert (
            names(client.ask("CreateMonitoredItems", client.subscription, BOTH, items).Results)
            == ["Good"] * 4
        )
    assert plant.heap_mib() < before + 10


def test_anothers_long_queues_cost_an_absent_client_no_event(plant):
    greedy = Subscriber(plant)
    greedy.add_all(["Axes.yz.Position"] * 900, queue=1000)
    client = Subscriber(plant)
    item, token = client.add_events(["Message"]), client.token
    client.socket.close()
    plant.cli("axis", "yz", "disable")
    Subscriber(plant)
    Channel.__init__(client, plant.opcua)
    client.using(token).activate()
    client.until(
        "the event comes", lambda: any("Disable" in each.Text for each in client.column(item, "Message"))
    )


@pytest.mark.parametrize(("node", "deadband"), [("State", 5), ("Moving", 0)])
def test_a_deadband_for_a_whole_list_hides_no_state(plant, node, deadband):
    client = Subscriber(plant)
    item = client.add(f"Axes.yz.{node}", filter=ua.DataChangeFilter(1, 1, deadband))
    plant.cli("axis", "yz", "move-relative", 1)
    client.until("it has changed and is back", lambda: len(client.values(item)) >= 3)


@pytest.mark.parametrize("oldest", [True, False])
def test_a_full_queue_keeps_a_refresh_whole(plant, oldest):
    plant.sim("yz alarm 0x14")
    until("it has a fault", lambda: plant.status()["yz"]["fault"])
    client = Subscriber(plant)
    item = client.add_events(["EventType"], queue=2, oldest=oldest)
    for _ in range(2):
        assert client.on_subscription(Ids.ConditionType, Ids.ConditionType_ConditionRefresh)[0] == "Good"
        for _ in range(8):
            client.command("Axes.yz.Enable")
    client.drain()
    kinds = [each.Identifier for each in client.column(item, "EventType")]
    last = len(kinds) - kinds[::-1].index(Ids.RefreshEndEventType)
    assert kinds[last - 3 : last] == [
        Ids.RefreshStartEventType,
        "Types.AxisAlarmType",
        Ids.RefreshEndEventType,
    ]
    assert Ids.EventQueueOverflowEventType in kinds


def test_a_login_under_way_outlasts_anonymous_clients(gate):
    # This limit leaves OPC UA 15 connections.
    gate.start(prefix=["prlimit", "--nofile=96:96"])
    for _ in range(20):
        gate.client(source="127.0.0.2").log_in()
    slow = gate.client().open()
    gate.client(source="127.0.0.2").log_in()
    assert outcome(slow.endpoints) == "Good"


def test_strangers_unfinished_requests_leave_room_for_a_clients(gate):
    client = gate.start().client().log_in()
    # Just under 64 MiB.
    for stranger in [gate.client().open() for _ in range(129)]:
        for number in range(1, 9):
            stranger.put(
                struct.pack("<4s5I", b"MSGC", 65024, *stranger.ids, stranger.sequence + number, 9)
                + bytes(65000)
            )
    # Each connection gets a chunk through for each of these.
    assert [client.get("Gateway.MapVersion") for _ in range(50)] == [1] * 50
    nodes = [client.value_id("Gateway.MapVersion")] * 4000
    assert len(client.ask("Read", 0, BOTH, nodes).Results) == 4000


def test_a_flood_of_certificates_does_not_silence_other_refusals(gate):
    gate.start()
    key = issue("stranger").key
    for number in range(40):
        assert gate.admits(issue(f"stranger{number}", key=key)) != "Good"
    gate.assert_logged("(it is at 127.0.0.1); more such refusals are left out")
    assert gate.client().log_in().write("Axes.rtu.Command.Word", 12, "UInt16") == ["BadUserAccessDenied"]
    until("that is logged too", lambda: "may not write" in gate.site.log())
