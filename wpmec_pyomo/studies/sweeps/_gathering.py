"""From the stock of rows to the tables. Only a few chunks are in memory at a time."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from wpmec_pyomo.files._disk import replacing, write_text
from wpmec_pyomo.files._studies import CURVE, VALUE, Point, Study
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.scenario._values import Array
from wpmec_pyomo.studies._tables import write_table
from wpmec_pyomo.studies.sweeps import _cross_check
from wpmec_pyomo.studies.sweeps._chunks import LONGEST
from wpmec_pyomo.studies.sweeps._parts import (
    BITS_COLUMNS,
    NODE_COLUMNS,
    TASK_COLUMNS,
    Rows,
    added,
    recut,
)
from wpmec_pyomo.studies.sweeps._statistics import Statistics
from wpmec_pyomo.studies.sweeps._stock import Stock
from wpmec_pyomo.studies.sweeps._tables import CROSS_CHECK, NODES, RESULTS, SUMMARY, SUMS

_MEANS = [f"mean_{name}" for name in NODE_COLUMNS]


class Gathering:
    def __init__(self, study: Study, stock: Stock, failures: dict[str, str]) -> None:
        """`failures` gains the first traceback of each policy that has one."""
        self.study, self.stock, self.failures = study, stock, failures
        self.sums: dict[str, Array] = defaultdict(lambda: np.empty(0))
        self.summary: list[dict[str, Any]] = []
        self.nodes: list[tuple[Any, ...]] = []
        self.sampled: list[tuple[_cross_check.Pick, float, float]] = []

    def write(
        self, folder: Path, keys: list[dict[str, str]], settings: Settings, cross_checks: int
    ) -> None:
        import pandas as pd

        study, picks = self.study, _cross_check.sample(self.study, cross_checks)
        header = (*study.axes, "draw", "scheme", *(TASK_COLUMNS if study.least else BITS_COLUMNS))
        with replacing(folder / RESULTS) as stream:
            stream.write(f"{','.join(header)}\n".encode())
            for index, (point, own) in enumerate(zip(study.points, keys, strict=True)):
                self._add(point, own, [pick for pick in picks if pick.point == index], stream)
        checks = [_cross_check.cross_check(study, settings, *row) for row in self.sampled]
        summary = pd.DataFrame(self.summary)
        tables = {
            CROSS_CHECK: pd.DataFrame(checks, columns=_cross_check.columns(study)),
            NODES: pd.DataFrame(self.nodes, columns=[*study.axes, "scheme", "node", *_MEANS]),
            SUMMARY: summary.astype({"failed": "Int64"}) if "failed" in summary else summary,
        }
        for name, table in tables.items():
            write_table(folder / name, table)
        known = {key: sums.tolist() for key, sums in self.sums.items() if np.isfinite(sums).all()}
        write_text(folder / SUMS, json.dumps(known) + "\n")

    def _add(
        self, point: Point, keys: dict[str, str], picks: list[_cross_check.Pick], stream: BinaryIO
    ) -> None:
        schemes = self.study.schemes
        statistics = Statistics(schemes, list(keys)[len(schemes) :], bool(point.task))
        series = (recut(self._rows(name, key), LONGEST) for name, key in keys.items())
        for runs in zip(*series, strict=True):
            lines = zip(*(rows.text.splitlines(keepends=True) for rows in runs), strict=True)
            stream.write(b"".join(chain.from_iterable(lines)))
            for pick in picks:
                rows, row = runs[pick.scheme], pick.draw - statistics.draws
                if 0 <= row < len(rows.found):
                    self.sampled.append((pick, float(rows.found[row]), float(rows.bound[row])))
            statistics.add(runs)
        first, last = self._about(point)
        self.summary += [first | row | last for row in statistics.rows()]
        for (name, key), count in zip(keys.items(), statistics.main.count, strict=True):
            if np.isfinite(self.sums[key]).all():
                totals = np.reshape(list(map(math.fsum, self.sums[key].T)), (-1, len(_MEANS)))
                means = totals / (count or math.nan)
                means[0, [1, 3]] = math.nan  # The user has no slots.
                self.nodes += [(*point.values.values(), name, k, *m) for k, m in enumerate(means)]

    def _rows(self, name: str, key: str) -> Iterator[Rows]:
        for part in self.stock.parts(key):
            self.sums[key] = added(self.sums[key], part.sums)
            if part.failure:
                self.failures.setdefault(name, part.failure)
            yield part.rows

    def _about(self, point: Point) -> tuple[dict[str, Any], dict[str, Any]]:
        """The summary's first columns, and its last, which say how to label a figure."""
        axes = self.study.axes
        first = {"parameter": axes[VALUE].parameter} if VALUE in axes else {}
        last: dict[str, Any] = {"least_key": point.task.least} if point.task else {}
        if CURVE in axes:
            last["curve_parameter"] = axes[CURVE].parameter
        for column, axis in axes.items():
            last |= {f"typed_{column}": point.typed[column], f"{column}_unit": axis.unit}
        return first | point.values, last
