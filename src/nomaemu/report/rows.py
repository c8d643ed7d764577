"""The report's tables of devices and of cells, as rows of text by heading."""

import numpy as np

from nomaemu.report.drawing.chart import Values
from nomaemu.report.wording import FATE_WORDS, with_error
from nomaemu.results.data import RunData
from nomaemu.results.measurement import LOSS_CAUSES

MOST_ROWS = 200
Row = dict[str, str]


def _figure(result: RunData, name: str, row: int) -> str:
    value, errors = result.devices[name][row], result.devices[f"{name}_stderr"]
    return "–" if np.isnan(value) else with_error(value, np.nan_to_num(errors[row]))


def _percent(share: float) -> str:
    return "–" if np.isnan(share) else f"{100 * share:.1f} %"


def _packet_cells(result: RunData, row: int) -> Row:
    table, delay = result.devices, result.devices["mean_delay_s"][row]
    cells = {
        "Packets": f"{table['offered'][row]:,}",
        "Delivered": _percent(table["delivery_ratio"][row]),
        "Mean delay (s)": "–" if np.isnan(delay) else f"{delay:,.3g}",
    }
    for name, words in FATE_WORDS.items():
        if table[name].any():
            cells[words.capitalize()] = f"{table[name][row]:,}"
    if "battery_days" in table:
        days = table["battery_days"][row]
        cells["Battery (days)"] = "–" if np.isnan(days) else f"{days:,.0f}"
    return cells


def _device_row(result: RunData, row: int) -> Row:
    table = result.devices
    cells = {"Id": table["id"][row], "Station": table["base_station"][row]}
    if result.has_packets:
        cells |= _packet_cells(result, row)
    else:
        cells |= {"p": f"{table['p'][row]:.3g}", "Rate (bit/s)": _figure(result, "rate", row)}
    for cause in LOSS_CAUSES:
        if cause in table:
            cells[f"Lost to {cause[5:].replace('sic_', 'SIC ')}"] = f"{table[cause][row]:,}"
    if "handovers" in table:
        cells["Handovers"] = f"{table['handovers'][row]:,}"
    return cells | {"Status": table["status"][row]}


def _worst_first(result: RunData) -> Values:
    table = result.devices
    if result.has_packets:
        return np.lexsort((-table["mean_delay_s"], table["delivery_ratio"]))
    return np.argsort(table["rate"], kind="stable")


def device_rows(result: RunData, most: int = MOST_ROWS) -> list[Row]:
    """Those that fare worst, or every device in its own order."""
    count = len(result.p)
    rows = np.arange(count) if count <= most == MOST_ROWS else _worst_first(result)[:most]
    return [_device_row(result, row) for row in rows.tolist()]


def cell_rows(result: RunData, most: int) -> list[Row]:
    """The devices together, by the station that they end with. The worst cells come first."""
    table = result.devices
    names, cells = np.unique(table["base_station"], return_inverse=True)
    offered, delivered = (np.bincount(cells, table[name]) for name in ("offered", "delivered"))
    shares, sizes = delivered / np.where(offered > 0, offered, np.nan), np.bincount(cells)
    return [
        {
            "Station": names[cell] or "none",
            "Devices": f"{sizes[cell]:,}",
            "Packets": f"{offered[cell]:,.0f}",
            "Delivered": _percent(shares[cell]),
        }
        for cell in np.argsort(shares, kind="stable")[: most if len(names) > 1 else 0]
    ]
