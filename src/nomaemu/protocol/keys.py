"""CURVE key folders. The emulator's holds both pairs; a node needs only `NODE_FILES`."""

from pathlib import Path

import zmq.auth

NODE_FILES = ("node.key_secret", "emulator.key")


class KeysError(ValueError):
    """A key folder that cannot be used."""


def create_keys(folder: Path) -> None:
    """Makes whichever pair is missing; an existing key is never replaced."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    for name in ("emulator", "node"):
        if not (folder / f"{name}.key").exists() and not (folder / f"{name}.key_secret").exists():
            (folder / f"{name}.key_secret").touch(mode=0o600)
            zmq.auth.create_certificates(folder, name)


def read_key(path: Path) -> tuple[bytes, bytes]:
    """The public and the secret key in a file; the secret is empty for a `.key` file."""
    try:
        public, secret = zmq.auth.load_certificate(path)
    except (OSError, ValueError):
        public, secret = b"", None
    if len(public) != 40 or (path.suffix == ".key_secret" and len(secret or b"") != 40):
        raise KeysError(
            f"{path} is missing, unreadable or not a CURVE key. Make the keys with "
            f"`nomaemu keys FOLDER`, and copy {' and '.join(NODE_FILES)} to each node's host."
        )
    return public, secret or b""
