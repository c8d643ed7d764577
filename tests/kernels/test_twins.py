"""What compiled code does in place of NumPy or Python gives the same bits."""

import numpy as np

from nomaemu.agents.policies.concurrent import total
from nomaemu.emulator.loop import learners
from nomaemu.kernels import streams
from nomaemu.kernels.plain import Compiler

RANDOM = np.random.default_rng(1)


def compiled(function):
    return Compiler.dispatcher(function, for_python=True)


def test_a_stream_is_numpys_sfc64():
    refill = compiled(lambda state, block: streams.refill(state, block))
    seeds = [(0, 0), (5, 0), (0, 1), *RANDOM.integers(2**64, size=(20, 2), dtype=np.uint64)]
    for low, high in seeds:
        stream, twin = streams.Stream(low, high), streams.Stream(low, high)
        for _ in range(3):
            streams.refill(stream.state, stream.block)
            refill(twin.state, twin.block)
            assert twin.block.tolist() == stream.block.tolist()


def test_a_sum_is_in_numpys_order():
    twin = compiled(lambda y: total(y))
    for length in range(learners._LONGEST_Y + 1):
        y = np.exp(20 * RANDOM.normal(size=length)).astype(np.float32)
        assert twin(y) == total(y)


def test_a_square_is_pythons():
    square, values = compiled(lambda x: x**2), RANDOM.random(20_000).tolist()
    assert [square(x) for x in values] == [x**2 for x in values]
