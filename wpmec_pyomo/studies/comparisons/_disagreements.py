"""What two answers to the same scenario must have in common."""

import math
from collections.abc import Iterator
from itertools import combinations, permutations

import numpy as np

from wpmec_pyomo.results._record import OPTIMAL
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.studies._agreement import ROUNDING, label, under_bound

_PRICE_MARGIN = 10


def disagreements(solutions: list[Solution]) -> Iterator[str]:
    named = [(label(solution.method, solution.solver), solution) for solution in solutions]
    for (name, one), (other_name, other) in permutations(named, 2):
        if not under_bound(one.total_bits, other.upper_bound):
            yield (
                f"{name} has {one.total_bits:.10g} bits, above the bound of "
                f"{other.upper_bound:.10g} from {other_name}"
            )
    for (name, one), (other_name, other) in combinations(named, 2):
        if one.status != OPTIMAL or other.status != OPTIMAL or one.total_bits == 0:
            continue
        if not math.isclose(one.total_bits, other.total_bits, rel_tol=one.tolerance + ROUNDING):
            yield (
                f"{name} and {other_name} are both certified, but have "
                f"{one.total_bits:.10g} and {other.total_bits:.10g} bits"
            )
        for k in _differing_prices(one, other):
            yield (
                f"{name} and {other_name} price the energy of {one.scenario.labels[k]} at "
                f"{one.energy_prices[k]:.6g} and {other.energy_prices[k]:.6g} bits/J"
            )


def _differing_prices(one: Solution, other: Solution) -> list[int]:
    """A relative error d in a price raises the bound by about d² times the priced computing energy.

    So a gap pins a price only to its square root, and not at all at a node that computes nothing.
    Nor does it where a limit binds, since the rate then stops following the price.
    A helper's price can be traded against the user's, so the looser of the two counts.
    """
    worth = np.minimum(*(s.energy_prices * s.computing_energy / s.total_bits for s in (one, other)))
    worth[[any(keys) for keys in zip(one.binding_limits, other.binding_limits, strict=True)]] = 0
    pinned = np.minimum(worth, worth[0])
    larger = np.maximum(one.energy_prices, other.energy_prices)
    allowed = _PRICE_MARGIN * larger * math.sqrt(max(one.gap + other.gap, ROUNDING))
    return np.flatnonzero(
        abs(one.energy_prices - other.energy_prices) * pinned**0.5 > allowed
    ).tolist()
