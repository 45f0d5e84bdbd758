"""The dual function without its λmax term, smoothed by a log barrier, with its derivatives.

The interior-point method and the tightening both minimise it. It is for one second of the block,
and its derivatives are with respect to relative changes of the prices.
"""

from typing import NamedTuple

import numpy as np

from wpmec_pyomo.numerics._jit import Array, Record, jitable, record_type, sqrt
from wpmec_pyomo.physics import _laws as laws
from wpmec_pyomo.physics._network import Network
from wpmec_pyomo.proof._responses import (
    RESPONSE,
    reset_response,
    respond_in_fixed_slots,
    respond_in_free_slots,
)

PRICES_PER_NODE = 2
# An unknown. Each node has one for the power that it receives. If its harvester saturates, the
# next is a surcharge, and the two add up to its energy price.
PRICE = record_type(
    "value",
    "trial",  # the value at which the function is evaluated
    "demand",  # minus the gradient: the watts that the routes call for, less those supplied
    "drift",  # its derivative with respect to τ
    "share",  # of its node's energy price
    # These are the interior-point method's:
    "multiplier",  # of value ≥ 0, which is the watts left unused
    "received",  # watts
    "step",  # relative to the value
    "multiplier_step",
    "received_step",
    "target",  # for value × multiplier
    hessian=(float, (PRICES_PER_NODE,)),  # its entries with its node's prices, up to itself
    node=np.int64,
    position=np.int64,  # among its node's prices
    is_surcharge=np.bool_,
)
# The sums over the routes for which a node pays, and the range of its prices.
ACCOUNT = record_type("price", "spent", "drift", "curvature", first=np.int64, end=np.int64)


class SmoothDual(NamedTuple):
    prices: Array
    accounts: Array
    responses: Array


def new_smooth_dual(nodes: int, routes: int) -> SmoothDual:
    """With room for the most prices that there can be."""
    prices = np.zeros(PRICES_PER_NODE * nodes, PRICE)
    return SmoothDual(prices, np.zeros(nodes, ACCOUNT), np.zeros(routes, RESPONSE))


@jitable
def set_up(network: Network, room: SmoothDual) -> SmoothDual:
    """Say whose each price is. A node that pays for nothing gets a dummy, which falls to 0."""
    nodes, routes, prices, count = network.nodes, network.routes, room.prices, 0
    for n in range(len(nodes)):
        node, account = nodes[n], room.accounts[n]
        saturates = laws.saturates(node, network.power * node["beam_gain"])
        account["first"] = count
        for position in range(2 if saturates and beam_weight(network, n) > 0 else 1):
            own = prices[count]
            own["node"], own["position"], own["is_surcharge"] = n, position, position > 0
            count += 1
        account["end"] = count
    for r in range(len(routes)):
        reset_response(routes[r], room.responses[r], network.duration)
    return SmoothDual(prices[:count], room.accounts, room.responses)


@jitable
def beam_weight(network: Network, n: int) -> float:
    """u_n/g_n, where a linear harvester gives u_nᴴ(Q/P)u_n watts."""
    node = network.nodes[n]
    beamed = node["pays"] and not network.fixed_beams
    return sqrt(node["efficiency"] * network.power) if beamed else 0.0


@jitable
def evaluate(network: Network, dual: SmoothDual, barrier: float) -> float:
    """Set the demands and the Hessian at the trial prices. Returns about the dual value less ρ."""
    prices, accounts, responses = dual.prices, dual.accounts, dual.responses
    nodes, routes, value = network.nodes, network.routes, 0.0
    for p in range(len(prices)):
        own, account = prices[p], accounts[prices[p]["node"]]
        account["price"] = own["trial"] + (account["price"] if own["is_surcharge"] else 0.0)
        account["spent"] = account["drift"] = account["curvature"] = 0.0
    for r in range(len(routes)):
        route, found = routes[r], responses[r]
        if not route["max_bits"] > 0:
            continue
        user, worker = accounts[route["user"]], accounts[route["worker"]]
        if route["fixed_slots"]:
            value += respond_in_fixed_slots(route, found, user["price"], worker["price"], barrier)
        else:
            value += respond_in_free_slots(route, found, user["price"], worker["price"], barrier)
        user["spent"] += found["user_spent"]
        user["drift"] += found["user_drift"]
        user["curvature"] += found["user_curvature"]
        worker["spent"] += found["worker_spent"]
        worker["drift"] += found["worker_drift"]
        worker["curvature"] += found["worker_curvature"]
    for p in range(len(prices)):
        own = prices[p]
        node, account = nodes[own["node"]], accounts[own["node"]]
        given = node["max_energy"] if network.fixed_beams else node["stored"]
        supply = given / network.duration if node["pays"] else 1.0
        value += own["trial"] * supply
        per_price = 1 / account["price"]
        own["share"] = share = own["trial"] * per_price
        own["demand"] = account["spent"] * per_price - supply
        own["drift"] = account["drift"] * per_price
        for q in range(account["first"], p + 1):
            own["hessian"][q - account["first"]] = share * prices[q]["share"] * account["curvature"]
        if own["is_surcharge"]:
            value += _add_harvester(node, prices[p - 1], own)
    return value


@jitable
def _add_harvester(node: Record, base: Record, surcharge: Record) -> float:
    """Add the derivatives of a saturating harvester's profit, and return that profit."""
    saturation, extra = node["saturation"], surcharge["trial"]
    if node["harvester"] == laws.CLIPPED:
        surcharge["demand"] -= saturation
        return saturation * extra
    low, high = sqrt(base["trial"]), sqrt(base["trial"] + extra)
    rise = extra / (low + high)
    surcharge["demand"] -= saturation * rise / high
    base["demand"] += saturation * rise * rise / (low * high)
    curvature = saturation * (extra / high) * (extra / high) * low / (2 * high)
    base["hessian"][0] += curvature
    surcharge["hessian"][0] -= curvature
    surcharge["hessian"][1] += curvature
    return saturation * rise * rise


@jitable
def add_couplings(network: Network, dual: SmoothDual, out: Array, offset: int) -> None:
    """Add the Hessian's entry for a helper's price p and a user's price q to out[p, offset + q]."""
    routes, prices, accounts = network.routes, dual.prices, dual.accounts
    for r in range(len(routes)):
        route, coupling = routes[r], dual.responses[r]["coupling"]
        user, worker = accounts[route["user"]], accounts[route["worker"]]
        for p in range(worker["first"], worker["end"] if route["link"] >= 0 else 0):
            for q in range(user["first"], user["end"]):
                out[p, offset + q] += prices[p]["share"] * coupling * prices[q]["share"]


@jitable
def add_hessian(network: Network, dual: SmoothDual, lower: Array) -> None:
    """Add the whole Hessian to the lower triangle of a matrix."""
    prices = dual.prices
    for p in range(len(prices)):
        own = prices[p]
        for position in range(own["position"] + 1):
            lower[p, p - own["position"] + position] += own["hessian"][position]
    add_couplings(network, dual, lower, 0)


@jitable
def read_prices(network: Network, dual: SmoothDual, energy: Array, received: Array) -> None:
    """λ and ν, in bits for a joule."""
    prices = dual.prices
    for p in range(len(prices)):
        own = prices[p]
        n, node = own["node"], network.nodes[own["node"]]
        if own["is_surcharge"]:
            received[n] = energy[n] * node["efficiency"]
            energy[n] += own["value"]
        else:
            energy[n] = own["value"] if node["pays"] else 0.0
            received[n] = laws.linear_received_price(node, energy[n])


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
    if trial >= 29 or (slope <= 0.01 * barrier and (trial == 0 or slope >= -0.5 * decrement)):
        return True, bracket
    low, high = (length, high) if slope < 0 else (low, length)
    return False, (low, low + (0.5 if trial else 0.9) * (high - low), high)
