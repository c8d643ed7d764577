"""An uplink as ChirpStack v4 or The Things Stack v3 publishes it, and the topics."""

import base64
import hashlib
import re
import uuid
from datetime import UTC, datetime, timedelta
from typing import Any, Literal
from urllib.parse import quote

import numpy as np

from nomaemu.emulator.outside.door import Uplink
from nomaemu.scenarios.plan import Plan

Format = Literal["chirpstack", "ttn"]
_PORT = 1
_LONGEST_S = 2e11
"""Dates end with the year 9999."""


def level(name: str) -> str:
    """A name as one level of a topic. What MQTT would read or refuse is escaped as in a URL."""
    return "".join(
        quote(c, safe="", errors="replace") if c in "/+#%" or not c.isprintable() else c
        for c in name
    )


def eui(name: str) -> str:
    """The name itself if it is an EUI, and otherwise one that follows from it."""
    if re.fullmatch(r"[0-9a-fA-F]{16}", name):
        return name.lower()
    return hashlib.sha256(name.encode(errors="replace")).hexdigest()[:16]


def _locations(plan: Plan) -> list[dict[str, Any]]:
    """Each station's, as keys to add, where the scenario is on a map."""
    xy = plan.stations.xy
    if not plan.projection or np.isnan(xy).any():
        return [{}] * len(xy)
    degrees = plan.projection.to_degrees(xy).round(7).tolist()
    return [{"location": {"latitude": lat, "longitude": lon}} for lon, lat in degrees]


class Formatter:
    """An uplink's time is that of its slot's end, with slot 0 beginning at `epoch`."""

    def __init__(self, plan: Plan, kind: Format) -> None:
        self._plan, self._kind, self._name = plan, kind, plan.name
        self._noise_dbm = plan.terrain.radio.noise_dbm
        self._frequency_hz = min(round(plan.terrain.radio.frequency_mhz * 1e6), 2**32 - 1)
        self._locations = _locations(plan)
        self.epoch = datetime.now(UTC)

    def __call__(self, uplink: Uplink) -> tuple[str, dict[str, Any]]:
        """Its topic and its message."""
        plan, application = self._plan, level(self._name)
        seconds = min((uplink.slot + 1) * plan.timing.slot_seconds, _LONGEST_S)
        time = (self.epoch + timedelta(seconds=seconds)).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        name = plan.devices.ids[uplink.device]
        if self._kind == "ttn":
            return f"v3/{application}/devices/{level(name)}/up", self._ttn(uplink, name, time)
        topic = f"application/{application}/device/{level(name)}/event/up"
        return topic, self._chirpstack(uplink, name, time)

    def _confirmed(self, uplink: Uplink) -> bool:
        cohort = self._plan.population.cohort[uplink.device]
        return bool(self._plan.load.tables[cohort].acknowledged)

    def _signal(self, station: int, dbm: float) -> dict[str, Any]:
        snr = round(dbm - self._noise_dbm, 1)
        return {"rssi": round(dbm), "snr": snr, **self._locations[station]}

    def _chirpstack(self, uplink: Uplink, name: str, time: str) -> dict[str, Any]:
        stations = self._plan.stations.ids
        return {
            "deduplicationId": str(uuid.uuid4()),
            "time": time,
            "deviceInfo": {
                "tenantName": "nomaemu",
                "applicationId": self._name,
                "applicationName": self._name,
                "deviceName": name,
                "devEui": eui(name),
            },
            "devAddr": f"{uplink.device:08x}",
            "fCnt": uplink.counter % 2**32,
            "fPort": _PORT,
            "confirmed": self._confirmed(uplink),
            "data": base64.b64encode(uplink.data).decode(),
            "rxInfo": [
                {
                    "gatewayId": stations[station],
                    **self._signal(station, dbm),
                    "metadata": {"slot": str(uplink.slot)},
                }
                for station, dbm in uplink.heard
            ],
            "txInfo": {"frequency": self._frequency_hz},
        }

    def _ttn(self, uplink: Uplink, name: str, time: str) -> dict[str, Any]:
        stations = self._plan.stations.ids
        return {
            "end_device_ids": {
                "device_id": name,
                "application_ids": {"application_id": self._name},
                "dev_eui": eui(name).upper(),
                "dev_addr": f"{uplink.device:08X}",
            },
            "correlation_ids": [f"nomaemu:slot:{uplink.slot}"],
            "received_at": time,
            "uplink_message": {
                "f_port": _PORT,
                "f_cnt": uplink.counter % 2**32,
                "frm_payload": base64.b64encode(uplink.data).decode(),
                "rx_metadata": [
                    {
                        "gateway_ids": {"gateway_id": stations[station]},
                        "channel_rssi": round(dbm),
                        **self._signal(station, dbm),
                    }
                    for station, dbm in uplink.heard
                ],
                "settings": {"frequency": str(self._frequency_hz)},
                "received_at": time,
                "confirmed": self._confirmed(uplink),
            },
        }
