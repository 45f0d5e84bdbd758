"""A user's own policies: loading them, fingerprinting their code, sending and running them."""

from __future__ import annotations

import dis
import hashlib
import random
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from wpmec_pyomo.physics._allocation import Allocation, require_fit
from wpmec_pyomo.physics._schemes import SCHEME_NAMES
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.scenario._errors import ScenarioError, located, shown, suggestion
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._values import read_name

PolicyFunction = Callable[[Scenario], Any]
_SOLVER_PLUGINS = ("pyomo.environ", "wpmec_pyomo.plugins")
_LIBRARIES = (Path(sysconfig.get_path("stdlib")), Path(__file__).parents[2])
_PLAIN = (str, bytes, int, float, complex, range, Path, np.generic, type(None))
_NAMED = (type, FunctionType, BuiltinFunctionType, np.ufunc)
# From a policy's fingerprint after it has run, to the one that it had before.
_ORIGINAL_FINGERPRINTS: dict[str, str] = {}


class Policy(NamedTuple):
    name: str
    fingerprint: str
    code: PolicyFunction | bytes
    """The function, or its pickle on the way to a worker."""

    @property
    def function(self) -> PolicyFunction:
        return _unpickled(self.name, self.code) if isinstance(self.code, bytes) else self.code

    def pickled(self) -> Policy:
        """The policy with all of its author's code in a pickle, as a worker lacks their files."""
        import cloudpickle

        modules = [
            sys.modules[name]
            for name in PolicyCode(self.code).modules
            - set(cloudpickle.list_registry_pickle_by_value())
            if name in sys.modules
        ]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            # The top of the author's file does not run again, but may have registered solvers.
            imports = [sys.modules[name] for name in _SOLVER_PLUGINS if name in sys.modules]
            return self._replace(code=cloudpickle.dumps((imports, self.code)))
        except Exception as error:
            raise ScenarioError(
                f"the policy {self.name} cannot be sent to workers ({error}); "
                "make that object inside the function, or use one worker"
            ) from None
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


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
            if read_name(name).strip() != name or name[:1] in ("", "=", "+", "-", "@"):
                raise ScenarioError("a name must not start like a formula, or be or end in a space")
            if all(part.strip() in SCHEME_NAMES for part in name.split("+")):
                raise ScenarioError("is the name of a scheme; choose another")
            if name == "nan":
                raise ScenarioError("would read as a missing value; choose another name")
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
) -> tuple[dict[int, Allocation], str]:
    """The allocation at each position where the policy did not fail, and its first traceback."""
    function, allocations, failure = policy.function, {}, ""
    with _restoring_random_state():
        for row, (number, scenario) in enumerate(zip(draws, scenarios, strict=True)):
            # Seeded for each draw, so that a random policy gives the same rows on any worker.
            random.seed(f"{seed} {number}")
            np.random.seed(random.getrandbits(32))  # noqa: NPY002
            try:
                allocations[row] = _allocation_of(function(scenario), scenario)
            except (Exception, SystemExit) as error:
                failure = failure or f"draw {number}:\n{_traceback(error)}"
    return allocations, failure


def _allocation_of(answer: object, scenario: Scenario) -> Allocation:
    allocation = answer.allocation if isinstance(answer, Solution) else answer
    if not isinstance(allocation, Allocation):
        raise ScenarioError(f"it returned {type(answer).__name__}, not an Allocation or a Solution")
    require_fit(allocation, scenario)
    return allocation


def _traceback(error: BaseException) -> str:
    """The traceback from the policy down, with the file names that pickling has removed."""
    steps = list(traceback.walk_tb(error.__traceback__))
    report = traceback.TracebackException.from_exception(error, lookup_lines=False)
    for entry, (frame, _) in zip(report.stack, steps, strict=False):
        if entry.filename.startswith("<"):
            entry.filename = frame.f_globals.get("__file__", entry.filename)
    report.stack[:] = [entry for entry in report.stack if entry.filename != __file__]
    return "".join(report.format()).rstrip()


@contextmanager
def _restoring_random_state() -> Iterator[None]:
    """Leave Python's and NumPy's global generators as they were."""
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])  # noqa: NPY002


class PolicyCode:
    """Walks a policy's code, and the code and data of its author's that it names, to hash them.

    The bytecode counts, not the text. So a comment, or another function in the same file, changes
    nothing, and a function that was typed at a prompt has a fingerprint too.
    """

    def __init__(self, policy: object) -> None:
        self.modules: set[str] = set()
        """The names of the author's modules that the policy reaches."""
        self._hash = hashlib.sha256()
        self._seen: dict[int, tuple[int, object]] = {}
        # The policy itself counts even if its author has installed it.
        self._policy_module = getattr(getattr(policy, "func", policy), "__module__", None)
        stack = [policy]
        while stack:
            stack += reversed(self._visit(stack.pop()))
        found = self._hash.hexdigest()
        self.fingerprint = _ORIGINAL_FINGERPRINTS.get(found, found)

    def _visit(self, thing: Any) -> list[Any]:
        """Hash a plain value, or return what a compound one holds."""
        if isinstance(thing, _PLAIN):
            self._hash.update(ascii(thing).encode() + b",")
        elif isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
            self._hash.update(f"{thing.dtype}{thing.shape}".encode() + thing.tobytes())
        elif id(thing) in self._seen:
            return [f"as {self._seen[id(thing)][0]}"]
        else:
            if not isinstance(thing, tuple | frozenset | CodeType):  # Python may share equal ones.
                self._seen[id(thing)] = len(self._seen), thing
            contents = self._contents(thing)
            return [len(contents), *contents]
        return []

    def _contents(self, thing: Any) -> list[Any]:
        match thing:
            case list() | tuple():
                return list(thing)
            case dict():
                return list(thing.items())
            case set() | frozenset():
                return sorted(ascii(item) for item in thing if isinstance(item, _PLAIN))
            case CodeType():
                return [thing.co_code, thing.co_names, thing.co_consts]
            case FunctionType() if self._is_own(thing.__module__):
                return [
                    thing.__code__,
                    thing.__defaults__,
                    thing.__kwdefaults__,
                    *self._references(thing),
                ]
            case MethodType():
                return [thing.__func__, thing.__self__]
            case partial():
                return [thing.func, thing.args, thing.keywords]
            case property():
                return [thing.fget]
            case ModuleType():
                return [None if self._is_own(thing.__name__) else thing.__name__]
            case Scenario():
                return [thing.to_dict()]
            case type() if self._is_own(thing.__module__):
                own = [(k, v) for k, v in vars(thing).items() if callable(v) or k[:2] != "__"]
                return [thing.__bases__, *own]
        if self._is_own(type(thing).__module__):
            return [type(thing), object.__getstate__(thing)]
        # Of a library's object only the name counts, and the function that it wraps.
        known = thing if isinstance(thing, _NAMED) else type(thing)
        return [known.__name__, getattr(thing, "__dict__", {}).get("__wrapped__")]

    def _references(self, function: FunctionType) -> list[Any]:
        """What it closes over, its globals, and what it may take from the author's modules."""
        code, found = function.__code__, []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # The variable has no value yet.
                found.append(cell.cell_contents)
        found += _look_up(function.__globals__, _names(code, "LOAD_GLOBAL", "LOAD_NAME"))
        opened = set()
        for thing in found:
            if (
                isinstance(thing, ModuleType)
                and thing not in opened
                and self._is_own(thing.__name__)
            ):
                opened.add(thing)
                found += _look_up(vars(thing), _names(code, "LOAD_ATTR", "LOAD_METHOD"))
        return found

    def _is_own(self, name: str | None) -> bool:
        """Whether a module is the author's, not a library's. If so, it is added to `modules`."""
        module = sys.modules.get(name or "")
        if module is None or name == "__main__":
            return True
        file = Path(getattr(module, "__file__", None) or _LIBRARIES[0])
        is_installed = {"site-packages", "dist-packages"} & set(file.parts)
        if is_installed or any(map(file.is_relative_to, _LIBRARIES)):
            return name == self._policy_module
        self.modules.add(module.__name__)
        return True


def _names(code: CodeType, *operations: str) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname in operations)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant, *operations)


def _look_up(namespace: Mapping[str, Any], names: Iterator[str]) -> list[Any]:
    return [namespace[name] for name in names if name in namespace and name[:2] != "__"]


@contextmanager
def stable_fingerprint(policy: Policy) -> Iterator[None]:
    """Keep the fingerprint if the policy changes its own data as it runs, as a cache does."""
    try:
        yield
    finally:
        _ORIGINAL_FINGERPRINTS[PolicyCode(policy.code).fingerprint] = policy.fingerprint
