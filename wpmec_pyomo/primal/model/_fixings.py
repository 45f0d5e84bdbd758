"""What a scheme's record means for a model: variables to fix, and constraints to switch off."""

import math
from typing import Any

from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import HELPERS, USER, Scheme

Fixings = list[tuple[Any, float]]


def fixings(m: Any, batch: Batch) -> Fixings:
    """The variables that the batch's scheme fixes, with their values."""
    scheme = batch.scheme
    pairs: Fixings = []
    if scheme.beams and hasattr(m, "received"):
        watts = batch.problem.power * batch.problem.nodes["reach"]
        pairs += zip(m.received.values(), watts.tolist(), strict=True)
    if scheme.idle:
        pairs += [(m.bits[k], 0.0) for k in {USER: [0], HELPERS: m.helpers}[scheme.idle]]
    if scheme.slots:
        duration = batch.numbers["block_duration"].item(0)
        pairs += [(slot, scheme.slots[i - 1] * duration) for (_, i), slot in m.slot.items()]
    return pairs


def switched_off(m: Any, scheme: Scheme) -> list[Any]:
    """With the beams fixed, Q has no part in the model."""
    names = ("reception", "power_budget", "q_semidefinite") if scheme.beams else ()
    return [member for name in names for member in getattr(m, name, {}).values()]


def impose(m: Any, batch: Batch) -> None:
    for variable, number in fixings(m, batch):
        variable.fix(number, skip_validation=True)
    for part in switched_off(m, batch.scheme):
        part.deactivate()


def is_fixed_at(variable: Any, number: float) -> bool:
    return variable.fixed and variable.value is not None and math.isclose(variable.value, number)


def is_imposed(m: Any, batch: Batch) -> bool:
    return all(is_fixed_at(*pair) for pair in fixings(m, batch)) and not any(
        part.active for part in switched_off(m, batch.scheme)
    )


def overlap(first: Scheme, second: Scheme) -> bool:
    """Whether two schemes fix the same thing."""
    return any(a and b for a, b in zip(first[1:], second[1:], strict=True))
