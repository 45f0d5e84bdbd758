"""Which axes count the draws, the devices, the antennas and the parts of a complex number.

The keys and the known counts settle that, or nothing does.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wpmec_pyomo.files.channels._axes import as_matrices, axis_index, two_parts
from wpmec_pyomo.files.channels._parts import joined
from wpmec_pyomo.files.channels._source import MATLAB, TEXT, ArrayFile
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.scenario._values import Array

# Where an axis was added or dropped, a longer one is as likely to count draws as antennas.
_PLAUSIBLE_ANTENNAS = 16


class Way(NamedTuple):
    channels: Array
    """Draws × devices × antennas."""
    along: str


@dataclass(frozen=True)
class Shaper:
    source: ArrayFile
    devices: int | None
    """The nodes of [channels], or the helpers of [link_gains]."""
    antennas: int | None = None
    origin: str = TEXT

    def channels(self, array: Array) -> Way:
        """The one way to read an array of channels."""
        source, is_real = self.source, array.dtype.kind != "c"
        if source.layout in ("pairs", "blocks"):
            ways = self._paired_ways(array)
        elif is_real and self.origin == TEXT and self._could_be_pairs(array):
            raise ScenarioError(
                f'holds {described(array)}; set layout = "pairs" if its columns alternate real '
                'and imaginary parts, "blocks" if the imaginary columns follow all the real '
                'ones, or "plain" if the channels are real'
            )
        else:
            ways = self.ways(array)
        if not ways:
            raise ScenarioError(f"holds {described(array)}, {self._misfit(array)}")
        if len(ways) > 1:
            raise ScenarioError(
                f"holds {described(array)}, which fits both ways; "
                'set devices_along = "rows" or "columns"'
            )
        self._refuse_draws_as_antennas(array, ways[0])
        return ways[0]

    def ways(self, array: Array) -> list[Way]:
        """The orientations that fit, of the likeliest stack of matrices that has any."""
        for stack in self._stacks(array, 3):
            for matrices in as_matrices(stack):
                both = Way(matrices, "rows"), Way(matrices.swapaxes(1, 2), "columns")
                fitting = [
                    way
                    for way in both
                    if self.source.devices_along in (None, way.along)
                    and self.devices in (None, way.channels.shape[1])
                    and self.antennas in (None, way.channels.shape[2])
                ]
                if fitting and array.size:
                    return fitting[: 1 if matrices.shape[1:] == (1, 1) else 2]
        return []

    def gains(self, array: Array) -> Array:
        """Draws × helpers."""
        if found := self.gain_ways(array):
            return found[0]
        if sum(size > 1 for size in array.shape) > 1 + (self.source.draws_axis is not None):
            advice = 'if it records draws, set draws_axis = "first" or "last"'
            if self.source.draws_axis is not None:
                advice = "it needs one axis of draws and one of helpers"
            raise ScenarioError(f"holds {described(array)}; {advice}")
        raise ScenarioError(
            f"holds {described(array)}, which does not fit {self.devices or 'any'} helpers"
        )

    def gain_ways(self, array: Array) -> list[Array]:
        stacks = list(self._stacks(array, 2))
        if self.devices:  # One draw needs no axis.
            stacks.append(array[None])
        return [
            stack.reshape(len(stack), -1)
            for stack in stacks
            if array.size
            and sum(size > 1 for size in stack.shape[1:]) <= 1
            and self.devices in (None, math.prod(stack.shape[1:]))
        ]

    def _stacks(self, array: Array, axes: int) -> Iterator[Array]:
        """The array with its draws first. It has `axes` axes if none was added or dropped."""
        if (axis := self.source.draws_axis) is None:
            yield array[None]
            return
        padded = array.reshape(array.shape + (1,) * (axes - array.ndim))
        for candidate in (padded, array) if self.origin == MATLAB else (array,):
            if (index := axis_index(axis, candidate.shape, axes)) is not None:
                yield np.moveaxis(candidate, index, 0)
        if array.ndim < axes and self.origin != MATLAB and self.devices and self.antennas:
            yield array[None]

    def _could_be_pairs(self, array: Array) -> bool:
        said = self.source.layout or self.source.unit
        return not (said or array.shape[-1] % 2) and bool(self.ways(array[..., ::2]))

    def _paired_ways(self, array: Array) -> list[Way]:
        splits = [] if array.dtype.kind == "c" else list(two_parts(array, self.source))
        if not splits:
            raise ScenarioError(
                f'holds {described(array)}; layout = "{self.source.layout}" needs an even number '
                "of real columns, or a real array with an axis of length 2"
            )
        found = [
            shaper.ways(joined(first, second, source))
            for source, first, second in splits
            if (shaper := replace(self, source=source)).ways(first)
        ]
        if any(not np.array_equal(ways[0].channels, found[0][0].channels) for ways in found[1:]):
            raise ScenarioError(
                f"holds {described(array)}, in which several axes could hold the two parts; "
                'set parts_axis = "first", "last", or a number from 0'
            )
        return found[0] if found else []

    def _refuse_draws_as_antennas(self, array: Array, way: Way) -> None:
        antennas, has_draws = way.channels.shape[2], self.source.draws_axis is not None
        if self.antennas or antennas == 1:
            return
        if has_draws:
            dropped = array.ndim == 2 and len(way.channels) == 1 and 1 not in array.shape
            unclear = dropped and antennas > _PLAUSIBLE_ANTENNAS
        else:
            turned = way.along == "columns" and not self.source.devices_along
            unclear = array.ndim == 3 and 1 in array.shape[1:]
            unclear &= turned or antennas > _PLAUSIBLE_ANTENNAS
        if unclear:
            raise ScenarioError(
                f"holds {described(array)}; set antennas = {antennas} for a single draw, or "
                f"antennas = 1{' and draws_axis' * (not has_draws)} for {antennas} draws"
            )

    def _misfit(self, array: Array) -> str:
        source, long = self.source, sum(size > 1 for size in array.shape)
        advice = []
        if array.dtype.kind != "c" and array.ndim > 2 and 2 in array.shape and not source.layout:
            advice.append('if an axis holds real and imaginary parts, set layout = "pairs"')
        if source.draws_axis is None and array.ndim > 2:
            advice.append('if an axis counts draws, set draws_axis = "first", "middle" or "last"')
        elif isinstance(source.draws_axis, int):
            advice.append("draws_axis counts from 0")
        if long > 2 + (source.draws_axis is not None) + (source.layout in ("pairs", "blocks")):
            return "; ".join(["which has too many axes", *advice])
        along = f" along the {source.devices_along}" if source.devices_along else ""
        counts = []
        if self.devices:
            counts.append(
                f"{self.devices} devices{along} (the user and {self.devices - 1} helpers)"
            )
        if self.antennas:
            counts.append(f"{self.antennas} antennas")
        pairs = f" as {source.layout}" if source.layout in ("pairs", "blocks") else ""
        needs = " and ".join(counts) or "a matrix of channels"
        return "; ".join([f"which{pairs} does not fit {needs}", *advice])


def described(array: Array) -> str:
    kind = "complex" if array.dtype.kind == "c" else "real"
    return f"a {kind} {' × '.join(map(str, array.shape)) or '1'} array"
