import io
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from support import CASES, SCHEMES, case_scenario, close, study_tables

import wpmec_pyomo as wp
from wpmec_pyomo import plots
from wpmec_pyomo.studies.plots import _style

WORDS = ["Joint design", "Equal time slots", "Local computing only"]


@pytest.fixture
def axes():
    return Figure().subplots()


def test_a_sweep_plot_has_its_means_bands_units_and_distinct_lines(axes):
    summary = wp.sweep(study_tables(), workers=1, cross_checks=0).summary
    assert plots.plot_sweep(summary, axes) is axes
    assert axes.get_xlabel().endswith("(m)")
    assert [line.get_label() for line in axes.lines] == WORDS
    assert axes.get_legend().get_title().get_text() == "Bands: 95 % confidence intervals"
    assert axes.yaxis.get_major_formatter()(2e4) == "20 kbit"
    for scheme, line, band in zip(SCHEMES, axes.lines, axes.collections, strict=True):
        rows = summary[summary["scheme"] == scheme]
        assert list(line.get_ydata()) == list(rows["mean_bits"])
        assert set(band.get_paths()[0].vertices[:, 1]) == {*rows["ci_low"], *rows["ci_high"]}
    for trait in ("marker", "linestyle", "color"):
        assert len({getattr(line, f"get_{trait}")() for line in axes.lines}) == 3


def test_the_profile_counts_only_certified_answers(axes):
    import pandas as pd

    table = pd.DataFrame(
        {
            "draw": [0, 0, 1, 1],
            "method": ["a", "b"] * 2,
            "solver": "",
            "status": ["optimal", "optimal", "optimal", "inaccurate"],
            "build_seconds": 0.0,
            "solve_seconds": [1, 4, 3, 1],
        }
    )
    a, b = (line.get_xydata().tolist() for line in plots.plot_profile(table, axes).lines)
    assert a == [[1, 0], [1, 0.5], [1, 1], [8, 1]]
    assert b == [[1, 0], [4, 0.5], [8, 0.5]]


def test_a_solution_plot_shows_slots_bits_and_energy(optimum):
    timeline, bits, energy = plots.plot_solution(optimum, Figure().subplots(1, 3))

    def widths(axes):
        return np.array([[bar.get_width() for bar in bars] for bars in axes.containers])

    assert widths(timeline).T[1:] == close(optimum.slots)
    assert widths(bits)[0] == close(optimum.bits)
    spent = [optimum.harvested_energy, optimum.computing_energy, optimum.transmit_energy]
    assert widths(energy) == close(np.array(spent))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("power", [0, 3])
@pytest.mark.parametrize("name", ["edge/no-helpers", "edge/no-helper-worth-using"])
def test_degenerate_solutions_are_drawn(name, power, tmp_path):
    figure, scenario = Figure(), case_scenario(name).replace(max_power=power)
    drawn = plots.plot_solution(wp.solve(scenario), figure.subplots(1, 3))
    figure.savefig(tmp_path / "s.png")
    assert len(drawn[0].get_yticklabels()) == 1 + len(CASES[name]["scenario"]["helpers"])


def test_plot_needs_only_the_summary(wpmec, refused, tmp_path):
    wp.sweep(study_tables(), "run", workers=1, cross_checks=0)
    (tmp_path / "copy").mkdir()
    refused(["plot", "copy"], "holds no summary.csv")
    (tmp_path / "run" / "summary.csv").rename(tmp_path / "copy" / "summary.csv")
    assert wpmec("plot", "copy").status == 0
    assert (tmp_path / "copy/plot.png").read_bytes() == (tmp_path / "run/plot.png").read_bytes()
    with (tmp_path / "copy" / "summary.csv").open("a") as summary:
        summary.write(",,,\nTotal,10,,123\n")
    refused(["plot", "copy"], "summary.csv: line 9: needs a scheme")
    (tmp_path / "copy" / "summary.csv").write_text("value;scheme\n1;joint\n")
    refused(["plot", "copy"], "summary.csv: lacks the columns")


def swept(*arguments, **keywords):
    return wp.sweep(study_tables(*arguments, **keywords), workers=1, cross_checks=0)


@pytest.mark.parametrize(
    ("parameter", "values", "label", "drawn", "scale"),
    [
        ("max_power", ["-5 dBm", "40dbm", "1 W"], "Transmit power (dBm)", [-5, 30, 40], "linear"),
        ("max_power", [0, "20 dBm", "30 dBm"], "Transmit power (W)", [0, 0.1, 1], "linear"),
        (
            "block_duration",
            ["100 µs", "2e3 us", "1 s"],
            "Block duration (µs)",
            [100, 2e3, 1e6],
            "log",
        ),
        ("devices.noise_power", ["-174 dBm/Hz"], "Noise power (dBm/Hz)", [-174], "linear"),
        ("result_ratio", ["7 %", "30 %"], "Result bits per task bit (%)", [7, 30], "linear"),
    ],
)
def test_an_axis_is_in_the_unit_that_was_typed(axes, parameter, values, label, drawn, scale):
    plots.plot_sweep(swept(parameter, values, schemes=["local-only"]).summary, axes)
    assert (axes.get_xlabel(), axes.get_xscale(), axes.get_yscale()) == (label, scale, scale)
    assert list(axes.lines[0].get_xdata()) == drawn


def looks(axes):
    traits = ("marker", "linestyle", "markerfacecolor")
    return {tuple(getattr(line, f"get_{trait}")() for trait in traits) for line in axes.lines}


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_a_second_plot_keeps_the_unit_widens_the_range_and_looks_different(axes):
    plots.plot_sweep(swept("max_power", ["20 dBm", "21 dBm"]).summary, axes)
    stronger = swept("max_power", [1, 10]).summary
    plots.plot_sweep(stronger, axes)
    plots.plot_sweep(stronger, axes, label="again")
    assert list(axes.lines[-1].get_xdata()) == [30, 40]
    assert axes.get_ylim()[0] == 0
    assert axes.get_ylim()[1] > stronger["ci_high"].max()
    assert len(looks(axes)) == 9
    assert legend(axes)[::3] == ["Joint design", "Joint design (2)", "again, Joint design"]


def test_curves_and_their_distributions(axes):
    found = swept(values=[1, 2, 5], curves={"parameter": "antennas", "values": [1, 2, 4]})
    plots.plot_sweep(found.summary, axes)
    assert len(looks(axes)) == 9
    assert legend(axes) == [*WORDS, "1 antenna", "2 antennas", "4 antennas"]
    for at, value in ((None, 2), ("500 cm", 5)):
        cdf = plots.plot_cdf(found.results, Figure().subplots(), summary=found.summary, at=at)
        bits = found.results.query(f"value == {value} and curve == 1 and scheme == 'joint'")
        steps = zip(sorted(bits["total_bits"]), np.arange(1, 9) / 8, strict=True)
        assert cdf.lines[0].get_xydata()[1:].tolist() == [list(step) for step in steps]
        assert cdf.get_legend().get_title().get_text() == f"At {value} m"


def test_plot_draws_for_a_column_and_refuses_an_edited_table(wpmec, refused, tmp_path):
    wp.sweep(study_tables(), "run", workers=1, cross_checks=0)
    assert wpmec("plot", "run", "--cdf", "--width", "8.89cm").status == 0
    for name in ("plot", "cdf"):
        pdf = (tmp_path / "run" / f"{name}.pdf").read_bytes()
        assert b"/MediaBox [ 0 0 252 " in pdf
        assert b"/Type3" not in pdf
    refused(["plot", "run", "--width", "wide"], "--width: expected a width such as 3.5in")
    refused(["plot", "run", "--width", "88"], "must be 2 to 20 inches")
    refused(["plot", "run", "--at", "3 m"], "not one of the swept values")
    summary = tmp_path / "run" / "summary.csv"
    summary.write_text("".join(summary.read_text().splitlines(True)[:-1]))
    refused(["plot", "run"], "summary.csv: was cut or edited")


def test_a_figure_saved_by_its_owner_has_no_type_3_fonts(axes, optimum):
    import matplotlib

    figure = pickle.loads(pickle.dumps(plots.plot_bits(optimum, axes).figure))
    figure.savefig(pdf := io.BytesIO(), format="pdf")
    assert b"/FontFile2" in pdf.getvalue()
    assert b"/Type3" not in pdf.getvalue()
    assert matplotlib.rcParams["pdf.fonttype"] == matplotlib.rcParamsOrig["pdf.fonttype"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "shown"), [("ℊᶁ", "ℊᶁ"), ("手机", "user")])
def test_a_name_gets_a_font_that_has_it_or_one_warning(paper, monkeypatch, caplog, name, shown):
    # Matplotlib brings this font, which has letters that its usual one lacks.
    stix = [font for font in fontManager.ttflist if font.fname.endswith("STIXGeneral.ttf")]
    monkeypatch.setattr(_style, "_installed_fonts", lambda: stix)
    monkeypatch.setattr(_style, "_families", _style._families.__wrapped__)
    figure = Figure()
    drawn = plots.plot_solution(wp.solve(paper.replace(names=[name] * 4)), figure.subplots(1, 3))
    figure.savefig(io.BytesIO(), format="png")
    label = drawn[2].get_yticklabels()[0]
    assert (label.get_text(), "STIXGeneral" in label.get_fontfamily()) == (shown, name == shown)
    assert caplog.text.count("No installed font") == (name != shown)


def test_real_devices_show_their_airtime_circuits_and_stored_energy(paper):
    scenario = paper.replace(circuit_power="1 mW", stored_energy=["20 uJ", 0, 0, "1 J"])
    found = wp.solve(scenario, scheme="equal-time")
    timeline, _, energy = plots.plot_solution(found, Figure().subplots(1, 3))
    times, joules = (
        {bars.get_label(): [bar.get_width() for bar in bars] for bars in axes.containers}
        for axes in (timeline, energy)
    )
    assert times["offload"][1:] == close(list(found.airtimes[:, 0]))
    working = (found.bits[1:] > 0).sum()
    assert sum(times["radio off"]) + found.airtimes.sum() == close(working * 0.2 / 3)
    # The battery dwarfs the rest, so the bars are shares, with their joules beside them.
    had = found.harvested_energy + scenario.stored_energy
    assert joules["stored"] * had == close(scenario.stored_energy)
    assert np.add(joules["sending"], joules["circuits"]) * had == close(found.transmit_energy)
    assert energy.get_xlabel().startswith("Share")
    assert energy.texts[6].get_text() == "1 J"


def test_one_draw_has_no_profile_and_no_unexplained_dot(axes, tmp_path):
    import pandas as pd

    from wpmec_pyomo.studies.plots._files import draw_comparison

    history = pd.DataFrame({"method": ["a", "a", "b"], "solver": "", "iteration": [1, 2, 9]})
    history = history.assign(lower_bound=1.0, upper_bound=[3, 2, 1.1], best_bits=1.0)
    assert legend(plots.plot_convergence(history, axes)) == ["a", "b (final gap only)"]
    history.to_csv(tmp_path / "convergence.csv")
    rows = history.assign(draw=0, status="optimal", build_seconds=0, solve_seconds=1)
    rows.to_csv(tmp_path / "comparison.csv")
    assert {path.stem for path in draw_comparison(tmp_path)} == {"convergence"}
