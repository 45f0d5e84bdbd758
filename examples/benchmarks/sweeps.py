"""What a sweep costs beyond its solves, and how it scales. Usage: sweeps.py [SOLVES]"""

from common import command, setting, timed  # isort: skip

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

import wpmec_pyomo as wp

ROUNDS = 3
DISTANCES = [2, 5]
SCHEMES = ("joint", "equal-time", "local-only")


def sweep(solves: int, workers: int) -> tuple[float, float]:
    """The whole command, with its start-up, tables, cross-checks and plots."""
    draws = solves // (len(DISTANCES) * len(SCHEMES))
    table = {"parameter": "helpers.user_distance", "values": DISTANCES, "draws": draws}
    with tempfile.TemporaryDirectory() as scratch:
        study = Path(scratch, "study.json")
        study.write_text(json.dumps(setting() | {"sweep": table}))
        return command("sweep", study, "--out", Path(scratch, "out"), "--workers", workers)


def bare_seconds(solves: int) -> float:
    """The same number of solves by `solve_arrays`, on channels that are drawn already."""
    seconds, done = 0.0, 0
    for distance in DISTANCES:
        helpers = [{"transmitter_distance": 5, "user_distance": distance}] * 3
        scenarios = wp.draw_scenarios(setting() | {"helpers": helpers}, solves // 30)
        channels = np.array([s.energy_channels for s in scenarios])
        gains = np.array([s.link_gains for s in scenarios])
        for scheme in SCHEMES:
            seconds += timed(wp.solve_arrays, scenarios[0], channels, gains, scheme)[0]
            done += len(scenarios)
    return seconds * solves / done


def main(solves: int = 3_000_000) -> None:
    command("solve")
    # First, because a child's peak memory starts from that of the process that forks it.
    few, many = solves // 30, solves // 3
    small, large = sweep(few, 2)[1], sweep(many, 2)[1]
    sizes = f"{small:.0f} MB at {few:,} solves, {large:.0f} MB at {many:,}"
    print(f"peak memory: {sizes}: {large / small:.2f}")
    wp.solve(wp.load_scenario())
    rounds = []
    for _ in range(ROUNDS):  # In turns, because a machine's speed drifts.
        rounds.append((bare_seconds(solves), sweep(solves, 1)[0], sweep(solves, 2)[0]))
        print("bare {:.1f} s, one worker {:.1f} s, two {:.1f} s".format(*rounds[-1]), flush=True)
    bare, one, two = np.sum(rounds, axis=0)
    print(f"sweep over bare solves: {one / bare:.2f}; two workers over one: {one / two:.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
