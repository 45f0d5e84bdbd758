"""Prove what can be proved of an outside solver's answer, improving its prices where needed.

Only the prices are improved: the allocation stays the solver's. Newton's method minimises the
smooth dual function, with barriers of the same weight τ for λmax and the constraints. That sum is
convex, so the prices converge for each τ, which is then lowered. All this is for a batch of one.
"""

from itertools import count

import numpy as np

from wpmec_pyomo.numerics._hermitian import gram, squared_modulus
from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics import _laws as laws
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.proof import _smooth_dual as smooth
from wpmec_pyomo.proof._bound import default_bit_price
from wpmec_pyomo.proof._dual_layout import (
    BIT,
    ENERGY,
    SURCHARGE,
    TIME,
    beam_weight,
    new_smooth_dual,
    set_up,
)
from wpmec_pyomo.proof._evaluation import certified, repair_and_certify
from wpmec_pyomo.proof._results import Results

_MAX_STEPS = 120


def proved(batch: Batch, answer: Results, tolerance: float, *, top_up: bool = True) -> Results:
    """A solver's allocation made feasible, with the best bound that its prices lead to."""
    found = repair_and_certify(batch, with_usable_prices(batch, answer), top_up=top_up)
    return tightened(batch, found, tolerance)


def no_answer(batch: Batch) -> Results:
    """The empty allocation, with no prices."""
    return Results.blank(batch, 1).with_prices(np.array(np.nan))


def with_usable_prices(batch: Batch, answer: Results) -> Results:
    """Prices that prove a finite bound: a rough estimate stands in for any that cannot."""
    network = batch.network
    nodes, routes, most = network.nodes, network.routes, network.nodes["max_energy"]
    weights = nodes["weight"][: batch.users]
    with np.errstate(all="ignore"):
        bit = np.array([default_bit_price(network, user) for user in range(batch.users)])
        given = np.abs(answer.bit_prices[0])
        if network.max_min and 0 < given @ weights < np.inf:
            bit = np.maximum(given / (given @ weights), 1e-16 * bit)
        value = routes["weight"] * bit[routes["user"]] * routes["max_bits"]
        own, served = (np.bincount(routes[key], value, len(nodes)) for key in ("worker", "user"))
        estimate = np.where(nodes["pays"], np.where(own > 0, own, served) / (3 * most), 0.0)
        # No optimal price is worth more than all the bits, so a larger one is a solver's noise.
        sound = np.abs(energy := answer.energy_prices[0]) * most <= 10 * value.sum()
        energy = np.where(sound & nodes["pays"], np.maximum(energy, 1e-16 * estimate), estimate)
        received = np.full(len(nodes), np.nan)
        for n in np.flatnonzero(nodes["harvester"] != laws.LINEAR):
            if laws.saturates(nodes[n], network.power * nodes[n]["beam_gain"]):
                ceiling = laws.linear_received_price(nodes[n], energy[n])
                received[n] = np.fmin(abs(answer.received_prices[0, n]), ceiling)
    return answer.with_prices(energy, received, bit)


def tightened(batch: Batch, results: Results, tolerance: float) -> Results:
    """The same allocation, with a lower bound if its gap is too wide."""
    if results.gap[0] <= tolerance or results.objective[0] == 0:
        return results
    with np.errstate(all="ignore"):
        function, rate = _BarrierFunction(batch), results.objective[0] / batch.network.duration
        terms = 3 * len(function.prices) + len(function.dual.constraints)
        barrier = min(results.gap[0], 1e-2) * rate / terms
        function.start_at(results, barrier, rate)
        for _ in range(_MAX_STEPS):
            decrement = function.newton_step(barrier)
            if decrement > barrier:
                continue
            found = certified(batch, results.with_prices(*function.read_prices()))
            results = found if found.upper_bound[0] < results.upper_bound[0] else results
            # Past this, the gap that remains is the allocation's own.
            converged = barrier * terms < max(tolerance, results.gap[0]) * rate / 30
            if results.gap[0] <= tolerance / 2 or converged or np.isnan(decrement):
                break
            barrier /= 8
    return results


class _BarrierFunction:
    """As a function of the other prices, with ρ and each μ at their best.

    Newton's method would otherwise creep along the curved constraints on those.
    """

    def __init__(self, batch: Batch) -> None:
        network = self.network = batch.network
        self.dual = set_up(network, new_smooth_dual(batch.nodes, batch.routes))
        prices = self.prices = self.dual.prices
        constraints, dense = self.dual.constraints, self.dual.dense_constraints
        owners = self.dual.entries["price"][constraints["end"][dense:] - 1]
        self.bids = {p: dense + np.flatnonzero(owners == p) for p in set(owners.tolist())}
        """By the place of each μ: the constraints that keep it above its routes' profits."""
        weights = np.array([beam_weight(network, n) for n in prices["node"]])
        channels = (batch.channels @ batch.basis.conj())[0, prices["node"]]
        self.directions = channels * np.where(prices["kind"] == ENERGY, weights, 0.0)[:, None]

    def start_at(self, results: Results, barrier: float, rate: float) -> None:
        prices, nodes = self.prices, self.network.nodes[self.prices["node"]]
        values = results.energy_prices[0, prices["node"]]
        for p in np.flatnonzero(prices["kind"] == SURCHARGE):
            base = results.received_prices[0, prices[p]["node"]] / nodes[p]["efficiency"]
            values[p - 1], values[p] = base, values[p] - base
        # Each price is at least τ over about the most of its good that there is in a second.
        goods = np.maximum(
            nodes["max_energy"] / self.network.duration,
            squared_modulus(self.directions).sum(axis=1),
        )
        is_bit, is_time = prices["kind"] == BIT, prices["kind"] == TIME
        values[is_bit] = results.bit_prices[0, prices["node"][is_bit]] * (1 + barrier / rate)
        values[is_time], goods[is_time], goods[is_bit] = 0.0, 1.0, rate * nodes["weight"][is_bit]
        prices["value"] = np.fmax(values, barrier / goods)

    def read_prices(self) -> tuple[Array, Array, Array]:
        """λ, ν and v."""
        energy, received = np.zeros((2, len(self.network.nodes)))
        smooth.read_prices(
            self.network, self.dual, energy, received, bit := np.zeros(self.network.users)
        )
        return energy, received, bit

    def newton_step(self, barrier: float) -> float:
        """Take a step, and return Newton's decrement before it, or NaN if there is no step."""
        prices = self.prices
        try:
            self.move(0.0, barrier)
            gradient = self.gradient(barrier)
            step = -np.linalg.solve(self.hessian(barrier), np.append(gradient, 0))[:-1]
            step[list(self.bids)] = 0.0
            prices["step"] = step
            decrement, longest = float(-gradient @ step), 0.95 / max(-step.min(), 0.95)
            bracket = (0.0, longest, longest)
            for trial in count():
                slope = np.inf
                if self.move(bracket[1], barrier):
                    slope = float(self.gradient(barrier) @ (step / (1 + bracket[1] * step)))
                done, bracket = smooth.line_search(trial, slope, decrement, barrier, bracket)
                if done:
                    break
        except np.linalg.LinAlgError:
            return np.nan
        prices["value"] = prices["trial"]
        return decrement if slope < np.inf else np.nan

    def move(self, length: float, barrier: float) -> bool:
        """Evaluate at a step of this length. Returns whether that point is strictly feasible."""
        prices, constraints = self.prices, self.dual.constraints
        prices["trial"] = prices["value"] * (1 + length * prices["step"])
        smooth.respond(self.network, self.dual, barrier)
        smooth.evaluate(self.network, self.dual, barrier, 0.0)
        weighted = self.directions.T * np.sqrt(prices["trial"])
        eigenvalues, vectors = np.linalg.eigh(gram(weighted))
        profits = {
            p: np.append(constraints["value"][rows] + prices["trial"][p], 0.0)
            for p, rows in self.bids.items()
        }
        charging = helping = 1.0
        if self.dual.time_shared:
            others = constraints["value"][0] - prices["trial"][list(profits)].sum()
            charging, helping = _time_shares(eigenvalues, [*profits.values()], others, barrier)
            constraints["value"][0] = -barrier / helping
        for p, rows in self.bids.items():
            slack = _slack(profits[p], barrier / helping)
            constraints["value"][rows], prices["trial"][p] = -slack[:-1], slack[-1]
        self.inverse = 1 / _slack(eigenvalues, barrier / charging)
        self.rotated = vectors.conj().T @ weighted
        constraints["slack"] = -constraints["value"]
        constraints["weight"] = constraints["multiplier"] = barrier / constraints["slack"]
        return bool((constraints["slack"] > 0).all())

    def gradient(self, barrier: float) -> Array:
        """For relative changes of the prices."""
        smooth.add_gradients(self.dual, slopes := np.append(-self.prices["demand"], 0.0))
        received = self.inverse @ squared_modulus(self.rotated)
        return self.prices["trial"] * slopes[:-1] + barrier * (received - 1)

    def hessian(self, barrier: float) -> Array:
        """Likewise, with ρ last."""
        size, rotated, inverse = len(self.prices), self.rotated, self.inverse
        smooth.add_hessian(self.dual, lower := np.zeros((size + 1, size + 1)), 0)
        products = squared_modulus((rotated.conj().T * inverse) @ rotated)
        lower[:size, :size] += barrier * (np.tril(products) + np.eye(size))
        lower[size] += barrier * np.append(
            -(inverse**2) @ squared_modulus(rotated), inverse @ inverse
        )
        return lower + np.tril(lower, -1).T


def _time_shares(
    eigenvalues: Array, profits: list[Array], others: float, barrier: float
) -> tuple[float, float]:
    """Those of charging and of the helpers' slots, at which the two earn alike.

    Each earns less in a longer share, so the difference has one root.
    """
    from scipy.optimize import brentq
    from scipy.special import expit

    def earnings(bids: list[float], share: float) -> float:
        top = max(bids)
        return top + _least_slack([top - bid for bid in bids], barrier / share)

    beams, budgets = eigenvalues.tolist(), [bids.tolist() for bids in profits]

    def difference(logit: float) -> float:
        charging, helping = expit(logit), expit(-logit)
        earned = others + sum(earnings(bids, float(helping)) for bids in budgets)
        return earnings(beams, float(charging)) - earned - barrier / helping

    if not (barrier > 0 and difference(-80) > 0 > difference(80)):
        return np.nan, np.nan
    logit = brentq(difference, -80, 80, disp=False)
    return expit(logit), expit(-logit)


def _slack(bids: Array, barrier: float) -> Array:
    """x less each of some numbers, at the x that minimises x − τ·Σ log(x − number)."""
    shortfalls = bids.max() - bids
    return shortfalls + _least_slack(shortfalls.tolist(), barrier)


def _least_slack(shortfalls: list[float], barrier: float) -> float:
    """By Newton's method on the harmonic mean, which is concave in x. Lists beat small arrays."""
    slack = 1.0  # In units of τ
    for _ in range(8 if barrier > 0 else 0):
        inverses = [1 / (shortfall / barrier + slack) for shortfall in shortfalls]
        total = sum(inverses)
        if not total > 1 + 1e-12:
            break
        slack += (total - 1) * total / sum([inverse * inverse for inverse in inverses])
    return slack * barrier
