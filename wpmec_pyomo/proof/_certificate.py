"""The proof: is an allocation feasible, and how far is it below the bound that prices give?"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.numerics._rounding import gap_text, rounded_up
from wpmec_pyomo.physics._allocation import (
    Allocation,
    finite_array,
    given_covariance,
    read_routes,
    require_fit,
)
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.proof._evaluation import certified, measured
from wpmec_pyomo.proof._results import DEFAULT_TOLERANCE, FEASIBILITY_TOLERANCE, Results
from wpmec_pyomo.proof._tree import Search, read_search, searched_bound, with_bounds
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
        The dual function at the prices. No feasible allocation has a higher objective.
    gap : float
        1 − objective/upper_bound.
    objective : float
        The weighted sum of the users' bits, or under max-min the least of bits/weight.
    """

    violation: float
    total_bits: float
    upper_bound: float
    gap: float
    objective: float = cast(float, None)

    def __post_init__(self) -> None:
        if self.objective is None:
            object.__setattr__(self, "objective", self.total_bits)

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
        value = f"objective {self.objective:.10g}, " * (self.objective != self.total_bits)
        return (
            f"<Certificate: violation {self.violation:.1e}, {self.total_bits:.10g} bits, {value}"
            f"upper bound {rounded_up(self.upper_bound, 10):.10g}, gap {gap_text(self.gap)}>"
        )


def certify(
    scenario: Scenario,
    allocation: Allocation,
    energy_prices: ArrayLike,
    scheme: str = JOINT,
    *,
    received_prices: ArrayLike | None = None,
    bit_prices: ArrayLike | None = None,
    routes: ArrayLike | None = None,
    search: Search | Mapping[str, ArrayLike] | None = None,
) -> Certificate:
    """Judge an allocation, as it stands, against the bound that given prices prove.

    Parameters
    ----------
    scenario : Scenario
        The problem.
    allocation : Allocation
        The loads, slots and beams to judge. Nothing is repaired.
    energy_prices : array_like, shape (U+K,)
        λ, the Lagrange multipliers of the nodes' energy budgets, in bits per joule.
    scheme : str, default "joint"
        The scheme whose constraints and bound apply.
    received_prices : array_like, shape (U+K,), optional
        ν, which counts only at harvesters that saturate. Without it the bound still holds, but is
        that of linear harvesters.
    bit_prices : array_like, shape (U,), optional
        v, which counts only under max-min. Without it the bound still holds, but is loose.
    routes : array_like of bool, optional
        The routes that may carry bits, in the shape of the bits. By default all may.
    search : Search or mapping, optional
        A solution's `search`, under "binary" or "paired". Its tree then gives the bound. Without
        it the bound still holds, but is that of the scheme without those two.

    Returns
    -------
    Certificate
        Negative prices, and a tree that misses a choice, prove nothing and give an infinite bound.

    Raises
    ------
    ScenarioError
        If a shape does not fit the scenario, or the scheme is unknown.
    """
    require_scenario(scenario)
    batch = Batch.of(scenario, scheme=scheme).with_routes(read_routes(routes, scenario))
    require_fit(allocation, scenario)
    prices = {
        "energy_prices": energy_prices,
        "received_prices": received_prices,
        "bit_prices": bit_prices,
    }
    return certificate_of(certify_allocation(batch, allocation, prices, search), 0)


def certify_allocation(
    batch: Batch, allocation: Allocation, prices: Mapping[str, Any], search: object = None
) -> Results:
    """For a batch of one, and prices and a search whose form is still to be checked."""

    def read(key: str, count: int, owners: str) -> Array | None:
        if prices.get(key) is None and key != "energy_prices":
            return None
        found = np.atleast_1d(finite_array(key, prices[key], float))
        if found.shape != (count,):
            raise ScenarioError(f"{key}: has shape {found.shape}, but there are {count} {owners}")
        return found

    of_nodes = (read(key, batch.nodes, "nodes") for key in ("energy_prices", "received_prices"))
    checked = *of_nodes, read("bit_prices", batch.users, "users")
    given = measured(batch, *as_one_draw(allocation))
    found = certified(batch, given.with_prices(*checked))
    found = found._replace(violation=given.violation, worst_constraint=given.worst_constraint)
    if search is None:
        return found
    tree = read_search(search, batch)
    own = certified(batch.with_routes(found.bits > 0), found) if batch.scheme.exclusive else found
    found = found._replace(time_prices=own.time_prices, searches=np.array([tree]))
    return with_bounds(found, np.array([searched_bound(batch, tree)]))


def as_one_draw(allocation: Allocation) -> tuple[Array, Array, Array, bool, float]:
    """The arguments of `measured`."""
    covariance = given_covariance(allocation)
    q = allocation.factor if covariance is None else covariance
    seconds = allocation.charging_time or 0.0
    return allocation.bits[None], allocation.slots[None], q[None], covariance is None, seconds


def certificate_of(results: Results, row: int) -> Certificate:
    columns = (
        results.violation,
        results.total_bits,
        results.upper_bound,
        results.gap,
        results.objective,
    )
    return Certificate(*(column.item(row) for column in columns))
