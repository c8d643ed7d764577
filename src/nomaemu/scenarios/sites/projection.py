"""Degrees to metres and back, in one projection that devices and stations share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.sites.places import Points

MAX_RADIUS_M = 1_000_000.0
"""Within this of the centre, the projection keeps distances to 0.5 %."""
_EARTH_RADIUS_M = 6_371_000.0


@dataclass(frozen=True)
class Projection:
    """Azimuthal equidistant on WGS 84: x is east and y is north of (`lon`, `lat`)."""

    lon: float
    lat: float

    def _apply(self, points: Points, *, inverse: bool) -> Points:
        from pyproj import Proj

        project: Any = Proj(proj="aeqd", lon_0=self.lon, lat_0=self.lat, ellps="WGS84")
        return np.column_stack(
            project(points[:, 0].tolist(), points[:, 1].tolist(), inverse=inverse)
        )

    def to_metres(self, degrees: Points) -> Points:
        metres = self._apply(degrees, inverse=False)
        return metres.round(4, out=metres)

    def to_degrees(self, metres: Points) -> Points:
        return self._apply(metres, inverse=True)


def _unit_vectors(degrees: Points) -> Points:
    lon, lat = np.radians(degrees).T
    return np.column_stack((np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)))


def centre(degrees: Points) -> Points:
    """A middle that neither the date line nor a stray point disturbs."""
    x, y, z = np.median(_unit_vectors(degrees), axis=0)
    middle: Points = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return middle.round(6)


def distances_m(degrees: Points, point: Points) -> Points:
    chord = np.linalg.norm(_unit_vectors(degrees) - _unit_vectors(point[None]), axis=1)
    metres: Points = 2 * _EARTH_RADIUS_M * np.arcsin(np.minimum(chord / 2, 1))
    return metres


def grid_to_degrees(points: Points, crs: str, source: str) -> Points:
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        transformer = Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
        degrees = np.column_stack(
            transformer.transform(points[:, 0].tolist(), points[:, 1].tolist(), errcheck=True)
        )
    except ProjError:
        raise ScenarioError(
            f"{source}: cannot convert these positions from crs = {crs!r}. Give the EPSG code of "
            'the grid that x (east) and y (north) are in, such as crs = "EPSG:25830".'
        ) from None
    return degrees
