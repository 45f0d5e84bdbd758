"""The proof: is an allocation feasible, and how far is it below the bound that prices give?"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from wpmec_pyomo.physics._allocation import Allocation, Points, finite_array, require_fit
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.proof._feasibility import FEASIBILITY_TOLERANCE
from wpmec_pyomo.proof._outcomes import Outcomes, Prices, certify_point
from wpmec_pyomo.proof._scoring import Given, score
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.scenario._scenario import Scenario, require_scenario
from wpmec_pyomo.scenario._values import Array

DEFAULT_TOLERANCE = 1e-6


@dataclass(frozen=True, slots=True, repr=False)
class Certificate:
    """What an allocation and a set of prices prove together."""

    violation: float
    """The worst excess, relative to P, to T, to a cap, or to the most that the node could have."""
    total_bits: float
    upper_bound: float
    """The dual function at the prices: no feasible allocation computes more bits."""
    gap: float
    """1 − total_bits/upper_bound."""

    @property
    def feasible(self) -> bool:
        return self.violation <= FEASIBILITY_TOLERANCE

    def proves_optimal(self, tolerance: float = DEFAULT_TOLERANCE) -> bool:
        return self.feasible & (self.gap <= tolerance)

    def __repr__(self) -> str:
        return (
            f"<Certificate: violation {self.violation:.1e}, {self.total_bits:.10g} bits, "
            f"upper bound {self.upper_bound:.10g}, gap {self.gap:.1e}>"
        )


def certify(
    scenario: Scenario,
    allocation: Allocation,
    energy_prices: ArrayLike,
    scheme: str = JOINT,
    *,
    received_prices: ArrayLike | None = None,
) -> Certificate:
    """Judge an allocation, as it stands, against the bound that K+1 prices (bits/J) prove.

    `received_prices` count only at harvesters that saturate. Without them the bound still holds,
    but it is that of linear harvesters.
    """
    require_scenario(scenario)
    batch = Batch.of(scenario, scheme=scheme)
    require_fit(allocation, scenario)
    prices = read_prices(scenario, energy_prices, received_prices)
    return certificate_of(certify_allocation(batch, allocation, prices))


def certify_allocation(batch: Batch, allocation: Allocation, prices: Prices) -> Outcomes:
    """As `certify_point`, but Q may be any matrix. The outcome has no factor of it."""
    no_beams = np.zeros((1, batch.channels.shape[2], 0), complex)
    points = Points(allocation.bits[None], allocation.slots[None], no_beams)
    violation = score(batch, Given.of(allocation), trim=False).violation
    return certify_point(batch, points, prices)._replace(violation=violation)


def certificate_of(found: Outcomes) -> Certificate:
    numbers = (found.violation, found.total_bits, found.upper_bound, found.gap)
    return Certificate(*(number.item() for number in numbers))


def read_prices(scenario: Scenario, energy: ArrayLike, received: ArrayLike | None) -> Prices:
    def read(key: str, given: ArrayLike) -> Array:
        prices = finite_array(key, given, float)
        if prices.shape != (scenario.helpers + 1,):
            raise ScenarioError(
                f"{key}: has shape {prices.shape}, but there are {scenario.helpers + 1} nodes"
            )
        return prices

    checked = None if received is None else read("received_prices", received)
    return Prices.of(read("energy_prices", energy), checked)
