"""The dual function of a changed model: at any multipliers, no feasible point gains more.

The changes add a linear form to the Lagrangian. That alters only the numbers that its usual parts
see: the value of a bit, the prices of the slots and of energy, and the weights on Q.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from wpmec_pyomo.backends._program import Affine, combination
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._harvesters import harvest, surplus
from wpmec_pyomo.physics._problem import Problem, works
from wpmec_pyomo.primal.changes._linear import OWN, LinearChanges
from wpmec_pyomo.primal.changes._multipliers import ChangeMultipliers
from wpmec_pyomo.primal.model._data import ModelStructure
from wpmec_pyomo.proof._profit import fixed_slots_profit, shared_time_profit
from wpmec_pyomo.results._record import Marginals
from wpmec_pyomo.scenario._keys import LINEAR
from wpmec_pyomo.scenario._values import Array

# Of the sum of the terms' sizes. It covers what cancellation between them can lose.
_ROUNDING = 2e-14
# A bit may be priced this far below its value, if the load's upper bound covers the rest.
# That is the better bound for a node with energy and time to spare, whose prices are noise.
_DISCOUNTS = (0.0, 1e-10, 1e-8, 1e-7)


class LagrangianCoefficients(NamedTuple):
    """A linear form's coefficients, by quantity."""

    bits: Array
    slot: Array
    spent: Array
    harvested: Array
    received: Array
    q: Array
    """G, where the form has tr(GQ)."""
    constant: float
    """With the most that the modeller's own variables can add."""
    unbounded: Any
    """A variable of the modeller's that would add more beyond its box, if there is one."""

    @classmethod
    def of(
        cls,
        terms: list[tuple[float, Affine]],
        changes: LinearChanges,
        structure: ModelStructure,
        watts: float,
    ) -> "LagrangianCoefficients":
        """Those of a sum of weighted forms, rounded up. `watts` bounds each entry of Q."""
        form = combination(*terms)
        errors = combination(*((_ROUNDING * abs(y), _absolute(each)) for y, each in terms))
        nodes, constant = len(structure.harvesters), form.constant + errors.constant
        tables = {name: np.zeros(nodes) for name in ("bits", "spent", "harvested", "received")}
        tables["slot"], q = np.zeros((nodes, 4)), np.zeros((structure.rows,) * 2, complex)
        unbounded = None
        for number, weight in form.terms.items():
            (quantity, key), error = changes.columns[number], errors.terms[number]
            if quantity == OWN:
                constant += max(
                    weight * limit + error * abs(limit) for limit in changes.boxes[number]
                )
                if (key.lb is None and weight < error) or (key.ub is None and weight > -error):
                    unbounded = key
            elif quantity in tables:  # These are never negative.
                tables[quantity][key] += weight + error
            elif quantity == "sent_power":
                q += (weight + error) * np.eye(structure.rows)
            else:
                q[key[0] - 1, key[1] - 1] += weight if quantity == "q_real" else 1j * weight
                constant += error * watts
        return cls(**tables, q=(q + q.conj().T) / 2, constant=constant, unbounded=unbounded)


def _absolute(form: Affine) -> Affine:
    return Affine(
        {number: abs(weight) for number, weight in form.terms.items()}, abs(form.constant)
    )


@np.errstate(all="ignore")
def changed_bound(
    batch: Batch, structure: ModelStructure, changes: LinearChanges, multipliers: ChangeMultipliers
) -> tuple[float, Marginals, Any]:
    """The bound on `changes.maximand`, the prices, and `LagrangianCoefficients.unbounded`."""
    terms = [term for addition in multipliers.additions(changes) for term in addition]
    problem = batch.problem
    weights = LagrangianCoefficients.of(terms, changes, structure, problem.power)
    # Spending, and a harvest that saturates, must not have a negative price.
    saturating = np.array(structure.harvesters) != LINEAR
    least_prices = np.maximum(weights.spent, np.where(saturating, -weights.harvested, 0.0))
    energy = np.maximum(multipliers.energy, least_prices)
    transmitter_terms, received, power = _transmitter_terms(
        batch, structure, weights, energy, multipliers.reception
    )
    time_prices = [
        _time_price(problem, k, weights, energy - weights.spent) for k in range(len(energy))
    ]
    parts = [weights.constant, energy @ problem.nodes["stored"], *transmitter_terms]
    parts += [problem.duration * price for price in time_prices]
    bound = sum(parts) + _ROUNDING * sum(map(abs, parts))
    prices = Marginals(energy, received, np.array(time_prices[1:], float), float(power))
    return float(bound) if math.isfinite(bound) else math.inf, prices, weights.unbounded


def _transmitter_terms(
    batch: Batch,
    structure: ModelStructure,
    weights: LagrangianCoefficients,
    energy: Array,
    reception: Array,
) -> tuple[list[float], Array, float]:
    """The dual function's terms for the transmitter and the harvesters, with ν and ρ."""
    problem, harvest_value = batch.problem, energy + weights.harvested
    nodes, duration, direct = problem.nodes, problem.duration, weights.received
    if problem.fixed_beams:
        watts = problem.power * nodes["reach"]
        gains, slopes = np.array([harvest(*pair) for pair in zip(nodes, watts, strict=True)]).T
        received = harvest_value * slopes + direct / duration
        earned = [*duration * harvest_value * gains, direct @ watts]
        return earned, received, duration * received @ nodes["reach"]
    received, earned = harvest_value * nodes["efficiency"], []
    for k in np.flatnonzero(np.array(structure.harvesters) != LINEAR):
        received[k] = np.clip((reception[k] - direct[k]) / duration, 0.0, received[k])
        earned.append(duration * surplus(nodes[k], harvest_value[k], received[k]))
    received += direct / duration
    channels = structure.channels(batch)
    matrix = duration * (channels.T * received) @ channels.conj() + weights.q
    if not np.isfinite(matrix).all():
        return [math.inf], received, math.inf
    power = max(np.linalg.eigvalsh(matrix)[-1], 0.0)
    if structure.is_rotated:  # Power outside the channels' span earns only its own weight.
        power = max(power, np.linalg.eigvalsh(weights.q)[-1])
    rounding = _ROUNDING * (duration * np.abs(received) @ nodes["reach"] + np.abs(weights.q).sum())
    return [*earned, problem.power * (power + rounding)], received, power


def _time_price(problem: Problem, k: int, weights: LagrangianCoefficients, prices: Array) -> float:
    """The most that node k's work adds to the Lagrangian in a second. For a helper this is μ."""
    node, bit_value, slot_prices = problem.nodes[k], weights.bits[k], tuple(-weights.slot[k, 1:])
    chain, chain_prices = problem.stages[k], (prices[0], prices[k], prices[k])
    idle_profit = (
        -np.dot(slot_prices, chain["share"]) if node["fixed_slots"] else max(0.0, -min(slot_prices))
    )
    if not works(problem, k):
        return idle_profit

    def profit(discount: float) -> float:
        if node["fixed_slots"]:
            found = idle_profit + fixed_slots_profit(chain, chain_prices, bit_value - discount)
        else:
            found = shared_time_profit(chain, chain_prices, bit_value - discount, slot_prices)
        return found + discount * node["most_bits"] / problem.duration

    discounts = [share * np.abs(weights.bits).max() for share in _DISCOUNTS] + [max(bit_value, 0.0)]
    return min((found for found in map(profit, discounts) if not math.isnan(found)), default=np.inf)
