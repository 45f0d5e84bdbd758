"""The pictures of a sweep, from its saved tables."""

from pathlib import Path

from wpmec_pyomo.studies._folders import PICTURE_SUFFIXES, stored_record
from wpmec_pyomo.studies._records import require_whole
from wpmec_pyomo.studies._tables import read_table
from wpmec_pyomo.studies.plots._distribution import plot_cdf
from wpmec_pyomo.studies.plots._pictures import EDITED_TABLE, draw_table
from wpmec_pyomo.studies.plots._sweeps import plot_impossible, plot_sweep
from wpmec_pyomo.studies.sweeps._tables import RECORD, RESULTS, SUMMARY, read_summary

_CDF_COLUMNS = ("value", "curve", "scheme", "total_bits", "least")


def draw_sweep(folder: Path, cdf: bool, at: str | None, width: float | None) -> list[Path]:
    record = stored_record(folder, RECORD) or {}
    require_whole(folder, record, [SUMMARY, RESULTS] if cdf else [SUMMARY], EDITED_TABLE)
    return draw_tables(folder, cdf, at, width)


def draw_tables(
    folder: Path, cdf: bool = False, at: str | None = None, width: float | None = None
) -> list[Path]:
    summary = read_summary(folder / SUMMARY)
    plots = {"plot": lambda ax: plot_sweep(summary, ax)}
    if "impossible_share" in summary and summary["impossible_share"].any():
        plots["impossible"] = lambda ax: plot_impossible(summary, ax)
    if cdf:
        results = read_table(folder / RESULTS, ["scheme"], ["total_bits"], only=_CDF_COLUMNS)
        plots = {"cdf": lambda ax: plot_cdf(results, ax, summary=summary, at=at)} | plots
    return [file for stem, plot in plots.items() for file in draw_table(plot, folder / stem, width)]


def has_picture(folder: Path, stem: str = "plot") -> bool:
    return all((folder / f"{stem}{suffix}").exists() for suffix in PICTURE_SUFFIXES)
