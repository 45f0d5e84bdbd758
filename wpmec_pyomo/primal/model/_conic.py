"""The conic formulation: Q in a semidefinite cone, and each nonlinear law as a cone.

A cone that holds eˣ loses the digits of a tiny eˣ − 1. So the package's own solves give a weak
link a second law, the series n·t·(x + x²/2 + x³/6). The certificate still uses the true law.
"""

from typing import Any

import numpy as np
from pyomo.core import Expression, Var, quicksum
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from wpmec_pyomo.cones import HermitianCone
from wpmec_pyomo.numerics._hermitian import factor_of_entries, quadratic_form_weights
from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.primal.model._data import FULL, ModelStructure
from wpmec_pyomo.primal.model._routes import Index
from wpmec_pyomo.primal.model._terms import (
    cpu_cost,
    cpu_time,
    ideal_harvest,
    mean_saturation,
    nats,
    noise,
    send_time,
)

DEGREES = (2, 3)
_CUBE_MATTERS_ABOVE = 1e-3


def declare_covariance(m: Any, structure: ModelStructure) -> None:
    rows = range(1, structure.rows + 1)
    upper = [(i, j) for i in rows for j in rows if i <= j]
    m.q_real = Var(
        upper, initialize=0.0, doc=f"Q's upper triangle, in watts: {structure.meaning_of_rows}"
    )
    m.q_imag = Var([(i, j) for i, j in upper if i < j], initialize=0.0)
    m.q_semidefinite = HermitianCone(m.q_real, m.q_imag)
    m.sent_power = Expression(
        expr=quicksum(m.q_real[i, i] for i in rows), doc=f"tr Q{structure.meaning_of_watts}"
    )
    if structure.basis == FULL:
        m.antenna_power = Expression(
            rows, rule=lambda m, n: m.q_real[n, n], doc=structure.antenna_doc
        )


def declare_saturation(m: Any, nodes: list[int]) -> None:
    @m.laws.PowerCone(nodes, doc="H <= y/(1 + y/M) is H^2 <= (y - H)(M - H), with y = zeta x")
    def saturation(laws: Any, k: int) -> Any:
        watts = laws.harvest[k]
        return ideal_harvest(m, k) - watts, mean_saturation(m, k) - watts, watts, 1 / 2


def declare_computing(m: Any) -> None:
    m.laws.cpu_energy = Var(m.laws.cpus, initialize=0.0, doc="Joules")

    @m.laws.PowerCone(m.laws.cpus, doc="Computing l bits in t seconds takes xi C^3 l^3/t^2 joules")
    def computing(laws: Any, *r: int) -> Any:
        return laws.cpu_energy[r] / cpu_cost(m, r), cpu_time(m, r), m.bits[r], 1 / 3


def declare_sending(m: Any) -> None:
    m.laws.radio_energy = Var(m.laws.links, initialize=0.0, doc="Joules radiated")

    @m.laws.ExpCone(m.laws.links, doc="Sending l bits in t seconds takes n t (2^(l/tB) - 1) joules")
    def sending(laws: Any, *link: int) -> Any:
        t = send_time(m, link)
        return nats(m, link), t, t + laws.radio_energy[link] / noise(m, link)


def beamed_at(m: Any, channels: Array) -> list[Any]:
    """gᴴQg for each channel g."""
    entries = _entries(m)
    sums = (
        zip(weights, entries, strict=True) for weights in quadratic_form_weights(channels).tolist()
    )
    return [LinearExpression([MonomialTermExpression(t) for t in terms if t[0]]) for terms in sums]


def read_factor(m: Any) -> Array:
    return factor_of_entries(np.array([entry.value or 0.0 for entry in _entries(m)]))


def _entries(m: Any) -> list[Any]:
    return [*m.q_real.values(), *m.q_imag.values()]


def declare_series(m: Any) -> None:
    laws = m.laws
    laws.term = Var(laws.links, DEGREES, initialize=0.0, doc="t x^d, in seconds")

    @laws.PowerCone(laws.links, DEGREES)
    def term_size(_: Any, *index: int) -> Any:
        link, degree = index[:-1], index[-1]
        return laws.term[index], send_time(m, link), nats(m, link), 1 / degree

    @laws.Constraint(laws.links)
    def weak_sending(_: Any, *link: int) -> Any:
        series = nats(m, link) + laws.term[*link, 2] / 2 + laws.term[*link, 3] / 6
        return noise(m, link) * series <= laws.radio_energy[link]


def choose_laws(m: Any, weak: dict[Index, bool], exponents: dict[Index, float]) -> None:
    """Give each link the cone or the series."""
    laws = m.laws
    for link in laws.links:
        has_cube = weak[link] and exponents[link] >= _CUBE_MATTERS_ABOVE
        _switch(laws.sending[link], not weak[link])
        _switch(laws.weak_sending[link], weak[link])
        _switch(laws.term_size[*link, 2], weak[link])
        _switch(laws.term_size[*link, 3], has_cube)
        laws.term[*link, 3].fix(0.0, skip_validation=True)
        laws.term[*link, 3].fixed = not has_cube


def _switch(part: Any, on: bool) -> None:
    part.activate() if on else part.deactivate()
