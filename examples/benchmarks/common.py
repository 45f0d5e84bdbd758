"""What the benchmarks share. Import it before NumPy: it pins the libraries to one thread."""

import math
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


def server_setting(users: int, antennas: int = 4) -> dict[str, Any]:
    """Harvest-then-transmit: users 2 to 6 m from a transmitter that is also the edge server."""
    ring = {"around": "transmitter", "radius": [2, 6]}
    nodes = {"users": [{"count": users, "position": ring}], "helpers": [{"access_point": True}]}
    return _without_nodes(antennas) | nodes | {"charging": "time-shared"}


def peers_setting(users: int = 3, helpers: int = 3, antennas: int = 4) -> dict[str, Any]:
    """The paper's setting, with several users in the place of its one."""
    paper = setting(antennas, helpers)["helpers"]
    user = {"transmitter_distance": 5, "helper_distances": [h["user_distance"] for h in paper]}
    nodes = {"users": [user | {"count": users}], "helpers": [{"transmitter_distance": 5}] * helpers}
    return _without_nodes(antennas) | nodes


def binary_setting(users: int, antennas: int = 1) -> dict[str, Any]:
    """That of Bi and Zhang (2018) and DROO, with users evenly spaced from 2.5 to 5.2 m."""
    distances = [2.5 + 2.7 * u / max(users - 1, 1) for u in range(users)]
    return server_setting(users, antennas) | {
        "block_duration": 1,
        "bandwidth": 2e6 / 1.1,
        "result_ratio": 0,
        "fading": {"reference_gain": 4.11 * (3e8 / (4 * math.pi * 915e6)) ** 2.8, "exponent": 2.8},
        "devices": {
            "harvest_efficiency": 0.7,
            "capacitance": 1e-26,
            "cycles_per_bit": 100,
            "noise_power": 1e-10,
        },
        "users": [
            {"transmitter_distance": d, "weight": 1 + u % 2 / 2} for u, d in enumerate(distances)
        ],
    }


def _without_nodes(antennas: int) -> dict[str, Any]:
    return {
        key: value for key, value in setting(antennas).items() if key not in ("user", "helpers")
    }


def arrays_of(scenarios: list[Any]) -> tuple[Any, Any]:
    import numpy as np

    channels, gains = zip(*((s.energy_channels, s.link_gains) for s in scenarios), strict=True)
    return np.array(channels), np.array(gains)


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
