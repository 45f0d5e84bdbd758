"""The verdict on an answer, which comes from its certificate alone."""

from dataclasses import dataclass

import numpy as np

from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.numerics._rounding import gap_text, rounded_down, rounded_up
from wpmec_pyomo.physics._schemes import scheme_named
from wpmec_pyomo.proof._results import DEFAULT_TOLERANCE, FEASIBILITY_TOLERANCE, Results
from wpmec_pyomo.results._settings import DEFAULT_MAX_SOLVES, Settings

STATUSES = ("optimal", "restricted", "inaccurate", "failed")
OPTIMAL, RESTRICTED, INACCURATE, FAILED = STATUSES
IMPOSSIBLE = "impossible"
"""A status of tasks alone."""


def status_of(results: Results, row: int, tolerance: float, unproved: str = INACCURATE) -> str:
    """`unproved` is the status of a feasible allocation that the bound does not prove optimal."""
    if not results.violation.item(row) <= FEASIBILITY_TOLERANCE:
        return FAILED
    if results.gap.item(row) <= tolerance:
        return OPTIMAL
    return unproved if results.objective[row] > 0 or unproved == RESTRICTED else FAILED


def statuses(results: Results, tolerance: float) -> Array:
    found = np.full(len(results.gap), OPTIMAL, f"U{len(INACCURATE)}")
    for row in np.flatnonzero(~results.certified(tolerance)).tolist():
        found[row] = status_of(results, row, tolerance)
    return found


def advice_for(status: str, results: Results, row: int, settings: Settings) -> str:
    """Why an answer is not optimal, and what to try next."""
    gap, run = results.gap[row], results.runs[row]
    if status == RESTRICTED:
        return (
            f"The model's own changes hold it {gap:.2%} below the bound of the unchanged "
            "problem, so optimality rests on the solver's word. Try another solver to confirm it."
        )
    word = f" The solver said: {run.solver_status}." if run.solver_status else ""
    found = (
        "No useful allocation was found."
        if status == FAILED
        else f"The allocation is feasible, but its proved gap of {gap_text(gap)} "
        f"is above the tolerance of {settings.tolerance:g}."
    )
    steps = []
    if (
        scheme_named(settings.scheme).exclusive
        and not settings.max_iterations
        and results.iterations[row] + 2 > DEFAULT_MAX_SOLVES
    ):
        steps.append(f"max_iterations above the default of {DEFAULT_MAX_SOLVES:,} convex solves")
    if settings.time_limit or settings.max_iterations:
        steps.append("a higher time or iteration limit")
    if settings.solver_options:
        steps.append("the default solver options")
    if run.solver == "scs":
        steps.append("the solver clarabel")
    steps.append("the method conic" if settings.method == "dual" else "the method dual")
    if status != FAILED:
        steps.append("a looser tolerance")
    return f"{found}{word} Try {', or '.join(steps)}."


@dataclass(frozen=True, slots=True, repr=False)
class ModelCertificate:
    """What is proved of a model that its modeller has changed.

    Attributes
    ----------
    objective : float
        The active objective at the returned allocation, in its own units.
    bound : float
        No feasible point does better.
    gap : float
        The distance between those two, relative to the larger.
    violation : float
        The worst violation of the modeller's constraints, relative to each one's size.
    checked : bool
        False for a reopened result, which has no model to check it against.
    """

    objective: float
    bound: float
    gap: float
    violation: float
    checked: bool = True

    def proves_optimal(self, tolerance: float = DEFAULT_TOLERANCE) -> bool:
        """Tell whether both the gap and the violation are within a tolerance.

        Parameters
        ----------
        tolerance : float, default 1e-6

        Returns
        -------
        bool
        """
        return self.gap <= tolerance and self.violation <= tolerance

    def __repr__(self) -> str:
        bound = (rounded_up if self.bound >= self.objective else rounded_down)(self.bound, 10)
        return (
            f"<ModelCertificate: objective {self.objective:.10g}, bound {bound:.10g}, "
            f"gap {gap_text(self.gap)}, violation {self.violation:.1e}"
            f"{'' if self.checked else ', as stored and not checked again'}>"
        )
