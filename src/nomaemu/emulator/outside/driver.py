"""Runs the clock in strides, and takes inputs from outside at the halts between them.

Where a run halts changes nothing, as no batch size does. An input comes before all else in its
slot, and nothing was planned around it. So a repeat that halts only at the saved inputs takes the
same path as the live run did.
"""

import time

import simpy

from nomaemu.emulator.network import Network
from nomaemu.emulator.outside.door import Door
from nomaemu.emulator.outside.halts import Halts
from nomaemu.emulator.outside.inputs import Inputs
from nomaemu.emulator.schedules.phases import begin_phases, finish_phases
from nomaemu.protocol.messages import NEVER


def run_with_inputs(network: Network, door: Door | None) -> None:
    """Without a `door`, there are only the inputs that the scenario has saved."""
    inputs = Inputs(network)
    try:
        phases = begin_phases(network, may_stop=True)
        halts = Halts(network, inputs, door) if door else None
        while not phases.processed:
            inputs.repeat_events()
            if halts:
                halts.serve()
            if inputs.stopped:
                network.stop()
                break
            inputs.leave_slot(phases)
            slot, deadline_s = halts.next() if halts else (NEVER, None)
            _run_to(network, phases, min(slot, inputs.next_slot), deadline_s)
        if halts:
            halts.finish()
    except KeyboardInterrupt:
        inputs.note_interruption()
        raise
    finally:
        finish_phases(network)


def _run_to(network: Network, phases: simpy.Process, slot: int, deadline_s: float | None) -> None:
    """Halts at the start of `slot`, or of an earlier one once the deadline is past."""
    clock = network.clock
    while (due := clock.peek()) < slot:
        if deadline_s is not None and due > clock.now and time.monotonic() > deadline_s:
            slot = int(due)
            break
        clock.step()
        if phases.processed:
            return
    clock.run(until=slot)
    network.advance()
