"""Study files: a scenario with a [sweep] table, read into one description for each value."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from wpmec_pyomo.files._scenarios import ScenarioDocument, Source, Tables
from wpmec_pyomo.physics._schemes import PAPER_SCHEMES
from wpmec_pyomo.results._settings import read_tolerance
from wpmec_pyomo.scenario import _values as values
from wpmec_pyomo.scenario._description import DEVICE_KEYS, SYSTEM_KEYS, Description
from wpmec_pyomo.scenario._errors import (
    Mistakes,
    ScenarioError,
    located,
    require_choice,
    shown,
    suggestion,
)
from wpmec_pyomo.scenario._limits import (
    MAX_DRAWS,
    MAX_HELPERS,
    MAX_SWEEP_VALUES,
    require_at_most,
)
from wpmec_pyomo.scenario._parsing import FADING_KEYS, FILE_TABLES, TOP_KEYS

_SWEEP_KEYS = ("parameter", "values", "draws", "schemes", "method", "solver", "tolerance")
_COUNTS = ("antennas", "helpers", "seed")
_NODE_KEYS = (*DEVICE_KEYS, "transmitter_distance", "angle")
_PARAMETERS = (
    *SYSTEM_KEYS,
    *_COUNTS,
    *(f"fading.{key}" for key in FADING_KEYS),
    *(f"devices.{key}" for key in DEVICE_KEYS),
    *(f"user.{key}" for key in _NODE_KEYS),
    *(f"helpers.{key}" for key in (*_NODE_KEYS, "user_distance", "link_gain")),
    *(f"{table}.gain" for table in FILE_TABLES),
)


@dataclass(frozen=True, eq=False)
class Study:
    parameter: str
    values: tuple[float, ...]
    """In SI units."""
    descriptions: tuple[Description, ...]
    draws: int
    schemes: tuple[str, ...]
    method: str | None = None
    solver: str | None = None
    tolerance: float | None = None
    label: str = ""
    """The file's name, for messages."""


def load_study(source: Source, draws: int | None = None, seed: int | None = None) -> Study:
    document = ScenarioDocument(source)
    with located(document.label):
        return _study(document, draws, seed)


def _study(document: ScenarioDocument, draws: int | None, seed: int | None) -> Study:
    mistakes = Mistakes()
    top = values.read_table(document.tables, "", TOP_KEYS, Mistakes())
    table = values.read_table(top.get("sweep", {}), "sweep", _SWEEP_KEYS, mistakes)
    if draws is not None:
        table["draws"] = draws
    for key in ("parameter", "values"):
        if key not in table:
            mistakes.add(f"sweep.{key}: missing; a study needs [sweep] with parameter and values")
    read: dict[str, Any] = {"schemes": PAPER_SCHEMES}
    for key, given in table.items():
        with mistakes.at(f"sweep.{key}"):
            read[key] = _entry(key, given)

    points: dict[float, Description] = {}
    parameter = read.get("parameter", "")
    stage = "before_files" if parameter.startswith(FILE_TABLES) else "after_files"
    for given in read.get("values", []) if parameter else []:
        with mistakes.at():
            with located(f"sweep.values: {shown(given)}"):
                _number(parameter, given, 1.0)
            change = {stage: partial(_assign, parameter, given)}
            description = document.describe(seed=seed, **change)
            if (value := _number(parameter, given, description.bandwidth)) in points:
                raise ScenarioError(f"sweep.values: {shown(given)} is given twice")
            points[value] = description
    if not (parameter and "values" in read):
        with mistakes.at():
            document.describe(seed=seed)
    recorded = next((description.recorded_draws for description in points.values()), None)
    if "draws" not in table and not recorded:
        mistakes.add("sweep.draws: missing")
    elif recorded and read.setdefault("draws", recorded) > recorded:
        mistakes.add(f"sweep.draws: is {read['draws']}, but the file records only {recorded}")
    mistakes.raise_any()
    read.update(values=tuple(points), descriptions=tuple(points.values()))
    return Study(**read, label=document.label)


def _entry(key: str, given: Any) -> Any:
    match key:
        case "parameter":
            name = re.sub(r"\[(\d+)\]", r".\1", values.plain_key(values.read_text(given)))
            if re.sub(r"^helpers\.\d{1,6}\.", "helpers.", name) not in _PARAMETERS:
                whole = [known for known in _PARAMETERS if known.endswith(f".{name}")]
                hint = f"write {' or '.join(whole)}" if whole else suggestion(name, _PARAMETERS)
                raise ScenarioError(f"{shown(given)} is not a numeric key; {hint}")
            return name
        case "draws":
            require_at_most(count := values.read_count(given, least=1), MAX_DRAWS, "draws")
            return count
        case "tolerance":
            return read_tolerance(given)
        case "method" | "solver":
            return values.read_text(given)
    listed = values.read_list(given)
    if not listed:
        raise ScenarioError("is empty")
    require_at_most(len(listed), MAX_SWEEP_VALUES, "values")
    if key == "values":
        return listed
    names = [values.plain_key(name).replace("_", "-") for name in listed]
    chosen = {require_choice("scheme", name, PAPER_SCHEMES) for name in names}
    return tuple(scheme for scheme in PAPER_SCHEMES if scheme in chosen)


def _number(parameter: str, given: object, bandwidth: float) -> float:
    if parameter in _COUNTS:
        return values.read_count(given, least=int(parameter == "antennas"))
    return values.read_quantity(parameter.rpartition(".")[2], given, bandwidth)


def _assign(parameter: str, given: object, top: Tables) -> None:
    *path, key = parameter.split(".")
    helpers = top.get("helpers", [])
    if not isinstance(helpers, list | tuple):
        return  # The parser reports it.
    if parameter.startswith("helpers") and not helpers:
        raise ScenarioError(f"sweep.parameter: {parameter} needs at least one [[helpers]] table")
    if parameter == "helpers":
        with located("sweep.values"):
            require_at_most(count := values.read_count(given), MAX_HELPERS, "helpers")
        top["helpers"] = [helpers[k % len(helpers)] for k in range(count)]
    elif not path:
        top[key] = given
    elif path[0] == "helpers":
        if path[1:] and not 1 <= int(path[1]) <= len(helpers):
            raise ScenarioError(f"sweep.parameter: the helpers are 1 to {len(helpers)}")
        top["helpers"] = [
            _with(helper, key, given) if not path[1:] or int(path[1]) == k else helper
            for k, helper in enumerate(helpers, 1)
        ]
    else:
        nodes = [top.get("user", {}), *helpers]
        if path[0] == "devices" and all(_has(node, key) for node in nodes):
            raise ScenarioError(
                f"sweep.parameter: {parameter} has no effect, as every node sets it"
            )
        top[path[0]] = _with(top.get(path[0], {}), key, given)


def _has(table: object, key: str) -> bool:
    return isinstance(table, Mapping) and key in map(values.plain_key, table)


def _with(table: object, key: str, given: object) -> object:
    if not isinstance(table, Mapping):
        return table
    return {k: v for k, v in table.items() if values.plain_key(k) != key} | {key: given}
