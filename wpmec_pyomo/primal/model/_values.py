"""A model's variables and duals as arrays."""

from typing import Any

import numpy as np

from wpmec_pyomo.physics._allocation import Points
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.primal.model._data import ModelStructure
from wpmec_pyomo.primal.model._state import FORMULATIONS
from wpmec_pyomo.proof._outcomes import Prices
from wpmec_pyomo.proof._scoring import Given, score
from wpmec_pyomo.scenario._values import Array
from wpmec_pyomo.solvers._base import Answer

# A load below this share of all the bits is what a solver leaves of a zero.
_NOISE = 1e-8


def load_answer(model: Any, answer: Answer) -> None:
    """Load the point that a solver ended on, without the overhead of Pyomo's results."""
    for variable, entry in answer.values:
        variable.set_value(entry["Value"], skip_validation=True)
    model.dual.update(answer.duals)


def read_loads(model: Any) -> tuple[Array, Array]:
    bits = np.array([[variable.value or 0.0 for variable in model.bits.values()]], float)
    slots = np.array([variable.value or 0.0 for variable in model.slot.values()], float)
    return bits, slots.reshape(1, len(model.helpers), 3)


def read_points(model: Any, formulation: str, structure: ModelStructure, batch: Batch) -> Points:
    if batch.scheme.beams:
        return Points(*read_loads(model), batch.fixed_factor)
    factor = structure.on_antennas(batch, FORMULATIONS[formulation].read_factor(model))
    return Points(*read_loads(model), factor[None])


def read_duals(model: Any, name: str, indices: Any) -> Array:
    """The duals of an indexed constraint, with NaN where there is none."""
    duals, rows = getattr(model, "dual", {}), getattr(model, name, {})
    return np.array([duals.get(rows[k], np.nan) if k in rows else np.nan for k in indices], float)


def read_prices(model: Any, batch: Batch) -> Prices:
    """λ and ν, in bits for a joule. Solvers differ in the sign of a maximisation's duals."""
    energy, watts = (read_duals(model, n, model.nodes) for n in ("energy_budget", "reception"))
    return Prices.of(np.abs(energy), np.abs(watts) / batch.problem.duration)


def raw_violation(batch: Batch, points: Points) -> float:
    """How far a solver's own point is from feasible, before any repair.

    Noise around a zero load or slot counts by its size. By the laws it could count as infinite.
    """
    bits, slots, factor = points
    total = float(np.abs(bits).sum()) or 1.0
    loads = np.where(bits > _NOISE * total, bits, 0.0)
    given = Given(loads, np.maximum(slots, 0.0), factor, None)
    noise = np.abs(bits - loads).max() / total, -slots.min(initial=0.0) / batch.problem.duration
    return float(max(score(batch, given, trim=False).violation[0], *noise))
