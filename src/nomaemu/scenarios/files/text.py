"""The one place where a user's file becomes text."""

import codecs
import gzip
import io
import re
import zlib
from dataclasses import dataclass
from pathlib import Path

from nomaemu.scenarios.base import ScenarioError

MAX_BYTES, MAX_LOG_BYTES = 64 * 2**20, 2**30
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
"""A spreadsheet runs a cell that starts so, unless an apostrophe comes first."""
_CONTROLS = re.compile("[\0-\b\x0e-\x1f]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Text:
    """`guessed` means that nothing in the file proved the encoding."""

    text: str
    encoding: str
    guessed: bool


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise ScenarioError(f"{path} is not an ordinary file. Give the path of a file.")
        if path.stat().st_size > limit:
            raise ScenarioError(
                f"{path} is larger than the limit of {limit // 2**20} MiB. Make it smaller."
            )
        return path.read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ScenarioError(f"cannot read {path}: {reason}. Check the path.") from None


def _candidates(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    head = data[:4096]
    if head.count(0) > len(head) // 4:
        order = "le" if head[1::2].count(0) > head[0::2].count(0) else "be"
        return [f"utf-32-{order}", f"utf-16-{order}"]
    return ["utf-8", "cp1252", "latin-1"]


def _is_binary(text: str, encoding: str) -> bool:
    """A NUL in the payload of some row does not make it so."""
    head = text[:8192]
    if "\0" not in head:
        return False
    if encoding == "latin-1" or "\0" in head.partition("\n")[0]:
        return True
    return len(_CONTROLS.findall(head)) > len(head) // 5


def decode_text(data: bytes, path: Path, encoding: str | None = None) -> Text:
    for candidate in [encoding] if encoding else _candidates(data):
        try:
            text = data.decode(candidate)
        except (ValueError, LookupError):
            continue
        if not _is_binary(text, candidate):
            text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n")
            text = text.replace("\r\n", "\n").replace("\r", "\n")
            return Text(text, candidate, not encoding and not candidate.startswith("utf"))
    if encoding:
        raise ScenarioError(
            f"{path} is not in encoding = {encoding!r}. Correct or remove that key."
        )
    raise ScenarioError(f"{path} is not a text file. Save it as UTF-8 text.")


def unzipped(data: bytes, path: Path, limit: int) -> bytes:
    """The content of a gzip file, or any other file as it is."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        # It is measured first, so that a file past the limit takes no memory.
        file, size = gzip.GzipFile(fileobj=io.BytesIO(data)), 0
        while size <= limit and (part := file.read(1 << 22)):
            size += len(part)
        content = gzip.decompress(data) if size <= limit else b""
    except (OSError, EOFError, zlib.error):
        raise ScenarioError(f"{path} is a damaged gzip file. Fetch or pack it again.") from None
    if size > limit:
        raise ScenarioError(
            f"{path} unpacks to over {limit // 2**20} MiB, the limit. Make it smaller."
        )
    return content


def unescape(text: str) -> str:
    """A cell without the apostrophe that kept it from being a formula."""
    return (
        text[1:] if text.startswith("'") and text.lstrip("'").startswith(FORMULA_STARTS) else text
    )


def read_text(path: Path, limit: int) -> Text:
    return decode_text(unzipped(read_bytes(path, limit), path, limit), path)
