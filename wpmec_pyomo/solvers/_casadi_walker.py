"""Translate Pyomo expressions into CasADi's, which supply exact derivatives."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import casadi
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as ex
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from wpmec_pyomo.solvers._model_parts import ModelParts

_FUNCTIONS = {"abs": casadi.fabs} | {
    name: getattr(casadi, name)
    for name in (
        "exp", "log", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh",
        "asin", "acos", "atan", "asinh", "acosh", "atanh", "ceil", "floor",
    )
}  # fmt: skip


def _less(strict: bool, left: Any, right: Any) -> Any:
    return left < right if strict else left <= right


_OPERATIONS: tuple[tuple[type, Callable[..., Any]], ...] = (
    (ex.SumExpression, lambda node, *terms: reduce(operator.add, terms, 0.0)),
    (ex.ProductExpression, lambda node, a, b: a * b),
    (ex.DivisionExpression, lambda node, a, b: a / b),
    (ex.PowExpression, lambda node, a, b: a**b),
    (ex.NegationExpression, lambda node, a: -a),
    (ex.UnaryFunctionExpression, lambda node, a: _FUNCTIONS[node.getname()](a)),
    (ex.Expr_ifExpression, lambda node, *parts: casadi.if_else(*parts)),
    (ex.EqualityExpression, lambda node, a, b: a == b),
    (ex.InequalityExpression, lambda node, a, b: _less(node.strict, a, b)),
    (
        ex.RangedExpression,
        lambda node, a, b, c: _less(node.strict[0], a, b) * _less(node.strict[1], b, c),
    ),
)


class CasadiWalker(StreamBasedExpressionVisitor):
    """Each free variable becomes a symbol in scaled units; all else that is fixed, a number."""

    def __init__(self, parts: ModelParts) -> None:
        super().__init__()
        self.parts = parts
        self.variables: list[Any] = []
        self.symbols: list[Any] = []
        self.factors: list[float] = []
        self._known: dict[int, Any] = {}
        self._owner: Any = None

    def translate(self, expression: Any, owner: Any) -> Any:
        self._owner = owner
        try:
            return casadi.SX(self.walk_expression(expression))
        except (ArithmeticError, TypeError) as error:
            raise self.parts.refusal(owner, f"cannot be evaluated: {error}") from error

    def initializeWalker(self, expression: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, node: Any, child: Any, index: int) -> tuple[bool, Any]:
        if type(child) in native_types:
            return False, float(child)
        if id(child) in self._known:
            return False, self._known[id(child)]
        if not child.is_potentially_variable() or (child.is_variable_type() and child.fixed):
            return False, float(ex.value(child))
        if child.is_expression_type():
            return True, None
        self.parts.require_continuous(child)
        self.variables.append(child)
        self.symbols.append(casadi.SX.sym(f"x{len(self.symbols)}"))
        self.factors.append(self.parts.factor(child) or 1.0)
        self._known[id(child)] = self.symbols[-1] * (1 / self.factors[-1])
        return False, self._known[id(child)]

    def exitNode(self, node: Any, arguments: list[Any]) -> Any:
        if node.is_named_expression_type():
            self._known[id(node)] = arguments[0]
            return arguments[0]
        for kind, operation in _OPERATIONS:
            if isinstance(node, kind):
                return operation(node, *arguments)
        raise self.parts.refusal(
            self._owner, f"uses {node.getname()}; only an Ipopt executable can evaluate that"
        )
