"""Widely varied random scenarios, for the reliability benchmark and the tests."""

import numpy as np

import wpmec_pyomo as wp


def wide_scenario(random: np.random.Generator) -> wp.Scenario:
    """Rayleigh fading, with every other value log-uniform over orders of magnitude."""

    def between(low: float, high: float, *shape: int) -> np.ndarray:
        return np.exp(random.uniform(np.log(low), np.log(high), shape))

    antennas, helpers = random.choice([1, 2, 4, 8]), random.integers(1, 8)
    nodes = helpers + 1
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
        link_gains=random.exponential(size=helpers) * 1e-3 / between(0.5, 50, helpers) ** 3,
    )


def with_limits(scenario: wp.Scenario, random: np.random.Generator) -> wp.Scenario:
    """Each limit on about half the nodes, near the size at which it binds."""
    s, nodes = scenario, scenario.helpers + 1
    watts = s.harvest_efficiency * s.max_power * (abs(s.energy_channels) ** 2).sum(axis=1)

    def some(size: np.ndarray, low: float, high: float, unset: float) -> np.ndarray:
        values = size * np.exp(random.uniform(np.log(low), np.log(high), nodes))
        return np.where(random.random(nodes) < 0.5, values, unset)

    saturation = some(watts, 0.01, 3, np.inf)
    curves = np.where(saturation < np.inf, random.choice(["clipped", "rational"], nodes), "linear")
    return s.replace(
        max_cpu_frequency=some(np.cbrt(watts / s.capacitance), 0.05, 2, np.inf),
        max_transmit_power=some(watts, 0.003, 10, np.inf),
        circuit_power=some(watts, 0.001, 10, 0.0),
        stored_energy=some(watts * s.block_duration, 0.01, 100, 0.0),
        harvester=curves.tolist(),
        saturation_power=saturation,
        snr_gap=random.choice([1, random.uniform(1, 10)]),
    )
