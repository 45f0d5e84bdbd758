import json
import shutil
from dataclasses import replace

import pandas as pd
import pytest
from support import DATA, PAIRS, case_scenario, close, paper_tables

import wpmec_pyomo as wp
from wpmec_pyomo.files._scenarios import TEMPLATES
from wpmec_pyomo.studies import _comparisons
from wpmec_pyomo.studies._cross_checks import disagreements


def test_every_method_agrees_on_the_papers_setting(wpmec):
    done = wpmec("compare", "--json")
    rows = json.loads(done.out)["rows"]
    assert (done.status, done.err) == (0, "")
    assert [(row["method"], row["solver"] or None) for row in rows] == list(PAIRS)
    for row in rows:
        assert row["status"] == "optimal"
        assert max(row["gap"], row["below_best"]) <= 1e-6
        assert min(row["iterations"], row["variables"], row["solve_seconds"]) > 0


@pytest.mark.parametrize(
    "name", ["edge/identical-helpers", "edge/no-helper-worth-using", "edge/no-helpers", "wide/000"]
)
@pytest.mark.usefixtures("no_pictures")
def test_prices_that_are_not_unique_raise_no_alarm(name):
    assert wp.compare(case_scenario(name)).ok


@pytest.mark.parametrize("template", TEMPLATES[1:])
@pytest.mark.usefixtures("no_pictures")
def test_every_method_that_applies_certifies_each_template(wpmec, template):
    wpmec("init", "--template", template)
    done = wpmec("compare", "scenario.toml", "--out", "out")
    table = pd.read_csv("out/comparison.csv").set_index("method")
    assert done.status == 0
    assert "ellipsoid - not applicable" in " ".join(done.out.split())
    assert set(table["status"].drop("ellipsoid")) == {"optimal"}
    best = wp.solve(wp.load_scenario("scenario.toml")).objective
    assert list(table["objective"].drop("ellipsoid")) == close([best] * (len(PAIRS) - 1))
    assert table["solver_error"].abs().max() < 1e-4


def test_equal_objectives_agree_whatever_the_bits_and_prices():
    scenario = wp.load_scenario(DATA / "format-3" / "network.toml")
    one, other = wp.solve(scenario), wp.solve(scenario)
    other._results.total_bits[:] *= 2
    other._results.energy_prices[:] *= 2
    assert not list(disagreements([one, other]))
    other._results.objective[:] *= 1.001
    assert "above the bound" in next(disagreements([one, other]))


@pytest.mark.usefixtures("no_pictures")
def test_nothing_to_compute_is_no_disagreement(paper, tmp_path):
    assert wp.compare(paper.replace(max_power=0), out=tmp_path).ok


@pytest.mark.parametrize(
    ("column", "factor", "message"),
    [
        ("objective", 1.001, "nlp/ipopt has"),
        ("objective", 0.999, "dual and nlp/ipopt are both certified"),
        ("energy_prices", 1.1, "dual and nlp/ipopt price the energy"),
    ],
)
@pytest.mark.usefixtures("no_pictures")
def test_a_wrong_answer_exits_1_and_names_the_pair(wpmec, monkeypatch, column, factor, message):
    def faulty(scenario, method, *arguments, **keywords):
        found = wp.solve(scenario, method, *arguments, **keywords)
        if method == "nlp":
            getattr(found._results, column)[:] *= factor
        return found

    monkeypatch.setattr(_comparisons, "solve", faulty)
    done = wpmec("compare")
    assert done.status == 1
    assert message in done.err


@pytest.mark.usefixtures("no_pictures")
def test_a_method_past_its_size_is_skipped(wpmec, tmp_path):
    helpers = [{"transmitter_distance": 5, "user_distance": 3}] * 301
    (tmp_path / "s.json").write_text(json.dumps(paper_tables(helpers=helpers)))
    done = wpmec("compare", "s.json", "--out", "out")
    assert done.status == 0
    assert done.out.count("skipped") == len(PAIRS) - 1


@pytest.mark.usefixtures("no_pictures")
def test_a_method_that_cannot_take_the_problem_is_skipped_with_the_cause(paper, monkeypatch):
    monkeypatch.setattr(_comparisons, "PAIRS", PAIRS[:2])
    for scenario, scheme, cause in [
        (paper, "isotropic+equal-time", "isotropic"),
        (paper.replace(max_cpu_frequency=3e7), "joint", "max_cpu_frequency"),
    ]:
        found = wp.compare(scenario, scheme)
        assert (found.ok, list(found.table["status"])) == (True, ["optimal", "skipped"])
        assert cause in found.table["note"][1]


@pytest.mark.usefixtures("no_pictures")
def test_a_solvers_own_error_shows_even_when_the_repair_hides_it(paper, optimum, monkeypatch):
    def sloppy(scenario, method, *arguments, **keywords):
        found = wp.solve(scenario, method, *arguments, **keywords)
        if method == "nlp":
            own = {"solver_bits": 0.99 * optimum.total_bits, "solver_violation": 0.25}
            found._results.runs[0] = replace(found._run, **own)
        return found

    monkeypatch.setattr(_comparisons, "solve", sloppy)
    pairs = [("dual", None), ("conic", "clarabel"), ("nlp", "ipopt")]
    monkeypatch.setattr(_comparisons, "PAIRS", pairs)
    found = wp.compare(paper)
    by_dual, by_conic, by_nlp = found.table["solver_error"]
    assert (pd.isna(by_dual), abs(by_conic) < 1e-6) == (True, True)
    assert by_nlp == pytest.approx(-0.01, abs=1e-10)
    worst = found.summary[["worst_solver_error", "worst_solver_violation"]].max()
    assert list(worst) == pytest.approx([0.01, 0.25])


def test_a_folder_of_format_1_still_opens_and_plots(wpmec, tmp_path):
    shutil.copytree(DATA / "format-1" / "comparison", tmp_path / "old")
    assert wpmec("plot", "old").status == 0
    assert {path.stem for path in (tmp_path / "old").glob("*.png")} == {"profile", "convergence"}
    tables = (pd.read_csv(f"old/{name}.csv") for name in ("comparison", "convergence"))
    assert wp.Comparison(*tables, []).summary["worst_solver_error"].isna().all()


def test_many_draws_give_tables_and_plots_that_can_be_redrawn(wpmec, tmp_path):
    done = wpmec("compare", "--draws", 2, "--out", "out")
    assert done.status == 0
    assert "100.0%" in done.out
    assert len(pd.read_csv("out/comparison.csv")) == 2 * len(PAIRS)
    assert list(pd.read_csv("out/share_solved.csv")["share_solved"]) == [1] * len(PAIRS)
    pictures = {path: path.read_bytes() for path in (tmp_path / "out").glob("*.png")}
    assert {path.stem for path in pictures} == {"profile", "convergence"}
    for path in pictures:
        path.unlink()
    assert wpmec("plot", "out").status == 0
    assert {path: path.read_bytes() for path in pictures} == pictures


def test_someone_elses_folder_is_refused(refused, tmp_path):
    (tmp_path / "comparison.csv").write_text("mine")
    refused(["compare", "--out", "."], "holds other files")
    assert (tmp_path / "comparison.csv").read_text() == "mine"


@pytest.mark.parametrize("draws", [1, 2])
@pytest.mark.usefixtures("no_pictures")
def test_a_time_in_the_interpreter_is_marked(wpmec, paper, monkeypatch, draws):
    loads = []
    monkeypatch.setattr("wpmec_pyomo.studies._comparisons.PAIRS", [("dual", None)])
    assert "interpreter" not in wpmec("compare", "--draws", draws).out
    monkeypatch.setattr("wpmec_pyomo.dual._fast.SOLVER.machine_code", None)
    monkeypatch.setattr("wpmec_pyomo.dual._fast._work_so_far", 0)
    monkeypatch.setattr("wpmec_pyomo.dual._fast.load", lambda *_, **given: loads.append(given))
    assert wpmec("compare", "--draws", draws).out.count("dual: It was timed in Python's") == 1
    assert ({"may_compile": True} in loads) == (draws > 1)
    assert "wpmec compile" in repr(wp.compare([paper] * draws))
