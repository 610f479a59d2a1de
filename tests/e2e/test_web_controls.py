"""Stop buttons, jog buttons, Set position and speed fields, with mouse, touch and keyboard input."""

import json

import pytest
from masters import Forwarder
from plant import axes, servers
from plant import until as wait_until
from playwright.sync_api import expect
from test_web import press as click_button

VIEWPORTS = {"phone": {"width": 390, "height": 720}, "tablet": {"width": 820, "height": 1180}}
GROUP = "[group.pair]\nunit_id = 9\naxes = ['rtu', 'ffaa']\n"
# Selected card, button label, command code, affected axes.
STOP_BUTTONS = [
    ("rtu", "Stop all", "QuickStop", ["rtu", "ffaa"]),
    ("rtu", "Stop", "Stop", ["rtu"]),
    ("rtu", "Quick stop", "QuickStop", ["rtu"]),
    ("rtu", "Disable", "Disable", ["rtu"]),
    ("pair", "Stop", "Stop", ["rtu", "ffaa"]),
    ("pair", "Quick stop", "QuickStop", ["rtu", "ffaa"]),
    ("pair", "Disable", "Disable", ["rtu", "ffaa"]),
]


class Touchscreen:
    """Dispatches multi-touch input through the Chrome DevTools Protocol."""

    def __init__(self, page):
        self.page, self.session, self.points = page, page.context.new_cdp_session(page), {}

    def dispatch_event(self, event_type, points):
        touch_points = [{"id": touch_id, "x": x, "y": y} for touch_id, (x, y) in points.items()]
        self.session.send("Input.dispatchTouchEvent", {"type": event_type, "touchPoints": touch_points})

    def start_touch(self, touch_id, point):
        self.points[touch_id] = point
        self.dispatch_event("touchStart", self.points)

    def move_touch(self, touch_id, delta_x, delta_y):
        x, y = self.points[touch_id]
        for step in range(1, 5):
            self.points[touch_id] = (x + delta_x * step / 4, y + delta_y * step / 4)
            self.dispatch_event("touchMove", self.points)

    def end_touch(self, touch_id):
        self.dispatch_event("touchEnd", {touch_id: self.points.pop(touch_id)})


class SocketLog:
    """Records the commands that a page sends and counts the snapshots that it receives."""

    def __init__(self, page):
        self.page, self.commands, self.jog_count, self.snapshot_count = page, [], 0, 0
        page.on("websocket", self.attach_listeners)

    def attach_listeners(self, socket):
        socket.on("framesent", self.record_request)
        socket.on("framereceived", self.count_snapshot)

    def record_request(self, payload):
        match json.loads(payload):
            case {"act": {"action": {"command": command}}}:
                self.commands.append(command["code"])
            case {"jog": _}:
                self.jog_count += 1

    def count_snapshot(self, _payload):
        self.snapshot_count += 1

    def wait_for_snapshots(self, count=3):
        expected_count = self.snapshot_count + count
        # Playwright delivers events only during one of its calls.
        wait_until(
            "snapshots arrive", lambda: self.page.evaluate("1") and self.snapshot_count >= expected_count
        )

    def take_commands(self):
        self.wait_for_snapshots()
        commands, self.commands = self.commands, []
        return commands


@pytest.fixture
def gateway(site):
    site.write(servers(web='anonymous = "operator"') + axes("rtu", "ffaa") + GROUP)
    return site.simulate().run().ready("rtu", "ffaa")


@pytest.fixture(params=VIEWPORTS)
def touchscreen(browser, request):
    with browser.new_context(viewport=VIEWPORTS[request.param], has_touch=True, is_mobile=True) as context:
        page, errors = context.new_page(), []
        page.on("pageerror", lambda error: errors.append(error))
        yield Touchscreen(page)
        assert not errors


def open_page(page, url):
    socket_log = SocketLog(page)
    page.goto(url)
    expect(page.locator("#banner")).to_be_hidden()
    return socket_log


def get_button(page, label):
    return page.get_by_role("button", name=label, exact=True)


def get_card(page, name):
    return page.locator(".card", has=page.get_by_text(name, exact=True))


def scroll_to_button(page, label):
    """Returns the viewport coordinates of the button's centre."""
    button = get_button(page, label)
    button.evaluate("(button) => button.scrollIntoView({ block: 'center' })")
    button.hover(trial=True, force=True)
    box = button.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def wait_for_velocity(site, name, expected_velocity):
    wait_until(
        f"{name} has velocity {expected_velocity}",
        lambda: site.shaft(name)["turns_per_second"] == expected_velocity,
    )


def wait_for_standstill(site, name):
    wait_for_velocity(site, name, 0)
    wait_until(f"{name} is in Standstill", lambda: site.status()[name]["state"] == "Standstill")


def assert_jog_continues(site, name, direction):
    start_turns = site.shaft(name)["turns"]
    wait_until(
        f"{name} jogs one turn in direction {direction}",
        lambda: (site.shaft(name)["turns"] - start_turns) * direction > 1,
    )


def check_stop_buttons(site, page, press_button, release_button):
    """Each button stops its axes before its release, sends one command, and is acknowledged."""
    socket_log = open_page(page, site.web)
    for card, label, code, names in STOP_BUTTONS:
        get_card(page, card).click()
        for name in names:
            site.cli("axis", name, "enable")
            site.spin(name)
        press_button(label)
        for name in names:
            wait_for_velocity(site, name, 0)
        release_button()
        expect(page.locator("#stop-status p").last).to_contain_text(f"{', '.join(names)} at rest")
        expect(page.locator("#stop-status p").last).to_be_in_viewport()
        assert socket_log.take_commands() == [code], (card, label)


def test_stop_buttons_act_once_on_mouse_down(gateway, page):
    def press_button(label):
        get_button(page, label).hover()
        page.mouse.down()

    check_stop_buttons(gateway, page, press_button, page.mouse.up)


@pytest.mark.parametrize("key", ["Space", "Enter"])
def test_stop_buttons_act_once_on_key_down_despite_auto_repeat(gateway, page, key):
    def press_button(label):
        get_button(page, label).focus()
        for _ in range(3):
            page.keyboard.down(key)

    check_stop_buttons(gateway, page, press_button, lambda: page.keyboard.up(key))


def test_stop_buttons_act_once_on_a_second_touch(gateway, touchscreen):
    def press_button(label):
        point = scroll_to_button(touchscreen.page, label)
        touchscreen.start_touch(0, (5, 500))
        touchscreen.start_touch(1, point)

    def release_button():
        touchscreen.end_touch(1)
        touchscreen.end_touch(0)

    check_stop_buttons(gateway, touchscreen.page, press_button, release_button)


@pytest.mark.parametrize("gesture", ["tap", "slip", "during_scroll", "during_jog"])
def test_stop_all_acts_once_in_each_touch_gesture(gateway, touchscreen, gesture):
    page = touchscreen.page
    socket_log = open_page(page, gateway.web)
    gateway.spin("ffaa")
    if gesture == "during_jog":
        touchscreen.start_touch(0, scroll_to_button(page, "Jog + ▶"))
        wait_for_velocity(gateway, "rtu", 1)
    if gesture == "during_scroll":
        touchscreen.start_touch(0, (5, 500))
        touchscreen.move_touch(0, 0, -80)
    touchscreen.start_touch(1, scroll_to_button(page, "Stop all"))
    if gesture == "slip":
        touchscreen.move_touch(1, 0, 20)
    touchscreen.end_touch(1)
    wait_for_standstill(gateway, "ffaa")
    wait_for_standstill(gateway, "rtu")
    assert socket_log.take_commands() == ["QuickStop"]
    expect(page.locator("#stop-status")).to_contain_text("rtu, ffaa at rest")


def test_a_click_without_pointer_events_stops_and_new_motion_clears_the_status(gateway, page):
    socket_log = open_page(page, gateway.web)
    gateway.spin("rtu")
    get_button(page, "Stop").evaluate("(button) => button.click()")
    expect(page.locator("#stop-status")).to_contain_text("rtu at rest")
    assert gateway.shaft("rtu")["turns_per_second"] == 0
    assert socket_log.take_commands() == ["Stop"]
    gateway.spin("rtu")
    expect(get_card(page, "rtu")).to_contain_text("Running")
    assert page.locator("#stop-status").text_content() == ""


def test_a_stop_that_does_not_reach_the_gateway_is_not_acknowledged(gateway, page):
    forwarder = Forwarder()
    forwarder.to = int(gateway.web.split(":")[-1])
    socket_log = open_page(page, f"http://127.0.0.1:{forwarder.port}")
    status = page.locator("#stop-status")
    # The entry of this stop in the command list must not acknowledge the next one.
    click_button(page, "Stop all")
    expect(status).to_contain_text("at rest")
    gateway.spin("rtu")
    socket_log.wait_for_snapshots()
    forwarder.passes.clear()
    page.mouse.down()
    page.mouse.up()
    expect(status).to_contain_text("Stop all: NOT CONFIRMED")
    expect(page.locator("#banner")).to_contain_text("No connection")
    page.mouse.down()
    expect(status).to_contain_text("Stop all: NOT SENT. There is no connection")
    assert gateway.shaft("rtu")["turns_per_second"] == 2


def test_a_stop_that_does_not_reach_a_drive_names_the_axis(gateway, page):
    open_page(page, gateway.web)
    gateway.spin("rtu")
    gateway.sim("rtu cable off")
    click_button(page, "Stop all")
    expect(page.locator("#stop-status")).to_contain_text("rtu may still move")
    expect(page.locator("#stop-status")).to_contain_text("ffaa at rest")
    expect(page.locator("#stop-status")).not_to_contain_text("rtu, ffaa at rest")
    assert gateway.shaft("rtu")["turns_per_second"] == 2


def test_a_viewer_is_told_that_a_stop_was_not_sent(site, page):
    site.write(servers(web='anonymous = "viewer"') + axes("rtu")).simulate().run()
    socket_log = open_page(page, site.web)
    get_button(page, "Stop all").click(force=True)
    expect(page.locator("#stop-status")).to_contain_text("NOT SENT. This needs a login as operator")
    assert socket_log.take_commands() == []


def test_opposite_jogs_follow_each_other_with_mouse_and_keyboard(gateway, page):
    open_page(page, gateway.web)
    for label, direction in ("Jog + ▶", 1), ("◀ Jog −", -1), ("Jog + ▶", 1):
        get_button(page, label).hover()
        page.mouse.down()
        assert_jog_continues(gateway, "rtu", direction)
        page.mouse.up()
        wait_for_standstill(gateway, "rtu")
    get_button(page, "◀ Jog −").focus()
    page.keyboard.down("Space")
    # The pointer leaves the other jog button.
    page.mouse.move(0, 0)
    assert_jog_continues(gateway, "rtu", -1)
    page.keyboard.press("Tab")
    wait_for_standstill(gateway, "rtu")


def test_a_touch_that_leaves_a_jog_button_stops_the_jog(gateway, touchscreen):
    page = touchscreen.page
    socket_log = open_page(page, gateway.web)
    for label, direction, (delta_x, delta_y) in ("Jog + ▶", 1, (0, 160)), ("◀ Jog −", -1, (160, 0)):
        touchscreen.start_touch(0, scroll_to_button(page, label))
        touchscreen.move_touch(0, 0, 20)
        assert_jog_continues(gateway, "rtu", direction)
        touchscreen.move_touch(0, delta_x, delta_y)
        wait_for_standstill(gateway, "rtu")
        stop_turns = gateway.shaft("rtu")["turns"]
        touchscreen.move_touch(0, -delta_x, -delta_y)
        socket_log.wait_for_snapshots()
        gateway.assert_rests_at("rtu", stop_turns)
        touchscreen.end_touch(0)
    assert socket_log.jog_count == 2


def test_set_position_needs_a_confirmation_that_shows_both_positions(gateway, touchscreen):
    page = touchscreen.page
    gateway.cli("axis", "rtu", "move-absolute", 2)
    socket_log = open_page(page, gateway.web)
    confirmation = page.get_by_role("alertdialog")
    page.get_by_label("Position", exact=True).fill("10")
    get_button(page, "Set position").dblclick()
    assert socket_log.take_commands() == []
    expect(confirmation).to_contain_text("from 2.000 to 10.000 rev")
    expect(confirmation).to_be_in_viewport(ratio=1)
    expect(get_button(page, "Move to")).to_be_disabled()
    get_button(page, "Cancel").tap()
    expect(confirmation).to_be_hidden()

    get_button(page, "Set position").press("Enter")
    expect(confirmation).to_be_visible()
    page.keyboard.press("Escape")
    expect(confirmation).to_be_hidden()

    get_button(page, "Set position").tap()
    get_button(page, "Stop").tap()
    expect(page.locator("#stop-status")).to_contain_text("rtu at rest")
    gateway.cli("axis", "rtu", "move-absolute", 5)
    expect(confirmation).to_be_hidden()
    assert socket_log.take_commands() == ["Stop"]

    get_button(page, "Set position").tap()
    expect(confirmation).to_contain_text("from 5.000 to 10.000 rev")
    get_button(page, "Confirm").tap()
    wait_until("the position is 10", lambda: gateway.status()["rtu"]["position"] == 10)
    assert socket_log.take_commands() == ["SetPosition"]
    gateway.assert_rests_at("rtu", 5)


def test_the_selection_and_speeds_survive_navigation_reload_and_login(site, page):
    site.write(servers(web='anonymous = "operator"') + axes("rtu", "ffaa") + GROUP)
    open_page(page, site.add_user("anna", "operator").simulate().run().ready("ffaa").web)

    def assert_state_is_restored():
        expect(page.locator("h2.name")).to_have_text("ffaa")
        expect(page.get_by_label("Jog speed")).to_have_value("0.25")
        expect(page.get_by_label("Velocity")).to_have_value("0.5")

    get_card(page, "ffaa").click()
    page.get_by_label("Jog speed").fill("0.25")
    page.get_by_label("Velocity").fill("0.5")
    get_card(page, "rtu").click()
    expect(page.get_by_label("Jog speed")).to_have_value("1")
    expect(page.get_by_label("Velocity")).to_have_value("")
    get_card(page, "ffaa").click()
    assert_state_is_restored()
    page.reload()
    assert_state_is_restored()
    click_button(page, "Log in")
    page.get_by_label("Name").fill("anna")
    page.get_by_label("Password").fill("anna's password")
    page.keyboard.press("Enter")
    expect(page.locator("#who")).to_have_text("anna (operator)")
    assert_state_is_restored()

    get_button(page, "Jog + ▶").hover()
    page.mouse.down()
    wait_for_velocity(site, "ffaa", 0.25)
    page.mouse.up()
    wait_for_standstill(site, "ffaa")
    page.get_by_label("Position", exact=True).fill("100")
    click_button(page, "Move to")
    wait_for_velocity(site, "ffaa", 0.5)
    get_card(page, "pair").click()
    page.reload()
    expect(page.locator("h2.name")).to_have_text("pair")


def test_a_speed_that_is_not_positive_is_refused(gateway, page):
    socket_log = open_page(page, gateway.web)
    page.get_by_label("Position", exact=True).fill("3")
    for text in "0", "-0", "0.0", "-1":
        for field, labels in ("Velocity", ["Move to", "Move by"]), ("Jog speed", ["Jog + ▶", "◀ Jog −"]):
            page.get_by_label(field).fill(text)
            for label in labels:
                click_button(page, label)
            assert (socket_log.take_commands(), socket_log.jog_count) == ([], 0), (field, text)
            expect(page.locator("#notices")).to_contain_text(f"{field} must be a number greater than 0")
    gateway.assert_rests_at("rtu", 0)
    page.get_by_label("Velocity").fill("")
    click_button(page, "Move to")
    expect(get_card(page, "rtu")).to_contain_text("3.000revhomed · in position")
    gateway.assert_rests_at("rtu", 3)
