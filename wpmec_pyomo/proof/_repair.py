"""Make a nearly feasible allocation exactly feasible.

The beams and the proportions of the slots stay the solver's. With `top_up`, the power and the slots
grow to fill their budgets, and the loads become the most that those can carry. Without it nothing
grows, so that a modeller's own caps still hold.
"""

import math

from wpmec_pyomo.numerics import _matrices as mx
from wpmec_pyomo.numerics._jit import Array, Record, jitable, positive_part, record_type, sqrt
from wpmec_pyomo.physics import _laws as laws
from wpmec_pyomo.physics._network import COMPUTE, OFFLOAD, REPLY, Network, available_energy

# A user's energy for one route, against the water level, which is the joules for one more bit.
# At the level `low` it jumps from 0 to `jump`. It then has this `slope`, and is `full` at `high`.
FILLING = record_type("low", "jump", "slope", "high", "full", "joules")


@jitable
def repair_power(factor: Array, power: float, top_up: bool) -> None:
    sent = mx.inner(factor, factor)
    ratio = positive_part(power / sent) if sent > 0 else 0.0
    weight = sqrt(ratio if top_up else min(ratio, 1.0))
    for n in range(len(factor)):
        for i in range(factor.shape[1]):
            factor[n, i] = mx.scaled(weight, factor[n, i]) if weight > 0 else 0j


@jitable
def repair_slots(network: Network, slots: Array, top_up: bool, used: Array) -> None:
    routes, budgets = network.routes, network.budgets
    for b in range(len(budgets)):
        used[b] = 0.0
    for r in range(len(routes)):
        route = routes[r]
        available = budgets[route["budget"]]["seconds"]
        for i in range(3):
            stage, seconds = route["stages"][i], positive_part(slots[r, i])
            if route["fixed_slots"]:
                seconds = stage["share"] * available
            elif top_up:  # A slot that a solver rounded to zero would forbid the whole load.
                seconds = max(seconds, 1e-14 * available) if laws.is_present(stage) else 0.0
            slots[r, i] = seconds
            used[route["budget"]] += seconds
    for r in range(len(routes)):
        route = routes[r]
        available, total = budgets[route["budget"]]["seconds"], used[route["budget"]]
        if not route["fixed_slots"] and (top_up or total > available):
            for i in range(3):
                slots[r, i] *= available / total


@jitable
def repair_loads(
    network: Network, received: Array, bits: Array, slots: Array, top_up: bool, fillings: Array
) -> None:
    """Fit the loads to the slots, and to the watts that each node receives."""
    nodes, routes, count = network.nodes, network.routes, len(fillings)
    for user in range(network.users):
        budget, first = (
            available_energy(nodes[user], received[user], network.duration),
            user * count,
        )
        for r in range(first, first + count):
            route, worker = routes[r], routes[r]["worker"]
            own = available_energy(nodes[worker], received[worker], network.duration)
            load = 0.0 if not route["max_bits"] > 0 else math.inf if top_up else bits[r]
            bits[r] = _max_load(route, slots[r], load, budget, own) if load > 0 else 0.0
        _share_user_energy(network, first, bits, slots, budget, fillings)
    for r in range(len(routes)):
        if top_up and bits[r] == 0 and not routes[r]["fixed_slots"]:
            slots[r, OFFLOAD] = slots[r, COMPUTE] = slots[r, REPLY] = 0.0


@jitable
def _max_load(route: Record, slots: Array, load: float, user: float, worker: float) -> float:
    """The most of a load that a route can carry on these joules of its user's and its worker's.

    Each stage alone can afford the start. The worker's energy is convex in the load, so Newton's
    method converges from there.
    """
    stages = route["stages"]
    for i in range(3):
        load = min(load, laws.max_bits(stages[i], user if i == OFFLOAD else worker, slots[i]))
    if not (load > 0 and laws.is_present(stages[REPLY])):
        return load
    for attempt in range(20):
        cpu_watts, cpu_slope, _ = laws.power_at(stages[COMPUTE], load / slots[COMPUTE])
        watts, slope, _ = laws.power_at(stages[REPLY], load / slots[REPLY])
        joules = slots[COMPUTE] * cpu_watts + slots[REPLY] * watts
        if not joules > worker * (1 + 1e-14) or attempt == 19:
            break
        load -= (joules - worker) / (cpu_slope + slope)
    # Energy is convex in bits and zero at none, so this share of the bits fits.
    return positive_part(load if joules <= worker else load * worker / joules)


@jitable
def _share_user_energy(
    network: Network, first: int, bits: Array, slots: Array, budget: float, fillings: Array
) -> None:
    """Cut the loads of a user's routes, from `first`, until one more bit costs the same on each."""
    routes, count = network.routes, len(fillings)
    cpu, block = routes[first]["stages"][COMPUTE], slots[first, COMPUTE]
    wanted, own = laws.energy(cpu, bits[first], block), fillings[0]
    own["full"], own["low"], own["jump"] = wanted, 0.0, 0.0
    own["high"] = laws.power_at(cpu, bits[first] / block)[1]
    for j in range(1, count):
        link, radio = fillings[j], routes[first + j]["stages"][OFFLOAD]
        seconds, least = slots[first + j, OFFLOAD], radio["min_energy_per_bit"]
        link["full"] = laws.energy(radio, bits[first + j], seconds)
        link["low"], link["slope"] = least, seconds / radio["nats_per_bit"]
        link["jump"] = min(positive_part(seconds * radio["efficient_rate"] * least), link["full"])
        link["high"] = least + positive_part((link["full"] - link["jump"]) / link["slope"])
        wanted += link["full"]
    if wanted <= budget:
        return
    _water_fill(fillings, budget)
    sent = 0.0
    for j in range(1, count):
        link, r = fillings[j], first + j
        if link["joules"] < link["full"]:
            radio, seconds = routes[r]["stages"][OFFLOAD], slots[r, OFFLOAD]
            bits[r] = min(bits[r], laws.max_bits(radio, link["joules"], seconds))
            link["joules"] = laws.energy(radio, bits[r], seconds)
        sent += link["joules"]
    if sent > budget:
        for r in range(first + 1, first + count):
            bits[r] *= budget / sent
    bits[first] = min(bits[first], laws.max_bits(cpu, budget - sent, block))


@jitable
def _water_fill(fillings: Array, budget: float) -> None:
    """Give each route its joules. The first is the user's CPU, whose joules go as level^1.5."""
    base, beyond = 0.0, math.inf
    for kink in range(2 * len(fillings)):
        level = fillings[kink // 2]["high"] if kink % 2 else fillings[kink // 2]["low"]
        if base < level < beyond:
            if _fill_below(fillings, level) <= budget:
                base = level
            else:
                beyond = level
    left, slope = budget - _fill_below(fillings, base), 0.0
    for j in range(1, len(fillings)):
        link = fillings[j]
        if link["low"] == base:
            link["joules"] = min(link["full"] if link["high"] == base else link["jump"], left)
            left -= link["joules"]
        if link["low"] <= base < link["high"]:
            slope += link["slope"]
    if not (left > 0 and slope > 0):
        return
    # The rise is kept apart from the base, since it can be below that one's rounding error. The
    # CPU's joules are convex in it, so Newton's method converges from above.
    cpu, rise = fillings[0], left / slope
    if base < cpu["high"]:
        rise = min(rise, cpu["high"] - base)
        for _ in range(60):
            depth = (base + rise) / cpu["high"]
            root = sqrt(depth)
            excess = cpu["full"] * depth * root - cpu["joules"] + slope * rise - left
            if not excess > 1e-15 * budget:
                break
            rise -= excess / (1.5 * cpu["full"] * root / cpu["high"] + slope)
    for j in range(1, len(fillings)):
        link = fillings[j]
        if link["low"] <= base < link["high"]:
            link["joules"] = min(link["joules"] + link["slope"] * positive_part(rise), link["full"])


@jitable
def _fill_below(fillings: Array, level: float) -> float:
    """Fill each route to just under a level, and return the joules that this takes."""
    cpu = fillings[0]
    depth = level / cpu["high"] if level < cpu["high"] else 1.0
    total = cpu["joules"] = cpu["full"] * depth * sqrt(depth)
    for j in range(1, len(fillings)):
        link = fillings[j]
        if level <= link["low"]:
            link["joules"] = 0.0
        elif level >= link["high"]:
            link["joules"] = link["full"]
        else:
            link["joules"] = link["jump"] + link["slope"] * (level - link["low"])
        total += link["joules"]
    return total
