"""Every message that a node sends or receives. `docs/protocol.md` is generated from here.

Nodes are numbered: the devices from 0, then the base stations, then the controller.
Slot ranges are half open. Fields are positional on the wire and in traces, so a new field goes
last and has a default.
"""

from typing import Any, ClassVar, Literal, Protocol

import msgspec
import numpy as np
from numpy.typing import NDArray

PROTOCOL_VERSION = 4
OLDEST_VERSION = 1
"""Later versions only add messages and last fields, so its nodes can join a run that needs none."""
EMULATOR = -1
"""The emulator's number as a sender or receiver."""
NEVER = 1 << 62
"""The next transmission slot of a silent device."""
SENDER_BITS = 20
"""The low bits of a packed signal that hold its sender."""
SENDER_MASK = (1 << SENDER_BITS) - 1
FRAME_SIGNALS = 64
"""A station that keeps a frame gets this many signals of each slot, and the sum of the others."""
UNHEARD, MOST_ANNOUNCED = 255, 126

Role = Literal["device", "basestation", "controller"]
Traffic = Literal["radio", "signalling", "emulation", "unknown"]
U8 = NDArray[np.uint8]
U32 = NDArray[np.uint32]
U64 = NDArray[np.uint64]
I64 = NDArray[np.int64]
F32 = NDArray[np.float32]
F64 = NDArray[np.float64]


class Message(msgspec.Struct, frozen=True, array_like=True, tag=True, gc=False):
    """`traffic` says whether a real network would carry the message, and as what."""

    traffic: ClassVar[Traffic] = "emulation"
    since: ClassVar[int] = 1


class Node(Protocol):
    """A state machine without I/O: a message in, its answer (if it has one) out."""

    def handle(self, message: Message) -> Message | None: ...


# To and from a device


class DeviceSetup(Message, frozen=True):
    """Gives a device its identity and policy. With no `initial_p` it draws one.

    `source` is the text of the user's policy file, so that remote nodes need no copy of it.
    """

    number: int
    id: str
    seed: int
    algorithm: str
    initial_p: float | None
    options: dict[str, Any]
    source: str = ""


class Link(Message, frozen=True):
    """The outcome of attaching: is the device switched on, and does a station reach it?

    `cell_size` is the number of devices that station serves, as its beacon announces.
    """

    slot: int
    present: bool
    in_range: bool
    cell_size: int


class Status(Message, frozen=True):
    """A device's state after an input. It cancels the transmissions it announced before.

    `regret` is the device's own estimate of the log rate it loses by not having settled.
    """

    p: float
    next_slot: int
    regret: float


class Poll(Message, frozen=True):
    """Asks a device for its transmissions before slot `end`."""

    traffic = "radio"
    start: int
    end: int


class Transmissions(Message, frozen=True):
    """The slots in which a device transmits, counted from `start`, and the first one after."""

    traffic = "radio"
    start: int
    offsets: U32
    next_slot: int


class Feedback(Message, frozen=True):
    """What a device hears of one window, delivered at `slot`.

    `y` is the stations' summed feedback in each slot where this device transmitted; `y_mean` and
    `y_variance` cover the whole window. `own_share` is the part of `y_mean` that this device
    earned. `decoded` and `rate` acknowledge its own transmissions. Of the `served`
    devices in the network, `unheard` had no decode; `unheard_in_cell` of those share its cell.
    """

    traffic = "signalling"
    slot: int
    start: int
    end: int
    y: F32
    y_mean: float
    y_variance: float
    own_share: float
    decoded: int
    rate: float
    served: int
    unheard: int
    unheard_in_cell: int


class Timeout(Message, frozen=True):
    """The device's own timer: a window has ended and its feedback has not come."""

    slot: int


class Probe(Message, frozen=True):
    """Starts one half of a device's turn: until `end`, transmit always, as usual, or never."""

    traffic = "signalling"
    slot: int
    end: int
    mode: Literal["always", "usual", "silent"]


class Aggregate(Message, frozen=True):
    """Ends a turn: each station's `order` power sums, one station after another."""

    traffic = "signalling"
    slot: int
    order: int
    sums: F64


class Assign(Message, frozen=True):
    """One device's part of the controller's assignment."""

    traffic = "signalling"
    slot: int
    p: float


class Commit(Message, frozen=True):
    """Learning is over: settle on the final p."""

    slot: int


# To and from a device with a queue


class TrafficSetup(Message, frozen=True):
    """Gives a device its packets: `rate` a slot as `arrivals` says, and one in each of `slots`.

    A device keeps a queue if it is `queued`, or if its algorithm is a protocol. `max_attempts` is
    0 for no limit. The queue holds `queue_packets`, with the one that is being sent.
    """

    since = 2
    queued: bool
    arrivals: Literal["saturated", "bernoulli", "poisson", "periodic", "file"]
    rate: float
    jitter_slots: float
    slots: I64
    queue_packets: int
    acknowledged: bool
    max_attempts: int
    ack_delay_slots: int
    channels: int
    tx_power_dbm: float


class DutyCycledSetup(TrafficSetup, frozen=True):
    """The `TrafficSetup` of a device whose attempts must be at least `cycle_slots` apart."""

    since = 3
    cycle_slots: int


def cycle_of(traffic: TrafficSetup) -> int:
    return traffic.cycle_slots if isinstance(traffic, DutyCycledSetup) else 1


class Beacon(Message, frozen=True):
    """Precedes a `Link`: the mean loss to the station, and the device's place in its cell.

    The `places` are shared by the cell's devices that run the same algorithm.
    """

    since = 2
    path_loss_db: float
    place: int
    places: int


class QueueStatus(Status, frozen=True):
    """The `Status` of a device with a queue, which gets `Wake` in place of `Poll`.

    A `protocol` chooses its own slots. A device that `listens` learns during the evaluation too.
    """

    since = 2
    protocol: bool
    listens: bool


class Wake(Poll, frozen=True):
    """A poll that comes once every announced attempt is over, with those that were
    `acknowledged`."""

    since = 2
    acknowledged: list[int]


class SlottedWake(Wake, frozen=True):
    """The `Wake` of a device that listens or sends replicas. The slots before `known` are over.

    A listener gets the `codes` of the last of them, as in `Heard`.
    """

    since = 3
    known: int
    codes: bytes


class Heard(Message, frozen=True):
    """Precedes a tally or an update of such a device, and repeats what each wake said.

    `codes` has a byte for each of the slots just before `known`: twice the signals that its station
    decoded, at most 126, plus 1 if anything else was there. It is 255 if the device missed that.
    """

    since = 3
    traffic = "signalling"
    known: int
    codes: bytes


def news_code(code: int, decoded: int, more: bool) -> int:
    """A slot's code, with what was heard on one more channel."""
    return 2 * min(code // 2 + decoded, MOST_ANNOUNCED) + (1 if more else code % 2)


class Attempts(Transmissions, frozen=True):
    """The attempts that the device is sure of. `next_slot` is the earliest that it may add.

    `channels` and `gains` (over its usual power) are empty unless it chose one. A channel of −1
    is a random one.
    """

    since = 2
    channels: list[int]
    gains: list[float]


class Tally(Message, frozen=True):
    """Precedes every input: the slots since the last tally, from `start`, with an acknowledgement.

    It repeats what each `Wake` said, so that a trace without radio traffic can be replayed.
    """

    since = 2
    traffic = "signalling"
    start: int
    end: int
    acknowledged: U32


class Update(Message, frozen=True):
    """An input to a few devices, after a step on a track, which gives the mean loss to the station.

    It takes a tally's place, with the slots that were `acknowledged` since the last of either.
    """

    since = 3
    traffic = "signalling"
    slot: int
    acknowledged: list[int]
    path_loss_db: float


class Packets(Update, frozen=True):
    """An update that brings packets from outside the run. They arrive in these `slots`."""

    since = 4
    slots: I64


class Glance(Message, frozen=True):
    """Asks, for a live run's view, what a queue has done since `start`. It changes nothing.

    `acknowledged` is what the next `Wake` will bring.
    """

    since = 4
    traffic = "radio"
    start: int
    end: int
    acknowledged: list[int]


class Sighting(Message, frozen=True):
    """The slots of the first attempts in that time, and how long each packet had `waited`.

    `offered` counts from the last tally.
    """

    since = 4
    traffic = "radio"
    firsts: I64
    waited: I64
    offered: int
    next_arrival: int


class Ledger(Message, frozen=True):
    """What became of a device's packets since the last tally, as far as it knows.

    Each packet first sent in that time has its slot in `firsts`, and how long it had `waited`.
    `queued` packets have not been sent yet, and one more is if it is `sending`. `overflowed` found
    the queue full, and `cleared` were unsent when it was switched off. It had a packet in `busy`
    slots. `counts` are its attempts at each of `powers_dbm`.

    Since version 3 it also has the slots of its other attempts in `repeats`, and those in which
    packets arrived that were `refused` by the full queue, or are `kept` in it and not sent yet.
    """

    since = 2
    firsts: U32
    waited: I64
    offered: int
    overflowed: int
    cleared: int
    queued: int
    sending: bool
    busy: int
    powers_dbm: list[float]
    counts: list[int]
    repeats: U32 | None = None
    refused: U32 | None = None
    kept: U32 | None = None


# To and from a base station


class StationSetup(Message, frozen=True):
    """Gives a station its receiver. The network has this many `devices`."""

    devices: int
    noise_mw: float
    threshold: float
    sic_depth: int
    sic_residual: float
    bandwidth_hz: float


class ReceiverSetup(Message, frozen=True):
    """What differs from one channel and SIC. With `collision`, only a lone signal decodes.

    A station that `acknowledges` keeps its decodes for `Collect`. One that `hears_any` decodes
    other cells' signals too, and meters only what is `Relayed` to it.
    """

    since = 2
    channels: int
    collision: bool
    acknowledges: bool
    hears_any: bool


class SlottedReceiverSetup(ReceiverSetup, frozen=True):
    """The same for a station that `announces` what it heard in each slot, or keeps frames.

    The `replicating` devices send replicas within `frame_slots`, which is otherwise 0.
    """

    since = 3
    announces: bool
    frame_slots: int
    replicating: U32


class Cell(Message, frozen=True):
    """The devices a station takes as its own; the `served` ones among them are in range."""

    members: U32
    served: U32


class Window(Message, frozen=True):
    """Opens a window. With `per_slot`, the station keeps each decode for its broadcast."""

    start: int
    per_slot: bool


class Receptions(Message, frozen=True):
    """What reached a station's antenna in each busy slot, counted from `start`.

    Each offset has a row of `width` entries in `signals`, strongest first: power in mW as a
    float32 in the high 32 bits, sender in the low 20, and 0 for none. `rest_mw` sums the row's
    weaker signals. With several channels, a slot has a row for each busy one.
    """

    traffic = "radio"
    start: int
    offsets: U32
    width: int
    signals: U64
    rest_mw: F32


class Collect(Message, frozen=True):
    """Asks for the decodes since it was last asked."""

    since = 2
    traffic = "radio"


class Decodes(Message, frozen=True):
    """The slot and the sender of each decode, in order of time. They are the acknowledgements.

    Only a station that hears any signal gives `rates`.
    """

    since = 2
    traffic = "radio"
    slots: I64
    senders: U32
    rates: F64


class SlottedCollect(Collect, frozen=True):
    """Such a station's `Collect`, which says that the slots before `end` are over."""

    since = 3
    end: int


class Announcement(Decodes, frozen=True):
    """Its decodes, and the `codes` of its `busy` slots, as in `Heard`.

    A packet with replicas counts as decoded in the last slot of its frame.
    """

    since = 3
    busy: I64
    codes: bytes


class Relayed(Decodes, frozen=True):
    """Every station's decodes of this station's own devices, as a network server passes them on."""


class Backlogs(Message, frozen=True):
    """What decoded packets carried: the share of the window in which their sender had a packet."""

    since = 2
    traffic = "signalling"
    devices: U32
    shares: F32


class Close(Message, frozen=True):
    """Closes the open window."""

    end: int


class Report(Message, frozen=True):
    """A station's meter for one window, for each device that is a member or was decoded.

    `rate_sum` and `rate_squares` add up the rates of the decoded slots. `outcomes` counts the
    slots of every channel that were idle, lost, and decoded to depth 1, 2, … up to `sic_depth`.
    """

    start: int
    end: int
    devices: U32
    decoded: I64
    rate_sum: F64
    rate_squares: F64
    outcomes: I64


class Peek(Message, frozen=True):
    """Asks, for a live run's view, what the meter of the open window reads. It changes nothing."""

    since = 4
    traffic = "radio"


class Reading(Message, frozen=True):
    """How often each of these devices has been `decoded` in the open window."""

    since = 4
    traffic = "radio"
    devices: U32
    decoded: I64


class Publish(Message, frozen=True):
    """Asks for the feedback of the window just closed."""


class Broadcast(Message, frozen=True):
    """A station's one number a slot, Σ r_k(t) / R̄_k, for the slots where it is not zero.

    r_k(t) is the rate of a decode, and R̄_k its sender's mean over the window. Each term is
    weighted by the sender's share in the last `Backlogs`, if it has one. `unheard` of its `served`
    devices had no decode. After any `Backlogs`, that is 0 if over a tenth of the slots were idle.
    """

    traffic = "signalling"
    start: int
    offsets: U32
    y: F32
    served: int
    unheard: int


class Compare(Message, frozen=True):
    """Asks for the effect of `device`, from the last two windows: its probe, then its silence."""

    device: int
    order: int


class PowerSums(Message, frozen=True):
    """Σ Q_k, Σ Q_k², … over a station's own devices, the prober left out.

    After a probe at the usual p_i they are sums of powers of p_i Q_k, and the device divides.
    """

    traffic = "signalling"
    sums: F64


class Survey(Message, frozen=True):
    """Asks for the levels since the last survey, and says whether to `go_on` measuring them."""

    since = 4
    go_on: bool


class Levels(Message, frozen=True):
    """The whole power at a station's antenna in each `busy` slot, whoever sent it.

    Each decode has its slot in `slots` and its sender in `senders`. `served` is as in `Cell`.
    """

    since = 4
    traffic = "signalling"
    served: U32
    busy: I64
    power_mw: F32
    slots: I64
    senders: U32


# To and from the controller


class ControllerSetup(Message, frozen=True):
    """Starts the controller, which assigns p to `devices` and maximises the mean of `served`.

    An empty `initial_p` means a random start. `earlier_p` (one sample after another) and
    `earlier_objective` hold an earlier run's samples, which cost no evaluations.
    """

    seed: int
    algorithm: str
    options: dict[str, Any]
    max_evaluations: int
    devices: U32
    served: U32
    initial_p: F64
    earlier_p: F64
    earlier_objective: F64


class Observation(Message, frozen=True):
    """The stations' reports on the window run at the last assignment."""

    traffic = "signalling"
    reports: list[Report]


class Assignment(Message, frozen=True):
    """The p to try next or, if `final`, to keep.

    `objective` is what the last window gave, beside what the model had predicted for it.
    A final assignment says if the search `converged`, and may carry the `model` (an npz file).
    """

    traffic = "signalling"
    p: F64
    final: bool = False
    converged: bool = False
    objective: float | None = None
    predicted_mean: float | None = None
    predicted_std: float | None = None
    model: bytes = b""


class SurveyAssignment(Assignment, frozen=True):
    """A p for a window in which the stations measure levels, from which classes are formed."""

    since = 4


class SurveyObservation(Observation, frozen=True):
    """It follows such a window, with the `levels` of the `stations` that have these indexes."""

    since = 4
    stations: list[int]
    levels: list[Levels]


ANSWERS: dict[type[Message], type[Message] | None] = {
    DeviceSetup: None,
    Link: Status,
    Poll: Transmissions,
    Feedback: Status,
    Timeout: Status,
    Probe: Status,
    Aggregate: Status,
    Assign: Status,
    Commit: Status,
    TrafficSetup: None,
    DutyCycledSetup: None,
    Beacon: None,
    Wake: Attempts,
    SlottedWake: Attempts,
    Heard: None,
    Tally: Ledger,
    Update: Status,
    Packets: Status,
    Glance: Sighting,
    StationSetup: None,
    ReceiverSetup: None,
    SlottedReceiverSetup: None,
    Cell: None,
    Window: None,
    Receptions: None,
    Collect: Decodes,
    SlottedCollect: Announcement,
    Relayed: None,
    Close: Report,
    Peek: Reading,
    Backlogs: None,
    Publish: Broadcast,
    Compare: PowerSums,
    Survey: Levels,
    ControllerSetup: Assignment,
    Observation: Assignment,
    SurveyObservation: Assignment,
}
"""Each message that a node can receive, and the one answer that it must give."""

VARIANTS: dict[type[Message], type[Message]] = {QueueStatus: Status, SurveyAssignment: Assignment}
"""The answers that may take another's place."""

MESSAGES: tuple[type[Message], ...] = tuple(
    dict.fromkeys([*(kind for pair in ANSWERS.items() for kind in pair if kind), *VARIANTS])
)


def unpack_signals(signals: U64) -> tuple[I64, F32]:
    """The sender and the power in mW of each packed signal."""
    senders = (signals & np.uint64(SENDER_MASK)).astype(np.int64)
    return senders, (signals >> np.uint64(32)).astype(np.uint32).view(np.float32)
