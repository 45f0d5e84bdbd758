"""The conic formulation: Q in a semidefinite cone, and each nonlinear law as a cone."""

from typing import Any

import numpy as np
from pyomo.core import Expression, Var, quicksum
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from wpmec_pyomo.cones import HermitianCone
from wpmec_pyomo.physics._hermitian import factor_of_entries, received_weights
from wpmec_pyomo.primal.model._data import FULL, Layout
from wpmec_pyomo.primal.model._terms import (
    cpu_cost,
    cpu_time,
    ideal_harvest,
    nats,
    noise,
    send_time,
)
from wpmec_pyomo.scenario._values import Array


def declare_covariance(m: Any, layout: Layout) -> None:
    rows = range(1, layout.rows + 1)
    upper = [(i, j) for i in rows for j in rows if i <= j]
    m.q_real = Var(
        upper, initialize=0.0, doc=f"Q's upper triangle, in watts: {layout.meaning_of_rows}"
    )
    m.q_imag = Var([(i, j) for i, j in upper if i < j], initialize=0.0)
    m.q_semidefinite = HermitianCone(m.q_real, m.q_imag)
    m.sent_power = Expression(expr=quicksum(m.q_real[i, i] for i in rows), doc="tr Q")
    if layout.basis == FULL:
        m.antenna_power = Expression(rows, rule=lambda m, n: m.q_real[n, n])


def declare_saturation(m: Any, nodes: list[int]) -> None:
    @m.laws.PowerCone(nodes, doc="H <= y/(1 + y/M) is H^2 <= (y - H)(M - H), with y = zeta x")
    def saturation(laws: Any, k: int) -> Any:
        watts = laws.harvest[k]
        return ideal_harvest(m, k) - watts, m.saturation_power[k] - watts, watts, 1 / 2


def declare_computing(m: Any) -> None:
    m.laws.cpu_energy = Var(m.laws.cpus, initialize=0.0, doc="Joules")

    @m.laws.PowerCone(m.laws.cpus, doc="Computing l bits in t seconds takes xi C^3 l^3/t^2 joules")
    def computing(laws: Any, k: int) -> Any:
        return laws.cpu_energy[k] / cpu_cost(m, k), cpu_time(m, k), m.bits[k], 1 / 3


def declare_sending(m: Any) -> None:
    m.laws.radio_energy = Var(m.laws.links, initialize=0.0, doc="Joules radiated")

    @m.laws.ExpCone(m.laws.links, doc="Sending l bits in t seconds takes n t (2^(l/tB) - 1) joules")
    def sending(laws: Any, k: int, i: int) -> Any:
        t = send_time(m, k, i)
        return nats(m, k, i), t, t + laws.radio_energy[k, i] / noise(m, k, i)


def beamed_at(m: Any, channel: Array) -> Any:
    """gᴴQg."""
    terms = zip(received_weights(channel[None])[0].tolist(), _entries(m), strict=True)
    return LinearExpression([MonomialTermExpression(term) for term in terms if term[0]])


def read_factor(m: Any) -> Array:
    return factor_of_entries(np.array([entry.value or 0.0 for entry in _entries(m)]))


def _entries(m: Any) -> list[Any]:
    return [*m.q_real.values(), *m.q_imag.values()]
