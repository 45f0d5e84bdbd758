"""The unknowns and the constraints of a network's smooth dual problem, as tables."""

from typing import NamedTuple

import numpy as np

from wpmec_pyomo.numerics._jit import Array, jitable, record_type, sqrt
from wpmec_pyomo.physics import _laws as laws
from wpmec_pyomo.physics._network import Network
from wpmec_pyomo.proof import _responses as responses
from wpmec_pyomo.proof._bound import default_bit_price

# The kinds of price. A node that pays has one for the power that it receives. If its harvester
# saturates, the next is a surcharge, and the two add up to its energy price. The last is a user's
# v or a helper's μ.
ENERGY, SURCHARGE, BIT, TIME = range(4)
PRICES_PER_NODE = 3
NONE = -1
PRICE = record_type(
    "value",
    "trial",  # the value at which the problem is evaluated
    "demand",  # minus the objective's gradient: what the routes call for, less what is supplied
    "drift",  # the derivative of the Lagrangian's demand with respect to τ
    "per_total",  # 1 over the price that it is part of
    "harvested",  # the slope of the harvesters' profits
    "curvature",  # a saturating harvester's, for a surcharge
    # These are the interior-point method's:
    "multiplier",  # of value ≥ 0, which is the amount left unused
    "received",  # watts
    "step",  # relative to the value
    "multiplier_step",
    "received_step",
    "target",  # for value × multiplier
    node=np.int64,
    kind=np.int64,
    column=np.int64,  # where its Hessian entries with later prices are stored
)
# A node's energy price and its v or μ, and where they are among the prices.
ACCOUNT = record_type("energy", "other", first=np.int64, end=np.int64, other_index=np.int64)
# A route's profit, as a term of the objective or of a constraint, and the range of its entries.
TERM = record_type("bit_price", "reference", constraint=np.int64, first=np.int64, end=np.int64)
# value ≤ 0, and the range of its entries.
CONSTRAINT = record_type(
    "value",
    "drift",
    "weight",  # by which `add_gradients` multiplies its gradient
    "slack",
    "multiplier",
    "slack_step",
    "multiplier_step",
    "target",
    first=np.int64,
    end=np.int64,
)
# An entry of a gradient. The price after the last is ρ. A route's response knows it by its role.
ENTRY = record_type("slope", "relative_slope", price=np.int64, role=np.int64)


class SmoothDual(NamedTuple):
    prices: Array
    accounts: Array
    responses: Array
    terms: Array
    constraints: Array
    """Those with dense gradients come first, and of them that of time-shared charging."""
    entries: Array
    dense_constraints: int
    time_shared: bool
    hubs: int
    """The prices of the users, or else of the helpers, whoever are fewer. They come first."""
    per_node: int
    """The most prices that any one node has."""


def new_smooth_dual(nodes: int, routes: int) -> SmoothDual:
    """With room for the most prices and constraints that there can be."""
    size = PRICES_PER_NODE * nodes
    return SmoothDual(
        np.zeros(size, PRICE),
        np.zeros(nodes, ACCOUNT),
        np.zeros(routes, responses.RESPONSE),
        np.zeros(routes, TERM),
        np.zeros(routes + 2, CONSTRAINT),
        np.zeros(2 * PRICES_PER_NODE * routes + size + nodes + 1, ENTRY),
        0,
        False,
        0,
        0,
    )


@jitable
def set_up(network: Network, room: SmoothDual) -> SmoothDual:
    """List the prices and the constraints that this network has."""
    routes, accounts = network.routes, room.accounts
    constraints, entries = room.constraints, room.entries
    size, hubs, per_node = _list_prices(network, room)
    time_shared, count, used = False, 0, 0
    for b in range(len(network.budgets)):
        budget = network.budgets[b]
        time_shared = time_shared or (budget["after_charging"] and budget["routes"] > 0)
    if time_shared:
        used = _list_entries(entries, used, 0, size + 1, NONE)
        count = _list_constraint(constraints, count, 0, used)
    if accounts[0]["other_index"] != NONE:
        first = used
        for user in range(network.users):
            p = accounts[user]["other_index"]
            used = _list_entries(entries, used, p, p + 1, NONE)
            entries[used - 1]["slope"] = -network.nodes[user]["weight"]
        count = _list_constraint(constraints, count, first, used)
    dense = count
    for r in range(len(routes)):
        route, term = routes[r], room.terms[r]
        responses.reset_response(route, room.responses[r], network.duration)
        user, worker = accounts[route["user"]], accounts[route["worker"]]
        term["first"] = term["end"] = used
        term["constraint"], term["reference"] = NONE, user["other"]
        if not route["max_bits"] > 0:
            continue
        bit, time = user["other_index"], worker["other_index"]
        used = _list_entries(
            entries, used, user["first"], user["end"] if route["link"] >= 0 else 0, responses.USER
        )
        used = _list_entries(entries, used, worker["first"], worker["end"], responses.WORKER)
        used = term["end"] = _list_entries(entries, used, max(bit, 0), bit + 1, responses.BIT)
        if route["link"] >= 0 and time != NONE:
            used = _list_entries(entries, used, time, time + 1, NONE)
            entries[used - 1]["slope"], term["constraint"] = -1.0, count
            count = _list_constraint(constraints, count, term["first"], used)
        elif route["link"] >= 0 and time_shared:
            term["constraint"] = 0
    prices = room.prices[:size]
    return SmoothDual(
        prices,
        accounts,
        room.responses,
        room.terms,
        constraints[:count],
        entries,
        dense,
        time_shared,
        hubs,
        per_node,
    )


@jitable
def _list_prices(network: Network, room: SmoothDual) -> tuple[int, int, int]:
    """Returns how many there are, how many of them are the hubs', and the most of one node."""
    nodes, users, size, hubs, per_node = network.nodes, network.users, 0, 0, 0
    start = users if 2 * users > len(nodes) else 0
    for place in range(len(nodes)):
        n = (start + place) % len(nodes)
        node, account = nodes[n], room.accounts[n]
        saturates = beam_weight(network, n) > 0 and laws.saturates(
            node, network.power * node["beam_gain"]
        )
        shared = network.budgets[n]["routes"] > 1 and not network.routes[-1]["fixed_slots"]
        account["first"], account["other_index"] = size, NONE
        account["end"] = size + node["pays"] + saturates
        is_needed = node["pays"], saturates, n < users and users > 1 and network.max_min, shared
        for kind in range(4):
            if is_needed[kind]:
                own = room.prices[size]
                own["node"], own["kind"], own["column"] = n, kind, size
                account["other_index"] = size if kind >= BIT else NONE
                size += 1
        account["energy"], account["other"] = 0.0, default_bit_price(network, n)
        hubs = size if (n >= users) == (start > 0) else hubs
        per_node = max(per_node, size - account["first"])
    return size, hubs, per_node


@jitable
def _list_entries(entries: Array, used: int, first: int, end: int, role: int) -> int:
    for p in range(first, end):
        entries[used]["price"], entries[used]["role"] = p, role
        used += 1
    return used


@jitable
def _list_constraint(constraints: Array, count: int, first: int, end: int) -> int:
    constraints[count]["first"], constraints[count]["end"] = first, end
    return count + 1


@jitable
def beam_weight(network: Network, n: int) -> float:
    """u_n/g_n, where a linear harvester gives u_nᴴ(Q/P)u_n watts."""
    node = network.nodes[n]
    beamed = node["pays"] and not network.fixed_beams
    return sqrt(node["efficiency"] * network.power) if beamed else 0.0
