r"""Two heuristics for binary offloading to one server, as policies that return only routes.

A mask has a row for each user: [True, False] computes locally, and [False, True] offloads.

wpmec sweep examples/heuristics.toml --out heuristics \
    --policy examples/binary_policies.py:coordinate_descent \
    --policy examples/binary_policies.py:relax_and_round
"""

import numpy as np

import wpmec_pyomo as wp


def as_routes(offloads: np.ndarray) -> np.ndarray:
    return np.stack([~offloads, offloads], axis=-1)


def objectives(scenario: wp.Scenario, choices: np.ndarray) -> np.ndarray:
    """The optimum for each row of choices, which tells for each user whether it offloads."""
    channels = np.repeat(scenario.energy_channels[None], len(choices), axis=0)
    masks = as_routes(choices)
    return wp.solve_arrays(scenario, channels, scenario.link_gains, routes=masks).objective


def coordinate_descent(scenario: wp.Scenario) -> dict[str, np.ndarray]:
    """From a random choice, switch the one user that gains most, until no switch gains."""
    offloads = np.random.random(scenario.users) < 0.5  # noqa: NPY002 (a sweep seeds it)
    switches = np.eye(scenario.users + 1, scenario.users, k=-1, dtype=bool)  # None, then each user.
    while True:
        values = objectives(scenario, offloads ^ switches)
        if values.max() <= values[0] * (1 + 1e-6):
            return {"routes": as_routes(offloads)}
        offloads = offloads ^ switches[values.argmax()]


def relax_and_round(scenario: wp.Scenario) -> dict[str, np.ndarray]:
    """Let users split their tasks, and then give each the route that carries more of its bits."""
    local, offloaded = wp.solve(scenario).bits.T
    return {"routes": as_routes(offloaded > local)}
