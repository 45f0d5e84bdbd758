"""A candidate answer: loads, time slots and the transmit covariance."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from wpmec_pyomo.numerics._hermitian import gram, psd_factor
from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.scenario._errors import Mistakes, ScenarioError, located
from wpmec_pyomo.scenario._scenario import Scenario, frozen


class Allocation:
    """Loads, time slots and a transmit covariance, from any source.

    An allocation need not be feasible: `check` and `certify` tell whether it is.

    Parameters
    ----------
    bits : array_like, shape (K+1,)
        The bits that each node computes, the user first.
    slots : array_like, shape (K, 3)
        Each helper's seconds for offloading, computing and replying.
    covariance : array_like, shape (N, N), optional
        Q, in watts. Give either this or `factor`.
    factor : array_like, shape (N, r), optional
        V with Q = V Vᴴ. Its columns are beamforming vectors.

    Raises
    ------
    ScenarioError
        If an array holds anything but finite numbers, or Q is given twice or not at all.
    """

    __slots__ = ("_bits", "_covariance", "_factor", "_slots")

    def __init__(
        self,
        bits: ArrayLike,
        slots: ArrayLike,
        covariance: ArrayLike | None = None,
        *,
        factor: ArrayLike | None = None,
    ) -> None:
        if (covariance is None) == (factor is None):
            raise ScenarioError("give either the covariance or its factor")
        self._bits = finite_array("bits", bits, float)
        self._slots = finite_array("slots", slots, float)
        if self._slots.size == 0:
            self._slots = self._slots.reshape(0, 3)
        self._factor = None if factor is None else finite_array("factor", factor, complex)
        self._covariance = (
            None if covariance is None else finite_array("covariance", covariance, complex)
        )

    @property
    def bits(self) -> Array:
        """The load of each node."""
        return self._bits

    @property
    def slots(self) -> Array:
        """Each helper's offload, compute and reply slot, in seconds."""
        return self._slots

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
        return f"<Allocation of {self._bits.sum():.7g} bits over {self._bits.size} nodes>"


def trusted_allocation(bits: Array, slots: Array, factor: Array) -> Allocation:
    """An allocation of read-only arrays that the package made, without copies or checks."""
    allocation = object.__new__(Allocation)
    allocation._bits, allocation._slots = bits, slots
    allocation._factor, allocation._covariance = factor, None
    return allocation


def given_covariance(allocation: Allocation) -> Array | None:
    """Q if it was given in full, when it may be neither Hermitian nor semidefinite."""
    return allocation._covariance


def require_fit(allocation: Allocation, scenario: Scenario) -> None:
    """Refuse an allocation whose shapes are not the scenario's."""
    if not isinstance(allocation, Allocation):
        raise ScenarioError(f"expected an Allocation, not {type(allocation).__name__}")
    helpers, antennas = scenario.helpers, scenario.antennas
    shapes = {
        "bits": (allocation.bits.shape, (helpers + 1,)),
        "slots": (allocation.slots.shape, (helpers, 3)),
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
                f"and {helpers} helpers needs {needed}"
            )
    mistakes.raise_any()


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
