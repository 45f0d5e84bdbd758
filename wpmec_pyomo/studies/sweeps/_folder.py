"""Which study a sweep's folder holds, and whether a new run may reuse, resume or grow it.

A study's identity is what decides its tables, however its file was spelt. It is in the manifest.
"""

import hashlib
import json
import logging
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wpmec_pyomo.files._studies import CURVE, VALUE, Study
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.scenario._errors import ScenarioError, located
from wpmec_pyomo.studies._folders import (
    FOLDER_VERSION,
    RESULTS,
    SUMS,
    SWEEP_MANIFEST,
    Manifest,
    check_output_folder,
    fingerprint,
    lock,
    locked,
    package_versions,
    publishing,
    write_manifest,
)
from wpmec_pyomo.studies.sweeps._checkpoints import Checkpoints, delete_finished_chunks
from wpmec_pyomo.studies.sweeps._policies import Policy
from wpmec_pyomo.studies.sweeps._tables import require_tables, table_names

_Identity = dict[str, Any]
_MUST_MATCH = ("parameter", "curve_parameter", "least", "method", "solver", "tolerance")
_VERSION_KEYS = ("versions", "resumed_with")
_CHUNKS, _TEMPORARY, _INSIDE = "chunks", "wpmec-sweep-", "sweep"
logger = logging.getLogger("wpmec_pyomo")


class SweepFolder:
    """The folder for a study. Finished tables stay until those of a grown study replace them."""

    def __init__(
        self,
        path: Path,
        study: Study,
        settings: Settings,
        policies: dict[str, Policy],
        rerun: Collection[str] = (),
    ) -> None:
        """Refuses a folder that holds anything but this study or a part of it.

        The rows of the policies in `rerun` are replaced, whatever code they came from.
        """
        self.path, self._study, self._rerun = path, study, rerun
        self._identity = _identity(study, settings, policies)
        self.keys = _series_keys(self._identity)
        self._read()

    def _read(self) -> None:
        self._manifest = check_output_folder(self.path, SWEEP_MANIFEST) or {}
        self._stored = self._identity
        if self._manifest:
            with located(self.path):
                self._stored = _stored_identity(self._manifest, self._study, self._identity)
                _require_growth(self._stored, self._identity, self._rerun)
        self._has_tables = self._has(table_names(self._manifest))
        is_same = _is_same(self._stored, self._identity)
        self.finished = self._has_tables and is_same and not self._rerun

    def _has(self, names: list[str]) -> bool:
        return bool(names) and all((self.path / name).exists() for name in names)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out, and read the folder again, since one may have changed it."""
        with locked(self.path, SWEEP_MANIFEST):
            self._read()
            require_tables(self.path, self._manifest)
            if self.finished:
                keys = {key for point in self.keys for key in point.values()}
                delete_finished_chunks(self.path / _CHUNKS, keys, self._study.draws)
            yield

    def resume(self) -> Checkpoints:
        """Find the rows that are solved already, and mark a new folder as this study's."""
        manifest, stored = self._manifest, self._stored
        checkpoints = Checkpoints(self.path / _CHUNKS, self._study)
        if "tables" in manifest and self._has([RESULTS, SUMS]):
            keys, sums = _series_keys(stored), json.loads((self.path / SUMS).read_bytes())
            failures = manifest["failures"]
            checkpoints.add_results(self.path / RESULTS, stored["draws"], keys, sums, failures)
        if manifest.get("format_version") == 1 and _is_same(stored, self._identity):
            checkpoints.migrate_format_1(self.keys)
        # An edited policy has new keys, so that a run that replaces its rows can resume.
        unedited = [n for n, code in self._identity["policies"] if [n, code] in stored["policies"]]
        checkpoints.forget(own[n] for own in self.keys for n in unedited if n in self._rerun)
        if "resumed_with" in (versions := self._versions()):
            logger.warning("Resuming with other package versions; %s lists both.", SWEEP_MANIFEST)
        if not ("tables" in manifest or self._has_tables):
            write_manifest(self.path / SWEEP_MANIFEST, **versions, study=self._identity)
        return checkpoints

    def publishing(self, failures: dict[str, str]) -> AbstractContextManager[Path]:
        """Yields a draft folder. The manifest gets what `failures` holds when the block ends."""
        contents = {**self._versions(), "study": self._identity, "failures": failures}
        return publishing(self.path, SWEEP_MANIFEST, **contents)

    def _versions(self) -> Manifest:
        kept = {key: item for key, item in self._manifest.items() if key in _VERSION_KEYS}
        now = package_versions()
        if self._study.points[0].users:
            kept["format_version"] = FOLDER_VERSION
        return kept if kept.get("versions", now) == now else kept | {"resumed_with": now}


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """For a sweep that is not kept. Those that killed runs have left are deleted first."""
    for left in Path(tempfile.gettempdir()).glob(f"{_TEMPORARY}*"):
        with suppress(OSError, ScenarioError):  # It is another user's, or in use.
            if (left / _INSIDE).is_dir():
                with lock(left, is_required=True):
                    shutil.rmtree(left)
    with tempfile.TemporaryDirectory(prefix=_TEMPORARY) as name, lock(Path(name)):
        yield Path(name) / _INSIDE


def _identity(study: Study, settings: Settings, policies: dict[str, Policy]) -> _Identity:
    names = {column: axis.parameter for column, axis in study.axes.items()}
    listed = (point.values[VALUE] for point in study.points if VALUE in names)
    newer: _Identity = {"labels": study.labels} if study.labels else {}
    if study.reference != JOINT:
        newer["reference"] = study.reference
    return newer | {
        "parameter": names.get(VALUE),
        "values": list(dict.fromkeys(listed)),
        "curve_parameter": names.get(CURVE),
        "units": [axis.unit for axis in study.axes.values()],
        "least": study.least,
        "draws": study.draws,
        "schemes": list(study.schemes),
        "policies": [[policy.name, policy.fingerprint] for policy in policies.values()],
        "method": settings.method,
        "solver": settings.solver,
        "tolerance": settings.tolerance,
        "scenario": _plain(study.points[0].describe()),
        "points": [[p.label, fingerprint(_plain((p.describe(), p.task)))] for p in study.points],
    }


def _series_keys(identity: _Identity) -> list[dict[str, str]]:
    """For each point, the key of each scheme's and policy's series, in the table's order."""
    codes = dict.fromkeys(identity["schemes"]) | dict(identity["policies"])
    if reference := identity.get("reference"):  # A policy's rows hold that scheme's bound.
        codes |= {name: [code, reference] for name, code in identity["policies"]}
    return [
        {name: fingerprint([label, scenario, name, code])[:24] for name, code in codes.items()}
        for label, scenario in identity["points"]
    ]


def _stored_identity(manifest: Manifest, study: Study, now: _Identity) -> _Identity:
    """The identity in a manifest.

    Format 1 has one fingerprint for all its points. If the study gives the same one, those points
    get their fingerprints from `now`, and otherwise None.
    """
    if manifest["format_version"] > 1:
        return manifest["study"]
    stored = manifest.get("study")
    kinds = {"values": list, "schemes": list, "draws": int}
    if not (isinstance(stored, dict) and all(type(stored.get(k)) is v for k, v in kinds.items())):
        raise ScenarioError("holds a damaged study.json; choose another folder")
    labels, points = [f"{value}," for value in stored["values"]], {p.label: p for p in study.points}
    whole = hashlib.sha256()
    for label in labels:
        if label in points:
            whole.update(json.dumps(_plain(points[label].describe()), sort_keys=True).encode())
    own = dict(now["points"]) if whole.hexdigest() == stored.get("fingerprint") else {}
    points_then = [[label, own.get(label)] for label in labels]
    return stored | {"units": now["units"], "policies": [], "points": points_then}


def _is_same(old: _Identity, new: _Identity) -> bool:
    """Whether a study that passes `_require_growth` has not grown."""
    keys = ("points", "draws", "schemes", "policies", "units", "labels")
    return all(old.get(key) == new.get(key) for key in keys)


def _require_growth(old: _Identity, new: _Identity, rerun: Collection[str]) -> None:
    """Refuse a new study that lacks any row of the old one."""

    def different(what: str) -> ScenarioError:
        return ScenarioError(f"holds a different study ({what}); choose another folder")

    for key in _MUST_MATCH:
        if old.get(key) != new[key]:
            raise different(f"not the same {key.replace('least', 'task').replace('_', ' ')}")
    points, policies = dict(new["points"]), dict(new["policies"])
    lacking = [
        *(f"the rows at {label[:-1]}" for label, _ in old["points"] if label not in points),
        *(f"the scheme {name}" for name in old["schemes"] if name not in new["schemes"]),
        *(f"the policy {name}" for name, _ in old["policies"] if name not in policies),
        *([f"{old['draws']:,} draws"] if old["draws"] > new["draws"] else []),
    ]
    # Format 1 cannot tell a changed scenario from a missing value.
    if any(code and points.get(label, code) != code for label, code in old["points"]):
        raise different("not the same scenario")
    if lacking:
        raise ScenarioError(
            f"holds more than this study asks for ({lacking[0]}), and a study can only grow; "
            "ask for that too, or choose another folder"
        )
    if not all(code for _, code in old["points"]):
        raise different("not the same scenario")
    for name, code in old["policies"]:
        if policies[name] != code and name not in rerun:
            raise ScenarioError(
                f"the source of the policy {name} has changed, or its data or Python. To replace "
                f"its rows and keep the rest, add --rerun {name}, or rerun=[{name!r}] in Python"
            )


def _plain(value: Any) -> Any:
    """A description as data for JSON, with a digest in place of each large array."""
    if is_dataclass(value):
        return {key: _plain(item) for key, item in vars(value).items() if item is not None}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    if not isinstance(value, np.ndarray):
        return value
    numbers = np.ascontiguousarray(value).view(float)
    if value.ndim == 1 and value.dtype.kind == "c":
        return numbers.reshape(-1, 2).tolist()
    return {"shape": list(value.shape), "sha256": hashlib.sha256(numbers.data).hexdigest()}
