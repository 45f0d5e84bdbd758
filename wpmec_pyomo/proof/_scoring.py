"""Allocations from anywhere: their worst violation, and the bits that survive trimming."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wpmec_pyomo.physics._allocation import Allocation, given_covariance, spectral_factor
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._engine import Engine
from wpmec_pyomo.physics._problem import Draws, fill_energies, new_tables, problem_of
from wpmec_pyomo.physics._scalar import allocating, interpret
from wpmec_pyomo.proof._feasibility import (
    CONSTRAINTS,
    FEASIBILITY_TOLERANCE,
    KINDS,
    worst_violation,
)
from wpmec_pyomo.proof._outcomes import deliver, proof_workspace
from wpmec_pyomo.proof._repair import fit_loads, fit_power
from wpmec_pyomo.scenario._values import Array

_ON_Q = ("Q Hermitian", "Q positive semidefinite", "Q as the scheme fixes it")


class Given(NamedTuple):
    """An allocation for each draw, with either a factor of Q or Q itself."""

    bits: Array
    slots: Array
    factor: Array | None
    covariance: Array | None

    @classmethod
    def of(cls, allocation: Allocation) -> "Given":
        if (matrix := given_covariance(allocation)) is None:
            return cls(allocation.bits[None], allocation.slots[None], allocation.factor[None], None)
        return cls(allocation.bits[None], allocation.slots[None], None, matrix[None])


class Scores(NamedTuple):
    violation: Array
    place: Array
    """Of the worst violation, as an index into `constraint_names`."""
    total_bits: Array
    feasible_bits: Array
    bits: Array
    """This and the rest are those of the trimmed allocations."""
    slots: Array
    harvested_energy: Array
    spent_energy: Array


def constraint_names(labels: Sequence[str]) -> list[str]:
    return [*(kind.replace("NODE", label) for label in labels for kind in CONSTRAINTS), *_ON_Q]


def score(batch: Batch, given: Given, trim: bool = True) -> Scores:
    """Without `trim`, only the violation, its place and the total are of use."""
    count, nodes, _ = batch.channels.shape
    with np.errstate(all="ignore"):
        q = _transmission(batch, given)
    bits, slots = (np.array(part, float, order="C") for part in (given.bits, given.slots))
    (violation, total, feasible), place = np.zeros((3, count)), np.zeros(count, np.int64)
    found = Scores(violation, place, total, feasible, bits, slots, *np.zeros((2, count, nodes)))
    arguments = (batch.draws, q, trim, found)
    if count == 1:
        interpret(_score_draws, *arguments)
    else:
        _ENGINE(count * nodes // 10, *arguments)
    return found


class _Transmission(NamedTuple):
    factor: Array
    """Of the semidefinite part of Q."""
    violations: Array
    watts: Array
    """Those that each node receives and then those sent, if Q was given in full and is free."""


def _transmission(batch: Batch, given: Given) -> _Transmission:
    watts = np.empty((len(batch), 0))
    factor, matrix, on_q = given.factor, given.covariance, np.zeros((len(batch), len(_ON_Q)))
    if matrix is not None:
        factor, lowest = spectral_factor(matrix)
        on_q[:, 0] = np.abs(matrix - matrix.conj().swapaxes(1, 2)).max(axis=(1, 2))
        on_q[:, 1] = -lowest
    assert factor is not None
    if batch.scheme.beams:
        fixed = batch.fixed_factor
        if not np.array_equal(factor, fixed):
            matrix = _gram(factor) if matrix is None else matrix
            on_q[:, 2] = np.abs(matrix - _gram(fixed)).max(axis=(1, 2))
        factor = factor[..., :0]
    elif matrix is not None:
        received = np.einsum("bkn,bkn->bk", batch.channels.conj() @ matrix, batch.channels)
        watts = np.ascontiguousarray(np.c_[received, np.einsum("bnn->b", matrix)].real)
    power = batch.numbers["max_power"][:, :1]
    on_q = np.nan_to_num(on_q / np.where(power > 0, power, 1.0), nan=np.inf)
    return _Transmission(np.array(factor, complex, order="C"), on_q, watts)


def _gram(factor: Array) -> Array:
    return factor @ factor.conj().swapaxes(1, 2)


@allocating
def _score_draws(draws: Draws, q: _Transmission, trim: bool, found: Scores) -> None:
    """It trims the allocations in place."""
    count, nodes, antennas = draws.channels.shape
    factor, on_q = q.factor, q.violations
    tables, scratch = new_tables(nodes), proof_workspace(nodes, antennas, factor.shape[2])
    bits, slots = found.bits, found.slots
    for b in range(count):
        problem = problem_of(draws, b, *tables)
        sent = deliver(problem, draws.channels[b], factor[b], scratch)
        if q.watts.size:
            sent = q.watts[b, nodes]
            for k in range(nodes):
                scratch.received[k] = q.watts[b, k]
        worst, place = worst_violation(
            problem, bits[b], slots[b], scratch.received, sent, scratch.excess
        )
        for kind in range(on_q.shape[1]):
            if on_q[b, kind] > worst:
                worst, place = on_q[b, kind], nodes * KINDS + kind
        found.violation[b], found.place[b] = worst, place
        for k in range(nodes):
            found.total_bits[b] += bits[b, k]
        if trim and worst > FEASIBILITY_TOLERANCE:
            fit_power(factor[b], problem.power, False)
            deliver(problem, draws.channels[b], factor[b], scratch)
            fit_loads(problem, scratch.received, bits[b], slots[b], False, scratch.links)
        joules = found.harvested_energy[b], found.spent_energy[b]
        fill_energies(problem, bits[b], slots[b], scratch.received, *joules)
        for k in range(nodes):
            found.feasible_bits[b] += bits[b, k]


_ENGINE = Engine(_score_draws)
