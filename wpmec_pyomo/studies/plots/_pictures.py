"""Picture files. They use no pyplot, and so need no display."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from wpmec_pyomo.files._disk import PathLike, replacing
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.studies.plots._solution import plot_solution, solution_figure_size

_FORMATS = (".png", ".pdf", ".svg")


def require_picture_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise ScenarioError(f"{path}: a picture's name must end in {', '.join(_FORMATS)}")


def draw_solution(solution: Solution, path: PathLike) -> None:
    require_picture_name(path)
    figure = _figure(solution_figure_size(solution))
    plot_solution(solution, figure.subplots(1, 3))
    _save(figure, Path(path))


def draw_table(plot: Callable[..., Any], table: Any, stem: Path) -> list[Path]:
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
