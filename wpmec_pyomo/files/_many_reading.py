"""Read files of many draws, a few draws at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wpmec_pyomo.files._disk import PathLike
from wpmec_pyomo.files._many_writing import draws_at_once
from wpmec_pyomo.files._result_variables import (
    CHANNELS,
    GAINS,
    holds_many,
    read_details,
    restore_channels,
    result_variables,
)
from wpmec_pyomo.files.arrays._containers import ARRAY, Item, complex_of
from wpmec_pyomo.files.arrays._formats import array_format
from wpmec_pyomo.results._format import check_result_version
from wpmec_pyomo.scenario._errors import (
    MAX_ANTENNAS,
    MAX_DRAWS,
    MAX_HELPERS,
    Mistakes,
    located,
    require_at_most,
)
from wpmec_pyomo.scenario._values import Array

_AXES = {CHANNELS: 3, GAINS: 2, "bits": 2, "slots": 3, "factor": 3, "covariance": 3}


@dataclass(frozen=True)
class ManyFile:
    path: Path
    format_name: str
    keys: tuple[str, ...]
    draws: int
    shape: tuple[int, int]
    """Nodes × antennas."""
    details: dict[str, Any]
    """What `wpmec label` recorded. Its scenario has zeros for energy channels."""

    def parts(self) -> Iterator[dict[str, Array]]:
        """The arguments of `check_arrays`."""
        step = draws_at_once(*self.shape)
        with result_variables(self.path, self.format_name, self.keys) as found:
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
        with result_variables(Path(path), format_name, tuple(_AXES)) as found:
            if not holds_many(found):
                return None
            check_result_version(details := read_details(found))
        draws, nodes, antennas = (*(found[CHANNELS].shape if CHANNELS in found else ()), 1, 1, 1)[
            :3
        ]
        keys = tuple(k for k in _AXES if k in found and (nodes > 1 or k not in (GAINS, "slots")))
        _require_all({key: found[key] for key in keys}, draws, nodes)
        require_at_most(draws, MAX_DRAWS, "draws")
        require_at_most(nodes - 1, MAX_HELPERS, "helpers")
        require_at_most(antennas, MAX_ANTENNAS, "antennas")
        if "scenario" in details:
            restore_channels(details["scenario"], np.zeros((nodes, antennas)))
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
    """MATLAB drops trailing axes of length 1, and neural networks add one for the two parts."""
    if array.ndim == 4 and array.shape[3] == 2 and array.dtype.kind != "c" and key != "slots":
        return complex_of(array[..., 0], array[..., 1])
    return array.reshape(array.shape + (1,) * (_AXES[key] - array.ndim))


def _is_factor(factor: Array, covariance: Array) -> bool:
    """The factor keeps digits that Q has lost, but counts only if it really is Q's."""
    product = factor @ factor.conj().swapaxes(1, 2)
    slack = 1e-14 * np.abs(np.nan_to_num(product)).max(initial=0)
    return product.shape == covariance.shape and np.allclose(product, covariance, 0, slack, True)
