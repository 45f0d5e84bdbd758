"""The code and data of its author's that a policy reaches: their fingerprint, and their pickle."""

import dis
import hashlib
import io
import sys
import sysconfig
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, lru_cache, partial
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.metadata import distributions
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.studies.sweeps._generators import pickled_by_reference

_SOLVER_PLUGINS = ("pyomo.environ", "wpmec_pyomo.plugins")
_LIBRARIES = (Path(sysconfig.get_path("stdlib")), Path(__file__).parents[2])
_PLAIN = (str, bytes, int, float, complex, range, Path, np.generic, type(None))
_COMPILED = tuple(EXTENSION_SUFFIXES)
_CACHED: Any = type(cache(len))
_NAMED = (type, FunctionType, BuiltinFunctionType, np.ufunc)
# From a policy's fingerprint after it has run, to the one that it had before.
_ORIGINAL_FINGERPRINTS: dict[str, str] = {}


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
        self.policy_module = getattr(getattr(policy, "func", policy), "__module__", None)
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
        if _is_installed(module.__name__, file):
            return name == self.policy_module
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
def stable_fingerprint(policy: object, fingerprint: str) -> Iterator[None]:
    """Keep the fingerprint if the policy changes its own data as it runs, as a cache does."""
    try:
        yield
    finally:
        _ORIGINAL_FINGERPRINTS[PolicyCode(policy).fingerprint] = fingerprint


def _is_installed(name: str, file: Path) -> bool:
    """Whether a module is compiled, or was put in its folder by an installer."""
    if {"site-packages", "dist-packages"} & set(file.parts) or file.name.endswith(_COMPILED):
        return True
    depth = name.count(".") + (file.stem == "__init__")
    roots = file.parents[depth : depth + 1]
    return any(map(file.is_relative_to, _LIBRARIES)) or any(file in _installed_in(r) for r in roots)


@cache
def _installed_in(folder: Path) -> frozenset[Path]:
    """An editable install has no RECORD beside its source, which so stays its author's."""
    found = (each for each in distributions(path=[str(folder)]) if each.read_text("RECORD"))
    return frozenset(folder / file for each in found for file in each.files or ())


def pickled_policy(policy: object) -> bytes:
    """A pickle that holds the author's code, as a worker lacks their files.

    If that cannot be made, the worker imports all modules but the policy's own. One of those may be
    a library that was merely copied to its folder, and holds a lock or a handle.
    """
    code = PolicyCode(policy)
    # The top of the author's file does not run again, but may have registered solvers.
    contents = [sys.modules[name] for name in _SOLVER_PLUGINS if name in sys.modules], policy
    try:
        return _pickled_by_value(contents, code.modules)
    except Exception:
        return _pickled_by_value(contents, code.modules & {code.policy_module})


def _pickled_by_value(contents: object, modules: Collection[str]) -> bytes:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, thing: Any) -> Any:
            # A cached function is pickled by its name, whatever module it is in.
            if isinstance(thing, _CACHED) and thing.__module__ in (*hidden, "__main__"):
                return _cached, (thing.__wrapped__, thing.cache_parameters())
            return pickled_by_reference(thing) or super().reducer_override(thing)

    # Cloudpickle, and the copy of it that Numba uses, send by value what is not in sys.modules.
    packages = tuple(f"{name}." for name in modules)
    hidden = {n: sys.modules.pop(n) for n in list(sys.modules) if f"{n}.".startswith(packages)}
    try:
        Pickler(stream := io.BytesIO()).dump(contents)
    finally:
        sys.modules.update(hidden)
    return stream.getvalue()


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return lru_cache(**parameters)(function)
