"""Files as MATLAB's jsonencode writes them, which cannot tell a list of one from its item."""

from collections.abc import Mapping
from numbers import Number
from typing import Any

from wpmec_pyomo.files._disk import logger
from wpmec_pyomo.scenario._values import plain_key

_LISTS = ("helpers", "energy_channel", "values", "schemes")
_RESULT_LISTS = ("energy_prices", "received_prices", "history")
_MAY_BE_NULL = ("solver", "solver_bits", "solver_violation", "iterations")
_MAY_BE_EMPTY = {("helpers", list), ("values", list), ("schemes", list), ("name", str)}
_DEPTH = 3


def normalised(table: Any, antennas: object = None, depth: int = _DEPTH) -> Any:
    """The tables with lists where lists belong, and without the empty fields of struct arrays."""
    if not isinstance(table, Mapping) or not depth:
        return table
    antennas = next((v for k, v in table.items() if plain_key(k) == "antennas"), antennas)
    result = {}
    for spelling, value in table.items():
        key = plain_key(spelling)
        if isinstance(value, list | str) and not value and (key, type(value)) not in _MAY_BE_EMPTY:
            continue
        is_lone = key in _LISTS and isinstance(value, Mapping if key == "helpers" else str | Number)
        if is_lone or (key == "energy_channel" and str(antennas) == "1" and _is_bare_pair(value)):
            value = [value]
        if key == "helpers" and isinstance(value, list):
            value = [normalised(helper, antennas, depth - 1) for helper in value]
        result[spelling] = normalised(value, antennas, depth - 1)
    return result


def normalised_result(data: dict[str, Any]) -> dict[str, Any]:
    """A result after jsondecode and jsonencode, which also turn null into []."""
    one_antenna = isinstance(q := data.get("covariance"), list) and (
        len(q) == 1 or _is_bare_pair(q)
    )
    restored: dict[str, Any] = {
        key: None for key, value in data.items() if value == [] and key in _MAY_BE_NULL
    }
    for key in data.keys() & _RESULT_LISTS:
        restored[key] = data[key] if isinstance(data[key], list) else [data[key]]
    if "scenario" in data:
        restored["scenario"] = normalised(data["scenario"], 1 if one_antenna else None)
    return data | restored


def warn_of_bare_pairs(tables: Mapping[str, Any], label: str) -> None:
    user, helpers = tables.get("user"), tables.get("helpers")
    nodes = [user, *(helpers if isinstance(helpers, list) else ())]
    channels = [node.get("energy_channel") for node in nodes if isinstance(node, Mapping)]
    if channels and all(map(_is_bare_pair, channels)) and "antennas" not in map(plain_key, tables):
        logger.warning(
            "%s: each energy_channel was read as two real antennas. Set antennas = 2 if that "
            "is right, or antennas = 1 if they are one antenna's real and imaginary parts.",
            label,
        )


def _is_bare_pair(value: object) -> bool:
    """Two real antennas, or the parts of one complex antenna."""
    return (
        isinstance(value, list) and len(value) == 2 and all(type(v) in (int, float) for v in value)
    )
