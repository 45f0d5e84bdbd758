"""Python's and NumPy's global random generators, from which a policy must draw alike anywhere."""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np

_PYTHON, _NUMPY = (getattr(draw, "__self__") for draw in (random.random, np.random.rand))  # noqa: B009


def seed_generators(seed: int | None, draw: int) -> None:
    """Seed both from the study's seed and the draw's number, whichever worker has the draw."""
    random.seed(f"{seed} {draw}")
    np.random.seed(random.getrandbits(32))  # noqa: NPY002


@contextmanager
def restoring_generators() -> Iterator[None]:
    """Leave both generators as they were."""
    states = _PYTHON.getstate(), _NUMPY.get_state(legacy=False)
    try:
        yield
    finally:
        _PYTHON.setstate(states[0])
        _NUMPY.set_state(states[1])


def pickled_by_reference(thing: object) -> Any:
    """How to pickle a global generator so that it loads as the worker's own. None for the rest.

    `from random import uniform` binds the generator, and a copy of it would not be seeded.
    """
    if thing is _PYTHON or thing is _NUMPY:
        return _generator, (thing is _NUMPY,)
    return None


def _generator(of_numpy: bool) -> Any:
    return _NUMPY if of_numpy else _PYTHON


@cache
def give_dask_its_own_generator() -> None:
    """Keep a Dask worker's other threads from taking numbers that were seeded for a policy.

    They draw from Python's generator, to sample each message for its size and to time a retry.
    Dask has no setting for that, so its modules' names for `random` are bound to another one.
    """
    own = random.Random()
    functions = {
        name: getattr(own, name)
        for name, function in vars(random).items()
        if getattr(function, "__self__", None) is _PYTHON
    }
    replacements = {id(getattr(random, name)): function for name, function in functions.items()}
    replacements[id(random)] = SimpleNamespace(**vars(random) | functions)
    for name, module in sys.modules.copy().items():
        if name == "dask.sizeof" or name.startswith("distributed."):
            for key, value in vars(module).copy().items():
                if id(value) in replacements:
                    setattr(module, key, replacements[id(value)])
