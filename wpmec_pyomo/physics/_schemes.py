"""A scheme is what it fixes among the beams, the loads and the slots."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.scenario._errors import ScenarioError, shown

JOINT, EQUAL_TIME, LOCAL_ONLY = PAPER_SCHEMES = ("joint", "equal-time", "local-only")
USERS, HELPERS = "users", "helpers"


class Scheme(NamedTuple):
    """None leaves a thing free."""

    name: str
    beams: Callable[[Array, int], Array] | None = None
    """From channels (draws × nodes × N) and the number of users to beams (draws × N × r).

    The beams that are not zero share the power equally.
    """
    idle: str | None = None
    """Who computes nothing: USERS or HELPERS."""
    slots: tuple[float, float, float] | None = None
    """Each route's three slots, as shares of the time that its helper has for each user."""
    exclusive: tuple[str, ...] = ()
    """Who may use only one of their routes: USERS, HELPERS or both. That needs a search."""


def _every_antenna(channels: Array, users: int) -> Array:
    count, _, antennas = channels.shape
    return np.broadcast_to(np.eye(antennas, dtype=complex), (count, antennas, antennas))


def _along_the_users(channels: Array, users: int) -> Array:
    return channels[:, :users].swapaxes(1, 2)


# In the order in which names are joined.
BASELINES = (
    Scheme("isotropic", beams=_every_antenna),
    Scheme("user-beam", beams=_along_the_users),
    Scheme(LOCAL_ONLY, idle=HELPERS, slots=(0.0, 0.0, 0.0)),
    Scheme("offload-only", idle=USERS),
    Scheme("binary", exclusive=(USERS,)),
    Scheme("paired", exclusive=(HELPERS,)),
    Scheme(EQUAL_TIME, slots=(1 / 3, 1 / 3, 1 / 3)),
)
SCHEME_NAMES = (*PAPER_SCHEMES, *(b.name for b in BASELINES if b.name not in PAPER_SCHEMES))
_FIXABLE = {"beams": "beams", "idle": "loads", "slots": "slots"}


def scheme_named(name: object) -> Scheme:
    """The scheme of a name such as "isotropic+equal-time", whose parts may come in any order."""
    if not isinstance(name, str):
        raise _unknown(name)
    return _parsed(name)


@cache
def _parsed(name: str) -> Scheme:
    if name == JOINT:
        return Scheme(JOINT)
    words = [word.strip() for word in name.split("+")]
    for word in words:
        if word not in SCHEME_NAMES:
            raise _unknown(word)
    if JOINT in words:
        raise ScenarioError(f"the scheme {shown(name)} contradicts itself: joint fixes nothing")
    parts = [part for part in BASELINES for word in words if word == part.name]
    fixed: dict[str, Any] = {"exclusive": tuple(side for part in parts for side in part.exclusive)}
    for field, thing in _FIXABLE.items():
        fixing = [part for part in parts if getattr(part, field) is not None]
        if len(fixing) > 1:
            raise ScenarioError(
                f"the scheme {shown(name)} contradicts itself: "
                f"{fixing[0].name} and {fixing[1].name} both fix the {thing}"
            )
        fixed[field] = getattr(fixing[0], field) if fixing else None
    if len(set(words)) < len(words):
        raise ScenarioError(f"the scheme {shown(name)} repeats itself")
    return Scheme("+".join(part.name for part in parts), **fixed)


def relaxation(scheme: Scheme) -> Scheme:
    """The convex scheme that is left when any routes may be used together."""
    kept = [word for word in scheme.name.split("+") if not _parsed(word).exclusive]
    return _parsed("+".join(kept) or JOINT)


def _unknown(name: object) -> ScenarioError:
    return ScenarioError(
        f"unknown scheme {shown(name)}; choose from {', '.join(SCHEME_NAMES)}, "
        "or join baselines with +"
    )
