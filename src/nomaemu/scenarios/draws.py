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
