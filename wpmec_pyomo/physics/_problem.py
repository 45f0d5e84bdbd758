"""One scenario under one scheme, as the tables that the scalar code reads.

Every node has a chain of three stages. The user's own is only its CPU, with the whole block as
a fixed slot. The user pays for each helper's first stage, and a node for its other two.
"""

import math
from typing import NamedTuple

import numpy as np

from wpmec_pyomo.physics import _stages as st
from wpmec_pyomo.physics._harvesters import harvest
from wpmec_pyomo.physics._scalar import Record, allocating, records, scalar
from wpmec_pyomo.physics._stages import COMPUTE, DOWNLOAD, OFFLOAD
from wpmec_pyomo.scenario._values import Array

NODE = records(
    "efficiency",
    "saturation",
    "stored",
    "reach",  # the most watts received for each watt sent
    "most_energy",  # and so the node's unit of energy
    "most_bits",  # a ceiling on its bits, and so their unit; 0 if it cannot or may not work
    harvester=np.int64,
    idle=np.bool_,
    fixed_slots=np.bool_,
)
_LN2 = math.log(2)


class Draws(NamedTuple):
    """A batch as compiled code takes it. An array with one row serves all the draws."""

    numbers: Array
    channels: Array
    link_gains: Array
    fixed_reach: Array
    """What each node receives of a watt under fixed beams. It has no columns if they are free."""
    rules: Array
    """For the user and for a helper: whether it is idle, and its slots' shares, or NaN."""


class Problem(NamedTuple):
    nodes: Array
    stages: Array
    duration: float
    power: float
    fixed_beams: bool


@allocating
def new_tables(count: int) -> tuple[Array, Array]:
    return np.empty(count, NODE), np.empty((count, 3), st.STAGE)


@allocating
def problem_of(draws: Draws, row: int, nodes: Array, stages: Array) -> Problem:
    """Fill the tables with one draw."""
    numbers = draws.numbers[min(row, len(draws.numbers) - 1)]
    duration, power = numbers[0]["block_duration"], numbers[0]["max_power"]
    problem = Problem(nodes, stages, duration, power, draws.fixed_reach.shape[1] > 0)
    _fill(problem, draws, row, numbers)
    return problem


@scalar
def _fill(problem: Problem, draws: Draws, row: int, numbers: Array) -> None:
    for k in range(len(numbers)):
        node, given, rule = problem.nodes[k], numbers[k], draws.rules[min(k, 1)]
        node["efficiency"], node["harvester"] = given["harvest_efficiency"], given["harvester"]
        node["saturation"], node["stored"] = given["saturation_power"], given["stored_energy"]
        node["idle"], node["fixed_slots"] = rule[0] > 0, rule[1] >= 0
        if problem.fixed_beams:
            node["reach"] = draws.fixed_reach[row, k]
        else:
            node["reach"] = 0.0
            for n in range(draws.channels.shape[2]):
                amplitude = draws.channels[row, k, n]
                node["reach"] += amplitude.real * amplitude.real + amplitude.imag * amplitude.imag
        node["most_energy"] = available(problem, k, problem.power * node["reach"])
        gain = draws.link_gains[row, k - 1] if k else 0.0
        _set_chain(problem.stages[k], numbers[0], given, gain, k > 0)
        node["most_bits"] = 0.0 if node["idle"] else math.inf
        for i in range(3):
            stage = problem.stages[k, i]
            stage["share"] = rule[1 + i] if node["fixed_slots"] else 1.0
            joules = problem.nodes[payer(k, i)]["most_energy"]
            limit = st.most_bits(stage, joules, stage["share"] * problem.duration)
            node["most_bits"] = min(node["most_bits"], limit)


@scalar
def _set_chain(chain: Array, user: Record, own: Record, gain: float, is_helper: bool) -> None:
    cycles, nats = own["cycles_per_bit"], _LN2 / own["bandwidth"]
    cost = own["capacitance"] * cycles * cycles * cycles
    st.set_cpu(chain[COMPUTE], cost, own["max_cpu_frequency"] / cycles)
    if is_helper:
        _set_link(chain[OFFLOAD], user, own, gain, nats)
    else:
        st.set_absent(chain[OFFLOAD])
    if is_helper and own["result_ratio"] > 0:
        _set_link(chain[DOWNLOAD], own, user, gain, nats * own["result_ratio"])
    else:
        st.set_absent(chain[DOWNLOAD])


@scalar
def _set_link(stage: Record, sender: Record, receiver: Record, gain: float, nats: float) -> None:
    noise = receiver["snr_gap"] * receiver["noise_power"] / gain
    st.set_radio(stage, noise, nats, sender["circuit_power"], sender["max_transmit_power"])


@scalar
def payer(k: int, stage: int) -> int:
    return 0 if stage == OFFLOAD else k


@scalar
def works(problem: Problem, k: int) -> bool:
    return problem.nodes[k]["most_bits"] > 0


@scalar
def available(problem: Problem, k: int, received: float) -> float:
    """The joules that a node may spend when it receives this many watts."""
    node = problem.nodes[k]
    return node["stored"] + problem.duration * harvest(node, received)[0]


@scalar
def seconds_of(problem: Problem, slots: Array, k: int, stage: int) -> float:
    """`slots` has a row for each helper."""
    return slots[k - 1, stage] if k else problem.duration


@scalar
def stage_energy(problem: Problem, slots: Array, k: int, stage: int, bits: float) -> float:
    return st.energy(problem.stages[k, stage], bits, seconds_of(problem, slots, k, stage))


@scalar
def fill_energies(
    problem: Problem, bits: Array, slots: Array, received: Array, harvested: Array, spent: Array
) -> None:
    for k in range(len(bits)):
        harvested[k], spent[k] = problem.duration * harvest(problem.nodes[k], received[k])[0], 0.0
        for i in range(3):
            spent[payer(k, i)] += stage_energy(problem, slots, k, i, bits[k])
