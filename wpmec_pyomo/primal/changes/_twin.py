"""Better multipliers for a changed model, from a cone program that is scaled around its answer.

A solver gives none for fixed variables, and a sloppy one gives poor ones. Only multipliers are
taken from here: the allocation stays the modeller's solver's, and the bound is recomputed.
"""

from typing import Any

import numpy as np
from pyomo.core import Block, ConstraintList, Objective, Var, maximize, quicksum, value

from wpmec_pyomo.backends._program import Affine, Controls, Outcome
from wpmec_pyomo.backends._registry import backend
from wpmec_pyomo.cones import PowerCone, PSDCone, SecondOrderCone
from wpmec_pyomo.primal.changes._linear import OWN, ConeRows, LinearChanges
from wpmec_pyomo.primal.changes._multipliers import Multipliers
from wpmec_pyomo.primal.model._data import Layout
from wpmec_pyomo.primal.model._origin import CONIC, Origin
from wpmec_pyomo.primal.model._sizes import Sizes
from wpmec_pyomo.primal.model._values import load_answer
from wpmec_pyomo.primal.model._workbench import Workbench
from wpmec_pyomo.scenario._values import Array
from wpmec_pyomo.solvers._conic import Clarabel


class Twin:
    def __init__(self, origin: Origin, sizes: Sizes, changes: LinearChanges) -> None:
        layout = Layout.of(sizes.batch, origin.layout.basis)
        self.bench, self.changes = Workbench(CONIC, layout, origin.scenario, sizes.batch), changes
        m = self.bench.model
        m.total_bits.deactivate()
        mine = m.mine = Block(concrete=True)
        own = {n: key for n, (quantity, key) in enumerate(changes.columns) if quantity == OWN}
        mine.own = Var(list(own), bounds=lambda _, n: own[n].bounds)
        self._columns = [
            mine.own[n] if quantity == OWN else m.component(quantity)[key]
            for n, (quantity, key) in enumerate(changes.columns)
        ]
        mine.gain = Objective(expr=self._expression(changes.gain), sense=maximize)
        mine.rows = ConstraintList()
        self.rows = [self._add_row(row.form, row.is_equation) for row in changes.rows]
        self.cones = [self._cone(cone) for cone in changes.cones]
        for number, cone in enumerate(self.cones):
            mine.add_component(f"cone_{number}", cone)

    def multipliers(self, sizes: Sizes, series_below: float, gain: float) -> Multipliers | None:
        if self._solve(sizes, series_below, gain) is None:
            return None
        m = self.bench.model
        rows = np.array([0.0 if row is None else m.dual.get(row, 0.0) for row in self.rows], float)
        return Multipliers.read(m, self.changes, 1, rows, self.cones)

    def optimum(self, sizes: Sizes, series_below: float, gain: float) -> Array | None:
        """Each column's value, with the modeller's variables inside their boxes."""
        for number, box in self.changes.boxes.items():
            self._columns[number].bounds = box
        if self._solve(sizes, series_below, gain) != Outcome.OPTIMAL:
            return None
        return np.array([value(column, exception=False) for column in self._columns], float)

    def _solve(self, sizes: Sizes, series_below: float, gain: float) -> Outcome | None:
        m = self.bench.prepare(sizes, series_below)
        m.scaling_factor[m.mine.gain] = 1 / (abs(gain) or 1.0)
        answer = Clarabel().answer(m, Controls(backend("clarabel").tolerances(1e-10)))
        if not answer.has_point:
            return None
        load_answer(m, answer)
        return answer.outcome

    def _expression(self, form: Affine) -> Any:
        return (
            quicksum(weight * self._columns[n] for n, weight in form.terms.items()) + form.constant
        )

    def _add_row(self, form: Affine, is_equation: bool) -> Any:
        if not form.terms:
            return None
        return self.bench.model.mine.rows.add(
            (0, self._expression(form), 0 if is_equation else None)
        )

    def _cone(self, cone: ConeRows) -> Any:
        arguments = [self._expression(form) for form in cone.forms]
        if cone.kind is SecondOrderCone:
            return SecondOrderCone(arguments[0], arguments[1:])
        if cone.kind is PSDCone:
            order = cone.part.order
            return PSDCone([arguments[i : i + order] for i in range(0, len(arguments), order)])
        return cone.kind(*arguments, *[cone.part.alpha] if cone.kind is PowerCone else [])
