"""The base station: it knows its own devices, and of the others only their received power."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec.structs import astuple

from nomaemu.basestation.aggregates import power_sums, slot_shares
from nomaemu.basestation.levels import LevelMeter
from nomaemu.basestation.receiver import (
    COLLISION_THRESHOLD,
    account_table,
    add_to_meter,
    identify,
    meter_decodes,
    receive,
    receive_and_identify,
)
from nomaemu.protocol import messages as m
from nomaemu.protocol.faults import NodeError

if TYPE_CHECKING:
    from nomaemu.basestation.slotted import SlottedReceiver

_NOBODY, _ANYONE = np.empty(0, np.uint32), np.empty(0, np.uint64)
_NO_DECODES = m.Decodes(np.empty(0, np.int64), _NOBODY, np.empty(0))
_JAMMED_IDLE = 0.1


class BaseStation:
    _backlogs: m.Backlogs | None = None
    _levels: LevelMeter | None = None
    _served: m.U32
    _holders: m.U32
    _slotted: "SlottedReceiver | None" = None

    def handle(self, message: m.Message) -> m.Message | None:
        if type(message) is m.Collect:
            return self._collect()
        match message:
            case m.Receptions():
                self._receive(message)
            case m.SlottedCollect():
                return self._announce(message.end)
            case m.Window():
                self._open(message)
            case m.Close():
                return self._close(message.end)
            case m.Peek():
                return m.Reading(self._holders, self._meter[3::3].astype(np.int64))
            case m.Publish():
                return self._publish()
            case m.Compare():
                probed, silent = self._reports
                sums = power_sums(probed, silent, self._served, message.device, message.order)
                return m.PowerSums(sums)
            case m.Survey():
                levels = (self._levels or LevelMeter()).levels(self._served)
                self._levels = LevelMeter() if message.go_on else None
                return levels
            case m.Cell():
                self._admit(message)
            case m.Relayed():
                self._merge(message)
            case m.Backlogs():
                self._backlogs = message
            case m.ReceiverSetup():
                self._receiver = message
            case m.StationSetup():
                self._set_up(message)
            case _:
                raise NodeError(f"a base station cannot take a {type(message).__name__} message")
        return None

    def _set_up(self, setup: m.StationSetup) -> None:
        self._setup = setup
        self._receiver = m.ReceiverSetup(1, collision=False, acknowledges=False, hears_any=False)
        self._uncollected: list[tuple[m.I64, m.U32, m.F64]] = []
        # Every device that was ever a member keeps its account, so it may leave in mid-window.
        # Account 0 stands for a foreign device.
        self._holders = self._served = self._members = self._served_accounts = _NOBODY
        self._cell = _NOBODY
        self._by_number = np.empty(0, np.int64)
        self._own = account_table(_NOBODY, _NOBODY)
        self._reports: list[m.Report] = []
        self._open(m.Window(0, per_slot=False))

    def _accounts(self, devices: m.U32) -> m.U32:
        places = self._holders.searchsorted(devices, sorter=self._by_number)
        return (self._by_number[places] + 1).astype(np.uint32)

    def _admit(self, cell: m.Cell) -> None:
        new = cell.members[~np.isin(cell.members, self._holders)]
        self._holders = np.concatenate((self._holders, new))
        self._by_number = np.argsort(self._holders)
        self._served_accounts = self._accounts(cell.served)
        self._meter: m.F64 = np.concatenate((self._meter, np.zeros(3 * len(new))))
        self._members, self._served = self._accounts(cell.members), cell.served
        self._own = account_table(cell.members, self._members)
        self._cell = cell.members
        self.__dict__.pop("_ever_own", None)
        if self._slotted:
            self._slotted.admit(cell.members)

    @functools.cached_property
    def _ever_own(self) -> m.U64:
        return account_table(self._holders, self._accounts(self._holders))

    def _open(self, window: m.Window) -> None:
        self._window = window
        self._meter = np.zeros(3 * (len(self._holders) + 1))
        self._outcomes = np.zeros(self._setup.sic_depth + 1, np.int64)
        self._decodes: list[tuple[m.U32, m.U32, m.F32]] = []

    def _receive(self, heard: m.Receptions) -> None:
        setup, receiver = self._setup, self._receiver
        if isinstance(receiver, m.SlottedReceiverSetup):
            if not self._slotted:
                from nomaemu.basestation.slotted import SlottedReceiver  # Few runs need to load it.

                self._slotted = SlottedReceiver(setup, receiver, self._cell)
            self._slotted.hear(heard)
            return
        rest_mw, threshold = heard.rest_mw, setup.threshold
        if receiver.collision:  # Any other signal drowns the strongest.
            rest_mw = np.where(rest_mw > 0, np.float32(np.inf), rest_mw)
            threshold = COLLISION_THRESHOLD
        given: dict[str, Any] = {
            "signals": heard.signals,
            "width": heard.width,
            "rest_mw": rest_mw,
            "own": _ANYONE if receiver.hears_any else self._own,
            "noise_mw": setup.noise_mw,
            "threshold": threshold,
            "residual": setup.sic_residual,
            "bandwidth_hz": setup.bandwidth_hz,
            "meter": self._meter,
            "outcomes": self._outcomes,
        }
        if receiver.acknowledges and not (receiver.hears_any or self._window.per_slot):
            given["start"], given["offsets"] = heard.start, heard.offsets
            given["holders"] = self._holders
            self._uncollected.append((*receive_and_identify(**given), _NO_DECODES.rates))
            return
        rows, accounts, rates = receive(**given)
        holders = _NOBODY if receiver.hears_any else self._holders
        if self._levels:
            self._levels.add(heard, *identify(heard.start, heard.offsets, rows, accounts, holders))
        if not len(rows):
            return
        if receiver.hears_any or receiver.acknowledges:
            slots, senders = identify(heard.start, heard.offsets, rows, accounts, holders)
            told = rates.copy() if receiver.hears_any else _NO_DECODES.rates
            self._uncollected.append((slots, senders, told))
        if self._window.per_slot and not receiver.hears_any:
            offsets = heard.offsets[rows] + np.uint32(heard.start - self._window.start)
            self._decodes.append((offsets, accounts.copy(), rates.astype(np.float32)))

    def _announce(self, end: int) -> m.Announcement:
        news = _NO_DECODES.slots, b""
        if slotted := self._slotted:
            slotted.reach(end)
            self.take(*slotted.take_decodes())
            news = slotted.take_news()
        return m.Announcement(*astuple(self._collect()), *news)  # type: ignore[call-arg]

    def take(self, slots: m.I64, senders: m.U32, sinrs: m.F64, outcomes: m.I64) -> None:
        """Takes what a `RowReceiver` decoded for it, here or in the compiled loop."""
        self._outcomes += outcomes
        own = _ANYONE if self._receiver.hears_any else self._own
        if len(own) and getattr(self._receiver, "frame_slots", 0):
            own = self._ever_own  # A packet may be of a device that has left since.
        accounts = meter_decodes(senders, sinrs, own, self._setup.bandwidth_hz, self._meter)
        rates = sinrs  # Metering has turned each into its rate.
        self._uncollected.append((slots, senders, rates if self._receiver.hears_any else rates[:0]))
        if self._window.per_slot and not self._receiver.hears_any:
            offsets = (slots - self._window.start).astype(np.uint32)
            self._decodes.append((offsets, accounts, rates.astype(np.float32)))

    def _merge(self, relayed: m.Relayed) -> None:
        """Meters each packet of its own devices once, at the best rate that any station had."""
        order = np.lexsort((-relayed.rates, relayed.senders, relayed.slots))
        slots, senders = relayed.slots[order], relayed.senders[order]
        first = np.concatenate(([True], (slots[1:] != slots[:-1]) | (senders[1:] != senders[:-1])))
        accounts, rates = self._accounts(senders[first]), relayed.rates[order[first]]
        add_to_meter(accounts, rates, self._meter)
        if self._window.per_slot:
            offsets = (slots[first] - self._window.start).astype(np.uint32)
            self._decodes.append((offsets, accounts, rates.astype(np.float32)))

    def _collect(self) -> m.Decodes:
        parts, self._uncollected = self._uncollected, []
        if len(parts) < 2:
            return m.Decodes(*parts[0]) if parts else _NO_DECODES
        return m.Decodes(*map(np.concatenate, zip(*parts, strict=True)))

    def _close(self, end: int) -> m.Report:
        start = self._window.start
        decoded, rate_sum, rate_squares = self._meter[3:].reshape(-1, 3).T
        listed = decoded > 0
        listed[self._members - 1] = True
        idle = (end - start) * self._receiver.channels - self._outcomes.sum()
        report = m.Report(
            start,
            end,
            self._holders[listed],
            decoded[listed].astype(np.int64),
            rate_sum[listed],
            rate_squares[listed],
            np.concatenate(([idle], self._outcomes)),
        )
        self._reports = [*self._reports[-1:], report]
        return report

    def _publish(self) -> m.Broadcast:
        report = self._reports[-1]
        mean_rates = self._meter[1::3] / (report.end - report.start)
        offsets, y = np.empty(0, np.uint32), np.empty(0, np.float32)
        weights = np.ones(len(mean_rates))
        if self._backlogs is not None:
            weights[self._accounts(self._backlogs.devices)] = self._backlogs.shares
        if self._decodes:
            slots, accounts, rates = map(np.concatenate, zip(*self._decodes, strict=True))
            self._decodes = []
            offsets, y = slot_shares(slots, accounts, rates, mean_rates, weights)
        unheard = int(np.count_nonzero(mean_rates[self._served_accounts] == 0))
        if self._backlogs is not None and report.outcomes[0] > _JAMMED_IDLE * report.outcomes.sum():
            # With this many idle slots there is no jam: the unheard had nothing to send.
            unheard = 0
        return m.Broadcast(report.start, offsets, y, len(self._served), unheard)
