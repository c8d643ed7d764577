"""A whole run on the clock: learning or a warm-up, and then the evaluation."""

import numpy as np
import simpy

from nomaemu.emulator.meters.evaluation import BATCHES, batch_ends
from nomaemu.emulator.network import Network, Steps
from nomaemu.emulator.schedules.central import learn_centrally
from nomaemu.emulator.schedules.events import run_events
from nomaemu.emulator.schedules.turns import learn_in_turns
from nomaemu.emulator.schedules.windows import (
    learn_in_windows,
    longest_warmup,
    running_window,
    tracking_slots,
    wait_for_events,
)
from nomaemu.protocol.messages import Commit

_FEWEST_BATCHES = 4
_FIRST_BLOCK_SLOTS = 1 << 12
_LONGEST_BLOCK_SLOTS = 1 << 23


def run_phases(network: Network) -> None:
    try:
        network.clock.run(begin_phases(network))
    finally:
        finish_phases(network)


def finish_phases(network: Network) -> None:
    network.medium.propagation.close()
    network.write_log()


def begin_phases(network: Network, *, may_stop: bool = False) -> simpy.Process:
    """Starts the nodes, and puts the run on the clock.

    A run with packets that `may_stop` early measures its warm-up too, in case that is all it has.
    """
    network.start()
    events = network.clock.process(run_events(network))

    def run() -> Steps:
        yield network.clock.timeout(0)  # Events at slot 0 come first.
        warmup = longest_warmup(network) if may_stop and network.plan.timing.whole else 0
        if warmup:
            network.evaluate(warmup, whole=True)
        while True:
            yield from _learn(network)
            network.feedback.open = False
            yield from wait_for_events(network)
            if not network.plan.timing.whole:
                yield events
            if warmup:
                network.evaluation = None
            network.run_log.learning_slots = network.now
            ending = np.flatnonzero(network.topology.present & ~network.devices.listens).tolist()
            network.devices.tell([(device, Commit(network.now)) for device in ending])
            try:
                yield from _evaluate(network)
                return
            except simpy.Interrupt:
                _give_up_evaluation(network)
                network.feedback.open = True

    return network.clock.process(run())


def _give_up_evaluation(network: Network) -> None:
    """An event from outside has changed the network, so the devices learn again."""
    network.close_window()
    evaluation, network.evaluation = network.evaluation, None
    if evaluation and evaluation.total:
        network.record(evaluation.total.rates(), evaluation.p, "waiting")
    network.run_log.learning, network.run_log.learning_slots = "unfinished", None


def _learn(network: Network) -> Steps:
    plan = network.plan
    schedule = plan.population.schedule
    if schedule == "none":
        network.run_log.learning = "none"
        if plan.timing.last_event:
            network.pacing.begin("running to the last event", network.now, plan.timing.last_event)
        return
    network.pacing.begin("learning", network.now, plan.learning.max_slots)
    if schedule == "windows":
        yield from learn_in_windows(network)
    elif schedule == "turns":
        yield from learn_in_turns(network)
    elif plan.search:
        yield from learn_centrally(network, plan.search)


def _evaluate(network: Network) -> Steps:
    """Blocks grow, so that a run that ends early still has rates.

    Unless the whole run is measured, a lost node makes this another network, and it starts again.
    """
    slots = network.plan.timing.evaluation_slots
    count, block, revision = BATCHES, _FIRST_BLOCK_SLOTS, network.attachment.revision
    network.pacing.begin("evaluating", network.now, slots)
    if network.devices.listens.any():  # Their windows are short already, and must be even.
        block = _LONGEST_BLOCK_SLOTS
        count = min(count, max(2 * slots // tracking_slots(network), _FEWEST_BATCHES))
    evaluation = network.evaluation or network.evaluate(
        slots, count, whole=network.plan.timing.whole
    )
    ends = batch_ends(network.now, slots, count)
    for end in ends:
        while (left := end - network.now) > 0:
            room = left if block == _LONGEST_BLOCK_SLOTS else 0
            yield from running_window(network, min(block, left), room, ends[-1])
            block = min(8 * block, _LONGEST_BLOCK_SLOTS)
            if network.attachment.revision != revision and not evaluation.whole:
                network.evaluation = None
                yield from _evaluate(network)
                return
    assert evaluation.total is not None
    network.record(evaluation.total.rates(), evaluation.p, "evaluation")
