"""The pictures of a comparison, from its saved tables."""

from functools import partial
from pathlib import Path

from wpmec_pyomo.studies._tables import read_table
from wpmec_pyomo.studies.plots._comparisons import plot_convergence, plot_profile
from wpmec_pyomo.studies.plots._pictures import draw_table

COMPARISON, CONVERGENCE = "comparison.csv", "convergence.csv"
COMPARISON_RECORD = "comparison.json"


def draw_comparison(folder: Path, width: float | None = None) -> list[Path]:
    names = ("method", "solver")
    table = read_table(
        folder / COMPARISON, (*names, "status"), ("draw", "build_seconds", "solve_seconds")
    )
    history = read_table(folder / CONVERGENCE, names, ("iteration", "upper_bound", "best_bits"))
    plots = {"convergence": partial(plot_convergence, history)}
    if table["draw"].nunique() > 1:  # The profile of one draw says no more than its table.
        plots = {"profile": partial(plot_profile, table)} | plots
    return [file for stem, plot in plots.items() for file in draw_table(plot, folder / stem, width)]
