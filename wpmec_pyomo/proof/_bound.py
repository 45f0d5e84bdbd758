"""The dual function D(λ, ν, v): at any prices, no feasible allocation has a higher objective.

A profit is valued bits less priced energy, in one second. Rounding errs towards more profit, so
that a bound stays a bound.
"""

import math

from wpmec_pyomo.numerics import _matrices as mx
from wpmec_pyomo.numerics._jit import EPSILON, Array, Record, exp, jitable, log, sqrt
from wpmec_pyomo.physics import _laws as laws
from wpmec_pyomo.physics._network import COMPUTE, OFFLOAD, Network

Triple = tuple[float, float, float]
_ROUNDED_UP = 1 + 4 * EPSILON


@jitable
def dual_function(
    network: Network,
    prices: Array,
    received_prices: Array,
    bit_prices: Array,
    spending_prices: Array,
    beam_profit: float,
    time_prices: Array,
) -> float:
    """D, given what the best beams earn in a second. It fills in the time prices.

    A node's joules are worth `prices`, and its stages pay `spending_prices` for them. The two
    differ only under a modeller's own constraints on energy. Under max-min, Σ w v must be 1.
    """
    nodes, routes, budgets = network.nodes, network.routes, network.budgets
    total, charging, helping = 0.0, beam_profit, 0.0
    for n in range(len(nodes)):
        node, price = nodes[n], prices[n]
        total += price * node["stored"]
        if network.fixed_beams:
            charging += price * laws.harvest(node, network.power * node["beam_gain"])[0]
        else:
            charging += laws.harvester_profit(node, price, received_prices[n])
        time_prices[n] = 0.0
    for r in range(len(routes)):
        route, b = routes[r], routes[r]["budget"]
        value = route["weight"] * bit_prices[route["user"]]
        profit = route_profit(route, spending_prices, value, time_prices[b])
        profit = math.inf if math.isnan(profit) else profit
        # Fixed slots are each route's own. Free ones go to the route that earns most in them.
        time_prices[b] = (
            time_prices[b] + profit if route["fixed_slots"] else max(time_prices[b], profit)
        )
    for b in range(len(budgets)):
        if budgets[b]["after_charging"]:
            helping += time_prices[b]
        else:
            total += budgets[b]["seconds"] * time_prices[b]
    # Each second goes to the transmitter or to all the helpers, whichever earns more.
    total += network.duration * (
        helping if network.time_shared and helping > charging else charging
    )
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
def complete_prices(
    network: Network, prices: Array, received_prices: Array, bit_prices: Array
) -> bool:
    """Set the prices that follow from the others. Returns whether they can prove anything."""
    nodes, valid, total = network.nodes, True, 0.0
    for n in range(len(nodes)):
        node = nodes[n]
        price = prices[n] = 0.0 if node["mains_powered"] else prices[n]
        if network.fixed_beams:
            received_prices[n] = price * laws.harvest(node, network.power * node["beam_gain"])[1]
        elif node["harvester"] == laws.LINEAR or math.isnan(received_prices[n]):
            received_prices[n] = laws.linear_received_price(node, price)
        valid = valid and 0 <= price < 1e200 and 0 <= received_prices[n] < 1e200
    for user in range(network.users):
        if not network.max_min or math.isnan(bit_prices[user]):
            bit_prices[user] = default_bit_price(network, user)
        valid = valid and 0 <= bit_prices[user] < 1e200
        total += nodes[user]["weight"] * bit_prices[user]
    if network.max_min and abs(total - 1) > 4 * EPSILON:  # D is proportional to all the prices.
        for n in range(len(nodes)):
            prices[n] /= total
            received_prices[n] *= _ROUNDED_UP / total
            if n < network.users:
                bit_prices[n] /= total
    return valid and total > 0


@jitable
def default_bit_price(network: Network, user: int) -> float:
    weight = network.nodes[user]["weight"]
    return 1 / (network.users * weight) if network.max_min else weight


@jitable
def set_prices_of_nothing(
    network: Network, prices: Array, received_prices: Array, bit_prices: Array
) -> None:
    """Those that prove an optimum of 0: only the bits of a user who cannot compute have a value."""
    for n in range(len(prices)):
        prices[n] = received_prices[n] = 0.0
    found = False
    for user in range(network.users):
        node = network.nodes[user]
        bit_prices[user] = node["weight"]
        if network.max_min:
            bit_prices[user] = 0.0 if found or node["pays"] else 1 / node["weight"]
            found = found or not node["pays"]


@jitable
def route_profit(route: Record, prices: Array, value: float, rival: float) -> float:
    """The most that a route can earn in a second of its budget, if a bit has this value.

    `rival` is what another route earns in the same second, or 0. A profit below that is only
    bounded by it, which saves most of the work where many routes share a helper.
    """
    stages = route["stages"]
    paid = prices[stages[0]["payer"]], prices[stages[1]["payer"]], prices[stages[2]["payer"]]
    if route["fixed_slots"]:
        return _profit_in_fixed_slots(route, paid, value) if route["max_bits"] > 0 else 0.0
    # A slot with a negative price is worth holding even when it is empty.
    least = -min(stages[0]["slot_price"], min(stages[1]["slot_price"], stages[2]["slot_price"]))
    least = least if least > 0 else 0.0
    if not route["max_bits"] > 0:
        return least
    return _profit_in_free_slots(route, paid, value, least, rival - least)


@jitable
def _profit_in_free_slots(
    route: Record, prices: Triple, value: float, least: float, enough: float
) -> float:
    """The least time price μ ≥ `least` at which a bit costs its value.

    A bit's cost above that at `least` grows as a power of μ between 1/2 and 1. So Newton's method
    between logarithms converges, and the square of the last ratio covers its remaining error.
    It starts at `least` + `enough`, and stops once it has shown that μ is no more.
    """
    floor, seconds = _cost_of_a_bit(route, prices, least, 0.0, (0.0, 0.0, 0.0))
    margin = value * _ROUNDED_UP - floor
    if not margin > 0:
        return least if margin <= 0 else math.inf
    extra = enough
    if not extra > 0:
        cpu_weight = prices[COMPUTE] * route["stages"][COMPUTE]["coefficient"]
        extra = sqrt(4 / 27 * margin * margin * margin / cpu_weight) / 2
    extra = extra if 0 < extra < math.inf else margin / route["stages"][OFFLOAD]["nats_per_bit"]
    seconds, bound = (0.0, 0.0, 0.0), math.inf
    for _ in range(40):
        cost, seconds = _cost_of_a_bit(route, prices, least, extra, seconds)
        tangent = extra * (seconds[0] + seconds[1] + seconds[2])
        if not 0 < tangent < math.inf:
            break
        excess = min(max(cost - floor, tangent), 2 * tangent)
        ratio = margin / excess
        bound = min(bound, extra * ratio * ratio if ratio > 1 else extra * ratio)
        if bound <= enough or abs(margin - excess) <= 1e-13 * margin + 2 * EPSILON * value:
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
