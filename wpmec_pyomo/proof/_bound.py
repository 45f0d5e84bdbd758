"""D(λ, ν), the dual function: at any prices, no feasible allocation computes more bits."""

import math

from wpmec_pyomo.physics import _matrices as mx
from wpmec_pyomo.physics._harvesters import LINEAR, harvest, linear_price, surplus
from wpmec_pyomo.physics._problem import Problem, works
from wpmec_pyomo.physics._scalar import scalar, sqrt
from wpmec_pyomo.proof._profit import fixed_slots_profit, shared_time_profit
from wpmec_pyomo.scenario._values import Array


@scalar
def dual_bound(
    problem: Problem,
    channels: Array,
    prices: Array,
    received_prices: Array,
    time_prices: Array,
    work: tuple[Array, Array],
) -> tuple[float, float]:
    """The bound and the price of power. Negative prices prove nothing: their bound is infinite.

    Fills in the time prices, and each received price that is NaN or follows from λ.
    """
    total, valid, power_price = 0.0, True, 0.0
    for k in range(len(prices)):
        node, price = problem.nodes[k], prices[k]
        if problem.fixed_beams:
            received_prices[k] = price * harvest(node, problem.power * node["reach"])[1]
            power_price += problem.duration * received_prices[k] * node["reach"]
            total += price * node["most_energy"]
        else:
            if node["harvester"] == LINEAR or math.isnan(received_prices[k]):
                received_prices[k] = linear_price(node, price)
            total += price * node["stored"]
            total += problem.duration * surplus(node, price, received_prices[k])
        valid = valid and 0 <= price < 1e200 and 0 <= received_prices[k] < 1e200
        if k:
            time_prices[k - 1] = 0.0
    if not problem.nodes[0]["most_energy"] > 0:
        return 0.0, 0.0
    if not valid:
        return math.inf, 0.0
    if not problem.fixed_beams:
        power_price = problem.duration * _best_beam_worth(channels, received_prices, work)
        total += problem.power * power_price
    for k in range(len(prices)):
        if works(problem, k):
            chain, chain_prices = problem.stages[k], (prices[0], prices[k], prices[k])
            if problem.nodes[k]["fixed_slots"]:
                profit = fixed_slots_profit(chain, chain_prices, 1.0)
            else:
                profit = shared_time_profit(chain, chain_prices, 1.0, (0.0, 0.0, 0.0))
            total += problem.duration * profit
            if k:
                time_prices[k - 1] = profit
    return total if total >= 0 else math.inf, power_price


@scalar
def _best_beam_worth(channels: Array, received_prices: Array, work: tuple[Array, Array]) -> float:
    """λmax(Σ ν g gᴴ), from the smaller of the two Gram matrices that share it."""
    weighted, squares = work
    nodes, antennas = channels.shape
    for k in range(nodes):
        weight = sqrt(received_prices[k])
        for n in range(antennas):
            row, column = (k, n) if nodes <= antennas else (n, k)
            weighted[row, column] = mx.scaled(weight, channels[k, n])
    mx.hermitian_row_products(weighted, weighted, squares[0])
    return mx.top_eigenvalue(squares)


@scalar
def relative_gap(total_bits: float, upper_bound: float) -> float:
    return 1 - total_bits / upper_bound if upper_bound > 0 else 0.0
