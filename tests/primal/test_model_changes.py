"""The proof for a modeller's own changes, and the prices of a changed model."""

import runpy

import numpy as np
import pyomo.environ as pyo
import pytest
from model_support import LIMITS, SOLVERS, aim, each_formulation, limit, solved, transformation
from support import ROOT, close

import wpmec_pyomo as wp
from wpmec_pyomo.cones import ExpCone, PowerCone, PSDCone, SecondOrderCone
from wpmec_pyomo.primal.changes import _certificate


def least_energy(m):
    limit(m, sum(m.bits.values()) >= 1000)
    aim(m, sum(m.spent.values()), pyo.minimize)


def least_power(m):
    limit(m, sum(m.bits.values()) >= 9000)
    aim(m, m.sent_power, pyo.minimize)


def fairness(m, bounds=(0, 1e5)):
    m.least = pyo.Var(bounds=bounds)
    m.fair = pyo.Constraint(m.nodes, rule=lambda m, k: m.least <= m.bits[k])
    aim(m, m.least)


def proportional_fairness(m):
    m.utility = pyo.Var(m.nodes, bounds=(0, 20))
    m.logs = ExpCone(m.nodes, rule=lambda m, k: (m.utility[k], 1, m.bits[k]))
    aim(m, sum(m.utility.values()))


LINEAR = {
    "a fixed load": lambda m: m.bits[1].fix(1000),
    "a fixed slot": lambda m: m.slot[2, 1].fix(0.002),
    "a slot held open": lambda m: m.slot[3, 3].setlb(0.05),
    "a helper switched off": lambda m: m.slot[2, 2].fix(0),
    "an equation": lambda m: limit(m, m.bits[1] == 2 * m.bits[2]),
    "a range": lambda m: limit(m, (100, m.bits[0] - m.bits[1] / 2, 200)),
    "joules kept": lambda m: limit(m, m.harvested[1] - m.spent[1] >= 5e-7),
    "exposure": lambda m: m.received[2].setub(5e-6),
    "entries of Q": lambda m: limit(m, m.q_real[1, 2] + m.q_imag[2, 3] >= 0.9),
    "rent": lambda m: aim(m, m.total_bits.expr - 3e4 * m.slot[1, 2] - 1e9 * m.spent[0] + 5),
    "least energy": least_energy,
    "least power": least_power,
    "fairness": fairness,
}
CONES = {
    "second order": lambda m: m.add_component("c", SecondOrderCone(3000, [m.bits[1], m.bits[2]])),
    "power": lambda m: m.add_component("c", PowerCone(m.bits[2], m.bits[3], m.bits[1], 0.3)),
    "semidefinite": lambda m: m.add_component(
        "c", PSDCone([[m.bits[0], m.bits[1]], [m.bits[1], 1e4 * m.slot[2, 1]]])
    ),
    "exponential": proportional_fairness,
}


def changed(scenario, formulation, change, scheme=None):
    model = wp.build_model(scenario, formulation, basis="full")
    if scheme:
        transformation(scheme).apply_to(model)
    change(model)
    return model


def assert_proved(model):
    solution = solved(model)
    proof, (objective,) = (
        solution.model_certificate,
        model.component_data_objects(pyo.Objective, True),
    )
    assert proof.proves_optimal(), solution.advice
    assert proof.objective == close(pyo.value(objective), 1e-5)
    assert solution.status == "restricted"
    return proof


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize("limits", [{}, LIMITS], ids=["ideal", "real"])
def test_both_formulations_prove_the_same_optimum(paper, name, limits):
    scenario = paper.replace(**limits)
    conic, nlp = (assert_proved(changed(scenario, f, LINEAR[name])) for f in SOLVERS)
    assert conic.objective == close(nlp.objective, 2e-6)


@pytest.mark.parametrize("name", CONES)
def test_cones_are_proved(paper, name):
    assert_proved(changed(paper, "conic", CONES[name]))


@each_formulation
@pytest.mark.parametrize("scheme", ["equal-time", "offload-only", "isotropic"])
def test_a_change_to_a_benchmark_is_proved(paper, formulation, scheme):
    assert_proved(changed(paper.replace(**LIMITS), formulation, least_energy, scheme))


@pytest.mark.parametrize("scheme", [None, "equal-time", "isotropic"])
def test_terms_in_what_is_stored_or_fixed_enter_the_bound(paper, scheme):
    """Helper 3 has a store and a harvester that saturates; helper 2's harvester is linear."""

    def change(m):
        supply = 2e9 * m.harvested[3] - 1e9 * m.harvested[2] + 1e8 * m.received[1]
        aim(m, m.total_bits.expr + supply - 1e9 * m.spent[3] - 3e4 * m.slot[1, 2])

    assert_proved(changed(paper.replace(**LIMITS), "conic", change, scheme))


def test_a_cap_by_hand_meets_the_same_cap_as_data(paper):
    """The dual method knows nothing of changed models, so this checks the bound from outside."""
    right = wp.solve(paper.replace(max_cpu_frequency=[None, 5e7, None, None]), tolerance=1e-11)
    model = changed(paper, "nlp", lambda m: limit(m, m.bits[1] <= 5e4 * m.slot[1, 2]))
    solution = solved(model)
    assert right.total_bits <= solution.model_certificate.bound <= right.total_bits * (1 + 1e-6)
    for name in ("energy_prices", "received_prices", "time_prices", "power_price"):
        assert getattr(solution, name) == close(getattr(right, name), 2e-3)


@pytest.mark.parametrize("name", [*LINEAR, *CONES])
def test_no_multipliers_give_a_bound_that_is_beaten(paper, name, monkeypatch):
    model = changed(paper.replace(**LIMITS), "conic", (LINEAR | CONES)[name])
    best, duals = solved(model).model_certificate, list(model.dual.items())
    sign = -1 if name.startswith("least") else 1
    monkeypatch.setattr(_certificate.AuxiliaryProgram, "multipliers", lambda *_: None)
    rng = np.random.default_rng(0)
    for noise in (1e-6, 1e-2, 2.0):
        for part, dual in duals:
            model.dual[part] = dual * rng.normal(1, noise, np.shape(dual))
        rough = wp.read_solution(model, tolerance=0.9).model_certificate
        assert sign * (rough.bound - best.objective) >= -1e-8 * abs(best.objective)


@each_formulation
def test_the_prices_are_the_changed_models_own(paper, formulation):
    for cap in (lambda m: m.bits[1].setub(2000), lambda m: limit(m, m.bits[1] ** 2 <= 4e6)):
        model = changed(paper, formulation, cap)
        solution, model.max_power = solved(model), 3.003
        slope = (solved(model).total_bits - solution.total_bits) / 0.003
        assert solution.power_price == close(slope, 5e-3) == close(2155, 5e-3)
        reopened = wp.Solution.from_dict(solution.to_dict())
        assert (reopened.power_price, reopened.gap) == (solution.power_price, solution.gap)


@each_formulation
def test_the_least_energy_is_found_without_help_in_scaling(paper, formulation):
    assert assert_proved(changed(paper, formulation, least_energy)).bound == close(3.8205e-9, 1e-4)


def least_energy_in_place(m):
    limit(m, sum(m.bits.values()) >= 1000)
    m.total_bits.expr, m.total_bits.sense = sum(m.spent.values()), pyo.minimize


def capped(m, most):
    limit(m, m.bits[1] <= 2000)
    m.far = pyo.Constraint(expr=m.bits[2] <= most)
    m.bits[3].setub(most)


def any_point(m):
    limit(m, m.bits[0] >= 1000)
    aim(m, 0)


@each_formulation
@pytest.mark.parametrize(
    ("change", "best"),
    [
        (least_energy_in_place, 3.820502e-9),
        (lambda m: m.total_bits.set_value(1e-9 * m.total_bits.expr), 21665.535e-9),
        (lambda m: m.total_bits.set_value(1e9 * m.total_bits.expr), 21665.535e9),
        (lambda m: capped(m, 1e18), 17842.273),
        (lambda m: m.bits.setub(1), 4),
        (lambda m: limit(m, sum(m.spent.values()) <= 1e-10), 1e7 ** (1 / 3)),
        (lambda m: fairness(m, (0, 1e12)), 5122.0243),
        (lambda m: fairness(m, (0, None)), 5122.0243),
        (lambda m: fairness(m, (-1e9, 1e9)), 5122.0243),
        (any_point, 0),
    ],
)
def test_changes_of_any_size_are_solved_and_proved(paper, formulation, change, best):
    proof = solved(changed(paper, formulation, change)).model_certificate
    assert proof.proves_optimal()
    assert proof.bound == close(best, 2e-6)


@each_formulation
def test_a_row_far_below_its_variables_sizes_is_met(paper, formulation):
    model = wp.build_model(paper, formulation)
    model.brief = pyo.Constraint(model.helpers, rule=lambda m, k: m.slot[k, 1] <= 1e-5)
    assert assert_proved(model).violation < 1e-7


def test_an_antenna_switched_off_is_an_antenna_less(paper):
    right = wp.solve(paper.replace(energy_channels=paper.energy_channels[:, 1:]))
    model = changed(paper, "nlp", lambda m: limit(m, m.antenna_power[1] <= 0))
    assert assert_proved(model).bound == close(right.total_bits, 2e-6)


def test_a_wide_bound_does_not_hide_a_broken_constraint(paper):
    model = changed(paper, "conic", lambda m: fairness(m, (0, 1e12)))
    solved(model)
    for entry in (*model.q_real.values(), *model.q_imag.values()):
        entry.value *= 0.9  # The loads are then trimmed, and fall below `least`.
    model.solutions.clear()
    solution = wp.read_solution(model)
    assert solution.bits.min() < 0.99 * model.least.value
    assert not solution.model_certificate.proves_optimal(1e-2)
    assert " at fair[" in solution.advice


def unbounded_variable(m):
    fairness(m)
    m.least.bounds = None, None


@pytest.mark.parametrize(
    ("change", "phrase"),
    [
        (lambda m: limit(m, m.bits[1] ** 2 <= 4e6), "mine is not linear"),
        (lambda m: limit(m, m.spent[1] >= 1e-7), r"mine rewards a larger spent[1]"),
        (lambda m: limit(m, m.spent[1] == 1e-7), r"mine rewards a larger spent[1]"),
        (lambda m: limit(m, m.harvested[0] <= 1e-6), "mine rewards a smaller harvested[0]"),
        (lambda m: aim(m, m.spent[2]), "aim rewards a larger spent[2]"),
        (lambda m: setattr(m, "c", SecondOrderCone(m.spent[1], [1e-7])), "c rewards a larger"),
        (lambda m: limit(m, m.airtime[1, 1] <= 1e-3), "mine uses airtime[1,1]"),
        (lambda m: m.laws.cpu_energy[1].setub(1e-7), "laws.cpu_energy[1] is internal"),
        (lambda m: m.laws.frequency_cap[0].deactivate(), "laws.frequency_cap[0] is the problem's"),
        (lambda m: m.spent[3].set_value(m.spent[3].expr / 2), "spent[3] is the problem's own"),
        (
            lambda m: m.laws.computing[0].set_value((1, 1, 0, 0.5)) or m.bits[0].setub(9),
            "computing",
        ),
        (lambda m: setattr(m.bits[3], "domain", pyo.Reals), "bits[3] has lost a bound"),
        (unbounded_variable, "least needs a lower and an upper bound"),
    ],
)
def test_a_change_outside_the_class_is_named_and_gets_no_proof(paper, change, phrase):
    solution = solved(changed(paper.replace(**LIMITS), "conic", change))
    assert solution.model_certificate is None
    assert phrase in solution.advice


@each_formulation
def test_any_edit_after_the_solve_is_noticed(paper, formulation):
    model = wp.build_model(paper, formulation)
    model.most = pyo.Param(mutable=True, initialize=2000)
    model.share = pyo.Expression(expr=model.bits[1])
    limit(model, model.share <= model.most)
    assert solved(model).status == "restricted"
    edits = {
        "most": lambda m: m.most.set_value(5000),
        "max_power": lambda m: m.max_power.set_value(3.000001),
        "bits[2]": lambda m: m.bits[2].setub(1e5),
        "slot[1,1]": lambda m: m.slot[1, 1].fix(),
        "share": lambda m: m.share.set_value(m.bits[1] / 2),
        "mine": lambda m: m.mine.set_value(m.bits[1] <= 2500),
        "total_bits": lambda m: m.total_bits.set_value(m.bits[0]),
        "bits[0]": lambda m: m.bits[0].set_value(1),
        "one": lambda m: setattr(m, "one", pyo.SOSConstraint(var=m.bits, sos=1)),
    }
    for name, edit in edits.items():
        edit(copy := model.clone())
        stale = wp.read_solution(copy)
        assert (stale.status, stale.model_certificate) == ("inaccurate", None)
        assert f"at {name}." in stale.advice


@each_formulation
def test_an_edit_before_results_are_loaded_is_noticed(paper, formulation):
    model = changed(paper, formulation, lambda m: m.bits[1].setub(2000))
    results = pyo.SolverFactory(SOLVERS[formulation]).solve(model, load_solutions=False)
    model.bits[1].setub(5000)
    model.solutions.load_from(results)
    assert "after its last solve, at bits[1]" in wp.read_solution(model).advice


def test_a_scheme_that_contradicts_a_bound_is_named(paper):
    model = changed(paper, "conic", lambda m: m.bits[1].setlb(100), "local-only")
    said = pyo.SolverFactory("clarabel").solve(model).solver
    assert said.termination_condition == "infeasible"
    assert said.message == "bits[1] is fixed outside its bounds"


def test_an_unused_variable_that_is_fixed_outside_its_bounds_is_named(paper):
    def edit(m):
        m.bits[1].setub(2000)
        m.spare = pyo.Var(bounds=(0, 1))
        m.spare.fix(2, skip_validation=True)

    model = changed(paper, "conic", edit)
    pyo.SolverFactory("clarabel").solve(model)
    found = wp.read_solution(model)
    assert found.status == "inaccurate"
    assert "break spare. It is fixed outside its bounds" in found.advice


def test_random_changes_are_proved_and_no_bound_is_beaten(monkeypatch):
    monkeypatch.syspath_prepend(folder := ROOT / "examples" / "benchmarks")
    monkeypatch.setattr("os.environ", {"WPMEC_IPOPT": "embedded"})
    counts = runpy.run_path(str(folder / "changes.py"))["main"](4, 1)
    assert (counts["both proved, and agreeing"], counts["a bound was beaten"]) == (5, 0)
