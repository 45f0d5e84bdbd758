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
from wpmec_pyomo.numerics import _matrices as mx
from wpmec_pyomo.numerics._jit import EPSILON, Array, by_reference, called_back, jitable, sqrt
from wpmec_pyomo.physics import _laws as laws
from wpmec_pyomo.physics._network import Draws, Network, Tables, can_compute, network_of
from wpmec_pyomo.proof import _smooth_dual as smooth
from wpmec_pyomo.proof._evaluation import BOUND, REPAIR, TOP_UP, Scratch, evaluate_draw
from wpmec_pyomo.proof._results import Results
from wpmec_pyomo.proof._smooth_dual import SmoothDual

# The share by which the search for the longest step first shortens it.
_COARSE, _FINE = 0.15, 0.03
Step = tuple[float, float, float]
"""The new τ, the change of ρ, and the dual function less ρ. A τ of NaN means no progress."""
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

    tables: Tables
    dual: SmoothDual
    work: Workspace
    scratch: Scratch
    trial: Results
    """One row, for an iterate that may be worse than an earlier one."""


def solve_draws(
    draws: Draws,
    in_span: Array,
    basis: Array,
    attempt: Attempt,
    memory: Memory,
    results: Results,
    history: Array,
) -> None:
    """Solve, repair and certify each draw.

    `in_span` has the channels in the `basis`, which has no columns under fixed beams. `history`
    takes the estimated bound at each iteration, as far as it has room.
    """
    given, tables, room = (
        by_reference(draws),
        by_reference(memory.tables),
        by_reference(memory.dual),
    )
    work, scratch = by_reference(memory.work), by_reference(memory.scratch)
    found, trial = by_reference(results), by_reference(memory.trial)
    for b in range(len(draws.channels)):
        network = by_reference(network_of(given, b, tables))
        dual, routes = by_reference(smooth.set_up(network, room)), len(network.routes)
        terms = len(work.q) + len(dual.prices) + routes
        power_price, barrier = _start(network, work, dual, in_span[b], terms, attempt.damped)
        value = smooth.evaluate(network, dual, barrier)
        aim, iteration, misses = attempt.tolerance, 0, 0
        while True:
            complementarity, residual = _residuals(work, dual)
            bound = abs(power_price + value)
            # The repair wins back most of the complementarity.
            estimate = (0.3 * (complementarity + routes * barrier) + residual) / bound
            if iteration < history.shape[1] and barrier > 0:
                history[b, iteration] = bound * network.duration
            last = iteration >= attempt.max_iterations or not barrier > 0
            last = last or (attempt.monitored and _should_stop(iteration, estimate) > 0)
            if last or estimate <= aim or barrier <= 1.5 * _least_barrier(aim, bound, terms):
                for is_kept in range(1 if misses == 0 else 0, 2):
                    out, row = (found, b) if is_kept else (trial, 0)
                    _write_iterate(network, work, dual, basis[min(b, len(basis) - 1)], out, row)
                    steps = REPAIR | TOP_UP | BOUND
                    evaluate_draw(network, draws.channels[b], out, row, steps, scratch)
                    if not (out.gap[row] < found.gap[b] or math.isnan(found.gap[b])):
                        break
                misses += 1
                if last or found.gap[b] <= attempt.tolerance or misses > attempt.max_misses:
                    break
                if estimate <= aim:  # Otherwise the point is off centre, and needs no lower τ.
                    aim /= 8
            iteration += 1
            newton.factor(network, work, dual)
            least = _least_barrier(aim, bound, terms)
            if attempt.damped:
                barrier, change, value = _damped_newton_step(network, work, dual, barrier, least)
            else:
                barrier, change, value = _predictor_corrector_step(
                    network, work, dual, barrier, least, complementarity
                )
            power_price += change
        results.iterations[b] = iteration


@jitable
def _least_barrier(aim: float, bound: float, terms: int) -> float:
    return max(0.4 * aim, EPSILON) * bound / terms


@called_back
def _should_stop(iteration: int, gap: float) -> float:
    """Running any Python also lets Ctrl-C through."""
    return float(MONITOR.get()(iteration, gap))


@jitable
def _start(
    network: Network, work: Workspace, dual: SmoothDual, channels: Array, terms: int, damped: bool
) -> tuple[float, float]:
    """Set a well-centred first point. Returns ρ and τ, which is 0 if no bit can be computed."""
    q, slack, prices, rank, barrier = work.q, work.slack, dual.prices, len(work.q), 0.0
    for n in range(len(network.nodes)):
        weight = smooth.beam_weight(network, n)
        for i in range(rank):
            work.u_columns[i, n] = entry = mx.scaled(weight, channels[n, i])
            work.u_rows[n, i] = entry.conjugate()
    for r in range(len(network.routes)):
        barrier += 0.3 * network.routes[r]["max_bits"] / (terms * network.duration)
    _start_prices(network, dual, barrier, damped)
    for p in range(len(prices)):
        own = prices[p]
        own["trial"], own["multiplier"], own["step"] = own["value"], barrier / own["value"], 1.0
        own["multiplier_step"] = own["received_step"] = 0.0
    newton.slack_change(work, dual, 0.0, slack)
    # The Frobenius norm is above the largest eigenvalue, and far cheaper.
    power_price = sqrt(mx.inner(slack, slack)) + barrier
    for i in range(rank):
        slack[i, i] += power_price
    mx.cholesky(slack, 0.0, slack, work.slack_factor)
    mx.invert_factored(work.slack_factor, work.scratch, q)
    weight = 1 / mx.trace(q)
    for i in range(rank):
        for j in range(rank):
            q[i, j] = mx.scaled(weight, q[i, j])
            work.q_step[i, j] = work.slack_step[i, j] = 0
    return power_price if rank else 0.0, barrier


@jitable
def _start_prices(network: Network, dual: SmoothDual, barrier: float, damped: bool) -> None:
    """Bits mostly go as the cube root of energy, which is then worth a third of them.

    On a weak link they go as the energy itself, and a lower price makes demand explode. So damped
    steps start with energy priced at all the bits that it could serve, where no node wants more.
    """
    prices, accounts, routes = dual.prices, dual.accounts, network.routes
    worker_share, user_share = (1.0, 1.0) if damped else (1 / 3, 0.05)
    for n in range(len(accounts)):
        accounts[n]["spent"] = barrier * network.duration
    for r in range(len(routes)):
        route = routes[r]
        accounts[route["worker"]]["spent"] += worker_share * route["max_bits"]
        if route["link"] >= 0:
            accounts[route["user"]]["spent"] += user_share * route["max_bits"]
    for p in range(len(prices)):
        own = prices[p]
        node, value = network.nodes[own["node"]], accounts[own["node"]]["spent"]
        own["value"] = price = value / node["max_energy"] if node["pays"] else barrier
        if own["is_surcharge"]:
            received = network.power * node["beam_gain"]
            kept = laws.harvest(node, received)[0] / (node["efficiency"] * received)
            base = price * kept * (0.5 if node["harvester"] == laws.CLIPPED else kept)
            least = sqrt(barrier * price / node["saturation"])
            prices[p - 1]["value"], own["value"] = base, max(price - base, min(least, price))


@jitable
def _predictor_corrector_step(
    network: Network,
    work: Workspace,
    dual: SmoothDual,
    barrier: float,
    least: float,
    complementarity: float,
) -> Step:
    """Mehrotra's step. Needs the present residual in the vector."""
    prices = dual.prices
    pairs, decrement = len(prices) + len(work.q), newton.forward_solve(work, dual)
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
        trial_barrier = barrier + length * (goal - barrier)
        _set_trial(dual, length)
        value = smooth.evaluate(network, dual, trial_barrier)
        _dual_residual(work, dual, length)
        if newton.forward_solve(work, dual) <= decrement * (1 - 0.01 * length) + complementarity:
            moved = _advance(work, dual, length, length)
            return trial_barrier if moved else math.nan, length * power_step, value
        length /= 2
    return math.nan, 0.0, 0.0


@jitable
def _damped_newton_step(
    network: Network, work: Workspace, dual: SmoothDual, barrier: float, least: float
) -> Step:
    """Descend on the barrier function, which is convex, and lower τ only near its minimum."""
    decrement = newton.direction(work, dual, barrier, 0.0, 0.0)
    if decrement < barrier and barrier > least:
        before, barrier = barrier, max(barrier / 5, least)
        decrement = newton.direction(work, dual, barrier, barrier - before, 0.0)
    power_step = work.vector[len(dual.prices)]
    length = 0.95 * _max_price_step(work, dual, 1 / 0.95, _FINE)
    trial, done, bracket = 0, False, (0.0, length, length)
    while not done:
        length = bracket[1]
        _set_trial(dual, length)
        value = smooth.evaluate(network, dual, barrier)
        slope = power_step + _barrier_slope(work, dual, length, barrier)
        done, bracket = smooth.line_search(trial, slope, decrement, barrier, bracket)
        trial += 1
    moved = _advance(work, dual, length, 0.95 * _max_multiplier_step(work, dual, 1 / 0.95, _FINE))
    return barrier if moved else math.nan, length * power_step, value


@jitable
def _barrier_slope(work: Workspace, dual: SmoothDual, length: float, barrier: float) -> float:
    """The slope of the barrier function less ρ, along the direction, at the trial prices."""
    if not mx.cholesky(work.slack, length, work.slack_step, work.slack_factor):
        return math.inf
    mx.invert_factored(work.slack_factor, work.scratch, work.scratch_2)
    prices, slope = dual.prices, -barrier * mx.inner(work.scratch_2, work.slack_step)
    for p in range(len(prices)):
        own = prices[p]
        slope -= own["value"] * own["step"] * (own["demand"] + barrier / own["trial"])
    return slope


@jitable
def _max_price_step(work: Workspace, dual: SmoothDual, length: float, cut: float) -> float:
    """The longest step, up to `length`, that keeps y and S inside their cones."""
    prices = dual.prices
    for p in range(len(prices)):
        if length * prices[p]["step"] < -1:
            length = -1 / prices[p]["step"]
    return _max_matrix_step(work.slack, work.slack_step, work.scratch, length, cut)


@jitable
def _max_multiplier_step(work: Workspace, dual: SmoothDual, length: float, cut: float) -> float:
    prices = dual.prices
    for p in range(len(prices)):
        own = prices[p]
        if length * own["multiplier_step"] < -own["multiplier"]:
            length = -own["multiplier"] / own["multiplier_step"]
    return _max_matrix_step(work.q, work.q_step, work.scratch, length, cut)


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
def _residuals(work: Workspace, dual: SmoothDual) -> tuple[float, float]:
    """The complementarity and the dual residual's size at the present point."""
    prices = dual.prices
    newton.quadratic_forms(work, dual, work.q, work.uq_rows)
    for p in range(len(prices)):
        prices[p]["received"] = work.vector[p]
    return _complementarity(work, dual, 0.0), _dual_residual(work, dual, 0.0)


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
    return total


@jitable
def _dual_residual(work: Workspace, dual: SmoothDual, length: float) -> float:
    """Put priced supply less demand after a step in the vector. Returns its 1-norm."""
    prices, vector, total = dual.prices, work.vector, 0.0
    for p in range(len(prices)):
        own = prices[p]
        change = length * (own["received_step"] - own["multiplier_step"])
        vector[p] = own["value"] * (own["received"] - own["multiplier"] + change - own["demand"])
        total += abs(vector[p])
    vector[len(prices)] = 0.0
    return total


@jitable
def _set_trial(dual: SmoothDual, length: float) -> None:
    prices = dual.prices
    for p in range(len(prices)):
        prices[p]["trial"] = prices[p]["value"] * (1 + length * prices[p]["step"])


@jitable
def _advance(work: Workspace, dual: SmoothDual, length: float, multiplier_length: float) -> bool:
    """Move to the trial prices. False means that rounding has ended all progress."""
    prices = dual.prices
    for p in range(len(prices)):
        own = prices[p]
        own["value"] = own["trial"]
        own["multiplier"] += multiplier_length * own["multiplier_step"]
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
    mx.row_products(basis, beams, results.factor[b])
    for r in range(len(slots)):
        response = dual.responses[r]
        bits = response["load"] * network.duration
        slots[r, 0], slots[r, 1] = bits * response["offload"], bits * response["compute"]
        slots[r, 2] = bits * response["reply"]
    smooth.read_prices(network, dual, results.energy_prices[b], results.received_prices[b])
