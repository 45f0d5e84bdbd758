"""A block's cones as one `Constraint`, for the parts of Pyomo that look at nothing else.

Its body is the worst violation, as a function of every argument. So a transformation that
substitutes variables carries the cones along, and a writer or solver meets a function that it
does not know, and stops.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core.base.constraint import Constraint, ConstraintData, ScalarConstraint
from pyomo.core.expr import InequalityExpression, NumericExpression, ProductExpression
from pyomo.core.expr.numvalue import is_constant, value


class OnlyScsAndClarabelTakeCones(NumericExpression):
    """The worst violation of some cones. Pyomo's refusals quote the name of this class."""

    __slots__ = ("_args", "cones")
    PRECEDENCE = None

    def __init__(self, args: Sequence[Any], cones: Sequence[Any]) -> None:
        self._args, self.cones = tuple(args), cones

    @property
    def args(self) -> tuple[Any, ...]:
        return self._args

    def nargs(self) -> int:
        return len(self._args)

    def getname(self, *_: Any, **__: Any) -> str:
        return "cone_violation"

    def create_node_with_local_data(self, args: Sequence[Any], classtype: Any = None) -> Any:
        return type(self)(args, self.cones)

    def shares(self, items: Sequence[Any]) -> Iterator[tuple[Any, tuple[Any, ...]]]:
        """Each cone with its part of a list that runs like the arguments."""
        remaining = iter(items)
        return ((cone, tuple(islice(remaining, len(cone._terms)))) for cone in self.cones)

    def _apply_operation(self, numbers: Sequence[float]) -> float:
        each = (cone._violation_at(part) for cone, part in self.shares(numbers) if cone.active)
        return max(each, default=0.0)

    def _to_string(self, *_: Any) -> str:
        return f"cone_violation({_names(self.cones)})"


class ConeGuard(ScalarConstraint):
    """Its body is built on demand, so it follows when cones are added, changed or deleted."""

    def __init__(self, cone_type: type) -> None:
        super().__init__(doc="Shows this block's cones to Pyomo's writers and transformations")
        self._cone_type, self._data[None] = cone_type, self
        self._last_expr: Any = None

    @property
    def active(self) -> bool:
        return any(cone.active for cone in self._cones())

    @property
    def expr(self) -> Any:
        """The same object while the cones are unchanged, since fbbt looks it up by identity."""
        _, body, upper = self.to_bounded_expression()
        if self._last_expr is None or _identities(self._last_expr.arg(0)) != _identities(body):
            self._last_expr = InequalityExpression((body, upper), False)
        return self._last_expr

    def to_bounded_expression(self, evaluate_bounds: bool = False) -> tuple[None, Any, int]:
        cones = list(self._cones())
        terms = [term for cone in cones for term in cone._terms]
        return None, OnlyScsAndClarabelTakeCones(terms, cones), 0

    def set_value(self, expr: Any) -> None:
        """Hand rewritten arguments back to the cones. A positive factor changes nothing."""
        lower, body, upper = ConstraintData(expr).to_bounded_expression(evaluate_bounds=True)
        if type(body) is ProductExpression and is_constant(body.arg(0)) and value(body.arg(0)) > 0:
            body = body.arg(1)
        if type(body) is not OnlyScsAndClarabelTakeCones or (lower, upper) != (None, 0):
            raise ValueError(f"cones cannot be rewritten in this way: {_names([*self._cones()])}")
        for cone, terms in list(body.shares(body.args)):
            cone._terms = terms

    def _cones(self) -> Iterator[Any]:
        if (block := self.parent_block()) is not None:
            for component in block.component_objects(self._cone_type, descend_into=False):
                if not component.is_reference():
                    yield from component.values()

    def _pprint(self) -> tuple[Any, ...]:
        return [("Cones", sum(1 for _ in self._cones())), ("Active", self.active)], (), None, None


def guard_cones(block: Any, cone_type: type) -> None:
    if not any(type(part) is ConeGuard for part in block.component_map(Constraint).values()):
        block.add_component(unique_component_name(block, "cone_guard"), ConeGuard(cone_type))


def _identities(body: OnlyScsAndClarabelTakeCones) -> list[int]:
    return [*map(id, body.cones), *map(id, body.args)]


def _names(cones: Sequence[Any]) -> str:
    return ", ".join(dict.fromkeys(cone.parent_component().name for cone in cones))
