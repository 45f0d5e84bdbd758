"""A transformation for each benchmark. It works in any formulation, and can be undone."""

from typing import Any

from pyomo.core import Var
from pyomo.core.base.transformation import (
    ReverseTransformationToken,
    Transformation,
    TransformationFactory,
)

from wpmec_pyomo.physics._schemes import BENCHMARKS, Scheme, scheme_named
from wpmec_pyomo.primal.model._fixings import fixings, impose, is_fixed_at, overlap, switched_off
from wpmec_pyomo.primal.model._origin import follow_data, origin_of, resize


class _Benchmark(Transformation):
    """`apply_to` returns a token, and `apply_to(model, reverse=token)` undoes it."""

    scheme: Scheme

    def _apply_to(self, model: Any, reverse: Any = None) -> Any:
        follow_data(model)
        if reverse is None:
            return ReverseTransformationToken(type(self), model, None, _apply(model, self.scheme))
        reverse.check_token_valid(type(self), model, None)
        _undo(model, self.scheme, **reverse.reverse_dict)
        return None


def _apply(model: Any, scheme: Scheme) -> dict[str, Any]:
    """It takes the place of any benchmark that fixes the same thing. Returns what `_undo` needs."""
    origin = origin_of(model)
    ousted = [name for name in origin.applied if overlap(scheme_named(name), scheme)]
    theirs = {id(v) for v, number in _fixings(model, *ousted) if is_fixed_at(v, number)}
    touched = [variable for variable, _ in _fixings(model, *ousted, scheme.name)]
    record: dict[str, Any] = {
        "ousted": ousted,
        "scenario": origin.scenario,
        "variables": [(v, v.value, v.fixed, id(v) in theirs) for v in touched],
        "relations": [(part, part.active) for part in switched_off(model, scheme)],
        "start": [(v, v.value) for v in model.component_data_objects(Var) if not v.fixed],
    }
    for variable, _, _, was_the_schemes in record["variables"]:
        variable.fixed &= not was_the_schemes
    origin.applied = (*(name for name in origin.applied if name not in ousted), scheme.name)
    impose(model, origin.batch(scheme.name))
    resize(model)
    return record


def _undo(
    model: Any,
    scheme: Scheme,
    ousted: list[str],
    scenario: Any,
    variables: list[tuple[Any, float, bool, bool]],
    relations: list[tuple[Any, bool]],
    start: list[tuple[Any, float]],
) -> None:
    origin = origin_of(model)
    origin.applied = (*(n for n in origin.applied if not overlap(scheme_named(n), scheme)), *ousted)
    current = {id(variable): number for variable, number in _fixings(model, *ousted)}
    for variable, number, fixed, was_the_schemes in variables:
        variable.set_value(current[id(variable)] if was_the_schemes else number, True)
        variable.fixed = fixed
    for part, active in relations:
        part.activate() if active else part.deactivate()
    resize(model)
    for variable, number in start if scenario is origin.scenario else ():
        if not variable.fixed:
            variable.set_value(number, skip_validation=True)


def _fixings(model: Any, *names: str) -> list[tuple[Any, float]]:
    return [pair for name in names for pair in fixings(model, origin_of(model).batch(name))]


def _register(scheme: Scheme) -> None:
    fields = {"beams": scheme.beams, "loads": scheme.idle, "slots": scheme.slots}
    things = [thing for thing, fixed in fields.items() if fixed]
    name = scheme.name.replace("-", "_")
    kind = type(name.title().replace("_", ""), (_Benchmark,), {"scheme": scheme})
    doc = f"Fix the {' and '.join(things)} as the benchmark {scheme.name} does"
    TransformationFactory.register(f"wpmec.{name}", doc=doc)(kind)


for _benchmark in BENCHMARKS:
    _register(_benchmark)
