"""`wpmec check` for a file of many draws."""

import math
from argparse import Namespace
from collections import Counter, defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

import wpmec_pyomo as wp
from wpmec_pyomo.cli._text import bits_text, print_table
from wpmec_pyomo.files._many_reading import ManyFile
from wpmec_pyomo.files._results import to_json
from wpmec_pyomo.results._format import strict_json
from wpmec_pyomo.scenario._errors import ScenarioError, located
from wpmec_pyomo.studies._progress import progress_bar

if TYPE_CHECKING:
    from wpmec_pyomo import ArrayScore, Scenario

_FOR_EACH_DRAW = (
    "status", "violation", "worst_constraint", "total_bits", "feasible_bits", "upper_bound", "gap",
)  # fmt: skip


class _Summary:
    """Running totals, so that memory does not grow with the draws."""

    def __init__(self) -> None:
        self.statuses: Counter[str] = Counter()
        self.constraints: Counter[str] = Counter()
        self.sums = np.zeros(3)
        self.worst: tuple[float, int | None] = math.inf, None

    def add(self, scores: "ArrayScore") -> None:
        scored = np.flatnonzero(scores.status != "failed")
        bits, bound = scores.feasible_bits[scored], scores.upper_bound[scored]
        shares = np.divide(bits, bound, out=np.ones_like(bits), where=bound > 0)
        if shares.min(initial=math.inf) < self.worst[0]:
            self.worst = shares.min(), self.statuses.total() + int(scored[shares.argmin()])
        self.sums += bits.sum(), bound.sum(), shares.sum()
        self.statuses.update(scores.status.tolist())
        self.constraints.update(filter(None, scores.worst_constraint))

    def to_dict(self) -> dict[str, Any]:
        scored = self.statuses.total() - self.statuses["failed"]
        bits, bound, share = self.sums / (scored or math.nan)
        return {
            "draws": self.statuses.total(),
            "counts": dict(self.statuses.most_common()),
            "mean_feasible_bits": bits,
            "mean_upper_bound": bound,
            "mean_share": share,
            "worst_share": self.worst[0],
            "worst_draw": self.worst[1],
        }


def check_many(options: Namespace, file: ManyFile, scenario: "Scenario", scheme: str) -> bool:
    summary = _Summary()
    columns: dict[str, list[Any]] = defaultdict(list)
    with located(options.result), progress_bar("Checking", file.draws) as advance:
        if file.shape != (needed := scenario.energy_channels.shape):
            raise ScenarioError(
                f"energy_channels: has {file.shape[0]} nodes and {file.shape[1]} antennas in "
                f"each draw, but the scenario has {needed[0]} and {needed[1]}"
            )
        for part in file.parts():
            scores = wp.check_arrays(
                scenario,
                **part,
                scheme=scheme,
                tolerance=options.tolerance,
                threads=options.threads,
            )
            summary.add(scores)
            for key in _FOR_EACH_DRAW if options.json else ():
                columns[key] += getattr(scores, key).tolist()
            advance(len(scores))
    if options.json:
        report = {"format_version": 1, "scheme": scheme} | summary.to_dict() | columns
        print(to_json(strict_json(report)), end="")
    else:
        _print_summary(summary, scheme)
    return summary.statuses["optimal"] == file.draws


def _print_summary(summary: _Summary, scheme: str) -> None:
    found = summary.to_dict()
    facts = [("Draws", f"{found['draws']:,}"), ("Scheme", scheme)]
    if found["worst_draw"] is not None:
        trimmed = ", once trimmed to fit" if summary.constraints else ""
        facts += [
            ("Mean bits", bits_text(found["mean_feasible_bits"]) + trimmed),
            ("Mean optimum", f"at most {bits_text(found['mean_upper_bound'])} bits"),
            ("Mean share", f"{found['mean_share']:.4%} of the optimum"),
            ("Worst share", f"{found['worst_share']:.4%}, in draw {found['worst_draw']:,}"),
        ]
    if summary.constraints:
        common = summary.constraints.most_common(3)
        facts.append(("Most broken", "; ".join(f"{name} in {n:,}" for name, n in common)))
    counts = ", ".join(f"{count:,} {status}" for status, count in found["counts"].items())
    print_table(("Status", counts), facts, left=2)
