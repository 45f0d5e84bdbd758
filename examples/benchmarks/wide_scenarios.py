"""Widely varied random scenarios, for the reliability benchmark and the tests."""

from functools import partial

import numpy as np

import wpmec_pyomo as wp


def wide_scenario(random: np.random.Generator) -> wp.Scenario:
    """Rayleigh fading, with every other value log-uniform over orders of magnitude."""
    antennas, helpers = random.choice([1, 2, 4, 8]), random.integers(1, 8)
    return _wide(random, antennas, (helpers,))


def wide_network(
    random: np.random.Generator, most_users: int = 6, most_helpers: int = 3
) -> wp.Scenario:
    """Likewise with several users, and any weights, servers, charging and objective."""
    users, helpers = int(random.integers(2, most_users + 1)), random.integers(1, most_helpers + 1)
    scenario = _wide(random, random.choice([1, 2, 4, 8]), (users, helpers), users=users)
    return scenario.replace(
        weight=_between(random, 0.1, 10, users),
        mains_powered=(random.random(helpers) < 0.4).tolist(),
        charging=str(random.choice(["separate-band", "time-shared"])),
        objective=str(random.choice(["sum", "max-min"])),
        result_ratio=scenario.result_ratio * (random.random() < 0.8),
    )


def _between(random: np.random.Generator, low: float, high: float, *shape: int) -> np.ndarray:
    return np.exp(random.uniform(np.log(low), np.log(high), shape))


def _wide(
    random: np.random.Generator, antennas: int, links: tuple[int, ...], users: int | None = None
) -> wp.Scenario:
    between, nodes = partial(_between, random), links[-1] + (users or 1)
    fading = random.normal(size=(nodes, antennas, 2)) @ [1, 1j] / np.sqrt(2)
    return wp.Scenario(
        block_duration=between(1e-4, 10),
        max_power=between(0.01, 100),
        bandwidth=between(1e4, 1e8),
        result_ratio=between(1e-3, 3),
        harvest_efficiency=between(0.1, 1, nodes),
        capacitance=between(1e-29, 1e-25, nodes),
        cycles_per_bit=between(50, 1e4, nodes),
        noise_power=between(1e-14, 1e-8, nodes),
        energy_channels=fading * np.sqrt(1e-3 / between(1, 30, nodes, 1) ** 3),
        link_gains=random.exponential(size=links) * 1e-3 / between(0.5, 50, *links) ** 3,
        users=users,
    )


def with_limits(scenario: wp.Scenario, random: np.random.Generator) -> wp.Scenario:
    """Each limit on about half the nodes, near the size at which it binds."""
    s, nodes = scenario, len(scenario.energy_channels)
    watts = s.harvest_efficiency * s.max_power * (abs(s.energy_channels) ** 2).sum(axis=1)
    harvests = watts > 0
    watts = np.where(harvests, watts, 10 * watts.max())  # The size of a server's caps

    def some(size: np.ndarray, low: float, high: float, unset: float) -> np.ndarray:
        values = size * _between(random, low, high, nodes)
        return np.where(random.random(nodes) < 0.5, values, unset)

    saturation = np.where(harvests, some(watts, 0.01, 3, np.inf), np.inf)
    curves = np.where(saturation < np.inf, random.choice(["clipped", "rational"], nodes), "linear")
    return s.replace(
        max_cpu_frequency=some(np.cbrt(watts / s.capacitance), 0.05, 2, np.inf),
        max_transmit_power=some(watts, 0.003, 10, np.inf),
        circuit_power=some(watts, 0.001, 10, 0.0),
        stored_energy=some(watts * s.block_duration, 0.01, 100, 0.0) * harvests,
        harvester=curves.tolist(),
        saturation_power=saturation,
        snr_gap=random.choice([1, random.uniform(1, 10)]),
    )
