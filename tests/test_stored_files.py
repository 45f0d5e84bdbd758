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
def test_a_stored_sweep_opens_or_resumes(tmp_path, name):
    stored = wp.load_sweep(STORED / "sweep")
    shutil.copytree(STORED / name, tmp_path / name)
    again = wp.sweep(STORED / "study.toml", tmp_path / name, workers=1)
    assert stored.ok
    assert len(stored.results) == 18
    assert list(again.results["total_bits"]) == close(list(stored.results["total_bits"]))
    assert (tmp_path / name / "plot.pdf").exists()
