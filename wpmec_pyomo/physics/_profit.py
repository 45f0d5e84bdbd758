"""The most that a helper can earn in a second, in bits less priced energy.

For the joint scheme this is μ_k(λ_0, λ_k), the price of the helper's time. Every loop has a
fixed length, so that a scenario's numbers do not depend on the others in its batch.
"""

from typing import NamedTuple

import numpy as np

from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import EQUAL_TIME, LOCAL_ONLY
from wpmec_pyomo.scenario._values import Array

_ROUNDING = 2 * np.finfo(float).eps
_NEGLIGIBLE = 1e-100


def best_exponent(z: Array) -> Array:
    """The x ≥ 0 with (x − 1)eˣ + 1 = z, which is 1 + W((z − 1)/e) for Lambert's W.

    W loses half its digits near z = 0, so the equation is solved as it stands.
    """
    p = np.sqrt(2 * np.minimum(z, 1.0))
    series = p * (1 + p * (-1 / 3 + p * (11 / 72 + p * (-43 / 540 + p * (769 / 17280)))))
    large = np.maximum(z, 1e-5)
    root = np.sqrt(large)
    x = 2.036 * np.log((1 + 1.14956 * root) / (1 + 0.45495 * np.log1p(root)))
    for _ in range(3):  # Newton's method on the logarithm, which is almost linear
        rest = x + np.expm1(-x)
        x = x - (x + np.log(rest / large)) * rest / x
    return np.where(z < 1e-5, series, x)


class Costs(NamedTuple):
    """A helper's costs in bits. The two links are stacked along the first axis."""

    link_weights: Array
    """Priced noise: a link at x nats per second and hertz costs weight·(eˣ − 1) a second."""
    link_nats: Array
    cpu_weight: Array
    margin: Array
    """What is left of one bit's worth when it is sent and returned infinitely slowly."""
    worthwhile: Array

    @classmethod
    def at(cls, batch: Batch, prices: Array) -> "Costs":
        weights = np.array([prices[:, :1] * batch.offload_noise, prices[:, 1:] * batch.reply_noise])
        nats = np.array([batch.offload_nats, batch.reply_nats])
        floors = weights * nats
        # Rounding and negligible costs both err towards more profit, so a bound stays a bound.
        margin = 1 + _ROUNDING - floors[0] - floors[1]
        worthwhile = batch.usable & (margin > 0)
        costly = worthwhile & (floors > _NEGLIGIBLE)
        return cls(
            link_weights=np.where(costly, weights, 1.0),
            link_nats=np.where(costly, nats, 0.0),
            cpu_weight=prices[:, 1:] * batch.cpu_cost[:, 1:],
            margin=np.where(worthwhile, margin, 1.0),
            worthwhile=worthwhile,
        )

    def exponent_ceilings(self) -> Array:
        """The exponent at which each link alone would use up the margin."""
        return np.log1p(self.margin / (self.link_weights * self.link_nats))


def helper_profits(batch: Batch, prices: Array, scheme: str) -> Array:
    """An upper bound, tight to rounding, on each helper's profit in bits per second."""
    if scheme == LOCAL_ONLY:
        return np.zeros(batch.link_gains.shape)
    with np.errstate(all="ignore"):
        costs = Costs.at(batch, prices)
        profit = _equal_time_profit(costs) if scheme == EQUAL_TIME else _time_price(costs)
    return np.where(costs.worthwhile, np.where(np.isnan(profit), np.inf, profit), 0.0)


def _time_price(costs: Costs) -> Array:
    """The root μ of M_k = 0: there a bit's cost above its floor equals the margin."""
    weights, nats, cpu, margin, _ = costs
    floors = weights * nats
    x = costs.exponent_ceilings()
    link_ceilings = weights * np.exp(x) * np.maximum(x + np.expm1(-x), x * x / (2 + x))
    price = np.fmin(np.fmin(*link_ceilings), np.sqrt(4 * (margin / 3) ** 3 / cpu))
    cpu_root = np.cbrt(cpu / 4)
    for step in range(5):
        x = best_exponent(price / weights)
        cpu_part = cpu_root * np.cbrt(price) ** 2
        links, seconds = floors * np.expm1(x), nats / x
        excess = links[0] + links[1] + 3 * cpu_part
        if step < 4:  # Newton's method between logarithms
            slope = (price * (seconds[0] + seconds[1]) + 2 * cpu_part) / excess
            price = price * np.exp(np.log(margin / excess) / slope)
    # That slope is at least 1/2, so this is above the root even if Newton fell short.
    return price * np.maximum(margin / excess, 1.0) ** 2


def equal_time_rate(costs: Costs) -> Array:
    """The bits per second of slot at which one more bit costs just what it is worth."""
    weights, nats, cpu, margin, _ = costs
    floors = weights * nats
    rate = np.fmin(np.fmin(*(costs.exponent_ceilings() / nats)), np.sqrt(margin / (3 * cpu)))
    for _step in range(7):  # Newton's method falls monotonically on a convex function
        links = floors * np.expm1(nats * rate)
        slopes = nats * (links + floors)
        excess = links[0] + links[1] + 3 * cpu * rate * rate
        rate = rate - (excess - margin) / (slopes[0] + slopes[1] + 6 * cpu * rate)
    return rate


def _equal_time_profit(costs: Costs) -> Array:
    rate = equal_time_rate(costs)
    x = costs.link_nats * rate
    above_floor = costs.link_weights * (np.expm1(x) - x)
    return (rate * costs.margin - above_floor[0] - above_floor[1] - costs.cpu_weight * rate**3) / 3
