"""Run Pyomo solvers for a method, within one time limit, and keep account of their work."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pyomo.common.errors import ApplicationError

from wpmec_pyomo.backends._program import Controls, OptionError
from wpmec_pyomo.primal.methods._foreign import ForeignSolver
from wpmec_pyomo.primal.model._values import load_answer
from wpmec_pyomo.results._record import Run
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.solvers._base import Answer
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
        if (solver := own_solver(name, self.settings.ipopt)) is None:
            return ForeignSolver(name)
        with _as_bad_input():
            solver.available()
        return solver

    def solve(
        self, solver: Any, model: Any, options: Mapping[str, Any], max_iterations: int | None
    ) -> Answer:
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


@contextmanager
def _as_bad_input() -> Iterator[None]:
    try:
        yield
    except (ApplicationError, OptionError, UnsupportedModelError) as error:
        raise ScenarioError(str(error)) from None
