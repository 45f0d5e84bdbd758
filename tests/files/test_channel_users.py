"""Files of channels and link gains for several users."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from support import close, paper_tables

import wpmec_pyomo as wp

# Three users, and a server, a helper and an access point.
RANDOM = np.random.default_rng(1)
G = 1e-3 * RANDOM.normal(size=(6, 2, 2)) @ [1, 1j]
GAINS = 1e-4 * RANDOM.random((3, 2))
HELPERS = [{"mains_powered": True}, {}, {"access_point": True}]
WIRELESS = [0, 1, 2, 4]


@pytest.fixture
def load(tmp_path):
    def read(users=({"count": 3},), helpers=HELPERS, draw=0, keys=None, **contents):
        tables = paper_tables(users=list(users), helpers=helpers)
        del tables["user"], tables["antennas"]
        for name, content in ({"channels": G, "link_gains": GAINS} | contents).items():
            if isinstance(content, pd.DataFrame):
                content.to_csv(path := tmp_path / f"{name}.csv")
            else:
                np.save(path := tmp_path / f"{name}.npy", content)
            tables[name] = {"file": path} | (keys or {}).get(name, {})
        return wp.load_scenario(tables, draw=draw)

    return read


def test_the_rows_of_mains_powered_helpers_may_be_left_out(load):
    whole = load()
    assert whole == load(channels=G[WIRELESS]) == load(channels=G[WIRELESS].T)
    assert np.array_equal(whole.energy_channels[WIRELESS], G[WIRELESS])
    assert not whole.energy_channels[[3, 5]].any()
    assert whole.link_gains == close(np.c_[GAINS, (abs(G[:3]) ** 2).sum(1)], 1e-14)


def test_recorded_draws_have_an_axis_of_users(load):
    keys = {"channels": {"draws_axis": "first"}, "link_gains": {"draws_axis": "last"}}
    recorded = {"channels": np.array([0 * G, G]), "link_gains": np.dstack([0 * GAINS, GAINS])}
    assert load(draw=1, keys=keys, **recorded) == load()


def test_labels_place_users_and_helpers(load):
    labels = pd.Index(["user 0", "user 1", "user 2", "helper 1", "helper 2", "helper 3"])
    shuffled = [4, 2, 5, 0, 3, 1]
    gains = pd.DataFrame(GAINS, labels[:3], labels[3:5]).iloc[[2, 0, 1], ::-1]
    assert load(channels=pd.DataFrame(G[shuffled], labels[shuffled]), link_gains=gains) == load()
    assert load(link_gains=gains.T) == load()


@pytest.mark.parametrize("named", [False, True])
def test_a_square_table_of_gains_follows_its_labels(load, named):
    users, helpers = (["a1", "b1"], ["c1", "d1"]) if named else (["ue1", "ue2"], ["x", "y"])
    nodes = {"users": [{"name": n} for n in ("a1", "b1")], "helpers": [{}, {}], "channels": G[:4]}
    gains = pd.DataFrame(GAINS[:2], users, helpers)
    for table in (gains, gains.T):
        assert np.array_equal(load(link_gains=table, **nodes).link_gains, GAINS[:2])


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({"link_gains": GAINS.T}, "2 × 3 array, which does not fit 3 users × 2 helpers"),
        ({"link_gains": np.array([GAINS] * 4)}, "set draws_axis"),
        ({"channels": G[:5]}, r"4 or 6 devices \(3 users and 1 or 3 helpers\)"),
        ({"channels": np.ones((4, 6), complex)}, "fits both ways"),
        ({"helpers": HELPERS[2:], "channels": G[:3]}, "has no helper to give its gains to"),
        ({"users": [{"count": 3, "helper_distances": 2}]}, r"together with \[link_gains\]"),
        (
            {"channels": pd.DataFrame(G[:4], ["helper 1", "helper 2", "user 1", "user 2"])},
            "2 labels of users",
        ),
    ],
)
def test_a_file_of_another_shape_is_refused(load, contents, message):
    with pytest.raises(wp.ScenarioError, match=message):
        load(**contents)


def test_power_gains_to_an_access_point_serve_both_ways(tmp_path):
    powers = 1e-6 * RANDOM.random((30, 10))
    savemat(path := tmp_path / "data.mat", {"input_h": powers, "output_a": powers[:, :1]})
    channels = {"file": path, "variable": "input_h", "unit": "power", "draws_axis": "first"}
    tables = paper_tables(antennas=1, users=[{"count": 10}], helpers=HELPERS[2:], channels=channels)
    del tables["user"]
    draws = wp.draw_scenarios(tables, 30)
    assert np.array([draw.link_gains[:, 0] for draw in draws]) == close(powers, 1e-15)


def test_one_user_has_no_gain_in_the_file_for_an_access_point(tmp_path):
    np.save(path := tmp_path / "h.npy", GAINS[0])
    helpers = [HELPERS[0], HELPERS[2], HELPERS[0]]
    found = wp.load_scenario(paper_tables(helpers=helpers, link_gains={"file": path}))
    heard = (abs(found.energy_channels[0]) ** 2).sum()
    assert found.link_gains == close([GAINS[0, 0], heard, GAINS[0, 1]], 1e-14)
