"""A model's variables and duals as arrays."""

from typing import Any

import numpy as np

from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.primal.model._data import ModelStructure
from wpmec_pyomo.primal.model._state import FORMULATIONS
from wpmec_pyomo.primal.model._terms import is_time_shared
from wpmec_pyomo.proof._evaluation import measured
from wpmec_pyomo.proof._results import Results
from wpmec_pyomo.solvers._base import PluginResult

# A load below this share of all the bits is what a solver leaves of a zero.
_NOISE = 1e-8


def load_answer(model: Any, answer: PluginResult) -> None:
    """Load the point that a solver ended on, without the overhead of Pyomo's results."""
    for variable, entry in answer.values:
        variable.set_value(entry["Value"], skip_validation=True)
    model.dual.update(answer.duals)


def read_loads(model: Any, batch: Batch, factor: Array) -> Results:
    """The model's loads and slots as they stand, with a factor of Q while charging."""
    bits, slots = (
        np.array([variable.value or 0.0 for variable in part.values()], float)
        for part in (model.bits, model.slot)
    )
    return Results.of(batch, bits, slots, factor, _charging_time(model, batch))


def _charging_time(model: Any, batch: Batch) -> float:
    return (model.charging_time.value or 0.0) if is_time_shared(model) else batch.network.duration


def read_allocation(
    model: Any, formulation: str, structure: ModelStructure, batch: Batch
) -> Results:
    if batch.scheme.beams:
        return read_loads(model, batch, batch.fixed_factor)
    share = _charging_time(model, batch) / batch.network.duration
    factor = FORMULATIONS[formulation].read_factor(model) * (share**-0.5 if share > 0 else 0.0)
    return read_loads(model, batch, structure.on_antennas(batch, factor))


def with_whole_block(batch: Batch, raw: Results) -> Results:
    """The charging time, at its share of a block that it and the longest-used helper fill.

    The repair fits the slots to what is left, so a solver's error in T − t_c would otherwise fall
    on them alone, however short they are.
    """
    if not batch.network.time_shared:
        return raw
    slots = np.maximum(raw.slots[0], 0.0).sum(axis=1).reshape(batch.users, -1)[:, 1:]
    charging = np.maximum(raw.charging_time, 0.0)
    total = charging[0] + slots.sum(axis=0).max(initial=0.0)
    return raw._replace(charging_time=charging * batch.network.duration / (total or 1.0))


def read_duals(model: Any, name: str, indices: Any) -> Array:
    """The duals of an indexed constraint, with NaN where there is none."""
    duals, rows = getattr(model, "dual", {}), getattr(model, name, {})
    return np.array([duals.get(rows[k], np.nan) if k in rows else np.nan for k in indices], float)


def read_prices(model: Any, batch: Batch) -> tuple[Array, Array, Array]:
    """λ and ν, for a joule, and v. Solvers differ in the sign of a maximisation's duals."""
    energy, watts = (read_duals(model, n, model.nodes) for n in ("energy_budget", "reception"))
    bits = read_duals(model, "fairness", range(batch.users))
    return np.abs(energy), np.abs(watts) / batch.network.duration, np.abs(bits)


def marginal_values(
    batch: Batch, energy: Array, received: Array, time: Array, power: float
) -> Results:
    """A table that holds only λ, ν, μ and ρ."""
    found = Results.blank(batch).with_prices(energy, received)
    found.time_prices[0], found.power_price[0] = time, power
    return found


def raw_violation(batch: Batch, raw: Results) -> float:
    """How far a solver's own allocation is from feasible, before any repair.

    Noise around a zero load or time counts by its size. By the laws it could count as infinite.
    """
    network, bits = batch.network, raw.bits
    slots, total = raw.slots[:, network.routes["link"] >= 0], float(np.abs(bits).sum()) or 1.0
    loads = np.where(bits > _NOISE * total, bits, 0.0)
    noise = np.abs(bits - loads).max() / total, -slots.min(initial=0.0) / network.duration
    is_on = batch.scheme.beams or raw.charging_time[0] > _NOISE * network.duration
    factor = raw.factor * bool(is_on)
    found = measured(batch, loads, np.maximum(slots, 0.0), factor, True, raw.charging_time)
    return float(max(found.violation[0], *noise))
