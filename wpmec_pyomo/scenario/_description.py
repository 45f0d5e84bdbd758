"""A checked description of a scenario, from which any fading draw can be made."""

from dataclasses import dataclass, make_dataclass, replace
from typing import Any

import numpy as np

from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.scenario._keys import HELPER, KEYS, TOP, USER, keys_in
from wpmec_pyomo.scenario._propagation import Fading, Ring, node_uniforms, position_uniforms
from wpmec_pyomo.scenario._values import Array


@dataclass(frozen=True, eq=False)
class Recording:
    """A node's channel or link gain in each of a run of recorded draws."""

    values: Array
    first_draw: int = 0

    def select(self, draws: range) -> Array:
        start, stop = draws.start - self.first_draw, draws.stop - self.first_draw
        if stop > len(self.values):
            raise ScenarioError(
                f"draw {draws.stop - 1} was asked for, but the file records only "
                f"{len(self.values)} draws, numbered from 0"
            )
        return self.values[start:stop]


def _dataclass_of(*names: str) -> Any:
    """A frozen dataclass with these attributes, in the order in which the formats brought them.

    A study's record and fingerprint are made of the attributes that are not None. A field at its
    default is left None, so that stored studies still match after a release adds a key.
    """
    ordered = sorted(names, key=lambda name: KEYS[name].since if name in KEYS else 1)
    return make_dataclass("Keys", [(name, Any, None) for name in ordered], frozen=True, eq=False)


_NodeKeys: Any = _dataclass_of(*keys_in(USER, HELPER))
_TopKeys: Any = _dataclass_of(
    *(k for k in keys_in(TOP) if k != "format_version"), "fading", "nodes"
)


class Node(_NodeKeys):
    """An attribute for each key of a node. A channel or link gain may be a `Recording`."""


class Description(_TopKeys):
    """An attribute for each top-level key, with the fading and the nodes, users first."""

    antennas: int
    seed: int
    fading: Fading
    nodes: tuple[Node, ...]

    @property
    def users(self) -> int:
        return 1

    @property
    def recorded_draws(self) -> int | None:
        """How many draws the recordings hold, if there are any."""
        counts = (
            len(given.values)
            for node in self.nodes
            for given in (node.energy_channel, node.link_gain)
            if isinstance(given, Recording)
        )
        return min(counts, default=None)

    def channels(self, draws: range) -> tuple[Array, Array]:
        """Energy channels (draws × nodes × antennas) and link gains (draws × helpers)."""
        channels = np.empty((len(draws), len(self.nodes), self.antennas), complex)
        gains = np.zeros((len(draws), len(self.nodes)))
        user = self._point(0, draws, 0j)
        for k, node in enumerate(self.nodes):
            is_helper = k >= self.users
            point = self._point(k, draws, user) if k else user
            if node.energy_channel is None or (is_helper and node.link_gain is None):
                uniforms = node_uniforms(self.seed, k, self.antennas, draws)
            if node.energy_channel is None:
                distance = node.transmitter_distance or np.abs(point)
                angle = node.angle if point is None else np.angle(point)
                channels[:, k] = self.fading.energy_channels(uniforms, distance, angle)
            else:
                channels[:, k] = _given(node.energy_channel, draws)
            if node.link_gain is not None:
                gains[:, k] = _given(node.link_gain, draws)
            elif is_helper:
                distance = node.user_distance or np.abs(point - user)
                gains[:, k] = self.fading.link_gains(uniforms, distance)
        return channels, np.ascontiguousarray(gains[:, self.users :])

    def _point(self, k: int, draws: range, user: Any) -> Any:
        """Where node k stands: one point, one for each draw, or None if it has no position."""
        if isinstance(position := self.nodes[k].position, Ring):
            return position.points(position_uniforms(self.seed, k, draws), user)
        return position

    def only(self, draws: range) -> "Description":
        """The same description without the recorded data of other draws, to send to a worker."""
        nodes = (
            replace(
                node,
                **{
                    key: Recording(given.select(draws), draws.start)
                    for key, given in vars(node).items()
                    if isinstance(given, Recording)
                },
            )
            for node in self.nodes
        )
        return replace(self, nodes=tuple(nodes))


def _given(value: Array | Recording | float | None, draws: range) -> Array | float | None:
    return value.select(draws) if isinstance(value, Recording) else value
