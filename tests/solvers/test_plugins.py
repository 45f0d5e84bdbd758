"""What all three plugins owe to any Pyomo model."""

import math
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from scipy.optimize import linprog
from support import close

import wpmec_pyomo as wp
import wpmec_pyomo.plugins
from wpmec_pyomo._interrupts import HeldInterrupt
from wpmec_pyomo.backends import _scs
from wpmec_pyomo.cones import ExpCone, PowerCone, PSDCone, SecondOrderCone

CONE_SOLVERS = ["scs", "clarabel"]


@pytest.fixture(params=[*CONE_SOLVERS, "wpmec.ipopt"])
def solver(request):
    return request.param


def ending(solver, model):
    return str(pyo.SolverFactory(solver).solve(model).solver.termination_condition)


def least(solver, model, cost):
    model.cost = pyo.Objective(expr=cost)
    assert ending(solver, model) == "optimal"
    return model.cost()


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x, m.y, m.rows = pyo.Var(), pyo.Var(), pyo.ConstraintList()
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def test_a_reference_does_not_double_a_row_or_an_objective(solver, m):
    floor, m.goal = m.rows.add(m.x >= 1), pyo.Objective(expr=2 * m.x)
    m.alias, m.other = pyo.Reference(m.rows), pyo.Reference(m.goal)
    assert (ending(solver, m), m.dual[floor]) == ("optimal", close(2))


def test_a_reference_to_a_cone(m):
    m.cone = ExpCone(1, 1, m.x)
    m.alias = pyo.Reference(m.cone)
    assert (least("clarabel", m, m.x), m.dual[m.cone][2]) == close((math.e, 1), 1e-5)


def test_one_block_can_be_solved_alone(solver, m):
    m.rows.add(m.x >= 5)
    m.part = pyo.Block([1, 2])
    m.part[1].floor = pyo.Constraint(expr=m.x >= 1)
    assert (least(solver, m.part[1], 3 * m.x), m.dual[m.part[1].floor]) == close((3, 3))
    with pytest.raises(ValueError, match="one block"):
        ending(solver, m.part)
    with pytest.raises(ValueError, match="kernel"):
        ending(solver, pmo.block())


def test_a_variable_that_drops_out_gets_a_value_within_its_bounds(solver, m):
    m.weight, m.y.bounds = pyo.Param(mutable=True, initialize=0), (2, 3)
    m.rows.add(m.x + m.weight * m.y >= 1)
    assert (least(solver, m, m.x + m.y - m.y), m.y.value) == close((1, 2))
    m.y.setub(1)
    assert ending(solver, m) == "infeasible"


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_reduced_costs_are_slopes_in_the_bounds(solver, m, sense):
    m.x.bounds, m.y.bounds = (1, 4), (0, 2)
    m.scaling_factor = pyo.Suffix()
    m.scaling_factor[m.x] = 10
    m.cost = pyo.Objective(expr=2 * m.x - 3 * m.y, sense=sense)
    assert (ending(solver, m), m.rc[m.x], m.rc[m.y]) == ("optimal", close(2), close(-3))


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_fixed_rows_get_a_solvers_slack_and_no_more(solver, m, unit):
    m.rows.add(m.x - m.y <= 0)
    m.x.fix(unit * (1 + 1e-8))
    m.y.fix(unit)
    assert ending(solver, m) == "optimal"
    m.x.fix(unit * 1.001)
    assert ending(solver, m) == "infeasible"


@pytest.mark.parametrize("solver", CONE_SOLVERS)
def test_a_cone_can_be_fixed_at_its_own_optimum(solver, m):
    m.cone = ExpCone(3, 1, m.x)
    least(solver, m, m.x)
    m.x.fix(m.x.value * (1 - 1e-8))
    assert ending(solver, m) == "optimal"
    m.x.fix(20)
    assert ending(solver, m) == "infeasible"


@pytest.mark.parametrize("solver", CONE_SOLVERS)
def test_a_ray_without_a_feasible_point_is_not_unbounded(solver, m):
    m.rows.add(m.y >= 2)
    m.cost = pyo.Objective(expr=m.x)
    assert ending(solver, m) == "unbounded"
    m.rows.add(m.y <= 1)
    assert ending(solver, m) == "infeasible"


@pytest.mark.parametrize("seed", range(3))
def test_the_units_of_a_linear_program_do_not_matter(solver, seed):
    rng = np.random.default_rng(seed)
    a, b, c = rng.uniform(0.1, 1, (4, 6)), rng.uniform(1, 2, 4), rng.uniform(0.1, 1, 6)
    columns, rows, (unit,) = (10 ** rng.uniform(-9, 9, size) for size in (6, 4, 1))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), bounds=(0, None))
    x = np.array(list(m.x.values()), object) / columns
    m.caps = pyo.Constraint(range(4), rule=lambda m, i: rows[i] * (a[i] @ x) <= rows[i] * b[i])
    assert least(solver, m, -unit * (c @ x)) == close(unit * linprog(-c, a, b).fun)


@pytest.mark.parametrize("solver", CONE_SOLVERS)
@pytest.mark.parametrize("u", [1e-12, 1e9])
@pytest.mark.parametrize(
    "make",
    [
        lambda x, u: (ExpCone(u, u, x), u * math.e),
        lambda x, u: (PowerCone(x, 1, u, 1 / 3), u**3),
        lambda x, u: (SecondOrderCone(x, [3 * u, 4 * u]), 5 * u),
        lambda x, u: (PSDCone([[x, u], [u, 1]]), u**2),
        lambda x, u: (pyo.Constraint(expr=(x - 3 * u) ** 2 <= u**2), 2 * u),
    ],
)
def test_cones_in_very_small_or_large_units(solver, m, make, u):
    m.cone, right = make(m.x, u)
    assert least(solver, m, m.x) == close(right)


@pytest.mark.parametrize("seed", [4, 11, 29, 46, 47, 56, 80, 140])
def test_far_bounds_and_units_change_no_verdict(seed):
    rng = np.random.default_rng(seed)
    a = rng.uniform(0.1, 1, (4, 5)) * rng.choice([1, 1, 1, -1, 0], (4, 5))
    b, c = rng.uniform(1, 2, 4), rng.uniform(-0.3, 1, 5)
    most = np.where(rng.random(5) < 0.5, 10 ** rng.uniform(0, 12, 5), np.inf)
    right, spread = linprog(-c, a, b, bounds=[(0, top) for top in most]), [0, 3, 9][seed % 3]
    columns, rows = (10 ** rng.uniform(-spread, spread, size) for size in (5, 4))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), bounds=lambda _, j: (0, most[j] * columns[j]))
    x = np.array(list(m.x.values()), object) / columns
    m.caps = pyo.Constraint(range(4), rule=lambda m, i: rows[i] * (a[i] @ x) <= rows[i] * b[i])
    m.cost = pyo.Objective(expr=-c @ x)
    assert ending("clarabel", m) == ("optimal" if right.success else "unbounded")
    assert not right.success or m.cost() == close(right.fun)


def test_a_far_bound_that_binds_is_not_a_ray(solver, m):
    m.x.bounds = (1, 1e12)
    assert [least(solver, m, -m.x), m.rc[m.x]] == close([-1e12, -1])


def test_a_row_tells_the_size_of_a_tiny_variable_in_a_curved_term(solver, m):
    m.x.setlb(0), m.y.setlb(0)
    x, y = 1e9 * m.x, 1e-4 * m.y
    m.rows.add(x + y <= 3)
    m.z = pyo.Var()
    m.law = ExpCone(x, 1, m.z) if solver in CONE_SOLVERS else pyo.Constraint(expr=pyo.exp(x) <= m.z)
    assert least(solver, m, m.z - 3 * x - y) == close(-1 - 2 * math.log(2))


def test_loose_bounds_do_not_mislead(solver, m):
    m.x.bounds = (1e-9, 1e9)
    m.rows.add(m.x >= m.y)
    m.rows.add(m.y >= 2)
    assert least(solver, m, m.x) == close(2)
    m.rows.deactivate()
    m.x.setub(1)
    assert (ending(solver, m), m.x.value) == ("optimal", close(1e-9))


@pytest.mark.parametrize("sign", [1, -1])
def test_convex_quadratics_and_their_duals(solver, m, sign):
    disc = m.rows.add(sign * (m.x**2 + m.y**2) <= 1 if sign > 0 else -(m.x**2) - m.y**2 >= -1)
    m.cost = pyo.Objective(expr=sign * ((m.x - 3) ** 2 + (m.y - 4) ** 2), sense=sign)
    assert (ending(solver, m), m.cost()) == ("optimal", close(sign * 16))
    assert m.dual[disc] == close(-4, 1e-3)


@pytest.mark.parametrize("solver", CONE_SOLVERS)
def test_a_singular_quadratic_with_a_linear_part(solver, m):
    bowl = m.rows.add((m.x - m.y - 1000) ** 2 <= m.y + 2)
    assert (least(solver, m, m.x), m.dual[bowl]) == (close(997.75), close(-1, 1e-3))
    m.ring = pyo.Constraint(expr=m.x**2 == 1)
    with pytest.raises(ValueError, match=r"'ring'.*not convex"):
        ending(solver, m)


def test_a_matrix_may_be_symmetric_only_to_rounding(m):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    m.cone = PSDCone(np.eye(4) * m.x - turn.T @ (turn @ np.diag([1.0, 2, 3, 4]) @ turn.T) @ turn)
    assert least("clarabel", m, m.x) == close(4)


@pytest.mark.parametrize(
    "row",
    [
        lambda m: m.bad * m.x >= 2,
        lambda m: m.x >= m.bad,
        lambda m: m.x / (m.zero * 2) >= 2,
        lambda m: m.x + m.y >= 2,
    ],
)
def test_the_component_behind_an_invalid_number_is_named(solver, m, row):
    m.bad, m.zero = (pyo.Param(mutable=True, initialize=n) for n in (math.nan, 0))
    m.y.fix(None)
    m.culprit = pyo.Constraint(rule=row)
    with pytest.raises(ValueError, match="'culprit'"):
        least(solver, m, m.x)


@pytest.mark.parametrize(("form", "solver"), [("conic", "clarabel"), ("nlp", "wpmec.ipopt")])
def test_an_objective_and_a_variable_of_ones_own_need_no_scaling(paper, form, solver):
    m = wp.build_model(paper, form)
    m.total_bits.deactivate()
    m.joules, m.task = pyo.Var(), pyo.Constraint(expr=sum(m.bits.values()) >= 1000)
    m.account = pyo.Constraint(expr=m.joules >= sum(m.spent.values()))
    assert least(solver, m, m.joules) == close(3.8205025e-9)


@pytest.mark.parametrize("draw", [5, 22, 32, 83])
def test_scs_gets_past_a_cap_that_leaves_a_helper_with_spare_energy(draw):
    m = wp.build_model(wp.load_scenario(draw=draw), "conic")
    m.cap = pyo.Constraint(expr=m.bits[1] <= 5e4 * m.slot[1, 2])
    assert ending("clarabel", m) == "optimal"
    right = m.total_bits()
    assert (ending("scs", m), m.total_bits()) == ("optimal", close(right))


def test_routes_must_be_fixed_before_a_plugin_takes_them(solver, paper):
    m = wp.build_model(paper, "nlp" if "ipopt" in solver else "conic")
    m.uses = pyo.Var(m.nodes, domain=pyo.Binary)
    m.choice = pyo.Constraint(m.nodes, rule=lambda m, k: m.bits[k] <= 1e5 * m.uses[k])
    with pytest.raises(ValueError, match=r"'uses\[0\]'.*integer.*wp\.solve"):
        ending(solver, m)
    for k in m.nodes:
        m.uses[k].fix(int(k == 0))
    assert ending(solver, m) == "optimal"
    assert m.total_bits() == close(wp.solve(paper, scheme="local-only").total_bits)


def test_an_integer_in_a_product_is_refused_as_an_integer(solver, m):
    m.y.domain = pyo.Binary
    m.rows.add(m.x * m.y >= 1)
    with pytest.raises(ValueError, match=r"'y'.*integer variable; fix or relax it$"):
        least(solver, m, m.x)


def test_a_variable_fixed_outside_its_bounds_is_infeasible(solver, m):
    m.x.bounds = m.y.bounds = (0, 1)
    m.x.fix(5, skip_validation=True)
    m.cost = pyo.Objective(expr=m.x + m.y)
    assert ending(solver, m) == "infeasible"


def test_a_chain_of_expressions_may_be_deeper_than_pythons_stack(solver, m):
    m.level = pyo.Expression(range(1201), initialize=0)
    for step in range(1200):
        m.level[step + 1] = m.level[step] + m.x
    m.rows.add(m.level[1200] >= 1200)
    assert least(solver, m, m.x) == close(1)


def test_threads_get_their_own_answers_and_keep_their_output(solver, m, capsys):
    m.floor = pyo.Param(mutable=True, initialize=0)
    m.rows.add(m.x >= m.floor)
    streams, twins = (sys.stdout, sys.stderr), [m.clone() for _ in range(12)]

    def work(number):
        twins[number].floor = number + 1
        sys.stdout.write("!")
        return least(solver, twins[number], twins[number].x)

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(work, range(12))) == close(list(range(1, 13)))
    assert ((sys.stdout, sys.stderr), capsys.readouterr().out) == (streams, "!" * 12)


def test_solve_uses_our_plugin_whoever_takes_its_name(paper, monkeypatch):
    monkeypatch.setitem(pyo.SolverFactory._cls, "scs", object)
    assert wp.solve(paper, solver="scs").status == "optimal"


@pytest.fixture
def ctrl_c():
    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, former)


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_is_never_lost(solver, paper, capfd):
    model = wp.build_model(paper, "nlp" if "ipopt" in solver else "conic")
    plugin, sent = pyo.SolverFactory(solver), threading.Event()
    plugin.solve(model)

    def press():
        os.kill(os.getpid(), signal.SIGINT)
        sent.set()

    def solve_until_pressed(timer):
        timer.start()
        while not sent.is_set():
            plugin.solve(model)
        plugin.solve(model)

    for delay in np.linspace(0.002, 0.03, 12):
        sent.clear()
        with pytest.raises(KeyboardInterrupt):
            solve_until_pressed(timer := threading.Timer(delay, press))
        timer.join()
    print("still heard")
    assert capfd.readouterr() == ("still heard\n", "")


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.parametrize("moment", [("__enter__", "return"), ("__exit__", "call")])
def test_ctrl_c_at_the_edge_of_a_solve_leaves_the_programs_handler_in_place(m, moment):
    def press(frame, event, _):
        if (
            type(frame.f_locals.get("self")) is HeldInterrupt
            and (frame.f_code.co_name, event) == moment
        ):
            sys.setprofile(None)
            signal.raise_signal(signal.SIGINT)

    m.x.setlb(1)
    sys.setprofile(press)
    with pytest.raises(KeyboardInterrupt):
        least("clarabel", m, m.x)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_in_a_finaliser_is_raised_once_the_solution_is_loaded(solver, m, monkeypatch):
    class Garbage:
        def __del__(self):  # Python discards what is raised here.
            signal.raise_signal(signal.SIGINT)

    original = type(m.solutions).load_from

    def load_from(*arguments):
        Garbage()
        original(*arguments)

    monkeypatch.setattr(type(m.solutions), "load_from", load_from)
    m.x.setlb(1)
    with pytest.raises(KeyboardInterrupt):
        least(solver, m, m.x)
    assert m.x.value == close(1)


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_does_not_wait_for_a_long_compiled_call():
    release = threading.Event()

    def long_call():
        os.kill(os.getpid(), signal.SIGINT)
        release.wait()

    with pytest.raises(KeyboardInterrupt), HeldInterrupt() as interrupt:
        interrupt.wait_for(long_call)
    release.set()


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.parametrize("method", ["conic", "nlp", "split"])
def test_ctrl_c_in_a_rule_is_not_logged_as_an_error(method, paper, monkeypatch, caplog):
    def press(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("wpmec_pyomo.primal.model._cache._CACHE", {})
    monkeypatch.setattr("wpmec_pyomo.primal.model._maths.ideal_harvest", press)
    for work in (lambda: wp.solve(paper, method), lambda: wp.build_model(paper)):
        with pytest.raises(KeyboardInterrupt):
            work()
    assert caplog.records == []


@pytest.mark.usefixtures("ctrl_c")
def test_an_interrupt_that_scs_dropped_is_passed_on(m):
    m.x.setlb(1)
    least("scs", m, m.x)
    assert _scs._interrupt_flag()._b_needsfree_ == 0  # It is SCS's own, and not the stand-in.
    _scs._interrupt_flag().value = signal.SIGINT
    with pytest.raises(KeyboardInterrupt):
        _scs._forward_interrupt()
