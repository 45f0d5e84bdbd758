"""Improve a solver's prices, to lower the bound that they prove. The allocation is untouched.

Newton's method descends on the dual function, with its largest eigenvalue and its kinks rounded
off by barriers of weight τ. That function is convex, and each step ends near its least value
along the line, so the prices converge for each τ. Steps are relative changes of the prices.
"""

import numpy as np

from wpmec_pyomo.physics._batch import Batch, squared_size
from wpmec_pyomo.physics._response import RESPONSE, start_responses
from wpmec_pyomo.proof import _smooth_dual as smooth
from wpmec_pyomo.proof._outcomes import Outcomes, Prices, certify_point
from wpmec_pyomo.scenario._values import Array

_MAX_STEPS = 120


def tighten_prices(batch: Batch, outcome: Outcomes, tolerance: float) -> Outcomes:
    """For a batch of one: the same point, with a bound that is no higher."""
    with np.errstate(all="ignore"):
        dual, rate = _BarrierFunction(batch), outcome.total_bits[0] / batch.problem.duration
        terms = 3 * len(dual.table)
        barrier = min(outcome.gap[0], 1e-2) * rate / terms
        dual.start_at(outcome, barrier)
        for _ in range(_MAX_STEPS):
            decrement = dual.descend(barrier)
            if decrement > barrier:
                continue
            found = certify_point(batch, outcome.points, dual.prices())
            outcome = found if found.upper_bound[0] < outcome.upper_bound[0] else outcome
            # Past this, the gap that remains is the allocation's own.
            settled = barrier * terms < max(tolerance, outcome.gap[0]) * rate / 30
            if outcome.gap[0] <= tolerance / 2 or settled or np.isnan(decrement):
                break
            barrier /= 8
    return outcome


class _BarrierFunction:
    def __init__(self, batch: Batch) -> None:
        problem = self.problem = batch.problem
        self.responses = np.zeros(len(problem.nodes), RESPONSE)
        start_responses(problem, self.responses)
        table = np.zeros(2 * len(problem.nodes), smooth.PRICE)
        table = self.table = table[: smooth.list_prices(problem, table)]
        weights = np.array([smooth.beam_weight(problem, k) for k in table["node"]])
        channels = (batch.channels @ batch.basis.conj())[0, table["node"]]
        self.directions = channels * np.where(table["is_surcharge"], 0.0, weights)[:, None]

    def start_at(self, outcome: Outcomes, barrier: float) -> None:
        table, nodes = self.table, self.problem.nodes[self.table["node"]]
        values = outcome.energy_prices[0, table["node"]]
        for p in np.flatnonzero(table["is_surcharge"]):
            base = outcome.received_prices[0, table[p]["node"]] / nodes[p]["efficiency"]
            values[p - 1], values[p] = base, values[p] - base
        watts = nodes["most_energy"] / self.problem.duration
        watts = np.maximum(watts, squared_size(self.directions).sum(axis=1))
        table["value"] = np.fmax(values, barrier / np.where(watts > 0, watts, 1.0))

    def prices(self) -> Prices:
        energy, received = np.zeros((2, len(self.responses)))
        smooth.read_prices(self.problem, self.table, energy, received)
        return Prices.of(energy, received)

    def descend(self, barrier: float) -> float:
        """Take a step, and return Newton's decrement before it, or NaN if there is no step."""
        table, values = self.table, self.table["value"].copy()
        try:
            gradient, hessian = self._derivatives(values, barrier)
            step = -np.linalg.solve(hessian, gradient)
            decrement = float(-gradient @ step)
            low, high = 0.0, 0.95 / max(-step.min(), 0.95)
            length = high
            for attempt in range(30):
                change = 1 + length * step
                slope = self._derivatives(values * change, barrier)[0] @ (step / change)
                if abs(slope) <= decrement / 2 + barrier / 100 or (slope < 0 and attempt == 0):
                    break
                low, high = (length, high) if slope < 0 else (low, length)
                length = (low + high) / 2
        except np.linalg.LinAlgError:
            return np.nan
        table["value"] = values * change
        return decrement

    def _derivatives(self, values: Array, barrier: float) -> tuple[Array, Array]:
        table = self.table
        table["trial"] = values
        smooth.evaluate(self.problem, self.responses, table, barrier)
        half = np.outer(table["coupling"], table["user_share"])
        half += np.diag((table["pair"] * table["is_surcharge"])[1:], -1)
        hessian = half + half.T + np.diag(table["diagonal"] + barrier)

        weighted = self.directions.T * np.sqrt(values)
        eigenvalues, vectors = np.linalg.eigh(weighted @ weighted.conj().T)
        inverse, rotated = 1 / _slack(eigenvalues, barrier), vectors.conj().T @ weighted
        gram = (rotated.conj().T * inverse) @ rotated
        coupling = inverse**2 @ squared_size(rotated)
        hessian += barrier * (
            squared_size(gram) - np.outer(coupling, coupling) / (inverse @ inverse)
        )
        return barrier * (gram.diagonal().real - 1) - values * table["demand"], hessian


def _slack(eigenvalues: Array, barrier: float) -> Array:
    """ρ less each eigenvalue, at the ρ that minimises ρ − τ·log det(ρI − A)."""
    slack = eigenvalues[-1] - eigenvalues + barrier
    for _ in range(8):  # Newton's method on the harmonic mean, which is concave in ρ
        total = (1 / slack).sum()
        slack = slack + (barrier * total - 1) * total / (slack**-2).sum()
    return slack
