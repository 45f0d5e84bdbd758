"""Lagrange multipliers for a changed model: the solver's, or those of an auxiliary program.

Any values give a valid bound, once each lies in its dual cone.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Block, ConstraintList, Objective, Var, maximize, quicksum, value

from wpmec_pyomo.backends import backend
from wpmec_pyomo.backends._program import Affine, Controls, Outcome, combination
from wpmec_pyomo.cones import ExpCone, PowerCone, PSDCone, SecondOrderCone
from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.primal.changes._changes import bounds_of
from wpmec_pyomo.primal.changes._linear import OWN, AffineCone, LinearChanges
from wpmec_pyomo.primal.model._cache import ReusableModel
from wpmec_pyomo.primal.model._data import ModelStructure
from wpmec_pyomo.primal.model._routes import objective_of
from wpmec_pyomo.primal.model._scaling import TypicalSizes
from wpmec_pyomo.primal.model._state import CONIC, ModelState
from wpmec_pyomo.primal.model._values import load_answer, read_duals
from wpmec_pyomo.solvers._conic import Clarabel

# Keeps a multiplier inside its cone whatever the rounding.
_MARGIN = 1e-14
# A reduced cost below this share of its terms is what a solver leaves of a zero.
_RESIDUAL = 1e-3


class ChangeMultipliers(NamedTuple):
    """Each is the rise in the maximand when its constraint is relaxed by one unit."""

    energy: Array
    reception: Array
    fairness: Array
    """v, under max-min. Only its proportions count."""
    rows: Array
    cones: list[Array]

    @classmethod
    def read(
        cls, model: Any, changes: LinearChanges, sign: int, rows: Array, cones: Sequence[Any]
    ) -> "ChangeMultipliers":
        """From a model's duals. `sign` is 1 if it maximises, and `rows` are those of the forms."""
        duals, rows = getattr(model, "dual", ComponentMap()), _finite(-sign * rows)
        is_equation = [row.is_equation for row in changes.rows]
        given = (np.ravel(duals.get(cone, 0.0)) for cone in cones)
        return cls(
            np.abs(_finite(read_duals(model, "energy_budget", model.nodes))),
            sign * _finite(read_duals(model, "reception", model.nodes)),
            np.abs(_finite(read_duals(model, "fairness", changes.fair_users))),
            np.where(is_equation, rows, np.maximum(rows, 0.0)),
            [
                _into_dual_cone(cone, np.resize(_finite(-sign * dual), len(cone.forms)))
                for cone, dual in zip(changes.cones, given, strict=True)
            ],
        )

    @classmethod
    def from_solver(cls, model: Any, changes: LinearChanges) -> "ChangeMultipliers":
        """Bounds and fixed variables have no duals there, and get 0."""
        duals = getattr(model, "dual", ComponentMap())
        rows = np.array([row.sign * duals.get(row.part, 0.0) for row in changes.rows], float)
        return cls.read(model, changes, changes.sign, rows, [cone.part for cone in changes.cones])

    def variants(self, changes: LinearChanges) -> Iterator["ChangeMultipliers"]:
        """Candidates: these, a balanced copy, and copies that weight forbidding rows far more.

        A row such as `antenna_power[1] <= 0` adds no constant to the bound, and its optimal
        multiplier is infinite.
        """
        yield self
        if (balanced := self._balanced(changes)) is not None:
            yield balanced
        forbids = [
            y and not row.form.constant and all(y * w < 0 for w in row.form.terms.values())
            for y, row in zip(self.rows, changes.rows, strict=True)
        ]
        for factor in (1e2, 1e4) if any(forbids) else ():
            yield self._replace(rows=np.where(forbids, factor, 1.0) * self.rows)

    def additions(self, changes: LinearChanges) -> list[list[tuple[float, Affine]]]:
        """The weighted forms that the maximand, each row and each cone add to the Lagrangian."""
        rows = zip(self.rows.tolist(), changes.rows, strict=True)
        cones = zip(self.cones, changes.cones, strict=True)
        return [
            [(1.0, changes.maximand)],
            *([(y, row.form)] for y, row in rows),
            *([*zip(dual.tolist(), cone.forms, strict=True)] for dual, cone in cones),
        ]

    def _balanced(self, changes: LinearChanges) -> "ChangeMultipliers | None":
        """A copy rescaled by least squares, so that interior variables have no reduced cost.

        A solver leaves a small one, which a wide bound would multiply.
        """
        own = {n: bounds_of(changes.columns[n].key) for n in changes.boxes}
        forms = [combination(*addition).terms for addition in self.additions(changes)]
        terms = np.reshape([form.get(n, 0.0) for n in own for form in forms], (-1, len(forms)))
        sizes = np.abs(terms).sum(axis=1)
        is_free = np.abs(terms.sum(axis=1)) < _RESIDUAL * sizes
        if not is_free.any():
            return None
        # What rounding leaves should point to the nearer bound.
        sides = [(-lower > upper) - (-lower < upper) for lower, upper in own.values()]
        aims = 10 * _MARGIN * np.array(sides)[is_free]
        terms = terms[is_free] / sizes[is_free, None]
        steps = np.linalg.lstsq(terms[:, 1:], aims - terms.sum(axis=1))[0]
        of_rows, of_cones = np.split(np.maximum(1 + steps, 0.0), [len(self.rows)])
        cones = [factor * dual for factor, dual in zip(of_cones, self.cones, strict=True)]
        return self._replace(rows=of_rows * self.rows, cones=cones)

    def zeroed(self) -> "ChangeMultipliers":
        cones = [0 * dual for dual in self.cones]
        return self._replace(
            energy=0 * self.energy, reception=0 * self.reception, rows=0 * self.rows, cones=cones
        )


def _finite(numbers: Array) -> Array:
    return np.where(np.isfinite(numbers), numbers, 0.0)


def _into_dual_cone(cone: AffineCone, dual: Array) -> Array:
    if cone.kind is SecondOrderCone:
        return np.append(max(dual[0], np.linalg.norm(dual[1:]) * (1 + _MARGIN)), dual[1:])
    if cone.kind is ExpCone:
        u, v, w = dual
        if not u < 0 < w:
            return np.array([0.0, max(v, 0.0), max(w, 0.0)])
        least = u * (1 + (ratio := math.log(w) - math.log(-u)))
        return np.array([u, max(v, least - _MARGIN * u * (1 + abs(ratio))), w])
    if cone.kind is PowerCone:
        u, v, alpha = max(dual[0], 0.0), max(dual[1], 0.0), cone.part.alpha
        most = (u / alpha) ** alpha * (v / (1 - alpha)) ** (1 - alpha) * (1 - _MARGIN)
        return np.array([u, v, np.clip(dual[2], -most, most)])
    matrix = dual.reshape(cone.part.order, -1)
    lengths = np.sqrt(np.abs(matrix.diagonal()))
    units = np.outer(lengths, lengths)  # Rows of very different sizes keep their digits.
    weights, vectors = np.linalg.eigh((matrix + matrix.T) / np.where(units > 0, 2 * units, np.inf))
    return (units * ((vectors * (np.maximum(weights, 0) + _MARGIN)) @ vectors.T)).ravel()


class AuxiliaryProgram:
    """The changed model as a cone program, which Clarabel solves scaled around the answer.

    A solver gives no multipliers for fixed variables, and a sloppy one gives poor ones. This only
    supplies better ones, or refutes an answer: the allocation stays the modeller's solver's.
    """

    def __init__(self, state: ModelState, sizes: TypicalSizes, changes: LinearChanges) -> None:
        structure = ModelStructure.of(sizes.batch, state.structure.basis)
        self.reusable, self.changes = ReusableModel(CONIC, structure, sizes.batch), changes
        m = self.reusable.model
        objective_of(m).deactivate()
        block = m.changes = Block(concrete=True)
        own = {n: key for n, (quantity, key) in enumerate(changes.columns) if quantity == OWN}
        block.own = Var(list(own), bounds=lambda _, n: own[n].bounds)
        self._columns = [
            block.own[n] if quantity == OWN else m.component(quantity)[key]
            for n, (quantity, key) in enumerate(changes.columns)
        ]
        block.maximand = Objective(expr=self._expression(changes.maximand), sense=maximize)
        block.rows = ConstraintList()
        self.rows = [self._add_row(row.form, row.is_equation) for row in changes.rows]
        self.cones = [self._cone(cone) for cone in changes.cones]
        for number, cone in enumerate(self.cones):
            block.add_component(f"cone_{number}", cone)

    def multipliers(
        self, sizes: TypicalSizes, series_below: float, maximand: float
    ) -> ChangeMultipliers | None:
        if self._solve(sizes, series_below, maximand) is None:
            return None
        m = self.reusable.model
        rows = np.array([0.0 if row is None else m.dual.get(row, 0.0) for row in self.rows], float)
        return ChangeMultipliers.read(m, self.changes, 1, rows, self.cones)

    def optimum(self, sizes: TypicalSizes, series_below: float, maximand: float) -> Array | None:
        """Each column's value, with the modeller's variables inside their boxes."""
        for number, box in self.changes.boxes.items():
            self._columns[number].bounds = box
        if self._solve(sizes, series_below, maximand) != Outcome.OPTIMAL:
            return None
        return np.array([value(column, exception=False) for column in self._columns], float)

    def _solve(self, sizes: TypicalSizes, series_below: float, maximand: float) -> Outcome | None:
        m = self.reusable.prepare(sizes, series_below)
        m.scaling_factor[m.changes.maximand] = 1 / (abs(maximand) or 1.0)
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
        return self.reusable.model.changes.rows.add(
            (0, self._expression(form), 0 if is_equation else None)
        )

    def _cone(self, cone: AffineCone) -> Any:
        arguments = [self._expression(form) for form in cone.forms]
        if cone.kind is SecondOrderCone:
            return SecondOrderCone(arguments[0], arguments[1:])
        if cone.kind is PSDCone:
            order = cone.part.order
            return PSDCone([arguments[i : i + order] for i in range(0, len(arguments), order)])
        return cone.kind(*arguments, *[cone.part.alpha] if cone.kind is PowerCone else [])
