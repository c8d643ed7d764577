"""Places the devices and the base stations of a scenario in one plane."""

from collections import Counter
from pathlib import Path

import numpy as np

from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.files.logs.together import match
from nomaemu.scenarios.files.positions.coordinates import check_degrees
from nomaemu.scenarios.files.positions.reader import read_positions
from nomaemu.scenarios.schema import (
    MAX_DEVICES,
    MAX_STATIONS,
    BaseStations,
    Devices,
    Scenario,
)
from nomaemu.scenarios.sites import layouts
from nomaemu.scenarios.sites.places import Points, Sites, numbered
from nomaemu.scenarios.sites.projection import (
    MAX_RADIUS_M,
    Projection,
    centre,
    distances_m,
    grid_to_degrees,
)

_NEEDS = {"list": "positions", "file": "path"}
_FAR_M = 100_000.0


def layout_of(table: Devices | BaseStations) -> str:
    if table.layout:
        return table.layout
    if getattr(table, "radius_m", None) or getattr(table, "spacing_m", None):
        return "disc" if isinstance(table, Devices) else "hexagonal"
    if table.path is not None or table.positions is not None:
        return "list" if table.path is None else "file"
    return "uniform" if isinstance(table, Devices) else "kmeans"


def place(scenario: Scenario) -> tuple[Sites, Sites, Projection | None]:
    """The devices and the stations in metres, and the projection if any input was in degrees."""
    devices = _given(scenario, "devices", MAX_DEVICES)
    stations = _given(scenario, "base_stations", MAX_STATIONS)
    projection = project(scenario, devices, stations)
    side_m = None
    if devices is None:
        table = scenario.devices
        side_m = 2 * (table.radius_m or 0) or table.side_m or layouts.DEFAULT_SIDE_M
        devices = _named(table, "devices", _generate_devices(scenario, side_m, stations))
    if stations is None:
        xy = _generate_stations(scenario, devices.xy, side_m)
        stations = _named(scenario.base_stations, "base_stations", xy)
    elif (
        side_m
        and not scenario.devices.centre
        and np.abs(stations.xy - devices.xy.mean(axis=0)).max(axis=1).min() > side_m
    ):
        devices.warnings.append(
            f"the devices are generated within {side_m:g} m of one another, far from every base "
            'station. To put them around the stations, set devices.centre = "base_stations".'
        )
    return devices, stations, projection


def named_by_logs(scenario: Scenario, found: list[str]) -> Scenario:
    """Devices that are only counted take the names that the logs have."""
    table = scenario.devices
    count = table.count or len(found)
    if table.ids or layout_of(table) in _NEEDS or not 0 < len(found) <= count:
        return scenario
    if table.count and (match(found, numbered(count)) >= 0).all():
        return scenario
    if all(name.isdecimal() for name in found):
        found = sorted(found, key=int)
    spare = [f"unnamed-{number}" for number in range(len(found), count)]
    table = table.model_copy(update={"count": count, "ids": found + spare})
    return scenario.model_copy(update={"devices": table})


def place_given(scenario: Scenario) -> tuple[Sites | None, Sites | None]:
    """For measured links: each side's positions if the scenario lists them, and else None."""
    sides = []
    for name, limit in (("devices", MAX_DEVICES), ("base_stations", MAX_STATIONS)):
        table = getattr(scenario, name)
        listed = table.path is not None or table.positions is not None
        sides.append(_given(scenario, name, limit) if listed else None)
        for key in table.model_dump(exclude_none=True).keys() - {"ids"} if not listed else ():
            raise ScenarioError(
                f"{name}.{key} has no meaning with radio.links, whose table names the nodes. "
                "Remove "
                f"it. To choose among them set {name}.ids, or to place them {name}.path."
            )
    return sides[0], sides[1]


def _given(scenario: Scenario, name: str, limit: int) -> Sites | None:
    """The positions of a `list` or `file` layout."""
    table = getattr(scenario, name)
    layout = layout_of(table)
    needed = _NEEDS.get(layout, "count")
    if getattr(table, needed) is None:
        raise ScenarioError(f'{name}.{needed}: missing. layout = "{layout}" needs it.')
    allowed = layouts.LAYOUT_KEYS[layout] | layouts.SHARED_KEYS | {"count"}
    for unused in sorted(table.model_dump(exclude_none=True).keys() - allowed):
        raise ScenarioError(
            f'{name}.{unused} has no meaning with layout = "{layout}". '
            "Remove it, or change the layout."
        )
    if table.path is not None:
        sites = read_positions(Path(table.path), table, name, limit, scenario.format_version)
        if table.ids is not None:
            if sites.ids != numbered(len(sites)):
                raise ScenarioError(f"{name}.ids: {table.path} has ids of its own. Remove the key.")
            sites.ids = _named(table, name, sites.xy).ids
    elif table.positions is not None:
        sites = _listed(table, name, limit)
    else:
        return None
    if table.count not in (None, len(sites)):
        raise ScenarioError(
            f"{name}.count = {table.count}, but the {layout} has {len(sites)}. Remove the count."
        )
    return sites


def _listed(table: Devices | BaseStations, name: str, limit: int) -> Sites:
    listed = np.array([[*point, np.nan][:3] for point in table.positions or ()])
    xy = listed[:, :2].copy()
    if len(xy) > limit:
        raise ScenarioError(f"{name}.positions has {len(xy):,} entries; the limit is {limit:,}.")
    sites = _named(table, name, xy)
    if not np.isnan(listed[:, 2]).all():
        sites.height_m = listed[:, 2]
        for index in np.flatnonzero(listed[:, 2] < 0):
            raise ScenarioError(f"{name}.positions[{index}]: its height is below 0. Correct it.")
    if table.crs:
        sites.xy = grid_to_degrees(xy, table.crs, name)
    sites.in_degrees = bool(table.crs) or table.units == "degrees"
    if sites.in_degrees:
        places = [f"{name}.positions[{index}]" for index in range(len(xy))]
        check_degrees(sites.xy, places, "Write each position as [lon, lat].")
    return sites


def _named(table: Devices | BaseStations, name: str, xy: Points) -> Sites:
    ids = numbered(len(xy)) if table.ids is None else [str(entry) for entry in table.ids]
    if len(ids) != len(xy):
        raise ScenarioError(f"{name}.ids has {len(ids)} entries for {len(xy)}. Give one for each.")
    commonest, times = Counter(ids).most_common(1)[0]
    if times > 1 or "" in ids:
        fault = f"repeats {commonest!r}" if times > 1 else "has an empty id"
        raise ScenarioError(f"{name}.ids {fault}. Give each its own.")
    return Sites(ids, xy)


def project(scenario: Scenario, devices: Sites | None, stations: Sites | None) -> Projection | None:
    sides = [
        (name, table, sites)
        for name, table, sites in (
            ("devices", scenario.devices, devices),
            ("base_stations", scenario.base_stations, stations),
        )
        if sites is not None
    ]
    origins = [
        Projection(table.origin.lon, table.origin.lat) for _, table, _ in sides if table.origin
    ]
    mapped = [sites for _, _, sites in sides if sites.in_degrees]
    if not mapped and not origins:
        return None
    if len(mapped) == 2:
        _check_together(mapped[0].xy, mapped[1].xy)
    projection = origins[0] if origins else Projection(*centre(mapped[0].xy).tolist())
    for name, table, sites in sides:
        if sites.in_degrees:
            sites.xy, sites.in_degrees = projection.to_metres(sites.xy), False
        elif table.origin and (own := Projection(table.origin.lon, table.origin.lat)) != projection:
            sites.xy = projection.to_metres(own.to_degrees(sites.xy))
        elif mapped and not table.origin:
            raise ScenarioError(
                f"[{name}] is in metres, but the other side is in degrees, so they share no map. "
                f"Under [{name}], set origin = {{lat = …, lon = …}} for its point (0, 0), or "
                'crs = "EPSG:…" for a map grid, or units = "degrees" if x, y are lon, lat.'
            )
    return projection


def _check_together(devices: Points, stations: Points) -> None:
    middle = centre(devices)
    apart = distances_m(stations, middle).min()
    swapped = distances_m(stations[:, ::-1], middle).min()
    if apart > MAX_RADIUS_M or (apart > _FAR_M and swapped < apart / 4):
        cause = "are probably swapped" if swapped < apart / 4 else "may be swapped or mis-signed"
        raise ScenarioError(
            f"the nearest base station is {apart / 1000:,.0f} km from the devices: latitude and "
            f'longitude {cause} on one side. There, set columns = {{lat = "…", lon = "…"}}.'
        )


def _layout_seed(scenario: Scenario) -> int:
    return scenario.seed if scenario.devices.seed is None else scenario.devices.seed


def _generate_devices(scenario: Scenario, side_m: float, stations: Sites | None) -> Points:
    table, seed, layout = scenario.devices, _layout_seed(scenario), layout_of(scenario.devices)
    count, around = table.count or 0, np.zeros((1, 2))
    if "base_stations" in (table.centre, table.centres):
        if stations is not None:
            around = stations.xy
        elif scenario.base_stations.spacing_m:
            around = layouts.hexagonal(
                scenario.base_stations.count or 0, scenario.base_stations.spacing_m
            )
        else:
            raise ScenarioError(
                "devices: they cannot be centred on base stations that are placed by them. Give "
                "base_stations.path, positions or spacing_m."
            )
    if layout == "grid":
        points = layouts.mesh(count, side_m)
    elif layout == "clusters":
        given = np.array(table.centres) if isinstance(table.centres, list) else None
        given = around if table.centres == "base_stations" else given
        points = np.round(layouts.clusters(seed, count, side_m, table, given), 6)
    elif layout == "disc":
        points = np.round(layouts.disc(seed, count, side_m / 2), 6)
    else:
        points = np.round(layouts.uniform(seed, count, side_m), 6)
    if table.centre == "base_stations" and table.centres != "base_stations":
        points = points + (around.min(axis=0) + around.max(axis=0)) / 2
    return points + table.centre if isinstance(table.centre, list) else points


def _generate_stations(scenario: Scenario, devices: Points, side_m: float | None) -> Points:
    table, layout = scenario.base_stations, layout_of(scenario.base_stations)
    count, low, high = table.count or 0, devices.min(axis=0), devices.max(axis=0)
    if layout == "kmeans":
        return layouts.kmeans(_layout_seed(scenario), devices, count)
    if side_m is not None:
        centre = scenario.devices.centre
        middle = np.array(centre if isinstance(centre, list) else [0.0, 0.0])
        low, high = middle - side_m / 2, middle + side_m / 2
    if layout == "grid":
        return layouts.cell_centres(count, low, high)
    area = np.prod(np.maximum(high - low, 1.0)) * (
        np.pi / 4 if layout_of(scenario.devices) == "disc" else 1
    )
    spacing_m = table.spacing_m or float(np.sqrt(area / count / (np.sqrt(3) / 2)))
    points: Points = layouts.hexagonal(count, spacing_m) + (low + high) / 2
    return points
