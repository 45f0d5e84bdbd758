"""Picture files from saved tables. They use no pyplot, and so need no display."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from wpmec_pyomo.files._disk import PathLike, replacing
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.studies._folder import RECORD, SUMMARY, read_record
from wpmec_pyomo.studies._plot_solution import plot_solution, solution_figure_size
from wpmec_pyomo.studies._plot_tables import plot_convergence, plot_profile, plot_sweep
from wpmec_pyomo.studies._tables import read_summary, read_table

COMPARISON, CONVERGENCE = "comparison.csv", "convergence.csv"
_FORMATS = (".png", ".pdf", ".svg")


def redraw(folder: PathLike) -> list[Path]:
    """Draw a sweep, a comparison, or each of those in the folders directly inside."""
    path = Path(folder)
    if not path.is_dir():
        raise ScenarioError(f"{path}: is not a folder")
    drawn = _redraw_one(path) or [
        file for sub in sorted(path.iterdir()) for file in _redraw_one(sub)
    ]
    if not drawn:
        hint = "; run the sweep again to finish it" if (path / RECORD).exists() else ""
        raise ScenarioError(f"{path}: holds no {SUMMARY} or {COMPARISON}{hint}")
    return drawn


def _redraw_one(folder: Path) -> list[Path]:
    if (folder / COMPARISON).is_file():
        return draw_comparison(folder)
    return draw_sweep(folder) if (folder / SUMMARY).is_file() else []


def draw_sweep(folder: Path) -> list[Path]:
    if (folder / RECORD).exists():
        read_record(folder / RECORD)
    return _draw(plot_sweep, read_summary(folder / SUMMARY), folder / "plot")


def draw_comparison(folder: Path) -> list[Path]:
    names = ("method", "solver")
    table = read_table(
        folder / COMPARISON, (*names, "status"), ("draw", "build_seconds", "solve_seconds")
    )
    history = read_table(folder / CONVERGENCE, names, ("iteration", "upper_bound", "best_bits"))
    return _draw(plot_profile, table, folder / "profile") + _draw(
        plot_convergence, history, folder / "convergence"
    )


def require_picture_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise ScenarioError(f"{path}: a picture's name must end in {', '.join(_FORMATS)}")


def draw_solution(solution: Solution, path: PathLike) -> None:
    require_picture_name(path)
    figure = _figure(solution_figure_size(solution))
    plot_solution(solution, figure.subplots(1, 3))
    _save(figure, Path(path))


def _draw(plot: Callable[..., Any], table: Any, stem: Path) -> list[Path]:
    figure = _figure((5.2, 3.7))
    plot(table, figure.subplots())
    return [_save(figure, stem.with_suffix(suffix)) for suffix in (".png", ".pdf")]


def _figure(size: tuple[float, float]) -> Any:
    from matplotlib.figure import Figure

    return Figure(size, layout="constrained")


def _save(figure: Any, path: Path) -> Path:
    import matplotlib

    # Journals refuse Type 3 fonts, which are Matplotlib's default in a PDF.
    with matplotlib.rc_context({"pdf.fonttype": 42}), replacing(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=200)
    return path
