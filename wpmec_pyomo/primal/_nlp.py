"""The NLP formulation: Q = V Vᴴ, and the energy laws as smooth expressions.

Each slot has a rate variable, with rate × time ≥ bits, so nothing is ever divided by a slot.
"""

import math
from typing import Any

import numpy as np
from pyomo.core import Constraint, Expression, Var, exp, quicksum, sinh

from wpmec_pyomo.primal._parts import (
    FULL,
    START_SHARE,
    Beams,
    Blueprint,
    EnergyLaws,
    Formulation,
    Link,
    Term,
)
from wpmec_pyomo.primal._scaling import Scaling
from wpmec_pyomo.scenario._values import Array

# No link reaches 300 nats per second and hertz, and the bound keeps eˣ from overflowing.
_HIGHEST_EXPONENT = 300.0


def _add_factor(model: Any, blueprint: Blueprint) -> None:
    """V in √W. It is lower triangular with a real diagonal, since V·unitary gives the same Q."""
    start = _starting_factor(blueprint)
    rows, columns = (range(1, size + 1) for size in start.shape)
    entries = [(i, c) for i in rows for c in columns if i >= c]
    model.v_real = Var(entries, initialize=lambda _, i, c: float(start[i - 1, c - 1].real))
    model.v_imag = Var(
        [(i, c) for i, c in entries if i > c],
        initialize=lambda _, i, c: float(start[i - 1, c - 1].imag),
    )
    for variable in (model.v_real, model.v_imag):
        model.scaling_factor.set_value(variable, blueprint.power_unit**-0.5)
    real = dict(model.v_real.items())
    imag = {entry: model.v_imag[entry] if entry[0] > entry[1] else 0 for entry in entries}

    def harvested(_: Any, k: int) -> Any:
        g, received = dict(enumerate(blueprint.directions[k].tolist(), 1)), 0
        for c in columns:
            terms = [(g[i], real[i, c], imag[i, c]) for i in rows if i >= c and g[i]]
            received += quicksum(w.real * a + w.imag * b for w, a, b in terms) ** 2
            received += quicksum(w.real * b - w.imag * a for w, a, b in terms) ** 2
        return blueprint.gains[k] * received

    def row_power(_: Any, i: int) -> Any:
        return quicksum(real[i, c] ** 2 + imag[i, c] ** 2 for c in columns if i >= c)

    model.harvested = Expression(model.nodes, rule=harvested)
    if blueprint.basis == FULL:
        model.antenna_power = Expression(rows, rule=row_power)
    trace = quicksum(row_power(model, i) for i in rows)
    model.power_budget = Constraint(expr=trace <= blueprint.scenario.max_power)
    if blueprint.scenario.max_power == 0:
        # ‖V‖² ≤ 0 has no gradient at its only point, which bounds do not need.
        for variable in (*real.values(), *model.v_imag.values()):
            variable.bounds = (0, 0)


def _starting_factor(blueprint: Blueprint) -> Array:
    """The strongest beams for rough prices, with a random part that no channel is orthogonal to."""
    nodes, rank = blueprint.directions.shape
    # Some optimum has rank r with r² at most the number of constraints on Q.
    limits = nodes + 1 + (rank if blueprint.basis == FULL else 0)
    count = min(rank, math.isqrt(limits) + blueprint.restart)
    weighted = blueprint.directions.T * np.sqrt(blueprint.scaling.bit_shares)
    vectors, sizes, _ = np.linalg.svd(weighted)
    noise = np.random.default_rng(blueprint.restart).normal(size=(rank, count, 2)) @ [1, 1j]
    sizes = np.append(sizes / (sizes[0] or 1.0), np.zeros(rank))[:count]
    factor = (
        vectors[:, :count] * sizes**2 + noise * (0.5 if blueprint.restart else 0.05) / rank**0.5
    )
    lower = np.linalg.qr(factor.conj().T).R.conj().T
    return lower * math.sqrt(0.9 * blueprint.scenario.max_power) / np.linalg.norm(lower)


def _read_factor(model: Any) -> Array:
    factor = np.zeros(np.max(list(model.v_real), axis=0), complex)
    for unit, variable in ((1, model.v_real), (1j, model.v_imag)):
        for (i, c), entry in variable.items():
            factor[i - 1, c - 1] += unit * (entry.value or 0.0)
    return factor


def _relative_rate(laws: Any, term: Term, start: float = 1.0, highest: float | None = None) -> Any:
    """A variable of at least ℓ/t, with ℓ and t in their typical sizes."""
    rate = laws.relative_rate.add()
    rate.bounds, rate.value = (0, highest), START_SHARE * start
    carried = rate * term.seconds / term.typical_seconds
    laws.add_component(term.name, Constraint(expr=term.bits / term.typical_bits <= carried))
    return rate


def _computing(laws: Any, term: Term, cpu_cost: float) -> Any:
    if isinstance(term.seconds, float):
        return cpu_cost / term.seconds**2 * term.bits**3
    speed = term.typical_bits / term.typical_seconds
    return cpu_cost * speed**3 * term.seconds * _relative_rate(laws, term) ** 3


def _sending(laws: Any, term: Term, link: Link, scaling: Scaling) -> Any:
    """The energy at an infinitely slow rate is linear in the bits; haste adds t(eˣ − 1 − x)."""
    unit = link.nats * term.typical_bits / term.typical_seconds
    start = link.typical_exponent(term) / unit
    x = unit * _relative_rate(laws, term, start, _HIGHEST_EXPONENT / unit)
    growth = 2 * exp(x / 2) * sinh(x / 2)  # eˣ − 1, with all its digits when x is tiny
    return link.noise * (link.nats * term.bits + term.seconds * (growth - x))


SMOOTH_LAWS = EnergyLaws(_computing, _sending)
NLP = Formulation("nlp", Beams(_add_factor, _read_factor), SMOOTH_LAWS)
