"""A printed bound still holds as it is read, and the third slot has one name."""

import json
import re

import pytest
from support import paper_tables

import wpmec_pyomo as wp
from wpmec_pyomo.cli._text import bound_text, share_text
from wpmec_pyomo.results._status import ModelCertificate


def number(before, text):
    return float(
        re.search(rf"{before} +([\d,.]+(e[-+]\d+)?)", text)[1].replace(",", "").rstrip(".")
    )


@pytest.mark.parametrize("seed", range(4))
def test_upper_bounds_and_gaps_are_rounded_up(wpmec, seed):
    printed = wpmec("solve", "--seed", seed, "--out", "r.json").out
    found = wp.load_solution("r.json")
    assert number("exceeds", printed) >= found.upper_bound
    assert number("upper bound", repr(found.certificate)) >= found.upper_bound
    for text in (printed, repr(found), repr(found.certificate)):
        assert number("gap", text) >= found.gap
    assert number("at most", wpmec("check", "r.json").out) >= found.total_bits


@pytest.mark.parametrize("seed", range(4))
def test_a_printed_least_value_meets_the_task_and_its_bound_is_rounded_down(wpmec, tmp_path, seed):
    (tmp_path / "s.json").write_text(json.dumps(paper_tables(task={"bits": 3e4}, seed=seed)))
    printed, found = wpmec("solve", "s.json").out, wp.meet_task(wp.load_scenario("s.json"), 3e4)
    assert number("Least", printed) >= found.value
    assert 10 ** (float(re.search(r"\((\S+) dBm", printed)[1]) / 10 - 3) >= found.value
    assert number("below", printed) <= found.lower_bound


def test_a_changed_models_bound_is_rounded_away_from_its_objective():
    assert "bound 1.000000001," in repr(ModelCertificate(1.0, 1 + 1e-12, 1e-12, 0))
    assert "bound 0.9999999999," in repr(ModelCertificate(1.0, 1 - 1e-12, 1e-12, 0))


def test_large_bounds_keep_their_digits_and_only_all_is_100_percent():
    assert (bound_text(123456789.1), bound_text(9.9999999)) == ("123,456,790", "10.00000")
    assert [share_text(x, 1) for x in (0.9999, 1, 0.29)] == ["99.9%", "100.0%", "29.0%"]


def test_the_third_slot_is_the_reply_and_its_released_name_still_works(wpmec, tmp_path, optimum):
    printed = wpmec("solve", "--plot", "r.svg", "--out", "r.csv").out
    for text in (printed, (tmp_path / "r.svg").read_text("utf-8")):
        assert ("reply" in text, "download" in text) == (True, False)
    frame = optimum.to_frame()
    assert frame["download_time"].equals(frame["reply_time"])
    assert "compute_time,download_time,offload_power" in (tmp_path / "r.csv").read_text()
