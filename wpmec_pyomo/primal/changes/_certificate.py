"""The proof for a changed model. Everything in it is recomputed by the true laws."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from wpmec_pyomo.backends._program import Affine
from wpmec_pyomo.cones import ExpCone, PowerCone, PSDCone
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.primal.changes._bound import changed_bound
from wpmec_pyomo.primal.changes._changes import Changes
from wpmec_pyomo.primal.changes._linear import OWN, Column, ConeRows, LinearChanges, NoProof, Row
from wpmec_pyomo.primal.changes._multipliers import Multipliers
from wpmec_pyomo.primal.changes._twin import Twin
from wpmec_pyomo.primal.model._data import FULL, Layout
from wpmec_pyomo.primal.model._origin import Origin, origin_of
from wpmec_pyomo.primal.model._sizes import Sizes
from wpmec_pyomo.proof._outcomes import Outcomes, received_power
from wpmec_pyomo.results._record import Marginals, ModelCertificate
from wpmec_pyomo.scenario._values import Array
from wpmec_pyomo.solvers._fixed_parts import resting_value


def prove(
    model: Any, changes: Changes, batch: Batch, outcome: Outcomes, tolerance: float
) -> tuple[ModelCertificate, Marginals, Any]:
    """The proof for the repaired allocation, the prices, and the component that it breaks most.

    Raises `NoProof` outside the provable class.
    """
    origin, linear = origin_of(model), LinearChanges(model, changes)
    point, ranges = _point(linear.columns, origin.layout, batch, outcome)
    gain = _at(linear.gain, point)
    breaches = [(_row_violation(row, point, ranges), row.part) for row in linear.rows]
    breaches += [(_cone_violation(cone, point, ranges), cone.part) for cone in linear.cones]
    bound, prices = math.inf, None
    for multipliers in _candidates(model, origin, linear, batch, outcome, gain):
        found = changed_bound(batch, origin.layout, linear, multipliers)
        bound, prices = found if found[0] < bound else (bound, prices)
        if _gap(gain, bound) <= tolerance / 2:
            break
    if prices is None:
        raise NoProof(linear.objective, "has no finite bound at the multipliers that were found")
    violation, worst = max(breaches, key=lambda pair: pair[0], default=(0.0, None))
    proof = ModelCertificate(linear.sign * gain, linear.sign * bound, _gap(gain, bound), violation)
    return proof, prices, worst


def _candidates(
    model: Any,
    origin: Origin,
    linear: LinearChanges,
    batch: Batch,
    outcome: Outcomes,
    gain: float,
) -> Iterator[Multipliers]:
    """The solver's own multipliers, and then those of the twin at several scalings."""
    yield from (own := Multipliers.of_the_solver(model, linear)).variants(linear)
    yield own.zeroed()  # Where nothing binds, a solver's are noise.
    estimate = Sizes.estimate(batch, 1e-3)
    around, twin = estimate.around(outcome), Twin(origin, estimate, linear)
    for sizes, series_below in ((around, 0.02), (estimate, 0.02), (around, 0.1), (around, 0.0)):
        if (found := twin.multipliers(sizes, series_below, gain)) is not None:
            yield from found.variants(linear)


def _gap(gain: float, bound: float) -> float:
    if not math.isfinite(bound):
        return math.inf
    return abs(bound - gain) / (max(abs(bound), abs(gain)) or 1.0)


def _point(
    columns: list[Column], layout: Layout, batch: Batch, outcome: Outcomes
) -> tuple[Array, Array]:
    """Each column's true value, and the most that its size could be.

    Bounds on a modeller's own variable may be far too wide to say that, so it gets at most 1.
    """
    problem, factor = batch.problem, outcome.factor[0]
    in_basis = factor if layout.basis == FULL else batch.basis[0].conj().T @ factor
    q, nodes = np.pad(in_basis @ in_basis.conj().T, (1, 0)), problem.nodes
    tables = {
        "bits": (outcome.bits[0], nodes["most_bits"]),
        "slot": (np.pad(outcome.slots[0], (1, 0)), problem.duration),
        "spent": (outcome.spent_energy[0], nodes["most_energy"]),
        "harvested": (outcome.harvested_energy[0], nodes["most_energy"] - nodes["stored"]),
        "received": (received_power(batch, factor), problem.power * nodes["reach"]),
        "sent_power": (q.trace().real, problem.power),
        "q_real": (q.real, problem.power),
        "q_imag": (q.imag, problem.power),
    }

    def pair(quantity: str, key: Any) -> list[float]:
        if quantity == OWN:
            return [resting_value(key), min(max(map(abs, key.bounds)), 1.0)]
        return [table[key] if np.ndim(table) else table for table in tables[quantity]]

    values, ranges = np.reshape([pair(*column) for column in columns], (-1, 2)).T
    return values, ranges


def _at(form: Affine, point: Array) -> float:
    return math.fsum([form.constant, *(weight * point[n] for n, weight in form.terms.items())])


def _size(form: Affine, point: Array, ranges: Array) -> float:
    """Its largest term. With no constant all may be 0, so a hundredth of their reach counts too."""
    return max(form.size(list(np.abs(point))), abs(form.constant) or form.size(list(ranges)) / 100)


def _row_violation(row: Row, point: Array, ranges: Array) -> float:
    room = _at(row.form, point)
    excess = abs(room) if row.is_equation else max(-room, 0.0)
    return float(excess and excess / _size(row.form, point, ranges))


def _cone_violation(cone: ConeRows, point: Array, ranges: Array) -> float:
    """The least share of their sizes by which the arguments must move to lie in the cone."""
    values = np.array([_at(form, point) for form in cone.forms])
    sizes = np.array([_size(form, point, ranges) for form in cone.forms])
    if cone.kind is PSDCone:
        order = cone.part.order
        lengths = np.sqrt(sizes.reshape(order, order).diagonal())
        lengths = np.where(lengths > 0, lengths, math.sqrt(sizes.max()) or 1.0)
        scaled = values.reshape(order, order) / np.outer(lengths, lengths)
        return max(0.0, -float(np.linalg.eigvalsh(scaled)[0]))

    def holds(share: float) -> bool:
        step = share * sizes
        with np.errstate(all="ignore"):
            if cone.kind is ExpCone:
                x, z, low = values[0] - step[0], values[2] + step[2], max(values[1] - step[1], 0.0)
                y = min(max(x, low), values[1] + step[1])  # y·exp(x/y) is least at y = x.
                return y * np.exp(x / y) <= z if y > 0 else y == 0 and x <= 0 <= z
            raised, shrunk = values + step, np.maximum(np.abs(values) - step, 0.0)
            if cone.kind is PowerCone:
                x, y, alpha = raised[0], raised[1], cone.part.alpha
                return min(x, y) >= 0 and shrunk[2] <= x**alpha * y ** (1 - alpha)
            return np.linalg.norm(shrunk[1:]) <= raised[0]

    return next(
        (share for share in (0.0, *np.logspace(-15, 1, 161).tolist()) if holds(share)), 10.0
    )
