"""Write files of many draws: channels and allocations as arrays with the draws first."""

import json
import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import fields
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from wpmec_pyomo.files._disk import PathLike, replacing
from wpmec_pyomo.files._result_variables import CHANNELS, DETAILS, GAINS
from wpmec_pyomo.physics._allocation import numeric_array
from wpmec_pyomo.scenario._errors import (
    MAX_ARRAY_ENTRIES,
    MAX_ARRAY_FILE_BYTES,
    ScenarioError,
    TooLargeError,
    located,
)
from wpmec_pyomo.scenario._values import Array
from wpmec_pyomo.scenario._version import package_version

Columns = Mapping[str, Array]
MANY_VERSION = 2
_ENTRIES_AT_ONCE = 2**18
_HEADROOM_BYTES = 2**20


def require_many_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".npz", ".mat"):
        raise ScenarioError(f"{path}: a file of many draws must end in .npz or .mat")


def draws_at_once(nodes: int, antennas: int) -> int:
    return max(_ENTRIES_AT_ONCE // (antennas * max(nodes, antennas)), 1)


def require_room(path: PathLike, sample: Columns, draws: int) -> None:
    """For so many draws that are shaped like those of the sample."""
    entries = {key: draws * math.prod(column.shape[1:]) for key, column in sample.items()}
    sizes = [count * sample[key].itemsize for key, count in entries.items()]
    if Path(path).suffix.lower() == ".mat":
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


def array_fields(found: Any) -> dict[str, Array]:
    """Those of an `ArraySolution` that have an entry for each draw."""
    columns = {field.name: getattr(found, field.name) for field in fields(found)}
    return {k: v for k, v in columns.items() if np.ndim(v) and len(v) == len(found)}


def save_arrays(found: Any, path: PathLike, channels: object, gains: object) -> None:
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


def save_many(path: PathLike, parts: Iterable[Columns], details: Mapping[str, Any]) -> None:
    """Join the parts along the draws, with one part in memory at a time, or one .mat variable."""
    require_many_name(path)
    versions = {"format_version": MANY_VERSION, "package_version": package_version()}
    facts = {"format_version": MANY_VERSION, DETAILS: json.dumps(versions | dict(details))}
    with replacing(path) as stream, ExitStack() as stack:
        first, draws = next(parts := iter(parts)), 0
        spools = {k: stack.enter_context(tempfile.TemporaryFile(dir=_folder(path))) for k in first}
        for part in chain([first], parts):
            draws += len(next(iter(part.values())))
            for key, column in part.items():
                spools[key].write(np.ascontiguousarray(column, first[key].dtype).tobytes())
        write = _write_matlab if Path(path).suffix.lower() == ".mat" else _write_archive
        write(stream, facts, _rewound(spools, first, draws))


_Spool = tuple[str, IO[bytes], tuple[int, ...], np.dtype[Any]]


def _rewound(spools: Mapping[str, IO[bytes]], like: Columns, draws: int) -> Iterator[_Spool]:
    for key, spool in spools.items():
        spool.seek(0)
        yield key, spool, (draws, *like[key].shape[1:]), like[key].dtype
        spool.close()


def _write_archive(stream: IO[bytes], facts: dict[str, Any], spools: Iterable[_Spool]) -> None:
    with zipfile.ZipFile(stream, "w") as archive:
        for key, spool, shape, dtype in spools:
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
                npy.write_array_header_1_0(member, header)
                shutil.copyfileobj(spool, member, 2**22)
        for key, value in facts.items():
            with archive.open(f"{key}.npy", "w") as member:
                npy.write_array(member, np.array(value))


def _write_matlab(stream: IO[bytes], facts: dict[str, Any], spools: Iterable[_Spool]) -> None:
    from scipy.io import savemat

    savemat(stream, facts)
    for key, spool, shape, dtype in spools:
        array = np.frombuffer(spool.read(), dtype).reshape(shape)
        if dtype.kind == "U":  # MATLAB pads each row of text to the longest.
            array = array.astype(f"U{np.strings.str_len(array).max(initial=1)}")
        savemat(stream, {key: array}, oned_as="column")
