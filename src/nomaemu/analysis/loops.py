"""The compiled sums over devices. Powers are in units of the noise."""

import cmath
import math
from typing import NamedTuple, cast

import numba
import numpy as np

from nomaemu.analysis.quadrature import C128, F64
from nomaemu.kernels.cache import keep_on_disk
from nomaemu.kernels.compiled import Function

STENCIL = 6
"""How many points of the grid of log g stand for one device."""


class Points(NamedTuple):
    """The part of a `Quadrature` that one cell needs, with the weights of one reward."""

    x: F64
    dx: F64
    t: F64
    s: C128
    floors: F64
    weights: C128


def _compiled(function: Function) -> Function:
    loop = numba.njit(nogil=True, error_model="numpy", fastmath=True)(function)
    keep_on_disk(loop)
    return cast(Function, loop)


@_compiled
def _weaker(g: float, x: float, t: float, s: C128, shift: C128, out: C128) -> None:
    """E[e^(−s Y / t); Y < x] for an exponential Y of mean g."""
    beyond = math.exp(-x / g)
    for node in range(len(s)):
        real, imag = 1 + s[node].real * (g / t), s[node].imag * (g / t)
        size = 1 / (real * real + imag * imag)
        out[node] = complex(real * size, -imag * size) * (1 - beyond * shift[node])


@_compiled
def _shift(x: float, t: float, s: C128) -> C128:
    """e^(−s x / t). Where x exceeds the margin, a stronger signal already fails the threshold."""
    shift = np.zeros(len(s), np.complex128)
    for node in range(len(s)):
        if x < t and s[node].real * x < 600 * t:
            shift[node] = cmath.exp(-s[node] * (x / t))
    return shift


@_compiled
def tabulate(x: F64, t: F64, s: C128, gains: F64, chances: F64) -> C128:
    """log φ / p for a device of each mean power and p, by [gain, p, x, node]."""
    table = np.empty((len(gains), len(chances), len(x), len(s)), np.complex128)
    weaker = np.empty(len(s), np.complex128)
    for row in range(len(x)):
        shift = _shift(x[row], t[row], s)
        for index, g in enumerate(gains):
            _weaker(g, x[row], t[row], s, shift, weaker)
            for which, p in enumerate(chances):
                for node in range(len(s)):
                    real, imag = p * (weaker[node].real - 1), p * weaker[node].imag
                    size = math.log1p(real * (2 + real) + imag * imag) / 2
                    table[index, which, row, node] = complex(size, math.atan2(imag, 1 + real)) / p
    return table


@_compiled
def share_grid(places: F64, amounts: F64, grid: F64, depositing: bool) -> None:
    """Adds each device's row of `amounts` to the `grid` around its place, or the reverse."""
    for device, place in enumerate(places):
        first = int(place) - STENCIL // 2 + 1
        if first < 0:
            continue
        for point in range(STENCIL):
            weight = 1.0
            for other in range(STENCIL):
                if other != point:
                    weight *= (place - first - other) / (point - other)
            for column in range(grid.shape[1]):
                if depositing:
                    grid[first + point, column] += weight * amounts[device, column]
                else:
                    amounts[device, column] += weight * grid[first + point, column]


@_compiled
def integrate_cell(
    points: Points,
    gathered: C128,
    g: F64,
    p: F64,
    own: int,
    prices: F64,
) -> tuple[F64, F64, C128]:
    """The rates of a station's `own` devices, which lead `g` and `p`; the others are foreign.

    `gathered` is the logarithm of the factor of all devices not listed. With `prices`, it also
    returns the slope of Σ price · rate in each listed p, and in `gathered`.

    Each own device is a factor φ + ε c + δ q, where ε² = δ² = 0: it is weaker, or it is the one
    stronger signal, or it is the one that earns. Products of the factors before and after a device
    give its terms without dividing by φ, which may be 0.
    """
    x, dx, t, s, floors, weights = points
    nodes, sloped = len(s), len(prices) > 0
    rates, slopes = np.zeros(own), np.zeros(len(g))
    total = np.zeros((len(x), nodes), np.complex128)
    weaker = np.empty((len(g), nodes), np.complex128)
    stronger = np.zeros((own, nodes), np.complex128)
    after = np.empty((own + 1, 4, nodes), np.complex128)
    before = np.empty((4, nodes), np.complex128)
    density = np.empty(own)
    for row in range(len(x)):
        shift, first = _shift(x[row], t[row], s), weights[row, 0]
        after[own] = 0
        after[own, 0] = np.exp(gathered[row])
        for j in range(len(g)):
            _weaker(g[j], x[row], t[row], s, shift, weaker[j])
        for j in range(own, len(g)):
            for n in range(nodes):
                after[own, 0, n] *= 1 - p[j] + p[j] * weaker[j, n]
        for j in range(own - 1, -1, -1):
            density[j] = math.exp(-x[row] / g[j]) / g[j] * dx[row]
            stronger[j] = 0
            for r in range(floors.shape[1]):
                chance = math.exp(-floors[row, r] / g[j])
                for n in range(nodes):
                    stronger[j, n] += chance * weights[row, 1 + r, n]
            q = p[j] * density[j] * prices[j] if sloped else 0.0
            _extend(after[j + 1], p[j], weaker[j], stronger[j], q, sloped, after[j])
        before[:] = 0
        before[0] = 1
        for j in range(own):
            rest, earned, slope = after[j + 1], 0.0, 0.0
            for n in range(nodes):
                lead = first[n] * before[0, n] + before[1, n]
                earned += (lead * rest[0, n] + before[0, n] * rest[1, n]).real
            rates[j] += p[j] * density[j] * earned
            if sloped:
                for n in range(nodes):
                    paid = before[0, n] * rest[2, n] + before[2, n] * rest[0, n]
                    both = first[n] * paid + before[0, n] * rest[3, n] + before[1, n] * rest[2, n]
                    both += before[2, n] * rest[1, n] + before[3, n] * rest[0, n]
                    slope += ((weaker[j, n] - 1) * both + stronger[j, n] * paid).real
                slopes[j] += slope + prices[j] * density[j] * earned
            q = p[j] * density[j] * prices[j] if sloped else 0.0
            _extend(before, p[j], weaker[j], stronger[j], q, sloped, before)
        if sloped:
            total[row] = first * after[0, 2] + after[0, 3]
            for j in range(own, len(g)):
                slope = 0.0
                for n in range(nodes):
                    factor = 1 - p[j] + p[j] * weaker[j, n]
                    turned = total[row, n] * (weaker[j, n] - 1) * factor.conjugate()
                    slope += turned.real / (factor.real**2 + factor.imag**2)
                slopes[j] += slope
    return rates, slopes, total


@_compiled
def _extend(
    product: C128, p: float, weaker: C128, stronger: C128, q: float, sloped: bool, out: C128
) -> None:
    """Multiplies by one device's factor. The rows are the parts in 1, ε, δ and ε δ."""
    if sloped:
        for n in range(len(weaker)):
            factor, c = 1 - p + p * weaker[n], p * stronger[n]
            out[3, n] = product[3, n] * factor + product[2, n] * c + product[1, n] * q
            out[2, n] = product[2, n] * factor + product[0, n] * q
    for n in range(len(weaker)):
        factor, c = 1 - p + p * weaker[n], p * stronger[n]
        out[1, n] = product[1, n] * factor + product[0, n] * c
        out[0, n] = product[0, n] * factor
