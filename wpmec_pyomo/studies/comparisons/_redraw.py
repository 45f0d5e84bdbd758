"""The pictures of a comparison, from its saved tables."""

from pathlib import Path

from wpmec_pyomo.studies._tables import read_table
from wpmec_pyomo.studies.plots._comparisons import plot_convergence, plot_profile
from wpmec_pyomo.studies.plots._pictures import draw_table

COMPARISON, CONVERGENCE = "comparison.csv", "convergence.csv"


def draw_comparison(folder: Path) -> list[Path]:
    names = ("method", "solver")
    table = read_table(
        folder / COMPARISON, (*names, "status"), ("draw", "build_seconds", "solve_seconds")
    )
    history = read_table(folder / CONVERGENCE, names, ("iteration", "upper_bound", "best_bits"))
    return draw_table(plot_profile, table, folder / "profile") + draw_table(
        plot_convergence, history, folder / "convergence"
    )
