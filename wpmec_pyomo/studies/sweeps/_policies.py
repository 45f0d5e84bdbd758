"""A user's own policies: loading them, sending them to workers, and running them."""

from __future__ import annotations

import sys
import traceback
from collections.abc import Callable, Mapping
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from wpmec_pyomo.files._studies import read_label
from wpmec_pyomo.physics._schemes import SCHEME_NAMES
from wpmec_pyomo.scenario._errors import ScenarioError, located, shown, suggestion
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.studies.sweeps._generators import restoring_generators, seed_generators
from wpmec_pyomo.studies.sweeps._policy_code import PolicyCode, pickled_policy
from wpmec_pyomo.studies.sweeps._scoring import Answer, read_answer

PolicyFunction = Callable[[Scenario], Any]


class Policy(NamedTuple):
    name: str
    fingerprint: str
    code: PolicyFunction | bytes
    """The function, or its pickle on the way to a worker."""

    @property
    def function(self) -> PolicyFunction:
        return _unpickled(self.name, self.code) if isinstance(self.code, bytes) else self.code

    def pickled(self) -> Policy:
        try:
            return self._replace(code=pickled_policy(self.code))
        except Exception as error:
            raise ScenarioError(
                f"the policy {self.name} cannot be sent to workers ({error}); "
                "make that object inside the function, or use one worker"
            ) from None


@lru_cache(maxsize=8)
def _unpickled(name: str, code: bytes) -> PolicyFunction:
    import cloudpickle

    try:
        return cloudpickle.loads(code)[1]
    except Exception as error:
        raise ScenarioError(
            f"a worker cannot load the policy {name} ({type(error).__name__}: {error}); "
            "install the same Python and packages everywhere"
        ) from None


def read_policies(given: object) -> dict[str, Policy]:
    """Check the argument `policies` of a sweep."""
    if not isinstance(given, Mapping):
        raise ScenarioError(
            f"policies: expected a mapping of names to functions, not {shown(given)}"
        )
    for name, function in given.items():
        with located(f"policies: {shown(name)}"):
            if all(part.strip() in SCHEME_NAMES for part in read_label(name).split("+")):
                raise ScenarioError("is the name of a scheme; choose another")
            if not callable(function):
                raise ScenarioError(f"expected a function of a scenario, not {shown(function)}")
    return {name: Policy(name, PolicyCode(code).fingerprint, code) for name, code in given.items()}


def load_policies(references: list[str]) -> dict[str, PolicyFunction]:
    """The functions that references of the form FILE.py:FUNCTION name."""
    modules: dict[str, ModuleType] = {}
    policies = {}
    for reference in references:
        file, _, name = reference.rpartition(":")
        with located(f"--policy {reference}"):
            if not file or not name.isidentifier():
                raise ScenarioError("expected FILE.py:FUNCTION")
            if name in policies:
                raise ScenarioError(f"there is a policy named {name} already")
            if file not in modules:
                modules[file] = _run_file(Path(file), f"wpmec_policy_{len(modules)}")
            offered = {key: item for key, item in vars(modules[file]).items() if callable(item)}
            if name not in offered:
                hint = f"; {suggestion(name, offered)}" if offered else ""
                raise ScenarioError(f"the file has no function {name}{hint}")
            policies[name] = offered[name]
    return policies


def _run_file(path: Path, name: str) -> ModuleType:
    """Run a file as Python runs a script, which may import its neighbours, but not as main."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise ScenarioError(f"cannot be read: {error.strerror}") from None
    sys.modules[name] = module = ModuleType(name)
    module.__file__ = file = str(path.resolve())
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.insert(0, folder)
    try:
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        where = "".join([f"line {f.lineno}: " for f in frames if f.filename == file][-1:])
        raise ScenarioError(f"{where}{type(error).__name__}: {error}") from None
    return module


def run_policy(
    policy: Policy, seed: int | None, draws: range, scenarios: list[Scenario]
) -> tuple[dict[int, Answer], str]:
    """The answer at each position where the policy did not fail, and its first failure."""
    function, answers, failure = policy.function, {}, ""
    with restoring_generators():
        for row, (number, scenario) in enumerate(zip(draws, scenarios, strict=True)):
            # Seeded for each draw, so that a random policy gives the same rows on any worker.
            seed_generators(seed, number)
            try:
                given = function(scenario)
                try:
                    answers[row] = read_answer(given, scenario)
                except ScenarioError as error:  # Our own traceback would not help its author.
                    failure = failure or f"draw {number}: {error}"
            except (Exception, SystemExit) as error:
                failure = failure or f"draw {number}:\n{_traceback(error)}"
    return answers, failure


def _traceback(error: BaseException) -> str:
    """The traceback from the policy down, with the file names that pickling has removed."""
    steps = list(traceback.walk_tb(error.__traceback__))
    report = traceback.TracebackException.from_exception(error, lookup_lines=False)
    for entry, (frame, _) in zip(report.stack, steps, strict=False):
        if entry.filename.startswith("<"):
            entry.filename = frame.f_globals.get("__file__", entry.filename)
    report.stack[:] = [entry for entry in report.stack if entry.filename != __file__]
    return "".join(report.format()).rstrip()
