"""Repair, measure and bound a table of results.

Everything is recomputed from the scenario. Nothing that a solver says of its answer is used.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from wpmec_pyomo.numerics import _matrices as mx
from wpmec_pyomo.numerics._hermitian import gram, spectral_factor
from wpmec_pyomo.numerics._jit import Array, Kernel, by_reference, jitable, load, positive_part
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._network import (
    Draws,
    Network,
    NetworkTables,
    available_energy,
    can_compute,
    network_of,
)
from wpmec_pyomo.physics._rivals import heaviest_routes, overused_nodes
from wpmec_pyomo.proof._bound import (
    complete_prices,
    dual_function,
    power_price,
    set_prices_of_nothing,
)
from wpmec_pyomo.proof._feasibility import FIRST_ON_Q, KINDS, RIVALS, measure
from wpmec_pyomo.proof._repair import FILLING, repair_loads, repair_power, repair_slots
from wpmec_pyomo.proof._results import FEASIBILITY_TOLERANCE, Results

# What an evaluation does besides measuring, as flags. POWERS_GIVEN takes the table's own.
REPAIR, TOP_UP, BOUND, POWERS_GIVEN = 1, 2, 4, 8
# By this many routes, the interpreter has taken as long as loading the machine code would.
_ROUTES_BEFORE_LOADING = 1200
_routes_so_far = 0


def repair_and_certify(batch: Batch, results: Results, *, top_up: bool = True) -> Results:
    """Feasible allocations near the given ones, and the bounds that the table's prices prove."""
    finite = results._replace(factor=np.where(np.isfinite(results.factor), results.factor, 0))
    return _evaluated(batch, finite, REPAIR | BOUND | TOP_UP * top_up)


def certified(batch: Batch, results: Results) -> Results:
    """The allocations as they stand, and their bounds. Under fixed beams, Q is the scheme's."""
    return _evaluated(batch, results, BOUND)


def measured(
    batch: Batch,
    bits: Array,
    slots: Array,
    q: Array,
    is_factor: bool = True,
    charging_time: Any = 0.0,
) -> Results:
    """The violations of allocations from anywhere, whose Q may be any matrix.

    The table holds a factor of Q's semidefinite part, or the scheme's if that fixes the beams.
    """
    on_q, factor = np.zeros((len(batch), 3)), q
    with np.errstate(all="ignore"):
        if not is_factor:
            factor, lowest = spectral_factor(q)
            on_q[:, 0], on_q[:, 1] = np.abs(q - q.conj().swapaxes(1, 2)).max(axis=(1, 2)), -lowest
        found, steps = Results.of(batch, bits, slots, factor, charging_time), 0
        if batch.scheme.beams:
            if not np.array_equal(factor, batch.fixed_factor):
                off = (gram(q) if is_factor else q) - gram(batch.fixed_factor)
                on_q[:, 2] = np.abs(off).max(axis=(1, 2))
        elif not is_factor:
            received = np.einsum("bkn,bkn->bk", batch.channels.conj() @ q, batch.channels)
            found.received_power[:] = received.real
            found.sent_power[:] = np.einsum("bnn->b", q).real
            steps = POWERS_GIVEN
        found = _evaluated(batch, found, steps)
        if on_q.any():
            power = batch.values("max_power")[:, None]
            on_q = np.nan_to_num(on_q / np.where(power > 0, power, 1.0), nan=np.inf)
            worse = on_q.max(axis=1) > found.violation
            found.violation[worse] = on_q[worse].max(axis=1)
            found.worst_constraint[worse] = FIRST_ON_Q + on_q[worse].argmax(axis=1)
    if batch.scheme.exclusive:
        crowded = overused_nodes(batch, found.bits > 0)
        rows = np.flatnonzero(crowded.any(axis=1) & (found.violation < np.inf))
        found.violation[rows] = np.inf
        found.worst_constraint[rows] = crowded[rows].argmax(axis=1) * KINDS + RIVALS
    return found


def trimmed(batch: Batch, given: Results) -> Results:
    """Measured allocations, of which the infeasible ones are cut down until they are feasible."""
    rows = np.flatnonzero(given.violation > FEASIBILITY_TOLERANCE)
    if not len(rows):
        return given
    batch, part = batch.take(rows), given.take(rows)
    if batch.scheme.exclusive:
        part.bits[~heaviest_routes(batch, np.where(batch.open_routes, part.bits, 0.0))] = 0.0
    return given.copy().updated(rows, _evaluated(batch, part, REPAIR))


def with_fixed_beams(batch: Batch, results: Results) -> Results:
    return results._replace(factor=batch.fixed_factor) if batch.scheme.beams else results


def _evaluated(batch: Batch, results: Results, steps: int) -> Results:
    global _routes_so_far
    before, _routes_so_far = _routes_so_far, _routes_so_far + len(batch) * batch.routes
    if before < _ROUTES_BEFORE_LOADING <= _routes_so_far:
        load(EVALUATOR, may_compile=False)
    factor = results.factor[..., :0] if batch.scheme.beams else results.factor
    found = results._replace(factor=factor, runs=None, searches=None).copy()
    EVALUATOR(*_arguments(batch, found, steps))
    return with_fixed_beams(batch, found._replace(runs=results.runs, searches=results.searches))


def _arguments(batch: Batch, results: Results, steps: int) -> tuple[Any, ...]:
    scratch = new_scratch(batch, results.factor.shape[2])
    return batch.draws, batch.new_tables(), results, steps, scratch


class Scratch(NamedTuple):
    beams: Array
    amplitudes: Array
    for_each_node: Array
    for_each_route: Array
    fillings: Array
    weighted: Array
    squares: Array


def new_scratch(batch: Batch, rank: int) -> Scratch:
    small, large = sorted(batch.channels.shape[1:])
    return Scratch(
        np.zeros((rank, batch.antennas), complex),
        np.zeros((batch.nodes, rank), complex),
        np.zeros(batch.nodes),
        np.zeros(batch.routes),
        np.zeros(batch.helpers + 1, FILLING),
        np.zeros((small, large), complex),
        np.zeros((4, small, small), complex),
    )


def _evaluate_draws(
    draws: Draws, tables: NetworkTables, results: Results, steps: int, scratch: Scratch
) -> None:
    given, filled = by_reference(draws), by_reference(tables)
    found, work = by_reference(results), by_reference(scratch)
    for b in range(len(draws.channels)):
        network = by_reference(network_of(given, b, filled))
        evaluate_draw(network, draws.channels[b], found, b, steps, work)


@jitable
def evaluate_draw(
    network: Network, channels: Array, results: Results, b: int, steps: int, scratch: Scratch
) -> None:
    """Work on row b in place."""
    received, top_up, room = results.received_power[b], steps & TOP_UP > 0, scratch.for_each_node
    if not network.time_shared:
        results.charging_time[b] = network.duration
    if steps & REPAIR:
        repair_power(results.factor[b], network.power, top_up)
    if not steps & POWERS_GIVEN:
        results.sent_power[b] = _transmit(network, channels, results.factor[b], received, scratch)
    if steps & REPAIR:
        charging = results.charging_time[b] = min(
            positive_part(results.charging_time[b]), network.duration
        )
        bits, slots = results.bits[b], results.slots[b]
        repair_slots(network, charging, slots, top_up, room)
        for n in range(len(room)):
            room[n] = available_energy(network.nodes[n], received[n], charging)
        repair_loads(network, room, bits, slots, top_up, scratch.for_each_route, scratch.fillings)
    measure(network, results, b, room)
    if not steps & BOUND:
        return
    prices, received_prices = results.energy_prices[b], results.received_prices[b]
    values, times, bound, slope = results.bit_prices[b], results.time_prices[b], math.inf, 0.0
    for n in range(len(times)):
        times[n] = 0.0
    if not can_compute(network):
        bound = 0.0
        set_prices_of_nothing(network, prices, received_prices, values)
    elif complete_prices(network, prices, received_prices, values):
        slope = power_price(network, channels, received_prices, scratch.weighted, scratch.squares)
        beams = 0.0 if network.fixed_beams else network.power * slope
        bound = dual_function(network, prices, received_prices, values, prices, beams, times)
    results.upper_bound[b], results.power_price[b] = bound, results.charging_time[b] * slope
    results.gap[b] = 1 - results.objective[b] / bound if bound > 0 else 0.0


@jitable
def _transmit(
    network: Network, channels: Array, factor: Array, received: Array, scratch: Scratch
) -> float:
    """Set the watts that each node receives, and return those sent."""
    if network.fixed_beams:
        for n in range(len(received)):
            received[n] = network.power * network.nodes[n]["beam_gain"]
        return network.power
    beams, amplitudes = scratch.beams, scratch.amplitudes
    for antenna in range(len(factor)):
        for i in range(len(beams)):
            beams[i, antenna] = factor[antenna, i]
    mx.row_products(channels, beams, amplitudes)
    for n in range(len(received)):
        received[n] = mx.row_dot(amplitudes, n, amplitudes, n)
    return mx.inner(beams, beams)


EVALUATOR = Kernel(
    _evaluate_draws, lambda: _arguments(none := Batch.empty(), Results.blank(none), 0)
)
