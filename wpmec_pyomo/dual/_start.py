"""The interior-point method's first point: strictly feasible, and of the optimum's scale."""

import math

from wpmec_pyomo.dual import _newton as newton
from wpmec_pyomo.dual._newton import Workspace
from wpmec_pyomo.numerics import _matrices as mx
from wpmec_pyomo.numerics._jit import Array, Record, jitable, sqrt
from wpmec_pyomo.physics import _laws as laws
from wpmec_pyomo.physics._network import OFFLOAD, Network, can_compute
from wpmec_pyomo.proof import _smooth_dual as smooth
from wpmec_pyomo.proof._dual_layout import BIT, NONE, SURCHARGE, TIME, SmoothDual, beam_weight

_CHARGING_SHARE = 0.55


@jitable
def start(
    network: Network, work: Workspace, dual: SmoothDual, channels: Array, terms: int, damped: bool
) -> tuple[float, float, float]:
    """Set the point, and return τ, ρ and the objective. τ is 0 if the optimum is."""
    q, slack, prices, constraints = work.q, work.slack, dual.prices, dual.constraints
    for n in range(len(network.nodes)):
        weight = beam_weight(network, n)
        for i in range(len(q)):
            work.u_columns[i, n] = entry = mx.scaled(weight, channels[n, i])
            work.u_rows[n, i], work.weighted_columns[i, n] = entry.conjugate(), 0
    barrier = _start_prices(network, dual, terms, damped) if can_compute(network) else 0.0
    for p in range(len(prices)):
        own = prices[p]
        own["trial"], own["multiplier"], own["step"] = own["value"], barrier / own["value"], 1.0
        own["multiplier_step"] = own["received_step"] = 0.0
    newton.slack_change(work, dual, 0.0, slack)
    # The Frobenius norm is above the largest eigenvalue, and far cheaper.
    power_price = sqrt(mx.inner(slack, slack)) + barrier
    mx.add_scaled(slack, power_price, work.identity)
    power_price, value = restore_feasibility(network, work, dual, barrier, power_price)
    mx.invert_factored(work.slack_factor, work.scratch, q)
    charging, helping = (_CHARGING_SHARE, 1 - _CHARGING_SHARE) if dual.time_shared else (1.0, 1.0)
    weight = charging / mx.trace(q)
    for i in range(len(q)):
        for j in range(len(q)):
            q[i, j] = mx.scaled(weight, q[i, j])
            work.q_step[i, j] = work.slack_step[i, j] = 0
    _start_time_shares(network, dual)
    for c in range(len(constraints)):
        row = constraints[c]
        row["slack_step"] = row["multiplier_step"] = 0.0
        if c >= dual.dense_constraints:
            row["multiplier"] *= helping
        else:
            row["multiplier"] = helping if c < dual.time_shared else value
    return barrier, power_price, value


@jitable
def restore_feasibility(
    network: Network, work: Workspace, dual: SmoothDual, barrier: float, power_price: float
) -> tuple[float, float]:
    """Evaluate for a new τ, and raise μ and ρ until their slacks are at least τ.

    Returns ρ and the objective.
    """
    constraints = dual.constraints
    smooth.respond(network, dual, barrier)
    for stage in range(3 if len(constraints) else 1):
        value = smooth.evaluate(network, dual, barrier, power_price)
        if stage == 0:
            smooth.raise_time_prices(dual, barrier)
        elif stage == 1 and dual.time_shared:
            rise = max(constraints[0]["value"] + barrier, 0.0)
            mx.add_scaled(work.slack, rise, work.identity)
            power_price += rise
    for c in range(len(constraints)):
        constraints[c]["slack"] = -constraints[c]["value"]
    mx.cholesky(work.slack, 0.0, work.slack, work.slack_factor)
    return power_price, value


@jitable
def _start_prices(network: Network, dual: SmoothDual, terms: int, damped: bool) -> float:
    """Price each node's energy at a share of the value of the bits that it serves. Returns τ.

    Bits mostly go as the cube root of energy, which is then worth a third of them. On a weak link
    they go as the energy itself, and a lower price makes demand explode. So damped steps start
    with energy priced at all the bits that it could serve, where no node wants more.
    """
    prices, accounts, routes, nodes = dual.prices, dual.accounts, network.routes, network.nodes
    worker_share, user_share, server_share = (1.0, 1.0, 1.0) if damped else (1 / 3, 0.05, 0.7)
    count, total, barrier = len(routes) // network.users, 0.0, 0.0
    # Under max-min, every user's bits start with the same value in all.
    for user in range(network.users if accounts[0]["other_index"] != NONE else 0):
        bits = 0.0
        for r in range(user * count, (user + 1) * count):
            bits += _typical_bits(network, routes[r])
        accounts[user]["other"] = 1 / bits
        total += nodes[user]["weight"] / bits
    for user in range(network.users if total > 0 else 0):
        accounts[user]["other"] *= 1.1 / total
    for r in range(len(routes)):
        route = routes[r]
        user, worker = accounts[route["user"]], accounts[route["worker"]]
        value = user["other"] * (route["max_bits"] if damped else _typical_bits(network, route))
        barrier += 0.5 * value / (terms * network.duration)
        if nodes[route["worker"]]["mains_powered"]:
            user["energy"] += server_share * value
        else:
            worker["energy"] += worker_share * value
            user["energy"] += user_share * value if route["link"] >= 0 else 0.0
    for p in range(len(prices)):
        own = prices[p]
        node, account = nodes[own["node"]], accounts[own["node"]]
        own["value"] = price = (account["energy"] + barrier * network.duration) / node["max_energy"]
        if own["kind"] >= BIT:
            own["value"] = barrier if own["kind"] == TIME else account["other"]
        elif own["kind"] == SURCHARGE:
            received = network.power * node["beam_gain"]
            kept = laws.harvest(node, received)[0] / (node["efficiency"] * received)
            base = price * kept * (0.5 if node["harvester"] == laws.CLIPPED else kept)
            least = sqrt(barrier * price / node["saturation"])
            prices[p - 1]["value"], own["value"] = base, max(price - base, min(least, price))
    return barrier


@jitable
def _start_time_shares(network: Network, dual: SmoothDual) -> None:
    """Routes share a helper's time mostly in proportion to the value of their most bits."""
    routes, terms, step = network.routes, dual.terms, len(network.routes) // network.users
    for column in range(1, step):
        total, count = 0.0, network.budgets[routes[column]["budget"]]["routes"]
        for r in range(column, len(routes), step):
            total += (
                terms[r]["bit_price"] * routes[r]["max_bits"] if routes[r]["max_bits"] > 0 else 0.0
            )
        for r in range(column, len(routes), step):
            if terms[r]["constraint"] >= dual.dense_constraints:
                share = terms[r]["bit_price"] * routes[r]["max_bits"] / total
                dual.constraints[terms[r]["constraint"]]["multiplier"] = 0.97 * share + 0.03 / count


@jitable
def _typical_bits(network: Network, route: Record) -> float:
    """A route's most bits, on an equal part of its helper's time and energy."""
    count, bits = network.budgets[route["budget"]]["routes"], route["max_bits"]
    for i in range(3 if count > 1 and not route["fixed_slots"] else 0):
        stage = route["stages"][i]
        payer = network.nodes[stage["payer"]]
        joules = math.inf if payer["mains_powered"] else payer["max_energy"]
        joules /= 1 if i == OFFLOAD else count
        bits = min(bits, laws.max_bits(stage, joules, network.duration / count))
    return bits
