"""The conic formulation: Q as a real PSD block, and the energy laws as cones."""

import math
from typing import Any

import numpy as np
from pyomo.core import Constraint, Expression, Var
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from wpmec_pyomo.cones import ExpCone, PowerCone, PSDCone
from wpmec_pyomo.physics._hermitian import factor_of_entries, received_weights
from wpmec_pyomo.primal._parts import FULL, Beams, Blueprint, EnergyLaws, Formulation, Link, Term
from wpmec_pyomo.primal._scaling import Scaling, emphasis
from wpmec_pyomo.scenario._values import Array


def add_psd_block(model: Any, blueprint: Blueprint) -> None:
    """Q = X + iY in watts, of which the upper triangles are variables."""
    rows = range(1, blueprint.directions.shape[1] + 1)
    pairs = [(i, j) for i in rows for j in rows if i <= j]
    model.q_real = Var(pairs, initialize=0.0)
    model.q_imag = Var([(i, j) for i, j in pairs if i < j], initialize=0.0)
    per_watt = 1 / blueprint.power_unit
    model.scaling_factor.set_value(model.q_real, per_watt, expand=False)
    model.scaling_factor.set_value(model.q_imag, per_watt, expand=False)

    x: dict[tuple[int, int], Any] = {}
    y: dict[tuple[int, int], Any] = {(i, i): 0 for i in rows}
    for (i, j), entry in model.q_real.items():
        x[i, j] = x[j, i] = per_watt * entry
    for (i, j), entry in model.q_imag.items():
        y[i, j], y[j, i] = per_watt * entry, -per_watt * entry
    # Y is antisymmetric, so its transpose is the −Y of [[X, −Y], [Y, X]].
    model.q_semidefinite = PSDCone(
        [[x[i, j] for j in rows] + [y[j, i] for j in rows] for i in rows]
        + [[y[i, j] for j in rows] + [x[i, j] for j in rows] for i in rows]
    )

    weights = (received_weights(blueprint.directions) * np.c_[blueprint.gains]).tolist()
    entries = [*model.q_real.values(), *model.q_imag.values()]

    def harvested(_: Any, k: int) -> Any:
        terms = zip(weights[k], entries, strict=True)
        return LinearExpression([MonomialTermExpression(term) for term in terms if term[0]])

    model.harvested = Expression(model.nodes, rule=harvested)
    if blueprint.basis == FULL:
        model.antenna_power = Expression(rows, rule=lambda m, n: m.q_real[n, n])
    trace = sum(model.q_real[i, i] for i in rows)
    model.power_budget = Constraint(expr=trace <= blueprint.scenario.max_power)


def read_psd_block(model: Any) -> Array:
    entries = (*model.q_real.values(), *model.q_imag.values())
    return factor_of_entries(np.array([entry.value or 0.0 for entry in entries]))


def _power_term(laws: Any, term: Term, degree: int) -> Any:
    """A variable u ≥ ℓᵐ/tᵐ⁻¹, with ℓ and t in their typical sizes."""
    bound = laws.relative_energy.add()
    load = term.weight / term.typical_bits * term.bits
    time = term.weight / term.typical_seconds * term.seconds
    laws.add_component(f"{term.name}_degree_{degree}", PowerCone(bound, time, load, 1 / degree))
    return bound / term.weight


def _computing(laws: Any, term: Term, cpu_cost: float) -> Any:
    typical = cpu_cost * term.typical_bits**3 / term.typical_seconds**2
    return typical * _power_term(laws, term, 3)


def _sending(laws: Any, term: Term, link: Link, scaling: Scaling) -> Any:
    """u ≥ t(eˣ − 1) is the cone (x·t, t, u + t), here moved so that the typical x sits at 0."""
    x, unit = link.typical_exponent(term), link.noise * term.typical_seconds
    if x < scaling.series_below:
        return _weak_link(laws, term, link)
    weight = float(emphasis(link.price * unit * math.exp(x)))
    bound, time = laws.relative_energy.add(), weight / term.typical_seconds * term.seconds
    exponent = weight * link.nats / term.typical_seconds * term.bits - x * time
    laws.add_component(term.name, ExpCone(exponent, time, bound + math.exp(-x) * time))
    return unit * math.exp(x) / weight * bound


def _weak_link(laws: Any, term: Term, link: Link) -> Any:
    """x + x²/2 + x³/6, because a cone that holds eˣ loses the digits of a tiny eˣ − 1.

    The certificate judges the answer by the true law all the same.
    """
    x, unit = (
        link.nats * term.typical_bits / term.typical_seconds,
        link.noise * term.typical_seconds,
    )
    energy = link.noise * link.nats * term.bits + unit * x**2 / 2 * _power_term(laws, term, 2)
    return energy if x < 1e-3 else energy + unit * x**3 / 6 * _power_term(laws, term, 3)


CONIC = Formulation("conic", Beams(add_psd_block, read_psd_block), EnergyLaws(_computing, _sending))
