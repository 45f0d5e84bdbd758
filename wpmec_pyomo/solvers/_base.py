"""What the solver plugins share: Pyomo's calling convention, and its results object."""

import math
import re
import time
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import Constraint, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.kernel.block import IBlock
from pyomo.opt import (
    OptSolver,
    Solution,
    SolutionStatus,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

from wpmec_pyomo._interrupts import HeldInterrupt
from wpmec_pyomo.backends._program import Controls, OptionError, Outcome
from wpmec_pyomo.cones._guard import ConeGuard
from wpmec_pyomo.solvers._model_parts import outer_blocks

_REPORTS = {
    Outcome.OPTIMAL: (TerminationCondition.optimal, SolutionStatus.optimal),
    Outcome.INFEASIBLE: (TerminationCondition.infeasible, None),
    Outcome.UNBOUNDED: (TerminationCondition.unbounded, None),
    Outcome.INFEASIBLE_OR_UNBOUNDED: (TerminationCondition.infeasibleOrUnbounded, None),
    Outcome.ITERATION_LIMIT: (TerminationCondition.maxIterations, SolutionStatus.stoppedByLimit),
    Outcome.TIME_LIMIT: (TerminationCondition.maxTimeLimit, SolutionStatus.stoppedByLimit),
    Outcome.STALLED: (TerminationCondition.other, SolutionStatus.unsure),
    Outcome.ERROR: (TerminationCondition.error, None),
}
# These concern labels in files that no user sees, so they cannot change an answer.
_HARMLESS_KEYWORDS = ("symbolic_solver_labels", "file_determinism")


@dataclass
class PluginResult:
    """A solver's outcome in terms of the model's own components and units."""

    outcome: Outcome
    message: str
    details: str
    values: list[tuple[Any, dict[str, float]]] = field(default_factory=list)
    """Each variable with its "Value" and any suffix values."""
    duals: list[tuple[Any, Any]] = field(default_factory=list)
    objective: tuple[Any, float] | None = None
    iterations: int | None = None
    seconds: float = 0.0
    constraints: int = 0

    @property
    def has_point(self) -> bool:
        return _REPORTS[self.outcome][1] is not None and all(
            math.isfinite(entry["Value"]) for _, entry in self.values
        )


class PluginSolver(OptSolver):
    """A legacy `OptSolver`, because only those keep their solution under the pyomo command."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._capabilities.linear = True

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def answer(self, model: Any, controls: Controls) -> PluginResult:
        """Solve without touching the model."""
        raise NotImplementedError

    def solve(
        self,
        model: Any,
        *,
        options: dict[str, Any] | None = None,
        options_string: str = "",
        tee: bool = False,
        timelimit: float | None = None,
        max_iterations: int | None = None,
        load_solutions: bool = True,
        report_timing: bool = False,
        **others: Any,
    ) -> Any:
        """Solve the model, verify the verdict, and load the optimum if there is one.

        Parameters
        ----------
        model : Block
            A concrete model, or one block of it.
        options : dict, optional
            The solver's settings, by its own names. They add to the plugin's `options`.
        options_string : str, optional
            More of them, as "name=value name=value".
        tee : bool, optional
            Print the solver's log.
        timelimit : float, optional
            Seconds for all attempts together.
        max_iterations : int, optional
            Iterations for all attempts together.
        load_solutions : bool, optional
            If False, the model is not changed, and the optimum stays in the results.
        report_timing : bool, optional
            Print how long the solve took.

        Returns
        -------
        SolverResults
            Its termination condition is `optimal`, `infeasible` or `unbounded` only if that was
            verified. After any other, it holds the last iterate, if there is one.

        Raises
        ------
        ValueError
            If the solver cannot take a component or an option. The message names it.
        """
        if refused := [key for key, on in others.items() if on and key not in _HARMLESS_KEYWORDS]:
            raise OptionError(f"{self.name} does not support {', '.join(refused)}")
        self._require_block(model)
        merged = {**self.options, **(options or {}), **self._options_string_to_dict(options_string)}
        listed_limit = merged.pop("timelimit", None)  # The pyomo command puts it here too.
        start = time.perf_counter()
        seconds = timelimit or listed_limit or None
        controls = Controls(merged, seconds, max_iterations, bool(tee), verifies=True)
        # Parts of Pyomo discard any exception, and so does Python in a weak reference's callback.
        with HeldInterrupt() as interrupt:
            answer = interrupt.letting_through(lambda: self.answer(model, controls))
            interrupt.check()  # From here on, a solution is loaded whole or not at all.
            results = self._reported(model, answer, load_solutions)
        if report_timing:
            print(f"{time.perf_counter() - start:8.2f} seconds required by {self.name}")
        return results

    def _reported(self, model: Any, answer: PluginResult, load_solutions: bool) -> Any:
        # Loops over all constraints, as in core.scale_model, expect a dual for each.
        guards = model.component_objects(Constraint, active=True)
        answer.duals += [(guard, 0.0) for guard in guards if type(guard) is ConeGuard]
        results = self._results(model, answer)
        if load_solutions and answer.outcome == Outcome.OPTIMAL:
            model.solutions.load_from(results)
            results.solution.clear()
            _fill_outer_suffixes(model, answer)
        elif answer.has_point and hasattr(model.solutions, "statement"):
            results._statement = model.solutions.statement()  # To notice an edit before loading.
        return results

    def _require_block(self, model: Any) -> None:
        if isinstance(model, IBlock):
            raise ValueError(f"{self.name} cannot take a pyomo.kernel model; use pyomo.environ")
        if not isinstance(model, BlockData):
            raise ValueError(f"{self.name} needs a model or one block, not {type(model).__name__}")
        if not model.is_constructed():
            raise ValueError(f"{self.name} needs a concrete model; call create_instance first")
        if not model.active:
            raise ValueError(f"{self.name} cannot solve {model.name}, which is deactivated")
        if not hasattr(model, "solutions"):  # Only whole models come with this.
            model.solutions = ModelSolutions(model)

    def _results(self, model: Any, answer: PluginResult) -> Any:
        condition, solution_status = _REPORTS[answer.outcome]
        results = SolverResults()
        solver, problem = results.solver.add(), results.problem.add()
        solver.name, solver.termination_condition = answer.details, condition
        solver.status = (
            SolverStatus.ok if answer.outcome == Outcome.OPTIMAL else SolverStatus.warning
        )
        if answer.outcome == Outcome.ERROR:
            solver.status = SolverStatus.error
        solver.message = solver.termination_message = answer.message
        solver.time, solver.iterations = answer.seconds, answer.iterations
        problem.name, problem.number_of_objectives = model.name, int(answer.objective is not None)
        problem.number_of_variables = len(answer.values)
        problem.number_of_constraints = answer.constraints
        if not answer.has_point:
            return results
        solution, symbols = Solution(), SymbolMap()
        solution.status, solution.message = solution_status, f"{self.name}: {answer.message}"
        solution._cuid = False
        parts = [
            (solution.variable, "x", answer.values),
            (solution.constraint, "c", [(part, {"Dual": dual}) for part, dual in answer.duals]),
        ]
        if answer.objective is not None:
            objective, reached = answer.objective
            parts.append((solution.objective, "o", [(objective, {"Value": reached})]))
            problem.sense = objective.sense
            if answer.outcome == Outcome.OPTIMAL:
                problem.lower_bound = problem.upper_bound = reached
        for table, letter, entries in parts:
            for number, (component, entry) in enumerate(entries):
                symbols.addSymbol(component, symbol := f"{letter}{number}")
                table[symbol] = entry
        results.solution.insert(solution)
        results._smap = symbols
        return results


def infeasible_message(part: Any) -> str:
    """For a component that fails whatever the free variables are."""
    if part.ctype is Var and part.fixed:
        return f"{part.name} is fixed outside its bounds"
    return f"{part.name} cannot hold, whatever is chosen"


def unverified_message(message: str, part: Any) -> str:
    """The solver's own words, and what to do about a verdict that failed its test."""
    if part is None:
        return f"{message}, which could not be verified; give the variables a scaling_factor"
    whom = "it" if part.ctype is Var else "its variables"
    return f"{message}, which could not be verified at {part.name}; give {whom} a scaling_factor"


def _fill_outer_suffixes(block: Any, answer: PluginResult) -> None:
    """Pyomo fills only the suffixes of the block that was solved, and not those around it."""
    for outer in outer_blocks(block):
        for name, suffix in active_import_suffix_generator(outer):
            key = name[0].upper() + name[1:]
            suffix.update(answer.duals if key == "Dual" else ())
            found = ((part, entry.get(key, entry.get(name))) for part, entry in answer.values)
            suffix.update(pair for pair in found if pair[1] is not None)


def version_numbers(text: str) -> tuple[int, ...]:
    """The first dotted number in the text, as Pyomo's four-part version."""
    match = re.search(r"\d+(\.\d+)+", text)
    return (*map(int, match[0].split(".") if match else ()), 0, 0, 0, 0)[:4]
