"""Files as the field exports them: each is read rightly, or gets a question whose answers work."""

import json
import re
import socket
import sys
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pyogrio
import pytest
from support import DATA, cli, fixed, scenario

import nomaemu
from nomaemu.scenarios.plan import make_plan

INPUTS = DATA / "inputs"
MASTS = [[11.40231, 47.26544], [11.41077, 47.27012]]
PROBES = [[10.20544, 44.10231], [10.20712, 44.10377]]
RANCH = [[-116.78427, 33.17361], [-116.94005, 33.07643], [-116.76309, 33.10893]]
PAIR = [[120, 40], [310, 85]]
A, B = ({"latitude": lat, "longitude": lon} for lon, lat in MASTS)
ONE, TWO = ({"type": "Point", "coordinates": point} for point in MASTS)


def source(file):
    """A stored file by its name, or text or JSON to be written."""
    if isinstance(file, str) and "\n" not in file:
        return file if Path(file).exists() else str(INPUTS / file)
    Path("sites").write_text(file if isinstance(file, str) else json.dumps(file))
    return "sites"


def read(path, **keys):
    """The plan, and its devices' places in the file's own terms."""
    plan = make_plan(
        nomaemu.build_scenario(devices={"path": path, **keys}, base_stations={"count": 1})
    )
    xy = plan.projection.to_degrees(plan.devices.xy) if plan.projection else plan.devices.xy
    return plan, xy.round(5).tolist()


@pytest.mark.parametrize(
    ("file", "places"),
    [
        ("wrapper-area.json", [*PAIR, [655, 410], [90, 720]]),
        ("columns2.json", PAIR),
        ("pandas-default.json", PAIR),
        ("commented-row.csv", [[120, 40], [15, -90]]),
        ("kilometres.csv", [[1200, 3400], [5500, 400]]),
        *(
            (name, MASTS)
            for name in (
                "sites.kml",
                "sites.gpx",
                "multipoint.geojson",
                "location.csv",
                "height-na.csv",
            )
        ),
        ("esri.json", [[10.0, 50.0], [10.00898, 50.0]]),
        ("collection.geojson", [[-3.7, 40.41], [-3.701, 40.412], [-3.703, 40.411]]),
        ("point.geojson", [[-3.7, 40.41]]),
        ("wkt.csv", [*MASTS, [11.39518, 47.25981]]),
        ("aligned.txt", PROBES),
        ("ruled.txt", PROBES),
        ("| id | x | y |\n|---|---|---|\n| a | 120 | 40 |\n| b | 310 | 85 |\n", PAIR),
        ("id,x (ft),y (ft)\na,100,0\n", [[30.48, 0]]),
        ("id,Latitude (S),Longitude (W)\na,33.4,70.6\n", [[-70.6, -33.4]]),
        ("id,x_deg,y_deg\na,11.4,47.2\n", [[11.4, 47.2]]),
        ("id;lon/lat\na;11.40231,47.26544\nb;11.41077,47.27012\n", MASTS),
        ("id\tgeom\na\tPOINT Z (120 40 3)\nb\tpoint(310 85)\n", PAIR),
        ("id,geom\na,SRID=25830;POINT(500000 4483254.73)\n", [[-3.0, 40.5]]),
        ({"columns": ["x", "y"], "index": [0, 1], "data": PAIR}, PAIR),
        (
            {"schema": {"fields": [{"name": "x"}]}, "data": [{"x": x, "y": y} for x, y in PAIR]},
            PAIR,
        ),
        (
            {
                "centre": {"x": 1, "y": 1},
                "nodes": {"a": {"x": 120, "y": 40}, "b": {"x": 310, "y": 85}},
            },
            PAIR,
        ),
        (
            {
                "gateways": [
                    {"ids": {"gateway_id": n}, "antennas": [{"location": at}]}
                    for n, at in (("a", A), ("b", B))
                ]
            },
            MASTS,
        ),
        (
            {
                "totalCount": 2,
                "result": [{"gatewayId": "a", "location": A}, {"gatewayId": "b", "location": B}],
            },
            MASTS,
        ),
        ([{"id": "a", "site": ONE}, {"id": "b", "site": TWO}], MASTS),
        (
            [{"id": "a", "gps": "47.26544, 11.40231"}, {"id": "b", "gps": "47.27012, 11.41077"}],
            MASTS,
        ),
        (
            {
                "ok": 1,
                "data": {
                    "type": "FeatureCollection",
                    "features": [{"geometry": ONE}, {"geometry": TWO}],
                },
            },
            MASTS,
        ),
        (
            {
                "type": "Feature",
                "id": "a",
                "geometry": {"type": "GeometryCollection", "geometries": [ONE, TWO]},
            },
            MASTS,
        ),
    ],
)
def test_a_file_gives_its_right_reading(file, places):
    assert read(source(file))[1] == places


def answered(path, keys, depth=0):
    """Every reading that following the advice leads to. Advice never comes round in a circle."""
    try:
        return [read(path, **keys)[1]]
    except nomaemu.ScenarioError as error:
        text = str(error)
    assert depth < 3, text
    offers = re.findall(
        r'(?:columns|sheet|units|header) = (?:\{.*?\}|\[.*?\]|"[^"]*"|true|false)', text
    )
    changes = [tomllib.loads(offer) for offer in offers if "…" not in offer]
    assert changes, text
    assert all(keys | change != keys for change in changes), text
    return [places for change in changes for places in answered(path, keys | change, depth + 1)]


@pytest.mark.parametrize(
    ("file", "places"),
    [
        ("nested.json", [[1, 2], [5, 9]]),
        (
            "degrees-wide.csv",
            [[4.35172, 50.84673], [5.57965, 50.63261], [3.22471, 51.20935], [4.40248, 51.21944]],
        ),
        ("degrees-headerless.csv", RANCH),
        ("advice-loop.csv", RANCH),
        ("pandas-header.csv", [[120.5, 40], [310, 85.5], [-60, 210]]),
        (",0,1\n0,120,40\n1,310,85\n", PAIR),
        ("id,lat,lon,x,y\na,50,8,120,40\na,50.1,8,310,85\n", PAIR),
        ("lat,lon\n144.9,-37.8\n", [[144.9, -37.8]]),
        ({"devices": [{"x": 120, "y": 40}], "gateways": [{"x": 0, "y": 0}]}, PAIR[:1]),
        ([{"id": "a", "antennas": [{"location": A}, {"location": B}]}], MASTS[:1]),
    ],
)
def test_a_doubtful_file_gets_a_question_whose_answers_work(file, places):
    with pytest.raises(nomaemu.ScenarioError):
        read(source(file))
    assert places in answered(source(file), {})


@pytest.mark.parametrize(
    ("file", "words"),
    [
        ("formula-rows.xlsx", "9 row(s) are formulas"),
        ("null-island.csv", "line 5: lat 0, lon 0 ('d')"),
        ("mobility.dat", "a log of 2 nodes over time"),
        ("bad-line3.jsonl", "line 3"),
        ("topo.yaml", "is YAML"),
        ("ns2.tcl", "ns-2"),
        ("flora.ini", "OMNeT++"),
        ("strict.xlsx", "Strict Open XML"),
    ],
)
def test_what_cannot_be_read_is_named(file, words):
    with pytest.raises(nomaemu.ScenarioError, match=re.escape(words)):
        read(source(file))


def test_what_may_surprise_is_said():
    assert (
        "look like degrees"
        in read(source("degrees-headerless.csv"), columns=["id", "x", "y"])[0].warnings[0]
    )
    assert "line 3: skipped" in read(source("commented-row.csv"))[0].warnings[0]
    assert 'id = "mac"' in "".join(read(source("mac.csv"))[0].devices.notes)
    assert "save the file as UTF-8" in cli("check", source("name-cp1251.toml")).output
    assert 'centre = "base_stations"' in cli("check", source("around-gateways.toml")).output
    assert (
        "warning"
        not in cli(
            "check", source("around-gateways.toml"), "--set=devices.centre=base_stations"
        ).output
    )
    assert make_plan(scenario(source("positions-xyz.toml"))).stations.height_m.tolist() == [25]
    assert scenario(source("slots-1e6.toml")).run.evaluation_slots == 1_000_000


def test_a_format_1_scenario_is_warned_where_a_new_one_is_asked():
    old = scenario(format_version=1, devices={"path": source("degrees-wide.csv")})
    assert "read as metres" in make_plan(old).warnings[0]


@pytest.mark.parametrize("name", ["sites.gpkg", "sites.shp", "sites.zip", "sites.kmz"])
def test_gis_files_keep_their_grid_and_travel_with_a_run(name):
    point = b"\x01\x01\0\0\0" + np.array([500_000, 4_483_254.73]).tobytes()
    pyogrio.raw.write(
        "sites.gpkg" if name == "sites.gpkg" else "sites.shp",
        np.array([point], object),
        [np.array(["é"], object)],
        ["id"],
        geometry_type="Point",
        crs="EPSG:25830",
    )
    parts = [INPUTS / "sites.kml"] if name == "sites.kmz" else sorted(Path().glob("sites.*"))
    if name.endswith(("zip", "kmz")):
        with zipfile.ZipFile(name, "w") as archive:
            for part in parts:
                archive.write(part, part.name)
    assert read(name)[1] == (MASTS if name == "sites.kmz" else [[-3, 40.5]])
    first = nomaemu.run(
        scenario(devices={"path": name}, base_stations__count=1, **fixed(1, 9)), out="run"
    )
    assert nomaemu.run("run").devices["id"].tolist() == first.devices["id"].tolist()


def test_kml_in_another_encoding_and_without_the_extra(monkeypatch):
    Path("sites.KML").write_text((INPUTS / "sites.kml").read_text(), "utf-16")
    assert read("sites.KML")[1] == MASTS
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(nomaemu.ScenarioError, match=r"is KML.*pip install '.\[gis\]'"):
        read("sites.KML")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("trick", ["linked crs", "streamed", "named crs"])
def test_reading_a_file_fetches_nothing_and_opens_no_other(trick):
    Path("secret.geojson").write_text('{"type": "Point", "coordinates": [11.5, 47.5]}')
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        url = f"http://127.0.0.1:{server.getsockname()[1]}/crs"
        point = {"type": "Feature", "geometry": {"type": "Point", "coordinates": [11.4, 47.3]}}
        collection = {"type": "FeatureCollection", "features": [point | {"properties": {}}]}
        command = (
            f"gdal vector pipeline read {Path('secret.geojson').absolute()} ! write --of stream x"
        )
        document = {
            "linked crs": {"crs": {"type": "link", "properties": {"href": url}}, "geometryType": 0},
            "streamed": {"type": "gdal_streamed_alg", "command_line": command, "geometryType": 0},
            "named crs": {"crs": {"type": "name", "properties": {"name": "+init=./secret:1"}}},
        }[trick]
        Path("sites.json").write_text(json.dumps(collection | document))
        with pytest.raises(nomaemu.ScenarioError):
            nomaemu.run(scenario(devices={"path": "sites.json"}))
        with pytest.raises(BlockingIOError):
            server.accept()
