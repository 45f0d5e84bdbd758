"""Result files: JSON, .mat for MATLAB, and CSV."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wpmec_pyomo.files._disk import PathLike, replacing, write_text
from wpmec_pyomo.files._documents import read_document
from wpmec_pyomo.files._jsonencode import normalised_result
from wpmec_pyomo.files._many_writing import save_arrays
from wpmec_pyomo.files._result_variables import (
    CHANNELS,
    DETAILS,
    GAINS,
    holds_many,
    lower_keys,
    read_details,
    restore_channels,
    result_variables,
    without_channels,
)
from wpmec_pyomo.files.arrays._containers import ARRAY, STRUCT, TEXT, Item
from wpmec_pyomo.files.arrays._formats import array_format
from wpmec_pyomo.physics._allocation import Allocation
from wpmec_pyomo.results._format import (
    RESULT_VERSION,
    allocation_from_dict,
    check_result_version,
    complex_fields,
    plain_fields,
    strict_json,
)
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.scenario._errors import MAX_TEXT_BYTES, ScenarioError, TooLargeError, located
from wpmec_pyomo.scenario._scenario import Scenario

_JSON_BYTES_PER_PAIR = 54
_VECTORS = ("bits", "energy_prices", "received_prices", "time_prices")
_MATRICES = ("slots", "covariance", "covariance_factor", CHANNELS, GAINS)
_FOREIGN = ("bits", "slots", "covariance", "covariance_factor", "scheme")
# Every variable of our own .mat that the result depends on, so that an edit to one counts.
_OWN = (
    *_FOREIGN, *_VECTORS, *_MATRICES, "format_version", "status", "tolerance", "power_price",
    "proof_prices", "model_certificate", "task",
)  # fmt: skip


def require_result_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".json", ".mat", ".csv"):
        raise ScenarioError(f"{path}: a result file's name must end in .json, .mat or .csv")


def to_json(data: Mapping[str, Any]) -> str:
    """One key to a line: readable, yet not a line for every number of a matrix."""
    lines = (f"  {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in data.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def save_solution(
    solution: Solution | Any,
    path: PathLike,
    *,
    energy_channels: ArrayLike | None = None,
    link_gains: ArrayLike | None = None,
) -> None:
    """Write a result whole or not at all.

    A `Solution` or `TaskSolution` goes to .json or .mat, or as a table of nodes to .csv. An
    `ArraySolution` goes to .npz or .mat, with the channels that it was solved for, if given.
    """
    if hasattr(solution, "factor") and hasattr(solution, "status"):
        return save_arrays(solution, path, energy_channels, link_gains)
    answer, solution = solution, getattr(solution, "solution", solution)
    if not isinstance(solution, Solution):
        raise ScenarioError(f"expected a solution, not {type(answer).__name__}")
    if energy_channels is not None or link_gains is not None:
        raise ScenarioError("a Solution holds its channels; give them only with an ArraySolution")
    require_result_name(path)
    match Path(path).suffix.lower():
        case ".json":
            _require_readable_json(solution, path)
            write_text(path, to_json(answer.to_dict()))
        case ".mat":
            _save_matlab(solution, _task_fields(answer), path)
        case _:
            _save_table(solution, _task_fields(answer), path)


def _task_fields(answer: Any) -> dict[str, Any]:
    if isinstance(answer, Solution):
        return {}
    found = {key: getattr(answer, key) for key in ("status", "value", "lower_bound")}
    return strict_json(answer.task._asdict() | found)


def _save_table(solution: Solution, task: dict[str, Any], path: PathLike) -> None:
    table = solution.to_frame().assign(**{f"task_{key}": value for key, value in task.items()})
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


def _save_matlab(solution: Solution, task: dict[str, Any], path: PathLike) -> None:
    import scipy.io

    fields, scenario = plain_fields(solution), solution.scenario
    fields |= {"format_version": RESULT_VERSION, "task": task} if task else {}
    plain = {
        key: _for_matlab(value)
        for key, value in fields.items()
        if key not in ("timings", "model_size", "history", "binding_limits")
    }
    if "binding_limits" in fields:
        plain["binding_limits"] = np.array([*map(" ".join, fields["binding_limits"])], object)
    matrices = complex_fields(solution) | {
        "slots": solution.slots,
        CHANNELS: scenario.energy_channels,
        GAINS: scenario.link_gains,
    }
    with replacing(path) as stream:
        details = json.dumps(fields | {"scenario": without_channels(scenario)})
        scipy.io.savemat(stream, plain | matrices | {DETAILS: details})


def _for_matlab(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _for_matlab(entry) for key, entry in value.items()}
    return value if isinstance(value, str) else np.array([] if value is None else value, float)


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
            data = normalised_result(lower_keys(read_document(Path(path))))
        else:
            data = _from_arrays(Path(path), format_name)
        check_result_version(data)
        return data


def _from_arrays(path: Path, format_name: str) -> dict[str, Any]:
    with result_variables(path, format_name, _OWN) as variables:
        if holds_many(variables):
            raise ScenarioError(
                "holds many draws; score it with `wpmec check`, or open it with NumPy or MATLAB"
            )
        details = read_details(variables)
        wanted = _OWN if details else _FOREIGN
        data = {key: _from_matlab(key, item) for key, item in variables.items() if key in wanted}
    if "scenario" in details:
        with located(DETAILS):
            restore_channels(details["scenario"], data.pop(CHANNELS, None), data.pop(GAINS, None))
    return details | data


def _from_matlab(key: str, item: Item, is_field: bool = False) -> Any:
    """MATLAB has no numbers or vectors, only matrices."""
    if item.kind == STRUCT and not is_field:
        return {name: _from_matlab(name, field, True) for name, field in item.open().items()}
    if item.kind not in (ARRAY, TEXT):
        raise ScenarioError(f"{key}: is {item}, not an array or a character vector")
    value = item.open()
    if item.kind == TEXT or key in _MATRICES or sum(size > 1 for size in value.shape) > 1:
        return value
    if (key in _VECTORS and not (is_field and key == "bits")) or value.size > 1:
        return value.ravel()
    return value.item() if value.size else None


def stored_scenario(path: PathLike, data: Mapping[str, Any]) -> Scenario | None:
    with located(f"{path}: scenario"):
        return Scenario.from_dict(data["scenario"]) if "scenario" in data else None
