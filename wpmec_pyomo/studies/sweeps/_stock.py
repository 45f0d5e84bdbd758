"""The rows that a folder has already: in chunks, and in the table of an earlier, smaller study."""

import json
import shutil
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from wpmec_pyomo.files._disk import replacing
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.studies.sweeps._chunks import LONGEST
from wpmec_pyomo.studies.sweeps._identity import Identity, series_keys
from wpmec_pyomo.studies.sweeps._parts import UNKNOWN_SUMS, Part, Rows
from wpmec_pyomo.studies.sweeps._tables import RESULTS, SUMS

_UNREADABLE = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile)


class EarlierTable:
    """A finished results.csv that is known to be whole."""

    def __init__(self, folder: Path, known: Identity, failures: dict[str, str]) -> None:
        self.path, self.known, self.failures = folder / RESULTS, known, failures
        self.draws: int = known["draws"]
        self.sums = json.loads((folder / SUMS).read_bytes())
        self._series = [*known["schemes"], *dict(known["policies"])]
        self._places = {
            key: (point, turn)
            for point, entry in enumerate(known["points"])
            for turn, key in enumerate(series_keys(known, *entry).values())
        }

    @cached_property
    def _offsets(self) -> list[int]:
        """Where each point's rows start."""
        with self.path.open("rb") as stream:
            offsets = [len(stream.readline())]
            for _ in self.known["points"][1:]:
                lines = islice(stream, self.draws * len(self._series))
                offsets.append(offsets[-1] + sum(map(len, lines)))
        return offsets

    def parts(self, key: str) -> Iterator[Part]:
        (point, turn), step = self._places[key], len(self._series)
        sums, failure = np.array(self.sums[key]), self.failures.get(self._series[turn], "")
        with self.path.open("rb") as stream:
            stream.seek(self._offsets[point])
            own = islice(stream, turn, self.draws * step, step)
            while lines := list(islice(own, LONGEST)):
                yield Part(Rows.parsed(lines), sums, failure)
                sums = sums[:0]


class Stock:
    def __init__(self, chunks: Path, draws: int, earlier: EarlierTable | None) -> None:
        """A damaged chunk is passed over, and so is solved again."""
        self.chunks, self.draws, self.earlier = chunks, draws, earlier
        self._saved: dict[str, list[tuple[range, Path]]] = defaultdict(list)
        self._load = lru_cache(maxsize=2)(_load)
        for path in sorted(chunks.glob("*.npz")):
            if stored := _load(path):
                self._note(path, *stored)

    def _note(self, path: Path, draws: range, parts: dict[str, Part]) -> None:
        for key in parts:
            self._saved[key].append((draws, path))

    def save(self, draws: range, parts: dict[str, Part]) -> None:
        arrays: dict[str, Any] = {"keys": list(parts), "draws": [draws.start, draws.stop]}
        for turn, (rows, sums, failure) in enumerate(parts.values()):
            own = rows._asdict() | {"text": np.frombuffer(rows.text, np.uint8)}
            own |= {"sums": sums, "failure": failure}
            arrays |= {f"{name}{turn}": array for name, array in own.items()}
        self.chunks.mkdir(exist_ok=True)
        path = self.chunks / f"{next(iter(parts))}-{len(parts)}-{draws.start}-{draws.stop}.npz"
        with replacing(path) as stream:
            np.savez(stream, **arrays)
        self._note(path, draws, parts)

    def adopt_format_1(self, known: Identity) -> None:
        """Its chunks are named by the value's position and the first draw, and have no sums."""
        for point, entry in enumerate(known["points"]):
            keys = series_keys(known, *entry).values()
            for path in self.chunks.glob(f"{point}-*.npz"):
                try:
                    with path.open("rb") as stream, np.load(stream) as stored:
                        lines = stored["rows"].tobytes().splitlines(keepends=True)
                    first = int(path.stem.partition("-")[2])
                except _UNREADABLE:
                    continue
                rows = (Rows.parsed(lines[turn :: len(keys)]) for turn in range(len(keys)))
                parts = {key: Part(own, UNKNOWN_SUMS) for key, own in zip(keys, rows, strict=True)}
                self.save(range(first, first + len(lines) // len(keys)), parts)

    def _chain(self, key: str) -> Iterator[tuple[range, Path | None]]:
        """The draws after the earlier table's, each once: with their chunk, or None if missing."""
        done = self.earlier.draws if self.earlier and key in self.earlier.sums else 0
        for draws, path in sorted(self._saved[key], key=lambda s: (s[0].start, -s[0].stop)):
            if done <= draws.start and draws.stop <= self.draws:
                if done < draws.start:
                    yield range(done, draws.start), None
                yield draws, path
                done = draws.stop
        if done < self.draws:
            yield range(done, self.draws), None

    def missing(self, key: str) -> tuple[range, ...]:
        return tuple(draws for draws, path in self._chain(key) if path is None)

    def parts(self, key: str) -> Iterator[Part]:
        if self.earlier and key in self.earlier.sums:
            yield from self.earlier.parts(key)
        for _, path in self._chain(key):
            if not (stored := path and self._load(path)) or key not in stored[1]:
                raise ScenarioError(f"{self.chunks}: a chunk was lost; run again to resume")
            yield stored[1][key]

    def drop(self) -> None:
        shutil.rmtree(self.chunks, ignore_errors=True)


def _load(path: Path) -> tuple[range, dict[str, Part]] | None:
    try:
        with path.open("rb") as stream, np.load(stream) as stored:
            parts = {}
            for turn, key in enumerate(stored["keys"].tolist()):
                text, *columns = (stored[f"{name}{turn}"] for name in Rows._fields)
                rest = stored[f"sums{turn}"], str(stored[f"failure{turn}"])
                parts[key] = Part(Rows(text.tobytes(), *columns), *rest)
            return range(*stored["draws"].tolist()), parts
    except _UNREADABLE:
        return None
