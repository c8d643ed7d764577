import json
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod
from support import fixed

import nomaemu
from nomaemu.scenarios.plan import make_plan

IDS, XY = ["007", "080E0116"], [[1.5, -2.0], [1030.25, 40.0]]


def plan(content, name="sites.csv", stations=None, **keys):
    if content is not None:
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    tables = {"devices": {"path": name, **keys}, "base_stations": stations or {"count": 1}}
    return make_plan(nomaemu.build_scenario(**tables))


def points(*features, **members):
    listed = [
        {
            "type": "Feature",
            "geometry": xy and {"type": "Point", "coordinates": xy},
            "properties": own,
        }
        for xy, own in features
    ]
    return json.dumps({"type": "FeatureCollection", "features": listed, **members})


@pytest.mark.parametrize(
    "content",
    [
        "id,x,y\n007,1.5,-2\n080E0116,1030.25,40",
        "Y (m);ID;X (m)\r\n-2;007;1,5\r\n40;080E0116;1.030,25\r\n",
        "Site survey 2026\n\nid\tx_m\ty_m\n\n007\t1.5\t−2\n\t\t\n080E0116\t1,030.25\t40\n",
        'sep=|\nDevice ID|Easting|Northing|note\n="007"|1.5|-2|a\n080E0116|1030.25|40|\n',
        'id,x,y\n007,"1,5",-2\n080E0116,"1030,25",40\n',
        "# id x y\n007  1.5  -2\n# moved\n080E0116 1030.25 40\n",
        "name,x,y,sensor_id\nsame, 1.5 , -2 ,007\nsame,1030.25,40,080E0116\n",
        "id;x;y\n007;1,5;-2\n080E0116;1030,25;40\n".encode("utf-16"),
        "Código;x;y\n007;1,5;-2\n080E0116;1030,25;40\n".encode("cp1252"),
        '{"007": {"x": 1.5, "y": -2}, "080E0116": {"x": 1030.25, "y": 40}}',
        '{"007": [1.5, -2], "080E0116": [1030.25, 40]}',
        '{"007": {"at": {"x": 1.5, "y": -2}}, "080E0116": {"at": {"x": 1030.25, "y": 40}}}',
        '{"v": 1, "devices": {"007": {"x": 1.5, "y": -2}, "080E0116": {"x": 1030.25, "y": 40}}}',
        '{"id": "007", "x": 1.5, "y": -2}\n{"id": "080E0116", "x": 1030.25, "y": 40}\n',
        '{"d": [{"id": "007", "pos": [1.5, -2]}, {"id": "080E0116", "pos": [1030.25, 40]}]}',
    ],
)
def test_an_ordinary_file_reads_as_the_clean_one(content):
    devices = plan(content).devices
    assert (devices.ids, devices.xy.tolist()) == (IDS, XY)


def test_a_workbook_reads_as_it_is_shown():
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Sites")
    for row in (["Survey"], [], ["id", "x", "y"], [7, *XY[0]], [IDS[1], *XY[1]]):
        sheet.append(row)
    sheet["A4"].number_format = "000"
    book.save("sites.xlsx")
    devices = plan(None, "sites.xlsx").devices
    assert (devices.ids, devices.xy.tolist()) == (IDS, XY)
    book.copy_worksheet(sheet)
    book.save("sites.xlsx")
    with pytest.raises(nomaemu.ScenarioError, match="sheet ="):
        plan(None, "sites.xlsx")
    assert plan(None, "sites.xlsx", sheet="sites").devices.ids == IDS


@pytest.mark.parametrize(
    ("columns", "ids", "xy"),
    [
        (["id", "x", "y"], ["1", "4"], [[2, 3], [5, 6]]),
        (["x", "y", "id"], ["3", "6"], [[1, 2], [4, 5]]),
        (["x", "y", "skip"], ["0", "1"], [[1, 2], [4, 5]]),
        ({"x": 3, "y": 1}, ["0", "1"], [[3, 1], [6, 4]]),
    ],
)
def test_columns_settle_a_headerless_file(columns, ids, xy):
    devices = plan("1 2 3\n4 5 6\n", columns=columns).devices
    assert (devices.ids, devices.xy.tolist()) == (ids, xy)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1 2 3\n4 5 6\n", ["line 1", 'columns = ["id", "x", "y"]']),
        ("lat,lon,x,y\n1,2,3,4\n", ["2 coordinate pairs", 'columns = {lat = "lat", lon = "lon"}']),
        ("a,b\n1,2\n", ["no coordinate pair", "columns ="]),
        ("id,x,y\na,1,2\nb,3,\n", ["line 3", "missing"]),
        ("12.5,\n3,4\n5,6\n", ["line 1", "missing"]),
        ("id,x,y\na,1,2\nb,nan,3\n", ["line 3", "'nan'"]),
        ("id,x,y\na,1,2\n\na,3,4\n", ["line 4", "repeats line 2", "id = false"]),
        ('{"a": [1, 2], "a": [3, 4]}', ["'a' is repeated"]),
        ("id,x,y\na,1,5,2,5\n", ["line 2", "5 cells"]),
        ('x,y,note\n1,2,"open\n3,4,b\n', ["line 2", "quote"]),
        ("x;y\n1,234;5,678\n", ["line 2", "decimal"]),
        ("x_px,y_px\n1,2\n", ["'x_px'", "metres"]),
        ("x,y\n-3.7122,40.4238\n-3.6823,40.4215\n", ["degrees or metres", 'lon = "x"']),
        ("lat,lon\n144.9,-37.8\n", ["line 2", "swapped", 'columns = {lat = "lon", lon = "lat"}']),
        ("lat,lon\n40.1,-3.1\n40.2,-3.2\n0,0\n", ["line 4", "km from the rest"]),
        (points(([1, 2], {}), (None, {})), ["feature 2", "missing"]),
        ("[[1, 2], []]", ["entry 2", "missing"]),
        ('{"a": [{"x": 1, "y": 2}], "b": [{"x": 3, "y": 4}]}', ["several collections"]),
        ("id,x,y\na,1,20\nb,3,40\nTotal,4,60\n", ["line 4", "the sum of the rows"]),
        ("id,lat,lon\na,1,2\nb,1.2,2.2\nAverage,1.1,2.1\n", ["line 4", "the mean of the rows"]),
        ("x,y\n", ["no positions"]),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), ["not a text file"]),
        (b"PK\x03\x04 broken", ["xlsx"]),
        pytest.param("x,y\n" + "1,2\n" * 300_000, ["limit of 200,000"], id="too many rows"),
    ],
)
def test_an_ambiguous_or_faulty_file_names_its_line_and_fix(content, words):
    with pytest.raises(nomaemu.ScenarioError) as refusal:
        plan(content)
    assert [word for word in words if word not in str(refusal.value)] == []


def test_a_site_may_be_called_total():
    devices = plan("id,lat,lon\na,48.85,2.35\nb,48.86,2.36\nTotal,48.87,2.34\n").devices
    assert devices.ids == ["a", "b", "Total"]


def test_every_spelling_of_a_place_is_the_same_place():
    content = (
        "LONGITUD_G;LATITUD_G;COORD_X;COORD_Y;LONGITUD;LATITUD\n"
        '"3°0\'0""O";"40°30\'0""N";500000,0;4483251,6;-3.0;40.5\n'
    )
    for keys in (
        {"columns": {"lat": "latitud", "lon": "longitud"}},
        {"columns": {"lat": "LATITUD_G", "lon": "LONGITUD_G"}},
        {"columns": {"x": "COORD_X", "y": "COORD_Y"}, "crs": "EPSG:25830"},
    ):
        centre = plan(content, **keys).projection
        assert (centre.lon, centre.lat) == pytest.approx((-3.0, 40.5), abs=1e-4)


def test_devices_and_stations_in_degrees_share_one_projection():
    Path("masts.csv").write_text("id,Latitude,Longitude,ELEVATION\nm,-16.51,-179.99,300\n")
    content = points(
        ([179.99, -16.5, 88], {"location_id": 5}), ([179.99, -16.5], {"location_id": 9})
    )
    made = plan(content, "sites.geojson", {"path": "masts.csv"})
    result = nomaemu.run(nomaemu.build_scenario(**made.document() | fixed(0.1, 10)))
    distance = np.linalg.norm(made.devices.xy[0] - made.stations.xy[0])
    assert distance == pytest.approx(Geod(ellps="WGS84").inv(179.99, -16.5, -179.99, -16.51)[2])
    assert result.devices["id"].tolist() == ["5", "9"]
    assert result.devices["longitude"].tolist() == [179.99, 179.99]
    assert result.base_stations["latitude"].tolist() == [-16.51]
    assert "height_m" not in result.devices | result.base_stations


def test_degrees_beside_metres_need_an_origin():
    stations = {"positions": [[0, 100]]}
    with pytest.raises(nomaemu.ScenarioError, match="origin ="):
        plan("lat,lon\n50,8\n", stations=stations)
    made = plan("lat,lon\n50,8\n", stations=stations | {"origin": {"lat": 50, "lon": 8}})
    assert made.stations.xy[0] - made.devices.xy[0] == pytest.approx([0, 100])


def test_one_side_swapped_is_noticed():
    with pytest.raises(nomaemu.ScenarioError, match="probably swapped"):
        plan("lat,lon\n40.4,-3.7\n", stations={"positions": [[40.4, -3.7]], "units": "degrees"})


def test_antenna_height_and_power_columns_are_used():
    devices = plan("x,y,Antenna height (m),altitude,tx_power_dbm\n1,2,15,600,14\n").devices
    assert (devices.height_m.tolist(), devices.tx_power_dbm.tolist()) == ([15], [14])


COORDINATE = st.integers(-(10**7), 10**7).map(lambda centimetres: centimetres / 100)


@given(
    st.lists(st.tuples(COORDINATE, COORDINATE), min_size=1, max_size=6),
    st.sampled_from(",;\t| "),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
    st.permutations(range(3)),
)
def test_any_dialect_gives_back_what_was_written(xy, separator, mark, encoding, order):
    mark = "." if separator == "," else mark
    rows = [["Id", "X", "Y"]]
    rows += [
        [f"0{i}", *(f"{v:.2f}".replace(".", mark) for v in point)] for i, point in enumerate(xy)
    ]
    text = "\r\n".join(separator.join(row[i] for i in order) for row in rows)
    devices = plan(text.encode(encoding)).devices
    assert devices.ids == [row[0] for row in rows[1:]]
    assert devices.xy.tolist() == list(map(list, xy))


PIECES = ["x", "y", "id", "lat", "lon", "1", "2.5", *'-,; \n"#{}[]:']
JSON = st.recursive(
    st.none() | st.integers(-9, 9) | st.sampled_from(["Point", "Feature"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["x", "y", "id", "type", "features", "geometry", "coordinates"]), inner
        )
    ),
    max_leaves=12,
)


@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join) | JSON.map(json.dumps))
def test_any_text_gives_positions_or_is_explained(content):
    try:
        devices = plan(content).devices
    except nomaemu.ScenarioError:
        return
    assert np.isfinite(devices.xy).all()
