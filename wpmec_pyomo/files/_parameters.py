"""The keys that a study can vary: their names, their values, and how each changes the tables."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from wpmec_pyomo.scenario import _values as values
from wpmec_pyomo.scenario._errors import (
    MAX_HELPERS,
    ScenarioError,
    located,
    require_at_most,
    shown,
    suggestion,
)
from wpmec_pyomo.scenario._keys import (
    DEVICES,
    FADING,
    FIELDS,
    FILE_TABLES,
    HELPER,
    KEYS,
    LINEAR,
    TOP,
    USER,
    Quantity,
    keys_in,
)
from wpmec_pyomo.scenario._units import LENGTH, NOISE_DENSITY, PLAIN, Dimension, plain_signs
from wpmec_pyomo.scenario._values import Tables

Value = float | str
TASK_BITS = "task.bits"
_COUNTS = ("antennas", "helpers", "seed")
_COORDINATES = ("x", "y", "radius")
_GEOMETRY = ("transmitter_distance", "angle", *(f"position.{key}" for key in _COORDINATES))


def _fields_in(place: str) -> list[str]:
    return [key for key in keys_in(place) if key in FIELDS]


_PARAMETERS = (
    *_fields_in(TOP),
    *_COUNTS,
    TASK_BITS,
    *(f"fading.{key}" for key in keys_in(FADING)),
    *(f"devices.{key}" for key in _fields_in(DEVICES)),
    *(f"user.{key}" for key in (*_fields_in(USER), *_GEOMETRY)),
    *(f"helpers.{key}" for key in (*_fields_in(HELPER), *_GEOMETRY, "user_distance", "link_gain")),
    *(f"{table}.gain" for table in FILE_TABLES),
)


def read_parameter(given: object) -> str:
    name = re.sub(r"\[(\d+)\]", r".\1", values.plain_key(values.read_text(given)))
    if re.sub(r"^helpers\.\d{1,6}\.", "helpers.", name) not in _PARAMETERS:
        whole = [known for known in _PARAMETERS if known.endswith(f".{name}")]
        hint = f"write {' or '.join(whole)}" if whole else suggestion(name, _PARAMETERS)
        raise ScenarioError(f"{shown(given)} is not a numeric key; {hint}")
    return name


def read_value(parameter: str, given: object, bandwidth: float = 1.0) -> Value:
    """In SI units. A cap that is lifted is infinite, and a harvester is its name."""
    key = parameter.rpartition(".")[2]
    if parameter in _COUNTS:
        return values.read_count(given, least=int(parameter == "antennas"))
    if key in _COORDINATES:
        return values.read_length(given)
    if KEYS[key].default == math.inf and (given is None or str(given) == "inf"):
        return math.inf
    return KEYS[key].read(given, bandwidth)


def _dimension(parameter: str) -> Dimension:
    name = parameter.rpartition(".")[2]
    if name in KEYS and isinstance(kind := KEYS[name].kind, Quantity):
        return kind.dimension
    return LENGTH if name in _COORDINATES else PLAIN


def si_unit(parameter: str) -> str:
    return _dimension(parameter).symbol


def typed_unit(parameter: str, listed: Iterable[object]) -> str:
    """The unit that most of these checked values were typed in, if it can show them all."""
    dimension, typed = _dimension(parameter), Counter[str]()
    known = [*dimension.units, *NOISE_DENSITY.units]
    for given in listed:
        if isinstance(value := read_value(parameter, given), str) or value == math.inf:
            continue
        text = "".join(plain_signs(given).split()) if isinstance(given, str) else ""
        unit = re.sub(r"^[-+\d.]*([eE][-+]?\d+)?", "", text)
        spellings = [name for name in known if name.lower() == unit.lower()]
        typed[spellings[0] if len(spellings) == 1 else unit or dimension.symbol] += 1
        known = known if value else [name for name in known if not name.startswith("dB")]
    return next((unit for unit, _ in typed.most_common() if unit in [*known, ""]), dimension.symbol)


def in_unit(parameter: str, value: Value, unit: str, bandwidth: float = 1.0) -> Value:
    """An SI value in a unit of `typed_unit`, rounded so that it reads as it was typed."""
    dimension = _dimension(parameter)
    if isinstance(value, str) or unit == dimension.symbol:
        return value
    if unit in NOISE_DENSITY.units:
        dimension, value = NOISE_DENSITY, value / bandwidth
    if unit in dimension.factors:
        return float(f"{value / float(dimension.factors[unit]):.14g}")
    return round(10 * math.log10(value) - dimension.decibel_offsets[unit], 11) + 0.0


def precedence(parameter: str) -> tuple[bool, bool, bool]:
    """A sort key: of two parameters, the one that depends on the other is assigned last."""
    is_one_helper = bool(re.match(r"helpers\.\d", parameter))
    return parameter.endswith("harvester"), is_one_helper, parameter == "helpers"


def assign(parameter: str, given: object, top: Tables) -> None:
    """Set a parameter in a copy of the top table. Nested tables are copied, never changed."""
    table, *path = parameter.split(".")
    helpers = top.get("helpers", [])
    if not isinstance(helpers, list | tuple):
        return  # The parser reports it.
    given = math.inf if read_value(parameter, given) == math.inf else given
    if table == "helpers" and not helpers:
        raise ScenarioError(f"{parameter} needs at least one [[helpers]] table")
    if parameter == "helpers":
        require_at_most(count := values.read_count(given), MAX_HELPERS, "helpers")
        top["helpers"] = [helpers[k % len(helpers)] for k in range(count)]
    elif table == "helpers":
        chosen = int(path.pop(0)) if path[0].isdecimal() else None
        if chosen is not None and not 1 <= chosen <= len(helpers):
            raise ScenarioError(f"the helpers are 1 to {len(helpers)}")
        with located(parameter):
            top["helpers"] = [
                _with(helper, path, given) if chosen in (None, k) else helper
                for k, helper in enumerate(helpers, 1)
            ]
    elif table == "devices" and all(path[0] in _keyed(n) for n in [top.get("user"), *helpers]):
        raise ScenarioError(f"{parameter} has no effect, as every node sets it")
    else:
        with located(parameter):
            top[table] = _with(top.get(table, {}), path, given)


def _keyed(table: object) -> dict[str, Any]:
    return {values.plain_key(k): v for k, v in table.items()} if isinstance(table, Mapping) else {}


def _with(table: Any, path: list[str], given: object) -> object:
    if not path:
        return given
    if not isinstance(table, Mapping):
        return table
    key, gone = path[0], [path[0]]
    if key == "position":
        given = _moved(_keyed(table).get(key), path[1], given)
    elif key == "harvester" and KEYS[key].read(given) == LINEAR:
        gone.append("saturation_power")  # The other curves need it.
    return {k: v for k, v in table.items() if values.plain_key(k) not in gone} | {key: given}


def _moved(position: Any, coordinate: str, given: object) -> object:
    """A position with one coordinate changed. The radius is a ring's outer one."""
    if coordinate == "radius":
        if "radius" not in (ring := _keyed(position)):
            raise ScenarioError("needs a position with around and radius")
        return ring | {"radius": [*values.read_list(ring["radius"])[:1], given]}
    if position is None or isinstance(position, Mapping):
        raise ScenarioError("needs a position written as [x, y]")
    index = _COORDINATES.index(coordinate)
    return [given if i == index else old for i, old in enumerate(values.read_list(position))]
