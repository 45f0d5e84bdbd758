"""Run Pyomo solvers for a method, within one time limit, and keep account of their work."""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError

from wpmec_pyomo.backends._program import Controls, OptionError, Outcome
from wpmec_pyomo.results._record import Run
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.solvers._base import Answer, PluginSolver
from wpmec_pyomo.solvers._model_parts import UnsupportedModelError
from wpmec_pyomo.solvers._own import own_solver


class Runner:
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
        with _quiet_pyomo(), _as_bad_input():
            if (solver := own_solver(name, self.settings.ipopt)) is not None:
                solver.available()
            elif not (solver := pyo.SolverFactory(name)).available(False):
                raise ScenarioError(
                    f"Pyomo cannot find the solver {name!r}. Install it and put its executable on "
                    "PATH, or use ipopt, scs or clarabel, which come with this package"
                )
        return solver

    def solve(
        self, solver: Any, model: Any, options: Mapping[str, Any], max_iterations: int | None
    ) -> Answer:
        """Load whatever point the solver ends on: the certificate will judge it."""
        controls = Controls(options, self.seconds_left, max_iterations, self.settings.tee)
        with _as_bad_input():
            if isinstance(solver, PluginSolver):
                answer = solver.answer(model, controls)
            else:
                answer = _foreign_answer(solver, model, controls)
        self._details[answer.details] = None
        if answer.iterations is not None:
            self.iterations = (self.iterations or 0) + answer.iterations
        if answer.has_point:
            for variable, entry in answer.values:
                variable.set_value(entry["Value"], skip_validation=True)
            model.dual.update(answer.duals)
        return answer

    def run(self, answer: Answer, **reported: Any) -> Run:
        return Run(
            self.settings.method,
            self.settings.solver,
            self.iterations,
            self.build_seconds,
            time.perf_counter() - self.start - self.build_seconds,
            solver_status=answer.message,
            solver_details="; ".join(self._details),
            solver_bits=answer.objective[1] if answer.objective and answer.has_point else None,
            variables=len(answer.values),
            constraints=answer.constraints,
        )._replace(**reported)


def _foreign_answer(solver: Any, model: Any, controls: Controls) -> Answer:
    """Other solvers ignore the scaling suffix, so they are given a scaled copy."""
    name, options = solver.options.get("solver") or solver.name, dict(controls.options)
    if controls.max_iterations is not None:
        if "ipopt" not in name.lower():
            raise ScenarioError(f"max_iterations: give {name}'s own name for it as a solver option")
        options["max_iter"] = controls.max_iterations
    scaled = pyo.TransformationFactory("core.scale_model").create_using(model, rename=False)
    scaled.scaling_factor.deactivate()
    limit = {} if controls.time_limit is None else {"timelimit": controls.time_limit}
    with _quiet_pyomo():
        try:
            results = solver.solve(
                scaled, options=options, tee=controls.verbose, load_solutions=False, **limit
            )
        except Exception as error:  # Each of Pyomo's writers refuses a model in its own way.
            raise ScenarioError(
                f"the solver {name!r} cannot solve the nlp formulation: {error}"
            ) from error
        word = str(results.solver.termination_condition)
        if not len(results.solution) or results.solver.status == pyo.SolverStatus.error:
            return Answer(Outcome.ERROR, word, name)
        scaled.solutions.load_from(results)
    factors, cost_factor = model.scaling_factor, model.scaling_factor[model.total_bits]
    pairs = zip(*(m.component_data_objects(pyo.Var) for m in (model, scaled)), strict=True)
    budgets = zip(model.energy_budget.values(), scaled.energy_budget.values(), strict=True)
    return Answer(
        Outcome.OPTIMAL if pyo.check_optimal_termination(results) else Outcome.STALLED,
        word,
        name,
        values=[
            (v, {"Value": twin.value / factors.get(v, 1.0)}) for v, twin in pairs if not v.fixed
        ],
        duals=[
            (budget, scaled.dual[twin] * factors[budget] / cost_factor)
            for budget, twin in budgets
            if twin in scaled.dual
        ],
        objective=(model.total_bits, pyo.value(scaled.total_bits) / cost_factor),
        constraints=model.nconstraints(),
    )


@contextmanager
def _as_bad_input() -> Iterator[None]:
    try:
        yield
    except (ApplicationError, OptionError, UnsupportedModelError) as error:
        raise ScenarioError(str(error)) from None


@contextmanager
def _quiet_pyomo() -> Iterator[None]:
    """Pyomo logs to standard output, which is kept for results."""
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
