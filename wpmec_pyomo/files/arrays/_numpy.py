"""What NumPy and SciPy write: .npy, .npz and Matrix Market. Nothing is ever unpickled."""

import io
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import IO

import numpy as np
from numpy.lib import format as npy

from wpmec_pyomo.files.arrays._items import (
    ARRAY,
    TEXT,
    Item,
    dense,
    from_parts,
    has_parts,
    require_size,
    text_bytes,
)
from wpmec_pyomo.scenario._errors import MAX_ARRAY_FILE_BYTES, ScenarioError, require_at_most
from wpmec_pyomo.scenario._values import Array


def npy_variables(stream: IO[bytes]) -> dict[str, Item]:
    return {"array": _item(lambda: nullcontext(stream))}


def npz_variables(stream: IO[bytes]) -> dict[str, Item]:
    archive = zipfile.ZipFile(stream)
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    if not names:
        raise ScenarioError("is a zip archive without NumPy arrays")
    variables = {name.removesuffix(".npy"): _item(partial(archive.open, name)) for name in names}
    if {"format", "shape", "data"} <= variables.keys() and variables["format"].kind == TEXT:
        return {"matrix": _sparse(stream, variables)}
    return variables


def market_variables(stream: IO[bytes]) -> dict[str, Item]:
    from scipy.io import mminfo, mmread

    content = text_bytes(stream) + b"\n"
    if b"\0" in content:
        raise ScenarioError("is not a text file")
    rows, columns, entries, layout, *_ = mminfo(io.BytesIO(content))
    require_size((rows, columns))
    require_size((entries,))
    matrix = mmread(io.BytesIO(content))
    full = matrix if layout == "array" else dense(matrix)
    return {"matrix": Item(ARRAY, full.shape, lambda: full)}


def _sparse(stream: IO[bytes], parts: dict[str, Item]) -> Item:
    """What `scipy.sparse.save_npz` writes."""
    from scipy.sparse import load_npz

    for part in parts.values():
        part.open()  # SciPy itself would read any size.
    require_size(shape := tuple(parts["shape"].open().tolist()))
    stream.seek(0)
    return Item(ARRAY, shape, lambda: dense(load_npz(stream)))


def _item(reopen: Callable[[], AbstractContextManager[IO[bytes]]]) -> Item:
    with reopen() as stream:
        old = npy.read_magic(stream) == (1, 0)
        header_at = stream.tell()
        if not old and int.from_bytes(stream.read(4), "little") > 2**16:
            raise ScenarioError("has a header far too long for an array of numbers")
        stream.seek(header_at)
        shape, by_columns, dtype = (
            npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        )(stream)
        start = stream.tell()

    def parts(step: int) -> Iterator[Array]:
        require_size((min(step, shape[0]), *shape[1:]))
        with reopen() as stream:
            stream.read(start)
            for first in range(0, shape[0], step):
                own = (min(step, shape[0] - first), *shape[1:])
                raw = stream.read(math.prod(own) * dtype.itemsize)
                yield from_parts(np.frombuffer(raw, dtype).reshape(own))

    def load() -> Array:
        require_size(shape)
        require_at_most(
            math.prod(shape) * dtype.itemsize, MAX_ARRAY_FILE_BYTES, "bytes in one array"
        )
        with reopen() as stream:
            stream.seek(0)
            return npy.read_array(stream, allow_pickle=False)

    if dtype.hasobject:
        return Item("pickled Python objects, which are never loaded", (), load)
    if dtype.kind in "iufc" or has_parts(dtype):
        return Item(ARRAY, shape, lambda: from_parts(load()), None if by_columns else parts)
    if dtype.kind in "SU" and not shape:
        return Item(TEXT, (), lambda: load().astype(str).item())
    return Item(f"of type {dtype}", shape, load)
