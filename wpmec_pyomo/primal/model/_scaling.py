"""Each component's typical size, stated in the suffixes `scaling_factor` and `typical_point`.

In plain SI units no solver gets this problem right. The solver plugins apply these sizes and undo
them, so that no law has to mention them. A factor is emphasis ÷ typical size: a number, or an
array that is indexed like its component. A cone has a typical point, and then its emphasis.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core import Expression

from wpmec_pyomo.primal.model._data import COMPUTE
from wpmec_pyomo.primal.model._sizes import Sizes
from wpmec_pyomo.scenario._values import Array

Factors = dict[str, Any]


def emphasis(share: Array | float) -> Array:
    """The size that a solver should see for a quantity with this share of the objective.

    If all were 1, a minor quantity's dual would be tiny, and a first-order solver would take
    ages over it. Splitting the share between primal and dual takes a root; the cube root
    measured best with SCS.
    """
    return np.cbrt(np.minimum(np.maximum(share, 1e-8), 1e4))


def state_sizes(parts: Mapping[str, Any], sizes: Sizes, weak: Array | None = None) -> None:
    """`parts` are a model's components by name, and `weak` marks the links that use the series."""
    scaling_factor, typical_point = parts["scaling_factor"], parts.get("typical_point")
    with np.errstate(all="ignore"):  # The tables have entries that no component reads.
        laws = _smooth_laws(sizes) if typical_point is None else _cones(sizes, weak)
        factors = _shared(sizes) | laws
    for name, factor in factors.items():
        if name not in parts or parts[name].ctype is Expression:
            continue
        *point, factor = factor if type(factor) is tuple else (factor,)
        for index, member in parts[name].items():
            scaling_factor[member] = factor if type(factor) is float else factor.item(index)
            if point and typical_point is not None:
                typical_point[member] = tuple([argument.item(index) for argument in point])


def _shared(sizes: Sizes) -> Factors:
    per_watt = 1 / (float(sizes.problem.power) or 1.0)
    load, supply, stage = map(emphasis, (sizes.bit_shares, sizes.energy_shares, sizes.slot_shares))
    ideal, most, watts = sizes.harvests
    return {
        **dict.fromkeys(("q_real", "q_imag", "power_budget"), per_watt),
        **dict.fromkeys(("v_real", "v_imag"), per_watt**0.5),
        **dict.fromkeys(("received", "reception"), supply / sizes.received),
        "harvest": supply / watts,
        "conversion": supply / ideal,
        "clipping": supply / most,
        "bits": load / sizes.bits,
        "slot": stage / sizes.slot_table,
        "airtime": stage / sizes.busy_seconds,
        "within_slot": stage / sizes.slot_table,
        "frequency_cap": load / sizes.cycles,
        "power_cap": load[:, None] / sizes.nats,
        "total_bits": 1 / sizes.total_bits,
        "energy_budget": supply / sizes.energy,
        "time_budget": load / sizes.problem.duration,
    }


def _smooth_laws(sizes: Sizes) -> Factors:
    return {
        "saturation": emphasis(sizes.energy_shares) / sizes.harvests[2],
        "frequency": sizes.slot_table[:, COMPUTE] / sizes.cycles,
        "cycles": 1 / sizes.cycles,
        "efficiency": sizes.busy_seconds / sizes.nats,
        "capacity": 1 / sizes.nats,
    }


def _cones(sizes: Sizes, weak: Array | None) -> Factors:
    stage, t, x = emphasis(sizes.slot_shares), sizes.busy_seconds, sizes.exponents
    cube, growth = sizes.bits**3 / t[:, COMPUTE] ** 2, np.exp(x)
    joules = sizes.stages["cost"] * t * (growth if weak is None else np.where(weak, x, growth))
    radio = emphasis(sizes.joule_shares * joules)
    factors: Factors = {
        "saturation": (*sizes.harvests, emphasis(sizes.energy_shares)),
        "cpu_energy": stage[:, COMPUTE] / (sizes.stages["cost"][:, COMPUTE] * cube),
        "computing": (cube, t[:, COMPUTE], sizes.bits, stage[:, COMPUTE]),
        "radio_energy": radio / joules,
        "sending": (x * t, t, t * growth, radio),
    }
    if weak is None:
        return factors
    by_degree = (table[..., None].repeat(4, axis=2) for table in (t, sizes.nats, stage))
    t, nats, stage = by_degree
    term = t * (nats / t) ** np.arange(4)
    series = {"term": stage / term, "term_size": (term, t, nats, stage)}
    return factors | series | {"weak_sending": radio / joules}
