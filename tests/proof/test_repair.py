"""The repair of an allocation, and the tightening of its prices."""

import numpy as np
import pytest
from support import close, network_scenario, networks

import wpmec_pyomo as wp
from wpmec_pyomo.methods._table import solve_batch
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.proof._evaluation import repair_and_certify
from wpmec_pyomo.proof._tightening import proved
from wpmec_pyomo.results._settings import Settings

SCHEMES = ("joint", "equal-time", "user-beam")


def solved(scenario, scheme="joint"):
    batch = Batch.of(scenario, scheme=scheme)
    return batch, solve_batch(batch, Settings("dual", tolerance=1e-9))


def disturbed(results, size, seed=0):
    random, found = np.random.default_rng(seed), results.copy()
    for column in (found.bits, found.slots, found.factor, found.charging_time):
        column *= 1 + size * random.uniform(-1, 1, column.shape)
    return found


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("top_up", [True, False])
def test_any_numbers_become_feasible(scheme, top_up):
    for scenario in networks(40):
        batch, best = solved(scenario, scheme)
        wild = disturbed(best, 3.0)
        wild.bits[0, 0], wild.slots[0, -1, 0] = np.nan, np.inf
        found = repair_and_certify(batch, wild, top_up=top_up)
        assert found.violation[0] <= 1e-12
        assert 0 <= found.objective[0] <= best.upper_bound[0]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_small_error_costs_little_and_trimming_raises_no_load(scheme):
    for scenario in networks(40, limits=False):
        batch, best = solved(scenario.replace(charging="separate-band"), scheme)
        near = disturbed(best, 1e-7)
        for top_up in (True, False):
            found = repair_and_certify(batch, near, top_up=top_up)
            assert found.objective[0] == close(best.objective[0], 1e-4)
        assert (found.bits <= near.bits).all()


def test_noise_in_an_empty_slot_takes_none_of_a_helpers_energy():
    scenario = network_scenario("usual/000").replace(objective="sum", mains_powered=False)
    batch, _ = solved(scenario)
    closed = batch.with_routes(np.arange(batch.routes) != 1)
    best = solve_batch(closed, Settings("dual", tolerance=1e-9))
    noisy = best.copy()
    noisy.bits[0, 1], noisy.slots[0, 1] = 1e-9 * best.total_bits[0], 1e-20
    assert repair_and_certify(batch, noisy).objective[0] >= best.objective[0] * (1 - 1e-7)


@pytest.mark.parametrize("scheme", SCHEMES[:2])
@pytest.mark.parametrize("scenario", networks(6, seed=2, most_users=3, most_helpers=2))
def test_tightening_proves_an_optimal_allocation_from_poor_prices(scenario, scheme):
    batch, best = solved(scenario, scheme)
    factors = np.random.default_rng(0).uniform(0.7, 1.4, batch.nodes)
    poor = best.with_prices(best.energy_prices * factors, None, best.bit_prices * factors[-1:])
    assert repair_and_certify(batch, poor).gap[0] > 1e-5
    found = proved(batch, poor, 1e-6)
    assert found.certified(1e-6)[0]
    assert found.upper_bound[0] >= best.objective[0]


def test_tightening_leaves_a_poor_allocation_poor(paper):
    batch, best = solved(paper)
    found = proved(batch, disturbed(best, 0.5), 1e-6)
    assert found.objective[0] < 0.999 * wp.solve(paper).objective < found.upper_bound[0]
