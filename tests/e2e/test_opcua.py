"""The OPC UA model, its quality, events and history, as asyncua sees them."""

import asyncio
import json
import math
from contextlib import closing
from datetime import UTC, datetime, timedelta

import asyncua
import pytest
from asyncua import ua
from asyncua.common.events import get_filter_from_event_type
from masters import DONE, ERROR, Listener, Plc, call, node, session, status_of, write
from plant import DRIVES, axes, servers, until
from subscribers import Subscriber

UINT16, INT32 = ua.VariantType.UInt16, ua.VariantType.Int32
GROUP = '[group.g]\nunit_id = 9\naxes = ["yz", "ffaa"]\n'


@pytest.fixture
def client(site):
    site.write(
        servers() + axes("yz", "ffaa", more="min_position = -1\nmax_position = 50") + GROUP
    ).simulate().run()
    with session(site.opcua) as client:
        yield client


def read(client, path):
    return node(client, path).read_value()


def walk(parent):
    for child in parent.get_children():
        yield child
        yield from walk(child)


def test_every_node_of_the_map_can_be_browsed_to_and_has_its_type(site):
    site.write(servers(opcua="") + axes(*DRIVES) + GROUP).run("--simulate")
    rows = json.loads(site.cli("map", "--format", "json", "--protocol", "opcua"))
    with session(site.opcua) as client:
        assert client.get_namespace_index("urn:axisgate") == 2
        roots = [child for child in client.nodes.objects.get_children() if child.nodeid.NamespaceIndex == 2]
        found = {each.nodeid.Identifier: each for root in roots for each in walk(root)}
        for row in rows:
            assert found[row["node_id"]].read_description().Text == row["description"]
            if row["type"] != "method":
                kind = found[row["node_id"]].read_data_value().Value.VariantType.name.lower()
                assert kind == {"bool": "boolean"}.get(row["type"], row["type"]), row
        assert status_of(call, client, "Axes.yz.Enable") == "BadUserAccessDenied", (
            "anonymous only reads by default"
        )
    assert "Axes.yz.Current" in found and "Axes.can.Current" not in found


def test_the_model_has_types_names_units_and_a_nameplate(client):
    assert (
        client.get_node(node(client, "Axes.yz").read_type_definition()).read_browse_name().Name == "AxisType"
    )
    declared = {
        each.nodeid.Identifier.removeprefix("Types.AxisType") for each in walk(node(client, "Types.AxisType"))
    }
    assert declared <= {
        each.nodeid.Identifier.removeprefix("Axes.ffaa") for each in walk(node(client, "Axes.ffaa"))
    }
    names = (
        client.get_node(node(client, "Axes.yz.State").read_data_type())
        .get_child("0:EnumStrings")
        .read_value()
    )
    assert [name.Text for name in names][:3] == ["Offline", "Disabled", "Standstill"]
    assert client.load_data_type_definitions()["AxisFault"](11).name == "drive_restarted"
    position = node(client, "Axes.yz.Position")
    assert position.read_type_definition() == ua.NodeId(ua.ObjectIds.AnalogItemType)
    assert position.get_child("0:EURange").read_value() == ua.Range(-1, 50)
    assert read(client, "Axes.yz.Current.EngineeringUnits").UnitId == 4279632, "UNECE AMP"
    assert [each.Name for each in read(client, "Axes.yz.MoveRelative.InputArguments")] == [
        "Distance",
        "Velocity",
        "Acceleration",
    ]
    assert (read(client, "Axes.yz.Manufacturer").Text, read(client, "Axes.yz.DeviceHealth")) == ("YZ", 0)
    assert read(client, "Axes.yz.Voltage") == pytest.approx(24)


def test_asyncua_imports_the_nodeset(site):
    site.write((axes(*DRIVES) + GROUP).replace("[axis.rtu]", '[axis."<横梁&>"]'))
    (site.folder / "model.xml").write_text(site.cli("map", "--format", "nodeset"))

    async def imported():
        server = asyncua.Server()
        await server.init()
        await server.import_xml(site.folder / "model.xml")
        index = await server.get_namespace_index("urn:axisgate")
        axis = await server.nodes.objects.get_child([f"{index}:Axes", f"{index}:yz"])
        paths = [
            [f"{index}:MoveAbsolute", "0:InputArguments"],
            [f"{index}:Velocity", "0:EngineeringUnits"],
            [f"{index}:Output", "0:EURange"],
        ]
        values = [await (await axis.get_child(path)).read_value() for path in paths]
        return values, await server.get_node(ua.NodeId("Axes.<横梁&>.Model", index)).read_value()

    (arguments, units, span), model = asyncio.run(imported())
    assert ([each.Name for each in arguments], units.DisplayName.Text, span.High) == (
        ["Position", "Velocity", "Acceleration"],
        "rev/s",
        100,
    )
    assert model.Text.startswith("7TCRSM")


def test_bad_arguments_get_the_fitting_status_and_move_nothing(site, client):
    assert status_of(call, client, "Axes.yz.MoveRelative", 1.0, 0.0, 0.0) == "BadInvalidState"
    site.ready("yz", "ffaa")
    calls = [
        ("BadArgumentsMissing", "Axes.yz.MoveAbsolute", 1.0),
        ("BadTooManyArguments", "Axes.yz.Home", 1.0),
        ("BadInvalidArgument", "Axes.yz.MoveAbsolute", "1", 0.0, 0.0),
        ("BadInvalidArgument", "Axes.yz.MoveAbsolute", 2**53 + 1, 0.0, 0.0),
        ("BadInvalidArgument", "Axes.yz.MoveAbsolute", [1.0], 0.0, 0.0),
        ("BadInvalidArgument", "Axes.yz.MoveAbsolute", math.nan, 0.0, 0.0),
        ("BadInvalidArgument", "Axes.yz.MoveVelocity", math.inf, 0.0),
        ("BadInvalidArgument", "Groups.g.MoveAbsolute", [1.0], [0.0], [0.0]),
        ("BadOutOfRange", "Axes.yz.MoveAbsolute", 51.0, 0.0, 0.0),
        ("BadOutOfRange", "Axes.yz.MoveVelocity", 0.0, 0.0),
        ("BadOutOfRange", "Axes.ffaa.SetOutputOnInput", ua.Variant(13, UINT16), True, ua.Variant(1, UINT16)),
    ]
    for expected, *arguments in calls:
        assert status_of(call, client, *arguments) == expected, arguments
    writes = [
        ("BadTypeMismatch", "Axes.yz.Command.Word", 5.0),
        ("BadTypeMismatch", "Axes.yz.Command.Position", "1"),
        ("BadOutOfRange", "Axes.yz.Command.Position", math.nan),
        ("BadOutOfRange", "Axes.yz.Parameters.position_gain", 1, INT32),
        ("BadNotWritable", "Axes.yz.Parameters.gear_numerator", 1, INT32),
        ("BadNotWritable", "Axes.yz.Position", 1.0),
        ("BadNodeIdUnknown", "Axes.yz.Outputs.1", True),
    ]
    for expected, *arguments in writes:
        assert status_of(write, client, *arguments) == expected, arguments
    write(client, "Axes.yz.Command.Word", 0, UINT16)
    write(client, "Axes.yz.Command.Position", 1.0)
    block = [node(client, "Axes.yz.Command.Word"), node(client, "Axes.yz.Command.Position")]
    assert status_of(client.write_values, block, [ua.Variant(5, UINT16), math.inf]) == "BadOperationAbandoned"
    assert (
        read(client, "Axes.yz.Counters.Moves")
        == site.shaft("yz")["travelled"]
        == site.shaft("ffaa")["travelled"]
        == 0
    )


def test_each_session_has_its_own_command_block(site, client):
    site.ready("yz")
    with session(site.opcua) as other:
        listeners = [Listener(), Listener()]
        for each, listener in zip([client, other], listeners, strict=True):
            each.create_subscription(10, listener).subscribe_data_change(node(each, "Axes.yz.Command.Status"))
        write(client, "Axes.yz.Command.Word", 0x0106, UINT16)
        assert (read(client, "Axes.yz.Command.Status"), read(client, "Axes.yz.Command.Error")) == (ERROR, 15)
        # The word comes first in the request, and still runs with the position beside it.
        client.write_values(
            [node(client, "Axes.yz.Command.Word"), node(client, "Axes.yz.Command.Position")],
            [ua.Variant(0x0206, UINT16), 2.0],
        )
        until("it is done", lambda: listeners[0].last("Axes.yz.Command.Status").Value.Value == DONE)
        site.assert_rests_at("yz", 2)
        assert (read(other, "Axes.yz.Command.Position"), read(other, "Axes.yz.CommandStatus")) == (0, DONE)
        assert [value.Value.Value for value in listeners[1].values["Axes.yz.Command.Status"]] == [0]


def test_a_word_after_a_stop_in_one_request_does_not_swallow_it(site, client):
    site.ready("yz").spin("yz")
    client.write_values(
        [node(client, "Axes.yz.Command.Word")] * 2, [ua.Variant(8, UINT16), ua.Variant(0, UINT16)]
    )
    until("it is stopped", lambda: site.shaft("yz")["turns_per_second"] == 0)


def test_ownership_holds_across_modbus_and_opc_ua(site, client):
    site.ready("yz")
    with closing(Plc(site)) as plc:
        plc.write(8, [60000])
        assert status_of(call, client, "Axes.yz.MoveRelative", 1.0, 0.0, 0.0) == "BadLocked"
        assert status_of(write, client, "Axes.yz.Command.WatchdogMs", 100, UINT16) == "BadLocked"
        assert (read(client, "Axes.yz.Owner"), status_of(call, client, "Gateway.Stop")) == (
            "modbus 127.0.0.1",
            "Good",
        )
        plc.write(8, [0])
        write(client, "Axes.yz.Command.WatchdogMs", 60000, UINT16)
        plc.start("MoveRelative", position=1)
        assert plc.read(3, 2) == [ERROR, 11]


def test_groups_parameters_and_signals(site, client):
    site.ready("yz", "ffaa")
    call(client, "Groups.g.MoveAbsolute", [1.0, 2.0], [0.0, 4.0], [0.0, 0.0])
    until("both have arrived", lambda: read(client, "Groups.g.InPosition"))
    site.assert_rests_at("yz", 1)
    site.assert_rests_at("ffaa", 2)
    counters = [
        read(client, f"Axes.yz.Counters.{name}") for name in ("Moves", "Travel", "Faults", "TimeInMotion")
    ]
    assert counters[:3] == [1, pytest.approx(1, abs=0.01), 0] and counters[3] > 0.2
    write(client, "Axes.yz.Parameters.speed_gain", 2000, INT32)
    assert site.sim("yz show")["drive"]["ram"][5] == read(client, "Axes.yz.Parameters.speed_gain") == 2000
    write(client, "Axes.ffaa.Outputs.12", True)
    call(client, "Axes.ffaa.SetOutputOnInput", ua.Variant(3, UINT16), True, ua.Variant(9, UINT16))
    assert site.sim("ffaa show")["drive"]["outputs"] == 0x800
    site.sim("ffaa input 9 on")
    until(
        "the output has switched",
        lambda: read(client, "Axes.ffaa.Outputs.3") and read(client, "Axes.ffaa.Inputs.9"),
    )
    assert read(client, "Buses.ffaa.Answers") > 10 and read(client, "Gateway.AxesOnline") == 2


def test_quality_is_bad_while_offline_also_for_a_value_that_has_not_changed(site, client):
    listener, paths = Listener(), ["Axes.yz.Position", "Axes.yz.Online"]
    client.create_subscription(10, listener).subscribe_data_change([node(client, path) for path in paths])
    for cable, quality in [("on", "Good"), ("off", "BadNoCommunication"), ("on", "Good")]:
        site.sim(f"yz cable {cable}")
        until(f"it is {quality}", lambda quality=quality: listener.last(paths[0]).StatusCode.name == quality)
        until("Online follows", lambda cable=cable: listener.last(paths[1]).Value.Value == (cable == "on"))
        assert (status_of(read, client, paths[0]), status_of(read, client, "Axes.yz.State")) == (
            quality,
            "Good",
        )
    assert [value.Value.Value for value in listener.values[paths[0]]] == [0, None, 0]
    value = listener.last(paths[0])
    assert value.SourceTimestamp <= value.ServerTimestamp


def test_short_intervals_and_long_requests_are_granted(site, client):
    subscription = client.create_subscription(10, Listener())
    assert subscription.aio_obj.parameters.RequestedPublishingInterval == 10
    many = [node(client, "Axes.yz.State")] * 2000
    assert all(isinstance(handle, int) for handle in subscription.subscribe_data_change(many))
    assert client.read_values(many) == [1] * 2000
    assert (
        status_of(subscription.subscribe_data_change, node(client, "Axes.yz.Nothing")) == "BadNodeIdUnknown"
    )


def test_a_subscriber_hears_of_every_poll(site, client):
    site.ready("yz")
    listener = Listener()
    client.create_subscription(10, listener).subscribe_data_change(
        node(client, "Axes.yz.Position"), queuesize=1000, sampling_interval=0
    )
    call(client, "Axes.yz.MoveAbsolute", 5.0, 0.0, 0.0)
    until("it has arrived", lambda: (listener.last("Axes.yz.Position").Value.Value or 0) > 4.999)
    recorded = node(client, "Axes.yz.Position").read_raw_history(
        datetime.now(UTC) - timedelta(hours=1), datetime.now(UTC), return_bounds=False
    )
    heard = [value.Value.Value for value in listener.values["Axes.yz.Position"]]
    assert (
        heard[1:-1] == [value.Value.Value for value in recorded if value.Value.Value][: len(heard) - 2]
        and len(heard) > 5
    )


def test_events_tell_of_faults_links_and_outcomes(site, client):
    # This command of the first contact has an event too, which must precede the subscriptions.
    site.wait_for_log("safe state of the outputs from gateway: done")
    everywhere, of_axis = Listener(), Listener()
    types = [node(client, f"Types.{name}EventType") for name in ("Fault", "Link", "Command")]
    slow, fast = client.create_subscription(500, everywhere), client.create_subscription(10, of_axis)
    slow.subscribe_events(client.nodes.server, types)
    wanted = client.tloop.post(get_filter_from_event_type([each.aio_obj for each in types], False))
    of_type = ua.LiteralOperand(ua.Variant(types[2].nodeid))
    wanted.WhereClause = ua.ContentFilter([ua.ContentFilterElement(ua.FilterOperator.OfType, [of_type])])
    fast.subscribe_events(node(client, "Axes.ffaa"), evfilter=wanted, queuesize=1000)
    identity = call(client, "Axes.yz.Enable")
    for _ in range(30):
        status_of(call, client, "Axes.ffaa.Home")
    site.sim("yz cable off")
    until("it is offline", lambda: not read(client, "Axes.yz.Online"))
    site.sim("yz cable on")
    until("it is back", lambda: read(client, "Axes.yz.Online"))
    call(client, "Axes.yz.Reset")
    until("all have come", lambda: len(everywhere.events) == 36)
    events = [event for event in everywhere.events if event.Axis == "yz"]
    kinds = [event.EventType.Identifier.removeprefix("Types.").removesuffix("EventType") for event in events]
    assert list(zip(kinds, [event.Severity for event in events], strict=True)) == [
        ("Command", 100),
        ("Link", 500),
        ("Fault", 800),
        ("Link", 100),
        ("Fault", 100),
        ("Command", 100),
    ]
    assert (
        events[0].CommandId,
        events[0].CommandStatus,
        events[2].Fault,
        events[2].Active,
        events[4].Active,
    ) == (identity, DONE, 1, True, False)
    assert events[2].Message.Text.startswith("yz: fault link_lost: the drive stopped answering")
    assert [(event.SourceName, event.CommandError) for event in of_axis.events] == [("ffaa", 4)] * 30


def test_history_is_bounded_and_read_in_pages(site):
    site.write(servers(opcua="history_length = 20") + axes("can")).simulate().run()
    with session(site.opcua):
        # The server keeps a history from when it is up.
        site.ready("can")
    start = datetime.now(UTC) - timedelta(hours=1)
    site.cli("axis", "can", "move-absolute", 5, "-v", 2)
    with session(site.opcua) as client:
        details = ua.ReadRawModifiedDetails(
            IsReadModified=False,
            StartTime=start,
            EndTime=datetime.now(UTC),
            NumValuesPerNode=8,
            ReturnBounds=False,
        )
        pages, point = [], None
        while not pages or point:
            result = node(client, "Axes.can.Position").history_read(details, point)
            pages, point = (
                [*pages, [value.Value.Value for value in result.HistoryData.DataValues]],
                result.ContinuationPoint,
            )
        positions = [position for page in pages for position in page]
        assert ([len(page) for page in pages], positions, positions[-1]) == (
            [8, 8, 4],
            sorted(set(positions)),
            5,
        )
        newest_first = node(client, "Axes.can.State").read_raw_history(
            None, datetime.now(UTC), 3, return_bounds=False
        )
        assert [value.Value.Value for value in newest_first] == [2, 4, 2]


@pytest.mark.parametrize("address", [{"part": "0:0"}, {"part": "0"}, {"attribute": 21}, {"attribute": 0}])
def test_a_word_does_not_run_beside_a_setpoint_with_a_wrong_address(site, client, address):
    bare = Subscriber(site.ready("yz"))
    assert (
        bare.write("Axes.yz.Command.Position", 0.5)
        == bare.write("Axes.yz.Command.Word", 0, "UInt16")
        == ["Good"]
    )
    setpoint = ua.WriteValue(
        bare.id("Axes.yz.Command.Position"),
        address.get("attribute", 13),
        address.get("part"),
        ua.DataValue(0.0),
    )
    word = ua.WriteValue(bare.id("Axes.yz.Command.Word"), 13, None, ua.DataValue(ua.Variant(6, UINT16)))
    assert bare.results("Write", [setpoint, word])[1] == "BadOperationAbandoned"
    assert read(client, "Axes.yz.Counters.Moves") == site.shaft("yz")["travelled"] == 0
