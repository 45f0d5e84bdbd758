"""No plugin gives a false verdict, whatever the units."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from known_optima import Builder, far_disc, mark, tally
from scipy.optimize import linear_sum_assignment
from support import close

import wpmec_pyomo as wp
from wpmec_pyomo.cones import ExpCone, PowerCone, SecondOrderCone

IPOPT = "wpmec.ipopt"


@pytest.fixture(params=["scs", "clarabel", IPOPT])
def solver(request):
    return request.param


def solved(solver, write, count, **keywords):
    """The model, and what the solver says. `write` gives the cost and then the constraints."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), **keywords)
    cost, *rows = write(*m.x.values())
    m.cost = pyo.Objective(expr=cost)
    for number, row in enumerate(rows):
        is_cone = isinstance(row, ExpCone | PowerCone | SecondOrderCone)
        m.add_component(f"row{number}", row if is_cone else pyo.Constraint(expr=row))
    return m, pyo.SolverFactory(solver).solve(m).solver


def least(*arguments, **keywords):
    m, said = solved(*arguments, **keywords)
    assert said.termination_condition == "optimal", said.message
    return m.cost()


def test_known_optima_in_units_over_twenty_orders_of_magnitude(solver):
    class Quick(Builder):  # A model with no optimum would use up every attempt.
        max_iterations = 30_000 if solver == "scs" else 500

    counts = tally(Quick, solver, range(3 if solver == IPOPT else 10))
    assert counts["false"] == 0
    assert counts["right"] >= 0.8 * counts.total()


@pytest.mark.parametrize("seed", [9, 15])
def test_a_distance_rounded_to_zero_is_no_bound_far_from_the_origin(seed):
    assert mark(far_disc, Builder(IPOPT, seed, 20), seed) != "false"


def test_cpu_energy_in_hertz(solver):
    def write(f, g, p, q):
        laws = [1e-28 * f**3 <= p, 1e-28 * g**3 <= q]
        if solver != IPOPT:
            laws = [PowerCone(p / 1e-28, 1, f, 1 / 3), PowerCone(q / 1e-28, 1, g, 1 / 3)]
        return p + q, f + g >= 2e9, *laws

    assert least(solver, write, 4, bounds=(0, None)) == close(0.2, 1e-5)


@pytest.mark.parametrize("penalty", [1, 1e6, 1e9])
def test_a_penalty_on_a_built_model_is_proved(solver, paper, penalty):
    m = wp.build_model(paper, "nlp" if solver == IPOPT else "conic")
    m.total_bits.deactivate()
    m.missed = pyo.Var(domain=pyo.NonNegativeReals)
    m.task = pyo.Constraint(expr=sum(m.bits.values()) + m.missed >= 5000)
    m.cost = pyo.Objective(expr=sum(m.spent.values()) + penalty * m.missed)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    solution = wp.read_solution(m)
    assert (solution.status, m.cost()) == ("restricted", close(3.0814691e-7))
    assert solution.model_certificate.gap < 1e-6


def test_an_assignment_has_dependent_equations(solver):
    costs = np.random.default_rng(0).random((8, 8))

    def write(*x):
        x = np.array(x, object).reshape(8, 8)
        return (costs * x).sum(), *(sum(line) == 1 for line in (*x, *x.T))

    right = costs[linear_sum_assignment(costs)].sum()
    assert least(solver, write, 64, bounds=(0, None)) == close(right)


def test_a_sparse_linear_program_is_infeasible(solver):
    rng = np.random.default_rng(0)
    a = rng.random((30, 60)) * (rng.random((30, 60)) < 0.2)
    a[0] += 0.1

    def write(*x):
        return x[0], sum(x) >= 20, *(row @ np.array(x, object) <= 1 for row in a)

    assert solved(solver, write, 60, bounds=(0, None))[1].termination_condition == "infeasible"


def test_a_rate_without_a_budget_has_no_optimum_and_the_message_gives_advice(solver):
    def write(rate, watts):
        if solver == IPOPT:
            return -pyo.log(1 + 100 * watts), rate <= 1
        return -rate, ExpCone(rate, 1, 1 + 100 * watts)

    m, said = solved(solver, write, 2, bounds=(0, None), initialize=1)
    assert said.termination_condition in ("other", "maxIterations")
    assert "could not be verified at" in said.message
    assert "scaling_factor" in said.message
    assert m.x[1].value == 1


@pytest.mark.parametrize(
    ("write", "start", "right"),
    [
        (lambda x, y: (pyo.log(1 + x**2) - y, (1 + x**2) ** 2 + y**2 == 4), 2, -math.sqrt(3)),
        (lambda x, y: (100 * (y - x**2) ** 2 + (1 - x) ** 2,), -1, 0),
        (lambda x, y: ((x - y) ** 2 + (y - 1) ** 4,), 3, 0),
        (lambda x, y: (x**2 + 2 * y**2, x**2 + y**2 == 1), None, 1),
        (lambda x, y: (x + (y - 1) ** 2 + 1, x**2 <= 0), 1, 1),
        (lambda x, y: ((x**2 - 1) ** 2 + y**2,), 0, 0),
    ],
)
def test_ipopt_at_zeros_flat_minima_and_stationary_starts(write, start, right):
    assert least(IPOPT, write, 2, initialize=start) == pytest.approx(right, abs=1e-7)
