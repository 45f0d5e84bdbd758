"""Picture files. They use no pyplot, and so need no display."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from wpmec_pyomo.files._disk import PathLike, replacing
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.scenario._errors import ScenarioError, shown
from wpmec_pyomo.studies._folders import PICTURE_SUFFIXES
from wpmec_pyomo.studies.plots._solution import plot_solution, solution_figure_size

_FORMATS = (".png", ".pdf", ".svg")
_INCHES = {"in": 1.0, "cm": 1 / 2.54, "mm": 1 / 25.4, "pt": 1 / 72.27}
_USUAL_WIDTH, _NARROWEST, _WIDEST = 5.2, 2, 20
EDITED_TABLE = "restore it, or to plot it as it is, copy the tables to a new folder"


def require_picture_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise ScenarioError(f"{path}: a picture's name must end in {', '.join(_FORMATS)}")


def draw_solution(solution: Solution, path: PathLike) -> None:
    require_picture_name(path)
    figure = _figure(solution_figure_size(solution))
    plot_solution(solution, figure.subplots(1, 3))
    _save(figure, Path(path))


def read_width(given: str) -> float:
    """In inches, from text such as "3.5in", "88 mm" or TeX's "252pt"."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(in|cm|mm|pt)?", given.strip().lower())
    if not match:
        raise ScenarioError(f"expected a width such as 3.5in, 88mm or 252pt, not {shown(given)}")
    if not _NARROWEST <= (inches := float(match[1]) * _INCHES[match[2] or "in"]) <= _WIDEST:
        raise ScenarioError(f"must be {_NARROWEST} to {_WIDEST} inches, not {inches:g}")
    return inches


def draw_table(plot: Callable[[Any], Any], stem: Path, width: float | None = None) -> list[Path]:
    """A picture of exactly this width, with text of a size to be printed as it is."""
    import matplotlib

    inches = width or _USUAL_WIDTH
    with matplotlib.rc_context({"font.size": 8.5} if inches < _USUAL_WIDTH else {}):
        figure = _figure((inches, 0.72 * inches))
        legend = plot(figure.subplots()).get_legend()
        if legend and not legend.get_frame_on():  # It is below the axes, and must not squash them.
            figure.set_figheight(0.72 * inches + legend.get_window_extent().height / figure.dpi)
        dpi = 300 if width else 200
        return [_save(figure, stem.with_suffix(suffix), dpi) for suffix in PICTURE_SUFFIXES]


def _figure(size: tuple[float, float]) -> Any:
    from matplotlib.figure import Figure

    return Figure(size, layout="constrained")


def _save(figure: Any, path: Path, dpi: int = 200) -> Path:
    with replacing(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=dpi)
    return path
