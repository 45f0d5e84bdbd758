"""Time for each draw, against CVXPY and Clarabel. Usage: speed.py [DRAWS]

The paper's setting comes first, and then networks. The contenders take turns in rounds, so that a
busy moment of the machine hits them all.
"""

from common import arrays_of, binary_setting, peers_setting, server_setting, setting, timed  # isort: skip

import sys
import warnings
from collections import defaultdict

import cvxpy_peer
import numpy as np
import pyomo.environ as pyo

import wpmec_pyomo as wp
import wpmec_pyomo.plugins

ROUNDS, BATCH = 10, 20_000
AFRESH, TUNED = "CVXPY + Clarabel, built for each draw", "Clarabel alone, tuned"
CONIC, LOOP, ARRAYS = "conic + Clarabel, by solve", "dual, solve in a loop", "dual, solve_arrays"
# Each is near the size at which it binds in the paper's setting.
LIMITS = {
    "max_cpu_frequency": "70 MHz",
    "max_transmit_power": "20 uW",
    "circuit_power": "1 uW",
    "stored_energy": "1 uJ",
    "harvester": "rational",
    "saturation_power": "0.1 mW",
    "snr_gap": "3 dB",
}


def step_by_step(scenario: wp.Scenario) -> wp.Solution:
    model = wp.build_model(scenario)
    pyo.SolverFactory("clarabel").solve(model)
    return wp.read_solution(model)


def one_user(draws: int) -> None:
    many = wp.draw_scenarios(setting(), max(draws, BATCH))
    scenarios, ideal, real = many[:draws], many[0], many[0].replace(**LIMITS)
    arrays = arrays_of(many)
    labels = wp.solve_arrays(ideal, *arrays)
    greedy = (1.1 * labels.bits, labels.slots, labels.covariance)
    tuned = {id(scenario): cvxpy_peer.TunedClarabel(scenario) for scenario in scenarios}
    one_by_one = {
        AFRESH: cvxpy_peer.solve_afresh,
        "CVXPY + Clarabel, compiled once": cvxpy_peer.Compiled(ideal).solve,
        TUNED: lambda s: tuned[id(s)].solve(),
        CONIC: lambda s: wp.solve(s, "conic", "clarabel"),
        "conic + Clarabel, in three public steps": step_by_step,
        LOOP: wp.solve,
    }
    all_at_once = {
        "dual, solve_many": lambda: wp.solve_many(many),
        ARRAYS: lambda: wp.solve_arrays(ideal, *arrays),
        f"{ARRAYS}, two threads": lambda: wp.solve_arrays(ideal, *arrays, threads=2),
        f"{ARRAYS}, every limit set": lambda: wp.solve_arrays(real, *arrays),
        "check_arrays": lambda: wp.check_arrays(ideal, *arrays, *greedy),
    }
    for solve in one_by_one.values():
        solve(ideal)
    for solve_all in all_at_once.values():
        solve_all()
    seconds, answers = defaultdict(float), defaultdict(list)
    for turn in range(ROUNDS):
        for name, solve in one_by_one.items():
            took, found = timed(list, map(solve, scenarios[turn::ROUNDS]))
            seconds[name] += took / draws
            answers[name] += found
        for name, solve_all in all_at_once.items():
            seconds[name] += timed(solve_all)[0] / (len(many) * ROUNDS)

    print(f"{'':42}{'us/draw':>9}{'x CVXPY':>9}{'x Clarabel':>12}")
    for name, each in seconds.items():
        ratios = f"{seconds[AFRESH] / each:9.1f}{seconds[TUNED] / each:12.1f}"
        print(f"{name:42}{1e6 * each:9.1f}{ratios}")
    bits = np.array([s.total_bits for s in answers[LOOP]])
    for name in (AFRESH, TUNED):
        agreeing = (abs(np.array(answers[name]) / bits - 1) < 1e-6).sum()
        print(f"{name}: within 1e-6 of the dual method on {agreeing} of {draws}")
    print(f"{CONIC}: certified {sum(s.status == 'optimal' for s in answers[CONIC])} of {draws}")
    for name, found in (("ideal", labels), ("every limit", wp.solve_arrays(real, *arrays))):
        print(f"dual, {name}: {found}, {found.iterations.mean():.1f} iterations on average")


def network(name: str, table: dict, scheme: str, draws: int) -> None:
    """Clarabel solves the convex problem, whatever our scheme."""
    many = wp.draw_scenarios(table, draws * 4)
    tuned, arrays = [cvxpy_peer.TunedClarabel(s) for s in many[: draws // 2]], arrays_of(many)
    convex, ours, theirs = wp.solve_arrays(many[0], *arrays).objective[: len(tuned)], 0.0, 0.0
    values = np.zeros(len(tuned))
    for turn in range(ROUNDS):
        took, values[turn::ROUNDS] = timed(list, (peer.solve() for peer in tuned[turn::ROUNDS]))
        theirs += took / len(tuned)
        took, found = timed(wp.solve_arrays, many[0], *arrays, scheme)
        ours += took / (len(many) * ROUNDS)
    print(
        f"{name:42}{1e6 * ours:9.1f}{1e6 * theirs:10.0f}{theirs / ours:12.2f}  {found}, "
        f"{found.iterations.mean():.1f} iterations; Clarabel within 1e-5 on "
        f"{(abs(values / convex - 1) < 1e-5).sum()} of {len(tuned)}"
    )


def main(draws: int = 500) -> None:
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    one_user(draws)
    print(f"\n{'solve_arrays':42}{'us/draw':>9}{'Clarabel':>10}{'x Clarabel':>12}")
    network("10 users, time-shared server, N = 4", server_setting(10), "joint", draws)
    network("3 users, 3 helpers, N = 4", peers_setting(), "joint", draws)
    network("binary, 10 users, N = 1", binary_setting(10), "binary", draws)
    network("binary, 30 users, N = 1", binary_setting(30), "binary", draws // 4)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
