"""Result files: one solution as JSON, .mat or CSV, and many draws as .npz or .mat.

A .mat or .npz file holds its arrays by name, and everything else as JSON text in DETAILS.
Arrays of many draws have the draws first, and are written and read a few draws at a time.
"""

from __future__ import annotations

import json
import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike

from wpmec_pyomo.files._disk import PathLike, replacing, write_text
from wpmec_pyomo.files._documents import normalised_result, parse_json, read_document
from wpmec_pyomo.files.arrays._formats import array_format, variables_of
from wpmec_pyomo.files.arrays._items import ARRAY, STRUCT, TEXT, Item, complex_of
from wpmec_pyomo.physics._allocation import Allocation, numeric_array
from wpmec_pyomo.results._format import (
    RESULT_VERSION,
    allocation_from_dict,
    check_result_version,
    complex_fields,
    plain_fields,
    strict_json,
)
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.scenario._errors import (
    MAX_ANTENNAS,
    MAX_ARRAY_ENTRIES,
    MAX_ARRAY_FILE_BYTES,
    MAX_DRAWS,
    MAX_HELPERS,
    MAX_TEXT_BYTES,
    Mistakes,
    ScenarioError,
    TooLargeError,
    located,
    require_at_most,
)
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._values import Array, plain_key
from wpmec_pyomo.scenario._version import package_version

DETAILS, CHANNELS, GAINS = "details_json", "energy_channels", "link_gains"
_MANY_VERSION = 2
Columns = Mapping[str, Array]
"""Arrays by name, each with the draws first."""
_Scratch = tuple[str, IO[bytes], tuple[int, ...], np.dtype[Any]]
"""An array in a temporary file: its name, the file, its shape and its type."""
_JSON_BYTES_PER_PAIR = 54
_ENTRIES_AT_ONCE = 2**18
_HEADROOM_BYTES = 2**20

_VECTORS = ("bits", "energy_prices", "received_prices", "time_prices")
_MATRICES = ("slots", "covariance", "covariance_factor", CHANNELS, GAINS)
# All that is read from a file that another program wrote.
_FOREIGN = ("bits", "slots", "covariance", "covariance_factor", "scheme")
# Every variable of our own .mat that the result depends on, so that an edit to one counts.
_OWN = (
    *_FOREIGN, *_VECTORS, *_MATRICES, "format_version", "status", "tolerance", "power_price",
    "proof_prices", "model_certificate", "task",
)  # fmt: skip
# The variables of a file of many draws, each with its number of axes.
_AXES = {CHANNELS: 3, GAINS: 2, "bits": 2, "slots": 3, "factor": 3, "covariance": 3}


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
    energy_channels : array_like of complex, shape (draws, K + 1, N), optional
        With an `ArraySolution`, the channels that it was solved for. `wpmec check` needs them.
    link_gains : array_like, shape (draws, K), optional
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
        return _save_array_solution(solution, path, energy_channels, link_gains)
    answer, solution = solution, getattr(solution, "solution", solution)
    if not isinstance(solution, Solution):
        raise ScenarioError(f"expected a solution, not {type(answer).__name__}")
    if energy_channels is not None or link_gains is not None:
        raise ScenarioError("a Solution holds its channels; give them only with an ArraySolution")
    require_result_name(path)
    match _suffix(path):
        case ".json":
            _require_readable_json(solution, path)
            write_text(path, to_json(answer.to_dict()))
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
        (N × N), in SI units.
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
    data = read_result(path)
    with located(path):
        return allocation_from_dict(data, scenario)


def require_result_name(path: PathLike) -> None:
    if _suffix(path) not in (".json", ".mat", ".csv"):
        raise ScenarioError(f"{path}: a result file's name must end in .json, .mat or .csv")


def require_many_name(path: PathLike) -> None:
    if _suffix(path) not in (".npz", ".mat"):
        raise ScenarioError(f"{path}: a file of many draws must end in .npz or .mat")


def _suffix(path: PathLike) -> str:
    return Path(path).suffix.lower()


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
    details = json.dumps(fields | {"scenario": without_channels(scenario)})
    with replacing(path) as stream:
        _write_matlab(stream, plain | matrices | {DETAILS: details})


def _for_matlab(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _for_matlab(entry) for key, entry in value.items()}
    return value if isinstance(value, str) else np.array([] if value is None else value, float)


def _save_array_solution(found: Any, path: PathLike, channels: object, gains: object) -> None:
    require_many_name(path)
    columns, (draws, nodes), antennas = array_fields(found), found.bits.shape, found.factor.shape[1]
    given = {CHANNELS: (channels, complex, (nodes, antennas)), GAINS: (gains, float, (nodes - 1,))}
    for key, (values, dtype, shape) in given.items():
        if values is not None:
            with located(key):
                if (array := numeric_array(values, dtype)).shape not in ((draws, *shape), shape):
                    raise ScenarioError(f"has shape {array.shape}, but needs {(draws, *shape)}")
            columns[key] = np.broadcast_to(array, (draws, *shape))
    require_room(path, columns, draws)
    step = draws_at_once(nodes, antennas)
    starts = range(0, max(draws, 1), step)
    save_many(path, ({k: v[n : n + step] for k, v in columns.items()} for n in starts), {})


def array_fields(found: Any) -> dict[str, Array]:
    """The fields of an `ArraySolution` that have an entry for each draw."""
    columns = {field.name: getattr(found, field.name) for field in fields(found)}
    return {k: v for k, v in columns.items() if np.ndim(v) and len(v) == len(found)}


def draws_at_once(nodes: int, antennas: int) -> int:
    return max(_ENTRIES_AT_ONCE // (antennas * max(nodes, antennas)), 1)


def require_room(path: PathLike, sample: Columns, draws: int) -> None:
    """Refuse a number of draws like the sample's that the format or the disk cannot hold."""
    entries = {key: draws * math.prod(column.shape[1:]) for key, column in sample.items()}
    sizes = [count * sample[key].itemsize for key, count in entries.items()]
    if _suffix(path) == ".mat":
        share = min(
            (MAX_ARRAY_FILE_BYTES - _HEADROOM_BYTES) / max(sum(sizes), 1),
            MAX_ARRAY_ENTRIES / max(*entries.values(), 1),
        )
        if share < 1:
            raise TooLargeError(
                f"{path}: a .mat file holds at most {int(draws * share):,} such draws, "
                f"not {draws:,}; save them as .npz"
            )
    # The arrays wait in scratch files, each of which goes once it is copied.
    needed, free = sum(sizes) + max(sizes), shutil.disk_usage(_folder(path)).free
    if needed > free:
        raise TooLargeError(
            f"{path}: {draws:,} draws need {needed / 1e9:,.1f} GB of disk, "
            f"but {free / 1e9:,.1f} GB are free"
        )


def _folder(path: PathLike) -> Path:
    return Path(path).resolve().parent


def save_many(path: PathLike, parts: Iterable[Columns], details: Mapping[str, Any]) -> None:
    """Join the parts along the draws. Memory holds one part, or one .mat variable, at a time."""
    require_many_name(path)
    versions = {"format_version": _MANY_VERSION, "package_version": package_version()}
    variables = {"format_version": _MANY_VERSION, DETAILS: json.dumps(versions | dict(details))}
    with replacing(path) as stream, ExitStack() as stack:
        first, draws = next(parts := iter(parts)), 0
        scratches = {
            k: stack.enter_context(tempfile.TemporaryFile(dir=_folder(path))) for k in first
        }
        for part in chain([first], parts):
            draws += len(next(iter(part.values())))
            for key, column in part.items():
                scratches[key].write(np.ascontiguousarray(column, first[key].dtype).tobytes())
        write = _write_matlab if _suffix(path) == ".mat" else _write_archive
        write(stream, variables, _rewound(scratches, first, draws))


def _rewound(scratches: Mapping[str, IO[bytes]], like: Columns, draws: int) -> Iterator[_Scratch]:
    for key, scratch in scratches.items():
        scratch.seek(0)
        yield key, scratch, (draws, *like[key].shape[1:]), like[key].dtype
        scratch.close()


def _write_archive(
    stream: IO[bytes], variables: dict[str, Any], scratches: Iterable[_Scratch]
) -> None:
    with zipfile.ZipFile(stream, "w") as archive:
        for key, scratch, shape, dtype in scratches:
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
                npy.write_array_header_1_0(member, header)
                shutil.copyfileobj(scratch, member, 2**22)
        for key, value in variables.items():
            with archive.open(f"{key}.npy", "w") as member:
                npy.write_array(member, np.array(value))


def _write_matlab(
    stream: IO[bytes], variables: dict[str, Any], scratches: Iterable[_Scratch] = ()
) -> None:
    from scipy.io import savemat

    savemat(stream, variables)
    for key, scratch, shape, dtype in scratches:
        array = np.frombuffer(scratch.read(), dtype).reshape(shape)
        if dtype.kind == "U":  # MATLAB pads each row of text to the longest.
            array = array.astype(f"U{np.strings.str_len(array).max(initial=1)}")
        savemat(stream, {key: array}, oned_as="column")


def without_channels(scenario: Scenario) -> dict[str, Any]:
    """The scenario's tables for DETAILS. The energy channels are stored as a variable instead."""
    tables = scenario.to_dict()
    for node in _node_tables(tables):
        del node["energy_channel"]
    return tables


def _node_tables(tables: Any) -> list[dict[str, Any]]:
    return [tables["user"], *tables["helpers"]]


# Reading


def read_result(path: PathLike) -> dict[str, Any]:
    """The fields of a file that holds one solution or allocation."""
    with located(path):
        if (format_name := array_format(Path(path))) is None:
            data = normalised_result(_lower_keys(read_document(Path(path))))
        else:
            data = _from_arrays(Path(path), format_name)
        check_result_version(data)
        return data


def stored_scenario(path: PathLike, data: Mapping[str, Any]) -> Scenario | None:
    with located(f"{path}: scenario"):
        return Scenario.from_dict(data["scenario"]) if "scenario" in data else None


def _from_arrays(path: Path, format_name: str) -> dict[str, Any]:
    with _result_variables(path, format_name, _OWN) as variables:
        if _holds_many(variables):
            raise ScenarioError(
                "holds many draws; score it with `wpmec check`, or open it with NumPy or MATLAB"
            )
        details = _read_details(variables)
        wanted = _OWN if details else _FOREIGN
        data = {key: _from_matlab(key, item) for key, item in variables.items() if key in wanted}
    if "scenario" in details:
        with located(DETAILS):
            _restore_channels(details["scenario"], data.pop(CHANNELS, None), data.pop(GAINS, None))
    return details | data


def _from_matlab(key: str, item: Item, is_field: bool = False) -> Any:
    """Restore scalars and vectors, which MATLAB stores as matrices."""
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


@dataclass(frozen=True)
class ManyFile:
    """A checked file of many draws, whose arrays have not been read yet."""

    path: Path
    format_name: str
    keys: tuple[str, ...]
    draws: int
    shape: tuple[int, int]
    """Nodes × antennas."""
    details: dict[str, Any]
    """What `wpmec label` recorded. Its scenario has zeros for energy channels."""

    def parts(self) -> Iterator[dict[str, Array]]:
        """The arguments of `check_arrays`, for a few draws at a time."""
        step = draws_at_once(*self.shape)
        with _result_variables(self.path, self.format_name, self.keys) as found:
            for arrays in zip(*(_parts(key, found[key], step) for key in self.keys), strict=True):
                part = {key: _shaped(key, a) for key, a in zip(self.keys, arrays, strict=True)}
                if part.keys() >= {"factor", "covariance"}:
                    agree = _is_factor(part["factor"], part["covariance"])
                    del part["covariance" if agree else "factor"]
                yield {GAINS: np.empty(0), "slots": np.empty((0, 3))} | part


def open_many(path: PathLike) -> ManyFile | None:
    """None for a file that holds one allocation."""
    with located(path):
        if (format_name := array_format(Path(path))) is None:
            return None
        with _result_variables(Path(path), format_name, tuple(_AXES)) as found:
            if not _holds_many(found):
                return None
            check_result_version(details := _read_details(found))
        draws, nodes, antennas = (*_shape_of(found, CHANNELS), 1, 1, 1)[:3]
        keys = tuple(k for k in _AXES if k in found and (nodes > 1 or k not in (GAINS, "slots")))
        _require_all({key: found[key] for key in keys}, draws, nodes)
        require_at_most(draws, MAX_DRAWS, "draws")
        require_at_most(nodes - 1, MAX_HELPERS, "helpers")
        require_at_most(antennas, MAX_ANTENNAS, "antennas")
        if "scenario" in details:
            _restore_channels(details["scenario"], np.zeros((nodes, antennas)))
        return ManyFile(Path(path), format_name, keys, draws, (nodes, antennas), details)


def _require_all(found: Mapping[str, Item], draws: int, nodes: int) -> None:
    mistakes = Mistakes()
    for key in (CHANNELS, "bits", *((GAINS, "slots") if nodes > 1 else ())):
        if key not in found:
            mistakes.add(f"{key}: missing")
    if not found.keys() & {"factor", "covariance"}:
        mistakes.add("covariance: missing; give it, or its factor")
    mistakes.raise_any()
    for key, item in found.items():
        if item.kind != ARRAY or item.shape[:1] != (draws,):
            mistakes.add(f"{key}: is a {item}, but needs the {draws:,} draws of {CHANNELS} first")
    if not draws * nodes:
        mistakes.add("holds no draws")
    mistakes.raise_any()


def _parts(key: str, item: Item, step: int) -> Iterator[Array]:
    with located(key):
        if item.parts:
            yield from item.parts(step)
        else:
            whole = item.open()
            yield from (whole[first : first + step] for first in range(0, len(whole), step))


def _shaped(key: str, array: Array) -> Array:
    """Restore trailing axes that MATLAB dropped, and join an axis of real and imaginary parts."""
    if array.ndim == 4 and array.shape[3] == 2 and array.dtype.kind != "c" and key != "slots":
        return complex_of(array[..., 0], array[..., 1])
    return array.reshape(array.shape + (1,) * (_AXES[key] - array.ndim))


def _is_factor(factor: Array, covariance: Array) -> bool:
    """Whether Q = V Vᴴ. If so V is preferred, as it keeps digits that Q has lost."""
    product = factor @ factor.conj().swapaxes(1, 2)
    slack = 1e-14 * np.abs(np.nan_to_num(product)).max(initial=0)
    return product.shape == covariance.shape and np.allclose(product, covariance, 0, slack, True)


@contextmanager
def _result_variables(
    path: Path, format_name: str, keys: tuple[str, ...]
) -> Iterator[dict[str, Item]]:
    """The variables with these names in any letter case, also inside a file's only struct."""
    with variables_of(path, format_name, in_parts=True) as found:
        if len(found) == 1 and (only := next(iter(found.values()))).kind == STRUCT:
            found = only.open()
        yield _lower_keys({k: v for k, v in found.items() if plain_key(k) in (*keys, DETAILS)})


def _lower_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    mistakes, lowered = Mistakes(), {}
    for key, value in table.items():
        if plain_key(key) in lowered:
            mistakes.add(f"{key}: given twice (letter case does not tell keys apart)")
        lowered[plain_key(key)] = value
    mistakes.raise_any()
    return lowered


def _read_details(variables: Mapping[str, Item]) -> dict[str, Any]:
    with located(DETAILS):
        return parse_json(str(variables[DETAILS].open())) if DETAILS in variables else {}


def _shape_of(variables: Mapping[str, Item], key: str) -> tuple[int, ...]:
    return variables[key].shape if key in variables else ()


def _holds_many(variables: Mapping[str, Item]) -> bool:
    """Whether the arrays have an axis of draws. Without helpers, only the channels show that."""
    bits, slots, channels = (_shape_of(variables, key) for key in ("bits", "slots", CHANNELS))
    is_lone_user = len(channels) == 3 and bits == channels[:2]
    return sum(size > 1 for size in bits) > 1 or len(slots) > 2 or is_lone_user


def _restore_channels(tables: Any, channels: Any, gains: Any = None) -> None:
    try:
        for node, channel in zip(_node_tables(tables), channels, strict=True):
            node["energy_channel"] = channel
        if gains is not None:
            for node, gain in zip(tables["helpers"], np.ravel(gains), strict=True):
                node["link_gain"] = gain
    except (KeyError, TypeError, ValueError):
        raise ScenarioError(
            f"its scenario needs {CHANNELS} with a row for each node, "
            f"and {GAINS} with an entry for each helper"
        ) from None
