import numpy as np
import pytest
from support import CASES, SCHEMES, case_scenario, close, with_entry

import wpmec_pyomo as wp


def altered(optimum, **changes):
    parts = {key: getattr(optimum, key) for key in ("bits", "slots", "covariance")}
    return wp.Allocation(**parts | changes)


def test_the_optimum_is_accepted(paper, optimum):
    proof = wp.certify(paper, altered(optimum), optimum.energy_prices)
    assert proof.proves_optimal(1e-10)
    assert proof.total_bits == optimum.total_bits
    assert proof.upper_bound == optimum.upper_bound


INFEASIBLE = {
    "energy of user": lambda o: {"bits": o.bits * [1 + 1e-9, 1, 1, 1]},
    "energy of helper 1": lambda o: {"slots": o.slots * [[1, 0.99, 1], [1, 1, 1], [1, 1, 1]]},
    "energy of helper 2": lambda o: {"slots": with_entry(o.slots, (1, 2), 0)},
    "time of helper 3": lambda o: {"slots": o.slots * [[1], [1], [1 + 1e-9]]},
    "transmit power": lambda o: {"covariance": o.covariance * (1 + 1e-9)},
    "bits of helper 1 not negative": lambda o: {"bits": with_entry(o.bits, 1, -1e-9)},
    "slots of helper 1 not negative": lambda o: {"slots": with_entry(o.slots, (0, 0), -1e-3)},
    "Q Hermitian": lambda o: {"covariance": o.covariance + 1j * np.eye(4)},
    "Q positive semidefinite": lambda o: {"covariance": 2 * o.covariance - 0.75 * np.eye(4)},
}


@pytest.mark.parametrize("constraint", INFEASIBLE)
def test_an_infeasible_point_is_rejected_and_the_constraint_named(paper, optimum, constraint):
    allocation = altered(optimum, **INFEASIBLE[constraint](optimum))
    assert not wp.certify(paper, allocation, optimum.energy_prices).proves_optimal(0.5)
    score = wp.check(paper, allocation)
    assert score.status == "infeasible"
    assert score.feasible_bits <= optimum.upper_bound
    assert constraint in score.worst_constraint


def test_a_short_point_is_feasible_but_not_optimal(paper, optimum):
    allocation = altered(optimum, bits=0.999 * optimum.bits)
    proof = wp.certify(paper, allocation, optimum.energy_prices)
    assert proof.feasible
    assert not proof.proves_optimal()
    assert proof.gap == close(1e-3)
    assert wp.check(paper, allocation).status == "suboptimal"


def test_a_conjugated_covariance_is_rejected(paper, optimum):
    allocation = altered(optimum, covariance=optimum.covariance.conj())
    assert wp.certify(paper, allocation, optimum.energy_prices).violation > 0.01


@pytest.mark.parametrize("scheme", SCHEMES[1:])
def test_a_joint_point_is_not_feasible_for_a_benchmark(paper, optimum, scheme):
    assert not wp.certify(paper, optimum.allocation, optimum.energy_prices, scheme).feasible


def test_bits_on_a_zero_link_are_infeasible(paper, optimum):
    cut = paper.replace(link_gains=paper.link_gains * [0, 1, 1])
    assert wp.certify(cut, optimum.allocation, optimum.energy_prices).violation == np.inf


@pytest.mark.parametrize("name", CASES)
def test_any_prices_give_an_upper_bound(name):
    scenario, random = case_scenario(name), np.random.default_rng(0)
    for scheme in SCHEMES:
        found = wp.solve(scenario, scheme=scheme)
        for spread in (1e-6, 1e-2, 1, 10, 40):
            prices = found.energy_prices * np.exp(spread * random.normal(size=len(found.bits)))
            prices[1:] *= random.random(scenario.helpers) > 0.1
            bound = wp.certify(scenario, found.allocation, prices, scheme).upper_bound
            assert bound >= CASES[name]["optimum"][scheme][0] * (1 - 1e-13)


@pytest.mark.parametrize("prices", [[0, 1, 1, 1], [1e8, -1, 0, 0], [1e308] * 4])
def test_invalid_prices_prove_nothing(paper, optimum, prices):
    proof = wp.certify(paper, optimum.allocation, prices)
    assert (proof.upper_bound, proof.gap) == (np.inf, 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bits": [1, 2]}, r"bits: has shape \(2,\)"),
        ({"bits": [np.nan] * 4}, "bits: holds NaN"),
        ({"slots": np.zeros((3, 2))}, "slots: has shape"),
        ({"covariance": np.eye(3)}, "covariance: has shape"),
        ({"covariance": "Q"}, "covariance: must hold only numbers"),
    ],
)
def test_a_malformed_allocation_is_refused(paper, optimum, change, message):
    with pytest.raises(wp.ScenarioError, match=message):
        wp.certify(paper, altered(optimum, **change), optimum.energy_prices)
