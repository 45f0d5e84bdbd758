"""What a built model stores beside its components, and how that follows its parameters."""

from dataclasses import dataclass, field
from typing import Any

from pyomo.core import Constraint, Expression, Objective, Param, Set, Suffix, Var
from pyomo.core.base.block import BlockData

from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import BASELINES, JOINT, PAPER_SCHEMES, Scheme, scheme_named
from wpmec_pyomo.primal.model import _conic, _nlp
from wpmec_pyomo.primal.model._choices import store_max_loads
from wpmec_pyomo.primal.model._data import ModelStructure, changed_data
from wpmec_pyomo.primal.model._restrictions import fixings, is_fixed_at, is_imposed, overlap
from wpmec_pyomo.primal.model._scaling import TypicalSizes, set_scaling, set_start
from wpmec_pyomo.primal.model._snapshot import ModelSnapshot, is_attached
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.scenario._keys import MODEL_PARAMETERS
from wpmec_pyomo.scenario._scenario import Scenario

CONIC, NLP = "conic", "nlp"
FORMULATIONS = {CONIC: _conic, NLP: _nlp}
# A modeller's changes may lengthen a slot that the scenario alone would keep tiny.
_SHORTEST_SLOT = 1e-3


@dataclass
class ModelState:
    """Stored on the model as `_wpmec`, so that clones and pickles get a copy."""

    scenario: Scenario
    structure: ModelStructure
    formulation: str
    parts: dict[str, Any]
    """The components as they were declared, by their local names."""
    applied: tuple[str, ...] = ()
    """The baselines that transformations have imposed."""
    as_built: ModelSnapshot | None = None
    as_solved: ModelSnapshot | None = None
    """The model when a solver last loaded an answer into it."""
    _batch: Batch | None = field(default=None, repr=False)
    lengths: dict[str, int] = field(init=False)
    """Of the sets, parameters and variables, without which the model cannot be read."""

    def __post_init__(self) -> None:
        needed = (pair for pair in self.parts.items() if pair[1].ctype in (Set, Param, Var))
        self.lengths = {name: len(part) for name, part in needed}

    def batch(self, scheme: str = JOINT) -> Batch:
        """The scenario's tables under a scheme. The latest are cached, being slow to compute."""
        if self._batch is None:
            self._batch = Batch.of(self.scenario, scheme=scheme)
        self._batch = self._batch.with_scheme(scheme)
        return self._batch


def state_of(model: Any) -> ModelState:
    if not isinstance(state := getattr(model, "_wpmec", None), ModelState):
        blocks = model.block_data_objects() if isinstance(model, BlockData) else ()
        inner = next((block for block in blocks if hasattr(block, "_wpmec")), None)
        hint = "" if inner is None else f", but its block {inner.name} is"
        raise ValueError(f"this is not a model from wpmec_pyomo.build_model{hint}")
    if hasattr(model, "component_scaling_factor_map"):
        raise ValueError(
            "core.scale_model has taken this model out of SI units. Use the model that it was "
            "made from, with that transformation's propagate_solution"
        )
    return state


def declare_suffixes(model: Any, formulation: str) -> None:
    if not hasattr(model, "dual"):
        model.dual = Suffix(direction=Suffix.IMPORT)
    model.scaling_factor = Suffix(direction=Suffix.EXPORT)
    if formulation == CONIC:
        model.typical_point = Suffix()


def collect_components(model: Any) -> dict[str, Any]:
    """The components by name. They drop their rules, which hold this model and do not pickle."""
    declared = {**model.component_map(), **model.laws.component_map()}
    parts = {name: part for name, part in declared.items() if part.is_constructed()}
    for part in parts.values():
        if part.ctype in (Constraint, Expression, Objective):
            part._rule = None
    return parts


def scheme_of(model: Any) -> str:
    """The convex baselines that still hold. The paper's two also count if fixed by hand."""
    state = state_of(model)
    held: list[Scheme] = []
    variables = (*model.bits.values(), *model.slot.values()) if len(model.helpers) else ()
    has_fixed = any(variable.fixed for variable in variables)  # Far faster than each scheme's test
    by_hand = [b.name for b in BASELINES if b.name in PAPER_SCHEMES and has_fixed]
    for baseline in map(scheme_named, (*state.applied, *by_hand)):
        is_free = not baseline.exclusive and not any(overlap(baseline, other) for other in held)
        if is_free and is_imposed(model, state.batch().with_scheme(baseline.name)):
            held.append(baseline)
    return scheme_named("+".join(baseline.name for baseline in held) or JOINT).name


def update_scaling(model: Any, is_new: bool = False) -> None:
    """Set the scaling, and an NLP's starting point, for the model's present data and scheme."""
    state = state_of(model)
    sizes = TypicalSizes.estimate(
        state.batch(JOINT if is_new else scheme_of(model)), _SHORTEST_SLOT
    )
    set_scaling(state.parts | model._added, state.structure, sizes)
    if is_new or state.formulation == NLP:
        set_start(state.parts, state.structure, sizes)


def on_new_value(model: Any, *_: Any) -> bool:
    """Pyomo's `validate` rule for each parameter. If it raises, the old value comes back."""
    if "_wpmec" in vars(model):
        sync_with_parameters(model)
    return True


def sync_with_parameters(model: Any) -> None:
    """Make the scenario, a scheme's fixed values, the sizes and the start agree with the data."""
    state = state_of(model)
    for name, length in state.lengths.items():
        if not is_attached(part := state.parts[name]) or len(part) != length:
            steps = {Param: "give it a new value", Var: "fix it", Set: "build a new model"}
            raise ScenarioError(
                f"{name}: the model needs this component, which was deleted, cleared or "
                f"replaced; {steps[part.ctype]} instead"
            )
    if not (changes := changed_data(state.parts, state.batch())):
        return
    scenario = state.scenario.replace(**changes)
    batch = Batch.of(scenario)
    if cause := _change_of_structure(scenario, state.structure, ModelStructure.of(batch)):
        keys = ", ".join(key if key in MODEL_PARAMETERS else "link_gain" for key in changes)
        raise ScenarioError(
            f"{keys}: with this value {cause}, which changes what the model has to declare; "
            "build a new model from scenario.replace(...)"
        )
    for scheme in state.applied:
        old, new = (fixings(model, b.with_scheme(scheme)) for b in (state.batch(), batch))
        for (variable, before), (_, now) in zip(old, new, strict=True):
            if is_fixed_at(variable, before):
                variable.set_value(now, skip_validation=True)
    state.scenario, state._batch = scenario, batch
    store_max_loads(model, batch)
    update_scaling(model)


def _change_of_structure(
    scenario: Scenario, old: ModelStructure, new: ModelStructure
) -> str | None:
    if old.powered != new.powered:
        return f"the transmitter is switched {'on' if new.powered else 'off'}"
    if old.replies != new.replies:
        return f"the helpers {'begin' if new.replies else 'cease'} to send results"
    for before, now in zip(old.routes.rows, new.routes.rows, strict=True):
        if before != now:
            name = scenario.labels[now.worker]
            whose = f" for {scenario.labels[now.user]}" * (
                new.routes.has_users and not now.is_local
            )
            return f"{name} becomes {'able' if now.stages else 'unable'} to compute{whose}"
    return None
