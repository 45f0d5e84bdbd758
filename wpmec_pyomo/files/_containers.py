"""Binary files as trees of arrays, cells and structs, and the way to choose one array."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from wpmec_pyomo.scenario._errors import ScenarioError, shown, suggestion
from wpmec_pyomo.scenario._limits import MAX_ARRAY_ENTRIES, require_at_most
from wpmec_pyomo.scenario._values import Array

ARRAY, TEXT, CELL, STRUCT = "array", "text", "cell array", "struct"
_STEP = re.compile(r"\{\s*(\d{1,9})\s*\}|\.(\w+)")


class Item(NamedTuple):
    """Something in a file. Nothing is read until `open` is called."""

    kind: str
    shape: tuple[int, ...]
    open: Callable[[], "Array | str | Sequence[Item] | Mapping[str, Item]"]

    def __str__(self) -> str:
        return f"{' × '.join(map(str, self.shape))} {self.kind}".strip()


def require_modest(shape: Sequence[int]) -> None:
    require_at_most(math.prod(map(abs, map(int, shape))), MAX_ARRAY_ENTRIES, "entries in one array")


def listing(items: Mapping[str, Item], prefix: str = "") -> str:
    named = [f"{shown(prefix + name)} ({item})" for name, item in list(items.items())[:20]]
    return ", ".join(named) + (", ..." if len(items) > 20 else "")


def choose_array(variables: Mapping[str, Item], wanted: str | None) -> Array:
    """`wanted` is a name, with MATLAB's own way into cells and structs: "runs{2}.G"."""
    if not variables:
        raise ScenarioError("holds no variables")
    if wanted is None and len(variables) > 1:
        raise ScenarioError(
            f'holds several variables: {listing(variables)}; choose one with variable = "NAME"'
        )
    path = next(iter(variables)) if wanted is None else wanted.strip()
    name = path if path in variables else re.split(r"[{.]", path)[0]
    if name not in variables:
        raise ScenarioError(f"has no variable {shown(name)}; it holds {listing(variables)}")
    item, position = variables[name], len(name)
    while position < len(path):
        if not (step := _STEP.match(path, position)):
            raise ScenarioError(
                f"variable {shown(path)}: write a cell as NAME{{1}}, a field as NAME.G"
            )
        item, position = _inside(item, path[:position], step), step.end()
    return _as_array(item, path)


def _inside(item: Item, path: str, step: re.Match[str]) -> Item:
    if item.kind != (CELL if step[1] else STRUCT):
        raise ScenarioError(f"{path} is a {item}, so it has no {step[0]}")
    content = item.open()
    if isinstance(content, Mapping):
        if step[2] not in content:
            raise ScenarioError(f"{path} has no field {step[2]!r}; {suggestion(step[2], content)}")
        return content[step[2]]
    if not 1 <= int(step[1]) <= len(content):
        raise ScenarioError(f"{path} has the cells 1 to {len(content)}, not {step[1]}")
    return content[int(step[1]) - 1]  # type: ignore[return-value]


def _as_array(item: Item, path: str) -> Array:
    if item.kind not in (ARRAY, CELL, STRUCT):
        raise ScenarioError(f"{path} is {item.kind}, not a full array of numbers")
    content = item.open()
    if isinstance(content, Mapping):
        raise ScenarioError(
            f"{path} is a struct with {listing(content, path + '.')}; "
            'choose one with variable = "NAME"'
        )
    if isinstance(content, Sequence):
        first = f", the first a {content[0]}" if content else ""
        raise ScenarioError(
            f"{path} is a cell array of {len(content)} cells{first}; "
            f'choose one with variable = "{path}{{1}}"'
        )
    if content.dtype.kind not in "iufc":
        raise ScenarioError(f"{path} holds {content.dtype}, not numbers")
    return content
