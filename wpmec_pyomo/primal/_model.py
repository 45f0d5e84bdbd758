"""The model that all formulations share, in the order of the maths and in SI units.

Scaling lives in the `scaling_factor` suffix, which the solver plugins apply and undo.
"""

from dataclasses import dataclass
from typing import Any

from pyomo.core import (
    Block,
    ConcreteModel,
    Constraint,
    Expression,
    NonNegativeReals,
    Objective,
    Set,
    Suffix,
    Var,
    VarList,
    maximize,
    quicksum,
)

from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.primal._changes import Ledger
from wpmec_pyomo.primal._conic import CONIC
from wpmec_pyomo.primal._nlp import NLP
from wpmec_pyomo.primal._parts import (
    BASES,
    COMPUTE_SLOT,
    DOWNLOAD_SLOT,
    FULL,
    OFFLOAD_SLOT,
    SLOTS,
    SPAN,
    START_SHARE,
    Blueprint,
    Formulation,
    Link,
    Term,
)
from wpmec_pyomo.primal._scaling import Scaling, emphasis
from wpmec_pyomo.scenario._errors import TooLargeError, require_choice
from wpmec_pyomo.scenario._scenario import Scenario, require_scenario
from wpmec_pyomo.scenario._values import Array

FORMULATIONS = {formulation.name: formulation for formulation in (CONIC, NLP)}
_MOST_ROWS = 128


@dataclass
class Origin:
    """What a model remembers of its making. Clones get a copy."""

    blueprint: Blueprint
    formulation: Formulation
    ledger: Ledger | None = None
    last_scheme: str = JOINT


def build_model(scenario: Scenario, formulation: str = "conic", *, basis: str = SPAN) -> Any:
    """A Pyomo model of the joint problem, as a cone program ("conic") or an NLP ("nlp").

    Both have `bits[0..K]` in bits, `slot[1..K, 1..3]` in seconds, and the `dual` suffix.
    Q lives in the span of the channels. With `basis="full"` it has a row for each antenna,
    and `antenna_power[1..N]` can be constrained.
    """
    return fill_model(ConcreteModel("wpmec"), scenario, formulation, basis)


def fill_model(model: Any, scenario: Scenario, formulation: str, basis: str = SPAN) -> Any:
    require_scenario(scenario)
    chosen = FORMULATIONS[require_choice("formulation", formulation, FORMULATIONS)]
    require_choice("basis", basis, BASES)
    rows = scenario.antennas if basis == FULL else min(scenario.energy_channels.shape)
    if rows > _MOST_ROWS:
        raise TooLargeError(
            f"Q would have {rows} rows, and a Pyomo model takes at most {_MOST_ROWS}; "
            "use the method dual"
        )
    batch = Batch.of(scenario)
    add_problem(model, Blueprint(scenario, batch, Scaling.estimate(batch), basis), chosen)
    origin_of(model).ledger = Ledger(model)
    return model


def origin_of(model: Any) -> Origin:
    if not isinstance(origin := getattr(model, "_wpmec", None), Origin):
        raise ValueError("this is not a model from wpmec_pyomo.build_model")
    return origin


def add_problem(model: Any, blueprint: Blueprint, formulation: Formulation) -> Any:
    duration, scaling = blueprint.scenario.block_duration, blueprint.scaling
    model._wpmec = Origin(blueprint, formulation)
    add_frame(model, blueprint)
    model.helpers = Set(initialize=range(1, len(model.nodes)))
    _add_loads_and_slots(model, blueprint)
    formulation.beams.add(model, blueprint)
    spent = _spent_energy(model, blueprint, formulation)

    model.total_bits = Objective(expr=quicksum(model.bits.values()), sense=maximize)
    model.spent = Expression(model.nodes, rule=lambda _, k: spent[k])
    model.energy_budget = Constraint(
        model.nodes, rule=lambda m, k: m.spent[k] - m.harvested[k] <= 0
    )
    model.time_budget = Constraint(
        model.helpers, rule=lambda m, k: quicksum(m.slot[k, i] for i in SLOTS) <= duration
    )

    model.scaling_factor[model.total_bits] = 1 / scaling.total_bits
    if hasattr(model, "power_budget"):
        model.scaling_factor[model.power_budget] = 1 / blueprint.power_unit
    _scale(model, model.energy_budget, scaling.energy, scaling.energy_shares)
    _scale(model, model.time_budget, duration, scaling.bit_shares[1:])
    return model


def _scale(model: Any, component: Any, typical: Array | float, shares: Array) -> None:
    factors = (emphasis(shares) / typical).ravel().tolist()
    for data, factor in zip(component.values(), factors, strict=True):
        model.scaling_factor[data] = factor


def add_frame(model: Any, blueprint: Blueprint) -> None:
    """The components that every part of a model counts on."""
    if not hasattr(model, "dual"):
        model.dual = Suffix(direction=Suffix.IMPORT)
    model.scaling_factor = Suffix(direction=Suffix.EXPORT)
    model.typical_point = Suffix()
    model.nodes = Set(initialize=range(blueprint.scenario.helpers + 1))


def _add_loads_and_slots(model: Any, blueprint: Blueprint) -> None:
    batch, scaling = blueprint.batch, blueprint.scaling
    model.bits = Var(model.nodes, domain=NonNegativeReals)
    model.slot = Var([(k, i) for k in model.helpers for i in SLOTS], domain=NonNegativeReals)
    _scale(model, model.bits, scaling.bits, scaling.bit_shares)
    _scale(model, model.slot, scaling.slots, scaling.slot_shares)
    able = batch.problem.nodes["most_energy"][0] * batch.problem.nodes["most_bits"] > 0
    for bits, typical, works in zip(model.bits.values(), scaling.bits.tolist(), able, strict=True):
        bits.set_value(START_SHARE * typical / 2 if works else 0.0, skip_validation=True)
        if not works:
            bits.setub(0)
    for slot, typical in zip(model.slot.values(), scaling.slots.ravel().tolist(), strict=True):
        slot.set_value(0.9 * typical, skip_validation=True)


def _spent_energy(model: Any, blueprint: Blueprint, formulation: Formulation) -> list[Any]:
    """Each node's joules. Nodes that can do nothing have no laws; their bits are bounded by 0."""
    batch, scaling, (computing, sending) = blueprint.batch, blueprint.scaling, formulation.laws
    nodes, stages = batch.problem[:2]
    duration, cpu_cost = blueprint.scenario.block_duration, stages["cost"][:, 1].tolist()
    most, typical_bits = nodes["most_energy"].tolist(), scaling.bits.tolist()
    prices, weights = scaling.joule_shares.tolist(), emphasis(scaling.slot_shares).tolist()
    laws = model.laws = Block(concrete=True)
    laws.epigraph, laws.relative_rate = VarList(initialize=0.0), VarList()

    def term(name: str, k: int, slot: int) -> Term:
        seconds = float(scaling.slots[k - 1, slot - 1])
        sizes = (typical_bits[k], seconds, weights[k - 1][slot - 1])
        return Term(f"{name}_{k}", model.bits[k], model.slot[k, slot], *sizes)

    spent: list[Any] = [0.0] * len(most)
    if most[0] > 0:
        own_weight = float(emphasis(scaling.bit_shares[0]))
        local = Term("compute_0", model.bits[0], duration, typical_bits[0], duration, own_weight)
        spent[0] = computing(laws, local, cpu_cost[0])
    for k in model.helpers:
        if not nodes[k]["most_bits"] > 0:
            continue
        up = Link(float(stages[k, 0]["cost"]), float(stages[k, 0]["nats"]), most[0], prices[0])
        down = Link(float(stages[k, 2]["cost"]), float(stages[k, 2]["nats"]), most[k], prices[k])
        spent[0] += sending(laws, term("offload", k, OFFLOAD_SLOT), up, scaling)
        spent[k] = computing(laws, term("compute", k, COMPUTE_SLOT), cpu_cost[k])
        if down.nats:
            spent[k] += sending(laws, term("download", k, DOWNLOAD_SLOT), down, scaling)
    return spent
