"""A station's own `RowReceiver`, for runs in which it announces what it heard or keeps a frame."""

import numpy as np

from nomaemu.basestation.rows import RowReceiver, Rules
from nomaemu.kernels.compiled import reads, writes
from nomaemu.kernels.tables import entry, record_of
from nomaemu.protocol import messages as m

_ANOTHER = -1


def _hear_all(
    receiver: RowReceiver, slots: m.I64, signals: m.U64, rest_mw: m.F32, codes: m.U8
) -> None:
    """A slot's code is put at its last row."""
    width = len(signals) // len(slots)
    for index, slot in enumerate(slots):
        if slot > receiver.frame_end:
            receiver.end_frame()
        count = 0
        while count < width and signals[index * width + count]:
            receiver.signals[count] = signals[index * width + count]
            count += 1
        decoded = receiver.hear(slot, 0, count, rest_mw[index])
        earlier = codes[index - 1] if index and slots[index - 1] == slot else 0
        codes[index] = m.news_code(earlier, decoded, receiver.has_more())


class SlottedReceiver:
    def __init__(
        self, setup: m.StationSetup, radio: m.SlottedReceiverSetup, members: m.U32
    ) -> None:
        replicates = np.zeros(setup.devices, bool)
        replicates[radio.replicating] = True
        rules = Rules(
            noise_mw=setup.noise_mw,
            threshold=setup.threshold,
            residual=setup.sic_residual,
            depth=setup.sic_depth,
            collision=radio.collision,
            hears_any=radio.hears_any,
            frame_slots=radio.frame_slots,
            replicates=replicates,
        )
        width = max(setup.sic_depth, m.FRAME_SIGNALS)
        self._receiver = RowReceiver(rules, np.full(setup.devices, _ANOTHER), 1, width, 0)
        self._record = record_of(self._receiver)
        self._announces = radio.announces
        self._news: list[tuple[m.I64, m.U8]] = []
        arrays = reads("int64"), reads("uint64"), reads("float32"), writes("uint8")
        self._hear_all = entry(_hear_all, RowReceiver, *arrays)
        self._end_frame = entry(RowReceiver.end_frame, RowReceiver)
        self._decodes = self._record.rows["decodes"]["count"]
        self.admit(members)

    def admit(self, members: m.U32) -> None:
        self._receiver.serving[:] = _ANOTHER
        self._receiver.serving[members] = 0

    def hear(self, heard: m.Receptions) -> None:
        receiver, slots = self._receiver, heard.offsets + np.int64(heard.start)
        self._record.load(receiver)
        if not receiver.has_room(len(slots), len(heard.signals)):
            receiver.make_room(len(slots), len(heard.signals))
            self._record.store(receiver)
        codes = np.empty(len(slots), np.uint8)
        self._hear_all(self._record.address(), slots, heard.signals, heard.rest_mw, codes)
        receiver.outcomes[0] += len(slots)
        if self._announces:
            last = np.append(slots[1:] != slots[:-1], True) & (codes > 0)
            self._news.append((slots[last], codes[last]))

    def reach(self, slot: int) -> None:
        """The slots before this one are over."""
        if self._record.rows["frame_end"].item() < slot:
            self._end_frame(self._record.address())

    def take_decodes(self) -> tuple[m.I64, m.U32, m.F64, m.I64]:
        """The slots, senders and SINRs since the last call, and the outcomes of the rows."""
        decodes, count = self._receiver.decodes, self._decodes.item()
        outcomes = self._receiver.outcomes.copy()
        outcomes[0] -= outcomes[1:].sum()
        self._decodes[0], self._receiver.outcomes[:] = 0, 0
        slots, senders, sinrs = decodes.slots, decodes.senders, decodes.sinrs
        return slots[:count].copy(), senders[:count].copy(), sinrs[:count].copy(), outcomes

    def take_news(self) -> tuple[m.I64, bytes]:
        parts, self._news = self._news, []
        slots = np.concatenate([np.empty(0, np.int64), *(slots for slots, _ in parts)])
        return slots, b"".join(codes.tobytes() for _, codes in parts)
