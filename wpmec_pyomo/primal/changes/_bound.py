"""The dual function of a changed model: at any multipliers, no feasible point gains more.

The changes add a linear form to the Lagrangian. That alters only the numbers that `dual_function`
is given: the value of a bit, the prices of the slots and of energy, and the profit of a second of
charging. Terms in fixed beams are proportional to t_c, and those in fixed slots to the time that
charging leaves.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from wpmec_pyomo.backends._program import Affine, combination
from wpmec_pyomo.numerics._jit import Array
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
_SCALARS = ("charging_time", "fair_bits")


class LagrangianCoefficients(NamedTuple):
    """A linear form's coefficients, by quantity."""

    bits: Array
    slot: Array
    """Routes × stages."""
    charging_time: float
    fair_bits: float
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
        keys |= {quantity: [None] for quantity in _SCALARS}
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
        arrays: dict[str, Any] = {quantity: tables.pop(quantity)[None] for quantity in _SCALARS}
        arrays |= {quantity: np.array([*each.values()]) for quantity, each in tables.items()}
        arrays["slot"] = arrays["slot"].reshape(-1, 3)
        return cls(**arrays, q=(q + q.conj().T) / 2, constant=constant, unbounded=unbounded)


def _absolute(form: Affine) -> Affine:
    return Affine(
        {number: abs(weight) for number, weight in form.terms.items()}, abs(form.constant)
    )


@np.errstate(all="ignore")
def changed_bound(
    batch: Batch,
    results: Results,
    structure: ModelStructure,
    changes: LinearChanges,
    multipliers: ChangeMultipliers,
) -> tuple[float, Results, Any]:
    """The bound on `changes.maximand`, the prices, and `LagrangianCoefficients.unbounded`.

    The bound holds whatever the allocation in `results`, which only guides the discounts.
    """
    terms = [term for addition in multipliers.additions(changes) for term in addition]
    weights = LagrangianCoefficients.of(terms, changes, structure, batch.network.power)
    # Spending, and a harvest that saturates, must not have a negative price.
    saturating = np.array(structure.harvesters) != LINEAR
    least_prices = np.maximum(weights.spent, np.where(saturating, -weights.harvested, 0.0))
    energy = np.maximum(multipliers.energy, least_prices)
    spending, charging = energy - weights.spent, results.charging_time.item()
    network = _changed_network(batch.network, structure, changes, weights, multipliers.fairness)
    routes, duration = network.routes, network.duration
    bit_prices = _values_on_heaviest_routes(network, results.bits[0])
    discounts = _best_discounts(network, spending, charging)
    routes["weight"] -= discounts
    if network.fixed_beams:
        supply = _supply_under_fixed_beams(network, weights, energy)
    else:
        supply = _supply_under_free_beams(batch, structure, weights, energy, multipliers.reception)
    # What each route's fixed slots add in a second. Time-shared charging takes t_c of those.
    of_slots = routes["fixed_slots"] * (weights.slot * routes["stages"]["share"]).sum(axis=1)
    constants = [*supply.constants, *discounts * routes["max_bits"], *duration * of_slots]
    profits = [supply.beam_profit, weights.charging_time, *supply.while_charging]
    if network.time_shared:
        profits += [*-of_slots]
    else:  # These may be negative, which `dual_function` takes only where t_c may be 0.
        profits, constants = profits[:1], constants + [duration * each for each in profits[1:]]
    time_prices = np.zeros(len(network.budgets))
    value = dual_function(
        network,
        supply.prices,
        supply.harvester_prices,
        np.ones(network.users),
        spending,
        _sum_rounded_up(profits),
        time_prices,
    )
    bound = _sum_rounded_up([value, weights.constant, *constants])
    time_prices += np.bincount(
        routes["budget"], of_slots + discounts * routes["max_bits"] / duration
    )
    power_price = supply.power_price * charging / duration
    prices = marginal_values(batch, energy, supply.received_prices, time_prices, power_price)
    prices.bit_prices[0] = bit_prices
    return float(bound) if math.isfinite(bound) else math.inf, prices, weights.unbounded


def _sum_rounded_up(parts: list[float]) -> float:
    return sum(parts) + _ROUNDING * sum(map(abs, parts))


def _changed_network(
    network: Network,
    structure: ModelStructure,
    changes: LinearChanges,
    weights: LagrangianCoefficients,
    fairness: Array,
) -> Network:
    """A copy with the changed values of bits and slots, and without the closed routes."""
    nodes, routes = network.nodes.copy(), network.routes.copy()
    # The model's law is the linear one where the channel is zero.
    nodes["harvester"][np.array(structure.harvesters) == LINEAR] = laws.LINEAR
    routes["weight"], routes["stages"]["slot_price"] = weights.bits, -weights.slot
    routes["max_bits"] *= [key not in changes.closed_routes for key in structure.routes.route_keys]
    if weights.fair_bits > 0:
        # The least L/w is at most Σ v L / Σ v w for any v ≥ 0. It is 0 if a user has no route.
        is_idle = np.bincount(routes["user"], routes["max_bits"]) == 0
        v = 1.0 * is_idle if is_idle.any() else fairness + (not fairness.any())
        values = weights.fair_bits * v / (v @ nodes["weight"][: network.users])
        routes["weight"] += values[routes["user"]] * (1 + _ROUNDING)
    return network._replace(nodes=nodes, routes=routes)


def _values_on_heaviest_routes(network: Network, bits: Array) -> Array:
    """For each user, the value of a bit on the route that carries most of them."""
    heaviest = bits.reshape(network.users, -1).argmax(axis=1)
    return network.routes["weight"].reshape(network.users, -1)[range(network.users), heaviest]


def _best_discounts(network: Network, spending: Array, charging_time: float) -> Array:
    """For each route, the discount that adds least to the bound."""
    routes, values = network.routes, network.routes["weight"]
    discounts = np.tile(np.append(_DISCOUNTS, 0.0) * np.abs(values).max(), (len(routes), 1))
    discounts[:, -1] = np.maximum(values, 0.0)
    profits = np.array(
        [
            [route_profit(route, spending, route["weight"] - each, 0.0) for each in row]
            for route, row in zip(routes, discounts.tolist(), strict=True)
        ]
    )
    seconds = network.budgets["seconds"] - 0.999 * charging_time * network.budgets["after_charging"]
    earnings = np.where(np.isnan(profits), np.inf, profits) * seconds[routes["budget"], None]
    costs = discounts * routes["max_bits"][:, None]
    choices = (earnings + costs).argmin(axis=1)
    for budget in np.flatnonzero(network.budgets["routes"] > 1):
        # Free slots earn the most of their routes' profits, so those share a ceiling.
        if len(rows := np.flatnonzero((routes["budget"] == budget) & ~routes["fixed_slots"])):
            ceilings = np.unique(earnings[rows])
            allowed = np.where(earnings[rows] <= ceilings[:, None, None], costs[rows], np.inf)
            best = (ceilings + allowed.min(axis=2).sum(axis=1)).argmin()
            choices[rows] = allowed[best].argmin(axis=1)
    return discounts[range(len(routes)), choices]


class _Supply(NamedTuple):
    """The transmitter, the harvesters and the stores, as `dual_function` is to see them."""

    prices: Array
    harvester_prices: Array
    """What a harvester pays for a received joule. ν also has what the changes give for one."""
    beam_profit: float
    while_charging: list[float]
    """What the changes add for a second of charging, if that is not in the beams' profit."""
    constants: list[float]
    received_prices: Array
    power_price: float
    """For a transmitter that is on for the whole block."""


def _supply_under_fixed_beams(
    network: Network, weights: LagrangianCoefficients, energy: Array
) -> _Supply:
    nodes, duration = network.nodes, network.duration
    watts = network.power * nodes["beam_gain"]
    gains, slopes = np.array([laws.harvest(*pair) for pair in zip(nodes, watts, strict=True)]).T
    profits = [*weights.harvested * gains, *weights.received * watts / duration]
    paid = (energy + weights.harvested) * slopes
    received = paid + weights.received / duration
    power = duration * received @ nodes["beam_gain"]
    return _Supply(energy, paid, 0.0, profits, [], received, power)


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
        return _Supply(prices, paid, math.inf, [], constants, received, math.inf)
    power = max(np.linalg.eigvalsh(matrix)[-1], 0.0)
    if structure.is_rotated:  # Power outside the channels' span earns only its own weight.
        power = max(power, np.linalg.eigvalsh(weights.q)[-1])
    size = duration * np.abs(received) @ nodes["beam_gain"] + np.abs(weights.q).sum()
    profit = watts * (power + _ROUNDING * size) / duration
    return _Supply(prices, paid, profit, [], constants, received, power)
