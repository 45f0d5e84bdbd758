"""Means, paired differences and their 95 % intervals, gathered one run of draws at a time."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.results._record import FAILED, IMPOSSIBLE, OPTIMAL
from wpmec_pyomo.scenario._values import Array
from wpmec_pyomo.studies.sweeps._parts import SUBOPTIMAL, TRIMMED, Rows


class Mean:
    """Of each row of some samples, leaving out NaN. Runs are merged by their means and squares."""

    def __init__(self, rows: int) -> None:
        self.count, self._mean, self._squares = np.zeros((3, rows))

    def add(self, samples: Array) -> None:
        counted = ~np.isnan(samples)
        count = counted.sum(axis=1)
        mean = samples.sum(axis=1, where=counted) / np.maximum(count, 1)
        shift, share = mean - self._mean, count / np.maximum(self.count + count, 1)
        self._squares += ((samples - mean[:, None]) ** 2).sum(axis=1, where=counted)
        self._squares += shift**2 * self.count * share
        self._mean += shift * share
        self.count += count

    def intervals(self) -> Array:
        """Rows of the mean and Student's limits. One sample gives no limits, and none no mean."""
        from scipy.special import stdtrit

        freedom = np.where(self.count > 1, self.count - 1, np.nan)
        half = stdtrit(freedom, 0.975) * np.sqrt(self._squares / (freedom * self.count))
        mean = np.where(self.count > 0, self._mean, np.nan)
        return np.stack([mean, mean - half, mean + half], axis=1)


class Statistics:
    """Of one point, for its schemes and then its policies."""

    def __init__(self, schemes: Sequence[str], policies: Sequence[str], of_tasks: bool) -> None:
        self.schemes, self.names, self.of_tasks = schemes, [*schemes, *policies], of_tasks
        self.draws = 0
        self.main = Mean(len(self.names))
        self._others: dict[str, Mean] = {}
        self._counts = [Counter[str]() for _ in self.names]

    def add(self, runs: Sequence[Rows]) -> None:
        """An uncertified draw counts with the feasible answer that it has, if it has one."""
        found = np.array([rows.found for rows in runs])
        found[~np.isfinite(found)] = np.nan
        self.draws += found.shape[1]
        self.main.add(found)
        for name, samples in self._samples(found, runs[-1].bound).items():
            self._others.setdefault(name, Mean(len(found))).add(samples)
        for counts, rows in zip(self._counts, runs, strict=True):
            counts["proved"] += int(rows.has(OPTIMAL, IMPOSSIBLE, SUBOPTIMAL, TRIMMED).sum())
            counts.update({s: int(rows.has(s).sum()) for s in (IMPOSSIBLE, TRIMMED, FAILED)})

    def _samples(self, found: Array, optimum: Array) -> dict[str, Array]:
        samples = {
            advantage_column(scheme, self.of_tasks): other - found
            if self.of_tasks
            else found - other
            for scheme, other in zip(self.schemes, found, strict=False)
            if scheme != JOINT
        }
        if len(self.names) > len(self.schemes):  # A policy's bound is that of the joint design.
            shares = np.divide(found, optimum, out=np.ones_like(found), where=optimum > 0)
            samples["share_of_optimum"] = shares
        return samples

    def rows(self) -> list[dict[str, Any]]:
        others = {name: mean.intervals() for name, mean in self._others.items()}
        headings = ("mean_least" if self.of_tasks else "mean_bits", "ci_low", "ci_high")
        rows = []
        for turn, (counts, own) in enumerate(zip(self._counts, self.main.intervals(), strict=True)):
            row = {"scheme": self.names[turn], **dict(zip(headings, own, strict=True))}
            row |= {"draws": self.draws, "uncertified": self.draws - counts["proved"]}
            if self.of_tasks:
                row["impossible_share"] = counts[IMPOSSIBLE] / self.draws
            for name, intervals in others.items():
                row |= zip(
                    (name, f"{name}_ci_low", f"{name}_ci_high"), intervals[turn], strict=True
                )
            if turn >= len(self.schemes):
                row |= {"trimmed_share": counts[TRIMMED] / self.draws, "failed": counts[FAILED]}
            rows.append(row)
        return rows


def advantage_column(benchmark: str, of_tasks: bool) -> str:
    name = benchmark.replace("-", "_").replace("+", "_")
    return f"{'saving' if of_tasks else 'gain'}_over_{name}"
