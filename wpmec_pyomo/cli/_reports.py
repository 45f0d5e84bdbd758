"""Tables for people to read, in engineering units."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from rich.cells import cell_len

from wpmec_pyomo.scenario._units import engineering
from wpmec_pyomo.scenario._values import QUANTITIES

if TYPE_CHECKING:
    from wpmec_pyomo import Comparison, Scenario, Score, Solution, Sweep

_WEAKEST_BEAM = 1e-4
_MOST_ANTENNAS = 8


def _table(header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> None:
    """Plain text that is never wrapped, cut or read as markup. `left` columns hold names."""
    lines = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(cell_len(line[i]) for line in lines if i < len(line)) for i in range(len(header))]
    for line in lines:
        padded = (
            cell + " " * (width - cell_len(cell)) if i < left else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(line, widths, strict=False))
        )
        print("  ".join(padded).rstrip())


def _bits(value: float, digits: int = 7) -> str:
    if not 1e-3 < abs(value) < 1e15:
        return f"{value:.{digits}g}"
    return f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _setting(scenario: "Scenario", scheme: str) -> str:
    return (
        f"{_count(scenario.antennas, 'antenna')}, {_count(scenario.helpers, 'helper')}, "
        f"{engineering(scenario.max_power, 'W')} for {engineering(scenario.block_duration, 's')}, "
        f"{scheme} scheme"
    )


def solution(found: "Solution", benchmarks: Sequence["Solution"]) -> None:
    labels, idle = found.scenario.labels, found.idle_helpers
    by = f"{found.method} ({found.solver_details})" if found.solver_details else found.method
    facts = [
        ("Bits", _bits(found.total_bits)),
        ("Proof", f"no allocation exceeds {_bits(found.upper_bound)} bits; gap {found.gap:.1e}"),
        ("Scenario", _setting(found.scenario, found.scheme)),
        ("Method", f"{by}, {engineering(sum(found.timings.values()), 's')}"),
    ]
    gains = [
        f"{found.total_bits / other.total_bits - 1:+.1%} over {other.scheme} "
        f"({_bits(other.total_bits, 5)})"
        for other in benchmarks
        if other.total_bits
    ]
    facts += [("Gain", ", ".join(gains))] if gains else []
    facts.append(("Idle helpers", ", ".join(labels[k] for k in idle) or "none"))
    facts.append(("One more watt", f"adds {_bits(found.power_price, 4)} bits at the margin"))
    _table(("Status", found.status), facts, left=2)

    def column(values: Iterable[float], unit: str, *first: str) -> list[str]:
        return [*first, *(engineering(value, unit) for value in values)]

    columns = {
        "node": labels,
        "bits": ["idle" if k in idle else _bits(bits, 5) for k, bits in enumerate(found.bits)],
        "offload": column(found.slots[:, 0], "s", "-"),
        "compute": column([found.scenario.block_duration, *found.slots[:, 1]], "s"),
        "download": column(found.slots[:, 2], "s", "-"),
        "CPU": column(found.cpu_frequencies, "Hz"),
        "harvested": column(found.harvested_energy, "J"),
        "spent": column(found.computing_energy + found.transmit_energy, "J"),
    }
    print()
    _table(list(columns), zip(*columns.values(), strict=True))
    _beams(found)


def _beams(found: "Solution") -> None:
    rows = []
    for number, (beam, power) in enumerate(zip(found.beams, found.beam_powers, strict=True), 1):
        if power >= _WEAKEST_BEAM * found.scenario.max_power:
            shown = [f"{w.real:+.3f}{w.imag:+.3f}j" for w in np.round(beam[:_MOST_ANTENNAS], 3) + 0]
            rest = " ... (--json has all)" if len(beam) > _MOST_ANTENNAS else ""
            rows.append((number, engineering(power, "W"), "  ".join(shown) + rest))
    if rows:
        print()
        _table(("beam", "power", "antenna weights"), rows, left=3)


def score(found: "Score") -> None:
    proof = found.certificate
    facts = [
        ("Scheme", found.scheme),
        ("Bits", _bits(proof.total_bits)),
        ("Optimum", f"at most {_bits(proof.upper_bound)} bits"),
    ]
    if proof.feasible:
        facts += [("Feasible", "yes"), ("Gap", f"{proof.gap:.3g}")]
    else:
        facts += [
            (
                "Feasible",
                f"no: {found.worst_constraint} is off by {proof.violation:.3g} (relative)",
            ),
            ("Trimmed to fit", f"{_bits(found.feasible_bits)} bits"),
        ]
    _table(("Status", found.status), facts, left=2)


def comparison(found: "Comparison", scenario: "Scenario", scheme: str) -> None:
    tables = found.to_dict()
    rows = tables["rows"]
    draws = rows[-1]["draw"] + 1
    print(_setting(scenario, scheme) + (f", {draws:,} draws" if draws > 1 else ""), end="\n\n")
    if draws == 1:
        header = "method,solver,status,bits,gap,below best,iterations,size,build,solve"
        _table(header.split(","), map(_comparison_row, rows), left=3)
        print("\nSize is variables x constraints.")
        print(
            *(f"{r['method']} {r['solver']}: {r['note']}\n" for r in rows if r["note"]),
            sep="",
            end="",
        )
    else:
        header = "method,solver,certified,worst gap,median iterations,median time"
        _table(header.split(","), map(_summary_row, tables["summary"]), left=2)
        print()
    if found.disagreements:
        print("The methods disagree.")
    else:
        print(
            "The methods agree"
            + (", and all that ran are certified." if found.ok else ", but not all are certified.")
        )


def _comparison_row(row: dict[str, Any]) -> list[str]:
    names = [row["method"], row["solver"] or "-", row["status"]]
    if row["status"] == "skipped":
        return names
    return [
        *names,
        _bits(row["total_bits"], 9),
        f"{row['gap']:.1e}",
        f"{row['below_best']:.1e}",
        f"{row['iterations'] or 0:,}",
        f"{row['variables'] or 0}x{row['constraints'] or 0}",
        *(f"{1e3 * row[f'{phase}_seconds']:,.1f} ms" for phase in ("build", "solve")),
    ]


def _summary_row(row: dict[str, Any]) -> list[str]:
    names = [row["method"], row["solver"] or "-"]
    if row["skipped"] == row["draws"]:
        return [*names, "skipped"]
    share, steps = f"{row['share_solved']:.1%}", f"{row['median_iterations'] or 0:,.0f}"
    return [
        *names,
        share,
        f"{row['worst_gap']:.1e}",
        steps,
        engineering(row["median_seconds"], "s"),
    ]


def sweep(found: "Sweep") -> None:
    summary, checks = found.summary, found.cross_check
    parameter = summary["parameter"].iloc[0]
    quantity = QUANTITIES.get(parameter.rpartition(".")[2])
    unit = quantity.dimension.symbol if quantity else ""
    schemes, rows = list(summary["scheme"].unique()), []
    for value, own in summary.groupby("value", sort=False):
        cells = [_interval(row.mean_bits, row.ci_high) for row in own.itertuples()]
        for scheme in schemes[1:]:
            name = f"gain_over_{scheme.replace('-', '_')}"
            gain, high = own[name].iloc[0], own[f"{name}_ci_high"].iloc[0]
            is_rounding = abs(gain) <= 1e-12 * own["mean_bits"].max()
            cells.append("0" if is_rounding else _interval(gain, high))
        rows.append([engineering(value, unit) if unit else f"{value:g}", *cells])
    print(f"Mean bits with 95 % intervals, over {_count(summary['draws'].iloc[0], 'draw')}")
    _table([parameter, *schemes, *(f"gain over {scheme}" for scheme in schemes[1:])], rows)
    solves = int(summary["draws"].sum())
    warning = " The rest keep their status in results.csv." if found.uncertified else ""
    print(f"Certified: {solves - found.uncertified:,} of {_count(solves, 'solve')}.{warning}")
    if len(checks):
        verdicts = ", ".join(f"{n} {word}" for word, n in checks["verdict"].value_counts().items())
        worst = checks["difference"].max()
        spread = "" if math.isnan(worst) else f"; the largest relative difference is {worst:.1e}"
        print(f"Solved again through Pyomo: {verdicts}{spread}.")
    print(f"Saved in {found.folder}")


def _interval(mean: Any, high: Any) -> str:
    return _bits(mean, 4) + ("" if math.isnan(high) else f" +/- {_bits(high - mean, 2)}")


def solvers(rows: list[dict[str, Any]]) -> None:
    cells = [(row["name"], row["version"] or "-", row["used_by"], row["origin"]) for row in rows]
    _table(("name", "version", "used by", "origin"), cells, left=4)
