"""Nodes at coordinates, and nodes drawn in rings."""

import math
import re

import numpy as np
import pytest
from scipy import stats
from support import close, paper_tables

import wpmec_pyomo as wp

RING = {"around": "user", "radius": [1, 4]}


def placed(user, *helpers, **changes):
    nodes = [node if "position" in node else {"position": node} for node in (user, *helpers)]
    return paper_tables(user=nodes[0], helpers=nodes[1:]) | changes


def arrays(tables, draws):
    drawn = wp.draw_scenarios(tables, draws)
    return np.array([s.energy_channels for s in drawn]), np.array([s.link_gains for s in drawn])


def test_coordinates_give_the_channels_of_their_distances_and_angles():
    fading = {"rician_factor": 3}
    by_distance = paper_tables(
        user={"transmitter_distance": 3, "angle": 0},
        helpers=[{"transmitter_distance": 5, "user_distance": 4, "angle": math.atan2(-4, 3)}],
        fading=fading,
    )
    by_place = placed([3, 0], ["300 cm", "-4 m"], fading=fading)
    for found, expected in zip(arrays(by_place, 5), arrays(by_distance, 5), strict=True):
        assert found == close(expected, 1e-12)


@pytest.mark.parametrize("user", [[5, 0], {"around": [9, 0], "radius": [0, 2]}])
def test_a_ring_is_uniform_by_area_and_follows_the_user(user):
    fading = {"rician_factor": 1e20, "reference_gain": 1, "exponent": 1}
    channels, gains = arrays(placed(user, RING, fading=fading), 2000)
    # With no scattering, a channel's size and phase step tell where its node stands.
    places = np.exp(1j * np.arcsin(np.angle(channels[..., 1]) / np.pi)) / abs(channels[..., 0]) ** 2
    offsets = places[:, 1] - places[:, 0]
    assert abs(offsets) == close(1 / gains[:, 0], 1e-7)
    assert stats.kstest((abs(offsets) ** 2 - 1) / 15, "uniform").pvalue > 0.01
    assert stats.kstest(np.angle(offsets) / (2 * np.pi) + 0.5, "uniform").pvalue > 0.01


def test_a_drawn_place_leaves_the_fading_and_other_draws_alone():
    circle = placed({"around": "transmitter", "radius": [5, 5]}, RING | {"radius": [2, 2]})
    helper = {"transmitter_distance": 1, "user_distance": 2}
    channels, gains = arrays(circle, 200)
    usual = arrays(paper_tables(user={"transmitter_distance": 5}, helpers=[helper]), 200)
    assert channels[:, 0] == close(usual[0][:, 0], 1e-12)
    assert gains == close(usual[1], 1e-12)
    assert np.array_equal(wp.load_scenario(circle, draw=150).energy_channels, channels[150])


def test_a_node_drawn_on_top_of_another_gets_no_more_than_was_sent():
    tables = placed([5, 0], RING | {"radius": [0, "1 mm"]}, fading={"rician_factor": 1e20})
    assert arrays(tables, 20)[1] == close(1)
    assert arrays(tables, 1)[1] == close(1)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (placed({"position": [5, 0], "transmitter_distance": 5}), "both position and transmitter"),
        (placed([5, 0], {"position": RING, "user_distance": 2}), "both position and user_distance"),
        (placed({"position": [5, 0], "angle": 0}), "both position and angle"),
        (placed([5, 0], [4, 1]) | {"user": {"transmitter_distance": 5}}, "user.position: missing"),
        (placed(RING), "around itself"),
        (placed([0, 0]), "user.position: is where the transmitter stands"),
        (placed([5, 0], [5, 0]), "helpers.1.position: is where the user stands"),
        (placed([5, 0, 1]), "user.position: expected [x, y]"),
        (placed([5, "1 W"]), "expected a length"),
        (placed([5, math.nan]), "must be finite"),
        (placed([5, 0], RING | {"radius": 4}), "[0, 4] for a disc"),
        (placed([5, 0], RING | {"radius": [4, 1]}), "radius: needs 0 ≤ least ≤ most"),
        (placed([5, 0], RING | {"radius": [1, 1e15]}), "out of range"),
        (placed([5, 0], RING | {"around": "helper"}), 'around: expected "user"'),
        (placed([5, 0], {"around": "user"}), "helpers.1.position: radius: missing"),
        (placed({"position": [5, 0], "energy_channel": [1] * 4}), "has no effect"),
    ],
)
def test_a_bad_place_gets_its_cause(tables, message):
    with pytest.raises(wp.ScenarioError, match=re.escape(message)):
        wp.load_scenario(tables)
