"""Reading the model of a network, and the proof for a modeller's own changes to it."""

import numpy as np
import pytest
from model_support import each_formulation, solved
from support import close

import wpmec_pyomo as wp

KINDS = [(c, o) for c in ("separate-band", "time-shared") for o in ("sum", "max-min")]
each_kind = pytest.mark.parametrize(("charging", "objective"), KINDS)
SERVER = 4


def network(charging="time-shared", objective="sum", **changes):
    """Three users, a helper that harvests, and an edge server."""
    scenario = wp.load_scenario(
        {
            "block_duration": 0.1,
            "max_power": 3,
            "bandwidth": 1e6,
            "result_ratio": 0.1,
            "antennas": 2,
            "seed": 1,
            "charging": charging,
            "objective": objective,
            "devices": {
                "harvest_efficiency": 0.6,
                "capacitance": 1e-28,
                "cycles_per_bit": 1000,
                "noise_power": 1e-9,
            },
            "users": [
                {"transmitter_distance": d, "helper_distances": [2, 2 * d], "weight": w}
                for d, w in ((4, 1), (5, 2), (6, 0.5))
            ],
            "helpers": [{"transmitter_distance": 3}, {"mains_powered": True}],
        }
    )
    return scenario.replace(**changes)


@each_formulation
@each_kind
def test_an_unchanged_network_is_read_as_optimal(formulation, charging, objective):
    scenario = network(charging, objective)
    found, best = solved(wp.build_model(scenario, formulation)), wp.solve(scenario, tolerance=1e-9)
    assert (found.status, found.model_certificate) == ("optimal", None)
    assert found.objective == close(best.objective) == found.solver_bits
    assert found.charging_time == close(best.charging_time, 1e-3)
    assert found.bit_prices == close(best.bit_prices, 1e-3)
    assert np.allclose(found.covariance, best.covariance, atol=3e-3)
