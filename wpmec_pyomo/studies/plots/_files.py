"""Picture files, of a solution or of the tables in a folder. They need no pyplot and no display."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from wpmec_pyomo.files._disk import PathLike, replacing
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.scenario._errors import ScenarioError, located, require_choice, shown
from wpmec_pyomo.studies._folders import (
    COMPARISON,
    COMPARISON_MANIFEST,
    CONVERGENCE,
    PICTURE_SUFFIXES,
    RESULTS,
    SUMMARY,
    SWEEP_MANIFEST,
    find_manifest,
    is_policy,
    read_csv,
    read_summary,
    require_unchanged,
)
from wpmec_pyomo.studies.plots._comparisons import plot_convergence, plot_profile
from wpmec_pyomo.studies.plots._solution import plot_solution, solution_figure_size
from wpmec_pyomo.studies.plots._sweeps import plot_cdf, plot_impossible, plot_share, plot_sweep

_Plot = Callable[[Any], Any]
_ALWAYS_DRAWN = PICTURE_SUFFIXES[:2]
_INCHES = {"in": 1.0, "cm": 1 / 2.54, "mm": 1 / 25.4, "pt": 1 / 72.27}
_DEFAULT_WIDTH, _MIN_WIDTH, _MAX_WIDTH = 5.2, 2, 20
_CDF_COLUMNS = ("value", "curve", "scheme", "total_bits", "objective", "least")
_EDITED_ADVICE = "restore it, or to plot it as it is, copy the tables to a new folder"


class PlotOptions(NamedTuple):
    """Those of `wpmec plot`."""

    width: float | None = None
    suffixes: tuple[str, ...] = ()
    """Formats to draw beside PNG and PDF."""
    cdf: bool = False
    at: str | None = None
    labels: Mapping[str, str] | None = None
    unit: str | None = None


_DEFAULTS = PlotOptions()


def options_of(folder: Path) -> PlotOptions:
    """Those that draw the pictures which a sweep's folder has, so that none is left outdated."""
    suffixes = tuple(suffix for suffix in PICTURE_SUFFIXES if (folder / f"plot{suffix}").exists())
    return PlotOptions(suffixes=suffixes, cdf=has_picture(folder, "cdf"))


def require_picture_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in PICTURE_SUFFIXES:
        raise ScenarioError(f"{path}: a picture's name must end in {', '.join(PICTURE_SUFFIXES)}")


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


def redraw(folder: PathLike, options: PlotOptions = _DEFAULTS) -> list[Path]:
    """Draw a sweep, a comparison, or each of those in the folders directly inside."""
    path = Path(folder)
    if not path.is_dir():
        raise ScenarioError(f"{path}: is not a folder")

    def draw(own: Path) -> list[Path]:
        manifest = find_manifest(own, COMPARISON_MANIFEST) if own.is_dir() else None
        if (own / COMPARISON).is_file():
            for name in ("cdf", "labels", "unit"):
                if getattr(options, name):
                    flag = name.removesuffix("s")
                    raise ScenarioError(f"{own}: is a comparison, and --{flag} is for sweeps")
            require_unchanged(own, manifest or {}, [COMPARISON, CONVERGENCE], _EDITED_ADVICE)
            return draw_comparison(own, options)
        if (own / SUMMARY).is_file():
            tables = [SUMMARY, RESULTS] if options.cdf else [SUMMARY]
            require_unchanged(own, find_manifest(own, SWEEP_MANIFEST) or {}, tables, _EDITED_ADVICE)
            return draw_sweep(own, options)
        return []

    drawn = draw(path) or [file for sub in sorted(path.iterdir()) for file in draw(sub)]
    if not drawn:
        hint = "; run the sweep again to finish it" if (path / SWEEP_MANIFEST).exists() else ""
        raise ScenarioError(f"{path}: holds no {SUMMARY} or {COMPARISON}{hint}")
    return drawn


def draw_sweep(folder: Path, options: PlotOptions = _DEFAULTS) -> list[Path]:
    summary, labels, unit = read_summary(folder / SUMMARY), options.labels, options.unit
    for name in labels or ():
        with located("--label"):
            require_choice("scheme or policy", name, summary["scheme"].unique())
    plots: dict[str, _Plot] = {"plot": partial(plot_sweep, summary, labels=labels, unit=unit)}
    if "impossible_share" in summary and summary["impossible_share"].any():
        plots["impossible"] = partial(plot_impossible, summary, labels=labels)
    if is_policy(summary).any():
        plots["share"] = partial(plot_share, summary, labels=labels)
    if options.cdf:
        results = read_csv(folder / RESULTS, ["scheme"], ["total_bits"], only=_CDF_COLUMNS)
        cdf = partial(plot_cdf, results, summary=summary, at=options.at, labels=labels, unit=unit)
        plots = {"cdf": cdf} | plots
    return _save_plots(plots, folder, options)


def draw_comparison(folder: Path, options: PlotOptions = _DEFAULTS) -> list[Path]:
    names = ("method", "solver")
    table = read_csv(
        folder / COMPARISON, (*names, "status"), ("draw", "build_seconds", "solve_seconds")
    )
    history = read_csv(folder / CONVERGENCE, names, ("iteration", "upper_bound", "best_bits"))
    plots: dict[str, _Plot] = {"convergence": partial(plot_convergence, history)}
    if table["draw"].nunique() > 1:  # The profile of one draw says no more than its table.
        plots = {"profile": partial(plot_profile, table)} | plots
    return _save_plots(plots, folder, options)


def has_picture(folder: Path, stem: str = "plot") -> bool:
    return all((folder / f"{stem}{suffix}").exists() for suffix in _ALWAYS_DRAWN)


def _save_plots(plots: dict[str, _Plot], folder: Path, options: PlotOptions) -> list[Path]:
    """Save each plot at exactly this width in inches, with text sized to be printed as it is."""
    import matplotlib

    inches, dpi, files = options.width or _DEFAULT_WIDTH, 300 if options.width else 200, []
    suffixes = dict.fromkeys(_ALWAYS_DRAWN + options.suffixes)
    with matplotlib.rc_context({"font.size": 8.5} if inches < _DEFAULT_WIDTH else {}):
        for stem, plot in plots.items():
            figure = _figure((inches, height := 0.72 * inches))
            legend = plot(figure.subplots()).get_legend()
            if legend and not legend.get_frame_on():  # It is below the axes, and needs room.
                figure.set_figheight(height + legend.get_window_extent().height / figure.dpi)
            files += [_save(figure, folder / f"{stem}{suffix}", dpi) for suffix in suffixes]
    return files


def _figure(size: tuple[float, float]) -> Any:
    from matplotlib.figure import Figure

    return Figure(size, layout="constrained")


def _save(figure: Any, path: Path, dpi: int = 200) -> Path:
    with replacing(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=dpi)
    return path
