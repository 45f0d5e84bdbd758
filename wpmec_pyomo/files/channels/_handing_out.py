"""Move the values of a scenario's files into the tables of its nodes."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wpmec_pyomo.files._disk import logger
from wpmec_pyomo.files.channels._order import USER, Names
from wpmec_pyomo.files.channels._reading import Reading, read_channels, read_gains
from wpmec_pyomo.files.channels._source import ArrayFile
from wpmec_pyomo.scenario._description import Recording
from wpmec_pyomo.scenario._errors import Mistakes, ScenarioError, located
from wpmec_pyomo.scenario._keys import FILE_TABLES
from wpmec_pyomo.scenario._parsing import UNREAD
from wpmec_pyomo.scenario._values import (
    Array,
    check_channels,
    check_magnitudes,
    plain_key,
    read_count,
)

Tables = dict[str, Any]
_MEND_GAIN = {
    "channels": "If the channels are normalised, set gain",
    "link_gains": 'If the numbers are losses, set unit = "loss dB"; if normalised, set gain',
}


class ChannelFiles:
    """The files of one scenario. Each is read once, however many values a study gives it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.latest: dict[str, tuple[ArrayFile, Array]] = {}
        """For each table, its keys and what they gave, with the draws first."""
        self._readings: dict[tuple[str, ArrayFile], Reading] = {}
        self._warned: set[str] = set()

    def hand_out(self, top: Tables, mistakes: Mistakes) -> None:
        counts: set[int] = set()
        labels: tuple[str, ...] = ()
        for name in FILE_TABLES:
            if name not in top:
                continue
            given, entries = top.pop(name), None
            with mistakes.at():
                source = ArrayFile.from_table(name, given)
                with located(f"{name}.file: {source.file}"):
                    reading = self._reading(name, source, top, labels[1:])
                    array, labels = self._with_gain(name, source, reading.values), reading.labels
                recorded = source.draws_axis is not None
                counts |= {len(array)} if recorded else set()
                entries = [Recording(v) if recorded else v[0] for v in array.swapaxes(0, 1)]
            _give_to_nodes(top, name, entries, mistakes)
        if len(counts) > 1:
            mistakes.add(
                f"link_gains: the two files record {min(counts)} and {max(counts)} draws; "
                "they must record the same number"
            )

    def _reading(self, name: str, source: ArrayFile, top: Tables, known_as: Any) -> Reading:
        key = name, replace(source, gain=None)
        if key not in self._readings:
            helpers = top.get("helpers", None if "link_gains" in (name, *top) else [])
            names = [*map(_names, helpers)] if isinstance(helpers, list | tuple) else None
            if name == "link_gains":
                self._readings[key] = read_gains(source, self.folder, names, known_as)
            else:
                user = [*_names(top.get("user")), USER]
                nodes: Names | None = None if names is None else [user, *names]
                self._readings[key] = read_channels(source, self.folder, nodes, _antennas(top))
        return self._readings[key]

    def _with_gain(self, name: str, source: ArrayFile, array: Array) -> Array:
        if name in self.latest and self.latest[name][0] == source:
            return self.latest[name][1]
        is_amplitude = name == "channels"
        if source.gain is not None:
            array = np.array(array, order="C")
            array.view(float)[...] *= np.sqrt(source.gain) if is_amplitude else source.gain
        (check_channels if is_amplitude else check_magnitudes)(array)
        strongest = np.abs(array).max() ** (1 + is_amplitude)
        self.warn_above_0_db(f"{name}.file: {source.file}", strongest, _MEND_GAIN[name])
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
    entries = node.items() if isinstance(node, Mapping) else ()
    return [
        name for key, name in entries if plain_key(key) == "name" and isinstance(name, str) and name
    ]


def _antennas(top: Tables) -> int | None:
    try:
        return read_count(top.get("antennas"), least=1)
    except ScenarioError:  # The parser reports it.
        return None


def _give_to_nodes(top: Tables, name: str, entries: list[Any] | None, mistakes: Mistakes) -> None:
    """Without entries the file was faulty, which is reported once, not again for every node."""
    with_user = name == "channels"
    key, distance = (
        ("energy_channel", "transmitter_distance") if with_user else ("link_gain", "user_distance")
    )
    helpers = top.get("helpers", [{}] * (len(entries) - with_user if entries else 0))
    if not isinstance(helpers, list | tuple):
        return
    nodes = {f"helpers.{k}": helper for k, helper in enumerate(helpers, 1)}
    nodes = ({"user": top.get("user", {})} if with_user else {}) | nodes
    for index, (path, node) in enumerate(nodes.items()):
        if not isinstance(node, Mapping):
            continue
        for clash in {key, distance} & set(map(plain_key, node)):
            mistakes.add(f"{path}.{clash}: is given together with [{name}]; give one of them")
        kept = {k: v for k, v in node.items() if plain_key(k) not in (key, distance)}
        nodes[path] = kept | {key: entries[index] if entries else UNREAD}
    if with_user:
        top["user"] = nodes.pop("user")
    if entries or nodes:
        top["helpers"] = list(nodes.values())
