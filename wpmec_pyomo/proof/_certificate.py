"""The proof: is an allocation feasible, and how far is it below the bound that prices give?

Everything is recomputed from the scenario. Nothing that a solver says is used.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wpmec_pyomo.physics import _energy as energy
from wpmec_pyomo.physics._allocation import (
    Allocation,
    Points,
    finite_array,
    given_covariance,
    require_fit,
)
from wpmec_pyomo.physics._batch import Batch, squared_size
from wpmec_pyomo.physics._profit import helper_profits
from wpmec_pyomo.physics._schemes import EQUAL_TIME, JOINT, LOCAL_ONLY, PAPER_SCHEMES
from wpmec_pyomo.scenario._errors import ScenarioError, require_choice
from wpmec_pyomo.scenario._scenario import Scenario, require_scenario
from wpmec_pyomo.scenario._values import Array

DEFAULT_TOLERANCE = 1e-6
FEASIBILITY_TOLERANCE = 1e-12


@dataclass(frozen=True, slots=True, repr=False)
class Certificate:
    """What an allocation and a set of prices prove together."""

    violation: float
    """The worst excess, relative to P, to T, or to the most that the node could harvest."""
    total_bits: float
    upper_bound: float
    """D(λ): no feasible allocation computes more bits."""
    gap: float
    """1 − total_bits/upper_bound."""

    @property
    def feasible(self) -> bool:
        return self.violation <= FEASIBILITY_TOLERANCE

    def proves_optimal(self, tolerance: float = DEFAULT_TOLERANCE) -> bool:
        return self.feasible and self.gap <= tolerance

    def __repr__(self) -> str:
        return (
            f"<Certificate: violation {self.violation:.1e}, {self.total_bits:.10g} bits, "
            f"upper bound {self.upper_bound:.10g}, gap {self.gap:.1e}>"
        )


class Bounds(NamedTuple):
    """D(λ) for each scenario of a batch, and the multipliers that it eliminates."""

    upper_bound: Array
    power_price: Array
    time_prices: Array


class Outcomes(NamedTuple):
    """Allocations for a batch, their prices, and what they prove."""

    bits: Array
    slots: Array
    factor: Array
    energy_prices: Array
    violation: Array
    total_bits: Array
    gap: Array
    upper_bound: Array
    power_price: Array
    time_prices: Array

    def certified(self, tolerance: float) -> Array:
        return (self.violation <= FEASIBILITY_TOLERANCE) & (self.gap <= tolerance)


def certify(
    scenario: Scenario, allocation: Allocation, energy_prices: ArrayLike, scheme: str = JOINT
) -> Certificate:
    """Judge an allocation, as it stands, against the bound that K+1 prices (bits/J) prove."""
    require_scenario(scenario)
    require_choice("scheme", scheme, PAPER_SCHEMES)
    require_fit(allocation, scenario)
    batch = Batch.of(scenario)
    bound = dual_bounds(batch, read_prices(scenario, energy_prices)[None], scheme).upper_bound
    violation = max(value for value, _ in violations_by_kind(scenario, allocation, scheme))
    total = allocation.bits[None].sum(axis=1)
    return Certificate(violation, total.item(), bound.item(), gaps(total, bound).item())


def certify_batch(batch: Batch, points: Points, prices: Array, scheme: str) -> Outcomes:
    """`certify` for each scenario of a batch."""
    bounds, total = dual_bounds(batch, prices, scheme), points.bits.sum(axis=1)
    violation = _violations(batch, points, scheme)
    return Outcomes(*points, prices, violation, total, gaps(total, bounds.upper_bound), *bounds)


def read_prices(scenario: Scenario, given: ArrayLike) -> Array:
    prices = finite_array("energy_prices", given, float)
    if prices.shape != (scenario.helpers + 1,):
        raise ScenarioError(
            f"energy_prices: has shape {prices.shape}, but there are {scenario.helpers + 1} nodes"
        )
    return prices


def gaps(total_bits: Array, upper_bound: Array) -> Array:
    return 1 - np.where(
        upper_bound > 0, total_bits / np.where(upper_bound > 0, upper_bound, 1.0), 1.0
    )


def dual_bounds(batch: Batch, prices: Array, scheme: str) -> Bounds:
    """Negative prices, or a free joule at the user, prove nothing: their bound is infinite."""
    powered = batch.powered[:, 0]
    with np.errstate(all="ignore"):
        values = prices * batch.duration * batch.efficiency
        valid = (prices[:, 0] > 0) & ((prices >= 0) & (values * batch.channel_gains < 1e200)).all(1)
        prices = np.where(valid[:, None], prices, 1.0)
        weighted = batch.channels * np.sqrt(np.where(valid[:, None], values, 0.0))[..., None]
        adjoint = weighted.conj().swapaxes(1, 2)
        # Both products have the same nonzero eigenvalues; take the smaller matrix.
        gram = weighted @ adjoint if weighted.shape[1] <= weighted.shape[2] else adjoint @ weighted
        power_price = np.where(powered, np.linalg.eigvalsh(gram)[:, -1], 0.0)
        time_prices = helper_profits(batch, prices, scheme)
        local = 2 / (3 * np.sqrt(3 * prices[:, 0] * batch.cpu_cost[:, 0]))
        bound = batch.power[:, 0] * power_price
        bound = bound + batch.duration[:, 0] * (local + time_prices.sum(axis=1))
    bound = np.where(powered, np.where(valid, bound, np.inf), 0.0)
    return Bounds(bound, power_price, time_prices)


def _violations(batch: Batch, points: Points, scheme: str) -> Array:
    """The worst relative violation of each allocation."""
    power = squared_size(points.factor).sum(axis=2).sum(axis=1, keepdims=True)
    harvest = energy.harvested(batch, points.factor)
    parts = _excesses(batch, points.bits, points.slots, harvest, power, scheme)
    return _worst(np.concatenate(list(parts.values()), axis=1))


def violations_by_kind(
    scenario: Scenario, allocation: Allocation, scheme: str
) -> list[tuple[float, str]]:
    """The worst relative violation of each kind of constraint, and where it is."""
    batch, found = Batch.of(scenario), []
    with np.errstate(all="ignore"):
        if (matrix := given_covariance(allocation)) is None:
            harvest = energy.harvested(batch, allocation.factor[None])
            power = squared_size(allocation.factor).sum()
        else:
            channels = scenario.energy_channels
            received = ((channels.conj() @ matrix) * channels).sum(axis=1).real
            harvest, power = batch.duration * batch.efficiency * received, np.trace(matrix).real
            unit = scenario.max_power or 1.0
            lowest = np.linalg.eigvalsh(matrix / 2 + matrix.conj().T / 2)[0]
            found.append((float(np.abs(matrix - matrix.conj().T).max() / unit), "Q Hermitian"))
            found.append((float(max(-lowest / unit, 0.0)), "Q positive semidefinite"))
        bits, slots = allocation.bits[None], allocation.slots[None]
        parts = _excesses(batch, bits, slots, harvest, np.full((1, 1), power), scheme)
    for kind, excess in parts.items():
        if excess.size:
            label = scenario.labels[-excess.size :][int(excess.argmax())]
            found.append((_worst(excess).item(), kind.replace("NODE", label)))
    return found


def _excesses(
    batch: Batch, bits: Array, slots: Array, harvest: Array, power: Array, scheme: str
) -> dict[str, Array]:
    computing, sending = energy.spent(batch, np.maximum(bits, 0), np.maximum(slots, 0))
    shares = slots / batch.duration[..., None]
    parts = {
        "transmit power": _relative(power - batch.power, batch.power),
        "energy of NODE": _relative(computing + sending - harvest, batch.most_energy),
        "time of NODE": shares.sum(axis=2) - 1,
        "bits of NODE not negative": np.where(bits < 0, np.inf, 0.0),
        "slots of NODE not negative": np.where((slots < 0).any(axis=2), np.inf, 0.0),
    }
    if scheme == EQUAL_TIME:
        parts["equal slots of NODE"] = np.abs(shares - 1 / 3).max(axis=2)
    if scheme == LOCAL_ONLY:
        parts["NODE left idle"] = np.where((bits[:, 1:] != 0) | slots.any(axis=2), np.inf, 0.0)
    return parts


def _relative(excess: Array, unit: Array) -> Array:
    return energy.per_second(np.maximum(excess, 0), unit)


def _worst(excesses: Array) -> Array:
    worst = excesses.max(axis=1, initial=0.0)
    return np.where(np.isnan(worst), np.inf, worst)
