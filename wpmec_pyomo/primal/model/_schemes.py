"""A transformation for each baseline. It works in any formulation, and can be undone."""

from typing import Any

from pyomo.core import Var
from pyomo.core.base.transformation import (
    ReverseTransformationToken,
    Transformation,
    TransformationFactory,
)

from wpmec_pyomo.physics._schemes import BASELINES, Scheme, scheme_named
from wpmec_pyomo.primal.model._choices import declare_choices, require_free_names
from wpmec_pyomo.primal.model._restrictions import (
    declare_equations,
    fixings,
    impose,
    is_fixed_at,
    overlap,
    remove_equations,
    switched_off,
)
from wpmec_pyomo.primal.model._state import state_of, sync_with_parameters, update_scaling

_DOCSTRING = """{summary}.

`apply_to(model)` works in place, and `create_using(model)` on a copy. What it fixes or adds follows
the model's parameters. An earlier baseline that restricts the same things is replaced.

Parameters
----------
model : pyomo.environ.ConcreteModel
    A model from `build_model`, or an instance of `abstract_model`, in either formulation.
reverse : ReverseTransformationToken, optional
    What an earlier `apply_to` returned for this very model. That call is then undone.

Returns
-------
ReverseTransformationToken or None
    `apply_to` returns the token that undoes it, or None when it undoes.

Raises
------
ValueError
    If the model is not one of this package's, or has a component under a name that is needed.
"""


class _SchemeTransformation(Transformation):
    """The base of the baselines' transformations, each of which gets `_DOCSTRING`."""

    scheme: Scheme

    def _apply_to(self, model: Any, reverse: Any = None) -> Any:
        sync_with_parameters(model)
        if reverse is None:
            return ReverseTransformationToken(type(self), model, None, _apply(model, self.scheme))
        reverse.check_token_valid(type(self), model, None)
        _undo(model, self.scheme, **reverse.reverse_dict)
        return None


def _apply(model: Any, scheme: Scheme) -> dict[str, Any]:
    """Impose the scheme in place of any that fixes the same thing. Returns `_undo`'s arguments."""
    state = state_of(model)
    require_free_names(model, scheme.exclusive)
    replaced = [name for name in state.applied if overlap(scheme_named(name), scheme)]
    fixed_by_replaced = {
        id(v) for v, number in _fixings(model, *replaced) if is_fixed_at(v, number)
    }
    touched = [variable for variable, _ in _fixings(model, *replaced, scheme.name)]
    record: dict[str, Any] = {
        "replaced": replaced,
        "scenario": state.scenario,
        "variables": [(v, v.value, v.fixed, id(v) in fixed_by_replaced) for v in touched],
        "relations": [
            (part, part.active)
            for name in (*replaced, scheme.name)
            for part in switched_off(model, scheme_named(name))
        ],
        "start": [(v, v.value) for v in model.component_data_objects(Var) if not v.fixed],
    }
    for variable, _, _, fixed_by_scheme in record["variables"]:
        variable.fixed &= not fixed_by_scheme
    for earlier in map(scheme_named, replaced):
        remove_equations(model, earlier)
        for part in switched_off(model, earlier):
            part.activate()
    state.applied = (*(name for name in state.applied if name not in replaced), scheme.name)
    impose(model, state.batch(scheme.name))
    _update_choices(model)
    update_scaling(model)
    return record


def _undo(
    model: Any,
    scheme: Scheme,
    replaced: list[str],
    scenario: Any,
    variables: list[tuple[Any, float, bool, bool]],
    relations: list[tuple[Any, bool]],
    start: list[tuple[Any, float]],
) -> None:
    state = state_of(model)
    undone = [name for name in state.applied if overlap(scheme_named(name), scheme)]
    state.applied = (*(name for name in state.applied if name not in undone), *replaced)
    for name in undone:
        remove_equations(model, scheme_named(name))
    for name in replaced:
        declare_equations(model, state.batch(name))
    _update_choices(model)
    current = {id(variable): number for variable, number in _fixings(model, *replaced)}
    for variable, number, fixed, fixed_by_scheme in variables:
        variable.set_value(current[id(variable)] if fixed_by_scheme else number, True)
        variable.fixed = fixed
    for part, active in relations:
        part.activate() if active else part.deactivate()
    update_scaling(model)
    for variable, number in start if scenario is state.scenario else ():
        if not variable.fixed:
            variable.set_value(number, skip_validation=True)


def _update_choices(model: Any) -> None:
    state = state_of(model)
    sides = [side for name in state.applied for side in scheme_named(name).exclusive]
    declare_choices(model, state.batch(), sides)


def _fixings(model: Any, *names: str) -> list[tuple[Any, float]]:
    return [pair for name in names for pair in fixings(model, state_of(model).batch(name))]


def _register(scheme: Scheme) -> None:
    fields = {"beams": scheme.beams, "loads": scheme.idle, "slots": scheme.slots}
    things = [thing for thing, fixed in fields.items() if fixed]
    name = scheme.name.replace("-", "_")
    doc = f"Fix the {' and '.join(things)} as the baseline {scheme.name} does"
    if scheme.exclusive:
        doc = f"Add binaries, which leave each of the {scheme.exclusive[0]} one route at most"
    members = {"scheme": scheme, "__doc__": _DOCSTRING.format(summary=doc)}
    kind = type(name.title().replace("_", ""), (_SchemeTransformation,), members)
    TransformationFactory.register(f"wpmec.{name}", doc=doc)(kind)


for _baseline in BASELINES:
    _register(_baseline)
