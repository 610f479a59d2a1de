"""The page's simulated faults, its capture, and how it follows a reload."""

import json

from plant import axes, servers, until
from playwright.sync_api import expect
from test_captures import replay, tshark
from test_reload import PRESET, live
from test_web import get, jog, press, stops


def test_each_fault_is_given_and_taken_back(site, page):
    site.write(servers(web='anonymous = "operator"') + axes("rtu", "yz", more="run_timeout_ms = 0"))
    site.run("--simulate")
    page.goto(site.web)
    for on, off, fault in [
        ("Jam the shaft", "Free the shaft", "stall"),
        ("Trip limit +", "Release limit +", "limit_positive"),
        ("Pull the cable", "Plug the cable in", "link_lost"),
        ("Cut the power", "Restore the power", "link_lost"),
    ]:
        site.ready("rtu").cli("axis", "rtu", "move-velocity", 1 if "+" in on else -1, "--no-wait")
        press(page, on)
        expect(page.locator(".trouble")).to_contain_text(f"Fault: {fault.replace('_', ' ')}")
        page.reload()
        press(page, off)
        until("it is back", lambda: site.status()["rtu"]["state"] != "Offline")
        expect(page.get_by_role("button", name=on)).to_be_visible()
        site.cli("axis", "rtu", "reset")
    assert "the drive has restarted" in site.log() and "begins a simulated jammed shaft" in site.log()
    page.locator(".card", has_text="yz").click()
    expect(page.locator(".panel", has_text="Simulated faults").get_by_role("button")).to_have_count(3)


def test_faults_need_the_simulator_and_an_operator(site, page):
    def notice():
        with live(site) as socket:
            socket.send(json.dumps({"simulate": {"name": "rtu", "mishap": "power", "on": True}}))
            return until("it answers", lambda: json.loads(socket.recv())["notices"])

    site.write(servers(web="") + axes("rtu")).run("--simulate")
    assert notice() == ["this needs a login as operator"]
    site.stop()
    site.write(servers(web='anonymous = "engineer"') + axes("rtu")).simulate().run()
    assert notice() == ["the drives are not simulated"]
    page.goto(site.web)
    press(page, "Enable")
    expect(page.get_by_text("Simulated faults")).to_have_count(0)


def test_the_latest_frames_are_downloaded(site, page):
    site.write(servers(web="") + axes("can", "szzc")).simulate().run().ready("szzc")
    page.goto(site.web + "/#buses")
    with page.expect_download() as download:
        page.get_by_role("link", name="Download capture").click()
    download.value.save_as(file := site.folder / download.value.suggested_filename)
    assert {bus for [bus] in tshark(file, "frame.interface_name")} == {"can", "szzc"}
    assert "Bus szzc: the simulator answers alike" in replay(site, file)[1]
    site.write(servers(web='anonymous = "none"') + axes("can", "szzc")).cli("reload")
    assert get(site, "/frames.pcapng")[0] == 401


def test_the_page_follows_a_reload_but_not_in_a_jog(site, page):
    plant = servers(web='anonymous = "operator"') + axes("rtu", "yz")
    site.write(plant).simulate().run().ready("rtu")
    page.goto(site.web)
    jog(site, page)
    site.write(plant + PRESET).cli("reload")
    turns = site.shaft("rtu")["turns"]
    until("the jog goes on", lambda: site.shaft("rtu")["turns"] > turns + 1)
    page.mouse.up()
    page.locator(".card", has_text="yz").click()
    expect(page.get_by_label("Go to park")).to_be_enabled()
    site.write(plant.replace("operator", "viewer")).cli("reload")
    expect(page.get_by_label("Go to park")).to_have_count(0)
    expect(page.get_by_role("button", name="Enable")).to_be_disabled()


def test_a_reload_swallows_no_stop_and_nothing_that_was_typed(site, page):
    plant = servers(web='anonymous = "operator"') + axes("rtu", "yz")
    site.write(plant).simulate().run().ready("rtu").spin("rtu")
    page.goto(site.web)
    page.get_by_label("Jog speed").fill("0.1")
    page.get_by_role("button", name="Stop", exact=True).hover()
    page.mouse.down()
    site.write(plant + PRESET).cli("reload")
    stops(site)
    page.mouse.up()
    page.get_by_label("Position", exact=True).press("1")
    site.write(plant.replace("velocity = 5", "velocity = 4")).cli("reload")
    expect(page.get_by_label("Velocity")).to_have_attribute("placeholder", "4")
    expect(page.get_by_label("Jog speed")).to_have_value("0.1")
    page.keyboard.press("2")
    expect(page.get_by_label("Position", exact=True)).to_have_value("12")
    page.get_by_role("button", name="Stop", exact=True).focus()
    site.write(plant).cli("reload")
    expect(page.get_by_label("Velocity")).to_have_attribute("placeholder", "5")
    site.spin("rtu")
    page.keyboard.press("Space")
    stops(site)
