"""Scenario files, with the channel files that they name."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from wpmec_pyomo.files._disk import PathLike, write_text
from wpmec_pyomo.files._documents import normalised, parse_toml, read_document, warn_of_bare_pairs
from wpmec_pyomo.files.channels._reading import ChannelFiles
from wpmec_pyomo.scenario import _scenario
from wpmec_pyomo.scenario._description import Description
from wpmec_pyomo.scenario._errors import (
    MAX_ARRAY_ENTRIES,
    MAX_DRAWS,
    Mistakes,
    ScenarioError,
    located,
    require_at_most,
    require_choice,
)
from wpmec_pyomo.scenario._keys import TOP_LEVEL
from wpmec_pyomo.scenario._parsing import parse_description, read_top
from wpmec_pyomo.scenario._scenario import Scenario, Task, read_task
from wpmec_pyomo.scenario._values import Tables, read_count, read_table

Source = PathLike | Mapping[str, Any] | None
TEMPLATES = ("paper", "edge-server", "wpcn", "peers", "binary-offloading")
_MOST_SCENARIOS = 1_000_000


def packaged_text(name: str) -> str:
    return (files("wpmec_pyomo") / "data" / f"{name}.toml").read_text("utf-8")


def write_template(path: PathLike, name: str = "paper") -> None:
    require_choice("template", name, TEMPLATES)
    if Path(path).suffix.lower() == ".json":
        raise ScenarioError(f"{path}: the commented scenario is TOML; end its name in .toml")
    if os.path.lexists(path):
        raise ScenarioError(f"{path}: already exists; choose another name")
    write_text(path, packaged_text(name))


def load_scenario(source: Source = None, *, seed: int | None = None, draw: int = 0) -> Scenario:
    """Read a scenario from a file or a mapping, or take the paper's setting.

    Parameters
    ----------
    source : str, os.PathLike or mapping, optional
        A TOML or JSON file, or a mapping with the same keys. The default is the paper's setting.
        Channel files are found relative to the file, or for a mapping to the current folder.
    seed : int, optional
        Replaces the source's seed of the fading and of random positions.
    draw : int, default 0
        The number of the fading draw, or of the recorded draw, counted from 0.

    Returns
    -------
    Scenario

    Raises
    ------
    ScenarioError
        If a file cannot be read, or a key or value is not valid. All mistakes are listed at once.
    TooLargeError
        If the scenario or one of its files is past a stated limit.

    See Also
    --------
    draw_scenarios : Many draws at once.
    """
    return ScenarioDocument(source).scenario(seed, draw)


def draw_scenarios(
    source: Source = None, draws: int = 1, *, seed: int | None = None
) -> list[Scenario]:
    """Make the scenarios of the first draws of a source, which are also those of a sweep.

    Parameters
    ----------
    source : str, os.PathLike or mapping, optional
        As for `load_scenario`.
    draws : int, default 1
        How many scenarios to make, up to 1,000,000.
    seed : int, optional
        Replaces the source's seed of the fading and of random positions.

    Returns
    -------
    list of Scenario
        Entry n equals ``load_scenario(source, seed=seed, draw=n)``.

    Raises
    ------
    ScenarioError
        If the source is not valid, or its channel files record fewer draws.
    TooLargeError
        If there are too many scenarios, or over 50,000,000 channel entries in all.
    """
    with located("draws"):
        require_at_most(draws := read_count(draws, least=1), _MOST_SCENARIOS, "scenarios at once")
    document = ScenarioDocument(source)
    with located(document.label):
        description = document.describe(seed=seed)
        links = (description.users or 0) * description.helpers
        entries = draws * (len(description.nodes) * description.antennas + links)
        require_at_most(entries, MAX_ARRAY_ENTRIES, "channel entries at once")
        return _scenario.draw(description, range(draws))


class ScenarioDocument:
    """The tables of one file, from which descriptions are made, with changes or without."""

    def __init__(self, source: Source) -> None:
        self.label, folder = "", Path()
        if source is None:
            tables: Mapping[str, Any] = parse_toml(packaged_text("paper"))
        elif isinstance(source, Mapping):
            tables = source
        elif isinstance(source, str | os.PathLike):
            self.label, folder = os.fspath(source) or "''", Path(source).parent
            with located(self.label):
                tables = read_document(Path(source))
        else:
            raise ScenarioError(f"expected a file name or a mapping, not {type(source).__name__}")
        self.tables: Mapping[str, Any] = normalised(tables)
        self.files = ChannelFiles(folder)
        if self.label.lower().endswith(".json"):
            warn_of_bare_pairs(self.tables, self.label)

    def describe(
        self,
        *,
        seed: int | None = None,
        before_files: Callable[[Tables], None] | None = None,
        after_files: Callable[[Tables], None] | None = None,
    ) -> Description:
        """The checked description. The callbacks may edit a copy of the top table."""
        mistakes = Mistakes()
        top = read_top(self.tables, mistakes)
        if seed is not None:
            top["seed"] = seed
        if before_files:
            before_files(top)
        self.files.assign_to_nodes(top, mistakes)
        if after_files:
            with mistakes.at():
                after_files(top)
        description = parse_description(top, mistakes)
        self._warn_of_typed_gains(description)
        return description

    def scenario(self, seed: int | None = None, draw: int = 0) -> Scenario:
        with located("draw"):
            require_at_most(draw := read_count(draw), MAX_DRAWS, "as a draw's number")
        with located(self.label):
            return _scenario.draw(self.describe(seed=seed), range(draw, draw + 1))[0]

    def top(self) -> Tables:
        """A copy of the top table, without unknown keys, which `describe` reports."""
        return read_table(self.tables, "", TOP_LEVEL, Mistakes())

    def task(self) -> Task | None:
        table = self.top().get("task")
        with located(self.label):
            return None if table is None else read_task(table)

    def _warn_of_typed_gains(self, description: Description) -> None:
        typed: dict[str, list[Any]] = {"fading.reference_gain": [description.fading.reference_gain]}
        if "link_gains" not in self.files.latest:
            typed["helpers.link_gain"] = [node.link_gain for node in description.nodes]
            rows = (node.link_gains for node in description.nodes)
            typed["users.link_gains"] = [row.max(initial=0.0) for row in rows if row is not None]
        if "channels" not in self.files.latest:
            channels = (node.energy_channel for node in description.nodes)
            typed["energy_channel"] = [
                max(abs(g)) ** 2 for g in channels if isinstance(g, np.ndarray)
            ]
        for key, gains in typed.items():
            strongest = max((gain for gain in gains if isinstance(gain, float)), default=0.0)
            advice = "A loss of 40 dB is a gain of -40 dB, and an amplitude of 0.01"
            self.files.warn_above_0_db(key, strongest, advice)
