"""Where an NLP solver starts. Cone solvers ignore the values of free variables."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from wpmec_pyomo.primal.model._data import COMPUTE, Layout
from wpmec_pyomo.primal.model._sizes import Sizes
from wpmec_pyomo.scenario._values import Array

# Loads and rates start this far below their typical sizes. From outside the energy budgets,
# Ipopt can end at a point that it calls locally infeasible.
_SHARE = 0.3


def set_start(parts: Mapping[str, Any], layout: Layout, sizes: Sizes, shrink: float = 1.0) -> None:
    """Fixed variables keep their values. `shrink` scales all that the nodes do."""
    values = {
        "bits": _SHARE / 2 * sizes.bits * (sizes.nodes["most_bits"] > 0),
        "slot": 0.9 * sizes.slot_table,
        "airtime": 0.8 * sizes.busy_seconds,
        "frequency": _SHARE * sizes.cycles / sizes.slot_table[:, COMPUTE],
        "efficiency": _SHARE * sizes.exponents,
    }
    values = {name: shrink * table for name, table in values.items()}
    if "v_real" in parts:
        channels = layout.channels(sizes.batch)
        factor = starting_factor(channels, sizes, max(c for _, c in parts["v_real"]), layout)
        received = np.linalg.norm(channels.conj() @ factor, axis=1) ** 2
        if sizes.problem.fixed_beams:
            received = sizes.problem.power * sizes.nodes["reach"]
        padded = np.pad(factor, (1, 0))
        harvest = 0.4 * np.minimum(sizes.nodes["efficiency"] * received, sizes.nodes["saturation"])
        values |= {"v_real": padded.real, "v_imag": padded.imag}
        values |= {"received": received, "harvest": harvest}
    for name, table in values.items():
        for index, variable in parts[name].items() if name in parts else ():
            if not variable.fixed:
                variable.set_value(table.item(index), skip_validation=True)


def starting_factor(channels: Array, sizes: Sizes, columns: int, layout: Layout) -> Array:
    """The strongest beams for rough prices, with a random part that no channel is orthogonal to."""
    rows, lengths = layout.rows, np.linalg.norm(channels, axis=1)
    weighted = channels.T * np.sqrt(sizes.bit_shares) / np.where(lengths > 0, lengths, 1.0)
    vectors, strengths, _ = np.linalg.svd(weighted)
    strengths = np.append(strengths / (strengths[0] or 1.0), np.zeros(rows))[:columns]
    noise = np.random.default_rng(layout.spare_beams).normal(size=(rows, columns, 2)) @ [1, 1j]
    noise *= (0.5 if layout.spare_beams else 0.05) / math.sqrt(rows)
    lower = np.linalg.qr((vectors[:, :columns] * strengths**2 + noise).conj().T).R.conj().T
    return lower * math.sqrt(0.9 * sizes.problem.power) / np.linalg.norm(lower)
