"""Three client libraries that we did not write, each on its default settings."""

import re
import socket
from contextlib import closing, suppress

import pytest
from clients import CERTIFICATE, Asyncua, Refused, node_opcua, open62541
from masters import Forwarder
from plant import NEAR, until
from test_opcua_security import LOCKED, discover, make_certificate, secured

POSITION, TARGET, IN_POSITION = "Axes.yz.Position", "Axes.yz.Target", "Axes.yz.InPosition"
GAIN = "Axes.yz.Parameters.position_gain"


class Cable(Forwarder):
    def __init__(self):
        self.ends = []
        super().__init__()

    def copy(self, source, sink):
        self.ends.append(source)
        super().copy(source, sink)

    def cut(self):
        """Ends each connection. New ones get nothing through until `mend`."""
        self.passes.clear()
        for end in list(self.ends):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def mend(self):
        self.passes.set()


@pytest.fixture(params=[None, "engineer"], ids=["unencrypted", "encrypted"])
def user(request):
    return request.param


@pytest.fixture
def cable(request):
    return Cable() if getattr(request, "param", False) else None


@pytest.fixture
def url(site, user, cable):
    keys = LOCKED if user else 'anonymous = "engineer"'
    if not cable:
        return secured(site, keys).opcua
    url = f"opc.tcp://localhost:{cable.port}"
    cable.to = int(secured(site, f'{keys}\npublic_url = "{url}"').opcua.split(":")[-1])
    return url


@pytest.fixture(params=[Asyncua, node_opcua, open62541], ids=["asyncua", "node-opcua", "open62541"])
def client(request, site, url, user):
    """Connected. With encryption, it is first refused and then trusted as the log says."""
    make_certificate(site.folder, CERTIFICATE)
    with closing(request.param(site, url, user)) as client:
        if user:
            with pytest.raises(Refused):
                client.do("connect")
            hint = until(
                "the log has the command", lambda: re.search(r"`axisgate (cert trust \w+)`", site.log())
            )
            site.cli(*hint[1].split())
        client.do("connect")
        yield client
        client.do("disconnect")


def sees(client, path, value):
    until(f"{path} is {value}", lambda: client.values[path][-1:] == [pytest.approx(value, abs=NEAR)])


def assert_arrives(site, client, turns):
    sees(client, POSITION, turns)
    until("the shaft rests", lambda: site.shaft("yz")["turns_per_second"] == 0)
    site.assert_rests_at("yz", turns)


@pytest.mark.parametrize("cable", [False, True], ids=["direct", "forwarded"], indirect=True)
def test_discovery_hands_out_only_the_url_that_leads_to_the_server(url):
    [server] = discover(url, lambda client: client.connect_and_find_servers())
    handed_out = [each for end in discover(url) for each in [end.EndpointUrl, *end.Server.DiscoveryUrls]]
    assert set(handed_out) == set(server.DiscoveryUrls) == {url}


@pytest.mark.parametrize("cable", [False, True], ids=["direct", "forwarded"], indirect=True)
def test_a_client_browses_reads_writes_calls_and_subscribes(site, client, user):
    assert client.do("browse", "Axes") == ["yz"]
    client.do("write", GAIN, 2400)
    until("the gain is read back", lambda: client.do("read", GAIN) == 2400)
    client.do("watch", POSITION)
    client.do("watch", IN_POSITION)
    client.do("call", "Axes.yz.Enable")
    client.do("call", "Axes.yz.SetPosition", 0)
    sees(client, POSITION, 0)
    for method, argument, end in ("MoveAbsolute", 1, 1), ("MoveRelative", 2, 3):
        identity = client.do("call", f"Axes.yz.{method}", argument, 0, 0)
        assert identity == client.do("read", "Axes.yz.CommandId")
        assert_arrives(site, client, end)
        until("the move is done", lambda: client.do("read", IN_POSITION))
    sees(client, IN_POSITION, True)
    assert client.do("read", TARGET) == 3
    assert f"opcua {user or 'anonymous'} (session" in (site.folder / "state/audit.log").read_text()


def test_a_client_takes_refreshes_and_acknowledges_an_alarm(site, client):
    def link(**state):
        """The Link alarms delivered in this state."""
        return [each for each in client.alarms if each == each._replace(name="Link", **state)]

    client.do("watch_alarms")
    site.sim("yz cable off")
    [raised] = until("it is raised", lambda: link(active=True, acknowledged=False, retained=True))
    client.do("refresh")
    until("the refresh repeats it, with its EventId", lambda: client.alarms.count(raised) == 2)
    client.do("acknowledge", "Link")
    until("it is acknowledged", lambda: link(active=True, acknowledged=True, retained=True))
    site.sim("yz cable on")
    until("it has ended", lambda: link(active=False, acknowledged=True, retained=False))


@pytest.mark.parametrize("cable", [True], ids=["forwarded"], indirect=True)
def test_a_client_reconnects_and_its_subscription_catches_up(site, client, cable):
    site.ready("yz")
    client.do("watch", POSITION)
    sees(client, POSITION, 0)
    cable.cut()
    site.cli("axis", "yz", "move-absolute", 2)
    assert client.values[POSITION][-1] == pytest.approx(0, abs=NEAR)
    cable.mend()
    assert_arrives(site, client, 2)
    client.do("call", "Axes.yz.MoveAbsolute", 1, 0, 0)
    assert_arrives(site, client, 1)
