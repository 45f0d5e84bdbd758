"""`SolverFactory("wpmec.ipopt")`: a real Ipopt, by whichever route the machine has."""

import os
from typing import Any

from pyomo.common.errors import ApplicationError
from pyomo.opt import SolverFactory

from wpmec_pyomo.backends._program import Controls
from wpmec_pyomo.solvers import _ipopt_executable as executable_route
from wpmec_pyomo.solvers._base import Answer, PluginSolver, version_numbers
from wpmec_pyomo.solvers._ipopt_discovery import EMBEDDED, ROUTES, Executable, find_ipopt
from wpmec_pyomo.solvers._model_parts import ModelParts

_DEFAULTS = {
    "tol": 1e-9,
    # Ipopt's own 1e-8 lets a variable that is bounded by zero go negative.
    "bound_relax_factor": 0.0,
}


@SolverFactory.register("wpmec.ipopt", doc="Ipopt, from an executable or the CasADi wheel")
class Ipopt(PluginSolver):
    """`executable=` names an Ipopt; `route="embedded"` or `"executable"` forces a route."""

    def __init__(
        self,
        executable: str | os.PathLike[str] | None = None,
        route: str | None = None,
        **keywords: Any,
    ) -> None:
        super().__init__(**{"type": "wpmec.ipopt", **keywords})
        self._named, self._route = executable, route

    def available(self, exception_flag: bool = True) -> bool:
        try:
            self._find()
        except ApplicationError:
            if exception_flag:
                raise
            return False
        return True

    def describe(self) -> str:
        """The version, route and origin of the Ipopt that would run."""
        if (found := self._find()) is not None:
            return executable_route.describe(found)
        from wpmec_pyomo.solvers import _ipopt_embedded

        return _ipopt_embedded.describe()

    def answer(self, model: Any, controls: Controls) -> Answer:
        options = {**_DEFAULTS, **controls.options}
        if controls.time_limit is not None:
            # Executables before Ipopt 3.14, such as IDAES's, have no limit on wall time.
            options["max_cpu_time"] = float(controls.time_limit)
        if controls.max_iterations is not None:
            options["max_iter"] = controls.max_iterations
        parts = ModelParts(model, self.name, takes_cones=False)
        if (found := self._find()) is not None:
            return executable_route.solve(model, parts, found, options, controls.verbose)
        from wpmec_pyomo.solvers import _ipopt_embedded

        return _ipopt_embedded.solve(parts, options, controls.verbose)

    def _get_version(self) -> tuple[int, ...]:
        return version_numbers(self.describe())

    def _find(self) -> Executable | None:
        # Checked here, since SolverFactory turns a constructor's error into a mere warning.
        if self._route not in (None, *ROUTES):
            raise ApplicationError(f"unknown route {self._route!r}; choose {' or '.join(ROUTES)}")
        if self._named and self._route == EMBEDDED:
            raise ApplicationError("an executable was named, but the route is embedded")
        return find_ipopt(self._named or self._route)
