"""Trimming an allocation, and scoring many at once."""

import numpy as np
import pytest
from scipy.optimize import minimize
from support import case_scenario, close

import wpmec_pyomo as wp


def test_a_greedy_allocation_keeps_all_that_its_beams_and_slots_carry(paper):
    greedy = wp.Allocation([1e5] * 4, np.full((3, 3), 0.1 / 3), 0.75 * np.eye(4))
    best = wp.solve(paper, scheme="isotropic+equal-time", tolerance=1e-11)
    assert wp.check(paper, greedy).feasible_bits == close(best.total_bits, 1e-10)


@pytest.mark.parametrize("name", ["limits/everything", "limits/circuit-power", "harsh/002"])
def test_trimming_is_optimal_under_device_limits(name):
    s = case_scenario(name)
    best = wp.solve(s, scheme="user-beam+equal-time", tolerance=1e-11)
    greedy = wp.Allocation(np.full(s.helpers + 1, 1e15), best.slots, best.covariance)
    assert wp.check(s, greedy).feasible_bits == close(best.total_bits, 1e-10)


def test_trimming_raises_no_load(paper):
    best = wp.solve(paper, scheme="isotropic+equal-time", tolerance=1e-11)
    wanted, seconds = best.bits * [0.9, 0.5, 3, 3], 0.1 / 3

    def spare(shares):
        bits = shares * wanted
        sent = (
            seconds
            * 1e-9
            / paper.link_gains
            * (2 ** (np.outer([1, 0.1], bits[1:]) / seconds / 1e6) - 1)
        )
        computed = 1e-19 * bits**3 / np.array([0.1, *[seconds] * 3]) ** 2
        return 1 - (computed + np.append(sent[0].sum(), sent[1])) / best.harvested_energy

    peer = minimize(
        lambda shares: -shares @ wanted / 1e4,
        np.full(4, 0.1),
        bounds=[(0, 1)] * 4,
        constraints={"type": "ineq", "fun": spare},
        tol=1e-12,
    )
    score = wp.check(paper, wp.Allocation(wanted, best.slots, best.covariance))
    assert score.feasible_bits == close(-1e4 * peer.fun, 1e-8)


@pytest.fixture(scope="module")
def draws(paper):
    scenarios = wp.draw_scenarios(draws=6)
    given = (
        np.array([s.energy_channels for s in scenarios]),
        np.array([s.link_gains for s in scenarios]),
    )
    return scenarios, given, wp.solve_arrays(paper, *given, tolerance=1e-8)


@pytest.mark.parametrize("form", ["factor", "covariance"])
def test_many_scores_are_those_of_check(paper, draws, form):
    scenarios, given, labels = draws
    bits, q = labels.bits * np.c_[[1, 0.9, 1.1, 1, -1, 50]], getattr(labels, form)
    scores = wp.check_arrays(paper, *given, bits, labels.slots, **{form: q}, threads=2)
    assert scores.status.tolist()[:3] == ["optimal", "suboptimal", "infeasible"]
    for b, scenario in enumerate(scenarios):
        one = wp.check(scenario, wp.Allocation(bits[b], labels.slots[b], **{form: q[b]}))
        for name in ("status", "worst_constraint", "feasible_bits"):
            assert getattr(scores, name)[b] == getattr(one, name)
        for name in ("violation", "total_bits", "upper_bound", "gap", "feasible"):
            assert getattr(scores.certificate, name)[b] == getattr(one.certificate, name)


def test_a_bad_draw_or_allocation_spoils_no_other(paper, draws):
    _, (channels, gains), labels = draws
    channels, slots = channels.copy(), labels.slots.copy()
    channels[1, 0, 0], slots[2, 0, 0] = np.nan, np.inf
    scores = wp.check_arrays(paper, channels, gains, labels.bits, slots, factor=labels.factor)
    assert scores.status.tolist()[:4] == ["optimal", "failed", "infeasible", "optimal"]
    assert np.isnan(scores.feasible_bits[1])
    assert scores.feasible_bits[2] == 0


def test_one_allocation_can_serve_all_draws_and_shapes_are_checked(paper, draws):
    _, given, _ = draws
    fixed = np.full(4, 1e9), np.full((3, 3), 0.1 / 3)
    scores = wp.check_arrays(paper, *given, *fixed, 0.75 * np.eye(4))
    best = wp.solve_arrays(paper, *given, "isotropic+equal-time", 1e-10)
    assert scores.feasible_bits == close(best.total_bits, 1e-9)
    with pytest.raises(wp.ScenarioError, match=r"covariance: has shape \(3, 3\)"):
        wp.check_arrays(paper, *given, *fixed, np.eye(3))
    with pytest.raises(wp.ScenarioError, match="either the covariance or its factor"):
        wp.check_arrays(paper, *given, *fixed)
