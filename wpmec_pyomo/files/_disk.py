"""The one place where text is decoded, and where files are written."""

import codecs
import locale
import logging
import os
import re
import stat
import sys
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, BinaryIO

from wpmec_pyomo.scenario._errors import MAX_TEXT_BYTES, ScenarioError, require_at_most

PathLike = str | os.PathLike[str]
PARTIAL_SUFFIX = ".wpmec-partial"
logger = logging.getLogger("wpmec_pyomo")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@contextmanager
def opened(path: Path, limit: int) -> Iterator[BinaryIO]:
    try:
        facts = path.stat()
        if stat.S_ISDIR(facts.st_mode):
            raise ScenarioError("is a folder, not a file")
        require_at_most(facts.st_size, limit, "bytes in one file")
        stream = path.open("rb")
    except (OSError, ValueError) as error:
        if isinstance(error, ScenarioError):
            raise
        raise ScenarioError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    with stream:
        yield stream


def read_text(path: Path) -> str:
    """The text with Unix line ends, whichever way an editor or spreadsheet encoded it."""
    with opened(path, MAX_TEXT_BYTES) as stream:
        chunks, size = [], 0
        while chunk := stream.read(2**20):  # A pipe does not tell its size beforehand.
            require_at_most(size := size + len(chunk), MAX_TEXT_BYTES, "bytes in one file")
            chunks.append(chunk)
    text = _decode(b"".join(chunks), path).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise ScenarioError("is not a text file")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode(raw: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    even, odd = raw[0:400:2].count(0), raw[1:400:2].count(0)
    if encoding is None and abs(even - odd) > len(raw[:400]) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ScenarioError(f"is not valid {encoding} at byte {error.start}") from None
    code_page = own if (own := locale.getencoding()).startswith("cp") else "cp1252"
    text = raw.decode(code_page, errors="replace")
    # Units and signs are the same in most code pages, but the letters of a name are not.
    if "\0" not in text and re.search(r"(?m)^[^#%\n]*?[^\x00-\x7f\xa0µ°–]", text):
        logger.warning(
            "%s is not UTF-8, so it was read in the code page %s. If its text looks wrong, "
            "save it as UTF-8.",
            path,
            code_page,
        )
    return text


@contextmanager
def replacing(path: PathLike, clear: bool = True) -> Iterator[BinaryIO]:
    """Write a file whole or not at all. What was there stays until the new one is on disk.

    `clear` first deletes what killed runs wrote of this file, which takes a listing of its folder.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        with target.open("wb") as stream:  # A pipe or device cannot be replaced.
            yield stream
        return
    prefix = f".{zlib.crc32(os.fsencode(target.name)):08x}-"
    for left in target.parent.glob(f"{prefix}*{PARTIAL_SUFFIX}") if clear else ():
        with suppress(OSError):  # Its writer is alive, or that cannot be told.
            with left.open("r+b") as stream:
                _lock(stream)
            left.unlink()
    partial = target.with_name(f"{prefix}{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        with partial.open("xb") as stream:
            with suppress(OSError):
                _lock(stream)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def _lock(stream: IO[bytes]) -> None:
    """Mark a file as in use until it is closed. Windows deletes no open file in any case."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode())
