import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SIGMAS

from nomaemu.agents.senders.saturated import SaturatedSlots
from nomaemu.protocol.messages import NEVER


def slots(p, cuts, seed=1, node=0):
    transmitter = SaturatedSlots(seed, node)
    transmitter.restart(0, p)
    parts = zip([0, *cuts], cuts, strict=False)
    return np.concatenate([transmitter.take(a, b).astype(int) + a for a, b in parts])


@given(st.floats(1e-12, 1), st.lists(st.sampled_from([1, 1, 2, 17, 900]), min_size=1, max_size=40))
def test_batching_changes_no_slot(p, lengths):
    cuts = np.cumsum(lengths).tolist()
    assert slots(p, cuts).tolist() == slots(p, cuts[-1:]).tolist()


@pytest.mark.parametrize("p", [0.001, 0.3, 0.9])
def test_slots_are_independent_trials(p):
    count = 1_000_000
    drawn = slots(p, [count])
    assert abs(len(drawn) - p * count) < SIGMAS * np.sqrt(count * p * (1 - p))
    in_a_row = np.count_nonzero(np.diff(drawn) == 1)
    assert abs(in_a_row - p * len(drawn)) < SIGMAS * np.sqrt(len(drawn) * p * (1 - p))


def test_the_ends_of_the_range():
    assert slots(1.0, [5]).tolist() == [0, 1, 2, 3, 4]
    silent = SaturatedSlots(1, 0)
    silent.restart(0, 0.0)
    assert silent.next_slot == NEVER


def test_seed_and_node_are_not_interchangeable():
    assert slots(0.5, [64], seed=1, node=2).tolist() != slots(0.5, [64], seed=2, node=1).tolist()
