"""The steps of the paper's algorithm, corrected, in its own notation and in SI units."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wpmec_pyomo.physics._allocation import Allocation, Points, finite_array
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._profit import Costs, best_exponent, equal_time_rate
from wpmec_pyomo.physics._schemes import EQUAL_TIME, JOINT, LOCAL_ONLY, PAPER_SCHEMES
from wpmec_pyomo.proof._repair import repair
from wpmec_pyomo.scenario._errors import ScenarioError, require_choice
from wpmec_pyomo.scenario._scenario import Scenario, require_scenario
from wpmec_pyomo.scenario._values import Array


class Multipliers(NamedTuple):
    """λ for each node's energy, μ for each helper's time, and ρ for the transmit power."""

    energy: ArrayLike
    time: ArrayLike
    power: float


class Response(NamedTuple):
    """What the Lagrangian's maximiser does at given multipliers."""

    local_bits: float
    rates: Array
    user_joules: Array
    """a_k, for each bit."""
    helper_joules: Array
    """b_k, for each bit."""
    seconds: Array
    """Σ_i 1/r_ki, for each bit."""
    profit: Array
    """M_k."""


class Cut(NamedTuple):
    gradient: Array
    """In (λ, μ, ρ)."""
    value: float
    """The dual function, or infinity at a point outside its domain."""


class Lagrangian:
    """The steps on a flat vector (λ, μ, ρ). Helpers that cannot work are given no rates."""

    def __init__(self, batch: Batch, scheme: str) -> None:
        self.batch, self.scheme = batch, scheme
        self.helpers = batch.link_gains.shape[1]
        self.working = batch.usable[0] & (scheme != LOCAL_ONLY)
        self.duration, self.power = batch.duration.item(), batch.power.item()
        self.gains = batch.joules_per_watt[0]
        self.directions = batch.span[1][0]
        self.noise = np.array([batch.offload_noise[0], batch.reply_noise[0]])
        self.nats = np.array([batch.offload_nats[0], batch.reply_nats[0]])
        timed = self.working & (scheme == JOINT)
        self.free = np.concatenate([[True], self.working, timed, [True]])
        """The multipliers that the scheme has. The others stay at zero."""

    def split(self, point: Array) -> tuple[Array, Array, float]:
        return point[: self.helpers + 1], point[self.helpers + 1 : -1], float(point[-1])

    def respond(self, point: Array) -> Response:
        (energy, time, _), cpu_cost = self.split(point), self.batch.cpu_cost[0]
        link_prices = np.array([np.full(self.helpers, energy[0]), energy[1:]])
        with np.errstate(all="ignore"):
            if self.scheme == EQUAL_TIME:
                costs = Costs.at(self.batch, energy[None])
                speed = np.where(costs.worthwhile, equal_time_rate(costs), 0.0)[0]
                link_rates, x = np.array([speed, speed]), self.nats * speed
            else:
                x = best_exponent(time / (link_prices * self.noise))  # 1 + W((z − 1)/e)
                link_rates, speed = x / self.nats, np.cbrt(time / (2 * energy[1:] * cpu_cost[1:]))
            a, b = self.noise * self.nats * np.where(x > 0, np.expm1(x) / x, 1.0)
            rates = np.where(self.working, [link_rates[0], speed, link_rates[1]], 0.0)
            b, seconds = b + cpu_cost[1:] * rates[1] ** 2, (1 / rates).sum(axis=0)
            priced_time = np.where(time > 0, time * seconds, 0.0)
            profit = np.where(
                self.working, 1 - energy[0] * a - energy[1:] * b - priced_time, -np.inf
            )
        local = self.duration / np.sqrt(3 * energy[0] * cpu_cost[0])
        return Response(float(local), rates.T, a, b, seconds, profit)

    def cut(self, point: Array, slack: float = 0.0) -> Cut:
        """The first of the four cuts that applies."""
        (energy, time, power), gradient = self.split(point), np.zeros(len(point))
        nodes = self.helpers + 1
        if (outside := self.free & (point <= 0)).any():
            gradient[np.argmax(outside)] = -1.0
            return Cut(gradient, np.inf)

        beams = (self.directions.T * (energy * self.gains)) @ self.directions.conj()
        eigenvalues, vectors = np.linalg.eigh(beams)
        if eigenvalues[-1] > power * (1 + slack):  # F has a positive eigenvalue
            gradient[:nodes] = self.gains * np.abs(self.directions.conj() @ vectors[:, -1]) ** 2
            gradient[-1] = -1.0
            return Cut(gradient, np.inf)

        found = self.respond(point)
        if self.scheme == JOINT and (found.profit > slack).any():
            k = int(np.argmax(found.profit))
            gradient[0], gradient[1 + k] = -found.user_joules[k], -found.helper_joules[k]
            gradient[nodes + k] = -found.seconds[k]
            return Cut(gradient, np.inf)

        value = power * self.power + 2 * found.local_bits / 3
        gradient[0], gradient[-1] = -found.local_bits / (3 * energy[0]), self.power
        if self.scheme == JOINT:
            gradient[nodes:-1] = self.duration
            return Cut(gradient, value + self.duration * float(time.sum()))
        loads = found.rates[:, 0] * self.duration / 3
        gradient[0] -= loads @ found.user_joules
        gradient[1:nodes] = -loads * found.helper_joules
        return Cut(gradient, value + float(loads[loads > 0] @ found.profit[loads > 0]))

    def recover(self, point: Array) -> Points:
        from wpmec_pyomo.dual._recovery import solve_recovery

        return solve_recovery(self, self.respond(point))


class DualProblem:
    """The Lagrange dual of one scenario, step by step as in the paper.

    A scheme has no μ unless it is "joint", and no multipliers for a helper that it leaves out
    or that cannot work. Those entries are ignored. All others must be positive.
    """

    def __init__(self, scenario: Scenario, scheme: str = JOINT) -> None:
        require_scenario(scenario)
        batch = Batch.of(scenario)
        if not batch.powered.item():
            raise ScenarioError("the user harvests nothing, so the optimum is 0 and has no dual")
        self._lagrangian = Lagrangian(batch, require_choice("scheme", scheme, PAPER_SCHEMES))

    def local_bits(self, multipliers: Multipliers) -> float:
        """ℓ_0 = T/√(3λ_0κ_0)."""
        return self._respond(multipliers).local_bits

    def rates(self, multipliers: Multipliers) -> Array:
        """r_ki = ℓ_k/t_ki in bits per second, K × 3, from Lambert's W and a cube root."""
        return self._respond(multipliers).rates

    def profit_per_bit(self, multipliers: Multipliers) -> Array:
        """M_k. In the joint scheme it is at most 0 for a finite dual, and 0 for a helper in use."""
        return self._respond(multipliers).profit

    def dual_function(self, multipliers: Multipliers) -> float:
        """An upper bound on the bits; infinite unless F ⪯ 0 and all M_k ≤ 0, to 1e-12."""
        return self._lagrangian.cut(self._flat(multipliers), 1e-12).value

    def subgradient(self, multipliers: Multipliers) -> Multipliers:
        """That of the dual function or, where it is infinite, of a violated constraint."""
        cut = self._lagrangian.cut(self._flat(multipliers), 1e-12)
        return Multipliers(*self._lagrangian.split(cut.gradient * self._lagrangian.free))

    def recover(self, multipliers: Multipliers) -> Allocation:
        """Fix the rates, solve the recovery SDP, and make its answer exactly feasible."""
        lagrangian = self._lagrangian
        points = lagrangian.recover(self._positive(multipliers))
        bits, slots, factor = repair(lagrangian.batch, points, lagrangian.scheme)
        return Allocation(bits[0], slots[0], factor=factor[0])

    def _respond(self, multipliers: Multipliers) -> Response:
        return self._lagrangian.respond(self._positive(multipliers))

    def _positive(self, multipliers: Multipliers) -> Array:
        if ((point := self._flat(multipliers))[self._lagrangian.free] <= 0).any():
            raise ScenarioError(
                "multipliers: must be positive; give a tiny value for an idle helper"
            )
        return point

    def _flat(self, multipliers: Multipliers) -> Array:
        parts = [finite_array("multipliers", part, float) for part in multipliers]
        helpers = self._lagrangian.helpers
        if [part.shape for part in parts] != [(helpers + 1,), (helpers,), ()]:
            raise ScenarioError(
                f"multipliers: need {helpers + 1} for energy, {helpers} for time and 1 for power"
            )
        return np.hstack(parts) * self._lagrangian.free
