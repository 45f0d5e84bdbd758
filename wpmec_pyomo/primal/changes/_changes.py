"""What a modeller has changed in a model, and whether the returned allocation respects it.

Constraints are evaluated by the true laws. A solver's own values will not do: it may meet a
constraint through slack in a law, and its point is trimmed before it is returned.
"""

import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint, Expression, LogicalConstraint, Param, SOSConstraint, Var, value
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr import identify_variables, replace_expressions

from wpmec_pyomo.cones import Cone, ExpCone, PowerCone, PSDCone, SecondOrderCone
from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._network import COMPUTE
from wpmec_pyomo.primal.changes._choices import choices
from wpmec_pyomo.primal.model._data import FULL, ModelStructure
from wpmec_pyomo.primal.model._restrictions import equations, fixings, switched_off
from wpmec_pyomo.primal.model._routes import entry_of
from wpmec_pyomo.primal.model._snapshot import RELATIONS, ModelSnapshot
from wpmec_pyomo.primal.model._state import state_of
from wpmec_pyomo.proof._results import Results
from wpmec_pyomo.results._accounts import Accounts
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.scenario._keys import MODEL_PARAMETERS

_OTHER_KEYS = (
    *("harvester", "link_gains", "energy_channel", "energy_channels", "antennas"),
    *("charging", "mains_powered"),
)
_OF_Q = ("q_real", "q_imag", "v_real", "v_imag")
_STEP = 1e-6
_BUDGETS = ("energy_budget", "power_budget")


class ModelChanges(NamedTuple):
    """The members that differ from the model as built. New data and schemes do not count."""

    added: list[Any]
    edited: list[Any]
    removed: list[Any]

    @classmethod
    def of(cls, model: Any, batch: Batch, now: ModelSnapshot) -> "ModelChanges":
        snapshot = state_of(model).as_built
        assert snapshot is not None
        fixed = (variable for variable, _ in fixings(model, batch))
        added, edited, removed = snapshot.differences(now, False, fixed)
        off = set(map(id, switched_off(model, batch.scheme)))
        own = set(map(id, equations(model, batch.scheme)))
        added = [part for part in added if id(part) not in own]
        return cls(added, edited, [part for part in removed if id(part) not in off])

    @property
    def new_relations(self) -> list[Any]:
        """The added constraints and objectives. Other additions matter only through these."""
        return [part for part in self.added if part.ctype in RELATIONS]

    @property
    def exist(self) -> bool:
        return bool(self.edited or self.removed or self.new_relations)

    def are_only(self, components: Collection[Any]) -> bool:
        """Whether these added components hold all the changes."""
        known = set(map(id, components))
        is_known = (id(part.parent_component()) in known for part in self.new_relations)
        return not (self.edited or self.removed) and all(is_known)

    @property
    def in_force(self) -> list[Any]:
        return self.added + self.edited


def refuse_unread_keys(model: Any, changes: ModelChanges) -> None:
    """Refuse a scenario key that was set on the model, but that no constraint uses.

    A new parameter under such a name is the modeller's own, if anything of theirs could use it.
    """
    parts = state_of(model).parts
    relations = model.component_objects(RELATIONS)
    may_be_used = changes.exist or any(part.local_name not in parts for part in relations)
    for key in (*MODEL_PARAMETERS, *_OTHER_KEYS):
        given = vars(model).get(key)
        is_own = isinstance(given, ComponentBase) and (given.ctype is not Param or may_be_used)
        if key in vars(model) and key not in parts and not is_own:
            raise ScenarioError(
                f"{key}: this model has no such parameter, so setting it did nothing. Build a "
                "model from a scenario that has the value, as scenario.replace(...) makes"
            )


def uses_of_q(model: Any, changes: ModelChanges) -> list[Any]:
    """The changes in which an entry of Q or V takes part."""
    parts = state_of(model).parts
    entries = {id(v) for name in _OF_Q if name in parts for v in parts[name].values()}
    return [
        part
        for part in changes.new_relations + changes.edited
        if any(id(v) in entries for term in expressions_of(part) for v in identify_variables(term))
    ]


def expressions_of(part: Any) -> list[Any]:
    if part.ctype is SOSConstraint:
        return list(part.get_variables())
    if part.ctype is Cone:
        return list(part.arguments)
    if part.ctype is Constraint:
        return [part.body]
    return [part if part.ctype is Var else part.expr]


class Magnitude(NamedTuple):
    """An expression at a point, and the sizes against which its errors count."""

    value: float
    constant: float
    """Its value with all variables at 0."""
    largest_term: float
    largest_possible_term: float
    """With each variable at the most that it could be."""


class ReturnedPoint:
    """Every quantity of a model at the returned allocation.

    The modeller's own variables keep the solver's values. The model itself is not touched:
    expressions are evaluated on stand-in variables.
    """

    def __init__(self, model: Any, changes: ModelChanges, batch: Batch, results: Results) -> None:
        state = state_of(model)
        self._model, self._changes, self._power = model, changes, batch.network.power
        self._stand_ins: dict[int, Any] = {}
        self._ceilings: dict[int, float] = {}
        self._members: dict[int, Any] = {}
        # A named expression that was rewritten means what it says now, also in the budgets.
        self._is_rewritten = any(part.ctype is Expression for part in changes.edited)
        for name, tables in _true_values(state.structure, batch, results).items():
            if name in state.parts and not (
                self._is_rewritten and state.parts[name].ctype is Expression
            ):
                for index, member in state.parts[name].items():
                    self._add(member, *(entry_of(table, index) for table in tables))
        for use, number in choices(model):
            if not use.fixed:
                self._add(use, number, 1.0)

    def ceiling(self, member: Any) -> float:
        """The most that the size of a variable or named expression could be."""
        return self._ceilings[id(self._substituted(member))]

    def move(self, variable: Any, number: float) -> None:
        self._substituted(variable).set_value(number, skip_validation=True)

    def value(self, expression: Any) -> float:
        """NaN where it is not defined."""
        return _evaluated(self._substituted(expression))

    def tangent(self, expression: Any) -> Any:
        """The expression's linearisation here, by central differences."""
        expression = self._substituted(expression)
        terms = [_evaluated(expression)]
        for variable in identify_variables(expression, include_fixed=False):
            number = variable.value
            step = _STEP * (abs(number) or self._ceilings[id(variable)] or 1.0)
            above, below = (_moved(expression, variable, sign * step) for sign in (1, -1))
            terms.append((above - below) / (2 * step) * (self._members[id(variable)] - number))
        return sum(terms)

    def worst_violation(self) -> tuple[float, Any]:
        """The largest relative violation among the changed components, and that component."""
        parts = self._changes.in_force
        if self._is_rewritten:
            budgets = (getattr(self._model, name, {}).values() for name in _BUDGETS)
            parts += [row for rows in budgets for row in rows if row.active]
        pairs = [(self._violation(part), part) for part in parts]
        pairs = [(math.inf if math.isnan(share) else share, part) for share, part in pairs]
        return max(pairs, key=lambda pair: pair[0], default=(0.0, None))

    def departure(self, expression: Any) -> float:
        """How far an expression is from its value at the solver's own point, relatively."""
        now = self.magnitude(expression)
        distance = abs(now.value - _evaluated(expression))
        size = max(now.largest_term, abs(now.value), distance)
        return _relative(distance, size, now.largest_possible_term)

    def basis_dependent(self) -> Any:
        """A change that would mean something else in another basis for Q, if there is one.

        Each is evaluated at a random Q and at a rotation of it. Almost surely, only a function
        of Q's eigenvalues, such as the trace, gives the same number twice.
        """
        state = state_of(self._model)
        rows, parts, rng = state.structure.rows, state.parts, np.random.default_rng(0)
        if not (suspects := uses_of_q(self._model, self._changes)):
            return None
        columns = max(c for _, c in parts["v_real"]) if "v_real" in parts else rows
        factor = rng.normal(size=(rows, columns, 2)) @ [1, 1j]
        factor *= math.sqrt(self._power or 1.0) / np.linalg.norm(factor)
        rotation = np.linalg.qr(rng.normal(size=(rows, rows, 2)) @ [1, 1j]).Q
        points = []
        for each in (factor, rotation @ factor):
            tables = _entries_of_q(np.linalg.qr(each.conj().T).R.conj().T)
            members: list[Any] = [
                (name, *pair) for name in tables for pair in parts.get(name, {}).items()
            ]
            points.append({id(entry): tables[name].item(index) for name, index, entry in members})
        for part in suspects:
            # With one row, an entry cannot be told from the trace.
            if part.ctype in (Var, SOSConstraint, LogicalConstraint) or rows == 1:
                return part
            first, second = (self._invariants(part, entries) for entries in points)
            if not np.abs(first - second).max() <= 1e-11 * np.abs(first).max():
                return part
        return None

    def _invariants(self, part: Any, entries: dict[int, float]) -> Array:
        """The numbers that decide whether a component holds, at these entries of Q."""
        terms = (replace_expressions(term, entries) for term in expressions_of(part))
        numbers = np.array([self.value(term) for term in terms])
        if isinstance(part.parent_component(), PSDCone) and np.isfinite(numbers).all():
            return np.linalg.eigvalsh(numbers.reshape(part.order, -1))
        if isinstance(part.parent_component(), SecondOrderCone):
            return np.array([numbers[0], np.linalg.norm(numbers[1:])])
        return numbers

    def _violation(self, part: Any) -> float:
        if part.ctype is Constraint:
            lower, body, upper = part.to_bounded_expression(evaluate_bounds=True)
            return self._range_violation(body, lower, upper)
        if part.ctype is Var:
            return max(self._variable_violations(part))
        if part.ctype is Cone:
            return _cone_violation(part, [self.magnitude(term) for term in part.arguments])
        if part.ctype is SOSConstraint:
            sizes = [abs(self.value(variable)) for variable in part.get_variables()]
            windows = (sum(sizes[n : n + part.level]) for n in range(len(sizes)))
            return 1 - max(windows) / sum(sizes) if any(sizes) else 0.0
        if part.ctype is LogicalConstraint:
            return float(not value(part.expr, exception=False))
        return 0.0

    def _variable_violations(self, variable: Any) -> Iterator[float]:
        yield self._range_violation(variable, *variable.bounds)
        if variable.fixed:
            yield self._range_violation(variable, variable.value, variable.value)
        elif variable.is_integer():
            nearest = round(self.value(variable))
            yield self._range_violation(variable, nearest, nearest)

    def _range_violation(self, body: Any, lower: float | None, upper: float | None) -> float:
        if math.isnan(now := self.value(body)):
            return math.inf
        for limit, sign in ((lower, -1), (upper, 1)):
            if limit is not None and (excess := sign * (now - limit)) > 0:
                _, constant, term, possible = self.magnitude(body)
                size = max(term, abs(constant - limit), excess)
                return _relative(excess, size, possible * (constant == limit))
        return 0.0

    def magnitude(self, expression: Any) -> Magnitude:
        """A term is a variable times the slope in it, which a finite difference gives."""
        expression = self._substituted(expression)
        variables = list(identify_variables(expression, include_fixed=False))
        now, largest = _evaluated(expression), [0.0, 0.0]
        for variable in variables:
            for n, size in enumerate((variable.value, self._ceilings[id(variable)])):
                term = abs(_moved(expression, variable, _STEP * size) - now) / _STEP
                largest[n] = max(largest[n], term)
        constant = _evaluated(replace_expressions(expression, dict.fromkeys(map(id, variables), 0)))
        return Magnitude(now, constant if math.isfinite(constant) else now, *largest)

    def _substituted(self, expression: Any) -> Any:
        expression = replace_expressions(expression, self._stand_ins)
        variables = identify_variables(expression, include_fixed=False)
        if not (own := [variable for variable in variables if id(variable) not in self._ceilings]):
            return expression
        for variable in own:
            lower, upper = bounds_of(variable)
            number = variable.value if math.isfinite(variable.value or 0) else 0
            # Its bounds may be far too wide to tell its size, so that counts as at most 1.
            self._add(variable, min(max(number or 0, lower), upper), min(max(-lower, upper), 1))
        return replace_expressions(expression, self._stand_ins)

    def _add(self, member: Any, number: float, ceiling: float) -> None:
        stand_in = self._stand_ins[id(member)] = Var()
        stand_in.construct()
        stand_in.set_value(float(number), skip_validation=True)
        self._ceilings[id(stand_in)] = float(ceiling)
        self._members[id(stand_in)] = member


def bounds_of(variable: Any) -> tuple[float, float]:
    lower, upper = variable.bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _true_values(
    structure: ModelStructure, batch: Batch, results: Results
) -> dict[str, tuple[Any, Any]]:
    """By component, its values and their ceilings: numbers, or tables that are indexed like it.

    Radio powers are means over the block, as the model's are.
    """
    network, bits, slots = batch.network, results.bits[0], results.slots[0]
    share = results.charging_time[0] / network.duration
    factor = math.sqrt(share) * results.factor[0]
    nodes, workers, duration = network.nodes, network.routes["worker"], network.duration
    by_route, by_stage = structure.routes.by_route, structure.routes.by_stage
    accounts = Accounts(network, bits, slots)
    seconds, rates, stages = accounts.active_seconds, accounts.rates, accounts.stages
    radiated = accounts.joules - seconds * stages["circuit_power"]
    frequencies = batch.numbers["cycles_per_bit"][0, workers] * rates[:, COMPUTE]
    max_energy, max_harvested = nodes["max_energy"], nodes["max_energy"] - nodes["stored"]
    max_user_bits = np.bincount(network.routes["user"], network.routes["max_bits"])
    tables: dict[str, tuple[Any, Any]] = {
        "charging_time": (results.charging_time[0], duration),
        "fair_bits": (results.objective[0], min(max_user_bits / nodes["weight"][: network.users])),
        "bits": (by_route(bits), by_route(network.routes["max_bits"])),
        "slot": (by_stage(slots), duration),
        "spent": (results.spent_energy[0], max_energy),
        "harvested": (results.harvested_energy[0], max_harvested),
        "received": (share * results.received_power[0], network.power * nodes["beam_gain"]),
        "airtime": (by_stage(seconds), duration),
        "harvest": (results.harvested_energy[0] / duration, max_harvested / duration),
        "cpu_energy": (by_route(accounts.joules[:, COMPUTE]), by_route(max_energy[workers])),
        "radio_energy": (by_stage(radiated), by_stage(max_energy[stages["payer"]])),
        "frequency": (by_route(frequencies), 0.0),
        "efficiency": (by_stage(stages["nats_per_bit"] * rates), 0.0),
    }
    if network.fixed_beams:
        return tables
    in_basis = factor if structure.basis == FULL else batch.basis[0].conj().T @ factor
    for name, table in _entries_of_q(in_basis).items():
        tables[name] = table, network.power ** (0.5 if name.startswith("v") else 1)
    return tables | {"sent_power": (np.linalg.norm(factor) ** 2, network.power)}


def _entries_of_q(factor: Array) -> dict[str, Array]:
    v = np.pad(factor, (1, 0))
    q = v @ v.conj().T
    return {"q_real": q.real, "q_imag": q.imag, "v_real": v.real, "v_imag": v.imag}


def _evaluated(expression: Any) -> float:
    try:
        return float(value(expression, exception=False))
    except (ArithmeticError, TypeError, ValueError):
        return math.nan


def _moved(expression: Any, variable: Any, step: float) -> float:
    """The expression's value with one variable moved."""
    number = variable.value
    variable.set_value(number + step, skip_validation=True)
    moved = _evaluated(expression)
    variable.set_value(number, skip_validation=True)
    return moved


def _relative(excess: float, size: float, possible: float) -> float:
    """Terms that should all be 0 hold only noise, which counts against what they could be."""
    return excess and min(excess / size, 100 * size / possible if possible else math.inf)


def _cone_violation(cone: Any, arguments: list[Magnitude]) -> float:
    """The least share of their sizes by which the arguments must move to lie in the cone."""
    values, constants, terms, possible = np.array(arguments).T
    sizes = np.maximum(terms, np.where(constants != 0, np.abs(constants), possible / 100))
    kind = cone.parent_component()
    if not np.isfinite(values).all():
        return math.inf
    if isinstance(kind, PSDCone):
        lengths = np.sqrt(sizes.reshape(cone.order, -1).diagonal())
        lengths = np.where(lengths > 0, lengths, math.sqrt(sizes.max()) or 1.0)
        scaled = values.reshape(cone.order, -1) / np.outer(lengths, lengths)
        return max(0.0, -float(np.linalg.eigvalsh(scaled)[0]))

    @np.errstate(all="ignore")
    def holds(share: float) -> bool:
        step = share * sizes
        if isinstance(kind, ExpCone):
            x, z, low = values[0] - step[0], values[2] + step[2], max(values[1] - step[1], 0.0)
            y = min(max(x, low), values[1] + step[1])  # y·exp(x/y) is least at y = x.
            return y * np.exp(x / y) <= z if y > 0 else y == 0 and x <= 0 <= z
        raised, shrunk = values + step, np.maximum(np.abs(values) - step, 0.0)
        if isinstance(kind, PowerCone):
            x, y, alpha = raised[0], raised[1], cone.alpha
            return min(x, y) >= 0 and shrunk[2] <= x**alpha * y ** (1 - alpha)
        return np.linalg.norm(shrunk[1:]) <= raised[0]

    shares = (0.0, *np.logspace(-15, 1, 161).tolist())
    return next((share for share in shares if holds(share)), 10.0)
