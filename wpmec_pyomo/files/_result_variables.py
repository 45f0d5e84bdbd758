"""A result as variables: its arrays by name, and everything else as JSON text beside them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from wpmec_pyomo.files._documents import parse_json
from wpmec_pyomo.files.arrays._containers import STRUCT, Item
from wpmec_pyomo.files.arrays._formats import variables_of
from wpmec_pyomo.scenario._errors import Mistakes, ScenarioError, located
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._values import plain_key

DETAILS, CHANNELS, GAINS = "details_json", "energy_channels", "link_gains"


@contextmanager
def result_variables(
    path: Path, format_name: str, keys: tuple[str, ...]
) -> Iterator[dict[str, Item]]:
    """Those with these names, in any letter case, also inside a file's only struct."""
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


def holds_many(variables: Mapping[str, Item]) -> bool:
    """One allocation has a vector of bits and a matrix of slots. Many of a lone user do too."""
    bits, slots, channels = (
        variables[key].shape if key in variables else () for key in ("bits", "slots", CHANNELS)
    )
    is_lone_user = len(channels) == 3 and bits == channels[:2]
    return sum(size > 1 for size in bits) > 1 or len(slots) > 2 or is_lone_user


def without_channels(scenario: Scenario) -> dict[str, Any]:
    """The text leaves the large matrix to its variable."""
    tables = scenario.to_dict()
    for node in (tables["user"], *tables["helpers"]):
        del node["energy_channel"]
    return tables


def restore_channels(tables: Any, channels: Any, gains: Any = None) -> None:
    try:
        for node, channel in zip((tables["user"], *tables["helpers"]), channels, strict=True):
            node["energy_channel"] = channel
        if gains is not None:
            for node, gain in zip(tables["helpers"], np.ravel(gains), strict=True):
                node["link_gain"] = gain
    except (KeyError, TypeError, ValueError):
        raise ScenarioError(
            f"its scenario needs {CHANNELS} with a row for each node, "
            f"and {GAINS} with an entry for each helper"
        ) from None
