"""Random streams for nodes: each is a function of (seed, purpose, node, slot) alone."""

import hashlib
import struct

import numpy as np

from nomaemu.protocol.messages import F64

_KEY = struct.Struct("<Qqq")


def stream_key(seed: int, purpose: str, node: int = 0, slot: int = 0) -> int:
    """A 128-bit key. Hashing keeps neighbouring seeds, nodes and slots unrelated."""
    data = _KEY.pack(seed, node, slot) + purpose.encode()
    return int.from_bytes(hashlib.blake2b(data, digest_size=16).digest(), "little")


def uniforms(bits: np.random.BitGenerator, count: int) -> F64:
    """Draws in (0, 1], from raw bits because NumPy keeps only those stable across releases."""
    raw = bits.random_raw(count)
    raw >>= np.uint64(11)
    draws: F64 = np.add(raw.view(np.int64), 1.0)
    draws *= 2.0**-53
    return draws
