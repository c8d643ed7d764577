"""What a device's radio draws from its battery."""

import numpy as np

from nomaemu.protocol.messages import F64
from nomaemu.scenarios.schema import Energy
from nomaemu.scenarios.times import YEAR_S

_SX1276_DBM, _SX1276_MA = (7, 13, 17, 20), (20, 29, 87, 120)


def transmit_ma(energy: Energy | None, power_dbm: float) -> float:
    if energy is not None and energy.transmit_ma is not None:
        return energy.transmit_ma
    return float(np.interp(power_dbm, _SX1276_DBM, _SX1276_MA))


def charge_mas(
    energy: Energy, slot_seconds: float, slots: F64, sent: F64, drawn_ma: F64, listened: F64
) -> F64:
    """Milliampere-seconds over `slots`. `drawn_ma` adds up the current of each attempt.

    The device has `listened` that many times, for an acknowledgement or for a slot's news.
    """
    sending = energy.transmit_s or slot_seconds
    listening = slot_seconds if energy.receive_s is None else energy.receive_s
    asleep = np.maximum(slots * slot_seconds - sent * sending - listened * listening, 0.0)
    charge: F64 = drawn_ma * sending + listened * listening * energy.receive_ma
    return charge + asleep * energy.sleep_ua / 1000


def battery_days(energy: Energy, current_ma: F64, error_ma: F64) -> tuple[F64, F64]:
    """How long the battery lasts at the radio's mean current, and the standard error."""
    leak_ma = (energy.self_discharge_per_year or 0.0) * energy.battery_mah * 3600 / YEAR_S
    total_ma = np.where(current_ma + leak_ma > 0, current_ma + leak_ma, np.nan)
    days = energy.battery_mah / 24 / total_ma
    return days, days * error_ma / total_ma


def beyond_the_radio(energy: Energy, powers_dbm: F64) -> list[str]:
    if energy.transmit_ma is not None or powers_dbm.max() <= _SX1276_DBM[-1]:
        return []
    return [
        f"[energy] takes an SX1276's current at its limit of {_SX1276_DBM[-1]} dBm, but devices "
        "send "
        f"at {powers_dbm.max():g} dBm. Set energy.transmit_ma, or lower radio.tx_power_dbm."
    ]
