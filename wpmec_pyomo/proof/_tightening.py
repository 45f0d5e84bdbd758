"""Improve a solver's prices, to lower the bound that they prove. The allocation is untouched.

Newton's method runs on D(λ) with the largest eigenvalue and λ ≥ 0 rounded off by barriers of
weight τ. Steps are relative changes of the prices, and values are in bits.
"""

import numpy as np

from wpmec_pyomo.physics._batch import Batch, squared_size
from wpmec_pyomo.physics._profit import Costs, best_exponent, equal_time_rate, helper_profits
from wpmec_pyomo.physics._schemes import EQUAL_TIME, LOCAL_ONLY
from wpmec_pyomo.proof._certificate import Outcomes
from wpmec_pyomo.scenario._values import Array

_MAX_STEPS = 120
_LENGTHS = np.append(2.0, 0.5 ** np.arange(22))


def tighten_prices(batch: Batch, outcome: Outcomes, scheme: str, tolerance: float) -> Array:
    """Prices for a batch of one, whose bound is no higher than the outcome's."""
    problem = _SmoothedDual(batch, scheme)
    best, lowest = outcome.energy_prices[0], float(outcome.upper_bound[0])
    bits = float(outcome.total_bits[0])
    barriers = 2 * len(problem.most)
    barrier = min(lowest - bits, 1e-2 * bits) / barriers
    prices = np.maximum(best[problem.active], barrier / problem.most)
    with np.errstate(all="ignore"):
        for _ in range(_MAX_STEPS):
            try:
                step, decrement = problem.newton_step(prices, barrier)
            except np.linalg.LinAlgError:
                break
            lengths = _LENGTHS * min(1.0, 0.99 / max(-step.min(), 1e-9))
            lengths = np.append(lengths[lengths * step.min() > -1], 0.0)
            trials = prices * (1 + lengths[:, None] * step)
            values, bounds = problem.values(trials, barrier)
            prices = trials[chosen := int(np.argmin(values))]
            if bounds.min() < lowest:
                best, lowest = problem.of_all_nodes(trials)[np.argmin(bounds)], bounds.min()
            if bits >= lowest * (1 - tolerance / 2):
                break
            if decrement < 0.3 * barrier or lengths[chosen] == 0:
                if barrier * barriers < 0.03 * tolerance * bits:
                    break
                barrier /= 8
    return best[None]


class _SmoothedDual:
    def __init__(self, batch: Batch, scheme: str) -> None:
        self.batch, self.scheme = batch, scheme
        self.active = np.append(True, batch.usable[0] & (scheme != LOCAL_ONLY))
        self.most = batch.most_energy[0, self.active]
        self.directions = batch.span[1][0, self.active]

    def of_all_nodes(self, prices: Array) -> Array:
        full = np.zeros((len(prices), len(self.active)))
        full[:, self.active] = prices
        return full

    def values(self, prices: Array, barrier: float) -> tuple[Array, Array]:
        """The smoothed function and the true bound, for each row of prices."""
        batch, worth = self.batch, prices * self.most
        matrices = (self.directions.T * worth[:, None]) @ self.directions.conj()
        eigenvalues = np.linalg.eigvalsh(matrices)
        slack = _slack(eigenvalues, barrier)
        many = batch.take(np.zeros(len(prices), int))
        profit = helper_profits(many, self.of_all_nodes(prices), self.scheme).sum(axis=1)
        profit += 2 / (3 * np.sqrt(3 * prices[:, 0] * batch.cpu_cost[0, 0]))
        bounds = eigenvalues[:, -1] + batch.duration[0, 0] * profit
        logs = np.log(slack).sum(axis=1) + np.log(worth).sum(axis=1)
        return bounds + slack[:, -1] - barrier * logs, bounds

    def newton_step(self, prices: Array, barrier: float) -> tuple[Array, float]:
        weighted = self.directions.T * np.sqrt(prices * self.most)
        eigenvalues, vectors = np.linalg.eigh(weighted @ weighted.conj().T)
        inverse = 1 / _slack(eigenvalues[None], barrier)[0]
        rotated = vectors.conj().T @ weighted
        gram = (rotated.conj().T * inverse) @ rotated
        coupling = inverse**2 @ squared_size(rotated)
        spent, curvature = self._profit_derivatives(prices)
        gradient = barrier * (gram.diagonal().real - 1) - spent
        hessian = squared_size(gram) - np.outer(coupling, coupling) / (inverse @ inverse)
        hessian = barrier * (hessian + np.eye(len(prices))) + curvature
        step = -np.linalg.solve(hessian, gradient)
        if not np.isfinite(step).all():
            raise np.linalg.LinAlgError
        return step, float(-gradient @ step)

    def _profit_derivatives(self, prices: Array) -> tuple[Array, Array]:
        """Each node's priced spending, which is minus the gradient, and the Hessian."""
        batch, full = self.batch, self.of_all_nodes(prices[None])
        costs = Costs.at(batch, full)
        if self.scheme == EQUAL_TIME:
            parts = _equal_time_derivatives(costs)
        else:
            parts = _joint_derivatives(costs, helper_profits(batch, full, self.scheme))
        table = np.where(costs.worthwhile, np.array(parts), 0.0)[:, 0, self.active[1:]]
        user_spent, spent, user_curvature, curvature, coupling = table
        local = 1 / np.sqrt(3 * prices[0] * batch.cpu_cost[0, 0])
        hessian = np.diag(np.append(local / 2 + user_curvature.sum(), curvature))
        hessian[0, 1:] = hessian[1:, 0] = coupling
        duration = batch.duration[0, 0]
        return duration * np.append(local / 3 + user_spent.sum(), spent), duration * hessian


def _slack(eigenvalues: Array, barrier: float) -> Array:
    """ρ less each eigenvalue, at the ρ that minimises ρ − τ·log det(ρI − A)."""
    slack = eigenvalues[:, -1:] - eigenvalues + barrier
    for _ in range(8):
        total = (1 / slack).sum(axis=1, keepdims=True)
        slack = slack + (barrier * total - 1) * total / (slack**-2).sum(axis=1, keepdims=True)
    return slack


def _joint_derivatives(costs: Costs, time_price: Array) -> tuple[Array, ...]:
    weights, cpu = costs.link_weights, costs.cpu_weight
    x = best_exponent(time_price / weights)
    link_seconds, cpu_seconds = costs.link_nats / x, np.cbrt(2 * cpu / time_price)
    load = 1 / (link_seconds.sum(axis=0) + cpu_seconds)
    user_spent, spent = load * weights * np.expm1(x) * link_seconds
    spent = spent + load * cpu / cpu_seconds**2
    a, b = load * link_seconds * time_price**2 / (weights * x * x * np.exp(x))
    b = b + load * time_price * cpu_seconds / 3
    p, q = user_spent / time_price, spent / time_price
    return (
        user_spent,
        spent,
        a * (1 + p) ** 2 + b * p * p,
        a * q * q + b * (1 + q) ** 2,
        a * (1 + p) * q + b * p * (1 + q),
    )


def _equal_time_derivatives(costs: Costs) -> tuple[Array, ...]:
    weights, nats, cpu = costs.link_weights, costs.link_nats, costs.cpu_weight
    rate = equal_time_rate(costs)
    spent, marginal = weights * np.expm1(nats * rate) / 3, weights * nats * np.exp(nats * rate)
    softness = 1 / (3 * ((marginal * nats).sum(axis=0) + 6 * cpu * rate))
    p, q = marginal[0], marginal[1] + 3 * cpu * rate * rate
    return (
        spent[0],
        spent[1] + cpu * rate**3 / 3,
        softness * p * p,
        softness * q * q,
        softness * p * q,
    )
