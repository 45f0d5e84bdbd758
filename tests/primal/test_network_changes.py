"""Reading the model of a network, and the proof for a modeller's own changes to it."""

import numpy as np
import pyomo.environ as pyo
import pytest
from model_support import each_formulation, limit, solved, transformation
from support import close

import wpmec_pyomo as wp

KINDS = [(c, o) for c in ("separate-band", "time-shared") for o in ("sum", "max-min")]
each_kind = pytest.mark.parametrize(("charging", "objective"), KINDS)
SERVER = 4


def network(charging="time-shared", objective="sum", **changes):
    """Three users, a helper that harvests, and an edge server."""
    scenario = wp.load_scenario(
        {
            "block_duration": 0.1,
            "max_power": 3,
            "bandwidth": 1e6,
            "result_ratio": 0.1,
            "antennas": 2,
            "seed": 1,
            "charging": charging,
            "objective": objective,
            "devices": {
                "harvest_efficiency": 0.6,
                "capacitance": 1e-28,
                "cycles_per_bit": 1000,
                "noise_power": 1e-9,
            },
            "users": [
                {"transmitter_distance": d, "helper_distances": [2, 2 * d], "weight": w}
                for d, w in ((4, 1), (5, 2), (6, 0.5))
            ],
            "helpers": [{"transmitter_distance": 3}, {"mains_powered": True}],
        }
    )
    return scenario.replace(**changes)


@each_formulation
@each_kind
def test_an_unchanged_network_is_read_as_optimal(formulation, charging, objective):
    scenario = network(charging, objective)
    found, best = solved(wp.build_model(scenario, formulation)), wp.solve(scenario, tolerance=1e-9)
    assert (found.status, found.model_certificate) == ("optimal", None)
    assert found.objective == close(best.objective) == found.solver_bits
    assert found.charging_time == close(best.charging_time, 1e-3)
    assert found.bit_prices == close(best.bit_prices, 1e-3)
    assert np.allclose(found.covariance, best.covariance, atol=3e-3)


def aim(m, expression, sense=pyo.maximize):
    m.objective.deactivate()
    m.aim = pyo.Objective(expr=expression, sense=sense)


def proved(model):
    solution = solved(model)
    assert solution.status in ("optimal", "restricted"), solution.advice
    assert solution.model_certificate.proves_optimal(), solution.advice
    return solution


@each_formulation
@pytest.mark.parametrize("objective", ["sum", "max-min"])
def test_a_peak_limit_on_the_power_is_a_weaker_transmitter(formulation, objective):
    model = wp.build_model(network(objective=objective), formulation)
    limit(model, model.sent_power <= 2 * model.charging_time / model.block_duration)
    found, best = proved(model), wp.solve(network(objective=objective, max_power=2), tolerance=1e-9)
    assert found.model_certificate.bound == close(best.objective)
    assert found.covariance.trace().real == close(2)
    assert found.bit_prices == close(best.bit_prices, 1e-3)
    assert wp.Solution.from_dict(found.to_dict()).status == found.status == "restricted"


@each_formulation
@each_kind
def test_loads_fixed_at_zero_are_closed_routes(formulation, charging, objective):
    model = wp.build_model(scenario := network(charging, objective), formulation)
    routes = np.ones((3, 3), bool)
    routes[0, 2] = routes[1, 0] = False
    model.bits[0, SERVER].fix(0)
    model.bits[1, 1].fix(0)
    best = wp.solve(scenario, routes=routes, tolerance=1e-9)
    assert proved(model).model_certificate.bound == close(best.objective)


@each_formulation
@pytest.mark.parametrize("scheme", ["joint", "isotropic", "user-beam+equal-time"])
def test_a_fixed_charging_time_with_terms_in_what_a_scheme_fixes(formulation, scheme):
    """At that t_c the extra terms are known, so they only shift the objective."""
    bounds = []
    for bonus in (0, 1):
        model = wp.build_model(network(), formulation)
        for part in scheme.split("+") if scheme != "joint" else ():
            transformation(part).apply_to(model)
        limit(model, model.charging_time == 0.03)
        terms = 1e5 * model.charging_time + 1e5 * sum(model.slot[:, SERVER, :])
        terms += 0 if scheme == "joint" else 1e8 * model.received[0]
        aim(model, model.objective.expr + bonus * terms)
        found = proved(model)
        bounds.append(found.model_certificate.bound)
        assert (found.scheme, found.charging_time) == (scheme, close(0.03))
    assert bounds[1] == close(bounds[0] + pyo.value(terms), 2e-6)


@each_formulation
def test_the_least_energy_for_a_task_with_a_price_on_the_servers_bits(formulation):
    model = wp.build_model(network("separate-band"), formulation)
    model.task = pyo.Constraint(model.users, rule=lambda m, u: m.bits_per_user[u] >= 3000)
    joules = model.block_duration * model.sent_power + 1e-6 * sum(model.bits[:, SERVER])
    aim(model, joules, pyo.minimize)
    found = proved(model)
    assert found.bits_per_user == close([3000] * 3, 1e-5)
    assert found.model_certificate.objective == close(
        0.1 * found.covariance.trace().real + 1e-6 * found.bits[:, 2].sum(), 1e-12
    )


@each_formulation
def test_a_floor_on_the_level_is_a_floor_on_each_users_bits(formulation):
    bounds, level = [], 0.9 * wp.solve(network(objective="max-min")).objective
    for objective in ("max-min", "sum"):
        m = wp.build_model(network(objective=objective), formulation)
        if objective == "sum":
            m.floor = pyo.Constraint(
                m.users, rule=lambda m, u: m.bits_per_user[u] >= level * m.weight[u]
            )
        else:
            m.fair_bits.setlb(level)
        aim(m, m.total_bits)
        bounds.append(proved(m).model_certificate.bound)
    assert bounds[0] == close(bounds[1], 2e-6)


def test_a_ceiling_on_the_level_has_no_proof():
    model = wp.build_model(network(objective="max-min"))
    model.fair_bits.setub(100)
    found = solved(model)
    assert (found.status, found.model_certificate) == ("inaccurate", None)
    assert "rewards a smaller fair_bits" in found.advice


@pytest.mark.parametrize("objective", ["sum", "max-min"])
def test_a_user_without_energy_leaves_the_others_their_bits(objective):
    channels = network().energy_channels * np.array([0, 1, 1, 1, 1])[:, None]
    model = wp.build_model(network(objective=objective, energy_channels=channels))
    limit(model, sum(model.bits[:, SERVER]) <= 500)
    if objective == "max-min":
        assert solved(model).model_certificate.bound == 0
        aim(model, model.fair_bits + model.total_bits)
    found = proved(model)
    assert found.bits[:, 2].sum() == close(500, 1e-5)
    assert found.model_certificate.bound > 1000


def with_binaries(scheme, formulation, routes=None):
    model = wp.build_model(network(), formulation)
    for part in scheme.split("+"):
        transformation(part).apply_to(model)
    if routes is not None:
        for use, is_open in zip(model.uses.values(), routes.ravel(), strict=True):
            use.fix(int(is_open))
    return model


@each_formulation
@pytest.mark.parametrize("scheme", ["binary", "isotropic+binary+paired"])
def test_fixed_binaries_give_a_legal_allocation_that_is_not_called_optimal(formulation, scheme):
    routes = np.eye(3, dtype=bool)
    found = proved(with_binaries(scheme, formulation, routes))
    assert (found.status, found.scheme) == ("restricted", scheme)
    assert not found.bits[~routes].any()
    assert not found.slots[~routes[:, 1:]].any()
    assert found.objective == close(wp.solve(network(), scheme=scheme, routes=routes).objective)
    assert found.upper_bound >= wp.solve(network(), scheme=scheme).objective
    assert f'wp.solve(scenario, scheme="{scheme}")' in found.advice
    assert wp.Solution.from_dict(found.to_dict()).status == "restricted"


def test_binaries_are_optimal_where_the_relaxation_proves_it():
    model = wp.build_model(network(mains_powered=[True, True]))
    for part in ("local-only", "binary"):
        transformation(part).apply_to(model)
    for (user, worker), use in model.uses.items():
        use.fix(int(user == worker))
    found = solved(model)
    assert (found.status, found.scheme) == ("optimal", "local-only+binary")


def test_free_binaries_are_proved_only_on_their_routes():
    model = with_binaries("binary", "conic", np.eye(3))
    limit(model, model.bits[2, SERVER] <= 50)
    best = proved(model).objective
    model.uses.unfix()
    model.solutions.clear()  # As after Bonmin and core.scale_model's propagate_solution
    model.dual.clear()
    found = wp.read_solution(model)
    assert (found.status, found.model_certificate, found.objective) == ("restricted", None, best)
    assert "their choice is not" in found.advice
    model.bits[0, 0].value /= 2
    assert wp.read_solution(model).status == "inaccurate"


def test_relaxed_binaries_are_the_modellers_own_variables():
    model = with_binaries("binary", "conic")
    model.uses.domain = pyo.UnitInterval
    assert proved(model).scheme == "joint"
