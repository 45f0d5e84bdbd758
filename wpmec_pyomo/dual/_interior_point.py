"""The primal-dual interior-point method: follow the central path until the certificate proves it.

There are two rules for a step. Mehrotra's predictor and corrector are nearly always enough, and
damped Newton steps always converge.
"""

import math
from collections.abc import Callable
from contextvars import ContextVar
from typing import NamedTuple

from wpmec_pyomo.dual import _newton as newton
from wpmec_pyomo.dual._newton import Workspace
from wpmec_pyomo.dual._start import restore_feasibility, start
from wpmec_pyomo.numerics import _matrices as mx
from wpmec_pyomo.numerics._jit import (
    EPSILON,
    Array,
    by_reference,
    called_back,
    jitable,
)
from wpmec_pyomo.physics._network import Draws, Network, NetworkTables, can_compute, network_of
from wpmec_pyomo.proof import _smooth_dual as smooth
from wpmec_pyomo.proof._dual_layout import SmoothDual, set_up
from wpmec_pyomo.proof._evaluation import BOUND, REPAIR, TOP_UP, Scratch, evaluate_draw
from wpmec_pyomo.proof._results import Results

# The share by which the search for the longest step first shortens it.
_COARSE, _FINE = 0.15, 0.03
# The damped steps at one τ that may miss the tolerance before τ is lowered.
_CENTRING_STEPS = 25
# Within this factor of its least value, τ counts as having reached it.
_NEAR_LEAST = 1.5
PathPoint = tuple[float, float, float]
"""τ, ρ and the objective. A τ of NaN means that no step could be taken."""
MONITOR: ContextVar[Callable[[int, float], bool]] = ContextVar("monitor")
"""Hears the iteration and the estimated gap of a monitored solve, and says whether to stop."""


class Attempt(NamedTuple):
    tolerance: float
    damped: bool
    max_iterations: int
    max_misses: int
    """How many iterates that looked good enough may turn out not to be."""
    monitored: bool


class Memory(NamedTuple):
    """All that a solve works in. Nothing in it carries over from one draw to the next."""

    tables: NetworkTables
    dual: SmoothDual
    work: Workspace
    scratch: Scratch
    trial: Results
    """One row, for an iterate that may be worse than an earlier one."""


def solve_draws(
    draws: Draws,
    in_span: Array,
    basis: Array,
    cutoffs: Array,
    attempt: Attempt,
    memory: Memory,
    results: Results,
    history: Array,
) -> None:
    """Solve, repair and certify each draw.

    `in_span` has the channels in the `basis`, which has no columns under fixed beams. `history`
    takes the estimated bound at each iteration, as far as it has room.
    """
    given, tables = by_reference(draws), by_reference(memory.tables)
    room = by_reference(memory.dual)
    work, scratch = by_reference(memory.work), by_reference(memory.scratch)
    found, trial = by_reference(results), by_reference(memory.trial)
    for b in range(len(draws.channels)):
        network = by_reference(network_of(given, b, tables))
        dual, beams = by_reference(set_up(network, room)), basis[min(b, len(basis) - 1)]
        pairs = len(work.q) + len(dual.prices) + len(dual.constraints)
        # Each route's own barrier counts in proportion to its share of the time.
        routes = len(network.routes) - (len(dual.constraints) - dual.dense_constraints)
        barrier, power_price, value = start(
            network, work, dual, in_span[b], pairs + routes, attempt.damped
        )
        aim, cutoff, iteration, misses = attempt.tolerance, cutoffs[min(b, len(cutoffs) - 1)], 0, 0
        while True:
            complementarity, residual, excess = _residuals(work, dual)
            bound = abs(value)
            # The repair wins back most of the complementarity.
            estimate = (0.3 * (complementarity + routes * barrier) + residual + excess) / bound
            if iteration < history.shape[1] and barrier > 0:
                history[b, iteration] = (bound + excess) * network.duration
            last = iteration >= attempt.max_iterations or not barrier > 0
            last = last or (attempt.monitored and _should_stop(iteration, estimate) > 0)
            is_low = (bound + excess) * network.duration <= cutoff
            if (
                last
                or is_low
                or estimate <= aim
                or barrier <= _NEAR_LEAST * _least_barrier(aim, bound, pairs + routes)
            ):
                for is_kept in range(1 if misses == 0 else 0, 2):
                    out, row = (found, b) if is_kept else (trial, 0)
                    _write_iterate(network, work, dual, beams, out, row)
                    steps = REPAIR | TOP_UP | BOUND
                    evaluate_draw(network, draws.channels[b], out, row, steps, scratch)
                    if not (out.gap[row] < found.gap[b] or math.isnan(found.gap[b])):
                        break
                misses += 1
                is_done = found.gap[b] <= attempt.tolerance or found.upper_bound[b] <= cutoff
                if last or is_done or misses > attempt.max_misses:
                    break
                # A point that is off centre needs no lower τ. Under max-min that can spoil the
                # allocation unseen by the estimate, so damped steps get time to reach the centre.
                if misses % _CENTRING_STEPS == 0 if attempt.damped else estimate <= aim:
                    aim /= 8
            iteration += 1
            newton.factor(work, dual)
            point, least = (barrier, power_price, value), _least_barrier(aim, bound, pairs + routes)
            if attempt.damped:
                point = _damped_newton_step(network, work, dual, point, least)
            else:
                point = _predictor_corrector_step(
                    network, work, dual, point, least, complementarity
                )
            barrier, power_price, value = point
        results.iterations[b] = iteration


@jitable
def _least_barrier(aim: float, bound: float, terms: int) -> float:
    return max(0.4 * aim, EPSILON) * bound / terms


@called_back
def _should_stop(iteration: int, gap: float) -> float:
    """Running any Python also lets Ctrl-C through."""
    return float(MONITOR.get()(iteration, gap))


@jitable
def _predictor_corrector_step(
    network: Network,
    work: Workspace,
    dual: SmoothDual,
    point: PathPoint,
    least: float,
    complementarity: float,
) -> PathPoint:
    """Mehrotra's step. Needs the present residual in the vector."""
    (barrier, power_price, _), prices, constraints = point, dual.prices, dual.constraints
    pairs = len(prices) + len(work.q) + len(constraints)
    decrement = newton.forward_solve(work, dual)
    newton.direction(work, dual, 0.0, -barrier, 0.0)
    affine = _max_multiplier_step(work, dual, _max_price_step(work, dual, 1.0, _COARSE), _COARSE)
    progress = _complementarity(work, dual, affine) / complementarity
    # τ must not fall far below the error that remains, or the iterates jam at the boundary.
    wanted = max(max(progress * progress, 0.005) * complementarity, 0.5 * decrement) / pairs
    goal = min(complementarity / pairs, max(wanted, least))
    newton.direction(work, dual, goal, goal - barrier, affine * affine if affine < 0.5 else 1.0)
    power_step, safety = work.vector[len(prices)], 0.9 + 0.098 * affine
    length = _max_price_step(work, dual, 1 / safety, _FINE)
    length = safety * _max_multiplier_step(work, dual, length, _FINE)
    newton.quadratic_forms(work, dual, work.q_step, work.product_rows)
    for p in range(len(prices)):
        prices[p]["received_step"] = work.vector[p]
    # Demand is not linear in the prices, so a step can undo more than it gains.
    while length > 1e-4:
        barrier, power_price = point[0] + length * (goal - point[0]), point[1] + length * power_step
        value = _evaluate_step(network, dual, length, barrier, power_price)
        _dual_residual(work, dual, length)
        if newton.forward_solve(work, dual) <= decrement * (1 - 0.01 * length) + complementarity:
            for c in range(len(constraints)):
                constraints[c]["slack"] += length * constraints[c]["slack_step"]
            return barrier if _advance(work, dual, length, length) else math.nan, power_price, value
        length /= 2
    return math.nan, power_price, point[2]


@jitable
def _damped_newton_step(
    network: Network, work: Workspace, dual: SmoothDual, point: PathPoint, least: float
) -> PathPoint:
    """Descend on the barrier function, which is convex, and lower τ only near its minimum.

    Under time-shared charging it is convex in Π, and not in ρ = Π − the harvesters' profits. So
    the search is along a line in Π, from which ρ and S curve away.
    """
    barrier, constraints = point[0], dual.constraints
    decrement = newton.direction(work, dual, barrier, 0.0, 0.0)
    if decrement < barrier and barrier > _NEAR_LEAST * least:
        barrier = max(barrier / 5, least)
        power_price, value = restore_feasibility(network, work, dual, barrier, point[1])
        return barrier, power_price, value
    power_step, tangent = work.vector[len(dual.prices)], smooth.harvester_profits(dual)
    length = 0.95 * _max_price_step(work, dual, 1 / 0.95, _FINE)
    trial, done, bracket, shift, turn = 0, False, (0.0, length, length), 0.0, 0.0
    while not done:
        length = bracket[1]
        power_price = point[1] + length * power_step
        value = _evaluate_step(network, dual, length, barrier, power_price)
        if dual.time_shared:
            profits, before = smooth.harvester_profits(dual), shift
            shift, turn = tangent[0] + length * tangent[1] - profits[0], tangent[1] - profits[1]
            mx.add_scaled(work.slack, shift - before, work.identity)
            power_price += shift
            value = smooth.evaluate(network, dual, barrier, power_price)
        slope, inverse = math.inf, work.scratch_2
        if mx.cholesky(work.slack, length, work.slack_step, work.slack_factor):
            mx.invert_factored(work.slack_factor, work.scratch, inverse)
            slope = -barrier * (mx.inner(inverse, work.slack_step) + turn * mx.trace(inverse))
        slope += smooth.barrier_slope(dual, barrier, power_step + turn)
        done, bracket = smooth.line_search(trial, slope, decrement, barrier, bracket)
        trial += 1
    for c in range(len(constraints)):
        constraints[c]["slack"] = -constraints[c]["value"]
    moved = _advance(work, dual, length, 0.95 * _max_multiplier_step(work, dual, 1 / 0.95, _FINE))
    return barrier if moved and slope < math.inf else math.nan, power_price, value


@jitable
def _evaluate_step(
    network: Network, dual: SmoothDual, length: float, barrier: float, power_price: float
) -> float:
    prices = dual.prices
    for p in range(len(prices)):
        prices[p]["trial"] = prices[p]["value"] * (1 + length * prices[p]["step"])
    smooth.respond(network, dual, barrier)
    return smooth.evaluate(network, dual, barrier, power_price)


@jitable
def _max_price_step(work: Workspace, dual: SmoothDual, length: float, cut: float) -> float:
    """The longest step, up to `length`, that keeps y, the slacks and S inside their cones."""
    prices = dual.prices
    for p in range(len(prices)):
        length = _ratio_test(length, 1.0, prices[p]["step"])
    for c in range(len(dual.constraints)):
        row = dual.constraints[c]
        length = _ratio_test(length, row["slack"], row["slack_step"])
    return _max_matrix_step(work.slack, work.slack_step, work.scratch, length, cut)


@jitable
def _max_multiplier_step(work: Workspace, dual: SmoothDual, length: float, cut: float) -> float:
    prices = dual.prices
    for p in range(len(prices)):
        length = _ratio_test(length, prices[p]["multiplier"], prices[p]["multiplier_step"])
    for c in range(len(dual.constraints)):
        row = dual.constraints[c]
        length = _ratio_test(length, row["multiplier"], row["multiplier_step"])
    return _max_matrix_step(work.q, work.q_step, work.scratch, length, cut)


@jitable
def _ratio_test(length: float, value: float, step: float) -> float:
    """The longest step, up to `length`, that does not make a value negative."""
    return -value / step if length * step < -value else length


@jitable
def _max_matrix_step(matrix: Array, step: Array, lower: Array, length: float, cut: float) -> float:
    """Backtrack, since a failed Cholesky factorisation is far cheaper than an eigenvalue."""
    while not mx.cholesky(matrix, length, step, lower):
        length *= 1 - cut
        cut = min(2 * cut, 0.5)
        if not length > 1e-12:
            return 0.0
    return length


@jitable
def _residuals(work: Workspace, dual: SmoothDual) -> tuple[float, float, float]:
    """The complementarity, the dual residual's size, and the worst excess of a constraint."""
    prices, excess = dual.prices, 0.0
    for c in range(len(dual.constraints)):
        row = dual.constraints[c]
        excess = max(excess, row["value"])
    newton.quadratic_forms(work, dual, work.q, work.uq_rows)
    for p in range(len(prices)):
        prices[p]["received"] = work.vector[p]
    return _complementarity(work, dual, 0.0), _dual_residual(work, dual, 0.0), excess


@jitable
def _complementarity(work: Workspace, dual: SmoothDual, length: float) -> float:
    """tr(Q S) + y·z after a step of this length."""
    q, q_step, slack, slack_step = work.q, work.q_step, work.slack, work.slack_step
    prices, total = dual.prices, 0.0
    for i in range(len(q)):
        for j in range(len(q)):
            total += mx.real_dot(
                q[i, j] + mx.scaled(length, q_step[i, j]),
                slack[i, j] + mx.scaled(length, slack_step[i, j]),
            )
    for p in range(len(prices)):
        own = prices[p]
        value = own["value"] * (1 + length * own["step"])
        total += value * (own["multiplier"] + length * own["multiplier_step"])
    for c in range(len(dual.constraints)):
        row = dual.constraints[c]
        slack_after = row["slack"] + length * row["slack_step"]
        total += slack_after * (row["multiplier"] + length * row["multiplier_step"])
    return total


@jitable
def _dual_residual(work: Workspace, dual: SmoothDual, length: float) -> float:
    """Put priced supply less demand after a step in the vector. Returns its 1-norm."""
    prices, vector, total = dual.prices, work.vector, 0.0
    for p in range(len(prices)):
        own = prices[p]
        change = length * (own["received_step"] - own["multiplier_step"])
        vector[p] = own["received"] - own["multiplier"] + change - own["demand"]
    for c in range(len(dual.constraints)):
        row = dual.constraints[c]
        row["weight"] = row["multiplier"] + length * row["multiplier_step"]
    smooth.add_gradients(dual, vector)
    for p in range(len(prices)):
        vector[p] *= prices[p]["value"]
        total += abs(vector[p])
    vector[len(prices)] = 0.0
    return total


@jitable
def _advance(work: Workspace, dual: SmoothDual, length: float, multiplier_length: float) -> bool:
    """Move to the trial prices. False means that rounding has ended all progress."""
    prices = dual.prices
    for p in range(len(prices)):
        own = prices[p]
        own["value"] = own["trial"]
        own["multiplier"] += multiplier_length * own["multiplier_step"]
    for c in range(len(dual.constraints)):
        row = dual.constraints[c]
        row["multiplier"] += multiplier_length * row["multiplier_step"]
    mx.add_scaled(work.q, multiplier_length, work.q_step)
    mx.add_scaled(work.slack, length, work.slack_step)
    return mx.cholesky(work.slack, 0.0, work.slack, work.slack_factor)


@jitable
def _write_iterate(
    network: Network, work: Workspace, dual: SmoothDual, basis: Array, results: Results, b: int
) -> None:
    """The beams, slots and prices of the present point, from which the repair finds the loads."""
    lower, beams, slots = work.scratch, work.scratch_2, results.slots[b]
    shift = 0.0  # Rounding can leave Q just outside its cone.
    while not mx.cholesky(work.q, shift, work.identity, lower) and shift < 1:
        shift = max(100 * shift, 1e-15)
    is_on = can_compute(network)
    for i in range(len(beams)):
        for j in range(len(beams)):
            beams[j, i] = lower[i, j].conjugate() if j <= i and is_on else 0j
    if not network.fixed_beams:
        mx.row_products(basis, beams, results.factor[b])
    results.charging_time[b] = network.duration * (mx.trace(work.q) if dual.time_shared else 1.0)
    for r in range(len(slots)):
        response = dual.responses[r]
        bits = network.duration * smooth.time_share(dual, r) * response["load"] if is_on else 0.0
        results.bits[b, r] = bits
        for i in range(3):
            slots[r, i] = bits * response["seconds"][i]
    prices = results.energy_prices[b], results.received_prices[b], results.bit_prices[b]
    smooth.read_prices(network, dual, *prices)
