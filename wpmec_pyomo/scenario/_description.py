"""A checked description of a scenario, from which any fading draw can be made."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.scenario._fading import Fading, node_uniforms, place_uniforms
from wpmec_pyomo.scenario._places import Position, Ring
from wpmec_pyomo.scenario._values import LINEAR, Array

SYSTEM_KEYS = ("block_duration", "max_power", "bandwidth", "result_ratio")
DEVICE_KEYS = ("harvest_efficiency", "capacitance", "cycles_per_bit", "noise_power")
IDEAL_DEVICE: dict[str, Any] = {
    "max_cpu_frequency": math.inf,
    "max_transmit_power": math.inf,
    "circuit_power": 0.0,
    "stored_energy": 0.0,
    "harvester": LINEAR,
    "saturation_power": math.inf,
}
"""A node's optional keys, at the values that give the paper's device."""
LIMIT_KEYS = tuple(IDEAL_DEVICE)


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


@dataclass(frozen=True, eq=False)
class Node:
    """A key at its default is None, so that a stored study's fingerprint leaves it out."""

    harvest_efficiency: float
    capacitance: float
    cycles_per_bit: float
    noise_power: float
    name: str | None = None
    energy_channel: Array | Recording | None = None
    transmitter_distance: float | None = None
    angle: float | None = None
    link_gain: float | Recording | None = None
    user_distance: float | None = None
    max_cpu_frequency: float | None = None
    max_transmit_power: float | None = None
    circuit_power: float | None = None
    stored_energy: float | None = None
    harvester: str | None = None
    saturation_power: float | None = None
    position: Position | None = None


@dataclass(frozen=True, eq=False)
class Description:
    block_duration: float
    max_power: float
    bandwidth: float
    result_ratio: float
    antennas: int
    seed: int
    fading: Fading
    nodes: tuple[Node, ...]
    snr_gap: float | None = None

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
        user = self._place(0, draws, 0j)
        for k, node in enumerate(self.nodes):
            place = self._place(k, draws, user) if k else user
            if node.energy_channel is None or (k and node.link_gain is None):
                uniforms = node_uniforms(self.seed, k, self.antennas, draws)
            if node.energy_channel is None:
                distance = node.transmitter_distance or np.abs(place)
                angle = node.angle if place is None else np.angle(place)
                channels[:, k] = self.fading.energy_channels(uniforms, distance, angle)
            else:
                channels[:, k] = _given(node.energy_channel, draws)
            if node.link_gain is not None:
                gains[:, k] = _given(node.link_gain, draws)
            elif k:
                distance = node.user_distance or np.abs(place - user)
                gains[:, k] = self.fading.link_gains(uniforms, distance)
        return channels, np.ascontiguousarray(gains[:, 1:])

    def _place(self, k: int, draws: range, user: Any) -> Any:
        if isinstance(position := self.nodes[k].position, Ring):
            return position.places(place_uniforms(self.seed, k, draws), user)
        return position

    def only(self, draws: range) -> "Description":
        """The same description without the recorded data of other draws, to send to a worker."""
        nodes = (
            replace(
                node,
                **{
                    key: Recording(given.select(draws), draws.start)  # type: ignore[arg-type]
                    for key, given in vars(node).items()
                    if isinstance(given, Recording)
                },
            )
            for node in self.nodes
        )
        return replace(self, nodes=tuple(nodes))


def _given(value: Array | Recording | float | None, draws: range) -> Array | float | None:
    return value.select(draws) if isinstance(value, Recording) else value
