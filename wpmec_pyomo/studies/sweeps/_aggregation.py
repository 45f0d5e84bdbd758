"""Write a sweep's tables from its solved rows, with a block of draws in memory at a time."""

import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from wpmec_pyomo.files._disk import replacing, write_text
from wpmec_pyomo.files._studies import CURVE, VALUE, Point, Study
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.results._status import FAILED, IMPOSSIBLE, OPTIMAL
from wpmec_pyomo.scenario._values import Array
from wpmec_pyomo.studies._cross_checks import cross_check, cross_check_columns, sample_rows
from wpmec_pyomo.studies._folders import CROSS_CHECK, NODES, RESULTS, SUMMARY, SUMS, write_table
from wpmec_pyomo.studies._labels import advantage_column
from wpmec_pyomo.studies.sweeps._checkpoints import (
    NODE_COLUMNS,
    SUBOPTIMAL,
    TRIMMED,
    Checkpoints,
    result_columns,
)

_CERTIFIED = (OPTIMAL, IMPOSSIBLE, SUBOPTIMAL, TRIMMED)


def write_tables(
    folder: Path,
    study: Study,
    settings: Settings,
    checkpoints: Checkpoints,
    keys: list[dict[str, str]],
    cross_checks: int,
) -> dict[str, str]:
    """`keys` are those of each point's series, by name. Returns each policy's first traceback."""
    import pandas as pd

    sample = sample_rows(study, cross_checks)
    header = (*study.axes, "draw", "scheme", *result_columns(study))
    summary, nodes, sampled, sums = [], [], [], {}
    failures: dict[str, str] = {}
    with replacing(folder / RESULTS) as stream:
        stream.write(f"{','.join(header)}\n".encode())
        for index, (point, own) in enumerate(zip(study.points, keys, strict=True)):
            series = {name: checkpoints.series(key) for name, key in own.items()}
            statistics = _PointStatistics(study, list(series))
            for tables in zip(*series.values(), strict=True):
                block = np.stack(tables)  # Series × draws.
                stream.write(b"".join(block["line"].T.ravel().tolist()))
                for row in (row for row in sample if row.point == index):
                    if 0 <= (column := row.draw - statistics.draws) < block.shape[1]:
                        record = block[row.scheme, column]
                        sampled.append((row, float(record["value"]), float(record["bound"])))
                statistics.add(block)
            counts = statistics.values.count
            for (name, one), cells, count in zip(
                series.items(), statistics.rows(), counts, strict=True
            ):
                if one.failure:
                    failures.setdefault(name, one.failure)
                means = _node_means(point, one.node_sums, count)
                if np.isfinite(one.node_sums).all():
                    sums[own[name]] = one.node_sums.tolist()
                    nodes += [(*point.values.values(), name, n, *m) for n, m in enumerate(means)]
                if study.has_objective and len(means):
                    cells["mean_bits"] = math.fsum(means[:, 0])
                summary.append(_with_point(study, point, cells))
    checks = [cross_check(study, settings, *row) for row in sampled]
    write_table(folder / CROSS_CHECK, pd.DataFrame(checks, columns=cross_check_columns(study)))
    node_columns = [*study.axes, "scheme", "node", *_node_columns(study.points[0])]
    of_nodes = pd.DataFrame(nodes, columns=node_columns)
    # The older name keeps its place, since a program may read columns by position.
    older = of_nodes.rename(columns={"mean_reply_time": "mean_download_time"})
    write_table(folder / NODES, older.assign(mean_reply_time=of_nodes["mean_reply_time"]))
    frame = pd.DataFrame(summary)
    write_table(folder / SUMMARY, frame.astype({"failed": "Int64"}) if "failed" in frame else frame)
    write_text(folder / SUMS, json.dumps(sums) + "\n")
    return failures


def _with_point(study: Study, point: Point, row: dict[str, Any]) -> dict[str, Any]:
    """A row of the summary, with the point's values first, and the labels for a plot last."""
    axes = study.axes
    first = {"parameter": axes[VALUE].parameter} if VALUE in axes else {}
    last: dict[str, Any] = {"least_key": point.task.least} if point.task else {}
    if study.has_objective:
        last["objective_name"] = point.objective
    if CURVE in axes:
        last["curve_parameter"] = axes[CURVE].parameter
    for column, axis in axes.items():
        last |= {f"typed_{column}": point.typed[column], f"{column}_unit": axis.unit}
    if study.labels:
        last["label"] = study.labels.get(row["scheme"])
    return first | point.values | row | last


def _node_columns(point: Point) -> list[str]:
    return [f"mean_{name}" for name in (*NODE_COLUMNS, *["bits_per_user"] * bool(point.users))]


def _node_means(point: Point, sums: Array, count: float) -> Array:
    """Nodes × columns, with NaN where a column does not apply. No nodes if the sums are unknown."""
    totals = list(map(math.fsum, sums.T)) if np.isfinite(sums).all() else []
    means = np.reshape(totals, (-1, len(_node_columns(point)))) / (count or math.nan)
    if point.users:
        means[point.users :, -1] = math.nan
    else:
        means[:1, [1, 3]] = math.nan  # The one user's slots are the helpers'.
    return means


class _PointStatistics:
    """The means, paired differences and counts of statuses of the series at one point."""

    def __init__(self, study: Study, names: Sequence[str]) -> None:
        """`names` are the study's schemes, and then the policies."""
        self._schemes, self._names, self._of_tasks = study.schemes, names, bool(study.least)
        self._mean = "mean_objective" if study.has_objective else "mean_bits"
        self.draws = 0
        self.values = _RunningMean(len(names))
        self._paired: dict[str, _RunningMean] = {}
        self._counts = {status: np.zeros(len(names), int) for status in (*_CERTIFIED, FAILED)}

    def add(self, block: Array) -> None:
        """An uncertified draw counts with the feasible answer that it has, if it has one."""
        values = np.where(np.isfinite(block["value"]), block["value"], np.nan)
        self.draws += block.shape[1]
        self.values.add(values)
        for column, samples in self._paired_samples(values, block["bound"][-1]).items():
            self._paired.setdefault(column, _RunningMean(len(values))).add(samples)
        for status, counts in self._counts.items():
            counts += (block["status"] == status.encode()).sum(axis=1)

    def _paired_samples(self, values: Array, optimum: Array) -> dict[str, Array]:
        """Each series against each baseline, and against the optimum, in the same draws."""
        samples = {}
        for scheme, baseline in zip(self._schemes, values, strict=False):
            if scheme != JOINT or self._schemes[0] != JOINT:
                advantage = baseline - values if self._of_tasks else values - baseline
                samples[advantage_column(scheme, self._of_tasks)] = advantage
        if len(self._names) > len(self._schemes):  # A policy's bound is the reference scheme's.
            shares = np.divide(values, optimum, out=np.ones_like(values), where=optimum > 0)
            samples["share_of_optimum"] = shares
        return samples

    def rows(self) -> Iterator[dict[str, Any]]:
        headings = ("mean_least" if self._of_tasks else self._mean, "ci_low", "ci_high")
        paired = {column: mean.intervals() for column, mean in self._paired.items()}
        for index, interval in enumerate(self.values.intervals()):
            counts = {status: int(own[index]) for status, own in self._counts.items()}
            certified = sum(counts[status] for status in _CERTIFIED)
            row = {"scheme": self._names[index], **dict(zip(headings, interval, strict=True))}
            if self._mean == "mean_objective":
                row["mean_bits"] = math.nan  # It comes from the nodes' sums.
            row |= {"draws": self.draws, "uncertified": self.draws - certified}
            if self._of_tasks:
                row["impossible_share"] = counts[IMPOSSIBLE] / self.draws
            for column, intervals in paired.items():
                columns = (column, f"{column}_ci_low", f"{column}_ci_high")
                row |= zip(columns, intervals[index], strict=True)
            if index >= len(self._schemes):
                row |= {"trimmed_share": counts[TRIMMED] / self.draws, "failed": counts[FAILED]}
            yield row


class _RunningMean:
    """The mean and variance of each row of samples, without NaN, updated a block at a time."""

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
        """For each row, the mean and Student's 95 % limits. NaN if there are too few samples."""
        from scipy.special import stdtrit

        degrees = np.where(self.count > 1, self.count - 1, np.nan)
        half = stdtrit(degrees, 0.975) * np.sqrt(self._squares / (degrees * self.count))
        mean = np.where(self.count > 0, self._mean, np.nan)
        return np.stack([mean, mean - half, mean + half], axis=1)
