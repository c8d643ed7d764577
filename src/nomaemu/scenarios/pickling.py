"""A policy given as a class becomes a file, so that it travels like any other."""

import atexit
import base64
import contextlib
import functools
import hashlib
import pickle
import re
import shutil
import sys
import tempfile
from pathlib import Path

from nomaemu.protocol.classes import derives_from
from nomaemu.protocol.fingerprint import fingerprint
from nomaemu.scenarios.base import ScenarioError

LIVE: dict[str, type] = {}
"""In the process that made the file, devices use the class itself, so that debugging works."""

_FILE = '''"""{name}, pickled for Python {version}. Its fingerprint is {fingerprint}."""

import base64, pickle, sys

{name} = getattr(sys.modules.get("{home}"), "LIVE", {{}}).get("{digest}") or pickle.loads(
    base64.b64decode("{data}")
)
'''


@functools.cache
def _folder() -> Path:
    folder = tempfile.mkdtemp(prefix="nomaemu-policies-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _pickled(policy: type) -> bytes:
    """By value, since a notebook or a script cannot be imported where devices run."""
    import cloudpickle

    with contextlib.ExitStack() as stack:
        module = sys.modules.get(policy.__module__)
        if module and policy.__module__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return bytes(cloudpickle.dumps(policy))
        except (pickle.PicklingError, TypeError) as error:
            raise ScenarioError(
                f"algorithm: {policy.__name__} cannot be sent to the devices ({error}). Let it use "
                "no open file or connection from outside the class."
            ) from None


def identity(content: bytes) -> bytes:
    """What stands for a file in a hash: for one of these, only its first line."""
    heading = re.match(rb'"""\S+, pickled for Python [\d.]+ Its fingerprint is \w+\."""', content)
    return heading[0] if heading else content


def as_file(policy: type) -> str:
    """The class as `FILE.py:Class`."""
    if not derives_from(policy, "policy"):
        raise ScenarioError(f"algorithm: derive {policy.__name__} from nomaemu.Policy or Protocol.")
    data = _pickled(policy)
    digest, name = hashlib.sha256(data).hexdigest()[:16], policy.__name__
    LIVE[digest] = policy
    path = _folder() / digest / f"{name}.py"
    path.parent.mkdir(exist_ok=True)
    text = _FILE.format(
        name=name,
        version="{}.{}".format(*sys.version_info),
        fingerprint=fingerprint(policy),
        home=__name__,
        digest=digest,
        data=base64.b64encode(data).decode(),
    )
    path.write_text(text, "utf-8")
    return f"{path}:{name}"
