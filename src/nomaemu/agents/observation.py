"""What an agent that acts slot by slot sees, and what its actions mean.

An environment compiles these functions, and a trained agent's device runs them as Python.
"""

import itertools
from collections.abc import Sequence

from nomaemu.agents.queue import NO_SLOT, Queue
from nomaemu.kernels.streams import Stream, stream_words
from nomaemu.protocol.messages import F32

Choice = tuple[int | None, float | None]
"""A channel and a power, where None leaves it to the device."""

_FLOAT32_STEPS = 1 << 24


def choices_of(channels: int, powers_dbm: Sequence[float] | None) -> list[Choice]:
    """Those of the actions from 1 on. Action 0 is silence."""
    numbers: Sequence[int | None] = range(channels) if channels > 1 else [None]
    levels: Sequence[float | None] = [None] if powers_dbm is None else powers_dbm
    return list(itertools.product(numbers, levels))


def names_of(*, listen: bool, draw: bool) -> tuple[str, ...]:
    """The entries of an observation."""
    names = ["ready", "queue", "outcome", "failures", "age", "slot"]
    if listen:
        names += ["heard", "decoded", "collided"]
    if draw:
        names.append("draw")
    return tuple(names)


def is_ready(queue: Queue, slot: int) -> bool:
    may_send = queue.present and queue.open == NO_SLOT and queue.rested <= slot
    return may_send and (queue.saturated or queue.held > 0)


def observe(queue: Queue, slot: int, view: F32) -> None:
    """Fills in all but the draw, from a queue that has reached the slot."""
    outcome = 0
    if queue.awaits and queue.closed == slot:
        outcome = 1 if queue.acknowledged else -1
    shown = queue.protocol
    view[0], view[1], view[2] = is_ready(queue, slot), shown.queue, outcome
    view[3], view[4], view[5] = shown.failures, shown.age, slot
    if queue.listens:
        heard = queue.told == slot
        code = queue.code if heard else 0
        view[6], view[7], view[8] = heard, code >> 1, code & 1


def draw_stream(seed: int, device: int) -> Stream:
    return Stream(*stream_words(seed, "agent", device))


def observe_draw(stream: Stream, view: F32) -> None:
    """Follows `observe`. A device draws only when it is ready, as only then is a protocol asked.

    The number is rounded down, since float32 could round it up to 1.
    """
    view[-1] = int((1 - stream.draw()) * _FLOAT32_STEPS) / _FLOAT32_STEPS if view[0] else 0.0
