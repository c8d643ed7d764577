"""Places the devices and the base stations of a scenario in one plane."""

from collections import Counter
from pathlib import Path

import numpy as np

from nomaemu.scenarios import layouts
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.files.positions import check_degrees, read_positions
from nomaemu.scenarios.projection import (
    MAX_RADIUS_M,
    Projection,
    centre,
    distances_m,
    grid_to_degrees,
)
from nomaemu.scenarios.schema import (
    MAX_DEVICES,
    MAX_LINKS,
    MAX_STATIONS,
    BaseStations,
    Devices,
    Scenario,
)
from nomaemu.scenarios.sites import Points, Sites, numbered

_NEEDS = {"list": "positions", "file": "path"}
_FAR_M = 100_000.0


def layout_of(table: Devices | BaseStations) -> str:
    if table.layout:
        return table.layout
    if table.path is not None or table.positions is not None:
        return "list" if table.path is None else "file"
    return "uniform" if isinstance(table, Devices) else "kmeans"


def place(scenario: Scenario) -> tuple[Sites, Sites, Projection | None]:
    """The devices and the stations in metres, and the projection if any input was in degrees."""
    devices = _given(scenario.devices, "devices", MAX_DEVICES)
    stations = _given(scenario.base_stations, "base_stations", MAX_STATIONS)
    links = len(devices or range(scenario.devices.count or 0))
    links *= len(stations or range(scenario.base_stations.count or 0))
    if links > MAX_LINKS:
        raise ScenarioError(
            f"devices × base_stations = {links:,}: the limit is {MAX_LINKS:,}. Use fewer of either."
        )
    projection = _project(scenario, devices, stations)
    side_m = None if devices else scenario.devices.side_m or layouts.DEFAULT_SIDE_M
    if devices is None:
        devices = _named(scenario.devices, "devices", _generate_devices(scenario, side_m or 0.0))
    if stations is None:
        xy = _generate_stations(scenario, devices.xy, side_m)
        stations = _named(scenario.base_stations, "base_stations", xy)
    return devices, stations, projection


def _given(table: Devices | BaseStations, name: str, limit: int) -> Sites | None:
    """The positions of a `list` or `file` layout."""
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
        sites = read_positions(Path(table.path), table, name, limit)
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
    xy = np.array(table.positions)
    if len(xy) > limit:
        raise ScenarioError(f"{name}.positions has {len(xy):,} entries; the limit is {limit:,}.")
    sites = _named(table, name, xy)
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


def _project(
    scenario: Scenario, devices: Sites | None, stations: Sites | None
) -> Projection | None:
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


def _generate_devices(scenario: Scenario, side_m: float) -> Points:
    table = scenario.devices
    count = table.count or 0
    if layout_of(table) == "grid":
        return layouts.mesh(count, side_m)
    if layout_of(table) == "clusters":
        return np.round(layouts.clusters(_layout_seed(scenario), count, side_m, table), 6)
    return np.round(layouts.uniform(_layout_seed(scenario), count, side_m), 6)


def _generate_stations(scenario: Scenario, devices: Points, side_m: float | None) -> Points:
    count = scenario.base_stations.count or 0
    if layout_of(scenario.base_stations) == "kmeans":
        return layouts.kmeans(_layout_seed(scenario), devices, count)
    if side_m is None:
        return layouts.cell_centres(count, devices.min(axis=0), devices.max(axis=0))
    return layouts.cell_centres(count, np.full(2, -side_m / 2), np.full(2, side_m / 2))
