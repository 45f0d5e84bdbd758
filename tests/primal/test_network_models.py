"""Models and methods for several users, against the dual method."""

import io
import os
import pickle
import shutil

import numpy as np
import pyomo.environ as pyo
import pytest
from model_support import SOLVERS, each_formulation, solved, transformation
from support import ROOT, close, network_scenario, networks

import wpmec_pyomo as wp

DATA_TEXT = (ROOT / "models" / "network.dat").read_text()
CONVEX = ("joint", "equal-time", "local-only", "offload-only", "isotropic", "user-beam+equal-time")
each_method = pytest.mark.parametrize(
    ("method", "solver"), [("conic", "clarabel"), ("nlp", "ipopt"), ("split", "clarabel")]
)


@pytest.fixture(scope="module")
def network():
    """The scenario of models/network.dat."""
    channels = [
        [5.1e-3 + 1.3e-3j, -2.2e-3 + 3.8e-3j],
        [1.4e-3 - 2.0e-3j, 2.9e-3 + 0.6e-3j],
        [-1.1e-3 + 0.9e-3j, 0.8e-3 + 1.5e-3j],
        [2.6e-3 - 0.7e-3j, 1.0e-3 - 3.1e-3j],
        [0, 0],
    ]
    return wp.Scenario(
        block_duration=0.1,
        max_power=3,
        bandwidth=1e6,
        result_ratio=0.1,
        harvest_efficiency=0.6,
        capacitance=1e-28,
        cycles_per_bit=1000,
        noise_power=1e-9,
        energy_channels=channels,
        link_gains=[[2e-5, 4e-5], [1e-4, 1e-5], [3e-4, 2e-6]],
        users=3,
        weight=[2, 1, 1],
        mains_powered=[False, True],
        max_cpu_frequency=[None] * 4 + [2e9],
        charging="time-shared",
        objective="max-min",
    )


def assert_optimum_of(solution, scenario, scheme="joint", **keywords):
    assert (solution.status, solution.scheme, solution.scenario) == ("optimal", scheme, scenario)
    assert solution.model_certificate is None
    expected = wp.solve(scenario, scheme=scheme, **keywords).objective
    assert solution.objective == close(expected, 2e-6)


def printed(model):
    model.pprint(stream := io.StringIO())
    return stream.getvalue()


def names(model):
    return {part.local_name for part in model.component_objects()}


@pytest.mark.parametrize("solver", ["clarabel", "ipopt"])
@pytest.mark.parametrize(("seed", "scheme"), list(enumerate(CONVEX)))
def test_conic_and_nlp_meet_the_dual_method(solver, seed, scheme):
    for scenario in networks(2, seed, most_users=3, most_helpers=2):
        assert_optimum_of(wp.solve(scenario, solver=solver, scheme=scheme), scenario, scheme)


@pytest.mark.parametrize(
    ("scheme", "charging"),
    [("joint", "separate-band"), ("equal-time", "time-shared"), ("user-beam", "time-shared")],
)
def test_split_meets_the_dual_method(network, scheme, charging):
    scenario = network.replace(charging=charging)
    solution = wp.solve(scenario, "split", solver="clarabel", scheme=scheme)
    assert_optimum_of(solution, scenario, scheme)


def test_nlp_tries_other_starts_where_ipopts_own_stalls():
    scenario = network_scenario("harsh/004")
    assert_optimum_of(wp.solve(scenario, "nlp", scheme="offload-only"), scenario, "offload-only")


@each_method
def test_given_routes_and_a_search(network, method, solver):
    routes = np.array([[1, 0, 1], [0, 1, 0], [1, 1, 0]], bool)
    solution = wp.solve(network, method, solver=solver, routes=routes)
    assert_optimum_of(solution, network, routes=routes)
    assert not solution.bits[~routes].any()
    summed = network.replace(objective="sum")
    solution = wp.solve(summed, method, solver=solver, scheme="isotropic+binary")
    assert_optimum_of(solution, summed, "isotropic+binary")


@each_method
def test_users_with_full_stores_never_charge(network, method, solver):
    scenario = network.replace(stored_energy=[0.01] * 4 + [None], objective="sum")
    assert_optimum_of(solution := wp.solve(scenario, method, solver=solver), scenario)
    assert solution.charging_time < 1e-5


def test_scs_and_a_cached_model_with_other_channels(network):
    for scale in (1, 2):
        scenario = network.replace(energy_channels=scale * network.energy_channels)
        for scheme in ("joint", "isotropic+equal-time"):
            assert_optimum_of(wp.solve(scenario, solver="scs", scheme=scheme), scenario, scheme)


@each_formulation
def test_the_components(paper, network, formulation):
    m = wp.build_model(network, formulation)
    assert (list(m.users), list(m.helpers)) == ([0, 1, 2], [3, 4])
    assert list(m.bits) == list(m.routes) == [(u, n) for u in range(3) for n in (u, 3, 4)]
    assert list(m.energy_budget) == list(m.received) == [0, 1, 2, 3]
    assert (m.link_gain[2, 3].value, m.weight[0].value) == (3e-4, 2)
    assert "mean over the block" in printed(m)
    solution = solved(m)
    assert pyo.value(m.objective) == close(solution.objective)
    assert pyo.value(m.bits_per_user[0]) == close(2 * solution.objective)
    assert m.charging_time.value == close(solution.charging_time)
    assert pyo.value(m.sent_power) == close(3 * solution.charging_time / 0.1)
    of_one_user = printed(wp.build_model(paper, formulation))
    for word in ("users", "route", "weight", "charging", "t_c", "mean", "fair", "mains"):
        assert word not in of_one_user


@each_formulation
@pytest.mark.parametrize(
    "changes",
    [
        {"charging": "time-shared", "harvester": "rational", "saturation_power": 2e-5},
        {"charging": "time-shared", "harvester": "clipped", "saturation_power": 2e-5},
        {"mains_powered": [True, False, False], "max_transmit_power": [None, 1e-6, None, None]},
    ],
)
def test_a_single_user_may_have_the_new_keys(paper, formulation, changes):
    model = wp.build_model(scenario := paper.replace(**changes), formulation)
    assert list(model.bits) == [0, 1, 2, 3]
    assert_optimum_of(solved(model), scenario)


@each_formulation
@pytest.mark.parametrize("scheme", CONVEX[1:])
def test_a_scheme_follows_the_parameters_and_is_undone(network, formulation, scheme):
    model = wp.build_model(network, formulation)
    before = names(model)
    tokens = [(part, transformation(part).apply_to(model)) for part in scheme.split("+")]
    model.block_duration, model.max_power, model.weight[1] = 0.2, 10, 1.5
    model.link_gain[2, 4], model.max_cpu_frequency[4] = 1e-5, 1e9
    changed = network.replace(
        block_duration=0.2,
        max_power=10,
        weight=[2, 1.5, 1],
        link_gains=[[2e-5, 4e-5], [1e-4, 1e-5], [3e-4, 1e-5]],
        max_cpu_frequency=[None] * 4 + [1e9],
    )
    assert_optimum_of(solved(model), changed, scheme)
    assert wp.read_solution(pickle.loads(pickle.dumps(model))).scheme == scheme
    for part, token in reversed(tokens):
        transformation(part).apply_to(model, reverse=token)
    assert names(model.clone()) == before
    assert_optimum_of(solved(model), changed)


@pytest.mark.parametrize(
    ("first", "second"),
    [("isotropic", "user-beam"), ("equal-time", "local-only"), ("local-only", "equal-time")],
)
def test_the_later_of_two_rival_benchmarks_wins_until_it_is_undone(network, first, second):
    model = wp.build_model(network)
    transformation(first).apply_to(model)
    token = transformation(second).apply_to(model)
    assert_optimum_of(solved(model), network, second)
    transformation(second).apply_to(model, reverse=token)
    assert_optimum_of(solved(model), network, first)


def test_a_bad_weight_or_a_lost_route_is_refused(network):
    model = wp.build_model(network)
    with pytest.raises(wp.ScenarioError, match="weight"):
        model.weight[1] = 0
    with pytest.raises(wp.ScenarioError, match="helper 2 becomes unable to compute for user 3"):
        model.link_gain[2, 4] = 0
    assert (model.weight[1].value, model.link_gain[2, 4].value) == (1, 2e-6)


def test_the_data_file(network):
    model = wp.abstract_model().create_instance(str(ROOT / "models" / "network.dat"))
    assert_optimum_of(solved(model), network)


def test_a_modeller_keeps_the_names_of_the_new_keys_in_a_one_user_model():
    model = wp.abstract_model()
    model.weight, model.charging = pyo.Param(initialize=2), pyo.Param(initialize=3)
    model.objective = pyo.Expression(rule=lambda m: m.weight * m.charging * m.bits[0])
    instance = model.create_instance(str(ROOT / "models" / "paper.dat"))
    assert pyo.value(instance.objective) == close(6 * instance.bits[0].value)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("USER_NODES := near middle far", "USER_NODES := far middle near", "first members"),
        ("MAINS_POWERED := server", "MAINS_POWERED := far", "far is not one of the helpers"),
        ("3e-4  2e-6", "3e-4  .", r"user_link_gain.*far.*server.*missing"),
        ("user_weight := near 2", "user_weight := near 0", "weight"),
        ("user_weight := near 2", "link_gain := peer 1", "give user_link_gain"),
        ('network_goal := "max-min"', 'network_goal := "best"', "objective"),
    ],
)
def test_mistakes_in_a_data_file_are_named(tmp_path, old, new, message):
    assert old in DATA_TEXT
    (tmp_path / "own.dat").write_text(DATA_TEXT.replace(old, new))
    with pytest.raises(wp.ScenarioError, match=message):
        wp.abstract_model().create_instance(str(tmp_path / "own.dat"))


def with_choices(scenario, scheme, formulation="nlp"):
    model = wp.build_model(scenario, formulation)
    for part in scheme.split("+"):
        transformation(part).apply_to(model)
    return model


@each_formulation
@pytest.mark.parametrize("scheme", ["binary", "paired"])
def test_the_plugins_solve_once_the_routes_are_chosen(network, formulation, scheme):
    model, solver = with_choices(network, scheme, formulation), SOLVERS[formulation]
    with pytest.raises(ValueError, match="uses"):
        pyo.SolverFactory(solver).solve(model)
    model.max_power = 300  # The loads outgrow the bounds of the old data.
    best = wp.solve(network.replace(max_power=300), scheme=scheme)
    for variable, bits in zip(model.uses.values(), best.bits.ravel(), strict=True):
        variable.fix(int(bits > 0))
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model))
    assert pyo.value(model.objective) == close(best.objective, 2e-6)
    model.uses.fix(1)
    assert not pyo.check_optimal_termination(pyo.SolverFactory(solver).solve(model))


def test_binary_and_paired_share_their_variables_and_are_undone(network):
    model = wp.build_model(network)
    before = names(model)
    tokens = {part: transformation(part).apply_to(model) for part in ("binary", "paired")}
    assert names(pickle.loads(pickle.dumps(model))) > {"uses", "one_route", "one_user"}
    transformation("binary").apply_to(model, reverse=tokens["binary"])
    assert names(model) - before == {"uses", "max_load", "load_if_used", "one_user"}
    transformation("paired").apply_to(model, reverse=tokens["paired"])
    assert names(model) == before
    model.uses = pyo.Param(initialize=1)
    with pytest.raises(wp.ScenarioError, match="uses: the transformation needs this name"):
        transformation("binary").apply_to(model)
    assert_optimum_of(solved(model), network)


@pytest.mark.ipopt_executable
@pytest.mark.parametrize(
    ("changes", "scheme"),
    [
        ({"objective": "sum"}, "binary"),
        ({"charging": "separate-band"}, "paired"),
        ({"charging": "separate-band", "objective": "sum"}, "binary+paired"),
    ],
)
def test_bonmin_with_its_ipopt_meets_the_search(network, changes, scheme, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # Bonmin leaves files where it runs if a node fails.
    folders = [os.path.join(os.environ.get("IDAES_DATA", ""), "bin"), os.environ["PATH"]]
    bonmin = shutil.which("bonmin", path=os.pathsep.join(folders))
    assert bonmin, "no Bonmin executable is in IDAES's folder or on PATH"
    shared = ("harvest_efficiency", "capacitance", "cycles_per_bit", "noise_power")
    scenario = network.replace(
        **{key: getattr(network, key)[0] for key in shared},
        **dict.fromkeys(("names", "weight", "max_cpu_frequency")),
        energy_channels=network.energy_channels[[0, 1, 4]],
        link_gains=network.link_gains[:2, 1:],
        users=2,
        mains_powered=True,
        **changes,
    )
    model = with_choices(scenario, scheme)
    scaled = pyo.TransformationFactory("core.scale_model").create_using(model, rename=False)
    solver = pyo.SolverFactory("bonmin", executable=bonmin)
    pyo.assert_optimal_termination(solver.solve(scaled, export_defined_variables=False))
    routes = np.reshape([variable.value > 0.5 for variable in scaled.uses.values()], (2, 2))
    best = wp.solve(scenario, scheme=scheme).objective
    assert best < 0.999 * wp.solve(scenario).objective
    assert pyo.value(scaled.objective) / model.scaling_factor[model.objective] == close(best, 1e-5)
    assert wp.solve(scenario, routes=routes).objective == close(best, 2e-6)
