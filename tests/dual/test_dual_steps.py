"""The public steps of the paper's algorithm, against its corrected formulas."""

import mpmath
import numpy as np
import pytest
from scipy.special import lambertw
from support import SCHEMES, close

import wpmec_pyomo as wp
from wpmec_pyomo.dual import DualProblem, Multipliers
from wpmec_pyomo.dual._lagrangian import best_exponent


def multipliers(solution, energy=1.0, time=1.0, power=1.0):
    s = solution
    return Multipliers(energy * s.energy_prices, time * s.time_prices, power * s.power_price)


def test_rates_follow_lamberts_w(paper, optimum):
    prices, mu, _ = at = multipliers(optimum)
    z = mu * paper.link_gains / 1e-9
    offload = 1e6 / np.log(2) * (1 + lambertw((z / prices[0] - 1) / np.e).real)
    download = 1e7 / np.log(2) * (1 + lambertw((z / prices[1:] - 1) / np.e).real)
    compute = np.cbrt(mu / (2 * prices[1:] * 1e-19))
    assert DualProblem(paper).rates(at) == close(np.c_[offload, compute, download], 1e-10)


def test_the_optimal_multipliers_reproduce_the_optimum(paper, optimum):
    problem, at = DualProblem(paper), multipliers(optimum)
    assert problem.local_bits(at) == close(optimum.bits[0], 1e-4)
    assert problem.rates(at) == close(optimum.bits[1:, None] / optimum.slots, 1e-4)
    assert problem.profit_per_bit(at) == pytest.approx(0, abs=1e-12)
    assert problem.dual_function(at) == close(optimum.total_bits, 1e-10)
    assert wp.check(paper, problem.recover(at), tolerance=1e-5).status == "optimal"


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_subgradient_is_the_slope_of_the_dual_function(paper, scheme):
    problem, solution = DualProblem(paper, scheme), wp.solve(paper, scheme=scheme)
    inside = {"energy": 1.0, "time": 1.5, "power": 1.5}
    gradient = problem.subgradient(multipliers(solution, **inside))
    for name, share in inside.items():
        up, down = (multipliers(solution, **inside | {name: share + h}) for h in (1e-5, -1e-5))
        change = np.dot(getattr(gradient, name), getattr(up, name) - getattr(down, name))
        assert problem.dual_function(up) - problem.dual_function(down) == close(change, 1e-5)


@pytest.mark.parametrize("outside", [{"power": 0.9}, {"time": 0.9}, {"energy": -1}])
def test_outside_its_domain_the_cut_keeps_the_optimum(paper, optimum, outside):
    problem, at = DualProblem(paper), multipliers(optimum, **outside)
    assert problem.dual_function(at) == np.inf
    towards_optimum = np.hstack(multipliers(optimum)) - np.hstack(at)
    assert np.hstack(problem.subgradient(at)) @ towards_optimum < 0


def test_bad_multipliers_are_refused(paper, optimum):
    with pytest.raises(wp.ScenarioError, match="need 4 for energy"):
        DualProblem(paper).rates(Multipliers([1], [1], 1))
    with pytest.raises(wp.ScenarioError, match="must be positive"):
        DualProblem(paper).rates(multipliers(optimum, time=0))


@mpmath.workdps(80)
def test_the_exponent_keeps_its_digits_near_the_branch_point():
    z = np.logspace(-40, 40, 161)
    exact = [float(1 + mpmath.lambertw((mpmath.mpf(each) - 1) / mpmath.e).real) for each in z]
    assert best_exponent(z) == close(exact, 2e-13)
