"""The coefficients of affine and quadratic Pyomo expressions, at the parameters' present values."""

from collections.abc import Callable
from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import expr as ex
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.repn import generate_standard_repn

from wpmec_pyomo.backends._program import Affine, Products

Terms = dict[int, float]


class NotQuadraticError(Exception):
    pass


class _NeedsPyomoWalker(Exception):
    """The expression has a node that `TermReader` leaves to Pyomo's own walker."""


class TermReader:
    """Numbers each free variable that it meets, even one whose coefficient is 0.

    Pyomo's general walk costs several times a small solve, so the usual nodes are read here.
    Each method adds scale × its node to the terms, and returns scale × the node's constant.
    """

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self.fixed: dict[int, Any] = {}
        """The fixed variables that it met, by id."""
        self._columns: dict[int, int] = {}
        self._named: dict[int, Affine] = {}

    def read(self, expression: Any) -> tuple[Affine, Products]:
        """The affine part, and the products as (column, column, coefficient)."""
        terms: Terms = {}
        products: Products = ()
        try:
            constant = _READERS[type(expression)](self, expression, 1.0, terms)
        except (_NeedsPyomoWalker, ZeroDivisionError, RecursionError):
            terms, constant, products = self._read_by_pyomo(expression)
        if 0 in terms.values():
            terms = {column: value for column, value in terms.items() if value}
        return Affine(terms, float(constant)), products

    def column(self, variable: Any) -> int:
        column = self._columns.get(id(variable))
        if column is None:
            column = self._columns[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return column

    def _read_by_pyomo(self, expression: Any) -> tuple[Terms, float, Products]:
        try:
            form = generate_standard_repn(expression, quadratic=True)
        except RecursionError:
            form = generate_standard_repn(_Flattener().walk_expression(expression), quadratic=True)
        if form.nonlinear_expr is not None:
            raise NotQuadraticError
        for variable in ex.identify_variables(expression):
            if variable.fixed:
                self.fixed[id(variable)] = variable
            else:
                self.column(variable)
        linear = zip(form.linear_vars, form.linear_coefs, strict=True)
        pairs = zip(form.quadratic_vars, form.quadratic_coefs, strict=True)
        return (
            {self.column(variable): float(value) for variable, value in linear},
            form.constant,
            [(self.column(a), self.column(b), float(value)) for (a, b), value in pairs if value],
        )

    def _number(self, node: Any, scale: float, terms: Terms) -> float:
        return scale * float(node)

    def _parameter(self, node: Any, scale: float, terms: Terms) -> float:
        return scale * float(node())

    def _variable(self, node: Any, scale: float, terms: Terms) -> float:
        if node.fixed:
            if node.value is None:
                raise ValueError(f"{node.name} is fixed, but has no value")
            self.fixed[id(node)] = node
            return scale * float(node.value)
        column = self.column(node)
        terms[column] = terms.get(column, 0.0) + scale
        return 0.0

    def _sum(self, node: Any, scale: float, terms: Terms) -> float:
        constant = 0.0
        for part in node.args:
            constant += _READERS[type(part)](self, part, scale, terms)
        return constant

    def _negation(self, node: Any, scale: float, terms: Terms) -> float:
        (part,) = node.args
        return _READERS[type(part)](self, part, -scale, terms)

    def _product(self, node: Any, scale: float, terms: Terms) -> float:
        left, right = node.args
        if type(left) is not float:
            found: Terms = {}
            factor = _READERS[type(left)](self, left, 1.0, found)
            if found:
                return _added(Affine(found, factor), scale * self._constant(right), terms)
            left = factor
        return _READERS[type(right)](self, right, scale * left, terms)

    def _quotient(self, node: Any, scale: float, terms: Terms) -> float:
        above, below = node.args
        return _READERS[type(above)](self, above, scale / self._constant(below), terms)

    def _function(self, node: Any, scale: float, terms: Terms) -> float:
        return scale * float(node._apply_operation([self._constant(part) for part in node.args]))

    def _named_expression(self, node: Any, scale: float, terms: Terms) -> float:
        if (known := self._named.get(id(node))) is None:
            found: Terms = {}
            constant = _READERS[type(node.expr)](self, node.expr, 1.0, found)
            known = self._named[id(node)] = Affine(found, constant)
        return _added(known, scale, terms)

    def _unsupported(self, node: Any, scale: float, terms: Terms) -> float:
        raise _NeedsPyomoWalker

    def _constant(self, node: Any) -> float:
        found: Terms = {}
        constant = _READERS[type(node)](self, node, 1.0, found)
        if found:
            raise _NeedsPyomoWalker
        return constant


class _Flattener(ex.StreamBasedExpressionVisitor):
    """Rewrites an expression that is too deep for recursion, by expanding it level by level."""

    def beforeChild(self, node: Any, child: Any, index: int) -> tuple[bool, Any]:
        return type(child) not in native_numeric_types and child.is_expression_type(), child

    def exitNode(self, node: Any, arguments: list[Any]) -> Any:
        if node.is_named_expression_type():
            return arguments[0]
        rebuilt = node.create_node_with_local_data(tuple(arguments))
        if not rebuilt.is_numeric_type():
            return rebuilt
        form = generate_standard_repn(rebuilt, quadratic=True)
        if form.nonlinear_expr is not None:
            raise NotQuadraticError
        return form.to_expression(sort=False)


def _added(row: Affine, scale: float, terms: Terms) -> float:
    for column, value in row.terms.items():
        terms[column] = terms.get(column, 0.0) + scale * value
    return scale * row.constant


Reader = Callable[[TermReader, Any, float, Terms], float]


class _Readers(dict[type, Reader]):
    def __missing__(self, kind: type) -> Reader:
        known = (
            (tuple(native_numeric_types), TermReader._number),
            (VarData, TermReader._variable),
            ((ParamData, ex.numvalue.NumericConstant), TermReader._parameter),
            (NamedExpressionData, TermReader._named_expression),
            (ex.SumExpression, TermReader._sum),
            (ex.NegationExpression, TermReader._negation),
            (ex.ProductExpression, TermReader._product),
            (ex.DivisionExpression, TermReader._quotient),
            ((ex.PowExpression, ex.UnaryFunctionExpression), TermReader._function),
        )
        fitting = (reader for kinds, reader in known if issubclass(kind, kinds))
        return self.setdefault(kind, next(fitting, TermReader._unsupported))


_READERS = _Readers()
