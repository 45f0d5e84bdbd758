"""Indices without a heading, which would otherwise pass for very strong channels."""

from collections.abc import Callable

import numpy as np

from wpmec_pyomo.files.tables._grid import Line, is_word
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.scenario._units import parse_complex
from wpmec_pyomo.scenario._values import Array

Fits = Callable[[int, int], bool]
_ROWS_JUDGED = 100


def counts_columns(rows: list[Line], fits: Fits, is_headed: bool = False) -> bool:
    """Whether the first row may be a header of numbers, or the sizes of what follows."""
    try:
        matrix = np.array(
            [
                [parse_complex(cell.replace(",", ".")) for cell in row.cells if not is_word(cell)]
                for row in rows[:_ROWS_JUDGED]
            ]
        )
    except ValueError:  # The reader of numbers says where.
        return False
    first, rest, (count, width) = matrix[0], matrix[1:], (len(rows), matrix.shape[1])
    if not rest.size or not _are_counts(first):
        return False
    if width > 1 and _stands_out(first, rest):
        return True
    if is_headed:
        return False
    as_it_is, without = fits(count, width), fits(count - 1, width)
    if width == 1:  # pandas heads a lone column with 0, and other programs with its length.
        is_head = rows[0].cells[-1] in ("0", str(count - 1)) and not _are_counts(rest)
        return is_head and (without or not as_it_is)
    if first.tolist() == [count - 1, width] and not _are_counts(rest):
        return True
    return len(set(first)) == width and _is_index(first, rest, without or not as_it_is)


def refuse_counters(matrix: Array, columns: list[int], line: int, fits: Fits) -> None:
    """`columns` are the places in the file of the matrix's columns."""
    if not np.isfinite(matrix).all():  # That is refused later, by name.
        return
    count, width = matrix.shape
    whole = [k for k in range(width) if _are_counts(matrix[:, k]) and matrix[:, k].any()]
    data = np.delete(matrix, whole, axis=1)
    if count == 1:
        alone = width > 1 and matrix[0, 0] == 1 and np.abs(matrix[0, 1:]).max() < 0.01
        found = [0] if alone and (fits(1, width - 1) or not fits(1, width)) else []
    else:
        found = [k for k in whole if _stands_out(matrix[:, k], data)]
        could_go = fits(count, width - 1) or not fits(count, width)
        if width > 1 and columns[0] == 0 and _is_index(matrix[:, 0], matrix[:, 1:], could_go):
            found = sorted({0, *found})
        if count > 2 and width - 1 in whole and _is_index(matrix[:, -1], data, could_go=False):
            found = sorted({*found, width - 1})
    if found and found[-1] >= len(found):
        raise ScenarioError(
            f"line {line}, column {columns[found[-1]] + 1}: holds whole numbers unlike the rest; "
            'head it "index" or remove it, or set skip_columns = 0 if it really is data'
        )
    if found:
        raise ScenarioError(
            f"line {line}: column {(last := columns[found[-1]] + 1)} counts or labels the rows; "
            f"set skip_columns = {last}, or 0 if it really is data"
        )


def _are_counts(values: Array) -> bool:
    return bool((values == np.abs(values.real).round()).all())


def _is_index(line: Array, rest: Array, could_go: bool) -> bool:
    """Among other whole numbers, a count is suspect only if the table would fit without it."""
    steps = np.diff(line)
    if not _are_counts(line):  # Such as distances, or the times of a recording.
        if not line.imag.any() and line.real.min() >= 1 and _stands_out(line, rest):
            return True
        is_even = len(line) > 2 and steps[0].real > 0 and np.allclose(steps, steps[0].real)
        return bool(is_even and np.abs(line).max() > 100 * np.abs(rest).max())
    from_the_start = line[0] in (0, 1)
    counts = (steps == 1).all() and (from_the_start or len(line) > 2)
    # Losses of 40, 41 and 42 dB are no count, if the rest are like them.
    is_unlike = rest.size and (_are_weak(rest) or (rest != rest.round()).any())
    return bool(counts and (is_unlike or (from_the_start and could_go))) or _stands_out(line, rest)


def _stands_out(line: Array, rest: Array) -> bool:
    return bool(line.real.max() >= 1 and rest.size and _are_weak(rest))


def _are_weak(values: Array) -> bool:
    """Whether they can only be amplitudes, gains or decibels."""
    return bool(((np.abs(values) < 0.1) | (values.real < -10)).all())
