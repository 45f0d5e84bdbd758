"""The ways to see an array whose axes of length 1 may have been added or dropped."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wpmec_pyomo.files.channels._source import NAMED_AXES, ArrayFile, Axis
from wpmec_pyomo.scenario._values import Array


def axis_index(axis: Axis, shape: tuple[int, ...], axes: int) -> int | None:
    """A name passes over axes of length 1, if `axes` others remain."""
    long = [k for k, size in enumerate(shape) if size != 1]
    among = long if isinstance(axis, str) and len(long) >= axes else list(range(len(shape)))
    number = NAMED_AXES[axis] if isinstance(axis, str) else axis
    return among[number] if -len(among) <= number < len(among) else None


def as_matrices(stack: Array) -> list[Array]:
    """Draws × rows × columns, with axes of length 1 dropped or added."""
    long = [size for size in stack.shape[1:] if size != 1]
    if stack.ndim == 3 or len(long) == 2:
        return [stack if stack.ndim == 3 else stack.reshape(len(stack), *long)]
    count = math.prod(long)
    shapes = [] if len(long) > 2 else [(1, count), (count, 1)]
    return [stack.reshape(len(stack), *shape) for shape in shapes]


def two_parts(array: Array, source: ArrayFile) -> Iterator[tuple[ArrayFile, Array, Array]]:
    """Each way to cut out the parts of complex numbers, with the keys for what is left."""
    shape = array.shape
    draws = None if source.draws_axis is None else axis_index(source.draws_axis, shape, 3)
    numbered = draws if isinstance(source.draws_axis, int) else None
    for axis in _axes_of_parts(shape, source, draws):
        if axis != numbered:
            moved = source.draws_axis if numbered is None else numbered - (axis < numbered)
            yield replace(source, draws_axis=moved), array.take(0, axis), array.take(1, axis)
    others = [axis for axis in range(array.ndim) if axis != draws]
    long = [axis for axis in others if shape[axis] > 1 or len(others) <= 2]
    if source.parts_axis is None and long and shape[long[-1]] % 2 == 0:
        columns = np.arange(shape[long[-1]])
        halves = columns.reshape(2, -1) if source.layout == "blocks" else columns.reshape(-1, 2).T
        yield source, array.take(halves[0], long[-1]), array.take(halves[1], long[-1])


def _axes_of_parts(shape: tuple[int, ...], source: ArrayFile, draws: int | None) -> list[int]:
    twos = [axis for axis, size in enumerate(shape) if size == 2]
    if source.parts_axis is not None:
        return [axis for axis in twos if axis == axis_index(source.parts_axis, shape, len(shape))]
    if len(shape) <= 2 + (draws is not None):
        return []
    outer = (int(draws == 0), len(shape) - 1)  # An inner axis counts only if the last does not.
    return [axis for axis in twos if axis in outer or shape[-1] != 2]
