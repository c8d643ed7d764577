import json
import re
import shlex
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from support import CASES, DATA, cli, fixed, reference, scenario, tables

import nomaemu
from nomaemu.report.drawing.plotting import SHADES
from nomaemu.report.gain import gain
from nomaemu.studies.yardstick import best_shared_p


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        if self.tags[-1:] != ["script"]:
            self.text += data
        elif data.startswith('{"charts"'):
            self.data = json.loads(data)


def test_a_run_writes_a_report_that_needs_no_network_and_repeats_the_run():
    assert cli("run", "tracking-outage", "--launch", "inline", "--out", "my run").exit_code == 0
    page = Page("my run/report.html")
    assert (page.links, len(page.data["charts"])) == ([], 6)
    assert "optimum" in [line["name"] for line in page.data["charts"]["convergence.0"]["data"]]
    assert "Tuning raised the geometric-mean rate by" in page.text
    assert "station 2 fails" in page.text
    command = shlex.split(re.search(r"nomaemu (run .*)", page.text)[1])
    assert cli(*command, "--out", "again", "--no-report").exit_code == 0
    assert tables("again") == tables("my run")
    assert not Path("again/report.html").exists()
    assert cli("report", "my run", "--figures", "pdf").exit_code == 0
    assert Path("my run/figures/map.pdf").read_bytes().startswith(b"%PDF")


def test_the_gain_is_over_the_reference_shared_p():
    case = CASES["hotspots-64"]
    result = nomaemu.run(reference("hotspots-64"), out="run")
    value, error = gain(result, best_shared_p(result))
    expected = case["optimal_geometric_mean_rate"] / case["best_uniform_geometric_mean_rate"] - 1
    # The reference optima are good to about 0.2 % each.
    assert abs(value - expected) < 4 * error + 0.004 * (1 + expected)


def test_no_gain_is_said_plainly_and_ids_stay_text():
    ids = ["<script>alert(1)</script>", r"$\bad{$", "_é", "007"]
    devices = {"positions": [[100, 0], [0, 100], [-100, 0], [0, -100]], "ids": ids}
    nomaemu.run(scenario(name="<i>", devices=devices, base_stations={"count": 1}), out="run")
    assert cli("report", "run").exit_code == 0
    page = Page("run/report.html")
    assert "Tuning gained nothing" in page.text
    assert (page.tags.count("script"), "i" in page.tags) == (3, False)
    assert all(name in page.text for name in ids)


def test_runs_are_compared_and_other_files_are_safe():
    for depth in (1, 2):
        nomaemu.run(scenario(radio__sic_depth=depth, **fixed(0.1, 5000)), out=f"depth-{depth}")
    assert cli("report", "depth-1", "depth-2").exit_code == 0
    assert re.search(r"Where they differ.*radio.sic_depth12", Page("comparison.html").text, re.S)
    Path("mine.html").write_text("mine")
    assert cli("report", "depth-1", "--out", "mine.html").exit_code == 2
    assert Path("mine.html").read_text() == "mine"


def test_a_folder_that_is_no_run_is_explained():
    nomaemu.run(scenario(**fixed(0.1, 10)), out="run")
    Path("run/devices.csv").write_text("id;x\n1;2\n")
    for folder in ("nowhere", "run"):
        assert cli("report", folder).exit_code == 2


def test_compared_maps_share_their_scale_and_a_run_without_learning_gets_no_verdict():
    for name, p in (("low", 0.01), ("high", 0.1)):
        nomaemu.run(scenario(**fixed(p, 5000)), out=name)
    assert cli("report", "low", "high").exit_code == 0
    page = Page("comparison.html")
    shades = [page.data["charts"][f"map-{n}.1"]["data"][1]["marker"] for n in (1, 2)]
    assert len({(marker["cmin"], marker["cmax"]) for marker in shades}) == 1
    assert not re.search("Convergence|Tuning", page.text)
    assert "bandwidth of 1 Hz" in page.text


def test_a_cost_in_fairness_is_said_and_other_cells_are_no_loss():
    result = nomaemu.run("hotspots", out="run")
    assert cli("report", "run").exit_code == 0
    page = Page("run/report.html")
    assert re.search(r"costs fairness: it lowers the Jain index from 0.7\d to 0.4\d", page.text)
    shares = {bars["name"]: bars["y"] for bars in page.data["charts"]["outcomes.0"]["data"]}
    silent = (1 - result.p[result.devices["base_station"] == "2"]).prod()
    assert shares["only other cells sent"][2] + shares["idle"][2] == pytest.approx(
        silent, abs=0.002
    )


def test_a_traffic_report_leads_with_packets_and_a_missing_glyph_is_warned_of():
    devices = {"count": 2, "ids": ["传感器", "b"]}
    settings = {
        "traffic__rate": 0.1,
        "run__evaluation_slots": 500,
        "run__warmup_slots": 0,
        "energy": {"transmit_ma": 9},
    }
    nomaemu.run(scenario(devices=devices, access={"algorithm": "backoff"}, **settings), out="run")
    assert "warning" not in cli("report", "run").output
    text = Page("run/report.html").text
    assert all(words in text for words in ("Delivery ratio", "Battery life", "Delays"))
    assert "Geometric" not in text
    assert "font lacks" in cli("report", "run", "--figures", "pdf").output


def test_the_report_of_a_bad_day_leads_with_what_happened_and_to_whom():
    result = nomaemu.run("bad-day", out="day")
    assert cli("report", "day").exit_code == 0
    text = Path("day/report.html").read_text().partition("</main>")[0]
    assert text.partition("<h2>")[2].startswith("Over time")
    assert "From 6 h to 8 h, " in text
    assert "The burst at 17 h: " in text
    assert f"delivered by device {result.summary['least_delivery_device']}" in text
    assert not any(word in text for word in ("Jain", "shared p", "bit/s"))
    assert len(result.plot_timeline().axes) == 4


def test_every_shade_of_a_map_can_be_seen_on_white():
    for shade in SHADES:
        linear = ((np.array(to_rgb(shade)) + 0.055) / 1.055) ** 2.4
        assert 1.05 / (linear @ [0.2126, 0.7152, 0.0722] + 0.05) >= 3


def test_a_sweep_of_the_first_release_has_a_report():
    shutil.copytree(DATA / "format-1-sweep", "sweep")
    assert cli("report", "sweep").exit_code == 0
    assert Path("sweep/report.html").read_text().count("<img") >= 3
    Path("sweep/means.csv").write_text("a,metric\n1,sum_rate\n")
    assert "are not as nomaemu wrote them" in cli("report", "sweep").output
