"""What the benchmarks share. Import it before NumPy: it pins the libraries to one thread."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

for variable in ("OPENBLAS", "OMP", "MKL", "RAYON", "NUMBA"):
    os.environ[f"{variable}_NUM_THREADS"] = "1"


def setting(antennas: int = 4, helpers: int = 3) -> dict[str, Any]:
    """The paper's setting at any size, with helpers 2, 3 and 5 m from the user in turn."""
    return {
        "block_duration": 0.1,
        "max_power": 3,
        "bandwidth": 1e6,
        "result_ratio": 0.1,
        "antennas": antennas,
        "seed": 1,
        "devices": {
            "harvest_efficiency": 0.6,
            "capacitance": 1e-28,
            "cycles_per_bit": 1000,
            "noise_power": 1e-9,
        },
        "user": {"transmitter_distance": 5},
        "helpers": [
            {"transmitter_distance": 5, "user_distance": (2, 3, 5)[k % 3]} for k in range(helpers)
        ],
    }


def timed(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work(*arguments, **keywords)
    return time.perf_counter() - start, result


def command(*arguments: object) -> tuple[float, float]:
    """The seconds and peak megabytes (of its largest process) of one wpmec command. Unix only."""
    start = time.perf_counter()
    words = [sys.executable, "-m", "wpmec_pyomo", *map(str, arguments)]
    with subprocess.Popen(words, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{words} failed")
    return time.perf_counter() - start, usage.ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
