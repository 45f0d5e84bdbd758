"""Prove what can be proved of an outside solver's answer, improving its prices where needed.

Only the prices are improved: the allocation stays the solver's. Newton's method minimises the
smooth dual function, with its λmax term smoothed by a barrier of the same weight τ. That sum is
convex, so the prices converge for each τ, which is then lowered. All this is for a batch of one.
"""

from itertools import count

import numpy as np

from wpmec_pyomo.numerics._hermitian import gram, squared_modulus
from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics import _laws as laws
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.proof import _smooth_dual as smooth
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
    value = routes["weight"] * routes["max_bits"]
    own, served = (np.bincount(routes[key], value, len(nodes)) for key in ("worker", "user"))
    value = np.where(own > 0, own, served)
    with np.errstate(all="ignore"):
        estimate, energy = np.where(value > 0, value / (3 * most), 0.0), answer.energy_prices[0]
        # No optimal price is worth more than all the bits, so a larger one is a solver's noise.
        sound = np.abs(energy) * most <= 10 * value.sum()
        energy = np.where(sound, np.maximum(energy, 1e-16 * estimate), estimate) * (value > 0)
        received = np.full(len(nodes), np.nan)
        for n in np.flatnonzero(nodes["harvester"] != laws.LINEAR):
            if laws.saturates(nodes[n], network.power * nodes[n]["beam_gain"]):
                ceiling = laws.linear_received_price(nodes[n], energy[n])
                received[n] = np.fmin(abs(answer.received_prices[0, n]), ceiling)
    return answer.with_prices(energy, received)


def tightened(batch: Batch, results: Results, tolerance: float) -> Results:
    """The same allocation, with a lower bound if its gap is too wide."""
    if results.gap[0] <= tolerance or results.total_bits[0] == 0:
        return results
    with np.errstate(all="ignore"):
        function, rate = _BarrierFunction(batch), results.total_bits[0] / batch.network.duration
        terms = 3 * len(function.prices)
        barrier = min(results.gap[0], 1e-2) * rate / terms
        function.start_at(results, barrier)
        for _ in range(_MAX_STEPS):
            decrement = function.newton_step(barrier)
            if decrement > barrier:
                continue
            found = certified(batch, results.with_prices(*function.energy_prices()))
            results = found if found.upper_bound[0] < results.upper_bound[0] else results
            # Past this, the gap that remains is the allocation's own.
            converged = barrier * terms < max(tolerance, results.gap[0]) * rate / 30
            if results.gap[0] <= tolerance / 2 or converged or np.isnan(decrement):
                break
            barrier /= 8
    return results


class _BarrierFunction:
    def __init__(self, batch: Batch) -> None:
        network = self.network = batch.network
        self.dual = smooth.set_up(network, smooth.new_smooth_dual(batch.nodes, batch.routes))
        prices = self.prices = self.dual.prices
        weights = np.array([smooth.beam_weight(network, n) for n in prices["node"]])
        channels = (batch.channels @ batch.basis.conj())[0, prices["node"]]
        self.directions = channels * np.where(prices["is_surcharge"], 0.0, weights)[:, None]

    def start_at(self, results: Results, barrier: float) -> None:
        prices, nodes = self.prices, self.network.nodes[self.prices["node"]]
        values = results.energy_prices[0, prices["node"]]
        for p in np.flatnonzero(prices["is_surcharge"]):
            base = results.received_prices[0, prices[p]["node"]] / nodes[p]["efficiency"]
            values[p - 1], values[p] = base, values[p] - base
        watts = nodes["max_energy"] / self.network.duration
        watts = np.maximum(watts, squared_modulus(self.directions).sum(axis=1))
        prices["value"] = np.fmax(values, barrier / np.where(watts > 0, watts, 1.0))

    def energy_prices(self) -> tuple[Array, Array]:
        """λ and ν."""
        energy, received = np.zeros((2, len(self.network.nodes)))
        smooth.read_prices(self.network, self.dual, energy, received)
        return energy, received

    def newton_step(self, barrier: float) -> float:
        """Take a step, and return Newton's decrement before it, or NaN if there is no step."""
        values = self.prices["value"].copy()
        try:
            gradient, hessian = self.derivatives(values, barrier)
            step = -np.linalg.solve(hessian, gradient)
            decrement, longest = float(-gradient @ step), 0.95 / max(-step.min(), 0.95)
            bracket = (0.0, longest, longest)
            for trial in count():
                change = 1 + bracket[1] * step
                slope = self.derivatives(values * change, barrier)[0] @ (step / change)
                done, bracket = smooth.line_search(trial, slope.item(), decrement, barrier, bracket)
                if done:
                    break
        except np.linalg.LinAlgError:
            return np.nan
        self.prices["value"] = values * change
        return decrement

    def derivatives(self, values: Array, barrier: float) -> tuple[Array, Array]:
        """The gradient and the Hessian, for relative changes of the prices."""
        self.prices["trial"], lower = values, barrier * np.eye(len(values))
        smooth.evaluate(self.network, self.dual, barrier)
        smooth.add_hessian(self.network, self.dual, lower)
        hessian = lower + np.tril(lower, -1).T

        weighted = self.directions.T * np.sqrt(values)
        eigenvalues, vectors = np.linalg.eigh(gram(weighted))
        inverse, rotated = 1 / _slack(eigenvalues, barrier), vectors.conj().T @ weighted
        products = (rotated.conj().T * inverse) @ rotated
        coupling = inverse**2 @ squared_modulus(rotated)
        hessian += barrier * (
            squared_modulus(products) - np.outer(coupling, coupling) / (inverse @ inverse)
        )
        return barrier * (products.diagonal().real - 1) - values * self.prices["demand"], hessian


def _slack(eigenvalues: Array, barrier: float) -> Array:
    """ρ less each eigenvalue, at the ρ that minimises ρ − τ·log det(ρI − A)."""
    slack = eigenvalues[-1] - eigenvalues + barrier
    for _ in range(8):  # Newton's method on the harmonic mean, which is concave in ρ
        total = (1 / slack).sum()
        slack = slack + (barrier * total - 1) * total / (slack**-2).sum()
    return slack
