"""What a scheme or a policy makes of a run of draws, as arrays."""

import random
import traceback
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wpmec_pyomo.methods._arrays import ArraySolution, solve_arrays
from wpmec_pyomo.methods._solve import solve_each
from wpmec_pyomo.methods._tasks import meet_task, meet_tasks
from wpmec_pyomo.physics._allocation import Allocation, require_fit
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.proof._scoring import Given, Scores, score
from wpmec_pyomo.results._record import FAILED, INACCURATE, OPTIMAL
from wpmec_pyomo.results._settings import TIGHTEST_TOLERANCE, Settings
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.scenario._description import Description
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.scenario._scenario import Scenario, draw
from wpmec_pyomo.scenario._task import BLOCK_DURATION, Task
from wpmec_pyomo.scenario._values import Array
from wpmec_pyomo.studies.sweeps._parts import NODE_COLUMNS, SUBOPTIMAL, TRIMMED
from wpmec_pyomo.studies.sweeps._policies import Policy


class Answers(NamedTuple):
    columns: tuple[Array, ...]
    """As in BITS_COLUMNS or TASK_COLUMNS."""
    nodes: Array
    """Draws × nodes × NODE_COLUMNS."""
    failure: str = ""


class Drawn:
    """A run of draws, in each form that is asked for."""

    def __init__(self, description: Description, draws: range) -> None:
        self.description, self.draws = description, draws
        (self.template,) = draw(description, draws[:1])
        self.arrays = description.channels(draws)

    @cached_property
    def scenarios(self) -> list[Scenario]:
        return draw(self.description, self.draws)

    @cached_property
    def batch(self) -> Batch:
        return Batch.of(self.template).with_channels(*self.arrays)


def of_scheme(drawn: Drawn, settings: Settings) -> Answers:
    names = ("status", "total_bits", "upper_bound", "gap")
    if settings.method == "dual":
        found = solve_arrays(drawn.template, *drawn.arrays, settings.scheme, settings.tolerance)
        columns = [getattr(found, name) for name in names]
        nodes = _node_table(found, drawn.template.block_duration)
    else:
        solved = solve_each(drawn.scenarios, settings)
        columns = [np.array([getattr(one, name) for one in solved]) for name in names]
        nodes = np.array([_node_rows(one) for one in solved])
    return Answers((*columns, nodes[:, 0, 0]), nodes)


def of_task(drawn: Drawn, task: Task, settings: Settings) -> Answers:
    """Where no allocation meets the task, the least value is infinite and the bits are NaN."""
    asked, durations = (settings.scheme, settings.tolerance), drawn.template.block_duration
    if settings.method == "dual":
        status, least, bound, found = meet_tasks(drawn.template, *drawn.arrays, task, *asked)
        nodes = _node_table(found, least if task.least == BLOCK_DURATION else durations)
    else:
        met = [
            meet_task(s, *task, settings.method, settings.solver, *asked) for s in drawn.scenarios
        ]
        names = ("status", "value", "lower_bound")
        status, least, bound = (np.array([getattr(one, name) for one in met]) for name in names)
        nodes = np.array([_node_rows(one.solution) for one in met])
    with np.errstate(invalid="ignore"):
        gap = (least - bound) / np.where(least > 0, least, 1.0)
    bits = np.where(np.isfinite(least), nodes[..., 0].sum(axis=1), np.nan)
    return Answers((status, least, bound, gap, bits), nodes)


def of_policy(drawn: Drawn, policy: Policy, tolerance: float) -> Answers:
    """Each allocation is trimmed until it is feasible, and held against a tight bound."""
    count, node_count, _ = drawn.arrays[0].shape
    allocations, failure = _run_policy(drawn, policy)
    (claimed, bits), failed = np.zeros((2, count)), np.ones(count, bool)
    nodes = np.zeros((count, node_count, len(NODE_COLUMNS)))
    alike = defaultdict(list)
    for row, given in allocations.items():
        alike[given.factor is not None and given.factor.shape].append(row)
    for rows in alike.values():
        scores = score(drawn.batch.take(rows), _stacked([allocations[row] for row in rows]))
        nodes[rows] = _node_table(scores, drawn.template.block_duration)
        claimed[rows], bits[rows], failed[rows] = scores.total_bits, scores.feasible_bits, False
    accuracy = max(tolerance / 1000, TIGHTEST_TOLERANCE)
    optimum = solve_arrays(drawn.template, *drawn.arrays, JOINT, accuracy)
    bound = optimum.upper_bound
    gap = (bound - bits) / np.where(bound > 0, bound, 1.0)
    statuses = {
        FAILED: failed,
        INACCURATE: ~(optimum.gap <= tolerance),
        TRIMMED: bits < claimed * (1 - tolerance),
        OPTIMAL: gap <= tolerance,
    }
    status = np.select(list(statuses.values()), list(statuses), SUBOPTIMAL)
    return Answers((status, bits, bound, gap, nodes[:, 0, 0]), nodes, failure)


def _run_policy(drawn: Drawn, policy: Policy) -> tuple[dict[int, Given], str]:
    """The allocations of the rows on which it did not fail, and its first traceback."""
    function, allocations, failure = policy.function, {}, ""
    with _own_random_state():
        for row, (number, scenario) in enumerate(zip(drawn.draws, drawn.scenarios, strict=True)):
            random.seed(f"{drawn.description.seed} {number}")
            np.random.seed(random.getrandbits(32))  # noqa: NPY002
            try:
                allocations[row] = Given.of(_allocation_of(function(scenario), scenario))
            except (Exception, SystemExit) as error:
                failure = failure or f"draw {number}:\n{_traceback(error)}"
    return allocations, failure


def _traceback(error: BaseException) -> str:
    """From the policy down. Code that was sent to a worker has lost the name of its file."""
    steps = list(traceback.walk_tb(error.__traceback__))
    report = traceback.TracebackException.from_exception(error, lookup_lines=False)
    for shown, (frame, _) in zip(report.stack, steps, strict=False):
        if shown.filename.startswith("<"):
            shown.filename = frame.f_globals.get("__file__", shown.filename)
    report.stack[:] = [shown for shown in report.stack if shown.filename != __file__]
    return "".join(report.format()).rstrip()


@contextmanager
def _own_random_state() -> Iterator[None]:
    """The global generators are seeded for each draw, so that a random policy is repeatable."""
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])  # noqa: NPY002


def _allocation_of(answer: object, scenario: Scenario) -> Allocation:
    allocation = answer.allocation if isinstance(answer, Solution) else answer
    if not isinstance(allocation, Allocation):
        raise ScenarioError(f"it returned {type(answer).__name__}, not an Allocation or a Solution")
    require_fit(allocation, scenario)
    return allocation


def _stacked(allocations: list[Given]) -> Given:
    fields = zip(*allocations, strict=True)
    return Given._make(None if field[0] is None else np.concatenate(field) for field in fields)


def _node_table(found: ArraySolution | Scores, durations: Array | float) -> Array:
    table = np.zeros((*found.bits.shape, len(NODE_COLUMNS)))
    table[..., 0], table[:, 1:, 1:4], table[:, 0, 2] = found.bits, found.slots, durations
    table[..., 4], table[..., 5] = found.harvested_energy, found.spent_energy
    return table


def _node_rows(solution: Solution) -> Array:
    slots = np.vstack([(0, solution.scenario.block_duration, 0), solution.slots])
    spent = solution.computing_energy + solution.transmit_energy
    return np.column_stack([solution.bits, slots, solution.harvested_energy, spent])
