"""A bare session with one subscription. It publishes only when told to, so queues fill with no race."""

import struct
from collections import defaultdict

from asyncua import ua
from plant import until
from services import BOTH, REPORTING, VALUE, Session

Ids = ua.ObjectIds
DISABLED, SAMPLING = 0, 1
NODE_ID, EVENT_NOTIFIER = 1, 12
CHUNK = 60_000


def node_id(node):
    """A number is in the standard's namespace, and a path in ours."""
    return node if isinstance(node, ua.NodeId) else ua.NodeId(node, 0 if isinstance(node, int) else 2)


def field(path, of=Ids.BaseEventType, namespace=0):
    if path == "ConditionId":
        return ua.SimpleAttributeOperand(node_id(Ids.ConditionType), [], NODE_ID)
    names = [ua.QualifiedName(name, namespace) for name in path.split("/")]
    return ua.SimpleAttributeOperand(node_id(of), names, VALUE)


def element(operator, *operands):
    """What is not an operand yet becomes a literal."""
    operands = [
        each if isinstance(each, ua.FilterOperand) else ua.LiteralOperand(ua.Variant(each))
        for each in operands
    ]
    return ua.ContentFilterElement(ua.FilterOperator[operator], operands)


def of_type(kind):
    return [element("OfType", node_id(kind))]


class Subscriber(Session):
    """`got` has what each item has delivered, by the item's id: DataValues, or dicts of event fields."""

    def __init__(self, site):
        super().__init__(site.opcua, {})
        self.got, self.ids_by_handle, self.fields, self.unacknowledged = defaultdict(list), [], {}, []
        self.subscribe(interval=10, lifetime=30000)

    def id(self, node):
        return node_id(node)

    def frame(self, kind, security, body):
        """In chunks. The request's id is the sequence number of the last, as `send` expects."""
        starts = range(0, len(body), CHUNK)
        request = self.sent + len(starts)
        for start in starts:
            self.sent += 1
            rest = security + struct.pack("<2I", self.sent, request) + body[start : start + CHUNK]
            head = kind if self.sent == request else b"MSGC"
            self.socket.sendall(head + struct.pack("<I", 8 + len(rest)) + rest)

    def add_all(self, nodes, attribute=VALUE, mode=REPORTING, filter=None, queue=100, oldest=True):
        requests = [
            ua.MonitoredItemCreateRequest(
                self.value_id(node, attribute),
                mode,
                ua.MonitoringParameters(handle, 0, filter, queue, oldest),
            )
            for handle, node in enumerate(nodes, len(self.ids_by_handle))
        ]
        results = self.ask("CreateMonitoredItems", self.subscription, BOTH, requests).Results
        assert {each.StatusCode.name for each in results} == {"Good"}, results[0]
        self.made = results[-1]
        self.ids_by_handle += [each.MonitoredItemId for each in results]
        return self.ids_by_handle[-len(nodes) :]

    def add(self, node, **how):
        return self.add_all([node], **how)[0]

    def add_events(self, fields, where=(), at=Ids.Server, queue=0, **how):
        """`fields`: paths, or operands by the names that they are to have in `got`."""
        fields = fields if isinstance(fields, dict) else {path: field(path) for path in fields}
        wanted = ua.EventFilter(list(fields.values()), ua.ContentFilter(list(where)))
        item = self.add(at, attribute=EVENT_NOTIFIER, filter=wanted, queue=queue, **how)
        self.fields[item] = list(fields)
        return item

    def set_mode(self, mode, *items):
        assert set(self.results("SetMonitoringMode", self.subscription, mode, list(items))) == {"Good"}

    def pump(self):
        """Takes one message. False if it is a keep-alive."""
        message = self.publish(*self.unacknowledged).NotificationMessage
        lists = message.NotificationData or []
        self.unacknowledged = [(self.subscription, message.SequenceNumber)] if lists else []
        for each in lists:
            for change in getattr(each, "MonitoredItems", None) or []:
                self.got[self.ids_by_handle[change.ClientHandle]].append(change.Value)
            for event in getattr(each, "Events", None) or []:
                item, values = self.ids_by_handle[event.ClientHandle], [v.Value for v in event.EventFields]
                self.got[item].append(dict(zip(self.fields[item], values, strict=True)))
        return bool(lists)

    def until(self, what, holds):
        def pumped():
            self.pump()
            return holds()

        return holds() or until(what, pumped)

    def drain(self):
        until("only keep-alives come", lambda: not self.pump())

    def values(self, item):
        return [each.Value.Value for each in self.got[item]]

    def column(self, item, name):
        return [each[name] for each in self.got[item]]

    def run(self, node, method, *arguments):
        """The name of the status, and the outputs."""
        arguments = [each if isinstance(each, ua.Variant) else ua.Variant(each) for each in arguments]
        [result] = self.ask("Call", [ua.CallMethodRequest(self.id(node), self.id(method), arguments)]).Results
        return result.StatusCode.name, [each.Value for each in result.OutputArguments or []]

    def command(self, path, *arguments):
        return self.run(path.rpartition(".")[0], path, *arguments)[0]

    def on_subscription(self, node, method, *more):
        """Calls a method whose arguments are the subscription's id and further ids."""
        ids = [ua.Variant(each, ua.VariantType.UInt32) for each in (self.subscription, *more)]
        return self.run(node, method, *ids)
