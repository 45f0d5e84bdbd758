"""Files of many draws: `wpmec label`, `wpmec check` and `save_solution`."""

import json
import tracemalloc

import numpy as np
import pytest
from channel_files import save_v73, scenario_file
from scipy.io import loadmat, savemat
from support import DATA, close, paper_tables

import wpmec_pyomo as wp
from wpmec_pyomo.files import _many_draws

DRAWS = wp.draw_scenarios(draws=7)
CHANNELS = np.array([draw.energy_channels for draw in DRAWS])
GAINS = np.array([draw.link_gains for draw in DRAWS])
NOT_FIELDS = {"energy_channels", "link_gains", "details_json"}


@pytest.fixture(scope="module")
def labels():
    return wp.solve_arrays(DRAWS[0], CHANNELS, GAINS)


@pytest.fixture(autouse=True)
def three_draws_at_once(monkeypatch):
    monkeypatch.setattr(_many_draws, "_ENTRIES_AT_ONCE", 3 * 16)


def assert_holds(name, labels):
    saved = dict(np.load(name)) if name.endswith(".npz") else loadmat(name, squeeze_me=True)
    assert np.array_equal(saved["energy_channels"], CHANNELS)
    assert np.array_equal(saved["link_gains"], GAINS)
    assert saved["format_version"] == 2
    assert not saved.keys() & {"objective", "charging_time", "routes", "beams"}
    for key in np.load(DATA / "format-2" / "labels.npz").keys() - NOT_FIELDS:
        assert np.array_equal(saved[key], getattr(labels, key)), key


@pytest.mark.parametrize("name", ["l.npz", "l.mat"])
def test_labels_are_the_draws_and_their_solutions(wpmec, labels, name):
    done = wpmec("label", "--draws", 7, "--out", name, "--threads", 2)
    assert (done.status, "Certified: 7 of 7" in done.out) == (0, True)
    assert_holds(name, labels)
    wp.save_solution(labels, name, energy_channels=CHANNELS, link_gains=GAINS)
    assert_holds(name, labels)


@pytest.mark.parametrize("name", ["l.npz", "l.mat"])
@pytest.mark.parametrize(("antennas", "helpers"), [(1, 0), (1, 1), (3, 0), (2, 3)])
def test_labels_check_as_optimal_under_their_own_scheme(wpmec, tmp_path, name, antennas, helpers):
    tables = paper_tables(antennas=antennas, helpers=paper_tables()["helpers"][:helpers])
    (tmp_path / "s.json").write_text(json.dumps(tables))
    for draws in (1, 4):
        wpmec("label", "s.json", "--draws", draws, "--scheme", "user-beam", "--out", name)
        for arguments in (["s.json", name], [name]):
            done = wpmec("check", *arguments, "--json")
            assert (done.status, done.err) == (0, "")
            assert json.loads(done.out)["counts"] == {"optimal": draws}


SAVERS = {
    "compressed": lambda path, parts: np.savez_compressed(path, **parts),
    "by columns": lambda path, parts: np.savez(
        path, **{key: np.asfortranarray(array) for key, array in parts.items()}
    ),
    "with an axis of parts": lambda path, parts: np.savez(
        path, **parts | {"covariance": parts["covariance"][..., None].view(float)}
    ),
    "struct": lambda path, parts: savemat(path, {"policy": parts}, appendmat=False),
    "MATLAB 7.3": lambda path, parts: save_v73(path, **parts),
}


@pytest.mark.parametrize("saver", SAVERS)
def test_a_policys_file_needs_only_channels_and_allocations(wpmec, labels, saver):
    shares = np.array([1, 1, 0.9, 1, 0.5, 1.1, np.nan])
    parts = {"energy_channels": CHANNELS, "link_gains": GAINS, "slots": labels.slots}
    parts |= {"bits": shares[:, None] * labels.bits, "covariance": labels.covariance.copy()}
    SAVERS[saver]("own.npz", parts)
    done = wpmec("check", "own.npz", "--json")
    found, scores = json.loads(done.out), wp.check_arrays(DRAWS[0], **parts)
    assert (done.status, found["counts"]) == (1, {"optimal": 3, "suboptimal": 2, "infeasible": 2})
    assert found["status"] == scores.status.tolist()
    assert found["feasible_bits"] == close(scores.feasible_bits.tolist(), 1e-12)
    assert found["mean_share"] == close(np.mean([1, 1, 0.9, 1, 0.5, 1, 0]), 1e-5)
    assert "0.0000%, in draw 6" in wpmec("check", "own.npz").out


def test_a_file_that_lacks_something_is_refused(wpmec, refused, labels, tmp_path):
    wp.save_solution(labels, "bare.npz")
    refused(["check", "bare.npz"], "bare.npz: energy_channels: missing")
    wpmec("label", "--draws", 7, "--out", "l.npz")
    np.savez("short.npz", **dict(np.load("l.npz")) | {"bits": labels.bits[:5]})
    refused(["check", "short.npz"], "bits: is a 5 × 4 array, but needs the 7 draws")
    (tmp_path / "s.json").write_text(json.dumps(paper_tables(antennas=2)))
    refused(["check", "s.json", "l.npz"], "4 antennas in each draw, but the scenario has 4 and 2")
    refused(["check", "l.npz", "--draw", 1], "holds its own channels")
    with pytest.raises(wp.ScenarioError, match=r"l\.npz: holds many draws"):
        wp.load_solution("l.npz")
    with pytest.raises(wp.ScenarioError, match=r"link_gains: has shape \(2, 3\)"):
        wp.save_solution(labels, "other.npz", link_gains=GAINS[:2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--draws 5 --out l.json", "must end in .npz or .mat"),
        ("--out l.npz", "--draws: missing"),
        ("--draws 0 --out l.npz", "--draws: must be at least 1"),
        ("--draws 20000000 --out l.mat", "a .mat file holds at most 1,"),
        ("--draws 5 --out nowhere/l.npz", "does not exist"),
    ],
)
def test_what_cannot_be_saved_is_refused_at_the_start(refused, tmp_path, arguments, message):
    refused(["label", *arguments.split()], message)
    assert not list(tmp_path.iterdir())


def test_recorded_draws_are_all_labelled(wpmec, refused, tmp_path, labels):
    np.save(tmp_path / "g.npy", CHANNELS)
    path = scenario_file(tmp_path / "g.npy", draws_axis="first")
    assert wpmec("label", path, "--out", "l.npz").status == 0
    assert_holds("l.npz", labels)
    refused(["label", path, "--draws", 8, "--out", "l.npz"], "records only 7")


def test_an_interrupted_run_leaves_the_old_file(wpmec, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    (tmp_path / "l.npz").write_text("old")
    monkeypatch.setattr(_many_draws.shutil, "copyfileobj", interrupt)
    assert wpmec("label", "--draws", 7, "--out", "l.npz").status == 130
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("l.npz", "old")]


def test_an_archive_is_written_a_part_at_a_time(tmp_path):
    tracemalloc.start()
    parts = ({"bits": np.full((1000, 100), n)} for n in range(40))
    _many_draws.save_many(tmp_path / "l.npz", parts, {})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    saved = np.load(tmp_path / "l.npz")["bits"]
    assert saved[::1000, 0].tolist() == list(range(40))
    assert peak < saved.nbytes / 2


@pytest.mark.parametrize("name", ["labels.npz", "labels.mat"])
def test_stored_labels_still_check_as_optimal(wpmec, name):
    assert "3 optimal" in wpmec("check", DATA / "format-2" / name).out
