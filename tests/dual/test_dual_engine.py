"""The dual method's compiled core: its digits, its large sizes, its cache and its limits."""

import io
import logging
import math
import signal
import time
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pytest
from common import setting
from numba.core.codegen import CPUCodeLibrary
from support import DATA, case_scenario, close
from wide_scenarios import with_limits
from wpmec_pyomo.dual._kernel import _watch, _workspace

import wpmec_pyomo as wp
from wpmec_pyomo.dual import _fast
from wpmec_pyomo.physics import _compiler, _engine, _matrices, _scalar
from wpmec_pyomo.results import _progress


def interpreted(monkeypatch):
    def run(_, *arguments):
        _scalar.interpret(_fast.solve_draws, *arguments)

    run.clock = time.perf_counter
    monkeypatch.setattr(_fast, "_ENGINE", run)


def numbers(solution):
    return solution.to_dict() | {"timings": None}


@pytest.mark.parametrize("name", ["paper/000", "wide/001", "limits/everything", "harsh/002"])
@pytest.mark.parametrize("scheme", ["joint", "isotropic+equal-time"])
def test_the_interpreter_gives_the_compilers_digits(monkeypatch, name, scheme):
    _fast.load_kernel()
    compiled = wp.solve(case_scenario(name), scheme=scheme)
    interpreted(monkeypatch)
    assert numbers(wp.solve(case_scenario(name), scheme=scheme)) == numbers(compiled)


@pytest.mark.parametrize("count", [0, 1, 5, 4097, 20_000])
@pytest.mark.parametrize("threads", [1, 2, 3])
def test_batches_cover_the_draws_and_load_threads_evenly(count, threads):
    parts = [range(count)[rows] for rows in _fast.batches(count, (4, 4), threads)]
    assert [row for part in parts for row in part] == list(range(count))
    assert max(map(len, parts)) <= _fast.batch_length(4, 4)
    loads = [sum(map(len, parts[first::threads])) for first in range(threads)]
    assert max(loads) - min(loads) <= 1 + count / 100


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
    monkeypatch.setattr(_workspace, "is_low_rank", lambda *_: True)
    bounds = [
        [row["upper_bound"] for row in s.history[:5]]
        for s in (dense, wp.solve(scenario, scheme=scheme))
    ]
    assert bounds[1] == close(bounds[0], 1e-8)


@pytest.mark.parametrize(("antennas", "helpers"), [(4, 1000), (40, 150), (300, 40)])
def test_large_scenarios_with_limits_are_proved(antennas, helpers):
    scenario = with_limits(wp.load_scenario(setting(antennas, helpers)), np.random.default_rng(2))
    assert wp.solve(scenario, tolerance=1e-8).status == "optimal"


def test_a_draw_that_stalls_bold_steps_is_proved():
    found = wp.solve(wp.load_scenario(DATA / "hard-equal-time.json"), scheme="equal-time")
    assert (found.status, found.total_bits) == ("optimal", close(902.069, 2e-6))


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
def test_careful_steps_alone_converge(monkeypatch, name):
    monkeypatch.setattr(_fast, "_ATTEMPTS", _fast._ATTEMPTS[1:])
    assert wp.solve(case_scenario(name), tolerance=1e-9).status == "optimal"


@pytest.mark.parametrize("size", [1, 2, 4, 8, 9])
@pytest.mark.parametrize("second", [1.0, 1 - 1e-9, 0.3, 0.0])
def test_the_top_eigenvalue_is_tight_and_never_low(size, second):
    random = np.random.default_rng(size)
    vectors = np.linalg.qr(random.normal(size=(size, size, 2)) @ [1, 1j]).Q
    squares = np.zeros((4, size, size), complex)
    squares[0] = vectors * np.append(1, np.full(size - 1, second)) @ vectors.conj().T
    assert -2e-15 <= _scalar.interpret(_matrices.top_eigenvalue, squares) - 1 < 2e-14


def test_a_large_solve_is_stopped_by_ctrl_c_and_by_its_time_limit(monkeypatch):
    scenario = wp.load_scenario(setting(60, 120))
    _fast.load_kernel()
    found = wp.solve(scenario, time_limit=1e-9)
    assert (found.status, found.iterations, found.certificate.feasible) == ("inaccurate", 0, True)

    def interrupt(iteration, _):
        if iteration == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(_watch, "report_progress", interrupt)
    with pytest.raises(KeyboardInterrupt):
        wp.solve(scenario)


def test_no_iteration_is_begun_that_would_end_after_the_time_limit():
    times = iter([0, 1, 4, 7, 7])
    watch = _watch.Watch(times.__next__, 10)
    assert [watch.has_expired() for _ in range(4)] == [False, False, True, True]


def test_compiling_does_not_count_against_a_time_limit(monkeypatch):
    _fast.load_kernel()
    kernel, now = _fast._ENGINE._compiled, [0.0]

    def slowly(*_):
        now[0] += 60
        return kernel

    monkeypatch.setattr(_compiler, "compiled", slowly)
    monkeypatch.setattr(_engine, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(_fast, "_ENGINE", _engine.Engine(_fast.solve_draws))
    assert wp.solve(wp.load_scenario(), time_limit=1).status == "optimal"
    assert now == [60]


def test_a_long_solve_shows_its_progress_on_a_terminal(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0.0)
    with _progress.Progress("dual"):
        _progress.report_progress(7, 2e-3)
        while "iteration 7" not in terminal.getvalue():
            time.sleep(0.05)
    assert "Solving by dual" in terminal.getvalue()
    assert terminal.getvalue().endswith(" " * 72 + "\r")


def double(values):
    values[0] = 2 * math.sqrt(values[0])


def run_once(work=10**6):
    values = np.array([9.0])
    engine = _engine.Engine(double)
    engine(work, values)
    assert values[0] == 6
    return engine._compiled is not None


@pytest.fixture
def cache(monkeypatch, tmp_path, caplog):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))  # Numba may read its settings again.
    _compiler._warn_of_no_cache.cache_clear()
    caplog.set_level(logging.WARNING)
    return tmp_path


def test_small_work_waits_for_no_compiler_but_uses_a_cache(cache, caplog):
    assert not run_once(4)
    assert run_once()
    assert run_once(4)
    assert caplog.text.count("Compiling") == 1


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda data: data[:100], lambda _: b"", lambda d: d[::-1]])
def test_a_damaged_cache_is_rebuilt(cache, suffix, damage):
    run_once()
    (path,) = cache.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert run_once()
    assert run_once(4)


def test_ctrl_c_is_not_lost_in_the_compilers_callbacks(cache, monkeypatch):
    finalize = CPUCodeLibrary.finalize

    def deaf(library):
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        finalize(library)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch:
        patch.setattr(CPUCodeLibrary, "finalize", deaf)
        with pytest.raises(KeyboardInterrupt):
            run_once()
    signal.signal(signal.SIGINT, before)
    assert run_once()


def test_a_cache_that_cannot_be_written_costs_one_warning(cache, monkeypatch, caplog):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._open_for_write", full)
    assert run_once()
    assert run_once()
    assert caplog.text.count("NUMBA_CACHE_DIR") == 1
