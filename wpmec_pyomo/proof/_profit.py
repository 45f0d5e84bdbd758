"""The most that a node's chain of stages can earn in a second: bits less priced energy.

Rounding errs towards more profit, so that a bound stays a bound.
"""

import math

from wpmec_pyomo.physics import _stages as st
from wpmec_pyomo.physics._scalar import EPSILON, exp, log, scalar, sqrt
from wpmec_pyomo.scenario._values import Array

Triple = tuple[float, float, float]
_ROUNDED_UP = 1 + 4 * EPSILON


@scalar
def shared_time_profit(chain: Array, prices: Triple, worth: float, rents: Triple) -> float:
    """μ: the least rent at which a bit costs its worth, when stage i also pays rents[i].

    A bit's cost above that at no rent grows as a power of μ between 1/2 and 1. So Newton's
    method between logarithms converges, and the square of the last ratio covers what it leaves.
    """
    least = max(0.0, -min(rents[0], min(rents[1], rents[2])))
    floor = _cost_of_a_bit(chain, prices, rents, least, 0.0, (0.0, 0.0, 0.0))[0]
    margin = worth * _ROUNDED_UP - floor
    if not margin > 0:
        return least if margin <= 0 else math.inf
    cpu_weight = prices[st.COMPUTE] * chain[st.COMPUTE]["cost"]
    rent = sqrt(4 / 27 * margin * margin * margin / cpu_weight) / 2
    rent, seconds = rent if 0 < rent < math.inf else 1.0, (0.0, 0.0, 0.0)
    bound = math.inf
    for _ in range(40):
        cost, seconds = _cost_of_a_bit(chain, prices, rents, least, rent, seconds)
        tangent = rent * (seconds[0] + seconds[1] + seconds[2])
        if not 0 < tangent < math.inf:
            break
        excess = min(max(cost - floor, tangent), 2 * tangent)
        ratio = margin / excess
        bound = min(bound, rent * ratio * ratio if ratio > 1 else rent * ratio)
        if abs(margin - excess) <= 1e-13 * margin + 2 * EPSILON * worth:
            break
        rent *= exp(log(ratio) * excess / tangent)
    return least + bound


@scalar
def _cost_of_a_bit(
    chain: Array, prices: Triple, rents: Triple, least: float, rent: float, guess: Triple
) -> tuple[float, Triple]:
    a, b, c = rent + (least + rents[0]), rent + (least + rents[1]), rent + (least + rents[2])
    first, t1, _ = st.cheapest_bit(chain[0], prices[0], a, guess[0])
    second, t2, _ = st.cheapest_bit(chain[1], prices[1], b, guess[1])
    third, t3, _ = st.cheapest_bit(chain[2], prices[2], c, guess[2])
    paid = (a * t1 if a > 0 else 0.0) + (b * t2 if b > 0 else 0.0) + (c * t3 if c > 0 else 0.0)
    return first + second + third + paid, (t1, t2, t3)


@scalar
def fixed_slots_profit(chain: Array, prices: Triple, worth: float) -> float:
    """The best profit when each stage has its fixed share of the time.

    The marginal cost is convex in the load, so Newton's method falls to the best load from any
    above it. The tangent there covers what it leaves.
    """
    margin, load = worth * _ROUNDED_UP, math.inf
    for i in range(3):
        margin -= prices[i] * chain[i]["floor"]
    if not margin > 0:
        return 0.0 if margin <= 0 else math.inf
    for i in range(3):
        if st.is_present(chain[i]):
            load = min(load, chain[i]["share"] * st.rate_at_slope(chain[i], margin / prices[i]))
    if not 0 < load < math.inf:
        return 0.0 if load == 0 else math.inf
    bound = math.inf
    for _ in range(40):
        profit, excess, bend = worth * _ROUNDED_UP * load, -margin, 0.0
        for i in range(3):
            stage = chain[i]
            if st.is_present(stage) and prices[i] > 0:
                watts, slope, curvature = st.power_at(stage, load / stage["share"])
                profit -= prices[i] * stage["share"] * watts
                excess += prices[i] * max(slope - stage["floor"], 0.0)
                bend += prices[i] * curvature / stage["share"]
        profit += max(excess, 0.0) * load
        bound = profit if profit < bound else bound
        if not excess > 1e-14 * margin + 2 * EPSILON * worth:
            break
        load = max(load - excess / bend, 0.0)
    return max(bound, 0.0)
