"""The proof: is an allocation feasible, and how far is it below the bound that prices give?"""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import ArrayLike

from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics._allocation import Allocation, finite_array, given_covariance, require_fit
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.proof._evaluation import certified, measured
from wpmec_pyomo.proof._results import DEFAULT_TOLERANCE, FEASIBILITY_TOLERANCE, Results
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.scenario._scenario import Scenario, require_scenario


@dataclass(frozen=True, slots=True, repr=False)
class Certificate:
    """What an allocation and a set of prices prove together.

    Attributes
    ----------
    violation : float
        The worst excess, relative to P, to T, to a cap, or to the most that the node could have.
    total_bits : float
        The allocation's bits.
    upper_bound : float
        The dual function at the prices. No feasible allocation computes more bits.
    gap : float
        1 − total_bits/upper_bound.
    """

    violation: float
    total_bits: float
    upper_bound: float
    gap: float

    @property
    def feasible(self) -> bool:
        """Whether the violation is at most 1e-12."""
        return self.violation <= FEASIBILITY_TOLERANCE

    def proves_optimal(self, tolerance: float = DEFAULT_TOLERANCE) -> bool:
        """Tell whether the allocation is feasible and near enough to the bound.

        Parameters
        ----------
        tolerance : float, default 1e-6
            The largest relative gap to accept.

        Returns
        -------
        bool
        """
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
    """Judge an allocation, as it stands, against the bound that given prices prove.

    Parameters
    ----------
    scenario : Scenario
        The problem.
    allocation : Allocation
        The loads, slots and beams to judge. Nothing is repaired.
    energy_prices : array_like, shape (K+1,)
        λ, the Lagrange multipliers of the nodes' energy budgets, in bits per joule.
    scheme : str, default "joint"
        The scheme whose constraints and bound apply.
    received_prices : array_like, shape (K+1,), optional
        ν, which counts only at harvesters that saturate. Without it the bound still holds, but is
        that of linear harvesters.

    Returns
    -------
    Certificate
        Negative prices prove nothing, and give an infinite bound.

    Raises
    ------
    ScenarioError
        If a shape does not fit the scenario, or the scheme is unknown.
    """
    require_scenario(scenario)
    batch = Batch.of(scenario, scheme=scheme)
    require_fit(allocation, scenario)
    return certificate_of(certify_allocation(batch, allocation, energy_prices, received_prices), 0)


def certify_allocation(
    batch: Batch,
    allocation: Allocation,
    energy_prices: ArrayLike,
    received_prices: ArrayLike | None,
) -> Results:
    """For a batch of one, and prices that are still to be checked."""

    def read(key: str, given: ArrayLike) -> Array:
        prices = finite_array(key, given, float)
        if prices.shape != (batch.nodes,):
            raise ScenarioError(
                f"{key}: has shape {prices.shape}, but there are {batch.nodes} nodes"
            )
        return prices

    received = None if received_prices is None else read("received_prices", received_prices)
    energy, given = read("energy_prices", energy_prices), measured(batch, *as_one_draw(allocation))
    found = certified(batch, given.with_prices(energy, received))
    return found._replace(violation=given.violation, worst_constraint=given.worst_constraint)


def as_one_draw(allocation: Allocation) -> tuple[Array, Array, Array, bool]:
    """The arguments of `measured`."""
    covariance = given_covariance(allocation)
    q = allocation.factor if covariance is None else covariance
    return allocation.bits[None], allocation.slots[None], q[None], covariance is None


def certificate_of(results: Results, row: int) -> Certificate:
    columns = (results.violation, results.total_bits, results.upper_bound, results.gap)
    return Certificate(*(column.item(row) for column in columns))
