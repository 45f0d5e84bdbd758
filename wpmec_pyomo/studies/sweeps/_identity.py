"""What decides a sweep's tables, however its file was spelt, and what counts as growth."""

import hashlib
import json
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from wpmec_pyomo.files._studies import CURVE, VALUE, Study
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.studies._records import Record, fingerprint
from wpmec_pyomo.studies.sweeps._policies import Policy

Identity = dict[str, Any]
_FIXED = ("parameter", "curve_parameter", "least", "method", "solver", "tolerance")


def identity(study: Study, settings: Settings, policies: dict[str, Policy]) -> Identity:
    names = {column: axis.parameter for column, axis in study.axes.items()}
    listed = (point.values[VALUE] for point in study.points if VALUE in names)
    return {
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


def series_keys(known: Identity, label: str, scenario: str) -> dict[str, str]:
    """For each scheme and policy, in the table's order, the key of its rows at one point."""
    sources = dict.fromkeys(known["schemes"]) | dict(known["policies"])
    return {name: fingerprint([label, scenario, name, code])[:24] for name, code in sources.items()}


def stored_identity(record: Record, study: Study, now: Identity) -> Identity:
    """Format 1 has one fingerprint for all values. If it fits, they take those of `now`."""
    if record["format_version"] > 1:
        return record["study"]
    stored = record.get("study")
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


def is_same(old: Identity, new: Identity) -> bool:
    """For a study that `require_growth` has let through."""
    return all(old[key] == new[key] for key in ("points", "draws", "schemes", "policies", "units"))


def require_growth(old: Identity, new: Identity) -> None:
    """The new study must have every row of the old one."""

    def different(what: str) -> ScenarioError:
        return ScenarioError(f"holds a different study ({what}); choose another folder")

    for key in _FIXED:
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
        if policies[name] != code:
            raise different(f"the source of the policy {name} has changed, or its data or Python")


def _plain(value: Any) -> Any:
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
