"""The keys of `[radio]` that depend on one another and on the network."""

import math

import numpy as np

from nomaemu.protocol.messages import FRAME_SIGNALS
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.schema import MAX_LINKS, Radio, Scenario
from nomaemu.scenarios.settings import Reception
from nomaemu.scenarios.sites.places import Sites

EXACT_STATIONS = 32
"""Up to this many stations, `neighbours = "auto"` is `"all"`."""

_USUAL_NEIGHBOURS = 16
_TIE_MARGIN = 2e-6
"""More than the rounding of powers in float32, and of a path loss to a millionth of a dB."""
_MODEL_KEYS = {
    "environment": "hata",
    "line_of_sight": "uma",
    "links": "measured",
    "links_tx_power_dbm": "measured",
}


def from_db(decibels: float) -> float:
    return float(10 ** (decibels / 10))


def _neighbours(radio: Radio, devices: int, stations: int) -> str | int:
    chosen = radio.neighbours
    if chosen == "auto" and (stations <= EXACT_STATIONS or radio.receiver == "collision"):
        chosen = "all"
    if isinstance(chosen, int) and chosen >= stations:
        chosen = "all"
    if chosen != "all" and radio.receiver == "collision":
        raise ScenarioError(
            f"radio.neighbours = {chosen}: on the collision receiver every signal collides at any "
            "distance. Remove one of the two keys."
        )
    if chosen == "all" and devices * stations > MAX_LINKS:
        raise ScenarioError(
            f"devices × base_stations = {devices * stations:,}: where every station hears every "
            f'device, the limit is {MAX_LINKS:,}. Use radio.neighbours = "auto" with the SIC '
            "receiver."
        )
    return chosen


def resolve_radio(scenario: Scenario, devices: Sites, stations: Sites) -> Radio:
    radio = scenario.radio
    model = radio.path_loss or ("measured" if radio.links else "log-distance")
    for name, owner in _MODEL_KEYS.items():
        if getattr(radio, name) is not None and model != owner:
            raise ScenarioError(f'radio.{name} needs path_loss = "{owner}". Remove one of them.')
    if model == "measured" and not radio.links:
        raise ScenarioError('radio.links: missing. path_loss = "measured" needs its table.')
    association = radio.association or ("strongest" if model == "measured" else "nearest")
    if association == "nearest" and np.isnan(devices.xy.sum() + stations.xy.sum()):
        raise ScenarioError('radio.association = "nearest" needs positions. Use "strongest".')
    if model == "measured" and any(event.kind == "move" for event in scenario.events):
        raise ScenarioError("events: a device on measured links cannot move. Remove that event.")
    neighbours = _neighbours(radio, len(devices), len(stations))
    return radio.model_copy(
        update={"path_loss": model, "association": association, "neighbours": neighbours}
    )


def reception_of(radio: Radio, devices: int, frame_slots: int, format_version: int) -> Reception:
    """A scenario of an earlier format has no margin, so that it repeats as it was stored."""
    collision = radio.receiver == "collision"
    depth = 1 if collision else min(radio.sic_depth, devices)
    return Reception(
        channels=radio.channels,
        fading=radio.fading,
        rician_k=from_db(radio.rician_k_db),
        noise_mw=from_db(radio.noise_dbm),
        threshold=from_db(radio.threshold_db),
        tie_margin=_TIE_MARGIN if radio.fading == "none" and format_version >= 3 else 0.0,
        sic_depth=depth,
        signals_kept=max(depth, min(FRAME_SIGNALS, devices)) if frame_slots else depth,
        sic_residual=radio.sic_residual,
        bandwidth_hz=radio.bandwidth_hz,
        collision=collision,
        hears_any=radio.association == "any",
        local=radio.neighbours != "all",
    )


def neighbourhood_size(radio: Radio, devices: int, stations: int) -> int:
    if radio.neighbours == "all":
        return devices
    cells = _USUAL_NEIGHBOURS if radio.neighbours == "auto" else int(radio.neighbours)
    return math.ceil(devices * max(cells, 4) / max(stations, cells, 4))
