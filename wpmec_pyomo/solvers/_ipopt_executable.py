"""An Ipopt executable, run on an .nl file."""

import re
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from pyomo.common.errors import ApplicationError
from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file
from pyomo.core import ConcreteModel, Objective, Reference, Suffix
from pyomo.core.base.suffix import active_export_suffix_generator
from pyomo.repn.plugins.nl_writer import NLWriter

from wpmec_pyomo.backends._program import Array, ConeResult, Controls, OptionError, Outcome
from wpmec_pyomo.solvers._ipopt_discovery import Executable
from wpmec_pyomo.solvers._ipopt_options import with_limits
from wpmec_pyomo.solvers._model_parts import READ_SUFFIXES
from wpmec_pyomo.solvers._smooth_model import Scaled, SmoothModel

# With nested named expressions as defined variables, AMPL's library loses Jacobian entries.
_WRITER_OPTIONS = {"scale_model": True, "linear_presolve": False, "export_defined_variables": False}
# AMPL's result codes: the hundreds give the kind, and Ipopt tells its limits apart by the rest.
_OUTCOMES = {
    0: Outcome.OPTIMAL,
    1: Outcome.STALLED,
    2: Outcome.INFEASIBLE,
    3: Outcome.UNBOUNDED,
    4: Outcome.ITERATION_LIMIT,
}
_SPECIAL_OUTCOMES = {
    401: Outcome.TIME_LIMIT,
    402: Outcome.TIME_LIMIT,
    500: Outcome.STALLED,
    501: Outcome.STALLED,
}
_BAD_OPTION = re.compile(r"not a valid (option|setting)|It is not a valid|OPTION_INVALID")
# Some versions write no solution after these.
_ENDINGS = re.compile(r"too few degrees of freedom|invalid number|can't evaluate.*", re.IGNORECASE)


def solve(
    executable: Executable, model: SmoothModel, scaled: Scaled, controls: Controls
) -> ConeResult:
    start, options = time.perf_counter(), with_limits(controls)
    model.interrupt.lets_through = True
    model.interrupt.check()
    with tempfile.TemporaryDirectory(prefix="wpmec-ipopt-") as name:
        folder = Path(name)
        with (folder / "model.nl").open("w", newline="\n", encoding="utf-8") as stream:
            written = NLWriter().write(_stand_in(model, scaled), stream, **_WRITER_OPTIONS)
        (folder / "ipopt.opt").write_text(_option_lines(options), encoding="utf-8")
        libraries = {"AMPLFUNC": "\n".join(written.external_function_libraries)}
        extra = libraries if written.external_function_libraries else {}
        log = executable.run(["model.nl", "-AMPL"], folder, extra, controls.verbose).stdout
        tail, found = " ".join(log.split())[-300:], None
        if _BAD_OPTION.search(log):
            raise OptionError(f"ipopt refused the options {options}: {tail}")
        if (folder / "model.sol").exists():
            with (folder / "model.sol").open(encoding="utf-8") as stream:
                found = parse_asl_sol_file(stream)
    model.interrupt.lets_through = False
    x, slopes = scaled.start * np.nan, scaled.multipliers * np.nan
    if found is not None:
        code, first_line = found.solve_code, found.message.strip().partition("\n")[0]
        outcome = _SPECIAL_OUTCOMES.get(code, _OUTCOMES.get(code // 100, Outcome.ERROR))
        message = first_line.partition(": ")[2] or first_line
        if len(found.primals) == len(written.variables):
            x, slopes = _in_our_order(model, scaled, written, found)
        else:
            outcome = Outcome.ERROR
    elif ending := _ENDINGS.search(log):
        outcome, message = Outcome.ERROR, ending[0]
    else:
        raise ApplicationError(f"{executable.path} wrote no solution: {tail}")
    steps = re.search(r"Number of Iterations\.*: (\d+)", log)
    seconds = time.perf_counter() - start
    return ConeResult(outcome, message, x, slopes, int(steps[1]) if steps else 0, seconds)


def _stand_in(model: SmoothModel, scaled: Scaled) -> Any:
    """A model for the writer, with the same rows and our factors; the user's is not touched.

    It always minimises, since versions of Ipopt differ in their signs for a maximum.
    """
    stand_in, objective = ConcreteModel(), model.objective
    if model.constraints:
        stand_in.rows = Reference(model.constraints)
    stand_in.cost = Objective(expr=0 if objective is None else scaled.cost_factor * objective.expr)
    duals, at_bounds = np.split(scaled.multipliers, [len(model.constraints)])
    factors = np.append(scaled.factors, 1 / scaled.sizes)
    suffixes = {
        "scaling_factor": ([*model.constraints, *model.variables], factors),
        "dual": (model.constraints, duals * scaled.factors),  # The writer scales only these.
        "ipopt_zL_in": (model.variables, at_bounds[: len(model.variables)]),
        "ipopt_zU_in": (model.variables, at_bounds[len(model.variables) :]),
    }
    for name, (parts, numbers) in suffixes.items():
        stand_in.add_component(name, suffix := Suffix(direction=Suffix.EXPORT))
        # Zeros are written too, since Ipopt takes 1 for the multipliers of a missing suffix.
        if name == "scaling_factor" or scaled.multipliers.any():
            suffix.update(zip(parts, numbers.tolist(), strict=True))
    for name, theirs in active_export_suffix_generator(model.parts.model):
        if name not in READ_SUFFIXES and not hasattr(stand_in, name):
            stand_in.add_component(name, Suffix(direction=Suffix.EXPORT, datatype=theirs.datatype))
            stand_in.component(name).update(theirs.items())
    return stand_in


def _option_lines(options: dict[str, Any]) -> str:
    return "".join(
        f'{name} "{setting}"\n' if re.search(r"[\s#]|^$", str(setting)) else f"{name} {setting}\n"
        for name, setting in options.items()
    )


def _in_our_order(
    model: SmoothModel, scaled: Scaled, written: Any, found: Any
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
