"""What a convex scheme does to a model: it fixes variables, adds equations, and switches off rows.

Under time-shared charging, fixed beams are proportional to t_c and equal slots to T − t_c. They
are then equations, in place of fixed values.
"""

import math
from itertools import compress
from typing import Any

from pyomo.core import Constraint, Suffix

from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import Scheme
from wpmec_pyomo.primal.model._terms import is_time_shared, mean_power, time_for_slots

Fixings = list[tuple[Any, float]]
FIXED_BEAMS, FIXED_SLOTS = "fixed_beams", "fixed_slots"
_DOCS = {
    FIXED_BEAMS: "A node receives what the scheme's beams give it while the transmitter is on",
    FIXED_SLOTS: "A slot is the scheme's share of the time after charging",
}


def fixings(m: Any, batch: Batch) -> Fixings:
    """The variables that the batch's scheme fixes, with their values."""
    scheme, equations = batch.scheme, _equation_names(m, batch.scheme)
    pairs: Fixings = []
    if scheme.beams and hasattr(m, "received") and FIXED_BEAMS not in equations:
        watts = (batch.network.power * batch.network.nodes["beam_gain"]).tolist()
        pairs += [(received, watts[k]) for k, received in m.received.items()]
    if scheme.idle:
        pairs += [(load, 0.0) for load in compress(m.bits.values(), ~batch.open_routes[0])]
    if scheme.slots:
        duration, shares = float(batch.network.duration), _slot_shares(m, batch)
        is_constant = FIXED_SLOTS not in equations
        pairs += [(slot, share * duration) for slot, share in shares if is_constant or not share]
    return pairs


def _slot_shares(m: Any, batch: Batch) -> Fixings:
    routes = batch.network.routes
    shares = routes["stages"]["share"][routes["link"] >= 0]
    return list(zip(m.slot.values(), shares.ravel().tolist(), strict=True))


def _equation_names(m: Any, scheme: Scheme) -> list[str]:
    if not is_time_shared(m):
        return []
    has_beams, has_slots = scheme.beams and hasattr(m, "received"), any(scheme.slots or ())
    return [FIXED_BEAMS] * bool(has_beams) + [FIXED_SLOTS] * has_slots


def declare_equations(m: Any, batch: Batch) -> None:
    """Add the scheme's equations, or rewrite them for the batch's channels."""
    for name in _equation_names(m, batch.scheme):
        if name == FIXED_BEAMS:
            gains = batch.network.nodes["beam_gain"].tolist()
            rows = {k: watts == gains[k] * mean_power(m) for k, watts in m.received.items()}
        else:
            shares = (pair for pair in _slot_shares(m, batch) if pair[1])
            rows = {slot.index(): slot == share * time_for_slots(m) for slot, share in shares}
        if name not in m._added:
            add_part(m, name, Constraint(list(rows), doc=_DOCS[name]))
        for index, row in rows.items():
            m._added[name][index] = row
        m._as_added[name] = [(row, row.expr) for row in m._added[name].values()]


def remove_equations(m: Any, scheme: Scheme) -> None:
    for name in _equation_names(m, scheme):
        remove_part(m, name)


def equations(m: Any, scheme: Scheme) -> list[Any]:
    """The rows that the scheme has added, which are no change of the modeller's."""
    return [row for name in _equation_names(m, scheme) for row, _ in m._as_added.get(name, ())]


def add_part(m: Any, name: str, part: Any) -> None:
    m.add_component(name, part)
    m._added[name] = part


def remove_part(m: Any, name: str) -> None:
    """Pyomo would leave its members in the suffixes, where no writer can name them."""
    m._as_added.pop(name, None)
    if (part := m._added.pop(name, None)) is not None and m.component(name) is part:
        for suffix in m.component_objects(Suffix):
            for member in part.values():
                suffix.clear_value(member)
        m.del_component(part)


def switched_off(m: Any, scheme: Scheme) -> list[Any]:
    """Fixed beams leave Q no part in the model, and fixed slots' equations imply their budgets."""
    names = ["reception", "power_budget", "q_semidefinite"] if scheme.beams else []
    names += ["time_budget"] * (FIXED_SLOTS in _equation_names(m, scheme))
    return [member for name in names for member in getattr(m, name, {}).values()]


def impose(m: Any, batch: Batch) -> None:
    for variable, number in fixings(m, batch):
        variable.fix(number, skip_validation=True)
    declare_equations(m, batch)
    for part in switched_off(m, batch.scheme):
        part.deactivate()


def is_fixed_at(variable: Any, number: float) -> bool:
    return variable.fixed and variable.value is not None and math.isclose(variable.value, number)


def is_imposed(m: Any, batch: Batch) -> bool:
    return (
        all(is_fixed_at(*pair) for pair in fixings(m, batch))
        and all(_is_as_added(m, name) for name in _equation_names(m, batch.scheme))
        and not any(part.active for part in switched_off(m, batch.scheme))
    )


def _is_as_added(m: Any, name: str) -> bool:
    if name not in m._added or m.component(name) is not m._added[name]:
        return False
    rows = m._as_added[name]
    return len(rows) == len(m._added[name]) and all(r.active and r.expr is e for r, e in rows)


def overlap(first: Scheme, second: Scheme) -> bool:
    """Whether two schemes restrict the same thing."""
    fixed = ((scheme.beams, scheme.idle, scheme.slots) for scheme in (first, second))
    return any(map(all, zip(*fixed, strict=True))) or bool({*first.exclusive} & {*second.exclusive})
