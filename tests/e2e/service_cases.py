"""The script of the comparison. Each case gets a new session, and returns what is compared.

Left out are requests that end node-opcua (a range of ":1", a sampling interval of NaN, a filter that is
none, a field of an unknown type) and those that it never answers (bodies that do not decode).
"""

import struct
from dataclasses import astuple
from datetime import UTC, datetime
from math import inf, nan

from asyncua import ua
from asyncua.ua import AttributeIds as Attribute
from asyncua.ua import ObjectIds as Id
from services import BOTH, Fault, names, shape

NONE = 987654  # is the id of no node, subscription, item or message
MOST = 2**32 - 1
SERVER, STATUS, TIME = Id.Server, Id.Server_ServerStatus, Id.Server_ServerStatus_CurrentTime
THEN = datetime(2020, 1, 1, tzinfo=UTC)
ZERO = ua.Variant(0.0)
NO_VIEW = ua.ViewDescription(Timestamp=ua.get_win_epoch())


def last(*steps):
    return steps[-1]


def outcome(action, *arguments):
    try:
        return action(*arguments)
    except Fault as fault:
        return str(fault)


def uint(number):
    return ua.Variant(number, ua.VariantType.UInt32)


def endpoints(s, url=None, locales=(), profiles=()):
    found = s.using(ua.NodeId()).ask("GetEndpoints", url, list(locales), list(profiles)).Endpoints
    return sorted({each.TransportProfileUri for each in found or []})


def servers(s, url=None, uris=()):
    found = s.using(ua.NodeId()).ask("FindServers", url, [], list(uris)).Servers
    return [each.ApplicationType.name for each in found or []]


def own_uri(s):
    return s.value(Id.Server_ServerArray).Value.Value[0]


TCP = "http://opcfoundation.org/UA-Profile/Transport/uatcp-uasc-uabinary"
DISCOVERY = {
    "endpoints": lambda s: endpoints(s, s.url),
    "endpoints with no URL": endpoints,
    "endpoints with a URL that is none": lambda s: endpoints(s, "nonsense"),
    "endpoints in an unknown locale": lambda s: endpoints(s, s.url, ["xx"]),
    "endpoints of the binary profile": lambda s: endpoints(s, s.url, profiles=[TCP]),
    "endpoints of an unknown profile": lambda s: endpoints(s, s.url, profiles=["urn:none"]),
    "endpoints with an unknown token": lambda s: s.using(ua.NodeId(NONE)).good("GetEndpoints", s.url),
    "servers": lambda s: servers(s, s.url),
    "servers with no URL": servers,
    "servers of its own URI": lambda s: servers(s, s.url, [own_uri(s)]),
    "servers of an unknown URI": lambda s: servers(s, s.url, ["urn:none"]),
}


def moved(s):
    other = s.other()
    return outcome(other.using(s.token).activate), outcome(other.read, TIME), outcome(s.read, TIME)


SESSIONS = {
    "create": lambda s: s.create(),
    **{f"create with timeout {each}": lambda s, each=each: s.create(each) for each in (0, -1, nan, 1e15)},
    "create with no name": lambda s: s.create(name=None),
    "create with no nonce": lambda s: s.create(nonce_length=0),
    "create with a short nonce": lambda s: s.create(nonce_length=3),
    "read before activation": lambda s: last(s.create(), s.read(TIME)),
    "browse before activation": lambda s: last(s.create(), s.browse(SERVER)),
    "subscribe before activation": lambda s: last(s.create(), s.good("CreateSubscription")),
    "close before activation": lambda s: last(s.create(), s.good("CloseSession", True)),
    "activate after an early read": lambda s: last(s.create(), outcome(s.read, TIME), s.activate()),
    "activate twice": lambda s: s.activate(),
    "activate with no identity": lambda s: last(s.create(), s.activate(None)),
    "activate with an unknown policy": lambda s: last(s.create(), s.activate(ua.AnonymousIdentityToken("x"))),
    "activate with what is no identity": lambda s: last(s.create(), s.activate(ua.Range(0, 1))),
    "activate with a password under the anonymous policy": lambda s: last(
        s.create(), s.activate(ua.UserNameIdentityToken(s.anonymous, "nobody", b"nothing"))
    ),
    "activate with unknown locales": lambda s: last(s.create(), s.activate(locales=["xx", ""])),
    "activate an unknown token": lambda s: s.using(ua.NodeId(NONE)).activate(),
    "activate first on another channel": lambda s: last(s.create(), s.other().using(s.token).activate()),
    "activate again on another channel": lambda s: moved(s)[:2],
    "read on the channel that the session has left": lambda s: moved(s)[2],
    "read with no token": lambda s: s.using(ua.NodeId()).read(TIME),
    "read with an unknown token": lambda s: s.using(ua.NodeId(NONE)).read(TIME),
    "read with another channel's token": lambda s: s.other().using(s.token).read(TIME),
    "read after closing": lambda s: last(s.good("CloseSession", True), s.read(TIME)),
    "activate after closing": lambda s: last(s.good("CloseSession", True), s.activate()),
    "close twice": lambda s: last(s.good("CloseSession", True), s.good("CloseSession", True)),
    "close with no token": lambda s: s.using(ua.NodeId()).good("CloseSession", True),
    "answer larger than the session takes": lambda s: last(
        s.create(largest=2000), s.activate(), s.good("Read", 0, BOTH, [s.value_id("array")] * 200)
    ),
    "cancel nothing": lambda s: s.ask("Cancel", NONE).CancelCount,
    "handle in an answer": lambda s: last(s.read(TIME), s.echoed),
    "handle in a fault": lambda s: last(outcome(s.ask, "Read", 0, BOTH, []), s.echoed),
}


def filled(s, fields):
    """The fields of a reference that a result mask leaves."""
    [found] = s.references(Id.ObjectsFolder, 1, fields=fields).References
    [below, *_] = s.references(Id.RootFolder, fields=fields).References
    return {
        "type": found.ReferenceTypeId.Identifier,
        "forward": below.IsForward,
        "class": int(found.NodeClass),
        "name": found.BrowseName.Name or None,
        "display": found.DisplayName.Text or None,
        "definition": found.TypeDefinition.Identifier,
    }


def targets(s, *how, **more):
    return sorted(each.NodeId.Identifier for each in s.references(*how, **more).References)


def pages_add_up(s):
    result, found = s.references(SERVER, most=2), []
    while found.extend(result.References) or result.ContinuationPoint:
        [result] = s.ask("BrowseNext", False, [result.ContinuationPoint]).Results
    return found == s.references(SERVER).References


VIEWS = {
    "browse nothing": lambda s: s.results("Browse", NO_VIEW, 0, []),
    **{
        f"browse {node} in direction {way}": lambda s, node=node, way=way: s.browse(node, way)
        for node in ("object", "word", "method")
        for way in (0, 1, 2)
    },
    **{f"browse in direction {way}": lambda s, way=way: s.browse(SERVER, way) for way in (3, 4, -1)},
    "browse an unknown node": lambda s: s.browse(NONE),
    "browse the null node": lambda s: s.browse(0),
    "browse an unknown namespace": lambda s: s.browse("abroad"),
    "browse the root": lambda s: targets(s, Id.RootFolder),
    "browse above the root": lambda s: s.browse(Id.RootFolder, 1),
    "browse any reference": lambda s: targets(s, Id.RootFolder, reference=0),
    "browse any reference without subtypes": lambda s: targets(s, Id.RootFolder, reference=0, subtypes=False),
    "browse an abstract reference without subtypes": lambda s: s.browse("object", subtypes=False),
    "browse an unknown reference": lambda s: s.browse(SERVER, reference=NONE),
    "browse a reference that is an object": lambda s: s.browse(SERVER, reference=SERVER),
    "browse a type definition": lambda s: targets(s, SERVER, reference=Id.HasTypeDefinition),
    "browse a supertype": lambda s: targets(s, Id.Double, 1, Id.HasSubtype),
    "browse a method's arguments": lambda s: sorted(
        each.BrowseName.Name for each in s.references("method").References
    ),
    **{
        f"browse classes {mask}": lambda s, mask=mask: sorted(
            {int(each.NodeClass) for each in s.references("object", classes=mask).References or []}
        )
        for mask in (2, 4, 6, 128, 256)
    },
    **{
        f"browse fields {mask}": lambda s, mask=mask: filled(s, mask)
        for mask in (0, 1, 2, 4, 8, 16, 32, 63, MOST)
    },
    "browse an unknown view": lambda s: s.browse(SERVER, view=NONE),
    "browse a view that is an object": lambda s: s.browse(SERVER, view=SERVER),
    "browse one at a time": lambda s: s.browse(SERVER, most=1),
    "browse exactly as many as there are": lambda s: s.browse(Id.RootFolder, most=3),
    "browse good and bad": lambda s: s.results("Browse", NO_VIEW, 0, [s.describe(SERVER), s.describe(NONE)]),
    "continue": lambda s: s.browse_next(s.point()),
    "continue to the end": pages_add_up,
    "continue nothing": lambda s: s.browse_next(),
    **{f"continue from {each}": lambda s, each=each: s.browse_next(each) for each in (None, b"", b"unknown")},
    "continue in another session": lambda s: s.other().browse_next(s.point()),
    "continue from a used point": lambda s: last(s.browse_next(point := s.point()), s.browse_next(point)),
    "continue after a release": lambda s: last(
        s.browse_next(point := s.point(), release=True), s.browse_next(point)
    ),
    "release": lambda s: s.browse_next(s.point(), release=True),
    "release an unknown point": lambda s: s.browse_next(b"unknown", release=True),
    "translate": lambda s: s.translate(Id.RootFolder, "Objects", "Server", "ServerStatus", "State"),
    "translate nothing": lambda s: s.results("TranslateBrowsePathsToNodeIds", []),
    "translate an empty path": lambda s: s.translate(SERVER),
    "translate from an unknown node": lambda s: s.translate(NONE, "Server"),
    "translate an unknown name": lambda s: s.translate(SERVER, "Nothing"),
    "translate a name in lower case": lambda s: s.translate(SERVER, "serverstatus"),
    "translate a name in another namespace": lambda s: s.translate(SERVER, "ServerStatus", namespace=1),
    "translate with no last name": lambda s: s.translate(Id.RootFolder, "Objects", None),
    "translate with no first name": lambda s: s.translate(Id.RootFolder, None, "Server"),
    "translate upward": lambda s: s.translate(STATUS, "Server", "Objects", inverse=True),
    "translate the wrong way": lambda s: s.translate(SERVER, "ServerStatus", inverse=True),
    "translate by any reference": lambda s: s.translate(SERVER, "ServerStatus", reference=0),
    "translate by an unknown reference": lambda s: s.translate(SERVER, "ServerStatus", reference=NONE),
    "translate by the wrong reference": lambda s: s.translate(SERVER, "ServerStatus", reference=Id.Organizes),
    "translate without subtypes": lambda s: s.translate(SERVER, "ServerStatus", subtypes=False),
    "register and read": lambda s: shape(
        s.ask("Read", 0, BOTH, [ua.ReadValueId(*s.register("reading"), 13)]).Results[0].Value
    ),
    "register nothing": lambda s: s.register(),
    "register an unknown node": lambda s: s.register(NONE) == [s.id(NONE)],
    "unregister": lambda s: s.good("UnregisterNodes", s.register("reading")),
    "unregister nothing": lambda s: s.good("UnregisterNodes", []),
    "unregister an unknown node": lambda s: s.good("UnregisterNodes", [s.id(NONE)]),
}


def stamped(value):
    return {"source": bool(value.SourceTimestamp), "server": bool(value.ServerTimestamp)}


CLASSES = {
    "an object": "object",
    "a variable": "setpoint",
    "a method": "method",
    "an object type": Id.BaseObjectType,
    "a variable type": Id.PropertyType,
    "a reference type": Id.Organizes,
    "a data type": Id.Double,
}
RANGES = ["0", "1", "0:1", "0:99", "99", "98:99", "1:1", "1:0", "-1", "x", " 0", "0,0", "0,0,0", ""]
READS = {
    **{
        f"read {attribute.name} of {name}": lambda s, node=node, attribute=attribute: s.read(node, attribute)
        for name, node in CLASSES.items()
        for attribute in Attribute
    },
    **{f"read attribute {each}": lambda s, each=each: s.read("setpoint", each) for each in (0, 28, MOST)},
    **{
        f"{attribute} of {node}": lambda s, node=node, attribute=attribute: (
            s.value(getattr(Id, node), Attribute[attribute]).Value.Value
        )
        for node, attributes in {
            "Server": "NodeClass BrowseName WriteMask",
            "Server_NamespaceArray": "DataType ValueRank AccessLevel Historizing",
            "Server_ServerStatus_State": "Value DataType",
            "HierarchicalReferences": "IsAbstract Symmetric",
            "Number": "IsAbstract",
        }.items()
        for attribute in attributes.split()
    },
    **{
        f"read {node}": lambda s, node=node: s.read(getattr(Id, f"Server_{node}"))
        for node in """ServerArray ServerStatus ServiceLevel Auditing ServerStatus_StartTime ServerStatus_BuildInfo
        ServerStatus_SecondsTillShutdown ServerCapabilities_LocaleIdArray ServerCapabilities_ServerProfileArray
        ServerCapabilities_MinSupportedSampleRate ServerCapabilities_MaxBrowseContinuationPoints
        ServerCapabilities_OperationLimits_MaxNodesPerRead ServerDiagnostics_EnabledFlag
        ServerRedundancy_RedundancySupport""".split()  # noqa: SIM905
    },
    **{
        f"read {part!r} of {name}": lambda s, node=node, part=part: s.read(node, part=part)
        for name, node, parts in [
            ("an array", "array", RANGES),
            ("a text", "text", ["0", "0:2", "999"]),
            ("a number", "setpoint", ["0", "x"]),
        ]
        for part in parts
    },
    "read a part of an array": lambda s: s.value("array", part="0").Value.Value,
    "read a part of a text in an array": lambda s: s.value("array", part="0,0:3").Value.Value,
    "read a part of a browse name": lambda s: s.read(SERVER, Attribute.BrowseName, "0"),
    **{
        f"read {name} as {encoding}": lambda s, what=what, encoding=encoding: s.read(*what, encoding=encoding)
        for name, what in [("a structure", [STATUS]), ("a number", ["setpoint"]), ("a name", [SERVER, 3])]
        for encoding in ("Default Binary", "Default XML", "Unknown")
    },
    **{
        f"read with max age {age}": lambda s, age=age: s.read("reading", age=age)
        for age in (-1, 1e12, inf, nan)
    },
    **{
        f"read {name} with timestamps {each}": lambda s, what=what, each=each: stamped(
            s.value(*what, stamps=each)
        )
        for name, what in [("a value", [TIME]), ("a name", [SERVER, 3])]
        for each in (0, 1, 2, 3, 4, 99, -1)
    },
    "read nothing": lambda s: s.results("Read", 0, BOTH, []),
    "read a null list": lambda s: s.results("Read", 0, BOTH, None),
    "read an unknown node": lambda s: s.read(NONE),
    "read the null node": lambda s: s.read(0),
    "read an unknown namespace": lambda s: s.read("abroad"),
    "read an unknown attribute of an unknown node": lambda s: s.read(NONE, 99),
    "read good and bad": lambda s: s.results(
        "Read", 0, BOTH, [s.value_id(each) for each in (TIME, NONE, TIME)]
    ),
    "read more than a chunk holds": lambda s: set(s.results("Read", 0, BOTH, [s.value_id("array")] * 1000)),
}

WRITES = {
    "write and read": lambda s: (s.write("setpoint", 1.5), s.value("setpoint").Value.Value),
    "write nothing": lambda s: s.results("Write", []),
    **{
        f"write {kind} {value} to {node}": lambda s, how=(node, value, kind): s.write(*how)
        for node, value, kind in [
            ("setpoint", 1, "Int32"),
            ("setpoint", 1.5, "Float"),
            ("setpoint", 2**53 + 1, "Int64"),
            ("setpoint", "1", "String"),
            ("setpoint", True, "Boolean"),
            ("setpoint", None, "Null"),
            ("setpoint", [1.0], "Double"),
            ("setpoint", [], "Double"),
            ("setpoint", nan, "Double"),
            ("word", 0, "UInt16"),
            ("word", 70000, "UInt32"),
            ("word", -1, "Int16"),
            ("word", 0.5, "Double"),
            ("reading", 1.0, "Double"),
            ("reading", "1", "String"),
            ("object", 1.0, "Double"),
            ("method", 1.0, "Double"),
            ("abroad", 1.0, "Double"),
        ]
    },
    "write an unknown node": lambda s: s.write(NONE, 1.0),
    "write the server's time": lambda s: s.write(TIME, THEN),
    "write a read-only array": lambda s: s.write("array", ["urn:none"]),
    "write a display name": lambda s: s.write(
        "setpoint", ua.LocalizedText("x"), attribute=Attribute.DisplayName
    ),
    "write a node id": lambda s: s.write("setpoint", s.id(NONE), attribute=Attribute.NodeId),
    "write an access level": lambda s: s.write("reading", 3, "Byte", Attribute.AccessLevel),
    "write an attribute of another class": lambda s: s.write(
        "setpoint", True, attribute=Attribute.Executable
    ),
    **{
        f"write attribute {each}": lambda s, each=each: s.write("setpoint", 1.0, attribute=each)
        for each in (0, 99)
    },
    **{
        f"write {part!r} of a number": lambda s, part=part: s.write("setpoint", 1.0, part=part)
        for part in ("0", "x", "")
    },
    "write a source timestamp": lambda s: s.write("setpoint", 1.0, SourceTimestamp=THEN),
    "write a server timestamp": lambda s: s.write("setpoint", 1.0, ServerTimestamp=THEN),
    "write a status": lambda s: s.write("setpoint", 1.0, StatusCode=ua.StatusCode(ua.StatusCodes.Uncertain)),
    "write good and bad": lambda s: s.results(
        "Write", [ua.WriteValue(s.id(each), 13, None, ua.DataValue(ZERO)) for each in (NONE, "setpoint")]
    ),
}

ITEMS_OF = SERVER, Id.Server_GetMonitoredItems
CALLS = {
    "call": lambda s: s.call("object", "method", ZERO),
    "call nothing": lambda s: s.results("Call", []),
    "call with too few arguments": lambda s: s.call("object", "method")[0],
    "call with too many arguments": lambda s: s.call("object", "method", ZERO, ZERO),
    **{
        f"call with {kind} {value}": lambda s, value=value, kind=kind: s.call(
            "object", "method", ua.Variant(value, ua.VariantType[kind])
        )[1:]
        for value, kind in [
            (0, "Int32"),
            (0, "Float"),
            ("0", "String"),
            (False, "Boolean"),
            (None, "Null"),
            ([0.0], "Double"),
        ]
    },
    **{
        f"call {method} of {node}": lambda s, node=node, method=method: s.call(node, method, ZERO)
        for node, method in [
            *[(node, "method") for node in (NONE, 0, SERVER, "setpoint", "method")],
            *[("object", method) for method in (NONE, 0, "setpoint", "object")],
            (NONE, NONE),
        ]
    },
    "call GetMonitoredItems": lambda s: s.call(*ITEMS_OF, uint(s.watch().subscription)),
    "call GetMonitoredItems for no subscription": lambda s: s.call(*ITEMS_OF, uint(NONE))[0],
    "call GetMonitoredItems for another session": lambda s: s.call(
        *ITEMS_OF, uint(s.other().watch().subscription)
    )[0],
}


def sane(s):
    revised = s.revised
    return {
        "interval": 0 < revised.RevisedPublishingInterval < inf,
        "keep-alive": revised.RevisedMaxKeepAliveCount > 0,
        "lifetime": revised.RevisedLifetimeCount >= 3 * revised.RevisedMaxKeepAliveCount,
    }


def message(result):
    sent = result.NotificationMessage
    kinds = [type(each).__name__ for each in sent.NotificationData or []]
    return sent.SequenceNumber, kinds, result.AvailableSequenceNumbers or [], result.MoreNotifications


def acknowledge(s, *numbers):
    s.watch().notified()
    return names(s.publish(*[(s.subscription, number) for number in numbers]).Results)


def republish(s, number):
    sent = s.ask("Republish", s.subscription, number).NotificationMessage
    return sent.SequenceNumber, len(sent.NotificationData)


def waiting_publish(s, end):
    """The answer to a Publish that waits while `end` is done."""
    s.subscribe(keep_alive=1000).publish()
    waiting = s.send("Publish", [])
    end()
    return message(s.receive("Publish", waiting))


def one_at_a_time(s):
    s.subscribe(most=1).item("setpoint")
    s.item("reading")
    return [len(s.changes()), len(s.changes())]


def orphan(s, delete):
    other = s.other().watch()
    other.ask("CloseSession", delete)
    return s.results("TransferSubscriptions", [other.subscription], True)


ODD_TIMES = [
    *[{"interval": each} for each in (0, -1, 0.001, 1e15, inf, nan)],
    *[{"lifetime": each, "keep_alive": 10} for each in (0, 1, MOST)],
    *[{"keep_alive": each} for each in (0, MOST)],
]
ON_A_SUBSCRIPTION = {
    "ModifySubscription": lambda s, it: s.good("ModifySubscription", it, 50, 300, 10),
    "SetPublishingMode": lambda s, it: s.results("SetPublishingMode", False, [it]),
    "DeleteSubscriptions": lambda s, it: s.results("DeleteSubscriptions", [it]),
    "TransferSubscriptions": lambda s, it: s.results("TransferSubscriptions", [it], False),
    "Republish": lambda s, it: s.good("Republish", it, NONE),
    "CreateMonitoredItems": lambda s, it: s.results(
        "CreateMonitoredItems", it, BOTH, [ua.MonitoredItemCreateRequest(s.value_id(TIME))]
    ),
    "ModifyMonitoredItems": lambda s, it: s.results(
        "ModifyMonitoredItems", it, BOTH, [ua.MonitoredItemModifyRequest(NONE)]
    ),
    "SetMonitoringMode": lambda s, it: s.results("SetMonitoringMode", it, 0, [NONE]),
    "SetTriggering": lambda s, it: s.good("SetTriggering", it, NONE, [NONE], []),
    "DeleteMonitoredItems": lambda s, it: s.results("DeleteMonitoredItems", it, [NONE]),
}
SUBSCRIPTIONS = {
    **{f"subscribe with {odd}": lambda s, odd=odd: sane(s.subscribe(**odd)) for odd in ODD_TIMES},
    **{f"modify to {odd}": lambda s, odd=odd: sane(s.subscribe().modify(**odd)) for odd in ODD_TIMES},
    "subscribe with plain values": lambda s: astuple(s.subscribe(500, 60, 10).revised)[1:],
    **{
        f"{service} of {whose} subscription": lambda s, ask=ask, find=find: ask(s, find(s))
        for service, ask in ON_A_SUBSCRIPTION.items()
        for whose, find in {
            "its own": lambda s: s.subscribe().subscription,
            "an unknown": lambda s: NONE,
            "another session's": lambda s: s.other().subscribe().subscription,
        }.items()
    },
    "delete no subscriptions": lambda s: s.results("DeleteSubscriptions", []),
    "delete a subscription twice": lambda s: s.results(
        "DeleteSubscriptions", [s.subscribe().subscription] * 2
    ),
    "set the mode of no subscriptions": lambda s: s.results("SetPublishingMode", True, []),
    "transfer no subscriptions": lambda s: s.results("TransferSubscriptions", [], False),
    "transfer what a closed session has left": lambda s: orphan(s, False),
    "transfer what a closed session has deleted": lambda s: orphan(s, True),
    "publish with no subscription": lambda s: message(s.publish()),
    "publish with no items": lambda s: message(s.subscribe().publish()),
    "publish two keep-alives": lambda s: last(s.subscribe().publish(), message(s.publish())),
    "publish a first value": lambda s: message(s.watch().notified()),
    "publish a keep-alive after a value": lambda s: last(s.watch().notified(), message(s.publish())),
    "publish while disabled": lambda s: last(
        s.subscribe(enabled=False).item(TIME), s.publish(), message(s.publish())
    ),
    "publish one notification at a time": one_at_a_time,
    "publish while the subscription is deleted": lambda s: waiting_publish(
        s, lambda: s.send("DeleteSubscriptions", [s.subscription])
    ),
    "publish while the session is closed": lambda s: waiting_publish(s, lambda: s.send("CloseSession", True)),
    **{
        f"acknowledge {each}": lambda s, each=each: acknowledge(s, *each)
        for each in ([1], [1, 1], [0], [NONE])
    },
    "acknowledge for an unknown subscription": lambda s: names(s.subscribe().publish((NONE, 1)).Results),
    "republish": lambda s: last(s.watch().notified(), republish(s, 1)),
    "republish twice": lambda s: last(s.watch().notified(), republish(s, 1), republish(s, 1)),
    "republish what is acknowledged": lambda s: last(acknowledge(s, 1), republish(s, 1)),
    "republish a keep-alive": lambda s: last(s.subscribe().publish(), republish(s, 1)),
}


def deadband(kind, value, trigger=1):
    made = ua.DataChangeFilter()
    made.Trigger, made.DeadbandType, made.DeadbandValue = trigger, kind, value
    return made


def field(name, kind=Id.BaseEventType, attribute=13):
    return ua.SimpleAttributeOperand(ua.NodeId(kind), [ua.QualifiedName(name)], attribute)


def literal(value):
    return ua.LiteralOperand(ua.Variant(value))


def events(*fields, where=()):
    elements = [ua.ContentFilterElement(operator, list(operands)) for operator, *operands in where]
    return ua.EventFilter(list(fields), ua.ContentFilter(elements))


def triggered(s):
    """A sampling item is reported with the item that triggers it."""
    s.write("setpoint", 0.0)
    s.watch().notified()
    linked = s.item("reading", mode=1).MonitoredItemId
    s.trigger(s.watched, [linked], [])
    s.publish()
    s.write("setpoint", 1.0)
    return len(s.changes())


def beyond_deadband(s):
    s.write("setpoint", 0.0)
    s.watch(filter=deadband(1, 2), queue=10).notified()
    s.write("setpoint", 1.0)
    quiet = message(s.publish())[1]
    s.write("setpoint", 3.0)
    return quiet, [each.Value.Value.Value for each in s.changes()]


Operator = ua.FilterOperator
MESSAGE, SEVERITY = field("Message"), field("Severity")
CHANGE_FILTERS = {
    "an absolute deadband": deadband(1, 0.5),
    "a negative deadband": deadband(1, -1),
    "a deadband of 200 percent": deadband(2, 200),
    "an unknown deadband": deadband(7, 1),
    **{f"trigger {each}": deadband(0, 0, each) for each in (0, 2, 7)},
    "an event filter": events(MESSAGE),
    "an aggregate": ua.AggregateFilter(THEN, ua.NodeId(Id.AggregateFunction_Average), 1000),
}
EVENT_FILTERS = {
    "no filter": None,
    "a deadband": deadband(1, 1),
    "a field": events(MESSAGE),
    "no fields": events(),
    "an unknown field": events(field("Nothing")),
    "a known and an unknown field": events(MESSAGE, field("Nothing")),
    "an unknown attribute of a field": events(MESSAGE, field("Message", attribute=99)),
    **{
        name: events(MESSAGE, where=where)
        for name, where in {
            "OfType": [(Operator.OfType, literal(ua.NodeId(Id.BaseEventType)))],
            "OfType a number": [(Operator.OfType, literal(1))],
            "Equals": [(Operator.Equals, field("SourceName"), literal("x"))],
            "InList": [(Operator.InList, field("EventType"), literal(ua.NodeId(Id.BaseEventType)))],
            "Between": [(Operator.Between, SEVERITY, literal(1), literal(500))],
            "Not": [(Operator.Not, ua.ElementOperand(1)), (Operator.IsNull, MESSAGE)],
            "too few operands": [(Operator.Equals, SEVERITY)],
            "an unknown operator": [(99, SEVERITY, literal(1))],
            "an element that is not there": [(Operator.Not, ua.ElementOperand(5))],
            "an element that is its own operand": [(Operator.Not, ua.ElementOperand(0))],
        }.items()
    },
}
ITEMS = {
    **{
        f"monitor {node}": lambda s, node=node: s.monitor(node)
        for node in ("reading", "object", "method", "abroad", NONE, 0)
    },
    **{
        f"monitor attribute {each}": lambda s, each=each: s.monitor("setpoint", each)
        for each in (0, 3, 12, 17, 21, 99)
    },
    **{
        f"monitor {part!r} of an array": lambda s, part=part: s.monitor("array", part=part)
        for part in ("0", "99", "x", "1:0")
    },
    **{
        f"monitor as {each}": lambda s, each=each: s.monitor(STATUS, encoding=each)
        for each in ("Default Binary", "Unknown")
    },
    **{
        f"monitor in mode {mode}": lambda s, mode=mode: s.monitor("setpoint", mode=mode)
        for mode in (0, 1, 3, -1)
    },
    **{
        f"monitor with timestamps {each}": lambda s, each=each: stamped(
            s.watch(TIME, stamps=each).changes()[0].Value
        )
        for each in (0, 1, 2, 3, 4, 99)
    },
    **{
        f"monitor every {each} ms": lambda s, each=each: (
            0 <= s.watch(interval=each).made.RevisedSamplingInterval < inf
        )
        for each in (0, -1, -7, 1e15)
    },
    "monitor at the publishing interval": lambda s: (
        s.subscribe(500).item("setpoint", interval=-1).RevisedSamplingInterval
    ),
    **{
        f"monitor with a queue of {each}": lambda s, each=each: s.watch(queue=each).made.RevisedQueueSize
        for each in (0, 1, 10)
    },
    "monitor with the longest queue": lambda s: 1 < s.watch(queue=MOST).made.RevisedQueueSize < MOST,
    **{
        f"monitor with {name}": lambda s, each=each: s.monitor("setpoint", filter=each)
        for name, each in CHANGE_FILTERS.items()
    },
    **{
        f"modify an item to {name}": lambda s, each=each: s.watch().remonitor(filter=each).StatusCode.name
        for name, each in CHANGE_FILTERS.items()
    },
    **{
        f"monitor events with {name}": lambda s, each=each: s.monitor(SERVER, 12, filter=each)
        for name, each in EVENT_FILTERS.items()
    },
    "monitor a percent deadband with no range": lambda s: s.monitor("word", filter=deadband(2, 10)),
    "monitor events of a folder": lambda s: s.monitor(Id.TypesFolder, 12, filter=events(MESSAGE)),
    "monitor a text with a deadband": lambda s: s.monitor("text", filter=deadband(1, 1)),
    "monitor a name with a deadband": lambda s: s.monitor("setpoint", 3, filter=deadband(1, 1)),
    "monitor nothing": lambda s: s.results("CreateMonitoredItems", s.subscribe().subscription, BOTH, []),
    "first value": lambda s: [(each.ClientHandle, shape(each.Value.Value)) for each in s.watch().changes()],
    "first value of a name": lambda s: s.watch(SERVER, 3).changes()[0].Value.Value.Value,
    "first value of a part": lambda s: s.watch("array", part="0").changes()[0].Value.Value.Value,
    "first value of a part that is not there": lambda s: (
        s.watch("array", part="99").changes()[0].Value.StatusCode.name
    ),
    **{
        f"publish an item in mode {mode}": lambda s, mode=mode: last(
            s.watch(TIME, mode=mode).publish(), message(s.publish())
        )
        for mode in (0, 1)
    },
    **{
        f"report an item that was in mode {mode}": lambda s, mode=mode: last(
            s.watch(mode=mode).results("SetMonitoringMode", s.subscription, 2, [s.watched]), len(s.changes())
        )
        for mode in (0, 1)
    },
    "change within and beyond a deadband": beyond_deadband,
    "modify no items": lambda s: s.results("ModifyMonitoredItems", s.watch().subscription, BOTH, []),
    "modify an item's timestamps to 4": lambda s: s.watch().remonitor(stamps=4).StatusCode.name,
    "modify an item's queue to 0": lambda s: s.watch(queue=5).remonitor(queue=0).RevisedQueueSize,
    "modify an item's handle": lambda s: last(
        s.watch().notified(), s.remonitor(), s.write("setpoint", 77.0), s.changes()[0].ClientHandle
    ),
    "set the mode of no items": lambda s: s.results("SetMonitoringMode", s.watch().subscription, 2, []),
    "set an unknown mode": lambda s: s.results("SetMonitoringMode", s.watch().subscription, 3, [s.watched]),
    "delete no items": lambda s: s.results("DeleteMonitoredItems", s.watch().subscription, []),
    "delete an item twice": lambda s: s.results(
        "DeleteMonitoredItems", s.watch().subscription, [s.watched] * 2
    ),
    "link": lambda s: s.watch().trigger(s.watched, [s.item(TIME).MonitoredItemId], []),
    "link nothing": lambda s: s.watch().trigger(s.watched, [], []),
    "link an unknown item": lambda s: s.watch().trigger(s.watched, [NONE], [NONE]),
    "link an item to itself": lambda s: s.watch().trigger(s.watched, [s.watched], []),
    "link and unlink at once": lambda s: s.watch().trigger(s.watched, *[[s.item(TIME).MonitoredItemId]] * 2),
    "unlink what is not linked": lambda s: s.watch().trigger(s.watched, [], [s.item(TIME).MonitoredItemId]),
    "trigger": triggered,
}


def history(s, *nodes, stamps=0):
    details = ua.ReadRawModifiedDetails(False, THEN, datetime.now(UTC), 10, False)
    return s.results(
        "HistoryRead", details, stamps, False, [ua.HistoryReadValueId(s.id(node)) for node in nodes]
    )


def garbled(s, edit):
    return s.good("Read", 0, BOTH, [s.value_id(TIME)], edit=edit)


UNSUPPORTED = "QueryFirst QueryNext AddNodes AddReferences DeleteNodes DeleteReferences HistoryUpdate"
OTHERS = {
    **{f"empty {each}": lambda s, each=each: s.good(each) for each in UNSUPPORTED.split()},
    "FindServersOnNetwork": lambda s: s.good("FindServersOnNetwork"),
    "RegisterServer": lambda s: s.good("RegisterServer"),
    "history of no nodes": history,
    "history of a node that has none": lambda s: history(s, "setpoint"),
    "history of an unknown node": lambda s: history(s, NONE),
    "an unknown service": lambda s: garbled(s, lambda body: struct.pack("<BBH", 1, 0, 60000) + body[4:]),
    "a request with bytes to spare": lambda s: garbled(s, lambda body: body + bytes(5)),
}

CASES = DISCOVERY | SESSIONS | VIEWS | READS | WRITES | CALLS | SUBSCRIPTIONS | ITEMS | OTHERS
