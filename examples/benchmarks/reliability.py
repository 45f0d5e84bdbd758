"""The share of widely varied scenarios that each method certifies, without and with limits.

Usage: reliability.py [DRAWS FOR DUAL] [FOR THE OTHERS] [FOR DUAL WITH LIMITS] [NETWORKS FOR DUAL]
"""

import common  # noqa: F401  # isort: skip

import sys
from collections import Counter
from collections.abc import Iterator

import numpy as np
from wide_scenarios import wide_network, wide_scenario, with_limits

import wpmec_pyomo as wp

SCHEMES = ("joint", "equal-time", "local-only", "offload-only", "isotropic", "user-beam")
OTHERS = ("ellipsoid", "conic scs", "conic clarabel", "nlp ipopt", "split scs", "split clarabel")
AT_A_TIME = 10_000


def groups(draws: int, limited: bool, networks: bool) -> Iterator[list[wp.Scenario]]:
    random, other = np.random.default_rng(1), np.random.default_rng(2)
    draw = wide_network if networks else wide_scenario
    for first in range(0, draws, AT_A_TIME):
        scenarios = [draw(random) for _ in range(min(AT_A_TIME, draws - first))]
        yield [with_limits(s, other) for s in scenarios] if limited else scenarios


def report(
    name: str, draws: int, limited: bool, tolerances: tuple[float, ...], networks: bool = False
) -> None:
    schemes = SCHEMES[:3] if name == "ellipsoid" else SCHEMES
    missed = {tolerance: Counter[str]() for tolerance in tolerances}
    iterations: dict[float, list[int]] = {tolerance: [] for tolerance in tolerances}
    for scenarios in groups(draws, limited, networks):
        for tolerance in tolerances:
            for scheme in schemes:
                found = wp.solve_many(scenarios, *name.split(), scheme=scheme, tolerance=tolerance)
                missed[tolerance].update(scheme for s in found if s.status != "optimal")
                iterations[tolerance] += [s.iterations for s in found if scheme == "joint"]
    for tolerance in tolerances if draws else ():
        spread = np.percentile(iterations[tolerance], [50, 99, 100])
        print(
            f"{name:15}{'limits' if limited else 'ideal':7}{tolerance:g}  "
            f"{draws:,} {'networks' if networks else 'draws'} x {len(schemes)} schemes, "
            f"missed {dict(missed[tolerance]) or 'none'}",
            "joint iterations: median {:.0f}, 99 % {:.0f}, most {:.0f}".format(*spread),
            sep="; ",
            flush=True,
        )


def main(
    many: int = 100_000, few: int = 50, many_limited: int = 100_000, networks: int = 100_000
) -> None:
    for limited, draws in ((False, many), (True, many_limited)):
        report("dual", draws, limited, (1e-6, 1e-9))
        report("dual", networks // 2, limited, (1e-6, 1e-9), networks=True)
    for name in OTHERS:
        for limited in (False,) if name == "ellipsoid" else (False, True):
            report(name, few, limited, (1e-6,))
            report(name, few * (name != "ellipsoid"), limited, (1e-6,), networks=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
