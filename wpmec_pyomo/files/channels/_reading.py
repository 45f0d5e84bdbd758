"""A file's channels or link gains, in the scenario's order and before its `gain`."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wpmec_pyomo.files.channels._order import (
    USER,
    Names,
    antenna_axis,
    antenna_order,
    device_axis,
    device_order,
    refuse_axes_in_notes,
)
from wpmec_pyomo.files.channels._parts import as_draws, refuse_other_parts, with_named_parts
from wpmec_pyomo.files.channels._shapes import Shaper, Way
from wpmec_pyomo.files.channels._source import AMPLITUDE, NAMED_AXES, POWER, ArrayFile
from wpmec_pyomo.files.channels._units import as_amplitudes, as_powers, unit_of
from wpmec_pyomo.files.tables._headings import Words
from wpmec_pyomo.files.tables._table import Table
from wpmec_pyomo.scenario._errors import MAX_ANTENNAS, MAX_HELPERS, ScenarioError, require_at_most
from wpmec_pyomo.scenario._values import Array

_ALONG = ("rows", "columns")


class Reading(NamedTuple):
    values: Array
    """Draws × nodes × antennas, or draws × helpers."""
    labels: tuple[str, ...] = ()
    """What the file calls each device, if anything."""


def read_channels(
    source: ArrayFile, folder: Path, names: Names | None, antennas: int | None
) -> Reading:
    """Without `names`, the file tells how many devices there are."""
    shaper = Shaper(source, len(names) if names else None, antennas)

    def fits(rows: int, columns: int) -> bool:
        widths = [columns] * (source.layout in (None, "plain"))
        widths += [columns // 2] * (source.layout != "plain" and columns % 2 == 0)
        return any(shaper.ways(np.broadcast_to(0, (rows, width))) for width in widths)

    table, origin = source.read(folder, fits)
    table, source = _as_amplitudes(table, source)
    array = as_draws(table)
    is_matrix = source.draws_axis is None or array.ndim > 2
    if array.ndim == 2 and (evidence := device_axis(table, source, names or [[USER]])):
        source = _following(source, *evidence)
    way = _with_antennas_named(replace(shaper, source=source, origin=origin), table, array)
    _, nodes, antennas = way.channels.shape
    require_at_most(nodes - 1, MAX_HELPERS, "helpers")
    require_at_most(antennas, MAX_ANTENNAS, "antennas")
    axis = _ALONG.index(way.along) if is_matrix else 1 - _draws_axis(source)
    channels = way.channels.astype(complex, order="C")
    across = (table.headings, table.labels)[axis]
    if is_matrix and across and len(across.texts) == antennas and source.order != "file":
        channels = channels.take(antenna_order(across), axis=2)
    if is_matrix and nodes == antennas > 1 and source.order != "file":
        refuse_axes_in_notes(table, way.along)
    return _ordered(channels, table, axis, source, names or [[USER], *[[]] * (nodes - 1)])


def read_gains(
    source: ArrayFile, folder: Path, names: Names | None, known_as: tuple[str, ...]
) -> Reading:
    """`known_as` is what the file of channels calls the helpers."""
    shaper = Shaper(source, None if names is None else len(names))
    table, origin = source.read(
        folder, lambda *shape: bool(shaper.gain_ways(np.broadcast_to(0, shape)))
    )
    table = with_named_parts(table, source) or table
    if table.values.dtype.kind == "c" and source.unit != AMPLITUDE:
        if table.values.imag.any():
            raise ScenarioError(
                'holds complex numbers; give the power gains abs(h)^2, or set unit = "amplitude"'
            )
        table = replace(table, values=table.values.real)
    unit = unit_of(table, source, POWER)
    if source.draws_axis is not None and (evidence := device_axis(table, source, names or [])):
        _following(source, *evidence)
    gains = replace(shaper, origin=origin).gains(table.values)
    require_at_most(helpers := gains.shape[1], MAX_HELPERS, "helpers")
    gains = as_powers(gains.astype(complex if gains.dtype.kind == "c" else float), unit)
    axis = 1 - _draws_axis(source) if len(gains) > 1 else int(table.values.shape[:1] == (1,))
    names, words = names or [[]] * helpers, (table.labels, table.headings)[axis]
    if words and not any(names) and sorted(words.texts) == sorted(known_as):
        names = [[label] for label in known_as]
    return _ordered(gains, table, axis, source, names)


def _as_amplitudes(table: Table, source: ArrayFile) -> tuple[Table, ArrayFile]:
    """Parts that only the keys name are left for the shaper, which knows their axis."""
    if named := with_named_parts(table, source):
        return named, replace(source, layout=None)
    refuse_other_parts(table, source)
    if source.layout not in ("pairs", "blocks"):
        unit = unit_of(table, source, AMPLITUDE)
        return replace(table, values=as_amplitudes(table.values, unit)), source
    if words := table.headings:
        firsts = range(0, len(words.texts), 2)
        words = words.only([k if source.layout == "pairs" else k // 2 for k in firsts])
    return replace(table, headings=words), source


def _with_antennas_named(shaper: Shaper, table: Table, array: Array) -> Way:
    """They may be the receivers' antennas, so the key can overrule them."""
    source, named = shaper.source, antenna_axis(table)
    if not named or source.devices_along or source.draws_axis is not None or array.size == 1:
        return shaper.channels(array)
    axis, words = named
    try:
        return replace(shaper, source=replace(source, devices_along=_ALONG[1 - axis])).channels(
            array
        )
    except ScenarioError:
        shaper.channels(array)  # Any other fault comes first.
        raise ScenarioError(
            f"{words.quoted()} names an antenna, but the devices fit only along the same axis; "
            f'set devices_along = "{_ALONG[axis]}" if each such antenna is a device'
        ) from None


def _draws_axis(source: ArrayFile) -> int:
    """Of a table, which has two axes."""
    axis = source.draws_axis or 0
    return (NAMED_AXES[axis] if isinstance(axis, str) else axis) % 2


def _following(source: ArrayFile, axis: int, words: Words) -> ArrayFile:
    """The keys, now that a table's words name the devices along one axis."""
    if source.draws_axis is not None:
        key, agrees = "draws_axis", _draws_axis(source) != axis
    else:
        key, agrees = "devices_along", source.devices_along in (None, _ALONG[axis])
    if not agrees:
        raise ScenarioError(
            f"{words.quoted()} shows that the devices are along the {_ALONG[axis]}, "
            f'against {key}; mend that key, or set order = "file" to ignore the labels'
        )
    return source if key == "draws_axis" else replace(source, devices_along=_ALONG[axis])


def _ordered(values: Array, table: Table, axis: int, source: ArrayFile, names: Names) -> Reading:
    words = (table.labels, table.headings)[axis]
    words = words if words and len(words.texts) == len(names) else None
    order = device_order(words, table, source, names)
    labels = tuple(words.only(order).texts) if words else ()
    return Reading(values if order == sorted(order) else values[:, order], labels)
