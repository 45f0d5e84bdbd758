"""`SolverFactory("scs")` and `SolverFactory("clarabel")`."""

from typing import Any

from pyomo.opt import SolverFactory

from wpmec_pyomo.backends._program import Controls, Outcome
from wpmec_pyomo.backends._registry import backend
from wpmec_pyomo.solvers._base import Answer, PluginSolver, version_numbers, with_advice
from wpmec_pyomo.solvers._cone_compiler import CompiledModel
from wpmec_pyomo.solvers._model_parts import ModelParts


class ConeSolver(PluginSolver):
    backend_name: str

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**{"type": self.backend_name, **keywords})

    def _get_version(self) -> tuple[int, ...]:
        return version_numbers(backend(self.backend_name).VERSION)

    def answer(self, model: Any, controls: Controls) -> Answer:
        adapter = backend(self.backend_name)
        details = f"{self.backend_name} {adapter.VERSION}"
        parts = ModelParts(model, self.name, takes_cones=True)
        compiled = CompiledModel(parts)
        if compiled.contradiction is not None:
            message = f"{compiled.contradiction.name} cannot hold, whatever is chosen"
            return Answer(Outcome.INFEASIBLE, message, details)
        problem, objective = compiled.problem, parts.objective
        result = problem.solve(adapter, controls)
        message = result.message
        if result.suspect is not None:
            message = with_advice(message, compiled.component(*result.suspect))
        return Answer(
            result.outcome,
            message,
            details,
            values=compiled.values(result.x, result.duals),
            duals=compiled.duals(result.duals),
            objective=None if objective is None else (objective, problem.objective(result.x)),
            iterations=result.iterations,
            seconds=result.seconds,
            constraints=len(result.duals),
        )


@SolverFactory.register("scs", doc="SCS, a first-order solver of cone programs")
class SCS(ConeSolver):
    backend_name = "scs"


@SolverFactory.register("clarabel", doc="Clarabel, an interior-point solver of cone programs")
class Clarabel(ConeSolver):
    backend_name = "clarabel"
