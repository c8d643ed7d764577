"""A network from measured links: who its nodes are, and each link's mean power."""

import numpy as np

from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.explain import suggest
from nomaemu.scenarios.files.logs.roles import Log
from nomaemu.scenarios.files.logs.together import Logs, match, numbering_doubt
from nomaemu.scenarios.files.positions.reader import located_nodes
from nomaemu.scenarios.placement import place_given, project
from nomaemu.scenarios.schema import MAX_DEVICES, MAX_LINKS, MAX_STATIONS, Placement, Scenario
from nomaemu.scenarios.sites.places import Points, Sites
from nomaemu.scenarios.sites.projection import Projection, centre


def _ids(table: Placement, sites: Sites | None) -> list[str] | None:
    return sites.ids if sites else (table.ids and list(dict.fromkeys(map(str, table.ids)))) or None


def _from_log(
    log: Log, role: str, ids: list[str], projection: Projection | None
) -> tuple[Sites, Projection | None]:
    """The nodes, with the positions that a network server's log has. The others' are NaN."""
    xy, places = np.full((len(ids), 2), np.nan), located_nodes(log, role)
    known = {name: place for name, place in places.items() if place[0]}
    numbers = match(list(known), ids)
    if (numbers >= 0).any():
        degrees = np.array(list(known.values()), float)[numbers >= 0, ::-1]
        projection = projection or Projection(*centre(degrees).tolist())
        xy[numbers[numbers >= 0]] = projection.to_metres(degrees)
    return Sites(ids, xy), projection


def place_measured(
    scenario: Scenario, logs: Logs
) -> tuple[Sites, Sites, Projection | None, Points]:
    """As `place`, with the mean power in mW by [station, device]. Readings are averaged in mW."""
    devices, stations = place_given(scenario)
    projection = project(scenario, devices, stations)
    station_ids, device_ids = (
        _ids(scenario.base_stations, stations),
        _ids(scenario.devices, devices),
    )
    log, readings = logs.links(device_ids, station_ids)
    path = log.path
    if station_ids is None:
        if readings.named and set(readings.senders) & set(readings.receivers):
            busiest = readings.receivers[np.bincount(readings.receiver).argmax()]
            raise ScenarioError(
                f"radio.links: in {path} nodes both send and receive. Say which are the stations, "
                f'as in base_stations.ids = ["{busiest}"].'
            )
        station_ids = readings.receivers
    receiver = match(readings.receivers, station_ids)
    if device_ids is None:
        free = match(readings.senders, station_ids) < 0 if readings.named else None
        device_ids = [name for n, name in enumerate(readings.senders) if free is None or free[n]]
    if not readings.named and len(device_ids) != len(readings.senders):
        raise ScenarioError(
            f"radio.links: {path} has {len(readings.senders):,} rows and no ids, for "
            f"{len(device_ids):,} devices. Give it an id column, or a row for each device."
        )
    sender = match(readings.senders, device_ids) if readings.named else np.arange(len(device_ids))
    for key, ids, found, numbers in (
        ("base_stations", station_ids, readings.receivers, receiver),
        ("devices", device_ids, readings.senders, sender),
    ):
        if (numbers < 0).all():
            hint = suggest(ids[0], found[:1000]) if ids else "Leave some nodes as devices."
            raise ScenarioError(f"radio.links: {path} names none of the {key}. {hint}")
    doubt = numbering_doubt(path, readings.senders, device_ids) if readings.named else ""
    if doubt and (sender < 0).any() and scenario.format_version >= 3:
        raise ScenarioError(f"radio.links: {doubt}")
    shape = len(station_ids), len(device_ids)
    if shape[0] > MAX_STATIONS or shape[1] > MAX_DEVICES or shape[0] * shape[1] > MAX_LINKS:
        raise ScenarioError(
            f"radio.links: {shape[1]:,} devices × {shape[0]:,} stations is past the limit of "
            f"{MAX_DEVICES:,} × {MAX_STATIONS:,}, and {MAX_LINKS:,} links. Keep fewer."
        )

    rows, columns = receiver[readings.receiver], sender[readings.sender]
    ours = (rows >= 0) & (columns >= 0)
    used = ours & ~np.isnan(readings.dbm)
    links = rows[used] * shape[1] + columns[used]
    counts = np.bincount(links, minlength=shape[0] * shape[1])
    power = np.bincount(links, 10 ** (readings.dbm[used] / 10), len(counts)) / np.maximum(counts, 1)
    if projection or not (devices or stations):  # Metres and degrees would share no map.
        if stations is None:
            stations, projection = _from_log(log, "station", station_ids, projection)
        if devices is None:
            devices, projection = _from_log(log, "device", device_ids, projection)
    devices = devices or Sites(device_ids, np.full((len(device_ids), 2), np.nan))
    stations = stations or Sites(station_ids, np.full((len(station_ids), 2), np.nan))
    log.left_out["not from a device to a station"] = int(np.count_nonzero(~ours))
    heard = readings.dbm[used]
    read = f"{len(heard):,} readings of {shape[1]:,} device(s) at {shape[0]:,} station(s)"
    devices.notes += [
        *log.notes(f"{read}, from {heard.min():g} to {heard.max():g} dBm" if len(heard) else read),
        f"{np.count_nonzero(counts == 0):,} of {len(counts):,} links are missing, and carry no "
        "signal",
    ]
    return devices, stations, projection, power.reshape(shape)
