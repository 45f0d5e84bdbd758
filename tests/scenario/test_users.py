"""Several users, edge servers and access points."""

import json
import pickle
import tomllib
import tracemalloc

import numpy as np
import pytest
from support import DATA, close, paper_tables

import wpmec_pyomo as wp
from wpmec_pyomo.files._scenarios import TEMPLATES, ScenarioDocument
from wpmec_pyomo.files._studies import load_study
from wpmec_pyomo.scenario._scenario import (
    NUMBERS,
    draw,
    format_version,
    limit_keys,
    non_default_keys,
    numbers_of,
    read_task,
    task_bits,
)

STORED = DATA / "format-3"
FAR, AP = {"transmitter_distance": 5}, {"access_point": True}
USER = FAR | {"helper_distances": 3}


def stored_tables(**changes):
    return tomllib.loads((STORED / "network.toml").read_text("utf-8")) | changes


def tables(users=(USER, USER), helpers=(FAR, FAR), **changes):
    made = paper_tables(users=list(users), helpers=list(helpers))
    del made["user"]
    return made | changes


@pytest.fixture
def network():
    return wp.load_scenario(STORED / "network.toml")


@pytest.mark.parametrize("name", ["network", "one-user"])
def test_files_of_format_3_keep_their_meaning(name):
    explicit = json.loads((STORED / f"{name}-explicit.json").read_text("utf-8"))
    stored, drawn = wp.Scenario.from_dict(explicit), wp.load_scenario(STORED / f"{name}.toml")
    assert stored.to_dict() == explicit
    assert drawn.energy_channels == close(stored.energy_channels, 1e-13)
    assert drawn.link_gains == close(stored.link_gains, 1e-13)
    channels = {"energy_channels": stored.energy_channels, "link_gains": stored.link_gains}
    assert drawn.replace(**channels) == stored


def test_the_attributes_and_numbers_of_a_network(network):
    assert (network.users, network.helpers, network.link_gains.shape) == (4, 3, (4, 3))
    assert network.labels[:5] == ["camera", "sensor 1", "sensor 2", "user 4", "helper 1"]
    assert network.weight.tolist() == [2, 1, 1, 1]
    assert network.mains_powered.dtype == bool
    assert network.max_cpu_frequency.tolist() == [5e8] * 4 + [np.inf, 5e8, 1e10]
    assert network.stored_energy.tolist() == [1e-6] * 4 + [0, 1e-6, 0]
    assert network.energy_channels.any(axis=1).tolist() == [True] * 4 + [False, True, False]
    assert network.link_gains[:, 0] == close((abs(network.energy_channels[:4]) ** 2).sum(1), 1e-14)
    assert network.link_gains[3, 1:] == close(10**-4.5)
    numbers = numbers_of(network).view(NUMBERS)[:, 0]
    assert numbers["weight"].tolist() == [2, 1, 1, 1, 1, 1, 1]
    assert numbers["mains_powered"].tolist() == [0, 0, 0, 0, 1, 0, 1]
    assert set(numbers["charging"]) == set(numbers["objective"]) == {1}
    assert "U=4, K=3" in repr(network)
    assert repr(network).endswith("time-shared, max-min>")


def test_a_network_survives_copying(network):
    assert pickle.loads(pickle.dumps(network)) == network.replace() == network
    assert network.replace(weight=1) != network
    capped = network.replace(max_cpu_frequency=[1e9] * 7)
    assert capped.replace(max_power=1).max_cpu_frequency.tolist() == [1e9] * 7
    assert network.replace(circuit_power=1).circuit_power.tolist() == [1] * 4 + [0, 1, 0]


def test_only_what_is_new_needs_format_3(paper, network):
    limited = paper.replace(circuit_power=1e-6)
    listed = paper.replace(users=1, link_gains=[paper.link_gains])
    served = paper.replace(mains_powered=[False, True, False])
    scenarios = [paper, limited, listed, served, paper.replace(charging="Time shared")]
    assert [*map(format_version, scenarios)] == [1, 2, 3, 3, 3]
    keys = [[], ["circuit_power"], ["users"], ["mains_powered"], ["charging"]]
    assert [*map(non_default_keys, scenarios)] == keys
    assert limit_keys(network) == ["max_cpu_frequency", "stored_energy"]
    assert (paper.users, paper.weight.tolist(), listed.link_gains.shape) == (None, [1], (1, 3))
    assert not served.energy_channels[2].any()


def test_the_first_user_is_drawn_as_the_one_user_is(paper):
    user = FAR | {"helper_distances": [2, 3, 5]}
    for count in (1, 3):
        several = wp.load_scenario(tables([user | {"count": count}], [FAR | {"count": 3}]))
        assert np.array_equal(several.link_gains[0], paper.link_gains)
        assert np.array_equal(several.energy_channels[[0, -3, -2, -1]], paper.energy_channels)


def test_another_user_or_helper_changes_no_other_draw():
    ring = {"position": {"around": [4, 0], "radius": [0, 2]}}

    def channels(users, helpers):
        given = tables([ring | {"count": users}], [AP, ring | {"count": helpers}])
        return ScenarioDocument(given).describe().channels(range(120, 140))

    (few, few_gains), (more, more_gains) = channels(3, 2), channels(5, 4)
    assert more_gains.shape == (20, 5, 5)
    assert np.array_equal(more_gains[:, :3, :3], few_gains)
    assert np.array_equal(more[:, [0, 1, 2, 5, 6, 7]], few)


def test_every_link_fades_by_itself_round_its_own_mean():
    users = [FAR | {"helper_distances": [2, 4], "count": 2}, {"position": [0, 1]}]
    given = tables(users, [{"position": [3, 1]}, AP, {"position": [0, 6], "mains_powered": True}])
    channels, gains = ScenarioDocument(given).describe().channels(range(20_000))
    links = gains[:, :, [0, 2]]
    assert links.mean(axis=0) == close(1e-3 / np.array([[2, 4], [2, 4], [3, 5]]) ** 3, 0.03)
    samples = np.c_[links.reshape(-1, 6), abs(channels[:, :4, 0]) ** 2]
    assert abs(np.corrcoef(samples.T) - np.eye(10)).max() < 0.03


def test_a_server_needs_no_keys_of_energy():
    given = tables(helpers=[AP])
    energy = {key: given["devices"].pop(key) for key in ("harvest_efficiency", "capacitance")}
    assert wp.load_scenario(given | {"users": [FAR | energy]}).mains_powered.tolist() == [True]


SERVER = {"mains_powered": True}
AROUND_USER = {"position": {"around": "user", "radius": [1, 2]}}
MISTAKES = {
    "user: is given together with users": tables(user=FAR),
    "users: needs at least one": tables([]),
    "give one table count = 3": tables() | {"users": 3},
    "users.2.weight: must be above zero": tables([USER, USER | {"weight": 0}]),
    "users.1.count: must be at least 1": tables([USER | {"count": 0}]),
    "users.1.mains_powered: belongs on a helper": tables([USER | SERVER]),
    "helpers.1.weight: belongs on a user": tables(helpers=[FAR | {"weight": 2}]),
    "helpers.1.harvester: has no effect on a mains": tables(
        helpers=[SERVER | {"harvester": "clipped", "saturation_power": 1}]
    ),
    "helpers.1.stored_energy: has no effect on a mains": tables([FAR], [AP | {"stored_energy": 1}]),
    "mains_powered: expected true or false": tables(helpers=[FAR | {"mains_powered": "yes"}]),
    "an access point always is": tables([FAR], [AP | {"mains_powered": False}]),
    "helpers.1.position: has no effect; an access": tables([FAR], [AP | {"position": [1, 1]}]),
    "link_gains: has 3 entries, but the scenario has 2": tables([FAR | {"link_gains": [0] * 3}]),
    "has 1 helper besides the access point": tables([FAR | {"link_gains": [0, 0]}], [AP, FAR]),
    "link_gains: entry 2: must not be negative": tables([FAR | {"link_gains": [0, -40]}]),
    "users.1: missing helper_distances or link_gains": tables([FAR]),
    "users.1: has both helper_distances and link_gains": tables([USER | {"link_gains": 0}]),
    "helpers.1.link_gain: is for the one user": tables(helpers=[FAR | {"link_gain": 0}]),
    "helpers.2.position: missing; users.1.position": tables([{"position": [1, 1]}]),
    "is where helpers.1 stands": tables([{"position": [1, 1]}], [{"position": [1, 1]}]),
    "helper_distances: gives a mean power gain": tables([FAR | {"helper_distances": [1, 1e15]}]),
    "names none of the [[users]]": tables(helpers=[AROUND_USER]),
    'charging: write "time-shared"': tables(charging="harvest-then-transmit"),
    "unknown objective 'best'": tables(objective="best"),
    "user.weight: is for several users": paper_tables(user=FAR | {"weight": 2}),
    "user.count: is for several users": paper_tables(user=FAR | {"count": 2}),
    "objective: is for several users": paper_tables(objective="max-min"),
    "above zero (also on 29 more users)": tables([USER | {"weight": 0, "count": 30}]),
    "server: unknown key; an edge server is a helper with mains_powered": tables(server={}),
    "offloading: unknown key; that is a scheme": tables(offloading="binary"),
    "the transmitter's power is max_power": tables(transmit_power=3),
    "noise_power: belongs in [devices] or on a user": tables(noise_power=1e-9),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_names_its_key_and_cause(message):
    with pytest.raises(wp.ScenarioError) as caught:
        wp.load_scenario(MISTAKES[message])
    assert message in str(caught.value)
    assert len(str(caught.value).splitlines()) <= 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"link_gains": np.zeros((3, 4))}, "has the shape 3 × 4, but must be 4 × 3"),
        ({"link_gains": np.zeros(4)}, "has the shape 4, but must be 4 × 3"),
        ({"link_gains": [[0], [0], [0], [0, 0]]}, "rows of different lengths"),
        ({"users": None}, "give their number as users"),
        ({"users": 8}, "needs a row for each of the 8 users"),
        ({"users": 0}, "users: must be at least 1"),
        ({"weight": [1] * 7}, "call for 4, one for each user"),
        ({"mains_powered": [True] * 7}, "call for 3, one for each helper"),
        ({"mains_powered": True}, "helpers.2.stored_energy: has no effect"),
        ({"antennas": 8}, "follows from the shape of energy_channels"),
        ({"seed": 8}, "is a key of the tables that load_scenario reads"),
        ({"transmit_power": 8}, "power is max_power"),
    ],
)
def test_a_wrong_argument_gets_its_cause(network, changes, message):
    with pytest.raises(wp.ScenarioError, match=message):
        network.replace(**changes)


@pytest.mark.parametrize(
    ("users", "helpers", "what"),
    [(10**12, 1, "users"), (2, 10**9, "helpers"), (2000, 50, "routes")],
)
def test_a_network_past_the_limits_is_refused_before_it_is_made(users, helpers, what):
    tracemalloc.start()
    with pytest.raises(wp.TooLargeError, match=f"{what}.* past the limit"):
        wp.load_scenario(tables([USER | {"count": users}], [FAR | {"count": helpers}]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_a_task_has_bits_for_each_user(network, paper):
    listed = read_task({"bits": ["1 kbit", 2, 3, 4]})
    assert task_bits(listed, network).tolist() == [1000, 2, 3, 4]
    assert task_bits(read_task({"bits": 5}), network).tolist() == [5] * 4
    with pytest.raises(wp.ScenarioError, match="bits for 4 users, but the scenario has 1"):
        task_bits(listed, paper)
    with pytest.raises(wp.ScenarioError, match="bits: entry 2: must be above zero"):
        read_task({"bits": [1, 0]})


def swept(parameter, *values, on_curves=False):
    axis = {"parameter": parameter, "values": list(values)}
    sweep = {"draws": 1} | ({"curves": axis} if on_curves else axis)
    points = load_study(stored_tables(sweep=sweep)).points
    return [draw(point.describe(), range(1))[0] for point in points]


def test_the_numbers_of_nodes_can_be_swept(network):
    few, more = swept("users", 2, 6)
    assert (few.weight.tolist(), more.weight.tolist()) == ([2, 1], [2, 1, 1, 1, 2, 1])
    assert np.array_equal(more.link_gains[:4], network.link_gains)
    assert np.array_equal(few.link_gains, network.link_gains[:2])
    none, one, five = swept("helpers", 0, 1, 5)
    assert (none.link_gains.shape, one.link_gains.shape) == ((4, 0), (4, 1))
    assert five.mains_powered.tolist() == [True, False, True, False, True]
    assert np.array_equal(five.link_gains[:, :3], network.link_gains)


def test_the_keys_of_users_and_the_choices_can_be_swept():
    assert swept("users.weight", 3)[0].weight.tolist() == [3] * 4
    assert swept("users.3.weight", 3)[0].weight.tolist() == [2, 1, 3, 1]
    assert swept("users.4.link_gains", "-30 dB")[0].link_gains[3, 1:] == close(1e-3)
    assert swept("helpers.stored_energy", 1)[0].stored_energy[4:].tolist() == [0, 1, 0]
    assert swept("objective", "sum", on_curves=True)[0].objective == "sum"
    assert swept("charging", "separate-band", on_curves=True)[0].charging == "separate-band"


@pytest.mark.parametrize(
    ("parameter", "message"),
    [
        ("users.5.weight", "the users are 1 to 4"),
        ("user.capacitance", r"write users\.capacitance"),
        ("helpers.1.position.x", "no effect on an access point"),
        ("helpers.3.stored_energy", "no effect on a mains-powered helper"),
        ("transmit_power", "power is max_power"),
    ],
)
def test_a_parameter_without_effect_is_refused(parameter, message):
    with pytest.raises(wp.ScenarioError, match=message):
        swept(parameter, 1)


@pytest.mark.parametrize(("name", "users"), [*zip(TEMPLATES, [None, 5, 2, 3, 10], strict=True)])
def test_init_writes_each_template(wpmec, name, users):
    done = wpmec("init", "s.toml", "--template", name)
    assert ("wpmec sweep" in done.err) == (name == "binary-offloading")
    assert wp.load_scenario("s.toml").users == users
