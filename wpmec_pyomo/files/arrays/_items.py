"""A file as a tree of arrays, cells and structs, and the choice of one array from it."""

import io
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from wpmec_pyomo.scenario._errors import (
    MAX_ARRAY_ENTRIES,
    MAX_NESTING,
    MAX_TEXT_BYTES,
    ScenarioError,
    require_at_most,
    shown,
    suggestion,
)
from wpmec_pyomo.scenario._values import Array

ARRAY, TEXT, SHEET = "array", "text", "sheet"
CELL, STRUCT, STRUCTS = "cell array", "struct", "struct array"
_INDEX = re.compile(r"([{(])(\s*\d{1,9}\s*(?:,\s*\d{1,9}\s*)*)[})]")
_REAL_PART = re.compile(r"(.*?)(?<![a-z])(real|re|Real|Re)(?![a-z])(.*)")
_IMAGINARY = {"real": "imag", "re": "im", "Real": "Imag", "Re": "Im"}


class Item(NamedTuple):
    """A variable, field, cell or sheet of a file. Nothing is read until `open` is called."""

    kind: str
    shape: tuple[int, ...]
    open: Callable[[], Any]
    """Gives a struct's items by name, and a cell or struct array's in MATLAB's order."""
    parts: Callable[[int], Iterator[Array]] | None = None
    """Gives an array in pieces of so many rows, where that takes less memory."""

    def __str__(self) -> str:
        return f"{' × '.join(map(str, self.shape))} {self.kind}".strip()


def require_size(shape: Sequence[int]) -> None:
    require_at_most(math.prod(map(abs, map(int, shape))), MAX_ARRAY_ENTRIES, "entries in one array")


def text_bytes(stream: IO[bytes]) -> bytes:
    """All of a text file that declares its format."""
    require_at_most(stream.seek(0, io.SEEK_END), MAX_TEXT_BYTES, "bytes in one file")
    stream.seek(0)
    return stream.read()


def has_parts(dtype: Any) -> bool:
    """Whether a record is a complex number, as C, Fortran and MATLAB programs store one."""
    names = tuple(name.lower() for name in dtype.names or ())
    named = names in (("real", "imag"), ("re", "im"), ("r", "i"), ("real", "imaginary"))
    return named and all(dtype[k].kind in "iuf" for k in (0, 1))


def complex_of(real: Array, imaginary: Array) -> Array:
    with np.errstate(invalid="ignore"):  # Infinity is refused later, with its name.
        return real + 1j * imaginary


def from_parts(stored: Array) -> Array:
    names = stored.dtype.names
    return complex_of(stored[names[0]], stored[names[1]]) if names else stored


def dense(matrix: Any) -> Array:
    """A sparse matrix in full. SciPy would write wherever a damaged index points."""
    require_size(matrix.shape)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix.toarray()


def choose(variables: Mapping[str, Item], wanted: str | None) -> tuple[str, Item]:
    """An array or a sheet, and its path: MATLAB's "runs{2}.s(1).G", or HDF5's "/runs/G"."""
    if not variables:
        raise ScenarioError("holds no variables")
    item, path = Item(STRUCT, (), lambda: variables), ""
    rest = "" if wanted is None else "." + wanted.strip().lstrip("/")
    for _ in range(2 * MAX_NESTING):
        if rest:
            item, taken = _step(item, path, rest)
            path, rest = (path + rest[:taken]).removeprefix("."), rest[taken:]
        elif item.kind == STRUCT:
            rest = "." + _only_member(item.open(), path)
        else:
            return path, _readable(item, path)
    raise ScenarioError(f"is nested more than the limit of {MAX_NESTING} levels deep")


def _step(item: Item, path: str, rest: str) -> tuple[Item, int]:
    """Follow the start of `rest`, and tell how many of its characters that took."""
    if index := _INDEX.match(rest):
        return _element(item, path, index), index.end()
    if rest[0] not in "./":
        raise ScenarioError(
            f"variable {shown(path + rest)}: write a cell as NAME{{1}}, a field as NAME.G or "
            "NAME(1).G, and leave slices to draws_axis"
        )
    if item.kind == STRUCTS:  # As in MATLAB, s.G lists the field of every element.
        fields = [_step(element, path, rest) for element in item.open()]
        if fields:
            return Item(CELL, item.shape, lambda: [field for field, _ in fields]), fields[0][1]
    if item.kind != STRUCT:
        raise ScenarioError(f"{path} is a {item}, so it has no {rest}")
    members = item.open()
    members = {name: item for name, (item, _) in _joined(members).items()} | members
    # A name in an archive, a workbook or HDF5 may hold any character.
    names = [n for n in members if rest.startswith(n, 1) and rest[len(n) + 1 :][:1] in "./{("]
    if names:
        return members[name := max(names, key=len)], len(name) + 1
    name = re.split(r"[./{(]", rest[1:])[0]
    if path:
        raise ScenarioError(f"{path} has no field {shown(name)}; {suggestion(name, members)}")
    raise ScenarioError(f"has no variable {shown(name)}; it holds {_listing(members)}")


def _element(item: Item, path: str, index: re.Match[str]) -> Item:
    subscripts = [int(word) for word in index[2].split(",")]
    if item.kind == STRUCT and index[1] == "(" and set(subscripts) == {1}:
        return item
    if item.kind not in (CELL, STRUCTS):
        raise ScenarioError(f"{path} is a {item}, so it has no {index[0]}")
    # MATLAB's last subscript runs through all the axes that remain.
    shape = (*item.shape, *[1] * len(subscripts))
    sizes = [*shape[: len(subscripts) - 1], math.prod(shape[len(subscripts) - 1 :])]
    if not all(1 <= at <= size for at, size in zip(subscripts, sizes, strict=True)):
        what = "cells" if item.kind == CELL else "elements"
        ranges = " by ".join(f"1 to {size}" for size in sizes)
        raise ScenarioError(f"{path} has the {what} {ranges}, not {index[2]}")
    return item.open()[sum((at - 1) * math.prod(sizes[:k]) for k, at in enumerate(subscripts))]


def _joined(members: Mapping[str, Item]) -> dict[str, tuple[Item, set[str]]]:
    """A complex G for each G_re and G_im, with their names. Either alone is half a channel."""

    def join(real: Item, imaginary: Item) -> Array:
        return complex_of(real.open(), imaginary.open())

    joined = {}
    for name, real in members.items():
        if real.kind == ARRAY and (part := _REAL_PART.fullmatch(name)):
            partner = part[1] + _IMAGINARY[part[2]] + part[3]
            whole = (part[1] + part[3]).strip("_") or "complex"
            if partner in members and members[partner][:2] == real[:2] and whole not in members:
                item = Item(ARRAY, real.shape, partial(join, real, members[partner]))
                joined[whole] = item, {name, partner}
    return joined


def _only_member(members: Mapping[str, Item], path: str) -> str:
    choices = dict(members)
    for whole, (item, parts) in _joined(members).items():
        choices = {name: choices[name] for name in choices if name not in parts} | {whole: item}
    if len(choices) == 1:
        return next(iter(choices))
    listed = _listing(choices, path and path + ".") or "nothing"
    holds = f"{path} is a struct with" if path else "holds several variables:"
    raise ScenarioError(f'{holds} {listed}; choose one with variable = "NAME"')


def _listing(items: Mapping[str, Item], prefix: str = "") -> str:
    named = [f"{shown(prefix + name)} ({item})" for name, item in list(items.items())[:20]]
    return ", ".join(named) + (", ..." if len(items) > 20 else "")


def _readable(item: Item, path: str) -> Item:
    if item.kind in (ARRAY, SHEET):
        return item
    if item.kind not in (CELL, STRUCTS):
        raise ScenarioError(f"{path} is {item.kind}, not an array of numbers")
    if not (content := item.open()):
        raise ScenarioError(f"{path} is an empty {item.kind}")
    if item.kind == STRUCTS:
        raise ScenarioError(
            f"{path} is a {item} with {_listing(content[0].open())}; "
            f'choose one with variable = "{path}(1).NAME"'
        )
    raise ScenarioError(
        f"{path} is a cell array of {len(content)} cells, the first a {content[0]}; "
        f'choose one with variable = "{path}{{1}}"'
    )
