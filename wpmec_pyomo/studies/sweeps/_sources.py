"""A fingerprint of what a policy runs: its code, and its author's code and data that it names.

The compiled code counts, not the text. So a comment, or another function in the same file,
changes nothing, and a function that was typed at a prompt has a fingerprint too.
"""

import dis
import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from wpmec_pyomo.scenario._scenario import Scenario

_LIBRARIES = (Path(sysconfig.get_path("stdlib")), Path(__file__).parents[2])
_PLAIN = (str, bytes, int, float, complex, range, Path, np.generic, type(None))
_NAMED = (type, FunctionType, BuiltinFunctionType, np.ufunc)
_BEFORE_RUNNING: dict[str, str] = {}


class Source:
    def __init__(self, policy: object) -> None:
        self.modules: set[str] = set()
        """The names of the author's modules that the policy reaches."""
        self._hash = hashlib.sha256()
        self._seen: dict[int, tuple[int, object]] = {}
        # The policy itself counts even if its author has installed it.
        self._home = getattr(getattr(policy, "func", policy), "__module__", None)
        waiting = [policy]
        while waiting:
            waiting += reversed(self._visit(waiting.pop()))
        found = self._hash.hexdigest()
        self.fingerprint = _BEFORE_RUNNING.get(found, found)

    def _visit(self, thing: Any) -> list[Any]:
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
                    *self._named(thing),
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

    def _named(self, function: FunctionType) -> list[Any]:
        """What it closes over, its globals, and what it may take from the author's modules."""
        code, found = function.__code__, []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # The variable has no value yet.
                found.append(cell.cell_contents)
        found += _picked(function.__globals__, _names(code, "LOAD_GLOBAL", "LOAD_NAME"))
        opened = set()
        for thing in found:
            if (
                isinstance(thing, ModuleType)
                and thing not in opened
                and self._is_own(thing.__name__)
            ):
                opened.add(thing)
                found += _picked(vars(thing), _names(code, "LOAD_ATTR", "LOAD_METHOD"))
        return found

    def _is_own(self, name: str | None) -> bool:
        module = sys.modules.get(name or "")
        if module is None or name == "__main__":
            return True
        file = Path(getattr(module, "__file__", None) or _LIBRARIES[0])
        is_installed = {"site-packages", "dist-packages"} & set(file.parts)
        if is_installed or any(map(file.is_relative_to, _LIBRARIES)):
            return name == self._home
        self.modules.add(module.__name__)
        return True


def _names(code: CodeType, *operations: str) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname in operations)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant, *operations)


def _picked(namespace: Mapping[str, Any], names: Iterator[str]) -> list[Any]:
    return [namespace[name] for name in names if name in namespace and name[:2] != "__"]


@contextmanager
def running(policy: object, fingerprint: str) -> Iterator[None]:
    """What a policy does to its own data as it runs, such as filling a cache, is no change."""
    try:
        yield
    finally:
        _BEFORE_RUNNING[Source(policy).fingerprint] = fingerprint
