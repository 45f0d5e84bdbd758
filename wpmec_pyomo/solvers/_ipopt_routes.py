"""One run of Ipopt: the one embedded in CasADi, or an executable on an .nl file."""

import contextlib
import io
import re
import tempfile
import threading
import time
from functools import cache, partial
from pathlib import Path
from typing import Any

import casadi
import numpy as np
from pyomo.common.errors import ApplicationError
from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file
from pyomo.core import ConcreteModel, Objective, Reference, Suffix
from pyomo.core.base.suffix import active_export_suffix_generator
from pyomo.repn.plugins.nl_writer import NLWriter

from wpmec_pyomo.backends._program import Array, Controls, OptionError, Outcome, ProgramResult
from wpmec_pyomo.backends._streams import muted
from wpmec_pyomo.solvers._ipopt_discovery import Executable
from wpmec_pyomo.solvers._model_parts import READ_SUFFIXES
from wpmec_pyomo.solvers._smooth_model import IpoptInput, SmoothModel

_EMBEDDED_OUTCOMES = {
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
def describe_embedded() -> str:
    version = ""
    with contextlib.suppress(OSError):
        header = Path(casadi.__file__).parent / "include" / "coin-or" / "IpoptConfig.h"
        if match := re.search(r'IPOPT_VERSION\s+"(.*?)"', header.read_text("utf-8")):
            version = f" {match[1]}"
    return f"Ipopt{version}, embedded in CasADi {casadi.__version__}"


def solve_embedded(model: SmoothModel, scaled: IpoptInput, controls: Controls) -> ProgramResult:
    start, options, count = time.perf_counter(), _options(model, controls), len(scaled.factors)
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
            found = model.interrupt.letting_through(partial(solver.call, arguments))
        except RuntimeError as error:
            cause = re.sub(r"^\S*\.[ch]pp:\d+: ", "", str(error).splitlines()[-1])
            raise OptionError(f"ipopt refused the options {options}: {cause}") from None
    stats = solver.stats()
    if (word := stats["return_status"]) == "Invalid_Option":
        raise OptionError(f"ipopt refused the options {options}")
    point, of_rows, of_bounds = (found[key].full().ravel() for key in ("x", "lam_g", "lam_x"))
    slopes = -np.concatenate([of_rows, np.minimum(of_bounds, 0), np.maximum(of_bounds, 0)])
    outcome, seconds = _EMBEDDED_OUTCOMES.get(word, Outcome.ERROR), time.perf_counter() - start
    steps = stats["iter_count"] if "iterations" in stats else 0
    return ProgramResult(outcome, word, point, slopes, steps, seconds)


# With nested named expressions as defined variables, AMPL's library loses Jacobian entries.
_WRITER_OPTIONS = {"scale_model": True, "linear_presolve": False, "export_defined_variables": False}
# AMPL's result codes: the hundreds give the kind, and Ipopt tells its limits apart by the rest.
_AMPL_OUTCOMES = {
    0: Outcome.OPTIMAL,
    1: Outcome.STALLED,
    2: Outcome.INFEASIBLE,
    3: Outcome.UNBOUNDED,
    4: Outcome.ITERATION_LIMIT,
}
_AMPL_SPECIAL_OUTCOMES = {
    401: Outcome.TIME_LIMIT,
    402: Outcome.TIME_LIMIT,
    500: Outcome.STALLED,
    501: Outcome.STALLED,
}
_START_SEGMENT = re.compile(r"^x\d+.*\n(\d.*\n)*", re.MULTILINE)
_BAD_OPTION = re.compile(r"not a valid (option|setting)|It is not a valid|OPTION_INVALID")
# Some versions write no solution after these.
_ENDINGS = re.compile(r"too few degrees of freedom|invalid number|can't evaluate.*", re.IGNORECASE)


def solve_by_executable(
    executable: Executable, model: SmoothModel, scaled: IpoptInput, controls: Controls
) -> ProgramResult:
    start, options = time.perf_counter(), _options(model, controls)
    with tempfile.TemporaryDirectory(prefix="wpmec-ipopt-") as name:
        folder = Path(name)
        stream = io.StringIO()
        written = model.interrupt.letting_through(
            lambda: NLWriter().write(_model_to_write(model, scaled), stream, **_WRITER_OPTIONS)
        )
        text = _with_start(stream.getvalue(), written, model, scaled)
        (folder / "model.nl").write_text(text, encoding="utf-8", newline="\n")
        (folder / "ipopt.opt").write_text(_option_lines(options), encoding="utf-8")
        libraries = {"AMPLFUNC": "\n".join(written.external_function_libraries)}
        extra = libraries if written.external_function_libraries else {}
        run = partial(executable.run, ["model.nl", "-AMPL"], folder, extra, controls.verbose)
        log = model.interrupt.letting_through(run).stdout
        tail, found = " ".join(log.split())[-300:], None
        if _BAD_OPTION.search(log):
            raise OptionError(f"ipopt refused the options {options}: {tail}")
        if (folder / "model.sol").exists():
            with (folder / "model.sol").open(encoding="utf-8") as solution:
                found = parse_asl_sol_file(solution)
    x, slopes = scaled.start * np.nan, scaled.multipliers * np.nan
    if found is not None:
        code, first_line = found.solve_code, found.message.strip().partition("\n")[0]
        outcome = _AMPL_SPECIAL_OUTCOMES.get(code, _AMPL_OUTCOMES.get(code // 100, Outcome.ERROR))
        message = first_line.partition(": ")[2] or first_line
        if len(found.primals) == len(written.variables):
            x, slopes = _in_model_order(model, scaled, written, found)
        else:
            outcome = Outcome.ERROR
    elif ending := _ENDINGS.search(log):
        outcome, message = Outcome.ERROR, ending[0]
    else:
        raise ApplicationError(f"{executable.path} wrote no solution: {tail}")
    steps = re.search(r"Number of Iterations\.*: (\d+)", log)
    seconds = time.perf_counter() - start
    return ProgramResult(outcome, message, x, slopes, int(steps[1]) if steps else 0, seconds)


def _model_to_write(model: SmoothModel, scaled: IpoptInput) -> Any:
    """A model with the same rows and this run's factors, so that the user's is not changed.

    It always minimises, since versions of Ipopt differ in their signs for a maximum.
    """
    copy, objective = ConcreteModel(), model.objective
    if model.constraints:
        copy.rows = Reference(model.constraints)
    copy.cost = Objective(expr=0 if objective is None else scaled.cost_factor * objective.expr)
    duals, at_bounds = np.split(scaled.multipliers, [len(model.constraints)])
    factors = np.append(scaled.factors, 1 / scaled.sizes)
    suffixes = {
        "scaling_factor": ([*model.constraints, *model.variables], factors),
        "dual": (model.constraints, duals * scaled.factors),  # The writer scales only these.
        "ipopt_zL_in": (model.variables, at_bounds[: len(model.variables)]),
        "ipopt_zU_in": (model.variables, at_bounds[len(model.variables) :]),
    }
    for name, (parts, numbers) in suffixes.items():
        copy.add_component(name, suffix := Suffix(direction=Suffix.EXPORT))
        # Zeros are written too, since Ipopt takes 1 for the multipliers of a missing suffix.
        if name == "scaling_factor" or scaled.multipliers.any():
            suffix.update(zip(parts, numbers.tolist(), strict=True))
    for name, theirs in active_export_suffix_generator(model.parts.model):
        if name not in READ_SUFFIXES and not hasattr(copy, name):
            copy.add_component(name, Suffix(direction=Suffix.EXPORT, datatype=theirs.datatype))
            copy.component(name).update(theirs.items())
    return copy


def _with_start(text: str, written: Any, model: SmoothModel, scaled: IpoptInput) -> str:
    """The .nl file with this run's start, in place of the values in the user's model."""
    starts = dict(zip(map(id, model.variables), scaled.start.tolist(), strict=True))
    lines = [f"{n} {starts.get(id(v), 0.0)!r}\n" for n, v in enumerate(written.variables)]
    return _START_SEGMENT.sub(f"x{len(lines)}\n{''.join(lines)}", text, count=1)


def _option_lines(options: dict[str, Any]) -> str:
    return "".join(
        f'{name} "{setting}"\n' if re.search(r"[\s#]|^$", str(setting)) else f"{name} {setting}\n"
        for name, setting in options.items()
    )


def _in_model_order(
    model: SmoothModel, scaled: IpoptInput, written: Any, found: Any
) -> tuple[Array, Array]:
    """The writer reorders, and leaves out what cancels."""
    columns = {id(variable): column for column, variable in enumerate(written.variables)}
    places = [columns.get(id(variable)) for variable in model.variables]
    resting = np.clip(scaled.start, *(model.bounds / scaled.sizes))
    x = [own if at is None else found.primals[at] for at, own in zip(places, resting, strict=True)]
    duals = dict(zip(map(id, written.constraints), found.duals, strict=False))
    slopes = [duals.get(id(constraint), 0.0) for constraint in model.constraints]
    for suffix in ("ipopt_zL_out", "ipopt_zU_out"):
        slopes += [found.var_suffixes.get(suffix, {}).get(place, 0.0) for place in places]
    return np.array(x), np.array(slopes)


def _options(model: SmoothModel, controls: Controls) -> dict[str, Any]:
    options = dict(controls.options)
    if controls.is_retry:
        options.setdefault("max_iter", 300)
        if np.equal(*model.row_bounds).any():  # Dependent ones can get multipliers of 1e15.
            options.setdefault("perturb_always_cd", "yes")
    if controls.time_limit is not None:
        # Executables before Ipopt 3.14, such as IDAES's, have no limit on wall time.
        options["max_cpu_time"] = float(controls.time_limit)
    if controls.max_iterations is not None:
        options["max_iter"] = controls.max_iterations
    return options
