"""What each station has announced of its recent slots, and what of that reaches each device."""

import numpy as np

from nomaemu.kernels.bits import chance_of
from nomaemu.kernels.compiled import reads, writes
from nomaemu.kernels.tables import entry, record_of
from nomaemu.protocol.messages import F64, I64, U8, UNHEARD, news_code
from nomaemu.scenarios.activity.population import Population
from nomaemu.scenarios.activity.traffic import Load

_ROOM_BYTES, _SHORTEST_SPAN, _LONGEST_SPAN = 1 << 26, 1 << 10, 1 << 20


class News:
    """Station m's code for slot t is at `m × span + t % span`. The slots before `end` are over.

    A device hears the station that it is `tuned` to, or none at −1, from the slot `since` on.
    """

    codes: U8
    span: int
    end: int = 0
    tuned: I64
    since: I64
    key: np.uint64
    losses: F64

    def __init__(self, stations: int, span: int, key: np.uint64, losses: F64) -> None:
        self.codes, self.span = np.zeros(stations * span, np.uint8), span
        self.tuned, self.since = np.full(len(losses), -1), np.zeros(len(losses), np.int64)
        self.key, self.losses = key, losses

    def place(self, station: int, slot: int) -> int:
        return station * self.span + (slot & self.span - 1)

    def note(self, station: int, slot: int, decoded: int, more: bool) -> None:
        """Adds what the station heard on one channel."""
        place = self.place(station, slot)
        self.codes[place] = news_code(self.codes[place], decoded, more)

    def code(self, device: int, slot: int) -> int:
        """It is lost together with the device's acknowledgement for that slot."""
        station, loss = self.tuned[device], self.losses[device]
        if station < 0 or slot < self.since[device]:
            return UNHEARD
        if loss > 0 and chance_of(self.key, slot, device) < loss:
            return UNHEARD
        return int(self.codes[self.place(station, slot)])

    def copy(self, device: int, start: int, codes: U8) -> None:
        for index in range(len(codes)):
            codes[index] = self.code(device, start + index)

    def put(self, station: int, slots: I64, codes: U8) -> None:
        for index, slot in enumerate(slots):
            self.codes[self.place(station, slot)] = codes[index]


class Announcer:
    """Keeps the `News` of a run, and gives the devices outside the loop their part as bytes.

    A window may have at most `longest_window` slots, as the news of more would not fit.
    """

    def __init__(self, population: Population, load: Load, stations: int, key: np.uint64) -> None:
        tables, cohort = load.tables, population.cohort
        self.listens = population.listening
        delays = [(t.ack_delay_slots or 0) if t.acknowledged else 0 for t in tables]
        self.lags = 1 + np.array(delays)[cohort]
        self._longest_lag = int(self.lags[self.listens].max(initial=0))
        span = 0
        if self.listens.any():
            span = _ROOM_BYTES // max(stations, int(self.listens.sum()))
            span = max(min(span, _LONGEST_SPAN), _SHORTEST_SPAN, 4 * self._longest_lag)
            span = 1 << span.bit_length() - 1
        self.longest_window = span - self._longest_lag
        losses = np.array([(t.ack_loss or 0.0) if t.acknowledged else 0.0 for t in tables])[cohort]
        self._news = News(stations, span, key, losses)
        self.table = record_of(self._news)
        self._woken_to, self._tallied_to = np.zeros((2, len(cohort)), np.int64)
        self._cleared_to = 0

    def tune(self, devices: I64, stations: I64, slot: int) -> None:
        """They have attached anew, and miss what was still on its way."""
        self._news.tuned[devices], self._news.since[devices] = stations, slot

    def put(self, station: int, slots: I64, codes: bytes) -> None:
        put = entry(News.put, News, "int64", reads("int64"), reads("uint8"))
        put(self.table.address(), station, slots, np.frombuffer(codes, np.uint8))

    def _codes(self, device: int, start: int, end: int) -> bytes:
        if not self.listens[device] or end <= start:
            return b""
        codes = np.empty(end - start, np.uint8)
        copy = entry(News.copy, News, "int64", "int64", writes("uint8"))
        copy(self.table.address(), device, start, codes)
        return codes.tobytes()

    def for_wake(self, device: int, now: int, end: int) -> tuple[int, bytes]:
        """The news that the device has not had yet, and will have by slot `end`."""
        start = self._woken_to.item(device)
        self._woken_to[device] = known = max(min(now, end - self.lags.item(device) + 1), start)
        return known, self._codes(device, start, known)

    def for_tally(self, device: int, slot: int) -> tuple[int, bytes]:
        """All that it has by this slot, since it was last told so."""
        start = self._tallied_to.item(device)
        known = max(slot - self.lags.item(device) + 1, start)
        self._tallied_to[device] = self._woken_to[device] = known
        return known, self._codes(device, start, known)

    def forget(self, slot: int) -> None:
        """Every device has been tallied at this slot."""
        start, self._cleared_to = self._cleared_to, max(slot - self._longest_lag, 0)
        if span := self._news.span:
            codes, first = self._news.codes.reshape(-1, span), start % span
            last = first + self._cleared_to - start
            codes[:, first:last] = codes[:, : max(last - span, 0)] = 0
