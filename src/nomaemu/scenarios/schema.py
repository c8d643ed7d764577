"""Every scenario key. `docs/scenario-reference.md` is generated from these tables.

A key whose default is None gets its value from the rest of the scenario (see `defaults.py`).
"""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from nomaemu.scenarios.base import Table, fold_case, html_table

FORMAT_VERSION = 4
MAX_DEVICES = 200_000
MAX_STATIONS = 10_000
MAX_LINKS = 50_000_000
"""Up to this many devices × stations, every link's mean power is kept."""

MAX_SLOTS = 10**12
MAX_WINDOW_SLOTS = 50_000_000
MAX_METRES = 1e8
MAX_EVENTS = 100_000

CONTROLLER_ALGORITHMS = ("icnn", "nelder-mead", "bobyqa", "cobyla", "uniform")
PROTOCOLS = (
    "backoff",
    "aloha-q",
    "power-levels",
    "age-threshold",
    "tdma",
    "pseudo-bayesian",
    "tree",
    "irsa",
)
ALGORITHMS = ("concurrent-br", "sequential-br", *CONTROLLER_ALGORITHMS, "fixed", *PROTOCOLS)

Probability = Annotated[float, Field(ge=0, le=1)]
Metres = Annotated[float, Field(ge=-MAX_METRES, le=MAX_METRES)]
Height = Annotated[float, Field(ge=0, le=1e6)]
Point = Annotated[list[Metres], Field(min_length=2, max_length=2)]
Dbm = Annotated[float, Field(ge=-150, le=150)]
Slot = Annotated[int, Field(ge=0, le=MAX_SLOTS)]
Slots = Annotated[int, Field(ge=1, le=MAX_SLOTS)]
Bits = Annotated[int, Field(ge=1, le=32)]
Id = str | int
LogColumns = dict[str, str | int | bool]
Algorithm = Annotated[str, BeforeValidator(lambda name: fold_case(name, ALGORITHMS))]


def key(default: Any, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **limits)


class Degrees(Table):
    lat: float = Field(ge=-90, le=90)
    lon: float = Field(ge=-180, le=180)


class Placement(Table):
    """The keys that `[devices]` and `[base_stations]` share."""

    positions: list[Annotated[list[Metres], Field(min_length=2, max_length=3)]] | None = key(
        None,
        "`list`: `[[x, y], …]` in metres, or `[[lon, lat], …]` with `units`. A third value is "
        "the height.",
        min_length=1,
    )
    ids: list[Id] | None = key(None, "Ids, unless a file gives them. By default 0, 1, 2, …")
    path: str | None = key(None, "`file`: the position file, relative to the scenario.")
    columns: list[str] | dict[str, str | int | bool] | None = key(
        None, "`file`: what each column means, in order, or a table from meaning to column."
    )
    units: Literal["metres", "degrees"] | None = key(
        None, "`list`, `file`: what x and y are in, where the input does not say."
    )
    crs: str | None = key(None, '`list`, `file`: the map grid of x and y, such as `"EPSG:25830"`.')
    origin: Degrees | None = key(
        None, "`list`, `file`: `{lat, lon}` of the point x = y = 0, to pair metres with degrees."
    )
    encoding: str | None = key(None, "`file`: the text encoding, if it is not found by itself.")
    separator: str | None = key(
        None, '`file`: the separator; `" "` is any white space.', min_length=1, max_length=1
    )
    decimal: Literal[".", ","] | None = key(None, "`file`: the decimal mark.")
    header: bool | None = key(None, "`file`: whether a first row of numbers is a header.")
    sheet: str | None = key(None, "`file`: the worksheet, layer or JSON collection to read.")
    height_m: Height | None = key(None, "Antenna height where no column gives one. By default 0.")


class Devices(Placement):
    """Where the devices are."""

    layout: Literal["uniform", "disc", "grid", "clusters", "list", "file"] | None = key(
        None, "By default `list` with `positions`, `file` with `path`, else `uniform`."
    )
    count: int | None = key(None, "How many to place.", ge=1, le=MAX_DEVICES)
    seed: int | None = key(
        None,
        "Fixes the generated layout, stations too, while the run's seed varies.",
        ge=0,
        lt=2**63,
    )
    side_m: float | None = key(
        None, "The side of the square. By default 1000.", gt=0, le=MAX_METRES
    )
    radius_m: float | None = key(None, "`disc`: its radius. By default 500.", gt=0, le=MAX_METRES)
    centre: Literal["base_stations"] | Point | None = key(
        None, 'Where a generated layout is centred: `[x, y]`, or `"base_stations"`. By default 0.'
    )
    clusters: int | None = key(
        None, "`clusters`: how many, at random centres. By default 3.", ge=1, le=MAX_DEVICES
    )
    centres: Literal["base_stations"] | Annotated[list[Point], Field(min_length=1)] | None = key(
        None, '`clusters`: their centres, or `"base_stations"` for one around each.'
    )
    weights: list[Annotated[float, Field(gt=0, le=1e12)]] | None = key(
        None, "`clusters`: their relative sizes. By default equal.", min_length=1
    )
    spread_m: Height | list[Height] | None = key(
        None, "`clusters`: the standard deviation, or one for each. By default `side_m` / 20."
    )


class BaseStations(Placement):
    """Where the base stations are."""

    layout: Literal["kmeans", "grid", "hexagonal", "list", "file"] | None = key(
        None, "By default `list` with `positions`, `file` with `path`, else `kmeans`."
    )
    count: int | None = key(None, "How many to place.", ge=1, le=MAX_STATIONS)
    spacing_m: float | None = key(
        None,
        "`hexagonal`: between neighbours. By default they cover the devices.",
        gt=0,
        le=MAX_METRES,
    )


class Radio(Table):
    """The channel and the receiver. The defaults are the paper's."""

    tx_power_dbm: Dbm | list[Dbm] = key(30.0, "Transmit power, or one for each device.")
    frequency_mhz: float = key(900.0, "Carrier frequency.", ge=1e-3, le=1e9)
    path_loss: Literal["log-distance", "hata", "uma", "measured"] | None = key(
        None, "By default `measured` with `links`, else `log-distance`."
    )
    environment: Literal["small-city", "large-city", "suburban", "open"] | None = key(
        None, "`hata`: the surroundings. By default `small-city`."
    )
    line_of_sight: bool | None = key(None, "`uma`: whether links have it. By default false.")
    links: str | None = key(None, "`measured`: a table of mean received powers in dBm.")
    links_columns: LogColumns | None = key(
        None, "`measured`: what its [columns](files.md#when-a-log-is-not-plain) mean."
    )
    links_tx_power_dbm: Dbm | None = key(
        None, "`measured`: the power that they were measured at. By default each device's own."
    )
    path_loss_exponent: float = key(2.0, "`log-distance`: α.", ge=0, le=10)
    reference_distance_m: float = key(1.0, "d0: loss is free-space up to here.", ge=1e-3, le=1e6)
    noise_dbm: float = key(-100.0, "Noise power.", ge=-1000, le=100)
    threshold_db: float = key(-5.1, "The least SINR that decodes.", ge=-100, le=300)
    bandwidth_hz: float = key(1.0, "W: a decode earns W log2(1 + SINR).", ge=1e-6, le=1e15)
    sic_depth: int = key(2, "Signals a station can decode in a slot; 1 is no NOMA.", ge=1)
    sic_residual: Probability = key(0.0, "The share of a cancelled signal that still interferes.")
    channels: int = key(1, "Channels that do not interfere with each other.", ge=1, le=1024)
    receiver: Literal["sic", "collision"] = key(
        "sic", "`collision`: a signal decodes if and only if it is alone on its channel."
    )
    association: Literal["nearest", "strongest", "any"] | None = key(
        None,
        "A device's station. With `any`, every station may decode it. By default `nearest`, or "
        "`strongest` on measured links.",
    )
    neighbours: Literal["auto", "all"] | Annotated[int, Field(ge=1, le=MAX_STATIONS)] = key(
        "auto",
        "The stations that fade a device's signal and feed it back, or their number. `auto` is "
        "`all` up to 32 stations.",
    )
    fading: Literal["rayleigh", "rician", "none"] = key("rayleigh", "Drawn anew each slot.")
    rician_k_db: float = key(6.0, "Rician: line-of-sight over scattered power.", ge=-100, le=100)
    shadowing_db: float = key(
        0.0, "Standard deviation of log-normal shadowing, drawn once for each link.", ge=0, le=30
    )
    min_decode_probability: float = key(
        0.01,
        "A device that is decoded less often than this, even alone, is out of range.",
        gt=0,
        le=1,
    )


Rate = Annotated[float, Field(ge=0, le=100)]
Seconds = Annotated[float, Field(gt=0, le=1e15)]
Milliamps = Annotated[float, Field(ge=0, le=1e6)]


class Traffic(Table):
    """The packets that devices have to send. Without this table they always have one."""

    arrivals: Literal["saturated", "bernoulli", "poisson", "periodic", "file"] | None = key(
        None, "By default `file` with `path`, else `bernoulli`."
    )
    rate: Rate | list[Rate] | None = key(None, "Packets a slot for a device, or one for each.")
    interval_s: Seconds | list[Seconds] | None = key(None, "Or the mean time between packets.")
    jitter_s: float | None = key(
        None, "`periodic`: each packet is late by a random time up to this.", ge=0, le=1e15
    )
    path: str | None = key(None, "`file`: a table with a time and a device for each packet.")
    columns: LogColumns | None = key(
        None, "`file`: what its [columns](files.md#when-a-log-is-not-plain) mean."
    )
    queue_packets: int | None = key(
        None, "The queue's size, with the packet being sent. By default 64.", ge=1, le=1_000_000
    )
    acknowledged: bool | None = key(None, "By default true. If false, each packet is sent once.")
    max_attempts: int | None = key(
        None, "A packet is dropped after this many. By default there is no limit.", ge=1, le=10**9
    )
    ack_delay_slots: Slot | None = key(None, "How late an outcome is known. By default 0.")
    ack_loss: Probability | None = key(None, "The chance that an acknowledgement is lost.")
    duty_cycle: float | None = key(
        None,
        "After an attempt, the device is silent for 1 / `duty_cycle` − 1 slots, rounded up.",
        ge=1e-9,
        le=1,
    )


class Energy(Table):
    """What a device's radio draws. The defaults are those of an SX1276."""

    battery_mah: float = key(2400.0, "The battery's capacity.", gt=0, le=1e12)
    voltage_v: float = key(3.3, "Its voltage.", gt=0, le=1e4)
    transmit_ma: Milliamps | None = key(
        None, "By default 20, 29, 87 and 120 mA at 7, 13, 17 and 20 dBm, and in proportion between."
    )
    receive_ma: Milliamps = key(11.5, "While it listens for an acknowledgement.")
    sleep_ua: Milliamps = key(0.2, "At all other times, in µA.")
    transmit_s: Seconds | None = key(None, "The length of an attempt. By default one slot.")
    receive_s: float | None = key(
        None,
        "How long it listens after an acknowledged attempt. By default one slot.",
        ge=0,
        le=1e15,
    )
    self_discharge_per_year: Probability | None = key(
        None, "The share of its capacity that the battery loses in a year. By default none."
    )


class Access(Table):
    """How p is chosen. Keys of another algorithm than the chosen one only give a warning."""

    algorithm: Algorithm = key(
        "concurrent-br", f"{', '.join(f'`{name}`' for name in ALGORITHMS)}, or `FILE.py:Class`."
    )
    initial_p: Literal["random"] | Probability | list[Probability] = key(
        "random", "The starting p, or one for each device."
    )
    max_slots: Slots | None = key(None, "Cap on learning.")
    window_slots: int | None = key(
        None, "One length for every window, or for each half of a turn.", ge=1, le=MAX_WINDOW_SLOTS
    )
    idle_windows: Literal["merged", "kept"] = key(
        "merged",
        "With traffic, whether a window in which little was sent [runs on](packets.md#idle-time).",
    )
    tolerance: float | None = key(
        None, "Learning stops once the estimated loss of score is below this.", ge=0
    )
    preset: Literal["default", "paper"] = key(
        "default", "`icnn`, `sequential-br`: `paper` is the algorithm as printed."
    )
    tracking: bool = key(False, "`concurrent-br`: keep adapting until `max_slots`.")
    probe: Literal["contrast", "silence"] | None = key(
        None, "`sequential-br`: compare silence with p = 1, or (the paper's) with the current p."
    )
    order: int = key(5, "`sequential-br`: K, the number of power sums.", ge=1, le=20)
    picking: Literal["shuffled", "random"] | None = key(
        None, "`sequential-br`: shuffled rounds, or (the paper's) with replacement."
    )
    stopping: Literal["noise-aware", "paper"] | None = key(
        None, "`sequential-br`: `paper` stops when one turn changes the objective by `tolerance`."
    )
    back_off: bool | None = key(
        None, "`sequential-br`: open with a short window that lets devices escape a jam."
    )
    schedule: Literal["windows", "turns"] = key(
        "windows", "Your own policy: feedback as for `concurrent-br`, or as for `sequential-br`."
    )
    options: dict[str, Any] = key({}, "A protocol's options, or your own policy's `self.options`.")
    max_evaluations: int | None = key(
        None, "Controller: the budget of windows. By default 1,100.", ge=1, le=1_000_000
    )
    classes: Literal["auto", "none"] | Annotated[int, Field(ge=1, le=256)] = key(
        "auto",
        "Controller: search one p for each of this many [classes](algorithms.md#classes) of like "
        "devices. `auto` is 16 above 16 devices, unless the preset is `paper`.",
    )
    start_from: str | None = key(None, "Controller: a run directory or `samples.csv` to build on.")
    resume: bool | None = key(
        None,
        "`icnn`: skip the rounds that `start_from` finished. By default, if it was cut short.",
    )
    mean: Literal["geometric", "arithmetic"] = key("geometric", "`uniform`: the mean to maximise.")
    initial_samples: int = key(100, "`icnn`: H_0.", ge=1, le=10_000)
    rounds: int = key(10, "`icnn`: T.", ge=1, le=1000)
    samples_per_round: int = key(100, "`icnn`: H_t, samples and random starts.", ge=1, le=10_000)
    beta: list[Annotated[float, Field(ge=0, le=1e6)]] | None = key(
        None, "`icnn`: β for each round. By default it falls evenly from 1 to 0."
    )
    ensemble_size: int = key(10, "`icnn`: E.", ge=1, le=100)
    hidden_layers: int = key(3, "`icnn`: layers of the mean network.", ge=1, le=16)
    hidden_units: int = key(128, "`icnn`: neurons in each.", ge=1, le=1024)
    variance_units: int = key(128, "`icnn`: neurons in the variance head.", ge=1, le=1024)
    elu_gamma: float = key(1.0, "`icnn`: γ of the ELU; above 1 it is not convex.", gt=0, le=1)
    train_steps: int = key(200, "`icnn`: Adam steps a round.", ge=1, le=1_000_000)
    climb_steps: int = key(30, "`icnn`: steps up the confidence bound a round.", ge=1, le=100_000)
    learning_rate: float = key(
        0.1, "`icnn`: Adam's peak rate, as a share of each weight's size.", gt=0, le=1
    )


class Group(Table):
    """Devices that differ from the rest. Give `devices` or `count`."""

    name: str | None = key(None, "Shown in the results. By default `group-1`, `group-2`, …")
    devices: list[Id] | None = key(None, "Their ids.", min_length=1)
    count: int | None = key(None, "Or this many, drawn from those in no other group.", ge=1)
    algorithm: Algorithm | None = key(None, "`fixed`, a best response, a protocol or your own.")
    initial_p: Literal["random"] | Probability | None = key(None, "Their starting p.")
    options: dict[str, Any] | None = key(None, "For a protocol or your own policy.")
    tx_power_dbm: Dbm | None = key(None, "Their transmit power.")
    traffic: Traffic | None = key(None, "Keys of `[traffic]` that differ for them.")


class FeedbackChannel(Table):
    """What happens to feedback on its way to a device."""

    loss: Probability = key(0.0, "The chance that a device misses a feedback message.")
    delay_slots: Slot = key(0, "How late it arrives.")
    bits: Bits = key(32, "Bits for each number; 32 is exact.")


class Event(Table):
    """A change at one moment. Give `slot` or `time_s`."""

    kind: Literal["join", "leave", "move", "fail", "restore", "feedback", "burst", "stop"] = Field(
        description="A device whose first event is `join` is absent until then. `stop` ends the "
        "run, as completed."
    )
    slot: Slot | None = key(None, "When.")
    time_s: float | None = key(None, "When, in virtual seconds.", ge=0, le=1e15)
    devices: list[Id] | None = key(
        None, "`join`, `leave`, `move`, `burst`: their ids.", min_length=1
    )
    count: int | None = key(None, "Or this many; the same count names the same devices.", ge=1)
    station: Id | None = key(None, "`fail`, `restore`: its id.")
    to: Point | Degrees | None = key(None, "`move`: the new `[x, y]`, or `{lat, lon}`.")
    by: Point | None = key(None, "`move`: the step `[east, north]` in metres.")
    path: str | None = key(
        None, "`move`: or a [track](scenarios.md#tracks), whose times count from the event's."
    )
    columns: LogColumns | None = key(None, "`move`: what the track's columns mean.")
    loss: Probability | None = key(None, "`feedback`: the new loss.")
    delay_slots: Slot | None = key(None, "`feedback`: the new delay.")
    bits: Bits | None = key(None, "`feedback`: the new bits.")
    packets: int | None = key(
        None, "`burst`: how many each device gets. By default 1.", ge=1, le=10**6
    )
    spread_s: float | None = key(
        None, "`burst`: each device wakes at a random time within this.", ge=0, le=1e15
    )
    live: bool | None = key(
        None, "It came from outside a [live run](live.md), so nothing is planned around it."
    )


class Run(Table):
    """What is measured, and how the run is carried out."""

    evaluation_slots: Slots | None = key(
        None,
        "The fresh window that gives the rates. By default 1,000 a device, at least 1,000,000; "
        "fewer with [packets](packets.md).",
    )
    warmup_slots: Slot | None = key(
        None,
        "With queues or protocols: the slots before the evaluation. See [packets](packets.md).",
    )
    duration_s: Seconds | None = key(None, "The measured span, in place of `evaluation_slots`.")
    warmup_s: float | None = key(None, "In place of `warmup_slots`.", ge=0, le=1e15)
    measure: Literal["whole", "final"] = key(
        "whole",
        "With traffic: `whole` has the events inside the measurement, and `final` measures only "
        "the network as they leave it.",
    )
    timeline_s: Seconds | None = key(
        None, "The length of a row of `timeline.csv`. By default a round one that gives hundreds."
    )
    packet_log: bool = key(False, "Write `packets.csv`, with a row for each packet.")
    live_packets: str | None = key(
        None, "The packets that came from outside a [live run](live.md), as it saved them."
    )
    loss_causes: bool = key(False, "Count each device's lost attempts by cause.")
    slots_per_message: Slots | None = key(None, "By default as many as lookahead and memory allow.")
    devices_per_process: int = key(1, "More saves memory and time.", ge=1, le=MAX_DEVICES)
    stations_per_process: int = key(1, "The same for base stations.", ge=1, le=MAX_STATIONS)
    slot_seconds: float = key(0.01, "The length of a slot.", ge=1e-9, le=86_400)
    pace: float = key(
        0.0, "Virtual seconds a wall-clock second: 1 is real time, 0 is flat out.", ge=0
    )
    deadline_s: float = key(20.0, "A node silent for this long is lost.", ge=0.5, le=86_400)
    join_timeout_s: float = key(120.0, "How long to wait for nodes to connect.", gt=0, le=86_400)
    on_node_loss: Literal["fail", "continue"] = key("fail", "What a lost node does to the run.")


SLOTS_AND_SECONDS = (("evaluation_slots", "duration_s"), ("warmup_slots", "warmup_s"))
"""The keys of `[run]` that say the same in two units."""


class Scenario(Table):
    """A network and what to do with it. Make one with `load_scenario` or `build_scenario`."""

    format_version: int = key(FORMAT_VERSION, "The version of this format.", ge=1)
    name: str = key("scenario", "By default the file's name.", max_length=200)
    seed: int = key(1, "Decides every random draw.", ge=0, lt=2**63)
    devices: Devices
    base_stations: BaseStations
    radio: Radio = Field(default_factory=Radio)
    access: Access = Field(default_factory=Access)
    traffic: Traffic | None = None
    energy: Energy | None = None
    feedback: FeedbackChannel = Field(default_factory=FeedbackChannel)
    run: Run = Field(default_factory=Run)
    groups: list[Group] = Field(default_factory=list, max_length=1000)
    events: list[Event] = Field(default_factory=list, max_length=MAX_EVENTS)

    def _repr_html_(self) -> str:
        """The keys that were set."""
        tables = self.model_dump(exclude_unset=True, exclude_none=True, exclude={"name"})
        rows = [
            (
                name,
                ", ".join(f"{k} = {v!r:.60}" for k, v in value.items())
                if isinstance(value, dict)
                else f"{value!r:.200}",
            )
            for name, value in tables.items()
            if value != {}
        ]
        return html_table(f"Scenario {self.name}", rows)
