"""Files of every released format version keep opening. Never regenerate those in data/."""

import json
import shutil

import pytest
from support import DATA, close

import wpmec_pyomo as wp

STORED = DATA / "format-1"


@pytest.mark.parametrize("name", ["result.json", "result.mat"])
def test_a_stored_result_opens_whole(name):
    stored = json.loads((STORED / "result.json").read_text("utf-8"))
    reopened = wp.load_solution(STORED / name).to_dict()
    assert stored.keys() <= reopened.keys()
    for key in ("status", "method", "solver", "bits", "slots", "energy_prices", "history"):
        assert reopened[key] == stored[key]
    assert reopened["upper_bound"] == close(stored["upper_bound"], 1e-12)


def test_a_stored_scenario_file_still_gives_the_stored_channels():
    stored = wp.load_solution(STORED / "result.json").scenario
    loaded = wp.load_scenario(STORED / "study.toml")
    assert loaded.energy_channels == close(stored.energy_channels, 1e-13)
    assert (
        loaded.replace(energy_channels=stored.energy_channels, link_gains=stored.link_gains)
        == stored
    )


@pytest.mark.parametrize("name", ["sweep", "unfinished-sweep"])
def test_a_sweep_of_format_2_opens_resumes_and_grows(tmp_path, name):
    folder = shutil.copytree(DATA / "format-2" / name, tmp_path / name)
    stored = wp.load_sweep(DATA / "format-2" / "sweep")
    grown = wp.sweep(DATA / "format-2" / "study.toml", folder, draws=4, workers=1, cross_checks=0)
    kept = grown.results.query("draw < 3")
    assert (len(stored.results), len(stored.nodes), len(grown.nodes)) == (24, 24, 24)
    assert list(kept["total_bits"][:6]) == list(stored.results["total_bits"][:6])
    assert list(kept["total_bits"]) == close(list(stored.results["total_bits"]))


def test_other_folders_of_format_2_open_and_are_drawn(wpmec, tmp_path):
    for name in ("policy-sweep", "task-sweep", "comparison"):
        shutil.copytree(DATA / "format-2" / name, tmp_path / name)
    assert wpmec("plot", ".").status == 0
    assert wp.load_sweep("policy-sweep").summary["share_of_optimum"].between(0.5, 1).all()
    assert list(wp.load_sweep("task-sweep").summary["impossible_share"]) == [0, 1]


@pytest.mark.parametrize("name", ["sweep", "unfinished-sweep"])
def test_a_stored_sweep_opens_or_resumes(tmp_path, name):
    stored = wp.load_sweep(STORED / "sweep")
    shutil.copytree(STORED / name, tmp_path / name)
    again = wp.sweep(STORED / "study.toml", tmp_path / name, workers=1)
    assert stored.ok
    assert len(stored.results) == 18
    assert list(again.results["total_bits"]) == close(list(stored.results["total_bits"]))
    assert (tmp_path / name / "plot.pdf").exists()
