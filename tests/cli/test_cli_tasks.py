"""A file's [task] in `wpmec solve` and `wpmec check`."""

import json

import numpy as np
import pandas as pd
import pytest
from support import close, paper_tables

import wpmec_pyomo as wp
from wpmec_pyomo.numerics._rounding import rounded_up


@pytest.fixture
def task_file(tmp_path):
    def write(bits="30 kbit", least="max_power", name="s.json", **devices):
        tables = paper_tables(task={"bits": bits, "least": least})
        tables["devices"] |= devices
        (tmp_path / name).write_text(json.dumps(tables))
        return name

    return write


@pytest.mark.parametrize("least", ["max_power", "block_duration"])
@pytest.mark.parametrize("name", ["r.json", "r.mat"])
def test_a_task_is_met_saved_and_checked(wpmec, task_file, paper, name, least):
    best = wp.meet_task(paper, 30e3, least)
    done = wpmec("solve", task_file(least=least), "--json", "--out", name)
    assert (done.status, json.loads(done.out)["task"]) == (0, best.to_dict()["task"])
    reopened = wp.load_solution(name)
    assert (reopened.status, getattr(reopened.scenario, least)) == ("optimal", best.value)
    for arguments in (["s.json", name], [name]):
        done = wpmec("check", *arguments, "--json")
        assert (done.status, done.err) == (0, "")
        assert json.loads(done.out)["task"]["lower_bound"] == close(best.value)
    for bits, status in (("29 kbit", "suboptimal"), ("31 kbit", "infeasible")):
        done = wpmec("check", task_file(bits, least, "other.json"), name)
        assert (done.status, done.out.split()[1]) == (1, status)


def test_the_table_and_the_csv_give_the_least_value(wpmec, task_file, paper):
    best = wp.meet_task(paper, 30e3)
    done = wpmec("solve", task_file(), "--out", "r.csv")
    for phrase in (
        "30,000 bits with the least max_power",
        f"{rounded_up(best.value, 7):.7g} W",
        "local-only needs",
    ):
        assert phrase in done.out
    assert pd.read_csv("r.csv")["task_value"].tolist() == close([best.value] * 4, 1e-14)


def test_an_allocation_from_anywhere_is_judged_by_the_power_that_it_uses(wpmec, task_file, paper):
    found = wp.meet_task(paper, 30e3).solution
    for share, status in ((1, "optimal"), (1.5, "suboptimal"), (0.5, "infeasible")):
        np.savez("own.npz", bits=found.bits, slots=found.slots, covariance=share * found.covariance)
        assert wpmec("check", task_file(), "own.npz").out.split()[1] == status


@pytest.mark.parametrize("name", ["r.json", "r.mat"])
def test_an_impossible_task_exits_1_and_never_checks_as_met(wpmec, task_file, name):
    done = wpmec("solve", task_file(max_cpu_frequency="10 MHz"), "--out", name)
    assert (done.status, done.out.split()[1]) == (1, "impossible")
    assert "does not meet it" in done.err
    done = wpmec("check", name)
    assert (done.status, done.out.split()[1]) == (1, "infeasible")
    assert "however large" in done.out


def test_stored_energy_alone_may_do(wpmec, task_file):
    done = wpmec("solve", task_file(stored_energy="1 J"), "--out", "r.mat")
    assert (done.status, wpmec("check", "r.mat").status) == (0, 0)
    assert "stored energy alone" in done.out


def test_compare_says_that_it_leaves_the_task_aside(wpmec, task_file):
    assert "not on the [task]" in wpmec("compare", task_file(), "--time-limit", 0.01).err


def test_a_faulty_task_is_refused(refused, task_file):
    refused(["solve", task_file("3 W")], "s.json: task.bits: 'W' is the unit of a power")
