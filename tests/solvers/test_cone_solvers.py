"""SolverFactory("scs") and ("clarabel") on models that have nothing to do with wireless."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import wpmec_pyomo.plugins  # noqa: F401
from wpmec_pyomo.cones import ExpCone, PowerCone, PSDCone, SecondOrderCone

Condition = pyo.TerminationCondition


@pytest.fixture(params=["scs", "clarabel"])
def solver(request):
    return pyo.SolverFactory(request.param)


def near(expected, tolerance=1e-6):
    return pytest.approx(expected, abs=tolerance)


def new_model():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=7), pyo.Var(initialize=8)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def optimum_of(solver, model):
    pyo.assert_optimal_termination(solver.solve(model))
    return pyo.value(model.goal)


def linear_model(sign=1):
    m = new_model()
    m.rhs = pyo.Param(range(3), initialize=[4, 1, 3], mutable=True)
    m.z = pyo.Var(bounds=(0, None))
    m.above = pyo.Constraint(expr=m.x + 2 * m.y >= m.rhs[0])
    m.ranged = pyo.Constraint(expr=(-9, m.y - m.x, m.rhs[1]))
    m.equal = pyo.Constraint(expr=2 * m.z == m.rhs[2])
    m.goal = pyo.Objective(expr=sign * (3 * m.x + m.y + m.z + 10), sense=sign)
    return m


@pytest.mark.parametrize("sign", [1, -1])
def test_a_dual_is_the_slope_of_the_objective_in_its_right_hand_side(solver, sign):
    m = linear_model(sign)
    base = optimum_of(solver, m)
    assert (base, m.x.value, m.y.value) == near((sign * (11.5 + 11 / 3), 2 / 3, 5 / 3))
    duals = [m.dual[c] for c in (m.above, m.ranged, m.equal)]
    for i, dual in enumerate(duals):
        m.rhs[i] += 1
        assert optimum_of(solver, m) - base == near(dual)
        m.rhs[i] -= 1


CONES = {
    "exponential": (lambda x, p: ExpCone(p[0], p[1], x + p[2]), [1, 2, 0], 2 * math.exp(0.5)),
    "power": (lambda x, p: PowerCone(x + p[0], p[1], p[2], 1 / 3), [0, 2, -3], 27 / 4),
    "second order": (lambda x, p: SecondOrderCone(x + p[0], [p[1], p[2]]), [0, 3, 4], 5),
}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", CONES)
def test_cones_and_their_duals(solver, name, sign):
    make, start, least = CONES[name]
    m = new_model()
    m.p = pyo.Param(range(3), initialize=start, mutable=True)
    m.cone, m.goal = make(m.x, m.p), pyo.Objective(expr=sign * m.x, sense=sign)
    assert optimum_of(solver, m) == near(sign * least)
    assert m.cone.violation() < 1e-6
    for i, dual in enumerate(m.dual[m.cone]):
        ends = []
        for step in (0.01, -0.01):
            m.p[i] = start[i] + step
            ends.append(optimum_of(solver, m))
        m.p[i] = start[i]
        assert (ends[1] - ends[0]) / 0.02 == near(dual, 2e-3)


def test_a_psd_cone_finds_the_largest_eigenvalue_and_its_dual_the_vector(solver):
    a = np.random.default_rng(0).normal(size=(5, 5))
    a += a.T
    m = new_model()
    m.cone = PSDCone([[m.x * int(i == j) - a[i, j] for j in range(5)] for i in range(5)])
    m.goal = pyo.Objective(expr=m.x)
    values, vectors = np.linalg.eigh(a)
    assert optimum_of(solver, m) == near(values[-1])
    assert m.dual[m.cone] == near(np.outer(vectors[:, -1], vectors[:, -1]), 1e-5)


def test_all_kinds_of_cone_in_any_order(solver):
    m = new_model()
    m.v = pyo.Var(range(5))
    m.power = PowerCone(m.v[0], 1, 2, 0.5)
    m.psd = PSDCone([[m.v[1], 3], [3, 1]])
    m.exponential = ExpCone(1, 1, m.v[2])
    m.row = pyo.Constraint(expr=m.v[3] == 6)
    m.norm = SecondOrderCone(m.v[4], [m.v[3], 8])
    m.goal = pyo.Objective(expr=sum(m.v.values()))
    optimum_of(solver, m)
    assert [v.value for v in m.v.values()] == near([4, 9, math.e, 6, 10], 1e-5)


def test_blocks_bounds_fixing_deactivation_and_clones(solver):
    m = new_model()
    m.x.setlb(1)
    m.part = pyo.Block([2, 3])
    for k in m.part:
        m.part[k].cone = SecondOrderCone(m.x, [k * m.y])
    m.y.fix(2)
    m.goal = pyo.Objective(expr=m.x)
    twin = m.clone()
    assert optimum_of(solver, m) == near(6)
    m.part[3].deactivate()
    assert optimum_of(solver, m) == near(4)
    m.part[2].cone.deactivate()
    assert optimum_of(solver, m) == near(1)
    twin.y.fix(-1)
    assert (optimum_of(solver, twin), m.x.value) == near((3, 1))


def test_a_fixed_integer_or_factor_is_a_constant(solver):
    m = new_model()
    m.y.domain = pyo.Integers
    m.y.fix(4)
    m.row, m.goal = pyo.Constraint(expr=m.x * m.y >= 2), pyo.Objective(expr=m.x)
    assert optimum_of(solver, m) == near(0.5)


def test_a_variable_may_appear_twice_or_cancel(solver):
    m = new_model()
    m.cone = PSDCone([[0.5 * m.x + 1.5 * m.x, 2 + m.y - m.y], [2, 1]])
    m.goal = pyo.Objective(expr=m.x + m.x)
    assert optimum_of(solver, m) == near(4)


def test_scaling_factors_are_invisible(solver):
    m = linear_model()
    plain = optimum_of(solver, m), m.x.value, m.dual[m.above]
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x, 10), (m.above, 0.1), (m.goal, 3)])
    assert (optimum_of(solver, m), m.x.value, m.dual[m.above]) == near(plain)


@pytest.mark.parametrize(
    ("name", "make", "cause"),
    [
        ("curved", lambda m: pyo.Constraint(expr=m.x * m.y <= 1), "not affine"),
        ("bent", lambda m: ExpCone(m.x**2, 1, m.y), "not affine"),
        ("skew", lambda m: PSDCone([[m.x, m.y], [0, m.x]]), "not symmetric"),
        ("second", lambda m: pyo.Objective(expr=m.x), "second active objective"),
        ("nan", lambda m: SecondOrderCone(m.x, [math.nan]), "NaN"),
    ],
)
def test_an_unsupported_component_is_named(solver, name, make, cause):
    m = linear_model()
    m.add_component(name, make(m))
    with pytest.raises(ValueError, match=f"'{name}'.*{cause}"):
        solver.solve(m)


def test_an_integer_variable_is_named(solver):
    m = linear_model()
    m.y.domain = pyo.Integers
    with pytest.raises(ValueError, match=r"'y'.*integer"):
        solver.solve(m)


@pytest.mark.parametrize(
    ("spoil", "keywords", "condition"),
    [
        (lambda m: m.z.setub(1), {}, Condition.infeasible),
        (lambda m: m.z.fix(0), {}, Condition.infeasible),
        (lambda m: m.above.deactivate(), {}, Condition.unbounded),
        (lambda m: None, {"max_iterations": 1}, Condition.maxIterations),
        (lambda m: None, {"timelimit": 1e-9}, Condition.maxTimeLimit),
    ],
)
def test_a_failed_solve_leaves_the_model_untouched(solver, spoil, keywords, condition):
    m = linear_model()
    spoil(m)
    assert solver.solve(m, **keywords).solver.termination_condition == condition
    assert (m.x.value, m.y.value, len(m.dual), len(m.solutions)) == (7, 8, 0, 0)


def test_solutions_can_be_loaded_later(solver):
    m = linear_model()
    results = solver.solve(m, load_solutions=False)
    assert m.x.value == 7
    m.solutions.load_from(results)
    assert (m.x.value, m.dual[m.equal]) == near((2 / 3, 0.5))


def test_options_reach_the_solver_both_ways(solver):
    name = {"scs": "max_iters", "clarabel": "max_iter"}[solver.name]
    assert solver.solve(linear_model(), options={name: 2}).solver.iterations == 2
    solver.options[name] = 3
    assert solver.solve(linear_model()).solver.iterations == 3
    with pytest.raises(ValueError, match="no_such"):
        solver.solve(linear_model(), options={"no_such": 1})
    with pytest.raises(ValueError, match="does not support warmstart"):
        solver.solve(linear_model(), warmstart=True)


def test_the_log_is_shown_only_with_tee(solver, capfd):
    solver.solve(linear_model())
    assert capfd.readouterr() == ("", "")
    solver.solve(linear_model(), tee=True)
    assert solver.name in capfd.readouterr().out.lower()


@pytest.mark.parametrize(
    "make",
    [
        lambda: PSDCone([[1, 2]]),
        lambda: PowerCone(1, 1, 1, 1.5),
        lambda: ExpCone("x", 1, 1),
        lambda: SecondOrderCone(1, [1j]),
    ],
)
def test_a_malformed_cone_is_refused_at_once(make):
    with pytest.raises((TypeError, ValueError), match="Cone"):
        make()
