"""The ids and coordinates in a grid whose header has been found."""

import math
from pathlib import Path

import numpy as np

from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.files import names, numbers
from nomaemu.scenarios.files.choices import as_setting
from nomaemu.scenarios.files.formats.workbook import UNSAVED
from nomaemu.scenarios.files.grid import Grid, Row
from nomaemu.scenarios.files.names import GEOMETRY, SUMMARY_WORDS, words
from nomaemu.scenarios.files.positions import columns
from nomaemu.scenarios.files.text import unescape
from nomaemu.scenarios.schema import MAX_METRES, Placement
from nomaemu.scenarios.sites.places import Points, Sites, numbered
from nomaemu.scenarios.sites.projection import MAX_RADIUS_M, centre, distances_m, grid_to_degrees

MAX_ID_LENGTH = 200
_LIMITS = {
    "x": (-MAX_METRES, MAX_METRES),
    "y": (-MAX_METRES, MAX_METRES),
    "height": (0, 1e6),
    "tx_power_dbm": (-150, 150),
}


def check_degrees(xy: Points, places: list[str], swap: str) -> None:
    """Refuses (lon, lat) rows that are off the globe, or far from all the others."""
    off_globe = (np.abs(xy) > (360, 90)).any(axis=1)
    if off_globe.any():
        index = int(off_globe.argmax())
        lon, lat = xy[index]
        swapped = abs(lon) <= 90 and abs(lat) <= 360
        fix = (
            f"Latitude and longitude look swapped. {swap}"
            if swapped
            else 'If these are metres, set units = "metres"; for a map grid, crs = "EPSG:…".'
        )
        raise ScenarioError(f"{places[index]}: lat {lat:g}, lon {lon:g} is not on Earth. {fix}")
    away = distances_m(xy, centre(xy))
    if away.max() > MAX_RADIUS_M:
        index = int(away.argmax())
        raise ScenarioError(
            f"{places[index]}: lat {xy[index, 1]:g}, lon {xy[index, 0]:g} is "
            f"{away[index] / 1000:,.0f} km from the rest, and the limit is "
            f"{MAX_RADIUS_M / 1000:,.0f} km. Correct it: its values may be swapped, mis-signed or "
            'a placeholder. If the file is in metres, set units = "metres".'
        )


class SiteReader:
    def __init__(self, grid: Grid, table: Placement, path: Path, name: str, *, asks: bool) -> None:
        self.asks = asks
        self.grid, self.table, self.path, self.name = grid, table, path, name
        self.notes: list[str] = []
        self.roles, self.explicit = columns.settle_roles(
            grid, table.columns, path, f"{name}.columns"
        )

    def _fault(self, row: Row, text: str) -> ScenarioError:
        return ScenarioError(f"{self.path}, {row.place}: {text}")

    def _label(self, role: str) -> str:
        index, header = self.roles[role], self.grid.header or []
        return repr(header[index]) if index < len(header) else f"column {index + 1}"

    def _cells(self, role: str) -> list[str]:
        index = self.roles[role]
        return [row.cells[index] if index < len(row.cells) else "" for row in self.grid.rows]

    def sites(self) -> Sites:
        self._check_widths()
        unsaved = [
            row
            for row in self.grid.rows
            if any(row.cells[index : index + 1] == [UNSAVED] for index in self.roles.values())
        ]
        if unsaved:
            raise self._fault(
                unsaved[0],
                f"{len(unsaved):,} row(s) are formulas with no saved value. Open the workbook in a "
                "spreadsheet program and save it, or export it as CSV.",
            )
        grid, roles = self.grid, self.roles
        xy, in_degrees = self._positions()
        sites = Sites(self._ids(), xy, in_degrees, warnings=grid.warnings)
        if "height" in roles:
            sites.height_m = self._numbers("height", self._mark("height"), required=False)
        if "tx_power_dbm" in roles:
            mark = self._mark("tx_power_dbm")
            sites.tx_power_dbm = self._numbers("tx_power_dbm", mark, required=False)
        used = ", ".join(
            f"{role} from {self._label(role)}" for role in columns.ROLES if role in roles
        )
        unused = [h for i, h in enumerate(grid.header or []) if h and i not in roles.values()]
        sites.notes = [
            f"{self.path.name}: {grid.description}; {len(xy):,} rows, "
            f"{grid.rows[0].place} to {grid.rows[-1].place}",
            f"{used}, in {'degrees' if in_degrees else 'metres'}"
            + ("" if "id" in roles else "; numbered from 0"),
        ]
        sites.notes += self.notes
        if "id" not in roles and (index := self._column_like_ids()) is not None:
            heading, advice = (grid.header or [])[index], self._advice(id=index)
            sites.notes.append(f"to take the ids from {heading!r}: {advice}")
        if unused:
            more = ", …" if len(unused) > 12 else ""
            sites.notes.append(f"not used: {', '.join(unused[:12])}{more}")
        return sites

    def _column_like_ids(self) -> int | None:
        """The first column without a role that has another word in each row."""
        rows = self.grid.rows
        for index in range(len(self.grid.header or [])):
            texts = {row.cells[index] for row in rows if index < len(row.cells)}
            unique = len(texts) == len(rows) > 1 and not any(map(numbers.is_numeric, texts))
            if unique and index not in self.roles.values():
                return index
        return None

    def _check_widths(self) -> None:
        """A cell too many or too few shifts the rest, as an unquoted decimal comma does."""
        rows, header = self.grid.rows, self.grid.header
        width = len(header or rows[0].cells)
        spaced = "white space" in self.grid.description
        for row in rows:
            if any(row.cells[width:]) or (spaced and 2 <= len(row.cells) < width):
                raise self._fault(
                    row,
                    f"{len(row.cells)} cells where {width} are expected. Fill in what is missing, "
                    f"quote any cell that holds the separator, or set {self.name}.separator.",
                )

    def _heading(self, role: str) -> str:
        return dict(enumerate(self.grid.header or [])).get(self.roles[role], "")

    def _advice(self, **changes: int | None) -> str:
        """A whole `columns` setting: what is in force, with these changes."""
        moved = changes.keys() & {"lat", "x"}
        roles = {
            r: i for r, i in self.roles.items() if not (moved and r in ("x", "y", "lat", "lon"))
        }
        if "id" not in roles and self.table.columns and self.grid.header:
            changes = {"id": None} | changes
        return as_setting({**roles, **changes}, self.grid.header)

    def _positions(self) -> tuple[Points, bool]:
        table, roles = self.table, self.roles
        axes = ("lon", "lat") if "lat" in roles else ("x", "y")
        geometry = self._heading(axes[0]) in GEOMETRY and not self.explicit
        crs = table.crs or (self.grid.crs if geometry and not table.units else None)
        said = geometry or "lat" in roles or names.says_degrees(self._heading(axes[0]))
        if (table.units == "degrees" or (said and not table.units)) and not crs:
            xy = np.column_stack((self._angles(axes[0], "EWO"), self._angles(axes[1], "NS")))
            self._refuse_summary(xy)
            self._refuse_placeholder(xy)
        else:
            mark = self._mark(*axes)
            xy = np.column_stack([self._numbers(axis, mark, required=True) for axis in axes])
            self._refuse_summary(xy)
            if not crs:
                return self._in_metres(xy, axes), False
            xy = grid_to_degrees(xy, crs, str(self.path))
        swap = self._advice(lat=roles[axes[0]], lon=roles[axes[1]])
        places = [f"{self.path}, {row.place}" for row in self.grid.rows]
        check_degrees(xy, places, f"If they are in every row, set {swap}.")
        return xy, True

    def _in_metres(self, xy: Points, axes: tuple[str, str]) -> Points:
        units = [names.length_unit(self._heading(axis)) for axis in axes]
        if (unit := units[0] or units[1]) and not self.table.units:
            if self.explicit:
                self.grid.warnings.append(
                    f"{self.path}: {self._label(axes[0])} says {unit[0]}, but columns chosen with "
                    f"{self.name}.columns are taken as metres. Remove that key to have them "
                    "converted."
                )
                return xy
            self.notes.append(f"converted from {unit[0]} to metres, as the headings say")
            scaled: Points = np.round(xy * [(each or unit)[1] for each in units], 6)
            return scaled
        stated = self.table.units or self.table.origin or "m" in words(self._heading(axes[0]))
        if not stated and numbers.look_like_degrees(xy):
            x, y = self.roles["x"], self.roles["y"]
            orders = [
                self._advice(lon=lon, lat=lat)
                for lon, lat, column in ((x, y, 1), (y, x, 0))
                if np.abs(xy[:, column]).max() <= 90
            ]
            doubt = self._fault(
                self.grid.rows[0],
                f"{xy[0, 0]:g}, {xy[0, 1]:g} could be degrees or metres. Under [{self.name}] set "
                f'{" or ".join(orders)}, or units = "metres".',
            )
            if self.asks and not self.explicit:
                raise doubt
            self.grid.warnings.append(f"{doubt} They look like degrees, but were read as metres.")
        return xy

    def _refuse_placeholder(self, xy: Points) -> None:
        zero = ~xy.any(axis=1)
        if (
            self.asks
            and zero.any()
            and not zero.all()
            and np.abs(xy[~zero]).max(axis=1).min() > 0.5
        ):
            row = self.grid.rows[int(zero.argmax())]
            who = f" ({self._cells('id')[int(zero.argmax())]!r})" if "id" in self.roles else ""
            raise self._fault(
                row,
                f"lat 0, lon 0{who} is many km from the rest, and is likely a placeholder for no "
                "position. Correct or delete the row.",
            )

    def _refuse_summary(self, xy: Points) -> None:
        """A spreadsheet's last row of sums or means would pass for one more node."""
        last, above = self.grid.rows[-1], xy[:-1]
        if len(above) > 1 and SUMMARY_WORDS.intersection(words(" ".join(last.cells))):
            for name, summary in (("sum", above.sum(axis=0)), ("mean", above.mean(axis=0))):
                if (np.abs(xy[-1] - summary) <= 0.01 * np.ptp(above, axis=0) + 1e-9).all():
                    raise self._fault(last, f"this is the {name} of the rows above. Delete it.")

    def _mark(self, *roles: str) -> str:
        texts = [text for role in roles for text in self._cells(role)]
        marks = self.table.decimal or numbers.possible_marks(texts)
        if len(marks) > 1:
            index, text = next((i, text) for i, text in enumerate(texts) if "," in text)
            raise self._fault(
                self.grid.rows[index % len(self.grid.rows)],
                f"the comma in {text!r} could mark decimals or thousands. "
                f'Set {self.name}.decimal = "," or ".".',
            )
        return marks

    def _refuse(self, row: Row, role: str, text: str, wanted: str) -> ScenarioError:
        found = f"is {text[:40]!r}, not {wanted}" if text else "is missing"
        return self._fault(
            row,
            f"{role} ({self._label(role)}) {found}. Correct or delete the row, or choose other "
            f"columns with {self.name}.columns.",
        )

    def _numbers(self, role: str, mark: str, *, required: bool) -> Points:
        low, high = _LIMITS.get(role, _LIMITS["x"])
        values = []
        for row, text in zip(self.grid.rows, self._cells(role), strict=True):
            value = (
                numbers.parse_number(text, ".")
                if self.grid.exact_numbers and "," not in text
                else numbers.parse_number(text, mark)
            )
            if numbers.is_blank(text) and not required:
                value = math.nan
            elif value is None or not low <= value <= high:
                wanted = f"a number from {low:g} to {high:g} with {mark!r} as its decimal mark"
                raise self._refuse(row, role, text, wanted)
            values.append(value)
        return np.array(values)

    def _angles(self, role: str, letters: str) -> Points:
        values = []
        for row, text in zip(self.grid.rows, self._cells(role), strict=True):
            angle = numbers.parse_angle(text)
            if angle is None or not math.isfinite(angle[0]):
                raise self._refuse(row, role, text, "an angle in degrees")
            if angle[1] not in letters:
                raise self._refuse(row, role, text, f"a {role}: the columns look swapped")
            values.append(angle[0])
        heading, axis = self._heading(role), "lon" if "E" in letters else "lat"
        if names.counts_backwards(heading, axis) and min(values) >= 0:
            self.notes.append(f"{heading!r} counts the other way, so its sign was changed")
            return -np.array(values)
        if names.counts_backwards(heading, axis):
            self.notes.append(f"{heading!r} has negative values, so its signs were kept")
        return np.array(values)

    def _ids(self) -> list[str]:
        if "id" not in self.roles:
            return numbered(len(self.grid.rows))
        seen: dict[str, Row] = {}
        for row, text in zip(self.grid.rows, map(unescape, self._cells("id")), strict=True):
            if text in seen and any(map(names.is_time, self.grid.header or [])):
                raise self._fault(
                    row,
                    f"{text!r} appears again, beside a time: this is a log of "
                    f"{len(set(self._cells('id'))):,} nodes over time. Keep one row for each node, "
                    'and move them with [[events]] of kind "move".',
                )
            if text in seen or not 0 < len(text) <= MAX_ID_LENGTH:
                fault = f"is over {MAX_ID_LENGTH} characters long" if text else "is missing"
                if text in seen:
                    fault = f"{text!r} repeats {seen[text].place}"
                raise self._fault(
                    row,
                    f"the id ({self._label('id')}) {fault}. Correct it, or under [{self.name}] "
                    'take ids from another column with columns = {id = "…"}, or number the rows '
                    f"with {self._advice(id=None)}.",
                )
            seen[text] = row
        return list(seen)
