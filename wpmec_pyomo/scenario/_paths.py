"""A radio path is given in exactly one way: explicitly, by a distance, or by positions."""

from collections.abc import Iterator
from typing import Any

from wpmec_pyomo.scenario._fading import Fading
from wpmec_pyomo.scenario._limits import LARGEST_MAGNITUDE, SMALLEST_MAGNITUDE
from wpmec_pyomo.scenario._places import Ring, farthest

Nodes = dict[str, dict[str, Any]]
_EXPLICIT = {"transmitter_distance": "energy_channel", "user_distance": "link_gain"}


def _distance_keys(name: str) -> list[str]:
    return ["transmitter_distance"] if name == "user" else list(_EXPLICIT)


def path_mistakes(name: str, node: dict[str, Any], nodes: Nodes) -> Iterator[str]:
    if "position" in node:
        yield from _position_mistakes(name, node, nodes)
        return
    for distance in _distance_keys(name):
        if (distance in node) == (_EXPLICIT[distance] in node):
            yield (
                f"{name}: has both {distance} and {_EXPLICIT[distance]}; give one of them"
                if distance in node
                else f"{name}: missing {distance} or {_EXPLICIT[distance]}, or a position"
            )
    if "angle" in node and "energy_channel" in node:
        yield f"{name}.angle: has no effect on an explicit energy_channel"


def _position_mistakes(name: str, node: dict[str, Any], nodes: Nodes) -> Iterator[str]:
    for key in (*_EXPLICIT, "angle"):
        if key in node:
            yield f"{name}: has both position and {key}, which follows from it; give one of them"
    if name == "user" and _is_around_user(node):
        yield "user.position: the user cannot be drawn around itself; write around = [x, y]"
    elif _needs_user(name, node) and "position" not in nodes["user"]:
        yield f"user.position: missing; {name}.position needs it"
    is_needed = name == "user" and any(_needs_user(*other) for other in nodes.items())
    if not is_needed and all(_EXPLICIT[key] in node for key in _distance_keys(name)):
        yield f"{name}.position: has no effect, as the node's channels are given explicitly"


def _is_around_user(node: dict[str, Any]) -> bool:
    return isinstance(node["position"], Ring) and node["position"].centre is None


def _needs_user(name: str, node: dict[str, Any]) -> bool:
    is_placed_helper = name != "user" and "position" in node
    return is_placed_helper and ("link_gain" not in node or _is_around_user(node))


def gain_mistakes(fading: Fading, nodes: Nodes) -> Iterator[str]:
    """For nodes that have no other mistake."""
    user = nodes["user"].get("position", 0j)
    for name, node in nodes.items():
        for key, other in zip(_distance_keys(name), (0j, user), strict=False):
            if _EXPLICIT[key] in node:
                continue
            where = f"{name}.{key if key in node else 'position'}"
            distance = node.get(key) or farthest(node["position"], other, user)
            gain = fading.mean_gain(distance)
            if not distance:
                yield f"{where}: is where the {key.removesuffix('_distance')} stands; move it"
            # The margin keeps the deepest fade and highest peak in range too.
            elif not 1e17 * SMALLEST_MAGNITUDE <= gain <= 1e-2 * LARGEST_MAGNITUDE:
                yield (
                    f"{where}: gives a mean power gain of {gain:g}, which is out of range; "
                    "check it and the [fading] table"
                )
