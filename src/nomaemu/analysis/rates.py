"""Each device's expected rate under Rayleigh fading and perfect SIC to depth 1 or 2."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nomaemu.analysis import gathering, loops
from nomaemu.analysis.quadrature import C128, F64, FAINTEST, STRONGEST, make_quadrature

_HOPELESS = 200.0
"""A device that needs a fading gain above this is never decoded."""

I64 = NDArray[np.int64]
Prices = Callable[[I64, F64], F64]

_THREADED_DEVICES = 200
_ALMOST_ONE = 1 - 1e-12
_STATIONS_AT_ONCE = 32
_SMALLEST_RATE = 1e-300


@dataclass(frozen=True)
class Links:
    """`mean_mw[m, i]` is device i's mean power at station m. `serving[i]` is its station, or −1."""

    mean_mw: NDArray[Any]
    serving: NDArray[np.int64]
    noise_mw: float
    threshold: float
    sic_depth: int
    channels: int = 1


class _Cell(NamedTuple):
    """One station's `own` devices, and its rows of the arrays that are by station."""

    own: I64
    snr: F64
    foreign: NDArray[np.bool_]
    logarithms: C128
    totals: C128


class Model:
    """Rates are in bit/s for 1 Hz. Errors fall, and the cost rises, with `resolution`."""

    def __init__(self, links: Links, resolution: float = 1.0) -> None:
        self._links = links
        devices = np.arange(len(links.serving))
        own = links.mean_mw[links.serving, devices].astype(float) / links.noise_mw
        heard = devices[(links.serving >= 0) & (own * _HOPELESS > links.threshold)]
        heard = heard[np.argsort(links.serving[heard], kind="stable")]
        self._stations, firsts = np.unique(links.serving[heard], return_index=True)
        self._cells = np.split(heard, firsts[1:])
        low, high = (own[heard].min(), own[heard].max()) if len(heard) else (1.0, 1.0)
        self._points = make_quadrature(low, high, links.threshold, links.sic_depth, resolution)

        weakest = max(float(links.mean_mw.min()) / links.noise_mw, gathering.NEGLIGIBLE_SNR)
        reach = weakest, max(float(links.mean_mw.max()) / links.noise_mw, weakest), resolution
        self._gathering = None
        worth = 12 if resolution >= 1 else 1  # A coarse model is used many times, a fine one once.
        if len(self._stations) * len(devices) - len(heard) > worth * gathering.grid_size(*reach):
            self._gathering = gathering.Gathering(self._points, *reach)

    def rates(self, p: F64) -> F64:
        return self._integrate(p, self._points.rate)[0]

    def throughputs(self, p: F64) -> F64:
        """Each device's decodes a slot."""
        return self._integrate(p, self._points.decode)[0]

    def log_sum(self, p: F64, counted: NDArray[np.bool_]) -> tuple[float, F64]:
        """Σ log rate over the `counted` devices, and its slope in each p."""

        def prices(devices: NDArray[np.int64], rates: F64) -> F64:
            return np.where(
                rates > _SMALLEST_RATE, counted[devices] / rates.clip(_SMALLEST_RATE), 0
            )

        rates, slopes = self._integrate(p, self._points.rate, prices)
        return float(np.log(np.maximum(rates[counted], _SMALLEST_RATE)).sum()), slopes

    def _integrate(self, p: F64, weights: C128, prices: Prices | None = None) -> tuple[F64, F64]:
        channels = self._links.channels  # Each is a network of its own, with a share of every p.
        p = np.minimum(p / channels, _ALMOST_ONE)
        rates, slopes = np.zeros(len(p)), np.zeros(len(p))
        points, grid = self._points, self._gathering
        for first in range(0, len(self._stations), _STATIONS_AT_ONCE):
            block = slice(first, first + _STATIONS_AT_ONCE)
            snr = self._links.mean_mw[self._stations[block]].astype(float) / self._links.noise_mw
            foreign = snr >= gathering.NEGLIGIBLE_SNR
            for row, own in enumerate(self._cells[block]):
                foreign[row, own] = False
            logarithms = np.zeros((len(snr), len(points.x), len(points.s)), complex)
            if grid:
                places = grid.places(snr * (foreign & (p <= gathering.LARGEST_P)))
                logarithms = grid.logarithms(places, p)
                foreign &= p > gathering.LARGEST_P
            totals = np.zeros_like(logarithms)
            cells = list(map(_Cell, self._cells[block], snr, foreign, logarithms, totals))
            work = partial(self._cell, p, weights, prices)
            with ThreadPoolExecutor(2) as threads:
                found = list((threads.map if len(p) > _THREADED_DEVICES else map)(work, cells))
            for cell, (own_rates, listed, own_slopes) in zip(cells, found, strict=True):
                rates[cell.own] = own_rates
                slopes[listed] += own_slopes
            if grid and prices:
                slopes += grid.slopes(places, p, totals)
        return rates * channels, slopes / channels

    def _cell(
        self, p: F64, weights: C128, prices: Prices | None, cell: _Cell
    ) -> tuple[F64, I64, F64]:
        """A cell's rates, and the slopes of the devices taken singly. It fills in its `totals`."""
        listed = np.concatenate((cell.own, np.flatnonzero(cell.foreign)))
        used, part = self._part(cell.snr[cell.own], weights)
        given = part, cell.logarithms[used], cell.snr[listed], p[listed], len(cell.own)
        rates, slopes, _ = loops.integrate_cell(*given, np.empty(0))
        rates = np.maximum(rates, 0.0)
        if prices:
            _, slopes, cell.totals[used] = loops.integrate_cell(*given, prices(cell.own, rates))
        return rates, listed, slopes

    def _part(self, snr: F64, weights: C128) -> tuple[slice, loops.Points]:
        """The points at which devices of these mean SNRs have any chance to be."""
        points = self._points
        ends = FAINTEST * snr.min() * 0.999, STRONGEST * snr.max()
        used = slice(*np.searchsorted(points.t * self._links.threshold, ends))
        dx = points.dx[used].copy()
        dx[0] /= 1 - points.t[used][0] / points.t[used][1]  # It stands for all those below it too.
        return used, loops.Points(
            x=points.x[used],
            dx=dx,
            t=points.t[used],
            s=points.s,
            floors=points.floors[used],
            weights=weights[used],
        )
