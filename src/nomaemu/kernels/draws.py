"""Seeded draws for building a network, from raw bits so that NumPy releases agree."""

import zlib

import numpy as np
from numpy.typing import NDArray


def uniform(seed: int, purpose: str, count: int, index: int = 0) -> NDArray[np.float64]:
    """`count` numbers in [0, 1). A longer draw starts with the shorter one."""
    sequence = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), index))
    return (np.random.PCG64(sequence).random_raw(count) >> np.uint64(11)) * 2.0**-53


def normal(seed: int, purpose: str, count: int, index: int = 0) -> NDArray[np.float64]:
    radius, angle = uniform(seed, purpose, 2 * count, index).reshape(count, 2).T
    draws: NDArray[np.float64] = np.sqrt(-2 * np.log1p(-radius)) * np.cos(2 * np.pi * angle)
    return draws


def shuffled(seed: int, purpose: str, count: int, index: int = 0) -> NDArray[np.int64]:
    return np.argsort(uniform(seed, purpose, count, index), kind="stable")


def normal_at(seed: int, indices: NDArray[np.int64]) -> NDArray[np.float64]:
    """A normal draw for each index that depends on no other, by the SplitMix64 hash."""
    key = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    bits = indices.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + key
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    radius, angle = (bits >> np.uint64(32)) * 2.0**-32, (bits & np.uint64(0xFFFFFFFF)) * 2.0**-32
    draws: NDArray[np.float64] = np.sqrt(-2 * np.log1p(-radius)) * np.cos(2 * np.pi * angle)
    return draws
