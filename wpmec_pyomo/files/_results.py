"""Result files of one solution: JSON, .mat, or a table of its nodes as CSV."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wpmec_pyomo.files._disk import PathLike, replacing, write_text
from wpmec_pyomo.files._documents import normalised_result, read_document
from wpmec_pyomo.files._many_draws import save_array_solution
from wpmec_pyomo.files._variables import (
    CHANNELS,
    DETAILS,
    GAINS,
    MASK_KINDS,
    holds_many,
    lower_keys,
    named_axes,
    read_details,
    restore_channels,
    result_variables,
    suffix,
    without_channels,
)
from wpmec_pyomo.files.arrays._formats import array_format
from wpmec_pyomo.files.arrays._items import ARRAY, STRUCT, TEXT, Item
from wpmec_pyomo.physics._allocation import Allocation
from wpmec_pyomo.results._format import (
    allocation_from_dict,
    check_result_version,
    complex_fields,
    needs_format_3,
    plain_fields,
    strict_json,
)
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.scenario._errors import MAX_TEXT_BYTES, ScenarioError, TooLargeError, located
from wpmec_pyomo.scenario._scenario import Scenario

_JSON_BYTES_PER_PAIR = 54
_VECTORS = ("bits", "energy_prices", "received_prices", "time_prices", "bit_prices")
_MATRICES = ("slots", "covariance", "covariance_factor", CHANNELS, GAINS)
# All that is read from a file that another program wrote.
_FOREIGN = ("bits", "slots", "covariance", "covariance_factor", "charging_time", "scheme")
# Every variable of our own .mat that the result depends on, so that an edit to one counts.
_OWN = (
    *_FOREIGN, *_VECTORS, *_MATRICES, "format_version", "status", "tolerance", "power_price",
    "proof_prices", "model_certificate", "task", "routes", "search",
)  # fmt: skip


def save_solution(
    solution: Solution | Any,
    path: PathLike,
    *,
    energy_channels: ArrayLike | None = None,
    link_gains: ArrayLike | None = None,
) -> None:
    """Write a result to a file, whole or not at all.

    Parameters
    ----------
    solution : Solution, TaskSolution or ArraySolution
        The result to store.
    path : str or os.PathLike
        Its suffix chooses the format. A `Solution` or `TaskSolution` goes to .json or .mat, or
        as a table of nodes to .csv. An `ArraySolution` goes to .npz or .mat. A file of that
        name is replaced.
    energy_channels : array_like of complex, shape (draws, U + K, N), optional
        With an `ArraySolution`, the channels that it was solved for. `wpmec check` needs them.
    link_gains : array_like, shape (draws, K), or (draws, U, K) with `users`, optional
        Likewise. Either array may lack the first axis, and then holds for all draws.

    Raises
    ------
    ScenarioError
        If the suffix or the channels do not suit the result.
    TooLargeError
        If the file could not be read back, or many draws would not fit on the disk.
    OSError
        If the file cannot be written.

    See Also
    --------
    load_solution : Read one solution back.
    """
    if hasattr(solution, "factor") and hasattr(solution, "status"):
        return save_array_solution(solution, path, energy_channels, link_gains)
    answer, solution = solution, getattr(solution, "solution", solution)
    if not isinstance(solution, Solution):
        raise ScenarioError(f"expected a solution, not {type(answer).__name__}")
    if energy_channels is not None or link_gains is not None:
        raise ScenarioError("a Solution holds its channels; give them only with an ArraySolution")
    require_result_name(path)
    match suffix(path):
        case ".json":
            _save_json(answer, solution, path)
        case ".mat":
            _save_matlab(solution, _task_fields(answer), path)
        case _:
            _save_table(solution, _task_fields(answer), path)


def load_solution(path: PathLike) -> Solution:
    """Read a stored solution, and check its proof again.

    Parameters
    ----------
    path : str or os.PathLike
        A .json or .mat file that `save_solution` or `wpmec solve` wrote.

    Returns
    -------
    Solution
        For the result of a task, the solution at the value that was found.

    Raises
    ------
    ScenarioError
        If the file cannot be read, is incomplete, holds many draws or is of a newer format.

    See Also
    --------
    load_allocation : Read an allocation that another program wrote.
    """
    data = read_result(path)
    with located(path):
        return Solution.from_dict(data)


def load_allocation(path: PathLike, scenario: Scenario) -> Allocation:
    """Read an allocation from a file that any program wrote.

    Parameters
    ----------
    path : str or os.PathLike
        A JSON, MATLAB, .npz or HDF5 file with `bits` (K + 1), `slots` (K × 3) and `covariance`
        (N × N), in SI units. With `users`, the first two have a first axis of users. Under
        time-shared charging it also has `charging_time`.
    scenario : Scenario
        The scenario whose sizes the allocation must have.

    Returns
    -------
    Allocation
        As it is in the file. Use `check` to learn whether it is feasible.

    Raises
    ------
    ScenarioError
        If the file cannot be read, or an array is missing, not finite or of the wrong shape.
    """
    data = read_result(path, scenario)
    with located(path):
        return allocation_from_dict(data, scenario)


def require_result_name(path: PathLike) -> None:
    if suffix(path) not in (".json", ".mat", ".csv"):
        raise ScenarioError(f"{path}: a result file's name must end in .json, .mat or .csv")


# Writing


def to_json(data: Mapping[str, Any]) -> str:
    """One key to a line: readable, yet not a line for every number of a matrix."""
    lines = (f"  {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in data.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _task_fields(answer: Any) -> dict[str, Any]:
    if isinstance(answer, Solution):
        return {}
    found = {key: getattr(answer, key) for key in ("status", "value", "lower_bound")}
    return strict_json(answer.task._asdict() | found)


def _save_table(solution: Solution, task: dict[str, Any], path: PathLike) -> None:
    table, scenario = solution.to_frame().drop(columns="download_time"), solution.scenario

    def of_users(values: Any) -> Any:
        return np.append(values, [np.nan] * scenario.helpers)

    if needs_format_3(scenario, solution.scheme, solution.routes):
        sent = enumerate(solution.bits.T[1:] if scenario.users else (), 1)
        added = {f"bits_to_helper_{k}": of_users(bits) for k, bits in sent}
        added |= {"objective": solution.objective, "charging_time": solution.charging_time}
    else:
        table, added = table.rename(columns={"reply_time": "download_time"}), {}
    added |= {f"task_{k}": of_users(v) if isinstance(v, list) else v for k, v in task.items()}
    table = table.join(type(table)(added, table.index))
    # A spreadsheet would run a name that starts like a formula.
    table["name"] = table["name"].str.replace(r"^(?=\s*[-=+@])", "'", regex=True)
    text = table.to_csv(lineterminator="\n")
    # Excel needs the mark to read UTF-8. Other programs may not expect one.
    write_text(path, text if text.isascii() else "\ufeff" + text)


def _save_json(answer: Any, solution: Solution, path: PathLike) -> None:
    nodes, antennas = solution.scenario.energy_channels.shape
    pairs = antennas * (antennas + nodes + 2 * solution.allocation.factor.shape[1])
    # Q is measured before it is formed.
    text = to_json(answer.to_dict()) if pairs * _JSON_BYTES_PER_PAIR <= MAX_TEXT_BYTES else ""
    if not 0 < len(text) <= MAX_TEXT_BYTES:
        raise TooLargeError(f"{path}: would be too large to read back as JSON; save it as .mat")
    write_text(path, text)


def _save_matlab(solution: Solution, task: dict[str, Any], path: PathLike) -> None:
    from scipy.io import savemat

    fields, scenario = plain_fields(solution), solution.scenario
    fields |= {"format_version": max(fields["format_version"], 2), "task": task} if task else {}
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
    if solution.routes is not None:
        matrices["routes"] = solution.routes
    details = fields | {"scenario": without_channels(scenario)}
    if fields["format_version"] >= 3:
        details["axes"] = named_axes(plain | matrices, bool(scenario.users), has_draws=False)
        del details["search"]  # It may be large, and its variable is what counts.
    with replacing(path) as stream:
        savemat(stream, plain | matrices | {DETAILS: json.dumps(details)})


def _for_matlab(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _for_matlab(entry) for key, entry in value.items()}
    return value if isinstance(value, str) else np.array([] if value is None else value, float)


# Reading


def read_result(path: PathLike, scenario: Scenario | None = None) -> dict[str, Any]:
    """The fields of a file that holds one solution or allocation.

    The scenario tells whether another program's arrays have an axis of users.
    """
    with located(path):
        if (format_name := array_format(Path(path))) is None:
            data = normalised_result(lower_keys(read_document(Path(path))))
        else:
            data = _from_arrays(Path(path), format_name, scenario)
        check_result_version(data)
        return data


def stored_scenario(path: PathLike, data: Mapping[str, Any]) -> Scenario | None:
    with located(f"{path}: scenario"):
        return Scenario.from_dict(data["scenario"]) if "scenario" in data else None


def _from_arrays(path: Path, format_name: str, scenario: Scenario | None) -> dict[str, Any]:
    with result_variables(path, format_name, _OWN) as variables:
        if holds_many(variables, scenario):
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
    """Restore scalars and vectors, which MATLAB stores as matrices."""
    if item.kind == STRUCT and not is_field:
        return {name: _from_matlab(name, field, True) for name, field in item.open().items()}
    if item.kind not in (MASK_KINDS if key == "routes" else (ARRAY, TEXT)):
        raise ScenarioError(f"{key}: is {item}, not an array or a character vector")
    value = item.open()
    if item.kind == TEXT or key in _MATRICES or sum(size > 1 for size in value.shape) > 1:
        return value
    if (key in _VECTORS and not (is_field and key == "bits")) or value.size > 1:
        return value.ravel()
    return value.item() if value.size else None
