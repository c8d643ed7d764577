"""What a column's heading says it holds."""

import functools
import re
import unicodedata

GEOMETRY = ("geometry.x", "geometry.y")
SUMMARY_WORDS = {"total", "totals", "subtotal", "sum", "average", "mean"}
_AXES = {
    "lat": {"lat", "latitude", "latitud", "latitudine", "breite", "breitengrad"},
    "lon": {"lon", "lng", "long", "longitude", "longitud", "longitudine", "langengrad", "lange"},
    "x": {"x", "easting", "east", "rechtswert", "xcoord", "xpos", "posx", "xm"},
    "y": {"y", "northing", "north", "hochwert", "ycoord", "ypos", "posy", "ym"},
}
_LENGTHS = {
    r"km|kilomet(re|er|ro)s?": 1000.0,
    r"cm|centimet(re|er|ro)s?": 0.01,
    r"mm|millimet(re|er)s?": 0.001,
    r"ft|feet|foot": 0.3048,
    r"yd|yards?": 0.9144,
    r"mi|miles?": 1609.344,
}
_OTHER_UNITS = {"rad", "radians", "e7", "e6", "px", "pixels", "nm", "nmi", "inch", "inches"}
_DEGREES = {"deg", "degree", "degrees", "grad", "wgs84"}
_REVERSED = {"lat": {"s", "south", "sud", "sur"}, "lon": {"w", "west", "oeste", "ouest"}}
_TIMES = {"time", "timestamp", "t", "date", "datetime"}
_HEIGHTS = {
    "height",
    "heightm",
    "antennaheight",
    "antennaheightm",
    "heightagl",
    "heightaglm",
    "agl",
    "aglm",
    "mastheight",
    "mastheightm",
    "alturaantena",
    "antennenhohe",
}
_POWERS = {"txpowerdbm", "txdbm", "powerdbm", "transmitpowerdbm"}
_THINGS = (
    "device",
    "dev",
    "sensor",
    "node",
    "mote",
    "basestation",
    "bs",
    "station",
    "gateway",
    "site",
    "location",
    "user",
    "cell",
)
ID_NAMES = (
    "id",
    *(f"{thing}id" for thing in _THINGS),
    "deveui",
    "eui",
    "identifier",
    "codigo",
    "code",
    "key",
    *_THINGS,
    "name",
    *(f"{thing}name" for thing in _THINGS),
    "label",
    "nombre",
)
"""Headings that mean an id, the most telling first."""


def _spellings(things: str, suffixes: str = "id eui . name addr address mac") -> list[str]:
    return [thing + end.strip(".") for end in suffixes.split() for thing in things.split()]


_LOG_HEADINGS = {
    "device": [
        *_spellings("device dev enddevice sensor node mote tag meter tracker"),
        *_spellings("src source sender tx transmitter from user"),
        *_spellings("eui identifier codigo code key name label nombre location id", "."),
        *_spellings("location site", "id name"),
    ],
    "station": _spellings(
        "gateway gw hotspot dst destination receiver rx to basestation bs station accesspoint ap "
        "anchor concentrator mast sink cell"
    ),
    "power": _spellings(
        "meanrssi rssimean rssi rss rsrp rxpower receivedpower channelrssi signalstrength "
        "power dbm",
        ". dbm",
    ),
    "frame": _spellings(
        "fcnt fcntup framecounter framecount deduplicationid seq seqno sequence sequencenumber", "."
    ),
    "event": _spellings(
        "event eventtype type mtype msgtype messagetype frametype direction topic", "."
    ),
    "packets": ["packets"],
    "time": _spellings(
        "receivedat time t timestamp datetime date ts arrival arrivaltime publishedat createdat "
        "received unixtime epoch utc seconds slot slots timeslot arrivalslot zeit uhrzeit datum "
        "zeitstempel fecha hora heure",
        ".",
    ),
}
"""What a log's headings mean, each role's most telling first."""
_ROLE_RANKS = {
    name: (role, rank)
    for role, spellings in reversed(_LOG_HEADINGS.items())
    for rank, name in enumerate(spellings)
}
_TIME_UNITS = {
    "s": "s sec secs seconds",
    "ms": "ms millis milliseconds",
    "us": "us μs micros microseconds",
    "ns": "ns nanos nanoseconds",
    "min": "min minutes",
    "h": "h hours",
    "slot": "slot slots timeslot arrivalslot",
}
_NO_MOMENT = {
    "air",
    "zone",
    "up",
    "response",
    "elapsed",
    "delta",
    "diff",
    "flight",
    "live",
    "since",
}


@functools.lru_cache(maxsize=4096)
def words(heading: str) -> tuple[str, ...]:
    """The heading's words, without case, accents or punctuation."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading[:200])
    bare = "".join(c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c))
    return tuple(re.findall(r"[^\W_]+", bare.casefold()))


def squeezed(heading: str) -> str:
    return "".join(words(heading))


def axis(heading: str) -> tuple[str, tuple[str, ...]] | None:
    """The axis that a heading names, and its other words, which its partner shares."""
    parts = words(heading)
    for name, spellings in _AXES.items():
        if squeezed(heading) in spellings:
            return name, ()
    found = [name for name, spellings in _AXES.items() if spellings & set(parts)]
    if not found or len(parts) > 5 or found[:2] in (["lat", "lon"], ["x", "y"]):
        return None
    return found[0], tuple(part for part in parts if part not in _AXES[found[0]])


def other_unit(heading: str) -> str | None:
    return next((word for word in words(heading) if word in _OTHER_UNITS), None)


def length_unit(heading: str) -> tuple[str, float] | None:
    """The unit that a heading names, and its length in metres, unless it is the metre."""
    units = (
        (word, size)
        for word in words(heading)
        for name, size in _LENGTHS.items()
        if re.fullmatch(name, word)
    )
    return next(units, None)


def says_degrees(heading: str) -> bool:
    return "°" in heading or bool(_DEGREES & set(words(heading)))


def counts_backwards(heading: str, role: str) -> bool:
    """Whether it is a latitude south or a longitude west, and not "N/S" or "E/W"."""
    said = set(words(heading))
    return bool(said & _REVERSED.get(role, set())) and not said & {"n", "e", "north", "east"}


def is_time(heading: str) -> bool:
    return bool(_TIMES & set(words(heading)))


def time_unit(heading: str) -> str | None:
    last = words(heading)[-1] if words(heading) else ""
    said = {last, re.sub("^(time|timestamp|ts|t)", "", last)}
    return next((unit for unit, ways in _TIME_UNITS.items() if said & set(ways.split())), None)


@functools.lru_cache(maxsize=4096)
def _role(heading: str) -> tuple[str, int] | None:
    """A nested key such as `gateway.id` or `rxInfo.0.rssi` goes by its end."""
    parts = [part for part in map(squeezed, heading.split(".")) if not part.isdecimal()] or [""]
    for name in (squeezed(heading), "".join(parts[-2:])):
        if name in _ROLE_RANKS:
            return _ROLE_RANKS[name]
    if parts[-1] in _ROLE_RANKS:
        role, rank = _ROLE_RANKS[parts[-1]]
        heard = role == "device" and re.search("gateway|rx", "".join(parts[:-1]))
        return "station" if heard else role, rank + 1000 * len(parts)
    said = set(words(heading))
    timed = said & {*_TIMES, "ts", "epoch", "arrival"} or (
        len(said) == 1 and time_unit(heading) and parts[-1].startswith("time")
    )
    return ("time", 999) if timed and not said & _NO_MOMENT else None


def role_of(heading: str) -> str | None:
    """What a column of a log or of a table of links holds, if its heading is a known one."""
    return (_role(heading) or (None, 0))[0]


def rank_of(heading: str) -> int:
    return (_role(heading) or (None, 0))[1]


def extra_role(heading: str) -> str | None:
    """`height` only for an antenna's: elevation, altitude and z are heights of the ground."""
    name = squeezed(heading)
    return "height" if name in _HEIGHTS else "tx_power_dbm" if name in _POWERS else None


def coordinate_pairs(header: list[str]) -> list[dict[str, int]]:
    """Each way to take two of the columns as a position."""
    axes = [(index, found) for index, heading in enumerate(header) if (found := axis(heading))]
    pairs = []
    for first, second in (("lat", "lon"), ("x", "y")):
        ones = [(index, rest) for index, (name, rest) in axes if name == first]
        others = [(index, rest) for index, (name, rest) in axes if name == second]
        alone = len(ones) == len(others) == 1
        pairs += [
            {first: one, second: other}
            for one, rest in ones
            for other, other_rest in others
            if alone or rest == other_rest
        ]
    return pairs


def names_coordinates(cells: list[str], wanted: list[str]) -> bool:
    """Whether a row is a header: it has the `wanted` headings or, failing any, a known pair."""
    if wanted:
        return {squeezed(name) for name in wanted} <= set(map(squeezed, cells[:1000]))
    return bool(coordinate_pairs(cells[:1000]))


def canonical(name: str) -> str:
    """An id as it is matched: in any letter case, and however an EUI or a number was written."""
    text = unicodedata.normalize("NFKC", name).casefold().rstrip("\0.")
    if re.fullmatch(r"(eui-|0x)?([0-9a-f]{2}[-: ]?){6,8}", text):
        text = re.sub(r"eui-|0x|[-: ]", "", text)
    return (
        str(int(number[1])) if (number := re.fullmatch(r"([0-9]{1,30})([.,]0+)?", text)) else text
    )
