"""The routes that the binaries `uses` have chosen, in a model of the scheme binary or paired."""

from typing import Any

import numpy as np

from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._rivals import overused_nodes
from wpmec_pyomo.physics._schemes import scheme_named
from wpmec_pyomo.primal.model._state import state_of

# Wider than any solver's tolerance for an integer.
_INTEGRAL = 1e-4


def choices(model: Any) -> list[tuple[Any, int]]:
    """Each member of `uses` with its 0 or 1. There are none if any is relaxed or fractional."""
    members = list(model._added.get("uses", {}).values())
    pairs = [(use, int((use.value or 0) > 0.5)) for use in members]
    is_whole = all(
        (use.fixed or use.is_integer()) and abs((use.value or 0) - number) <= _INTEGRAL
        for use, number in pairs
    )
    return pairs if is_whole else []


def chosen_routes(model: Any) -> Array | None:
    """A mask of the routes that `choices` leave open, or None if there are no choices."""
    if not (pairs := choices(model)):
        return None
    rows = model._added["load_if_used"]
    is_held = (use.index() in rows and rows[use.index()].active for use, _ in pairs)
    return np.array([number for _, number in pairs], bool) | ~np.fromiter(is_held, bool)


def scheme_kept(model: Any, batch: Batch, bits: Array) -> str:
    """The batch's convex scheme, with those of binary and paired that are applied and obeyed."""
    name = batch.scheme.name
    for part in state_of(model).applied:
        is_exclusive = scheme_named(part).exclusive
        if is_exclusive and not overused_nodes(batch.with_scheme(part), bits > 0).any():
            name = scheme_named(f"{name}+{part}".removeprefix("joint+")).name
    return name
