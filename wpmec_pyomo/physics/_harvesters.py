"""The law of a harvester: the watts that a node gains from the watts that it receives."""

from wpmec_pyomo.physics._scalar import EPSILON, Record, scalar, sqrt
from wpmec_pyomo.scenario._values import HARVESTERS

LINEAR, CLIPPED, RATIONAL = range(len(HARVESTERS))


@scalar
def harvest(node: Record, received: float) -> tuple[float, float]:
    """The watts harvested, and their slope in the watts received."""
    efficiency, saturation = node["efficiency"], node["saturation"]
    watts = efficiency * received
    if node["harvester"] == CLIPPED and watts > saturation:
        return saturation, 0.0
    if node["harvester"] == RATIONAL and watts > 0:
        kept = 1 / (1 + watts / saturation)
        return watts * kept, efficiency * kept * kept
    return watts, efficiency


@scalar
def saturates(node: Record, received: float) -> bool:
    """Whether the harvester departs from a linear one by the time that it receives this."""
    return harvest(node, received)[0] < node["efficiency"] * received * (1 - 4 * EPSILON)


@scalar
def linear_price(node: Record, price: float) -> float:
    """What a received joule is worth below saturation: λζ, rounded up where that can matter."""
    exact = node["harvester"] == LINEAR
    return price * node["efficiency"] * (1.0 if exact else 1 + 4 * EPSILON)


@scalar
def surplus(node: Record, price: float, received_price: float) -> float:
    """The most of price·harvested − received_price·received, in a second."""
    full = price * node["efficiency"] * (1 + EPSILON)
    if node["harvester"] == LINEAR or not received_price < full:
        return 0.0
    shortfall = (full - received_price) / full
    if node["harvester"] == RATIONAL:
        root = shortfall / (1 + sqrt(received_price / full))
        shortfall = root * root
    return price * node["saturation"] * shortfall
