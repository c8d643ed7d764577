"""Generated positions."""

import math
import warnings

import numpy as np

from nomaemu.kernels import draws
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.schema import MAX_LINKS, Devices
from nomaemu.scenarios.sites.places import Points

SHARED_KEYS = {"layout", "height_m", "seed"}
_MAPPED = {"units", "crs", "origin"}
LAYOUT_KEYS = {
    "uniform": {"count", "ids", "side_m", "centre"},
    "disc": {"count", "ids", "radius_m", "centre"},
    "grid": {"count", "ids", "side_m", "centre"},
    "hexagonal": {"count", "ids", "spacing_m"},
    "clusters": {"centre", "count", "ids", "side_m", "clusters", "centres", "weights", "spread_m"},
    "kmeans": {"count", "ids"},
    "list": {"positions", "ids", *_MAPPED},
    "file": {
        "path",
        "ids",
        "columns",
        "encoding",
        "separator",
        "decimal",
        "sheet",
        "header",
        *_MAPPED,
    },
}
DEFAULT_SIDE_M = 1000.0
_KMEANS_WORK = 200_000
"""Restarts shrink as points × centres grows past this, to keep `check` quick."""


def uniform(seed: int, count: int, side_m: float, purpose: str = "layout") -> Points:
    return (draws.uniform(seed, purpose, 2 * count).reshape(count, 2) - 0.5) * side_m


def disc(seed: int, count: int, radius_m: float) -> Points:
    area, turn = draws.uniform(seed, "layout", 2 * count).reshape(count, 2).T
    angle = 2 * np.pi * turn
    points: Points = (
        radius_m * np.sqrt(area)[:, None] * np.column_stack((np.cos(angle), np.sin(angle)))
    )
    return points


def hexagonal(count: int, spacing_m: float) -> Points:
    """The points of a hexagonal grid that are nearest to 0, ring by ring."""
    steps = np.arange(-math.isqrt(count) - 1, math.isqrt(count) + 2)
    along, across = (axis.ravel() for axis in np.meshgrid(steps, steps))
    points = np.column_stack((along + across / 2, across * math.sqrt(3) / 2))
    angles = np.arctan2(points[:, 1], points[:, 0]).round(9) % (2 * np.pi)
    order = np.lexsort((angles, along**2 + along * across + across**2))
    nearest: Points = np.round(points[order[:count]] * spacing_m, 6)
    return nearest


def _lattice(count: int) -> tuple[int, int]:
    """The squarest columns × rows that holds `count`, filled exactly where that is not a strip."""
    rows = max(d for d in range(1, math.isqrt(count) + 1) if count % d == 0)
    if count // rows <= 2 * rows + 1:
        return count // rows, rows
    columns = math.ceil(math.sqrt(count))
    return columns, math.ceil(count / columns)


def mesh(count: int, side_m: float) -> Points:
    """Devices from edge to edge, column by column."""
    xs, ys = (np.linspace(-side_m / 2, side_m / 2, n) if n > 1 else [0.0] for n in _lattice(count))
    return np.array([(x, y) for x in xs for y in ys])[:count]


def cell_centres(count: int, low: Points, high: Points) -> Points:
    """Stations at the centres of equal cells, row by row."""
    xs, ys = ((np.arange(n) + 0.5) / n for n in _lattice(count))
    centres: Points = low + np.array([(x, y) for y in ys for x in xs])[:count] * (high - low)
    return centres


def clusters(seed: int, count: int, side_m: float, table: Devices, given: Points | None) -> Points:
    spreads = side_m / 20 if table.spread_m is None else table.spread_m
    lists = {
        "centres": None if given is None else given.tolist(),
        "weights": table.weights,
        "spread_m": spreads,
    }
    sizes = {name: len(value) for name, value in lists.items() if isinstance(value, list)}
    number = table.clusters or next(iter(sizes.values()), 3)
    for name, size in sizes.items():
        if size != number or not size:
            raise ScenarioError(
                f"devices.{name} has {size} entries for {number} clusters. Give one for each."
            )
    centres = uniform(seed, number, 0.8 * side_m, "centres") if given is None else given
    edges = np.cumsum(table.weights or [1.0] * number)
    cluster = np.searchsorted(edges / edges[-1], (np.arange(count) + 0.5) / count)
    spread = np.broadcast_to(spreads, number)[cluster, None]
    points: Points = centres[cluster] + spread * draws.normal(seed, "layout", 2 * count).reshape(
        -1, 2
    )
    return points


def kmeans(seed: int, points: Points, count: int) -> Points:
    """Lloyd's algorithm from k-means++ starts; the tightest result, from west to east."""
    from scipy.cluster.vq import vq

    distinct = len(np.unique(points, axis=0))
    if count > distinct:
        raise ScenarioError(
            f"base_stations.count = {count}: k-means cannot place more stations than there are "
            f'device positions ({distinct}). Lower it, or use layout = "grid".'
        )
    if len(points) * count > MAX_LINKS:
        return _kmeans_by_tree(seed, points, count)
    results = []
    for restart in range(min(max(10 * _KMEANS_WORK // (len(points) * count), 1), 10)):
        start = _spread_start(points, draws.uniform(seed, "kmeans", count, restart))
        centres = _settled(points, start)
        results.append((float(np.square(vq(points, centres)[1]).sum()), centres))
    # Rounding to a millimetre hides the last-digit differences between BLAS builds.
    best: Points = np.round(min(results, key=lambda result: round(result[0], 3))[1], 3)
    return best[np.lexsort(best.T[::-1])]


def _settled(points: Points, centres: Points) -> Points:
    """At most 40 of Lloyd's steps. Once the centres stand still, more would change nothing."""
    from scipy.cluster.vq import kmeans2

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # An emptied cluster keeps its centre, which is fine.
        for _ in range(20):
            before = centres
            centres, _ = kmeans2(points, before.copy(), iter=2, minit="matrix", check_finite=False)
            if (centres == before).all():
                break
    return centres


def _kmeans_by_tree(seed: int, points: Points, count: int) -> Points:
    """For a city: one start, and a tree in place of every distance."""
    from scipy.spatial import KDTree

    distinct = np.unique(points, axis=0)
    centres = distinct[draws.shuffled(seed, "kmeans", len(distinct))[:count]]
    for _ in range(15):
        cells = np.asarray(KDTree(centres).query(points)[1])
        sizes = np.bincount(cells, minlength=count)[:, None]
        sums = np.column_stack([np.bincount(cells, axis, count) for axis in points.T])
        centres = np.where(sizes > 0, sums / np.maximum(sizes, 1), centres)
    best: Points = np.round(centres, 3)
    return best[np.lexsort(best.T[::-1])]


def _spread_start(points: Points, chances: Points) -> Points:
    chosen = []
    weight = np.ones(len(points))
    for index, chance in enumerate(chances):
        edges = np.cumsum(weight)
        chosen.append(
            points[min(np.searchsorted(edges, chance * edges[-1], "right"), len(edges) - 1)]
        )
        distance = np.square(points - chosen[-1]).sum(axis=1)
        weight = np.minimum(weight, distance) if index else distance
    return np.array(chosen)
