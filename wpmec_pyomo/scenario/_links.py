"""Checks that each link is given in exactly one way: explicitly, by a distance, or by positions.

A link between a user and a helper is described on the helper under [user], and on the user under
[[users]]. An access point's links follow from the users' energy channels.
"""

from collections.abc import Iterator
from typing import Any

from wpmec_pyomo.scenario._errors import LARGEST_MAGNITUDE, SMALLEST_MAGNITUDE
from wpmec_pyomo.scenario._propagation import Fading, Ring, max_distance

Nodes = dict[str, dict[str, Any]]
"""Each node's values, under its path in the file, such as "helpers.2"."""
DISTANCE_KEYS = {
    "energy_channel": "transmitter_distance",
    "link_gain": "user_distance",
    "link_gains": "helper_distances",
}
"""For each key that gives links explicitly, the key from which they are drawn instead."""
PLACE_KEYS = ("position", "angle", *DISTANCE_KEYS.values())
_TRANSMITTER: Nodes = {"transmitter": {"position": 0j}}


class Links:
    """The links of a scenario's nodes, and the mistakes in them."""

    def __init__(self, users: Nodes, helpers: Nodes) -> None:
        self.users, self.nodes = users, users | helpers
        self.is_one_user = "user" in users
        self.linked = {path: node for path, node in helpers.items() if not node.get("access_point")}

    def ends(self, path: str) -> dict[str, Nodes]:
        """For each explicit key that a node needs, the far ends of those links."""
        ends = {} if self.nodes[path].get("mains_powered") else {"energy_channel": _TRANSMITTER}
        if self.is_one_user and path in self.linked:
            ends["link_gain"] = self.users
        elif not self.is_one_user and path in self.users and self.linked:
            ends["link_gains"] = self.linked
        return ends

    def mistakes(self) -> Iterator[str]:
        placed = {path: node for path, node in self.nodes.items() if "position" in node}
        needed = {end: path for path in reversed(placed) for end in self._measured_to(path)}
        for path, node in self.nodes.items():
            if node.get("access_point"):
                for key in node.keys() & {*PLACE_KEYS, "link_gain"}:
                    yield f"{path}.{key}: has no effect; an access point is at the transmitter"
            elif path in placed:
                yield from self._position_mistakes(path, node, path in needed)
            else:
                yield from self._distance_mistakes(path, node)
                if path in needed:
                    yield f"{path}.position: missing; {needed[path]}.position needs it"

    def _measured_to(self, path: str) -> list[str]:
        """The ends whose positions a node with a position needs."""
        node = self.nodes[path]
        drawn = [end for key, ends in self.ends(path).items() if key not in node for end in ends]
        return drawn + ["user"] * (_is_around_user(node) and path != "user")

    def _distance_mistakes(self, path: str, node: dict[str, Any]) -> Iterator[str]:
        for key in self.ends(path):
            if ((distance := DISTANCE_KEYS[key]) in node) == (key in node):
                yield (
                    f"{path}: has both {distance} and {key}; give one of them"
                    if key in node
                    else f"{path}: missing {distance} or {key}, or a position"
                )
        if "angle" in node and "energy_channel" in node:
            yield f"{path}.angle: has no effect on an explicit energy_channel"

    def _position_mistakes(self, path: str, node: dict[str, Any], is_needed: bool) -> Iterator[str]:
        for key in PLACE_KEYS[1:]:
            if key in node:
                yield (
                    f"{path}: has both position and {key}, which follows from it; give one of them"
                )
        if _is_around_user(node) and not self.is_one_user:
            yield (
                f'{path}.position: around = "user" names none of the [[users]]; '
                'write around = "transmitter" or [x, y]'
            )
        elif _is_around_user(node) and path == "user":
            yield "user.position: the user cannot be drawn around itself; write around = [x, y]"
        if not is_needed and (ends := self.ends(path)) and all(key in node for key in ends):
            yield f"{path}.position: has no effect, as the node's channels are given explicitly"

    def gain_mistakes(self, fading: Fading) -> Iterator[str]:
        """Path gains that are out of range, for nodes that have no other mistake."""
        user = self.nodes.get("user", {}).get("position", 0j)
        for path, node in self.nodes.items():
            for explicit, ends in self.ends(path).items():
                if explicit in node:
                    continue
                if (key := DISTANCE_KEYS[explicit]) in node:
                    distances = node[key] if isinstance(node[key], tuple) else [node[key]]
                else:
                    key, own = "position", node["position"]
                    distances = [max_distance(own, end[key], user) for end in ends.values()]
                if 0 in distances:
                    end = list(ends)[distances.index(0)]
                    yield f"{path}.{key}: is where {'the ' * end.isalpha()}{end} stands; move it"
                    continue
                for gain in map(fading.mean_gain, {min(distances), max(distances)}):
                    # The margin keeps the deepest fade and highest peak in range too.
                    if not 1e17 * SMALLEST_MAGNITUDE <= gain <= 1e-2 * LARGEST_MAGNITUDE:
                        yield (
                            f"{path}.{key}: gives a mean power gain of {gain:g}, which is out of "
                            "range; check it and the [fading] table"
                        )


def _is_around_user(node: dict[str, Any]) -> bool:
    return isinstance(node["position"], Ring) and node["position"].centre is None
