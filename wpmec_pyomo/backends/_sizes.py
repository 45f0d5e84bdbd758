"""Guess the sizes of variables that have none, from the rows that they are in.

The terms of a row tend to be of one size, so each known term gives a hint for the others. A huge
or tiny constant may only be a loose bound, though. So the least surprising guess is always made
first and passed on, and a size moves from 1 only as far as all of its hints agree.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from wpmec_pyomo.backends._balance import ORDINARY
from wpmec_pyomo.backends._program import Affine, Block, Kind, lower_triangle


def with_certain_sizes(
    rows: Iterable[Affine], stated: Sequence[float | None]
) -> list[float | None]:
    """The stated sizes, and that of each variable which the rows, all ≥ 0, confine to a tiny range.

    A row bounds a variable once its other terms are bounded above.
    """
    ends, rows = [[-math.inf, math.inf] for _ in stated], sorted(rows, key=lambda r: len(r.terms))
    for row in rows:
        tops = {column: weight * ends[column][weight > 0] for column, weight in row.terms.items()}
        free = [column for column, top in tops.items() if top == math.inf]
        room = sum((top for top in tops.values() if top < math.inf), row.constant)
        for column in (free or tops) if len(free) <= 1 else ():
            weight = row.terms[column]
            end = -(room - (0 if free else tops[column])) / weight
            ends[column][weight < 0] = (min if weight < 0 else max)(ends[column][weight < 0], end)
    reaches = (max(map(abs, pair)) for pair in ends)
    return [
        size or (reach if 1e-100 < reach < ORDINARY[0] else None)
        for size, reach in zip(stated, reaches, strict=True)
    ]


def guessed_sizes(
    blocks: Sequence[Block], stated: Sequence[float | None], at_one: Collection[int] = ()
) -> list[float]:
    """Stated sizes spread first, and then the constants. Columns in `at_one` are not guessed."""
    if None not in stated:
        return [size or 1.0 for size in stated]
    guess = _Guess(blocks, stated, at_one)
    linked = (b for b in blocks if any(stated[c] for row in b.rows for c in row.terms))
    guess.spread(linked)
    firm = guess.sizes
    guess.sizes = [size or (1.0 if column in at_one else None) for column, size in enumerate(firm)]
    guess.spread(blocks)
    sizes = [size or 1.0 for size in guess.sizes]
    loose = (size for own, size in zip(firm, sizes, strict=True) if not own)
    if all(ORDINARY[0] <= size <= ORDINARY[1] for size in loose):
        return [size or 1.0 for size in firm]
    return sizes


class _Guess:
    def __init__(
        self, blocks: Sequence[Block], stated: Sequence[float | None], at_one: Collection[int]
    ) -> None:
        self.sizes, self.at_one = list(stated), at_one
        self.hints: dict[int, dict[Block, list[float]]] = defaultdict(dict)
        self.ranges: dict[int, tuple[float, float]] = {}
        self.queue: list[tuple[float, int, float]] = []
        self.places: dict[int, list[tuple[Block, int]]] = defaultdict(list)
        for block in blocks:
            for number, row in enumerate(block.rows):
                for column in row.terms:
                    self.places[column].append((block, number if len(block.rows) <= 6 else 0))

    def spread(self, sources: Iterable[Block]) -> None:
        for block in sources:
            self._hint_from(block)
        heard: set[tuple[Block, int]] = set()  # A long row is not read again for each variable.
        while self.queue:
            _, column, size = heapq.heappop(self.queue)
            if self.sizes[column] is None and size == self._modest(column):
                self.sizes[column] = size
                for place in self.places[column]:
                    if place not in heard:
                        heard.add(place)
                        self._hint_from(place[0])

    def _hint_from(self, block: Block) -> None:
        """A linear row's hints add up. A cone's replace its earlier ones, which knew less."""
        known = [
            max([abs(v) * (self.sizes[c] or 0) for c, v in row.terms.items()], default=0)
            or abs(row.constant)
            for row in block.rows
        ]
        found: dict[int, list[float]] = defaultdict(list)
        for row, own, expected in zip(block.rows, known, _expected(block, known), strict=True):
            for column, value in row.terms.items():
                if self.sizes[column] is None and column not in self.at_one:
                    each = (size / abs(value) for size in (abs(row.constant), own, expected))
                    found[column] += [size for size in each if 1e-100 < size < 1e100]
        for column, sizes in found.items():
            if not sizes:
                continue
            earlier = self.hints[column].get(block)
            self.hints[column][block] = sizes
            if earlier and len(block.rows) > 1:
                sizes = [size for hints in self.hints[column].values() for size in hints]
            else:
                sizes = [*sizes, *self.ranges.get(column, ())]
            self.ranges[column] = min(sizes), max(sizes)
            modest = self._modest(column)
            heapq.heappush(self.queue, (abs(math.log(modest)), column, modest))

    def _modest(self, column: int) -> float:
        low, high = self.ranges[column]
        return min(max(1.0, low), high)


def _expected(block: Block, known: list[float]) -> list[float]:
    """The size that a cone's other rows suggest for each row; 0 stands for unknown."""
    if block.rotated:
        root = max(math.sqrt(known[0] * known[1]), *known[2:])
        return [root * root / known[1], 0.0] + [root] * (len(known) - 2)
    if block.kind == Kind.EXPONENTIAL:
        x, y, z = known
        return [y or z, max(x, z), y or x]
    if block.kind == Kind.POWER and sum(map(bool, known)) > 1:
        (x, y, z), alpha = known, block.alpha
        return [
            y and z and y * _power(z / y, 1 / alpha),
            x and z and x * _power(z / x, 1 / (1 - alpha)),
            x**alpha * y ** (1 - alpha),
        ]
    if block.kind == Kind.PSD:
        return _expected_entries(dict(zip(lower_triangle(block.order), known, strict=True)))
    return [max(known)] * len(known)


def _expected_entries(known: dict[tuple[int, int], float]) -> list[float]:
    """An entry is about the geometric mean of the two on the diagonal beside it."""
    largest, diagonal = max(known.values()), defaultdict[int, float](float)
    for (i, j), size in known.items():
        for own, other in ((i, j), (j, i)) if i != j else ():
            if beside := known[other, other]:
                diagonal[own] = max(diagonal[own], size * size / beside)
    sizes = (diagonal[i] if i == j else math.sqrt(known[i, i] * known[j, j]) for i, j in known)
    return [size or largest for size in sizes]


def _power(base: float, exponent: float) -> float:
    return math.exp(min(exponent * (math.log(base) if base else -math.inf), 300))
