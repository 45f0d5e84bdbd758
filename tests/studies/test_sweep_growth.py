"""A folder grows, resumes, and is whole or refused."""

import errno
import fcntl
import json
import math
import os
import shutil
import tempfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DATA, study_tables

import wpmec_pyomo as wp
from wpmec_pyomo.studies import _folders
from wpmec_pyomo.studies.sweeps import _checkpoints, _workers
from wpmec_pyomo.studies.sweeps._checkpoints import add_sums, exact_sums
from wpmec_pyomo.studies.sweeps._folder import temporary_folder

TABLES = ("results.csv", "summary.csv", "nodes.csv", "cross_check.csv")
pytestmark = pytest.mark.usefixtures("no_pictures")


def local_half(scenario):
    return wp.Allocation([4000, 0, 0, 0], np.zeros((3, 3)), factor=np.eye(scenario.antennas))


def run(folder, values=(2, 8), curves=(2, 3), policies=("a",), seed=None, **sweep):
    tables = study_tables(
        values=values, curves={"parameter": "antennas", "values": curves}, **sweep
    )
    own = dict.fromkeys(policies, local_half)
    return wp.sweep(tables, folder, workers=1, cross_checks=0, policies=own, seed=seed)


def tables_in(folder):
    return [(folder / name).read_bytes() for name in TABLES]


@pytest.fixture
def solved(monkeypatch):
    """Counts the rows that are solved, and gives Ctrl-C after `limit` chunks."""
    count, usual = {"rows": 0, "limit": math.inf}, _workers.run_work

    def counting(work):
        count["limit"] -= 1
        if count["limit"] < 0:
            count["limit"] = math.inf
            raise KeyboardInterrupt
        count["rows"] += len(work.draws) * len(work.keys)
        return usual(work)

    monkeypatch.setattr(_workers, "run_work", counting)
    return count


SMALL = {"values": [8], "curves": [3], "draws": 5, "schemes": ["equal-time"], "policies": ["b"]}
LARGE = {"draws": 23, "policies": ["a", "b"]}


@pytest.mark.parametrize("stops", [(), ("small",), ("large",)])
def test_a_grown_study_solves_no_row_twice_and_ends_as_a_fresh_one(
    tmp_path, solved, monkeypatch, stops
):
    monkeypatch.setattr(_checkpoints, "BLOCK_DRAWS", 7)
    for name, study in {
        "small": SMALL,
        "middle": {"draws": 9, "policies": "b"},
        "large": LARGE,
    }.items():
        if name in stops:
            solved["limit"] = 1 if name == "small" else 5
            with pytest.raises(KeyboardInterrupt):
                run(tmp_path / "grown", **study)
        if name not in stops or name == "large":
            grown = run(tmp_path / "grown", **study)
    assert solved["rows"] == len(grown.results) == 2 * 2 * 23 * 5
    assert tables_in(grown.folder) == tables_in(run(tmp_path / "fresh", **LARGE).folder)


def test_growth_that_is_given_up_leaves_the_tables_and_may_be_smaller_next_time(tmp_path, solved):
    before = tables_in(run(tmp_path / "a").folder)
    solved["limit"] = 3
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "a", draws=60)
    assert tables_in(wp.load_sweep(tmp_path / "a").folder) == before
    grown, fresh = (run(tmp_path / name, draws=20) for name in "ab")
    assert tables_in(grown.folder) == tables_in(fresh.folder)


def test_a_finished_sweep_clears_its_own_chunks_and_keeps_a_larger_studys(
    tmp_path, solved, monkeypatch
):
    with monkeypatch.context() as patch:  # As if it were killed just after writing its tables.
        patch.setattr(_checkpoints.Checkpoints, "delete", lambda _: None)
        run(tmp_path, **SMALL)
    (tmp_path / "chunks" / ".1.wpmec-partial").touch()
    run(tmp_path, **SMALL)
    assert not (tmp_path / "chunks").exists()
    solved["limit"] = 1
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, **SMALL | {"draws": 9})
    run(tmp_path, **SMALL)
    assert len(list((tmp_path / "chunks").iterdir())) == 1


def test_a_killed_runs_temporary_folder_is_cleared_and_a_live_ones_is_not(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (tmp_path / "wpmec-sweep-killed" / "sweep" / "chunks").mkdir(parents=True)
    with temporary_folder() as live:
        live.mkdir()
        run(None, **SMALL)
        assert list(tmp_path.iterdir()) == [live.parent]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"draws": 7}, "8 draws"),
        ({"values": [2, 3]}, "the rows at 8.0,2"),
        ({"curves": [3]}, "the rows at 2.0,2"),
        ({"schemes": ["joint"]}, "the scheme equal-time"),
        ({"policies": ()}, "the policy a"),
        ({"seed": 5, "draws": 9}, "not the same scenario"),
    ],
)
def test_less_is_refused_and_nothing_is_lost(tmp_path, change, message):
    before = tables_in(run(tmp_path).folder)
    with pytest.raises(wp.ScenarioError, match=message):
        run(tmp_path, **change)
    assert tables_in(tmp_path) == before


@given(st.lists(st.floats(0, 1e30), min_size=1, max_size=40), st.integers(0, 40))
def test_sums_are_exact_however_they_are_split(numbers, cut):
    table = np.array(numbers)[:, None]
    assert math.fsum(add_sums(exact_sums(table[:cut]), exact_sums(table[cut:]))[:, 0]) == math.fsum(
        numbers
    )


@pytest.mark.parametrize("name", [*TABLES, "sums.json", "study.json"])
def test_an_edited_file_is_noticed_and_a_lost_table_is_made_again(tmp_path, name):
    before = tables_in(run(tmp_path).folder)
    text = (tmp_path / name).read_text()
    (tmp_path / name).write_text(text.replace("8", "9", 1) if "8" in text else text[:-9])
    for use in (run, wp.load_sweep):
        with pytest.raises(wp.ScenarioError, match=f"{name}: was (cut or )?edited"):
            use(tmp_path)
    if name != "study.json":
        (tmp_path / name).unlink()
        assert tables_in(run(tmp_path).folder) == before


def test_windows_line_ends_are_no_edit(tmp_path):
    for path in run(tmp_path / "a").folder.glob("*.*s*"):
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    grown, fresh = (run(tmp_path / name, draws=9) for name in "ab")
    assert grown.results.equals(fresh.results)


def test_rows_are_not_read_from_a_study_that_has_grown_since(tmp_path):
    first = run(tmp_path)
    run(tmp_path, draws=9)
    with pytest.raises(wp.ScenarioError, match="open it again"):
        len(first.results)


@pytest.mark.parametrize("name", ["sweep", "unfinished-sweep"])
def test_a_folder_of_format_1_grows(tmp_path, name):
    study = DATA / "format-1" / "study.toml"
    shutil.copytree(DATA / "format-1" / name, tmp_path / "old")
    with pytest.raises(wp.ScenarioError, match="not the same scenario"):
        wp.sweep(study, tmp_path / "old", draws=5, seed=9)
    old, new = (
        wp.sweep(study, tmp_path / n, draws=5, workers=1, cross_checks=0) for n in ("old", "new")
    )
    assert tables_in(old.folder) == tables_in(new.folder)


def test_chunks_of_format_1_are_kept_and_its_cut_table_is_noticed(tmp_path, solved):
    stored = shutil.copytree(DATA / "format-1", tmp_path / "stored")
    resumed = wp.sweep(
        stored / "study.toml", stored / "unfinished-sweep", workers=1, cross_checks=0
    )
    assert (solved["rows"], set(resumed.nodes["value"])) == (9, {3})
    table = stored / "sweep" / "results.csv"
    for damaged in (table.read_text()[:-3], table.read_text().replace(",12463.", ",22463.", 1)):
        table.write_text(damaged)
        with pytest.raises(wp.ScenarioError, match="cut or edited"):
            wp.sweep(stored / "study.toml", stored / "sweep")


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_locks_a_sweep_runs_with_a_warning(tmp_path, monkeypatch, caplog, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert run(tmp_path, **SMALL).ok
    assert caplog.text.count("has no locks") == 1


def publish(folder, text, names=("a.csv", "b.csv", "c.png")):
    with (
        _folders.locked(folder, "r.json"),
        _folders.publishing(folder, "r.json", text=text) as draft,
    ):
        for name in names:
            (draft / name).write_text(text)


@pytest.mark.parametrize("is_killed", [False, True])
@pytest.mark.parametrize("step", range(7))
def test_files_are_all_old_or_all_new_wherever_a_run_stops(tmp_path, monkeypatch, step, is_killed):
    publish(tmp_path, "old", ["a.csv", "b.csv", "c.png", "profile.png"])
    calls = iter(range(99))

    def stopping(usual):
        def move(*arguments):
            if (call := next(calls)) == step or (is_killed and call > step):
                raise KeyboardInterrupt
            return usual(*arguments)

        return move

    with monkeypatch.context() as patch:
        for name in ("replace", "rename"):
            patch.setattr(os, name, stopping(getattr(os, name)))
        with pytest.raises(KeyboardInterrupt):
            publish(tmp_path, "new")
    if is_killed:
        _folders.find_manifest(tmp_path, "r.json")
    text = json.loads((tmp_path / "r.json").read_text())["text"]
    assert text == ("old" if step < 3 else "new")
    assert {path.read_text() for path in tmp_path.glob("[a-p]*")} == {text}
    assert {path.name for path in tmp_path.glob(".*")} <= {".wpmec-lock"}


def test_a_comparison_sees_that_it_cannot_write_before_it_solves(refused, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    monkeypatch.setattr("wpmec_pyomo.dual._fast.solve", pytest.fail)
    refused(["compare", "--out", "out"], "out: No space left")


def test_a_chunk_that_is_lost_during_the_run_is_an_error_and_is_solved_again(tmp_path, monkeypatch):
    def save_and_lose(checkpoints, *arguments, save=_checkpoints.Checkpoints.save):
        save(checkpoints, *arguments)
        shutil.rmtree(tmp_path / "a" / "chunks")

    with monkeypatch.context() as patch:
        patch.setattr(_checkpoints.Checkpoints, "save", save_and_lose)
        with pytest.raises(wp.ScenarioError, match="a chunk was lost"):
            run(tmp_path / "a", **SMALL)
    resumed, fresh = (run(tmp_path / name, **SMALL) for name in "ab")
    assert tables_in(resumed.folder) == tables_in(fresh.folder)


def test_old_rows_are_found_in_another_order_and_under_a_name_with_commas(tmp_path, solved):
    names = ['a, "b"', "é"]
    run(tmp_path / "a", policies=names)
    solved["rows"] = 0
    grown = run(tmp_path / "a", values=(8, 2), policies=names[::-1], draws=9)
    assert solved["rows"] == 2 * 2 * 5
    fresh = run(tmp_path / "b", values=(8, 2), policies=names[::-1], draws=9)
    assert tables_in(grown.folder) == tables_in(fresh.folder)
