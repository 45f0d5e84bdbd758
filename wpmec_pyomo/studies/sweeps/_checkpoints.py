"""A sweep's solved rows, and where they are kept until its tables are written.

A series is one scheme or policy at one point, and is known by a key. Its rows are saved in chunks
as they are solved. If the study has grown, its first rows are those of the earlier results.csv.
"""

from __future__ import annotations

import math
import shutil
import zipfile
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wpmec_pyomo.files._disk import PARTIAL_SUFFIX, replacing
from wpmec_pyomo.files._studies import Study
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.scenario._values import Array

SUBOPTIMAL, TRIMMED = "suboptimal", "trimmed"
# Those of results.csv. Each begins with a status, a value, the bound on it, and their gap.
_BITS_COLUMNS = ("status", "total_bits", "upper_bound", "gap", "user_bits")
_OBJECTIVE_COLUMNS = ("status", "objective", "upper_bound", "gap", "total_bits", "user_bits")
_TASK_COLUMNS = ("status", "least", "lower_bound", "gap", "total_bits")
NODE_COLUMNS = (
    "bits", "offload_time", "compute_time", "reply_time", "harvested_energy", "spent_energy",
)  # fmt: skip
"""With `users`, "bits_per_user" follows."""
# Statistics are taken over blocks of this many draws, so they do not depend on the chunks.
BLOCK_DRAWS = 4096

_NO_SUMS, _UNKNOWN_SUMS = np.empty(0), np.full((1, 1), math.nan)
# The names of the first three columns in a chunk's file.
_STORED_FIELDS = {"status": "status", "value": "found", "bound": "bound"}
_UNREADABLE = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile)


def result_columns(study: Study) -> tuple[str, ...]:
    if study.least:
        return _TASK_COLUMNS
    return _OBJECTIVE_COLUMNS if study.has_objective else _BITS_COLUMNS


class SeriesRows(NamedTuple):
    """The results of one series over a range of draws."""

    table: Array
    """A record for each draw: its `status`, its `value` (the objective, or a task's least value),
    the `bound` on that, and its `line` of results.csv. Printing the numbers is the slow part
    of writing a table, so it is done once, by the worker that solves them."""
    node_sums: Array
    """The `exact_sums` of nodes × NODE_COLUMNS, over the draws that have an allocation."""
    failure: str = ""
    """The first traceback of a policy."""

    @classmethod
    def of(
        cls, label: str, draws: range, name: str, columns: list[Array], nodes: Array
    ) -> SeriesRows:
        """`columns` are the `result_columns`. `nodes` is draws × nodes × NODE_COLUMNS."""
        cell = '"{}"'.format(name.replace('"', '""')) if {",", '"'} & set(name) else name
        numbers = ["%r", "%r", "%.3e", *["%r"] * (len(columns) - 5), "%.10g"]
        template = f"{label}%d,{cell.replace('%', '%%')},%s,{','.join(numbers)}\n"
        cells = zip(draws, *(column.tolist() for column in columns), strict=True)
        table = _table([(template % row).encode() for row in cells], *columns[:3])
        allocated = nodes[np.isfinite(table["value"])]
        return cls(table, exact_sums(allocated.reshape(-1, nodes[0].size)))


def _table(lines: list[bytes], *columns: Any) -> Array:
    text = np.array(lines)
    fields = [("status", "S12"), ("value", float), ("bound", float), ("line", text.dtype)]
    table = np.empty(len(lines), fields)
    table["status"], table["value"], table["bound"] = columns
    table["line"] = text
    return table


def _parse(lines: list[bytes], columns: int) -> Array:
    """Lines of results.csv as a table. Cells count from the right, as a name may have commas."""
    cells = (line.rsplit(b",", columns)[1:4] for line in lines)
    status, value, bound = zip(*cells, strict=True)
    unix_lines = [line.replace(b"\r", b"") for line in lines]
    return _table(unix_lines, status, list(map(float, value)), list(map(float, bound)))


def exact_sums(table: Array) -> Array:
    """A few rows whose columns add up to exactly what those of `table` do.

    So a total does not depend on how the rows were split into chunks. Adding and subtracting a
    large power of two rounds a column to a grid on which its sum has no error. The remainder is
    some 2⁴⁰ times smaller, and is treated likewise.
    """
    if not np.isfinite(table).all():
        return _UNKNOWN_SUMS
    sums = [np.zeros(table.shape[1])] * (not table.any())
    while table.any():
        large = np.ldexp(2.0, np.frexp(np.abs(table).max(axis=0))[1] + len(table).bit_length())
        rounded = (table + large) - large
        sums.append(rounded.sum(axis=0))
        table = table - rounded
    return np.array(sums)


def add_sums(one: Array, other: Array) -> Array:
    """The `exact_sums` of two tables together, from those of each."""
    if not one.size or not other.size:
        return one if one.size else other
    return exact_sums(np.vstack([one, other])) if one.shape[1] == other.shape[1] else _UNKNOWN_SUMS


_Reader = Callable[[], Iterable[SeriesRows]]


class SeriesReader:
    """Reads a series in blocks of BLOCK_DRAWS. Its sums and failure are complete after the last."""

    def __init__(self, readers: list[_Reader]) -> None:
        self._readers = readers
        self.node_sums, self.failure = _NO_SUMS, ""

    def __iter__(self) -> Iterator[Array]:
        pending: list[Array] = []
        count = 0
        for rows in (rows for read in self._readers for rows in read()):
            self.node_sums = add_sums(self.node_sums, rows.node_sums)
            self.failure = self.failure or rows.failure
            pending.append(rows.table)
            count += len(rows.table)
            while count >= BLOCK_DRAWS:
                block, rest = np.split(np.concatenate(pending), [BLOCK_DRAWS])
                pending, count = [rest], len(rest)
                yield block
        if count:
            yield np.concatenate(pending)


class Checkpoints:
    """Which draws of each series are solved already, and where to read them."""

    def __init__(self, folder: Path, study: Study) -> None:
        """Finds the chunks in `folder`. A damaged one is ignored, and so is solved again."""
        self._folder, self._draws = folder, study.draws
        self._columns = len(result_columns(study))
        self._saved: dict[str, list[tuple[range, _Reader]]] = defaultdict(list)
        self._load = lru_cache(maxsize=2)(_load_chunk)  # The series of a chunk are read in turn.
        for path in folder.glob(f".*{PARTIAL_SUFFIX}"):
            path.unlink()
        for path in sorted(folder.glob("*.npz")):
            if chunk := _load_chunk(path):
                self._add_chunk(path, *chunk)

    def missing(self, key: str) -> tuple[range, ...]:
        return tuple(draws for draws, read in self._partition(key) if read is None)

    def series(self, key: str) -> SeriesReader:
        return SeriesReader([read or self._lost for _, read in self._partition(key)])

    def _partition(self, key: str) -> Iterator[tuple[range, _Reader | None]]:
        """Ranges that hold each draw once, in order, with their reader or None if missing."""
        done = 0
        for draws, read in sorted(self._saved[key], key=lambda s: (s[0].start, -s[0].stop)):
            if done <= draws.start and draws.stop <= self._draws:
                if done < draws.start:
                    yield range(done, draws.start), None
                yield draws, read
                done = draws.stop
        if done < self._draws:
            yield range(done, self._draws), None

    def save(self, draws: range, series: dict[str, SeriesRows]) -> None:
        """Write a chunk: the rows of some series, by key, over the same draws."""
        self._folder.mkdir(exist_ok=True)
        path = self._folder / f"{next(iter(series))}-{len(series)}-{draws.start}-{draws.stop}.npz"
        _save_chunk(path, draws, series)
        self._add_chunk(path, draws, series)

    def _add_chunk(self, path: Path, draws: range, keys: Iterable[str]) -> None:
        for key in keys:
            self._saved[key].append((draws, partial(self._read_chunk, path, key)))

    def _read_chunk(self, path: Path, key: str) -> list[SeriesRows]:
        chunk = self._load(path)
        return [chunk[1][key]] if chunk and key in chunk[1] else self._lost()

    def _lost(self) -> list[SeriesRows]:
        raise ScenarioError(f"{self._folder}: a chunk was lost; run again to resume")

    def add_results(
        self,
        path: Path,
        draws: int,
        keys: list[dict[str, str]],
        sums: dict[str, Any],
        failures: dict[str, str],
    ) -> None:
        """Use the rows of a finished results.csv. `keys` are those of each point, by name.

        A series that came from format 1 has no `sums`, and so is solved again.
        """

        def read(offset: int, index: int, count: int, name: str, key: str) -> Iterator[SeriesRows]:
            node_sums = np.array(sums[key])  # They cover all its draws, so they count once.
            with path.open("rb") as stream:
                stream.seek(offset)
                own = islice(stream, index, draws * count, count)
                while lines := list(islice(own, BLOCK_DRAWS)):
                    yield SeriesRows(
                        _parse(lines, self._columns), node_sums, failures.get(name, "")
                    )
                    node_sums = _NO_SUMS

        with path.open("rb") as stream:
            offset = len(stream.readline())
            for point in keys:
                for index, (name, key) in enumerate(point.items()):
                    if key in sums:
                        reader = partial(read, offset, index, len(point), name, key)
                        self._saved[key].insert(0, (range(draws), reader))
                offset += sum(map(len, islice(stream, draws * len(point))))

    def migrate_format_1(self, keys: list[dict[str, str]]) -> None:
        """Save its chunks anew. They are named POINT-FIRST_DRAW.npz, and hold only lines."""
        for number, point in enumerate(keys):
            for path in self._folder.glob(f"{number}-*.npz"):
                try:
                    with path.open("rb") as stream, np.load(stream) as stored:
                        lines = stored["rows"].tobytes().splitlines(keepends=True)
                    tables = _parse(lines, self._columns).reshape(-1, len(point)).T
                    first = int(path.stem.partition("-")[2])
                except _UNREADABLE:
                    continue
                series = zip(point.values(), tables, strict=True)
                draws = range(first, first + tables.shape[1])
                self.save(draws, {key: SeriesRows(table, _UNKNOWN_SUMS) for key, table in series})

    def forget(self, keys: Iterable[str]) -> None:
        """Have a policy's series solved again. Its chunks hold no other."""
        for key in keys:
            self._saved[key].clear()
            for path in self._folder.glob(f"{key}-*.npz"):
                path.unlink()

    def delete(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)


def delete_finished_chunks(folder: Path, keys: Collection[str], draws: int) -> None:
    """Clear what a run leaves if it is killed once its tables are written.

    Chunks with rows that the tables lack stay, since they belong to a larger study to be resumed.
    """
    for path in (*folder.glob("*.npz"), *folder.glob(f".*{PARTIAL_SUFFIX}")):
        chunk = _load_chunk(path) if path.suffix == ".npz" else None
        if not chunk or (chunk[0].stop <= draws and all(key in keys for key in chunk[1])):
            path.unlink()
    if folder.is_dir() and not any(folder.iterdir()):
        folder.rmdir()


def _save_chunk(path: Path, draws: range, series: dict[str, SeriesRows]) -> None:
    arrays: dict[str, Any] = {"keys": list(series), "draws": [draws.start, draws.stop]}
    for index, (table, node_sums, failure) in enumerate(series.values()):
        own = {"text": np.frombuffer(b"".join(table["line"].tolist()), np.uint8)}
        own |= {name: table[field].copy() for field, name in _STORED_FIELDS.items()}
        own |= {"sums": node_sums, "failure": np.array(failure)}
        arrays |= {f"{name}{index}": array for name, array in own.items()}
    with replacing(path, clear=False) as stream:
        np.savez(stream, **arrays)


def _load_chunk(path: Path) -> tuple[range, dict[str, SeriesRows]] | None:
    try:
        with path.open("rb") as stream, np.load(stream) as stored:
            series = {}
            for index, key in enumerate(stored["keys"].tolist()):
                lines = stored[f"text{index}"].tobytes().splitlines(keepends=True)
                table = _table(lines, *(stored[f"{n}{index}"] for n in _STORED_FIELDS.values()))
                series[key] = SeriesRows(
                    table, stored[f"sums{index}"], str(stored[f"failure{index}"])
                )
            return range(*stored["draws"].tolist()), series
    except _UNREADABLE:
        return None
