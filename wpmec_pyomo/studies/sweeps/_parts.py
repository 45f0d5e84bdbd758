"""The rows of one scheme or policy over a run of draws, and sums that no split can change."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from wpmec_pyomo.scenario._values import Array

SUBOPTIMAL, TRIMMED = "suboptimal", "trimmed"
BITS_COLUMNS = ("status", "total_bits", "upper_bound", "gap", "user_bits")
TASK_COLUMNS = ("status", "least", "lower_bound", "gap", "total_bits")
NODE_COLUMNS = (
    "bits",
    "offload_time",
    "compute_time",
    "download_time",
    "harvested_energy",
    "spent_energy",
)
UNKNOWN_SUMS = np.full((1, 1), math.nan)
_STATUS = "S12"


class Rows(NamedTuple):
    """Lines of results.csv, with the columns that the statistics need."""

    text: bytes
    status: Array
    found: Array
    """The bits, or the least value for a task."""
    bound: Array

    @classmethod
    def written(cls, label: str, draws: range, name: str, *columns: Array) -> "Rows":
        """`columns` are those of BITS_COLUMNS or TASK_COLUMNS."""
        cell = '"{}"'.format(name.replace('"', '""')) if {",", '"'} & set(name) else name
        line = f"{label}%d,{cell.replace('%', '%%')},%s,%r,%r,%.3e,%.10g\n"
        rows = zip(draws, *(column.tolist() for column in columns), strict=True)
        return cls(
            "".join(map(line.__mod__, rows)).encode(), columns[0].astype(_STATUS), *columns[1:3]
        )

    @classmethod
    def parsed(cls, lines: list[bytes]) -> "Rows":
        _, status, found, bound, *_ = zip(*(line.rsplit(b",", 5) for line in lines), strict=True)
        numbers = (np.array(list(map(float, column))) for column in (found, bound))
        return cls(b"".join(lines).replace(b"\r", b""), np.array(status, _STATUS), *numbers)

    def has(self, *statuses: str) -> Array:
        return np.logical_or.reduce([self.status == status.encode() for status in statuses])


class Part(NamedTuple):
    rows: Rows
    sums: Array
    """As from `exact_sums`, of nodes × NODE_COLUMNS over the draws that have an allocation."""
    failure: str = ""
    """The first traceback of a policy."""


def exact_sums(table: Array) -> Array:
    """A few rows whose columns add up to exactly what those of `table` do.

    Adding and removing a large power of two rounds a column to a grid on which its sum has no
    error. What is left over is some 2⁴⁰ times smaller, and is treated likewise.
    """
    if not np.isfinite(table).all():
        return UNKNOWN_SUMS
    sums = [np.zeros(table.shape[1])] * (not table.any())
    while table.any():
        large = np.ldexp(2.0, np.frexp(np.abs(table).max(axis=0))[1] + len(table).bit_length())
        rounded = (table + large) - large
        sums.append(rounded.sum(axis=0))
        table = table - rounded
    return np.array(sums)


def added(one: Array, other: Array) -> Array:
    if not one.size or not other.size:
        return one if one.size else other
    return exact_sums(np.vstack([one, other])) if one.shape[1] == other.shape[1] else UNKNOWN_SUMS


def recut(runs: Iterable[Rows], length: int) -> Iterator[Rows]:
    """The same rows in runs of `length`, so that statistics do not depend on how work was split."""
    held: list[Rows] = []
    count = 0
    for rows in runs:
        held.append(rows)
        count += len(rows.status)
        while count >= length:
            head, tail = _cut(held, length)
            held, count = [tail] * (count > length), count - length
            yield head
    if count:
        yield _cut(held, count)[0]


def _cut(held: list[Rows], length: int) -> tuple[Rows, Rows]:
    texts, *columns = zip(*held, strict=True)
    text, arrays = b"".join(texts), [np.concatenate(column) for column in columns]
    rest = len(arrays[0]) - length
    end = len(text.rsplit(b"\n", rest + 1)[0]) + 1 if rest else len(text)
    return (
        Rows(text[:end], *(array[:length] for array in arrays)),
        Rows(text[end:], *(array[length:] for array in arrays)),
    )
