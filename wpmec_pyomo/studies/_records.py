"""The JSON file that marks a folder as ours, and by which a cut or edited table is noticed."""

import hashlib
import json
import platform
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

from wpmec_pyomo.files._disk import write_text
from wpmec_pyomo.files._documents import read_document
from wpmec_pyomo.scenario._errors import ScenarioError, located
from wpmec_pyomo.scenario._parsing import check_format_version

Record = dict[str, Any]
FOLDER_VERSION = 2
_PACKAGES = ("wpmec-pyomo", "numpy", "scipy", "numba", "pyomo", "scs", "clarabel", "casadi")


def package_versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}


def fingerprint(plain: object) -> str:
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


def read_record(path: Path) -> Record:
    with located(path):
        record = read_document(path)
        if "format_version" not in record or "versions" not in record:
            raise ScenarioError("was not written by wpmec; choose another folder")
        with located("format_version"):
            found = check_format_version(record["format_version"], FOLDER_VERSION)
        checksum = record.pop("checksum", None)
        if (found > 1 or checksum) and checksum != fingerprint(record):
            raise ScenarioError("was edited; restore it, or choose another folder")
    return record | {"format_version": found}


def write_record(path: Path, **contents: Any) -> None:
    record = {"format_version": FOLDER_VERSION, "versions": package_versions(), **contents}
    write_text(path, json.dumps(record | {"checksum": fingerprint(record)}, indent=2) + "\n")


def digest(path: Path) -> str:
    """Of a text file, whatever Git or a transfer has done to its line ends."""
    found = hashlib.sha256()
    with path.open("rb") as stream:
        while block := stream.read(2**20):
            found.update(block.replace(b"\r", b""))
    return found.hexdigest()


def require_whole(folder: Path, record: Record, names: Iterable[str], advice: str) -> None:
    """A missing table is left to its reader, since people delete large ones on purpose."""
    for name in names:
        written = record.get("tables", {}).get(name)
        if written and (folder / name).is_file() and digest(folder / name) != written:
            raise damaged(folder / name, advice)


def damaged(path: Path, advice: str) -> ScenarioError:
    return ScenarioError(f"{path}: was cut or edited after it was written; {advice}")
