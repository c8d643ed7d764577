"""The manual is true: its examples run, and what is derived from the code is current."""

import re
import runpy
import shlex
import shutil
import tomllib
from collections import Counter
from pathlib import Path

import pytest
from support import ROOT, cli

from nomaemu.studies.sweep.definition import load_sweep

PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}


def blocks(page, language):
    """`sh` blocks are run here; `shell` ones need an installer, an engine or other hosts."""
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text("utf-8"), re.M | re.S)


def test_generated_files_are_current():
    wanted = runpy.run_path(str(ROOT / "docs/generate.py"))["current"]()
    assert [path.name for path, text in wanted.items() if path.read_text("utf-8") != text] == []


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=pytest.mark.slow if page == "sweeps.md" else ())
        for page in PAGES
        if blocks(page, "(?:sh|python)")
    ],
)
def test_the_commands_and_programs_run(page, capsys):
    shutil.copytree(ROOT / "examples", "examples")
    for line in "".join(blocks(page, "sh")).splitlines():
        command, _, target = line.partition(" # ")[0].strip().partition(" > ")
        program, *arguments = shlex.split(command)
        outcome = cli(*arguments)
        assert (program, outcome.exit_code) == ("nomaemu", 0), f"{line}\n{outcome.output}"
        if target:
            Path(target).write_text(outcome.stdout, "utf-8")
    exec("\n".join(blocks(page, "python")), {"__name__": "example"})
    if page == "tutorial.md":
        assert capsys.readouterr().out == "".join(blocks(page, "text"))
        drawn = {picture.name for picture in Path().glob("*.png")}
        assert drawn == {picture.name for picture in (ROOT / "docs/tutorial").iterdir()}


@pytest.mark.parametrize("text", blocks("scenarios.md", "toml") + blocks("packets.md", "toml"))
def test_the_scenario_examples_are_valid(text):
    whole = "devices" in tomllib.loads(text) or "links" in text
    Path("links.csv").write_text("src,dst,rssi\na,gw1,-80\n")
    Path("s.toml").write_text(text if whole else f"devices.count=16\nbase_stations.count=2\n{text}")
    assert cli("check", "s.toml").exit_code == 0


@pytest.mark.parametrize("text", blocks("sweeps.md", "toml"))
def test_the_sweep_examples_are_valid(text):
    Path("s.toml").write_text(text)
    sweep = load_sweep(Path("s.toml"), {})
    assert all(sweep.bundle(point) for point in sweep.points())


def test_the_page_on_policies_shows_the_examples_and_is_short():
    (protocol, _, policy), (scenario,) = (
        blocks("policies.md", "python"),
        blocks("policies.md", "toml"),
    )
    assert protocol == (ROOT / "examples/my_protocol.py").read_text()
    assert policy == (ROOT / "examples/my_policy.py").read_text()
    assert scenario in (ROOT / "examples/my_policy.toml").read_text()
    assert (policy + scenario).count("\n") < 30


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https:)([^)#]+)#?([^)]*)\)", PAGES[page].read_text("utf-8")
    ):
        path = PAGES[page].parent / target
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8").replace("`", ""), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_architecture_lists_exactly_the_packages():
    source = ROOT / "src/nomaemu"
    rows = re.findall(r"^\| `(\w+)/` \|(.*)", PAGES["architecture.md"].read_text("utf-8"), re.M)
    listed = {package: set(re.findall(r"`(\w+)/`", rest)) for package, rest in rows}
    assert listed == {
        package.name: {folder.name for folder in package.glob("[a-z]*/") if folder.is_dir()}
        for package in source.glob("[a-z]*/")
        if package.is_dir()
    }


def test_no_folder_has_over_sixteen_modules():
    sizes = Counter(path.parent for path in (ROOT / "src").rglob("[a-z]*.py"))
    assert max(sizes.values()) <= 16
