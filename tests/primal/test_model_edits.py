"""Edits that must never be misread: Q's basis, broken constraints, deletions and blocks."""

import gc
import io

import cloudpickle
import numpy as np
import pyomo.environ as pyo
import pytest
from model_support import LIMITS, SOLVERS, aim, each_formulation, limit, solved, transformation
from support import close

import wpmec_pyomo as wp
from wpmec_pyomo.cones import HermitianCone, SecondOrderCone

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def eight_antennas(paper):
    channels = paper.energy_channels
    return paper.replace(energy_channels=np.c_[channels, 1j * channels[::-1]])


def in_a_block(m):
    m.outer = pyo.Block([1])
    m.outer[1].inner = pyo.Block()
    m.outer[1].inner.first = pyo.Expression(expr=m.q_real[1, 1])
    limit(m.outer[1].inner, m.outer[1].inner.first <= 0.05)


def trace(m):
    return sum(m.q_real[i, i] for i in range(1, 5))


@pytest.mark.parametrize(
    ("formulation", "change"),
    [
        ("conic", lambda m: limit(m, m.q_real[1, 1] <= 0.05)),
        ("conic", lambda m: limit(m, m.q_real[1, 1] <= 2.99)),
        ("conic", lambda m: limit(m, m.q_imag[1, 2] + m.bits[1] / 1e4 == 0.5)),
        ("conic", lambda m: limit(m, trace(m) + 1e-4 * m.q_real[2, 2] <= 2)),
        ("conic", lambda m: m.q_real[2, 2].setub(0.05)),
        ("conic", lambda m: m.q_imag[1, 2].fix(0)),
        ("conic", lambda m: aim(m, m.total_bits.expr - 1e3 * m.q_real[1, 1])),
        ("conic", lambda m: setattr(m, "c", SecondOrderCone(0.1, [m.q_real[1, 2]]))),
        ("conic", lambda m: m.power_budget.set_value(trace(m) + m.q_real[1, 1] <= 3)),
        ("conic", in_a_block),
        ("nlp", lambda m: limit(m, m.v_real[1, 1] ** 2 <= 0.05)),
        ("nlp", lambda m: m.v_imag[2, 1].fix(0)),
        ("nlp", lambda m: aim(m, m.total_bits.expr - 1e3 * m.v_real[1, 1] ** 2)),
    ],
)
def test_an_entry_in_a_rotated_basis_gets_no_proof(eight_antennas, formulation, change):
    change(model := wp.build_model(eight_antennas, formulation))
    with pytest.warns(UserWarning, match='basis="full"'):
        solution = solved(model)
    assert (solution.status, solution.model_certificate) == ("inaccurate", None)
    assert 'basis="full"' in solution.advice


def test_the_only_entry_of_a_lone_user_is_not_taken_for_the_trace(paper):
    lone = wp.Scenario(
        **{key: getattr(paper, key) for key in ("block_duration", "max_power", "bandwidth")},
        result_ratio=0.1,
        harvest_efficiency=0.6,
        capacitance=1e-28,
        cycles_per_bit=1000,
        noise_power=1e-9,
        link_gains=[],
        energy_channels=paper.energy_channels[:1],
    )
    limit(model := wp.build_model(lone), model.q_real[1, 1] <= 0.05)
    with pytest.warns(UserWarning, match="sent_power"):
        assert solved(model).model_certificate is None


def eigenvalue_cap(m):
    real = {(i, j): int(i == j) - entry for (i, j), entry in m.q_real.items()}
    m.c = HermitianCone(real, {index: -entry for index, entry in m.q_imag.items()})


def frobenius_cap(m):
    entries = [*m.q_real.items(), *m.q_imag.items()]
    m.c = SecondOrderCone(2, [(1 + (i != j)) ** 0.5 * entry for (i, j), entry in entries])


@pytest.mark.parametrize(
    ("formulation", "change"),
    [
        ("conic", lambda m: limit(m, trace(m) <= 2)),
        ("conic", lambda m: aim(m, m.total_bits.expr - 6e3 * trace(m))),
        ("conic", eigenvalue_cap),
        ("conic", frobenius_cap),
        ("nlp", lambda m: limit(m, m.sent_power <= 2)),
    ],
)
def test_a_use_that_no_basis_alters_keeps_its_proof(eight_antennas, formulation, change):
    change(model := wp.build_model(eight_antennas, formulation))
    assert solved(model).model_certificate.proves_optimal()


def test_the_trace_written_in_v_is_no_use_of_the_basis(eight_antennas):
    model = wp.build_model(eight_antennas, "nlp")
    limit(model, sum(v**2 for v in (*model.v_real.values(), *model.v_imag.values())) <= 2)
    assert solved(model).status == "restricted"


def test_no_bound_overlooks_power_that_reaches_nobody(eight_antennas):
    def best(basis):
        model = wp.build_model(eight_antennas, basis=basis)
        model.received.setub(1e-5)
        aim(model, model.sent_power)
        return solved(model)

    assert best("full").model_certificate.objective == close(3)
    span = best("span")
    assert span.model_certificate.bound >= 3
    assert span.status == "inaccurate"
    assert 'basis="full"' in span.advice


@each_formulation
def test_the_model_says_which_basis_it_has(paper, eight_antennas, formulation):
    def printed(scenario, basis="span"):
        wp.build_model(scenario, formulation, basis=basis).pprint(stream := io.StringIO())
        return " ".join(stream.getvalue().split())

    assert "not antennas" in printed(eight_antennas)
    assert "row n is antenna n" in printed(eight_antennas, "full")
    assert "row n is antenna n" in printed(paper)
    with pytest.raises(AttributeError, match='basis="full"'):
        _ = wp.build_model(eight_antennas, formulation).antenna_power


def soft_task(m, penalty, bounds=(0, None)):
    m.missed = pyo.Var(bounds=bounds)
    m.task = pyo.Constraint(expr=sum(m.bits.values()) + m.missed >= 5000)
    m.no_credit = pyo.Constraint(expr=m.missed >= 0)
    aim(m, sum(m.spent.values()) + penalty * m.missed, pyo.minimize)


@each_formulation
@pytest.mark.parametrize("bounds", [(0, None), (0, 5000), (None, None)])
@pytest.mark.parametrize("penalty", [1e-8, 1, 1e6])
def test_a_penalty_gives_the_right_energy_or_no_verdict(paper, formulation, penalty, bounds):
    soft_task(model := wp.build_model(paper, formulation), penalty, bounds)
    pyo.SolverFactory(SOLVERS[formulation]).solve(model)
    solution = wp.read_solution(model)
    if penalty < 1 or solution.status in ("optimal", "restricted"):
        assert solution.status == "restricted", solution.advice
        joules = (solution.computing_energy + solution.transmit_energy).sum()
        assert joules == close(3.0814691e-7, 1e-5)
        assert (solution.model_certificate is None) == (bounds[0] is None)


@pytest.mark.parametrize(
    ("bounds", "change", "phrase"),
    [
        ((0, None), lambda m: None, "leaves a gap"),
        ((None, None), lambda m: None, "leaves a gap"),
        ((0, None), lambda m: m.aim.set_value(m.aim.expr + 1e-9 * m.missed**2), "nearby"),
        ((0, None), lambda m: limit(m, m.bits[1] * m.bits[2] <= 1e9), "nearby"),
    ],
)
def test_a_solver_that_stops_early_is_not_believed(paper, bounds, change, phrase):
    soft_task(model := wp.build_model(paper, "nlp"), 1e-8, bounds)
    change(model)
    assert solved(model).status == "restricted"
    honest = model.aim.expr
    model.aim.expr = honest + 10 * model.spent[1]
    results = pyo.SolverFactory("wpmec.ipopt").solve(model, load_solutions=False)
    model.aim.expr = honest
    del results._statement  # Now it looks like a solver's optimum for the honest objective.
    model.solutions.load_from(results)
    solution = wp.read_solution(model)
    assert solution.status == "inaccurate"
    assert phrase in solution.advice


@each_formulation
def test_a_shortfall_of_zero_is_proved(paper, formulation):
    soft_task(model := wp.build_model(paper, formulation), 1)
    model.aim.expr = model.missed
    assert solved(model).model_certificate.proves_optimal()
    model.aim.expr = model.spent[1]
    assert solved(model).status == "restricted"


def test_a_model_without_its_suffixes_is_still_proved(paper):
    (model := wp.build_model(paper)).bits[1].setub(2000)
    model.del_component("dual")
    assert solved(model).model_certificate.proves_optimal()


@each_formulation
@pytest.mark.parametrize(
    "change",
    [
        lambda m: limit(m, m.spent[1] == m.spent[2]),
        lambda m: limit(m, m.spent[1] >= 1e-7),
        lambda m: limit(m, m.laws.cpu_energy[1] >= 1e-7),
        lambda m: limit(m, m.harvested[1] <= 1e-8),
        lambda m: aim(m, m.total_bits.expr + 1e9 * m.spent[1]),
    ],
)
def test_what_is_met_only_through_slack_is_not_restricted(paper, formulation, change):
    slow = {"max_cpu_frequency": [2e7, 2e7, 1e7, 2e7], "saturation_power": 1e-4}
    model = wp.build_model(paper.replace(**slow, harvester="rational"), formulation)
    model.bits[1].setub(100)
    model.received[1].setlb(1e-5)
    change(model)
    pyo.SolverFactory(SOLVERS[formulation]).solve(model)
    solution = wp.read_solution(model)
    assert (solution.status, solution.model_certificate) == ("inaccurate", None)
    assert "By the true laws" in solution.advice
    assert "method dual" not in solution.advice


@each_formulation
@pytest.mark.parametrize(
    "change",
    [
        lambda m: limit(m, m.bits[1] ** 2 <= 4e6),
        lambda m: limit(m, m.laws.cpu_energy[1] <= 1e-7),
        lambda m: limit(m, m.laws.radio_energy[1, 3] + m.laws.cpu_energy[1] <= 1e-7),
        lambda m: limit(m, m.laws.harvest[0] <= 1 - m.bits[1] / 2000),
        lambda m: m.spent[1].set_value(2 * m.spent[1].expr),
    ],
)
def test_a_constraint_without_a_proof_that_holds_is_restricted(paper, formulation, change):
    change(model := wp.build_model(paper.replace(**LIMITS), formulation))
    solution = solved(model)
    assert (solution.status, solution.model_certificate) == ("restricted", None), solution.advice


@each_formulation
@pytest.mark.parametrize(
    "change",
    [
        lambda m: limit(m, (0, m.spent[1], 1e-7)),
        lambda m: limit(m, (-1, m.spent[1] + 2 * m.spent[2], 1e-7)),
        lambda m: limit(m, (-1e-7, -m.spent[1], 0)),
        lambda m: limit(m, m.spent[1] + m.bits[2] >= 0),
        lambda m: limit(m, (3e-6, m.harvested[0], 1)),
    ],
)
def test_a_side_that_always_holds_costs_no_proof(paper, formulation, change):
    change(model := wp.build_model(paper.replace(**LIMITS), formulation))
    assert solved(model).model_certificate.proves_optimal()


@pytest.mark.parametrize(
    ("change", "is_advised"),
    [
        (lambda m: limit(m, m.bits[1] ** 2 + m.bits[2] ** 2 <= 1e7), True),
        (lambda m: aim(m, m.total_bits.expr - 1e-3 * m.bits[1] ** 2), True),
        (lambda m: limit(m, m.bits[1] * m.bits[2] <= 1e7), False),
        (lambda m: limit(m, m.bits[1] ** 2 >= 1e6), False),
        (lambda m: limit(m, m.bits[1] ** 2 == 1e6), False),
        (lambda m: aim(m, m.total_bits.expr + 1e-5 * m.bits[1] ** 2), False),
        (lambda m: limit(m, m.v_real[1, 1] ** 2 <= 0.05), False),
    ],
)
def test_a_cone_is_advised_only_where_it_would_do(paper, change, is_advised):
    change(model := wp.build_model(paper, "nlp"))
    assert ("a cone could take its place" in solved(model).advice) == is_advised


def with_additions(scenario):
    m = wp.build_model(scenario)
    m.most = pyo.Param([1], initialize=1000, mutable=True)
    m.spare = pyo.Var([1], bounds=(0, 10))
    m.share = pyo.Expression([1], rule=lambda m, k: m.bits[k])
    m.rows = pyo.ConstraintList()
    m.rows.add(m.share[1] <= m.most[1] + m.spare[1])
    m.cones = SecondOrderCone([1], rule=lambda m, _: (3000, [m.bits[2], m.bits[3]]))
    m.blocks = pyo.Block([1], rule=lambda b, _: limit(b, m.bits[0] <= 3000))
    m.total_bits.deactivate()
    m.aims = pyo.ObjectiveList()
    m.aims.add(m.total_bits.expr, sense=pyo.maximize)
    return m


REMOVALS = {
    "deleted": lambda m, name: m.del_component(name),
    "cleared": lambda m, name: m.component(name).clear(),
    "one member deleted": lambda m, name: m.component(name).__delitem__(1),
}


@pytest.mark.parametrize("how", REMOVALS)
def test_a_removal_is_named_and_the_model_still_copies_and_prints(paper, how, caplog):
    solved(original := with_additions(paper))
    own = ("energy_budget", "spent")
    for name in ("most", "spare", "share", "rows", "cones", "blocks", "aims", *own):
        REMOVALS[how](model := original.clone(), name)
        gc.collect(1)
        for each in (model, cloudpickle.loads(cloudpickle.dumps(model)), model.clone()):
            stale = wp.read_solution(each)
            assert (stale.status, stale.model_certificate) == ("inaccurate", None), name
            assert "changed after its last solve" in stale.advice
        if name in ("rows", "cones", "blocks"):
            model.pprint(io.StringIO())
            isotropic = transformation("isotropic").create_using(model)
            assert solved(isotropic).model_certificate.proves_optimal()
    assert caplog.records == []


@pytest.mark.parametrize("how", REMOVALS)
@pytest.mark.parametrize("name", ["bits", "received", "capacitance"])
def test_a_removed_variable_or_parameter_of_the_problem_is_refused(paper, name, how):
    solved(model := wp.build_model(paper))
    REMOVALS[how](model, name)
    with pytest.raises(wp.ScenarioError, match=f"{name}: the model needs this component"):
        wp.read_solution(model)


@pytest.mark.parametrize(
    "edit",
    [
        lambda m: m.helpers.add(4),
        lambda m: m.helpers.remove(3),
        lambda m: m.helpers.discard(3),
        lambda m: m.helpers.pop(),
        lambda m: m.helpers.clear(),
        lambda m: m.helpers.update([4]),
        lambda m: setattr(m, "helpers", [1, 2]),
        lambda m: m.clone().nodes.remove(3),
    ],
)
def test_the_sets_cannot_be_edited(paper, edit):
    with pytest.raises(wp.ScenarioError, match="this set cannot be edited"):
        edit(model := wp.build_model(paper))
    assert list(model.helpers) == [1, 2, 3]


@each_formulation
def test_a_block_is_read_only_after_a_solve_of_its_own(paper, formulation):
    both = pyo.ConcreteModel()
    both.first, both.inner = wp.build_model(paper, formulation), pyo.Block()
    both.inner.second = wp.build_model(paper, formulation)
    parts = both.first, both.inner.second
    both.first.bits[1].setub(2000)
    assert solved(both.first).model_certificate.proves_optimal()
    both.share = pyo.Constraint(expr=sum(part.sent_power for part in parts) <= 3)
    both.bits = pyo.Objective(expr=sum(part.total_bits.expr for part in parts), sense=pyo.maximize)
    for part in parts:
        part.total_bits.deactivate()
    pyo.assert_optimal_termination(pyo.SolverFactory(SOLVERS[formulation]).solve(both))
    for part in parts:
        with pytest.raises(ValueError, match="is a block of a larger model"):
            wp.read_solution(part)
    with pytest.raises(ValueError, match="its block first is"):
        wp.read_solution(both)
