"""Several users by the method dual: known optima, properties, given routes, scores and tasks."""

import json

import numpy as np
import pytest
from support import NETWORK_CASES, close, network_scenario, networks

import wpmec_pyomo as wp

PER_NODE = ("harvest_efficiency", "capacitance", "cycles_per_bit", "noise_power", "energy_channels")
CONVEX = ("joint", "equal-time", "local-only", "offload-only", "isotropic", "user-beam")


def optimum(scenario, **keywords):
    solution = wp.solve(scenario, tolerance=1e-8, **keywords)
    assert solution.status == "optimal"
    return solution.objective


def with_users(s, users):
    nodes = [*users, *range(s.users, s.users + s.helpers)]
    chosen = {key: getattr(s, key)[nodes] for key in PER_NODE}
    own = {"link_gains": s.link_gains[users], "weight": s.weight[users]}
    return s.replace(**chosen, **own, users=len(users), names=None)


@pytest.mark.parametrize("name", NETWORK_CASES)
def test_proved_brackets(name):
    for scheme, (low, high) in NETWORK_CASES[name]["optimum"].items():
        solution = wp.solve(network_scenario(name), scheme=scheme, tolerance=1e-8)
        assert solution.status == "optimal"
        assert low * (1 - 1e-8) <= solution.objective <= high * (1 + 1e-11)
        assert solution.upper_bound >= low * (1 - 1e-12)


@pytest.mark.parametrize("scheme", CONVEX)
def test_widely_varied_networks_are_certified(scheme):
    assert {s.status for s in wp.solve_many(networks(200), scheme=scheme)} == {"optimal"}


@pytest.mark.parametrize(
    ("objective", "bits", "seconds"), [("sum", 4.378224, 0.24447), ("max-min", 1.456047, 0.35924)]
)
def test_ju_and_zhangs_model(objective, bits, seconds):
    ones = dict.fromkeys(("block_duration", "max_power", "bandwidth", *PER_NODE[:4]), 1)
    scenario = wp.Scenario(
        **ones,
        result_ratio=0,
        energy_channels=[[1], [1], [0]],
        link_gains=[[10**2.2], [10]],
        users=2,
        mains_powered=True,
        max_cpu_frequency=0,
        charging="time-shared",
        objective=objective,
    )
    solution = wp.solve(scenario, tolerance=1e-11)
    assert (solution.objective, solution.charging_time) == close((bits, seconds), 3e-5)
    assert solution.objective == close(bits, 5e-7)


def test_one_user_in_users_is_the_paper(paper):
    solution = wp.solve(paper.replace(users=1, link_gains=[paper.link_gains]))
    assert np.array_equal(solution.bits, [wp.solve(paper).bits])
    assert (solution.slots.shape, solution.airtimes.shape) == ((1, 3, 3), (1, 3, 2))


@pytest.mark.parametrize("scenario", networks(20, seed=3, limits=False))
def test_properties_of_the_objective(scenario):
    best, users = optimum(scenario), list(range(scenario.users))
    assert optimum(with_users(scenario, users[::-1])) == close(best, 1e-7)
    summed = scenario.replace(objective="sum")
    assert optimum(with_users(summed, users[1:])) <= optimum(summed) * (1 + 1e-7)
    shared, separate = (
        scenario.replace(charging=word) for word in ("time-shared", "separate-band")
    )
    assert optimum(shared) <= optimum(separate) * (1 + 1e-7)
    mask = np.random.default_rng(0).random((scenario.users, scenario.helpers + 1)) < 0.7
    assert optimum(scenario, routes=mask) <= best * (1 + 1e-7)


def test_an_allocation_obeys_the_laws_as_the_paper_writes_them():
    s = network_scenario("usual/000").replace(mains_powered=False, charging="time-shared")
    s = s.replace(energy_channels=np.where(s.energy_channels == 0, 1e-3, s.energy_channels))
    found, users = wp.solve(s), s.users
    sent, slots = found.bits[:, 1:], np.maximum(found.slots, 1e-100)
    cpu = s.capacitance * s.cycles_per_bit**3

    def radio(bits, seconds, noise):
        return seconds * noise / s.link_gains * np.expm1(np.log(2) * bits / (s.bandwidth * seconds))

    own = cpu[:users] * found.bits[:, 0] ** 3 / s.block_duration**2
    own += radio(sent, slots[..., 0], s.noise_power[users:]).sum(axis=1)
    helping = cpu[users:] * sent**3 / slots[..., 1] ** 2
    helping += radio(s.result_ratio * sent, slots[..., 2], s.noise_power[:users, None])
    g = s.energy_channels
    received = np.einsum("kn,nm,km->k", g.conj(), found.covariance, g).real
    harvested = found.charging_time * s.harvest_efficiency * received
    assert (np.append(own, helping.sum(axis=0)) <= harvested * (1 + 1e-11)).all()
    assert found.charging_time + slots.sum(axis=(0, 2)).max() <= s.block_duration * (1 + 1e-12)
    assert found.covariance.trace().real <= s.max_power * (1 + 1e-12)


@pytest.mark.parametrize(("users", "helpers"), [(80, 1), (2, 80)])
def test_many_nodes_on_one_side_are_certified(users, helpers):
    tables = {
        "users": [{"count": users, "position": {"around": "transmitter", "radius": [2, 6]}}],
        "helpers": [{"count": helpers, "position": {"around": [3, 0], "radius": [1, 2]}}],
    }
    base = {"block_duration": 0.1, "max_power": 3, "bandwidth": 1e6, "result_ratio": 0.1}
    devices = dict(zip(PER_NODE[:4], (0.6, 1e-28, 1000, 1e-9), strict=True))
    scenario = wp.Scenario.from_dict(base | tables | {"antennas": 2, "devices": devices})
    real = scenario.replace(harvester="rational", saturation_power="50 uW", charging="time-shared")
    for each in (scenario, real, real.replace(objective="max-min")):
        assert optimum(each) > 0


def test_a_user_without_energy_leaves_the_sum_but_not_max_min():
    s = networks(1, limits=False)[0].replace(objective="sum")
    dark = s.replace(
        energy_channels=s.energy_channels * (np.arange(s.users + s.helpers) > 0)[:, None]
    )
    assert optimum(dark) == close(optimum(with_users(s, list(range(1, s.users)))), 1e-7)
    nothing = wp.solve(dark.replace(objective="max-min"))
    assert (nothing.status, nothing.objective, nothing.upper_bound) == ("optimal", 0, 0)
    assert nothing.bit_prices * s.weight == close(np.eye(s.users)[0])


@pytest.mark.parametrize("scenario", networks(4, seed=4, limits=False))
def test_prices_are_marginal_values(scenario):
    best, joules = wp.solve(scenario, tolerance=1e-11), np.zeros(scenario.users + scenario.helpers)
    node = np.argmax(best.energy_prices * best.harvested_energy)
    joules[node] = 1e-5 * best.harvested_energy[node]
    gain = (
        wp.solve(scenario.replace(stored_energy=joules), tolerance=1e-11).objective - best.objective
    )
    assert gain == close(best.energy_prices @ joules, 1e-2)
    more = wp.solve(scenario.replace(max_power=scenario.max_power * 1.00001), tolerance=1e-11)
    assert more.objective - best.objective == close(
        best.power_price * scenario.max_power * 1e-5, 1e-2
    )


def test_arrays_take_a_mask_for_each_draw_or_one_for_all():
    s = network_scenario("usual/001")
    arrays = np.array([s.energy_channels] * 5), s.link_gains
    masks = np.random.default_rng(0).random((5, s.users, s.helpers + 1)) < 0.6
    found = wp.solve_arrays(s, *arrays, routes=masks)
    assert np.array_equal(found.routes, masks)
    assert not found.bits[~masks].any()
    assert np.array_equal(found.bits, [wp.solve(s, routes=mask).bits for mask in masks])
    assert np.array_equal(wp.solve_arrays(s, *arrays, routes=masks[3]).bits[0], found.bits[3])
    given = (s, *arrays, found.bits, found.slots, found.covariance)
    score = wp.check_arrays(*given, charging_time=found.charging_time, routes=masks)
    assert (score.status == "optimal").all()
    assert score.objective == close(found.objective, 1e-14)
    assert "suboptimal" in wp.check_arrays(*given, charging_time=found.charging_time).status


@pytest.mark.parametrize("scenario", networks(6, seed=5))
def test_a_result_reopens_and_is_checked_again(scenario):
    mask = np.arange(scenario.users * (scenario.helpers + 1)).reshape(scenario.users, -1) != 1
    best = wp.solve(scenario, routes=mask)
    stored = json.loads(json.dumps(best.to_dict()))
    again = wp.Solution.from_dict(stored)
    assert (stored["format_version"], again.status) == (3, "optimal")
    assert (again.objective, again.upper_bound) == close((best.objective, best.upper_bound), 1e-12)
    assert np.array_equal(again.routes, mask)
    assert again.to_frame()["bits"].sum() == close(best.total_bits, 1e-12)
    stored["bits"] = (1.01 * best.bits).tolist()
    assert wp.Solution.from_dict(stored).status == "failed"


def test_check_names_what_is_broken():
    s = network_scenario("usual/000").replace(charging="time-shared")
    best = wp.solve(s)

    def broken(seconds, **keywords):
        allocation = wp.Allocation(best.bits, best.slots, best.covariance, charging_time=seconds)
        return wp.check(s, allocation, **keywords).worst_constraint

    assert broken(best.charging_time) is None
    assert broken(best.charging_time / 2).startswith("energy of")
    assert broken(s.block_duration).startswith("time of helper")
    assert (
        broken(best.charging_time, routes=np.arange(best.bits.size).reshape(s.users, -1) > 0)
        == "user 1 left idle"
    )
    with pytest.raises(wp.ScenarioError, match="charging_time: missing"):
        broken(None)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"routes": [True, False]}, "routes: has shape"),
        ({"routes": 0.5}, "routes: has shape"),
        ({"method": "ellipsoid"}, "does not take users"),
        ({"scheme": "binary+binary"}, "repeats itself"),
    ],
)
def test_bad_arguments_get_their_cause(keywords, cause):
    with pytest.raises(wp.ScenarioError, match=cause):
        wp.solve(network_scenario("usual/000"), **keywords)


def test_a_mask_must_hold_booleans_and_the_papers_method_takes_none(paper):
    with pytest.raises(wp.ScenarioError, match="only True and False"):
        wp.solve(paper, routes=[1, 0.5, 1, 1])
    with pytest.raises(wp.ScenarioError, match="does not take routes"):
        wp.solve(paper, "ellipsoid", routes=[1, 0, 1, 1])


@pytest.mark.parametrize("least", ["max_power", "block_duration"])
@pytest.mark.parametrize("scheme", ["joint", "binary"])
@pytest.mark.parametrize("scenario", networks(8, seed=6, most_users=3, most_helpers=2))
def test_a_task_gives_each_user_its_bits(scenario, scheme, least):
    bits = 0.8 * wp.solve(scenario.replace(objective="max-min"), scheme=scheme).bits_per_user
    found = wp.meet_task(scenario, bits.tolist(), least, scheme=scheme)
    assert found.status == "optimal"
    assert (found.solution.bits_per_user >= bits * (1 - 1e-15)).all()
    assert found.lower_bound <= found.value <= getattr(scenario, least)
    if found.value > 0:
        less = found.solution.scenario.replace(**{least: found.lower_bound * (1 - 1e-4)})
        assert wp.solve(less, scheme=scheme, tolerance=1e-9).objective < 1


@pytest.mark.parametrize("scheme", ["joint", "binary"])
@pytest.mark.parametrize("charging", ["separate-band", "time-shared"])
def test_one_user_who_cannot_makes_a_task_impossible(scheme, charging):
    s = network_scenario("usual/000").replace(charging=charging)
    bits, others = wp.solve(s.replace(objective="max-min")).bits_per_user, s.users + s.helpers - 1
    weak = s.replace(
        harvester=["clipped"] + [None] * others, saturation_power=[1e-12] + [None] * others
    )
    assert wp.meet_task(weak, bits.tolist(), scheme=scheme).status == "impossible"
