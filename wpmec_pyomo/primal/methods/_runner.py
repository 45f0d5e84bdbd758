"""Run Pyomo solvers for a method, within one time limit, and keep account of their work."""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from threading import get_ident
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError

from wpmec_pyomo.backends._program import Controls, OptionError, Outcome
from wpmec_pyomo.primal.model._routes import objective_of
from wpmec_pyomo.primal.model._values import load_answer
from wpmec_pyomo.proof._results import Run
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.solvers import own_solver
from wpmec_pyomo.solvers._base import PluginResult
from wpmec_pyomo.solvers._model_parts import UnsupportedModelError

# Options to try in turn. Ipopt's defaults push small slots off their bounds, and can then stall.
IPOPT_STARTS: tuple[dict[str, Any], ...] = (
    {},
    {"mu_init": 1e-4, "bound_push": 1e-6},
    {"mu_strategy": "adaptive", "bound_push": 1e-6},
)


class SolverRunner:
    """Runs the solves of one method, and adds up their time and iterations."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.start = time.perf_counter()
        self.build_seconds = 0.0
        self.iterations: int | None = None
        self._details: dict[str, None] = {}

    @property
    def seconds_left(self) -> float | None:
        limit = self.settings.time_limit
        return None if limit is None else max(limit - (time.perf_counter() - self.start), 1e-6)

    @property
    def out_of_time(self) -> bool:
        return (self.seconds_left or 1.0) <= 1e-6

    @contextmanager
    def building(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.build_seconds += time.perf_counter() - start

    def solver(self, name: str) -> Any:
        if (solver := own_solver(name, self.settings.ipopt)) is None:
            return ForeignSolver(name)
        with _as_bad_input():
            solver.available()
        return solver

    def solve(
        self, solver: Any, model: Any, options: Mapping[str, Any], max_iterations: int | None
    ) -> PluginResult:
        """Load whatever point the solver ends on: the certificate will judge it."""
        controls = Controls(options, self.seconds_left, max_iterations, self.settings.tee)
        with _as_bad_input():
            answer = solver.answer(model, controls)
        self._details[answer.details] = None
        if answer.iterations is not None:
            self.iterations = (self.iterations or 0) + answer.iterations
        if answer.has_point:
            load_answer(model, answer)
        return answer

    def run(self, answer: PluginResult, **reported: Any) -> Run:
        run = Run(
            self.settings.method,
            self.settings.solver,
            self.build_seconds,
            time.perf_counter() - self.start - self.build_seconds,
            solver_status=answer.message,
            solver_details="; ".join(self._details),
            solver_bits=answer.objective[1] if answer.objective and answer.has_point else None,
            variables=len(answer.values),
            constraints=answer.constraints,
        )
        return replace(run, **reported)


@contextmanager
def _as_bad_input() -> Iterator[None]:
    try:
        yield
    except (ApplicationError, OptionError, UnsupportedModelError) as error:
        raise ScenarioError(str(error)) from None


class ForeignSolver:
    """Any other Pyomo solver of smooth programs, behind the interface of the package's own."""

    def __init__(self, name: str) -> None:
        self.name = name
        with _quiet_pyomo():
            try:
                self.solver = pyo.SolverFactory(name)
                is_available = self.solver.available(False)
            except Exception as error:  # A solver may fail to start in any way.
                raise ScenarioError(f"the solver {name!r} cannot start: {error}") from error
        if not is_available:
            raise ScenarioError(
                f"Pyomo cannot find the solver {name!r}. Install it and put its executable on "
                "PATH, or use ipopt, scs or clarabel, which come with this package"
            )

    def answer(self, model: Any, controls: Controls) -> PluginResult:
        """Other solvers ignore the scaling suffix, so they are given a scaled copy.

        It also has no named expressions, whose derivatives AMPL's library can lose.
        """
        scaled = pyo.TransformationFactory("core.scale_model").create_using(model, rename=False)
        scaled.scaling_factor.deactivate()
        keywords = self._keywords(controls)
        with _quiet_pyomo():
            try:
                results = self.solver.solve(scaled, load_solutions=False, **keywords)
                word = str(results.solver.termination_condition)
                if not len(results.solution) or results.solver.status == pyo.SolverStatus.error:
                    return PluginResult(Outcome.ERROR, word, self.name)
                scaled.solutions.load_from(results)
            except Exception as error:  # Each of Pyomo's solvers refuses a model in its own way.
                raise ScenarioError(
                    f"the solver {self.name!r} cannot solve the nlp formulation: {error}"
                ) from error
        factors, objective = model.scaling_factor, objective_of(model)
        cost_factor = factors[objective]

        def with_copies(kind: type) -> Iterator[tuple[Any, Any]]:
            return zip(*(m.component_data_objects(kind) for m in (model, scaled)), strict=True)

        return PluginResult(
            Outcome.OPTIMAL if pyo.check_optimal_termination(results) else Outcome.STALLED,
            word,
            self.name,
            values=[
                (variable, {"Value": copy.value / factors[variable]})
                for variable, copy in with_copies(pyo.Var)
                if not variable.fixed
            ],
            duals=[
                (row, scaled.dual[copy] * factors[row] / cost_factor)
                for row, copy in with_copies(pyo.Constraint)
                if copy in scaled.dual
            ],
            objective=(objective, pyo.value(objective_of(scaled)) / cost_factor),
            constraints=model.nconstraints(),
        )

    def _keywords(self, controls: Controls) -> dict[str, Any]:
        """Only what was asked for, since not every solver knows every keyword."""
        options = dict(controls.options)
        if controls.max_iterations is not None:
            if "ipopt" not in self.name.lower():
                raise ScenarioError(
                    f"max_iterations: give {self.name}'s own name for it as a solver option"
                )
            options["max_iter"] = controls.max_iterations
        asked = {"options": options, "tee": controls.verbose, "timelimit": controls.time_limit}
        return {keyword: given for keyword, given in asked.items() if given}


@contextmanager
def _quiet_pyomo() -> Iterator[None]:
    """Pyomo logs to standard output, which is kept for results. Other threads are still heard."""
    thread, handlers = get_ident(), list(logging.getLogger("pyomo").handlers)

    def is_from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    for handler in handlers:
        handler.addFilter(is_from_elsewhere)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(is_from_elsewhere)
