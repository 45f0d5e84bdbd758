"""The dual method's time and memory over sizes, its time limits, and the command's start-up."""

from common import arrays_of, binary_setting, command, server_setting, setting, timed  # isort: skip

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


def peak_megabytes(scenario: wp.Scenario) -> float:
    tracemalloc.start()  # It sees NumPy's arrays and Numba's.
    wp.solve(scenario)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return peak


def many_users() -> None:
    groups = [wp.draw_scenarios(server_setting(users), 10) for users in (100, 1000)]
    turns = [[timed(wp.solve_many, group)[0] / 10 for group in groups] for _ in range(5)]
    seconds, peaks = np.median(turns, axis=0), [peak_megabytes(group[0]) for group in groups]
    for group, each, peak in zip(groups, seconds, peaks, strict=True):
        certified = sum(s.status == "optimal" for s in wp.solve_many(group))
        print(
            f"{group[0].users:,} users: {1e3 * each:.1f} ms, {peak:.2f} MB, {certified}/10 proved"
        )
    print(
        f"ten times the users: {seconds[1] / seconds[0]:.1f} times as long, "
        f"{peaks[1] / peaks[0]:.1f} times the memory"
    )


def searches() -> None:
    print("binary:  U    N  solves: mean  median   most   ms/draw  certified")
    for antennas in (1, 4, 16):
        for users, draws in ((10, 200), (20, 100), (30, 50), (50, 20), (100, 5)):
            scenarios = wp.draw_scenarios(binary_setting(users, antennas), draws)
            seconds, found = timed(wp.solve_arrays, scenarios[0], *arrays_of(scenarios), "binary")
            solves, certified = found.iterations, (found.status == "optimal").sum()
            print(
                f"{users:10}{antennas:5}{solves.mean():14.0f}{np.median(solves):8.0f}"
                f"{solves.max():7}"
                f"{1e3 * seconds / draws:10.1f}{certified:7}/{draws}, "
                f"widest gap {found.gap.max():.0e}",
                flush=True,
            )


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
    many_users()
    searches()
    time_limits()
    print(f"{'N':>4}{'K':>5}{'ms/draw':>11}{'peak MB':>9}  iterations  certified")
    for helpers, draws in ((3, 200), (30, 20), (300, 2)):
        for antennas in (4, 40, 400):
            scenarios = wp.draw_scenarios(setting(antennas, helpers), draws)
            seconds, found = timed(wp.solve_many, scenarios)
            peak = peak_megabytes(scenarios[0])
            steps = [solution.iterations for solution in found]
            certified = sum(solution.status == "optimal" for solution in found)
            print(
                f"{antennas:4}{helpers:5}{1e3 * seconds / draws:11.3f}{peak:9.2f}"
                f"{min(steps):6} to {max(steps):<4}{certified:5}/{draws}"
            )


if __name__ == "__main__":
    main()
