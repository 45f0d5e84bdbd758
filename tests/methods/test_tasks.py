"""The least power or block for a task, and its proof."""

import json

import numpy as np
import pytest
from support import close

import wpmec_pyomo as wp
from wpmec_pyomo.methods._tasks import TaskSearch
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.scenario._scenario import Task

KEYS = ("max_power", "block_duration")
REAL = {
    "max_cpu_frequency": "0.2 GHz",
    "circuit_power": "1 uW",
    "harvester": "rational",
    "saturation_power": "0.1 mW",
    "stored_energy": "1 nJ",
}


@pytest.mark.parametrize("key", KEYS)
@pytest.mark.parametrize("limits", [{}, REAL])
@pytest.mark.parametrize("scheme", ["joint", "isotropic+equal-time", "offload-only"])
def test_the_value_meets_the_task_and_its_lower_bound_does_not(paper, key, limits, scheme):
    scenario = paper.replace(**limits)
    found = wp.meet_task(scenario, "12 kbit", key, scheme=scheme)
    assert (found.status, found.solution.status) == ("optimal", "optimal")
    assert found.solution.scenario == scenario.replace(**{key: found.value})
    assert found.solution.total_bits >= 12_000
    assert found.value * (1 - 1e-6) <= found.lower_bound <= found.value
    below = scenario.replace(**{key: found.lower_bound * (1 - 1e-9)})
    assert wp.solve(below, scheme=scheme, tolerance=1e-12).upper_bound < 12_000


def test_the_closed_forms(paper, optimum):
    assert wp.meet_task(paper, 5000, KEYS[1]).value == close(0.1 * 5000 / optimum.total_bits)
    gain = np.vdot(paper.energy_channels[0], paper.energy_channels[0]).real
    watts = 1e-19 * (5000 / 0.1) ** 3 / (0.6 * gain)
    for start in (0, 1e-9, 1e9):
        found = wp.meet_task(paper.replace(max_power=start), 5000, scheme="local-only")
        assert found.value == close(watts)


@pytest.mark.parametrize("method", ["conic", "nlp", "ellipsoid"])
def test_every_solve_is_by_the_method_asked_for(paper, method):
    found = wp.meet_task(paper, 15_000, method=method)
    assert (found.status, found.solution.method) == ("optimal", method)
    assert found.value == close(wp.meet_task(paper, 15_000).value, 2e-6)


def test_stored_energy_alone_needs_no_power(paper):
    found = wp.meet_task(paper.replace(stored_energy="2 mJ"), "20 kbit")
    assert (found.status, found.value, found.lower_bound) == ("optimal", 0, 0)
    assert found.solution.total_bits >= 20_000


@pytest.mark.parametrize(
    ("changes", "key", "scheme", "ceiling"),
    [
        ({"max_cpu_frequency": 1e8}, KEYS[0], "local-only", 1e4),
        ({"harvester": "clipped", "saturation_power": 1e-4}, KEYS[0], "local-only", 1e4),
        ({"harvester": "rational", "saturation_power": 1e-4}, KEYS[0], "user-beam+local-only", 1e4),
        # Each bit takes at least σ² ln 2/(hB) of the user's stored joules.
        (
            {"max_power": 0, "stored_energy": [1e-6, 1, 1, 1], "link_gains": [1e-4, 1e-5, 0]},
            KEYS[1],
            "offload-only",
            1e-6 * 1e-4 * 1e6 / (1e-9 * np.log(2)),
        ),
    ],
)
def test_a_task_is_impossible_just_above_its_ceiling(paper, changes, key, scheme, ceiling):
    scenario = paper.replace(**changes)
    assert wp.meet_task(scenario, 0.999 * ceiling, key, scheme=scheme).status == "optimal"
    found = wp.meet_task(scenario, 1.001 * ceiling, key, scheme=scheme)
    assert (found.status, found.value, found.lower_bound) == ("impossible", np.inf, np.inf)
    stored = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert stored["task"]["status"] == "impossible"
    assert wp.Solution.from_dict(stored).total_bits == found.solution.total_bits


@pytest.mark.parametrize("key", KEYS)
def test_a_user_with_no_energy_can_do_no_task(paper, key):
    dark = paper.replace(energy_channels=paper.energy_channels * np.c_[[0, 1, 1, 1]])
    assert wp.meet_task(dark, 1, key).status == "impossible"


def test_a_search_that_is_cut_short_claims_nothing(paper):
    found = wp.meet_task(paper, 15_000, max_iterations=1)
    assert found.status == "inaccurate"
    assert found.lower_bound <= wp.meet_task(paper, 15_000).value <= found.value


def test_a_batch_of_tasks_has_the_digits_of_single_ones():
    scenarios = [s.replace(**REAL) for s in wp.draw_scenarios(draws=12)]
    many = TaskSearch(Batch.of(*scenarios), Task(30_000), Settings("dual"))
    assert set(many.status) == {"optimal", "impossible"}
    for draw, scenario in enumerate(scenarios):
        one, found = wp.meet_task(scenario, 30_000), (many.status, many.value, many.lower_bound)
        assert (one.status, one.value, one.lower_bound) == tuple(part[draw] for part in found)
        assert one.solution.total_bits == many.results.total_bits[draw]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0,), "bits: must be above zero"),
        (("20 kHz",), "bits: 'kHz' is the unit of a frequency"),
        ((1, "bandwidth"), "least: .*choose from max_power, block_duration"),
    ],
)
def test_a_bad_task_is_refused(paper, arguments, message):
    with pytest.raises(wp.ScenarioError, match=message):
        wp.meet_task(paper, *arguments)
