"""The saved tables of a sweep."""

import math
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from wpmec_pyomo.files._disk import PathLike
from wpmec_pyomo.physics._schemes import PAPER_SCHEMES
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.studies._folders import read_record
from wpmec_pyomo.studies._tables import read_table
from wpmec_pyomo.studies.plots._pictures import draw_table
from wpmec_pyomo.studies.plots._sweeps import plot_sweep
from wpmec_pyomo.studies.sweeps._cross_check import DISAGREE
from wpmec_pyomo.studies.sweeps._folder import CROSS_CHECK, RECORD, RESULTS, SUMMARY

if TYPE_CHECKING:
    import pandas as pd

_SUMMARY_NUMBERS = ("value", "mean_bits", "ci_low", "ci_high")


def read_summary(path: Path, *further_columns: str) -> "pd.DataFrame":
    table = read_table(path, ("scheme", *further_columns), _SUMMARY_NUMBERS)
    whole = table["scheme"].isin(PAPER_SCHEMES) & (
        table[["value", "mean_bits"]].abs() < math.inf
    ).all(axis=1)
    if table.empty or not whole.all():
        line = 2 if table.empty else whole.idxmin() + 2
        raise ScenarioError(f"{path}: line {line}: needs a scheme, a value and its mean_bits")
    return table


class Sweep:
    """The pandas tables of a finished study. It comes from `sweep`, `figures` or `load_sweep`."""

    def __init__(self, folder: Path) -> None:
        self.folder: Path | None = folder
        """Where the tables are saved, unless the sweep was run without a folder."""
        self._results_path = folder.absolute() / RESULTS
        self.summary = read_summary(folder / SUMMARY, "uncertified")
        """A row for each value and scheme: the mean, the paired gains, and 95 % intervals."""
        self.cross_check = read_table(folder / CROSS_CHECK, ["verdict"])
        """The rows that were solved again through Pyomo."""

    @cached_property
    def results(self) -> "pd.DataFrame":
        """A row for each value, draw and scheme. It is read when first used."""
        return read_table(self._results_path, ("scheme", "status"), ("value", "draw", "total_bits"))

    @property
    def uncertified(self) -> int:
        return int(self.summary["uncertified"].sum())

    @property
    def ok(self) -> bool:
        """Whether every row is certified, and no cross-check disagrees."""
        return not self.uncertified and not (self.cross_check["verdict"] == DISAGREE).any()

    def __repr__(self) -> str:
        return f"<Sweep of {self.summary['draws'].sum():,} solves, {self.uncertified} uncertified>"


def load_sweep(folder: PathLike) -> Sweep:
    """Open the folder of a finished sweep."""
    path = Path(folder)
    read_record(path / RECORD)
    if not (path / SUMMARY).exists():
        raise ScenarioError(f"{path}: the sweep is not finished; run it again to resume")
    return Sweep(path)


def draw_sweep(folder: Path) -> list[Path]:
    if (folder / RECORD).exists():
        read_record(folder / RECORD)
    return draw_table(plot_sweep, read_summary(folder / SUMMARY), folder / "plot")
