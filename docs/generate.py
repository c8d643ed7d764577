"""Rewrites what is derived from the code: `make docs`. A test holds the results up to date."""

import contextlib
import inspect
import json
import re
import shutil
import tempfile
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import msgspec
import numpy as np

import nomaemu
from nomaemu.protocol import frames, messages
from nomaemu.protocol.codec import element_type
from nomaemu.scenarios import schema
from nomaemu.scenarios.base import choices
from nomaemu.trace.pcap import DISSECTOR, current_dissector

DOCS = Path(__file__).resolve().parent
TABLES = {
    "Top level": schema.Scenario,
    "`[devices]`": schema.Devices,
    "`[base_stations]`": schema.BaseStations,
    "Both `[devices]` and `[base_stations]`": schema.Placement,
    "`[radio]`": schema.Radio,
    "`[access]`": schema.Access,
    "`[traffic]`": schema.Traffic,
    "`[energy]`": schema.Energy,
    "`[feedback]`": schema.FeedbackChannel,
    "`[run]`": schema.Run,
    "`[[groups]]`": schema.Group,
    "`[[events]]`": schema.Event,
}
WIRE_UNITS = {
    "slot": "slot slots start end next_slot known acknowledged Announcement.busy Levels.busy "
    "Sighting.firsts next_arrival",
    "offset": "offsets firsts repeats refused kept Tally.acknowledged",
    "slots": "jitter_slots ack_delay_slots cycle_slots frame_slots waited busy",
    "node": "number first node device devices senders members served replicating",
    "count": "hosts count per_process cell_size decoded unheard unheard_in_cell order channels "
    "max_attempts places counts sic_depth width outcomes max_evaluations StationSetup.devices "
    "Feedback.served Broadcast.served",
    "index": "place stations Attempts.channels",
    "packets": "queue_packets offered overflowed cleared queued",
    "packets/slot": "TrafficSetup.rate",
    "0 to 1": "p initial_p earlier_p shares sic_residual",
    "ratio": "y y_mean y_variance own_share sums gains threshold",
    "natural log": "regret",
    "log of bit/s": "objective earlier_objective predicted_mean predicted_std",
    "bit/s": "rate rates rate_sum",
    "(bit/s)²": "rate_squares",
    "s": "patience_s",
    "Hz": "bandwidth_hz",
    "mW": "noise_mw rest_mw power_mw",
    "dBm": "tx_power_dbm powers_dbm",
    "dB": "path_loss_db",
    "": "seed pid items signals",
}
"""The wire's fields by their unit. `Message.field` goes before a bare `field`."""


def table(header, rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def one_line(described):
    return " ".join(inspect.getdoc(described).split())


def key_row(name, field):
    unset = field.is_required() or field.default is None
    words = [f"`{json.dumps(choice)}`" for choice in choices(field.annotation)]
    listed = f" One of {', '.join(words)}." if len(words) > 1 else ""
    return (
        f"`{name}`",
        "" if unset else f"`{json.dumps(field.default)}`",
        field.description + listed,
    )


def scenario_keys():
    for title, model in TABLES.items():
        shared = schema.Placement.model_fields if schema.Placement in model.__bases__ else {}
        rows = [
            key_row(name, field)
            for name, field in model.model_fields.items()
            if field.description and name not in shared
        ]
        opening = "" if model in (schema.Scenario, schema.Placement) else f"{one_line(model)}\n\n"
        yield f"## {title}\n\n{opening}{table(('Key', 'Default', 'Meaning'), rows)}"


def wire_type(annotation):
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is np.ndarray:
        return f"{element_type(annotation)}[]"
    if origin is Literal:
        return " or ".join(map(json.dumps, parts))
    if origin in (Union, UnionType):
        return " or ".join(map(wire_type, parts))
    if origin is Annotated:
        return wire_type(parts[0])
    if origin is list:
        return f"list of {wire_type(parts[0])}"
    if origin is tuple:
        return f"[{', '.join(map(wire_type, parts))}]"
    others = {dict: "map", bytes: "bin", NoneType: "nil", Any: "message"}
    return others.get(origin or annotation, annotation.__name__)


def wire_field(kind, field):
    """A number must have a unit, so a new field cannot go without."""
    text = f"`{field.name}` {wire_type(field.type)}"
    if not re.search(r"\b(u?int|float)(32|64)?\b", text):
        return text
    owner = next(each for each in kind.__mro__[::-1] if hasattr(each, field.name))
    for name in (f"{owner.__name__}.{field.name}", field.name):
        for unit, names in WIRE_UNITS.items():
            if name in names.split():
                return f"{text} ({unit})" if unit else text
    raise LookupError(f"{kind.__name__}.{field.name} has no unit. Add it to WIRE_UNITS.")


def wire_fields(kind):
    inherited = kind.__base__.__struct_fields__
    lines = [wire_field(kind, field) for field in msgspec.structs.fields(kind)[len(inherited) :]]
    if inherited:
        lines.insert(0, f"Those of `{kind.__base__.__name__}`")
    return "<br>".join(lines)


def message_table():
    def row(kind):
        answer = messages.ANSWERS.get(kind)
        way = "from a node" if kind not in messages.ANSWERS else "no answer"
        way = f"answered by `{answer.__name__}`" if answer else way
        since = f"; version {kind.since}" if kind.since > 1 else ""
        name = f"`{kind.__name__}`<br>{kind.traffic}; {way}{since}"
        return name, wire_fields(kind), one_line(kind)

    return table(("Message", "Fields, in order", "Meaning"), map(row, messages.MESSAGES))


def frame_table():
    rows = [(f"`{kind.__name__}`", wire_fields(kind), one_line(kind)) for kind in frames.FRAMES]
    return table(("Frame", "Fields, in order", "Meaning"), rows)


def filled(path, **parts):
    text = path.read_text("utf-8")
    for name, part in parts.items():
        opening = f"<!-- generated: {name} -->\n"
        start = text.index(opening) + len(opening)
        text = text[:start] + part + text[text.index("<!-- end -->", start) :]
    return text


def current():
    """Each generated file, and what it should hold."""
    reference, protocol = DOCS / "scenario-reference.md", DOCS / "protocol.md"
    return {
        reference: filled(reference, keys="\n".join(scenario_keys())),
        protocol: filled(protocol, messages=message_table(), frames=frame_table()),
        DISSECTOR: current_dissector(),
    }


def draw_tutorial():
    """Runs the tutorial's code, and keeps its pictures."""
    code = re.findall(
        r"^```python\n(.*?)^```", (DOCS / "tutorial.md").read_text("utf-8"), re.M | re.S
    )
    (DOCS / "tutorial").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(code), {"__name__": "example"})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS / "tutorial")


def draw_bad_day():
    figure = nomaemu.run("bad-day").plot_timeline()
    figure.savefig(DOCS / "timeline.png", dpi=90)


if __name__ == "__main__":
    draw_tutorial()
    draw_bad_day()
    for path, text in current().items():
        path.write_text(text, "utf-8")
