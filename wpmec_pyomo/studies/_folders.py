"""The folder of a sweep or a comparison: its manifest, its tables, and their atomic replacement.

The manifest is a JSON file that marks the folder as ours and holds each table's digest, so that a
cut or edited table is noticed. One run at a time writes to the folder. It writes its files in a
draft folder, commits that by one rename, and then moves the files into place. If it is killed
after the commit, whoever next opens the folder finishes the move.
"""

from __future__ import annotations

import errno
import filecmp
import hashlib
import json
import logging
import math
import platform
import shutil
import uuid
from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wpmec_pyomo.files._disk import PARTIAL_SUFFIX, write_text
from wpmec_pyomo.files._documents import read_document
from wpmec_pyomo.scenario._errors import ScenarioError, located
from wpmec_pyomo.scenario._keys import check_format_version

if TYPE_CHECKING:
    import pandas as pd

Manifest = dict[str, Any]
FOLDER_VERSION = 3
"""It came with several users. A folder that needs nothing of it is written in version 2."""
SWEEP_MANIFEST, COMPARISON_MANIFEST = "study.json", "comparison.json"
RESULTS, SUMMARY, CROSS_CHECK = "results.csv", "summary.csv", "cross_check.csv"
NODES, SUMS = "nodes.csv", "sums.json"
COMPARISON, SHARE_SOLVED, CONVERGENCE = "comparison.csv", "share_solved.csv", "convergence.csv"
PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".eps")
"""The first two are always drawn, and the others on request."""

# A run that does not draw one of these must not leave an earlier run's beside its tables.
_OPTIONAL_PICTURES = ("profile", "impossible", "cdf", "share")
_TABLE_SUFFIXES = (".csv", ".json")
_LOCK, _COMMITTED, _OUTDATED = ".wpmec-lock", ".wpmec-new", ".outdated"
_IGNORED_FILES = (_LOCK, ".DS_Store", "Thumbs.db", "desktop.ini")
# The last is Linux's ENOTSUPP, which Lustre and Cray file systems give.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, 524)
_PACKAGES = ("wpmec-pyomo", "numpy", "scipy", "numba", "pyomo", "scs", "clarabel", "casadi")
_NO_VALUE = ["", "nan"]
logger = logging.getLogger("wpmec_pyomo")


def package_versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}


def fingerprint(plain: object) -> str:
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


def read_manifest(path: Path) -> Manifest:
    with located(path):
        manifest = read_document(path)
        if "format_version" not in manifest or "versions" not in manifest:
            raise ScenarioError("was not written by wpmec; choose another folder")
        with located("format_version"):
            found = check_format_version(manifest["format_version"], FOLDER_VERSION)
        checksum = manifest.pop("checksum", None)
        if (found > 1 or checksum) and checksum != fingerprint(manifest):
            raise ScenarioError("was edited; restore it, or choose another folder")
    return manifest | {"format_version": found}


def write_manifest(path: Path, format_version: int = 2, **contents: Any) -> None:
    manifest = {"format_version": format_version, "versions": package_versions(), **contents}
    write_text(path, json.dumps(manifest | {"checksum": fingerprint(manifest)}, indent=2) + "\n")


def _digest(path: Path) -> str:
    """The SHA-256 of a text file, ignoring line ends, which Git or a transfer may change."""
    found = hashlib.sha256()
    with path.open("rb") as stream:
        while block := stream.read(2**20):
            found.update(block.replace(b"\r", b""))
    return found.hexdigest()


def require_unchanged(folder: Path, manifest: Manifest, names: Iterable[str], advice: str) -> None:
    """Refuse tables that differ from their digests. People delete large ones, so that passes."""
    for name in names:
        written = manifest.get("tables", {}).get(name)
        if written and (folder / name).is_file() and _digest(folder / name) != written:
            raise edited_error(folder / name, advice)


def edited_error(path: Path, advice: str) -> ScenarioError:
    return ScenarioError(f"{path}: was cut or edited after it was written; {advice}")


def find_manifest(path: Path, manifest_name: str) -> Manifest | None:
    """The manifest of this name, or None. A killed run's commit is finished first."""
    _finish_commit(path)
    return read_manifest(path / manifest_name) if (path / manifest_name).exists() else None


def check_output_folder(path: Path, manifest_name: str) -> Manifest | None:
    """The folder's manifest. Without one, the folder must be new or empty."""
    if path.exists() and not path.is_dir():
        raise ScenarioError(f"{path}: is a file, not a folder")
    found = find_manifest(path, manifest_name)
    for entry in sorted(path.iterdir()) if path.is_dir() else ():
        if entry.suffix in (*_TABLE_SUFFIXES, *PICTURE_SUFFIXES) and entry.is_dir():
            raise ScenarioError(f"{entry}: is a folder, where a file may have to go; move it")
        if not (found or entry.name in _IGNORED_FILES or entry.name.endswith(PARTIAL_SUFFIX)):
            raise ScenarioError(
                f"{path}: holds other files, such as {entry.name!r}; choose a new or empty folder"
            )
    return found


@contextmanager
def locked(path: Path, manifest_name: str) -> Iterator[None]:
    """Create the folder, check that it can be written, and keep other runs out of it."""
    check_output_folder(path, manifest_name)
    path.mkdir(parents=True, exist_ok=True)
    with lock(path):
        for left in path.glob(f".*{PARTIAL_SUFFIX}"):
            shutil.rmtree(left) if left.is_dir() else left.unlink()
        with _draft(path) as trial:
            write_manifest(trial / manifest_name)
        yield


def lock(path: Path, is_required: bool = False) -> AbstractContextManager[Any]:
    """The system frees the lock when its holder dies, so a killed run leaves none behind."""
    from filelock import FileLock, Timeout

    try:
        return FileLock(path / _LOCK, fallback_to_soft=False).acquire(timeout=0)
    except Timeout:
        raise ScenarioError(f"{path}: another run is writing to this folder") from None
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
    if is_required:
        raise ScenarioError(f"{path}: this file system has no locks")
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
def publishing(path: Path, manifest_name: str, **contents: Any) -> Iterator[Path]:
    """Yield a draft folder, whose files and a manifest of `contents` then replace `path`'s."""
    try:
        with _draft(path) as draft:
            yield draft
            tables = sorted(file for file in draft.iterdir() if file.suffix in _TABLE_SUFFIXES)
            write_manifest(
                draft / manifest_name, **contents, tables={t.name: _digest(t) for t in tables}
            )
            for table in tables:  # One that has not changed keeps its date.
                if (path / table.name).is_file() and filecmp.cmp(table, path / table.name, False):
                    table.unlink()
            for stem in _OPTIONAL_PICTURES:
                for name in (f"{stem}{suffix}" for suffix in PICTURE_SUFFIXES):
                    if (path / name).exists() and not (draft / name).exists():
                        (draft / f"{name}{_OUTDATED}").touch()
            draft.rename(path / _COMMITTED)
        _finish_commit(path)
    finally:
        _finish_commit(path)  # Once committed, Ctrl-C must not leave a mixture.


def _finish_commit(path: Path) -> None:
    """Move committed files into place, and delete those that the commit marks as outdated."""
    for file in sorted((path / _COMMITTED).glob("*")):
        with suppress(FileNotFoundError):  # A reader may be doing the same.
            if file.suffix == _OUTDATED:
                (path / file.stem).unlink(missing_ok=True)
                file.unlink()
            else:
                file.replace(path / file.name)
    if (path / _COMMITTED).is_dir():
        shutil.rmtree(path / _COMMITTED, ignore_errors=True)


def write_table(path: Path, table: pd.DataFrame) -> None:
    write_text(path, table.to_csv(index=False, lineterminator="\n"))


def read_csv(
    path: Path, labels: Iterable[str] = (), numbers: Iterable[str] = (), only: Collection[str] = ()
) -> pd.DataFrame:
    """Read a CSV table without losing a digit. The named columns must be there."""
    import pandas as pd

    # Since version 3.1, pandas keeps every digit without being asked.
    is_old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    exactly: dict[str, Any] = {"float_precision": "round_trip"} if is_old else {}
    # A policy may be called "1" or "None".
    exactly |= {
        "dtype": {"scheme": str, "label": str},
        "keep_default_na": False,
        "na_values": _NO_VALUE,
    }
    with located(path):
        try:
            table = pd.read_csv(path, usecols=only.__contains__ if only else None, **exactly)
            table = table.dropna(how="all")
        except (OSError, ValueError) as error:
            raise ScenarioError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    require_columns(path, table, labels, numbers)
    return table


def require_columns(
    path: Path, table: pd.DataFrame, labels: Iterable[str] = (), numbers: Iterable[str] = ()
) -> None:
    import pandas as pd

    with located(path):
        if missing := [name for name in (*labels, *numbers) if name not in table]:
            raise ScenarioError(
                f"lacks the columns {', '.join(missing)}, or is not split by commas"
            )
        for name in numbers:
            if len(table) and not pd.api.types.is_numeric_dtype(table[name]):
                raise ScenarioError(f"the column {name} holds something other than numbers")


def mean_column(summary: pd.DataFrame) -> str:
    """The mean that a sweep's intervals, gains and plots refer to."""
    return next((name for name in ("mean_least", "mean_objective") if name in summary), "mean_bits")


def is_policy(summary: pd.DataFrame) -> pd.Series:
    """Which rows of a sweep's summary are a policy's. Only those count their failures."""
    return summary.reindex(columns=["failed"])["failed"].notna()


def read_summary(path: Path, further_columns: Iterable[str] = ()) -> pd.DataFrame:
    """Read a sweep's summary, which must have a mean to plot in every row."""
    table = read_csv(path, ("scheme", *further_columns), ("ci_low", "ci_high"))
    mean = mean_column(table)  # A task may be impossible in every draw, and then has no mean.
    needed = ["value"] * ("parameter" in table) + [mean] * (mean != "mean_least")
    require_columns(path, table, numbers=needed)
    whole = table["scheme"].notna() & (table[needed].abs() < math.inf).all(axis=1)
    if table.empty or not whole.all():
        line = 2 if table.empty else whole.idxmin() + 2
        raise ScenarioError(f"{path}: line {line}: needs a scheme, a value and its mean")
    return table
