"""Files of every released format version keep opening. Never regenerate those in data/."""

import json
import shutil

import pytest
from support import DATA, close

import wpmec_pyomo as wp

STORED, SECOND = DATA / "format-1", DATA / "format-2"


@pytest.mark.parametrize("suffix", [".json", ".mat"])
@pytest.mark.parametrize(
    "name",
    [
        "format-1/result",
        "format-2/result",
        "format-2/changed",
        "format-2/task",
        "format-3/result",
        "format-3/search",
        "format-3/task",
    ],
)
def test_a_stored_result_opens_whole(name, suffix):
    stored = json.loads((DATA / f"{name}.json").read_text("utf-8"))
    reopened = wp.load_solution(DATA / f"{name}{suffix}").to_dict()
    assert stored.keys() - {"task"} <= reopened.keys()
    for key in (
        "scheme",
        "model_certificate",
        "binding_limits",
        "routes",
        "search",
        "charging_time",
    ):
        assert reopened.get(key) == stored.get(key)
    for key in ("status", "method", "solver", "bits", "slots", "energy_prices", "history"):
        assert reopened[key] == stored[key]
    assert reopened["upper_bound"] == close(stored["upper_bound"], 1e-12)


@pytest.mark.parametrize("name", ["task.json", "task.mat", "labels.npz", "labels.mat"])
def test_stored_tasks_and_labels_still_check_as_optimal(wpmec, name):
    done = wpmec("check", SECOND / name)
    assert (done.status, done.err) == (0, "")
    assert ("12,000 bits with the least" if "task" in name else "3 optimal") in done.out


@pytest.mark.parametrize(
    "name", ["search.json", "search.mat", "task.json", "task.mat", "labels.npz", "labels.mat"]
)
def test_searches_tasks_and_labels_of_format_3_still_check_as_optimal(wpmec, name):
    done = wpmec("check", DATA / "format-3" / name)
    assert (done.status, done.err) == (0, "")
    assert ("for each user" if "task" in name else "binary") in done.out


@pytest.mark.parametrize("path", [STORED / "study.toml", SECOND / "devices.toml"], ids=["1", "2"])
def test_a_stored_scenario_file_still_gives_the_stored_channels(path):
    stored = wp.load_solution(path.with_name("result.json")).scenario
    loaded = wp.load_scenario(path)
    assert loaded.link_gains == close(stored.link_gains, 1e-13)
    assert loaded.energy_channels == close(stored.energy_channels, 1e-13)
    assert (
        loaded.replace(energy_channels=stored.energy_channels, link_gains=stored.link_gains)
        == stored
    )


@pytest.mark.parametrize("name", ["sweep", "unfinished-sweep"])
def test_a_sweep_of_format_2_opens_resumes_and_grows(tmp_path, name):
    folder = shutil.copytree(SECOND / name, tmp_path / name)
    stored = wp.load_sweep(SECOND / "sweep")
    grown = wp.sweep(SECOND / "study.toml", folder, draws=4, workers=1, cross_checks=0)
    kept = grown.results.query("draw < 3")
    assert (len(stored.results), len(stored.nodes), len(grown.nodes)) == (24, 24, 24)
    assert stored.nodes["mean_reply_time"].equals(stored.nodes["mean_download_time"])
    assert list(grown.nodes) == list(stored.nodes)
    assert list(kept["total_bits"][:6]) == list(stored.results["total_bits"][:6])
    assert list(kept["total_bits"]) == close(list(stored.results["total_bits"]))


def test_other_folders_of_format_2_open_and_are_drawn(wpmec, tmp_path):
    for name in ("policy-sweep", "task-sweep", "comparison"):
        shutil.copytree(SECOND / name, tmp_path / name)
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
