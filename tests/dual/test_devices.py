"""Device limits and the benchmarks, by the dual method: optima, properties and accounts."""

import json

import exact
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DEVICE_CASES, assert_feasible, case_scenario, close
from wide_scenarios import wide_scenario, with_limits

import wpmec_pyomo as wp
from wpmec_pyomo.dual import DualProblem

BASELINES = [
    "+".join(filter(None, parts))
    for beams in ("", "isotropic", "user-beam")
    for parts in (
        (beams,),
        (beams, "local-only"),
        (beams, "offload-only"),
        (beams, "equal-time"),
        (beams, "offload-only", "equal-time"),
    )
][1:]
seeded = given(st.integers(0, 2**32).map(np.random.default_rng))


@pytest.mark.parametrize("name", DEVICE_CASES)
def test_dual_proves_nine_digits(name):
    for scheme, (low, high) in DEVICE_CASES[name]["optimum"].items():
        found = wp.solve(case_scenario(name), scheme=scheme, tolerance=1e-9)
        assert found.status == "optimal"
        assert low * (1 - 1e-9) <= found.total_bits <= high * (1 + 1e-12)
        assert found.upper_bound >= low * (1 - 1e-13)
        if scheme in ("joint", "user-beam"):
            assert_feasible(found)


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        ("paper/000", "joint"),
        ("wide/001", "equal-time"),
        ("limits/everything", "joint"),
        ("limits/everything", "user-beam+offload-only+equal-time"),
        ("limits/clipped", "local-only"),
        ("limits/no-reply-needed", "isotropic"),
        ("limits/edge-server", "equal-time"),
        ("harsh/001", "offload-only"),
    ],
)
def test_the_certificate_agrees_with_fifty_digits(name, scheme):
    scenario, random = case_scenario(name), np.random.default_rng(0)
    found = wp.solve(scenario, scheme=scheme)
    prices, received = np.array([found.energy_prices, found.received_prices]) * random.lognormal(
        0, 0.2, (2, len(found.bits))
    )
    point = found.bits * random.lognormal(0.02, 0.01, len(prices)), found.slots
    factor = found.allocation.factor
    allocation = wp.Allocation(*point, factor=factor)
    proof = wp.certify(scenario, allocation, prices, scheme, received_prices=received)
    assert proof.upper_bound == close(
        exact.dual_function(scenario, scheme, prices, received), 1e-11
    )
    assert proof.violation == close(exact.violation(scenario, scheme, *point, factor), 1e-11)


def random_scenario(random):
    return with_limits(wide_scenario(random), random)


def at_most(smaller, larger, scheme="joint"):
    found, bound = wp.solve(smaller, scheme=scheme), wp.solve(larger)
    assert (found.status, bound.status) == ("optimal", "optimal")
    return found.total_bits <= bound.upper_bound


@settings(max_examples=60)
@seeded
def test_a_limit_that_does_not_bind_changes_nothing(random):
    ideal = wp.solve(wide_scenario(random), tolerance=1e-9)
    s = ideal.scenario
    loose = s.replace(
        max_cpu_frequency=1.5 * ideal.cpu_frequencies,
        max_transmit_power=1.5 * np.append(ideal.offload_powers.max(), ideal.reply_powers),
        harvester="clipped",
        saturation_power=1.5 * ideal.harvested_energy / s.block_duration + 1e-40,
    )
    assert wp.solve(loose, tolerance=1e-9).total_bits == close(ideal.total_bits, 1e-9)


@settings(max_examples=60)
@seeded
def test_a_tighter_cap_never_adds_bits_and_stored_energy_never_loses_any(random):
    s = random_scenario(random)
    shares = random.random(s.helpers + 1)
    for key in ("max_cpu_frequency", "max_transmit_power", "saturation_power"):
        assert at_most(s.replace(**{key: getattr(s, key) * shares}), s)
    assert at_most(s, s.replace(stored_energy=s.stored_energy + 1e-6 * shares))
    assert at_most(s, s.replace(circuit_power=s.circuit_power * shares))


@settings(max_examples=40)
@seeded
def test_every_benchmark_is_at_most_joint(random):
    scenario = random_scenario(random)
    assert all(at_most(scenario, scenario, scheme) for scheme in BASELINES)


@settings(max_examples=40)
@seeded
def test_any_prices_bound_the_bits(random):
    scenario, scheme = random_scenario(random), random.choice(["joint", *BASELINES])
    found = wp.solve(scenario, scheme=scheme, tolerance=1e-10)
    for spread in (1e-7, 1, 30):
        noise = random.lognormal(0, spread, (2, len(found.bits)))
        noise *= random.random(noise.shape) > 0.1
        prices, received = noise * [found.energy_prices, found.received_prices]
        proof = wp.certify(scenario, found.allocation, prices, scheme, received_prices=received)
        assert proof.upper_bound >= found.total_bits * (1 - 1e-14)


@pytest.mark.parametrize("scheme", ["joint", "isotropic", "user-beam+equal-time"])
def test_prices_are_marginal_values(scheme):
    s = case_scenario("limits/everything")
    found = wp.solve(s, scheme=scheme, tolerance=1e-11)

    def slope(key, change):
        up, down = (s.replace(**{key: getattr(s, key) + sign * change}) for sign in (1, -1))
        bits = (wp.solve(each, scheme=scheme, tolerance=1e-11).total_bits for each in (up, down))
        return (next(bits) - next(bits)) / (2 * np.max(change))

    assert found.power_price == close(slope("max_power", 1e-4), 1e-3)
    change = 1e-3 * s.stored_energy * (np.arange(4) == 0)
    assert found.energy_prices[0] == close(slope("stored_energy", change), 1e-3)


def test_a_radio_with_time_to_spare_switches_off(paper):
    found = wp.solve(paper.replace(circuit_power="20 uW"), scheme="equal-time")
    used = np.array(found.bits[1:] > 1)
    airtime, power = found.airtimes[used], np.c_[found.offload_powers, found.reply_powers][used]
    assert (airtime < 0.5 * found.slots[used][:, [0, 2]]).all()
    carried = 1e6 * airtime * np.log2(1 + power * paper.link_gains[used, None] / 1e-9)
    assert carried == close(np.outer(found.bits[1:][used], [1, 0.1]), 1e-12)
    joules = found.airtimes * (np.c_[found.offload_powers, found.reply_powers] + 2e-5)
    assert found.transmit_energy == close(np.append(joules[:, 0].sum(), joules[:, 1]), 1e-12)
    assert found.circuit_energy[1:] == close(2e-5 * found.airtimes[:, 1], 1e-12)


def test_the_limits_that_bind_are_named(paper):
    limits = {
        "max_cpu_frequency": [None, "50 MHz", "9 GHz", None],
        "stored_energy": [0, "1 mJ", "1 uJ", 0],
        "harvester": ["clipped", "linear", "clipped", "linear"],
        "saturation_power": ["10 uW", None, "1 W", None],
    }
    found = wp.solve(paper.replace(**limits))
    expected = [("saturation_power",), ("max_cpu_frequency",), ("stored_energy",), ()]
    assert found.binding_limits == expected
    assert found.harvested_energy[0] == close(1e-6)
    assert found.harvested_energy[1] < 1e-4  # It leaves out what is stored.


@pytest.mark.parametrize(
    ("limit", "constraint"),
    [
        ({"max_cpu_frequency": [None, None, 1e7, None]}, "max_cpu_frequency of helper 2"),
        ({"max_transmit_power": [None, None, None, 1e-9]}, "max_transmit_power of helper 3"),
        ({"max_transmit_power": [1e-9, None, None, None]}, "max_transmit_power towards helper"),
        ({"circuit_power": [1e-3, 0, 0, 0]}, "energy of user"),
    ],
)
def test_check_names_the_limit_that_is_broken(paper, optimum, limit, constraint):
    score = wp.check(paper.replace(**limit), optimum.allocation)
    assert score.status == "infeasible"
    assert score.worst_constraint.startswith(constraint)
    assert 0 < score.feasible_bits <= score.certificate.upper_bound


@pytest.mark.parametrize(
    ("scheme", "constraint"),
    [("isotropic", "Q as the scheme fixes it"), ("offload-only", "user left idle")],
)
def test_check_holds_an_allocation_to_its_scheme(paper, optimum, scheme, constraint):
    faint = wp.Allocation(1e-3 * optimum.bits, optimum.slots, optimum.covariance)
    assert wp.check(paper, faint, scheme).worst_constraint == constraint
    assert wp.check(paper, wp.solve(paper, scheme=scheme).allocation, scheme).status == "optimal"


def test_a_beam_that_all_but_misses_a_helper_is_still_exact(paper):
    user, channels = paper.energy_channels[0], paper.energy_channels.copy()
    for k, share in ((1, 1e-9), (2, 0)):
        channels[k] -= user * (np.vdot(user, channels[k]) / np.vdot(user, user) - share)
    found = wp.solve(paper.replace(energy_channels=channels), scheme="user-beam")
    assert (found.status, found.bits[1] > 0, found.bits[2]) == ("optimal", True, 0)
    assert_feasible(found)


@pytest.mark.parametrize("scheme", ["joint", "isotropic+offload-only"])
def test_a_result_with_limits_has_an_inverse(scheme):
    data = wp.solve(case_scenario("limits/everything"), scheme=scheme).to_dict()
    assert (data["format_version"], data["scenario"]["format_version"]) == (2, 2)
    assert wp.Solution.from_dict(json.loads(json.dumps(data, allow_nan=False))).to_dict() == data


def test_the_explicit_form_leaves_out_defaults(paper):
    ideal = paper.replace(snr_gap="0 dB", circuit_power=0, harvester="Linear", stored_energy=None)
    assert ideal.to_dict() == paper.to_dict()
    real = paper.replace(max_cpu_frequency=["0.5 GHz", None, 0, None], max_transmit_power="20 dBm")
    assert real.max_cpu_frequency.tolist() == [5e8, np.inf, 0, np.inf]
    assert real.to_dict()["helpers"][0].keys() - paper.to_dict()["helpers"][0].keys() == {
        "max_transmit_power"
    }
    assert wp.Scenario.from_dict(real.to_dict()) == real != paper


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ({"max_cpu_frequency": -1}, "max_cpu_frequency: must not be negative"),
        ({"max_transmit_power": -10}, 'write "-10 dBm"'),
        ({"snr_gap": 0.5}, "snr_gap: must be at least 1"),
        ({"harvester": "clipped"}, "saturation_power: missing; a clipped harvester"),
        ({"saturation_power": 1e-3}, "saturation_power: has no effect on a linear harvester"),
        ({"saturation_power": [None, 1, None, None]}, "helpers.1.saturation_power: has no effect"),
        ({"harvester": "logistic", "saturation_power": 1}, "logistic curve is not concave"),
        ({"harvester": "diode"}, "choose from linear, clipped, rational"),
        ({"stored_energy": "2 mW"}, "'mW' is the unit of a power; expected an energy"),
        ({"circuit_power": np.inf}, "circuit_power: must be finite"),
    ],
)
def test_a_bad_limit_gets_its_cause(paper, limit, message):
    with pytest.raises(wp.ScenarioError, match=message):
        paper.replace(**limit)


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        ("isotropic+user-beam", "both fix the beams"),
        ("local-only+offload-only", "both fix the loads"),
        ("local-only+equal-time", "both fix the slots"),
        ("joint+isotropic", "contradicts itself"),
        ("isotropic+", "unknown scheme"),
    ],
)
def test_a_scheme_that_contradicts_itself_is_refused(paper, scheme, message):
    with pytest.raises(wp.ScenarioError, match=message):
        wp.solve(paper, scheme=scheme)


def test_the_parts_of_a_scheme_may_come_in_any_order(paper):
    assert wp.solve(paper, scheme="equal-time+isotropic").scheme == "isotropic+equal-time"


@pytest.mark.parametrize("cause", ["snr_gap", "isotropic"])
def test_the_papers_algorithm_names_what_it_does_not_take(paper, cause):
    scenario, scheme = (paper.replace(snr_gap=2), "joint") if cause == "snr_gap" else (paper, cause)
    with pytest.raises(wp.ScenarioError, match=f"{cause}; use the method dual, conic"):
        wp.solve(scenario, "ellipsoid", scheme=scheme)
    with pytest.raises(wp.ScenarioError, match=cause):
        DualProblem(scenario, scheme)
    assert cause in wp.solve_many([scenario], "ellipsoid", scheme=scheme)[0].advice
