import numpy as np
import pytest
from matplotlib.figure import Figure
from support import CASES, SCHEMES, case_scenario, close, study_tables

import wpmec_pyomo as wp
from wpmec_pyomo import plots


@pytest.fixture
def axes():
    return Figure().subplots()


def test_a_sweep_plot_has_its_means_bands_units_and_distinct_lines(axes):
    summary = wp.sweep(study_tables(), workers=1, cross_checks=0).summary
    assert plots.plot_sweep(summary, axes) is axes
    assert axes.get_xlabel().endswith("(m)")
    assert [line.get_label() for line in axes.lines] == list(SCHEMES)
    for line, band in zip(axes.lines, axes.collections, strict=True):
        rows = summary[summary["scheme"] == line.get_label()]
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
