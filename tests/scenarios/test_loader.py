from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import cli, scenario

import nomaemu
from nomaemu.scenarios.loader import shipped_scenarios
from nomaemu.scenarios.plan import make_plan
from nomaemu.scenarios.schema import Access, Devices, Radio, Run

MINIMAL = "[devices]\ncount = 4 # four, in Málaga\n[base_stations]\ncount = 1\n"


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("radio.sic_dept=2", ["radio.sic_dept", "unknown key", "'sic_depth'"]),
        ("radio.algorithm=fixed", ["belongs under [access]"]),
        ("radio.seed=3", ["top of the file"]),
        ("devices.count=many", ["devices.count", "'many'", "whole number"]),
        ("devices.count=true", ["devices.count", "whole number"]),
        ("devices.count=10000000", ["devices.count", "200000"]),
        ("radio.noise_dbm=nan", ["radio.noise_dbm", "finite"]),
        ("access.initial_p=1.5", ["access.initial_p = 1.5", "less than or equal to 1"]),
        ("access.initial_p=[0.1, -1]", ["access.initial_p[1]", "greater than or equal to 0"]),
        ("access.initial_p=[0.1]", ["1 entries for 16 devices"]),
        ("access.algorithm=concurent-br", ["'concurrent-br'"]),
        ("access.algorithm=nowhere.py:Mine", ["access.algorithm", "nowhere.py"]),
        ("access.algorithm=no_such_module:Mine", ["cannot import no_such_module"]),
        ("access.tracking=true", ["access.tracking", "concurrent-br"]),
        ('devices={path = "absent.csv"}', ["devices.path", "absent.csv"]),
        ("devices.weights=[1]", ["devices.weights", "no meaning"]),
        ("devices.layout=list", ["devices.positions: missing"]),
        ("base_stations.count=17", ["base_stations.count", "k-means"]),
        ("radio.tx_power_dbm=-140", ["no device is in range"]),
        ("format_version=5", ["Upgrade"]),
        ("seed=-1", ["seed = -1"]),
        ("seed.x=1", ["no such table"]),
        ("seed", ["KEY=VALUE"]),
        ('events=[{kind = "leave", slot = 5, devices = [99]}]', ["events[0].devices", "'99'"]),
        ('events=[{kind = "restore", slot = 5, station = 0}]', ["events[0]", "on already"]),
        ('events=[{kind = "move", slot = 5, count = 1}]', ["events[0]", "by or to"]),
        ('events=[{kind = "leave", slot = 5, count = 16}]', ["no device is left"]),
        ("groups=[{devices = [1]}, {devices = [1]}]", ["two groups"]),
        ('groups=[{count = 1, algorithm = "concurrent-br"}]', ["other feedback"]),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(setting, words):
    outcome = cli("run", "quickstart", "--set", setting)
    assert outcome.exit_code == 2
    assert [word for word in words if word not in outcome.output] == []
    assert not list(Path().iterdir())


def test_too_many_processes_suggests_sharing_them():
    outcome = cli("check", "large-900", "--set", "devices.count=200000")
    assert outcome.exit_code == 2
    assert "--set run.devices_per_process=" in outcome.output


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_scenario_reads_in_any_usual_encoding(encoding):
    Path("mine.toml").write_bytes(MINIMAL.replace("\n", "\r\n").encode(encoding))
    assert nomaemu.load_scenario("mine.toml").devices.count == 4


def test_paths_are_relative_to_the_file():
    Path("site").mkdir()
    Path("site/a.csv").write_text("x,y\n1,2\n")
    Path("site/s.toml").write_text('[devices]\npath = "a.csv"\n[base_stations]\ncount = 1\n')
    assert make_plan(nomaemu.load_scenario("site/s.toml")).devices.xy.tolist() == [[1, 2]]


@given(st.binary(max_size=60) | st.text(max_size=60).map(lambda text: (MINIMAL + text).encode()))
def test_any_file_loads_or_is_explained(content):
    Path("any.toml").write_bytes(content)
    assert cli("check", "any.toml").exit_code in (0, 2)


KEYS = [
    f"{name}.{key}"
    for name, table in (("devices", Devices), ("radio", Radio), ("access", Access), ("run", Run))
    for key in table.model_fields
]
ATOMS = (
    st.integers(-2, 40)
    | st.floats()
    | st.booleans()
    | st.sampled_from(["", "grid", "clusters", "é"])
)


@given(st.dictionaries(st.sampled_from(KEYS), ATOMS | st.lists(ATOMS, max_size=3), max_size=2))
def test_any_setting_gives_a_network_or_is_explained(settings):
    try:
        plan = make_plan(nomaemu.load_scenario("mesh-m4", settings))
    except nomaemu.ScenarioError:
        return
    assert np.isfinite(plan.devices.xy).all()


@pytest.mark.parametrize("name", shipped_scenarios())
def test_each_shipped_scenario_is_valid_and_says_what_it_shows(name):
    assert cli("check", name, "--launch", "inline").exit_code == 0
    assert shipped_scenarios()[name].endswith(".")


def test_the_mesh_is_the_papers():
    plan = make_plan(scenario("mesh-m4"))
    assert np.unique(plan.devices.xy) == pytest.approx(np.linspace(-500, 500, 12))
    assert plan.stations.xy.tolist() == [[-250, -250], [250, -250], [-250, 250], [250, 250]]


def test_kmeans_stations_are_the_centroids_of_their_cells():
    plan = make_plan(scenario(devices__count=200, base_stations__count=5))
    devices, stations = plan.devices.xy, plan.stations.xy
    cell = np.linalg.norm(devices[:, None] - stations, axis=2).argmin(axis=1)
    centroids = np.array([devices[cell == index].mean(axis=0) for index in range(5)])
    assert centroids == pytest.approx(stations, abs=1e-3)


def test_a_layout_seed_holds_the_layout_while_the_run_varies():
    one, other = (make_plan(scenario(seed=seed, devices__seed=5)) for seed in (1, 2))
    assert one.devices.xy.tolist() == other.devices.xy.tolist()
    assert one.devices.xy.tolist() != make_plan(scenario()).devices.xy.tolist()


def test_our_own_words_may_be_in_any_letter_case_and_names_keep_theirs():
    def build(spell):
        return nomaemu.build_scenario(
            devices={"layout": spell("uniform"), "count": 4},
            base_stations={"count": 1},
            radio={"fading": spell("rician")},
            access={"algorithm": spell("sequential-br"), "initial_p": spell("random")},
            groups=[{"name": "Fixed", "count": 1, "algorithm": spell("fixed")}],
            events=[{"slot": 5, "kind": spell("leave"), "count": 1}],
        )

    assert build(str.upper) == build(str.title) == build(str)
    assert build(str.upper).groups[0].name == "Fixed"


@pytest.mark.parametrize(
    "shape", ["{} = 1", "[{}]", "[[{}]]", "x = {{ {} = 1 }}", 'x = """\n"""\n{} = 1']
)
@pytest.mark.parametrize("part", ["a", '"a=b"', " 'a#' "])
def test_a_dotted_key_of_very_many_parts_is_refused(shape, part):
    Path("deep.toml").write_text(shape.format(".".join([part] * 40_000)))
    with pytest.raises(nomaemu.ScenarioError, match=r"deep.toml, line \d: a dotted key has over"):
        nomaemu.load_scenario("deep.toml")


def test_dots_in_text_comments_and_numbers_are_no_key():
    dots, powers = "a." * 50, ", ".join(["1.5"] * 50)
    Path("s.toml").write_text(
        f'# {dots}\nname = "{dots}"\ndevices.count = 50\nbase_stations.count = 1\n'
        f"radio.tx_power_dbm = [{powers}]"
    )
    assert nomaemu.load_scenario("s.toml").name == dots
    for setting in (f"{dots}a=1", f"radio={{{dots}a=1}}"):
        assert "dotted key has over" in cli("check", "s.toml", "--set", setting).output
