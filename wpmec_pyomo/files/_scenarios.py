"""Scenario files, with the channel files that they name."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

from wpmec_pyomo.files import _channels
from wpmec_pyomo.files._channels import ArrayFile
from wpmec_pyomo.files._disk import PathLike, write_text
from wpmec_pyomo.files._documents import parse_toml, read_document
from wpmec_pyomo.scenario import _scenario
from wpmec_pyomo.scenario._description import Description, Recording
from wpmec_pyomo.scenario._errors import Mistakes, ScenarioError, located
from wpmec_pyomo.scenario._limits import MAX_ARRAY_ENTRIES, MAX_DRAWS, require_at_most
from wpmec_pyomo.scenario._parsing import FILE_TABLES, TOP_KEYS, UNREAD, parse_description
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._values import Array, plain_key, read_count, read_table

Source = PathLike | Mapping[str, Any] | None
Tables = dict[str, Any]
_MOST_SCENARIOS = 1_000_000


def packaged_text(name: str) -> str:
    return (files("wpmec_pyomo") / "data" / f"{name}.toml").read_text("utf-8")


def write_template(path: PathLike) -> None:
    if Path(path).suffix.lower() == ".json":
        raise ScenarioError(f"{path}: the commented scenario is TOML; end its name in .toml")
    if os.path.lexists(path):
        raise ScenarioError(f"{path}: already exists; choose another name")
    write_text(path, packaged_text("paper"))


def load_scenario(source: Source = None, *, seed: int | None = None, draw: int = 0) -> Scenario:
    """Read a TOML or JSON file, or a mapping with the same keys; by default the paper's setting.

    `seed` replaces the file's. `draw` picks a fading draw, or a recorded one, counting from 0.
    """
    with located("draw"):
        require_at_most(draw := read_count(draw), MAX_DRAWS, "as a draw's number")
    document = ScenarioDocument(source)
    with located(document.label):
        return _scenario.draw(document.describe(seed=seed), range(draw, draw + 1))[0]


def draw_scenarios(
    source: Source = None, draws: int = 1, *, seed: int | None = None
) -> list[Scenario]:
    """The first `draws` scenarios that `load_scenario` gives, which are also those of a sweep."""
    with located("draws"):
        require_at_most(draws := read_count(draws, least=1), _MOST_SCENARIOS, "scenarios at once")
    document = ScenarioDocument(source)
    with located(document.label):
        description = document.describe(seed=seed)
        entries = draws * len(description.nodes) * description.antennas
        require_at_most(entries, MAX_ARRAY_ENTRIES, "channel entries at once")
        return _scenario.draw(description, range(draws))


class ScenarioDocument:
    """The tables of one file, from which descriptions are made, with changes or without."""

    def __init__(self, source: Source) -> None:
        self.label, self.folder = "", Path()
        self._arrays: dict[Any, tuple[Array, bool]] = {}
        self._shaped: dict[Any, Array] = {}
        if source is None:
            self.tables: Mapping[str, Any] = parse_toml(packaged_text("paper"))
        elif isinstance(source, Mapping):
            self.tables = source
        elif isinstance(source, str | os.PathLike):
            self.label, self.folder = os.fspath(source) or "''", Path(source).parent
            with located(self.label):
                self.tables = read_document(Path(source))
        else:
            raise ScenarioError(f"expected a file name or a mapping, not {type(source).__name__}")

    def describe(
        self,
        *,
        seed: int | None = None,
        before_files: Callable[[Tables], None] | None = None,
        after_files: Callable[[Tables], None] | None = None,
    ) -> Description:
        """The two functions may change the top table, which is a copy."""
        mistakes = Mistakes()
        top = read_table(self.tables, "", TOP_KEYS, mistakes)
        if seed is not None:
            top["seed"] = seed
        if before_files:
            before_files(top)
        self._resolve_files(top, mistakes)
        if after_files:
            with mistakes.at():
                after_files(top)
        return parse_description(top, mistakes)

    def _resolve_files(self, top: Tables, mistakes: Mistakes) -> None:
        """Move each file's values into the tables of the nodes."""
        counts = set()
        for name in FILE_TABLES:
            if name not in top:
                continue
            given, entries = top.pop(name), None
            with mistakes.at():
                source = ArrayFile.from_table(name, given)
                with located(f"{name}.file: {source.file}"):
                    array = self._array(name, source, top)
                recorded = source.draws_axis is not None
                counts |= {len(array)} if recorded else set()
                entries = [Recording(v) if recorded else v[0] for v in array.swapaxes(0, 1)]
            _hand_out(top, name, entries, mistakes)
        if len(counts) > 1:
            mistakes.add(
                f"link_gains: the two files record {min(counts)} and {max(counts)} draws; "
                "they must record the same number"
            )

    def _array(self, name: str, source: ArrayFile, top: Tables) -> Array:
        key = (name, replace(source, gain=1.0))
        if key not in self._arrays:
            self._arrays[key] = source.read(self.folder)
        array, is_text = self._arrays[key]
        listed = top.get("helpers")
        helpers = len(listed) if isinstance(listed, list | tuple) else None
        if (name, source) not in self._shaped:
            if name == "link_gains":
                shaped = _channels.link_gains(source, array, helpers)
            else:
                if helpers is None and "link_gains" not in top:
                    helpers = 0
                nodes = None if helpers is None else helpers + 1
                shaped = _channels.energy_channels(source, array, is_text, nodes, _antennas(top))
            self._shaped[name, source] = shaped
        return self._shaped[name, source]


def _antennas(top: Tables) -> int | None:
    try:
        return read_count(top.get("antennas"), least=1)
    except ScenarioError:  # The parser reports it.
        return None


def _hand_out(top: Tables, name: str, entries: list[Any] | None, mistakes: Mistakes) -> None:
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
    top["helpers"] = list(nodes.values())
