"""A sweep's summary as a table for people to read."""

import math
from typing import TYPE_CHECKING, Any

from wpmec_pyomo.cli._text import bits_text, counted, print_table
from wpmec_pyomo.files._parameters import si_unit
from wpmec_pyomo.scenario._units import engineering
from wpmec_pyomo.studies.plots._series import first_text, named_values
from wpmec_pyomo.studies.sweeps._statistics import advantage_column

if TYPE_CHECKING:
    import pandas as pd

    from wpmec_pyomo import Sweep


def print_sweep(found: "Sweep") -> None:
    summary, checks = found.summary, found.cross_check
    least, draws = first_text(summary, "least_key"), counted(summary["draws"].iloc[0], "draw")
    print(f"Mean {f'least {least}' if least else 'bits'} with 95 % intervals, over {draws}")
    axes = [column for column in ("value", "curve") if column in summary]
    header = [first_text(summary, "parameter" if a == "value" else "curve_parameter") for a in axes]
    texts, count = [named_values(summary, axis) for axis in axes], summary["scheme"].nunique()
    rows = []
    for first in range(0, len(summary), count):
        own = summary.iloc[first : first + count]
        cells = _task_cells(own, si_unit(least)) if least else _bits_cells(own)
        place = [text[own[axis].iloc[0]] for axis, text in zip(axes, texts, strict=True)]
        rows.append([*place, *cells.values()])
    print_table([*header, *cells], rows, left=len(axes))
    if least and summary["impossible_share"].any():
        print("A mean leaves out the impossible draws.")
    policies = summary[summary["failed"].notna()] if "failed" in summary else summary[:0]
    for name, own in policies.groupby("scheme", sort=False):
        trimmed, failed = own["trimmed_share"].mean(), int(own["failed"].sum())
        failures = f"; it failed in {counted(failed, 'row')}, which count as 0 bits" * bool(failed)
        print(f"{name}: trimming cost more than the tolerance in {trimmed:.1%} of draws{failures}.")
    solves = int(summary["draws"].sum())
    warning = " The rest keep their status in results.csv." if found.uncertified else ""
    print(f"Certified: {solves - found.uncertified:,} of {counted(solves, 'solve')}.{warning}")
    if len(checks):
        verdicts = ", ".join(f"{n} {word}" for word, n in checks["verdict"].value_counts().items())
        worst = checks["difference"].max()
        spread = "" if math.isnan(worst) else f"; the largest relative difference is {worst:.1e}"
        print(f"Solved again through Pyomo: {verdicts}{spread}.")
    print(f"Saved in {found.folder}")


def _bits_cells(own: "pd.DataFrame") -> dict[str, str]:
    """The gains are those of the first scheme."""
    cells = {str(row.scheme): _interval(row.mean_bits, row.ci_high) for row in own.itertuples()}
    for _, row in own.iloc[1:].iterrows():
        if "failed" in row and not math.isnan(row["failed"]):
            share, high = row["share_of_optimum"], row["share_of_optimum_ci_high"]
            spread = "" if math.isnan(high) else f" +/- {high - share:.1%}"
            cells[f"{row['scheme']} / optimum"] = f"{share:.1%}{spread}"
        else:
            name = advantage_column(row["scheme"], of_tasks=False)
            gain, high = own[name].iloc[0], own[f"{name}_ci_high"].iloc[0]
            is_rounding = abs(gain) <= 1e-12 * own["mean_bits"].max()
            cells[f"gain over {row['scheme']}"] = "0" if is_rounding else _interval(gain, high)
    return cells


def _task_cells(own: "pd.DataFrame", unit: str) -> dict[str, str]:
    cells = {}
    for _, row in own.iterrows():
        mean, half = row["mean_least"], row["ci_high"] - row["mean_least"]
        words = [] if math.isnan(mean) else [engineering(mean, unit)]
        words += [] if math.isnan(half) else [f"+/- {engineering(float(f'{half:.2g}'), unit)}"]
        if share := row["impossible_share"]:
            words.append(f"({100 * share:.3g}% impossible)")
        cells[row["scheme"]] = " ".join(words) or "-"
    return cells


def _interval(mean: Any, high: Any) -> str:
    return bits_text(mean, 4) + ("" if math.isnan(high) else f" +/- {bits_text(high - mean, 2)}")
