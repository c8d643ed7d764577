"""Publishes a run's uplinks, and gives its devices the bytes that are sent to them."""

from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import msgspec
from paho.mqtt.client import MQTTMessage

from nomaemu.emulator.outside.door import Door, Uplink
from nomaemu.live.allowance import Allowance
from nomaemu.live.broker import Broker
from nomaemu.live.formats import Format, Formatter, level
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.plan import Plan


class Bridge:
    def __init__(
        self,
        plan: Plan,
        door: Door,
        url: str,
        kind: Format,
        authority: Path | None,
        notice: Callable[[str], None],
    ) -> None:
        self._door, self._notice, self._format = door, notice, Formatter(plan, kind)
        self._numbers = {name: number for number, name in enumerate(plan.devices.ids)}
        self._allowance = Allowance(2000, 10_000)
        self._received = 0
        self._refused: Counter[str] = Counter()
        self.send_topic = f"nomaemu/{level(plan.name)}/device/+/send"
        self.broker = Broker(url, authority, self.send_topic, self._receive, notice)
        door.on_start, door.on_uplinks, door.on_end = self._start, self._publish, self._end

    def _start(self) -> None:
        self._format.epoch = datetime.now(UTC)

    def _publish(self, uplinks: list[Uplink]) -> None:
        for uplink in uplinks:
            topic, message = self._format(uplink)
            self.broker.publish(topic, msgspec.json.encode(message))

    def _receive(self, message: MQTTMessage) -> None:
        self._received += 1
        try:
            self._door.send(self._device_of(message), bytes(message.payload))
        except ScenarioError as error:
            if str(error) not in self._refused:
                self._notice(f"a message to {message.topic[:200]} was refused, as {error}")
            self._refused[str(error)] += 1

    def _device_of(self, message: MQTTMessage) -> int:
        if message.retain:
            raise ScenarioError("it was retained from before. Publish without the retain flag.")
        if not self._allowance.take():
            raise ScenarioError(f"over {self._allowance.rate:,g} came in a second. Send fewer.")
        name = message.topic.split("/")[-2]
        number = self._numbers.get(unquote(name), self._numbers.get(name))
        if number is None:
            raise ScenarioError("no device has that id. `nomaemu check` and devices.csv show them.")
        return number

    def _end(self) -> dict[str, Any]:
        broker = self.broker
        broker.close()
        figures = {
            "published": broker.published,
            "unpublished": broker.offered - broker.published,
            "received": self._received,
            "refused": self._refused.total(),
            "outages": broker.outages,
        }
        warnings = [
            f"{count:,} message(s) to devices were refused, each as {reason}"
            for reason, count in self._refused.items()
        ]
        if figures["unpublished"]:
            warnings.append(
                f"{figures['unpublished']:,} of {broker.offered:,} uplinks could not be published, "
                "as the broker was away. Run the saved directory with --mqtt to publish them all."
            )
        return {"mqtt": figures, "warnings": warnings}
