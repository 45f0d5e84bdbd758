"""The steps of the paper's algorithm, corrected, in its own notation and in SI units."""

from typing import NamedTuple

import numpy as np

from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._network import COMPUTE, OFFLOAD, REPLY
from wpmec_pyomo.physics._schemes import EQUAL_TIME, JOINT, PAPER_SCHEMES
from wpmec_pyomo.scenario._scenario import Scenario, non_default_keys


def beyond_the_paper(scenario: Scenario, scheme: str) -> str | None:
    """What keeps these steps from a problem, if anything does."""
    causes = non_default_keys(scenario) + [f"the scheme {scheme}"] * (scheme not in PAPER_SCHEMES)
    return only_the_paper(causes) if causes else None


def only_the_paper(causes: list[str]) -> str:
    return (
        f"solves only the paper's own problem, and so does not take {', '.join(causes)}; "
        "use the method dual, conic, nlp or split"
    )


class Maximiser(NamedTuple):
    """The rates that maximise the Lagrangian at given multipliers."""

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

    def __init__(self, batch: Batch) -> None:
        self.batch, self.scheme = batch, batch.scheme.name
        network, self.helpers = batch.network, batch.helpers
        nodes, stages = network.nodes, network.routes["stages"]
        self.duration, self.power = network.duration, network.power
        self.max_bits, self.max_energy = network.routes["max_bits"], nodes["max_energy"]
        self.working = self.max_bits[1:] > 0
        self.gains = self.duration * nodes["efficiency"] * nodes["beam_gain"]
        self.directions = batch.directions_in_span[0]
        self.cpu_cost = stages["coefficient"][:, COMPUTE]
        links = stages[1:, [OFFLOAD, REPLY]].T
        self.noise = np.where(self.working & (links["coefficient"] > 0), links["coefficient"], 1.0)
        self.nats = links["nats_per_bit"]
        timed = self.working & (self.scheme == JOINT)
        self.free = np.concatenate([[True], self.working, timed, [True]])
        """The multipliers that the scheme has. The others stay at zero."""

    def split(self, point: Array) -> tuple[Array, Array, float]:
        return point[: self.helpers + 1], point[self.helpers + 1 : -1], float(point[-1])

    def maximiser(self, point: Array) -> Maximiser:
        (energy, time, _), cpu_cost = self.split(point), self.cpu_cost
        link_prices = np.array([np.full(self.helpers, energy[0]), energy[1:]])
        with np.errstate(all="ignore"):
            if self.scheme == EQUAL_TIME:
                speed = _equal_time_rate(
                    link_prices * self.noise, self.nats, energy[1:] * cpu_cost[1:]
                )
                speed = np.where(self.working & (speed > 0), speed, 0.0)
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
        return Maximiser(float(local), rates.T, a, b, seconds, profit)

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

        found = self.maximiser(point)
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


def _equal_time_rate(weights: Array, nats: Array, cpu: Array) -> Array:
    """Where one more bit costs what it is worth. Newton's method falls to it, as cost is convex."""
    floors = weights * nats
    margin = 1 - floors[0] - floors[1]
    rate = np.fmin(np.fmin(*(np.log1p(margin / floors) / nats)), np.sqrt(margin / (3 * cpu)))
    for _ in range(7):
        links = floors * np.expm1(nats * rate)
        slopes = nats * (links + floors)
        excess = links[0] + links[1] + 3 * cpu * rate * rate
        rate = rate - (excess - margin) / (slopes[0] + slopes[1] + 6 * cpu * rate)
    return np.where(margin > 0, rate, 0.0)
