"""TensorFlow, imported without its start-up noise and set up to repeat its results."""

import contextlib
import os
import sys
from collections.abc import Iterator

from nomaemu.protocol.faults import NodeError

__all__ = ["quiet", "tf"]


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Some of its notices are written from C++, before any log level applies."""
    sys.stderr.flush()
    kept = os.dup(2)
    with open(os.devnull, "wb") as sink:  # noqa: PTH123
        os.dup2(sink.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)


os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
try:
    with quiet():
        import tensorflow as tf

        # One thread fixes the order of every sum, and a GPU would only slow models this small.
        # A caller who has already started TensorFlow keeps the settings they chose.
        with contextlib.suppress(RuntimeError):
            tf.config.set_visible_devices([], "GPU")
            tf.config.threading.set_intra_op_parallelism_threads(1)
            tf.config.threading.set_inter_op_parallelism_threads(1)
        tf.zeros(1)
except ImportError as error:
    raise NodeError(
        f"icnn needs TensorFlow where the controller runs ({error}). In the nomaemu checkout, run: "
        "pip install '.[controller]'"
    ) from None
