"""Result files: JSON, and .mat for MATLAB."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from wpmec_pyomo.files._disk import PathLike, replacing, write_text
from wpmec_pyomo.files._documents import parse_json, read_document
from wpmec_pyomo.files.arrays._containers import ARRAY, STRUCT, TEXT
from wpmec_pyomo.files.arrays._formats import array_format, variables_of
from wpmec_pyomo.physics._allocation import Allocation
from wpmec_pyomo.results._format import (
    allocation_from_dict,
    check_result_version,
    complex_fields,
    plain_fields,
)
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.scenario._errors import Mistakes, ScenarioError, TooLargeError, located
from wpmec_pyomo.scenario._limits import MAX_TEXT_BYTES
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._values import plain_key

_REST, _CHANNELS = "details_json", "energy_channels"
_JSON_BYTES_PER_PAIR = 54
_VECTORS = ("bits", "energy_prices")
_READ_BACK = (*_VECTORS, "slots", "covariance", "covariance_factor", "scheme", "status")


def require_result_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".json", ".mat", ".csv"):
        raise ScenarioError(f"{path}: a result file's name must end in .json, .mat or .csv")


def to_json(data: Mapping[str, Any]) -> str:
    """One key to a line: readable, yet not a line for every number of a matrix."""
    lines = (f"  {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in data.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def save_solution(solution: Solution, path: PathLike) -> None:
    """Write a .json or .mat result, or the table of nodes as .csv, whole or not at all."""
    require_result_name(path)
    match Path(path).suffix.lower():
        case ".json":
            _require_readable_json(solution, path)
            write_text(path, to_json(solution.to_dict()))
        case ".mat":
            _save_matlab(solution, path)
        case _:
            table = solution.to_frame()
            # A spreadsheet would run a name that starts like a formula.
            table["name"] = table["name"].str.replace(r"^(?=\s*[-=+@])", "'", regex=True)
            text = table.to_csv(lineterminator="\n")
            # Excel needs the mark to read UTF-8. Other programs may not expect one.
            write_text(path, text if text.isascii() else "\ufeff" + text)


def _require_readable_json(solution: Solution, path: PathLike) -> None:
    nodes, antennas = solution.scenario.energy_channels.shape
    pairs = antennas * (antennas + nodes + 2 * solution.allocation.factor.shape[1])
    if pairs * _JSON_BYTES_PER_PAIR > MAX_TEXT_BYTES:
        raise TooLargeError(f"{path}: would be too large to read back as JSON; save it as .mat")


def _save_matlab(solution: Solution, path: PathLike) -> None:
    import scipy.io

    fields, scenario = plain_fields(solution), solution.scenario
    plain = {
        key: value if isinstance(value, str) else np.array([] if value is None else value, float)
        for key, value in fields.items()
        if key not in ("timings", "model_size", "history")
    }
    matrices = complex_fields(solution) | {
        "slots": solution.slots,
        _CHANNELS: scenario.energy_channels,
        "link_gains": scenario.link_gains,
    }
    # The text leaves the large matrices to their variables.
    tables = scenario.to_dict()
    for node in (tables["user"], *tables["helpers"]):
        del node["energy_channel"]
    with replacing(path) as stream:
        rest = json.dumps(fields | {"scenario": tables})
        scipy.io.savemat(stream, plain | matrices | {_REST: rest})


def load_solution(path: PathLike) -> Solution:
    """Read what `save_solution` or `wpmec solve` wrote, and check its proof again."""
    data = read_result(path)
    with located(path):
        return Solution.from_dict(data)


def load_allocation(path: PathLike, scenario: Scenario) -> Allocation:
    """Read `bits`, `slots` and `covariance` from a JSON, MATLAB or .npz file of any origin."""
    data = read_result(path)
    with located(path):
        return allocation_from_dict(data, scenario)


def read_result(path: PathLike) -> dict[str, Any]:
    with located(path):
        if (format_name := array_format(Path(path))) is None:
            data = _lower_keys(read_document(Path(path)))
        else:
            data = _from_arrays(Path(path), format_name)
        check_result_version(data)
        return data


def _lower_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    mistakes, lowered = Mistakes(), {}
    for key, value in table.items():
        if plain_key(key) in lowered:
            mistakes.add(f"{key}: given twice (letter case does not tell keys apart)")
        lowered[plain_key(key)] = value
    mistakes.raise_any()
    return lowered


def _from_arrays(path: Path, format_name: str) -> dict[str, Any]:
    with variables_of(path, format_name) as found:
        variables: Any = found
        if len(found) == 1 and (only := next(iter(found.values()))).kind == STRUCT:
            variables = only.open()
        wanted = (*_READ_BACK, _REST, _CHANNELS, "link_gains") if _REST in variables else _READ_BACK
        variables = _lower_keys({k: v for k, v in variables.items() if plain_key(k) in wanted})
        for key, item in variables.items():
            if item.kind not in (ARRAY, TEXT):
                raise ScenarioError(f"{key}: is {item}, not an array or a character vector")
        data = {key: item.open() for key, item in variables.items()}
    for key in _VECTORS:  # MATLAB has no arrays with one axis.
        if key in data and sum(size > 1 for size in np.shape(data[key])) <= 1:
            data[key] = np.ravel(data[key])
    with located(_REST):
        rest = parse_json(str(data.pop(_REST, "{}")))
        if "scenario" in rest:
            _restore_channels(
                rest["scenario"], data.pop(_CHANNELS, None), data.pop("link_gains", None)
            )
    return rest | data


def _restore_channels(tables: Any, channels: Any, gains: Any) -> None:
    try:
        for node, channel in zip((tables["user"], *tables["helpers"]), channels, strict=True):
            node["energy_channel"] = channel
        if gains is not None:
            for node, gain in zip(tables["helpers"], np.ravel(gains), strict=True):
                node["link_gain"] = gain
    except (KeyError, TypeError, ValueError):
        raise ScenarioError(
            f"its scenario needs {_CHANNELS} with a row for each node, "
            "and link_gains with an entry for each helper"
        ) from None


def stored_scenario(path: PathLike, data: Mapping[str, Any]) -> Scenario | None:
    with located(f"{path}: scenario"):
        return Scenario.from_dict(data["scenario"]) if "scenario" in data else None
