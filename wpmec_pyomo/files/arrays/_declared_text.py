"""Text that declares its format, in which some of the numbers are sizes, indices or steps."""

import io
import math
import re
from collections.abc import Iterator
from functools import partial
from typing import IO

import numpy as np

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
from wpmec_pyomo.scenario._errors import MAX_NESTING, MAX_TEXT_BYTES, ScenarioError, require_at_most
from wpmec_pyomo.scenario._values import Array

_NUMERIC = re.compile(
    r"(global )?(float |u?int\d+ |sparse )?(complex )?(diagonal )?(scalar|matrix)|(double_)?range"
)


def _content(stream: IO[bytes]) -> bytes:
    require_at_most(stream.seek(0, io.SEEK_END), MAX_TEXT_BYTES, "bytes in one file")
    stream.seek(0)
    return stream.read()


def market_variables(stream: IO[bytes]) -> dict[str, Item]:
    from scipy.io import mminfo, mmread

    content = _content(stream) + b"\n"
    if b"\0" in content:
        raise ScenarioError("is not a text file")
    rows, columns, entries, layout, *_ = mminfo(io.BytesIO(content))
    require_modest((rows, columns))
    require_modest((entries,))
    matrix = mmread(io.BytesIO(content))
    full = matrix if layout == "array" else dense(matrix)
    return {"matrix": Item(ARRAY, full.shape, lambda: full)}


def octave_variables(stream: IO[bytes]) -> dict[str, Item]:
    """What Octave's plain `save` writes: a block for each value, a container's before its own."""
    text = _content(stream).decode("utf-8-sig", "replace")
    blocks = iter(re.split(r"(?m)^[#%] name: ", text)[1:])
    return dict(_octave_item(block, blocks, 1) for block in blocks)


def _octave_item(block: str, blocks: Iterator[str], depth: int) -> tuple[str, Item]:
    require_at_most(depth, MAX_NESTING, "levels of nesting")
    name, *lines = (line.strip() for line in block.splitlines() if line.strip())
    facts = dict(line[2:].partition(": ")[::2] for line in lines if line[0] in "#%")
    body, kind = [line for line in lines if line[0] not in "#%"], facts["type"]
    if kind.endswith("string"):
        return name, Item(TEXT, (), partial("".join, body))
    if not _NUMERIC.fullmatch(kind) and kind not in ("cell", "struct", "scalar struct"):
        return name, Item(f"an Octave {kind}", (), str)
    shape = _octave_shape(facts, body)
    if _NUMERIC.fullmatch(kind):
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
    require_modest(shape)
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
