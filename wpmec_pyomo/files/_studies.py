"""Study files: a scenario with a [sweep] table, read into a point for each value and curve."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from wpmec_pyomo.files import _parameters as parameters
from wpmec_pyomo.files._parameters import TASK_BITS, Value
from wpmec_pyomo.files._scenarios import ScenarioDocument, Source
from wpmec_pyomo.physics._schemes import JOINT, PAPER_SCHEMES, SCHEME_NAMES, scheme_named
from wpmec_pyomo.results._settings import read_tolerance
from wpmec_pyomo.scenario import _values as values
from wpmec_pyomo.scenario._description import Description
from wpmec_pyomo.scenario._errors import (
    MAX_DRAWS,
    MAX_SWEEP_VALUES,
    Mistakes,
    ScenarioError,
    located,
    require_at_most,
    shown,
)
from wpmec_pyomo.scenario._keys import FILE_TABLES, SUM
from wpmec_pyomo.scenario._scenario import Task, read_task, task_bits
from wpmec_pyomo.scenario._values import Tables

VALUE, CURVE = "value", "curve"
_AXIS_KEYS = ("parameter", "values")
_SWEEP_KEYS = (*_AXIS_KEYS, "curves", "draws", "schemes", "labels", "method", "solver", "tolerance")
# Listed first, one of these stays first, because policies are then scored against it.
_SEARCHED = ("binary", "paired")
_PATHS = {VALUE: "sweep", CURVE: "sweep.curves"}


class Axis(NamedTuple):
    """A varied key, its values as they were typed, and the unit in which to show them."""

    parameter: str
    given: list[Any]
    unit: str


class Point(NamedTuple):
    """One combination of a study's value and curve."""

    values: dict[str, Value]
    """On each of the study's axes, in SI units."""
    typed: dict[str, Value]
    """The same, in the unit of each axis."""
    task: Task | None
    describe: Callable[[], Description]
    """A description is not kept, because each may hold its own copy of a channel file."""
    users: int | None
    objective: str
    """Such as "max-min" or "weighted sum"."""

    @property
    def label(self) -> str:
        """How the point's rows begin."""
        return "".join(f"{value}," for value in self.values.values())


@dataclass(frozen=True, eq=False)
class Study:
    """A checked study file."""

    axes: dict[str, Axis]
    """Under the names of their columns, VALUE and CURVE. A study may lack either or both."""
    points: tuple[Point, ...]
    draws: int
    schemes: tuple[str, ...] = PAPER_SCHEMES
    labels: dict[str, str] = field(default_factory=dict)
    """What legends call some schemes or policies."""
    method: str | None = None
    solver: str | None = None
    tolerance: float | None = None
    label: str = ""
    """The file's name, for messages."""

    @property
    def least(self) -> str | None:
        """The key whose least value is sought, in a study of tasks."""
        task = self.points[0].task
        return task.least if task else None

    @property
    def has_objective(self) -> bool:
        """Whether the tables hold an objective beside the total bits."""
        return not self.least and bool(self.points[0].users)

    @property
    def reference(self) -> str:
        """The scheme that policies are scored against."""
        return self.schemes[0] if self.schemes[0] in _SEARCHED else JOINT


def load_study(source: Source, draws: int | None = None, seed: int | None = None) -> Study:
    document = ScenarioDocument(source)
    with located(document.label):
        return _study(document, draws, seed)


def _study(document: ScenarioDocument, draws: int | None, seed: int | None) -> Study:
    mistakes = Mistakes()
    table = values.read_table(document.top().get("sweep", {}), "sweep", _SWEEP_KEYS, mistakes)
    if draws is not None:
        table["draws"] = draws
    axes = _axes(table, mistakes)
    read: dict[str, Any] = {}
    for key, given in table.items():
        if key not in (*_AXIS_KEYS, "curves"):
            with mistakes.at(f"sweep.{key}"):
                read[key] = _entry(key, given)
    points: dict[str, Point] = {}
    recorded = None
    for chosen in product(*(axis.given for axis in axes.values())):
        with mistakes.at():
            point, recorded = _point(document, seed, axes, dict(zip(axes, chosen, strict=True)))
            if points.setdefault(point.label, point) is not point:
                raise ScenarioError(f"sweep: {' with '.join(map(shown, chosen))} is given twice")
    if "draws" not in table and not recorded:
        needs = "a study needs [sweep] with parameter, values and draws, or with draws alone"
        mistakes.add("sweep.draws: missing" if table else f"sweep.parameter: missing; {needs}")
    elif recorded and read.setdefault("draws", recorded) > recorded:
        mistakes.add(f"sweep.draws: is {read['draws']}, but the file records only {recorded}")
    mistakes.raise_any()
    return Study(axes, tuple(points.values()), **read, label=document.label)


def _axes(table: dict[str, Any], mistakes: Mistakes) -> dict[str, Axis]:
    tables, axes = {}, {}
    if any(key in table for key in _AXIS_KEYS):
        tables[VALUE] = table
    if "curves" in table:
        tables[CURVE] = values.read_table(table["curves"], _PATHS[CURVE], _AXIS_KEYS, mistakes)
    for column, own in tables.items():
        with mistakes.at():
            axes[column] = _axis(own, column)
    if len({axis.parameter for axis in axes.values()}) < len(axes):
        mistakes.add(f"sweep.curves.parameter: {axes.pop(CURVE).parameter} is swept already")
    with located("sweep.curves"):
        count = math.prod(len(axis.given) for axis in axes.values())
        require_at_most(count, MAX_SWEEP_VALUES, "values over all curves")
    return axes


def _axis(table: dict[str, Any], column: str) -> Axis:
    path, mistakes = _PATHS[column], Mistakes()
    for key in _AXIS_KEYS:
        if key not in table:
            mistakes.add(f"{path}.{key}: missing; parameter and values go together")
    mistakes.raise_any()
    with mistakes.at(f"{path}.parameter"):
        parameter = parameters.read_parameter(table["parameter"])
    with mistakes.at(f"{path}.values"):
        listed = _filled_list(table["values"])
    mistakes.raise_any()
    for given in listed:
        with mistakes.at(f"{path}.values: {shown(given)}"):
            value = parameters.read_value(parameter, given)
            if column == VALUE and (isinstance(value, str) or value == math.inf):
                raise ScenarioError("has no place on an axis, but may be one of the curves")
    mistakes.raise_any()
    return Axis(parameter, listed, parameters.typed_unit(parameter, listed))


def _point(
    document: ScenarioDocument, seed: int | None, axes: dict[str, Axis], chosen: dict[str, Any]
) -> tuple[Point, int | None]:
    """The point at the chosen values, and the number of draws that its files record."""

    def change(top: Tables, is_before_files: bool) -> None:
        for column in sorted(axes, key=lambda c: parameters.precedence(axes[c].parameter)):
            if axes[column].parameter.startswith(FILE_TABLES) == is_before_files:
                with located(f"{_PATHS[column]}.parameter"):
                    parameters.assign(axes[column].parameter, chosen[column], top)

    stages = {"before_files": True, "after_files": False}
    changes = {stage: partial(change, is_before_files=flag) for stage, flag in stages.items()}
    describe = partial(document.describe, seed=seed, **changes)
    description = describe()
    in_si, typed, top = {}, {}, document.top()
    for column, (parameter, _, unit) in axes.items():
        in_si[column] = parameters.read_value(parameter, chosen[column], description.bandwidth)
        typed[column] = parameters.in_unit(parameter, in_si[column], unit, description.bandwidth)
        if parameter == TASK_BITS:
            parameters.assign(parameter, chosen[column], top)
    task = read_task(top["task"]) if "task" in top else None
    if task:
        with located("task.bits"):
            task_bits(task, description)
    for column, axis in axes.items():
        if task and axis.parameter == task.least:
            raise ScenarioError(
                f"{_PATHS[column]}.parameter: {task.least} has no effect, as [task] seeks its "
                f"least value; vary {TASK_BITS} or another key"
            )
    point = Point(in_si, typed, task, describe, description.users, _objective(description))
    return point, description.recorded_draws


def _objective(description: Description) -> str:
    is_weighted = any(node.weight is not None for node in description.nodes)
    return "weighted " * is_weighted + (description.objective or SUM)


def read_label(given: object) -> str:
    """A name for a line, which a spreadsheet must not take for a formula or a missing value."""
    if (name := values.read_name(given)).strip() != given or name[:1] in ("", "=", "+", "-", "@"):
        raise ScenarioError("a name must not start like a formula, or be or end in a space")
    if name == "nan":
        raise ScenarioError("would read as a missing value; choose another name")
    return name


def _filled_list(given: object) -> list[Any]:
    if not (listed := values.read_list(given)):
        raise ScenarioError("is empty")
    require_at_most(len(listed), MAX_SWEEP_VALUES, "values")
    return listed


def _entry(key: str, given: Any) -> Any:
    match key:
        case "draws":
            require_at_most(count := values.read_count(given, least=1), MAX_DRAWS, "draws")
            return count
        case "tolerance":
            return read_tolerance(given)
        case "labels":
            if not isinstance(given, Mapping):
                raise ScenarioError('expected a table such as { joint = "Proposed" }')
            return {values.read_string(name): read_label(text) for name, text in given.items()}
        case "schemes":
            words = (values.plain_key(name).replace("_", "-") for name in _filled_list(given))
            names = [scheme_named(word).name for word in words]
            leading = [name for name in names[:1] if name in _SEARCHED]
            return tuple(dict.fromkeys(leading + sorted(names, key=_scheme_order)))
    return values.read_string(given)


def _scheme_order(name: str) -> tuple[int, list[int]]:
    return name.count("+"), [SCHEME_NAMES.index(part) for part in name.split("+")]
