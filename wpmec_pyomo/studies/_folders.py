"""The folder of a sweep or a comparison: one run writes to it, and replaces all its files or none.

New files are written in a draft folder. One rename commits that, and its files are then moved
into place. Whoever next opens the folder finishes the move if the run was killed.
"""

import errno
import filecmp
import logging
import shutil
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from wpmec_pyomo.files._disk import PARTIAL_SUFFIX
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.studies._records import Record, digest, read_record, write_record

PICTURE_SUFFIXES = (".png", ".pdf")
_OPTIONAL_PICTURES = ("profile", "impossible", "cdf")
"""A run that does not draw one of these must not leave an earlier run's beside its tables."""
_TABLE_SUFFIXES = (".csv", ".json")
_LOCK, _COMMITTED, _OUTDATED = ".wpmec-lock", ".wpmec-new", ".outdated"
_LITTER = (_LOCK, ".DS_Store", "Thumbs.db", "desktop.ini")
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, 524)
"""The last is Linux's ENOTSUPP, which Lustre and Cray file systems give."""
logger = logging.getLogger("wpmec_pyomo")


def stored_record(path: Path, record: str) -> Record | None:
    """The record of this name, if the folder has one."""
    _move_into_place(path)
    return read_record(path / record) if (path / record).exists() else None


def own_record(path: Path, record: str) -> Record | None:
    """Like `stored_record`, but a folder without one must be new or empty."""
    if path.exists() and not path.is_dir():
        raise ScenarioError(f"{path}: is a file, not a folder")
    found = stored_record(path, record)
    for entry in sorted(path.iterdir()) if path.is_dir() else ():
        if entry.suffix in (*_TABLE_SUFFIXES, *PICTURE_SUFFIXES) and entry.is_dir():
            raise ScenarioError(f"{entry}: is a folder, where a file may have to go; move it")
        if not (found or entry.name in _LITTER or entry.name.endswith(PARTIAL_SUFFIX)):
            raise ScenarioError(
                f"{path}: holds other files, such as {entry.name!r}; choose a new or empty folder"
            )
    return found


@contextmanager
def claimed(path: Path, record: str) -> Iterator[None]:
    """Make the folder, see that it can be written, and keep other runs out of it."""
    own_record(path, record)
    path.mkdir(parents=True, exist_ok=True)
    with _lock(path):
        for left in path.glob(f".*{PARTIAL_SUFFIX}"):
            shutil.rmtree(left) if left.is_dir() else left.unlink()
        with _draft(path) as trial:
            write_record(trial / record)
        yield


def _lock(path: Path) -> AbstractContextManager[Any]:
    """The system frees the lock when its holder dies, so a killed run leaves none behind."""
    from filelock import FileLock, Timeout

    try:
        return FileLock(path / _LOCK, fallback_to_soft=False).acquire(timeout=0)
    except Timeout:
        raise ScenarioError(f"{path}: another run is writing to this folder") from None
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
    logger.warning("%s: this file system has no locks, so start no second run here.", path)
    return nullcontext()


@contextmanager
def _draft(path: Path) -> Iterator[Path]:
    draft = path / f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}"
    try:
        draft.mkdir()
        yield draft
    except OSError as error:
        if not str(error.filename).startswith(str(draft)):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def publishing(path: Path, record: str, **contents: Any) -> Iterator[Path]:
    """Yields an empty folder. Its files and a record of `contents` then replace those in `path`."""
    try:
        with _draft(path) as draft:
            yield draft
            tables = sorted(file for file in draft.iterdir() if file.suffix in _TABLE_SUFFIXES)
            write_record(draft / record, **contents, tables={t.name: digest(t) for t in tables})
            for table in tables:  # One that has not changed keeps its date.
                if (path / table.name).is_file() and filecmp.cmp(table, path / table.name, False):
                    table.unlink()
            for stem in _OPTIONAL_PICTURES:
                for name in (f"{stem}{suffix}" for suffix in PICTURE_SUFFIXES):
                    if (path / name).exists() and not (draft / name).exists():
                        (draft / f"{name}{_OUTDATED}").touch()
            draft.rename(path / _COMMITTED)
        _move_into_place(path)
    finally:
        _move_into_place(path)  # Once committed, Ctrl-C must not leave a mixture.


def _move_into_place(path: Path) -> None:
    for file in sorted((path / _COMMITTED).glob("*")):
        with suppress(FileNotFoundError):  # A reader may be doing the same.
            if file.suffix == _OUTDATED:
                (path / file.stem).unlink(missing_ok=True)
                file.unlink()
            else:
                file.replace(path / file.name)
    if (path / _COMMITTED).is_dir():
        shutil.rmtree(path / _COMMITTED, ignore_errors=True)
