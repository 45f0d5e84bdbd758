"""The NLP formulation: Q = V Vᴴ, and each nonlinear law as a smooth expression.

Each stage has a variable for its speed, so that nothing is ever divided by a slot.
"""

import math
from typing import Any

import numpy as np
from pyomo.core import Expression, NonNegativeReals, Var, exp, quicksum, sinh

from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.primal.model._data import FULL, ModelStructure
from wpmec_pyomo.primal.model._routes import COMPUTE_SLOT, harvesting_nodes
from wpmec_pyomo.primal.model._terms import (
    cpu_cost,
    cpu_time,
    cycles_needed,
    ideal_harvest,
    mean_saturation,
    nats,
    noise,
    route,
    send_time,
    worker,
)

# No link reaches 300 nats per second and hertz, and the bound keeps eˣ from overflowing.
_HIGHEST_EFFICIENCY = 300.0


def declare_covariance(m: Any, structure: ModelStructure) -> None:
    """V is lower triangular with a real diagonal, since V·unitary gives the same Q."""
    # Some optimum has rank r with r² at most the number of constraints on Q.
    constraints = len(harvesting_nodes(m)) + 1 + (structure.rows if structure.basis == FULL else 0)
    rows, rank = range(1, structure.rows + 1), math.isqrt(constraints) + structure.extra_columns
    lower = [(i, c) for i in rows for c in rows[:rank] if i >= c]
    # ‖V‖² ≤ 0 has no gradient at its only point, which bounds do not need.
    bounds = None if structure.powered else (0, 0)
    m.v_real = Var(
        lower, bounds=bounds, doc=f"V, with Q = V V^H in watts: {structure.meaning_of_rows}"
    )
    m.v_imag = Var([(i, c) for i, c in lower if i > c], bounds=bounds)
    entries = (*m.v_real.values(), *m.v_imag.values())
    m.sent_power = Expression(
        expr=quicksum(entry**2 for entry in entries), doc=f"tr Q{structure.meaning_of_watts}"
    )
    if structure.basis == FULL:
        _declare_entries(m, rows, structure)


def _declare_entries(m: Any, rows: range, structure: ModelStructure) -> None:
    """Q under the conic formulation's names, for a modeller's own use."""
    v: dict[int, list[Any]] = {i: [] for i in rows}
    for i, _, real, imag in _entries(m):
        v[i].append((real, imag))

    @m.Expression(
        [(i, j) for i in rows for j in rows if i <= j],
        doc=f"Q's upper triangle{structure.meaning_of_watts}",
    )
    def q_real(m: Any, i: int, j: int) -> Any:
        return quicksum(a * c + b * d for (a, b), (c, d) in zip(v[i], v[j], strict=False))

    @m.Expression([(i, j) for i in rows for j in rows if i < j])
    def q_imag(m: Any, i: int, j: int) -> Any:
        return quicksum(b * c - a * d for (a, b), (c, d) in zip(v[i], v[j], strict=False))

    m.antenna_power = Expression(rows, rule=lambda m, n: m.q_real[n, n], doc=structure.antenna_doc)


def declare_saturation(m: Any, nodes: list[int]) -> None:
    for k in nodes:  # The law has a pole among the negative watts.
        m.received[k].domain = NonNegativeReals

    @m.laws.Constraint(nodes, doc="H <= y/(1 + y/M), with y = zeta x")
    def saturation(laws: Any, k: int) -> Any:
        y = ideal_harvest(m, k)
        return laws.harvest[k] <= y / (1 + y / mean_saturation(m, k))


def declare_computing(m: Any) -> None:
    offloaded = [
        r for r in m._routes.cpus if not route(m, r).is_local and m._routes.is_paid(r, COMPUTE_SLOT)
    ]
    m.laws.frequency = Var(offloaded, domain=NonNegativeReals, doc="Hertz")

    @m.laws.Constraint(offloaded, doc="A helper runs the cycles of its load")
    def cycles(laws: Any, *r: int) -> Any:
        return cycles_needed(m, r) <= laws.frequency[r] * cpu_time(m, r)

    @m.laws.Expression(m.laws.cpus, doc="t seconds at f hertz take xi f^3 t joules")
    def cpu_energy(laws: Any, *r: int) -> Any:
        if route(m, r).is_local:
            return cpu_cost(m, r) * m.bits[r] ** 3 / m.block_duration**2
        return m.capacitance[worker(m, r)] * laws.frequency[r] ** 3 * cpu_time(m, r)


def declare_sending(m: Any) -> None:
    links = m.laws.links
    m.laws.efficiency = Var(links, bounds=(0, _HIGHEST_EFFICIENCY), doc="x, in nats/s/Hz")

    @m.laws.Constraint(links, doc="A link carries its load")
    def capacity(laws: Any, *link: int) -> Any:
        return nats(m, link) <= laws.efficiency[link] * send_time(m, link)

    @m.laws.Expression(links, doc="Sending for t seconds takes n t (e^x - 1) joules")
    def radio_energy(laws: Any, *link: int) -> Any:
        """The part n·t·x is written in the load, so that a slow link's energy is linear."""
        x = laws.efficiency[link]
        growth = 2 * exp(x / 2) * sinh(x / 2)  # eˣ − 1, with all its digits when x is tiny
        return noise(m, link) * (nats(m, link) + send_time(m, link) * (growth - x))


def beamed_at(m: Any, channels: Array) -> list[Any]:
    """gᴴQg = ‖Vᴴg‖² for each channel g."""
    entries = _entries(m)
    return [_squared_norm(entries, channel) for channel in channels]


def _squared_norm(entries: list[tuple[int, int, Any, Any]], channel: Array) -> Any:
    amplitudes: dict[int, list[Any]] = {}
    for i, c, real, imag in entries:
        if g := complex(channel[i - 1]):
            parts = (g.real * real + g.imag * imag, g.real * imag - g.imag * real)
            amplitudes.setdefault(c, []).append(parts)
    sums = (part for column in amplitudes.values() for part in zip(*column, strict=True))
    return quicksum(quicksum(terms) ** 2 for terms in sums)


def read_factor(m: Any) -> Array:
    factor = np.zeros(np.max(list(m.v_real), axis=0), complex)
    for unit, variable in ((1, m.v_real), (1j, m.v_imag)):
        for (i, c), entry in variable.items():
            factor[i - 1, c - 1] += unit * (entry.value or 0.0)
    return factor


def _entries(m: Any) -> list[tuple[int, int, Any, Any]]:
    return [(i, c, real, m.v_imag[i, c] if i > c else 0) for (i, c), real in m.v_real.items()]
