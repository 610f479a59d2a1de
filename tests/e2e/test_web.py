"""The commissioning page in headless Chromium, its guards, and monitoring."""

import base64
import http.client
import json
import ssl

import pytest
from masters import Forwarder
from plant import PATIENCE, axes, servers, until
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families
from test_opcua_security import make_certificate
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

expect.set_options(timeout=PATIENCE * 1000)


@pytest.fixture
def running(site):
    return site.write(servers(web='anonymous = "engineer"') + axes("rtu", "ffaa")).simulate().run()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def jog(site, page):
    page.get_by_role("button", name="Jog +").hover()
    page.mouse.down()
    until("it jogs", lambda: site.shaft("rtu")["turns_per_second"] == 1)


def stops(site):
    until(
        "it is stopped",
        lambda: site.status()["rtu"]["state"] == "Standstill" and site.status()["rtu"]["owner"] is None,
    )
    assert site.shaft("rtu")["turns_per_second"] == 0


def get(site, path, method="GET", body=None, **headers):
    address = site.web.split("//")[1]
    trusting = (
        ssl.create_default_context(cafile=site.folder / "tls.pem") if site.web.startswith("https") else None
    )
    connection = (
        http.client.HTTPSConnection(address.replace("127.0.0.1", "localhost"), context=trusting)
        if trusting
        else http.client.HTTPConnection(address)
    )
    connection.request(method, path, body, {"Content-Type": "application/json", **headers})
    response = connection.getresponse()
    return response.status, response.read().decode(), response.headers


def test_an_axis_is_enabled_homed_moved_and_jogged(running, page):
    page.goto(running.web)
    press(page, "Enable")
    expect(page.locator("#axis-detail .pill")).to_have_text("Standstill")
    page.get_by_label("Position", exact=True).fill("2")
    press(page, "Move to")
    expect(page.locator("#notices")).to_contain_text("not homed")
    press(page, "Home")
    expect(page.locator(".card").first).to_contain_text("homed · in position")
    press(page, "Move to")
    expect(page.locator(".card").first).to_contain_text("2.000")
    running.assert_rests_at("rtu", 1.5)
    jog(running, page)
    page.mouse.up()
    stops(running)
    jog(running, page)
    page.mouse.down(button="right")
    page.mouse.up()
    stops(running)
    page.mouse.up(button="right")
    press(page, "Set position")
    press(page, "Confirm")
    expect(page.locator(".card").first).to_contain_text("2.000")


def test_a_table_goes_to_presets_and_is_taught_and_a_group_homes_and_moves(site, page):
    more = "modulo = 3\npresets = [{ number = 4, name = 'load', position = 1 }]"
    group = "[group.pair]\nunit_id = 9\naxes = ['rtu', 'ffaa']\n"
    site.write(servers(web='anonymous = "engineer"') + axes("rtu", "ffaa", more=more) + group)
    page.goto(site.simulate().run().ready("rtu", "ffaa").web)
    page.get_by_label("Direction").select_option("Negative")
    press(page, "Go to load")
    expect(page.locator(".card").first).to_contain_text("at load")
    site.assert_rests_at("rtu", -2)
    page.get_by_label("Position", exact=True).fill("1.5")
    press(page, "Move to")
    expect(page.locator(".card").first).to_contain_text("1.500revhomed · in position")
    site.assert_rests_at("rtu", -4.5)
    teach = page.get_by_label("Teach load")
    teach.dblclick()
    expect(teach).to_have_text("Store this place?")
    assert not site.status()["rtu"]["presets"][0]["taught"]
    teach.click()
    expect(page.get_by_role("row", name="load")).to_contain_text("1.500 rev")

    page.locator(".card.group").click()
    press(page, "Home")
    expect(page.locator(".card.group")).to_contain_text("Homing")
    expect(page.locator(".card.group")).to_contain_text("homed · in position")
    homes = {name: site.shaft(name)["turns"] for name in ("rtu", "ffaa")}
    page.get_by_label("Position of rtu").fill("1")
    page.get_by_label("Position of ffaa").fill("2.5")
    press(page, "Move together")
    expect(page.get_by_role("row", name="ffaa")).to_contain_text("2.500")
    expect(page.locator(".card.group")).to_contain_text("in position")
    site.assert_rests_at("rtu", homes["rtu"] + 1)
    site.assert_rests_at("ffaa", homes["ffaa"] - 0.5)


def test_a_jog_stops_when_the_page_closes(running, page):
    running.ready("rtu")
    page.goto(running.web)
    jog(running, page)
    page.close()
    stops(running)


def test_a_jog_stops_when_the_network_drops_and_the_page_says_so(running, page):
    running.ready("rtu")
    cable = Forwarder()
    cable.to = int(running.web.split(":")[-1])
    page.goto(f"http://127.0.0.1:{cable.port}")
    jog(running, page)
    cable.passes.clear()
    stops(running)
    stopped_at = running.shaft("rtu")["turns"]
    expect(page.locator("#banner")).to_contain_text("No connection")
    expect(page.get_by_role("button", name="Stop all")).to_be_disabled()
    cable.passes.set()
    expect(page.locator("#banner")).to_be_hidden()
    running.assert_rests_at("rtu", stopped_at)


def test_a_fault_appears_with_its_cure_and_stop_all_is_on_every_view(running, page):
    running.ready("rtu", "ffaa").spin("rtu")
    page.goto(running.web)
    running.sim("rtu jam on")
    expect(page.locator(".trouble")).to_contain_text("Fault: stall. The motor stalled; free the load")
    running.spin("ffaa")
    page.get_by_role("link", name="Map").click()
    page.mouse.wheel(0, 5000)
    expect(page.get_by_role("button", name="Stop all")).to_be_in_viewport()
    press(page, "Stop all")
    until("it is stopped", lambda: running.shaft("ffaa")["turns_per_second"] == 0)


def test_parameters_signals_frames_clients_and_the_map(running, page):
    page.goto(running.web)
    expect(page.locator("#simulated")).to_be_hidden()
    page.locator(".card", has_text="ffaa").click()
    press(page, "Output 3")
    page.get_by_label("ramp_hz").fill("25")
    page.keyboard.press("Enter")
    until(
        "the drive has both",
        lambda: (
            (drive := running.sim("ffaa show")["drive"])["outputs"] == 4 and drive["ram"][0]["ramp_hz"] == 25
        ),
    )
    running.sim("ffaa input 5 on")
    expect(page.locator("span.lamp.on")).to_have_text("5")
    page.get_by_role("link", name="Buses").click()
    expect(page.locator("#frame-table")).to_contain_text(
        "drive 1: read position, target, status and period01 03 03 E8"
    )
    page.get_by_role("link", name="Clients").click()
    expect(page.locator("#client-table")).to_contain_text("anonymous at 127.0.0.1")
    expect(page.locator("#command-table tbody tr").first).to_contain_text(
        "ramp_hz = 25web anonymous at 127.0.0.1 (page 1)done"
    )
    page.get_by_role("link", name="Map").click()
    page.get_by_label("Search the map").fill("rtu 40107")
    expect(page.locator("#map-table tbody tr")).to_have_count(1)
    with page.expect_download() as download:
        page.get_by_role("link", name="Download CSV").click()
    assert download.value.path().read_text() == running.cli("map", "--format", "csv")


def test_the_map_fits_an_upright_tablet(running, page):
    page.set_viewport_size({"width": 768, "height": 1024})
    page.goto(f"{running.web}#map")
    expect(page.locator("#map-table tbody tr").first).to_be_visible()
    fits = "(table) => table.scrollWidth <= table.clientWidth"
    assert page.locator("#map-table").evaluate(fits)


def test_names_stay_text_and_commands_need_a_login(site, page):
    name = "<img src=x onerror=alert(1)>"
    site.write(servers(web="") + axes("yz").replace("axis.yz", f'axis."{name}"')).add_user(
        "operator", "operator"
    ).run("--simulate")
    page.goto(site.web)
    expect(page.locator(".card strong")).to_have_text(name)
    expect(page.locator("#simulated")).to_be_visible()
    expect(page.get_by_role("button", name="Enable")).to_be_disabled()
    press(page, "Log in")
    for password, outcome in (
        ("wrong", "wrong name or password"),
        ("operator's password", "operator (operator)"),
    ):
        page.get_by_label("Name").fill("operator")
        page.get_by_label("Password").fill(password)
        page.keyboard.press("Enter")
        expect(page.locator("body")).to_contain_text(outcome)
    press(page, "Enable")
    expect(page.locator("#axis-detail .pill")).to_have_text("Standstill")
    expect(page.get_by_role("button", name="Save in the drive")).to_be_disabled()
    assert page.locator("main img").count() == 0


def notice_after(socket, action, late=0):
    clock = json.loads(socket.recv())["clock"]
    socket.send(json.dumps({"act": {"action": action, "seen": clock + late}}))
    return until("it answers", lambda: json.loads(socket.recv())["notices"])[0]


def test_the_server_itself_enforces_roles_origin_and_host(site):
    site.write(servers(web='hosts = ["edge1"]') + axes("yz")).add_user(
        "operator", "operator"
    ).simulate().run()
    live, enable = (
        site.web.replace("http", "ws") + "/page/live",
        {"command": {"name": "yz", "code": "Enable"}},
    )
    with connect(live, proxy=None) as socket:
        assert notice_after(socket, enable) == "this needs a login as operator"
    cookie = get(
        site, "/page/login", "POST", json.dumps({"name": "operator", "password": "operator's password"})
    )[2]["Set-Cookie"]
    assert "HttpOnly; SameSite=Strict" in cookie
    logged_in = {"additional_headers": {"Cookie": cookie.split(";")[0]}, "proxy": None}
    with connect(live, origin=site.web, **logged_in) as socket:
        assert "engineer" in notice_after(
            socket, {"parameter": {"name": "yz", "parameter": "speed_gain", "value": 1}}
        )
        assert "held up on its way" in notice_after(socket, enable, late=60000)
    for origin in "http://evil.example", "null", "http://127.0.0.1:1":
        with pytest.raises(InvalidStatus, match="403"):
            connect(live, origin=origin, **logged_in)
    assert [
        get(site, "/", Host=host)[0] for host in ("edge1:80", "localhost", "[::1]:80", "evil.example")
    ] == [200, 200, 200, 403]
    assert "frame-ancestors 'none'" in get(site, "/")[2]["Content-Security-Policy"]
    assert site.status()["yz"]["state"] == "Disabled"
    until(
        "the log has the keys",
        lambda: '`anonymous = "operator"` in [web]' in site.log() and "to `hosts` in [web]" in site.log(),
    )


def test_with_tls_and_no_anonymous_only_health_is_open(site):
    make_certificate(site.folder, "tls")
    site.write(
        servers(web='anonymous = "none"\ncertificate = "tls.pem"\nprivate_key = "tls.key.pem"') + axes("yz")
    )
    site.add_user("viewer", "viewer").run("--simulate")
    assert [get(site, path)[0] for path in ("/healthz", "/metrics", "/map.csv", "/page/map")] == [
        200,
        401,
        401,
        401,
    ]
    assert json.loads(get(site, "/page/session")[1])["plant"] is None
    assert (
        get(
            site, "/metrics", Authorization="Basic " + base64.b64encode(b"viewer:viewer's password").decode()
        )[0]
        == 200
    )


def test_without_tls_a_password_from_another_machine_is_refused(site):
    site.write(servers(web="").replace("127.0.0.1", "192.0.2.1") + axes("yz")).add_user(
        "operator", "operator"
    )
    site.run_isolated("ip address add 192.0.2.1 dev lo")
    script = (
        "import http.client, sys; c = http.client.HTTPConnection(sys.argv[1]);"
        "c.request('POST', '/page/login', sys.argv[2], {'Content-Type': 'application/json'}); print(c.getresponse().read())"
    )
    login = json.dumps({"name": "operator", "password": "operator's password"})
    assert "only over HTTPS" in site.python_inside(script, site.web.split("//")[1], login)


def test_metrics_are_labelled_by_axis_and_bus_and_hide_old_values(running):
    def scrape():
        samples = [
            sample
            for family in text_string_to_metric_families(get(running, "/metrics")[1])
            for sample in family.samples
        ]
        return {
            (sample.name.removeprefix("axisgate_"), *sample.labels.values()): sample.value
            for sample in samples
        }

    running.ready("rtu").cli("axis", "rtu", "move-absolute", 2)
    metrics = scrape()
    assert [metrics[name, "rtu", "rtu"] for name in ("axis_position", "axis_state", "axis_moves_total")] == [
        2,
        2,
        1,
    ]
    running.sim("rtu cable off")
    until("it is offline", lambda: scrape()["axis_online", "rtu", "rtu"] == 0)
    assert ("axis_position", "rtu", "rtu") not in scrape() and scrape()["bus_timeouts_total", "rtu"] >= 3
    assert get(running, "/healthz")[:2] == (200, "healthy: 1 of 2 axes online, 1 with a fault\n")
