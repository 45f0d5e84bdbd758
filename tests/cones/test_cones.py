"""Cones as Pyomo components, and how the compiler balances them."""

import io
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.fbbt.fbbt import fbbt
from support import close

import wpmec_pyomo.plugins  # noqa: F401
from wpmec_pyomo.cones import Cone, ExpCone, HermitianCone, PowerCone, PSDCone, SecondOrderCone


def solve(model, solver="clarabel"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model))
    return model


def total(m):
    return sum(m.z.values())


def declare(m):
    """z[k] ≥ exp(rate[k]), but z[3] is only bounded."""
    m.links = pyo.RangeSet(3)
    m.rate = pyo.Param(m.links, initialize={1: 1, 2: 2, 3: 3}, mutable=True)
    m.z = pyo.Var(m.links, bounds=(0, None))
    m.cost, m.dual = pyo.Objective(rule=total), pyo.Suffix(direction=pyo.Suffix.IMPORT)

    @m.ExpCone(m.links, doc="a law")
    def law(m, k):
        return pyo.Constraint.Skip if k == 3 else (m.rate[k], 1, m.z[k])

    return m


@pytest.fixture
def m():
    return declare(pyo.ConcreteModel())


LEAST = math.e + math.e**2


def test_an_indexed_cone_has_members_with_duals_and_follows_its_parameters(m):
    assert (list(m.law), m.law[2].name, m.law.ctype) == ([1, 2], "law[2]", Cone)
    assert list(m.component_objects(Cone)) == [m.law]
    assert list(m.component_data_objects(Cone, active=True)) == [m.law[1], m.law[2]]
    assert solve(m).cost() == close(LEAST)
    assert m.dual[m.law[2]] == close([-(math.e**2), math.e**2, 1], 1e-3)
    m.rate[1] = 0
    assert m.law[1].violation() == 0
    m.law[2].deactivate()
    m.law[3] = (0, 2, m.z[3])
    assert solve(m).cost() == close(3)


@pytest.mark.parametrize(
    "copy",
    [
        lambda m: m.clone(),
        lambda m: pickle.loads(pickle.dumps(solve(m))),
        lambda m: declare(pyo.AbstractModel()).create_instance(),
        lambda m: pickle.loads(pickle.dumps(declare(pyo.AbstractModel()).create_instance())),
    ],
)
def test_copies_and_instances_have_cones_of_their_own(m, copy):
    twin = copy(m)
    m.rate[1] = 5
    assert solve(twin).cost() == close(LEAST)
    assert twin.law[1].arguments[2] is twin.z[1]
    assert twin.cone_guard.body() < 1e-6


@pytest.mark.parametrize(
    ("kind", "rule", "least"),
    [
        (PowerCone, lambda m, i, j: (m.x, i, j, 1 / 3), 27),
        (SecondOrderCone, lambda m, i, j: (m.x, [2 * i, j]), 5),
        (PSDCone, lambda m, i, j: [[m.x, j], [j, i]], 9),
        (HermitianCone, lambda m, i, j: ([[m.x, j], [j, i]], [[0, -i], [i, 0]]), 10),
    ],
)
def test_every_kind_takes_several_index_sets(kind, rule, least):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.cone, m.cost = kind([1, 2], [2, 3], rule=rule), pyo.Objective(expr=m.x)
    assert isinstance(m.cone, kind)
    assert solve(m).x.value == close(least)
    m.one = kind(rule=lambda m: rule(m, 1, 3))
    m.cone.deactivate()
    assert solve(m).one.violation() < 1e-6 < m.x.value


@pytest.mark.parametrize("solver", ["scs", "clarabel"])
def test_a_hermitian_cone_takes_triangles_and_has_the_dual_of_its_real_block(solver):
    g = np.array([1 + 2j, 0.5, -1j])
    m, gain = pyo.ConcreteModel(), np.outer(g, g.conj())
    m.x = pyo.Var([(i, j) for i in range(3) for j in range(i, 3)])
    m.y = pyo.Var([(i, j) for i, j in m.x if i < j])
    m.q, m.dual = HermitianCone(m.x, m.y), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.trace = pyo.Constraint(expr=sum(m.x[i, i] for i in range(3)) == 1)
    block = np.block([[gain.real, -gain.imag], [gain.imag, gain.real]]) / 2
    m.gain = pyo.Objective(expr=-sum(block.ravel() * np.array(m.q.arguments, object)))
    assert (solve(m, solver).gain(), m.q.order) == close((-6.25, 6))
    assert m.y[0, 1].value == close(gain[0, 1].imag / 6.25, 1e-4)
    assert m.dual[m.q] == pytest.approx(6.25 / 2 * np.eye(6) - block, abs=1e-4)
    m.skew = HermitianCone([[1, 0], [0, 1]], [[0, m.y[0, 1]], [m.y[0, 1], 0]])
    with pytest.raises(ValueError, match=r"'skew'.*not Hermitian"):
        solve(m, solver)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda m: ExpCone(m.links, rule=lambda m, k: (1, 2)), "bad at index 1.*given 2"),
        (lambda m: ExpCone(m.links, rule=lambda m, k: None), "bad at index 1.*Constraint.Skip"),
        (lambda m: ExpCone(1, m.z[1]), r"takes \(x, y, z\)"),
        (lambda m: ExpCone(1, 1, m.z), "not IndexedVar"),
        (lambda m: PowerCone(m.links, alpha=0.5, rule=lambda m, k: (1, 1, 1)), "from its rule"),
        (lambda m: SecondOrderCone(1, 2), "needs a list"),
        (lambda m: PSDCone(m.z), r"\(row, column\)"),
        (lambda m: HermitianCone([[1]], np.zeros((2, 2))), "same size"),
    ],
)
def test_a_malformed_declaration_gets_its_cause(m, make, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        m.bad = make(m)


def test_pprint_shows_a_line_for_each_member(m):
    m.pprint(text := io.StringIO())
    words = " ".join(text.getvalue().split())
    assert "ExpCone=y*exp(x/y) <= z Key : x : y : z : Active 1 : rate[1] : 1 : z[1] : True" in words
    assert words.count("rate[2]") == 1


@pytest.mark.parametrize("suffix", ["mps", "lp", "nl", "gms", "bar"])
def test_no_writer_drops_a_cone(m, suffix, tmp_path):
    path = str(tmp_path / f"model.{suffix}")
    with pytest.raises((ValueError, RuntimeError), match="Cone"):
        m.write(path)
    m.del_component(m.law)
    m.floor = pyo.Constraint(expr=m.z[1] >= 1)
    m.write(path)


def test_bounds_tightening_works_beside_a_cone():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.cone, m.row = ExpCone(m.x, 1, m.y), pyo.Constraint(expr=m.y <= 2 * m.x + 1)
    fbbt(m)
    assert (m.x.bounds, m.y.ub) == ((0, 1), 3)


def test_the_guard_follows_the_cones(m):
    m.cone_guard.deactivate()
    assert m.cone_guard.active
    m.part, law = pyo.Block(), m.law
    m.del_component(law)
    m.part.law = law
    assert (m.cone_guard.active, m.part.cone_guard.active) == (False, True)
    law.deactivate()
    assert m.nconstraints() == 0


@pytest.mark.parametrize("rename", [True, False])
def test_scale_model_carries_cones_along(m, rename):
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.z[1], 100), (None, 0.5)])
    m.law[1].deactivate()
    scaling = pyo.TransformationFactory("core.scale_model")
    scaled = scaling.create_using(m, rename=rename)
    scaled.law[1].activate()
    scaling.propagate_solution(solve(scaled), m)
    assert [m.z[1].value, m.z[2].value] == close([math.e, math.e**2])


def test_other_transformations_carry_cones_along_or_stop(m):
    m.same = pyo.Constraint(expr=m.z[1] == m.z[2])
    merged = pyo.TransformationFactory("contrib.aggregate_vars").create_using(m)
    assert solve(merged).cost() == close(2 * math.e**2)
    with pytest.raises(ValueError, match="Cone"):
        pyo.TransformationFactory("core.add_slack_variables").apply_to(m)
    with pytest.raises(ValueError, match=r"cones cannot be rewritten.*law"):
        m.cone_guard.set_value(m.cone_guard.body <= m.z[3])


NOISE, SECONDS, NATS = 1e-13, 1e-5, 18
JOULES = NOISE * SECONDS * math.exp(NATS)


def in_si_units(make):
    m = pyo.ConcreteModel()
    m.energy, m.time = pyo.Var(), pyo.Var(bounds=(0, SECONDS))
    m.law, m.cost = make(m), pyo.Objective(expr=m.energy)
    m.dual, m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix()
    m.scaling_factor.update([(m.energy, 3 / JOULES), (m.time, 2 / SECONDS)])
    return m


@pytest.mark.parametrize("solver", ["scs", "clarabel"])
@pytest.mark.parametrize("stated", [False, True])
def test_an_exponential_law_in_si_units_is_balanced_and_its_dual_restored(solver, stated):
    m = in_si_units(lambda m: ExpCone(NATS * SECONDS, m.time, m.energy / NOISE))
    if stated:
        m.typical_point = pyo.Suffix()
        m.typical_point[m.law] = (17 * SECONDS, SECONDS, SECONDS * math.exp(17))
        m.scaling_factor[m.law] = 0.3
    assert solve(m, solver).energy.value == close(JOULES)
    slope = JOULES / SECONDS
    assert m.dual[m.law] == close([-slope, (NATS - 1) * slope, NOISE], 1e-3)


@pytest.mark.parametrize("solver", ["scs", "clarabel"])
def test_power_and_matrix_cones_are_balanced_from_their_variables(solver):
    root = math.sqrt(JOULES * SECONDS)
    m = solve(in_si_units(lambda m: PowerCone(m.energy, m.time, root, 0.5)), solver)
    assert m.energy.value == close(JOULES)
    assert m.dual[m.law] == close([1, JOULES / SECONDS, -2 * root / SECONDS], 1e-3)
    m = solve(in_si_units(lambda m: PSDCone([[m.energy, root], [root, m.time]])), solver)
    assert m.energy.value == close(JOULES)
    assert m.dual[m.law][1] == close([-root / SECONDS, JOULES / SECONDS], 1e-3)


@pytest.mark.parametrize("point", [(1, 2), (1, math.nan, 1), "abc", 3])
def test_a_bad_typical_point_is_named(m, point):
    m.typical_point = pyo.Suffix()
    m.typical_point[m.law] = point
    with pytest.raises(ValueError, match=r"'law\[1\]'.*needs 3 finite numbers"):
        solve(m)
