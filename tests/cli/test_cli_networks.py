"""solve, label and check with several users, given routes and searches."""

import json
import os
import signal
import subprocess
import sys
import tomllib

import numpy as np
import pandas as pd
import pytest
from channel_files import save_v73
from scipy.io import loadmat, savemat
from support import DATA, close, paper_tables

import wpmec_pyomo as wp
from wpmec_pyomo.files import _many_draws
from wpmec_pyomo.files._scenarios import packaged_text

SIZES = [(1, 0, 1), (1, 1, 1), (1, 2, 2), (3, 0, 1), (3, 0, 3), (3, 1, 1), (3, 2, 3)]
each_size = pytest.mark.parametrize(("users", "helpers", "antennas"), SIZES)


@pytest.fixture
def network(wpmec, tmp_path):
    """Write s.json, with peers that are charged first, and return its first draw."""

    def write(users=3, helpers=2, antennas=2, **changes):
        tables = tomllib.loads(packaged_text("peers"))
        tables["users"] = [tables["users"][0] | {"weight": 1 + u % 2} for u in range(users)]
        tables["helpers"] = [tables["helpers"][0]] * helpers
        for node in (*tables["users"], *tables["helpers"]):
            node.pop("count", None)
        tables |= {"antennas": antennas, "charging": "time-shared"} | changes
        (tmp_path / "s.json").write_text(json.dumps(tables))
        return wp.load_scenario("s.json")

    return write


def words(done):
    assert done.status == 0, done
    return " ".join(done.out.split())


def test_the_table_has_the_objective_the_charging_and_the_search(wpmec, tmp_path):
    text = packaged_text("binary-offloading").replace("count = 5", "count = 15")
    (tmp_path / "s.toml").write_text(text)
    done = wpmec("solve", "s.toml", "--scheme", "binary")
    best = wp.solve(wp.load_scenario("s.toml"), scheme="binary")
    for phrase in (
        f"Objective {best.objective:,.0f}, the weighted sum",
        f"Search {best.iterations} convex solves",
        f"its tree has {len(best.search.bit_prices)} leaves",
        f"Charging the first {1e3 * best.charging_time:.4g} ms",
        "30 users, 1 helper",
        "30 devices x 1 antenna",
        f"user 30 1.5 {best.bits_per_user[-1]:,.0f}",
        f"server {np.count_nonzero(best.bits[:, 1])} {best.bits[:, 1].sum():,.0f}",
    ):
        assert phrase in words(done)
    assert max(map(len, done.out.splitlines())) <= 100


def test_the_traces_that_a_solver_leaves_are_not_shown_as_routes(wpmec):
    wpmec("init", "--template", "peers")
    assert wp.solve(wp.load_scenario("scenario.toml")).bits[2, 1:].any()
    lines = wpmec("solve", "scenario.toml").out.splitlines()
    assert ["helper" in line for line in lines if line[:6] in ("user 2", "user 3")] == [True, False]


@each_size
@pytest.mark.parametrize("name", ["r.json", "r.mat"])
def test_a_search_is_saved_whole_and_checks_as_optimal(
    wpmec, network, name, users, helpers, antennas
):
    network(users, helpers, antennas, objective="max-min")
    printed = json.loads(
        wpmec("solve", "s.json", "--scheme", "binary", "--json", "--out", name).out
    )
    reopened = wp.load_solution(name).to_dict()
    assert (printed["format_version"], reopened["status"]) == (3, "optimal")
    for key in ("scenario", "bits", "slots", "search", "charging_time", "covariance", "routes"):
        assert reopened[key] == printed[key]
    assert reopened["upper_bound"] == close(printed["upper_bound"], 1e-12)
    for arguments in (["s.json", name], [name]):
        assert wpmec("check", *arguments)[::2] == (0, "")
    assert "user 1" in words(wpmec("solve", "s.json"))


def test_an_edited_tree_in_a_matlab_file_is_not_believed(wpmec):
    stored = loadmat(DATA / "format-3" / "search.mat", simplify_cells=False)
    stored = {key: value for key, value in stored.items() if key[0] != "_"}
    savemat("same.mat", stored)
    assert wp.load_solution("same.mat").status == "optimal"
    stored["search"]["splits"][0, 0] = stored["search"]["splits"][0, 0][:, :-1]
    savemat("cut.mat", stored)
    del stored["search"]
    savemat("none.mat", stored)
    assert {wp.load_solution(name).status for name in ("cut.mat", "none.mat")} == {"inaccurate"}


def test_a_search_that_went_through_jsonencode_opens(tmp_path, network):
    solution = wp.solve(network(1, 1, 2), scheme="binary", routes=[[True, True]])
    data = solution.to_dict()
    data |= {
        key: np.squeeze(data[key]).tolist() for key in ("bits", "slots", "routes", "bit_prices")
    }
    data["search"] = {key: np.squeeze(value).tolist() for key, value in data["search"].items()}
    (tmp_path / "r.json").write_text(json.dumps(data))
    reopened = wp.load_solution("r.json")
    assert (reopened.status, reopened.routes.tolist()) == ("optimal", [[True, True]])
    data = wp.solve(solution.scenario).to_dict() | {"routes": [], "search": []}
    (tmp_path / "r.json").write_text(json.dumps(data))
    assert wp.load_solution("r.json").status == "optimal"


@pytest.mark.parametrize("name", ["r.json", "r.mat"])
def test_each_users_task_is_met_saved_and_checked(wpmec, network, name):
    network(task={"bits": [4e3, 5e3, 6e3]})
    assert "4,000 to 6,000 bits for each user" in words(wpmec("solve", "s.json", "--out", name))
    for arguments in (["s.json", name], [name]):
        assert wpmec("check", *arguments)[::2] == (0, "")
    network(task={"bits": [4e3, 5e4, 6e3]})
    done = wpmec("check", "s.json", name)
    assert (done.status, "user 2 is" in done.out, "bits short" in done.out) == (1, True, True)


def test_a_result_of_a_shortest_block_is_checked_at_that_block(wpmec, network):
    network(charging="separate-band", task={"bits": 4e3, "least": "block_duration"})
    wpmec("solve", "s.json", "--out", "r.json")
    assert wpmec("check", "s.json", "r.json")[::2] == (0, "")


def test_the_csv_has_a_row_for_each_node(wpmec, network):
    best = wp.meet_task(network(task={"bits": [4e3, 5e3, 6e3]}), [4e3, 5e3, 6e3]).solution
    wpmec("solve", "s.json", "--out", "r.csv")
    table = pd.read_csv("r.csv")
    assert list(table["task_bits"].dropna()) == [4e3, 5e3, 6e3]
    assert list(table["bits_to_helper_2"].dropna()) == close(best.bits[:, 2], 1e-12)
    assert list(table["charging_time"]) == close([best.charging_time] * 5, 1e-12)
    assert list(table["reply_time"].dropna()) == close(best.slots[..., 2].sum(axis=0), 1e-12)


@each_size
@pytest.mark.parametrize("name", ["l.npz", "l.mat"])
def test_users_are_never_taken_for_draws(wpmec, network, name, users, helpers, antennas):
    scenario = network(users, helpers, antennas)
    for draws in (1, 3):
        wpmec("label", "s.json", "--draws", draws, "--scheme", "binary", "--out", name)
        for arguments in (["s.json", name], [name]):
            assert f"{draws} optimal" in words(wpmec("check", *arguments))
        with pytest.raises(wp.ScenarioError, match="holds many draws"):
            wp.load_allocation(name, scenario)
    # Another program names no axes, and MATLAB drops those of length 1 at the end.
    stored = loadmat(name) if name.endswith(".mat") else np.load(name)
    keys = ("energy_channels", "link_gains", "bits", "slots", "factor", "charging_time")
    savemat("many.mat", {k: a[..., 0] if (a := stored[k]).shape[2:] == (1,) else a for k in keys})
    if (users, helpers) != (1, 0):
        assert "3 optimal" in words(wpmec("check", "s.json", "many.mat", "--scheme", "binary"))
    best = wp.solve(scenario)
    keys = ("bits", "slots", "covariance", "charging_time")
    savemat("one.mat", {key: getattr(best, key) for key in keys})
    assert "Status optimal" in words(wpmec("check", "s.json", "one.mat"))


def test_draws_of_one_user_do_not_pass_for_users(wpmec, refused, network):
    network(3, 3, 4)
    wpmec("label", "--draws", 3, "--out", "l.npz")
    refused(
        ["check", "s.json", "l.npz"], "is for one [user] in each draw, but the scenario has 3 users"
    )
    np.savez("one.npz", bits=np.ones((3, 4)), slots=np.ones((3, 3, 3)), covariance=np.eye(4))
    refused(["check", "one.npz"], "name their scenario file")


def test_labels_hold_the_beams_and_name_their_axes(wpmec, network, monkeypatch):
    monkeypatch.setattr(_many_draws, "_SEARCHED_ROUTES_AT_ONCE", 18)
    network()
    wpmec("label", "s.json", "--draws", 3, "--scheme", "binary", "--out", "l.npz")
    saved, best = np.load("l.npz"), wp.solve(wp.load_scenario("s.json", draw=2), scheme="binary")
    for key in ("objective", "charging_time", "bits_per_user", "bit_prices", "bits"):
        assert saved[key][2] == close(getattr(best, key), 1e-9)
    assert saved["beams"][2, 0] == close(best.beams[0], 1e-9)
    assert saved["beam_powers"][2, 0] == close(best.beam_powers[0], 1e-9)
    axes = json.loads(saved["details_json"].item())["axes"]
    assert axes["slots"] == ["draws", "users", "helpers", "slots"]
    assert {key: len(names) for key, names in axes.items()} == {
        key: saved[key].ndim for key in saved if saved[key].ndim
    }


def test_arrays_of_one_user_keep_their_charging_time_and_failed_draws(wpmec, tmp_path):
    (tmp_path / "s.json").write_text(json.dumps(paper_tables(charging="time-shared")))
    scenario = wp.load_scenario("s.json")
    given = {"energy_channels": [scenario.energy_channels, np.full((4, 4), np.nan)]}
    given["link_gains"] = scenario.link_gains
    wp.save_solution(wp.solve_arrays(scenario, **given), "l.mat", **given)
    assert json.loads(wpmec("check", "s.json", "l.mat", "--json").out)["status"] == [
        "optimal",
        "failed",
    ]
    assert np.isnan(loadmat("l.mat")["beam_powers"]).all(axis=1).tolist() == [False, True]


def test_an_agents_modes_are_scored_against_the_proved_optimum(wpmec, network, monkeypatch):
    monkeypatch.setattr(_many_draws, "_SEARCHED_ROUTES_AT_ONCE", 18)
    network()
    label = ("label", "s.json", "--draws", 3, "--scheme", "binary", "--out")
    wpmec(*label, "best.npz")
    best = np.load("best.npz")
    modes = best["bits"].argmax(axis=2)
    modes[2] = 1
    np.savez("agent.npz", modes=modes, other=1)
    wpmec(*label, "own.npz", "--modes", "agent.npz")
    shares = np.load("own.npz")["objective"] / best["objective"]
    assert (shares[:2], shares[2] < 0.99) == (close([1, 1]), True)
    done = wpmec("check", "own.npz", "--json", "--tolerance", 1e-5)
    scores = json.loads(done.out)
    assert (done.status, scores["status"]) == (1, ["optimal", "optimal", "suboptimal"])
    assert (scores["mean_share"], scores["worst_draw"]) == (close(shares.mean()), 2)
    assert "--routes own.npz" in done.err
    assert "3 optimal" in words(wpmec("check", "own.npz", "--routes", "own.npz"))
    wpmec("label", "s.json", "--draws", 3, "--out", "joint.npz")
    assert "one route at a time" in wpmec("check", "joint.npz", "--scheme", "binary").out


MASK = np.array([[1, 0, 0], [0, 0, 1], [0, 1, 0]], bool)
ROUTES = {
    "--routes m.npy": lambda: np.save("m.npy", MASK),
    "--routes each.npy": lambda: np.save("each.npy", [~MASK, MASK]),
    "--routes m.mat:mine": lambda: savemat("m.mat", {"mine": MASK, "routes": ~MASK}),
    "--routes v73.mat": lambda: save_v73("v73.mat", routes=MASK * 1.0),
    "--routes m.csv": lambda: np.savetxt("m.csv", MASK, "%s", ";"),
    "--routes m.json": lambda: pd.DataFrame(MASK).to_json("m.json", orient="values"),
    "--modes m.txt": lambda: np.savetxt("m.txt", [0, 2, 1]),
    "--modes each.mat": lambda: savemat("each.mat", {"x": [[1, 1, 1], [0, 2, 1], [0, 0, 0]]}),
}


@pytest.mark.parametrize("option", ROUTES)
@pytest.mark.parametrize("name", ["r.json", "r.mat"])
def test_routes_come_from_any_file_and_stay_with_the_result(wpmec, network, option, name):
    network()
    ROUTES[option]()
    done = wpmec("solve", "s.json", "--draw", 1, *option.split(), "--out", name)
    assert "no allocation on these routes" in words(done)
    reopened = wp.load_solution(name)
    assert (reopened.status, reopened.routes.tolist()) == ("optimal", MASK.tolist())
    assert (wpmec("check", name).status, wpmec("check", name, "--routes", name).status) == (1, 0)


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        (
            "1 0\n0 1\n1 1",
            "--routes m.csv",
            "has the shape 3 × 2, but needs 3 × 3, or draws × 3 × 3",
        ),
        ("0 2 1\n" * 3, "--routes m.csv", "holds 2, but may hold only 1 for an open route"),
        ("0 3 1", "--modes m.csv", "holds 3, but may hold only 0 for a user's own CPU"),
        ("0 0.5 1", "--modes m.csv", "holds 0.5"),
        ("# modes\n0,1,1,\n#N/A,1,1,", "--modes m.csv", "line 3: '#N/A' is not a number"),
        ("0,,1", "--modes m.csv", "line 1: '' is not a number"),
        ("a,b,c\n0,1,1", "--modes m.csv", "line 1: 'a' is not a number"),
        ("0 1 1\n0 1", "--modes m.csv", "rows of different lengths"),
        ("", "--modes m.csv", "holds no modes"),
        ("0 1 1\n0 1 0", "--modes m.csv --draw 2", "has routes for 2 draws"),
        ('{"a": 1, "b": 2}', "--modes m.csv", "has no 'modes', but 'a', 'b'"),
        ("0 1 1", "--modes m.csv --routes m.csv", "either --routes or --modes"),
        ("0 1 1", "--modes m.csv --out m.csv", "is the file of routes"),
        ("", "--modes other.csv", "other.csv"),
    ],
)
def test_faulty_routes_are_refused(refused, network, tmp_path, text, arguments, message):
    network()
    (tmp_path / "m.csv").write_text(text)
    refused(["solve", "s.json", *arguments.split()], message)


def test_a_search_that_is_cut_short_is_saved_with_its_true_gap(wpmec, network):
    network(6, 3)
    done = wpmec("solve", "s.json", "--scheme", "binary", "--max-iterations", 3, "--out", "r.mat")
    reopened = wp.load_solution("r.mat")
    assert (done.status, reopened.status, "Try " in done.err) == (1, "inaccurate", True)
    assert 1e-6 < reopened.gap < 1


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_long_search_shows_its_gap_and_stops_at_ctrl_c(network, tmp_path):
    network(40, 8, 4, objective="max-min")
    screen, terminal = os.openpty()
    command = (
        "solve s.json --scheme binary --max-iterations 100000000 --time-limit 200 --out r.json"
    )
    child = subprocess.Popen(
        [sys.executable, "-m", "wpmec_pyomo", *command.split()],
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
        # A test run in the background inherits an order to ignore Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    os.close(terminal)
    try:
        shown = b""
        while b", gap " not in shown:
            shown += os.read(screen, 4096)
        child.send_signal(signal.SIGINT)
        assert child.wait(60) == 130
    finally:
        child.kill()
        os.close(screen)
    assert [path.name for path in tmp_path.iterdir()] == ["s.json"]
