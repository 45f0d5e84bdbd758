"""A modeller's changes as linear forms in the problem's own quantities, if they are such forms."""

import math
from typing import Any, NamedTuple

from pyomo.core import Constraint, Expression, Objective, Var
from pyomo.core.expr import replace_expressions

from wpmec_pyomo.backends._program import Affine, combination
from wpmec_pyomo.cones import Cone, ExpCone, PowerCone, PSDCone, SecondOrderCone
from wpmec_pyomo.primal.changes._changes import Changes
from wpmec_pyomo.primal.model._origin import origin_of
from wpmec_pyomo.scenario._values import LINEAR
from wpmec_pyomo.solvers._linear_terms import NotQuadraticError, TermReader

OWN = "own"
QUANTITIES = ("bits", "slot", "spent", "harvested", "received", "sent_power", "q_real", "q_imag")
_CONES = (ExpCone, PowerCone, SecondOrderCone, PSDCone)


class NoProof(Exception):
    """A change lies outside the class that can be proved. The message names it."""

    def __init__(self, part: Any, reason: str) -> None:
        super().__init__(f"{part.name} {reason}")


class Column(NamedTuple):
    quantity: str
    """One of QUANTITIES, or OWN for a variable of the modeller's."""
    key: Any
    """Its index, or the modeller's variable itself."""


class Row(NamedTuple):
    """form ≥ 0, or form = 0."""

    part: Any
    form: Affine
    is_equation: bool
    sign: int
    """Of the component's body in the form."""


class ConeRows(NamedTuple):
    part: Any
    kind: type
    forms: list[Affine]


class LinearChanges:
    def __init__(self, model: Any, changes: Changes) -> None:
        origin = origin_of(model)
        self._layout, self._reader = origin.layout, TermReader()
        self._ours = {id(m) for p in origin.parts.values() if p.ctype is Var for m in p.values()}
        self._known: dict[int, Column] = {}
        self._stand_ins: dict[int, Any] = {}
        for name in QUANTITIES:
            for index, member in origin.parts[name].items() if name in origin.parts else ():
                self._note(member, Column(name, index))
        self.rows: list[Row] = []
        self.cones: list[ConeRows] = []
        self.columns: list[Column] = []

        for part in changes.removed + changes.edited:
            is_bounded = part.ctype is Var and part.model() is model
            if not (is_bounded or part.ctype is Objective):
                advice = "add a constraint beside it, or change the data"
                raise NoProof(part, f"is the problem's own, and was rewritten or removed; {advice}")
        for part in changes.new_relations:
            if part.ctype not in (Constraint, Cone, Objective):
                raise NoProof(part, f"is a {part.ctype.__name__}")
        objectives = list(model.component_data_objects(Objective, active=True))
        if len(objectives) != 1:
            raise NoProof(model, f"has {len(objectives)} active objectives")
        self.objective, self.sign = objectives[0], -int(objectives[0].sense)
        self.gain = combination((self.sign, self._form(self.objective.expr, self.objective)))
        """The objective, as something to maximise."""
        self._require_concave(self.objective, self.gain)
        for part in changes.in_force:
            if part.ctype is Constraint:
                lower, body, upper = part.to_bounded_expression(evaluate_bounds=True)
                self._add_range(part, self._form(body, part), lower, upper)
            elif part.ctype is Cone:
                self._add_cone(part)
            elif part.ctype is Var and id(part) in self._ours:
                self._add_variable(part)

    def _note(self, member: Any, column: Column) -> None:
        """Reading would expand a named expression, and take fixed beams for constants."""
        if member.ctype is Expression or column.quantity == "received":
            stand_in = self._stand_ins[id(member)] = Var()
            stand_in.construct()
            self._known[id(stand_in)] = column
        self._known[id(member)] = column

    def _form(self, expression: Any, owner: Any) -> Affine:
        try:
            form, products = self._reader.read(replace_expressions(expression, self._stand_ins))
        except NotQuadraticError:
            raise NoProof(owner, "is not linear") from None
        if products:
            raise NoProof(owner, "is not linear; a cone could take its place")
        self._name_columns(owner)
        return form

    def _name_columns(self, owner: Any) -> None:
        for variable in self._reader.variables[len(self.columns) :]:
            if (column := self._known.get(id(variable))) is None:
                if id(variable) in self._ours:
                    raise NoProof(owner, f"uses {variable.name}, which is internal to a law")
                if None in variable.bounds:
                    raise NoProof(variable, "needs a lower and an upper bound")
                _require_continuous(variable)
                column = Column(OWN, variable)
            self.columns.append(column)

    def _add_range(self, part: Any, body: Affine, lower: float | None, upper: float | None) -> None:
        for bound, sign in ((lower, 1), (None if lower == upper else upper, -1)):
            if bound is not None:
                form = combination((sign, Affine(body.terms, body.constant - bound)))
                self._require_concave(part, form)
                if lower == upper:
                    self._require_concave(part, combination((-1, form)))
                self.rows.append(Row(part, form, lower == upper, sign))

    def _add_cone(self, cone: Any) -> None:
        kind = next((kind for kind in _CONES if isinstance(cone.parent_component(), kind)), None)
        if kind is None:
            raise NoProof(cone, "is a cone of no known kind")
        forms = [self._form(argument, cone) for argument in cone.arguments]
        if kind is PSDCone:
            rising = forms[:: cone.order + 1]
        elif kind is ExpCone:
            rising = [combination((-1, forms[0])), forms[2]]
        else:
            rising = forms[: 2 if kind is PowerCone else 1]
        for form in rising:  # The cone holds all the more as one of these grows.
            self._require_concave(cone, form)
        self.cones.append(ConeRows(cone, kind, forms))

    def _add_variable(self, variable: Any) -> None:
        if (column := self._known.get(id(variable))) is None:
            raise NoProof(variable, "is internal to a law, and was bounded or fixed")
        _require_continuous(variable)
        lower, upper = (variable.value,) * 2 if variable.fixed else variable.bounds
        if column.quantity in ("bits", "slot"):
            is_unable = column.quantity == "bits" and column.key not in self._layout.working
            if lower is None or lower < 0 or (is_unable and upper != 0):
                raise NoProof(variable, "has lost a bound of the problem's own")
        body = Affine({self._reader.column(self._stand_ins.get(id(variable), variable)): 1.0})
        self._name_columns(variable)
        if variable.fixed:
            self._add_range(variable, Affine({}, variable.value), *variable.bounds)
        self._add_range(variable, body, lower, upper)

    def _require_concave(self, part: Any, form: Affine) -> None:
        """A solver would meet the opposite limits through slack in the laws, not in truth."""
        if not math.isfinite(sum(form.terms.values(), form.constant)):
            raise NoProof(part, "holds NaN or infinity")
        for number, weight in form.terms.items():
            quantity, k = self.columns[number]
            if quantity == "spent" and weight > 0:
                raise NoProof(part, f"rewards a larger spent[{k}], which is not convex")
            if quantity == "harvested" and weight < 0 and self._layout.harvesters[k] != LINEAR:
                raise NoProof(part, f"rewards a smaller harvested[{k}], which is not convex")


def _require_continuous(variable: Any) -> None:
    if not (variable.fixed or variable.is_continuous()):
        raise NoProof(variable, "is an integer variable")
