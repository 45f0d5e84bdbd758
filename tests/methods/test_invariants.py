"""What must hold of the optimum, whatever it is."""

import numpy as np
import pytest
from support import SCHEMES, case_scenario, close

import wpmec_pyomo as wp

PER_NODE = ("harvest_efficiency", "capacitance", "cycles_per_bit", "noise_power", "energy_channels")


@pytest.fixture(params=["paper/000", "figure/001", "wide/001", "wide/004"])
def scenario(request):
    return case_scenario(request.param)


@pytest.fixture(params=["dual", "conic"])
def bits(request):
    def total(scenario, scheme="joint"):
        solver = "clarabel" if request.param == "conic" else None
        solution = wp.solve(scenario, request.param, solver, scheme)
        assert solution.status == "optimal"
        return solution.total_bits

    return total


def with_helpers(scenario, helpers):
    chosen = {key: getattr(scenario, key)[[0, *helpers]] for key in PER_NODE}
    gains = scenario.link_gains[[k - 1 for k in helpers]]
    return scenario.replace(**chosen, link_gains=gains, names=None)


def test_bits_are_proportional_to_the_block(scenario, bits):
    longer = scenario.replace(block_duration=7 * scenario.block_duration)
    assert bits(longer) == close(7 * bits(scenario))


def test_prices_and_beams_do_not_depend_on_the_block(paper, optimum):
    longer = wp.solve(paper.replace(block_duration=0.7), tolerance=1e-11)
    assert longer.energy_prices == close(optimum.energy_prices, 1e-4)
    assert longer.slots == close(7 * optimum.slots, 1e-4)
    assert np.allclose(longer.covariance, optimum.covariance, atol=1e-4)


def test_antenna_basis_phases_and_conjugation_change_nothing(scenario, bits):
    random, (nodes, antennas) = np.random.default_rng(0), scenario.energy_channels.shape
    unitary = np.linalg.qr(random.normal(size=(antennas, antennas, 2)) @ [1, 1j]).Q
    phases = np.exp(2j * np.pi * random.random((nodes, 1)))
    g = scenario.energy_channels
    for changed in (g @ unitary, phases * g, g.conj()):
        assert bits(scenario.replace(energy_channels=changed)) == close(bits(scenario))


def test_the_order_of_helpers_changes_nothing(scenario, bits):
    backwards = with_helpers(scenario, range(scenario.helpers, 0, -1))
    assert bits(backwards) == close(bits(scenario))


def test_more_power_or_another_helper_never_hurts(scenario, bits):
    assert bits(scenario.replace(max_power=1.5 * scenario.max_power)) > bits(scenario)
    assert bits(with_helpers(scenario, range(1, scenario.helpers))) <= bits(scenario) * (1 + 1e-6)


def test_the_schemes_are_ordered(scenario, bits):
    joint, equal_time, local_only = (bits(scenario, scheme) for scheme in SCHEMES)
    assert joint >= equal_time * (1 - 1e-6)
    assert equal_time >= local_only * (1 - 1e-6)


def test_the_beams_lie_in_the_span_of_the_channels():
    wide = wp.load_scenario().replace(
        energy_channels=1e-3 * np.random.default_rng(0).normal(size=(4, 256, 2)) @ [1, 1j]
    )
    span = np.linalg.qr(wide.energy_channels.T).Q
    for solution in (wp.solve(wide), wp.solve(wide, "conic", "clarabel")):
        assert solution.status == "optimal"
        assert np.linalg.norm(solution.beams @ span.conj(), axis=1) == close(1.0, 1e-9)
    assert solution.model_size == wp.solve(wp.load_scenario(), "conic", "clarabel").model_size


def test_orthogonal_channels_need_no_more_power_than_there_is():
    solution = wp.solve(case_scenario("edge/orthogonal-channels"))
    assert solution.beam_powers.sum() == close(solution.scenario.max_power, 1e-9)
