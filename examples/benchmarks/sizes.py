"""The dual method's time and memory over sizes, its time limits, and the command's start-up."""

from common import command, setting, timed  # isort: skip

import os
import statistics
import tempfile
import tracemalloc

import numpy as np
from scipy.linalg import cholesky

import wpmec_pyomo as wp


def many_helpers() -> None:
    scenario, matrix = wp.load_scenario(setting(4, 1000)), np.eye(1000) + 1
    turns = [(timed(wp.solve, scenario)[0], timed(cholesky, matrix)[0]) for _ in range(9)]
    solve, factor = np.median(turns, axis=0)
    print(f"N = 4, K = 1,000: {1e3 * solve:.0f} ms, or {solve / factor:.1f} Choleskys of that size")


def time_limits() -> None:
    for antennas in (1000, 4096):
        scenario = wp.load_scenario(setting(antennas, 1000))
        for limit in (0.01, 10):
            seconds, _ = timed(wp.solve, scenario, time_limit=limit)
            print(f"N = {antennas:,}, K = 1,000: a limit of {limit} s ends after {seconds:.1f} s")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = folder
        print(f"wpmec solve, with nothing compiled: {command('solve')[0]:.2f} s")
    del os.environ["NUMBA_CACHE_DIR"]
    # First, because a child's peak memory starts from that of the process that forks it.
    for arguments in (["--help"], ["solve"]):
        seconds, megabytes = zip(*(command(*arguments) for _ in range(5)), strict=True)
        print(f"wpmec {arguments[0]}: {statistics.median(seconds):.2f} s, {max(megabytes):.0f} MB")
    wp.solve_many(wp.draw_scenarios(draws=1000))
    many_helpers()
    time_limits()
    print(f"{'N':>4}{'K':>5}{'ms/draw':>11}{'peak MB':>9}  iterations  certified")
    for helpers, draws in ((3, 200), (30, 20), (300, 2)):
        for antennas in (4, 40, 400):
            scenarios = wp.draw_scenarios(setting(antennas, helpers), draws)
            seconds, found = timed(wp.solve_many, scenarios)
            tracemalloc.start()  # It sees NumPy's arrays and Numba's.
            wp.solve(scenarios[0])
            peak = tracemalloc.get_traced_memory()[1] / 2**20
            tracemalloc.stop()
            steps = [solution.iterations for solution in found]
            certified = sum(solution.status == "optimal" for solution in found)
            print(
                f"{antennas:4}{helpers:5}{1e3 * seconds / draws:11.3f}{peak:9.2f}"
                f"{min(steps):6} to {max(steps):<4}{certified:5}/{draws}"
            )


if __name__ == "__main__":
    main()
