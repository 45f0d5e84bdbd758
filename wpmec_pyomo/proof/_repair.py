"""Make a nearly feasible allocation exactly feasible.

The beams, the charging time and the proportions of the slots stay the solver's. With `top_up`, the
power and the slots grow to fill their budgets, and the loads become the most that those can carry.
Without it nothing grows, so that a modeller's own caps still hold.
"""

import math

from wpmec_pyomo.numerics import _matrices as mx
from wpmec_pyomo.numerics._jit import Array, Record, jitable, positive_part, record_type, sqrt
from wpmec_pyomo.physics import _laws as laws
from wpmec_pyomo.physics._network import COMPUTE, OFFLOAD, REPLY, Network, available_time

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
def repair_slots(
    network: Network, charging: float, slots: Array, top_up: bool, used: Array
) -> None:
    routes, budgets = network.routes, network.budgets
    for b in range(len(budgets)):
        used[b] = 0.0
    for r in range(len(routes)):
        route = routes[r]
        available = available_time(budgets[route["budget"]], charging)
        for i in range(3):
            stage, seconds = route["stages"][i], positive_part(slots[r, i])
            if route["fixed_slots"]:
                seconds = stage["share"] * available
            elif top_up:  # A slot that a solver rounded to zero would forbid the whole load.
                seconds = max(seconds, 1e-14 * available) if laws.is_present(stage) else 0.0
                seconds = seconds if route["max_bits"] > 0 else 0.0
            slots[r, i] = seconds
            used[route["budget"]] += seconds
    for r in range(len(routes)):
        route = routes[r]
        available, total = available_time(budgets[route["budget"]], charging), used[route["budget"]]
        if not route["fixed_slots"] and total > (0.0 if top_up else available):
            for i in range(3):
                slots[r, i] *= available / total


@jitable
def repair_loads(
    network: Network,
    joules: Array,
    bits: Array,
    slots: Array,
    top_up: bool,
    shares: Array,
    fillings: Array,
) -> None:
    """Fit the loads to the slots, and to the joules that each node has."""
    routes, count = network.routes, len(fillings)
    for r in range(len(routes)):
        shares[r] = joules[routes[r]["worker"]]
        bits[r] = positive_part(bits[r]) if routes[r]["max_bits"] > 0 else 0.0
    for column in range(1, count):
        helper = routes[column]["worker"]
        if network.budgets[helper]["routes"] > 1 and 0 < joules[helper] < math.inf:
            _share_helper_energy(network, column, bits, slots, joules[helper], shares)
    for user in range(network.users):
        for r in range(user * count, (user + 1) * count):
            load = math.inf if top_up and routes[r]["max_bits"] > 0 else bits[r]
            bits[r] = (
                _max_load(routes[r], slots[r], load, joules[user], shares[r]) if load > 0 else 0.0
            )
        _share_user_energy(network, user * count, bits, slots, joules[user], fillings)
    for r in range(len(routes)):
        if top_up and bits[r] == 0 and not routes[r]["fixed_slots"]:
            slots[r, OFFLOAD] = slots[r, COMPUTE] = slots[r, REPLY] = 0.0


@jitable
def _share_helper_energy(
    network: Network, column: int, bits: Array, slots: Array, budget: float, shares: Array
) -> None:
    """Divide a helper's joules among its routes, in proportion to what their loads take.

    If those are too many, the joules for a valued bit are capped, so that a load that is only a
    solver's noise in an empty slot gets none. The total is concave and piecewise linear in the
    cap, so Newton's method reaches it from below.
    """
    routes, step = network.routes, len(bits) // network.users
    total = 0.0
    for r in range(column, len(routes), step):
        stages, wanted = routes[r]["stages"], 0.0
        for i in range(COMPUTE, REPLY + 1):
            wanted += laws.energy(stages[i], bits[r], slots[r, i])
        shares[r] = min(wanted, budget)
        total += shares[r]
    cap = 0.0 if total > budget else math.inf
    for _ in range(network.users if total > budget else 0):
        left, capped = budget, 0.0
        for r in range(column, len(routes), step):
            value = _valued_bits(network, r, bits)
            if shares[r] > cap * value:
                capped += value
            else:
                left -= shares[r]
        if not (capped > 0 and left / capped > cap):
            break
        cap = left / capped
    total = 0.0
    for r in range(column, len(routes), step):
        if cap < math.inf:
            shares[r] = min(shares[r], cap * _valued_bits(network, r, bits))
        shares[r] += 1e-30 * budget  # So that routes without any loads share alike
        total += shares[r]
    for r in range(column, len(routes), step):
        shares[r] *= budget / total


@jitable
def _valued_bits(network: Network, r: int, bits: Array) -> float:
    weight = network.nodes[network.routes[r]["user"]]["weight"]
    return bits[r] / weight if network.max_min else bits[r] * weight


@jitable
def _max_load(route: Record, slots: Array, load: float, user: float, worker: float) -> float:
    """The most of a load that a route can carry on these joules of its user's and its worker's.

    Each stage alone can afford the start. The worker's energy is convex in the load, so Newton's
    method converges from there.
    """
    stages = route["stages"]
    for i in range(3):
        load = min(load, laws.max_bits(stages[i], user if i == OFFLOAD else worker, slots[i]))
    if not (load > 0 and laws.is_present(stages[REPLY]) and worker < math.inf):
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
