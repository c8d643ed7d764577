"""A scenario with a copy of every file that it names, so that it runs anywhere."""

import copy
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from nomaemu.scenarios.files.formats.gis import side_files
from nomaemu.scenarios.files.samples import samples_path, was_cut_short
from nomaemu.scenarios.files.text import MAX_BYTES, MAX_LOG_BYTES, read_bytes
from nomaemu.scenarios.loader import path_entries

Bundle = dict[str, bytes]


def _clashes(there: Path | None, content: bytes) -> bool:
    if there is None:
        return False
    return (
        not there.is_file() or there.stat().st_size != len(content) or there.read_bytes() != content
    )


def bundle(document: dict[str, Any], taken: Mapping[Path, Path] | None = None) -> Bundle:
    """`scenario.toml` and the files under `inputs/`, by relative path.

    `taken` maps the relative paths that are in use already to the files that have them.
    """
    document = copy.deepcopy(document)
    files: Bundle = {}
    for table, key, where, rest in path_entries(document):
        source = samples_path(where) if key == "start_from" else Path(where)
        content = read_bytes(source, MAX_LOG_BYTES)
        if key == "start_from" and was_cut_short(where):
            content = content[: content.rfind(b"\n") + 1]
        folders = (f"inputs/{number}" if number else "inputs" for number in itertools.count())
        names = (f"{folder}/{source.name}" for folder in folders)
        free = (name for name in names if not _clashes((taken or {}).get(Path(name)), content))
        table[key] = next(n for n in free if files.setdefault(n, content) == content) + rest
        for side in side_files(source):
            files[table[key].removesuffix(source.name) + side.name] = read_bytes(side, MAX_BYTES)
    return files | {"scenario.toml": tomli_w.dumps(document).encode(errors="replace")}


def unbundle(files: Bundle, folder: Path) -> None:
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
