"""Studies of the least power or time that a task needs."""

import json
import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import close, paper_tables, study_tables

import wpmec_pyomo as wp
from wpmec_pyomo import plots

SCHEMES = ["joint", "local-only"]
# A user that lives on its battery, and whose helpers can do only so much.
BATTERY = {
    "user": {"energy_channel": [0] * 4, "stored_energy": "1 uJ"},
    "devices": paper_tables()["devices"] | {"max_cpu_frequency": "100 MHz"},
}


def tasks(*sizes, least="max_power", **sweep):
    return study_tables("task.bits", sizes, **{"schemes": SCHEMES} | sweep) | {
        "task": {"least": least}
    }


@pytest.mark.parametrize("least", ["max_power", "block_duration"])
def test_a_row_is_the_task_of_that_draw(least):
    found = wp.sweep(tasks("5 kbit", "20 kbit", least=least, draws=2), workers=1, cross_checks=2)
    assert (found.ok, list(found.cross_check["verdict"])) == (True, ["agree"] * 2)
    for row in found.results.itertuples():
        met = wp.meet_task(wp.load_scenario(draw=row.draw), row.value, least, scheme=row.scheme)
        assert (row.status, row.least) == ("optimal", close(met.value, 2e-6))
        assert row.lower_bound <= met.value
        assert row.total_bits >= row.value * (1 - 1e-9)
    means = found.summary["mean_least"].to_numpy()
    assert list(found.summary["saving_over_local_only"][::2]) == close(
        means[1::2] - means[::2], 1e-9
    )
    seconds = found.nodes.query("node == 0")["mean_compute_time"]
    assert list(seconds) == close(list(means) if least == "block_duration" else [0.1] * 4, 1e-12)


def test_another_method_finds_the_same_least_power():
    study = tasks("9 kbit", draws=1, schemes=["joint"])
    dual, conic = (wp.sweep(study, solver=s, workers=1, cross_checks=0) for s in (None, "clarabel"))
    assert list(conic.results["least"]) == close(list(dual.results["least"]), 2e-6)


def test_impossible_draws_are_a_share_and_in_no_mean(wpmec, tmp_path):
    (tmp_path / "s.json").write_text(json.dumps(tasks(2000, 15000, 1e6, draws=30) | BATTERY))
    command = ["sweep", "s.json", "--workers", 1, "--cross-checks", 0, "--out"]
    done = wpmec(*command, "out")
    found = wp.load_sweep("out")
    assert (done.status, found.uncertified) == (0, 0)
    assert "(100% impossible)" in done.out
    assert (tmp_path / "out" / "impossible.pdf").exists()
    summary = found.summary.set_index(["value", "scheme"])
    rows = found.results.query("value == 15000 and scheme == 'joint'")
    possible, some = rows[rows["status"] == "optimal"], summary.loc[15000, "joint"]
    assert 0 < some["impossible_share"] == (rows["status"] == "impossible").mean() < 1
    assert some["mean_least"] == close(possible["least"].mean(), 1e-12)
    bits = found.nodes.query("value == 15000 and scheme == 'joint'")["mean_bits"].sum()
    assert bits == close(possible["total_bits"].mean(), 1e-9)
    assert math.isnan(summary.loc[(1e6, "joint"), "mean_least"])
    share = plots.plot_impossible(found.summary, Figure().subplots()).lines[0].get_ydata()
    assert list(share) == [0, some["impossible_share"], 1]
    cdf = plots.plot_cdf(found.results, Figure().subplots(), summary=found.summary)
    assert np.max(cdf.lines[0].get_ydata()) == len(possible) / 30
    assert cdf.get_xlabel() == "Least transmit power (W)"


def test_a_study_of_tasks_grows(tmp_path, monkeypatch):
    monkeypatch.setattr("wpmec_pyomo.studies.sweeps._sweep.draw_sweep", lambda *_, **__: None)
    for name, draws in (("grown", 4), ("grown", 11), ("fresh", 11)):
        wp.sweep(tasks(15000) | BATTERY, tmp_path / name, draws=draws, workers=1, cross_checks=0)
    for table in (tmp_path / "fresh").glob("*.csv"):
        assert table.read_bytes() == (tmp_path / "grown" / table.name).read_bytes()


@pytest.mark.parametrize(
    ("tables", "keywords", "message"),
    [
        (study_tables("max_power") | {"task": {"bits": 1e4}}, {}, "max_power has no effect"),
        (study_tables() | {"task": {}}, {}, "task.bits: missing"),
        (tasks("3 W"), {}, "expected a number of bits"),
        (tasks(1e4), {"policies": {"mine": wp.solve}}, "are scored in bits"),
    ],
)
def test_a_bad_study_of_tasks_gets_its_cause(tables, keywords, message):
    with pytest.raises(wp.ScenarioError, match=message):
        wp.sweep(tables, **keywords)
