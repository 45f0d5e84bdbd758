"""The compiler never gives a stale or broken answer. A tiny kernel stands in for the solver."""

import gc
import json
import logging
import os
import re
import shutil
import signal
import sys
from contextlib import suppress
from types import ModuleType

import numba
import numpy as np
import pytest
from numba.core.codegen import CPUCodeLibrary
from support import python

from wpmec_pyomo import numerics
from wpmec_pyomo.numerics import _compiler, _jit

SOURCE = """
from wpmec_pyomo.numerics._jit import jitable, sqrt

FACTOR = 2


@jitable
def scaled(value):
    return FACTOR * value


def kernel(values):
    values[0] = scaled(sqrt(values[0]))
"""


@pytest.fixture(autouse=True)
def cache(monkeypatch, tmp_path, caplog):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))  # Numba may read it again.
    monkeypatch.setattr(_jit.Kernel, "_numba_works", True)
    _compiler._warn_once.cache_clear()
    caplog.set_level(logging.WARNING)
    return tmp_path / "cache"


@pytest.fixture
def imported(monkeypatch, tmp_path):
    """Import the kernel afresh. Its file never changes, so Numba's own check of it sees nothing."""
    (path := tmp_path / "tiny.py").write_text(SOURCE)

    def run(source=SOURCE):
        monkeypatch.setitem(sys.modules, "tiny", module := ModuleType("tiny"))
        exec(compile(source, path, "exec"), vars(module))
        return _jit.Kernel(module.kernel, lambda: (np.zeros(1),))

    return run


def answer(kernel, may_compile=True):
    """What it makes of 9, and whether that was machine code."""
    _jit.load(kernel, may_compile=may_compile)
    kernel(values := np.array([9.0]))
    return values[0], kernel.machine_code is not None


def test_small_work_waits_for_no_compiler_but_uses_a_cache(imported, caplog):
    assert answer(imported(), may_compile=False) == (6, False)
    assert answer(imported()) == (6, True)
    assert answer(imported(), may_compile=False) == (6, True)
    assert caplog.text.count("Compiling the fast solver") == 1


def test_several_kernels_are_announced_once_with_the_time_taken(imported, caplog):
    kernels = imported(), imported(SOURCE.replace("= 2", "= 3"))
    before = numba.config.OPT, gc.isenabled()
    _jit.load(*kernels, may_compile=True)
    assert all(kernel.machine_code for kernel in kernels)
    announced, finished = caplog.messages
    assert announced.startswith("Compiling the fast solver, once.")
    assert re.fullmatch(r"Compiling took \d+ s\.", finished)
    assert (numba.config.OPT, gc.isenabled()) == before


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [("= 2", "= 5", 15), ("FACTOR * value", "FACTOR + value", 5), ("sqrt(values[0])", "1.0", 2)],
    ids=["constant", "callee", "kernel"],
)
def test_machine_code_does_not_outlive_its_source(imported, cache, old, new, expected):
    answer(imported())
    changed = SOURCE.replace(old, new)
    assert answer(imported(changed), may_compile=False) == (expected, False)
    assert answer(imported(changed)) == (expected, True)
    assert sorted(path.suffix for path in cache.rglob("*.nb?")) == [".nbc", ".nbi"]


def test_a_new_index_never_leads_to_old_machine_code(imported, cache, tmp_path):
    """Numba writes its index first, so a kill can leave that beside the data of before."""
    answer(imported())
    (old,) = cache.rglob("*.nbc")
    kept, changed = shutil.copy(old, tmp_path), SOURCE.replace("= 2", "= 5")
    answer(imported(changed))
    (new,) = cache.rglob("*.nbc")
    new.unlink()
    shutil.copy(kept, old)
    assert answer(imported(changed)) == (15, True)


def test_code_that_was_imported_before_an_upgrade_is_not_cached_as_the_new(imported, tmp_path):
    running, changed = imported(), SOURCE.replace("= 2", "= 5")
    (tmp_path / "tiny.py").write_text(changed)
    assert answer(running) == (6, True)
    assert answer(imported(changed)) == (15, True)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda data: data[:100], lambda _: b"", lambda d: d[::-1]])
def test_a_damaged_cache_is_rebuilt(imported, cache, suffix, damage):
    answer(imported())
    (path,) = cache.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert answer(imported(), may_compile=False) == (6, False)
    assert answer(imported()) == (6, True)
    assert answer(imported(), may_compile=False) == (6, True)


def test_a_cache_that_cannot_be_written_costs_one_warning(imported, monkeypatch, caplog):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._open_for_write", full)
    assert answer(imported()) == answer(imported()) == (6, True)
    assert caplog.text.count("NUMBA_CACHE_DIR") == 1


@pytest.mark.parametrize("fault", ["import", "attribute", "code"])
def test_a_failure_of_numba_costs_one_warning_and_one_try(imported, monkeypatch, caplog, fault):
    source = SOURCE
    if fault == "import":
        monkeypatch.delattr(numerics, "_compiler")
        monkeypatch.delitem(sys.modules, _compiler.__name__)
        monkeypatch.setitem(sys.modules, "numba", None)
    elif fault == "attribute":
        monkeypatch.delattr("numba.core.dispatcher.Dispatcher.stats")
    else:
        source = SOURCE.replace("FACTOR * value", "FACTOR * eval('value')")
    assert answer(imported(source)) == answer(imported(source)) == (6, False)
    assert caplog.text.count("It runs in Python instead") == 1
    assert caplog.text.count("Compiling") == (fault == "code")


def test_numba_may_be_switched_off(optimum):
    off = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    found = json.loads(python("-m", "wpmec_pyomo", "solve", "--json", "--tolerance=1e-11", env=off))
    assert (found["status"], found["total_bits"]) == ("optimal", optimum.total_bits)


def test_nothing_is_compiled_or_announced_while_numba_is_off(imported, monkeypatch, caplog):
    monkeypatch.setattr("numba.config.DISABLE_JIT", True)
    assert (answer(imported()), caplog.text) == ((6, False), "")


def test_ctrl_c_is_not_lost_in_the_compilers_callbacks(imported, monkeypatch):
    finalize = CPUCodeLibrary.finalize

    def deaf(library):
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        finalize(library)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch:
        patch.setattr(CPUCodeLibrary, "finalize", deaf)
        with pytest.raises(KeyboardInterrupt):
            answer(imported())
    signal.signal(signal.SIGINT, before)
    assert answer(imported()) == (6, True)
