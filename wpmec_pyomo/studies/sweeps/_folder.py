"""A sweep's folder: its record of the study, its lock, and its finished chunks."""

import hashlib
import json
import logging
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wpmec_pyomo.files._disk import PARTIAL_SUFFIX, replacing
from wpmec_pyomo.files._studies import Study
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.scenario._errors import ScenarioError, located
from wpmec_pyomo.scenario._values import read_count
from wpmec_pyomo.studies._folders import (
    claimed,
    package_versions,
    read_record,
    require_own_or_empty,
    write_record,
)
from wpmec_pyomo.studies.sweeps._chunks import Chunk, Place, chunk_length

RECORD, RESULTS, SUMMARY, CROSS_CHECK = (
    "study.json",
    "results.csv",
    "summary.csv",
    "cross_check.csv",
)
logger = logging.getLogger("wpmec_pyomo")


class Folder:
    def __init__(self, path: Path, study: Study, settings: Settings) -> None:
        """Refuses a folder that holds anything but this study, and changes nothing."""
        self.path, self.chunks = path, path / "chunks"
        self.identity = _identity(study, settings)
        self.chunk_length = chunk_length(study, settings.method)
        self._record()

    @property
    def finished(self) -> bool:
        return all((self.path / name).exists() for name in (RESULTS, SUMMARY, CROSS_CHECK))

    @contextmanager
    def claimed(self) -> Iterator[None]:
        with claimed(self.path, RECORD):
            self._start(self._record())
            yield

    def _record(self) -> dict[str, Any] | None:
        require_own_or_empty(self.path, RECORD)
        if not (self.path / RECORD).exists():
            return None
        record = read_record(self.path / RECORD)
        stored = record["study"] if isinstance(record.get("study"), dict) else {}
        if differing := [key for key, value in self.identity.items() if stored.get(key) != value]:
            what = "scenario" if differing[0] == "fingerprint" else differing[0]
            raise ScenarioError(
                f"{self.path}: holds a different study (not the same {what}); choose another folder"
            )
        with located(f"{self.path / RECORD}: chunk_length"):
            self.chunk_length = read_count(record.get("chunk_length"), least=1)
        return record

    def _start(self, record: dict[str, Any] | None) -> None:
        for partial in (
            *self.path.glob(f".*{PARTIAL_SUFFIX}"),
            *self.chunks.glob(f".*{PARTIAL_SUFFIX}"),
        ):
            partial.unlink()
        if record is None:
            write_record(self.path / RECORD, chunk_length=self.chunk_length, study=self.identity)
        elif not self.finished and record["versions"] != (now := package_versions()):
            logger.warning("Resuming with other package versions; %s lists both.", RECORD)
            write_record(self.path / RECORD, **record | {"resumed_with": now})

    def save(self, place: Place, chunk: Chunk) -> None:
        self.chunks.mkdir(exist_ok=True)
        arrays: Any = chunk._asdict() | {"rows": np.frombuffer(chunk.rows, np.uint8)}
        with replacing(self._chunk_path(place)) as stream:
            np.savez(stream, **arrays)

    def load(self, place: Place) -> Chunk | None:
        """None if the chunk is missing or damaged, when it has to be solved again."""
        try:
            with self._chunk_path(place).open("rb") as stream, np.load(stream) as stored:
                arrays = {name: stored[name] for name in Chunk._fields}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        return Chunk(**arrays | {"rows": arrays["rows"].tobytes()})

    def drop_chunks(self) -> None:
        shutil.rmtree(self.chunks, ignore_errors=True)

    def _chunk_path(self, place: Place) -> Path:
        return self.chunks / f"{place.point}-{place.draws.start}.npz"


def _identity(study: Study, settings: Settings) -> dict[str, Any]:
    """Everything that decides the table, however the study file was spelt."""
    fingerprint = hashlib.sha256()
    for description in study.descriptions:
        fingerprint.update(json.dumps(_plain(description), sort_keys=True).encode())
    return {
        "parameter": study.parameter,
        "values": list(study.values),
        "draws": study.draws,
        "schemes": list(study.schemes),
        "method": settings.method,
        "solver": settings.solver,
        "tolerance": settings.tolerance,
        "scenario": _plain(study.descriptions[0]),
        "fingerprint": fingerprint.hexdigest(),
    }


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return {key: _plain(item) for key, item in vars(value).items() if item is not None}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if not isinstance(value, np.ndarray):
        return value
    numbers = np.ascontiguousarray(value).view(float)
    if value.ndim == 1 and value.dtype.kind == "c":
        return numbers.reshape(-1, 2).tolist()
    return {"shape": list(value.shape), "sha256": hashlib.sha256(numbers.data).hexdigest()}
