"""The tables [channels] and [link_gains]: from a file's array to one value for each node."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wpmec_pyomo.files._binary import binary_format, variables_of
from wpmec_pyomo.files._containers import choose_array
from wpmec_pyomo.files._disk import read_text
from wpmec_pyomo.files._text_tables import read_text_table
from wpmec_pyomo.scenario import _values as values
from wpmec_pyomo.scenario._errors import Mistakes, ScenarioError, require_choice, shown
from wpmec_pyomo.scenario._limits import MAX_ANTENNAS, MAX_HELPERS, require_at_most
from wpmec_pyomo.scenario._values import Array

_COMMON_KEYS = ("file", "variable", "draws_axis", "skip_columns", "gain")
_KEYS = {
    "channels": (*_COMMON_KEYS, "devices_along", "layout"),
    "link_gains": (*_COMMON_KEYS, "unit"),
}
_CHOICES = {
    "devices_along": ("rows", "columns"),
    "layout": ("pairs", "plain"),
    "unit": ("linear", "db"),
}
_NAMED_AXES = {"first": 0, "middle": 1, "last": -1}


@dataclass(frozen=True)
class ArrayFile:
    file: str
    variable: str | None = None
    draws_axis: int | None = None
    skip_columns: int | None = None
    gain: float = 1.0
    devices_along: str | None = None
    layout: str | None = None
    unit: str | None = None

    @classmethod
    def from_table(cls, name: str, given: object) -> "ArrayFile":
        mistakes, checked = Mistakes(), {}
        table = values.read_table(given, name, _KEYS[name], mistakes)
        if "file" not in table:
            mistakes.add(f"{name}.file: missing")
        for key, value in table.items():
            with mistakes.at(f"{name}.{key}"):
                checked[key] = _option(key, value)
        mistakes.raise_any()
        return cls(**checked)

    def path(self, folder: Path) -> Path:
        path = folder / Path(self.file).expanduser()
        # A scenario written on Windows should open elsewhere too.
        return (
            folder / self.file.replace("\\", "/")
            if "\\" in self.file and not path.exists()
            else path
        )

    def read(self, folder: Path) -> tuple[Array, bool]:
        """The array, and whether it came from text."""
        path = self.path(folder)
        if (format_name := binary_format(path)) is None:
            if self.variable is not None:
                raise ScenarioError("is a text file, which has no variables; remove variable")
            return read_text_table(read_text(path), self.skip_columns, self.layout == "pairs"), True
        if self.skip_columns:
            raise ScenarioError("is not a text file; remove skip_columns")
        with variables_of(path, format_name) as variables:
            return choose_array(variables, self.variable), False


def _option(key: str, given: Any) -> Any:
    if key in _CHOICES:
        return require_choice("value", values.plain_key(given), _CHOICES[key])
    if key == "gain":
        return values.read_quantity(key, given)
    if key == "skip_columns":
        return values.read_count(given)
    if key != "draws_axis":
        return values.read_text(str(given) if isinstance(given, Path) else given)
    if values.plain_key(given) in _NAMED_AXES:
        return _NAMED_AXES[values.plain_key(given)]
    with suppress(ScenarioError):
        if (axis := values.read_count(given, least=-3)) < 3:
            return axis
    raise ScenarioError(
        f'expected "first", "middle", "last" or an axis counted from 0, not {shown(given)}'
    )


def energy_channels(
    source: ArrayFile, array: Array, is_text: bool, nodes: int | None, antennas: int | None
) -> Array:
    """Draws × nodes × antennas. The known counts settle the orientation, or nothing does."""
    described = _described(array)
    if source.draws_axis is None and array.ndim == 3:
        raise ScenarioError(
            f"holds {described}; say which axis counts the draws, "
            'with draws_axis = "first", "middle" or "last"'
        )
    if source.draws_axis is None:
        array = np.atleast_2d(array)[None]
    elif array.ndim == 3:
        array = np.moveaxis(array, source.draws_axis, 0)
    else:
        raise ScenarioError(f"holds {described}, but draws_axis needs three axes")
    if array.ndim != 3 or not array.size:
        raise ScenarioError(f"holds {described}, not a matrix of channels")

    def fitting(candidate: Array) -> list[Array]:
        ways = {"rows": candidate, "columns": candidate.swapaxes(1, 2)}
        if candidate.shape[1:] == (1, 1):
            del ways["columns" if source.devices_along != "columns" else "rows"]
        return [
            way
            for name, way in ways.items()
            if source.devices_along in (None, name)
            and nodes in (None, way.shape[1])
            and antennas in (None, way.shape[2])
        ]

    could_pair = array.dtype.kind != "c" and array.shape[2] % 2 == 0
    if source.layout == "pairs":
        if not could_pair:
            raise ScenarioError(
                f'holds {described}; layout = "pairs" needs an even number of real columns'
            )
        array = array[..., 0::2] + 1j * array[..., 1::2]
        described = f"{described}, or {array.shape[1]} × {array.shape[2]} as pairs"
    elif source.layout is None and is_text and could_pair and fitting(array[..., ::2]):
        raise ScenarioError(
            f'holds {described}; set layout = "pairs" if its columns alternate real and '
            'imaginary parts, or "plain" if the channels are real'
        )
    ways = fitting(array)
    if len(ways) == 2:
        raise ScenarioError(
            f'holds {described}, which fits both ways; set devices_along = "rows" or "columns"'
        )
    if not ways:
        along = f" along the {source.devices_along}" if source.devices_along else ""
        counts = [f"{nodes} devices{along} (the user and {nodes - 1} helpers)"] if nodes else []
        counts += [f"{antennas} antennas"] if antennas else []
        axes = "" if source.draws_axis is None else " (draws_axis counts from 0)"
        raise ScenarioError(f"holds {described}, which does not fit {' and '.join(counts)}{axes}")
    require_at_most(ways[0].shape[1] - 1, MAX_HELPERS, "helpers")
    require_at_most(ways[0].shape[2], MAX_ANTENNAS, "antennas")
    channels = ways[0].astype(complex, order="C")
    channels.view(float)[...] *= np.sqrt(source.gain)
    values.check_channels(channels)
    return channels


def link_gains(source: ArrayFile, array: Array, helpers: int | None) -> Array:
    """Draws × helpers."""
    described = _described(array)
    if source.draws_axis is None:
        if sum(size > 1 for size in array.shape) > 1:
            raise ScenarioError(
                f'holds {described}; if it records draws, set draws_axis = "first" or "last"'
            )
        array = array.reshape(1, -1)
    elif array.ndim == 2 and -2 <= source.draws_axis < 2:
        array = np.moveaxis(array, source.draws_axis, 0)
    elif array.ndim == 1 and source.draws_axis in (0, -1):
        array = array[:, None]
    else:
        raise ScenarioError(f"holds {described}, but needs one axis of draws and one of helpers")
    if helpers not in (None, array.shape[1]) or not array.size:
        raise ScenarioError(f"holds {described}, which does not fit {helpers or 'any'} helpers")
    require_at_most(array.shape[1], MAX_HELPERS, "helpers")
    if array.dtype.kind == "c" and array.imag.any():
        raise ScenarioError("holds complex numbers; give the power gains abs(h)^2, not amplitudes")
    gains = array.real.astype(float)
    with np.errstate(over="ignore"):
        gains = (10 ** (gains / 10) if source.unit == "db" else gains) * source.gain
    if (gains < 0).any():
        raise ScenarioError(
            f'holds the power gain {array.real.min():g}; for decibels set unit = "dB"'
        )
    values.check_magnitudes(gains)
    return gains


def _described(array: Array) -> str:
    kind = "complex" if array.dtype.kind == "c" else "real"
    return f"a {kind} {' × '.join(map(str, array.shape)) or '1'} array"
