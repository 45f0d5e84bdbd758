"""Files of given routes: masks, or each user's offloading mode."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wpmec_pyomo.files._disk import read_text
from wpmec_pyomo.files._documents import parse_json
from wpmec_pyomo.files._variables import MASK_KINDS
from wpmec_pyomo.files.arrays._formats import array_format, variables_of
from wpmec_pyomo.scenario._errors import ScenarioError, located, shown
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._values import Array

ROUTES, MODES = "routes", "modes"


@dataclass(frozen=True)
class RoutesFile:
    path: Path
    masks: Array
    """In the shape of the bits, after an axis of draws. One draw's serve all the draws."""

    def of_draws(self, draws: range) -> Array:
        if len(self.masks) == 1:
            return np.broadcast_to(self.masks, (len(draws), *self.masks.shape[1:]))
        if draws.stop > len(self.masks):
            raise ScenarioError(
                f"{self.path}: has routes for {len(self.masks):,} draws, "
                f"and so none for draw {draws.stop - 1:,}, counted from 0"
            )
        return self.masks[draws.start : draws.stop]


def open_routes(source: str, kind: str, scenario: Scenario) -> RoutesFile:
    """Read "FILE" or "FILE:VARIABLE". `kind` is ROUTES or MODES, and the default variable."""
    file, _, variable = source.rpartition(":")
    if Path(source).exists() or not Path(file).is_file():
        file, variable = source, ""
    users, workers = scenario.link_gains.shape[:-1], scenario.helpers + 1
    with located(source):
        array = _numbers(Path(file), variable, kind)
        if kind == ROUTES:
            meaning = "a column for the user's own CPU, and one for each helper"
            array = _with_draws(array, (*users, workers), meaning)
            _require_among(array, 2, "1 for an open route and 0 for a closed one")
            return RoutesFile(Path(file), array.astype(bool))
        array = _with_draws(array, users, "one number for each user")
        _require_among(array, workers, "0 for a user's own CPU, or the number of a helper")
        return RoutesFile(Path(file), array[..., None] == np.arange(workers))


def _numbers(path: Path, variable: str, default: str) -> Array:
    if format_name := array_format(path):
        with variables_of(path, format_name) as items:
            item = items[name := _chosen(list(items), variable, default)]
            if item.kind not in MASK_KINDS:
                raise ScenarioError(f"{name} is a {item}, not an array of numbers")
            found = item.open()
    elif (text := read_text(path).strip()).startswith(("{", "[")):
        table = parse_json(text if text[0] == "{" else f'{{"{default}": {text}}}')
        found = table[_chosen(list(table), variable, default)]
    else:
        # A comment has a space after its mark, unlike a spreadsheet's #N/A.
        kept = (re.sub(r"#\s.*", "", line).strip().rstrip(",;") for line in text.splitlines())
        lines = [re.split(r"\s*[,;]\s*|\s+", line) for line in kept]
        found = [[_cell(word, n) for word in row] for n, row in enumerate(lines, 1) if any(row)]
    try:
        array = np.asarray(found)
    except ValueError:
        raise ScenarioError("has rows of different lengths") from None
    if array.dtype.kind not in "biuf" or not array.size:
        raise ScenarioError(f"holds no {default}")
    return array


def _cell(word: str, line: int) -> float:
    try:
        return float({"true": "1", "false": "0"}.get(word.lower(), word.strip('"')))
    except ValueError:
        raise ScenarioError(
            f"line {line}: {shown(word)} is not a number; a table of routes has no headings"
        ) from None


def _chosen(names: list[str], variable: str, default: str) -> str:
    if (wanted := variable or (names[0] if len(names) == 1 else default)) not in names:
        listed = ", ".join(map(shown, names[:20]))
        raise ScenarioError(f"has no {shown(wanted)}, but {listed}; choose with FILE:VARIABLE")
    return wanted


def _with_draws(array: Array, shape: tuple[int, ...], meaning: str) -> Array:
    """Axes of length 1 do not count, since MATLAB adds and drops them."""
    needed, found = tuple(size for size in shape if size != 1), array.squeeze().shape
    if needed not in (found, found[1:]):
        one = " × ".join(map(str, shape)) or "1"
        raise ScenarioError(
            f"has the shape {' × '.join(map(str, array.shape)) or 1}, "
            f"but needs {one}, or draws × {one}: {meaning}"
        )
    return array.reshape(array.size // math.prod(shape), *shape)


def _require_among(array: Array, count: int, meaning: str) -> None:
    if (wrong := ~np.isin(array, range(count))).any():
        raise ScenarioError(f"holds {array[wrong][0]:g}, but may hold only {meaning}")
