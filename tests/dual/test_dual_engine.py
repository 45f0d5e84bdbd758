"""The dual method's kernel: its digits, its large sizes and its limits."""

import json
import math
from types import SimpleNamespace

import numpy as np
import pytest
from common import setting
from support import DATA, case_scenario, close
from wide_scenarios import with_limits

import wpmec_pyomo as wp
from wpmec_pyomo.dual import _fast, _newton
from wpmec_pyomo.numerics import _compiler, _jit


def interpreted(monkeypatch):
    monkeypatch.setattr(_fast, "load", lambda *_, **__: None)
    monkeypatch.setattr(_fast, "_work_so_far", 0)
    for kernel in (_fast.SOLVER, _fast.EVALUATOR):
        monkeypatch.setattr(kernel, "machine_code", None)


def numbers(solution):
    return solution.to_dict() | {"timings": None}


@pytest.mark.parametrize("name", ["paper/000", "wide/001", "limits/everything", "harsh/002"])
@pytest.mark.parametrize("scheme", ["joint", "isotropic+equal-time"])
def test_the_interpreter_gives_the_compilers_digits(monkeypatch, name, scheme):
    assert _fast.compile_kernels()
    compiled = wp.solve(case_scenario(name), scheme=scheme)
    interpreted(monkeypatch)
    assert numbers(wp.solve(case_scenario(name), scheme=scheme)) == numbers(compiled)


def test_threads_change_no_digit():
    random = np.random.default_rng(0)
    template = with_limits(wp.load_scenario(), random)
    scenarios = wp.draw_scenarios(draws=300)
    draws = [s.energy_channels for s in scenarios], [s.link_gains for s in scenarios]
    one, three = (wp.solve_arrays(template, *draws, threads=count) for count in (1, 3))
    assert all(np.array_equal(column, vars(three)[name]) for name, column in vars(one).items())
    alone = template.replace(energy_channels=draws[0][217], link_gains=draws[1][217])
    assert np.array_equal(wp.solve(alone).bits, three.bits[217])
    found = wp.solve_many(scenarios, threads=3)
    assert [s.total_bits for s in found] == [s.total_bits for s in wp.solve_many(scenarios)]
    with pytest.raises(wp.ScenarioError, match="threads: must be at least 1"):
        wp.solve_many(scenarios, threads=0)
    with pytest.raises(wp.ScenarioError, match="threads: has no effect on the method conic"):
        wp.solve_many(scenarios, "conic", threads=2)


@pytest.mark.parametrize("scheme", ["joint", "isotropic"])
def test_the_low_rank_factors_take_the_dense_ones_steps(monkeypatch, scheme):
    scenario = with_limits(wp.load_scenario(setting(2, 6)), np.random.default_rng(1))
    interpreted(monkeypatch)
    dense = wp.solve(scenario, scheme=scheme)
    monkeypatch.setattr(_newton, "is_low_rank", lambda *_: True)
    monkeypatch.setattr(_fast, "_idle_memories", {})
    bounds = [
        [row["upper_bound"] for row in s.history[:5]]
        for s in (dense, wp.solve(scenario, scheme=scheme))
    ]
    assert bounds[1] == close(bounds[0], 1e-8)


@pytest.mark.parametrize(("antennas", "helpers"), [(4, 1000), (40, 150), (300, 40)])
def test_large_scenarios_with_limits_are_proved(antennas, helpers):
    scenario = with_limits(wp.load_scenario(setting(antennas, helpers)), np.random.default_rng(2))
    assert wp.solve(scenario, tolerance=1e-8).status == "optimal"


def test_a_draw_that_stalls_the_predictor_corrector_is_proved():
    found = wp.solve(wp.load_scenario(DATA / "hard-equal-time.json"), scheme="equal-time")
    assert (found.status, found.total_bits) == ("optimal", close(902.069, 2e-6))


@pytest.mark.parametrize(
    "case",
    list(map(json.loads, (DATA / "hard-networks.jsonl").read_text().splitlines())),
    ids=lambda case: case["name"],
)
def test_networks_that_need_damped_steps_are_proved(case):
    scenario, scheme = wp.Scenario.from_dict(case["scenario"]), case["scheme"]
    found = wp.solve(scenario, scheme=scheme)
    other = wp.solve(scenario, "conic", "clarabel", scheme)
    assert (found.status, other.status) == ("optimal", "optimal")
    assert found.objective == close(other.objective)


@pytest.mark.parametrize("name", ["capped-thrifty-reply", "load-at-thrifty-rate"])
def test_a_load_at_a_radios_kink_is_proved(name):
    scenario = wp.load_scenario(DATA / f"{name}.json")
    found = wp.solve(scenario, scheme="equal-time", tolerance=1e-9)
    other = wp.solve(scenario, solver="clarabel", scheme="equal-time")
    assert (found.status, other.status) == ("optimal", "optimal")
    assert found.total_bits == close(other.total_bits)


@pytest.mark.parametrize("scheme", ["offload-only", "offload-only+equal-time"])
def test_bits_that_are_linear_in_the_users_energy_are_proved(scheme):
    paper = wp.load_scenario()
    scenario = paper.replace(link_gains=paper.link_gains * [1e-14, 1e-13, 1e-15], capacitance=1e-40)
    stage_joules = scenario.noise_power[1] / scenario.link_gains.max() * math.log(2) / 1e6
    harvest = 0.1 * 0.6 * 3 * (abs(scenario.energy_channels[0]) ** 2).sum()
    found = wp.solve(scenario, scheme=scheme)
    assert (found.status, found.total_bits) == ("optimal", close(harvest / stage_joules, 1e-4))


@pytest.mark.parametrize("name", ["wide/004", "limits/everything", "harsh/000", "harsh/003"])
def test_damped_steps_alone_converge(monkeypatch, name):
    monkeypatch.setattr(_fast, "_ATTEMPTS", _fast._ATTEMPTS[1:])
    assert wp.solve(case_scenario(name), tolerance=1e-9).status == "optimal"


def test_a_large_solve_is_stopped_by_ctrl_c_and_by_its_time_limit(monkeypatch):
    scenario = wp.load_scenario(setting(60, 120))
    assert _fast.compile_kernels()
    found = wp.solve(scenario, time_limit=1e-9)
    assert (found.status, found.iterations, found.certificate.feasible) == ("inaccurate", 0, True)

    def interrupt(iteration, _):
        if iteration == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(_fast, "report_iteration", interrupt)
    with pytest.raises(KeyboardInterrupt):
        wp.solve(scenario)


def test_no_iteration_is_begun_that_would_end_after_the_time_limit():
    deadline = _fast.Deadline(iter([0, 1, 4, 7, 7]).__next__, 10)
    assert [deadline.is_near() for _ in range(4)] == [False, False, True, True]


@pytest.fixture
def slow_compiler(monkeypatch):
    """A process that has solved nothing, with an empty cache. Compiling takes it a minute."""
    assert _fast.compile_kernels()
    codes = {kernel: kernel.machine_code for kernel in (_fast.SOLVER, _fast.EVALUATOR)}
    state = SimpleNamespace(now=0.0)

    def load(kernels, may_compile):
        state.now += 60 * may_compile
        for kernel in kernels if may_compile else ():
            kernel.machine_code = codes[kernel]

    for kernel in codes:
        monkeypatch.setattr(kernel, "machine_code", None)
    monkeypatch.setattr(_fast, "_work_so_far", 0)
    monkeypatch.setattr(_compiler, "load", load)
    monkeypatch.setattr(_jit, "time", SimpleNamespace(perf_counter=lambda: state.now))
    monkeypatch.setattr(_jit.Kernel, "_loading_seconds", 0.0)
    return state


def test_only_much_work_waits_for_the_compiler_and_only_once(slow_compiler, paper):
    assert (wp.solve(paper).status, slow_compiler.now) == ("optimal", 0)
    draws = np.array([paper.energy_channels] * 100), paper.link_gains
    found = wp.solve_arrays(paper, *draws)
    assert slow_compiler.now == 60
    wp.check_arrays(paper, *draws, found.bits, found.slots, found.covariance)
    wp.meet_task(paper, 10_000)
    assert (slow_compiler.now, _fast.EVALUATOR.machine_code is None) == (60, False)


def test_compiling_does_not_count_against_a_time_limit(slow_compiler, monkeypatch, paper):
    monkeypatch.setattr(_fast, "_PATIENCE", 0)
    assert wp.meet_task(paper, 10_000, time_limit=1).status == "optimal"
    assert slow_compiler.now == 60
