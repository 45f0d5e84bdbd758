"""Draw a folder's pictures again, from its saved tables."""

from pathlib import Path

from wpmec_pyomo.files._disk import PathLike
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.studies.comparisons._redraw import COMPARISON, draw_comparison
from wpmec_pyomo.studies.sweeps._folder import RECORD, SUMMARY
from wpmec_pyomo.studies.sweeps._tables import draw_sweep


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
