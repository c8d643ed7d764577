"""The page of `--watch` in a real browser."""

import json

import pytest
from playwright.sync_api import sync_playwright
from support import CHROMIUM, needs, wait_until

pytestmark = [needs(CHROMIUM, "Chromium"), pytest.mark.slow]
HOSTILE = '<img src=x onerror="window.hit=1">'


@pytest.fixture
def visit():
    faults = []

    def open_page(run, width):
        page = browser.new_page(viewport={"width": width, "height": 900})
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda ask: ask.url.startswith(run.base) or faults.append(ask.url))
        page.goto(run.address)
        return page

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        yield open_page
        browser.close()
    assert faults == []


def test_a_click_fails_a_station_and_delivery_falls_and_recovers(watch, visit):
    run = watch("live-demo", "--launch=inline", "--set=run.pace=20")
    page = visit(run, 1200)

    def delivery():
        text = page.text_content("#delivery")
        return int(text.removesuffix(" %")) if "%" in text else float("nan")

    wait_until(lambda: delivery() >= 95)
    page.get_by_role("button", name="Fail station hill").click()
    wait_until(lambda: delivery() < 85)
    page.get_by_role("button", name="Restore station hill").click()
    wait_until(lambda: delivery() >= 95)
    page.get_by_role("button", name="Stop").click()
    assert run.command.finish() == 0


def test_on_a_phone_a_device_is_pointed_at_moved_and_switched_off_and_stays_text(watch, visit):
    devices = f"{{ids = [{json.dumps(HOSTILE)}, 'b'], positions = [[0, 0], [0, 100]]}}"
    stations = "{positions = [[-200, -100], [200, 100]]}"
    run = watch("quickstart", f"--set=devices={devices}", f"--set=base_stations={stations}")
    page = visit(run, 375)
    wait_until(lambda: "slot" in page.text_content("#status"))
    box = page.locator("#map").bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    page.mouse.move(x, y)
    wait_until(lambda: f"Device {HOSTILE}" in page.text_content("#tip"), 20)
    page.mouse.click(x, y)
    page.mouse.down()
    page.mouse.move(x + 60, y, steps=3)
    page.mouse.up()
    wait_until(lambda: run.ask("devices")[1]["x_m"][0] > 50, 20)
    page.get_by_role("button", name="Switch off").click()
    wait_until(lambda: run.state()["devices_on"] == 1, 20)
    wait_until(lambda: page.locator("#events li").count() == 2, 20)
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert page.evaluate("window.hit") is None
    assert run.stop()["status"] == "completed"
