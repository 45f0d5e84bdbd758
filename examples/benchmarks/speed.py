"""Time for each draw at N = 4, K = 3, against CVXPY with Clarabel. Usage: speed.py [DRAWS]

The contenders take turns in rounds, so that a busy moment of the machine hits them all.
"""

from common import setting, timed  # isort: skip

import sys
import warnings
from collections import defaultdict

import cvxpy_peer
import numpy as np
import pyomo.environ as pyo

import wpmec_pyomo as wp
import wpmec_pyomo.plugins

ROUNDS = 10
AFRESH, OWN_TIME = "CVXPY + Clarabel, built for each draw", "Clarabel's own time within that"


def step_by_step(scenario: wp.Scenario) -> wp.Solution:
    model = wp.build_model(scenario)
    pyo.SolverFactory("clarabel").solve(model)
    return wp.read_solution(model)


def main(draws: int = 1000) -> None:
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    scenarios = wp.draw_scenarios(setting(), draws)
    channels = np.array([s.energy_channels for s in scenarios])
    gains = np.array([s.link_gains for s in scenarios])
    compiled = cvxpy_peer.Compiled(scenarios[0])
    one_by_one = {
        AFRESH: cvxpy_peer.solve_afresh,
        "CVXPY + Clarabel, compiled once": compiled.solve,
        "conic + Clarabel: build, solve, certify": lambda s: wp.solve(s, "conic", "clarabel"),
        "conic + Clarabel, in three public steps": step_by_step,
        "dual, solve in a loop": wp.solve,
    }
    all_at_once = {
        "dual, solve_many": lambda: wp.solve_many(scenarios),
        "dual, solve_arrays": lambda: wp.solve_arrays(scenarios[0], channels, gains),
    }
    for solve in one_by_one.values():
        solve(scenarios[0])
    seconds, answers = defaultdict(float), defaultdict(list)
    for turn in range(ROUNDS):
        for name, solve in one_by_one.items():
            took, found = timed(list, map(solve, scenarios[turn::ROUNDS]))
            seconds[name] += took / draws
            answers[name] += found
        for name, solve_all in all_at_once.items():
            seconds[name] += timed(solve_all)[0] / (draws * ROUNDS)
    peer_bits, own_seconds = np.transpose(answers[AFRESH])
    seconds[OWN_TIME] = np.nanmean(own_seconds)

    print(f"{'':42}{'us/draw':>9}{'x CVXPY':>9}{'x Clarabel':>12}")
    for name, each in seconds.items():
        ratios = f"{seconds[AFRESH] / each:9.1f}{seconds[OWN_TIME] / each:12.1f}"
        print(f"{name:42}{1e6 * each:9.1f}{ratios}")
    batch = wp.solve_many(scenarios)
    conic = answers["conic + Clarabel: build, solve, certify"]
    bits = np.array([s.total_bits for s in answers["dual, solve in a loop"]])
    print(f"certified of {draws}: dual {sum(s.status == 'optimal' for s in batch)}", end=", ")
    print(f"conic {sum(s.status == 'optimal' for s in conic)}")
    print(f"CVXPY within 1e-6 of the dual method: {(abs(peer_bits / bits - 1) < 1e-6).sum()}")
    spread = np.percentile([s.iterations for s in batch], [0, 50, 99, 100])
    print("dual iterations: least {:.0f}, median {:.0f}, 99 % {:.0f}, most {:.0f}".format(*spread))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
