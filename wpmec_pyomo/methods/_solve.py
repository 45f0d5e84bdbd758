"""Solve one scenario, many scenarios, or arrays of channel draws."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wpmec_pyomo._progress import Progress
from wpmec_pyomo.methods._table import make_settings, require_able, solve_batch
from wpmec_pyomo.numerics._hermitian import gram
from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics._allocation import numeric_array, read_routes
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.proof._results import DEFAULT_TOLERANCE
from wpmec_pyomo.results._format import needs_format_3
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.results._solution import Solution, amended, failure, solutions
from wpmec_pyomo.results._status import statuses
from wpmec_pyomo.scenario._errors import (
    LARGEST_MAGNITUDE,
    SMALLEST_MAGNITUDE,
    ScenarioError,
    located,
)
from wpmec_pyomo.scenario._scenario import Scenario, require_scenario
from wpmec_pyomo.scenario._values import read_threads

_QUIET_SECONDS = 3.0
NOT_GIVEN = partial(np.empty, 0)


def solve(
    scenario: Scenario,
    method: str | None = None,
    solver: str | None = None,
    scheme: str = JOINT,
    tolerance: float = DEFAULT_TOLERANCE,
    *,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    solver_options: Mapping[str, Any] | None = None,
    ipopt: str | os.PathLike[str] | None = None,
    tee: bool = False,
    routes: ArrayLike | None = None,
) -> Solution:
    """Find the allocation with the most bits, by the scenario's objective, and prove it optimal.

    Parameters
    ----------
    scenario : Scenario
        The problem.
    method : {"dual", "ellipsoid", "conic", "nlp", "split"}, optional
        The default is the method that `solver` implies, or else "dual".
    solver : str, optional
        "scs" or "clarabel" for "conic" and "split"; "ipopt" or any Pyomo NLP solver for "nlp".
    scheme : str, default "joint"
        The joint design, or a baseline such as "equal-time" or "isotropic+offload-only". With
        "binary", each user puts its bits on one route. With "paired", each helper serves one user.
    tolerance : float, default 1e-6
        The relative gap to prove.
    time_limit : float, optional
        Seconds for all of the method's attempts. Compiling does not count.
    max_iterations : int, optional
        Iterations for all of the method's attempts. Under "binary" or "paired", an iteration is
        one convex solve of the search, and the default is 20,000.
    solver_options : mapping, optional
        Options for the solver, under its own names.
    ipopt : str or path, optional
        Which Ipopt to run: "embedded", "executable", or a path.
    tee : bool, default False
        Whether to show the solver's log.
    routes : array_like of bool, optional
        The routes that may carry bits, in the shape of `Solution.bits`. By default all may.

    Returns
    -------
    Solution
        Check its `status`: an answer that could not be proved is returned, not raised.

    Raises
    ------
    ScenarioError
        If an argument is invalid, or the method cannot take this problem.
    TooLargeError
        If the problem is too large for the method.
    """
    require_scenario(scenario)
    settings = make_settings(
        method,
        solver,
        scheme=scheme,
        tolerance=tolerance,
        time_limit=time_limit,
        max_iterations=max_iterations,
        solver_options=solver_options,
        ipopt=ipopt,
        tee=tee,
        keep_history=True,
    )
    require_able(settings, scenario, routes)
    mask = read_routes(routes, scenario)
    with solving(settings):
        results = solve_batch(
            Batch.of(scenario, scheme=settings.scheme).with_routes(mask), settings
        )
    (solution,) = solutions([scenario], results, settings)
    return solution if mask is None else amended(solution, routes=mask)


def solving(settings: Settings) -> Progress:
    """A line that shows a long solve's progress, unless the solver's log does."""
    return Progress(
        f"Solving by {settings.method}", delay=np.inf if settings.tee else _QUIET_SECONDS
    )


def solve_many(
    scenarios: Iterable[Scenario],
    method: str | None = None,
    solver: str | None = None,
    scheme: str = JOINT,
    tolerance: float = DEFAULT_TOLERANCE,
    *,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    solver_options: Mapping[str, Any] | None = None,
    threads: int = 1,
) -> list[Solution]:
    """Solve many scenarios. With the method "dual" this is far faster than a loop over `solve`.

    Parameters
    ----------
    scenarios : iterable of Scenario
        Their sizes may differ. No answer depends on the other scenarios.
    method, solver, scheme, tolerance, time_limit, max_iterations, solver_options
        As for `solve`. The limits are for each scenario.
    threads : int, default 1
        How many threads the method "dual" may use.

    Returns
    -------
    list of Solution
        In order. A scenario that the method cannot take has the status "failed".

    Raises
    ------
    ScenarioError
        If an argument is invalid.
    """
    settings = make_settings(
        method,
        solver,
        scheme=scheme,
        tolerance=tolerance,
        time_limit=time_limit,
        max_iterations=max_iterations,
        solver_options=solver_options,
    )
    if (threads := read_threads(threads)) > 1 and settings.method != "dual":
        raise ScenarioError(f"threads: has no effect on the method {settings.method}")
    if not isinstance(scenarios, Iterable):
        raise ScenarioError(f"expected a sequence of scenarios, not {type(scenarios).__name__}")
    listed, found = list(scenarios), {}
    by_shape = defaultdict(list)
    for index, scenario in enumerate(listed):
        if type(scenario) is not Scenario:
            with located(f"scenarios[{index}]"):
                require_scenario(scenario)
        try:
            require_able(settings, scenario)
        except ScenarioError as error:
            found[index] = failure(scenario, settings, f"Not solved: {error}.")
        else:
            by_shape[scenario.energy_channels.shape, scenario.link_gains.shape].append(index)
    for indices in by_shape.values():
        alike = [listed[index] for index in indices]
        results = solve_batch(Batch.of(*alike, scheme=settings.scheme), settings, threads)
        found.update(zip(indices, solutions(alike, results, settings), strict=True))
    return [found[index] for index in range(len(listed))]


@dataclass(frozen=True, eq=False, repr=False)
class ArraySolution:
    """The fields of a `Solution` as arrays, with a first axis that counts the draws.

    Attributes
    ----------
    status, iterations, total_bits, objective, upper_bound, gap : ndarray, shape (draws,)
    power_price, charging_time : ndarray, shape (draws,)
    bits : ndarray, shape (draws, K+1), or (draws, U, K+1) for a scenario with `users`
    slots : ndarray, shape (draws, K, 3), or (draws, U, K, 3)
    routes : ndarray or None
        The masks that were given, in the shape of `bits`.
    energy_prices, received_prices : ndarray, shape (draws, U+K)
    harvested_energy, spent_energy : ndarray, shape (draws, U+K)
        Joules.
    bits_per_user, bit_prices : ndarray, shape (draws, U)
    time_prices : ndarray, shape (draws, K)
    factor : ndarray, shape (draws, N, r)
        V with Q = V Vᴴ.
    format_version : int
        The oldest format of a file of many draws that holds the result.
    """

    status: Array
    iterations: Array
    total_bits: Array
    upper_bound: Array
    gap: Array
    bits: Array
    slots: Array
    factor: Array
    energy_prices: Array
    time_prices: Array
    power_price: Array
    received_prices: Array = field(default_factory=NOT_GIVEN)
    harvested_energy: Array = field(default_factory=NOT_GIVEN)
    spent_energy: Array = field(default_factory=NOT_GIVEN)
    objective: Array = field(default_factory=NOT_GIVEN)
    charging_time: Array = field(default_factory=NOT_GIVEN)
    bits_per_user: Array = field(default_factory=NOT_GIVEN)
    bit_prices: Array = field(default_factory=NOT_GIVEN)
    routes: Array | None = None
    format_version: int = 2

    @property
    def covariance(self) -> Array:
        """Q, as draws × N × N. It is formed only here."""
        return gram(self.factor)

    def __len__(self) -> int:
        return len(self.status)

    def __repr__(self) -> str:
        return f"<ArraySolution: {(self.status == 'optimal').sum():,} of {len(self):,} optimal>"


def solve_arrays(
    scenario: Scenario,
    energy_channels: ArrayLike,
    link_gains: ArrayLike,
    scheme: str = JOINT,
    tolerance: float = DEFAULT_TOLERANCE,
    *,
    threads: int = 1,
    routes: ArrayLike | None = None,
) -> ArraySolution:
    """Solve many channel draws by the method "dual", with arrays in and arrays out.

    Parameters
    ----------
    scenario : Scenario
        It gives everything but the channels.
    energy_channels : array_like, shape (draws, U+K, N)
        Complex amplitudes. Those of a mains-powered helper are ignored.
    link_gains : array_like, shape (draws, K), or (draws, U, K) for a scenario with `users`
        Power gains. Without the first axis, they serve all the draws.
    scheme, tolerance
        As for `solve`.
    threads : int, default 1
        How many threads to use. They change no digit.
    routes : array_like of bool, optional
        The routes that may carry bits, in the shape of the bits: a mask for each draw, or one for
        all.

    Returns
    -------
    ArraySolution
        A draw with NaN, a negative gain or a value out of range has the status "failed", and NaN
        for its numbers. The others are solved as if it were not there.

    Raises
    ------
    ScenarioError
        If a shape does not fit the scenario, or another argument is invalid.
    """
    settings = Settings("dual", scheme=scheme, tolerance=tolerance, keep_tree=False)
    batch, bad = batch_of_draws(scenario, energy_channels, link_gains, scheme, routes)
    found = solve_batch(batch, settings, read_threads(threads))
    for column in found if bad.any() else ():
        if column is not None and column.dtype != object:
            column[bad] = np.nan if column.dtype.kind in "fc" else 0
    shape = (len(batch), *batch.user_axis, batch.helpers + 1)
    given = batch.given_routes
    columns: dict[str, Any] = found._asdict() | {
        "format_version": 3 if needs_format_3(scenario, scheme, routes) else 2,
        "status": statuses(found, settings.tolerance),
        "bits": found.bits.reshape(shape),
        "bits_per_user": found.bits.reshape(len(batch), batch.users, shape[-1]).sum(axis=2),
        "slots": np.ascontiguousarray(found.slots.reshape(*shape, 3)[..., 1:, :]),
        "time_prices": np.ascontiguousarray(found.time_prices[:, batch.users :]),
        "routes": None
        if given is None
        else np.broadcast_to(given.reshape(len(given), *shape[1:]), shape),
    }
    return ArraySolution(**{name: columns[name] for name in ArraySolution.__dataclass_fields__})


def batch_of_draws(
    scenario: Scenario,
    energy_channels: object,
    link_gains: object,
    scheme: str,
    routes: object = None,
) -> tuple[Batch, Array]:
    """A user's arrays as a batch, and which draws are out of range. Those get zero channels."""
    require_scenario(scenario)
    with located("energy_channels"):
        channels = numeric_array(energy_channels, complex)
        if channels.shape[1:] != (needed := scenario.energy_channels.shape):
            raise ScenarioError(
                f"has shape {channels.shape}, but the scenario needs (draws, {needed[0]}, "
                f"{needed[1]}): a row for each node and a column for each antenna"
            )
    gains = for_each_draw(
        "link_gains", link_gains, float, (len(channels), *scenario.link_gains.shape)
    )
    batch = Batch.of(scenario, scheme=scheme).with_channels(channels, gains)
    bad = ~(_in_range(np.abs(batch.channels).max(axis=2)) & _in_range(batch.link_gains))
    if bad.any():
        channels, gains = batch.channels.copy(), batch.link_gains.copy()
        channels[bad], gains[bad] = 0, 0
        batch = batch.with_channels(channels, gains)
    return batch.with_routes(read_routes(routes, scenario, len(batch))), bad


def _in_range(sizes: Array) -> Array:
    holds = (sizes == 0) | (sizes >= SMALLEST_MAGNITUDE) & (sizes <= LARGEST_MAGNITUDE)
    return holds.all(axis=tuple(range(1, sizes.ndim)))


def for_each_draw(key: str, given: object, dtype: type, shape: tuple[int, ...]) -> Array:
    """An array of this shape, or one without its first axis that serves all the draws."""
    with located(key):
        array = numeric_array(given, dtype)
        if array.shape not in (shape, shape[1:]):
            raise ScenarioError(f"has shape {array.shape}, but needs {shape} or {shape[1:]}")
    return np.broadcast_to(array, shape)
