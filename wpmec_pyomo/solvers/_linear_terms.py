"""The coefficients and the constant of an affine Pyomo expression."""

from collections.abc import Sequence
from typing import Any

from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.repn import generate_standard_repn

Terms = Sequence[tuple[float, Any]]


class NotAffineError(Exception):
    pass


def linear_terms(expression: Any) -> tuple[Terms, float]:
    """Each free variable appears once, with a coefficient that is not zero."""
    if (plain := _plain_terms(expression)) is not None:
        return plain, 0.0
    form = generate_standard_repn(expression, quadratic=False)
    if form.nonlinear_expr is not None:
        raise NotAffineError
    return list(zip(form.linear_coefs, form.linear_vars, strict=True)), float(form.constant)


def _plain_terms(expression: Any) -> Terms | None:
    """Most entries of a cone are a few numbers times variables, for which Pyomo's walk is slow."""
    parts = expression.args if type(expression) is LinearExpression else (expression,)
    terms = {}
    for part in parts:
        if type(part) is MonomialTermExpression:
            coefficient, variable = part.args
        elif isinstance(part, VarData):
            coefficient, variable = 1.0, part
        else:
            return None
        if type(coefficient) is not float or not coefficient or variable.fixed:
            return None
        terms[id(variable)] = coefficient, variable
    return list(terms.values()) if len(terms) == len(parts) else None
