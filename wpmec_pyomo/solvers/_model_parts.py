"""The active parts of a Pyomo model, and what its suffixes say of their sizes."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

from pyomo.core import Block, Constraint, Objective, Suffix, value
from pyomo.core.base.component import ActiveComponent

from wpmec_pyomo.cones import Cone
from wpmec_pyomo.cones._guard import ConeGuard

SCALING_FACTOR, TYPICAL_POINT = "scaling_factor", "typical_point"
_WARM_START = ("dual", "ipopt_zL_in", "ipopt_zU_in")
READ_SUFFIXES = (SCALING_FACTOR, TYPICAL_POINT, *_WARM_START)


class UnsupportedModelError(ValueError):
    """The model has a component that the solver cannot take. The message names it."""


class ModelParts:
    """Each active constraint and cone once, however many references lead to it."""

    def __init__(self, model: Any, solver: str, takes_cones: bool) -> None:
        self.model, self.solver = model, solver
        self._suffixes: dict[str, dict[int, Any]] = {name: {} for name in READ_SUFFIXES}
        for outer in outer_blocks(model):
            for suffix in outer.component_objects(Suffix, active=True, descend_into=False):
                self._note(suffix)
        found: dict[type, dict[int, Any]] = {Constraint: {}, Objective: {}, Cone: {}}
        for block in model.block_data_objects(active=True):
            for part in block.component_objects(descend_into=False):
                if not isinstance(part, ActiveComponent) or type(part) is ConeGuard:
                    continue
                if not part.active or part.ctype is Block:
                    continue
                if part.ctype is Suffix:
                    self._note(part)
                    continue
                members = part.values() if hasattr(part, "values") else [part]
                if not (active := {id(data): data for data in members if data.active}):
                    continue
                if part.ctype not in found or (part.ctype is Cone and not takes_cones):
                    hint = "; use scs or clarabel" if part.ctype is Cone else ""
                    raise self.refusal(part, f"is a {part.ctype.__name__}{hint}")
                found[part.ctype] |= active
        self.constraints, objectives, self.cones = (list(kind.values()) for kind in found.values())
        if len(objectives) > 1:
            raise self.refusal(objectives[1], "is a second active objective")
        self.objective = objectives[0] if objectives else None

    def refusal(self, part: Any, reason: str) -> UnsupportedModelError:
        return UnsupportedModelError(f"{self.solver} cannot take {part.name!r}, which {reason}")

    def require_continuous(self, variable: Any) -> None:
        if not variable.is_continuous():
            raise self.refusal(variable, "is an integer variable; relax or fix it")

    def bounded(self, constraint: Any) -> tuple[float | None, Any, float | None]:
        """The lower bound, the body and the upper bound."""
        try:
            return constraint.to_bounded_expression(evaluate_bounds=True)
        except (ArithmeticError, TypeError, ValueError) as error:
            raise self.refusal(constraint, f"has a bound that is not a number: {error}") from error

    def bounds(self, variable: Any) -> tuple[float | None, float | None]:
        try:
            return variable.bounds
        except (ArithmeticError, TypeError, ValueError) as error:
            raise self.refusal(variable, f"has a bound that is not a number: {error}") from error

    def factor(self, part: Any) -> float | None:
        """As in Pyomo, the solver sees factor × the variable, constraint or objective."""
        factor = self.stated(SCALING_FACTOR, part)
        if factor is None and part.ctype is not Cone:
            factor = self._suffixes[SCALING_FACTOR].get(id(None))
        if factor is None or (type(factor) is float and 0 < factor < math.inf):
            return factor
        with contextlib.suppress(TypeError, ValueError):
            if 0 < (number := float(value(factor))) < math.inf:
                return number
        raise self.refusal(part, f"has the scaling factor {factor}; it must be positive")

    def stated(self, suffix: str, part: Any) -> Any:
        """The suffix's entry for the part, or else for the component that it belongs to."""
        entries = self._suffixes[suffix]
        entry = entries.get(id(part))
        return entries.get(id(part.parent_component())) if entry is None and entries else entry

    def _note(self, suffix: Any) -> None:
        """Blocks come outermost first, and as in Pyomo the outer entry wins."""
        if suffix.local_name in _WARM_START and not suffix.export_enabled():
            return
        if (known := self._suffixes.get(suffix.local_name)) is not None:
            self._suffixes[suffix.local_name] = {id(k): v for k, v in suffix.items()} | known


def outer_blocks(block: Any) -> Iterator[Any]:
    if (parent := block.parent_block()) is not None:
        yield from outer_blocks(parent)
        yield parent
