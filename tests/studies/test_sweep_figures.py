"""A sweep's figure goes straight into a paper: its words, colours, units and formats."""

import io
import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import DATA, close, study_tables

import wpmec_pyomo as wp
from wpmec_pyomo import plots
from wpmec_pyomo.physics._schemes import SCHEME_NAMES


def new_axes():
    return Figure().subplots()


def run(tables, out=None, **keywords):
    return wp.sweep(tables, out, workers=1, cross_checks=0, **keywords)


def title(axes):
    return axes.get_legend().get_title().get_text()


def colours(axes):
    return {line.get_label(): line.get_color() for line in axes.lines}


def one_helper(scenario):
    return {"routes": [1, 1, 0, 0]}


@pytest.fixture(scope="module")
def summary():
    schemes = [*SCHEME_NAMES, "isotropic+offload-only"]
    policies = {"a": one_helper, "b": one_helper, "broken": lambda s: None}
    return run(study_tables(schemes=schemes, draws=2), policies=policies).summary


def test_each_line_has_its_own_colour_whatever_is_left_out_or_relabelled(summary):
    whole = colours(plots.plot_sweep(summary, new_axes()))
    assert len(set(whole.values())) == summary["scheme"].nunique()
    assert "Isotropic charging, full offloading" in whole
    for kept in (["b"], ["paired", "b", "isotropic+offload-only"], ["user-beam", "local-only"]):
        part = plots.plot_sweep(summary[summary["scheme"].isin(kept)], new_axes())
        assert colours(part).items() <= whole.items()
    renamed = colours(plots.plot_sweep(summary, new_axes(), labels={"joint": "Ours", "b": "$1"}))
    assert (renamed["Ours"], renamed["$1"]) == (whole["Joint design"], whole["b"])


def test_studies_of_one_scheme_on_the_same_axes_differ_in_colour(summary):
    axes = new_axes()
    for name in "xyz":
        plots.plot_sweep(summary.query("scheme == 'joint'"), axes, labels={"joint": name})
    assert len(set(colours(axes).values())) == 3
    assert title(axes) == "Bands: 95 % confidence intervals"


def test_the_shares_of_the_optimum_are_the_policies_and_failures_show(summary):
    axes = plots.plot_share(summary, new_axes())
    assert list(colours(axes)) == ["a", "b", "broken"]
    shares = summary.query("scheme == 'a'")["share_of_optimum"]
    assert list(axes.lines[0].get_ydata()) == list(shares)
    assert title(axes).endswith("Failures of policies, counted as 0 bits: 4")
    with pytest.raises(wp.ScenarioError, match="has no policy"):
        plots.plot_share(summary.query("scheme == 'joint'"), new_axes())


def test_several_users_are_plotted_by_their_objective():
    found = wp.load_sweep(DATA / "format-3" / "sweep")
    rows = found.summary.query("curve == 'sum' and scheme == 'joint'")
    axes = plots.plot_sweep(rows, new_axes())
    assert (axes.get_xlabel(), axes.get_ylabel()) == (
        "Number of users",
        "Mean weighted bits per block",
    )
    assert list(axes.lines[0].get_ydata()) == list(rows["mean_objective"])
    assert list(colours(axes)) == ["Partial offloading, sum"]
    cdf = plots.plot_cdf(found.results, new_axes(), summary=found.summary, at=3)
    assert title(cdf).startswith("At 3 users")
    values = found.results.query("value == 3 and curve == 'sum' and scheme == 'binary'")
    assert list(cdf.lines[0].get_xdata()[1:]) == sorted(values["objective"])


@pytest.fixture(scope="module")
def tasks():
    tables = study_tables("task.bits", ["5 kbit", "20 kbit"], draws=3)
    tables["devices"] |= {"max_cpu_frequency": "0.05 GHz"}
    return run(tables | {"task": {"least": "max_power"}})


def test_a_least_power_is_shown_in_dbm(tasks):
    axes = plots.plot_sweep(tasks.summary, new_axes(), unit="dbm")
    watts = tasks.summary.query("scheme == 'joint'")["mean_least"]
    plots.plot_sweep(tasks.summary, axes)
    assert (axes.get_ylabel(), axes.get_yscale()) == ("Mean least transmit power (dBm)", "linear")
    for line in axes.lines[::3]:
        assert line.get_ydata()[0] == close(10 * np.log10(watts.iloc[0]) + 30)
    cdf = plots.plot_cdf(tasks.results, new_axes(), summary=tasks.summary, at="5 kbit", unit="mW")
    least = tasks.results.query("value == 5000 and scheme == 'joint'")["least"]
    assert cdf.lines[0].get_xdata()[-1] == close(1000 * least.max())
    with pytest.raises(wp.ScenarioError, match=r"unit: .*'ms'"):
        plots.plot_sweep(tasks.summary, new_axes(), unit="ms")


def test_a_legend_speaks_of_impossible_draws_only_if_a_plotted_point_lacks_some(tasks):
    assert set(tasks.summary["impossible_share"]) == {0, 1}
    assert "impossible" not in title(plots.plot_sweep(tasks.summary, new_axes()))
    some = tasks.summary.replace({"impossible_share": {0: 0.25}})
    assert "Without impossible draws (up to 25 %)" in title(plots.plot_sweep(some, new_axes()))


def test_eps_needs_no_transparency(summary, caplog):
    plots.plot_sweep(summary.query("scheme == 'joint'"), axes := new_axes())
    axes.figure.savefig(eps := io.BytesIO(), format="eps")
    assert b"/FontType 42" in eps.getvalue()
    assert not caplog.text


def test_a_study_and_plot_relabel_and_a_further_format_follows_growth(wpmec, refused, tmp_path):
    def drawn():
        return (tmp_path / "out" / "plot.svg").read_text()

    tables = study_tables(schemes=["joint"], draws=2)
    run(tables, "out")
    assert wpmec("plot", "out", "--format", "svg", "--label", "joint=Ours = best").status == 0
    assert "Ours = best" in drawn()
    refused(["plot", "out", "--label", "jiont=x"], "--label: unknown scheme or policy")
    refused(["plot", "out", "--label", "joint"], "expected NAME=TEXT")
    refused(["plot", "out", "--unit", "dBm"], "unit: has no effect")
    tables["sweep"]["labels"] = {"joint": "Proposed"}
    run(tables, "out")
    assert "Proposed" in drawn()
    tables["sweep"]["labels"] = {"joint": "=1+1"}
    (tmp_path / "s.json").write_text(json.dumps(tables))
    refused(["sweep", "s.json", "--out", "out"], "sweep.labels: a name must not start like")
