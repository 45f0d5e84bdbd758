"""Translate Pyomo expressions into CasADi's, which supply exact derivatives."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import casadi
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as ex
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from wpmec_pyomo._interrupts import HeldInterrupt
from wpmec_pyomo.solvers._model_parts import ModelParts, UnsupportedModelError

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
    """Each free variable becomes a symbol; parameters and fixed variables become numbers."""

    def __init__(self, parts: ModelParts, interrupt: HeldInterrupt, is_embedded: bool) -> None:
        super().__init__()
        self.parts, self.interrupt, self.is_embedded = parts, interrupt, is_embedded
        self.variables: list[Any] = []
        self.symbols: list[Any] = []
        self.fixed: dict[int, Any] = {}
        """The fixed variables that it met, by id."""
        self.calls_external: set[int] = set()
        """The ids of parts that only an executable can evaluate. They get a placeholder
        expression in the same variables."""
        self._known: dict[int, Any] = {}
        self._owner: Any = None
        self._external_calls = 0

    def translate(self, expression: Any, owner: Any) -> Any:
        self._owner, before = owner, self._external_calls
        try:
            translated = casadi.SX(self.walk_expression(expression))
        except UnsupportedModelError:
            raise
        except (ArithmeticError, TypeError, ValueError, OSError, RuntimeError) as error:
            raise self.parts.refusal(owner, f"cannot be evaluated: {error}") from error
        if self._external_calls > before:
            self.calls_external.add(id(owner))
            self._known = {id(v): x for v, x in zip(self.variables, self.symbols, strict=True)}
        if translated.is_constant() and not translated.is_regular():
            raise self.parts.refusal(owner, "holds NaN or infinity")
        return translated

    def initializeWalker(self, expression: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, node: Any, child: Any, index: int) -> tuple[bool, Any]:
        if type(child) in native_types or not hasattr(child, "is_potentially_variable"):
            return False, child if isinstance(child, str) else self._number(child)
        if id(child) in self._known:
            return False, self._known[id(child)]
        if not child.is_potentially_variable() or (child.is_variable_type() and child.fixed):
            if child.is_variable_type():
                if child.value is None:
                    raise ValueError(f"{child.name} is fixed, but has no value")
                self.fixed[id(child)] = child
            return self.beforeChild(node, ex.value(child), index)
        if child.is_expression_type():
            self.interrupt.check()
            return True, None
        self.variables.append(child)
        self.symbols.append(casadi.SX.sym(f"x{len(self.symbols)}"))
        self._known[id(child)] = self.symbols[-1]
        return False, self.symbols[-1]

    def exitNode(self, node: Any, arguments: list[Any]) -> Any:
        if node.is_named_expression_type():
            self._known[id(node)] = arguments[0]
            return arguments[0]
        for kind, operation in _OPERATIONS:
            if isinstance(node, kind):
                return operation(node, *arguments)
        if all(isinstance(argument, float | str) for argument in arguments):
            return self._number(ex.value(node))
        if self.is_embedded or not isinstance(node, ex.ExternalFunctionExpression):
            hint = "; only an Ipopt executable can evaluate that"
            is_external = isinstance(node, ex.ExternalFunctionExpression)
            raise self.parts.refusal(self._owner, f"uses {node.getname()}{hint * is_external}")
        self._external_calls += 1
        return sum(casadi.sin(part) for part in arguments if not isinstance(part, str))

    def _number(self, number: Any) -> float:
        if math.isnan(number := float(number)):
            raise self.parts.refusal(self._owner, "holds NaN or infinity")
        return number
