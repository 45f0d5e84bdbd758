"""Allocations for a batch, their prices, and what they prove."""

from typing import NamedTuple

import numpy as np

from wpmec_pyomo.physics._allocation import Points
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._problem import Problem, fill_energies
from wpmec_pyomo.physics._scalar import allocating, interpret, scalar
from wpmec_pyomo.proof._bound import dual_bound, relative_gap
from wpmec_pyomo.proof._feasibility import FEASIBILITY_TOLERANCE, KINDS, receive, worst_violation
from wpmec_pyomo.proof._repair import LINK, fit_loads, fit_power
from wpmec_pyomo.scenario._values import Array


class Prices(NamedTuple):
    """λ and ν for each draw and node. A ν of NaN stands for that of a linear harvester."""

    energy: Array
    received: Array

    @classmethod
    def of(cls, energy: Array, received: Array | None = None) -> "Prices":
        """For a batch of one, from a price for each node."""
        received = np.full(len(energy), np.nan) if received is None else received
        return cls(np.array([energy], float), np.array([received], float))


class Outcomes(NamedTuple):
    bits: Array
    slots: Array
    factor: Array
    energy_prices: Array
    received_prices: Array
    time_prices: Array
    harvested_energy: Array
    spent_energy: Array
    power_price: Array
    violation: Array
    total_bits: Array
    upper_bound: Array
    gap: Array

    @classmethod
    def blank(cls, count: int, nodes: int, antennas: int, rank: int) -> "Outcomes":
        bits, energy, received, *joules = np.zeros((5, count, nodes))
        slots, times = np.zeros((count, nodes - 1, 3)), np.zeros((count, nodes - 1))
        factor = np.zeros((count, antennas, rank), complex)
        return cls(bits, slots, factor, energy, received, times, *joules, *np.zeros((5, count)))

    @property
    def points(self) -> Points:
        return Points(self.bits, self.slots, self.factor)

    @property
    def prices(self) -> Prices:
        return Prices(self.energy_prices, self.received_prices)

    def certified(self, tolerance: float) -> Array:
        return (self.violation <= FEASIBILITY_TOLERANCE) & (self.gap <= tolerance)


class Scratch(NamedTuple):
    received: Array
    beams: Array
    amplitudes: Array
    links: Array
    excess: Array
    weighted: Array
    squares: Array


@allocating
def proof_workspace(nodes: int, antennas: int, rank: int) -> Scratch:
    small, large = min(nodes, antennas), max(nodes, antennas)
    return Scratch(
        np.zeros(nodes),
        np.zeros((rank, antennas), np.complex128),
        np.zeros((nodes, rank), np.complex128),
        np.zeros(nodes, LINK),
        np.zeros((nodes, KINDS)),
        np.zeros((small, large), np.complex128),
        np.zeros((4, small, small), np.complex128),
    )


@scalar
def deliver(problem: Problem, channels: Array, factor: Array, scratch: Scratch) -> float:
    """Set the watts that each node receives, and return those sent."""
    if not problem.fixed_beams:
        return receive(channels, factor, scratch.beams, scratch.amplitudes, scratch.received)
    for k in range(len(channels)):
        scratch.received[k] = problem.power * problem.nodes[k]["reach"]
    return problem.power


@scalar
def repair_draw(
    problem: Problem, channels: Array, found: Outcomes, b: int, top_up: bool, scratch: Scratch
) -> None:
    fit_power(found.factor[b], problem.power, top_up)
    deliver(problem, channels, found.factor[b], scratch)
    fit_loads(problem, scratch.received, found.bits[b], found.slots[b], top_up, scratch.links)


@scalar
def certify_draw(
    problem: Problem, channels: Array, found: Outcomes, b: int, scratch: Scratch
) -> None:
    """Everything is recomputed from the scenario. Nothing that a solver says is used."""
    sent, bits = deliver(problem, channels, found.factor[b], scratch), found.bits[b]
    found.violation[b] = worst_violation(
        problem, bits, found.slots[b], scratch.received, sent, scratch.excess
    )[0]
    found.upper_bound[b], found.power_price[b] = dual_bound(
        problem,
        channels,
        found.energy_prices[b],
        found.received_prices[b],
        found.time_prices[b],
        (scratch.weighted, scratch.squares),
    )
    joules = found.harvested_energy[b], found.spent_energy[b]
    fill_energies(problem, bits, found.slots[b], scratch.received, *joules)
    found.total_bits[b] = 0.0
    for k in range(len(bits)):
        found.total_bits[b] += bits[k]
    found.gap[b] = relative_gap(found.total_bits[b], found.upper_bound[b])


def repair(batch: Batch, points: Points, *, top_up: bool = True) -> Points:
    """A feasible point for a batch of one. Without `top_up`, nothing grows."""
    found, scratch = _prepared(batch, points)
    interpret(repair_draw, batch.problem, batch.channels[0], found, 0, top_up, scratch)
    return with_fixed_beams(batch, found).points


def certify_point(batch: Batch, points: Points, prices: Prices) -> Outcomes:
    """For a batch of one. Under fixed beams, Q is taken to be the scheme's."""
    found, scratch = _prepared(batch, points)
    found.energy_prices[:], found.received_prices[:] = prices
    interpret(certify_draw, batch.problem, batch.channels[0], found, 0, scratch)
    return with_fixed_beams(batch, found)


def received_power(batch: Batch, factor: Array) -> Array:
    """Each node's watts, for a batch of one and a factor of Q (N × r)."""
    scratch = proof_workspace(batch.channels.shape[1], *factor.shape)
    interpret(deliver, batch.problem, batch.channels[0], factor, scratch)
    return scratch.received


def with_fixed_beams(batch: Batch, found: Outcomes) -> Outcomes:
    return found._replace(factor=batch.fixed_factor) if batch.scheme.beams else found


def _prepared(batch: Batch, points: Points) -> tuple[Outcomes, Scratch]:
    rank = 0 if batch.scheme.beams else points.factor.shape[2]
    _, nodes, antennas = batch.channels.shape
    found = Outcomes.blank(1, nodes, antennas, rank)
    found.bits[:], found.slots[:] = points.bits, points.slots
    found.factor[:] = np.where(np.isfinite(factor := points.factor[..., :rank]), factor, 0)
    return found, proof_workspace(nodes, antennas, rank)
