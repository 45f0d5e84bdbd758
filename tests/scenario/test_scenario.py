import copy
import json
import pickle

import numpy as np
import pytest
from support import close, paper_tables

import wpmec_pyomo as wp


def test_the_explicit_form_survives_json(paper):
    named = paper.replace(names=["phone", None, "Küche\u3000👩\u200d🔬", None])
    assert wp.Scenario.from_dict(json.loads(json.dumps(named.to_dict()))) == named != paper


def test_numpy_values_and_units_are_welcome(paper):
    made = wp.Scenario(
        block_duration="100 ms",
        max_power=np.float32(3),
        bandwidth=np.int64(10**6),
        result_ratio="10%",
        harvest_efficiency=np.full(4, 0.6),
        capacitance=1e-28,
        cycles_per_bit=[1000] * 4,
        noise_power="-60 dBm",
        energy_channels=np.asfortranarray(paper.energy_channels),
        link_gains=paper.link_gains,
    )
    assert made == paper
    assert hash(made) == hash(paper)


@pytest.mark.parametrize("duplicate", [lambda s: s, copy.deepcopy, pickle.dumps])
def test_a_scenario_is_immutable(paper, duplicate):
    twin = duplicate(paper)
    twin = pickle.loads(twin) if isinstance(twin, bytes) else twin
    with pytest.raises(AttributeError, match="immutable"):
        twin.max_power = 1
    with pytest.raises(ValueError, match="read-only"):
        twin.energy_channels[0, 0] = 1


def test_a_scenario_keeps_no_link_to_the_callers_array(paper):
    channels = paper.energy_channels.copy()
    made = paper.replace(energy_channels=channels)
    channels[:] = 0
    assert made == paper


def with_device(**values):
    return {"devices": paper_tables()["devices"] | values}


def with_helper(**values):
    return {"helpers": [{"transmitter_distance": 5} | values]}


MISTAKES = [
    ({"max_power": float("nan")}, "max_power: must be finite"),
    ({"max_power": True}, "max_power: expected a number"),
    ({"max_power": "3 s"}, "max_power: 's' is the unit of a time; expected a power"),
    ({"block_duration": 0}, "block_duration: must be above zero"),
    ({"bandwidth": -1}, "bandwidth: must not be negative"),
    ({"bandwidth": 1e300}, "bandwidth: the magnitude"),
    ({"bandwith": 1}, "bandwith: unknown key; did you mean 'bandwidth'?"),
    ({"Bandwidth": 1}, "bandwidth: given twice"),
    ({"antennas": 2.5}, "antennas: expected a whole number"),
    ({"seed": -1}, "seed: must be at least 0"),
    ({"helpers": 3}, "helpers: expected a list of tables"),
    ({"user": {}}, "user: missing transmitter_distance or energy_channel"),
    ({"user": {"energy_channel": [1e-3] * 3}}, "has 3 entries, but antennas is 4"),
    ({"user": {"energy_channel": [[1, 2, 3]] * 4}}, "entry 1: expected a [re, im] pair"),
    ({"user": {"energy_channel": [np.inf] * 4}}, "user.energy_channel: holds NaN or infinity"),
    (with_helper(user_distance=1, energy_channel=[1] * 4), "helpers.1: has both"),
    (with_helper(user_distance=1, link_gain=1), "has both user_distance and link_gain"),
    (with_helper(user_distance=1, name="a\nb"), "helpers.1.name: must be one line"),
    (with_helper(link_gain=-39), 'for decibels write "-39 dB"'),
    (with_device(noise_power=-60), 'for decibels write "-60 dBm"'),
    (with_device(harvest_efficiency=60), 'for a percentage write "60 %"'),
    ({"devices": {}}, "devices.capacitance: missing"),
    ({"format_version": 99}, "upgrade wpmec-pyomo"),
]


@pytest.mark.parametrize(("change", "message"), MISTAKES, ids=[text for _, text in MISTAKES])
def test_a_mistake_names_its_key_and_cause(change, message):
    with pytest.raises(wp.ScenarioError) as caught:
        wp.Scenario.from_dict(paper_tables(**change))
    assert message in str(caught.value)


def test_all_mistakes_are_reported_at_once():
    tables = paper_tables(max_power=-1, sed=3, **with_device(noise_power=-60))
    del tables["bandwidth"]
    with pytest.raises(wp.ScenarioError) as caught:
        wp.Scenario.from_dict(tables)
    keys = {line.split(":")[0] for line in str(caught.value).splitlines()}
    assert keys == {"max_power", "sed", "bandwidth", "devices.noise_power"}


@pytest.mark.parametrize("key", ["link_gains", "capacitance", "names"])
def test_mismatched_lengths_are_refused(paper, key):
    with pytest.raises(wp.ScenarioError, match=f"{key}: has 2 entries"):
        paper.replace(**{key: [1e-9, 1e-9]})


@pytest.mark.parametrize("change", [{"antennas": 10**12}, {"helpers": [{}] * 1001}])
def test_sizes_past_the_limits_are_refused(change):
    with pytest.raises(wp.TooLargeError, match="past the limit"):
        wp.Scenario.from_dict(paper_tables(**change))


def test_a_seed_keeps_its_meaning(paper):
    """Stored scenario files depend on these numbers."""
    assert paper.energy_channels[0, 0] == close(-2.5354001216e-03 + 9.1751796396e-04j, 1e-9)
    assert paper.link_gains == close([3.0575570050e-04, 5.8438797726e-06, 3.2618690802e-06], 1e-9)
    assert wp.load_scenario(seed=2) != paper


def test_a_draw_does_not_depend_on_how_many_there_are():
    draws = wp.draw_scenarios(draws=300)
    assert draws[:5] == wp.draw_scenarios(draws=5)
    assert draws[257] == wp.load_scenario(draw=257)


def test_more_helpers_or_antennas_leave_the_other_channels_alone(paper):
    tables = paper_tables(antennas=6)
    tables["helpers"].append(tables["helpers"][0])
    grown = wp.Scenario.from_dict(tables)
    assert np.array_equal(grown.energy_channels[:4, :4], paper.energy_channels)
    assert np.array_equal(grown.link_gains[:3], paper.link_gains)


@pytest.mark.parametrize("factor", [0, 3])
def test_fading_has_the_stated_mean_and_spread(factor):
    draws = wp.draw_scenarios(paper_tables(fading={"rician_factor": factor}), 20_000)
    powers = np.abs([s.energy_channels for s in draws]) ** 2 / (1e-3 / 5**3)
    links = np.array([s.link_gains for s in draws]) / (1e-3 / np.array([2, 3, 5]) ** 3)
    for sample in (powers, links):
        assert sample.mean(axis=0) == close(1, 0.03)
        assert sample.var() == close((1 + 2 * factor) / (1 + factor) ** 2, 0.04)


def test_the_line_of_sight_is_that_of_a_half_wavelength_array():
    user = {"transmitter_distance": 1, "angle": "30 deg"}
    scenario = wp.load_scenario(paper_tables(fading={"rician_factor": 1e16}, user=user))
    assert scenario.energy_channels[0] == close(np.sqrt(1e-3) * 1j ** np.arange(4))
