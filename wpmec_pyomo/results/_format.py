"""The stored form of a Solution."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics._allocation import Allocation, finite_array, read_routes, require_fit
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import PAPER_SCHEMES, scheme_named
from wpmec_pyomo.proof._certificate import certificate_of, certify_allocation
from wpmec_pyomo.proof._results import DEFAULT_TOLERANCE, Results, Run
from wpmec_pyomo.results._settings import read_tolerance
from wpmec_pyomo.results._status import (
    FAILED,
    INACCURATE,
    OPTIMAL,
    RESTRICTED,
    STATUSES,
    ModelCertificate,
)
from wpmec_pyomo.scenario._errors import Mistakes, ScenarioError, located, require_choice
from wpmec_pyomo.scenario._keys import TIME_SHARED, check_format_version
from wpmec_pyomo.scenario._scenario import Scenario, complex_to_pairs, format_version, limit_keys
from wpmec_pyomo.scenario._values import read_real
from wpmec_pyomo.scenario._version import package_version

RESULT_VERSION = 3
_MODEL_PROOF = ("objective", "bound", "gap", "violation")
_PRICES = ("energy_prices", "received_prices", "time_prices", "power_price")
_PLAIN = (
    "method", "solver", "scheme", "status", "advice", "tolerance", "total_bits", "upper_bound",
    "gap", "max_violation", "bits", "slots", "energy_prices", "time_prices", "power_price",
    "idle_helpers", "beam_powers", "offload_powers", "reply_powers", "cpu_frequencies",
    "harvested_energy", "computing_energy", "transmit_energy", "solver_status", "solver_details",
    "solver_bits", "iterations", "timings", "model_size", "history", "received_prices",
    "airtimes", "circuit_energy", "solver_violation",
)  # fmt: skip
SINCE_FORMAT_3 = ("objective", "charging_time", "bits_per_user", "bit_prices", "routes")


def result_to_dict(solution: Any) -> dict[str, Any]:
    pairs = {key: complex_to_pairs(matrix) for key, matrix in complex_fields(solution).items()}
    return plain_fields(solution) | pairs | {"scenario": solution.scenario.to_dict()}


def plain_fields(solution: Any) -> dict[str, Any]:
    fields = {key: getattr(solution, key) for key in _PLAIN}
    extras: dict[str, Any] = {}
    if limit_keys(solution.scenario):
        extras["binding_limits"] = [list(keys) for keys in solution.binding_limits]
    is_network = needs_format_3(solution.scenario, solution.scheme, solution.routes)
    if is_network:
        extras |= {key: getattr(solution, key) for key in SINCE_FORMAT_3}
        extras["search"] = solution.search and dict(vars(solution.search))
    if solution._marginal_values is not None:
        proof = {
            key: getattr(solution._results, key)[0]
            for key in _PRICES + ("bit_prices",) * is_network
        }
        extras["proof_prices"] = proof | {
            "time_prices": proof["time_prices"][solution.scenario.users or 1 :]
        }
    if (model := solution.model_certificate) is not None:
        extras["model_certificate"] = {key: getattr(model, key) for key in _MODEL_PROOF}
    # The oldest format that holds the result, so that older releases still read it.
    version = 3 if is_network else 2 if extras or solution.scheme not in PAPER_SCHEMES else 1
    versions = {"format_version": version, "package_version": package_version()}
    return versions | strict_json(fields | extras)


def needs_format_3(scenario: Scenario, scheme: str, routes: object = None) -> bool:
    """Whether a result uses anything that came with several users, and so stores those fields."""
    return (
        format_version(scenario) >= 3 or bool(scheme_named(scheme).exclusive) or routes is not None
    )


def complex_fields(solution: Any) -> dict[str, Array]:
    return {
        "beams": solution.beams,
        "covariance": solution.covariance,
        "covariance_factor": solution.allocation.factor,
    }


def strict_json(value: Any) -> Any:
    """Lists in place of arrays, and None in place of NaN and infinity, which JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def fields_from_dict(data: Mapping[str, Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The arguments of a Solution, and its other fields."""
    require_keys(data, "format_version", "scenario", "scheme", "status", "method", "energy_prices")
    check_result_version(data)
    with located("scenario"):
        scenario = Scenario.from_dict(data["scenario"])
    scheme = scheme_named(data["scheme"]).name
    status = require_choice("status", data["status"], STATUSES)
    tolerance = read_tolerance(data.get("tolerance", DEFAULT_TOLERANCE))
    allocation = allocation_from_dict(data, scenario)
    require_keys(proving := data.get("proof_prices") or data, "energy_prices")
    routes = read_routes(_stored_routes(data, allocation.bits.shape), scenario)
    batch = Batch.of(scenario, scheme=scheme).with_routes(routes)
    found = certify_allocation(batch, allocation, proving, data.get("search"))
    found = found.with_run(*_run(data))
    proof, advice = certificate_of(found, 0), str(data.get("advice", ""))
    model = _model_certificate(data.get("model_certificate"))
    # What a changed model proved cannot be checked again, so it holds only for an unedited result.
    is_edited = (model is not None or status == RESTRICTED) and not _is_as_saved(data, found)
    is_false = not proof.proves_optimal(tolerance) if status == OPTIMAL else is_edited
    if not proof.feasible or (is_false and status in (OPTIMAL, RESTRICTED)):
        advice = f"The stored status {status!r} does not hold. Try solving the scenario again."
        status = INACCURATE if proof.feasible else FAILED
    others = {
        "allocation": allocation,
        "routes": routes,
        "marginal_values": None if proving is data else _marginal_values(data, found),
        "model_certificate": None if is_edited or not proof.feasible else model,
    }
    return (scenario, scheme, tolerance, found, 0, status, advice), others


def _stored_routes(data: Mapping[str, Any], shape: tuple[int, ...]) -> object:
    if (routes := data.get("routes")) is None:
        return None
    return _unsqueezed(np.array(routes, object), shape).tolist()


def _is_as_saved(data: Mapping[str, Any], found: Results) -> bool:
    """Whether the scenario and the allocation still give the numbers that were saved with them."""
    try:
        spent = np.add(data["computing_energy"], data["transmit_energy"])
        saved = data["total_bits"], data["upper_bound"], data["harvested_energy"], spent
        now = found.total_bits, found.upper_bound, found.harvested_energy, found.spent_energy
        return all(
            np.allclose(np.ravel(a), np.ravel(b), rtol=1e-9, atol=1e-12 * np.max(b))
            for a, b in zip(saved, now, strict=True)
        )
    except (KeyError, TypeError, ValueError):
        return False


def _marginal_values(data: Mapping[str, Any], like: Results) -> Results:
    require_keys(data, *_PRICES)
    found = like.copy()
    users = found.bit_prices.shape[1]
    columns = (found.energy_prices, found.received_prices, found.time_prices[:, users:])
    try:  # A price that the solver did not give is stored as null.
        for key, column in zip(_PRICES, (*columns, found.power_price), strict=True):
            column[:] = np.array(data[key], float).reshape(column.shape)
        found.bit_prices[:] = np.array(data.get("bit_prices", found.bit_prices), float).reshape(
            1, users
        )
    except (TypeError, ValueError):
        raise ScenarioError("the prices are not as to_dict writes them") from None
    return found


def _model_certificate(stored: Any) -> ModelCertificate | None:
    if not stored:
        return None
    with located("model_certificate"):
        require_keys(stored, *_MODEL_PROOF)
        objective, bound, gap, violation = (
            math.nan if stored[key] is None else read_real(stored[key]) for key in _MODEL_PROOF
        )
    distance = abs(bound - objective) / (max(abs(bound), abs(objective)) or 1.0)
    gap = gap if distance <= gap else distance
    return ModelCertificate(objective, bound, gap, violation, checked=False)


def check_result_version(data: Mapping[str, Any]) -> None:
    with located("format_version"):
        check_format_version(data.get("format_version", 1), RESULT_VERSION)


def allocation_from_dict(data: Mapping[str, Any], scenario: Scenario) -> Allocation:
    require_keys(data, "bits", "slots", "covariance")
    # MATLAB's jsonencode drops the brackets round a single row or number.
    users, seconds = scenario.link_gains.shape[:-1], data.get("charging_time")
    bits = _unsqueezed(finite_array("bits", data["bits"], float), (*users, scenario.helpers + 1))
    slots = _unsqueezed(finite_array("slots", data["slots"], float), (*users, scenario.helpers, 3))
    if seconds is None and scenario.charging != TIME_SHARED:
        seconds = scenario.block_duration
    allocation = Allocation(bits, slots, _complex_matrix(data, "covariance"), charging_time=seconds)
    require_fit(allocation, scenario)
    if "covariance_factor" in data:
        # The factor keeps digits that Q has lost, but counts only if it really is Q's.
        factor = _complex_matrix(data, "covariance_factor")
        factored = Allocation(
            allocation.bits, allocation.slots, factor=factor, charging_time=seconds
        )
        if len(factor) == scenario.antennas and np.allclose(
            factored.covariance, allocation.covariance, rtol=0, atol=1e-15 * scenario.max_power
        ):
            return factored
    return allocation


def _unsqueezed(array: Array, shape: tuple[int, ...]) -> Array:
    """With any axes of length 1 that it lacks."""
    fits = array.ndim < len(shape) and array.squeeze().shape == tuple(n for n in shape if n != 1)
    return array.reshape(shape) if fits else array


def require_keys(data: object, *keys: str) -> None:
    if not isinstance(data, Mapping):
        raise ScenarioError(f"expected a table of keys, not {type(data).__name__}")
    mistakes = Mistakes()
    for key in keys:
        if key not in data:
            mistakes.add(f"{key}: missing")
    mistakes.raise_any()


def _complex_matrix(data: Mapping[str, Any], key: str) -> Array:
    array = finite_array(key, data[key], complex)
    if array.ndim == 3 and array.shape[2] == 2 and not array.imag.any():
        return np.ascontiguousarray(array.real).view(complex)[..., 0]
    if array.ndim == 0:
        return array.reshape(1, 1)
    if array.ndim != 2:
        raise ScenarioError(f"{key}: expected a matrix of numbers or of [re, im] pairs")
    return array


def _run(data: Mapping[str, Any]) -> tuple[Run, int | None]:
    """The solver's report, and its iterations."""
    reported = ("method", *(key for key in _PLAIN if key.startswith("solver")))
    try:
        timings, size = data.get("timings", {}), data.get("model_size", {})
        run = Run(
            **{key: data[key] for key in reported if key in data},
            build_seconds=float(timings.get("build", 0)),
            solve_seconds=float(timings.get("solve", 0)),
            variables=size.get("variables"),
            constraints=size.get("constraints"),
            history=tuple(
                (row["iteration"], row["lower_bound"], row["upper_bound"])
                for row in data.get("history", ())
            ),
        )
        return run, None if (count := data.get("iterations")) is None else int(np.int64(count))
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError):
        raise ScenarioError(
            "iterations, timings, model_size or history is not as to_dict writes it"
        ) from None
