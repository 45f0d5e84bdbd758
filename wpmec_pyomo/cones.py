"""Cone constraints for any Pyomo model, solved by `SolverFactory("scs")` or `("clarabel")`.

Arguments are affine expressions or numbers, as in `model.c = ExpCone(model.x, 1, model.z)`.
A cone can be deactivated like a constraint. For a family of cones, use an indexed `Block`.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.common.numeric_types import check_if_numeric_type, native_numeric_types
from pyomo.core.base.component import ActiveComponent, ModelComponentFactory
from pyomo.core.expr.numvalue import value

__all__ = ["Cone", "ExpCone", "PSDCone", "PowerCone", "SecondOrderCone"]


@ModelComponentFactory.register("A constraint that affine expressions lie in a convex cone.")
class Cone(ActiveComponent):
    """The component type of all cones, as in `model.component_objects(Cone)`."""

    def __init__(self, arguments: Iterable[Any], **keywords: Any) -> None:
        super().__init__(ctype=Cone, **keywords)
        self._arguments = tuple(self._scalar(argument) for argument in arguments)

    @property
    def arguments(self) -> tuple[Any, ...]:
        """The expressions in the cone's own order; a matrix is listed row by row."""
        return self._arguments

    def violation(self) -> float:
        """How far the variables' current values break the cone's inequality; 0 inside it."""
        with np.errstate(all="ignore"):
            return max(0.0, float(self._excess(np.array([value(a) for a in self._arguments]))))

    def construct(self, data: object = None) -> None:
        self._constructed = True

    def _excess(self, point: Any) -> float:
        raise NotImplementedError

    def _scalar(self, argument: Any) -> Any:
        if type(argument) in native_numeric_types:
            return argument
        if hasattr(argument, "is_numeric_type"):
            if argument.is_numeric_type() and not argument.is_indexed():
                return argument
        elif np.ndim(argument) == 0 and check_if_numeric_type(argument):
            return argument
        raise TypeError(
            f"{type(self).__name__} takes real numbers and scalar expressions, "
            f"not {type(argument).__name__}"
        )

    def _pprint(self) -> tuple[Any, ...]:
        def row(_: object, cone: "Cone") -> list[Any]:
            listed = ", ".join(map(str, cone.arguments))
            return [type(cone).__name__, f"({listed})", cone.active]

        return [("Size", 1)], [(None, self)], ("Cone", "Arguments", "Active"), row


class ExpCone(Cone):
    """y·exp(x/y) ≤ z with y ≥ 0. Pyomo's kernel cone lists the arguments in reverse."""

    def __init__(self, x: Any, y: Any, z: Any, **keywords: Any) -> None:
        super().__init__((x, y, z), **keywords)

    def _excess(self, point: Any) -> float:
        x, y, z = point
        at_edge = max(x, abs(y), -z)
        return min(y * np.exp(x / y) - z, at_edge) if y > 0 else at_edge


class PowerCone(Cone):
    """x^α·y^(1−α) ≥ |z| with x, y ≥ 0. α, between 0 and 1, may be a mutable parameter."""

    def __init__(self, x: Any, y: Any, z: Any, alpha: Any, **keywords: Any) -> None:
        super().__init__((x, y, z), **keywords)
        self._alpha = (self._scalar(alpha),)  # In a tuple, Pyomo leaves a parameter alone.
        if type(alpha) in native_numeric_types:
            _ = self.alpha

    @property
    def alpha(self) -> float:
        (given,) = self._alpha
        if type(given) not in native_numeric_types and not given.is_fixed():
            raise ValueError(f"the alpha of {self.name} must not be a variable")
        if not 0 < (alpha := float(value(given))) < 1:
            raise ValueError(f"the alpha of {self.name} must lie between 0 and 1, not {alpha}")
        return alpha

    def _excess(self, point: Any) -> float:
        x, y, z = point
        return max(-x, -y, abs(z) - max(x, 0) ** self.alpha * max(y, 0) ** (1 - self.alpha))


class SecondOrderCone(Cone):
    """‖xs‖ ≤ t."""

    def __init__(self, t: Any, xs: Iterable[Any], **keywords: Any) -> None:
        super().__init__((t, *_entries(xs)), **keywords)

    def _excess(self, point: Any) -> float:
        return np.linalg.norm(point[1:]) - point[0]


class PSDCone(Cone):
    """A real symmetric matrix, given as a list of rows, is positive semidefinite."""

    def __init__(self, matrix: Iterable[Iterable[Any]], **keywords: Any) -> None:
        rows = [_entries(row) for row in matrix]
        if not rows or any(len(row) != len(rows) for row in rows):
            raise ValueError("PSDCone needs a square matrix with at least one row")
        super().__init__((entry for row in rows for entry in row), **keywords)
        self._order = len(rows)

    @property
    def order(self) -> int:
        """The number of rows."""
        return self._order

    def _excess(self, point: Any) -> float:
        return -np.linalg.eigvalsh(point.reshape(self._order, self._order))[0]


def _entries(vector: Any) -> list[Any]:
    # Iterating over an indexed variable would give its indices, which look like constants.
    return list(vector.values() if hasattr(vector, "is_indexed") else vector)
