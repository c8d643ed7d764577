"""TOML documents: reading one, and changing it by dotted keys."""

import re
import tomllib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.files.text import read_text
from nomaemu.scenarios.pickling import as_file

MAX_BYTES = 16 * 2**20
MAX_KEY_PARTS = 32
_TEXT_OR_COMMENT = re.compile(
    r"""#.*|"{3}(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}|'{3}(?:[^']|'(?!''))*+'{0,5}"""
    r"""|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?"""
)
_LONG_KEY = re.compile(rf"\.(?:[^.=,\n]*+\.){{{MAX_KEY_PARTS - 1}}}")


def _too_deep(where: str) -> ScenarioError:
    return ScenarioError(
        f"{where}: a dotted key has over {MAX_KEY_PARTS} parts, the limit. "
        "Write keys as radio.sic_depth."
    )


def _check_keys(text: str, source: str) -> None:
    """`tomllib` takes memory in the square of a dotted key's parts."""
    bare = _TEXT_OR_COMMENT.sub(lambda found: "\n" * found[0].count("\n"), text)
    if found := _LONG_KEY.search(bare):
        line = bare.count("\n", 0, found.start()) + 1
        raise _too_deep(f"{source}, line {line}")


def read_toml(path: Path) -> dict[str, Any]:
    read = read_text(path, MAX_BYTES)
    text = read.text
    if read.guessed and (odd := re.search(r"^[^#\n]*[^\x00-\x7f]{3}.*", text, re.M)):
        warnings.warn(
            f"{path} is not UTF-8 and was read as Western European. If {odd[0][:60]!r} looks "
            "wrong, save the file as UTF-8.",
            stacklevel=2,
        )
    _check_keys(text, str(path))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ScenarioError(
            f"{path} is not valid TOML: {error}. Write `key = value` under `[table]` headings, "
            'with text in straight "quotes" and a point as the decimal mark.'
        ) from None


def parse_setting(setting: str) -> tuple[str, Any]:
    """`KEY=VALUE` from the command line. The value is TOML, or else plain text."""
    name, equals, text = setting.partition("=")
    if not equals or not name.strip():
        raise ScenarioError(f"--set {setting}: write KEY=VALUE, as in --set radio.sic_depth=1")
    if text.lstrip().startswith(("{", "[")) or "\n" in text:
        _check_keys(text, f"--set {name[:40]}")
    try:
        return name.strip(), tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return name.strip(), text.strip()


def plain(value: Any) -> Any:
    """A copy in TOML's own types, so that callers may pass tuples, paths and NumPy values."""
    if isinstance(value, type):
        return as_file(value)
    if isinstance(value, Mapping):
        return {str(name): plain(item) for name, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value


def assign(document: dict[str, Any], dotted: str, value: Any) -> None:
    """Sets `radio.sic_depth` or `events[0].slot`. A value of None removes the key."""
    *parents, last = re.sub(r"\[(\d+)\]", r".\1", dotted).split(".")
    if len(parents) >= MAX_KEY_PARTS:
        raise _too_deep(f"{dotted[:40]}…")
    holder: Any = document
    value = plain(value)
    try:
        for part in parents:
            holder = holder[int(part)] if isinstance(holder, list) else holder.setdefault(part, {})
        if isinstance(holder, list):
            holder[int(last)] = value
        elif value is None:
            holder.pop(last, None)
        else:
            holder[last] = value
    except (AttributeError, IndexError, TypeError, ValueError):
        raise ScenarioError(
            f"{dotted}: the scenario has no such table or entry. Write keys as radio.sic_depth, "
            "or events[0].slot for an entry that exists."
        ) from None


def flatten(table: Mapping[str, Any], prefix: str = "", *, lists: bool = False) -> dict[str, Any]:
    """The values by dotted key. With `lists`, arrays of tables are opened too."""
    flat: dict[str, Any] = {}
    for name, value in table.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{name}.", lists=lists)
        elif lists and isinstance(value, list) and value and isinstance(value[0], dict):
            flat |= flatten(
                {f"{name}[{i}]": item for i, item in enumerate(value)}, prefix, lists=True
            )
        else:
            flat[prefix + name] = value
    return flat
