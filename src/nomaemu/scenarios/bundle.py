"""A scenario with a copy of every file that it names, so that it runs anywhere."""

import copy
import itertools
from pathlib import Path
from typing import Any

import tomli_w

from nomaemu.scenarios.files.positions import MAX_BYTES
from nomaemu.scenarios.files.text import read_bytes
from nomaemu.scenarios.loader import path_entries
from nomaemu.scenarios.samples import samples_path

Bundle = dict[str, bytes]


def bundle(document: dict[str, Any]) -> Bundle:
    """`scenario.toml` and the files under `inputs/`, by relative path."""
    document = copy.deepcopy(document)
    files: Bundle = {}
    for table, key, where, rest in path_entries(document):
        source = samples_path(where) if key == "start_from" else Path(where)
        content = read_bytes(source, MAX_BYTES)
        folders = (f"inputs/{number}" if number else "inputs" for number in itertools.count())
        names = (f"{folder}/{source.name}" for folder in folders)
        table[key] = next(n for n in names if files.setdefault(n, content) == content) + rest
    return files | {"scenario.toml": tomli_w.dumps(document).encode(errors="replace")}


def unbundle(files: Bundle, folder: Path) -> None:
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
