"""Files of many draws, as .npz or .mat.

Their arrays have the draws first, and are written and read a few draws at a time.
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

from wpmec_pyomo.files._disk import PathLike, replacing
from wpmec_pyomo.files._variables import (
    CHANNELS,
    DETAILS,
    GAINS,
    has_user_axis,
    holds_many,
    named_axes,
    read_details,
    restore_channels,
    result_variables,
    shape_of,
    suffix,
)
from wpmec_pyomo.files.arrays._formats import array_format
from wpmec_pyomo.files.arrays._items import ARRAY, Item, complex_of
from wpmec_pyomo.numerics._hermitian import eigenbeams
from wpmec_pyomo.physics._allocation import numeric_array
from wpmec_pyomo.physics._schemes import JOINT, scheme_named
from wpmec_pyomo.results._format import SINCE_FORMAT_3, check_result_version
from wpmec_pyomo.scenario._errors import (
    MAX_ANTENNAS,
    MAX_ARRAY_ENTRIES,
    MAX_ARRAY_FILE_BYTES,
    MAX_DRAWS,
    MAX_HELPERS,
    MAX_USERS,
    Mistakes,
    ScenarioError,
    TooLargeError,
    located,
    require_at_most,
)
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._values import Array
from wpmec_pyomo.scenario._version import package_version

Columns = Mapping[str, Array]
"""Arrays by name, each with the draws first."""
_Scratch = tuple[str, IO[bytes], tuple[int, ...], np.dtype[Any]]
"""An array in a temporary file: its name, the file, its shape and its type."""
_ENTRIES_AT_ONCE = 2**18
# A search is many solves, so fewer draws at a time keep a progress bar moving.
_SEARCHED_ROUTES_AT_ONCE = 2**13
_HEADROOM_BYTES = 2**20
_CHECKED = (CHANNELS, GAINS, "bits", "slots", "factor", "covariance", "charging_time")


def require_many_name(path: PathLike) -> None:
    if suffix(path) not in (".npz", ".mat"):
        raise ScenarioError(f"{path}: a file of many draws must end in .npz or .mat")


# Writing


def save_array_solution(found: Any, path: PathLike, channels: object, gains: object) -> None:
    require_many_name(path)
    columns, draws = array_fields(found), len(found)
    links = (*found.bits.shape[1:-1], found.bits.shape[-1] - 1)
    sizes = (found.energy_prices.shape[1], found.factor.shape[1])
    given = {CHANNELS: (channels, complex, sizes), GAINS: (gains, float, links)}
    for key, (values, dtype, shape) in given.items():
        if values is not None:
            with located(key):
                if (array := numeric_array(values, dtype)).shape not in ((draws, *shape), shape):
                    raise ScenarioError(f"has shape {array.shape}, but needs {(draws, *shape)}")
            columns[key] = np.broadcast_to(array, (draws, *shape))
    require_room(path, columns, draws)
    step = draws_at_once(*sizes, math.prod(found.bits.shape[1:]))
    starts = range(0, max(draws, 1), step)
    save_many(path, ({k: v[n : n + step] for k, v in columns.items()} for n in starts), {})


def array_fields(found: Any) -> dict[str, Array]:
    """What is stored of an `ArraySolution`, in the oldest format that holds it."""
    columns = {field.name: getattr(found, field.name) for field in fields(found)}
    columns = {k: v for k, v in columns.items() if np.ndim(v) and len(v) == len(found)}
    if found.format_version < 3:
        return {key: column for key, column in columns.items() if key not in SINCE_FORMAT_3}
    beams, powers = eigenbeams(np.nan_to_num(found.factor))
    failed = np.isnan(found.factor).any(axis=(1, 2))
    beams[failed] = powers[failed] = np.nan
    return columns | {"beams": beams, "beam_powers": powers}


def draws_at_once(nodes: int, antennas: int, routes: int, scheme: str = JOINT) -> int:
    count = _ENTRIES_AT_ONCE // max(antennas * max(nodes, antennas), 3 * routes)
    if scheme_named(scheme).exclusive:
        count = min(count, _SEARCHED_ROUTES_AT_ONCE // routes)
    return max(count, 1)


def require_room(path: PathLike, sample: Columns, draws: int) -> None:
    """Refuse a number of draws like the sample's that the format or the disk cannot hold."""
    entries = {key: draws * math.prod(column.shape[1:]) for key, column in sample.items()}
    sizes = [count * sample[key].itemsize for key, count in entries.items()]
    if suffix(path) == ".mat":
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
    with replacing(path) as stream, ExitStack() as stack:
        first, draws = next(parts := iter(parts)), 0
        version = 3 if first.keys() & SINCE_FORMAT_3 else 2
        stored = {"format_version": version, "package_version": package_version(), **details}
        if version >= 3:
            stored["axes"] = named_axes(first, first["bits"].ndim > 2, has_draws=True)
        variables = {"format_version": version, DETAILS: json.dumps(stored)}
        scratches = {
            k: stack.enter_context(tempfile.TemporaryFile(dir=_folder(path))) for k in first
        }
        for part in chain([first], parts):
            draws += len(next(iter(part.values())))
            for key, column in part.items():
                scratches[key].write(np.ascontiguousarray(column, first[key].dtype).tobytes())
        write = _write_matlab if suffix(path) == ".mat" else _write_archive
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
    stream: IO[bytes], variables: dict[str, Any], scratches: Iterable[_Scratch]
) -> None:
    from scipy.io import savemat

    savemat(stream, variables)
    for key, scratch, shape, dtype in scratches:
        array = np.frombuffer(scratch.read(), dtype).reshape(shape)
        if dtype.kind == "U":  # MATLAB pads each row of text to the longest.
            array = array.astype(f"U{np.strings.str_len(array).max(initial=1)}")
        savemat(stream, {key: array}, oned_as="column")


# Reading


@dataclass(frozen=True)
class ManyFile:
    """A checked file of many draws, whose arrays have not been read yet."""

    path: Path
    format_name: str
    keys: tuple[str, ...]
    draws: int
    shape: tuple[int, int]
    """Nodes × antennas."""
    users: int | None
    """As in a scenario: None if the arrays have no axis of users."""
    has_routes: bool
    details: dict[str, Any]
    """What `wpmec label` recorded. Its scenario has zeros for energy channels."""

    def parts(self, scheme: str) -> Iterator[dict[str, Any]]:
        """The arguments of `check_arrays`, for a few draws at a time."""
        users, user_axis = self.users or 1, (self.users,) if self.users else ()
        step = draws_at_once(*self.shape, users * (self.shape[0] - users + 1), scheme)
        axes = named_axes(self.keys, bool(self.users), has_draws=True)
        no_links = {GAINS: np.empty((*user_axis, 0)), "slots": np.empty((*user_axis, 0, 3))}
        with _variables(self.path, self.format_name) as found:
            for arrays in zip(*(_parts(key, found[key], step) for key in self.keys), strict=True):
                part = {k: _shaped(a, axes[k]) for k, a in zip(self.keys, arrays, strict=True)}
                if part.keys() >= {"factor", "covariance"}:
                    agree = _is_factor(part["factor"], part["covariance"])
                    del part["covariance" if agree else "factor"]
                yield no_links | part


def open_many(path: PathLike, scenario: Scenario | None) -> ManyFile | None:
    """None for a file that holds one allocation. The scenario is as for `has_user_axis`."""
    with located(path):
        if (format_name := array_format(Path(path))) is None:
            return None
        with _variables(Path(path), format_name) as found:
            if not holds_many(found, scenario):
                return None
            check_result_version(details := read_details(found))
        draws, nodes, antennas = (*shape_of(found, CHANNELS), 1, 1, 1)[:3]
        users = (*shape_of(found, "bits"), 1, 1)[1] if has_user_axis(details, scenario) else None
        has_links = nodes > (users or 1)
        keys = tuple(k for k in _CHECKED if k in found and (has_links or k not in (GAINS, "slots")))
        _require_all({key: found[key] for key in keys}, draws, nodes, has_links)
        require_at_most(draws, MAX_DRAWS, "draws")
        require_at_most(users or 1, MAX_USERS, "users")
        require_at_most(nodes - (users or 1), MAX_HELPERS, "helpers")
        require_at_most(antennas, MAX_ANTENNAS, "antennas")
        if "scenario" in details:
            restore_channels(details["scenario"], np.zeros((nodes, antennas)))
        sizes = draws, (nodes, antennas), users
        return ManyFile(Path(path), format_name, keys, *sizes, "routes" in found, details)


@contextmanager
def _variables(path: Path, format_name: str) -> Iterator[dict[str, Item]]:
    with result_variables(path, format_name, (*_CHECKED, "routes")) as found:
        times = found.get("charging_time")
        if times and times.kind == ARRAY and len(times.shape) == 2 and 1 in times.shape:
            # MATLAB stores a vector as a row or a column.
            shape = (math.prod(times.shape),)
            found["charging_time"] = Item(ARRAY, shape, lambda: times.open().ravel())
        yield found


def _require_all(found: Mapping[str, Item], draws: int, nodes: int, has_links: bool) -> None:
    mistakes = Mistakes()
    if CHANNELS not in found:
        mistakes.add(
            f"{CHANNELS}: missing, and many draws need them. If the file holds one allocation "
            "for several users, name their scenario file before it"
        )
    for key in ("bits", *((GAINS, "slots") if has_links else ())):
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


def _shaped(array: Array, axes: list[str]) -> Array:
    """Restore trailing axes that MATLAB dropped, and join an axis of real and imaginary parts."""
    if "antennas" in axes and array.shape[3:] == (2,) and array.dtype.kind != "c":
        return complex_of(array[..., 0], array[..., 1])
    return array.reshape(array.shape + (1,) * (len(axes) - array.ndim))


def _is_factor(factor: Array, covariance: Array) -> bool:
    """Whether Q = V Vᴴ. If so V is preferred, as it keeps digits that Q has lost."""
    product = factor @ factor.conj().swapaxes(1, 2)
    slack = 1e-14 * np.abs(np.nan_to_num(product)).max(initial=0)
    return product.shape == covariance.shape and np.allclose(product, covariance, 0, slack, True)
