"""How the devices run under a feasible allocation: rates, airtimes, powers and joules."""

from typing import NamedTuple

import numpy as np

from wpmec_pyomo.physics import _stages as st
from wpmec_pyomo.physics._harvesters import CLIPPED, LINEAR, harvest
from wpmec_pyomo.physics._problem import Problem, payer, seconds_of
from wpmec_pyomo.physics._stages import COMPUTE, DOWNLOAD, OFFLOAD
from wpmec_pyomo.scenario._values import Array

# A solver leaves a rate about the square root of its gap short of a cap that it presses on.
_AT_A_CAP = 1 - 2e-3


class Accounts(NamedTuple):
    """Nodes × stages, except for `harvested`."""

    busy_seconds: Array
    rates: Array
    """Bits a second while the stage is on."""
    radiated: Array
    """Watts while the stage is on, without its circuit's."""
    joules: Array
    circuit_joules: Array
    harvested: Array

    @classmethod
    def of(cls, problem: Problem, bits: Array, slots: Array, received: Array) -> "Accounts":
        found = cls._make([*np.zeros((5, len(bits), 3)), np.zeros(len(bits))])
        with np.errstate(all="ignore"):
            for k, load in enumerate(bits):
                found.harvested[k] = problem.duration * harvest(problem.nodes[k], received[k])[0]
                for i, stage in enumerate(problem.stages[k]):
                    seconds = seconds_of(problem, slots, k, i)
                    found.joules[k, i] = st.energy(stage, load, seconds)
                    found.busy_seconds[k, i] = busy = st.busy_seconds(stage, load, seconds)
                    found.circuit_joules[k, i] = busy * stage["circuit"]
                    if load > 0 and st.is_present(stage):
                        found.rates[k, i] = rate = load / np.float64(busy)
                        found.radiated[k, i] = st.radiated(stage, rate)
        return found


def radio_totals(table: Array) -> Array:
    """What each node's own radio has of a nodes × stages table."""
    return np.append(table[:, OFFLOAD].sum(), table[1:, DOWNLOAD])


def binding_limits(problem: Problem, accounts: Accounts) -> list[tuple[str, ...]]:
    """For each node, the keys of the limits that it runs into."""
    found: list[dict[str, None]] = [{} for _ in problem.nodes]
    pressed = (accounts.rates > 0) & (accounts.rates >= _AT_A_CAP * problem.stages["top"])
    for k, i in np.argwhere(pressed).tolist():
        found[payer(k, i)]["max_cpu_frequency" if i == COMPUTE else "max_transmit_power"] = None
    spent = accounts.joules[:, COMPUTE] + radio_totals(accounts.joules)
    for k, node in enumerate(problem.nodes):
        if not spent[k] > 0 or spent[k] < _AT_A_CAP * (node["stored"] + accounts.harvested[k]):
            continue
        if node["stored"] > 0:
            found[k]["stored_energy"] = None
        if node["harvester"] != LINEAR and _is_saturated(problem, k, accounts.harvested[k]):
            found[k]["saturation_power"] = None
    return [tuple(sorted(keys)) for keys in found]


def _is_saturated(problem: Problem, k: int, joules: float) -> bool:
    """Whether a watt more of saturation power would add more than one of ζx would."""
    share = joules / (problem.duration * problem.nodes[k]["saturation"])
    return bool(share >= (_AT_A_CAP if problem.nodes[k]["harvester"] == CLIPPED else 0.5))
