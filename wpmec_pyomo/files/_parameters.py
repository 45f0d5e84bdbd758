"""The keys that a study can vary: their names, their values, and how each changes the tables."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import chain, cycle, islice
from typing import Any

from wpmec_pyomo.scenario import _values as values
from wpmec_pyomo.scenario._description import Recording
from wpmec_pyomo.scenario._errors import (
    ScenarioError,
    located,
    require_network_size,
    shown,
    suggestion,
)
from wpmec_pyomo.scenario._hints import field_advice
from wpmec_pyomo.scenario._keys import (
    DEVICES,
    FADING,
    FIELDS,
    FILE_TABLES,
    HARVEST_LIMITS,
    HELPER,
    KEYS,
    LIMITS,
    LINEAR,
    NODE_LISTS,
    TOP,
    USER,
    OneOrMany,
    Quantity,
    keys_in,
)
from wpmec_pyomo.scenario._links import PLACE_KEYS
from wpmec_pyomo.scenario._parsing import has_flag
from wpmec_pyomo.scenario._units import LENGTH, NOISE_DENSITY, PLAIN, Dimension, plain_signs
from wpmec_pyomo.scenario._values import Tables, keyed

Value = float | str
TASK_BITS = "task.bits"
_COUNTS = ("antennas", *NODE_LISTS, "seed")
_COORDINATES = ("x", "y", "radius")
_GEOMETRY = ("transmitter_distance", "angle", *(f"position.{key}" for key in _COORDINATES))
_LINK_LISTS = ("helper_distances", "link_gains")
_UNUSED_ON_MAINS = (
    *HARVEST_LIMITS,
    "harvest_efficiency",
    "capacitance",
    "circuit_power",
    "transmitter_distance",
    "angle",
)


def _fields_in(place: str) -> list[str]:
    return [key for key in keys_in(place) if key in FIELDS and key != "mains_powered"]


_PARAMETERS = (
    *_fields_in(TOP),
    *_COUNTS,
    TASK_BITS,
    *(f"fading.{key}" for key in keys_in(FADING)),
    *(f"devices.{key}" for key in _fields_in(DEVICES)),
    *(f"user.{key}" for key in (*_fields_in(USER), *_GEOMETRY) if key != "weight"),
    *(f"users.{key}" for key in (*_fields_in(USER), *_GEOMETRY, *_LINK_LISTS)),
    *(f"helpers.{key}" for key in (*_fields_in(HELPER), *_GEOMETRY, "user_distance", "link_gain")),
    *(f"{table}.gain" for table in FILE_TABLES),
)


def read_parameter(given: object) -> str:
    name = re.sub(r"\[(\d+)\]", r".\1", values.plain_key(values.read_string(given)))
    if re.sub(r"^(users|helpers)\.\d{1,6}\.", r"\1.", name) not in _PARAMETERS:
        whole = " or ".join(known for known in _PARAMETERS if known.endswith(f".{name}"))
        hint = f"write {whole}" if whole else field_advice(name.rpartition(".")[2])
        hint = hint or suggestion(name, _PARAMETERS)
        raise ScenarioError(f"{shown(given)} is not a numeric key; {hint}")
    return name


def read_value(parameter: str, given: object, bandwidth: float = 1.0) -> Value:
    """In SI units. A cap that is lifted is infinite, and a choice is its word."""
    key = parameter.rpartition(".")[2]
    if parameter in _COUNTS:
        return values.read_count(given, least=int(parameter in ("antennas", "users")))
    if key in _COORDINATES:
        return values.read_length(given)
    if KEYS[key].default == math.inf and (given is None or str(given) == "inf"):
        return math.inf
    return _kind(key).read(given, bandwidth)


def _kind(key: str) -> Any:
    """A study gives one number to all the entries of a list."""
    return kind.each if isinstance(kind := KEYS[key].kind, OneOrMany) else kind


def _dimension(parameter: str) -> Dimension:
    name = parameter.rpartition(".")[2]
    if name in KEYS and isinstance(kind := _kind(name), Quantity):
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
    is_one_node = bool(re.match(r"(users|helpers)\.\d", parameter))
    return parameter.endswith("harvester"), is_one_node, parameter in NODE_LISTS


def assign(parameter: str, given: object, top: Tables) -> None:
    """Set a parameter in a copy of the top table. Nested tables are copied, never changed."""
    table, *path = parameter.split(".")
    given = math.inf if read_value(parameter, given) == math.inf else given
    if table == "user" and "users" in top:
        raise ScenarioError(f"the scenario has [[users]], so write users.{'.'.join(path)}")
    if table in NODE_LISTS and not top.get(table):
        raise ScenarioError(f"{parameter} needs at least one [[{table}]] table")
    if parameter in NODE_LISTS:
        _resize(top, table, values.read_count(given))
    elif table in NODE_LISTS:
        chosen = _chosen_nodes(parameter, path, top[table])
        with located(parameter):
            top[table] = [
                _with(node, path, given) if n in chosen else node
                for n, node in enumerate(top[table])
            ]
    elif table == "devices" and not any(_takes(node, path[0]) for node in _nodes(top)):
        raise ScenarioError(f"{parameter} has no effect, as every node sets it")
    else:
        with located(parameter):
            top[table] = _with(top.get(table, {}), path, given)


def _nodes(top: Tables) -> list[Any]:
    return [*top.get("users", [top.get("user")]), *top.get("helpers", ())]


def _takes(node: object, key: str) -> bool:
    """Whether a key under [devices] reaches a node."""
    skips_mains = key in LIMITS or key in _UNUSED_ON_MAINS
    return key not in keyed(node) and not (skips_mains and has_flag(node, "mains_powered"))


def _chosen_nodes(parameter: str, path: list[str], nodes: list[Any]) -> set[int]:
    """The nodes that a parameter names and has an effect on. A number is taken off the path."""
    chosen = range(len(nodes))
    if path[0].isdecimal():
        if not 1 <= (number := int(path.pop(0))) <= len(nodes):
            raise ScenarioError(f"the {parameter.partition('.')[0]} are 1 to {len(nodes)}")
        chosen = range(number - 1, number)
    if path[0] in _UNUSED_ON_MAINS:
        flag, kind = "mains_powered", "a mains-powered helper"
    elif path[0] in (*PLACE_KEYS, "link_gain"):
        flag, kind = "access_point", "an access point"
    else:
        return set(chosen)
    if affected := {n for n in chosen if not has_flag(nodes[n], flag)}:
        return affected
    raise ScenarioError(f"{parameter} has no effect on {kind}")


def _resize(top: Tables, name: str, count: int) -> None:
    """Cut a list of nodes short, or repeat it. An access point is repeated only if it is alone."""
    sizes = {key: len(top.get(key, ())) for key in NODE_LISTS} | {name: count}
    require_network_size(sizes["users"] or 1, sizes["helpers"])
    nodes = top[name]
    linked = [n for n, node in enumerate(nodes) if not has_flag(node, "access_point")]
    kept = list(islice(chain(range(len(nodes)), cycle(linked or [0])), count))
    top[name] = [nodes[n] for n in kept]
    if name == "helpers" and "users" in top:
        entries = [linked.index(n) for n in kept if n in linked]
        top["users"] = [_with_links(user, entries, len(linked)) for user in top["users"]]


def _with_links(user: Any, entries: list[int], length: int) -> Any:
    """A user whose lists of links, which have this length, hold only the given entries."""

    def cut(given: Any) -> Any:
        if isinstance(given, Recording):
            return Recording(given.values[:, entries])
        if values.is_list(given):  # The parser reports a list of another length.
            return [given[n] for n in entries] if len(given) == length else given
        return given if entries else []

    if not isinstance(user, Mapping):
        return user
    return {k: cut(v) if values.plain_key(k) in _LINK_LISTS else v for k, v in user.items()}


def _with(table: Any, path: list[str], given: object) -> object:
    if not path:
        return given
    if not isinstance(table, Mapping):
        return table
    key, gone = path[0], [path[0]]
    if key == "position":
        given = _moved(keyed(table).get(key), path[1], given)
    elif key == "harvester" and KEYS[key].read(given) == LINEAR:
        gone.append("saturation_power")  # The other curves need it.
    return {k: v for k, v in table.items() if values.plain_key(k) not in gone} | {key: given}


def _moved(position: Any, coordinate: str, given: object) -> object:
    """A position with one coordinate changed. The radius is a ring's outer one."""
    if coordinate == "radius":
        if "radius" not in (ring := keyed(position)):
            raise ScenarioError("needs a position with around and radius")
        return ring | {"radius": [*values.read_list(ring["radius"])[:1], given]}
    if position is None or isinstance(position, Mapping):
        raise ScenarioError("needs a position written as [x, y]")
    index = _COORDINATES.index(coordinate)
    return [given if i == index else old for i, old in enumerate(values.read_list(position))]
