"""A checked description of a scenario, from which any fading draw can be made."""

from dataclasses import dataclass, make_dataclass, replace
from typing import Any

import numpy as np

from wpmec_pyomo.scenario._errors import ScenarioError, located
from wpmec_pyomo.scenario._keys import HELPER, KEYS, TOP, USER, keys_in
from wpmec_pyomo.scenario._propagation import (
    LINK_ROW,
    Fading,
    Ring,
    link_uniforms,
    node_uniforms,
    position_uniforms,
    stream_numbers,
)
from wpmec_pyomo.scenario._values import Array, check_magnitudes


@dataclass(frozen=True, eq=False)
class Recording:
    """A node's channel or link gains in each of a run of recorded draws."""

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


_NodeKeys: Any = _dataclass_of(*(k for k in keys_in(USER, HELPER) if k != "count"))
_TopKeys: Any = _dataclass_of(
    *(k for k in keys_in(TOP) if k != "format_version"), "fading", "nodes", "users"
)


class Node(_NodeKeys):
    """An attribute for each key of a node. Channels and link gains may be a `Recording`."""


class Description(_TopKeys):
    """An attribute for each top-level key, with the fading and the nodes, users first."""

    antennas: int
    seed: int
    fading: Fading
    nodes: tuple[Node, ...]
    users: int | None
    """As in a `Scenario`, None stands for the one user of [user]."""

    @property
    def helpers(self) -> int:
        return len(self.nodes) - (self.users or 1)

    @property
    def recorded_draws(self) -> int | None:
        """How many draws the recordings hold, if there are any."""
        counts = (
            len(given.values)
            for node in self.nodes
            for given in (node.energy_channel, node.link_gain, node.link_gains)
            if isinstance(given, Recording)
        )
        return min(counts, default=None)

    def channels(self, draws: range) -> tuple[Array, Array]:
        """Energy channels (draws × nodes × N), and link gains (draws × U × K, or draws × K)."""
        users = self.users or 1
        streams = stream_numbers(users, self.helpers)
        channels = np.zeros((len(draws), len(self.nodes), self.antennas), complex)
        gains = np.empty((len(draws), users, self.helpers))
        linked = [k for k, helper in enumerate(self.nodes[users:]) if not helper.access_point]
        points: list[Any] = []

        def link(u: int, k: int, pairs: Array) -> Array:
            listed = self.nodes[u].helper_distances
            metres = listed[linked.index(k)] if listed else self.nodes[users + k].user_distance
            return self.fading.link_gains(pairs, metres or np.abs(points[users + k] - points[u]))

        for n, node in enumerate(self.nodes):
            point, uniforms = node.position, None
            if isinstance(point, Ring):
                pairs = position_uniforms(self.seed, streams[n], draws)
                point = point.points(pairs, points[0] if n else 0j)
            points.append(point)
            if node.energy_channel is not None:
                channels[:, n] = _given(node.energy_channel, draws)
            elif not node.mains_powered:
                uniforms = node_uniforms(self.seed, streams[n], self.antennas, draws)
                distance = node.transmitter_distance or np.abs(point)
                angle = node.angle if point is None else np.angle(point)
                channels[:, n] = self.fading.energy_channels(uniforms, distance, angle)
            if node.access_point:
                gains[:, :, n - users] = _access_point_gains(channels[:, :users])
            elif node.link_gain is not None:
                gains[:, 0, n - users] = _given(node.link_gain, draws)
            elif n >= users and self.nodes[0].link_gains is None:
                if uniforms is None:
                    uniforms = node_uniforms(self.seed, streams[n], 0, draws)
                gains[:, 0, n - users] = link(0, n - users, uniforms[:, LINK_ROW])
        for u, user in enumerate(self.nodes[:users]):
            if user.link_gains is not None:
                gains[:, u, linked] = _given(user.link_gains, draws)
            elif u and linked:
                uniforms = link_uniforms(self.seed, streams[u], self.helpers, draws)
                for k in linked:
                    gains[:, u, k] = link(u, k, uniforms[:, k])
        return channels, gains if self.users else gains[:, 0]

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


def _access_point_gains(channels: Array) -> Array:
    """‖g‖² of each user: the access point combines what its antennas hear."""
    gains = (channels.real**2 + channels.imag**2).sum(axis=2)
    with located("a user's link gain to the access point"):
        check_magnitudes(gains)
    return gains


def _given(value: Array | Recording | float | None, draws: range) -> Array | float | None:
    return value.select(draws) if isinstance(value, Recording) else value
