"""MATLAB files of versions 4 to 7, and Octave's text format.

SciPy reads the binary ones, once their declared sizes have been checked.
"""

import io
import math
import re
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from wpmec_pyomo.files.arrays._items import (
    ARRAY,
    CELL,
    STRUCT,
    STRUCTS,
    TEXT,
    Item,
    dense,
    require_size,
    text_bytes,
)
from wpmec_pyomo.scenario._errors import (
    MAX_ARRAY_FILE_BYTES,
    MAX_NESTING,
    ScenarioError,
    require_at_most,
)
from wpmec_pyomo.scenario._values import Array

_V4_HEADER_BYTES = 20
_NUMBER_BYTES = (8, 4, 4, 2, 2, 1)
_FULL, _CHARACTERS, _SPARSE = range(3)

_V5_HEADER_BYTES, _MATRIX, _COMPRESSED, _OPAQUE_CLASS = 128, 14, 15, 17
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, _MATRIX, 16, 17, 18}
_KINDS = {"cell": CELL, "struct": STRUCT, "char": TEXT}
_NUMERIC_CLASSES = ("double", "single", "int", "uint", "sparse")

_OCTAVE_NUMERIC = re.compile(
    r"(global )?(float |u?int\d+ |sparse )?(complex )?(diagonal )?(scalar|matrix)|(double_)?range"
)


class V4Header(NamedTuple):
    kind: int
    shape: tuple[int, int]
    size: int
    """Of the whole variable, in bytes."""


def v4_header(head: bytes) -> V4Header | None:
    """Version 4 has no signature, so a file is known by a header that makes sense."""
    for machine, order in enumerate("<>" if len(head) >= _V4_HEADER_BYTES else ""):
        code, rows, columns, imaginary, name = struct.unpack_from(f"{order}5I", head)
        precision, kind = divmod(code - 1000 * machine, 10)
        if 0 <= precision < 6 and kind <= _SPARSE and imaginary <= 1 and 1 < name <= 256:
            numbers = rows * columns * (1 + imaginary) * _NUMBER_BYTES[precision]
            return V4Header(kind, (rows, columns), _V4_HEADER_BYTES + name + numbers)
    return None


def v4_variables(stream: IO[bytes]) -> dict[str, Item]:
    from scipy.io import whosmat

    end, start, variables = stream.seek(0, io.SEEK_END), 0, {}
    while stream.seek(start) < end:
        if header := v4_header(stream.read(_V4_HEADER_BYTES)):
            require_size(header.shape)
        if not header or start + header.size > end:
            raise ScenarioError("is damaged or cut short")
        stream.seek(start)
        variable = io.BytesIO(stream.read(header.size))
        ((name, shape, _),) = whosmat(variable)
        kind = TEXT if header.kind == _CHARACTERS else ARRAY
        variables[name] = Item(kind, shape, partial(_load_v4, variable, name, header.kind))
        start += header.size
    return variables


def _load_v4(variable: io.BytesIO, name: str, kind: int) -> Any:
    from scipy.io import loadmat

    value = loadmat(variable)[name]
    return value if kind == _FULL else dense(value) if kind == _SPARSE else "".join(value.ravel())


def v5_variables(stream: IO[bytes]) -> dict[str, Item]:
    """Versions 5 to 7."""
    import scipy.io

    variables = {}
    for name, variable in scipy.io.matlab.varmats_from_mat(stream):
        if not name or name.startswith("__"):
            continue
        try:
            ((_, shape, matlab_class),) = scipy.io.whosmat(variable)
        except TypeError:  # SciPy cannot describe MATLAB's strings, tables and other objects.
            shape, matlab_class = (), "a MATLAB object"
        kind = (
            ARRAY
            if matlab_class.startswith(_NUMERIC_CLASSES)
            else _KINDS.get(matlab_class, matlab_class)
        )
        if kind == STRUCT and math.prod(shape) != 1:
            kind = STRUCTS
        variables[name] = Item(kind, shape, partial(_load_v5, name, variable, shape))
    return variables


def _load_v5(name: str, variable: io.BytesIO, shape: tuple[int, ...]) -> Any:
    from scipy.io import loadmat

    require_size(shape)
    raw = memoryview(variable.getvalue())
    order = "<" if raw[126:128] == b"IM" else ">"
    for kind, body in _elements(raw[_V5_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            ((kind, body),) = _elements(_inflated(body, order), order)
        _check_matrix(body, order, 1)
    return _as_item(loadmat(variable)[name]).open()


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
            require_size(np.frombuffer(part, f"{order}i4").tolist())
        elif kind == _MATRIX:
            _check_matrix(part, order, depth + 1)


def _as_item(value: Any) -> Item:
    if not isinstance(value, np.ndarray):
        return Item(ARRAY, value.shape, partial(dense, value))
    if value.dtype.names and value.size == 1:
        record, names = value.flat[0], value.dtype.names
        return Item(STRUCT, (), lambda: {name: _as_item(record[name]) for name in names})
    if value.dtype.names:
        flat = value.ravel("F")
        return Item(STRUCTS, value.shape, lambda: [_as_item(one) for one in flat[:, None]])
    if value.dtype.hasobject:
        return Item(CELL, value.shape, lambda: [_as_item(cell) for cell in value.ravel("F")])
    if value.dtype.kind == "U":
        return Item(TEXT, (), lambda: "".join(value.ravel()))
    kind = ARRAY if value.dtype.kind in "iufc" else f"of type {value.dtype}"
    return Item(kind, value.shape, lambda: value)


def octave_variables(stream: IO[bytes]) -> dict[str, Item]:
    """What Octave's plain `save` writes: a block for each value, a container's before its own."""
    text = text_bytes(stream).decode("utf-8-sig", "replace")
    blocks = iter(re.split(r"(?m)^[#%] name: ", text)[1:])
    return dict(_octave_item(block, blocks, 1) for block in blocks)


def _octave_item(block: str, blocks: Iterator[str], depth: int) -> tuple[str, Item]:
    require_at_most(depth, MAX_NESTING, "levels of nesting")
    name, *lines = (line.strip() for line in block.splitlines() if line.strip())
    facts = dict(line[2:].partition(": ")[::2] for line in lines if line[0] in "#%")
    body, kind = [line for line in lines if line[0] not in "#%"], facts["type"]
    if kind.endswith("string"):
        return name, Item(TEXT, (), partial("".join, body))
    if not _OCTAVE_NUMERIC.fullmatch(kind) and kind not in ("cell", "struct", "scalar struct"):
        return name, Item(f"an Octave {kind}", (), str)
    shape = _octave_shape(facts, body)
    if _OCTAVE_NUMERIC.fullmatch(kind):
        return name, Item(ARRAY, shape, partial(_octave_array, facts, body, shape))
    count = math.prod(shape) if kind == "cell" else int(facts["length"])
    inside = [_octave_item(next(blocks), blocks, depth + 1) for _ in range(count)]
    if kind == "cell":
        return name, Item(CELL, shape, lambda: [item for _, item in inside])
    if kind == "scalar struct":
        return name, Item(STRUCT, (), partial(dict, inside))
    elements = zip(
        *([(field, cell) for cell in item.open()] for field, item in inside), strict=True
    )
    structs = [Item(STRUCT, (), partial(dict, element)) for element in elements]
    return name, Item(STRUCTS, shape, lambda: structs)


def _octave_shape(facts: dict[str, str], body: list[str]) -> tuple[int, ...]:
    if "ndims" in facts:
        return tuple(map(int, body[0].split()))
    if "range" in facts["type"]:
        base, limit, step = map(float, body[0].split()[:3])
        # Octave, too, lets rounding reach the limit.
        return 1, max(int((limit - base) / step * (1 + 1e-14) + 1), 0)
    return int(facts.get("rows", 1)), int(facts.get("columns", 1))


def _octave_array(facts: dict[str, str], body: list[str], shape: tuple[int, ...]) -> Array:
    require_size(shape)
    kind, words = facts["type"], " ".join(body["ndims" in facts :]).split()
    if "complex" in kind:
        numbers = np.array([complex(*map(float, word.strip("()").split(","))) for word in words])
    else:
        numbers = np.array(words, float)
    if "range" in kind:
        return numbers[0] + numbers[2] * np.arange(shape[1])[None]
    if "sparse" not in kind and "diagonal" not in kind:
        return numbers.reshape(shape, order="F" if "ndims" in facts else "C")
    full = np.zeros(shape, numbers.dtype)
    if "sparse" in kind:
        rows, columns, entries = numbers.reshape(int(facts["nnz"]), 3).T
        full[rows.real.astype(int) - 1, columns.real.astype(int) - 1] = entries
    else:
        np.fill_diagonal(full, numbers.reshape(min(shape)))
    return full
