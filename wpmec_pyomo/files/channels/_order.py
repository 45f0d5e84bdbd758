"""Which row or column belongs to which device, where a file names them."""

import re
from collections import Counter
from collections.abc import Sequence

from wpmec_pyomo.files.channels._source import ArrayFile
from wpmec_pyomo.files.tables._headings import Words, odd_ones, plain
from wpmec_pyomo.files.tables._table import Table
from wpmec_pyomo.scenario._errors import ScenarioError

Names = Sequence[Sequence[str]]
"""What each device is called in the scenario: its name, if it has one, and "user" for the user."""
USER = "user"
_ARE = "(are |is )?(the |an? )?"


def device_axis(table: Table, source: ArrayFile, names: Names) -> tuple[int, Words] | None:
    """The axis of a table whose words name the devices, if just one does."""

    def names_devices(words: Words) -> bool:
        texts = [plain(text) for text in words.texts]
        roles = USER in texts or all(re.search(r"\b(user|helper)\b", text) for text in texts)
        return len(set(texts)) == len(texts) > 1 and (roles or len(_places(words, names)) > 1)

    both = enumerate((table.labels, table.headings) if source.order != "file" else ())
    found = [(axis, words) for axis, words in both if words and names_devices(words)]
    return found[0] if len(found) == 1 else None


def antenna_axis(table: Table) -> tuple[int, Words] | None:
    found = [
        (axis, words)
        for axis, words in enumerate((table.labels, table.headings))
        if words and all(re.search(r"\b(ant|antenna) \d", plain(text)) for text in words.texts)
    ]
    return found[0] if len(found) == 1 else None


def antenna_order(words: Words) -> list[int]:
    for odd in odd_ones(words):
        raise ScenarioError(
            f"{words.quoted(odd)} is not named like the antennas beside it; remove its numbers, "
            'or set order = "file" if it is an antenna'
        )
    return _by_number([*range(len(words.texts))], words)


def refuse_axes_in_notes(table: Table, along: str) -> None:
    """For a square matrix, in which the counts cannot show that `along` is wrong."""
    other = "columns" if along == "rows" else "rows"
    devices = "(device|node|user|receiver)s?"
    said = rf"\b({along}? {_ARE}antennas?|{other}? {_ARE}{devices})\b(?! (row|col))"
    for note in table.notes:
        if re.search(said, plain(note.texts[0])):
            raise ScenarioError(
                f"{note.quoted()} puts the devices along the {other}; "
                f'set devices_along = "{other}", or order = "file" to ignore it'
            )


def device_order(words: Words | None, table: Table, source: ArrayFile, names: Names) -> list[int]:
    """The row or column of each device. `words` are those along the devices' axis."""
    as_filed = list(range(len(names)))
    if source.order == "file":
        return as_filed
    places = _places(words, names) if words else {}
    if len(places) < 2:
        _refuse_order_in_notes(table, names)
    if words is None:
        return as_filed
    odd = [k for k in odd_ones(words) if k not in places.values()]
    if is_guess := bool(names and USER in names[0] and 0 not in places and len(odd) == 1):
        places[0] = odd[0]  # As in H1, H2, U.
    rest = [k for k in as_filed if k not in places.values()]
    ranked = _by_number(rest, words)
    others = iter(ranked)
    order = [places[node] if node in places else next(others) for node in as_filed]
    # Numbers may be a position or an identity, and a name that is missing may be any other.
    numbers_tell = ranked == rest or plain(words.texts[rest[0]]).startswith("helper")
    all_found = all(node in places for node in as_filed if set(names[node]) - {USER})
    if (
        order == as_filed
        or (numbers_tell and all_found and not is_guess)
        or source.order == "labels"
    ):
        return order
    moved = next(k for k in (*places, *as_filed) if order[k] != k)
    raise ScenarioError(
        f"{words.quoted(order[moved])} is not where the scenario's order of devices puts it; "
        'set order = "labels" to follow the labels, or order = "file" to ignore them'
    )


def _places(words: Words, names: Names) -> dict[int, int]:
    """For each device that exactly one text names, that text's index."""
    texts = [plain(text) for text in words.texts[: 2 * len(names) + 2]]
    if texts in ([str(k + start) for k in range(len(texts))] for start in (0, 1)):
        return {}
    called = [(plain(name), node) for node, own in enumerate(names) for name in own if plain(name)]
    claims = {}
    for index, text in enumerate(texts):
        held = [
            (name == text, name != USER, len(name), node)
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
    if len(varying) != 1 or not all(map(str.isdecimal, varying[0])):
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
