"""A modeller's changes as linear forms in the problem's own quantities, if they are such forms."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint, Expression, Objective, Var
from pyomo.core.expr import replace_expressions

from wpmec_pyomo.backends._program import Affine, Products, combination
from wpmec_pyomo.cones import Cone, ExpCone, PowerCone, PSDCone, SecondOrderCone
from wpmec_pyomo.primal.changes._changes import ModelChanges, ReturnedPoint, bounds_of
from wpmec_pyomo.primal.changes._choices import choices
from wpmec_pyomo.primal.model._snapshot import name_of
from wpmec_pyomo.primal.model._state import state_of
from wpmec_pyomo.scenario._keys import LINEAR, MAX_MIN
from wpmec_pyomo.solvers._linear_terms import NotQuadraticError, TermReader

OWN = "own"
QUANTITIES = (
    *("bits", "slot", "charging_time", "fair_bits", "spent", "harvested", "received"),
    *("sent_power", "q_real", "q_imag"),
)
_BOX_WIDTH = 10
_CONES = (ExpCone, PowerCone, SecondOrderCone, PSDCone)


class NotProvableError(Exception):
    """A change lies outside the class that can be proved. The message names it."""

    def __init__(self, part: Any, reason: str) -> None:
        super().__init__(f"{name_of(part)} {reason}")


class LinearColumn(NamedTuple):
    quantity: str
    """One of QUANTITIES, or OWN for a variable of the modeller's."""
    key: Any
    """Its index, or the modeller's variable itself."""


class LinearRow(NamedTuple):
    """form ≥ 0, or form = 0."""

    part: Any
    form: Affine
    is_equation: bool
    sign: int
    """The sign that the component's body has in the form."""


class AffineCone(NamedTuple):
    part: Any
    kind: type
    forms: list[Affine]


class LinearChanges:
    """The objective, rows and cones of a changed model, over numbered columns.

    The constructor raises `NotProvableError` for a change that has no such form.
    """

    def __init__(
        self, model: Any, changes: ModelChanges, point: ReturnedPoint, linearise: bool = False
    ) -> None:
        """With `linearise`, a nonlinear expression is replaced by its tangent at the point."""
        state = state_of(model)
        self._structure, self._reader = state.structure, TermReader()
        self._parts, self._point, self._linearise = state.parts, point, linearise
        self._ours = {id(m) for p in state.parts.values() if p.ctype is Var for m in p.values()}
        self._known: dict[int, LinearColumn] = {}
        self._stand_ins: dict[int, Any] = {}
        for name in QUANTITIES:
            for index, member in state.parts[name].items() if name in state.parts else ():
                self._note(member, LinearColumn(name, index))
        self.assumed = {id(use): number for use, number in choices(model) if not use.fixed}
        """The free binaries `uses`. They are read as constants, so a bound is for their values."""
        self._stand_ins |= self.assumed
        self.fair_users = list(model.users) if state.structure.objective == MAX_MIN else []
        """Those whose bits limit `fair_bits`."""
        self.rows: list[LinearRow] = []
        self.cones: list[AffineCone] = []
        self.columns: list[LinearColumn] = []
        self.boxes: dict[int, tuple[float, float]] = {}
        """By column, the bounds of the modeller's variables. A missing one is put far off."""

        for part in changes.removed + changes.edited:
            if part.ctype not in (Var, Objective):
                advice = "add a constraint beside it, or change the data"
                raise NotProvableError(
                    part, f"is the problem's own, and was rewritten or removed; {advice}"
                )
        for part in changes.new_relations:
            if part.ctype not in (Constraint, Cone, Objective):
                raise NotProvableError(part, f"is a {part.ctype.__name__}")
        objectives = list(model.component_data_objects(Objective, active=True))
        if len(objectives) != 1:
            raise NotProvableError(model, f"has {len(objectives)} active objectives")
        self.objective, self.sign = objectives[0], -int(objectives[0].sense)
        form = self._form(self.objective.expr, self.objective, -self.sign)
        self.maximand = combination((self.sign, form))
        """The objective, as something to maximise."""
        self._require_concave(self.objective, self.maximand)
        for part in changes.in_force:
            if part.ctype is Constraint:
                lower, body, upper = part.to_bounded_expression(evaluate_bounds=True)
                side = (lower is None) - (upper is None)
                self._add_range(part, self._form(body, part, side), lower, upper)
            elif part.ctype is Cone:
                self._add_cone(part)
            elif part.ctype is Var and id(part) in self._ours:
                self._add_variable(part)

    def member(self, number: int) -> Any:
        """The model's variable or expression that a column stands for."""
        quantity, key = self.columns[number]
        return key if quantity == OWN else self._parts[quantity][key]

    @cached_property
    def closed_routes(self) -> set[Any]:
        """The keys of the loads that a row, a bound or a fixing holds at 0."""
        return {
            self.columns[number].key
            for row in self.rows
            if len(row.form.terms) == 1 and row.form.constant == 0
            for number, weight in row.form.terms.items()
            if self.columns[number].quantity == "bits" and (weight < 0 or row.is_equation)
        }

    def _note(self, member: Any, column: LinearColumn) -> None:
        """Make it a column. A stand-in stops the reader from expanding it or taking its value."""
        if member.ctype is Expression or column.quantity == "received":
            stand_in = self._stand_ins[id(member)] = Var()
            stand_in.construct()
            self._known[id(stand_in)] = column
        self._known[id(member)] = column

    def _form(self, expression: Any, owner: Any, side: int = 0) -> Affine:
        """`side` is 1 if the expression is only held down, and -1 if it is only held up."""
        form, products = self._read(expression)
        if self._linearise and (products is None or products):
            form, products = self._read(self._point.tangent(expression))
        if products is None:
            raise NotProvableError(owner, "is not linear")
        self._name_columns(owner)
        if products:
            hint = "; in the conic formulation, a cone could take its place"
            raise NotProvableError(owner, "is not linear" + hint * _is_convex(products, side))
        return form

    def _read(self, expression: Any) -> tuple[Affine, Products | None]:
        """The products are None if the expression is not even quadratic."""
        try:
            return self._reader.read(replace_expressions(expression, self._stand_ins))
        except NotQuadraticError:
            return Affine({}), None

    def _name_columns(self, owner: Any) -> None:
        for variable in self._reader.variables[len(self.columns) :]:
            if (column := self._known.get(id(variable))) is None:
                if id(variable) in self._ours:
                    raise NotProvableError(
                        owner, f"uses {name_of(variable)}, which is internal to a law"
                    )
                far = _BOX_WIDTH * abs(self._point.value(variable)) or 1.0
                lower, upper = variable.bounds
                box = -far if lower is None else lower, far if upper is None else upper
                self.boxes[len(self.columns)] = box
                _require_continuous(variable)
                column = LinearColumn(OWN, variable)
            self.columns.append(column)

    def _add_range(self, part: Any, body: Affine, lower: float | None, upper: float | None) -> None:
        sides = [
            (combination((sign, Affine(body.terms, body.constant - bound))), sign)
            for bound, sign in ((lower, 1), (upper, -1))
            if bound is not None
        ]
        sides = [(form, sign) for form, sign in sides if not self._is_needless(form)]
        for form, _ in sides:
            self._require_concave(part, form)
        is_equation = len(sides) == 2 and lower == upper
        for form, sign in sides[:1] if is_equation else sides:
            self.rows.append(LinearRow(part, form, is_equation, sign))

    def _is_needless(self, form: Affine) -> bool:
        """Whether form ≥ 0 is not convex, but holds at every allocation, as spent ≥ 0 does."""
        if self._not_concave(form) is None:
            return False
        least = form.constant
        for number, weight in form.terms.items():
            quantity, key = self.columns[number]
            if quantity == OWN:
                limits = bounds_of(key)
            else:
                most = self._point.ceiling(self.member(number))
                limits = -most if quantity in ("q_real", "q_imag") else 0.0, most
            least += min(weight * limit for limit in limits)
        return least >= 0

    def _add_cone(self, cone: Any) -> None:
        kind = next((kind for kind in _CONES if isinstance(cone.parent_component(), kind)), None)
        if kind is None:
            raise NotProvableError(cone, "is a cone of no known kind")
        forms = [self._form(argument, cone) for argument in cone.arguments]
        if kind is PSDCone:
            rising = forms[:: cone.order + 1]
        elif kind is ExpCone:
            rising = [combination((-1, forms[0])), forms[2]]
        else:
            rising = forms[: 2 if kind is PowerCone else 1]
        for form in rising:  # The cone holds all the more as one of these grows.
            self._require_concave(cone, form)
        self.cones.append(AffineCone(cone, kind, forms))

    def _add_variable(self, variable: Any) -> None:
        if (column := self._known.get(id(variable))) is None:
            raise NotProvableError(variable, "is internal to a law, and was bounded or fixed")
        _require_continuous(variable)
        lower, upper = (variable.value,) * 2 if variable.fixed else variable.bounds
        if column.quantity in ("bits", "slot", "charging_time"):
            is_unable = column.quantity == "bits" and column.key in self._structure.routes.unable
            if lower is None or lower < 0 or (is_unable and upper != 0):
                raise NotProvableError(variable, "has lost a bound of the problem's own")
        body = Affine({self._reader.column(self._stand_ins.get(id(variable), variable)): 1.0})
        self._name_columns(variable)
        if variable.fixed:
            self._add_range(variable, Affine({}, variable.value), *variable.bounds)
        self._add_range(variable, body, lower, upper)

    def _require_concave(self, part: Any, form: Affine) -> None:
        if not math.isfinite(sum(form.terms.values(), form.constant)):
            raise NotProvableError(part, "holds NaN or infinity")
        if (rewarded := self._not_concave(form)) is not None:
            raise NotProvableError(part, f"rewards {rewarded}, which is not convex")

    def _not_concave(self, form: Affine) -> str | None:
        """A term that a solver would raise through slack in the laws, and not in truth."""
        for number, weight in form.terms.items():
            quantity, k = self.columns[number]
            if quantity == "spent" and weight > 0:
                return f"a larger spent[{k}]"
            if quantity == "harvested" and weight < 0 and self._structure.harvesters[k] != LINEAR:
                return f"a smaller harvested[{k}]"
            if quantity == "fair_bits" and weight < 0:
                return "a smaller fair_bits"
        return None


def _is_convex(products: Products, side: int) -> bool:
    """Whether side × the quadratic form is convex."""
    places = {n: place for place, n in enumerate({n for *pair, _ in products for n in pair})}
    hessian = np.zeros((len(places), len(places)))
    for a, b, weight in products:
        hessian[places[a], places[b]] += side * weight
        hessian[places[b], places[a]] += side * weight
    diagonal = hessian.diagonal()
    if not ((diagonal > 0).all() and np.isfinite(hessian).all()):
        return False
    return bool(np.linalg.eigvalsh(hessian / np.sqrt(np.outer(diagonal, diagonal)))[0] > -1e-12)


def _require_continuous(variable: Any) -> None:
    if not (variable.fixed or variable.is_continuous()):
        raise NotProvableError(variable, "is an integer variable")
