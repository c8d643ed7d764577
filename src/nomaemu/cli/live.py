"""The options of `run` that make it live."""

import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

import typer

from nomaemu.cli.plain_help import PlainCommand
from nomaemu.cli.terminal import say, warn

if TYPE_CHECKING:
    from nomaemu.live.session import Session
    from nomaemu.scenarios.schema import Scenario

Watch = Annotated[
    str | None,
    typer.Option(
        metavar="[HOST:PORT]", help="Serve a page to watch and steer. [default: 127.0.0.1:8765]"
    ),
]
Mqtt = Annotated[
    str | None,
    typer.Option(metavar="URL", help="Publish each packet to this broker: mqtt://HOST:PORT."),
]
MqttFormat = Annotated[
    Literal["chirpstack", "ttn"] | None,
    typer.Option(case_sensitive=False, help="Whose uplinks to publish. [default: chirpstack]"),
]
MqttAuthority = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="With mqtts://, the authority of the broker's certificate."),
]


class RunCommand(PlainCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Typer has no option whose value is optional, so a bare `--watch` gets an empty one."""
        words = list(args)
        for place, word in enumerate(args[: args.index("--") if "--" in args else None]):
            following = "".join(args[place + 1 : place + 2])
            if word == "--watch" and not re.fullmatch(r"\d+|(?!-)[^/]*:[^/]*", following):
                words[place] = "--watch="
        return super().parse_args(ctx, words)


class Flags(NamedTuple):
    watch: Watch
    mqtt: Mqtt
    mqtt_format: MqttFormat
    mqtt_ca: MqttAuthority

    def session(
        self, source: str, scenario: "Scenario", settings: Mapping[str, Any]
    ) -> "Session | None":
        """None unless the run is live. `settings` are those of the command line."""
        from nomaemu.scenarios.base import ScenarioError

        if self.mqtt is None and (self.mqtt_format or self.mqtt_ca):
            raise ScenarioError("--mqtt-format and --mqtt-ca need a broker. Add --mqtt URL.")
        if self.watch is None and self.mqtt is None:
            return None
        from nomaemu.live.session import Session

        return Session(
            watch=self.watch,
            mqtt=self.mqtt,
            mqtt_format=self.mqtt_format or "chirpstack",
            mqtt_ca=self.mqtt_ca,
            pace=_chosen_pace(source, scenario, settings, watched_only=self.mqtt is None),
            say=say,
            warn=warn,
        )


def _chosen_pace(
    source: str, scenario: "Scenario", settings: Mapping[str, Any], *, watched_only: bool
) -> float | None:
    """None if the user has left it open.

    A script that says how long its run is does not want it drawn out for an audience.
    """
    from nomaemu.results.rundir import MARKER
    from nomaemu.scenarios.loader import SHIPPED, find_scenario

    folder = find_scenario(source).parent
    given = {name.removeprefix("run.") for name in settings}
    if folder != SHIPPED and not (folder / MARKER).exists():  # A saved one spells every key out.
        given |= scenario.run.model_fields_set
    if scenario.run.pace or "pace" in given:
        return scenario.run.pace
    scripted = not sys.stderr.isatty() and given & {"duration_s", "evaluation_slots"}
    return 0.0 if watched_only and scripted else None
