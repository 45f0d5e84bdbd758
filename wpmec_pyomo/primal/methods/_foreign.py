"""Any other Pyomo solver of smooth programs, behind the interface of the package's own."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from threading import get_ident
from typing import Any

import pyomo.environ as pyo

from wpmec_pyomo.backends._program import Controls, Outcome
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.solvers._base import Answer


class ForeignSolver:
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

    def answer(self, model: Any, controls: Controls) -> Answer:
        """Other solvers ignore the scaling suffix, so they are given a scaled copy."""
        scaled = pyo.TransformationFactory("core.scale_model").create_using(model, rename=False)
        scaled.scaling_factor.deactivate()
        keywords = self._keywords(controls)
        with _quiet_pyomo():
            try:
                results = self.solver.solve(scaled, load_solutions=False, **keywords)
                word = str(results.solver.termination_condition)
                if not len(results.solution) or results.solver.status == pyo.SolverStatus.error:
                    return Answer(Outcome.ERROR, word, self.name)
                scaled.solutions.load_from(results)
            except Exception as error:  # Each of Pyomo's solvers refuses a model in its own way.
                raise ScenarioError(
                    f"the solver {self.name!r} cannot solve the nlp formulation: {error}"
                ) from error
        factors, cost_factor = model.scaling_factor, model.scaling_factor[model.total_bits]

        def twins(kind: type) -> Iterator[tuple[Any, Any]]:
            return zip(*(m.component_data_objects(kind) for m in (model, scaled)), strict=True)

        return Answer(
            Outcome.OPTIMAL if pyo.check_optimal_termination(results) else Outcome.STALLED,
            word,
            self.name,
            values=[
                (variable, {"Value": twin.value / factors[variable]})
                for variable, twin in twins(pyo.Var)
                if not variable.fixed
            ],
            duals=[
                (row, scaled.dual[twin] * factors[row] / cost_factor)
                for row, twin in twins(pyo.Constraint)
                if twin in scaled.dual
            ],
            objective=(model.total_bits, pyo.value(scaled.total_bits) / cost_factor),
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
