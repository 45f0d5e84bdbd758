"""Picture files, of a solution or of the tables in a folder. They need no pyplot and no display."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from wpmec_pyomo.files._disk import PathLike, replacing
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.scenario._errors import ScenarioError, shown
from wpmec_pyomo.studies._folders import (
    COMPARISON,
    COMPARISON_MANIFEST,
    CONVERGENCE,
    PICTURE_SUFFIXES,
    RESULTS,
    SUMMARY,
    SWEEP_MANIFEST,
    find_manifest,
    read_summary,
    read_table,
    require_unchanged,
)
from wpmec_pyomo.studies.plots._comparisons import plot_convergence, plot_profile
from wpmec_pyomo.studies.plots._solution import plot_solution, solution_figure_size
from wpmec_pyomo.studies.plots._sweeps import plot_cdf, plot_impossible, plot_sweep

_Plot = Callable[[Any], Any]
_FORMATS = (".png", ".pdf", ".svg")
_INCHES = {"in": 1.0, "cm": 1 / 2.54, "mm": 1 / 25.4, "pt": 1 / 72.27}
_DEFAULT_WIDTH, _MIN_WIDTH, _MAX_WIDTH = 5.2, 2, 20
_CDF_COLUMNS = ("value", "curve", "scheme", "total_bits", "least")
_EDITED_ADVICE = "restore it, or to plot it as it is, copy the tables to a new folder"


def require_picture_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise ScenarioError(f"{path}: a picture's name must end in {', '.join(_FORMATS)}")


def read_width(given: str) -> float:
    """In inches, from text such as "3.5in", "88 mm" or TeX's "252pt"."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(in|cm|mm|pt)?", given.strip().lower())
    if not match:
        raise ScenarioError(f"expected a width such as 3.5in, 88mm or 252pt, not {shown(given)}")
    if not _MIN_WIDTH <= (inches := float(match[1]) * _INCHES[match[2] or "in"]) <= _MAX_WIDTH:
        raise ScenarioError(f"must be {_MIN_WIDTH} to {_MAX_WIDTH} inches, not {inches:g}")
    return inches


def draw_solution(solution: Solution, path: PathLike) -> None:
    require_picture_name(path)
    figure = _figure(solution_figure_size(solution))
    plot_solution(solution, figure.subplots(1, 3))
    _save(figure, Path(path))


def redraw(
    folder: PathLike, cdf: bool = False, at: str | None = None, width: float | None = None
) -> list[Path]:
    """Draw a sweep, a comparison, or each of those in the folders directly inside."""
    path = Path(folder)
    if not path.is_dir():
        raise ScenarioError(f"{path}: is not a folder")

    def draw(own: Path) -> list[Path]:
        manifest = find_manifest(own, COMPARISON_MANIFEST) if own.is_dir() else None
        if (own / COMPARISON).is_file():
            if cdf:
                raise ScenarioError(f"{own}: is a comparison, and --cdf is for sweeps")
            require_unchanged(own, manifest or {}, [COMPARISON, CONVERGENCE], _EDITED_ADVICE)
            return draw_comparison(own, width)
        if (own / SUMMARY).is_file():
            tables = [SUMMARY, RESULTS] if cdf else [SUMMARY]
            require_unchanged(own, find_manifest(own, SWEEP_MANIFEST) or {}, tables, _EDITED_ADVICE)
            return draw_sweep(own, cdf, at, width)
        return []

    drawn = draw(path) or [file for sub in sorted(path.iterdir()) for file in draw(sub)]
    if not drawn:
        hint = "; run the sweep again to finish it" if (path / SWEEP_MANIFEST).exists() else ""
        raise ScenarioError(f"{path}: holds no {SUMMARY} or {COMPARISON}{hint}")
    return drawn


def draw_sweep(
    folder: Path, cdf: bool = False, at: str | None = None, width: float | None = None
) -> list[Path]:
    summary = read_summary(folder / SUMMARY)
    plots: dict[str, _Plot] = {"plot": partial(plot_sweep, summary)}
    if "impossible_share" in summary and summary["impossible_share"].any():
        plots["impossible"] = partial(plot_impossible, summary)
    if cdf:
        results = read_table(folder / RESULTS, ["scheme"], ["total_bits"], only=_CDF_COLUMNS)
        plots = {"cdf": partial(plot_cdf, results, summary=summary, at=at)} | plots
    return _save_plots(plots, folder, width)


def draw_comparison(folder: Path, width: float | None = None) -> list[Path]:
    names = ("method", "solver")
    table = read_table(
        folder / COMPARISON, (*names, "status"), ("draw", "build_seconds", "solve_seconds")
    )
    history = read_table(folder / CONVERGENCE, names, ("iteration", "upper_bound", "best_bits"))
    plots: dict[str, _Plot] = {"convergence": partial(plot_convergence, history)}
    if table["draw"].nunique() > 1:  # The profile of one draw says no more than its table.
        plots = {"profile": partial(plot_profile, table)} | plots
    return _save_plots(plots, folder, width)


def has_picture(folder: Path, stem: str = "plot") -> bool:
    return all((folder / f"{stem}{suffix}").exists() for suffix in PICTURE_SUFFIXES)


def _save_plots(plots: dict[str, _Plot], folder: Path, width: float | None) -> list[Path]:
    """Save each plot at exactly this width in inches, with text sized to be printed as it is."""
    import matplotlib

    inches, dpi, files = width or _DEFAULT_WIDTH, 300 if width else 200, []
    with matplotlib.rc_context({"font.size": 8.5} if inches < _DEFAULT_WIDTH else {}):
        for stem, plot in plots.items():
            figure = _figure((inches, height := 0.72 * inches))
            legend = plot(figure.subplots()).get_legend()
            if legend and not legend.get_frame_on():  # It is below the axes, and needs room.
                figure.set_figheight(height + legend.get_window_extent().height / figure.dpi)
            files += [_save(figure, folder / f"{stem}{suffix}", dpi) for suffix in PICTURE_SUFFIXES]
    return files


def _figure(size: tuple[float, float]) -> Any:
    from matplotlib.figure import Figure

    return Figure(size, layout="constrained")


def _save(figure: Any, path: Path, dpi: int = 200) -> Path:
    with replacing(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=dpi)
    return path
