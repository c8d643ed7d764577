"""Formats that are not read, each named with what to export from it."""

import re
from pathlib import Path

from nomaemu.scenarios.base import ScenarioError

_TO_CSV = "Export a CSV file with the columns id, x and y, or id, lat and lon."
_BY_CONTENT = {
    r"^\s*\$node_?\(\w+\)\s+set\s+[XY]_": "an ns-2 Tcl script",
    r"^\s*\*\*?\.\S+\s*=": "an OMNeT++ ini file",
    r"^\s*- +[\w\"']+:( |$)": "YAML",
    r"\A\s*<(\?xml|!doctype|html)": "XML or HTML",
}
_BY_SUFFIX = {
    ".yaml": "YAML",
    ".yml": "YAML",
    ".toml": "TOML",
    ".tcl": "a Tcl script",
    ".ini": "an ini file",
    ".xls": "an old Excel workbook",
    ".ods": "an OpenDocument spreadsheet",
    ".parquet": "Parquet",
    ".mat": "a MATLAB file",
    ".npy": "a NumPy array",
    ".npz": "a NumPy archive",
    ".pdf": "PDF",
    ".dbf": "a dBase table",
    ".dxf": "a DXF drawing",
    ".xml": "XML",
}


def _refusal(path: Path, name: str) -> ScenarioError:
    return ScenarioError(f"{path} is {name}, which is not read as positions. {_TO_CSV}")


def refuse_by_content(text: str, path: Path) -> None:
    for pattern, name in _BY_CONTENT.items():
        if re.search(pattern, text[:5000], re.M | re.I):
            raise _refusal(path, name)


def better_named(error: ScenarioError, path: Path) -> ScenarioError:
    """A file that could not be read and has another format's suffix is of that format."""
    name = _BY_SUFFIX.get(path.suffix.lower())
    return _refusal(path, name) if name and _TO_CSV not in str(error) else error
