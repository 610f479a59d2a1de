"""`axisgate reload` under clients that stay connected."""

import base64
import json
import re
import threading
from contextlib import ExitStack

import pytest
from asyncua import ua
from masters import DONE, Listener, Plc, call, do, node, session, status_of, write
from plant import ROOT, axes, servers, until
from test_opcua_security import LOCKED, connects, login, secured
from test_web import get, notice_after
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

PRESET = 'presets = [{ number = 3, name = "park", position = 0.5 }]'


def edit(site, pattern, text):
    file = site.folder / "gateway.toml"
    changed, count = re.subn(pattern, text, file.read_text(), count=1)
    assert count == 1
    file.write_text(changed)
    return site


def live(site, **headers):
    return connect(
        site.web.replace("http", "ws") + "/page/live", additional_headers=headers, proxy=None, max_queue=None
    )


def test_good_and_bad_files_disturb_no_moving_axis_and_drop_no_connection(site):
    moving = ["can", "rtu", "yz", "ffaa", "szzc"]
    head = servers() + axes(*moving, "yzv").rstrip()
    site.write(head).simulate().run().ready(*moving, "yzv")
    for name in moving:
        site.spin(name)
    is_over, rounds, speeds = threading.Event(), [], set()
    with ExitStack() as stack:
        mes, page, plc, listener = (
            stack.enter_context(session(site.opcua)),
            stack.enter_context(live(site)),
            Plc(site),
            Listener(),
        )
        mes.create_subscription(50, listener).subscribe_data_change(node(mes, "Axes.can.Position"))
        own_socket = plc.client.socket

        def load():
            while not is_over.is_set():
                plc.write(8, [30000])
                rounds.append((plc.read(0)[0], node(mes, "Axes.yz.State").read_value()))

        worker = threading.Thread(target=load)
        worker.start()
        stack.callback(worker.join)
        stack.callback(is_over.set)
        for number in range(1, 16):
            good = f"{head}\nmax_velocity = {5 + number}\n{PRESET if number % 2 else ''}\n"
            assert f"-> {5 + number}" in site.write(good).cli("reload")
            for text, status, words in [
                (good + "velocty = 1", 2, "did you mean `velocity`"),
                (good[:-30] + '"', 2, "nothing has changed"),
                (good + "jog_velocity = 2\ninvert = true", 1, "axis.yzv.invert: unset -> true"),
                (good.replace("velocity = 5", "velocity = 4"), 1, "stop can, rtu, yz, ffaa"),
            ]:
                assert words in site.write(text).cli("reload", status=status)
            assert "found no change" in site.write(good).cli("reload")
            speeds |= {site.shaft(name)["turns_per_second"] for name in moving}
        seen = len(listener.values["Axes.can.Position"])
        until("the subscription goes on", lambda: len(listener.values["Axes.can.Position"]) > seen)
        until("the page has seen them all", lambda: json.loads(page.recv())["reloads"] == 30)
        assert worker.is_alive() and plc.client.socket is own_socket
    assert speeds == {2} and set(rounds) == {(5, 5)}
    assert all(axis["counters"]["faults"] == 0 and axis["flags"] & 4 for axis in site.status().values())
    audit = [json.loads(line) for line in (site.folder / "state/audit.log").read_text().splitlines()]
    assert [line["changes"][0] for line in audit if line["event"] == "reloaded"][
        -1
    ] == "axis.yzv.max_velocity: 19 -> 20"


def test_a_preset_and_a_limit_reach_every_protocol(site):
    plain = servers() + axes("rtu", more="max_position = 2")
    site.write(plain).simulate().run().ready("rtu")
    plc, listener, position = Plc(site), Listener(), "Axes.rtu.Presets.3.Position"
    with session(site.opcua) as mes:
        subscription = mes.create_subscription(50, listener)
        subscription.subscribe_data_change(node(mes, "Axes.rtu.Position.EURange"))
        assert (
            status_of(node(mes, position).read_value) == "BadNodeIdUnknown"
            and plc.client.write_coil(67, False).isError()
        )
        site.write(plain.replace("max_position = 2", f"max_position = 3\n{PRESET}")).cli("reload")
        assert node(mes, position).read_value() == 0.5 and "Presets.3.Name" in get(site, "/map.csv")[1]
        until(
            "the range is told",
            lambda: getattr(listener.last("Axes.rtu.Position.EURange").Value.Value, "High", 0) == 3,
        )
        subscription.subscribe_data_change(node(mes, position))
        assert not any(plc.client.write_coil(67, on).isError() for on in (False, True))
        until("it is parked", lambda: plc.read(24) == [3])

        def has_presets():
            return "Presets" in [
                child.read_browse_name().Name for child in node(mes, "Axes.rtu").get_children()
            ]

        assert has_presets()
        site.write(plain).cli("reload")
        until("it is gone", lambda: listener.last(position).StatusCode.name == "BadNodeIdUnknown")
        assert not has_presets() and plc.client.write_coil(67, True).isError() and plc.read(24) == [0]
        site.write(plain + PRESET.replace("0.5", "1.5")).cli("reload")
        until("it is back", lambda: listener.last(position).Value.Value == 1.5)
        assert len(node(mes, "Axes.rtu.Presets").get_children()) == 1


def test_users_and_roles_change_in_open_sessions(site):
    secured(
        site,
        keys=LOCKED,
        drives=["yz"],
        more=servers(web='anonymous = "none"'),
        users=["viewer", "operator", "engineer"],
    )
    site.add_user("new", "viewer")
    assert not connects(site.opcua, login(site, "new"))
    assert "user.new is new, as viewer" in site.cli("reload") and connects(site.opcua, login(site, "new"))
    form = json.dumps({"name": "engineer", "password": "engineer's password"})
    cookie = get(site, "/page/login", "POST", form)[2]["Set-Cookie"].split(";")[0]
    basic = "Basic " + base64.b64encode(b"engineer:engineer's password").decode()
    operator = "Basic " + base64.b64encode(b"operator:operator's password").decode()
    with ExitStack() as stack:
        clients = {
            name: stack.enter_context(session(site.opcua, login(site, name)))
            for name in ("viewer", "operator", "engineer", "new")
        }
        pages = [
            stack.enter_context(live(site, **header))
            for header in ({"Cookie": cookie}, {"Authorization": basic}, {"Authorization": operator})
        ]
        before = (site.folder / "gateway.toml").read_text()
        edit(site, r'role = "operator"', 'role = "viewer"')
        edit(site, r'(\[user.viewer\]\n)role = "viewer"', r'\1role = "operator"')
        edit(site, r"\[user.engineer\]\n.*\n.*\n", "")
        edit(site, r"\[user.new\]\n.*\n.*\n", "").cli("user", "new", "--save", stdin="another\n")
        told = site.cli("reload")
        assert (
            "user.engineer is gone" in told
            and "user.new has a new password" in told
            and "argon" not in told + site.log()
        )
        statuses = {name: status_of(call, client, "Axes.yz.Stop") for name, client in clients.items()}
        assert statuses == {
            "viewer": "Good",
            "operator": "BadUserAccessDenied",
            "engineer": "BadSessionIdInvalid",
            "new": "BadSessionIdInvalid",
        }
        for page in pages[:2]:
            with pytest.raises(ConnectionClosed):
                until("it is closed", lambda page=page: not page.recv())
        assert (
            notice_after(pages[2], {"command": {"name": "yz", "code": "Stop"}})
            == "this needs a login as operator"
        )
        site.write(before).cli("reload")
        assert get(site, "/metrics", Cookie=cookie)[0] == 401


def test_anonymous_and_write_from_change(site):
    site.write(
        servers(
            modbus='write_from = ["127.0.0.1"]', opcua='anonymous = "operator"', web='anonymous = "viewer"'
        )
        + axes("rtu")
    )
    site.simulate().run().ready("rtu")
    first = Plc(site)
    edit(site, r'"127.0.0.1"\]', '"127.0.0.2"]')
    edit(site, '"operator"', '"none"')
    edit(site, '"viewer"', '"none"').cli("reload")
    assert first.client.write_register(0, 0).exception_code == 1 and first.read(0) == [2]
    assert do(Plc(site, source="127.0.0.2"), "MoveRelative", position=0.5)["outcome"] == DONE
    assert not connects(site.opcua) and get(site, "/metrics")[0] == 401


def test_it_needs_a_gateway_and_the_unit_calls_it(site):
    assert "no gateway is running" in site.write(axes("rtu")).cli("reload", status=1)
    site.run("--simulate")
    (site.folder / "gateway.toml").unlink()
    assert "gateway.toml" in site.cli("reload", status=2)
    assert "\nExecReload=/usr/local/bin/axisgate reload\n" in (ROOT / "docker/axisgate.service").read_text()


def test_a_new_role_keeps_the_setpoints_and_starts_nothing(site):
    site.write(servers(opcua='anonymous = "operator"') + axes("rtu")).simulate().run().ready("rtu")
    with session(site.opcua) as mes:

        def word(number):
            return status_of(write, mes, "Axes.rtu.Command.Word", number, ua.VariantType.UInt16)

        write(mes, "Axes.rtu.Command.Position", 1.5)
        assert word(0) == "Good"
        edit(site, '"operator"', '"viewer"').cli("reload")
        assert word(5) == "BadUserAccessDenied"
        edit(site, '"viewer"', '"operator"').cli("reload")
        word(5)
        assert node(mes, "Axes.rtu.Counters.Moves").read_value() == 0
        word(0)
        edit(site, '"operator"', '"engineer"').cli("reload")
        word(5)
        until("it is there", lambda: site.status()["rtu"]["position"] == 1.5)


def test_simulated_switches_follow_the_soft_limits(site):
    site.write(axes("rtu", more="max_position = 1")).run("--simulate").ready("rtu")
    edit(site, "max_position = 1", "max_position = 10").cli("reload")
    site.cli("axis", "rtu", "move-absolute", 6)
    site.write('state_dir = "elsewhere"\n' + axes("rtu"))
    assert "a new `state_dir` needs a restart" in site.cli("reload", status=1)
