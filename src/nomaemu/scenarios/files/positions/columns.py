"""Finds the header of a grid and settles what each column means. It never guesses."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.explain import suggest
from nomaemu.scenarios.files import names
from nomaemu.scenarios.files.choices import as_setting, column_of
from nomaemu.scenarios.files.grid import SPARE_ROWS, Grid, Row
from nomaemu.scenarios.files.numbers import is_numeric, look_like_degrees, parse_angle

Setting = list[str] | dict[str, str | int | bool] | None
Roles = dict[str, int]
ROLES = ("id", "x", "y", "lat", "lon", "height", "tx_power_dbm")
_COORDINATES = {"x", "y", "lat", "lon"}


def _role(word: str) -> str | None:
    found = names.axis(word)
    if found and found[1] in ((), ("m",)):
        return found[0]
    return "id" if names.squeezed(word) in ("id", "device", "station") else names.extra_role(word)


def wanted_headings(setting: Setting) -> list[str]:
    """The coordinate headings that the setting names."""
    entries = setting.items() if isinstance(setting, dict) else ()
    return [c for role, c in entries if isinstance(c, str) and _role(role) in _COORDINATES]


def drop_numbered_header(grid: Grid, said: bool | None, path: Path, *, asks: bool) -> None:
    """pandas heads unnamed columns 0, 1, 2, …, which could also be a position."""
    if grid.header is not None or said is False or len(grid.rows) < 2:
        return
    first = grid.rows[0]
    cells = first.cells[not first.cells[0] :]
    numbered = len(cells) > 1 and cells == list(map(str, range(len(cells))))
    if (said and _is_data(first)) or (numbered and not first.cells[0]):
        del grid.rows[0]
    elif numbered:
        doubt = f"{path}, {first.place}: {' '.join(cells)[:40]} could be a header or a position."
        if asks and any(
            "." in cell or "," in cell for row in grid.rows[:SPARE_ROWS] for cell in row.cells
        ):
            raise ScenarioError(f"{doubt} Set header = true or header = false.")
        grid.warnings.append(f"{doubt} It was read as a position; header = true skips it.")


def split_header(grid: Grid, setting: Setting, path: Path) -> None:
    """Moves the header out of the rows, and drops the titles above it and the comments."""
    if grid.header is None:
        top = grid.rows[:SPARE_ROWS]
        wanted = wanted_headings(setting)
        first = next((i for i, row in enumerate(top) if _is_data(row)), len(top))
        width = (
            Counter(len(row.cells) for row in top[first:]).most_common(1)[0][0]
            if top[first:]
            else 0
        )
        headed = [
            index
            for index, row in enumerate(top)
            if names.names_coordinates(row.cells, wanted) and not _is_data(row)
        ]
        if headed:
            # A title may mention x and y too, so the header is the last candidate before the data.
            data = next((i for i in range(headed[0], len(top)) if _is_data(top[i])), len(top))
            at = max(index for index in headed if index < data)
            first = at + 1
        else:
            while first and _is_broken_data(top[first - 1], width):
                first -= 1
            at = first - 1 if first and len(top[first - 1].cells) >= max(width, 2) else first
        if at < first:
            grid.header = top[at].cells
        for row in top[:at]:
            if any(map(is_numeric, row.cells)) and not row.cells[0].startswith("#"):
                text = " ".join(row.cells).strip()[:60]
                grid.warnings.append(f"{path}, {row.place}: skipped as a title: {text!r}")
        rows = [row for row in grid.rows[first:] if row.cells != grid.header]
        # Where every row starts with #, that is part of the ids.
        marked = all(row.cells[0].startswith("#") for row in rows if _is_data(row))
        left_out = [r for r in rows if r.cells[0].startswith("#") and not (marked and _is_data(r))]
        for row in [row for row in left_out if sum(map(is_numeric, row.cells[:100])) >= 2][:5]:
            grid.warnings.append(f"{path}, {row.place}: skipped, as its # makes it a comment.")
        places = {row.place for row in left_out}
        grid.rows = [row for row in rows if row.place not in places]
    if not grid.rows:
        raise ScenarioError(f"{path} holds no positions. Give a row with x and y for each.")


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("#") and not _is_data(row)


def _is_data(row: Row) -> bool:
    cells = row.cells[:100]
    return sum(map(is_numeric, cells)) >= 2 and not (cells[0] + " ").startswith("# ")


def _is_broken_data(row: Row, width: int) -> bool:
    """A row with one number is a position that lacks the other, unless it looks like a title."""
    if _is_comment(row) or not any(map(is_numeric, row.cells)):
        return False
    return is_numeric(row.cells[0]) or len(row.cells) == width


def _chosen(setting: Setting, grid: Grid, path: Path, key: str) -> dict[str, int | None]:
    """The roles that the user set. None turns a role off."""
    chosen: dict[str, int | None] = {}
    if isinstance(setting, dict):
        header = grid.header or []
        width = max(len(header), len(grid.rows[0].cells))
        for word, value in setting.items():
            if (role := _role(word)) is None:
                raise ScenarioError(f"{key}.{word}: unknown meaning. {suggest(word, ROLES)}")
            chosen[role] = (
                None if value is False else column_of(value, word, header, width, path, key)
            )
    elif setting is not None:
        roles = [_role(word) for word in setting]
        headings = [names.squeezed(heading) for heading in grid.header or []]
        by_name = all(names.squeezed(word) in headings for word in setting)
        if not by_name and len(setting) != (width := len(grid.header or grid.rows[0].cells)):
            raise ScenarioError(
                f"{key} names {len(setting)} columns, but {path} has {width} "
                f'({grid.rows[0].place}). Name each in order, with "skip" for those not needed.'
            )
        chosen = dict.fromkeys(("id", "height", "tx_power_dbm"))
        for index, (word, role) in enumerate(zip(setting, roles, strict=True)):
            if role is not None:
                if roles.count(role) > 1:
                    raise ScenarioError(f"{key} names {role} twice. Name it once.")
                chosen[role] = headings.index(names.squeezed(word)) if by_name else index
    used = [index for index in chosen.values() if index is not None]
    given = {role for role in _COORDINATES if chosen.get(role) is not None}
    if (
        len(set(used)) < len(used)
        or given not in ({"x", "y"}, {"lat", "lon"}, set())
        or (isinstance(setting, list) and not given)
    ):
        raise ScenarioError(f"{key} must name x and y, or lat and lon, each in its own column.")
    return chosen


def _unheaded_choices(grid: Grid, width: int) -> Iterator[list[str]]:
    """A `columns` list for each pair of neighbouring columns of numbers, degrees first."""
    table = [[*row.cells, *[""] * width][:width] for row in grid.rows[:1000]]
    choices = []
    for index in range(min(width, 8) - 1):
        angles = [parse_angle(cell) for cells in table for cell in cells[index : index + 2]]
        if all(angles) or all(is_numeric(cell) for cell in table[0][index : index + 2]):
            xy = np.reshape([angle[0] if angle else 0.0 for angle in angles], (-1, 2))
            degrees = (
                look_like_degrees(xy) and np.ptp(xy, axis=0).all() and (xy % 1).any(axis=0).all()
            )
            flipped = np.abs(xy[:, 0]).max() > 90
            pair = ["x", "y"] if not degrees else ["lon", "lat"] if flipped else ["lat", "lon"]
            unique = index and len({cells[0] for cells in table}) == len(table)
            lead = ["id" if unique else "skip", *["skip"] * width][:index]
            choices.append((not degrees, -index, [*lead, *pair, *["skip"] * (width - index - 2)]))
    return (choice for *_, choice in sorted(choices))


def _coordinates(grid: Grid, chosen: Mapping[str, int | None], path: Path, key: str) -> Roles:
    header, first = grid.header, grid.rows[0]
    if header is None:
        cells = first.cells[: max(i for i, cell in enumerate(first.cells) if cell) + 1]
        if len(cells) <= 2:
            return {"x": 0, "y": 1}
        lists = list(_unheaded_choices(grid, len(first.cells))) or [["id", "x", "y"]]
        listed = "".join(f"\n  columns = {json.dumps(choice)}" for choice in lists[:4])
        raise ScenarioError(
            f"{path}, {first.place}: {len(cells)} columns without a header "
            f"({' '.join(cells)[:60]}) "
            f"could mean several things. Say which under [{key.partition('.')[0]}], with "
            f'"lat" and "lon" for degrees:{listed}'
        )
    if set(names.GEOMETRY) <= set(header):
        pair = dict(zip("xy", map(header.index, names.GEOMETRY), strict=True))
        if any(row.cells[pair["x"]] for row in grid.rows):
            return pair
        header = [heading if heading not in names.GEOMETRY else "" for heading in header]
    pairs = names.coordinate_pairs(header)
    if len(pairs) > 1:
        choices = "\n  ".join(as_setting({**chosen, **pair}, header) for pair in pairs[:6])
        raise ScenarioError(
            f"{path}: the header above {first.place} has {len(pairs)} coordinate pairs. Choose one "
            f"under [{key.partition('.')[0]}]:\n  {choices}"
        )
    if not pairs:
        raise ScenarioError(
            f"{path}: no coordinate pair is among the headings above {first.place} "
            f'({", ".join(header[:20])}). Name it: {key} = {{x = "…", y = "…"}} for metres, or '
            '{lat = "…", lon = "…"} for degrees.'
        )
    for index in pairs[0].values():
        if unit := names.other_unit(header[index]):
            raise ScenarioError(
                f"{path}: the column {header[index]!r} is in {unit}. Convert it to metres or "
                "degrees; if it already is, confirm with "
                f"{as_setting({**chosen, **pairs[0]}, header)}."
            )
    return pairs[0]


def _id_column(grid: Grid, taken: set[int]) -> int | None:
    """The most telling heading, whatever the order. A vaguer one counts only if it is unique."""
    free = {i: names.squeezed(h) for i, h in enumerate(grid.header or []) if i not in taken}
    filled = {
        i: name
        for i, name in free.items()
        if (name in names.ID_NAMES or name.endswith("id"))
        and any(r.cells[i : i + 1] != [""] for r in grid.rows)
    }
    known = [
        (names.ID_NAMES.index(name), i) for i, name in filled.items() if name in names.ID_NAMES
    ]
    if known and names.ID_NAMES[min(known)[0]].endswith("id"):
        return min(known)[1]
    vague = sorted(
        (name, i) for i, name in filled.items() if "id" in names.words((grid.header or [])[i])
    )
    for _, index in [*sorted(known), *vague]:
        values = {tuple(row.cells[index : index + 1]) for row in grid.rows}
        if len(values - {(), ("",)}) == len(grid.rows):
            return index
    return min(known)[1] if known else None


def settle_roles(grid: Grid, setting: Setting, path: Path, key: str) -> tuple[Roles, bool]:
    """Each role's column, and whether the user chose the coordinates."""
    chosen = _chosen(setting, grid, path, key)
    roles = {role: index for role, index in chosen.items() if index is not None}
    explicit = bool(roles.keys() & _COORDINATES)
    if not explicit:
        roles |= _coordinates(grid, chosen, path, key)
    for role in ("height", "tx_power_dbm"):
        found = [
            i for i, heading in enumerate(grid.header or []) if names.extra_role(heading) == role
        ]
        if role not in chosen and found:
            if len(found) > 1:
                choice = as_setting({**chosen, role: found[0]}, grid.header)
                raise ScenarioError(f"{path} has several {role} columns. Choose one: {choice}")
            roles[role] = found[0]
    if "id" not in chosen and (index := _id_column(grid, set(roles.values()))) is not None:
        roles["id"] = index
    return roles, explicit
