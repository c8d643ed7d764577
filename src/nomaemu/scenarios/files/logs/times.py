"""The times in a log: slots, numbers of any unit, and dates as people and programs write them."""

import functools
import re
from datetime import UTC, date, datetime
from typing import NamedTuple

import numpy as np

from nomaemu.protocol.messages import F64
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.files import names, numbers
from nomaemu.scenarios.files.logs.records import first_where
from nomaemu.scenarios.files.logs.roles import Log
from nomaemu.scenarios.times import DAY_S

_SHEET_DAYS_TO_1970 = 25_569
UNIX_S = (5e8, 2.6e9)
"""From 1985 to 2052. A number of seconds, ms, µs or ns in this range is a Unix time."""
_UNITS = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60, "h": 3600, "d": DAY_S, "slot": 1}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_ZONES = {
    "": 0,
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "cet": 1,
    "cest": 2,
    "mez": 1,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "est": -5,
    "edt": -4,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
    "jst": 9,
    "aest": 10,
    "aedt": 11,
}
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?")
_TAIL = re.compile(
    r"(?:([ap])\.?m\.?)? *([a-z]*) *(?:([+-])(\d\d?):?(\d\d)?)?"
    r" *([a-z]{3,4}\b)? *(\d{4})? *(?:\(.*\))?"
)
_NUMERIC_DATE = re.compile(r"(\d{1,4})[./-] ?(\d\d?)[./-] ?(\d{1,4})")


class Times(NamedTuple):
    """`values` are `slots`, `seconds` into the run, or seconds since 1970 (`dates`)."""

    values: F64
    kind: str


def _day(text: str, day_first: bool) -> float:
    """Seconds since 1970, or NaN."""
    if found := _NUMERIC_DATE.search(text):
        first, second, third = found.groups()
        if len(first) == 4:
            year, month, day = first, second, third
        else:
            (day, month), year = (first, second) if day_first else (second, first), third
    else:
        parts = re.findall(r"\d+", text)
        months = [str(n) for n, name in enumerate(_MONTHS, start=1) if name in text.lower()]
        if len(parts) != 2 or len(months) != 1:
            return np.nan
        (day, year), month = parts[::-1] if len(parts[0]) == 4 else parts, months[0]
    try:
        found_day = date(int(year) + (2000 if len(year) == 2 else 0), int(month), int(day))
    except ValueError:
        return np.nan
    return float((found_day - date(1970, 1, 1)).days * DAY_S)


@functools.lru_cache(maxsize=1000)
def _tail(text: str) -> tuple[str, float, str]:
    """What follows a clock time: a or p for the half of the day, the zone's offset, and a year."""
    found = _TAIL.fullmatch(text.strip().lower())
    if not found or found[2] not in _ZONES:
        return "", np.nan, ""
    half, zone, sign, hours, minutes, _, year = found.groups("")
    offset = (int(hours) * 3600 + int(minutes or 0) * 60) * int(f"{sign}1") if sign else 0
    return half, offset + 3600 * _ZONES[zone], year


def _day_first(log: Log, days: list[str]) -> bool:
    if (said := log.setting.get("dates")) is not None:
        if said not in ("day-first", "month-first"):
            raise ScenarioError(f'{log.key}.dates = {said!r}: use "day-first" or "month-first".')
        return said == "day-first"
    one, other = (np.array([_day(text, first) for text in days]) for first in (True, False))
    proved = np.isnan(one).sum() != np.isnan(other).sum()
    if not proved and np.nan_to_num(np.abs(one - one[0] - other + other[0])).any():
        text = days[int(np.argmax(one != other))].strip(" ,T")
        doubt = f"in {text!r} the day or the month could come first."
        raise log.ask(doubt, {"dates": "day-first"}, {"dates": "month-first"})
    return bool(np.isnan(one).sum() <= np.isnan(other).sum())


def _dates(log: Log, texts: list[str]) -> F64:
    """Seconds since 1970, or NaN. A time without a zone is taken as UTC."""
    try:
        moments = list(map(datetime.fromisoformat, texts))
        start = datetime(1970, 1, 1)
        zoned = start.replace(tzinfo=UTC)
        return np.array(
            [(each - (zoned if each.tzinfo else start)).total_seconds() for each in moments]
        )
    except ValueError:
        pass
    days: dict[str, int] = {}
    which, seconds = [], []
    for text in texts:
        day, hours, minutes, rest, tail = [*_CLOCK.split(text, 1), "0", "0", "", ""][:5]
        half, offset, year = _tail(tail)
        hour = int(hours) % 12 if half else int(hours)
        if half == "p":
            hour += 12
        valid = hour < 24 and minutes < "60"
        second = float(rest.replace(",", ".")) if rest else 0.0
        seconds.append(3600 * hour + 60 * int(minutes) + second - offset if valid else np.nan)
        which.append(days.setdefault(f"{day} {year}" if year else day, len(days)))
    if list(days) == [""] and np.diff(seconds).min(initial=0) > -DAY_S / 2:
        return np.array(seconds)
    day_first = _day_first(log, list(days))
    values: F64 = np.array([_day(text, day_first) for text in days])[which] + seconds
    return values


def _numeric(log: Log, column: int) -> Times:
    heading, values = log.records.header[column], log.records.numbers(column)
    unit = str(log.setting.get("unit", names.time_unit(heading) or ""))
    if unit and unit not in _UNITS:
        raise ScenarioError(f"{log.key}.unit = {unit!r}: use one of {', '.join(_UNITS)}.")
    if not (np.isfinite(values) & (values >= 0)).all() or unit == "slot":
        valid = values >= 0
        if unit == "slot":
            valid &= ~(values % 1 > 0)
        return Times(np.where(valid, values, np.nan), "slots")
    low, high = values.min(), values.max()
    fits = [
        name
        for name in ("s", "ms", "us", "ns")
        if UNIX_S[0] < low * _UNITS[name] <= high * _UNITS[name] < UNIX_S[1]
    ]
    if high < 2**32 and len(values) > 1 and np.median(np.abs(np.diff(values))) > 1e6:
        fits = []  # No device reports only every twelve days: this is a counter of microseconds.
    if not unit and not fits and high > 1e8:
        doubt = (
            f"{heading} has {high:.0f}, which is no Unix time. A gateway's counter wraps, and is "
            "no time at all."
        )
        raise log.ask(f"{doubt} If it is one:", {"unit": "ms"}, {"unit": "us"}, {"unit": "s"})
    if not unit and 25_000 < low <= high < min(75_000, low + 2000) and (values % 0.01 > 1e-6).any():
        doubt = f"{heading} has {low:.5f}, which could be a spreadsheet's date in days, or seconds."
        raise log.ask(doubt, {"unit": "d"}, {"unit": "s"})
    if unit == "d" and low > _SHEET_DAYS_TO_1970:
        return Times(np.round((values - _SHEET_DAYS_TO_1970) * DAY_S, 3), "dates")
    if (
        unit
        and fits
        and fits != [unit]
        and low * _UNITS[unit] > UNIX_S[1]
        and "unit" not in log.setting
    ):
        raise log.ask(
            f"{heading} has {low:.0f}, which is a Unix time in another unit.", {"unit": fits[0]}
        )
    values = values * _UNITS[unit or next(iter(fits), "s")]
    return Times(values, "dates" if values.min() > UNIX_S[0] else "seconds")


def _choose(log: Log) -> list[int]:
    """The column of the time, after that of the date if it has one. A date beats a number."""
    header, found = log.records.header, log.candidates("time")
    if "time" in log.setting or "date" in log.setting:
        return [*log.candidates("date"), *found[:1]]
    kinds: dict[str, list[int]] = {"both": [], "date": [], "clock": [], "number": []}
    for index in found:
        texts = [text for text in log.records.texts(index, 50) if text] or [""]
        kind = "clock" if _CLOCK.match(texts[0]) else "both" if ":" in texts[0] else "date"
        if (
            numbers.parse_number(texts[0], ".") is not None
            or numbers.parse_number(texts[0], ",") is not None
        ):
            kind = "number"
        elif kind == "both" and all(text.endswith(" 00:00:00") for text in texts):
            kind = "date"
        kinds[kind].append(index)
    if not kinds["both"] and len(kinds["date"]) == len(kinds["clock"]) == 1:
        return kinds["date"] + kinds["clock"]
    best = kinds["both"] or kinds["number"] + kinds["date"] + kinds["clock"]
    if not best:
        raise log.missing("time")
    if len(best) > 1 and kinds["both"]:  # A server's and a gateway's clock tell the same time.
        samples = [_dates(log, log.records.texts(index, 50)) for index in best]
        if all(np.ptp(np.nan_to_num(each - samples[0])) < 5 for each in samples):
            return best[:1]
    if len(best) > 1:
        named = " and ".join(header[index] for index in best)
        raise log.ask(f"it has both {named}.", *({"time": header[index]} for index in best))
    return best


def read_times(log: Log) -> Times:
    chosen, records = _choose(log), log.records
    log.used |= dict(zip(chosen[::-1], ("time", "date"), strict=False))
    texts = records.texts(chosen[-1])
    if len(chosen) > 1:
        days = (day.removesuffix(" 00:00:00") for day in records.texts(chosen[0]))
        texts = [f"{day} {clock}" for day, clock in zip(days, texts, strict=True)]
    first = next((text for text in texts if text), "")
    dated = all(numbers.parse_number(first, mark) is None for mark in ".,") and bool(
        re.search(r"\d\D+\d", first)
    )
    times = Times(_dates(log, texts), "dates") if dated else _numeric(log, chosen[-1])
    if (row := first_where(~np.isfinite(times.values))) is not None:
        heading = records.header[chosen[-1]]
        wanted = "a date such as 2025-01-31 12:00:00" if dated else "a number from 0"
        if names.time_unit(heading) == "slot":
            wanted = "a whole number from 0"
        raise records.fault(row, f"{heading} is {texts[row][:40]!r}. Make it {wanted}.")
    if dated and times.values.max() < 2 * DAY_S:  # A clock alone counts from its earliest time.
        return Times(np.round(times.values - times.values.min(), 6), "seconds")
    return times
