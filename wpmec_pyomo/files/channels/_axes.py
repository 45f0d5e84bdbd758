"""Which axes count the draws, devices, antennas and complex parts, and the order along them.

The keys, the known counts and the file's labels must leave exactly one reading.
"""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wpmec_pyomo.files._tables import Table, Words, plain
from wpmec_pyomo.files.channels._amplitudes import joined
from wpmec_pyomo.files.channels._source import (
    FROM_MATLAB,
    FROM_TEXT,
    NAMED_AXES,
    AxisChoice,
    ChannelSource,
)
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.scenario._values import Array

# Where an axis was added or dropped, a longer one is as likely to count draws as antennas.
_PLAUSIBLE_ANTENNAS = 16

Names = Sequence[Sequence[str]]
"""What each device is called in the scenario: its name, if it has one, and "user" for a user."""
USER_LABEL = "user"
_HELPER_WORDS = r"\b(helper|server|ap|access point)\b"


class Orientation(NamedTuple):
    """One reading of an array, with the devices along its "rows" or its "columns"."""

    channels: Array
    """Draws × devices × antennas."""
    along: str


@dataclass(frozen=True)
class AxisResolver:
    """Finds the meaning of an array's axes from the keys and the known counts."""

    source: ChannelSource
    devices: tuple[int, ...]
    """The numbers of nodes that [channels] may hold, or of helpers in [link_gains]; () for any."""
    antennas: int | None = None
    origin: str = FROM_TEXT
    users: int | None = None

    def _holds(self, devices: int) -> bool:
        return not self.devices or devices in self.devices

    def channels(self, array: Array) -> Orientation:
        """The one way to read an array of channels."""
        source, is_real = self.source, array.dtype.kind != "c"
        if source.layout in ("pairs", "blocks"):
            orientations = self._paired_orientations(array)
        elif is_real and self.origin == FROM_TEXT and self._could_be_pairs(array):
            raise ScenarioError(
                f'holds {described(array)}; set layout = "pairs" if its columns alternate real '
                'and imaginary parts, "blocks" if the imaginary columns follow all the real '
                'ones, or "plain" if the channels are real'
            )
        else:
            orientations = self.orientations(array)
        if not orientations:
            raise ScenarioError(f"holds {described(array)}, {self._misfit(array)}{_offer(array)}")
        if len(orientations) > 1:
            raise ScenarioError(
                f"holds {described(array)}, which fits both ways; "
                'set devices_along = "rows" or "columns"'
            )
        self._refuse_draws_as_antennas(array, orientations[0])
        return orientations[0]

    def orientations(self, array: Array) -> list[Orientation]:
        """The orientations that fit, of the likeliest stack of matrices that has any."""
        for stack in self._stacks(array, 3):
            for matrices in as_matrices(stack):
                both = (
                    Orientation(matrices, "rows"),
                    Orientation(matrices.swapaxes(1, 2), "columns"),
                )
                fitting = [
                    orientation
                    for orientation in both
                    if self.source.devices_along in (None, orientation.along)
                    and self._holds(orientation.channels.shape[1])
                    and self.antennas in (None, orientation.channels.shape[2])
                ]
                if fitting and array.size:
                    return fitting[: 1 if matrices.shape[1:] == (1, 1) else 2]
        return []

    def gains(self, array: Array) -> Array:
        """Draws × helpers, or draws × users × helpers."""
        if found := self.gain_matrices(array):
            return found[0]
        axes = 1 + bool(self.users)
        needs = f"{self.devices[0] if self.devices else 'any'} helpers"
        if self.users:
            needs = f"{self.users} users × {needs}"
        if sum(size > 1 for size in array.shape) > axes + (self.source.draws_axis is not None):
            advice = 'if it records draws, set draws_axis = "first" or "last"'
            if self.source.draws_axis is not None:
                advice = f"it needs one axis of draws, and {needs}"
            raise ScenarioError(f"holds {described(array)}{_offer(array)}; {advice}")
        raise ScenarioError(f"holds {described(array)}, which does not fit {needs}{_offer(array)}")

    def gain_matrices(self, array: Array) -> list[Array]:
        shape = (self.users, *self.devices) if self.users else self.devices
        long = [size for size in shape if size != 1]
        stacks = list(self._stacks(array, 1 + max(len(long), 1)))
        if shape:  # One draw needs no axis.
            stacks.append(array[None])
        matrices = []
        for stack in stacks if array.size else ():
            found = [size for size in stack.shape[1:] if size != 1]
            if found == long if shape else len(found) <= 1:
                matrices.append(stack.reshape(len(stack), *shape or (-1,)))
        return matrices

    def _stacks(self, array: Array, axes: int) -> Iterator[Array]:
        """The array with its draws first. It has `axes` axes if none was added or dropped."""
        if (axis := self.source.draws_axis) is None:
            yield array[None]
            return
        padded = array.reshape(array.shape + (1,) * (axes - array.ndim))
        for candidate in (padded, array) if self.origin == FROM_MATLAB else (array,):
            if (index := axis_index(axis, candidate.shape, axes)) is not None:
                yield np.moveaxis(candidate, index, 0)
        if array.ndim < axes and self.origin != FROM_MATLAB and self.devices and self.antennas:
            yield array[None]

    def _could_be_pairs(self, array: Array) -> bool:
        said = self.source.layout or self.source.unit
        return not (said or array.shape[-1] % 2) and bool(self.orientations(array[..., ::2]))

    def _paired_orientations(self, array: Array) -> list[Orientation]:
        splits = [] if array.dtype.kind == "c" else list(two_parts(array, self.source))
        if not splits:
            raise ScenarioError(
                f'holds {described(array)}; layout = "{self.source.layout}" needs an even number '
                "of real columns, or a real array with an axis of length 2"
            )
        found = [
            resolver.orientations(joined(first, second, source))
            for source, first, second in splits
            if (resolver := replace(self, source=source)).orientations(first)
        ]
        if any(
            not np.array_equal(orientations[0].channels, found[0][0].channels)
            for orientations in found[1:]
        ):
            raise ScenarioError(
                f"holds {described(array)}, in which several axes could hold the two parts; "
                'set parts_axis = "first", "last", or a number from 0'
            )
        return found[0] if found else []

    def _refuse_draws_as_antennas(self, array: Array, orientation: Orientation) -> None:
        antennas, has_draws = orientation.channels.shape[2], self.source.draws_axis is not None
        if self.antennas or antennas == 1:
            return
        if has_draws:
            dropped = array.ndim == 2 and len(orientation.channels) == 1 and 1 not in array.shape
            unclear = dropped and antennas > _PLAUSIBLE_ANTENNAS
        else:
            turned = orientation.along == "columns" and not self.source.devices_along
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
        for other in replace(self, source=replace(source, devices_along=None)).orientations(array):
            advice.append(f'if the {other.along} are devices, set devices_along = "{other.along}"')
        counts = []
        if self.devices:
            users = f"{self.users} users" if (self.users or 1) > 1 else "the user"
            numbers = " or ".join(map(str, self.devices))
            helpers = " or ".join(str(count - (self.users or 1)) for count in self.devices)
            counts.append(f"{numbers} devices{along} ({users} and {helpers} helpers)")
        if self.antennas:
            counts.append(f"{self.antennas} antennas")
        pairs = f" as {source.layout}" if source.layout in ("pairs", "blocks") else ""
        needs = " and ".join(counts) or "a matrix of channels"
        return "; ".join([f"which{pairs} does not fit {needs}", *advice])


def described(array: Array) -> str:
    kind = "complex" if array.dtype.kind == "c" else "real"
    return f"a {kind} {' × '.join(map(str, array.shape)) or '1'} array"


def _offer(array: Array) -> str:
    return "; if only a part of it is data, choose that with columns or rows" * (array.ndim == 2)


def axis_index(axis: AxisChoice, shape: tuple[int, ...], axes: int) -> int | None:
    """The index of a chosen axis. "first" and the like skip axes of length 1, if `axes` remain."""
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


def two_parts(array: Array, source: ChannelSource) -> Iterator[tuple[ChannelSource, Array, Array]]:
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


def _axes_of_parts(shape: tuple[int, ...], source: ChannelSource, draws: int | None) -> list[int]:
    twos = [axis for axis, size in enumerate(shape) if size == 2]
    if source.parts_axis is not None:
        return [axis for axis in twos if axis == axis_index(source.parts_axis, shape, len(shape))]
    if len(shape) <= 2 + (draws is not None):
        return []
    outer = (int(draws == 0), len(shape) - 1)  # An inner axis counts only if the last does not.
    return [axis for axis in twos if axis in outer or shape[-1] != 2]


def device_axis(table: Table, source: ChannelSource, names: Names) -> tuple[int, Words] | None:
    """The axis of a table whose words name the devices, if just one does."""

    def names_devices(words: Words) -> bool:
        texts = [plain(text) for text in words.texts]
        roles = USER_LABEL in texts or all(
            re.search(rf"\buser\b|{_HELPER_WORDS}", text) for text in texts
        )
        return len(set(texts)) == len(texts) > 1 and (
            roles or len(_named_indices(words, names)) > 1
        )

    both = enumerate((table.labels, table.headings) if source.order != "file" else ())
    found = [(axis, words) for axis, words in both if words and names_devices(words)]
    return found[0] if len(found) == 1 else None


def has_users_across(table: Table, source: ChannelSource, users: Names, helpers: Names) -> bool:
    """Whether the words of a table of link gains show it to be helpers × users."""

    def names(words: Words | None, nodes: Names, role: str) -> bool:
        return words is not None and (
            len(_named_indices(words, nodes)) > 1
            or all(re.search(role, plain(text)) for text in words.texts)
        )

    down, across = (
        names(words, users, r"\b(user|ue)\b") - names(words, helpers, _HELPER_WORDS)
        for words in (table.labels, table.headings)
    )
    return across > down and source.order != "file"


def across_antennas(table: Table) -> str | None:
    """The devices' axis, if the words along the other one alone name antennas."""
    found = [
        along
        for along, words in (("columns", table.labels), ("rows", table.headings))
        if words and all(re.search(r"\b(ant|antenna) \d", plain(text)) for text in words.texts)
    ]
    return found[0] if len(found) == 1 else None


def antenna_order(words: Words) -> list[int]:
    for odd in outside_series(words):
        raise ScenarioError(
            f"{words.quoted(odd)} is not named like the antennas beside it; leave it out with "
            'columns or rows, or set order = "file" if it is an antenna'
        )
    return _by_number([*range(len(words.texts))], words)


def outside_series(words: Words) -> list[int]:
    """The texts without a number, where the others are a series such as g1, g2, g3."""
    stems = [" ".join(re.sub(r"\d", "", plain(text)).split()) for text in words.texts]
    series = [stem for stem, text in zip(stems, words.texts, strict=True) if re.search(r"\d", text)]
    if not words.is_certain or words.is_ordered or len(series) < 2 or len(set(series)) > 1:
        return []
    return [k for k, stem in enumerate(stems) if stem not in ("", series[0])]


def device_order(
    words: Words | None, table: Table, source: ChannelSource, names: Names
) -> list[int]:
    """The row or column of each device. `words` are those along the devices' axis."""
    file_order = list(range(len(names)))
    if source.order == "file":
        return file_order
    indices = _named_indices(words, names) if words else {}
    if len(indices) < 2:
        _refuse_order_in_notes(table, names)
    if words is None:
        return file_order
    users = [node for node in file_order if USER_LABEL in names[node] and node not in indices]
    odd = [k for k in outside_series(words) if k not in indices.values()]
    if is_guess := len(users) == len(odd) == 1:
        indices[users.pop()] = odd[0]  # As in H1, H2, U.
    rest = [k for k in file_order if k not in indices.values()]
    groups = _by_role(rest, words, len(users))
    ranked = [_by_number(group, words) for group in groups]
    others = itertools.chain(*ranked)
    order = [indices[node] if node in indices else next(others) for node in file_order]
    # Numbers may be a position or an identity, and a name that is missing may be any other.
    roles = ("helper", USER_LABEL) if len(users) > 1 else ("helper",)
    numbers_tell = all(
        sorted_ == group or plain(words.texts[group[0]]).startswith(roles)
        for group, sorted_ in zip(groups, ranked, strict=True)
    )
    all_found = all(node in indices for node in file_order if set(names[node]) - {USER_LABEL})
    if (
        order == file_order
        or (numbers_tell and all_found and not is_guess)
        or source.order == "labels"
    ):
        return order
    moved = next(k for k in (*indices, *file_order) if order[k] != k)
    raise ScenarioError(
        f"{words.quoted(order[moved])} is not where the scenario's order of devices puts it; "
        'set order = "labels" to follow the labels, or order = "file" to ignore them'
    )


def _by_role(indices: list[int], words: Words, users: int) -> list[list[int]]:
    """The users' rows and then the helpers', if the labels tell them apart."""
    texts = {k: plain(words.texts[k]) for k in indices}
    called_user = [k for k in indices if re.match(rf"(\w+ )?{USER_LABEL}\b", texts[k])]
    not_helper = [k for k in indices if not re.search(_HELPER_WORDS, texts[k])]
    splits = [own for own in (called_user, not_helper) if users and 0 < len(own) < len(indices)]
    for own in splits:
        if len(own) == users:
            return [own, sorted(set(indices) - set(own))]
    if splits and users > 1:
        raise ScenarioError(
            f"{words.quoted(splits[0][-1])} is the last of {len(splits[0])} labels of users, but "
            f'the scenario has {users} to place; mend it, or set order = "file" to ignore them'
        )
    return [indices]


def _named_indices(words: Words, names: Names) -> dict[int, int]:
    """For each device that exactly one text names, that text's index."""
    texts = [plain(text) for text in words.texts[: 2 * len(names) + 2]]
    if texts in ([str(k + start) for k in range(len(texts))] for start in (0, 1)):
        return {}
    called = [(plain(name), node) for node, own in enumerate(names) for name in own if plain(name)]
    claims = {}
    for index, text in enumerate(texts):
        held = [
            (name == text, name != USER_LABEL, len(name), node)
            for name, node in called
            if name == text or (len(name) > 1 and f" {name} " in f" {text} ")
        ]
        held.sort(reverse=True)
        if held and all(other[:3] != held[0][:3] or other == held[0] for other in held):
            claims[index] = held[0]
    exact = {claim[3] for claim in claims.values() if claim[0]}
    nodes = {k: claim[3] for k, claim in claims.items() if claim[0] or claim[3] not in exact}
    counts = Counter(nodes.values())
    return {node: index for index, node in nodes.items() if counts[node] == 1}


def _by_number(indices: list[int], words: Words) -> list[int]:
    """Sorted, if the texts differ only by numbers that count from 0 or 1, as h2, h1, h3 do."""
    split = [re.split(r"(\d{1,9})", plain(words.texts[k])) for k in indices]
    varying = [part for part in zip(*split, strict=False) if len(set(part)) > 1]
    if words.is_ordered or len(varying) != 1 or not all(map(str.isdecimal, varying[0])):
        return indices
    numbers = list(map(int, varying[0]))
    if min(numbers) > 1 or sorted(numbers) != list(range(min(numbers), max(numbers) + 1)):
        return indices
    return [index for _, index in sorted(zip(numbers, indices, strict=True))]


def _refuse_order_in_notes(table: Table, names: Names) -> None:
    """A comment such as "rows: tablet, phone, user" is too loose to follow."""
    for note in table.notes if len(names) > 1 and all(names) else ():
        text = f" {plain(note.texts[0])} "
        found = [max(text.find(f" {plain(name)} ") for name in own) for own in names]
        if min(found) >= 0 and found != sorted(found):
            raise ScenarioError(
                f"{note.quoted()} lists the devices in another order than the scenario; label "
                'them in the file, or set order = "file" if they are in the scenario\'s order'
            )
