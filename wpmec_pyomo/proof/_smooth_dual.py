"""The dual problem, with the routes' profits smoothed by a log barrier, and its derivatives.

    minimise    what stored energy and the users' CPUs earn  +  Π  +  F
    subject to  a route's profit ≤ μ, on each time budget that several routes share
                Σ w v ≥ 1, under max-min

Π = ρ + the harvesters' profits is what the transmitter earns, and F = Σ μ what the helpers' time
earns. Where a budget is not shared, its routes' profits stand in F for μ. Under time-shared
charging, F ≤ Π is one more constraint, and F leaves the objective. The constraints' multipliers
are shares of the block, and under max-min the objective's value.

The interior-point method and the tightening both solve it, and each adds the constraint on ρ. It
is for one second of the block, and its Hessian is for relative changes of the prices.
"""

import math

from wpmec_pyomo.numerics._jit import Array, Record, jitable, log, sqrt
from wpmec_pyomo.physics import _laws as laws
from wpmec_pyomo.physics._network import Network
from wpmec_pyomo.proof import _responses as responses
from wpmec_pyomo.proof._dual_layout import BIT, NONE, SURCHARGE, TIME, SmoothDual


@jitable
def respond(network: Network, dual: SmoothDual, barrier: float) -> None:
    """Find each route's response to the trial prices."""
    prices, accounts, routes = dual.prices, dual.accounts, network.routes
    for p in range(len(prices)):
        own, account = prices[p], accounts[prices[p]["node"]]
        if own["kind"] >= BIT:
            account["other"] = own["trial"]
        else:
            account["energy"] = own["trial"] + (
                account["energy"] if own["kind"] == SURCHARGE else 0.0
            )
    for r in range(len(routes)):
        route, found = routes[r], dual.responses[r]
        if route["max_bits"] > 0:
            user, worker = accounts[route["user"]], accounts[route["worker"]]
            dual.terms[r]["bit_price"], scale = user["other"], 1 / user["other"]
            paid = scale * user["energy"], scale * worker["energy"], scale * barrier
            if route["fixed_slots"]:
                responses.respond_in_fixed_slots(route, found, *paid)
            else:
                responses.respond_in_free_slots(route, found, *paid)


@jitable
def evaluate(network: Network, dual: SmoothDual, barrier: float, power_price: float) -> float:
    """Set the constraints and all the gradients from the responses. Returns about the objective."""
    prices, constraints, entries = dual.prices, dual.constraints, dual.entries
    value, charging, helping = 0.0, power_price, 0.0
    for p in range(len(prices)):
        own = prices[p]
        node, account = network.nodes[own["node"]], dual.accounts[own["node"]]
        own["per_total"] = 1 / (own["trial"] if own["kind"] >= BIT else account["energy"])
        stored, harvested = 0.0, 0.0
        if own["kind"] < BIT:
            stored = node["stored"] / network.duration
            if network.fixed_beams:
                harvested = laws.harvest(node, network.power * node["beam_gain"])[0]
            elif account["end"] > account["first"] + 1:
                harvested = _harvester_slope(
                    node, prices[account["first"]], prices[account["first"] + 1], own["kind"]
                )
        own["harvested"], used = harvested, 1.0 if own["kind"] == TIME else 0.0
        # All three are homogeneous in the prices, and so are the sums of price × slope.
        value += own["trial"] * stored
        charging += own["trial"] * harvested
        helping += own["trial"] * used
        own["demand"] = -stored - harvested - (0.0 if dual.time_shared else used)
        if dual.time_shared:
            entries[p]["slope"] = used - harvested
    if dual.time_shared:
        entries[len(prices)]["slope"] = -1.0
    for c in range(len(constraints)):
        constraints[c]["value"] = constraints[c]["drift"] = 0.0
    for r in range(len(network.routes)):
        term, found, c = dual.terms[r], dual.responses[r], dual.terms[r]["constraint"]
        if term["first"] == term["end"]:
            continue
        profit = term["bit_price"] * found["profit"]
        if c == NONE:
            value += profit
        else:
            argument = found["log_argument"]
            is_fixed = network.routes[r]["fixed_slots"]
            logarithm = log(
                argument if is_fixed else argument * term["reference"] / term["bit_price"]
            )
            constraints[c]["value"] += profit + barrier * logarithm
            constraints[c]["drift"] += logarithm + 1
        for e in range(term["first"], term["end"]):
            entry, own = entries[e], prices[entries[e]["price"]]
            entry["slope"] = term["bit_price"] * found["gradient"][entry["role"]] * own["per_total"]
            if c == NONE:
                own["demand"] -= entry["slope"]
            elif c < dual.dense_constraints:
                entries[entry["price"]]["slope"] += entry["slope"]
        if c >= dual.dense_constraints:
            constraints[c]["value"] -= prices[entries[term["end"]]["price"]]["trial"]
    if dual.dense_constraints > dual.time_shared:
        fairness = constraints[dual.dense_constraints - 1]
        fairness["value"] = 1.0
        for e in range(fairness["first"], fairness["end"]):
            fairness["value"] += entries[e]["slope"] * prices[entries[e]["price"]]["trial"]
    if not dual.time_shared:
        return value + charging + helping
    constraints[0]["value"] += helping - charging
    return value + charging


@jitable
def _harvester_slope(node: Record, base: Record, surcharge: Record, kind: int) -> float:
    """That of a saturating harvester's profit in one of its prices. Sets the curvature too."""
    saturation, extra = node["saturation"], surcharge["trial"]
    if node["harvester"] == laws.CLIPPED:
        surcharge["curvature"] = 0.0
        return saturation if kind == SURCHARGE else 0.0
    low, high = sqrt(base["trial"]), sqrt(base["trial"] + extra)
    rise = extra / (low + high)
    surcharge["curvature"] = saturation * (extra / high) * (extra / high) * low / (2 * high)
    return saturation * rise / high * (1.0 if kind == SURCHARGE else -rise / low)


@jitable
def harvester_profits(dual: SmoothDual) -> tuple[float, float]:
    """Their sum at the trial prices, and its derivative along the prices' steps."""
    prices, total, slope = dual.prices, 0.0, 0.0
    for p in range(len(prices)):
        total += prices[p]["harvested"] * prices[p]["trial"]
        slope += prices[p]["harvested"] * prices[p]["value"] * prices[p]["step"]
    return total, slope


@jitable
def time_share(dual: SmoothDual, r: int) -> float:
    """The share of the block in which a route earns its profit."""
    c = dual.terms[r]["constraint"]
    return 1.0 if c == NONE else dual.constraints[c]["multiplier"]


@jitable
def add_hessian(dual: SmoothDual, out: Array, skipped: int) -> None:
    """Add the Lagrangian's Hessian, and multiplier/slack × gradient·gradientᵀ for each constraint.

    The entry for the prices p ≥ q goes to out[p, q's column]. The first `skipped` constraints are
    left out. This also sets the prices' drifts.
    """
    prices, constraints, entries = dual.prices, dual.constraints, dual.entries
    charging = max(1 - constraints[0]["multiplier"], 0.0) if dual.time_shared else 1.0
    for p in range(len(prices)):
        own = prices[p]
        own["drift"] = 0.0
        if own["kind"] == SURCHARGE:
            curvature, base = charging * own["curvature"], prices[p - 1]["column"]
            out[p - 1, base] += curvature
            out[p, base] -= curvature
            out[p, own["column"]] += curvature
    for r in range(len(dual.terms)):
        term, found, share = dual.terms[r], dual.responses[r], time_share(dual, r)
        for e in range(term["first"], term["end"]):
            p, role = entries[e]["price"], entries[e]["role"]
            prices[p]["drift"] -= share * found["drift"][role] * prices[p]["per_total"]
            weight = share * term["bit_price"] * prices[p]["trial"] * prices[p]["per_total"]
            for f in range(term["first"], e + 1):
                q, part = entries[f]["price"], prices[entries[f]["price"]]
                second = (
                    found["hessian"][role, entries[f]["role"]] * part["trial"] * part["per_total"]
                )
                out[max(p, q), prices[min(p, q)]["column"]] += weight * second
    for c in range(len(constraints)):
        own = constraints[c]
        for e in range(own["first"], own["end"]):
            p = entries[e]["price"]
            slope = entries[e]["slope"] * (prices[p]["trial"] if p < len(prices) else 1.0)
            entries[e]["relative_slope"], weight = slope, slope * own["multiplier"] / own["slack"]
            for f in range(own["first"], e + 1 if c >= skipped else 0):
                q = min(p, entries[f]["price"])
                column = prices[q]["column"] if q < len(prices) else q
                out[max(p, entries[f]["price"]), column] += weight * entries[f]["relative_slope"]


@jitable
def add_gradients(dual: SmoothDual, vector: Array) -> None:
    """Add each constraint's gradient times its weight."""
    constraints, entries = dual.constraints, dual.entries
    for c in range(len(constraints)):
        for e in range(constraints[c]["first"], constraints[c]["end"]):
            vector[entries[e]["price"]] += constraints[c]["weight"] * entries[e]["slope"]


@jitable
def constraint_slope(dual: SmoothDual, constraint: Record, power_step: float) -> float:
    """Its derivative along the prices' steps."""
    prices, entries, total = dual.prices, dual.entries, 0.0
    for e in range(constraint["first"], constraint["end"]):
        p = entries[e]["price"]
        change = prices[p]["value"] * prices[p]["step"] if p < len(prices) else power_step
        total += entries[e]["slope"] * change
    return total


@jitable
def barrier_slope(dual: SmoothDual, barrier: float, power_step: float) -> float:
    """That of the objective less τ·log of each price and slack, along the steps, at the trial."""
    prices, slope = dual.prices, power_step
    for p in range(len(prices)):
        own = prices[p]
        slope -= own["value"] * own["step"] * (own["demand"] + barrier / own["trial"])
    for c in range(len(dual.constraints)):
        row = dual.constraints[c]
        if not row["value"] < 0:
            return math.inf
        slope -= barrier * constraint_slope(dual, row, power_step) / row["value"]
    return slope


@jitable
def raise_time_prices(dual: SmoothDual, margin: float) -> None:
    """Put each μ this far above its routes' profits, or more. Evaluate before and after."""
    prices, constraints, accounts = dual.prices, dual.constraints, dual.accounts
    for c in range(dual.dense_constraints, len(constraints)):
        own = prices[dual.entries[constraints[c]["end"] - 1]["price"]]
        profit = constraints[c]["value"] + accounts[own["node"]]["other"]
        own["value"] = own["trial"] = max(own["trial"], profit + margin)
    for p in range(len(prices)):
        if prices[p]["kind"] == TIME:
            accounts[prices[p]["node"]]["other"] = prices[p]["trial"]


@jitable
def read_prices(
    network: Network, dual: SmoothDual, energy: Array, received: Array, bit: Array
) -> None:
    """λ and ν, in bits for a joule, and v."""
    for n in range(len(network.nodes)):
        node, account = network.nodes[n], dual.accounts[n]
        energy[n] = account["energy"]
        if account["end"] > account["first"] + 1:
            received[n] = dual.prices[account["first"]]["trial"] * node["efficiency"]
        else:
            received[n] = laws.linear_received_price(node, energy[n])
        if n < network.users:
            bit[n] = account["other"]


@jitable
def line_search(
    trial: int, slope: float, decrement: float, barrier: float, bracket: tuple[float, float, float]
) -> tuple[bool, tuple[float, float, float]]:
    """Judge a step by the slope at its end. Returns whether to take it, and else the next to try.

    A bracket is the longest step known to be too short, the step, and the shortest too long. The
    function is convex, so bisection finds a step at which the slope has lost half its size but not
    its sign, and such steps make Newton's method converge.
    """
    low, length, high = bracket
    if trial >= 50 or (slope <= 0.01 * barrier and (trial == 0 or slope >= -0.5 * decrement)):
        return True, bracket
    low, high = (length, high) if slope < 0 else (low, length)
    return False, (low, low + (0.5 if trial else 0.9) * (high - low), high)
