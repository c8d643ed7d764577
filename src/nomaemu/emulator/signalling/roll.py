"""The network server's roll of devices, kept from the stations' reports.

Learners presume that a device with no decode is being drowned out, and make room for it. One that
is never decoded although they have done so for long is *silent*. The stations stop counting it
until it is heard.
"""

import numpy as np

from nomaemu.emulator.signalling.attachment import Attachment
from nomaemu.emulator.signalling.evidence import Evidence
from nomaemu.protocol import messages as m
from nomaemu.scenarios.settings import Learning

_LONGEST_PATIENCE = 500_000
_LEAST_PATIENCE_PER_DEVICE = 100
_ENOUGH_DECODES = 20
_DOUBTFUL_SHARE = 0.03
"""A wrong guess about this share of the devices costs the score less than the default tolerance."""


def patience_of(learning: Learning, last_event: int) -> int:
    """The slots after which a device without a decode is silent."""
    usual = min((learning.max_slots - last_event) // 4, _LONGEST_PATIENCE)
    return max(usual, _LEAST_PATIENCE_PER_DEVICE * learning.neighbourhood)


class Roll:
    """Without a `patience` it does nothing."""

    def __init__(self, patience: int | None, attachment: Attachment, evidence: Evidence) -> None:
        self._patience, self._attachment, self._evidence = patience, attachment, evidence
        self._decodes, self._slots = np.zeros((2, len(attachment.cells)), np.int64)
        self._silent = np.zeros(len(attachment.cells), bool)
        self._revision = 0
        self.missed = False
        """Whether the last window was too short to hear the devices that seldom send."""

    def note(self, decoded: m.I64, measured: range) -> None:
        """Takes each device's decodes in these slots. It precedes the stations' feedback."""
        if self._patience is None:
            return
        attachment, served = self._attachment, self._attachment.topology.served
        self._decodes += decoded
        self._slots = np.where(served, self._slots + len(measured), 0)
        silent = (self._decodes == 0) & (self._slots >= self._patience)
        self.missed = (served & ~silent & (decoded == 0)).sum() > _DOUBTFUL_SHARE * served.sum()
        changed = silent != self._silent
        if changed.sum() > _DOUBTFUL_SHARE * served.sum():
            self._evidence.network_changed(measured.stop)
        if self._revision != attachment.revision:  # Stations were told their cells anew.
            changed |= silent
        self._silent, self._revision = silent, attachment.revision
        if changed.any():
            attachment.tell_cells(np.unique(attachment.cells[changed]), served & ~silent)

    def is_clear(self) -> bool:
        """Whether nearly every device is either silent, or heard often enough to be measured."""
        served = self._attachment.topology.served
        doubtful = served & ~self._silent & (self._decodes < _ENOUGH_DECODES)
        return self._patience is None or bool(doubtful.sum() <= _DOUBTFUL_SHARE * served.sum())
