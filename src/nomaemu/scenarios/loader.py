"""From a file, a shipped name or keyword arguments to a validated `Scenario`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.documents import assign, plain, read_toml
from nomaemu.scenarios.explain import explain_findings, suggest
from nomaemu.scenarios.schema import FORMAT_VERSION, SLOTS_AND_SECONDS, Scenario
from nomaemu.scenarios.sites.layouts import LAYOUT_KEYS, SHARED_KEYS

SHIPPED = Path(__file__).parent / "shipped"
_PLACED = ("devices", "base_stations")
_CHANGED = (
    (2, "radio", "neighbours", "all"),
    (3, "access", "idle_windows", "kept"),
    (3, "run", "measure", "final"),
    (4, "access", "classes", "none"),
)
"""The format in which a key's default changed, the key, and what it was before."""


def shipped_scenarios() -> dict[str, str]:
    """Each shipped scenario's name and its opening line."""
    return {
        path.stem: path.read_text("utf-8").partition("\n")[0].lstrip("# ")
        for path in sorted(SHIPPED.glob("*.toml"), key=lambda path: path.stem)
    }


def find_scenario(source: str | Path, folder: Path = Path()) -> Path:
    path = folder / Path(source).expanduser()
    try:
        if path.is_dir() and str(source) not in shipped_scenarios():
            path /= "scenario.toml"
        if path.is_file():
            return path
    except OSError as error:
        raise ScenarioError(f"{path}: {error.strerror}. Check the path.") from None
    name = str(source).lower().removesuffix(".toml")
    if name in shipped_scenarios():
        return SHIPPED / f"{name}.toml"
    hint = suggest(name, shipped_scenarios())
    raise ScenarioError(f"{path}: no such file, and no shipped scenario has that name. {hint}")


def load_scenario(
    source: str | Path | Scenario, overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Loads a file, a run directory's or a shipped scenario, or copies a `Scenario`.

    `overrides` maps dotted keys to values, as `--set` does. Raises `ScenarioError`.
    """
    if isinstance(source, Scenario):
        return validate(source.model_dump(exclude_unset=True, exclude_none=True), overrides)
    path = find_scenario(source)
    document = {"name": path.stem[:200], **read_toml(path)}
    anchor_paths(document, path.parent)
    try:
        return validate(document, overrides)
    except ScenarioError as error:
        raise ScenarioError(f"{source}: {error}") from None


def build_scenario(**tables: Any) -> Scenario:
    """A scenario from its tables, as in `build_scenario(devices={"count": 16}, ...)`."""
    return validate(plain(tables))


def override(document: dict[str, Any], overrides: Mapping[str, Any], folder: Path) -> None:
    """Sets dotted keys. Paths that are still relative are taken from `folder`."""
    for table in _PLACED:
        _drop_old_layout(document, table, overrides.get(f"{table}.layout"))
    for one, other in (*SLOTS_AND_SECONDS, *map(reversed, SLOTS_AND_SECONDS)):
        if overrides.get(f"run.{one}") is not None and isinstance(document.get("run"), dict):
            document["run"].pop(other, None)
    for name, value in overrides.items():
        assign(document, name, value)
    anchor_paths(document, folder)


def earlier_defaults(version: object) -> list[tuple[str, str, str]]:
    """The table, key and value of each default that has changed since that format."""
    return [change[1:] for change in _CHANGED if type(version) is int and version < change[0]]


def validate(
    document: dict[str, Any], overrides: Mapping[str, Any] | None = None, folder: Path = Path()
) -> Scenario:
    for table, name, value in earlier_defaults(document.get("format_version")):
        if isinstance(keys := document.setdefault(table, {}), dict):
            keys.setdefault(name, value)
    override(document, overrides or {}, folder)
    if isinstance(radio := document.get("radio"), dict) and "links" in radio:
        for table in _PLACED:  # The links name the nodes.
            document.setdefault(table, {})
    version = document.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ScenarioError(
            f"format_version = {version}: this release reads up to {FORMAT_VERSION}. "
            "Upgrade nomaemu."
        )
    try:
        return Scenario.model_validate(document)
    except ValidationError as error:
        raise ScenarioError(explain_findings(error, Scenario)) from None


def _drop_old_layout(document: dict[str, Any], table: str, layout: object) -> None:
    """An override cannot remove keys, so a new layout takes away those it has no use for."""
    old = document.get(table)
    if isinstance(old, dict) and isinstance(layout, str) and layout.lower() in LAYOUT_KEYS:
        kept = LAYOUT_KEYS[layout.lower()] | SHARED_KEYS
        document[table] = {name: value for name, value in old.items() if name in kept}


def policy_file(algorithm: str) -> Path | None:
    """The file in `FILE.py:Class`."""
    where = algorithm.rpartition(":")[0]
    return Path(where) if where.endswith(".py") else None


def path_entries(document: dict[str, Any]) -> list[tuple[dict[str, Any], str, str, str]]:
    """Each value that names a file, as (table, key, the path, the text after the path)."""
    groups = document.get("groups")
    access = document.get("access")
    places = [(document.get(table), "path") for table in _PLACED] + [(access, "start_from")]
    places += [(document.get("radio"), "links"), (document.get("run"), "live_packets")]
    for table in [access, *(groups if isinstance(groups, list) else [])]:
        places.append((table, "algorithm"))
    for table in [document, *(groups if isinstance(groups, list) else [])]:
        places.append((table.get("traffic") if isinstance(table, dict) else None, "path"))
    if isinstance(events := document.get("events"), list):
        places += [(event, "path") for event in events]
    entries = []
    for table, name in places:
        if isinstance(table, dict) and isinstance(text := table.get(name), str):
            if name != "algorithm":
                entries.append((table, name, text, ""))
            elif policy_file(text):
                where, colon, policy = text.rpartition(":")
                entries.append((table, name, where, colon + policy))
    return entries


def anchor_paths(document: dict[str, Any], folder: Path) -> None:
    for table, name, where, rest in path_entries(document):
        home = where.startswith("~/")
        table[name] = f"{(folder / (Path(where).expanduser() if home else where)).absolute()}{rest}"
