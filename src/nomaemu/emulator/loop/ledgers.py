"""Many devices' ledgers as columns, whether they came as messages or from the compiled loop."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from nomaemu.protocol import messages as m

COUNTS = ("offered", "overflowed", "cleared", "busy", "queued", "sending")


@dataclass
class Ledgers:
    """Row r is of `devices[r]`. The fields are those of a `Ledger`.

    Each list has all the rows' entries, one row after another. A row has as many `firsts` and
    `waited` as it has `begun`, as many `repeats` as `repeated`, as many `refused` as `overflowed`,
    and as many `kept` as `fresh`.
    """

    devices: m.I64
    offered: m.I64
    overflowed: m.I64
    cleared: m.I64
    busy: m.I64
    queued: m.I64
    sending: m.I64
    begun: m.I64
    repeated: m.I64
    fresh: m.I64
    firsts: m.U32
    waited: m.I64
    repeats: m.U32
    refused: m.U32
    kept: m.U32

    @classmethod
    def of(cls, answers: Sequence[tuple[int, m.Ledger]]) -> Self:
        """A node of an earlier release lists no unsent packets, which then count from the start."""
        ledgers = [ledger for _, ledger in answers]
        repeats = [_or_zeros(each.repeats, 0) for each in ledgers]
        kept = [_or_zeros(each.kept, min(each.queued, each.offered)) for each in ledgers]
        return cls(
            devices=np.array([device for device, _ in answers]),
            **{name: np.array([int(getattr(each, name)) for each in ledgers]) for name in COUNTS},
            begun=np.array([len(each.firsts) for each in ledgers]),
            repeated=np.array(list(map(len, repeats))),
            fresh=np.array(list(map(len, kept))),
            firsts=np.concatenate([each.firsts for each in ledgers]),
            waited=np.concatenate([each.waited for each in ledgers]),
            repeats=np.concatenate(repeats),
            refused=np.concatenate([_or_zeros(each.refused, each.overflowed) for each in ledgers]),
            kept=np.concatenate(kept),
        )

    def followed_by(self, other: Self) -> Self:
        names = (field.name for field in fields(self))
        return type(self)(
            **{name: np.concatenate((getattr(self, name), getattr(other, name))) for name in names}
        )


def _or_zeros(offsets: m.U32 | None, count: int) -> m.U32:
    return np.zeros(count, np.uint32) if offsets is None else offsets
