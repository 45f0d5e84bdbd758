"""The Ipopt inside the CasADi wheel, called in this process."""

import contextlib
import io
import math
import re
import time
from functools import cache
from pathlib import Path
from typing import Any

import casadi
import numpy as np

from wpmec_pyomo.backends._program import OptionError, Outcome
from wpmec_pyomo.solvers._base import Answer
from wpmec_pyomo.solvers._casadi_walker import CasadiWalker
from wpmec_pyomo.solvers._model_parts import ModelParts

_OUTCOMES = {
    "Solve_Succeeded": Outcome.OPTIMAL,
    "Solved_To_Acceptable_Level": Outcome.OPTIMAL,
    "Feasible_Point_Found": Outcome.OPTIMAL,
    "Infeasible_Problem_Detected": Outcome.INFEASIBLE,
    "Diverging_Iterates": Outcome.UNBOUNDED,
    "Maximum_Iterations_Exceeded": Outcome.ITERATION_LIMIT,
    "Maximum_CpuTime_Exceeded": Outcome.TIME_LIMIT,
    "Maximum_WallTime_Exceeded": Outcome.TIME_LIMIT,
    "Search_Direction_Becomes_Too_Small": Outcome.STALLED,
    "Restoration_Failed": Outcome.STALLED,
    "Error_In_Step_Computation": Outcome.STALLED,
}
_QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}


@cache
def describe() -> str:
    version = ""
    with contextlib.suppress(OSError):
        header = Path(casadi.__file__).parent / "include" / "coin-or" / "IpoptConfig.h"
        if match := re.search(r'IPOPT_VERSION\s+"(.*?)"', header.read_text("utf-8")):
            version = f" {match[1]}"
    return f"Ipopt{version}, embedded in CasADi {casadi.__version__}"


def solve(parts: ModelParts, options: dict[str, Any], verbose: bool) -> Answer:
    walker, objective = CasadiWalker(parts), parts.objective
    cost, cost_factor = casadi.SX(0), 1.0
    if objective is not None:
        cost_factor = int(objective.sense) * (parts.factor(objective) or 1.0)
        cost = cost_factor * walker.translate(objective.expr, objective)
    kept, rows, row_factors, row_bounds, duals = [], [], [], [], []
    for constraint in parts.constraints:
        *bounds, body = _bounds_and_body(constraint)
        row, factor = walker.translate(body, constraint), parts.factor(constraint) or 1.0
        if not row.is_constant():
            kept.append(constraint)
            rows.append(factor * row)
            row_factors.append(factor)
            row_bounds.append(_scaled(bounds, factor))
        elif _holds(float(row) * factor, *_scaled(bounds, factor)):
            duals.append((constraint, 0.0))
        else:
            return _contradiction(constraint)
    variables, factors = walker.variables, np.array(walker.factors)
    limits = [_scaled(v.bounds, factor) for v, factor in zip(variables, factors, strict=True)]
    for part, (lower, upper) in zip(variables + kept, limits + row_bounds, strict=True):
        if lower > upper:
            return _contradiction(part)
    if not variables:
        reached = None if objective is None else (objective, float(cost) / cost_factor)
        return Answer(
            Outcome.OPTIMAL, "nothing is free", describe(), duals=duals, objective=reached
        )

    start = time.perf_counter()
    problem = {"x": casadi.vertcat(*walker.symbols), "f": cost, "g": casadi.vertcat(*rows)}
    (lbx, ubx), (lbg, ubg) = (np.reshape(pairs, (-1, 2)).T for pairs in (limits, row_bounds))
    guess = np.array([variable.value or 0.0 for variable in variables]) * factors
    found, stats = _run(problem, options, verbose, x0=guess, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
    # CasADi's multipliers are positive where an upper bound binds; Pyomo's are derivatives.
    row_duals = -found["lam_g"] * row_factors / cost_factor
    at_lower, at_upper = np.minimum(found["lam_x"], 0), np.maximum(found["lam_x"], 0)
    columns = (
        found["x"] / factors,
        -at_lower * factors / cost_factor,
        -at_upper * factors / cost_factor,
    )
    return Answer(
        _OUTCOMES.get(stats["return_status"], Outcome.ERROR),
        stats["return_status"],
        describe(),
        values=[
            (variable, {"Value": value, "ipopt_zL_out": lower, "ipopt_zU_out": upper})
            for variable, (value, lower, upper) in zip(
                variables, np.transpose(columns).tolist(), strict=True
            )
        ],
        duals=duals + list(zip(kept, row_duals.tolist(), strict=True)),
        objective=None if objective is None else (objective, found["f"].item() / cost_factor),
        iterations=stats.get("iter_count"),
        seconds=time.perf_counter() - start,
        constraints=len(kept),
    )


def _run(
    problem: dict[str, Any], options: dict[str, Any], verbose: bool, **arguments: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    ipopt = {"sb": "yes", "print_level": 5 if verbose else 0, **options}
    with contextlib.ExitStack() as stack:
        log = io.StringIO()
        if not verbose:  # CasADi prints through Python's streams.
            stack.enter_context(contextlib.redirect_stdout(log))
            stack.enter_context(contextlib.redirect_stderr(log))
        try:
            solver = casadi.nlpsol("model", "ipopt", problem, {**_QUIET, "ipopt": ipopt})
            found = solver(**arguments)
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            cause = re.sub(r"^\S*\.[ch]pp:\d+: ", "", str(error).splitlines()[-1])
            raise OptionError(f"ipopt refused the options {options}: {cause}") from None
    stats = solver.stats()
    if stats["return_status"] == "Invalid_Option":
        raise OptionError(f"ipopt refused the options {options}")
    if stats["return_status"] in ("User_Requested_Stop", "NonIpopt_Exception_Thrown"):
        raise KeyboardInterrupt  # The only way that either can arise here.
    return {key: value.full().ravel() for key, value in found.items()}, stats


def _bounds_and_body(constraint: Any) -> tuple[Any, Any, Any]:
    lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
    return lower, upper, body


def _scaled(bounds: Any, factor: float) -> tuple[float, float]:
    lower, upper = bounds
    return (
        -math.inf if lower is None else lower * factor,
        math.inf if upper is None else upper * factor,
    )


def _holds(value: float, lower: float, upper: float) -> bool:
    slack = 1e-12 * max(1.0, abs(value))
    return lower - slack <= value <= upper + slack


def _contradiction(part: Any) -> Answer:
    return Answer(Outcome.INFEASIBLE, f"{part.name} cannot hold within its bounds", describe())
