"""One scenario under one scheme, as the three tables over which all the numerical code runs.

Nodes hold energy. The users come first, and then the helpers.
Routes carry a user's bits to a worker, through three stages that each name the node that pays. A
user's routes are consecutive. The first is its own CPU: one stage, which has the whole block.
Time budgets hold the seconds that the slots of their routes share. Each worker has one.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from wpmec_pyomo.numerics._jit import Array, Record, jitable, record_type
from wpmec_pyomo.physics import _laws as laws
from wpmec_pyomo.physics._schemes import HELPERS, USERS, Scheme

OFFLOAD, COMPUTE, REPLY = range(3)
NODE = record_type(
    "efficiency",
    "saturation",
    "stored",
    "beam_gain",  # the most watts that it can receive for each watt sent
    "max_energy",  # the most joules that it can have, and so their unit
    harvester=np.int64,
    pays=np.bool_,  # for a stage of a route that can carry bits
)
ROUTE = record_type(
    "weight",  # of each of its bits in the objective
    "max_bits",  # a bound on its load, and so that load's unit; 0 if it can carry nothing
    user=np.int64,
    worker=np.int64,
    budget=np.int64,
    link=np.int64,  # its place among the link gains; −1 for a user's own CPU
    closed=np.bool_,  # by the scheme
    fixed_slots=np.bool_,
    stages=(laws.STAGE, (3,)),
)
BUDGET = record_type("seconds")
_LN2 = math.log(2)


class Draws(NamedTuple):
    """A batch of scenarios as compiled code takes it. `numbers` may have one row for all."""

    numbers: Array
    channels: Array
    link_gains: Array
    fixed_beam_gains: Array
    """What each node receives of a watt under fixed beams. It has no columns if they are free."""


class Tables(NamedTuple):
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


def new_tables(users: int, helpers: int, scheme: Scheme) -> Tables:
    """Tables that say who is connected to whom. `network_of` fills in a draw's numbers."""
    count = users + helpers
    routes = np.frombuffer(bytearray(_route_bytes(users, helpers, scheme)), ROUTE)
    return Tables(np.zeros(count, NODE), routes, np.zeros(count, BUDGET))


@lru_cache(maxsize=32)
def _route_bytes(users: int, helpers: int, scheme: Scheme) -> bytes:
    """As bytes, since NumPy copies nested records field by field."""
    routes = np.zeros((users, helpers + 1), ROUTE)
    own, offloaded, stages = routes[:, 0], routes[:, 1:], routes["stages"]
    routes["user"], routes["weight"] = np.arange(users)[:, None], 1.0
    own["worker"], offloaded["worker"] = own["user"], users + np.arange(helpers)
    own["link"], offloaded["link"] = -1, np.arange(users * helpers).reshape(users, helpers)
    own["closed"], offloaded["closed"] = scheme.idle == USERS, scheme.idle == HELPERS
    own["fixed_slots"], offloaded["fixed_slots"] = True, scheme.slots is not None
    own["stages"]["share"], offloaded["stages"]["share"] = (0, 1, 0), scheme.slots or 1.0
    routes["budget"] = routes["worker"]
    stages["payer"] = routes["worker"][..., None]
    stages["payer"][..., OFFLOAD] = routes["user"]
    return routes.tobytes()


@jitable
def network_of(draws: Draws, row: int, tables: Tables) -> Network:
    """Fill the tables with one draw."""
    numbers = draws.numbers[min(row, len(draws.numbers) - 1)]
    nodes, routes, budgets = tables.nodes, tables.routes, tables.budgets
    channels, fixed_beams = draws.channels, draws.fixed_beam_gains.shape[1] > 0
    duration, power = numbers[0]["block_duration"], numbers[0]["max_power"]
    for n in range(len(nodes)):
        node, given = nodes[n], numbers[n]
        node["efficiency"], node["harvester"] = given["harvest_efficiency"], given["harvester"]
        node["saturation"], node["stored"] = given["saturation_power"], given["stored_energy"]
        gain = draws.fixed_beam_gains[row, n] if fixed_beams else 0.0
        for antenna in range(0 if fixed_beams else channels.shape[2]):
            amplitude = channels[row, n, antenna]
            gain += amplitude.real * amplitude.real + amplitude.imag * amplitude.imag
        node["beam_gain"], node["pays"] = gain, False
        node["max_energy"] = available_energy(node, power * gain, duration)
        budgets[n]["seconds"] = duration
    for r in range(len(routes)):
        route = routes[r]
        gain = draws.link_gains[row, route["link"]] if route["link"] >= 0 else 0.0
        _set_stages(route, numbers[route["user"]], numbers[route["worker"]], gain)
        load = 0.0 if route["closed"] else math.inf
        for i in range(3):
            stage = route["stages"][i]
            seconds = stage["share"] * budgets[route["budget"]]["seconds"]
            load = min(load, laws.max_bits(stage, nodes[stage["payer"]]["max_energy"], seconds))
        route["max_bits"] = load
        if load > 0:
            nodes[route["user"]]["pays"] = nodes[route["worker"]]["pays"] = True
    users = routes[len(routes) - 1]["user"] + 1
    return Network(nodes, routes, budgets, users, duration, power, fixed_beams)


@jitable
def _set_stages(route: Record, user: Record, worker: Record, gain: float) -> None:
    stages, cycles = route["stages"], worker["cycles_per_bit"]
    coefficient = worker["capacitance"] * cycles * cycles * cycles
    laws.set_cpu(stages[COMPUTE], coefficient, worker["max_cpu_frequency"] / cycles)
    for i in range(OFFLOAD, REPLY + 1, 2):
        sender, receiver = (user, worker) if i == OFFLOAD else (worker, user)
        traffic = 1.0 if i == OFFLOAD else worker["result_ratio"]
        if route["link"] >= 0 and traffic > 0:
            noise = receiver["snr_gap"] * receiver["noise_power"] / gain
            nats = _LN2 / worker["bandwidth"] * traffic
            circuit, cap = sender["circuit_power"], sender["max_transmit_power"]
            laws.set_radio(stages[i], noise, nats, circuit, cap)
        else:
            laws.set_cpu(stages[i], 0.0, math.inf)


@jitable
def available_energy(node: Record, received: float, seconds: float) -> float:
    """The joules that a node may spend after it has received these watts for so long."""
    return node["stored"] + seconds * laws.harvest(node, received)[0]


@jitable
def can_compute(network: Network) -> bool:
    """Whether any route can carry a bit."""
    nodes, found = network.nodes, False
    for n in range(len(nodes)):
        found = found or nodes[n]["pays"]
    return found
