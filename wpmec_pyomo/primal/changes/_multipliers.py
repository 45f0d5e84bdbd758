"""Multipliers for a changed model. Any values will do, once each lies in its dual cone."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap

from wpmec_pyomo.backends._program import Affine, combination
from wpmec_pyomo.cones import ExpCone, PowerCone, SecondOrderCone
from wpmec_pyomo.primal.changes._linear import ConeRows, LinearChanges
from wpmec_pyomo.primal.changes._violations import bounds_of
from wpmec_pyomo.primal.model._values import read_duals
from wpmec_pyomo.scenario._values import Array

# Keeps a multiplier inside its cone whatever the rounding.
_MARGIN = 1e-14
# A reduced cost below this share of its terms is what a solver leaves of a zero.
_TRACE = 1e-3


class Multipliers(NamedTuple):
    """Each is the gain for a unit more room in its constraint."""

    energy: Array
    reception: Array
    rows: Array
    cones: list[Array]

    @classmethod
    def read(
        cls, model: Any, changes: LinearChanges, sign: int, rows: Array, cones: Sequence[Any]
    ) -> "Multipliers":
        """From a model's duals. `sign` is 1 if it maximises, and `rows` are those of the forms."""
        duals, rows = getattr(model, "dual", ComponentMap()), _finite(-sign * rows)
        is_equation = [row.is_equation for row in changes.rows]
        given = (np.ravel(duals.get(cone, 0.0)) for cone in cones)
        return cls(
            np.abs(_finite(read_duals(model, "energy_budget", model.nodes))),
            sign * _finite(read_duals(model, "reception", model.nodes)),
            np.where(is_equation, rows, np.maximum(rows, 0.0)),
            [
                _into_dual_cone(cone, np.resize(_finite(-sign * dual), len(cone.forms)))
                for cone, dual in zip(changes.cones, given, strict=True)
            ],
        )

    @classmethod
    def of_the_solver(cls, model: Any, changes: LinearChanges) -> "Multipliers":
        """Bounds and fixed variables have no duals there, and get 0."""
        duals = getattr(model, "dual", ComponentMap())
        rows = np.array([row.sign * duals.get(row.part, 0.0) for row in changes.rows], float)
        return cls.read(model, changes, changes.sign, rows, [cone.part for cone in changes.cones])

    def variants(self, changes: LinearChanges) -> Iterator["Multipliers"]:
        """These, then balanced, then with far higher prices on rows that forbid something.

        Such a row, as in `antenna_power[1] <= 0`, costs the bound nothing, and its best price is
        infinite.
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
        """The weighted forms that the gain, each row and each cone add to the Lagrangian."""
        rows = zip(self.rows.tolist(), changes.rows, strict=True)
        cones = zip(self.cones, changes.cones, strict=True)
        return [
            [(1.0, changes.gain)],
            *([(y, row.form)] for y, row in rows),
            *([*zip(dual.tolist(), cone.forms, strict=True)] for dual, cone in cones),
        ]

    def _balanced(self, changes: LinearChanges) -> "Multipliers | None":
        """Rescaled a little, so that a modeller's variable between its bounds has no reduced cost.

        A solver leaves a trace of one, which a wide bound would multiply.
        """
        own = {n: bounds_of(changes.columns[n].key) for n in changes.boxes}
        forms = [combination(*addition).terms for addition in self.additions(changes)]
        terms = np.reshape([form.get(n, 0.0) for n in own for form in forms], (-1, len(forms)))
        sizes = np.abs(terms).sum(axis=1)
        is_free = np.abs(terms.sum(axis=1)) < _TRACE * sizes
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

    def zeroed(self) -> "Multipliers":
        cones = [0 * dual for dual in self.cones]
        return Multipliers(0 * self.energy, 0 * self.reception, 0 * self.rows, cones)


def _finite(numbers: Array) -> Array:
    return np.where(np.isfinite(numbers), numbers, 0.0)


def _into_dual_cone(cone: ConeRows, dual: Array) -> Array:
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
