"""Scenarios of one size, stacked. All numerical code works on these, even for one scenario."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._values import Array


@dataclass(frozen=True, eq=False)
class Batch:
    """The first axis counts scenarios. Scalars have a second axis of one, to broadcast."""

    duration: Array
    power: Array
    bandwidth: Array
    result_ratio: Array
    efficiency: Array
    cpu_cost: Array
    """κ = ξC³, so that ℓ bits in t seconds take κℓ³/t² joules."""
    noise: Array
    channels: Array
    link_gains: Array

    @classmethod
    def of(cls, *scenarios: Scenario) -> "Batch":
        def stack(key: str) -> Array:
            return np.array([getattr(scenario, key) for scenario in scenarios])

        cycles = stack("cycles_per_bit")
        return cls(
            duration=stack("block_duration")[:, None],
            power=stack("max_power")[:, None],
            bandwidth=stack("bandwidth")[:, None],
            result_ratio=stack("result_ratio")[:, None],
            efficiency=stack("harvest_efficiency"),
            cpu_cost=stack("capacitance") * cycles * cycles * cycles,
            noise=stack("noise_power"),
            channels=stack("energy_channels"),
            link_gains=stack("link_gains"),
        )

    def __len__(self) -> int:
        return len(self.channels)

    def take(self, rows: Array | Sequence[int] | slice) -> "Batch":
        return Batch(*(getattr(self, field.name)[rows] for field in fields(self)))

    def with_channels(self, channels: Array, link_gains: Array) -> "Batch":
        """The first scenario's devices under each of many channel draws."""
        repeated = self.take(np.zeros(len(channels), int))
        return replace(repeated, channels=channels, link_gains=link_gains)

    @cached_property
    def channel_gains(self) -> Array:
        """‖g‖² for each node."""
        return squared_size(self.channels).sum(axis=-1)

    @cached_property
    def joules_per_watt(self) -> Array:
        """What each node harvests from a watt along its own direction."""
        return self.duration * self.efficiency * self.channel_gains

    @cached_property
    def most_energy(self) -> Array:
        """What each node would harvest if all the power were beamed at it."""
        return self.duration * self.power * self.efficiency * self.channel_gains

    @cached_property
    def powered(self) -> Array:
        """Whether the user can harvest at all. If not, no bit is computed or sent."""
        return self.most_energy[:, :1] > 0

    @cached_property
    def usable(self) -> Array:
        """Whether each helper can be reached and powered."""
        return (self.link_gains > 0) & (self.most_energy[:, 1:] > 0) & self.powered

    @cached_property
    def offload_noise(self) -> Array:
        """σ_k²/h_k in watts. It is finite but meaningless on a zero link."""
        return self.noise[:, 1:] / np.where(self.link_gains > 0, self.link_gains, 1.0)

    @cached_property
    def reply_noise(self) -> Array:
        """σ_0²/h_k in watts. It is finite but meaningless on a zero link."""
        return self.noise[:, :1] / np.where(self.link_gains > 0, self.link_gains, 1.0)

    @cached_property
    def offload_nats(self) -> Array:
        """ln 2/B, so that ℓ bits in t seconds need ℓ·offload_nats/t nats per second and hertz."""
        return np.log(2) / self.bandwidth

    @cached_property
    def reply_nats(self) -> Array:
        return self.offload_nats * self.result_ratio

    @cached_property
    def directions(self) -> Array:
        """Each channel at unit length, or zero."""
        lengths = np.sqrt(self.channel_gains)
        return self.channels * (1 / np.where(lengths > 0, lengths, 1.0))[..., None]

    @cached_property
    def span(self) -> tuple[Array, Array]:
        """An orthonormal basis (N × r) that spans the channels, and each direction in it.

        Power outside the span reaches nobody, so Q needs only r = min(N, K+1) rows.
        """
        count, nodes, antennas = self.channels.shape
        if antennas <= nodes:
            identity = np.eye(antennas, dtype=complex)
            return np.broadcast_to(identity, (count, antennas, antennas)), self.directions
        basis, triangle = np.linalg.qr(self.directions.swapaxes(1, 2))
        return basis, np.ascontiguousarray(triangle.swapaxes(1, 2))


def squared_size(values: Array) -> Array:
    return values.real * values.real + values.imag * values.imag
