"""The proof for a modeller's own changes, and the prices of a changed model."""

import runpy

import numpy as np
import pyomo.environ as pyo
import pytest
from model_support import LIMITS, SOLVERS, each_formulation, solved, transformation
from support import ROOT, close

import wpmec_pyomo as wp
from wpmec_pyomo.cones import ExpCone, PowerCone, PSDCone, SecondOrderCone
from wpmec_pyomo.primal.changes import _certificate


def aim(m, expression, sense=pyo.maximize):
    m.total_bits.deactivate()
    m.aim = pyo.Objective(expr=expression, sense=sense)


def limit(m, expression):
    m.mine = pyo.Constraint(expr=expression)


def least_energy(m):
    limit(m, sum(m.bits.values()) >= 1000)
    aim(m, sum(m.spent.values()), pyo.minimize)


def least_power(m):
    limit(m, sum(m.bits.values()) >= 9000)
    aim(m, m.sent_power, pyo.minimize)


def fairness(m):
    m.least = pyo.Var(bounds=(0, 1e5))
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
    monkeypatch.setattr(_certificate.Twin, "multipliers", lambda *_: None)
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


def unbounded_variable(m):
    fairness(m)
    m.least.setub(None)


@pytest.mark.parametrize(
    ("change", "phrase"),
    [
        (lambda m: limit(m, m.bits[1] ** 2 <= 4e6), "mine is not linear"),
        (lambda m: limit(m, m.spent[1] >= 1e-7), r"mine rewards a larger spent[1]"),
        (lambda m: limit(m, m.spent[1] == 1e-7), r"mine rewards a larger spent[1]"),
        (lambda m: limit(m, m.harvested[0] <= 1e-6), "mine rewards a smaller harvested[0]"),
        (lambda m: aim(m, m.spent[2]), "aim rewards a larger spent[2]"),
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
    }
    for name, edit in edits.items():
        edit(copy := model.clone())
        stale = wp.read_solution(copy)
        assert (stale.status, stale.model_certificate) == ("inaccurate", None)
        assert f"at {name}." in stale.advice


def test_random_changes_are_proved_and_no_bound_is_beaten(monkeypatch):
    monkeypatch.syspath_prepend(folder := ROOT / "examples" / "benchmarks")
    monkeypatch.setattr("os.environ", {"WPMEC_IPOPT": "embedded"})
    counts = runpy.run_path(str(folder / "changes.py"))["main"](4)
    assert (counts["both proved, and agreeing"], counts["a bound was beaten"]) == (4, 0)
