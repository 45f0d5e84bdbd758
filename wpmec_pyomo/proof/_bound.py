"""The dual function D(λ, ν): at any prices, no feasible allocation computes more bits.

A profit is bits less priced energy, in one second. Rounding errs towards more profit, so that a
bound stays a bound.
"""

import math

from wpmec_pyomo.numerics import _matrices as mx
from wpmec_pyomo.numerics._jit import EPSILON, Array, Record, exp, jitable, log, sqrt
from wpmec_pyomo.physics import _laws as laws
from wpmec_pyomo.physics._network import COMPUTE, Network

Triple = tuple[float, float, float]
_ROUNDED_UP = 1 + 4 * EPSILON


@jitable
def dual_function(
    network: Network,
    prices: Array,
    received_prices: Array,
    spending_prices: Array,
    beam_profit: float,
    time_prices: Array,
) -> float:
    """D, given what the best beams earn in a second. It fills in the time prices.

    A node's joules are worth `prices`, and its stages pay `spending_prices` for them. The two
    differ only under a modeller's own constraints on energy.
    """
    nodes, routes, budgets = network.nodes, network.routes, network.budgets
    total = network.duration * beam_profit
    for n in range(len(nodes)):
        node, price = nodes[n], prices[n]
        if network.fixed_beams:
            total += price * node["max_energy"]
        else:
            total += price * node["stored"]
            total += network.duration * laws.harvester_profit(node, price, received_prices[n])
    for b in range(len(budgets)):
        time_prices[b] = 0.0
    for r in range(len(routes)):
        route = routes[r]
        profit, b = route_profit(route, spending_prices, route["weight"]), route["budget"]
        # Fixed slots are each route's own. Free ones go to the route that earns most in them.
        if route["fixed_slots"]:
            time_prices[b] += profit
        elif not profit <= time_prices[b]:
            time_prices[b] = profit
    for b in range(len(budgets)):
        total += budgets[b]["seconds"] * time_prices[b]
    return total if total >= 0 else math.inf


@jitable
def power_price(
    network: Network, channels: Array, received_prices: Array, weighted: Array, squares: Array
) -> float:
    """ρ, for one second: λmax(Σ ν g gᴴ), or Σ ν × beam gain under fixed beams.

    The eigenvalue is that of the smaller of the two Gram matrices that share it.
    """
    count, antennas = channels.shape
    if network.fixed_beams:
        total = 0.0
        for n in range(count):
            total += received_prices[n] * network.nodes[n]["beam_gain"]
        return total
    for n in range(count):
        weight = sqrt(received_prices[n])
        for antenna in range(antennas):
            row, column = (n, antenna) if count <= antennas else (antenna, n)
            weighted[row, column] = mx.scaled(weight, channels[n, antenna])
    mx.hermitian_row_products(weighted, weighted, squares[0])
    return mx.largest_eigenvalue(squares)


@jitable
def complete_prices(network: Network, prices: Array, received_prices: Array) -> bool:
    """Set each ν that is NaN or follows from λ. Returns whether the prices can prove anything."""
    nodes, valid = network.nodes, True
    for n in range(len(nodes)):
        node, price = nodes[n], prices[n]
        if network.fixed_beams:
            received_prices[n] = price * laws.harvest(node, network.power * node["beam_gain"])[1]
        elif node["harvester"] == laws.LINEAR or math.isnan(received_prices[n]):
            received_prices[n] = laws.linear_received_price(node, price)
        valid = valid and 0 <= price < 1e200 and 0 <= received_prices[n] < 1e200
    return valid


@jitable
def route_profit(route: Record, prices: Array, value: float) -> float:
    """The most that a route can earn in a second of its budget, if a bit has this value."""
    stages = route["stages"]
    paid = prices[stages[0]["payer"]], prices[stages[1]["payer"]], prices[stages[2]["payer"]]
    if route["fixed_slots"]:
        return _profit_in_fixed_slots(route, paid, value) if route["max_bits"] > 0 else 0.0
    # A slot with a negative price is worth holding even when it is empty.
    least = -min(stages[0]["slot_price"], min(stages[1]["slot_price"], stages[2]["slot_price"]))
    least = least if least > 0 else 0.0
    return _profit_in_free_slots(route, paid, value, least) if route["max_bits"] > 0 else least


@jitable
def _profit_in_free_slots(route: Record, prices: Triple, value: float, least: float) -> float:
    """The least time price μ ≥ `least` at which a bit costs its value.

    A bit's cost above that at `least` grows as a power of μ between 1/2 and 1. So Newton's method
    between logarithms converges, and the square of the last ratio covers its remaining error.
    """
    floor, seconds = _cost_of_a_bit(route, prices, least, 0.0, (0.0, 0.0, 0.0))
    margin = value * _ROUNDED_UP - floor
    if not margin > 0:
        return least if margin <= 0 else math.inf
    cpu_weight = prices[COMPUTE] * route["stages"][COMPUTE]["coefficient"]
    extra = sqrt(4 / 27 * margin * margin * margin / cpu_weight) / 2
    extra, seconds, bound = extra if 0 < extra < math.inf else 1.0, (0.0, 0.0, 0.0), math.inf
    for _ in range(40):
        cost, seconds = _cost_of_a_bit(route, prices, least, extra, seconds)
        tangent = extra * (seconds[0] + seconds[1] + seconds[2])
        if not 0 < tangent < math.inf:
            break
        excess = min(max(cost - floor, tangent), 2 * tangent)
        ratio = margin / excess
        bound = min(bound, extra * ratio * ratio if ratio > 1 else extra * ratio)
        if abs(margin - excess) <= 1e-13 * margin + 2 * EPSILON * value:
            break
        extra *= exp(log(ratio) * excess / tangent)
    return least + bound


@jitable
def _cost_of_a_bit(
    route: Record, prices: Triple, least: float, extra: float, guess: Triple
) -> tuple[float, Triple]:
    """At the time price `least` + `extra`, with the bit's seconds in each slot."""
    cost, seconds = 0.0, guess
    for i in range(3):
        stage = route["stages"][i]
        time_price = extra + (least + stage["slot_price"])
        energy, time, _ = laws.cheapest_rate(stage, prices[i], time_price, guess[i])
        cost += energy + (time_price * time if time_price > 0 else 0.0)
        seconds = seconds[1], seconds[2], time
    return cost, seconds


@jitable
def _profit_in_fixed_slots(route: Record, prices: Triple, value: float) -> float:
    """The best profit when each stage has its fixed share of the time.

    The marginal cost is convex in the load, so Newton's method converges to the best load from
    above. The tangent there covers its remaining error.
    """
    stages, margin, load = route["stages"], value * _ROUNDED_UP, math.inf
    for i in range(3):
        margin -= prices[i] * stages[i]["min_energy_per_bit"]
    if not margin > 0:
        return 0.0 if margin <= 0 else math.inf
    for i in range(3):
        if laws.is_present(stages[i]):
            rate = laws.rate_at_slope(stages[i], margin / prices[i])
            load = min(load, stages[i]["share"] * rate)
    if not 0 < load < math.inf:
        return 0.0 if load == 0 else math.inf
    bound = math.inf
    for _ in range(40):
        profit, excess, curvature = value * _ROUNDED_UP * load, -margin, 0.0
        for i in range(3):
            stage = stages[i]
            if laws.is_present(stage) and prices[i] > 0:
                watts, slope, second = laws.power_at(stage, load / stage["share"])
                profit -= prices[i] * stage["share"] * watts
                excess += prices[i] * max(slope - stage["min_energy_per_bit"], 0.0)
                curvature += prices[i] * second / stage["share"]
        profit += max(excess, 0.0) * load
        bound = profit if profit < bound else bound
        if not excess > 1e-14 * margin + 2 * EPSILON * value:
            break
        load = max(load - excess / curvature, 0.0)
    return max(bound, 0.0)
