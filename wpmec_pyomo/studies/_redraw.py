"""Draw a folder's pictures again, from its saved tables."""

from pathlib import Path

from wpmec_pyomo.files._disk import PathLike
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.studies._folders import stored_record
from wpmec_pyomo.studies._records import require_whole
from wpmec_pyomo.studies.comparisons._redraw import (
    COMPARISON,
    COMPARISON_RECORD,
    CONVERGENCE,
    draw_comparison,
)
from wpmec_pyomo.studies.plots._pictures import EDITED_TABLE
from wpmec_pyomo.studies.sweeps._redraw import draw_sweep
from wpmec_pyomo.studies.sweeps._tables import RECORD, SUMMARY


def redraw(
    folder: PathLike, cdf: bool = False, at: str | None = None, width: float | None = None
) -> list[Path]:
    """Draw a sweep, a comparison, or each of those in the folders directly inside."""
    path = Path(folder)
    if not path.is_dir():
        raise ScenarioError(f"{path}: is not a folder")

    def draw(own: Path) -> list[Path]:
        record = stored_record(own, COMPARISON_RECORD) if own.is_dir() else None
        if not (own / COMPARISON).is_file():
            return draw_sweep(own, cdf, at, width) if (own / SUMMARY).is_file() else []
        if cdf:
            raise ScenarioError(f"{own}: is a comparison, and --cdf is for sweeps")
        require_whole(own, record or {}, [COMPARISON, CONVERGENCE], EDITED_TABLE)
        return draw_comparison(own, width)

    drawn = draw(path) or [file for sub in sorted(path.iterdir()) for file in draw(sub)]
    if not drawn:
        hint = "; run the sweep again to finish it" if (path / RECORD).exists() else ""
        raise ScenarioError(f"{path}: holds no {SUMMARY} or {COMPARISON}{hint}")
    return drawn
