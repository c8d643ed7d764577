"""The report in a real browser. `.ci/run` installs Chromium; without it these tests are skipped."""

from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright
from support import CHROMIUM, cli, needs, scenario

import nomaemu

HOSTILE = '<img src=x onerror="window.hit=1"></script><b>%{x}'
pytestmark = needs(CHROMIUM, "Chromium")


@pytest.mark.parametrize("width", [1200, 375])
@pytest.mark.slow
def test_the_map_names_a_device_and_zooms_offline_and_text_stays_text(width):
    devices = {"positions": [[100, 0], [0, 120], [-90, 0]], "ids": [HOSTILE, "传感器", "c"]}
    nomaemu.run(
        scenario(name=HOSTILE, devices=devices, base_stations__count=1, run__evaluation_slots=9999),
        out="run",
    )
    assert cli("report", "run").exit_code == 0
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        page = browser.new_context(
            viewport={"width": width, "height": 800}, offline=True
        ).new_page()
        faults, requests = [], []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(Path("run/report.html").resolve().as_uri())
        chart = page.locator('[data-chart="map.0"]')
        chart.scroll_into_view_if_needed()
        spots = [point.bounding_box() for point in chart.locator(".point").all()]
        spot = max(spots, key=lambda box: box["x"])
        x, y = spot["x"] + spot["width"] / 2, spot["y"] + spot["height"] / 2
        page.mouse.move(x, y)
        label = chart.locator(".hovertext").text_content()
        assert f"device: {HOSTILE}" in label
        assert "rate (bit/s): " in label

        def span():
            return chart.evaluate(
                "chart => chart.layout.xaxis.range[1] - chart.layout.xaxis.range[0]"
            )

        before = span()
        page.mouse.down()
        page.mouse.move(x - 60, y - 60, steps=4)
        page.mouse.up()
        page.wait_for_timeout(200)
        assert span() < before / 2
        assert "传感器" in chart.text_content()
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert (page.evaluate("window.hit"), faults, len(requests)) == (None, [], 1)
        browser.close()


@pytest.mark.slow
def test_six_large_runs_are_drawn_without_webgl_and_zoom_together_in_time():
    settings = {"devices__count": 3500, "traffic__rate": 1e-4, "access__algorithm": "backoff"}
    for seed in range(6):
        nomaemu.run(
            scenario(seed=seed, run__duration_s=400, **settings), out=f"{seed}", trace="off"
        )
    assert cli("report", *range(6)).exit_code == 0
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-3d-apis"])
        page = browser.new_page()
        page.goto(Path("comparison.html").resolve().as_uri())
        for number in range(1, 7):
            chart = page.locator(f'[data-chart="map-{number}.0"]')
            chart.scroll_into_view_if_needed()
            chart.locator(".point").first.wait_for()
            assert 1000 < chart.locator(".point").count() < 3500
        first, last = (page.locator(f'[data-chart="timeline.{index}"]') for index in (0, 3))
        first.evaluate("chart => Plotly.relayout(chart, {'xaxis.range': [4, 5]})")
        assert last.evaluate("chart => chart.layout.xaxis.range") == [4, 5]
