"""How far an allocation breaks each constraint, relative to that constraint's own size."""

import math
from collections.abc import Sequence

from wpmec_pyomo.numerics._jit import Array, jitable
from wpmec_pyomo.physics import _laws as laws
from wpmec_pyomo.physics._network import Network, available_time
from wpmec_pyomo.proof._results import Results

# A place is a kind and the number of a node or a route. Of equal violations, the first counts.
_CONSTRAINTS = (
    "transmit power",
    "charging time within the block",
    "energy of {node}",
    "time of {node}",
    "bits of {route} not negative",
    "slots of {route} not negative",
    "equal slots of {route}",
    "{route} left idle",
    "max_transmit_power towards {route}",
    "max_cpu_frequency of {route}",
    "max_transmit_power of {route}",
    "one route at a time for {node}",
    "Q Hermitian",
    "Q positive semidefinite",
    "Q as the scheme fixes it",
)
_POWER, _CHARGING, _ENERGY, _TIME, _BITS, _SLOTS, _FIXED_SLOTS, _IDLE, _FIRST_CAP = range(9)
RIVALS, FIRST_ON_Q, KINDS = _FIRST_CAP + 3, _FIRST_CAP + 4, len(_CONSTRAINTS)


def constraint_name(place: int, labels: Sequence[str], users: int) -> str:
    """With one user, a route goes by the name of its worker."""
    number, kind = divmod(place, KINDS)
    user, column = divmod(number, len(labels) - users + 1)
    route = labels[users + column - 1] if column else labels[min(user, users - 1)]
    route += f" for {labels[min(user, users - 1)]}" if users > 1 and column else ""
    return _CONSTRAINTS[kind].format(node=labels[min(number, len(labels) - 1)], route=route)


@jitable
def measure(network: Network, results: Results, b: int, used: Array) -> None:
    """Fill in a draw's energies, objective and worst violation, given its powers."""
    nodes, routes, budgets = network.nodes, network.routes, network.budgets
    bits, slots, spent = results.bits[b], results.slots[b], results.spent_energy[b]
    charging = results.charging_time[b]
    worst = _worse(
        (0.0, 0), max(charging - network.duration, -charging), network.duration, _CHARGING + 0
    )
    for n in range(len(nodes)):
        spent[n] = used[n] = 0.0
    for r in range(len(routes)):
        route, load, place = routes[r], bits[r], r * KINDS
        available = available_time(budgets[route["budget"]], charging)
        for i in range(3):
            stage, seconds = route["stages"][i], slots[r, i]
            used[route["budget"]] += seconds
            if seconds >= 0:
                spent[stage["payer"]] += laws.energy(stage, load, seconds)
            else:
                worst = _worse(worst, 1.0, 0.0, place + _SLOTS)
            if load > 0 and seconds >= 0 and stage["coefficient"] < math.inf:
                cap = stage["max_rate"]
                if cap < math.inf and (seconds > 0 or nodes[stage["payer"]]["mains_powered"]):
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
    for n in range(len(nodes)):
        node, place = nodes[n], n * KINDS
        spent[n] = 0.0 if node["mains_powered"] else spent[n]
        harvested = charging * laws.harvest(node, results.received_power[b, n])[0]
        results.harvested_energy[b, n] = harvested
        overspent = spent[n] - (node["stored"] + harvested)
        worst = _worse(worst, overspent, node["max_energy"], place + _ENERGY)
        overtime = used[n] - available_time(budgets[n], charging)
        worst = _worse(worst, overtime, network.duration, place + _TIME)
    worst = _worse(worst, results.sent_power[b] - network.power, network.power, 0 + _POWER)
    results.violation[b], results.worst_constraint[b] = worst
    results.total_bits[b], results.objective[b] = _totals(network, bits)


@jitable
def _totals(network: Network, bits: Array) -> tuple[float, float]:
    """All the bits, and the objective."""
    count, total, weighted, least = len(bits) // network.users, 0.0, 0.0, math.inf
    for user in range(network.users):
        own, weight = 0.0, network.nodes[user]["weight"]
        for r in range(user * count, (user + 1) * count):
            own += bits[r]
        total, weighted, least = total + own, weighted + weight * own, min(least, own / weight)
    return total, least if network.max_min else weighted


@jitable
def _worse(worst: tuple[float, int], excess: float, unit: float, place: int) -> tuple[float, int]:
    """The worse of a violation and excess/unit, each with its place. NaN counts as infinite."""
    if excess <= 0:
        return worst
    value = excess / unit if excess / unit >= 0 else math.inf
    return (value, place) if value > worst[0] or (value == worst[0] and place < worst[1]) else worst
