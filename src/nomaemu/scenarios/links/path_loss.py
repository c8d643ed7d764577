"""Path-loss models: the mean gain of a link, from where its ends are."""

import math

import numpy as np
from numpy.typing import NDArray

from nomaemu.scenarios.schema import Radio

F64 = NDArray[np.float64]

SPEED_OF_LIGHT_M_S = 299_792_458.0
USUAL_HEIGHTS_M = {"hata": (1.5, 30.0), "uma": (1.5, 25.0)}
"""For a device and a station that are given none."""

_RANGES: dict[str, dict[str, tuple[float, float]]] = {
    "hata": {
        "MHz": (150, 2000),
        "device height": (1, 10),
        "station height": (30, 200),
        "distance": (1000, 20_000),
    },
    "uma": {
        "MHz": (500, 100_000),
        "device height": (1.5, 22.5),
        "station height": (25, 25),
        "distance": (10, 5000),
    },
}


def _hata_db(radio: Radio, metres: F64, device_m: F64, station_m: F64) -> F64:
    """Okumura–Hata, and above 1,500 MHz its COST-231 form, extended by Hata's corrections."""
    mhz, place = radio.frequency_mhz, radio.environment
    f, mast = math.log10(mhz), np.log10(station_m)
    if place != "large-city":
        antenna = (1.1 * f - 0.7) * device_m - (1.56 * f - 0.8)
    elif mhz < 300:
        antenna = 8.29 * np.log10(1.54 * device_m) ** 2 - 1.1
    else:
        antenna = 3.2 * np.log10(11.75 * device_m) ** 2 - 4.97
    if mhz <= 1500:
        base = 69.55 + 26.16 * f
    else:
        base = 46.3 + 33.9 * f + (3 if place == "large-city" else 0)
    if place == "suburban":
        base -= 2 * math.log10(mhz / 28) ** 2 + 5.4
    elif place == "open":
        base -= 4.78 * f**2 - 18.33 * f + 40.94
    loss: F64 = base - 13.82 * mast - antenna + (44.9 - 6.55 * mast) * np.log10(metres / 1000)
    return loss


def _uma_db(radio: Radio, ground: F64, direct: F64, device_m: F64, station_m: F64) -> F64:
    """3GPP TR 38.901 Urban Macro, with the surroundings 1 m high."""
    carrier = 20 * math.log10(radio.frequency_mhz / 1000)
    above = np.maximum(station_m - 1, 0.01) * np.maximum(device_m - 1, 0.01)
    bend = 4 * above * radio.frequency_mhz * 1e6 / SPEED_OF_LIGHT_M_S
    beyond = 40 * np.log10(direct) - 9 * np.log10(bend**2 + (station_m - device_m) ** 2)
    clear: F64 = 28 + carrier + np.where(ground <= bend, 22 * np.log10(direct), beyond)
    if radio.line_of_sight:
        return clear
    return np.maximum(clear, 13.54 + 39.08 * np.log10(direct) + carrier - 0.6 * (device_m - 1.5))


def received_mw(radio: Radio, sent_mw: F64, devices: F64, stations: F64) -> tuple[F64, F64]:
    """The mean power of each link, and its length. Places are (x, y, height), and broadcast."""
    d0, apart = radio.reference_distance_m, np.square(devices - stations)
    at_d0 = (SPEED_OF_LIGHT_M_S / (4 * math.pi * radio.frequency_mhz * 1e6 * d0)) ** 2
    length = np.sqrt(apart[..., 0] + apart[..., 1] + apart[..., 2])
    direct = np.maximum(length, d0)
    if radio.path_loss not in USUAL_HEIGHTS_M:
        return sent_mw * at_d0 * (direct / d0) ** -radio.path_loss_exponent, length
    ground = np.maximum(np.sqrt(apart[..., 0] + apart[..., 1]), d0)
    device_m, station_m = (np.maximum(ends[..., 2], 0.1) for ends in (devices, stations))
    if radio.path_loss == "uma":
        return sent_mw * 10 ** (-_uma_db(radio, ground, direct, device_m, station_m) / 10), length
    # Close in, Hata's line would fall below the loss of free space.
    gain = 10 ** (-_hata_db(radio, ground, device_m, station_m) / 10)
    return sent_mw * np.minimum(gain, at_d0 * (d0 / direct) ** 2), length


def range_warnings(radio: Radio, devices: F64, stations: F64) -> list[str]:
    """`stations` has the place of each device's own station."""
    values = {
        "MHz": np.array([radio.frequency_mhz]),
        "device height": devices[:, 2],
        "station height": stations[:, 2],
        "distance": np.hypot(*(devices - stations)[:, :2].T),
    }
    faults = []
    for name, (low, high) in _RANGES.get(radio.path_loss or "", {}).items():
        if outside := np.count_nonzero((values[name] < low) | (values[name] > high)):
            span = f"{low:,}" if low == high else f"{low:,} to {high:,}"
            faults.append(
                f"{span} MHz, not {radio.frequency_mhz:g}"
                if name == "MHz"
                else f"a {name} of {span} m, which {outside:,} link(s) do not have"
            )
    if not faults:
        return []
    return [
        f'path_loss = "{radio.path_loss}" is used outside its range. It holds for '
        f"{'; and for '.join(faults)}."
    ]
