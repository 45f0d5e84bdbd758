"""Compile kernels with Numba, and keep them in its cache. Importing this imports Numba."""

import gc
import hashlib
import logging
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import extending
from numba.core import codegen, compiler, event

from wpmec_pyomo._interrupts import HeldInterrupt
from wpmec_pyomo._progress import Progress
from wpmec_pyomo.numerics import _jit

logger = logging.getLogger("wpmec_pyomo")
# No fused multiply-adds and no reordering, so that the digits are the interpreter's. Counting
# references to arrays would cost more than the arithmetic on a 4 × 4 matrix. A function inherits
# any option that it does not state, and is compiled again for each set of options.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False, "forceinline": False}
_ONE_AT_A_TIME = threading.RLock()
_registered: set[Callable[..., Any]] = set()
_dispatchers: list[Any] = []
"""They own what the machine code refers to."""


class _NotCachedError(Exception):
    pass


class _Listener(event.Listener):
    """Calls a function whenever an event of Numba's starts in this thread."""

    def __init__(self, function: Callable[[], None]) -> None:
        self.function, self.thread = function, threading.get_ident()

    def on_start(self, _: object) -> None:
        if threading.get_ident() == self.thread:
            self.function()

    def on_end(self, _: object) -> None:
        pass


def load(kernels: Sequence[_jit.Kernel], may_compile: bool) -> None:
    """Give each kernel its machine code, unless that is not cached and may not be compiled."""
    if numba.config.DISABLE_JIT:
        return
    with _ONE_AT_A_TIME, warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("ignore", numba.NumbaWarning)
        compiling: list[None] = []

        def on_compile() -> None:
            """Numba raises this event only when its cache has nothing."""
            if not may_compile:
                raise _NotCachedError
            if not compiling:
                compiling.append(stack.enter_context(_compiling()))

        # LLVM's callbacks would drop Ctrl-C, so it is held until the compiler's next pass.
        interrupt = stack.enter_context(HeldInterrupt())
        stack.enter_context(event.install_listener("numba:run_pass", _Listener(interrupt.check)))
        stack.enter_context(event.install_listener("numba:compile", _Listener(on_compile)))
        for kernel in kernels:
            with suppress(_NotCachedError):
                kernel.machine_code = kernel.machine_code or _machine_code(kernel)


@contextmanager
def _compiling() -> Iterator[None]:
    logger.warning("Compiling the fast solver, once. It takes about half a minute.")
    start, before, collects = time.perf_counter(), numba.config.OPT, gc.isenabled()
    # The loops are too short to gain from unrolling and vectors, which would lengthen the wait.
    numba.config.OPT = type(before)(min(before, 1))
    gc.disable()  # Nearly all that Numba makes stays in use, so looking for garbage is in vain.
    try:
        with Progress("Compiling"):
            yield
    finally:
        numba.config.OPT = before
        if collects:
            gc.enable()
    logger.warning("Compiling took %.0f s.", time.perf_counter() - start)


def _machine_code(kernel: _jit.Kernel) -> Callable[..., None]:
    _register_marked_functions()
    signature = tuple(map(numba.typeof, kernel.example()))
    function, prefix = _named_for_its_content(kernel.function, signature)
    try:
        dispatcher = numba.njit(function, cache=True, nogil=True, **_OPTIONS)
    except (OSError, RuntimeError):  # No folder can be written.
        dispatcher = _uncached(function, signature)
    else:
        folder = Path(dispatcher.stats.cache_path)
        try:
            dispatcher.compile(signature)
        except _NotCachedError:
            raise
        except Exception:  # Reading damaged files, or writing to a full disk, can raise anything.
            dispatcher = _after_a_cache_error(dispatcher, function, signature, folder)
        if dispatcher.stats.cache_misses:
            _delete(path for path in folder.glob(f"{prefix}*") if _is_obsolete(path, function))
    _dispatchers.append(dispatcher)
    # Without Numba's check of the argument types, which takes longer than a small solve.
    return dispatcher.get_overload(signature)


def _after_a_cache_error(dispatcher: Any, function: Any, signature: Any, folder: Path) -> Any:
    if dispatcher.signatures:  # It was compiled, and only saving it failed.
        _warn_once(_NO_CACHE)
    elif dispatcher.stats.cache_misses:  # The cache is not to blame.
        raise
    elif _delete(folder.glob(f"*{function.__qualname__}*")):
        try:
            dispatcher.compile(signature)
        except OSError:
            _warn_once(_NO_CACHE)
    else:
        return _uncached(function, signature)
    return dispatcher


_NO_CACHE = (
    "The compiled solver cannot be saved for later runs. "
    "To keep it, set NUMBA_CACHE_DIR to a writable folder."
)


def _uncached(function: Any, signature: Any) -> Any:
    dispatcher = numba.njit(signature, nogil=True, **_OPTIONS)(function)
    _warn_once(_NO_CACHE)
    return dispatcher


def _delete(paths: Iterator[Path]) -> bool:
    """Whether there were any, and all are gone."""
    listed = list(paths)
    for path in listed:
        with suppress(OSError):
            path.unlink()
    return bool(listed) and not any(path.exists() for path in listed)


@cache
def _warn_once(message: str) -> None:
    logger.warning(message)


def _named_for_its_content(function: Any, signature: Any) -> tuple[Any, str]:
    """A copy whose name has a digest of the code and one of the platform, and its files' prefix.

    Numba names a cache file after its function, and reuses the name when anything changes. With
    these digests in it, a name can only ever hold one piece of machine code.
    """
    code = _code_and_constants(function, {}) + _code_and_constants(_register_reference, {})
    versions = [numba.__version__, llvm.llvm_version_info, np.__version__, _OPTIONS]
    processor = numba.config.CPU_NAME or llvm.get_host_cpu_name(), numba.config.CPU_FEATURES
    with suppress(RuntimeError):
        versions.append(llvm.get_host_cpu_features().flatten())
    digests = (
        hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
        for facts in ((code, signature), (versions, processor))
    )
    copy = FunctionType(function.__code__, function.__globals__, function.__name__)
    copy.__qualname__ = "_".join([function.__name__, *digests])
    return copy, f"{Path(function.__code__.co_filename).stem}.{function.__name__}"


def _is_obsolete(path: Path, function: Any) -> bool:
    """Whether a cache file is of other code. One for another platform may be a cluster's."""
    return function.__qualname__.rpartition("_")[0] not in path.name


def _code_and_constants(function: Any, seen: dict[Any, int]) -> list[Any]:
    """All that a function's machine code depends on, as imported and not as it is on disk."""
    if function in seen:
        return [seen[function]]
    seen[function] = len(seen)
    if _jit.MARKED.get(function) == _jit.CALLED_BACK:
        return [function.__module__, function.__name__]
    found: list[Any] = [_jit.MARKED.get(function)]
    function = _jit.COMPILED_AS.get(function, function)
    codes = [function.__code__]
    for code in codes:
        codes += [part for part in code.co_consts if isinstance(part, CodeType)]
        constants = [part for part in code.co_consts if not isinstance(part, CodeType)]
        found += [code.co_code, code.co_names, constants]
        named = [function.__globals__.get(name) for name in code.co_names]
        ours = [m for m in named if isinstance(m, ModuleType) and m.__name__.startswith(_PACKAGE)]
        for thing in named + [vars(module).get(name) for module in ours for name in code.co_names]:
            if isinstance(thing, FunctionType) and (thing in _jit.MARKED | _jit.COMPILED_AS):
                found += _code_and_constants(thing, seen)
            elif isinstance(thing, int | float | str | tuple):
                found.append(thing)
            elif hasattr(thing, "_fields"):
                found.append(thing._fields)
    return found


_PACKAGE = __name__.partition(".")[0]


def _register_marked_functions() -> None:
    if not _registered:
        _register_reference()
    for function in [f for f in (*_jit.MARKED, *_jit.COMPILED_AS) if f not in _registered]:
        _registered.add(function)
        body, options = _jit.COMPILED_AS.get(function, function), dict(_OPTIONS)
        if _jit.MARKED.get(function) == _jit.CALLED_BACK:
            body, options["_nrt"] = _calling_back(function), True
        options["forceinline"] = _jit.MARKED.get(function) == _jit.INLINED
        if body is not function:
            # Symbols are named after this, and two caches must not give one name two meanings.
            body.__qualname__ = f"{function.__name__}_compiled"
        _overload(function, body, options)


def _overload(function: Callable[..., Any], body: Callable[..., Any], options: Any) -> None:
    options = options | {"pipeline_class": _CalleeCompiler}
    extending.overload(function, jit_options=options, strict=False)(lambda *_: body)


class _CalleeLibrary(codegen.JITCodeLibrary):
    """The code of a function that only runs as part of a kernel, which has its own copy.

    Numba would optimise and translate it again for every function above it in the chain of calls,
    which is a fifth of the wait. If a later Numba renames these two methods, only that comes back.
    """

    def _optimize_final_module(self) -> None:
        """Each kernel optimises all its callees together."""

    def _finalize_final_module(self) -> None:
        whole: Any = self._final_module
        self._final_module: Any = whole.clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # LLVM emits no code for these.
        super()._finalize_final_module()
        self._final_module = whole


class _CalleeCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _CalleeLibrary(self.state.targetctx.codegen(), function.__name__)
        return super().compile_extra(function)


def _calling_back(function: Callable[..., float]) -> Callable[..., float]:
    def call(*arguments: Any) -> float:
        with numba.objmode(result="float64"):
            result = function(*arguments)
        return result

    return call


class _Reference(numba.types.Type):
    """The type of `by_reference(fields)`: a pointer to a named tuple on the stack."""

    def __init__(self, target: Any) -> None:
        self.target = target
        digest = hashlib.sha256(target.name.encode()).hexdigest()[:8]
        super().__init__(f"{target.instance_class.__name__}Reference{digest}")


def _register_reference() -> None:
    from numba.core import cgutils
    from numba.core.typing.templates import AttributeTemplate

    @extending.register_model(_Reference)
    class Pointer(extending.models.PrimitiveModel):
        def __init__(self, models: Any, kind: _Reference) -> None:
            super().__init__(models, kind, models.lookup(kind.target).get_value_type().as_pointer())

    @extending.type_callable(_jit.by_reference)
    def type_of_call(_: Any) -> Any:
        return lambda fields: _Reference(fields)

    @extending.lower_builtin(_jit.by_reference, numba.types.BaseNamedTuple)
    def store(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    @extending.infer_getattr
    class TypeOfField(AttributeTemplate):
        key = _Reference

        def generic_resolve(self, kind: _Reference, name: str) -> Any:
            return dict(zip(kind.target.fields, kind.target.types, strict=True)).get(name)

    @extending.lower_getattr_generic(_Reference)
    def read(_: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
        place = kind.target.fields.index(name)
        return builder.load(cgutils.gep_inbounds(builder, pointer, 0, place))
