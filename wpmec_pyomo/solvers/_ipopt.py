"""`SolverFactory("wpmec.ipopt")`: a real Ipopt, by whichever route the machine has."""

import os
from dataclasses import replace
from functools import partial
from typing import Any

from pyomo.common.errors import ApplicationError
from pyomo.opt import SolverFactory

from wpmec_pyomo._interrupts import HeldInterrupt
from wpmec_pyomo.backends._program import Controls
from wpmec_pyomo.solvers._base import Answer, PluginSolver, version_numbers
from wpmec_pyomo.solvers._ipopt_discovery import EMBEDDED, ROUTES, Executable, describe, find_ipopt
from wpmec_pyomo.solvers._ipopt_options import settled
from wpmec_pyomo.solvers._model_parts import ModelParts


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
            if (found := self._find()) is not None:
                describe(found)
        except ApplicationError:
            if exception_flag:
                raise
            return False
        return True

    def describe(self) -> str:
        """The version, route and origin of the Ipopt that would run."""
        if (found := self._find()) is not None:
            return describe(found)
        with HeldInterrupt():
            from wpmec_pyomo.solvers import _ipopt_embedded

        return _ipopt_embedded.describe()

    def answer(self, model: Any, controls: Controls) -> Answer:
        controls = replace(controls, options=settled(controls.options))
        parts, found = ModelParts(model, self.name, takes_cones=False), self._find()
        details = self.describe()
        with HeldInterrupt() as interrupt:
            from wpmec_pyomo.solvers import _ipopt_embedded, _ipopt_executable, _smooth_model

            smooth = _smooth_model.SmoothModel(parts, interrupt, is_embedded=found is None)
            if found is None:
                return smooth.answer(_ipopt_embedded.solve, controls, details)
            return smooth.answer(partial(_ipopt_executable.solve, found), controls, details)

    def _get_version(self) -> tuple[int, ...]:
        return version_numbers(self.describe())

    def _find(self) -> Executable | None:
        # Checked here, since SolverFactory turns a constructor's error into a mere warning.
        if self._route not in (None, *ROUTES):
            raise ApplicationError(f"unknown route {self._route!r}; choose {' or '.join(ROUTES)}")
        if self._named and self._route == EMBEDDED:
            raise ApplicationError("an executable was named, but the route is embedded")
        return find_ipopt(self._named or self._route)
