"""A receiver that takes one *row*, a channel of a slot, at a time. It is plain compiled code.

The compiled loop has one for all its stations. A station's own process has one if it must announce
what it heard, or keep a frame; otherwise it uses the array kernels of `receiver.py`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nomaemu.basestation.receiver import COLLISION_THRESHOLD, stage_sinrs
from nomaemu.kernels.tables import Table, layout_of
from nomaemu.protocol.messages import F32, F64, I64, NEVER, SENDER_MASK, U32, U64

NOISE, INTERFERENCE, FOREIGN, DEPTH = range(4)
"""The causes of loss, as in `measurement.LOSS_CAUSES`."""


def _widened(values: NDArray[Any], length: int) -> NDArray[Any]:
    if length <= len(values):
        return values
    wider = np.zeros(2 * length, values.dtype)
    wider[: len(values)] = values
    return wider


class Decoded:
    """The first `count` entries are decodes. Each station's are in order of time."""

    slots: I64
    senders: U32
    stations: U32
    sinrs: F64
    count: int = 0

    def __init__(self, room: int) -> None:
        self.slots, self.sinrs = np.empty(room, np.int64), np.empty(room)
        self.senders, self.stations = np.empty(room, np.uint32), np.empty(room, np.uint32)

    def widen(self, room: int) -> None:
        for name in ("slots", "senders", "stations", "sinrs"):
            setattr(self, name, _widened(getattr(self, name), self.count + room))

    def add(self, slot: int, sender: int, station: int, sinr: float) -> None:
        index = self.count
        self.slots[index], self.senders[index] = slot, sender
        self.stations[index], self.sinrs[index] = station, sinr
        self.count = index + 1


class Row:
    """Its `width` signals, the strongest first, are in the receiver's `signals` from `first` on."""

    station: int = 0
    first: int = 0
    width: int = 0
    rest_mw: np.float32 = np.float32(0)
    cancelled_mw: float = 0.0
    decoded: int = 0


class Rules(NamedTuple):
    """What a receiver is set to. `replicates` says which devices send replicas in frames."""

    noise_mw: float
    threshold: float
    residual: float
    depth: int
    collision: bool
    hears_any: bool
    frame_slots: int
    replicates: NDArray[np.bool_]


class RowReceiver:
    """A station's signals for the next row are put in `signals`, from `station × width` on.

    The rows that a frame keeps lie behind those, and are tried again when the frame ends.
    """

    rules: Rules
    serving: I64
    stations: int
    width: int
    signals: U64
    halves: F32
    sinrs: F64
    row: Row
    obstacle: int = DEPTH
    """What ended the cancelling in the last row."""
    decoded: NDArray[np.bool_]
    """Set for a sender when one of its signals decodes."""
    decodes: Decoded
    outcomes: I64
    """By station, the rows with a signal, which the caller counts, and those of each depth."""

    frame_end: int = NEVER
    """The last slot of the frame, while anything of it is kept."""
    kept: list[Row]
    kept_count: int = 0
    kept_room: int = 0
    signals_used: int
    known: NDArray[np.bool_]
    """By sender and station, the packets of this frame that are decoded."""
    found: Decoded
    """The same, which are given out when the frame ends."""

    def __init__(self, rules: Rules, serving: I64, stations: int, width: int, room: int) -> None:
        """There is `room` for that many decodes."""
        self.rules, self.serving, self.stations, self.width = rules, serving, stations, width
        self.signals_used, self.row = stations * width, Row()
        self.signals = np.empty(self.signals_used, np.uint64)
        self.halves, self.sinrs = self.signals.view(np.float32), np.empty(width)
        self.decoded, self.decodes = np.zeros(len(serving), bool), Decoded(room)
        self.outcomes = np.zeros(stations * (rules.depth + 1), np.int64)
        self.kept = Table(layout_of(Row), 0)  # type: ignore[assignment]
        self.known = np.zeros(len(serving) * stations if rules.frame_slots else 0, bool)
        self.found = Decoded(0)

    def has_room(self, rows: int, signals: int) -> bool:
        """Whether that many more rows can be heard, with that many signals in all."""
        found = self.found.count + self.kept_count * self.rules.depth + signals
        return (
            self.kept_count + rows <= self.kept_room
            and self.signals_used + signals <= len(self.signals)
            and found <= len(self.found.slots)
            and self.decodes.count + found <= len(self.decodes.slots)
        )

    def make_room(self, rows: int, signals: int) -> None:
        """Only Python can call this, between loading the record and storing it again."""
        if self.kept_count + rows > self.kept_room:
            kept: Any = self.kept
            self.kept_room = 2 * (self.kept_count + rows)
            self.kept = table = Table(layout_of(Row), self.kept_room)  # type: ignore[assignment]
            table.rows[: self.kept_count] = kept.rows[: self.kept_count]
        self.signals = _widened(self.signals, self.signals_used + signals)
        self.halves = self.signals.view(np.float32)
        self.found.widen(more := self.kept_count * self.rules.depth + signals)
        self.decodes.widen(self.found.count + more)

    def sender(self, place: int) -> int:
        return int(np.int64(self.signals[place]) & SENDER_MASK)

    def power(self, place: int) -> float:
        return float(self.halves[2 * place + 1])

    def hear(self, slot: int, station: int, width: int, rest_mw: np.float32) -> int:
        """Decodes a new row. Returns how many of its signals."""
        row, frame = self.row, self.rules.frame_slots
        row.station, row.first, row.width = station, station * self.width, width
        row.rest_mw, row.cancelled_mw, row.decoded = rest_mw, 0.0, 0
        if frame:
            self.frame_end = slot - slot % frame + frame - 1
            self.cancel_known(row)
        self.decode(row, slot, False)
        if frame and self.has_hope(row):
            self.keep(row)
        else:
            self.count(row)
        return row.decoded

    def has_more(self) -> bool:
        """Whether the new row has anything else: on the SINR receiver, enough power to decode."""
        row, rules = self.row, self.rules
        left_mw = float(row.rest_mw)
        for place in range(row.first, row.first + row.width):
            left_mw += self.power(place)
        return left_mw > 0 if rules.collision else left_mw >= rules.threshold * rules.noise_mw

    def decode(self, row: Row, slot: int, late: bool) -> None:
        """Cancels from the strongest signal down, until one is foreign or too weak.

        It is too `late` for a packet without replicas, whose sender has had its outcome.
        """
        rules, threshold = self.rules, self.rules.threshold
        if rules.collision:
            threshold, self.obstacle = COLLISION_THRESHOLD, INTERFERENCE
            if row.rest_mw > 0 or row.width > 1:
                return
        floor_mw = rules.noise_mw + float(row.rest_mw) + rules.residual * row.cancelled_mw
        stage_sinrs(self.halves, row.first, row.width, floor_mw, rules.residual, self.sinrs)
        self.obstacle = DEPTH
        for stage in range(min(row.width, rules.depth - row.decoded)):
            sender = self.sender(row.first)
            replica = rules.frame_slots > 0 and rules.replicates[sender]
            own = self.is_own(sender, row.station) and (replica or not late)
            if not (own and self.sinrs[stage] >= threshold):
                self.obstacle = INTERFERENCE if own else FOREIGN
                return
            if replica:
                self.known[sender * self.stations + row.station] = True
                self.found.add(self.frame_end, sender, row.station, self.sinrs[stage])
            else:
                self.decodes.add(slot, sender, row.station, self.sinrs[stage])
            self.decoded[sender] |= not late
            row.cancelled_mw += self.power(row.first)
            row.first, row.width, row.decoded = row.first + 1, row.width - 1, row.decoded + 1

    def is_own(self, sender: int, station: int) -> bool:
        return self.rules.hears_any or self.serving[sender] == station

    def count(self, row: Row) -> None:
        self.outcomes[row.station * (self.rules.depth + 1) + row.decoded] += row.decoded > 0

    def cancel_known(self, row: Row) -> bool:
        """Takes out the replicas of decoded packets. Returns whether there were any."""
        width, before = 0, row.width
        for place in range(row.first, row.first + before):
            if self.known[self.sender(place) * self.stations + row.station]:
                row.cancelled_mw += self.power(place)
            elif self.power(place) > 0:
                self.signals[row.first + width] = self.signals[place]
                width += 1
        row.width = width
        return width < before

    def has_hope(self, row: Row) -> bool:
        """Whether it has a replica that a later cancelling could free."""
        for place in range(row.first, row.first + row.width):
            sender = self.sender(place)
            if self.rules.replicates[sender] and self.is_own(sender, row.station):
                return row.decoded < self.rules.depth
        return False

    def keep(self, row: Row) -> None:
        copy, first = self.kept[self.kept_count], self.signals_used
        for index in range(row.width):
            self.signals[first + index] = self.signals[row.first + index]
        copy.station, copy.first, copy.width = row.station, first, row.width
        copy.rest_mw, copy.cancelled_mw, copy.decoded = row.rest_mw, row.cancelled_mw, row.decoded
        self.kept_count, self.signals_used = self.kept_count + 1, first + row.width

    def end_frame(self) -> None:
        """Cancels and decodes until nothing more does, and gives out the frame's packets."""
        found, before = self.found, -1
        while found.count > before:
            before = found.count
            for index in range(self.kept_count):
                row = self.kept[index]
                if row.width and self.cancel_known(row) and row.width:
                    self.decode(row, self.frame_end, True)
        for index in range(self.kept_count):
            self.count(self.kept[index])
        for index in range(found.count):
            sender, station = found.senders[index], found.stations[index]
            self.known[np.int64(sender) * self.stations + station] = False
            self.decodes.add(self.frame_end, sender, station, found.sinrs[index])
        self.frame_end, self.signals_used = NEVER, self.stations * self.width
        self.kept_count = found.count = 0
