"""How far an allocation breaks each constraint, relative to that constraint's own size."""

import math
from collections.abc import Sequence

from wpmec_pyomo.numerics._jit import Array, jitable
from wpmec_pyomo.physics import _laws as laws
from wpmec_pyomo.physics._network import Network
from wpmec_pyomo.proof._results import Results

# Each kind is numbered by node, by time budget or by route. Of equal violations, the first counts.
_CONSTRAINTS = (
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
_KINDS = len(_CONSTRAINTS)
CONSTRAINTS_ON_Q = ("Q Hermitian", "Q positive semidefinite", "Q as the scheme fixes it")
"""Only a Q from elsewhere can break these. They are numbered from the end."""


def constraint_names(labels: Sequence[str]) -> list[str]:
    named = (kind.replace("NODE", label) for label in labels for kind in _CONSTRAINTS)
    return [*named, *CONSTRAINTS_ON_Q]


@jitable
def measure(network: Network, results: Results, b: int, used: Array) -> None:
    """Fill in a draw's energies, total and worst violation, given its powers sent and received."""
    nodes, routes, budgets = network.nodes, network.routes, network.budgets
    bits, slots, spent = results.bits[b], results.slots[b], results.spent_energy[b]
    worst, total = (0.0, 0), 0.0
    for n in range(len(nodes)):
        spent[n] = used[n] = 0.0
    for r in range(len(routes)):
        route, load, place = routes[r], bits[r], r * _KINDS
        available = budgets[route["budget"]]["seconds"]
        for i in range(3):
            stage, seconds = route["stages"][i], slots[r, i]
            used[route["budget"]] += seconds
            if seconds >= 0:
                spent[stage["payer"]] += laws.energy(stage, load, seconds)
            else:
                worst = _worse(worst, 1.0, 0.0, place + _SLOTS)
            if load > 0 and seconds > 0 and stage["coefficient"] < math.inf:
                cap = stage["max_rate"]
                worst = _worse(worst, load / seconds - cap, cap, place + _FIRST_CAP + i)
            if route["fixed_slots"] and stage["share"] > 0:
                off = abs(seconds - stage["share"] * available)
                worst = _worse(worst, off, network.duration, place + _FIXED_SLOTS)
            elif route["fixed_slots"] and seconds != 0:
                worst = _worse(worst, 1.0, 0.0, place + _IDLE)
        if not load >= 0:
            worst = _worse(worst, 1.0, 0.0, place + _BITS)
        if route["closed"] and load != 0:
            worst = _worse(worst, 1.0, 0.0, place + _IDLE)
        total += load
    for n in range(len(nodes)):
        node, place = nodes[n], n * _KINDS
        harvested = network.duration * laws.harvest(node, results.received_power[b, n])[0]
        results.harvested_energy[b, n] = harvested
        overspent = spent[n] - (node["stored"] + harvested)
        worst = _worse(worst, overspent, node["max_energy"], place + _ENERGY)
        worst = _worse(worst, used[n] - budgets[n]["seconds"], network.duration, place + _TIME)
    worst = _worse(worst, results.sent_power[b] - network.power, network.power, 0 + _POWER)
    results.violation[b], results.worst_constraint[b] = worst
    results.total_bits[b] = total


@jitable
def _worse(worst: tuple[float, int], excess: float, unit: float, place: int) -> tuple[float, int]:
    """The worse of a violation and excess/unit, each with its place. NaN counts as infinite."""
    if excess <= 0:
        return worst
    value = excess / unit if excess / unit >= 0 else math.inf
    return (value, place) if value > worst[0] or (value == worst[0] and place < worst[1]) else worst
