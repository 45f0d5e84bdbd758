"""How far an allocation breaks each constraint, relative to that constraint's own size."""

import math

from wpmec_pyomo.physics import _matrices as mx
from wpmec_pyomo.physics import _stages as st
from wpmec_pyomo.physics._problem import Problem, available, payer, seconds_of
from wpmec_pyomo.physics._scalar import scalar
from wpmec_pyomo.scenario._values import Array

FEASIBILITY_TOLERANCE = 1e-12
CONSTRAINTS = (
    "transmit power",
    "energy of NODE",
    "time of NODE",
    "bits of NODE not negative",
    "slots of NODE not negative",
    "equal slots of NODE",
    "NODE left idle",
    "max_transmit_power towards NODE",
    "max_cpu_frequency of NODE",
    "max_transmit_power of NODE",
)
_POWER, _ENERGY, _TIME, _BITS, _SLOTS, _FIXED_SLOTS, _IDLE, _FIRST_CAP = range(8)
KINDS = len(CONSTRAINTS)


@scalar
def receive(
    channels: Array, factor: Array, beams: Array, amplitudes: Array, received: Array
) -> float:
    """Set the watts that each node receives under Q = factor·factorᴴ. Returns those sent."""
    for n in range(len(factor)):
        for i in range(len(beams)):
            beams[i, n] = factor[n, i]
    mx.row_products(channels, beams, amplitudes)
    for k in range(len(received)):
        received[k] = mx.row_dot(amplitudes, k, amplitudes, k)
    return mx.inner(beams, beams)


@scalar
def worst_violation(
    problem: Problem, bits: Array, slots: Array, received: Array, sent: float, excess: Array
) -> tuple[float, int]:
    """Fill a table of nodes × CONSTRAINTS. Returns its worst entry, and that one's flat index."""
    for k in range(len(bits)):
        for kind in range(KINDS):
            excess[k, kind] = 0.0
        _check_node(problem, bits, slots, k, excess)
    excess[0, _POWER] = _relative(sent - problem.power, problem.power)
    worst, place = 0.0, 0
    for k in range(len(bits)):
        overspent = excess[k, _ENERGY] - available(problem, k, received[k])
        excess[k, _ENERGY] = _relative(overspent, problem.nodes[k]["most_energy"])
        for kind in range(KINDS):
            value = math.inf if math.isnan(excess[k, kind]) else excess[k, kind]
            if value > worst:
                worst, place = value, k * KINDS + kind
    return worst, place


@scalar
def _check_node(problem: Problem, bits: Array, slots: Array, k: int, excess: Array) -> None:
    """Leaves the joules spent in the column for energy."""
    node, load, used = problem.nodes[k], bits[k], 0.0
    for i in range(3):
        stage, seconds = problem.stages[k, i], seconds_of(problem, slots, k, i)
        if seconds >= 0:
            excess[payer(k, i), _ENERGY] += st.energy(stage, load, seconds)
        else:
            excess[k, _SLOTS] = math.inf
        if load > 0 and seconds > 0 and stage["cost"] < math.inf:
            excess[k, _FIRST_CAP + i] = _relative(load / seconds - stage["top"], stage["top"])
        if k:
            used += seconds
            if node["fixed_slots"] and stage["share"] > 0:
                off = abs(seconds / problem.duration - stage["share"])
                excess[k, _FIXED_SLOTS] = max(excess[k, _FIXED_SLOTS], off)
            elif node["fixed_slots"] and seconds != 0:
                excess[k, _IDLE] = math.inf
    excess[k, _TIME] = used / problem.duration - 1
    if not load >= 0:
        excess[k, _BITS] = math.inf
    if node["idle"] and load != 0:
        excess[k, _IDLE] = math.inf


@scalar
def _relative(excess: float, unit: float) -> float:
    return 0.0 if excess <= 0 else excess / unit
