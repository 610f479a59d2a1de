"""The server's limits, each at the limit and one beyond."""

import select
import socket
import struct
from contextlib import ExitStack, closing

import pytest
from asyncua import ua
from certificates import issue
from channels import outcome
from guarded import MOVE, Guarded
from masters import DONE, Plc, do
from plant import until
from services import BOTH, REPORTING, VALUE

KIB, MIB = 1 << 10, 1 << 20
VERSION, SETPOINT, SERVER = "Gateway.MapVersion", "Axes.rtu.Command.Position", ua.ObjectIds.Server
EVICTED = "there are too many connections, and it has not logged in as a user"
# 48 descriptors are reserved, and 3 for the bus. Modbus, OPC UA and the CLI share the other 45.
FEW_FILES, SHARE = ["prlimit", "--nofile=96:96"], 15


@pytest.fixture
def unstarted(site):
    with closing(Guarded(site).configure()) as gate:
        yield gate


@pytest.fixture
def gate(unstarted):
    return unstarted.start()


@pytest.fixture
def client(gate):
    return gate.client().log_in()


def are_served(clients):
    return [outcome(each.endpoints) == "Good" for each in clients]


def assert_plcs_work(site, count=1):
    with ExitStack() as stack:
        plcs = [stack.enter_context(closing(Plc(site))) for _ in range(count)]
        assert all(plc.read(0) for plc in plcs)
        assert do(plcs[0], "Enable")["outcome"] == DONE


def test_connections_that_never_log_in_give_way(gate, client):
    idle = [gate.client().open() for _ in range(200)]
    assert all(are_served(idle))
    newest = gate.client().open()
    assert are_served([*idle, newest]) == [False] + [True] * 200
    gate.assert_logged(EVICTED)
    assert client.get(VERSION) == 1 and gate.admits(None) == "Good"
    assert_plcs_work(gate.site)


def test_a_flood_from_one_address_does_not_evict_a_slow_login_from_another(gate):
    slow = gate.client()
    for _ in range(300):
        gate.client(source="127.0.0.2").open()
    assert slow.log_in().get(VERSION) == 1
    gate.assert_logged("127.0.0.2 ", EVICTED)


def test_with_few_files_modbus_keeps_its_share(unstarted):
    gate = unstarted.start(prefix=FEW_FILES)
    clients = [gate.client().log_in() for _ in range(80)]
    assert are_served(clients) == [False] * (80 - SHARE) + [True] * SHARE
    assert_plcs_work(gate.site, 10)
    gate.assert_logged(EVICTED)


def test_users_are_never_evicted(unstarted):
    mes = issue("mes")
    unstarted.site.add_user("ann", "viewer")
    gate = unstarted.start(prefix=FEW_FILES)
    gate.trust(mes)
    users = [gate.client(mes).log_in("ann") for _ in range(SHARE)]
    assert gate.admits(mes) == "BadTcpServerTooBusy" and all(are_served(users))
    gate.assert_logged(f"{SHARE} users are connected")
    assert_plcs_work(gate.site, 10)
    users[0].socket.close()
    until("there is room", lambda: gate.admits(mes) == "Good")


@pytest.mark.parametrize(("count", "status"), [(10, "Good"), (11, "BadSessionIdInvalid")])
def test_sessions_before_login(gate, count, status):
    client = gate.client().open()
    first, second, *_ = [client.create().token for _ in range(count)]
    assert outcome(client.using(first).activate) == status
    assert client.using(second).activate().get(VERSION) == 1


def test_sessions_of_a_connection(gate):
    client, elsewhere = gate.client().open(), gate.client().log_in()
    tokens = [client.create().activate().token for _ in range(100)]
    assert outcome(client.create) == outcome(client.adopt(elsewhere).activate) == "BadTooManySessions"
    gate.assert_logged("its connection has too many sessions")
    assert all(client.using(token).get(VERSION) == 1 for token in tokens) and elsewhere.get(VERSION) == 1
    client.ask("CloseSession", True)
    assert client.create().activate().get(VERSION) == 1


def ask_with_size(client, size):
    """GetEndpoints, with as many locales as make a request of this size."""

    def edit(body):
        head, no_profiles = body[:-8], bytes(4)
        room = size - len(body)
        count = room // 50000 + 1
        lengths = [(room + place) // count - 4 for place in range(count)]
        locales = b"".join(struct.pack("<I", length) + b"x" * length for length in lengths)
        return head + struct.pack("<I", count) + locales + no_profiles

    return outcome(client.endpoints, edit=edit)


@pytest.mark.parametrize(("offered", "agreed"), [(MIB, 64 * KIB), (8 * KIB, 8 * KIB)])
def test_the_size_of_a_chunk(gate, offered, agreed):
    """The agreed size holds (OPC 10000-6, 7.1.2.2)."""
    for client in gate.client(sends=offered).open(), gate.client(sends=offered).log_in():
        client.piece, headers = MIB, 24
        assert ask_with_size(client, agreed - headers) == "Good"
        assert ask_with_size(client, agreed - headers + 1) == "BadTcpMessageTooLarge"
    gate.assert_logged("a chunk is larger than was agreed")
    assert gate.admits(None) == "Good"


def test_the_size_of_a_request_before_and_after_login(gate):
    for client, most in (gate.client().open().create(), 512 * KIB), (gate.client().log_in(), 4 * MIB):
        statuses = [ask_with_size(client, size) for size in (most + 1, most)]
        assert statuses == ["BadRequestTooLarge", "Good"]
    gate.assert_logged("a request is larger than the limit")


@pytest.mark.parametrize(
    ("kind", "value", "most"),
    [("String", "x", 65535), ("ByteString", b"x", 65535), ("Boolean", [True], 50000)],
)
def test_the_length_of_a_text_and_of_an_array(client, kind, value, most):
    assert client.write(SETPOINT, value * most, kind) == ["BadTypeMismatch"]
    assert outcome(client.write, SETPOINT, value * (most + 1), kind) == "BadEncodingLimitsExceeded"


def browse(client, count, most=1):
    view = ua.ViewDescription(Timestamp=ua.get_win_epoch())
    return client.ask("Browse", view, most, [client.describe(SERVER)] * count).Results


def read(client, count):
    return client.ask("Read", 0, BOTH, [client.value_id(VERSION)] * count).Results


def write(client, count):
    value = ua.WriteValue(client.id(SETPOINT), VALUE, None, ua.DataValue(float(count)))
    return client.ask("Write", [value] * count).Results


def call(client, count):
    return client.ask("Call", [ua.CallMethodRequest(client.id(SERVER), client.id(SERVER))] * count).Results


def translate(client, count):
    step = ua.RelativePathElement(client.id(33), False, True, ua.QualifiedName("ServerStatus"))
    path = ua.BrowsePath(client.id(SERVER), ua.RelativePath([step]))
    return client.ask("TranslateBrowsePathsToNodeIds", [path] * count).Results


def register(client, count):
    return client.register(*[VERSION] * count)


def read_history(client, count):
    details = ua.ReadRawModifiedDetails(False, ua.get_win_epoch(), ua.get_win_epoch(), 1, False)
    nodes = [ua.HistoryReadValueId(client.id("Axes.rtu.Position"))] * count
    return client.ask("HistoryRead", details, BOTH, False, nodes).Results


def monitor(client, count):
    item = ua.MonitoredItemCreateRequest(client.value_id(VERSION), REPORTING, ua.MonitoringParameters())
    return client.ask("CreateMonitoredItems", client.subscribe().subscription, BOTH, [item] * count).Results


@pytest.mark.parametrize(
    ("service", "name", "most"),
    [
        (read, "MaxNodesPerRead", 10000),
        (write, "MaxNodesPerWrite", 10000),
        (monitor, "MaxMonitoredItemsPerCall", 10000),
        (call, "MaxNodesPerMethodCall", 256),
        (browse, "MaxNodesPerBrowse", 1000),
        (translate, "MaxNodesPerTranslateBrowsePathsToNodeIds", 1000),
        (register, "MaxNodesPerRegisterNodes", 1000),
        (read_history, "MaxNodesPerHistoryReadData", 100),
    ],
)
def test_operations_in_a_request(client, service, name, most):
    assert client.get(getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_{name}")) == most
    assert len(service(client, most)) == most
    assert outcome(service, client, most + 1) == "BadTooManyOperations"
    assert client.get(SETPOINT) == (most if service is write else 0)


def test_too_many_calls_move_nothing(gate, client):
    gate.site.ready("rtu")
    assert outcome(client.ask, "Call", MOVE[1] * 257) == "BadTooManyOperations"
    gate.assert_unharmed()


def test_subscriptions_of_a_session(gate, client):
    ids = [client.subscribe().subscription for _ in range(200)]
    assert outcome(client.subscribe) == "BadTooManySubscriptions"
    assert outcome(gate.client().log_in().subscribe) == "Good"
    assert client.results("DeleteSubscriptions", ids[:1]) == ["Good"] and outcome(client.subscribe) == "Good"


def test_the_oldest_of_too_many_publish_requests_gives_way(client):
    client.subscribe(interval=3600000)
    requests = [client.send("Publish", []) for _ in range(256)]
    assert client.get(VERSION) == 1 and not client.answered.keys() & requests
    requests.append(client.send("Publish", []))
    assert outcome(client.receive, "Publish", requests[0]) == "BadTooManyPublishRequests"
    assert client.get(VERSION) == 1 and client.answered.keys() & requests == {requests[0]}


def test_the_parts_of_an_event_filter(client):
    field = ua.SimpleAttributeOperand(client.id(2041), [ua.QualifiedName("Severity")], VALUE)

    def status(selections=1, operands=(2,)):
        lists = [[field] + [ua.LiteralOperand(ua.Variant(1))] * (count - 1) for count in operands]
        where = ua.ContentFilter([ua.ContentFilterElement(ua.FilterOperator.InList, each) for each in lists])
        events = ua.EventFilter([field] * selections, where)
        return client.monitor(SERVER, ua.AttributeIds.EventNotifier, filter=events)

    expected = ["Good", "BadEventFilterInvalid"]
    assert [status(selections=count) for count in (1000, 1001)] == expected
    assert [status(operands=[count]) for count in (1000, 1001)] == expected
    assert [status(operands=[500, count]) for count in (500, 501)] == expected
    assert [status(operands=[2] * count) for count in (256, 257)] == expected


def test_continuation_points(client):
    *pages, beyond = browse(client, 101)
    assert all(page.ContinuationPoint for page in pages)
    assert client.page(beyond) == "BadNoContinuationPoints, none"
    # A later request takes the place of the oldest (OPC 10000-4, 7.9).
    points = [*(page.ContinuationPoint for page in pages), client.point()]
    released = client.browse_next(*points, release=True)
    assert released == ["BadContinuationPointInvalid, none"] + ["Good, none"] * 100


def test_a_client_that_never_reads_holds_up_nobody(gate, client):
    gate.site.ready("rtu")
    deaf = gate.client().log_in().watch("Axes.rtu.Position", interval=0)
    deaf.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 * KIB)
    for _ in range(100):
        deaf.send("Publish", [])
    # Far more comes back than the kernel holds.
    namespaces = [deaf.value_id(ua.ObjectIds.Server_NamespaceArray)] * 5000
    unsent = b"".join(deaf.withheld("Read", 0, BOTH, namespaces) for _ in range(40))
    deaf.socket.setblocking(False)
    for _ in range(2000):
        # Each answer to the other client is a turn in which the server could have read on.
        if not any(client.get(VERSION) and select.select([], [deaf.socket], [], 0)[1] for _ in range(100)):
            break
        unsent = unsent[deaf.socket.send(unsent) :]
    else:
        pytest.fail("the server reads on from a client that takes no responses")
    assert client.watch("Axes.rtu.Position").changes()
    gate.assert_unharmed()
    assert_plcs_work(gate.site)
