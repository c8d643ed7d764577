"""A scenario's `columns` key: which column an entry chooses, and the entry that chooses one."""

import json
from collections.abc import Mapping
from pathlib import Path

from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.explain import suggest
from nomaemu.scenarios.files import names


def column_of(
    value: str | int, role: str, header: list[str], width: int, path: Path, key: str
) -> int:
    if isinstance(value, int):
        if isinstance(value, bool) or not 1 <= value <= width:
            raise ScenarioError(f"{key}.{role} = {value}: {path} has columns 1 to {width}.")
        return value - 1
    found = [i for i, heading in enumerate(header) if heading == value]
    found = found or [i for i, h in enumerate(header) if names.squeezed(h) == names.squeezed(value)]
    if len(found) != 1:
        fix = suggest(value, header) if header and not found else "Give its number, from 1."
        raise ScenarioError(f"{key}.{role}: {path} has {len(found)} columns named {value!r}. {fix}")
    return found[0]


def as_setting(roles: Mapping[str, int | None], header: list[str] | None) -> str:
    """The whole `columns` setting that chooses `roles`. None turns a role off."""
    labels = dict(enumerate(header or []))
    parts = []
    for role, index in roles.items():
        if index is None:
            parts.append(f"{role} = false")
            continue
        unique = list(labels.values()).count(labels.get(index, "")) == 1 and labels.get(index)
        parts.append(f"{role} = {json.dumps(unique or index + 1, ensure_ascii=False)}")
    return f"columns = {{{', '.join(parts)}}}"
