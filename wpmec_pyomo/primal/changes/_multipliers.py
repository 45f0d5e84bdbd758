"""Multipliers for a changed model. Any values will do, once each lies in its dual cone."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wpmec_pyomo.cones import ExpCone, PowerCone, SecondOrderCone
from wpmec_pyomo.primal.changes._linear import ConeRows, LinearChanges
from wpmec_pyomo.primal.model._values import read_duals
from wpmec_pyomo.scenario._values import Array

# Keeps a multiplier inside its cone whatever the rounding.
_MARGIN = 1e-14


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
        duals, rows = getattr(model, "dual", {}), _finite(-sign * rows)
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
        duals = getattr(model, "dual", {})
        rows = np.array([row.sign * duals.get(row.part, 0.0) for row in changes.rows], float)
        return cls.read(model, changes, changes.sign, rows, [cone.part for cone in changes.cones])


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
