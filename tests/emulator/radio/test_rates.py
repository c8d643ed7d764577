"""With `fixed`, the rates are those of the independent model and of the closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, stats
from support import CASES, SIGMAS, assert_rates, fixed, network, reference

import nomaemu
from nomaemu.emulator.radio import channel

SNR_AT_1_M = 1e13 * (299_792_458 / (4 * math.pi * 900e6)) ** 2
THRESHOLD = 10 ** (-5.1 / 10)


def expected_rate(survival, threshold):
    """E[log2(1 + S); S ≥ θ] from P(S ≥ s), integrated over ln(1 + s)."""
    start = math.log1p(threshold)
    tail = integrate.quad(lambda u: survival(math.expm1(u)), start, 45, limit=300)[0]
    return (start * survival(threshold) + tail) / math.log(2)


@pytest.mark.parametrize("name", CASES)
def test_the_reference_rates(name):
    result = nomaemu.run(reference(name, **fixed(CASES[name]["p"], 4_000_000)))
    assert_rates(result, CASES[name]["rate"], CASES[name]["rate_stderr"])


def test_capture_with_a_power_for_each_device():
    distance, p, dbm = (
        np.array([80.0, 300, 900]),
        np.array([0.2, 0.5, 0.7]),
        np.array([0.0, 30, 20]),
    )
    g = SNR_AT_1_M * 10 ** ((dbm - 30) / 10) / distance**3

    def rate(i):
        def survival(s):
            return math.exp(-s / g[i]) * np.prod(np.delete(1 - p * s * g / (g[i] + s * g), i))

        return p[i] * expected_rate(survival, 10**0.3)

    radio = {"sic_depth": 1, "threshold_db": 3, "path_loss_exponent": 3, "tx_power_dbm": dbm}
    result = nomaemu.run(network([(d, 0) for d in distance], radio=radio, **fixed(p, 2_000_000)))
    assert_rates(result, [rate(i) for i in range(3)])


def test_classic_slotted_aloha():
    radio, slots = {"threshold_db": 100, "noise_dbm": -300, "sic_depth": 1}, 1_000_000
    counts = nomaemu.run(network([(10, 0)] * 10, radio=radio, **fixed(0.1, slots))).base_stations
    assert counts["idle"] + counts["decoded_1"] + counts["lost"] == slots
    for name, chance in (("idle", 0.9**10), ("decoded_1", 0.9**9)):
        assert abs(counts[name][0] - slots * chance) < SIGMAS * math.sqrt(
            slots * chance * (1 - chance)
        )


@pytest.mark.parametrize("k_db", [-10, 6, 15])
def test_rician_fading(k_db):
    k, snr = 10 ** (k_db / 10), SNR_AT_1_M / 1500**3
    radio = {"fading": "rician", "rician_k_db": k_db, "path_loss_exponent": 3}
    result = nomaemu.run(network([(1500, 0)], radio=radio, **fixed(1, 500_000)))
    survival = stats.ncx2(2, 2 * k, scale=snr / (2 * (k + 1))).sf
    assert_rates(result, expected_rate(lambda s: survival(s) if s < 1e4 else 0.0, THRESHOLD))


@pytest.mark.parametrize("residual", [0.0, 0.003])
def test_no_fading_imperfect_sic_and_antenna_height(residual):
    radio = {"fading": "none", "sic_residual": residual, "bandwidth_hz": 125e3}
    flat = network([(40, 0), (0, 400)], radio=radio, **fixed(1, 100))
    result = nomaemu.run(nomaemu.load_scenario(flat, {"base_stations.height_m": 30}))
    near, far = SNR_AT_1_M / 50**2, SNR_AT_1_M / (400**2 + 30**2)
    sinr = np.array([near / (1 + far), far / (1 + residual * near)])
    assert result.rate == pytest.approx(125e3 * np.log2(1 + sinr), rel=1e-6)


def test_imperfect_sic_under_rayleigh_fading():
    """Two equal devices always on air: the weaker decodes if its power is over θε of the other."""
    radio, slots = {"sic_residual": 0.5, "noise_dbm": -300}, 400_000
    counts = nomaemu.run(network([(9, 0), (0, 9)], radio=radio, **fixed(1, slots))).base_stations
    both = (1 - THRESHOLD * 0.5) / (1 + THRESHOLD * 0.5)
    assert abs(counts["decoded_2"][0] - slots * both) < SIGMAS * math.sqrt(
        slots * both * (1 - both)
    )


def test_shadowing_is_log_normal():
    radio = {"fading": "none", "shadowing_db": 8}
    rates = [
        nomaemu.run(network([(100, 0)], seed=seed, radio=radio, **fixed(1, 1))).rate[0]
        for seed in range(300)
    ]
    shadow_db = 10 * np.log10((2 ** np.array(rates) - 1) / (SNR_AT_1_M / 100**2))
    assert stats.kstest(shadow_db, stats.norm(0, 8).cdf).pvalue > 1e-3


def test_equal_powers_share_the_channel_fairly():
    result = nomaemu.run(network([(9, 0)] * 2, radio={"fading": "none"}, **fixed(1, 100_000)))
    assert_rates(result, (1 + math.log2(1 + SNR_AT_1_M / 81)) / 2)


def test_gains_are_exponential_and_independent():
    count = 200_000
    offsets, senders = np.divmod(np.arange(count, dtype=np.uint32), np.uint32(4))
    hashes = channel.lay_out(np.uint64(1), 0, offsets, senders, count // 4, np.empty(0, "f4"))[3]
    gains = np.empty((2, count), np.float32)
    for key, row in enumerate(gains):
        channel.fade(np.uint64(key), hashes, channel.RAYLEIGH, 0.0, row)
    assert stats.kstest(gains[0], "expon").pvalue > 1e-3
    for other in (gains[1], np.roll(gains[0], 1), np.roll(gains[0], count // 4)):
        assert abs(np.corrcoef(gains[0], other)[0, 1]) < SIGMAS / math.sqrt(count)
