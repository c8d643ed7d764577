"""What each device's word rests on. It counts only once the device has heard of today's network."""

import numpy as np
from numpy.typing import NDArray

from nomaemu.protocol.messages import F64, I64

_DECAY = 0.7
"""With each window, the earlier ones keep this much of their weight, as in a device's drift."""

_STALE_SHARE = 0.35
_LAG_LOSS = 0.01
"""Late feedback describes an earlier p. The score may differ by about this much between the two."""


class Evidence:
    """Follows the feedback that really reached each device, in slots that were measured."""

    def __init__(self, devices: int) -> None:
        self._changed_at: int | None = None
        self._heard = np.zeros(devices)
        self._stale = np.zeros(devices)
        self._last_start = np.full(devices, -1)
        self._measured_p = np.full(devices, np.nan)

    def network_changed(self, slot: int) -> None:
        self._changed_at = slot
        self._stale[:] = self._heard

    def delivered(self, devices: I64, measured: range, p: F64 | None) -> None:
        """`p` was in force in the `measured` slots, and is given if the feedback came late."""
        stale = measured.start < (self._changed_at or 0)
        self._heard[devices] = _DECAY * self._heard[devices] + len(measured)
        self._stale[devices] = _DECAY * self._stale[devices] + len(measured) * stale
        self._last_start[devices] = measured.start
        self._measured_p[devices] = np.nan if p is None else p[devices]

    def last_is_fresh(self, listeners: NDArray[np.bool_], p: F64) -> bool:
        """Whether each listener's last feedback describes this network at about this `p`."""
        late = listeners & (self._measured_p > 0) & (p > 0)
        if late.any() and np.mean(np.log(p[late] / self._measured_p[late]) ** 2) / 2 > _LAG_LOSS:
            return False
        changed = self._changed_at
        return changed is None or bool((self._last_start[listeners] >= changed).all())

    def mean_is_fresh(self, listeners: NDArray[np.bool_], p: F64) -> bool:
        """The same for a learner that averages over windows."""
        recent = self._stale[listeners] <= _STALE_SHARE * self._heard[listeners]
        return self.last_is_fresh(listeners, p) and bool(recent.all())
