"""The schemes `binary` and `paired` as a mixed-integer program: a binary for each route."""

from collections.abc import Collection
from typing import Any

from pyomo.core import Binary, Constraint, Param, Var, quicksum

from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import HELPERS, USERS
from wpmec_pyomo.primal.model._restrictions import add_part, remove_part
from wpmec_pyomo.primal.model._routes import route_sets
from wpmec_pyomo.scenario._errors import ScenarioError

_FOR_BOTH = ("uses", "max_load", "load_if_used")
# A load between 0 and 0 has no interior, which costs Ipopt five digits. So an unused route keeps
# this share of its largest load, which is far below any solver's tolerance for an integer.
_ROOM = 1e-10
_RULES = {USERS: "one_route", HELPERS: "one_user"}


def declare_choices(m: Any, batch: Batch, sides: Collection[str]) -> None:
    """Add and remove components, so that just these sides, USERS or HELPERS, use one route each."""
    wanted = [*(_FOR_BOTH if sides else ()), *(_RULES[side] for side in sides)]
    for name in (*_RULES.values(), *reversed(_FOR_BOTH)):
        if name not in wanted:
            remove_part(m, name)
    for name in wanted:
        if name not in m._added:
            add_part(m, name, _component(m, name))
            m._added[name]._rule = None  # It holds this model, and does not pickle.
        if name == "max_load":
            store_max_loads(m, batch)


def require_free_names(m: Any, sides: Collection[str]) -> None:
    for name in (*_FOR_BOTH, *(_RULES[side] for side in sides)) if sides else ():
        if hasattr(m, name) and name not in m._added:
            raise ScenarioError(f"{name}: the transformation needs this name; rename your own")


def _component(m: Any, name: str) -> Any:
    routes, table = route_sets(m)[0], m._routes
    if name == "uses":
        return Var(routes, domain=Binary, initialize=0, doc="Whether a route may carry bits")
    if name == "max_load":
        return Param(routes, mutable=True, initialize=0.0, doc="No allocation puts more on a route")
    if name == "load_if_used":
        return Constraint(
            routes, rule=lambda m, *r: m.bits[r] <= m.max_load[r] * (m.uses[r] + _ROOM)
        )

    def chosen(rivals: list[Any]) -> Any:
        return quicksum(m.uses[r] for r in rivals)

    if name == "one_route":  # A chosen route may stay empty, so "at most one" would gain nothing.
        return Constraint(list(table.by_user), rule=lambda _, u: chosen(table.by_user[u]) == 1)
    return Constraint(m.helpers, rule=lambda _, k: chosen(table.by_worker[k]) <= 1)


def store_max_loads(m: Any, batch: Batch) -> None:
    """From a batch under the joint scheme, whose bounds hold under every other."""
    if "max_load" in m._added:
        m._added["max_load"].store_values(m._routes.by_route(batch.network.routes["max_bits"]))
