"""The Ipopt inside the CasADi wheel, called in this process."""

import contextlib
import re
import threading
import time
from functools import cache, partial
from pathlib import Path

import casadi
import numpy as np

from wpmec_pyomo.backends._program import ConeResult, Controls, OptionError, Outcome
from wpmec_pyomo.backends._streams import muted
from wpmec_pyomo.solvers._ipopt_options import with_limits
from wpmec_pyomo.solvers._smooth_model import Scaled, SmoothModel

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
_ONE_AT_A_TIME = threading.RLock()  # Ipopt's linear solver, MUMPS, keeps global state.


@cache
def describe() -> str:
    version = ""
    with contextlib.suppress(OSError):
        header = Path(casadi.__file__).parent / "include" / "coin-or" / "IpoptConfig.h"
        if match := re.search(r'IPOPT_VERSION\s+"(.*?)"', header.read_text("utf-8")):
            version = f" {match[1]}"
    return f"Ipopt{version}, embedded in CasADi {casadi.__version__}"


def solve(model: SmoothModel, scaled: Scaled, controls: Controls) -> ConeResult:
    start, options, count = time.perf_counter(), with_limits(controls), len(scaled.factors)
    x = casadi.SX.sym("x", len(scaled.sizes))
    functions = [model.cost * scaled.cost_factor, model.rows * casadi.DM(scaled.factors)]
    cost, rows = casadi.substitute(functions, [model.x], [x * casadi.DM(scaled.sizes)])
    (lbx, ubx), (lbg, ubg) = model.bounds / scaled.sizes, model.row_bounds * scaled.factors
    given = {"x0": scaled.start, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
    # CasADi's multipliers are positive where an upper bound binds; ours are slopes.
    given["lam_g0"] = -scaled.multipliers[:count]
    given["lam_x0"] = -scaled.multipliers[count:].reshape(2, -1).sum(axis=0)
    # Converted now, since CasADi's type checks discard an interrupt.
    arguments = {name: casadi.DM(numbers) for name, numbers in given.items()}
    ipopt = {"sb": "yes", "print_level": 5 * controls.verbose, "option_file_name": "", **options}
    # CasADi prints through Python's streams, and on standard error only its own remarks.
    with _ONE_AT_A_TIME, muted("stderr"), muted("stdout", not controls.verbose):
        try:
            problem = {"x": x, "f": cost, "g": rows}
            prepare = partial(casadi.nlpsol, "model", "ipopt", problem, {**_QUIET, "ipopt": ipopt})
            solver = model.differentiating(prepare)
            model.interrupt.lets_through = True
            model.interrupt.check()
            found = solver.call(arguments)
        except RuntimeError as error:
            cause = re.sub(r"^\S*\.[ch]pp:\d+: ", "", str(error).splitlines()[-1])
            raise OptionError(f"ipopt refused the options {options}: {cause}") from None
        finally:
            model.interrupt.lets_through = False
    stats = solver.stats()
    if (word := stats["return_status"]) == "Invalid_Option":
        raise OptionError(f"ipopt refused the options {options}")
    point, of_rows, of_bounds = (found[key].full().ravel() for key in ("x", "lam_g", "lam_x"))
    slopes = -np.concatenate([of_rows, np.minimum(of_bounds, 0), np.maximum(of_bounds, 0)])
    outcome, seconds = _OUTCOMES.get(word, Outcome.ERROR), time.perf_counter() - start
    steps = stats["iter_count"] if "iterations" in stats else 0
    return ConeResult(outcome, word, point, slopes, steps, seconds)
