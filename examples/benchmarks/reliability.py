"""The share of widely varied scenarios that each method certifies.

Usage: reliability.py [DRAWS FOR DUAL] [DRAWS FOR THE OTHERS]
"""

import common  # noqa: F401  # isort: skip

import sys

import numpy as np
from wide_scenarios import wide_scenario

import wpmec_pyomo as wp

SCHEMES = ("joint", "equal-time", "local-only")
OTHERS = ("ellipsoid", "conic scs", "conic clarabel", "nlp ipopt", "split scs", "split clarabel")


def main(many: int = 10_000, few: int = 100) -> None:
    random = np.random.default_rng(1)
    scenarios = [wide_scenario(random) for _ in range(max(many, few))]
    runs = [("dual", many, 1e-6), ("dual", many, 1e-9), *((name, few, 1e-6) for name in OTHERS)]
    for name, draws, tolerance in runs:
        print(f"{name:15} {tolerance:g}", end="")
        for scheme in SCHEMES:
            asked = {"scheme": scheme, "tolerance": tolerance}
            found = wp.solve_many(scenarios[:draws], *name.split(), **asked)
            print(f"  {scheme} {sum(s.status == 'optimal' for s in found)}/{draws}", end="")
            if scheme == "joint":
                spread = np.percentile([s.iterations for s in found], [50, 99, 100])
        print(
            "  joint iterations: median {:.0f}, 99 % {:.0f}, most {:.0f}".format(*spread),
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
