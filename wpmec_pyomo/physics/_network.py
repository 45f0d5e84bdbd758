"""One scenario under one scheme, as the three tables over which all the numerical code runs.

Nodes hold energy. The users come first, and then the helpers.
Routes carry a user's bits to a worker, through three stages that each name the node that pays. A
user's routes are consecutive. The first is its own CPU: one stage, which has the whole block.
Time budgets hold the seconds that the slots of their routes share. Each worker has one.
A mains-powered helper has no energy budget, and its stages cost nothing.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from wpmec_pyomo.numerics._jit import Array, Record, jitable, record_type
from wpmec_pyomo.physics import _laws as laws

OFFLOAD, COMPUTE, REPLY = range(3)
NODE = record_type(
    "efficiency",
    "saturation",
    "stored",
    "beam_gain",  # the most watts that it can receive for each watt sent
    "max_energy",  # the most joules that it can store and harvest, and so their unit
    "weight",  # a user's, in the objective
    harvester=np.int64,
    mains_powered=np.bool_,
    pays=np.bool_,  # from its energy budget, for a stage of a route that can carry bits
)
ROUTE = record_type(
    "weight",  # 1, unless a modeller's own objective values its bits otherwise
    "max_bits",  # a bound on its load, and so that load's unit; 0 if it can carry nothing
    user=np.int64,
    worker=np.int64,
    budget=np.int64,
    link=np.int64,  # its place among the link gains; −1 for a user's own CPU
    closed=np.bool_,  # by the scheme, or by the routes that were given
    fixed_slots=np.bool_,
    stages=(laws.STAGE, (3,)),
)
BUDGET = record_type(
    "seconds",
    routes=np.int64,  # how many that can carry bits share it
    after_charging=np.bool_,  # whether the charging time comes out of it
)
_LN2 = math.log(2)


class Draws(NamedTuple):
    """A batch of scenarios as compiled code takes it."""

    numbers: Array
    """It may have one row for all, and so may `open_routes`."""
    channels: Array
    link_gains: Array
    fixed_beam_gains: Array
    """What each node receives of a watt under fixed beams. It has no columns if they are free."""
    open_routes: Array
    fixed_slots: Array
    """The scheme's three shares, or none if the slots are free."""


class NetworkTables(NamedTuple):
    nodes: Array
    routes: Array
    budgets: Array


class Network(NamedTuple):
    nodes: Array
    routes: Array
    budgets: Array
    users: int
    duration: float
    power: float
    fixed_beams: bool
    time_shared: bool
    max_min: bool


def new_tables(users: int, helpers: int) -> NetworkTables:
    """Tables that say who is connected to whom. `network_of` fills in a draw's numbers."""
    count = users + helpers
    routes = np.frombuffer(bytearray(_route_bytes(users, helpers)), ROUTE)
    return NetworkTables(np.zeros(count, NODE), routes, np.zeros(count, BUDGET))


@lru_cache(maxsize=8)
def _route_bytes(users: int, helpers: int) -> bytes:
    """As bytes, since NumPy copies nested records field by field."""
    routes = np.zeros((users, helpers + 1), ROUTE)
    own, offloaded, stages = routes[:, 0], routes[:, 1:], routes["stages"]
    routes["user"], routes["weight"] = np.arange(users)[:, None], 1.0
    own["worker"], offloaded["worker"] = own["user"], users + np.arange(helpers)
    own["link"], offloaded["link"] = -1, np.arange(users * helpers).reshape(users, helpers)
    own["fixed_slots"], own["stages"]["share"] = True, (0, 1, 0)
    routes["budget"] = routes["worker"]
    stages["payer"] = routes["worker"][..., None]
    stages["payer"][..., OFFLOAD] = routes["user"]
    return routes.tobytes()


@jitable
def network_of(draws: Draws, row: int, tables: NetworkTables) -> Network:
    """Fill the tables with one draw."""
    numbers = draws.numbers[min(row, len(draws.numbers) - 1)]
    nodes, routes, budgets = tables.nodes, tables.routes, tables.budgets
    channels, fixed_beams = draws.channels, draws.fixed_beam_gains.shape[1] > 0
    duration, power = numbers[0]["block_duration"], numbers[0]["max_power"]
    users, time_shared = routes[len(routes) - 1]["user"] + 1, numbers[0]["charging"] > 0
    for n in range(len(nodes)):
        node, given, budget = nodes[n], numbers[n], budgets[n]
        node["efficiency"], node["harvester"] = given["harvest_efficiency"], given["harvester"]
        node["saturation"], node["stored"] = given["saturation_power"], given["stored_energy"]
        node["weight"], node["mains_powered"] = given["weight"], given["mains_powered"] > 0
        gain = draws.fixed_beam_gains[row, n] if fixed_beams else 0.0
        for antenna in range(0 if fixed_beams else channels.shape[2]):
            amplitude = channels[row, n, antenna]
            gain += amplitude.real * amplitude.real + amplitude.imag * amplitude.imag
        node["beam_gain"], node["pays"] = gain, False
        node["max_energy"] = node["stored"] + duration * laws.harvest(node, power * gain)[0]
        budget["seconds"], budget["routes"] = duration, 0
        budget["after_charging"] = time_shared and n >= users
    for r in range(len(routes)):
        route = routes[r]
        user, worker = numbers[route["user"]], numbers[route["worker"]]
        gain = draws.link_gains[row, route["link"]] if route["link"] >= 0 else 0.0
        _set_stages(route, user, worker, gain)
        if route["link"] >= 0:
            _set_shares(route, draws.fixed_slots, worker["mains_powered"] > 0, users)
        route["closed"] = not draws.open_routes[min(row, len(draws.open_routes) - 1), r]
        load = 0.0 if route["closed"] else math.inf
        for i in range(3 if load > 0 else 0):
            stage = route["stages"][i]
            payer = nodes[stage["payer"]]
            joules = math.inf if payer["mains_powered"] else payer["max_energy"]
            load = min(load, laws.max_bits(stage, joules, stage["share"] * duration))
        route["max_bits"] = load
        if load > 0:
            budgets[route["budget"]]["routes"] += 1
            nodes[route["user"]]["pays"] = True
            nodes[route["worker"]]["pays"] = not worker["mains_powered"] > 0
    max_min = numbers[0]["objective"] > 0
    return Network(
        nodes, routes, budgets, users, duration, power, fixed_beams, time_shared, max_min
    )


@jitable
def _set_stages(route: Record, user: Record, worker: Record, gain: float) -> None:
    """A mains-powered helper's stage is absent unless it has a cap, since it then takes no time."""
    stages, cycles = route["stages"], worker["cycles_per_bit"]
    has_budget = worker["mains_powered"] == 0
    if has_budget or worker["max_cpu_frequency"] < math.inf:
        coefficient = worker["capacitance"] * cycles * cycles * cycles
        laws.set_cpu(stages[COMPUTE], coefficient, worker["max_cpu_frequency"] / cycles)
    else:
        laws.set_absent(stages[COMPUTE])
    for i in range(OFFLOAD, REPLY + 1, 2):
        sender, receiver = (user, worker) if i == OFFLOAD else (worker, user)
        traffic = 1.0 if i == OFFLOAD else worker["result_ratio"]
        circuit, cap = sender["circuit_power"], sender["max_transmit_power"]
        if route["link"] >= 0 and traffic > 0 and (has_budget or i == OFFLOAD or cap < math.inf):
            noise = receiver["snr_gap"] * receiver["noise_power"] / gain
            laws.set_radio(stages[i], noise, _LN2 / worker["bandwidth"] * traffic, circuit, cap)
        else:
            laws.set_absent(stages[i])


@jitable
def _set_shares(route: Record, shares: Array, mains_powered: bool, users: int) -> None:
    """Each user gets the same fixed slots. A server's absent stages give up theirs."""
    stages, whole, kept = route["stages"], 0.0, 0.0
    route["fixed_slots"] = len(shares) > 0
    for i in range(3):
        stages[i]["share"] = 1.0
    for i in range(len(shares)):
        stages[i]["share"] = shares[i] if laws.is_present(stages[i]) or not mains_powered else 0.0
        whole, kept = whole + shares[i], kept + stages[i]["share"]
    for i in range(len(shares) if kept > 0 else 0):
        stages[i]["share"] *= whole / kept / users


@jitable
def available_energy(node: Record, received: float, seconds: float) -> float:
    """The joules that a node may spend after it has received these watts for so long."""
    if node["mains_powered"]:
        return math.inf
    return node["stored"] + seconds * laws.harvest(node, received)[0]


@jitable
def available_time(budget: Record, charging_time: float) -> float:
    return budget["seconds"] - (charging_time if budget["after_charging"] else 0.0)


def objective_value(network: Network, user_bits: Array) -> float:
    weights = network.nodes["weight"][: network.users]
    return float((user_bits / weights).min() if network.max_min else user_bits @ weights)


@jitable
def can_compute(network: Network) -> bool:
    """Whether the objective can be above 0: some user can compute or, under max-min, every one."""
    count = 0
    for user in range(network.users):
        count += network.nodes[user]["pays"]
    return count >= (network.users if network.max_min else 1)
