"""What result files of arrays share, whether they hold one solution or many draws.

A .mat or .npz file holds its arrays by name, and everything else as JSON text in DETAILS. From
format 3 on, that text also names the axes of each array.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from wpmec_pyomo.files._disk import PathLike
from wpmec_pyomo.files._documents import parse_json
from wpmec_pyomo.files.arrays._formats import variables_of
from wpmec_pyomo.files.arrays._items import ARRAY, STRUCT, Item
from wpmec_pyomo.scenario._errors import Mistakes, ScenarioError, located
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._values import plain_key

DETAILS, CHANNELS, GAINS = "details_json", "energy_channels", "link_gains"
DRAWS, USERS = "draws", "users"
MASK_KINDS = (ARRAY, "logical", "of type bool")
# The axes of one solution for a scenario with `users`. The workers are a user and the helpers.
_AXES = {
    (USERS, "workers"): ("bits", "routes", "cpu_frequencies"),
    (USERS, "helpers"): (GAINS, "offload_powers", "reply_powers"),
    (USERS, "helpers", "slots"): ("slots",),
    (USERS, "helpers", "radios"): ("airtimes",),
    (USERS,): ("bits_per_user", "bit_prices"),
    ("helpers",): ("time_prices",),
    ("nodes",): (
        "energy_prices", "received_prices", "harvested_energy", "spent_energy",
        "computing_energy", "transmit_energy", "circuit_energy",
    ),
    ("nodes", "antennas"): (CHANNELS,),
    ("antennas", "antennas"): ("covariance",),
    ("antennas", "beams"): ("factor", "covariance_factor"),
    ("beams", "antennas"): ("beams",),
    ("beams",): ("beam_powers",),
}  # fmt: skip


def named_axes(keys: Iterable[str], has_users: bool, has_draws: bool) -> dict[str, list[str]]:
    """The axes of those variables that have any."""
    known = {
        key: axes if has_users or axes[0] != USERS else axes[1:] or axes
        for axes, alike in _AXES.items()
        for key in alike
    }
    found = {key: [*[DRAWS] * has_draws, *known.get(key, ())] for key in keys}
    return {key: axes for key, axes in found.items() if axes}


def suffix(path: PathLike) -> str:
    return Path(path).suffix.lower()


def without_channels(scenario: Scenario) -> dict[str, Any]:
    """The scenario's tables for DETAILS. The energy channels are stored as a variable instead."""
    tables = scenario.to_dict()
    for node in _node_tables(tables):
        del node["energy_channel"]
    return tables


def _node_tables(tables: Any) -> list[dict[str, Any]]:
    return [*(tables[USERS] if USERS in tables else [tables["user"]]), *tables["helpers"]]


@contextmanager
def result_variables(
    path: Path, format_name: str, keys: tuple[str, ...]
) -> Iterator[dict[str, Item]]:
    """The variables with these names in any letter case, also inside a file's only struct."""
    with variables_of(path, format_name, in_parts=True) as found:
        if len(found) == 1 and (only := next(iter(found.values()))).kind == STRUCT:
            found = only.open()
        yield lower_keys({k: v for k, v in found.items() if plain_key(k) in (*keys, DETAILS)})


def lower_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    mistakes, lowered = Mistakes(), {}
    for key, value in table.items():
        if plain_key(key) in lowered:
            mistakes.add(f"{key}: given twice (letter case does not tell keys apart)")
        lowered[plain_key(key)] = value
    mistakes.raise_any()
    return lowered


def read_details(variables: Mapping[str, Item]) -> dict[str, Any]:
    with located(DETAILS):
        return parse_json(str(variables[DETAILS].open())) if DETAILS in variables else {}


def shape_of(variables: Mapping[str, Item], key: str) -> tuple[int, ...]:
    return variables[key].shape if key in variables else ()


def has_user_axis(details: Mapping[str, Any], scenario: Scenario | None) -> bool:
    """Our own files say so. For another program's, the scenario decides, and never a shape."""
    if "format_version" in details:
        return USERS in _axes_of_bits(details)
    return bool(scenario and scenario.users)


def _axes_of_bits(details: Mapping[str, Any]) -> list[Any]:
    axes = details.get("axes", {})
    if not (isinstance(axes, Mapping) and isinstance(names := axes.get("bits", []), list)):
        raise ScenarioError(f"{DETAILS}: axes: expected a list of names for each array")
    return names


def holds_many(variables: Mapping[str, Item], scenario: Scenario | None) -> bool:
    """Whether the arrays have an axis of draws. Without helpers, only the channels show that."""
    if names := _axes_of_bits(details := read_details(variables)):
        return DRAWS in names
    bits, slots, channels = (shape_of(variables, key) for key in ("bits", "slots", CHANNELS))
    if scenario and scenario.helpers and has_user_axis(details, scenario):
        return len(bits) > 2 or len(slots) > 3
    has_no_helpers = len(channels) == 3 and bits[:2] == channels[:2] and set(bits[2:]) <= {1}
    has_more_axes = len(slots) > 2 + has_user_axis(details, scenario)
    return sum(size > 1 for size in bits) > 1 or has_more_axes or has_no_helpers


def restore_channels(tables: Any, channels: Any, gains: Any = None) -> None:
    try:
        for node, channel in zip(_node_tables(tables), channels, strict=True):
            node["energy_channel"] = channel
        if gains is None:
            return
        if USERS not in tables:
            for node, gain in zip(tables["helpers"], np.ravel(gains), strict=True):
                node["link_gain"] = gain
        elif tables["helpers"] or np.size(gains):
            for node, row in zip(tables[USERS], gains, strict=True):
                node[GAINS] = row
    except (KeyError, TypeError, ValueError):
        raise ScenarioError(
            f"its scenario needs {CHANNELS} with a row for each node, "
            f"and {GAINS} with an entry for each user and helper"
        ) from None
