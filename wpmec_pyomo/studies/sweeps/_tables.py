"""Open the tables of a finished sweep."""

from __future__ import annotations

import math
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from wpmec_pyomo.files._disk import PathLike
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.studies._cross_checks import DISAGREE
from wpmec_pyomo.studies._folders import (
    CROSS_CHECK,
    NODES,
    RESULTS,
    SUMMARY,
    SWEEP_MANIFEST,
    Manifest,
    edited_error,
    find_manifest,
    is_policy,
    read_csv,
    read_manifest,
    read_summary,
    require_unchanged,
)

if TYPE_CHECKING:
    import pandas as pd

_ADVICE = "restore it, or move it away and run the sweep again"


class Sweep:
    """The tables of a finished study, as from `sweep`, `figures` or `load_sweep`.

    Parameters
    ----------
    folder : pathlib.Path
        The folder of a finished sweep. Prefer `load_sweep`, which checks it first.

    Attributes
    ----------
    summary : pandas.DataFrame
        A row for each value, curve and scheme or policy: means and paired gains over the draws,
        with 95 % confidence intervals.
    cross_check : pandas.DataFrame
        The rows that were solved again through Pyomo, each with a verdict.
    failures : dict of str to str
        The first traceback of each policy that failed, by name.
    folder : pathlib.Path or None
        Where the tables are saved, or None if the sweep was run without ``out``.
    """

    def __init__(self, folder: Path) -> None:
        self.folder: Path | None = folder
        self._path, self._manifest = folder.absolute(), find_manifest(folder, SWEEP_MANIFEST) or {}
        self.summary = read_summary(folder / SUMMARY, ["uncertified"])
        self.cross_check = read_csv(folder / CROSS_CHECK, ["verdict"])
        self.failures: dict[str, str] = self._manifest.get("failures", {})

    @cached_property
    def results(self) -> pd.DataFrame:
        """A row for each value, curve, draw and scheme or policy. It is read when first used."""
        return self._read(RESULTS, "draw", "total_bits")

    @cached_property
    def nodes(self) -> pd.DataFrame | None:
        """The mean bits, slots and energy of each node, or None for a folder of format 1."""
        if NODES not in table_names(self._manifest):
            return None
        table = self._read(NODES, "node", "mean_download_time")
        return table.assign(mean_reply_time=table["mean_download_time"])  # Older folders lack it.

    def _read(self, name: str, *numbers: str) -> pd.DataFrame:
        require_unchanged(
            self._path, self._manifest, [name], "if the study has grown, open it again"
        )
        return read_csv(self._path / name, ["scheme"], numbers)

    @property
    def uncertified(self) -> int:
        """The number of rows that have no proof, or in which a policy failed."""
        return int(self.summary["uncertified"].sum())

    @property
    def ok(self) -> bool:
        """Whether every row is certified, and no cross-check disagrees."""
        return not self.uncertified and not (self.cross_check["verdict"] == DISAGREE).any()

    def __repr__(self) -> str:
        solves, policies = (self.summary[is_policy(self.summary) == flag] for flag in (False, True))
        text = f"{solves['draws'].sum():,} solves, {solves['uncertified'].sum()} uncertified"
        if len(policies):
            failed = policies["failed"].sum()
            text += f"; {policies['draws'].sum():,} rows of policies, {failed:.0f} failed"
        return f"<Sweep of {text}>"


def load_sweep(folder: PathLike) -> Sweep:
    """Open the folder of a finished sweep.

    Parameters
    ----------
    folder : path
        What was given to `sweep` as ``out``.

    Returns
    -------
    Sweep

    Raises
    ------
    ScenarioError
        If the folder is not a sweep's, the sweep is not finished, or a table was cut or edited.
    """
    path = Path(folder)
    manifest = find_manifest(path, SWEEP_MANIFEST) or read_manifest(path / SWEEP_MANIFEST)
    if not (table_names(manifest) and (path / SUMMARY).exists()):
        raise ScenarioError(f"{path}: the sweep is not finished; run it again to resume")
    require_tables(path, manifest)
    return Sweep(path)


def table_names(manifest: Manifest) -> list[str]:
    """The tables that the folder has when it is finished."""
    is_old = manifest.get("format_version") == 1
    return [RESULTS, SUMMARY, CROSS_CHECK] if is_old else list(manifest.get("tables", ()))


def require_tables(folder: Path, manifest: Manifest) -> None:
    """Refuse a folder whose tables were cut or edited. A missing table passes."""
    require_unchanged(folder, manifest, table_names(manifest), _ADVICE)
    if manifest.get("format_version") == 1 and all(
        (folder / n).exists() for n in (RESULTS, SUMMARY)
    ):
        _require_consistent(folder)


def _require_consistent(folder: Path) -> None:
    """Format 1 has no digests, but its rows must add up to its summary."""
    summary = read_csv(folder / SUMMARY, numbers=("draws", "mean_bits"))
    count, bits = 0, 0.0
    with (folder / RESULTS).open("rb") as stream:
        try:
            for count, line in enumerate(stream):
                bits += float(line[: line.rindex(b"\n")].split(b",")[4]) if count else 0
        except (ValueError, IndexError):
            raise edited_error(folder / RESULTS, _ADVICE) from None
    expected = (summary["draws"] * summary["mean_bits"]).sum()
    if count != summary["draws"].sum() or not math.isclose(bits, expected, rel_tol=1e-10):
        raise ScenarioError(
            f"{folder}: {RESULTS} and {SUMMARY} disagree, so one was cut or edited; {_ADVICE}"
        )
