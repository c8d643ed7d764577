"""The packets that came from outside a live run, with their bytes."""

import csv
import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.files.formats.delimited import declared_separator, trim
from nomaemu.scenarios.files.text import MAX_LOG_BYTES, read_text, unescape
from nomaemu.scenarios.schema import MAX_SLOTS
from nomaemu.scenarios.sites.places import Sites

MAX_PACKET_BYTES = 1024
MAX_PACKETS, MAX_TOTAL_BYTES = 1_000_000, 100_000_000
PACKET_COLUMNS = ["device", "slot", "data"]
"""Those of `run.live_packets`. The data is in hexadecimal, after `0x`."""


class Packet(NamedTuple):
    slot: int
    device: int
    data: bytes


def read_live_packets(path: str, devices: Sites, saturated: NDArray[np.bool_]) -> list[Packet]:
    """In order of time, and within a slot as the file has them."""
    text = declared_separator(read_text(Path(path), MAX_LOG_BYTES).text)[1]
    separator = found[0] if (found := re.search(r"[,;|\t]", text)) else ","
    numbers = {name: number for number, name in enumerate(devices.ids) if not saturated[number]}
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator)
    rows, packets = (row for row in reader if any(map(trim, row))), []
    try:
        header = [trim(name).lower() for name in next(rows, [])]
        if any(header.count(name) != 1 for name in PACKET_COLUMNS):
            raise ValueError(f"the header must name each of {', '.join(PACKET_COLUMNS)} once")
        places = [header.index(name) for name in PACKET_COLUMNS]
        for row in rows:
            if len(row) != len(header):
                raise ValueError(f"a row needs the header's {len(header)} cells")
            packets.append(_packet([row[place] for place in places], numbers))
            if len(packets) > MAX_PACKETS:
                raise ValueError(f"there are over {MAX_PACKETS:,} packets")
    except (ValueError, csv.Error) as error:
        raise ScenarioError(
            f"run.live_packets: {path}, line {reader.line_num}: {error}. Correct it, or restore "
            "the file that the run saved."
        ) from None
    return sorted(packets, key=lambda packet: packet.slot)


def _packet(row: list[str], numbers: Mapping[str, int]) -> Packet:
    name, slot, data = unescape(row[0]), trim(row[1]), trim(row[2]).lower()
    name = name if name in numbers else unescape(trim(row[0]))
    if name not in numbers:
        raise ValueError(f"no device with traffic has the id {name[:40]!r}")
    if not slot.isdecimal() or int(slot) > MAX_SLOTS:
        raise ValueError(f"the slot must be a whole number up to {MAX_SLOTS:,}")
    if not data.startswith("0x") or len(data) > 2 + 2 * MAX_PACKET_BYTES:
        raise ValueError(f"the data must be 0x and at most {MAX_PACKET_BYTES:,} hexadecimal bytes")
    return Packet(int(slot), numbers[name], bytes.fromhex(data[2:]))
