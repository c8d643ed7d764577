import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nomaemu.agents.device import Device
from nomaemu.agents.policies.concurrent import measure_harm
from nomaemu.agents.policies.sequential import best_response
from nomaemu.protocol import messages as m


@pytest.mark.parametrize("others", [1, 2, 15, 899])
def test_against_pure_collisions_it_is_slotted_alohas_optimum(others):
    assert best_response([others] * 20, 0.9) == pytest.approx(1 / (others + 1), rel=1e-4)


def test_a_harmless_device_always_transmits():
    assert best_response([0.0] * 5, 0.1) == 1.0


@given(st.lists(st.floats(-1e4, 1e4), min_size=5, max_size=5), st.floats(1e-9, 1))
def test_noisy_sums_still_give_a_root_or_one(j, start):
    p = best_response(j, start)

    def harm(p):
        return p * np.polyval(j[::-1], p)

    assert 0 < p <= 1
    assert p == 1 or (harm(p * (1 - 1e-4)) - 1) * (harm(p * (1 + 1e-4)) - 1) <= 0


def feedback(y, mean, own_share, served=2, unheard=0):
    y = np.array(y, np.float32)
    return m.Feedback(10, 0, 10, y, mean, 1.0, own_share, 1, 1.0, served, unheard, unheard)


def test_harm_is_y_while_silent_less_the_others_y_while_sending():
    # Of Σy = 20, the device's own 10 and the others' 2 fall in its two slots, and 8 in the rest.
    assert measure_harm(feedback([7, 5], 2.0, 1.0))[0] == pytest.approx(8 / 8 - 2 / 2)
    assert measure_harm(feedback([4, 6], 2.0, 1.0))[0] == pytest.approx(10 / 8)


def test_a_jam_sends_a_device_to_one_over_n():
    device = Device()
    device.handle(m.DeviceSetup(0, "a", 1, "concurrent-br", 1.0, {}))
    device.handle(m.Link(0, True, True, 500))
    assert device.handle(feedback([0] * 9, 0.0, 0.0, served=500, unheard=500)).p == 1 / 500
