"""Read a scenario's files of channels and link gains into the tables of its nodes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wpmec_pyomo.files._disk import logger
from wpmec_pyomo.files._tables import Table, Words
from wpmec_pyomo.files.channels._amplitudes import (
    as_amplitudes,
    as_draws,
    as_powers,
    refuse_parts_of_gains,
    refuse_unpaired_parts,
    unit_of,
    warn_of_overruled_words,
    with_named_parts,
)
from wpmec_pyomo.files.channels._axes import (
    USER_LABEL,
    AxisResolver,
    Names,
    across_antennas,
    antenna_order,
    device_axis,
    device_order,
    has_users_across,
)
from wpmec_pyomo.files.channels._source import ALONG, AMPLITUDE, NAMED_AXES, POWER, ChannelSource
from wpmec_pyomo.scenario._description import Recording
from wpmec_pyomo.scenario._errors import (
    MAX_ANTENNAS,
    MAX_HELPERS,
    Mistakes,
    ScenarioError,
    located,
    require_at_most,
)
from wpmec_pyomo.scenario._keys import FILE_TABLES, NODE_LISTS
from wpmec_pyomo.scenario._links import DISTANCE_KEYS
from wpmec_pyomo.scenario._parsing import UNREAD, has_flag
from wpmec_pyomo.scenario._values import (
    Array,
    Tables,
    check_channels,
    check_magnitudes,
    keyed,
    plain_key,
    read_count,
)

_GAIN_ADVICE = {
    "channels": "If the channels are normalised, set gain",
    "link_gains": 'If the numbers are losses, set unit = "loss dB"; if normalised, set gain',
}


class _FileValues(NamedTuple):
    """A file's channels or link gains, in the scenario's order and before its `gain`."""

    values: Array
    """Draws × nodes × antennas, draws × helpers, or draws × users × helpers."""
    labels: tuple[str, ...] = ()
    """What the file calls each device, if anything."""


class ChannelFiles:
    """The files of one scenario. Each is read once, however many values a study gives it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.latest: dict[str, tuple[ChannelSource, Array]] = {}
        """For each table, its keys and what they gave, with the draws first."""
        self._readings: dict[tuple[str, ChannelSource], _FileValues] = {}
        self._warned: set[str] = set()

    def assign_to_nodes(self, top: Tables, mistakes: Mistakes) -> None:
        """Replace [channels] and [link_gains] in a top table by a value on each node."""
        counts: set[int] = set()
        labels: tuple[str, ...] = ()
        for name in FILE_TABLES:
            if name not in top:
                continue
            given, entries = top.pop(name), None
            users = len(top.get("users", [None]))
            with mistakes.at():
                source = ChannelSource.from_table(name, given)
                with located(f"{name}.file: {source.file}"):
                    reading = self._reading(name, source, top, labels[users:])
                    array, labels = self._with_gain(name, source, reading.values), reading.labels
                recorded = source.draws_axis is not None
                counts |= {len(array)} if recorded else set()
                entries = [Recording(v) if recorded else v[0] for v in array.swapaxes(0, 1)]
            _set_on_nodes(top, name, entries, mistakes)
        if len(counts) > 1:
            mistakes.add(
                f"link_gains: the two files record {min(counts)} and {max(counts)} draws; "
                "they must record the same number"
            )

    def _reading(self, name: str, source: ChannelSource, top: Tables, known_as: Any) -> _FileValues:
        key = name, replace(source, gain=None)
        if key not in self._readings:
            several = len(top["users"]) if "users" in top else None
            users = [[*_names(user), USER_LABEL] for user in top.get("users", [top.get("user")])]
            # Under [user], a file of link gains may tell how many helpers there are.
            is_open = "helpers" not in top and "link_gains" in (name, *top) and not several
            helpers = top.get("helpers", [])
            flag = "mains_powered" if name == "channels" else "access_point"
            needed = [_names(helper) for helper in helpers if not has_flag(helper, flag)]
            if name == "channels":
                lists = [] if is_open else [users + needed, [*users, *map(_names, helpers)]]
                found = _read_channels(source, self.folder, lists, _antennas(top), several)
            elif not needed and (several or helpers):
                raise ScenarioError(
                    "has no helper to give its gains to; list them as [[helpers]], apart from an "
                    "access point, whose gains follow from the energy channels"
                )
            else:
                names = None if is_open else needed
                found = _read_gains(source, self.folder, users if several else [], names, known_as)
            self._readings[key] = found
        return self._readings[key]

    def _with_gain(self, name: str, source: ChannelSource, array: Array) -> Array:
        if name in self.latest and self.latest[name][0] == source:
            return self.latest[name][1]
        is_amplitude = name == "channels"
        if source.gain is not None:
            array = np.array(array, order="C")
            array.view(float)[...] *= np.sqrt(source.gain) if is_amplitude else source.gain
        (check_channels if is_amplitude else check_magnitudes)(array)
        strongest = np.abs(array).max() ** (1 + is_amplitude)
        self.warn_above_0_db(f"{name}.file: {source.file}", strongest, _GAIN_ADVICE[name])
        self.latest[name] = source, array
        return array

    def warn_above_0_db(self, where: str, gain: float, advice: str) -> None:
        if gain > 1 + 1e-9 and where not in self._warned:
            self._warned.add(where)
            logger.warning(
                "%s: a power gain of %+.3g dB is above 0 dB, so more arrives than was sent. %s.",
                where,
                10 * np.log10(gain),
                advice,
            )


def _names(node: object) -> list[str]:
    return [name] if isinstance(name := keyed(node).get("name"), str) and name else []


def _antennas(top: Tables) -> int | None:
    try:
        return read_count(top.get("antennas"), least=1)
    except ScenarioError:  # The parser reports it.
        return None


def _set_on_nodes(top: Tables, name: str, entries: list[Any] | None, mistakes: Mistakes) -> None:
    """`entries` is None for a faulty file, which is reported once and not for every node."""
    key = "energy_channel" if name == "channels" else name if "users" in top else "link_gain"
    if "helpers" not in top and "users" not in top and entries:
        top["helpers"] = [{}] * (len(entries) - (name == "channels"))
    nodes = {} if "users" in top else {"user": top.get("user", {})}
    for table in NODE_LISTS:
        nodes |= {f"{table}.{n}": node for n, node in enumerate(top.get(table, ()), 1)}
    paths = [path for path in nodes if key != "link_gain" or path != "user"]
    paths = [path for path in paths if key != "link_gains" or path.startswith("users")]
    if not entries or len(entries) < len(paths):
        flag = "mains_powered" if name == "channels" else "access_point"
        paths = [path for path in paths if not has_flag(nodes[path], flag)]
    for index, path in enumerate(paths):
        if not isinstance(node := nodes[path], Mapping):
            continue
        replaced = {key, DISTANCE_KEYS[key]}
        for clash in replaced & keyed(node).keys():
            mistakes.add(f"{path}.{clash}: is given together with [{name}]; give one of them")
        kept = {k: v for k, v in node.items() if plain_key(k) not in replaced}
        nodes[path] = kept | {key: entries[index] if entries else UNREAD}
    if "user" in nodes:
        top["user"] = nodes["user"]
    for table in top.keys() & NODE_LISTS:
        top[table] = [node for path, node in nodes.items() if path.startswith(table)]


def _read_channels(
    source: ChannelSource,
    folder: Path,
    lists: Sequence[Names],
    antennas: int | None,
    users: int | None,
) -> _FileValues:
    """The file holds one of the lists of devices. Without any, it tells how many there are."""
    by_count = {len(names): names for names in lists}
    resolver = AxisResolver(source, tuple(by_count), antennas, users=users)

    def fits(rows: int, columns: int) -> bool:
        widths = [columns] * (source.layout in (None, "plain"))
        widths += [columns // 2] * (source.layout != "plain" and columns % 2 == 0)
        return any(resolver.orientations(np.broadcast_to(0, (rows, width))) for width in widths)

    names = lists[-1] if lists else [[USER_LABEL]]
    table, origin = source.read(folder, fits, [*chain(*names)])
    table, source = _as_amplitudes(table, source)
    array = as_draws(table)
    is_matrix = source.draws_axis is None or array.ndim > 2
    if array.ndim == 2 and (evidence := device_axis(table, source, names)):
        source = _with_device_axis(source, *evidence)
    # Labels that name antennas may be those of receivers, so devices_along overrules them.
    if not (source.devices_along or source.draws_axis is not None or array.size == 1):
        source = replace(source, devices_along=across_antennas(table))
    orientation = replace(resolver, source=source, origin=origin).channels(array)
    _, nodes, antennas = orientation.channels.shape
    require_at_most(nodes - 1, MAX_HELPERS, "helpers")
    require_at_most(antennas, MAX_ANTENNAS, "antennas")
    axis = ALONG.index(orientation.along) if is_matrix else 1 - _draws_axis(source)
    channels = orientation.channels.astype(complex, order="C")
    across = (table.headings, table.labels)[axis]
    if is_matrix and across and len(across.texts) == antennas and source.order != "file":
        channels = channels.take(antenna_order(across), axis=2)
    names = by_count.get(nodes, [[USER_LABEL], *[[]] * (nodes - 1)])
    return _ordered(channels, table, axis, source, names)


def _read_gains(
    source: ChannelSource,
    folder: Path,
    users: Names,
    names: Names | None,
    known_as: tuple[str, ...],
) -> _FileValues:
    """`users` is empty under [user]. `known_as` is what the file of channels calls the helpers."""
    resolver = AxisResolver(
        source, () if names is None else (len(names),), users=len(users) or None
    )

    def fits(rows: int, columns: int) -> bool:
        return bool(resolver.gain_matrices(np.broadcast_to(0, (rows, columns))))

    table, origin = source.read(folder, fits, [*chain(*users, *names or ())])
    if source.unit == AMPLITUDE:
        table = with_named_parts(table, source) or table
    else:
        refuse_parts_of_gains(table, source)
    if table.values.dtype.kind == "c" and source.unit != AMPLITUDE:
        if table.values.imag.any():
            raise ScenarioError(
                'holds complex numbers; give the power gains abs(h)^2, or set unit = "amplitude"'
            )
        table = replace(table, values=table.values.real)
    unit = unit_of(table, source, POWER)
    is_matrix = len(users) > 1 and len(names or ()) > 1
    along = users if len(users) > 1 else names or []
    array = as_draws(table) if is_matrix else table.values
    if is_matrix and has_users_across(table, source, users, names or []):
        table, array = table.transposed, array.swapaxes(-2, -1)
    is_table_of_draws = source.draws_axis is not None and not is_matrix
    if is_table_of_draws and (evidence := device_axis(table, source, along)):
        _with_device_axis(source, *evidence)
    gains = replace(resolver, origin=origin).gains(array)
    require_at_most(helpers := gains.shape[-1], MAX_HELPERS, "helpers")
    gains = as_powers(gains.astype(complex if gains.dtype.kind == "c" else float), unit)
    axis = 1 - _draws_axis(source) if len(gains) > 1 else int(table.values.shape[:1] == (1,))
    if len(users) > 1:
        gains = _ordered(gains, table, 0 if is_matrix else axis, source, users).values
        if not is_matrix:
            return _FileValues(gains)
    axis = 1 if is_matrix else axis
    names, words = names or [[]] * helpers, (table.labels, table.headings)[axis]
    if words and not any(names) and sorted(words.texts) == sorted(known_as):
        names = [[label] for label in known_as]
    ordered = _ordered(gains.swapaxes(1, -1), table, axis, source, names)
    return ordered._replace(values=ordered.values.swapaxes(1, -1))


def _as_amplitudes(table: Table, source: ChannelSource) -> tuple[Table, ChannelSource]:
    """Parts that only the keys name are left for the resolver, which knows their axis."""
    if named := with_named_parts(table, source):
        return named, replace(source, layout=None)
    warn_of_overruled_words(table, source)
    if table.values.dtype.kind != "c":
        refuse_unpaired_parts(table, source)
    if source.layout not in ("pairs", "blocks"):
        unit = unit_of(table, source, AMPLITUDE)
        return replace(table, values=as_amplitudes(table.values, unit)), source
    if words := table.headings:
        firsts = range(0, len(words.texts), 2)
        words = words.only([k if source.layout == "pairs" else k // 2 for k in firsts])
    return replace(table, headings=words), source


def _draws_axis(source: ChannelSource) -> int:
    """The axis of draws in a table: 0 for its rows, or 1 for its columns."""
    axis = source.draws_axis or 0
    return (NAMED_AXES[axis] if isinstance(axis, str) else axis) % 2


def _with_device_axis(source: ChannelSource, axis: int, words: Words) -> ChannelSource:
    """The keys with the axis on which the labels name devices, unless the keys contradict it."""
    if source.draws_axis is not None:
        key, agrees = "draws_axis", _draws_axis(source) != axis
    else:
        key, agrees = "devices_along", source.devices_along in (None, ALONG[axis])
    if not agrees:
        raise ScenarioError(
            f"{words.quoted()} shows that the devices are along the {ALONG[axis]}, "
            f'against {key}; mend that key, or set order = "file" to ignore the labels'
        )
    return source if key == "draws_axis" else replace(source, devices_along=ALONG[axis])


def _ordered(
    values: Array, table: Table, axis: int, source: ChannelSource, names: Names
) -> _FileValues:
    words = (table.labels, table.headings)[axis]
    words = words if words and len(words.texts) == len(names) else None
    order = device_order(words, table, source, names)
    labels = tuple(words.only(order).texts) if words else ()
    return _FileValues(values if order == sorted(order) else values[:, order], labels)
