"""Classes of devices with like links, which want a like p. They come from the stations' levels."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, ward

from nomaemu.protocol import messages as m

NO_CLASS = -1
SURVEY_LOAD = 0.5
"""The transmissions a slot during a survey. Most are then alone on the air."""
_ENOUGH_DECODES = 16
_SHARED_SLOT_WEIGHT = 0.01
"""A slot with several decodes mixes their powers, so it counts only where there is no other."""
_NO_SIGNAL_DBM = -300.0
_FADING_DB = 6.0
"""A signal that is this much stronger on average is the stronger one about three times in four."""
_FOREIGN_WEIGHT = 2.0
"""A stronger foreign signal stops a station, while one of its own cell can be cancelled."""
_RANK_WEIGHT = 0.5


class Survey:
    """A slot with one decode in the whole network gives that device's power at every station."""

    def __init__(self, devices: int, stations: int) -> None:
        self._sum_dbm, self._weight = np.zeros((stations, devices)), np.zeros(devices)
        self.cells = np.full(devices, -1)
        """Each device's station, or −1 if none serves it."""

    def add(self, observation: m.SurveyObservation) -> None:
        levels, count = observation.levels, len(self.cells)
        if not levels:
            return
        decodes = np.concatenate([each.slots * count + each.senders for each in levels])
        slots, senders = np.divmod(np.unique(decodes), count)
        alone = slots.searchsorted(slots, "right") - slots.searchsorted(slots) == 1
        weights = np.where(alone, 1.0, _SHARED_SLOT_WEIGHT)
        self._weight += np.bincount(senders, weights, count)
        self.cells[:] = -1
        for station, each in zip(observation.stations, levels, strict=True):
            self.cells[each.served] = station
            dbm, heard = np.full(len(slots), _NO_SIGNAL_DBM), np.isin(slots, each.busy)
            power_mw = each.power_mw[each.busy.searchsorted(slots[heard])].astype(float)
            dbm[heard] = 10 * np.log10(np.maximum(power_mw, 10 ** (_NO_SIGNAL_DBM / 10)))
            self._sum_dbm[station] += np.bincount(senders, weights * dbm, count)

    def heard(self) -> np.typing.NDArray[np.bool_]:
        return self._weight > 0

    def is_enough(self, devices: m.U32) -> bool:
        served = devices[self.cells[devices] >= 0]
        return not len(served) or bool(np.median(self._weight[served]) >= _ENOUGH_DECODES)

    def describe(self, devices: m.I64) -> tuple[m.F64, m.F64]:
        """For each of these served devices, its *reach* and its *rank*.

        The reach counts the devices of its cell, and those of other cells that it may drown out.
        The rank is the share of its cell that it is stronger than.
        """
        cells, heard = self.cells[devices], self.heard()[devices]
        dbm = self._sum_dbm[:, devices] / np.where(heard, self._weight[devices], 1.0)
        dbm[:, ~heard] = _NO_SIGNAL_DBM
        reach, rank = np.zeros((2, len(devices)))
        for station in np.unique(cells).tolist():
            own = cells == station
            excess_db = dbm[station, :, None] - dbm[station, own]
            stronger = ((1 + np.tanh(excess_db / (2 * _FADING_DB))) / 2).sum(axis=1)
            reach += np.where(own, own.sum(), _FOREIGN_WEIGHT * stronger)
            rank[own] = stronger[own] / own.sum()
        return reach, rank


class Classes:
    """Sorts devices by reach and rank. Once formed, the classes stay, and devices move among them.

    The best p falls with the number of devices in reach, so it is scaled by how their mean changes.
    """

    def __init__(self, survey: Survey, controlled: m.U32, most: int, earlier_p: m.F64) -> None:
        """Earlier samples have their own classes, unless they all had one p for every device."""
        self._controlled = controlled
        self._measure(survey)
        self._first_reach = self._reach
        steered = self._steered[self._members]
        columns = earlier_p[:, controlled.searchsorted(self._members[steered])]
        labels: m.I64 = np.zeros(steered.sum(), np.int64)
        if (columns != columns[:, :1]).any():
            labels += np.unique(columns, axis=1, return_inverse=True)[1].ravel()
        elif len(labels) > 1:
            labels += fcluster(ward(self._features[steered]), most, "maxclust") - 1
        self.count = int(np.max(labels, initial=-1)) + 1
        sums = [np.bincount(labels, column) for column in self._features[steered].T]
        self._centres = np.column_stack(sums) / np.bincount(labels)[:, None]
        if self.count:
            self._join_nearest()
            self._labels[self._members[steered]] = labels

    def _measure(self, survey: Survey) -> None:
        """A device that is neither steered nor ever heard has no rate to look after."""
        self._cells = survey.cells
        self._steered = np.isin(np.arange(len(self._cells)), self._controlled)
        self._members = np.flatnonzero((self._cells >= 0) & (self._steered | survey.heard()))
        reach, rank = survey.describe(self._members)
        self._reach = float(np.exp(np.log(reach).mean())) if len(reach) else 1.0
        self._features = np.column_stack((np.log(reach / self._reach), _RANK_WEIGHT * rank))
        self._labels = np.full(len(self._cells), NO_CLASS)

    def _join_nearest(self) -> None:
        distances = np.square(self._features[:, None] - self._centres).sum(axis=2)
        self._labels[self._members] = distances.argmin(axis=1)

    def follow(self, survey: Survey) -> None:
        """After a change of the network, each device joins the class that it is most like."""
        self._measure(survey)
        self._join_nearest()

    @property
    def labels(self) -> m.I64:
        """The class of each controlled device."""
        return self._labels[self._controlled]

    def of_classes(self, p: m.F64) -> m.F64:
        """From a p for each controlled device in the last axis, one for each class."""
        means = [p[..., self.labels == label].mean(axis=-1) for label in range(self.count)]
        return np.stack(means, axis=-1)

    def of_devices(self, p: m.F64) -> m.F64:
        """The reverse. A device that no station serves yet gets the median, for when one does."""
        scaled = np.minimum(np.append(p, np.median(p)) * self._first_reach / self._reach, 1.0)
        return np.array([float(f"{each:.5g}") for each in scaled])[self.labels]

    def mean_log(self, rate_sums: m.F64, least: float) -> float:
        """The devices' mean log of `rate_sums`, where those of a class and a cell share their sum.

        The log of a sum of few decodes is too low, and the more so the smaller p is.
        """
        members = self._members
        if not len(members):
            return float(np.log(least))
        keys = np.stack((self._labels, self._cells, self._steered))[:, members]
        pools = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
        means = np.maximum(np.bincount(pools, rate_sums[members]), least) / np.bincount(pools)
        return float(np.log(means[pools] * self._reach / self._first_reach).mean())
