"""Every method against proved brackets on the optimum."""

import numpy as np
import pytest
from support import CASES, PAIRS, SCHEMES, assert_feasible, case_scenario, close, with_entry
from wide_scenarios import wide_scenario

import wpmec_pyomo as wp


def assert_in_bracket(solution, name, tolerance):
    low, high = CASES[name]["optimum"][solution.scheme]
    assert solution.status == "optimal", solution.advice
    assert low * (1 - tolerance) <= solution.total_bits <= high * (1 + 1e-11)
    assert solution.upper_bound >= low * (1 - 1e-12)
    assert_feasible(solution)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_dual_proves_nine_digits(name, scheme):
    assert_in_bracket(wp.solve(case_scenario(name), scheme=scheme, tolerance=1e-9), name, 1e-9)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("method", "solver"), PAIRS[1:-1])
def test_other_methods_prove_six_digits(name, method, solver):
    for scheme in SCHEMES:
        solution = wp.solve(case_scenario(name), method, solver, scheme)
        assert (solution.method, solution.solver, solution.scheme) == (method, solver, scheme)
        assert_in_bracket(solution, name, 1e-6)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_dual_certifies_widely_varied_scenarios(scheme):
    random = np.random.default_rng(7)
    found = wp.solve_many([wide_scenario(random) for _ in range(500)], scheme=scheme)
    assert {solution.status for solution in found} == {"optimal"}


@pytest.mark.parametrize("draw", [21, 91])
def test_split_survives_a_start_from_which_ipopt_finds_no_feasible_point(draw):
    random = np.random.default_rng(1)
    *_, scenario = (wide_scenario(random) for _ in range(draw + 1))
    solution = wp.solve(scenario, "split")
    assert solution.status == "optimal"
    assert solution.total_bits == close(wp.solve(scenario).total_bits)


def test_split_with_scs_converges_where_the_cuts_are_almost_parallel():
    solution = wp.solve(wp.load_scenario(seed=2), "split", "scs")
    assert solution.status == "optimal"
    assert solution.iterations < 30


DEGENERATE = {
    "zero power": lambda s: s.replace(max_power=0),
    "zero user channel": lambda s: s.replace(energy_channels=with_entry(s.energy_channels, 0, 0)),
    "all channels zero": lambda s: s.replace(energy_channels=0 * s.energy_channels),
    "all links zero": lambda s: s.replace(link_gains=[0, 0, 0]),
    "all helpers unpowered": lambda s: s.replace(
        energy_channels=with_entry(s.energy_channels, slice(1, None), 0)
    ),
}


@pytest.mark.parametrize("kind", DEGENERATE)
@pytest.mark.parametrize(("method", "solver"), PAIRS)
def test_without_working_helpers_the_closed_form_holds(paper, kind, method, solver):
    s = DEGENERATE[kind](paper)
    watts = 0.6 * s.max_power * np.linalg.norm(s.energy_channels[0]) ** 2
    for scheme in SCHEMES:
        solution = wp.solve(s, method, solver, scheme)
        assert solution.status == "optimal"
        assert solution.total_bits == close(0.1 * np.cbrt(watts / 1e-19))
        assert solution.idle_helpers == [1, 2, 3]
        assert wp.Solution.from_dict(solution.to_dict()).status == "optimal"
        assert_feasible(solution)
