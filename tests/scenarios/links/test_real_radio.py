"""Path-loss models, measured links, gateways that all listen, and more layouts."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from support import SIGMAS, cli, fixed, network, scenario, tables

import nomaemu
from nomaemu.emulator.checks import prepare
from nomaemu.results.measurement import LOSS_CAUSES

MEAN_DBM = [[-70, -80, None], [-90, None, -60]]
WIDE = "id,gw1,gw2\na,-70,-90\nb,-80,\nc,NA,-60\n"
LONG = "src,dst,rssi\na,gw1,-70\nb,gw1,-77.447275\nb,gw1,-86.9897\na,gw2,-90\nc,gw2,-60\n"
K7 = (
    '{"location": "lab", "channels": [11, 12]}\ndatetime,src,dst,channel,mean_rssi,pdr\n'
    + "".join(
        f"2020-01-01T00:00:00,{line.replace(',-', ',11,-')},1.0\n"
        for line in [*LONG.split()[1:], "gw1,a,-50"]
    )
)


@pytest.mark.parametrize(
    ("radio", "metres", "heights", "loss_db"),
    [
        ({"path_loss": "hata", "frequency_mhz": 869}, 2000, (30, 1), 137.88),
        ({"path_loss": "hata", "frequency_mhz": 2114}, 2000, (30, 1), 150.64),
        (
            {"path_loss": "uma", "frequency_mhz": 5000, "line_of_sight": True},
            1000,
            (25, 1.5),
            109.73,
        ),
        ({"path_loss": "uma", "frequency_mhz": 5000}, 1000, (25, 1.5), 144.76),
    ],
)
def test_path_loss(radio, metres, heights, loss_db):
    plan, topology = prepare(
        network([(metres, 0, heights[1])], [(0, 0, heights[0])], radio=radio, **fixed(1, 1)),
        "inline",
    )
    assert 30 - topology.own_dbm()[0] == pytest.approx(loss_db, abs=0.1)
    assert any("150 to 2,000 MHz" in text for text in plan.warnings) == (
        radio["frequency_mhz"] == 2114
    )


@pytest.mark.parametrize(
    ("content", "stations"),
    [
        (WIDE.encode(), None),
        (WIDE.upper().replace(",", ";").replace("-70", "-70,0").encode("utf-16"), ["gw1", "gw2"]),
        (b"id,gw1,note,gw2\na,-70,roof,-90\nb,-80,,\nc,,,-60\n", None),
        (LONG.encode(), None),
        (
            LONG.replace("src,dst,rssi", "Survey\nDevice ID,Gateway,RSSI (dBm)")
            .replace(",", "\t")
            .encode(),
            None,
        ),
        (gzip.compress(K7.encode(), mtime=0), ["gw1", "gw2"]),
    ],
)
def test_measured_links_in_every_shape(content, stations):
    Path("links").write_bytes(content)
    tested = nomaemu.build_scenario(
        radio={"links": "links"}, base_stations={"ids": stations} if stations else {}
    )
    plan, topology = prepare(tested, "inline")
    np.testing.assert_allclose(
        topology.mean_mw, np.nan_to_num(10 ** (np.array(MEAN_DBM, float) / 10)), rtol=1e-5
    )
    assert topology.serving.tolist() == [0, 0, 1]
    assert "2 of 6 links are missing" in plan.devices.notes[-1]


def test_a_run_on_measured_links_needs_no_positions_and_repeats():
    Path("links.csv").write_text(LONG)
    Path("s.toml").write_text('radio.links = "links.csv"\nrun.evaluation_slots = 1000\n')
    assert "no positions" in cli("check", "s.toml").output
    assert cli("run", "s.toml", "--launch=inline", "--out=run").exit_code == 0
    assert nomaemu.run("run", out="again").summary["score"] > 0.99
    assert tables("run") == tables("again")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (K7, "base_stations.ids = "),
        (LONG.replace("-60", "strong"), "line 6: rssi is 'strong'"),
        ("id,gw1,level\na,-70,3.3\n", "'level' does not look like"),
        (WIDE + "Total,-150,-150\n", "summary of the rows"),
        ("id gw1 gw2\na -70\n", "2 cells under 3"),
        ("-70,-80\n", "no header"),
    ],
)
def test_a_doubtful_table_of_links_is_refused(content, words):
    Path("links.csv").write_text(content)
    with pytest.raises(nomaemu.ScenarioError, match=words):
        nomaemu.run(nomaemu.build_scenario(radio={"links": "links.csv"}))


def test_a_second_gateway_gives_a_second_chance_and_a_packet_counts_once():
    slots, radio = 100_000, {"path_loss_exponent": 4}
    pair = network([(0, 0)], [(400, 0), (-400, 0)], radio=radio, **fixed(1, slots))
    alone = nomaemu.solve(pair, 1).summary["throughput"]
    expected = 1 - (1 - alone) ** 2
    result = nomaemu.run(scenario(pair, radio__association="any", run__loss_causes=True))
    assert 0.2 < alone < 0.8
    assert abs(result.summary["throughput"] - expected) < SIGMAS * np.sqrt(
        expected * (1 - expected) / slots
    )
    assert sum(result.devices[cause] for cause in LOSS_CAUSES) + result.devices["decoded"] == slots


@pytest.mark.parametrize("traffic", [{}, {"traffic__rate": 0.05, "traffic__ack_loss": 0.2}])
def test_any_gateway_works_with_learning_and_acknowledgements_in_every_mode(traffic):
    settings = {
        "access": {"max_slots": 3000},
        "run__evaluation_slots": 3000,
        "radio__association": "any",
    }
    anyone = nomaemu.run(scenario(**settings, **traffic), out="inline", trace="full")
    nomaemu.run(
        scenario(**settings, **traffic, run__slots_per_message=50, run__devices_per_process=8),
        launch="processes",
        out="processes",
    )
    assert tables("inline") == tables("processes")
    assert cli("trace", "replay", "inline", "--node", "all").exit_code == 0
    own = nomaemu.run(scenario(**settings | {"radio__association": "nearest"}, **traffic))
    if traffic:
        assert anyone.summary["mean_delay_slots"] < own.summary["mean_delay_slots"]
    else:
        assert anyone.geometric_mean_rate > own.geometric_mean_rate


def test_the_strongest_station_follows_the_shadowing():
    settings = {"radio__shadowing_db": 10, "base_stations__count": 4}
    topology = prepare(scenario(radio__association="strongest", **settings), "inline")[1]
    assert topology.serving.tolist() == topology.mean_mw.argmax(axis=0).tolist()
    assert topology.serving.tolist() != prepare(scenario(**settings), "inline")[1].serving.tolist()


def test_a_disc_of_devices_around_a_hexagonal_grid():
    devices = {"layout": "disc", "count": 2000, "radius_m": 900, "centre": [50, 0]}
    plan = prepare(
        scenario(
            devices=devices, base_stations={"layout": "hexagonal", "count": 7, "spacing_m": 600}
        ),
        "inline",
    )[0]
    radii = np.hypot(*(plan.devices.xy - (50, 0)).T)
    assert radii.max() <= 900
    assert abs(np.mean(radii < 450) - 0.25) < SIGMAS * np.sqrt(0.25 * 0.75 / 2000)
    assert plan.stations.xy[0].tolist() == [50, 0]
    assert np.isclose(pdist(plan.stations.xy), 600).sum() == 12


def test_a_cluster_around_each_given_station():
    devices = {"layout": "clusters", "count": 10, "centres": "base_stations", "spread_m": 1}
    topology = prepare(
        scenario(devices=devices, base_stations={"positions": [[5000, 0], [0, 9000]]}), "inline"
    )[1]
    assert np.bincount(topology.serving).tolist() == [5, 5]
    assert np.abs(topology.devices - topology.stations[topology.serving]).max() < 6
