"""The benchmark schemes, as transformations that only fix variables, in any formulation."""

import math
from typing import Any

from pyomo.core import Var
from pyomo.core.base.transformation import (
    ReverseTransformationToken,
    Transformation,
    TransformationFactory,
)

from wpmec_pyomo.physics._schemes import EQUAL_TIME, JOINT, LOCAL_ONLY
from wpmec_pyomo.primal._model import origin_of


def fixings(model: Any, scheme: str) -> list[tuple[Any, float]]:
    """The variables that a scheme fixes, with their values."""
    if scheme == EQUAL_TIME:
        third = origin_of(model).blueprint.scenario.block_duration / 3
        return [(slot, third) for slot in model.slot.values()]
    if scheme == LOCAL_ONLY:
        return [(v, 0.0) for v in (*(model.bits[k] for k in model.helpers), *model.slot.values())]
    return []


def scheme_of(model: Any) -> str:
    """Read from what is fixed. With no helpers nothing is, so the last transformation counts."""
    if not len(model.helpers):
        return origin_of(model).last_scheme
    for scheme in (LOCAL_ONLY, EQUAL_TIME):
        if all(
            variable.fixed and variable.value is not None and math.isclose(variable.value, value)
            for variable, value in fixings(model, scheme)
        ):
            return scheme
    return JOINT


class _Scheme(Transformation):
    """`apply_to` returns a token, and `apply_to(model, reverse=token)` undoes it."""

    scheme: str

    def _apply_to(self, model: Any, reverse: Any = None) -> Any:
        origin = origin_of(model)
        if reverse is not None:
            reverse.check_token_valid(type(self), model, None)
            origin.last_scheme = reverse.reverse_dict["scheme"]
            for variable, value, fixed in reverse.reverse_dict["variables"]:
                variable.set_value(value, skip_validation=True)
                variable.fixed = fixed
            # A benchmark leaves the rates of idle helpers anywhere, which is no start for Ipopt.
            for variable, value in reverse.reverse_dict["start"]:
                if not variable.fixed:
                    variable.set_value(value, skip_validation=True)
            return None
        pairs = fixings(model, self.scheme)
        undo = {
            "scheme": origin.last_scheme,
            "variables": [(variable, variable.value, variable.fixed) for variable, _ in pairs],
            "start": [(v, v.value) for v in model.component_data_objects(Var) if not v.fixed],
        }
        origin.last_scheme = self.scheme
        for variable, value in pairs:
            variable.fix(value, skip_validation=True)
        return ReverseTransformationToken(type(self), model, None, undo)


@TransformationFactory.register("wpmec.equal_time", doc="Fix every slot to a third of the block")
class EqualTime(_Scheme):
    scheme = EQUAL_TIME


@TransformationFactory.register("wpmec.local_only", doc="Fix the helpers' bits and slots to zero")
class LocalOnly(_Scheme):
    scheme = LOCAL_ONLY


def apply_scheme(model: Any, scheme: str) -> None:
    if scheme != JOINT:
        TransformationFactory(f"wpmec.{scheme.replace('-', '_')}", exception=True).apply_to(model)
