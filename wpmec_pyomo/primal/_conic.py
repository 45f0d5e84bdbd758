"""The conic formulation: Q as a real PSD block, and the energy laws as cones."""

import math
from typing import Any

import numpy as np
from pyomo.core import Constraint, Expression, Var
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from wpmec_pyomo.cones import ExpCone, HermitianCone, PowerCone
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

    model.q_semidefinite = HermitianCone(model.q_real, model.q_imag)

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
    """A variable u ≥ ℓᵐ/tᵐ⁻¹, as a multiple of its typical value."""
    bound, model = laws.epigraph.add(), laws.model()
    typical = term.typical_bits**degree / term.typical_seconds ** (degree - 1)
    cone = PowerCone(bound, term.seconds, term.bits, 1 / degree)
    laws.add_component(f"{term.name}_degree_{degree}", cone)
    model.typical_point[cone] = (typical, term.typical_seconds, term.typical_bits)
    model.scaling_factor[cone], model.scaling_factor[bound] = term.weight, term.weight / typical
    return bound / typical


def _computing(laws: Any, term: Term, cpu_cost: float) -> Any:
    typical = cpu_cost * term.typical_bits**3 / term.typical_seconds**2
    return typical * _power_term(laws, term, 3)


def _sending(laws: Any, term: Term, link: Link, scaling: Scaling) -> Any:
    """A variable that is at least n·t(eˣ − 1) joules."""
    x, t, model = link.typical_exponent(term), term.typical_seconds, laws.model()
    if x < scaling.series_below:
        return _weak_link(laws, term, link)
    energy, typical = laws.epigraph.add(), link.noise * t * math.exp(x)
    cone = ExpCone(link.nats * term.bits, term.seconds, term.seconds + energy / link.noise)
    laws.add_component(term.name, cone)
    weight = float(emphasis(link.price * typical))
    model.typical_point[cone] = (x * t, t, t * math.exp(x))
    model.scaling_factor[cone], model.scaling_factor[energy] = weight, weight / typical
    return energy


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
