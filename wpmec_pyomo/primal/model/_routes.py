"""The network's routes and stages, under the indices that a model's components give them.

A route's index is (user, worker), or its worker alone in a scenario without `users`. A stage's
index is its route's followed by the number of its slot. A link is a stage that is a radio.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from pyomo.core import Objective

from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics._network import Network

Index = tuple[int, ...]
# The model numbers a route's slots from 1, as the paper does.
SLOTS = OFFLOAD_SLOT, COMPUTE_SLOT, REPLY_SLOT = (1, 2, 3)


class Route(NamedTuple):
    user: int
    worker: int
    payers: tuple[int, ...]
    """For each slot, the node whose energy its stage spends."""
    stages: tuple[int, ...]
    """The slots that hold a stage. There are none if the route cannot carry a bit."""

    @property
    def is_local(self) -> bool:
        """Whether it is a user's own CPU, which has the whole block and no slots."""
        return self.user == self.worker


@dataclass(frozen=True)
class RouteTable:
    rows: tuple[Route, ...]
    """In the network's order, which the members of `bits` and `slot` also have."""
    has_users: bool
    mains_powered: frozenset[int]

    @classmethod
    def of(cls, network: Network, has_users: bool) -> "RouteTable":
        routes, stages = network.routes, network.routes["stages"]
        is_used = (stages["coefficient"] > 0) & (routes["max_bits"] > 0)[:, None]
        used = (tuple(i for i in SLOTS if row[i - 1]) for row in is_used.tolist())
        users, workers = routes["user"].tolist(), routes["worker"].tolist()
        rows = tuple(map(Route, users, workers, map(tuple, stages["payer"].tolist()), used))
        return cls(rows, has_users, frozenset(network.nodes["mains_powered"].nonzero()[0].tolist()))

    @cached_property
    def indexed(self) -> dict[Index, Route]:
        return {(r.user, r.worker) if self.has_users else (r.worker,): r for r in self.rows}

    @property
    def dimension(self) -> int:
        """The length of a route's index."""
        return 2 if self.has_users else 1

    @cached_property
    def route_keys(self) -> list[Any]:
        """The indices as Pyomo lists them, which is with a number in place of a tuple of one."""
        return [r if len(r) > 1 else r[0] for r in self.indexed]

    @cached_property
    def stage_keys(self) -> list[Index]:
        return [(*r, i) for r in self.indexed for i in SLOTS]

    @property
    def cpus(self) -> list[Index]:
        return [r for r, route in self.indexed.items() if COMPUTE_SLOT in route.stages]

    @property
    def links(self) -> list[Index]:
        routes = self.indexed.items()
        return [(*r, i) for r, route in routes for i in route.stages if i != COMPUTE_SLOT]

    def is_paid(self, r: Index, slot: int) -> bool:
        """Whether a stage spends from an energy budget. If not, only its cap limits it."""
        return self.indexed[r].payers[slot - 1] not in self.mains_powered

    @property
    def unable(self) -> list[Any]:
        """The keys of the routes that cannot carry a bit."""
        return [r for r, route in zip(self.route_keys, self.rows, strict=True) if not route.stages]

    @cached_property
    def by_worker(self) -> dict[int, list[Index]]:
        """Each worker's routes, which share its time."""
        return _grouped({r: route.worker for r, route in self.indexed.items()})

    @cached_property
    def by_user(self) -> dict[int, list[Index]]:
        return _grouped({r: route.user for r, route in self.indexed.items()})

    def by_route(self, table: Array) -> dict[Any, Any]:
        """A value for each route, indexed like `bits`."""
        return dict(zip(self.route_keys, table.tolist(), strict=True))

    def by_stage(self, table: Array) -> dict[Any, Any]:
        """A table of routes × stages, indexed like `slot`."""
        return dict(zip(self.stage_keys, table.ravel().tolist(), strict=True))


def _grouped(nodes: dict[Index, int]) -> dict[int, list[Index]]:
    found: dict[int, list[Index]] = {}
    for r, node in nodes.items():
        found.setdefault(node, []).append(r)
    return found


def route_sets(m: Any) -> tuple[Any, Any]:
    """The model's sets of all the routes, and of those that lead to a helper."""
    return (m.routes, m.users * m.helpers) if m._routes.has_users else (m.nodes, m.helpers)


def harvesting_nodes(m: Any) -> Any:
    """The model's set of the nodes that have an energy budget."""
    return m.harvesting_nodes if m._routes.mains_powered else m.nodes


def objective_of(m: Any) -> Any:
    """The objective that the model was built with."""
    return m.total_bits if m.total_bits.ctype is Objective else m.objective


def entry_of(table: Any, index: Any) -> float:
    """`table` is indexed like a component, or is one number for all its members."""
    return float(table if isinstance(table, float) else table[index])
