"""A candidate answer: loads, time slots and the transmit covariance."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from wpmec_pyomo.numerics._hermitian import gram, psd_factor
from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.scenario._errors import Mistakes, ScenarioError, located
from wpmec_pyomo.scenario._keys import TIME_SHARED
from wpmec_pyomo.scenario._scenario import Scenario, frozen


class Allocation:
    """Loads, time slots and a transmit covariance, from any source.

    An allocation need not be feasible: `check` and `certify` tell whether it is.

    Parameters
    ----------
    bits : array_like, shape (K+1,), or (U, K+1) for a scenario with `users`
        The bits that the user computes itself, and then those that it sends to each helper.
    slots : array_like, shape (K, 3), or (U, K, 3)
        The seconds for offloading to each helper, for its computing and for its reply.
    covariance : array_like, shape (N, N), optional
        Q, in watts, while the transmitter is on. Give either this or `factor`.
    factor : array_like, shape (N, r), optional
        V with Q = V Vᴴ. Its columns are beamforming vectors.
    charging_time : float, optional
        The seconds for which the transmitter is on. Time-shared charging needs it.

    Raises
    ------
    ScenarioError
        If an array holds anything but finite numbers, or Q is given twice or not at all.
    """

    __slots__ = ("_bits", "_charging_time", "_covariance", "_factor", "_slots")

    def __init__(
        self,
        bits: ArrayLike,
        slots: ArrayLike,
        covariance: ArrayLike | None = None,
        *,
        factor: ArrayLike | None = None,
        charging_time: float | None = None,
    ) -> None:
        if (covariance is None) == (factor is None):
            raise ScenarioError("give either the covariance or its factor")
        self._bits = finite_array("bits", bits, float)
        self._slots = finite_array("slots", slots, float)
        if self._slots.size == 0:
            self._slots = self._slots.reshape(*self._bits.shape[:-1], 0, 3)
        self._charging_time = None
        if charging_time is not None:
            if (seconds := finite_array("charging_time", charging_time, float)).size != 1:
                raise ScenarioError(f"charging_time: must be one number, not {seconds.size}")
            self._charging_time = seconds.item()
        self._factor = None if factor is None else finite_array("factor", factor, complex)
        self._covariance = (
            None if covariance is None else finite_array("covariance", covariance, complex)
        )

    @property
    def bits(self) -> Array:
        """The load of each route."""
        return self._bits

    @property
    def slots(self) -> Array:
        """Each helper's offload, compute and reply slot, in seconds."""
        return self._slots

    @property
    def charging_time(self) -> float | None:
        """The seconds for which the transmitter is on, if they were given."""
        return self._charging_time

    @property
    def factor(self) -> Array:
        """V with V Vᴴ = Q, or Q's positive semidefinite part if it was given in full."""
        return psd_factor(self.covariance) if self._factor is None else self._factor

    @property
    def covariance(self) -> Array:
        """Q. If a factor was given, the N × N matrix is formed only here."""
        if self._covariance is not None:
            return self._covariance
        product = gram(self.factor)
        return (product + product.conj().T) / 2

    def __repr__(self) -> str:
        kind = "routes" if self._bits.ndim > 1 else "nodes"
        return f"<Allocation of {self._bits.sum():.7g} bits over {self._bits.size} {kind}>"


def trusted_allocation(
    bits: Array, slots: Array, factor: Array, charging_time: float
) -> Allocation:
    """An allocation of read-only arrays that the package made, without copies or checks."""
    allocation = object.__new__(Allocation)
    allocation._bits, allocation._slots = bits, slots
    allocation._factor, allocation._covariance = factor, None
    allocation._charging_time = charging_time
    return allocation


def given_covariance(allocation: Allocation) -> Array | None:
    """Q if it was given in full, when it may be neither Hermitian nor semidefinite."""
    return allocation._covariance


def require_fit(allocation: Allocation, scenario: Scenario) -> None:
    """Refuse an allocation whose shapes are not the scenario's."""
    if not isinstance(allocation, Allocation):
        raise ScenarioError(f"expected an Allocation, not {type(allocation).__name__}")
    helpers, antennas, users = scenario.helpers, scenario.antennas, scenario.link_gains.shape[:-1]
    shapes = {
        "bits": (allocation.bits.shape, (*users, helpers + 1)),
        "slots": (allocation.slots.shape, (*users, helpers, 3)),
    }
    if (covariance := given_covariance(allocation)) is not None:
        shapes["covariance"] = (covariance.shape, (antennas, antennas))
    else:
        shape = allocation.factor.shape
        shapes["factor"] = (shape, (antennas, shape[1] if len(shape) > 1 else 1))
    mistakes = Mistakes()
    for key, (found, needed) in shapes.items():
        if found != needed:
            mistakes.add(
                f"{key}: has shape {found}, but a scenario with {antennas} antennas "
                f"and {f'{users[0]} users and ' if users else ''}{helpers} helpers needs {needed}"
            )
    with mistakes.at("charging_time"):
        require_charging_time(allocation.charging_time, scenario)
    mistakes.raise_any()


def require_charging_time(seconds: Array | float | None, scenario: Scenario) -> None:
    if scenario.charging == TIME_SHARED:
        if seconds is None:
            raise ScenarioError("missing; under time-shared charging it is part of an allocation")
    elif seconds is not None and np.any(np.abs(seconds / scenario.block_duration - 1) > 1e-9):
        raise ScenarioError(
            "must be the whole block or left out, since the scenario charges on a separate band"
        )


def read_routes(given: object, scenario: Scenario, draws: int | None = None) -> Array | None:
    """A read-only mask in the shape of the bits or, if `draws` is given, perhaps one for each."""
    if given is None:
        return None
    shape = (*scenario.link_gains.shape[:-1], scenario.helpers + 1)
    shapes = (shape,) if draws is None else ((draws, *shape), shape)
    with located("routes"):
        try:
            mask = np.asarray(given)
        except ValueError:
            raise ScenarioError("has rows of different lengths") from None
        if mask.shape not in shapes:
            raise ScenarioError(
                f"has shape {mask.shape}, but needs {' or '.join(map(str, shapes))}, "
                "like the bits: a column for the user's own CPU, and one for each helper"
            )
        if mask.dtype != bool and not (
            mask.dtype.kind in "iuf" and ((mask == 0) | (mask == 1)).all()
        ):
            raise ScenarioError("must hold only True and False, or 1 and 0")
    return frozen(mask.astype(bool, order="C"))


def numeric_array(given: object, dtype: type) -> Array:
    try:
        array = np.asarray(given)
    except ValueError:
        raise ScenarioError("has rows of different lengths") from None
    if array.dtype.kind not in ("iufc" if dtype is complex else "iuf"):
        raise ScenarioError(f"must hold only {'' if dtype is complex else 'real '}numbers")
    return array


def finite_array(key: str, given: object, dtype: type) -> Array:
    """A read-only copy."""
    with located(key):
        array: Array = numeric_array(given, dtype).astype(dtype, order="C")
        if not np.isfinite(array).all():
            raise ScenarioError("holds NaN or infinity")
    return frozen(array)
