"""The saved tables of a sweep."""

import math
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from wpmec_pyomo.files._disk import PathLike
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.studies._folders import stored_record
from wpmec_pyomo.studies._records import Record, damaged, read_record, require_whole
from wpmec_pyomo.studies._tables import read_table, require_columns
from wpmec_pyomo.studies.sweeps._cross_check import DISAGREE

if TYPE_CHECKING:
    import pandas as pd

RECORD, SUMS = "study.json", "sums.json"
RESULTS, SUMMARY, CROSS_CHECK, NODES = "results.csv", "summary.csv", "cross_check.csv", "nodes.csv"
_REMEDY = "restore it, or move it away and run the sweep again"


def table_names(record: Record) -> list[str]:
    """Those that the folder has when it is finished."""
    is_old = record.get("format_version") == 1
    return [RESULTS, SUMMARY, CROSS_CHECK] if is_old else list(record.get("tables", ()))


def require_tables(folder: Path, record: Record) -> None:
    """Refuse those that are there but not as they were written."""
    require_whole(folder, record, table_names(record), _REMEDY)
    if record.get("format_version") == 1 and all((folder / n).exists() for n in (RESULTS, SUMMARY)):
        _require_consistent(folder)


def _require_consistent(folder: Path) -> None:
    """Format 1 has no digests, but its rows must add up to its summary."""
    summary = read_table(folder / SUMMARY, numbers=("draws", "mean_bits"))
    count, bits = 0, 0.0
    with (folder / RESULTS).open("rb") as stream:
        try:
            for count, line in enumerate(stream):
                bits += float(line[: line.rindex(b"\n")].split(b",")[4]) if count else 0
        except (ValueError, IndexError):
            raise damaged(folder / RESULTS, _REMEDY) from None
    expected = (summary["draws"] * summary["mean_bits"]).sum()
    if count != summary["draws"].sum() or not math.isclose(bits, expected, rel_tol=1e-10):
        raise ScenarioError(
            f"{folder}: {RESULTS} and {SUMMARY} disagree, so one was cut or edited; {_REMEDY}"
        )


def read_summary(path: Path, further_columns: Iterable[str] = ()) -> "pd.DataFrame":
    table = read_table(path, ("scheme", *further_columns), ("ci_low", "ci_high"))
    needed = ["value"] * ("parameter" in table) + ["mean_bits"] * ("mean_least" not in table)
    require_columns(path, table, numbers=needed)
    whole = table["scheme"].notna() & (table[needed].abs() < math.inf).all(axis=1)
    if table.empty or not whole.all():
        line = 2 if table.empty else whole.idxmin() + 2
        raise ScenarioError(f"{path}: line {line}: needs a scheme, a value and its mean")
    return table


class Sweep:
    """The pandas tables of a finished study. It comes from `sweep`, `figures` or `load_sweep`."""

    def __init__(self, folder: Path) -> None:
        self.folder: Path | None = folder
        """Where the tables are saved, unless the sweep was run without a folder."""
        self._home, self._record = folder.absolute(), stored_record(folder, RECORD) or {}
        self.summary = read_summary(folder / SUMMARY, ["uncertified"])
        """A row for each value, curve and scheme or policy, with 95 % intervals."""
        self.cross_check = read_table(folder / CROSS_CHECK, ["verdict"])
        """The rows that were solved again through Pyomo."""
        self.failures: dict[str, str] = self._record.get("failures", {})
        """The first traceback of each policy that raised."""

    @cached_property
    def results(self) -> "pd.DataFrame":
        """A row for each value, curve, draw and scheme or policy. It is read when first used."""
        return self._read(RESULTS, "draw", "total_bits")

    @cached_property
    def nodes(self) -> "pd.DataFrame | None":
        """The mean bits, slots and energy of each node. A folder of format 1 has none."""
        return self._read(NODES, "node") if NODES in table_names(self._record) else None

    def _read(self, name: str, *numbers: str) -> "pd.DataFrame":
        require_whole(self._home, self._record, [name], "if the study has grown, open it again")
        return read_table(self._home / name, ["scheme"], numbers)

    @property
    def uncertified(self) -> int:
        """The rows without a proof, and those on which a policy failed."""
        return int(self.summary["uncertified"].sum())

    @property
    def ok(self) -> bool:
        """Whether every row is certified, and no cross-check disagrees."""
        return not self.uncertified and not (self.cross_check["verdict"] == DISAGREE).any()

    def __repr__(self) -> str:
        return f"<Sweep of {self.summary['draws'].sum():,} solves, {self.uncertified} uncertified>"


def load_sweep(folder: PathLike) -> Sweep:
    """Open the folder of a finished sweep. A table that was cut or edited is refused."""
    path = Path(folder)
    record = stored_record(path, RECORD) or read_record(path / RECORD)
    if not (table_names(record) and (path / SUMMARY).exists()):
        raise ScenarioError(f"{path}: the sweep is not finished; run it again to resume")
    require_tables(path, record)
    return Sweep(path)
