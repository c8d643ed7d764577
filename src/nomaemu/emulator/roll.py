"""The network server's roll of devices, kept from the stations' reports.

Learners presume that a device with no decode is being drowned out, and make room for it. One that
is never decoded although they have done so for long is *silent*. The stations stop counting it
until it is heard.
"""

import numpy as np

from nomaemu.emulator.network import Network
from nomaemu.protocol import messages as m

_LONGEST_PATIENCE = 500_000
_LEAST_PATIENCE_PER_DEVICE = 100
_ENOUGH_DECODES = 20
_DOUBTFUL_SHARE = 0.03
"""A wrong guess about this share of the devices costs the score less than the default tolerance."""


class Roll:
    """With traffic it does nothing, as a learner then knows that its neighbours may be idle."""

    def __init__(self, network: Network) -> None:
        self._network, plan = network, network.plan
        self._kept = bool(plan.load.saturated.all()) and not plan.earlier_learners
        learning = (plan.scenario.access.max_slots or 0) - plan.last_event
        self._patience = max(
            min(learning // 4, _LONGEST_PATIENCE), _LEAST_PATIENCE_PER_DEVICE * plan.neighbourhood
        )
        self._decodes, self._slots = np.zeros((2, len(plan.devices)), np.int64)
        self._silent = np.zeros(len(plan.devices), bool)
        self._revision = 0
        self.missed = False
        """Whether the last window was too short to hear the devices that seldom send."""

    def note(self, decoded: m.I64, slots: int) -> None:
        """Takes each device's decodes in so many slots. It precedes the stations' feedback."""
        if not self._kept:
            return
        network, served = self._network, self._network.topology.served
        self._decodes += decoded
        self._slots = np.where(served, self._slots + slots, 0)
        silent = (self._decodes == 0) & (self._slots >= self._patience)
        self.missed = (served & ~silent & (decoded == 0)).sum() > _DOUBTFUL_SHARE * served.sum()
        changed = silent != self._silent
        if changed.sum() > _DOUBTFUL_SHARE * served.sum():
            network.evidence.network_changed(network.now)
        if self._revision != network.attachment.revision:  # Stations were told their cells anew.
            changed |= silent
        self._silent, self._revision = silent, network.attachment.revision
        cells = network.attachment.cells
        for station in np.unique(cells[changed & (cells >= 0)]).tolist():
            members = np.flatnonzero(cells == station).astype(np.uint32)
            cell = m.Cell(members, members[(served & ~silent)[members]])
            network.transport.post_all([(network.stations[station], cell)])

    def is_clear(self) -> bool:
        """Whether nearly every device is either silent, or heard often enough to be measured."""
        served = self._network.topology.served
        doubtful = served & ~self._silent & (self._decodes < _ENOUGH_DECODES)
        return not self._kept or bool(doubtful.sum() <= _DOUBTFUL_SHARE * served.sum())
