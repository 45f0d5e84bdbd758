"""An Ipopt executable, run on an .nl file."""

import re
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import Any

from pyomo.common.errors import ApplicationError, InfeasibleConstraintException
from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file
from pyomo.core.expr import replace_expressions, value
from pyomo.repn.plugins.nl_writer import NLWriter

from wpmec_pyomo.backends._program import OptionError, Outcome
from wpmec_pyomo.solvers._base import Answer
from wpmec_pyomo.solvers._ipopt_discovery import Executable
from wpmec_pyomo.solvers._model_parts import ModelParts

# AMPL's result codes: the hundreds give the kind, and Ipopt uses 401 for its time limit.
_OUTCOMES = {
    0: Outcome.OPTIMAL,
    1: Outcome.STALLED,
    2: Outcome.INFEASIBLE,
    3: Outcome.UNBOUNDED,
    4: Outcome.ITERATION_LIMIT,
}
_SPECIAL_OUTCOMES = {401: Outcome.TIME_LIMIT, 500: Outcome.STALLED, 501: Outcome.STALLED}


@cache
def describe(executable: Executable) -> str:
    match = re.search(r"\d+(\.\d+)+", _run(executable, ["-v"], timeout=30))
    version = f" {match[0]}" if match else ""
    return f"Ipopt{version}, executable {executable.path} ({executable.origin})"


def solve(
    model: Any, parts: ModelParts, executable: Executable, options: dict[str, Any], verbose: bool
) -> Answer:
    details, start = describe(executable), time.perf_counter()
    with tempfile.TemporaryDirectory(prefix="wpmec-ipopt-") as name:
        folder = Path(name)
        try:
            with (folder / "model.nl").open("w", newline="\n", encoding="utf-8") as stream:
                written = NLWriter().write(model, stream, scale_model=True, linear_presolve=False)
        except InfeasibleConstraintException as error:
            return Answer(Outcome.INFEASIBLE, str(error), details)
        for variable in written.variables:
            parts.require_continuous(variable)
        if not written.variables:
            return _answer(parts, written, None, details)
        (folder / "ipopt.opt").write_text(_option_lines(options), encoding="utf-8")
        libraries = {"AMPLFUNC": "\n".join(written.external_function_libraries)}
        extra = libraries if written.external_function_libraries else {}
        log = _run(executable, ["model.nl", "-AMPL"], folder, extra, verbose)
        if re.search(r"not a valid (option|setting)|It is not a valid|OPTION_INVALID", log):
            raise OptionError(f"ipopt refused the options {options}: {_tail(log)}")
        if not (folder / "model.sol").exists():
            raise ApplicationError(f"{executable.path} wrote no solution: {_tail(log)}")
        with (folder / "model.sol").open(encoding="utf-8") as stream:
            answer = _answer(parts, written, parse_asl_sol_file(stream), details)
    if match := re.search(r"Number of Iterations\.*: (\d+)", log):
        answer.iterations = int(match[1])
    answer.seconds = time.perf_counter() - start
    return answer


def _option_lines(options: dict[str, Any]) -> str:
    for name, setting in options.items():
        if not name.replace(".", "_").isidentifier() or re.search(r'["\r\n]', str(setting)):
            raise OptionError(f"ipopt cannot take the option {name!r} = {setting!r}")
    return "".join(
        f'{name} "{setting}"\n' if " " in str(setting) else f"{name} {setting}\n"
        for name, setting in options.items()
    )


def _run(
    executable: Executable,
    arguments: list[str],
    folder: Path | None = None,
    variables: dict[str, str] | None = None,
    verbose: bool = False,
    timeout: float | None = None,
) -> str:
    try:
        process = subprocess.Popen(
            [executable.path, *arguments],
            cwd=folder,
            env=executable.environment() | (variables or {}),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise ApplicationError(f"cannot run {executable.path}: {error.strerror}") from None
    with process:
        try:
            lines = []
            for line in process.stdout if verbose and process.stdout else ():
                sys.stdout.write(line)
                lines.append(line)
            return "".join(lines) + process.communicate(timeout=timeout)[0]
        except subprocess.TimeoutExpired:
            raise ApplicationError(f"{executable.path} does not answer") from None
        finally:
            process.kill()


def _tail(log: str) -> str:
    return " ".join(log.split())[-300:]


def _answer(parts: ModelParts, written: Any, found: Any, details: str) -> Answer:
    """Undo the writer's scaling. Constraints that it left out as constant have a dual of 0."""
    answer = Answer(Outcome.OPTIMAL, "nothing is free", details)
    duals, objective = {}, parts.objective
    if found is not None:
        code = found.solve_code
        answer.outcome = _SPECIAL_OUTCOMES.get(code, _OUTCOMES.get(code // 100, Outcome.ERROR))
        answer.message = found.message.strip().splitlines()[0].partition(": ")[2] or found.message
        if len(found.primals) != len(written.variables):
            answer.outcome = Outcome.ERROR
            return answer
        scaling = written.scaling
        cost_factor = scaling.objectives[0] if scaling and scaling.objectives else 1.0
        for column, variable in enumerate(written.variables):
            factor = scaling.variables[column] if scaling else 1.0
            entry = {"Value": found.primals[column] / factor}
            for suffix in ("ipopt_zL_out", "ipopt_zU_out"):
                multiplier = found.var_suffixes.get(suffix, {}).get(column, 0.0)
                entry[suffix] = multiplier * factor / cost_factor
            answer.values.append((variable, entry))
        for row, dual in enumerate(found.duals):
            factor = scaling.constraints[row] if scaling else 1.0
            duals[id(written.constraints[row])] = dual * factor / cost_factor
    answer.duals = [(part, duals.get(id(part), 0.0)) for part in parts.constraints]
    answer.constraints = len(written.constraints)
    if objective is not None and answer.has_point:
        point = {id(variable): entry["Value"] for variable, entry in answer.values}
        answer.objective = (objective, value(replace_expressions(objective.expr, point), False))
    return answer
