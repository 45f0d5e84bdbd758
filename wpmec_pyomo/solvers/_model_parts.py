"""The active parts of a Pyomo model, and its `scaling_factor` suffix."""

import math
from typing import Any

from pyomo.core import Block, Constraint, Objective, Suffix
from pyomo.core.base.component import ActiveComponent

from wpmec_pyomo.cones import Cone


class UnsupportedModelError(ValueError):
    """The model has a component that the solver cannot take. The message names it."""


class ModelParts:
    def __init__(self, model: Any, solver: str, takes_cones: bool) -> None:
        self.solver = solver
        self.constraints: list[Any] = []
        self.cones: list[Any] = []
        self._factors: dict[int, float] = {}
        objectives: list[Any] = []
        for block in model.block_data_objects(active=True):
            for part in block.component_objects(active=True, descend_into=False):
                if part.ctype in (Constraint, Objective):
                    found = self.constraints if part.ctype is Constraint else objectives
                    found += (data for data in part.values() if data.active)
                elif part.ctype is Cone and takes_cones:
                    self.cones.append(part)
                elif part.ctype is Suffix:
                    if part.local_name == "scaling_factor":
                        self._factors = {id(key): f for key, f in part.items()} | self._factors
                elif isinstance(part, ActiveComponent) and part.ctype is not Block:
                    hint = "; use scs or clarabel" if part.ctype is Cone else ""
                    raise self.refusal(part, f"is a {part.ctype.__name__}{hint}")
        if len(objectives) > 1:
            raise self.refusal(objectives[1], "is a second active objective")
        self.objective = objectives[0] if objectives else None

    def refusal(self, part: Any, reason: str) -> UnsupportedModelError:
        return UnsupportedModelError(f"{self.solver} cannot take {part.name!r}, which {reason}")

    def require_continuous(self, variable: Any) -> None:
        if not variable.is_continuous():
            raise self.refusal(variable, "is an integer variable; relax or fix it")

    def factor(self, part: Any) -> float | None:
        """As in Pyomo, the solver sees factor × the variable, constraint or objective."""
        factor = self._factors.get(id(part))
        if factor is None:
            factor = self._factors.get(id(part.parent_component()))
        if factor is not None and not 0 < factor < math.inf:
            raise self.refusal(part, f"has the scaling factor {factor}; it must be positive")
        return factor
