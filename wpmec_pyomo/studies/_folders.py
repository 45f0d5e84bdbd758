"""The folder of a sweep or a comparison: its record, its lock, and how its files are replaced."""

import json
import platform
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from wpmec_pyomo.files._disk import PARTIAL_SUFFIX, write_text
from wpmec_pyomo.files._documents import read_document
from wpmec_pyomo.scenario._errors import ScenarioError, located
from wpmec_pyomo.scenario._parsing import check_format_version

FOLDER_VERSION = 1
_LOCK = ".wpmec-lock"
_LITTER = (_LOCK, ".DS_Store", "Thumbs.db", "desktop.ini")
_PACKAGES = ("wpmec-pyomo", "numpy", "scipy", "numba", "pyomo", "scs", "clarabel", "casadi")


def package_versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}


def require_own_or_empty(path: Path, record: str) -> None:
    if path.exists() and not path.is_dir():
        raise ScenarioError(f"{path}: is a file, not a folder")
    if path.is_dir() and not (path / record).exists():
        for entry in sorted(path.iterdir()):
            if entry.name not in _LITTER and not entry.name.endswith(PARTIAL_SUFFIX):
                raise ScenarioError(
                    f"{path}: holds other files, such as {entry.name!r}; "
                    "choose a new or empty folder"
                )


def read_record(path: Path) -> dict[str, Any]:
    with located(path):
        record = read_document(path)
        if "format_version" not in record or "versions" not in record:
            raise ScenarioError("was not written by wpmec; choose another folder")
        with located("format_version"):
            check_format_version(record["format_version"], FOLDER_VERSION)
    return record


def write_record(path: Path, **contents: Any) -> None:
    record = {"format_version": FOLDER_VERSION, "versions": package_versions(), **contents}
    write_text(path, json.dumps(record, indent=2) + "\n")


@contextmanager
def claimed(path: Path, record: str) -> Iterator[None]:
    """Make the folder, and keep other runs out of it. `record` is the file that marks it as ours.

    The system frees the lock when its holder dies, so a killed run leaves none behind.
    """
    from filelock import FileLock, Timeout

    require_own_or_empty(path, record)
    if (path / record).exists():
        read_record(path / record)
    path.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(path / _LOCK).acquire(timeout=0)
    except Timeout:
        raise ScenarioError(f"{path}: another run is writing to this folder") from None
    with lock:
        yield


@contextmanager
def publishing(path: Path, record: str, **contents: Any) -> Iterator[Path]:
    """Yields an empty folder. Its files and a record of `contents` then replace those in `path`."""
    with tempfile.TemporaryDirectory(PARTIAL_SUFFIX, ".", path) as name:
        yield (draft := Path(name))
        write_record(draft / record, **contents)
        for file in list(draft.iterdir()):
            file.replace(path / file.name)
