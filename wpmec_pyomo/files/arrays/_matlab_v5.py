"""MATLAB files of versions 5 to 7, read by SciPy once their declared sizes are known to be sane."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.io

from wpmec_pyomo.files.arrays._containers import (
    ARRAY,
    CELL,
    STRUCT,
    STRUCTS,
    TEXT,
    Item,
    dense,
    require_modest,
)
from wpmec_pyomo.scenario._errors import (
    MAX_ARRAY_FILE_BYTES,
    MAX_NESTING,
    ScenarioError,
    require_at_most,
)

_HEADER_BYTES, _MATRIX, _COMPRESSED, _OPAQUE_CLASS = 128, 14, 15, 17
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, _MATRIX, 16, 17, 18}
_KINDS = {"cell": CELL, "struct": STRUCT, "char": TEXT}
_NUMERIC = ("double", "single", "int", "uint", "sparse")


def v5_variables(stream: IO[bytes]) -> dict[str, Item]:
    variables = {}
    for name, alone in scipy.io.matlab.varmats_from_mat(stream):
        if not name or name.startswith("__"):
            continue
        try:
            ((_, shape, matlab_class),) = scipy.io.whosmat(alone)
        except TypeError:  # SciPy cannot describe MATLAB's strings, tables and other objects.
            shape, matlab_class = (), "a MATLAB object"
        kind = (
            ARRAY if matlab_class.startswith(_NUMERIC) else _KINDS.get(matlab_class, matlab_class)
        )
        if kind == STRUCT and math.prod(shape) != 1:
            kind = STRUCTS
        variables[name] = Item(kind, shape, partial(_load, name, alone, shape))
    return variables


def _load(name: str, alone: io.BytesIO, shape: tuple[int, ...]) -> Any:
    require_modest(shape)
    raw = memoryview(alone.getvalue())
    order = "<" if raw[126:128] == b"IM" else ">"
    for kind, body in _elements(raw[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            ((kind, body),) = _elements(_inflated(body, order), order)
        _check_matrix(body, order, 1)
    return _wrap(scipy.io.loadmat(alone)[name]).open()


def _inflated(body: memoryview, order: str) -> memoryview:
    _, size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(body, 8))
    require_at_most(size, MAX_ARRAY_FILE_BYTES, "bytes in one variable")
    return memoryview(zlib.decompressobj().decompress(body, 8 + size))


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        start, step = position + 8, 8 + size + (-size % 8 if kind != _COMPRESSED else 0)
        if kind >> 16:  # Up to four bytes of data share the tag's eight.
            kind, size, start, step = kind & 0xFFFF, kind >> 16, position + 4, 8
        if start + size > len(data):
            raise ScenarioError("is damaged or cut short")
        yield kind, data[start : start + size]
        position += step


def _check_matrix(body: memoryview, order: str, depth: int) -> None:
    """SciPy allocates what a nested cell declares before it reads any of it."""
    require_at_most(depth, MAX_NESTING, "levels of nesting")
    opaque = False
    for index, (kind, part) in enumerate(_elements(body, order)):
        if kind not in _DATA_TYPES:
            raise ScenarioError("is damaged or cut short")
        if index == 0:
            opaque = struct.unpack_from(f"{order}I", part)[0] & 0xFF == _OPAQUE_CLASS
        elif index == 1 and not opaque:
            require_modest(np.frombuffer(part, f"{order}i4").tolist())
        elif kind == _MATRIX:
            _check_matrix(part, order, depth + 1)


def _wrap(value: Any) -> Item:
    if not isinstance(value, np.ndarray):
        return Item(ARRAY, value.shape, partial(dense, value))
    if value.dtype.names and value.size == 1:
        record, names = value.flat[0], value.dtype.names
        return Item(STRUCT, (), lambda: {name: _wrap(record[name]) for name in names})
    if value.dtype.names:
        flat = value.ravel("F")
        return Item(STRUCTS, value.shape, lambda: [_wrap(one) for one in flat[:, None]])
    if value.dtype.hasobject:
        return Item(CELL, value.shape, lambda: [_wrap(cell) for cell in value.ravel("F")])
    if value.dtype.kind == "U":
        return Item(TEXT, (), lambda: "".join(value.ravel()))
    kind = ARRAY if value.dtype.kind in "iufc" else f"of type {value.dtype}"
    return Item(kind, value.shape, lambda: value)
