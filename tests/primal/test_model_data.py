"""A model's parameters, its devices and its schemes, against the dual method."""

import io
import pickle
import re
import textwrap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from model_support import LIMITS, each_formulation, solved, transformation
from support import ROOT, close

import wpmec_pyomo as wp
from wpmec_pyomo.physics._schemes import BASELINES
from wpmec_pyomo.primal.model import _cache
from wpmec_pyomo.scenario._keys import MODEL_PARAMETERS

SCHEMES = [row.name for row in BASELINES if not row.exclusive]
SCHEMES += ["user-beam+offload-only+equal-time"]


@pytest.fixture(scope="module")
def limited(paper):
    return paper.replace(**LIMITS)


def assert_optimum_of(solution, scenario, scheme="joint"):
    assert (solution.status, solution.scheme, solution.scenario) == ("optimal", scheme, scenario)
    assert solution.model_certificate is None
    assert solution.total_bits == close(wp.solve(scenario, scheme=scheme).total_bits, 2e-6)


@each_formulation
def test_every_parameter_may_change_a_hundredfold(paper, limited, formulation):
    for scenario in (paper, limited):
        model = wp.build_model(scenario, formulation)
        keys = [
            key
            for key in MODEL_PARAMETERS
            if hasattr(model, key) == (scenario is paper or key in LIMITS)
        ]
        for key in filter(lambda key: hasattr(model, key), keys):
            before = (parameter := model.component(key)).extract_values()
            factors = {"harvest_efficiency": [0.01], "snr_gap": [100]}.get(key, [0.01, 100])
            for factor in factors:
                parameter.store_values({k: factor * number for k, number in before.items()})
                name = "link_gains" if key == "link_gain" else key
                column = np.nan_to_num(factor * getattr(scenario, name), posinf=np.nan)
                given = np.where(np.isnan(column), None, column).tolist()
                assert_optimum_of(solved(model), scenario.replace(**{name: given}))
            parameter.store_values(before)


@each_formulation
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_scheme_follows_the_parameters_and_is_undone(limited, formulation, scheme):
    model = wp.build_model(limited, formulation)
    tokens = [(part, transformation(part).apply_to(model)) for part in scheme.split("+")]
    model.block_duration, model.max_power = 0.02, 10
    changed = limited.replace(block_duration=0.02, max_power=10)
    assert_optimum_of(solution := solved(model), changed, scheme)
    if "isotropic" in scheme:
        assert solution.covariance == pytest.approx(2.5 * np.eye(4))
    for part, token in reversed(tokens):
        transformation(part).apply_to(model, reverse=token)
    assert_optimum_of(solved(model), changed)


@pytest.mark.parametrize(
    ("first", "second"),
    [("isotropic", "user-beam"), ("local-only", "offload-only"), ("equal-time", "local-only")],
)
def test_the_later_of_two_rival_benchmarks_wins_until_it_is_undone(paper, first, second):
    model = wp.build_model(paper)
    transformation(first).apply_to(model)
    token = transformation(second).apply_to(model)
    assert_optimum_of(solved(model), paper, second)
    model.block_duration, model.max_power = 1, 1
    transformation(second).apply_to(model, reverse=token)
    assert_optimum_of(solved(model), paper.replace(block_duration=1, max_power=1), first)


@each_formulation
def test_a_constraint_on_q_under_fixed_beams_is_refused_by_name(paper, formulation):
    model = wp.build_model(paper, formulation, basis="full")
    model.first_antenna = pyo.Constraint(expr=model.antenna_power[1] <= 0.1)
    transformation("isotropic").apply_to(model)
    with pytest.raises(wp.ScenarioError, match="first_antenna: is about Q"):
        solved(model)


@pytest.mark.parametrize(
    ("key", "index", "number", "phrase"),
    [
        ("max_power", None, -1, "max_power"),
        ("bandwidth", None, float("nan"), "bandwidth: must be a finite number"),
        ("bandwidth", None, "2 MHz", "in SI units"),
        ("harvest_efficiency", 1, 1.5, "harvest_efficiency"),
        ("max_cpu_frequency", 0, None, "to lift a limit"),
        ("link_gain", 2, 0, "link_gain: .* helper 2 becomes unable"),
        ("result_ratio", None, 0, "result_ratio: .* cease to send"),
        ("max_power", None, 0, "max_power: .* switched off"),
    ],
)
def test_a_refused_value_leaves_the_model_as_it_was(limited, key, index, number, phrase):
    model = wp.build_model(limited)
    with pytest.raises(wp.ScenarioError, match=phrase):
        model.component(key)[index] = number
    assert solved(model).scenario == limited


def test_a_helper_without_a_link_stays_idle(paper):
    model = wp.build_model(scenario := paper.replace(link_gains=paper.link_gains * [1, 0, 1]))
    with pytest.raises(wp.ScenarioError, match="helper 2 becomes able"):
        model.link_gain[2] = 1e-5
    model.bits[2].setub(1e4)
    assert_optimum_of(solved(model), scenario)


@pytest.mark.parametrize("key", ["stored_energy", "snr_gap", "harvester", "energy_channels"])
def test_a_key_without_a_parameter_is_refused_by_name(paper, key):
    setattr(model := wp.build_model(paper), key, 2.0)
    with pytest.raises(wp.ScenarioError, match=f"{key}: this model has no such parameter"):
        solved(model)


def test_a_new_parameter_under_a_keys_name_needs_a_constraint_that_uses_it(paper):
    model = wp.build_model(paper)
    model.max_cpu_frequency = pyo.Param(initialize=5e7, mutable=True)
    with pytest.raises(wp.ScenarioError, match="max_cpu_frequency: this model has no such"):
        solved(model)
    cycles = model.max_cpu_frequency * model.slot[1, 2]
    model.cap = pyo.Constraint(expr=1000 * model.bits[1] <= cycles)
    assert solved(model).model_certificate.proves_optimal()
    model.cap.deactivate()
    assert_optimum_of(solved(model), paper)


def test_values_stored_unchecked_are_still_followed(paper):
    model = wp.build_model(paper)
    model.noise_power.store_values(2e-9, check=False)
    assert_optimum_of(solved(model), paper.replace(noise_power=2e-9))


@each_formulation
def test_copies_have_their_own_data_and_remember_their_solve(limited, formulation):
    model = transformation("equal-time").create_using(wp.build_model(limited, formulation))
    solved(model)
    for copy in (model.clone(), pickle.loads(pickle.dumps(model))):
        assert_optimum_of(wp.read_solution(copy), limited, "equal-time")
        copy.block_duration = 1
        assert "block_duration" in wp.read_solution(copy).advice
        assert_optimum_of(solved(copy), limited.replace(block_duration=1), "equal-time")
    assert_optimum_of(wp.read_solution(model), limited, "equal-time")


@each_formulation
def test_the_printed_model_has_names_and_only_the_limits_that_are_set(paper, limited, formulation):
    def printed(scenario):
        wp.build_model(scenario, formulation).pprint(stream := io.StringIO())
        return stream.getvalue()

    plain, words = printed(paper), [*LIMITS.keys() - {"harvester"}, "airtime", "_cap"]
    assert "capacitance[0]*cycles_per_bit[0]**3" in plain
    assert [word for word in words if word in plain] == []
    assert all(word in printed(limited) for word in words)
    model = wp.build_model(limited, formulation)
    assert list(model.circuit_power) == [0, 2]
    assert list(model.airtime) == [(1, 1), (2, 1), (2, 3), (3, 1)]


def test_a_data_file_takes_limits_and_the_abstract_model_takes_rules(paper, tmp_path):
    text = (ROOT / "models" / "paper.dat").read_text().replace("# param", "param")
    (path := tmp_path / "own.dat").write_text(text)
    abstract = wp.abstract_model()
    abstract.least = pyo.Var(bounds=(100, 1e5))
    abstract.floor = pyo.Constraint(rule=lambda m: m.bits[0] >= m.least)
    instance = abstract.create_instance(str(path))
    instance.max_power = 6
    solution = solved(instance)
    expected = paper.replace(
        max_power=6,
        snr_gap=2,
        max_cpu_frequency=[None, 5e7, None, None],
        harvester=["rational", None, None, None],
        saturation_power=[1e-4, None, None, None],
    )
    assert solution.total_bits == close(wp.solve(expected).total_bits, 2e-6)
    assert solution.model_certificate.proves_optimal()


@each_formulation
def test_an_answer_can_come_back_through_scale_model(paper, formulation):
    model, scaling = (
        wp.build_model(paper, formulation),
        pyo.TransformationFactory("core.scale_model"),
    )
    solved(model)
    model.max_power = 6
    scaled = scaling.create_using(model)
    scaled.del_component("scaled_scaling_factor")
    with pytest.raises(ValueError, match="out of SI units"):
        solved(scaled) if formulation == "conic" else wp.read_solution(scaled)
    pyo.SolverFactory("clarabel" if formulation == "conic" else "wpmec.ipopt").solve(scaled)
    scaling.propagate_solution(scaled, model)
    assert_optimum_of(wp.read_solution(model), paper.replace(max_power=6))


@pytest.mark.parametrize("method", ["conic", "nlp", "split"])
@pytest.mark.parametrize("scheme", ["joint", "offload-only", "isotropic+equal-time"])
def test_each_method_solves_real_devices(limited, method, scheme):
    solution = wp.solve(limited, method, None if method == "nlp" else "clarabel", scheme)
    assert_optimum_of(solution, limited, scheme)
    assert solution.solver_bits == close(solution.total_bits, 1e-5)
    assert 0 <= solution.solver_violation < 1e-5


@pytest.mark.parametrize("solver", ["clarabel", "ipopt"])
def test_no_digit_depends_on_what_a_kept_model_held(paper, solver):
    scenarios = [
        scenario.replace(bandwidth=10.0 ** (5 + n), max_power=1 + n)
        for n, scenario in enumerate(wp.draw_scenarios(draws=4))
    ]

    def digits(scenario):
        solution = wp.solve(scenario, solver=solver)
        return solution.bits.tolist(), solution.upper_bound, solution.iterations

    fresh = [_cache._CACHE.clear() or digits(scenario) for scenario in scenarios]
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(digits, scenarios * 2)) == fresh * 2


@each_formulation
@pytest.mark.parametrize("scheme", ["joint", "equal-time", "user-beam"])
def test_a_formulation_is_right_before_any_repair(limited, formulation, scheme):
    """Repair and tightening would hide a wrong law, so this reads only the model."""
    model, right = (
        wp.build_model(limited, formulation),
        wp.solve(limited, None, None, scheme, 1e-11),
    )
    if scheme != "joint":
        transformation(scheme).apply_to(model)
    solved(model)

    def values(component):
        return [pyo.value(member) for member in component.values()]

    def duals(component):
        return np.array([model.dual[member] for member in component.values()])

    assert pyo.value(model.total_bits) == close(right.total_bits)
    assert values(model.bits) == pytest.approx(right.bits, abs=1e-4 * right.total_bits)
    worth = duals(model.energy_budget) * right.harvested_energy / right.total_bits
    expected = right.energy_prices * right.harvested_energy / right.total_bits
    assert worth == pytest.approx(expected, abs=1e-4)
    binds = expected > 1e-3
    spent = right.computing_energy + right.transmit_energy
    assert np.array(values(model.spent))[binds] == close(spent[binds], 1e-3)
    if scheme == "joint":
        noise = 1e-7 * right.total_bits / 0.1  # Helper 3 has time to spare, so its price is 0.
        assert duals(model.time_budget) == pytest.approx(right.time_prices, rel=1e-3, abs=noise)
        assert duals(model.power_budget) == close([right.power_price], 1e-3)
        assert duals(model.reception) / 0.1 == pytest.approx(
            right.received_prices, abs=1e-3 * right.received_prices.max()
        )


@pytest.mark.parametrize("solver", ["appsi_ipopt", "multistart", "trustregion"])
def test_a_pyomo_solver_of_another_kind_is_refused_with_its_cause(paper, solver, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(wp.ScenarioError, match=solver):
        wp.solve(paper, solver=solver)


def test_the_manual_shows_the_declarations_as_they_are():
    page = (ROOT / "docs" / "modelling.md").read_text("utf-8")
    files = (ROOT / "wpmec_pyomo" / "primal" / "model").glob("*.py")
    source = re.sub(r": (Any|int)| -> Any", "", "".join(f.read_text("utf-8") for f in files))
    declarations = page.split("```text\n")[1].split("```")[0].split("\n\n")
    assert len(declarations) > 5
    assert [d for d in declarations if textwrap.indent(d, "    ") not in source] == []
