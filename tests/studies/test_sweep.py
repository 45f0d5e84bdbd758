"""What a study computes and reports."""

import json
import math
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import SCHEMES, close, paper_tables, study_tables

import wpmec_pyomo as wp
from wpmec_pyomo.files._studies import load_study


def run(tables, **keywords):
    return wp.sweep(tables, **{"workers": 1, "cross_checks": 0} | keywords)


def helpers(count=3, **values):
    listed = paper_tables()["helpers"]
    return {"helpers": [listed[k % 3] | values for k in range(count)]}


def second_helper(**values):
    first, second, third = paper_tables()["helpers"]
    return {"helpers": [first, second | values, third]}


@pytest.mark.parametrize(
    ("parameter", "given", "value", "change"),
    [
        ("max_power", "30 dBm", 1.0, {"max_power": 1}),
        ("antennas", 7, 7, {"antennas": 7}),
        ("snr_gap", "10 dB", 10.0, {"snr_gap": 10}),
        ("helpers.max_cpu_frequency", "20 MHz", 2e7, helpers(max_cpu_frequency=2e7)),
        ("helpers.2.stored_energy", "2 mJ", 2e-3, second_helper(stored_energy=2e-3)),
        ("helpers", 0, 0, helpers(0)),
        ("helpers", 5, 5, helpers(5)),
        ("helpers.user_distance", "700 cm", 7.0, helpers(user_distance=7)),
        ("helpers.2.cycles_per_bit", 300, 300.0, second_helper(cycles_per_bit=300)),
        ("user.transmitter_distance", 2, 2.0, {"user": {"transmitter_distance": 2}}),
        ("fading.rician_factor", "10 dB", 10.0, {"fading": {"rician_factor": 10}}),
        (
            "devices.noise_power",
            "-170 dBm/Hz",
            1e-20 * 1e6,
            {"devices": paper_tables()["devices"] | {"noise_power": 1e-20 * 1e6}},
        ),
    ],
)
def test_a_row_is_the_solve_of_that_draw_at_that_value(parameter, given, value, change):
    results = run(study_tables(parameter, [given], draws=3)).results
    assert list(results["value"]) == [value] * 9
    for row in results.itertuples():
        scenario = wp.load_scenario(paper_tables(**change), draw=row.draw)
        assert row.total_bits == wp.solve(scenario, scheme=row.scheme).total_bits


def curves(parameter, *values):
    return {"parameter": parameter, "values": list(values)}


def placed(radius=3, x=5):
    ring = {"around": "user", "radius": [1, radius]}
    return {"user": {"position": [x, 1]}, "helpers": [{"position": ring}] * 2}


def devices(**values):
    return {"devices": paper_tables()["devices"] | values}


@pytest.mark.parametrize(
    ("start", "swept", "second", "scenario_at"),
    [
        (
            {},
            curves("helpers.user_distance", 1, 7),
            curves("helpers", 0, 4),
            lambda v, c: helpers(c, user_distance=v),
        ),
        (
            placed(),
            curves("user.position.x", -2, 6),
            curves("helpers.position.radius", 2, "900 cm"),
            lambda v, c: placed(c, v),
        ),
        (
            {},
            curves("max_power", 1, 2),
            curves("devices.max_transmit_power", "inf", "-30 dBm"),
            lambda v, c: devices(max_transmit_power=c) | {"max_power": v},
        ),
        (
            {},
            curves("devices.saturation_power", 1e-5, 1e-4),
            curves("devices.harvester", "linear", "rational"),
            lambda v, c: devices(harvester=c, saturation_power=None if c == "linear" else v),
        ),
    ],
)
def test_every_curve_is_solved_on_the_same_draws(start, swept, second, scenario_at):
    schemes = ["Equal-Time + isotropic", "joint"]
    found = run(study_tables(**swept, curves=second, draws=2, schemes=schemes) | start)
    assert list(found.summary["scheme"]) == ["joint", "isotropic+equal-time"] * 4
    assert len(found.results.groupby(["value", "curve", "draw", "scheme"])) == 16
    for row in found.results.itertuples():
        scenario = wp.load_scenario(
            paper_tables(**scenario_at(row.value, row.curve)), draw=row.draw
        )
        assert row.total_bits == wp.solve(scenario, scheme=row.scheme).total_bits


@pytest.mark.parametrize("method", ["dual", "conic"])
def test_a_study_without_a_parameter_has_the_means_of_each_node(method):
    solver = "clarabel" if method == "conic" else None
    found = run(paper_tables(sweep={"draws": 3, "schemes": ["joint"]}), solver=solver)
    assert "value" not in found.results
    frames = (wp.solve(s, method, solver).to_frame() for s in wp.draw_scenarios(draws=3))
    means = sum(frame.select_dtypes("number") for frame in frames) / 3
    means["spent_energy"] = means["computing_energy"] + means["transmit_energy"]
    for column in found.nodes.columns[2:]:
        expected = means[column.removeprefix("mean_")].fillna(-1)
        assert list(found.nodes[column].fillna(-1)) == close(list(expected), 1e-12)


def test_a_recorded_file_is_run_over_and_held_once_for_all_its_gains(wpmec, tmp_path):
    channels = 1e-3 * np.random.default_rng(0).normal(size=(4000, 4, 4, 2)) @ [1, 1j]
    np.save("g.npy", channels)
    source = {"file": "g.npy", "draws_axis": "first", "devices_along": "rows"}
    tables = paper_tables(user={}, helpers=[{"link_gain": 1e-4}] * 3, channels=source)
    (tmp_path / "s.json").write_text(json.dumps(tables | {"sweep": {"schemes": ["local-only"]}}))
    done = wpmec("sweep", "s.json", "--out", "out", "--workers", 1, "--cross-checks", 0)
    assert (done.status, "over 4,000 draws" in done.out) == (0, True)
    tracemalloc.start()
    study = load_study(tables | {"sweep": curves("channels.gain", *range(1, 31))})
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 10 * channels.nbytes
    assert study.points[3].describe().channels(range(2))[0] == close(2 * channels[:2], 1e-15)


def test_more_draws_leave_the_first_ones_alone():
    few, many = (run(study_tables(), draws=draws).results for draws in (5, 200))
    assert many[many["draw"] < 5].reset_index(drop=True).equals(few)


def test_another_helper_never_lowers_a_paired_draw():
    results = run(study_tables("helpers", range(6), schemes=["joint"], draws=30)).results
    bits = results.pivot(index="draw", columns="value", values="total_bits").to_numpy()
    assert (bits[:, 1:] >= bits[:, :-1] * (1 - 1e-6)).all()


def test_means_and_paired_gains_have_students_intervals():
    found = run(study_tables(values=[3], draws=5000))
    bits = found.results.pivot(index="draw", columns="scheme", values="total_bits")
    joint = found.summary.set_index("scheme").loc["joint"]
    samples = {
        ("mean_bits", "ci_low", "ci_high"): bits["joint"],
        tuple(f"gain_over_equal_time{end}" for end in ("", "_ci_low", "_ci_high")): (
            bits["joint"] - bits["equal-time"]
        ),
    }
    for columns, sample in samples.items():
        interval = stats.ttest_1samp(sample, 0).confidence_interval()
        assert list(joint[list(columns)]) == close([sample.mean(), *interval], 1e-12)


def test_one_draw_has_a_mean_and_no_interval(wpmec, tmp_path):
    (tmp_path / "s.json").write_text(json.dumps(study_tables(values=[2], draws=1)))
    assert wpmec("sweep", "s.json", "--out", "out", "--workers", 1).status == 0
    assert pd.read_csv("out/summary.csv")["ci_low"].isna().all()


def test_any_method_gives_the_same_table_and_a_sample_is_cross_checked():
    dual, conic = (run(study_tables(), solver=s, cross_checks=4) for s in (None, "clarabel"))
    assert list(conic.results["total_bits"]) == close(list(dual.results["total_bits"]))
    assert list(dual.cross_check["verdict"]) == list(conic.cross_check["verdict"]) == ["agree"] * 4
    assert {*dual.cross_check["method"], *conic.cross_check["method"]} == {"conic", "nlp"}


def test_uncertified_draws_stay_are_counted_and_exit_1(wpmec, tmp_path, monkeypatch):
    monkeypatch.setattr("wpmec_pyomo.dual._fast._ATTEMPTS", [(0.0, False, 2, 0)])
    (tmp_path / "s.json").write_text(json.dumps(study_tables()))
    done = wpmec("sweep", "s.json", "--out", "out", "--workers", 1)
    found = wp.load_sweep("out")
    assert (done.status, len(found.results)) == (1, 48)
    assert found.uncertified == (found.results["status"] == "inaccurate").sum() > 0
    assert f"Certified: {48 - found.uncertified} of 48" in done.out
    assert wpmec("sweep", "s.json", "--out", "out").status == 1


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (paper_tables(), "sweep.parameter: missing"),
        (study_tables("max_powr"), "did you mean 'max_power'"),
        (study_tables("user_distance"), "write helpers.user_distance"),
        (study_tables("helpers.4.user_distance"), "the helpers are 1 to 3"),
        (study_tables("helpers.link_gain"), "has both user_distance and link_gain"),
        (paper_tables(sweep={"values": [1], "draws": 1}), "sweep.parameter: missing"),
        (study_tables(curves=[2, 4]), "sweep.curves: expected a table"),
        (study_tables(curves={"parameter": "antennas"}), "sweep.curves.values: missing"),
        (study_tables(curves=curves("antenas", 2)), "did you mean 'antennas'"),
        (study_tables(curves=curves("antennas", 2, 2.0)), "is given twice"),
        (study_tables(curves=curves("helpers.user_distance", 1)), "is swept already"),
        (study_tables("devices.harvester", ["linear"]), "may be one of the curves"),
        (study_tables("user.position.x"), "needs a position written as [x, y]"),
        (study_tables("snr_gap", [2], method="ellipsoid"), "snr_gap"),
        (study_tables(schemes=["local-only+equal-time"]), "contradicts itself"),
        (study_tables(values=[]), "sweep.values: is empty"),
        (study_tables(values=[1, "3 W"]), "sweep.values: '3 W': 'W' is the unit of a power"),
        (study_tables(values=[1, "100 cm"]), "is given twice"),
        (study_tables("antennas", [2, 10**6]), "past the limit"),
        (study_tables("helpers", [10**9]), "past the limit"),
        (study_tables(draws=10**12), "past the limit"),
        (study_tables(schemes=["best"]), "unknown scheme"),
        (study_tables(method="best"), "s.json: sweep.method: unknown method"),
        (study_tables(solver="no-such-solver"), "cannot find the solver"),
        (study_tables("helpers", [40], method="ellipsoid"), "use the method dual"),
    ],
)
def test_a_bad_study_is_refused_before_anything_is_written(refused, tmp_path, tables, message):
    (tmp_path / "s.json").write_text(json.dumps(tables))
    refused(["sweep", "s.json", "--out", "out"], message)
    assert not (tmp_path / "out").exists()


@pytest.fixture(scope="module")
def figures(tmp_path_factory):
    return wp.figures(tmp_path_factory.mktemp("figures"), workers=1)


def means(found):
    return found.summary.pivot(index="value", columns="scheme", values="mean_bits")


def test_the_figures_are_certified_ordered_and_drawn(figures):
    for found in figures.values():
        assert found.ok
        assert set(found.summary["draws"]) == {1000}
        bits = found.results.pivot(index=["value", "draw"], columns="scheme", values="total_bits")
        ordered = bits[list(SCHEMES)].to_numpy()
        assert (ordered[:, :-1] >= ordered[:, 1:] * (1 - 1e-6)).all()
        assert (np.diff(means(found)[list(SCHEMES)]) < 0).all()
        assert (found.folder / "plot.png").read_bytes().startswith(b"\x89PNG")
        assert b"/Subtype /Image" not in (found.folder / "plot.pdf").read_bytes()


def test_the_figures_show_the_papers_trends(figures):
    durations, far_from_power, far_from_user = map(means, figures.values())
    rates = durations.div(durations.index, axis=0).to_numpy()
    assert rates / rates[0] == close(1)
    for table in (far_from_power, far_from_user):
        assert table["local-only"].nunique() == 1
        assert (np.diff(table[["joint", "equal-time"]], axis=0) < 0).all()


def test_local_only_matches_the_closed_form_for_rayleigh_fading(figures):
    row = figures["transmitter-distance"].summary.query("scheme == 'local-only'").iloc[0]
    # ‖g‖² is a Gamma variable of shape N, and the bits go as its cube root.
    mean = 0.1 * np.cbrt(0.6 * 3 * 1e-3 / 5**3 / 1e-19) * math.gamma(4 + 1 / 3) / math.gamma(4)
    assert row["ci_low"] < mean < row["ci_high"]
