"""The dual function without its eigenvalue, rounded off, in the prices that methods vary."""

import numpy as np

from wpmec_pyomo.physics import _harvesters as harvesters
from wpmec_pyomo.physics._problem import Problem, works
from wpmec_pyomo.physics._response import respond
from wpmec_pyomo.physics._scalar import Record, records, scalar, sqrt
from wpmec_pyomo.scenario._values import Array

# An unknown. Each node has one for the power that it receives. If its harvester saturates, the
# next is a surcharge, and the two add up to its energy price.
PRICE = records(
    "value",
    "spare",  # its multiplier: watts left unused
    "received",
    "step",  # relative to the value
    "spare_step",
    "received_step",
    "target",  # for value × spare
    "trial",
    "demand",  # the watts that the nodes' response calls for, at the trial prices
    "drift",  # its derivative with respect to τ
    "diagonal",  # the Hessian of that response,
    "pair",  # its entry for this price and the one before,
    "coupling",  # and for this price and the user's energy price,
    "user_share",  # of which this price is this share
    node=np.int64,
    is_surcharge=np.bool_,
)


@scalar
def takes_part(problem: Problem, k: int) -> bool:
    """The others get a dummy price, which falls to 0."""
    return k == 0 or works(problem, k)


@scalar
def beam_weight(problem: Problem, k: int) -> float:
    """u_k/g_k, where a linear harvester gives u_kᴴ(Q/P)u_k watts."""
    beamed = takes_part(problem, k) and not problem.fixed_beams
    return sqrt(problem.nodes[k]["efficiency"] * problem.power) if beamed else 0.0


@scalar
def list_prices(problem: Problem, prices: Array) -> int:
    """Say whose each price is, and return how many there are."""
    count = 0
    for k in range(len(problem.nodes)):
        node = problem.nodes[k]
        saturates = harvesters.saturates(node, problem.power * node["reach"])
        for extra in range(2 if saturates and beam_weight(problem, k) > 0 else 1):
            prices[count]["node"], prices[count]["is_surcharge"] = k, extra > 0
            count += 1
    return count


@scalar
def evaluate(problem: Problem, responses: Array, prices: Array, barrier: float) -> float:
    """Set the demands and the Hessian at the trial prices. Returns the dual function, less ρ."""
    for p in range(len(prices)):
        own, response = prices[p], responses[prices[p]["node"]]
        response["price"] = own["trial"] + (response["price"] if own["is_surcharge"] else 0.0)
    value = respond(problem, responses, barrier)
    for p in range(len(prices)):
        own = prices[p]
        k = own["node"]
        node, response = problem.nodes[k], responses[k]
        given = node["most_energy"] if problem.fixed_beams else node["stored"]
        supply = given / problem.duration if takes_part(problem, k) else 1.0
        value += own["trial"] * supply
        per_price = 1 / response["price"]
        share = own["trial"] * per_price
        own["demand"] = response["spent"] * per_price - supply
        own["drift"] = response["drift"] * per_price
        own["diagonal"] = share * share * response["curvature"]
        own["coupling"], own["user_share"] = share * response["coupling"], 0.0 if k else share
        if own["is_surcharge"]:
            own["pair"] = share * prices[p - 1]["trial"] * per_price * response["curvature"]
            value += _add_harvester(node, prices[p - 1], own)
    return value


@scalar
def _add_harvester(node: Record, base: Record, surcharge: Record) -> float:
    """Add the derivatives of the harvester's surplus, and return that."""
    saturation, extra = node["saturation"], surcharge["trial"]
    if node["harvester"] == harvesters.CLIPPED:
        surcharge["demand"] -= saturation
        return saturation * extra
    low, high = sqrt(base["trial"]), sqrt(base["trial"] + extra)
    rise = extra / (low + high)
    surcharge["demand"] -= saturation * rise / high
    base["demand"] += saturation * rise * rise / (low * high)
    bend = saturation * (extra / high) * (extra / high) * low / (2 * high)
    base["diagonal"] += bend
    surcharge["diagonal"] += bend
    surcharge["pair"] -= bend
    return saturation * rise * rise


@scalar
def read_prices(problem: Problem, prices: Array, energy: Array, received: Array) -> None:
    """λ and ν, in bits for a joule."""
    for p in range(len(prices)):
        own = prices[p]
        k, node = own["node"], problem.nodes[own["node"]]
        if own["is_surcharge"]:
            received[k] = energy[k] * node["efficiency"]
            energy[k] += own["value"]
        else:
            energy[k] = own["value"] if takes_part(problem, k) else 0.0
            received[k] = harvesters.linear_price(node, energy[k])
