"""solve, check, solvers and init."""

import csv
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from channel_files import save_v73, scenario_file
from scipy.io import loadmat, savemat
from support import PAPER_TEXT, close, paper_tables, python

import wpmec_pyomo as wp

COMMANDS = ("solve", "compare", "check", "label", "sweep", "figures", "plot", "solvers", "init")


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(wpmec, command):
    done = wpmec(command, "--help")
    assert (done.status, done.err) == (0, "")
    assert f"usage: wpmec {command}" in done.out


def test_the_package_runs_as_a_module():
    assert python("-m", "wpmec_pyomo", "--version") == f"wpmec-pyomo {wp.__version__}\n"


def test_the_table_shows_bits_gains_units_and_idle_helpers(wpmec, tmp_path):
    (tmp_path / "s.toml").write_text(PAPER_TEXT.replace("user_distance = 5", "link_gain = 0"))
    done = wpmec("solve", "s.toml")
    bits = wp.solve(wp.load_scenario("s.toml")).total_bits
    assert (done.status, done.err) == (0, "")
    for phrase in ("optimal", f"{bits:,.2f}", "over equal-time", "over local-only", " ms", " uJ"):
        assert phrase in done.out
    assert "Idle helpers helper 3" in " ".join(done.out.split())


def test_solve_says_what_it_read(wpmec, refused, tmp_path):
    np.save(tmp_path / "g.npy", np.array([[[1e-3, 1e-2]] * 3 + [[0, 1e-4]]] * 5))
    path = scenario_file(tmp_path / "g.npy", draws_axis=0)
    said = "4 devices x 2 antennas from g.npy (draw 3 of 5), -80.0 to -40.0 dB and 1 zero; 3 links"
    assert said in wpmec("solve", path, "--draw", 3).out
    assert said in wpmec("solve", path, "--draw", 3, "--json").err
    os.rename("g.npy", "g.mat")
    path = scenario_file(tmp_path / "g.mat", draws_axis=0)
    refused(["solve", path, "--out", "g.mat"], "is the file of [channels]")


def test_limits_are_shown_and_saved(wpmec, tmp_path):
    tables = paper_tables()
    tables["devices"] |= {"circuit_power": "1 uW"}
    tables["user"] |= {"max_cpu_frequency": "20 MHz", "stored_energy": "7 uJ"}
    (tmp_path / "s.json").write_text(json.dumps(tables))
    solve = ("solve", "s.json", "--scheme", "equal-time+isotropic", "--out")
    table = " ".join(wpmec(*solve, "r.csv").out.split())
    assert "over joint" in table
    assert "limits that bind stored circuits offload airtime reply airtime" in table
    assert "user max_cpu_frequency 7 uJ" in table
    user, *_ = csv.DictReader((tmp_path / "r.csv").read_text().splitlines())
    assert (user["binding_limits"], float(user["stored_energy"])) == ("max_cpu_frequency", 7e-6)
    for name in ("r.json", "r.mat"):
        printed = json.loads(wpmec(*solve, name, "--json").out)
        assert wp.load_solution(name).to_dict() == printed
        assert json.loads(wpmec("check", name, "--json").out)["scheme"] == "isotropic+equal-time"
    saved = loadmat("r.mat", squeeze_me=True)
    assert saved["binding_limits"][0] == "max_cpu_frequency"
    for key in ("received_prices", "airtimes", "circuit_energy"):
        assert saved[key].tolist() == printed[key]


def test_a_closed_pipe_has_a_status_of_its_own():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "wpmec_pyomo", "init", "-"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, timeout=300)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.parametrize("solver", ["scs", "clarabel", "ipopt"])
def test_json_stays_clean_when_the_log_is_shown(wpmec, solver):
    done = wpmec(
        "solve", "--solver", solver, "--scheme", "equal-time", "--seed", 4, "--json", "--tee"
    )
    result = json.loads(done.out)
    expected = wp.solve(wp.load_scenario(seed=4), scheme="equal-time")
    assert (done.status, result["solver"]) == (0, solver)
    assert result["total_bits"] == close(expected.total_bits)
    assert solver in done.err.lower()


def test_an_unproved_answer_exits_1_with_advice(wpmec):
    done = wpmec("solve", "--solver", "clarabel", "--option", "max_iter=2")
    assert done.status == 1
    assert "inaccurate" in done.out
    assert "Try " in done.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--method nlp --solver scs", "The pairings that work"),
        ("--tolerance nan", "tolerance"),
        ("--seed -1", "seed"),
        ("--out result.txt", "must end in .json, .mat or .csv"),
        ("--out nowhere/result.json", "the folder nowhere does not exist"),
        ("--plot picture.bmp", "must end in .png"),
        ("--option max_iter", "NAME=VALUE"),
        ("--scheme isotropic+user-beam", "both fix the beams"),
    ],
)
def test_bad_options_exit_2_and_write_nothing(refused, tmp_path, arguments, message):
    refused(["solve", *arguments.split()], message)
    assert not list(tmp_path.iterdir())


def test_the_result_never_replaces_the_scenario(refused, tmp_path):
    (tmp_path / "s.json").write_text(json.dumps(paper_tables()))
    refused(["solve", "s.json", "--out", "./s.json"], "is the scenario file")


@pytest.mark.parametrize("helpers", [0, 1, 3])
@pytest.mark.parametrize("antennas", [1, 2])
@pytest.mark.parametrize("name", ["r.json", "r.mat"])
def test_a_saved_result_opens_whole_and_checks_as_optimal(wpmec, tmp_path, name, antennas, helpers):
    tables = paper_tables(antennas=antennas, helpers=paper_tables()["helpers"][:helpers])
    (tmp_path / "s.json").write_text(json.dumps(tables))
    printed = wpmec("solve", "s.json", "--scheme", "equal-time", "--json", "--out", name)
    assert wp.load_solution(name).to_dict() == json.loads(printed.out)
    for arguments in (["s.json", name], [name]):
        done = wpmec("check", *arguments, "--json")
        assert (done.status, done.err, json.loads(done.out)["scheme"]) == (0, "", "equal-time")


def test_a_result_too_large_to_read_back_is_not_written(refused, tmp_path):
    (tmp_path / "s.json").write_text(json.dumps(paper_tables(antennas=2300)))
    refused(["solve", "s.json", "--out", "r.json"], "r.json: ", "save it as .mat")
    assert not (tmp_path / "r.json").exists()


def test_matlab_gets_plain_complex_matrices(wpmec, paper):
    wpmec("solve", "--out", "r.mat")
    saved, solution = loadmat("r.mat"), wp.solve(paper)
    assert np.array_equal(saved["covariance"], solution.covariance)
    assert np.array_equal(saved["slots"], solution.slots)
    assert (saved["status"].item(), saved["total_bits"].item()) == ("optimal", solution.total_bits)


@pytest.mark.parametrize("key", ["energy_channels", "link_gains", "bits", "tolerance"])
def test_an_edit_to_a_matlab_result_counts(tmp_path, paper, key):
    wp.save_solution(wp.solve(paper), path := tmp_path / "r.mat")
    stored = {name: value for name, value in loadmat(path).items() if name[0] != "_"}
    savemat(path, stored | {key: stored[key] / 1e4})
    assert wp.load_solution(path).status != "optimal"


def test_a_result_that_went_through_jsonencode_opens(tmp_path):
    scenario = wp.load_scenario(paper_tables(antennas=1, helpers=paper_tables()["helpers"][:1]))
    data = (solution := wp.solve(scenario)).to_dict()
    (helper,) = data["scenario"]["helpers"]
    for node in (helper, data["scenario"]["user"]):
        (node["energy_channel"],) = node["energy_channel"]
    data["scenario"]["helpers"] = helper
    (tmp_path / "r.json").write_text(json.dumps(data | {"slots": data["slots"][0], "solver": []}))
    assert wp.load_solution(tmp_path / "r.json").to_dict() == solution.to_dict()


def test_excel_can_tell_the_encoding_of_a_table(tmp_path, paper):
    wp.save_solution(wp.solve(paper.replace(names=["手机", *"abc"])), tmp_path / "r.csv")
    assert (tmp_path / "r.csv").read_text("utf-8").startswith("\ufeffnode,name,")


OTHER_VARIABLES = {"task": 3, "energy_channels": np.ones((9, 4, 4))}


def save_json(path, **parts):
    parts["covariance"] = np.stack([parts["covariance"].real, parts["covariance"].imag], -1)
    path.write_text(json.dumps({key: value.tolist() for key, value in parts.items()}))


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("own.json", save_json),
        ("own.npz", np.savez),
        ("own.mat", lambda path, **parts: savemat(path, parts, oned_as="column")),
        ("struct.mat", lambda path, **parts: savemat(path, {"result": parts})),
        ("v73.mat", save_v73),
        ("workspace.mat", lambda path, **parts: savemat(path, parts | OTHER_VARIABLES)),
    ],
)
def test_an_allocation_from_anywhere_is_scored(wpmec, tmp_path, optimum, name, save):
    for share, status, code in ((1, "optimal", 0), (0.9, "suboptimal", 1), (1.1, "infeasible", 1)):
        parts = {"bits": share * optimum.bits, "slots": optimum.slots}
        save(tmp_path / name, **parts, covariance=optimum.covariance)
        done = wpmec("check", name, "--json")
        score = json.loads(done.out)
        assert (done.status, score["status"]) == (code, status)
        assert score["gap"] == pytest.approx(1 - share, abs=1e-9)
        assert status in wpmec("check", name).out


def test_a_result_that_does_not_fit_is_refused(refused, tmp_path, optimum):
    (tmp_path / "r.json").write_text('{"bits": [1, 2, 3, 4]}')
    refused(["check", "r.json"], "r.json: slots: missing", "r.json: covariance: missing")
    savemat("r.mat", {"bits": optimum.bits, "slots": optimum.slots, "covariance": np.eye(2)})
    refused(["check", "r.mat"], "r.mat: covariance: has shape (2, 2)")


def test_checking_against_another_scenario_says_so(wpmec):
    wpmec("solve", "--out", "r.json")
    done = wpmec("check", "r.json", "--seed", 2)
    assert done.status == 1
    assert "another scenario" in done.err


def test_names_stay_text_in_tables_plots_and_csv(wpmec, tmp_path):
    tables, names = paper_tables(), [r"$\bad{$", "[bold]x[/]", "=1+1", 'a,"b"']
    for node, name in zip([tables["user"], *tables["helpers"]], names, strict=True):
        node["name"] = name
    (tmp_path / "s.json").write_text(json.dumps(tables))
    done = wpmec("solve", "s.json", "--out", "r.csv", "--plot", "r.svg")
    assert done.status == 0
    assert all(name in done.out for name in names)
    assert names[0] in (tmp_path / "r.svg").read_text("utf-8")
    rows = csv.DictReader((tmp_path / "r.csv").read_text().splitlines())
    assert [row["name"] for row in rows] == [*names[:2], "'=1+1", names[3]]


def test_init_writes_the_papers_setting_once(wpmec, refused, paper):
    assert wpmec("init").status == 0
    assert wp.load_scenario("scenario.toml") == paper
    refused(["init"], "scenario.toml: already exists")


def test_solvers_lists_versions_and_origins(wpmec):
    rows = {row["name"]: row for row in json.loads(wpmec("solvers", "--json").out)["solvers"]}
    assert all(rows[name]["version"][0].isdigit() for name in ("scs", "clarabel", "ipopt"))
    assert "embedded in CasADi" in rows["ipopt"]["origin"]
    assert rows["ipopt"]["origin"] in wpmec("solvers").out


def test_compile_says_whether_there_is_machine_code(wpmec, monkeypatch):
    assert wpmec("compile") == (0, "The fast solver is compiled.\n", "")
    monkeypatch.setattr("numba.config.DISABLE_JIT", True)
    monkeypatch.setattr("wpmec_pyomo.dual._fast.SOLVER.machine_code", None)
    done = wpmec("compile")
    assert (done.status, done.out) == (1, "")
    assert "NUMBA_DISABLE_JIT" in done.err
