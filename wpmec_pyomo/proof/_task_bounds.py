"""What prices prove about a task: a value below which it cannot be met, or that none meets it."""

from dataclasses import replace

import numpy as np

from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._engine import Engine
from wpmec_pyomo.physics._harvesters import LINEAR
from wpmec_pyomo.physics._problem import Draws, new_tables, problem_of
from wpmec_pyomo.physics._scalar import allocating
from wpmec_pyomo.proof._bound import dual_bound
from wpmec_pyomo.proof._outcomes import proof_workspace
from wpmec_pyomo.scenario._limits import LARGEST_MAGNITUDE
from wpmec_pyomo.scenario._task import MAX_POWER, Task
from wpmec_pyomo.scenario._values import Array

_ROUNDED_UP = 1 + 1e-14


def marginal_bits(batch: Batch, task: Task, bound: Array, prices: Array, power: Array) -> Array:
    """The slope of the dual function in the task's key. That function is concave in it."""
    if task.least == MAX_POWER:
        return power
    stored = (prices * batch.numbers["stored_energy"]).sum(axis=1)
    return (bound * _ROUNDED_UP - stored) / batch.numbers[task.least][:, 0]


def least_values(batch: Batch, task: Task, bound: Array, slope: Array) -> Array:
    """Where the dual function's tangent reaches the task's bits. It is below them until then."""
    values = batch.numbers[task.least][:, 0]
    with np.errstate(all="ignore"):
        reached = values + (task.bits - bound * _ROUNDED_UP) / slope
    return np.where(np.isfinite(reached) & (reached > 0), reached, 0.0)


def proves_impossible(batch: Batch, task: Task, prices: Array) -> Array:
    """Whether these prices, less those of whatever grows with the key, bound the bits too low."""
    numbers, reached = batch.numbers.copy(), batch.reach > 0
    if task.least == MAX_POWER:
        # With any power at all, a node has no more than its harvester's saturation gives it.
        unlimited = reached & (numbers["harvester"] == LINEAR)
        watts = np.where(unlimited, 1.0, np.where(reached, numbers["saturation_power"], 0.0))
        numbers["stored_energy"] += numbers["block_duration"] * watts
        numbers["max_power"] = 0.0
        return _bounds(replace(batch, numbers=numbers), prices * ~unlimited)[0] < task.bits
    # Stored energy is priced as high as the task allows, at which no second may earn anything.
    prices = prices * ~(reached & (numbers["max_power"] > 0))
    worth = (prices * numbers["stored_energy"]).sum(axis=1, keepdims=True)
    prices = prices * (task.bits * (1 - 1e-13) / np.where(worth > 0, worth, np.inf))
    # In so long a block, any CPU of the user's that works at all does any task.
    numbers["block_duration"] = LARGEST_MAGNITUDE**5
    bound, rents = _bounds(replace(batch, numbers=numbers), prices)
    return (bound < task.bits) & ~rents.any(axis=1)


def _bounds(batch: Batch, prices: Array) -> tuple[Array, Array]:
    bounds, rents = np.zeros(len(batch)), np.zeros(batch.link_gains.shape)
    _ENGINE(prices.size // 10, batch.draws, np.ascontiguousarray(prices), bounds, rents)
    return bounds * _ROUNDED_UP, rents


@allocating
def _bound_draws(draws: Draws, prices: Array, bounds: Array, rents: Array) -> None:
    count, nodes, antennas = draws.channels.shape
    tables, scratch = new_tables(nodes), proof_workspace(nodes, antennas, 0)
    for b in range(count):
        for k in range(nodes):
            scratch.received[k] = np.nan
        bounds[b] = dual_bound(
            problem_of(draws, b, *tables),
            draws.channels[b],
            prices[b],
            scratch.received,
            rents[b],
            (scratch.weighted, scratch.squares),
        )[0]


_ENGINE = Engine(_bound_draws)
