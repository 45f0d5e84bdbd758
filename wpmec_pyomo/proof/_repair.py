"""Make a nearly feasible point exactly feasible.

The beams and the proportions of the slots stay the solver's. The loads become the most that
those can carry. Without `top_up` nothing grows, so that a modeller's own caps still hold.
"""

import math

from wpmec_pyomo.physics import _matrices as mx
from wpmec_pyomo.physics import _stages as st
from wpmec_pyomo.physics._problem import Problem, available, payer, seconds_of, stage_energy, works
from wpmec_pyomo.physics._scalar import positive, records, scalar, sqrt
from wpmec_pyomo.physics._stages import COMPUTE, DOWNLOAD, OFFLOAD
from wpmec_pyomo.scenario._values import Array

# A link takes `jump` joules at the level `floor`, and `width` more for each unit of level above
# it, until it is `full` at the level `brim`.
LINK = records("floor", "jump", "width", "brim", "full", "joules")


@scalar
def fit_power(factor: Array, power: float, top_up: bool) -> None:
    sent = mx.inner(factor, factor)
    ratio = positive(power / sent) if sent > 0 else 0.0
    weight = sqrt(ratio if top_up else min(ratio, 1.0))
    for n in range(len(factor)):
        for i in range(factor.shape[1]):
            factor[n, i] = mx.scaled(weight, factor[n, i]) if weight > 0 else 0j


@scalar
def fit_loads(
    problem: Problem, received: Array, bits: Array, slots: Array, top_up: bool, links: Array
) -> None:
    """Repair the loads and slots in place, for the watts that each node receives."""
    budget = available(problem, 0, received[0])
    for k in range(len(bits)):
        if k:
            _fit_slots(problem, slots, k, top_up)
        wanted = math.inf if top_up else positive(bits[k])
        own = available(problem, k, received[k])
        bits[k] = _most_load(problem, slots, k, wanted, own, budget) if works(problem, k) else 0.0
    _share_user_energy(problem, bits, slots, budget, links)
    for k in range(1, len(bits)):
        if top_up and bits[k] == 0 and not problem.nodes[k]["fixed_slots"]:
            slots[k - 1, OFFLOAD] = slots[k - 1, COMPUTE] = slots[k - 1, DOWNLOAD] = 0.0


@scalar
def _fit_slots(problem: Problem, slots: Array, k: int, top_up: bool) -> None:
    used, duration = 0.0, problem.duration
    for i in range(3):
        stage, seconds = problem.stages[k, i], positive(slots[k - 1, i])
        if problem.nodes[k]["fixed_slots"]:
            seconds = stage["share"] * duration
        elif top_up:  # A slot that a solver rounded to zero would forbid the whole load.
            seconds = max(seconds, 1e-14 * duration) if st.is_present(stage) else 0.0
        slots[k - 1, i] = seconds
        used += seconds
    if not problem.nodes[k]["fixed_slots"] and (top_up or used > duration):
        for i in range(3):
            slots[k - 1, i] *= duration / used


@scalar
def _most_load(
    problem: Problem, slots: Array, k: int, load: float, own: float, budget: float
) -> float:
    """The most of a load that a node can pay for, and that the user could send to it alone.

    Each stage alone can afford the start, and Newton's method falls from there on a convex cost.
    """
    for i in range(3):
        joules, seconds = own if payer(k, i) else budget, seconds_of(problem, slots, k, i)
        load = min(load, st.most_bits(problem.stages[k, i], joules, seconds))
    if not (load > 0 and st.is_present(problem.stages[k, DOWNLOAD])):
        return load
    compute, reply = slots[k - 1, COMPUTE], slots[k - 1, DOWNLOAD]
    for attempt in range(20):
        cpu_watts, cpu_slope, _ = st.power_at(problem.stages[k, COMPUTE], load / compute)
        watts, slope, _ = st.power_at(problem.stages[k, DOWNLOAD], load / reply)
        cost = compute * cpu_watts + reply * watts
        if not cost > own * (1 + 1e-14) or attempt == 19:
            break
        load -= (cost - own) / (cpu_slope + slope)
    # Energy is convex in bits and zero at none, so this share of the bits fits.
    return positive(load if cost <= own else load * own / cost)


@scalar
def _share_user_energy(
    problem: Problem, bits: Array, slots: Array, budget: float, links: Array
) -> None:
    """Water-filling: one more bit costs the user the same joules wherever it is computed."""
    wanted = stage_energy(problem, slots, 0, COMPUTE, bits[0])
    cpu = links[0]
    cpu["full"], cpu["floor"], cpu["jump"] = wanted, 0.0, 0.0
    cpu["brim"] = st.power_at(problem.stages[0, COMPUTE], bits[0] / problem.duration)[1]
    for k in range(1, len(bits)):
        link, stage, seconds = links[k], problem.stages[k, OFFLOAD], slots[k - 1, OFFLOAD]
        link["full"] = st.energy(stage, bits[k], seconds)
        link["floor"], link["width"] = stage["floor"], seconds / stage["nats"]
        link["jump"] = min(positive(seconds * stage["thrifty"] * stage["floor"]), link["full"])
        link["brim"] = link["floor"] + positive((link["full"] - link["jump"]) / link["width"])
        wanted += link["full"]
    if wanted <= budget:
        return
    _pour(links, budget)
    sent = 0.0
    for k in range(1, len(bits)):
        link, stage, seconds = links[k], problem.stages[k, OFFLOAD], slots[k - 1, OFFLOAD]
        if link["joules"] < link["full"]:
            bits[k] = min(bits[k], st.most_bits(stage, link["joules"], seconds))
            link["joules"] = st.energy(stage, bits[k], seconds)
        sent += link["joules"]
    if sent > budget:
        for k in range(1, len(bits)):
            bits[k] *= budget / sent
    bits[0] = min(
        bits[0], st.most_bits(problem.stages[0, COMPUTE], budget - sent, problem.duration)
    )


@scalar
def _pour(links: Array, budget: float) -> None:
    """Give each link its joules. The first is the user's CPU, whose share goes as level^1.5."""
    base, beyond = 0.0, math.inf
    for kink in range(2 * len(links)):
        level = links[kink // 2]["brim"] if kink % 2 else links[kink // 2]["floor"]
        if base < level < beyond:
            if _fill_below(links, level) <= budget:
                base = level
            else:
                beyond = level
    left, width = budget - _fill_below(links, base), 0.0
    for k in range(1, len(links)):
        link = links[k]
        if link["floor"] == base:
            link["joules"] = min(link["full"] if link["brim"] == base else link["jump"], left)
            left -= link["joules"]
        if link["floor"] <= base < link["brim"]:
            width += link["width"]
    if not (left > 0 and width > 0):
        return
    # The rise is kept apart from the base, since it can be below its rounding error. The CPU's
    # share is convex in it, so Newton's method falls to it.
    cpu, rise = links[0], left / width
    if base < cpu["brim"]:
        rise = min(rise, cpu["brim"] - base)
        for _ in range(60):
            depth = (base + rise) / cpu["brim"]
            root = sqrt(depth)
            excess = cpu["full"] * depth * root - cpu["joules"] + width * rise - left
            if not excess > 1e-15 * budget:
                break
            rise -= excess / (1.5 * cpu["full"] * root / cpu["brim"] + width)
    for k in range(1, len(links)):
        link = links[k]
        if link["floor"] <= base < link["brim"]:
            link["joules"] = min(link["joules"] + link["width"] * positive(rise), link["full"])


@scalar
def _fill_below(links: Array, level: float) -> float:
    """Fill each link to just under a level, and return the joules that this takes."""
    cpu = links[0]
    depth = level / cpu["brim"] if level < cpu["brim"] else 1.0
    total = cpu["joules"] = cpu["full"] * depth * sqrt(depth)
    for k in range(1, len(links)):
        link = links[k]
        if level <= link["floor"]:
            link["joules"] = 0.0
        elif level >= link["brim"]:
            link["joules"] = link["full"]
        else:
            link["joules"] = link["jump"] + link["width"] * (level - link["floor"])
        total += link["joules"]
    return total
