"""The keys of [channels] and [link_gains], and the file that they name."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from wpmec_pyomo.files._cells import Fits, text_grid
from wpmec_pyomo.files._disk import logger, read_text
from wpmec_pyomo.files._documents import lost_backslashes
from wpmec_pyomo.files._tables import Table, TableKeys, TableReader, Words, picked, plain
from wpmec_pyomo.files.arrays._formats import array_format, drops_trailing_axes, variables_of
from wpmec_pyomo.files.arrays._items import SHEET, choose
from wpmec_pyomo.scenario import _values as values
from wpmec_pyomo.scenario._errors import MAX_NESTING, Mistakes, ScenarioError, require_choice, shown
from wpmec_pyomo.scenario._keys import KEYS

AMPLITUDE, POWER, DECIBELS, LOSS, LOSS_DECIBELS = "amplitude", "power", "db", "loss", "loss db"
FROM_TEXT, FROM_MATLAB, FROM_OTHER = "text", "MATLAB", "other"
ALONG = ("rows", "columns")
_TABLE_KEYS = ("skip_columns", "header", "decimal")
_COMMON_KEYS = ("file", "variable", "draws_axis", "gain", "unit", "order", *ALONG)
_KEYS = {
    "channels": (*_COMMON_KEYS, *_TABLE_KEYS, "devices_along", "layout", "parts_axis", "phase"),
    "link_gains": (*_COMMON_KEYS, *_TABLE_KEYS),
}
_CHOICES = {
    "decimal": (".", ","),
    "devices_along": ALONG,
    "layout": ("pairs", "blocks", "plain"),
    "order": ("file", "labels"),
    "phase": ("deg", "rad", "none"),
    "unit": ("linear", DECIBELS, LOSS, LOSS_DECIBELS, AMPLITUDE, POWER),
}
NAMED_AXES = {"first": 0, "middle": 1, "last": -1}
AxisChoice = int | str


@dataclass(frozen=True)
class ChannelSource(TableKeys):
    """The checked keys of [channels] or [link_gains]."""

    file: str
    variable: str | None = None
    draws_axis: AxisChoice | None = None
    gain: float | None = None
    order: str | None = None
    devices_along: str | None = None
    parts_axis: AxisChoice | None = None
    phase: str | None = None

    @classmethod
    def from_table(cls, name: str, given: object) -> "ChannelSource":
        mistakes, checked = Mistakes(), {}
        table = values.read_table(given, name, _KEYS[name], mistakes)
        if "file" not in table:
            mistakes.add(f"{name}.file: missing")
        for key, value in table.items():
            with mistakes.at(f"{name}.{key}"):
                checked[key] = _option(key, value)
        if checked.get("unit") == "linear":
            checked["unit"] = AMPLITUDE if name == "channels" else POWER
        has_parts = checked.keys() & {"parts_axis", "phase"}
        if has_parts and checked.setdefault("layout", "pairs") == "plain":
            mistakes.add(f'{name}.layout: "plain" numbers have no parts or phase')
        if checked.keys() >= {"columns", "skip_columns"}:
            mistakes.add(f"{name}.skip_columns: is given together with columns; give one of them")
        mistakes.raise_any()
        return cls(**checked)

    def path(self, folder: Path) -> Path:
        path = folder / Path(self.file).expanduser()
        # A scenario written on Windows should open elsewhere too.
        return (
            folder / self.file.replace("\\", "/")
            if "\\" in self.file and not path.exists()
            else path
        )

    def warn(self, text: str) -> None:
        logger.warning("%s: %s.", self.file, text)

    def read(self, folder: Path, fits: Fits, names: Collection[str]) -> tuple[Table, str]:
        """What the file holds, and its origin. A sheet counts as FROM_TEXT."""
        reader = partial(
            TableReader, keys=self, fits=fits, names={*map(plain, names)}, set_aside=self._set_aside
        )
        if (format_name := array_format(path := self.path(folder))) is None:
            if self.variable is not None:
                raise ScenarioError("is a text file, which has no variables; remove variable")
            return reader(text_grid(read_text(path), self.decimal)).table(), FROM_TEXT
        with variables_of(path, format_name) as variables:
            name, item = choose(variables, self.variable)
            content, note = item.open(), Words([name])
        if item.kind == SHEET:
            table = reader(content).table()
            return replace(table, notes=(*table.notes, note)), FROM_TEXT
        if unused := [key for key in _TABLE_KEYS if getattr(self, key)]:
            raise ScenarioError(f"is not a text table or a sheet; remove {' and '.join(unused)}")
        for axis, key in enumerate(ALONG):
            if picks := getattr(self, key):
                if content.ndim != 2 or not content.size:
                    raise ScenarioError(f"is not a matrix, so it has no {key}; remove that key")
                numbers = dict.fromkeys(range(1, content.shape[axis] + 1), ())
                content = content.take([n - 1 for n in picked(key, picks, numbers)], axis)
        alike = tuple(other for other, found in variables.items() if found[:2] == item[:2])
        origin = FROM_MATLAB if drops_trailing_axes(format_name) else FROM_OTHER
        return Table(content, notes=(note,), neighbours=alike), origin

    def _set_aside(self, what: str) -> None:
        self.warn(f"set aside {what}; to choose for yourself, set rows or columns")


def _option(key: str, given: Any) -> Any:
    word = values.plain_key(given)
    match key:
        case "gain":
            return KEYS[key].read(given)
        case "skip_columns":
            return values.read_count(given)
        case "header":
            return values.read_flag(given)
        case "rows" | "columns":
            if not (listed := values.read_list(given) if values.is_list(given) else [given]):
                raise ScenarioError("is empty")
            return tuple(p if isinstance(p, str) else values.read_count(p, 1) for p in listed)
        case "draws_axis" | "parts_axis":
            return word if word in NAMED_AXES else _axis_number(given)
        case "file" | "variable":
            text = values.read_string(str(given) if isinstance(given, Path) else given)
            if advice := lost_backslashes(text):
                raise ScenarioError(advice)
            return text
    return require_choice("value", re.sub(r"[\s_-]+", " ", word), _CHOICES[key])


def _axis_number(given: object) -> int:
    with suppress(ScenarioError):
        if (axis := values.read_count(given, least=-MAX_NESTING)) < MAX_NESTING:
            return axis
    raise ScenarioError(
        f'expected "first", "middle", "last" or an axis counted from 0, not {shown(given)}'
    )
