"""Choosing methods and solvers, limits, and the batch interfaces."""

import tracemalloc

import numpy as np
import pytest
from support import (
    CASES,
    PAIRS,
    SCHEMES,
    assert_feasible,
    case_scenario,
    close,
    paper_tables,
    python,
)

import wpmec_pyomo as wp
from wpmec_pyomo.methods._table import split_evenly


def sized(antennas, helpers):
    listed = [{"transmitter_distance": 5, "user_distance": 3}] * helpers
    return wp.load_scenario(paper_tables(antennas=antennas, helpers=listed))


@pytest.mark.parametrize(
    ("asked", "used"),
    [
        ({}, ("dual", None)),
        ({"method": "conic"}, ("conic", "scs")),
        ({"method": "split"}, ("split", "scs")),
        ({"solver": "clarabel"}, ("conic", "clarabel")),
        ({"solver": "wpmec.ipopt"}, ("nlp", "ipopt")),
    ],
)
def test_defaults_and_implied_methods(paper, asked, used):
    solution = wp.solve(paper, **asked)
    assert (solution.method, solution.solver) == used


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"method": "nlp", "solver": "scs"}, "The pairings that work"),
        ({"method": "dual", "solver": "scs"}, "The pairings that work"),
        ({"method": "newton"}, "choose from dual, ellipsoid"),
        ({"scheme": "equal"}, "choose from joint"),
        ({"solver": "no-such-solver"}, "Install it and put its executable on PATH"),
        ({"tolerance": 0}, "tolerance: must be at least"),
        ({"time_limit": -1}, "time_limit: must be a positive"),
        ({"max_iterations": 0}, "max_iterations: must be at least 1"),
        ({"solver_options": {"a": 1}}, "no effect on the method dual"),
        ({"solver": "scs", "solver_options": {"no_such": 1}}, "scs refused"),
        ({"solver": "clarabel", "solver_options": {"no_such": 1}}, "clarabel refused"),
        ({"solver": "ipopt", "solver_options": {"no_such": 1}}, "ipopt refused"),
        ({"method": "split", "solver_options": {"ipopt.no_such": 1}}, "ipopt refused"),
        ({"solver": "ipopt", "ipopt": "no-such-file"}, "idaes get-extensions"),
    ],
)
def test_a_bad_request_is_refused(paper, asked, message, capfd):
    with pytest.raises(wp.ScenarioError, match=message):
        wp.solve(paper, **asked)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("limit", [{"max_iterations": 1}, {"time_limit": 1e-9}])
@pytest.mark.parametrize(("method", "solver"), PAIRS)
def test_a_stopped_solve_is_feasible_unproved_and_advised(paper, optimum, method, solver, limit):
    solution = wp.solve(paper, method, solver, **limit)
    assert solution.status in ("inaccurate", "failed")
    assert "a higher time or iteration limit" in solution.advice
    assert solution.total_bits <= optimum.total_bits <= solution.upper_bound < np.inf
    assert_feasible(solution)


def test_a_solvers_own_word_does_not_make_an_answer_optimal(paper):
    loose = {"eps_abs": 0.1, "eps_rel": 0.1}
    solution = wp.solve(paper, solver="scs", solver_options=loose)
    assert (solution.solver_status, solution.status) == ("solved", "inaccurate")


@pytest.mark.parametrize(("method", "solver"), PAIRS)
def test_solving_is_silent(paper, method, solver, capfd):
    wp.solve(paper, method, solver)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("method", "solver"), PAIRS)
def test_the_history_brackets_the_optimum(paper, optimum, method, solver):
    history = wp.solve(paper, method, solver).history
    for row in history:
        assert (row["lower_bound"] or 0) <= optimum.upper_bound
        assert row["upper_bound"] >= optimum.total_bits * (1 - 1e-12)
    assert history[-1]["upper_bound"] == close(optimum.total_bits, 1e-5)


@pytest.mark.parametrize(
    ("method", "antennas", "helpers"),
    [("ellipsoid", 4, 33), ("conic", 41, 40), ("nlp", 1, 301), ("split", 4, 101)],
)
def test_a_method_past_its_size_points_to_dual(paper, method, antennas, helpers):
    large = sized(antennas, helpers)
    with pytest.raises(wp.TooLargeError, match="use the method dual"):
        wp.solve(large, method)
    found = wp.solve_many([large, paper], method)
    assert [solution.status for solution in found] == ["failed", "optimal"]
    assert wp.solve(large).status == "optimal"


def test_no_square_matrix_of_antennas_is_formed():
    scenario = sized(4096, 3)
    wp.solve(scenario)
    tracemalloc.start()
    solution = wp.solve(scenario)
    assert solution.beams.shape[1] == 4096
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4096**2


@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_answer_does_not_depend_on_its_neighbours(paper, scheme):
    mixed = [*map(case_scenario, CASES), paper.replace(max_power=0), *wp.draw_scenarios(draws=9)]
    together = wp.solve_many(iter(mixed), scheme=scheme)
    for scenario, solution in zip(mixed, together, strict=True):
        alone = wp.solve(scenario, scheme=scheme)
        assert solution.scenario is scenario
        assert solution.status == "optimal"
        for key in ("bits", "slots", "covariance", "energy_prices", "upper_bound"):
            assert np.array_equal(getattr(solution, key), getattr(alone, key))


def test_solve_many_names_an_entry_that_is_no_scenario(paper):
    assert wp.solve_many([]) == []
    with pytest.raises(wp.ScenarioError, match=r"scenarios\[1\]: expected a Scenario"):
        wp.solve_many([paper, paper.to_dict()])


def stacked(scenarios):
    return [np.array([getattr(s, k) for s in scenarios]) for k in ("energy_channels", "link_gains")]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_arrays_give_the_answers_of_solve_many(paper, scheme):
    scenarios = wp.draw_scenarios(draws=2100)
    found = wp.solve_arrays(paper, *stacked(scenarios), scheme)
    solutions = wp.solve_many(scenarios, scheme=scheme)
    for key in ("status", "total_bits", "gap", "bits", "slots", "energy_prices", "power_price"):
        assert np.array_equal(getattr(found, key), [getattr(s, key) for s in solutions])
    assert np.allclose(found.covariance[-1], solutions[-1].covariance)


def test_a_bad_draw_spoils_no_other(paper):
    channels, gains = stacked(wp.draw_scenarios(draws=5))
    clean = wp.solve_arrays(paper, channels, gains)
    channels[0, 1, 2], gains[2, 0], channels[3] = np.nan, -1, 1e200
    found = wp.solve_arrays(paper, channels, gains)
    assert list(found.status) == ["failed", "optimal", "failed", "failed", "optimal"]
    assert np.isnan(found.total_bits[[0, 2, 3]]).all()
    assert np.array_equal(found.bits[[1, 4]], clean.bits[[1, 4]])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_no_draws_give_empty_arrays(paper, scheme):
    found = wp.solve_arrays(paper, np.zeros((0, 4, 4)), paper.link_gains, scheme)
    assert (len(found), found.slots.shape) == (0, (0, 3, 3))


def test_arrays_of_the_wrong_shape_are_refused(paper):
    with pytest.raises(wp.ScenarioError, match=r"needs \(draws, 4, 4\)"):
        wp.solve_arrays(paper, paper.energy_channels, paper.link_gains)
    with pytest.raises(wp.ScenarioError, match="link_gains: has shape"):
        wp.solve_arrays(paper, [paper.energy_channels], [1, 2])


def test_the_dual_methods_work_without_pyomo():
    script = (
        "import sys; sys.modules['pyomo'] = None\n"
        "import wpmec_pyomo as wp, wpmec_pyomo.dual\n"
        "for method in ('dual', 'ellipsoid'): print(wp.solve(wp.load_scenario(), method).status)\n"
        "print([name for name in ('pandas', 'matplotlib', 'casadi') if name in sys.modules])"
    )
    assert python("-c", script).split() == ["optimal", "optimal", "[]"]


def test_every_public_name_loads():
    assert all(getattr(wp, name).__name__ == name for name in wp.__all__)
    assert wp.__version__


@pytest.mark.parametrize("count", [0, 1, 5, 4097, 20_000])
@pytest.mark.parametrize("threads", [1, 2, 3])
def test_batches_cover_the_draws_and_load_threads_evenly(count, threads):
    parts = [range(count)[rows] for rows in split_evenly(count, 4096, threads)]
    assert [row for part in parts for row in part] == list(range(count))
    assert max(map(len, parts)) <= 4096
    loads = [sum(map(len, parts[first::threads])) for first in range(threads)]
    assert max(loads) - min(loads) <= 1 + count / 100
