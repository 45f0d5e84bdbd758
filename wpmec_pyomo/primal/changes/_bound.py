"""The dual function of a changed model: at any multipliers, no feasible point gains more.

The changes add a linear form to the Lagrangian. That alters only the numbers that `dual_function`
is given: the value of a bit, the prices of the slots and of energy, and the beams' profit. Terms in
whatever a scheme fixes are constants.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from wpmec_pyomo.backends._program import Affine, combination
from wpmec_pyomo.numerics._jit import Array, Record
from wpmec_pyomo.physics import _laws as laws
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._network import Network
from wpmec_pyomo.primal.changes._linear import OWN, LinearChanges
from wpmec_pyomo.primal.changes._multipliers import ChangeMultipliers
from wpmec_pyomo.primal.model._data import ModelStructure
from wpmec_pyomo.primal.model._values import marginal_values
from wpmec_pyomo.proof._bound import dual_function, route_profit
from wpmec_pyomo.proof._results import Results
from wpmec_pyomo.scenario._keys import LINEAR

# Of the sum of the terms' sizes. It covers what cancellation between them can lose.
_ROUNDING = 2e-14
# A bit may be priced this far below its value, if the load's upper bound covers the rest.
# That is the better bound for a route with energy and time to spare, whose prices are noise.
_DISCOUNTS = (0.0, 1e-10, 1e-8, 1e-7)


class LagrangianCoefficients(NamedTuple):
    """A linear form's coefficients, by quantity."""

    bits: Array
    slot: Array
    """Routes × stages."""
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
        table, nodes = structure.routes, range(len(structure.harvesters))
        keys: dict[str, Any] = {"bits": table.route_keys, "slot": table.stage_keys}
        keys |= dict.fromkeys(("spent", "harvested", "received"), nodes)
        tables = {quantity: dict.fromkeys(each, 0.0) for quantity, each in keys.items()}
        q, constant = np.zeros((structure.rows,) * 2, complex), form.constant + errors.constant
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
        arrays = {quantity: np.array([*each.values()]) for quantity, each in tables.items()}
        arrays["slot"] = arrays["slot"].reshape(-1, 3)
        return cls(**arrays, q=(q + q.conj().T) / 2, constant=constant, unbounded=unbounded)


def _absolute(form: Affine) -> Affine:
    return Affine(
        {number: abs(weight) for number, weight in form.terms.items()}, abs(form.constant)
    )


@np.errstate(all="ignore")
def changed_bound(
    batch: Batch, structure: ModelStructure, changes: LinearChanges, multipliers: ChangeMultipliers
) -> tuple[float, Results, Any]:
    """The bound on `changes.maximand`, the prices, and `LagrangianCoefficients.unbounded`."""
    terms = [term for addition in multipliers.additions(changes) for term in addition]
    weights = LagrangianCoefficients.of(terms, changes, structure, batch.network.power)
    # Spending, and a harvest that saturates, must not have a negative price.
    saturating = np.array(structure.harvesters) != LINEAR
    least_prices = np.maximum(weights.spent, np.where(saturating, -weights.harvested, 0.0))
    energy = np.maximum(multipliers.energy, least_prices)
    spending = energy - weights.spent
    network, route_constants = _changed_network(batch.network, saturating, weights, spending)
    if network.fixed_beams:
        supply = _supply_under_fixed_beams(network, weights, energy)
    else:
        supply = _supply_under_free_beams(batch, structure, weights, energy, multipliers.reception)
    time_prices = np.zeros(len(network.budgets))
    value = dual_function(
        network,
        supply.prices,
        supply.harvester_prices,
        np.ones(network.users),
        spending,
        supply.beam_profit,
        time_prices,
    )
    parts = [value, weights.constant, *supply.constants, *route_constants]
    bound = sum(parts) + _ROUNDING * sum(map(abs, parts))
    time_prices += np.bincount(network.routes["budget"], route_constants) / network.duration
    prices = marginal_values(batch, energy, supply.received_prices, time_prices, supply.power_price)
    return float(bound) if math.isfinite(bound) else math.inf, prices, weights.unbounded


def _changed_network(
    network: Network, saturating: Array, weights: LagrangianCoefficients, spending: Array
) -> tuple[Network, Array]:
    """A copy with the changed values of bits and slots, and the constant that each route adds."""
    nodes, routes = network.nodes.copy(), network.routes.copy()
    nodes["harvester"][~saturating] = laws.LINEAR  # The model's law where the channel is zero.
    routes["weight"], routes["stages"]["slot_price"] = weights.bits, -weights.slot
    seconds, largest = network.budgets["seconds"][routes["budget"]], np.abs(weights.bits).max()
    discounts = np.array(
        [_best_discount(*pair, spending, largest) for pair in zip(routes, seconds, strict=True)]
    )
    routes["weight"] -= discounts
    fixed_slots = routes["fixed_slots"] * (weights.slot * routes["stages"]["share"]).sum(axis=1)
    constants = discounts * routes["max_bits"] + seconds * fixed_slots
    return network._replace(nodes=nodes, routes=routes), constants


def _best_discount(route: Record, seconds: float, spending: Array, largest_weight: float) -> float:
    def earnings(discount: float) -> float:
        profit = route_profit(route, spending, route["weight"] - discount, 0.0)
        found = seconds * profit + discount * route["max_bits"]
        return math.inf if math.isnan(found) else found

    discounts = [share * largest_weight for share in _DISCOUNTS] + [max(route["weight"], 0.0)]
    return min(discounts, key=earnings)


class _Supply(NamedTuple):
    """The transmitter, the harvesters and the stores, as `dual_function` is to see them."""

    prices: Array
    harvester_prices: Array
    """What a harvester pays for a received joule. ν also has what the changes give for one."""
    beam_profit: float
    constants: list[float]
    received_prices: Array
    power_price: float


def _supply_under_fixed_beams(
    network: Network, weights: LagrangianCoefficients, energy: Array
) -> _Supply:
    nodes, duration = network.nodes, network.duration
    watts = network.power * nodes["beam_gain"]
    gains, slopes = np.array([laws.harvest(*pair) for pair in zip(nodes, watts, strict=True)]).T
    constants = [*duration * weights.harvested * gains, *weights.received * watts]
    paid = (energy + weights.harvested) * slopes
    received = paid + weights.received / duration
    return _Supply(energy, paid, 0.0, constants, received, duration * received @ nodes["beam_gain"])


def _supply_under_free_beams(
    batch: Batch,
    structure: ModelStructure,
    weights: LagrangianCoefficients,
    energy: Array,
    reception: Array,
) -> _Supply:
    """A linear harvester earns nothing itself: all its value is in ν, and so in the beams."""
    nodes, duration, watts = batch.network.nodes, batch.network.duration, batch.network.power
    saturating, harvest_value = np.array(structure.harvesters) != LINEAR, energy + weights.harvested
    paid = harvest_value * nodes["efficiency"]
    paid = np.where(saturating, np.clip((reception - weights.received) / duration, 0.0, paid), paid)
    received = paid + weights.received / duration
    # `dual_function` has one price for a node's harvest and its store, and the store's is λ.
    prices = np.where(saturating, harvest_value, energy)
    constants = [*(energy - prices) * nodes["stored"]]
    channels = structure.channels(batch)
    matrix = duration * (channels.T * received) @ channels.conj() + weights.q
    if not np.isfinite(matrix).all():
        return _Supply(prices, paid, math.inf, constants, received, math.inf)
    power = max(np.linalg.eigvalsh(matrix)[-1], 0.0)
    if structure.is_rotated:  # Power outside the channels' span earns only its own weight.
        power = max(power, np.linalg.eigvalsh(weights.q)[-1])
    size = duration * np.abs(received) @ nodes["beam_gain"] + np.abs(weights.q).sum()
    profit = watts * (power + _ROUNDING * size) / duration
    return _Supply(prices, paid, profit, constants, received, power)
