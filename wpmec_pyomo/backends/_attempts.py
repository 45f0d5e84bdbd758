"""Solve, verify the verdict, and if it fails solve again with a better scaling."""

from dataclasses import replace
from functools import partial

import numpy as np

from wpmec_pyomo.backends._program import Controls, Outcome, ProgramResult
from wpmec_pyomo.backends._scaling import Scaling
from wpmec_pyomo.backends._verification import (
    Program,
    Tolerances,
    Verification,
    verify_infeasibility,
    verify_optimum,
    verify_ray,
)

_ATTEMPTS_PER_SCALING = 4
_VERDICTS = (Outcome.OPTIMAL, Outcome.INFEASIBLE, Outcome.UNBOUNDED)
_AFTER_A_RAY = {Outcome.OPTIMAL: Outcome.UNBOUNDED, Outcome.INFEASIBLE: Outcome.INFEASIBLE}


def solve_program(program: Program, controls: Controls) -> ProgramResult:
    """A verified verdict, or if `controls.verifies` is off, whatever one solve gives.

    If no attempt is verified, the outcome is a limit, an error or STALLED, with `failed_at` set.
    """
    with np.errstate(all="ignore"):  # A failed solve can end on any numbers.
        if controls.verifies:
            return _Attempts(program, controls).run()
        return program.solve_once(next(program.scalings()), controls)[0]


class _Attempts:
    def __init__(self, program: Program, controls: Controls) -> None:
        self.program, self.controls = program, controls
        self.iterations, self.seconds = 0, 0.0
        self.failures: list[tuple[ProgramResult, Scaling]] = []
        gap = max(1e-6, 10 * controls.loosest_tolerance)
        self.strict, self.acceptable = Tolerances(gap, 1e-12), Tolerances(10 * gap, gap / 1e3)

    def run(self) -> ProgramResult:
        found = self._first_verified() or self._acceptable() or self._given_up()
        return found._replace(iterations=self.iterations, seconds=self.seconds)

    def _first_verified(self) -> ProgramResult | None:
        locally_infeasible, was_feasible = None, False
        for start in self.program.scalings():
            scaling: Scaling | None = start
            for _ in range(_ATTEMPTS_PER_SCALING):
                left = self.controls.after(self.iterations, self.seconds)
                if scaling is None or (left is None and self.failures):
                    break
                is_retry = bool(self.failures) and scaling.scales_rows
                found, used = self.program.solve_once(
                    scaling, replace(left or self.controls, is_retry=is_retry)
                )
                self.iterations += found.iterations
                self.seconds += found.seconds
                if self.controls.is_own_limit(found.outcome):
                    self.failures.insert(0, (found, used))
                    return None
                outcome, test = self._verified(found, used)
                if test.failed_at is not None:
                    was_feasible |= outcome == Outcome.OPTIMAL and test.is_feasible
                    self.failures.append((found._replace(failed_at=test.failed_at), used))
                    scaling = test.rescaling
                elif outcome == Outcome.OPTIMAL:
                    return found._replace(outcome=outcome, x=test.x, duals=test.multipliers)
                elif outcome == Outcome.UNBOUNDED:
                    return self._with_feasible_point(found)
                elif self.program.is_convex:
                    return found
                else:  # Another scaling may lead to a feasible point.
                    locally_infeasible = found
                    self.failures.append((found, used))
                    break
        return None if was_feasible else locally_infeasible

    def _verified(self, found: ProgramResult, scaling: Scaling) -> tuple[Outcome, Verification]:
        """The verdict that was tested. A solver that has stalled may still be at an optimum."""
        program, x, y, tolerance = self.program, found.x, found.duals, self.strict.gap
        optimum = partial(verify_optimum, program, x, scaling=scaling, tolerances=self.strict)
        has_point, has_multipliers = np.isfinite(x).all(), np.isfinite(y).all()
        if found.outcome == Outcome.INFEASIBLE and has_multipliers and has_point:
            test = verify_infeasibility(program, x, y, scaling, tolerance)
            if test.failed_at is None or program.is_convex:
                return found.outcome, test
            return Outcome.OPTIMAL, optimum(0 * y)
        if found.outcome != Outcome.OPTIMAL and has_point:
            test = verify_ray(program, x - scaling.origin, scaling, tolerance)
            if test.failed_at is None or found.outcome == Outcome.UNBOUNDED:
                return Outcome.UNBOUNDED, test
        if has_point and has_multipliers and found.outcome != Outcome.ERROR:
            return Outcome.OPTIMAL, optimum(y)
        return found.outcome, Verification(x, y, ("cost", 0))

    def _with_feasible_point(self, found: ProgramResult) -> ProgramResult:
        """A ray shows that the objective has no bound only if it has a point to start from."""
        if (left := self.controls.after(self.iterations, self.seconds)) is None:
            return found._replace(outcome=Outcome.INFEASIBLE_OR_UNBOUNDED)
        search = _Attempts(self.program.without_cost(), left).run()
        self.iterations += search.iterations
        self.seconds += search.seconds
        outcome = _AFTER_A_RAY.get(search.outcome, Outcome.INFEASIBLE_OR_UNBOUNDED)
        return (search if outcome == Outcome.INFEASIBLE else found)._replace(outcome=outcome)

    def _acceptable(self) -> ProgramResult | None:
        """The latest optimum that passes a wider test, where no attempt could do better."""
        for found, scaling in reversed(self.failures):
            if found.outcome in (Outcome.OPTIMAL, Outcome.STALLED) and np.isfinite(found.x).all():
                x, y = found.x, found.duals
                test = verify_optimum(self.program, x, y, scaling, self.acceptable)
                if test.failed_at is None:
                    x, y = test.x, test.multipliers
                    return found._replace(outcome=Outcome.OPTIMAL, x=x, duals=y, failed_at=None)
        return None

    def _given_up(self) -> ProgramResult:
        found, _ = self.failures[0]
        if found.outcome not in _VERDICTS:
            return found
        x = found.x if found.outcome == Outcome.OPTIMAL else found.x * np.nan
        return found._replace(
            outcome=Outcome.STALLED, x=x, failed_at=found.failed_at or ("cost", 0)
        )
