"""build_model, the transformations and read_solution, in both formulations."""

import numpy as np
import pyomo.environ as pyo
import pytest
from support import SCHEMES, assert_feasible, case_scenario, close

import wpmec_pyomo as wp
import wpmec_pyomo.plugins
from wpmec_pyomo.cones import SecondOrderCone

FORMULATIONS = {"scs": "conic", "clarabel": "conic", "wpmec.ipopt": "nlp"}


@pytest.fixture(params=FORMULATIONS)
def solver(request):
    return pyo.SolverFactory(request.param)


@pytest.fixture
def model(paper, solver):
    return wp.build_model(paper, FORMULATIONS[solver.name])


def transformation(scheme):
    return pyo.TransformationFactory(f"wpmec.{scheme.replace('-', '_')}", exception=True)


def solved(solver, model):
    pyo.assert_optimal_termination(solver.solve(model))
    return wp.read_solution(model)


def state(model):
    return [(v.name, v.value, v.fixed) for v in model.component_data_objects(pyo.Var)]


def test_a_plain_solve_is_right_and_in_si_units(model, solver, optimum):
    assert solved(solver, model).status == "optimal"
    assert pyo.value(model.total_bits) == close(optimum.total_bits)
    assert [model.bits[k].value for k in range(4)] == close(optimum.bits, 1e-3)
    assert model.slot[2, 3].value == close(optimum.slots[1, 2], 1e-3)
    assert [model.dual[c] for c in model.energy_budget.values()] == close(
        optimum.energy_prices, 1e-3
    )
    assert model.dual[model.power_budget] == close(optimum.power_price, 1e-3)
    assert model.dual[model.time_budget[1]] == close(optimum.time_prices[0], 1e-3)


@pytest.mark.parametrize("scheme", SCHEMES[1:])
def test_a_transformation_only_fixes_variables_and_can_be_undone(paper, model, solver, scheme):
    model.slot[1, 1].fix(0.01)
    before, parts = state(model), [part.name for part in model.component_objects(active=True)]
    token = transformation(scheme).apply_to(model)
    assert [part.name for part in model.component_objects(active=True)] == parts
    twin = model.clone()
    transformation(scheme).apply_to(model, reverse=token)
    assert state(model) == before
    solution = solved(solver, twin)
    assert (solution.status, solution.scheme) == ("optimal", scheme)
    assert solution.total_bits == close(wp.solve(paper, scheme=scheme).total_bits)


def test_create_using_and_reversing_leave_the_joint_problem(model, solver, optimum):
    local_only = transformation("local-only")
    assert solved(solver, local_only.create_using(model)).scheme == "local-only"
    token = local_only.apply_to(model)
    with pytest.raises(NotImplementedError, match="clones"):
        local_only.apply_to(model.clone(), reverse=token)
    solved(solver, model)
    local_only.apply_to(model, reverse=token)
    solution = solved(solver, model)
    assert (solution.scheme, solution.status) == ("joint", "optimal")
    assert solution.total_bits == close(optimum.total_bits)


def test_the_scheme_is_known_without_helpers(solver):
    model = wp.build_model(case_scenario("edge/no-helpers"), FORMULATIONS[solver.name])
    assert solved(solver, transformation("equal-time").create_using(model)).scheme == "equal-time"


def add_constraint(m):
    m.cap = pyo.Constraint(expr=m.bits[1] <= 2000)


def add_in_a_block(m):
    m.mine = pyo.Block()
    m.mine.cap = pyo.Constraint(expr=m.bits[1] <= 2000)


@pytest.mark.parametrize(
    "cap",
    [
        add_constraint,
        add_in_a_block,
        lambda m: m.bits[1].setub(2000),
        lambda m: m.bits[1].fix(2000),
    ],
)
def test_a_modellers_cap_is_honoured_and_called_restricted(model, solver, optimum, cap):
    cap(model)
    for each in (model.clone(), model):
        solution = solved(solver, each)
        assert solution.status == "restricted"
        assert solution.bits[1] == close(2000)
        assert solution.total_bits == close(pyo.value(each.total_bits))
        assert solution.upper_bound >= optimum.total_bits
        assert_feasible(solution)


def test_ipopt_does_not_call_a_feasible_model_infeasible():
    model = wp.build_model(case_scenario("figure/007"), "nlp")
    assert solved(pyo.SolverFactory("wpmec.ipopt"), model).status == "optimal"


def test_a_cap_that_does_not_bind_is_still_optimal(model, solver):
    model.cap = pyo.Constraint(expr=model.bits[1] <= 1e5)
    assert solved(solver, model).status == "optimal"


def test_a_modellers_cone_is_honoured(paper):
    model = wp.build_model(paper)
    model.fair = SecondOrderCone(3000, [model.bits[k] for k in model.helpers])
    solution = solved(pyo.SolverFactory("clarabel"), model)
    assert solution.status == "restricted"
    assert np.linalg.norm(solution.bits[1:]) == close(3000)


def test_a_helper_can_be_switched_off_by_its_slots(paper, model, solver):
    for i in (1, 2, 3):
        model.slot[2, i].fix(0)
    without = wp.solve(paper.replace(link_gains=paper.link_gains * [1, 0, 1]))
    solution = solved(solver, model)
    assert (solution.status, solution.idle_helpers) == ("restricted", [2])
    assert solution.total_bits == close(without.total_bits)


def test_a_loosened_model_is_never_called_optimal_with_too_many_bits(model, solver, optimum):
    model.power_budget.set_value(model.power_budget.body <= 6)
    solution = solved(solver, model)
    assert solution.total_bits <= optimum.upper_bound
    assert solution.status == "inaccurate"
    assert "loosen" in solution.advice


def test_an_unsolved_or_infeasible_model_has_failed(model, solver):
    assert wp.read_solution(model).status == "failed"
    model.demand = pyo.Constraint(expr=model.bits[0] >= 1e5)
    assert not pyo.check_optimal_termination(solver.solve(model))
    assert wp.read_solution(model).status == "failed"


def test_values_from_before_a_change_are_not_passed_off_as_current(model, solver):
    solved(solver, model)
    add_constraint(model)
    stale = wp.read_solution(model)
    assert stale.status == "inaccurate"
    assert "break cap" in stale.advice
    assert solved(solver, model).status == "restricted"
    model.cap.deactivate()
    assert wp.read_solution(model).status == "inaccurate"


def test_the_full_basis_lets_single_antennas_be_constrained(paper, solver):
    scenario = paper.replace(energy_channels=np.c_[paper.energy_channels, [1e-3, 2e-3j, 0, 1e-3]])
    model = wp.build_model(scenario, FORMULATIONS[solver.name], basis="full")
    assert solved(solver, model).total_bits == close(wp.solve(scenario).total_bits)
    model.each = pyo.Constraint(range(1, 6), rule=lambda m, n: m.antenna_power[n] <= 0.6)
    solution = solved(solver, model)
    assert solution.status == "restricted"
    assert solution.covariance.diagonal().real == close(0.6, 1e-5)


def test_the_two_formulations_share_their_names(paper):
    shared = ("bits", "slot", "harvested", "spent", "energy_budget", "time_budget", "total_bits")
    conic, nlp = (wp.build_model(paper, name) for name in ("conic", "nlp"))
    assert all(list(conic.component(n)) == list(nlp.component(n)) for n in shared)


@pytest.mark.parametrize("name", ["paper/000", "edge/helper-with-zero-link"])
@pytest.mark.parametrize("scheme", SCHEMES[1:])
def test_the_nl_writer_meets_no_invalid_number(tmp_path, name, scheme, caplog):
    model = transformation(scheme).create_using(wp.build_model(case_scenario(name), "nlp"))
    model.write(str(tmp_path / "model.nl"))
    text = (tmp_path / "model.nl").read_text()
    assert "nnan" not in text
    assert "ninf" not in text
    assert "evaluat" not in caplog.text


def test_a_spurious_stationary_point_is_answered_with_a_restart(paper, optimum, monkeypatch):
    from wpmec_pyomo.primal.model import _scaling

    usual = _scaling.starting_factor

    def one_beam_first(channels, sizes, columns, structure):
        kept = np.arange(columns) < (columns if structure.extra_columns else 1)
        return usual(channels, sizes, columns, structure) * kept

    monkeypatch.setattr(_scaling, "starting_factor", one_beam_first)
    scenario = next(
        s.scenario
        for s in wp.solve_many(wp.draw_scenarios(draws=200), tolerance=1e-9)
        if len(s.beam_powers) > 1 and s.beam_powers[1] > 0.5
    )
    solution = wp.solve(scenario, "nlp")
    assert solution.history[0]["lower_bound"] < solution.total_bits * (1 - 1e-5)
    assert solution.status == "optimal"


def test_bad_arguments_are_refused(paper):
    with pytest.raises(wp.ScenarioError, match="choose from conic, nlp"):
        wp.build_model(paper, "sdp")
    with pytest.raises(wp.TooLargeError, match="use the method dual"):
        wp.build_model(paper.replace(energy_channels=np.ones((4, 200))), basis="full")
    with pytest.raises(ValueError, match="not a model from"):
        wp.read_solution(pyo.ConcreteModel())
