"""How a node's exception is put into words, the same in every launch mode."""

import traceback


class NodeError(Exception):
    """A fault that a node has already explained in its user's terms."""


def explain(error: Exception) -> str:
    if isinstance(error, NodeError):
        return str(error)
    return "internal error:\n" + "".join(traceback.format_exception(error)).rstrip()
