"""The stored form of a Solution."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from wpmec_pyomo.physics._allocation import Allocation, finite_array, require_fit
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import PAPER_SCHEMES, scheme_named
from wpmec_pyomo.proof._certificate import (
    DEFAULT_TOLERANCE,
    certificate_of,
    certify_allocation,
    read_prices,
)
from wpmec_pyomo.results._record import (
    FAILED,
    INACCURATE,
    OPTIMAL,
    STATUSES,
    Marginals,
    ModelCertificate,
    Record,
    Run,
)
from wpmec_pyomo.results._settings import read_tolerance
from wpmec_pyomo.scenario._errors import Mistakes, ScenarioError, located, require_choice
from wpmec_pyomo.scenario._parsing import check_format_version
from wpmec_pyomo.scenario._scenario import Scenario, complex_to_pairs, frozen, limit_keys
from wpmec_pyomo.scenario._values import Array, read_real
from wpmec_pyomo.scenario._version import package_version

Answer = Any
"""A Solution, which is written through its public fields."""
RESULT_VERSION = 2
_MODEL_PROOF = ("objective", "bound", "gap", "violation")
_PLAIN = (
    "method", "solver", "scheme", "status", "advice", "tolerance", "total_bits", "upper_bound",
    "gap", "max_violation", "bits", "slots", "energy_prices", "time_prices", "power_price",
    "idle_helpers", "beam_powers", "offload_powers", "reply_powers", "cpu_frequencies",
    "harvested_energy", "computing_energy", "transmit_energy", "solver_status", "solver_details",
    "solver_bits", "iterations", "timings", "model_size", "history", "received_prices",
    "airtimes", "circuit_energy", "solver_violation",
)  # fmt: skip


def result_to_dict(solution: Answer) -> dict[str, Any]:
    pairs = {key: complex_to_pairs(matrix) for key, matrix in complex_fields(solution).items()}
    return plain_fields(solution) | pairs | {"scenario": solution.scenario.to_dict()}


def plain_fields(solution: Answer) -> dict[str, Any]:
    fields, record = {key: getattr(solution, key) for key in _PLAIN}, solution._record
    extras: dict[str, Any] = {}
    if limit_keys(record.scenario):
        extras["binding_limits"] = [list(keys) for keys in solution.binding_limits]
    if record.own_prices is not None:
        extras["proof_prices"] = record.proof._asdict()
    if (proof := record.model_certificate) is not None:
        extras["model_certificate"] = {key: getattr(proof, key) for key in _MODEL_PROOF}
    # The oldest format that holds the result, so that older releases still read it.
    version = 2 if extras or record.scheme not in PAPER_SCHEMES else 1
    versions = {"format_version": version, "package_version": package_version()}
    return versions | strict_json(fields | extras)


def complex_fields(solution: Answer) -> dict[str, Array]:
    return {
        "beams": solution.beams,
        "covariance": solution.covariance,
        "covariance_factor": solution.allocation.factor,
    }


def strict_json(value: Any) -> Any:
    """Lists in place of arrays, and None in place of NaN and infinity, which JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list):
        return [strict_json(item) for item in value]
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def record_from_dict(data: Mapping[str, Any]) -> Record:
    require_keys(data, "format_version", "scenario", "scheme", "status", "method", "energy_prices")
    check_result_version(data)
    with located("scenario"):
        scenario = Scenario.from_dict(data["scenario"])
    scheme = scheme_named(data["scheme"]).name
    status = require_choice("status", data["status"], STATUSES)
    tolerance = read_tolerance(data.get("tolerance", DEFAULT_TOLERANCE))
    allocation = allocation_from_dict(data, scenario)
    require_keys(proving := data.get("proof_prices") or data, "energy_prices")
    prices = read_prices(scenario, proving["energy_prices"], proving.get("received_prices"))
    found = certify_allocation(Batch.of(scenario, scheme=scheme), allocation, prices)
    proof, advice = certificate_of(found), str(data.get("advice", ""))
    if not proof.feasible or (status == OPTIMAL and not proof.proves_optimal(tolerance)):
        advice = f"The stored status {status!r} does not hold. Try solving the scenario again."
        status = INACCURATE if proof.feasible else FAILED
    arrays = (found.energy_prices, found.received_prices, found.time_prices)
    energy, received, time = (frozen(array[0]) for array in arrays)
    marginals = Marginals(energy, received, time, found.power_price.item())
    return Record(
        *(scenario, scheme, tolerance, status, allocation),
        *(proof.violation, proof.total_bits, proof.upper_bound, proof.gap),
        *(marginals, _run(data), advice),
        own_prices=None if proving is data else _own_prices(data, marginals),
        model_certificate=_model_certificate(data.get("model_certificate")),
    )


def _own_prices(data: Mapping[str, Any], like: Marginals) -> Marginals:
    require_keys(data, *Marginals._fields)
    try:  # A price that the solver did not give is stored as null.
        *arrays, power = (
            frozen(np.array(data[key], float).reshape(np.shape(model)))
            for key, model in like._asdict().items()
        )
    except (TypeError, ValueError):
        raise ScenarioError("the prices are not as to_dict writes them") from None
    return Marginals(arrays[0], arrays[1], arrays[2], float(power))


def _model_certificate(stored: Any) -> ModelCertificate | None:
    if not stored:
        return None
    with located("model_certificate"):
        require_keys(stored, *_MODEL_PROOF)
        numbers = {k: math.nan if stored[k] is None else read_real(stored[k]) for k in _MODEL_PROOF}
    return ModelCertificate(**numbers, checked=False)


def check_result_version(data: Mapping[str, Any]) -> None:
    with located("format_version"):
        check_format_version(data.get("format_version", 1), RESULT_VERSION)


def allocation_from_dict(data: Mapping[str, Any], scenario: Scenario) -> Allocation:
    require_keys(data, "bits", "slots", "covariance")
    # MATLAB's jsonencode drops the brackets round a single row or number.
    bits = np.atleast_1d(finite_array("bits", data["bits"], float))
    slots = np.atleast_2d(finite_array("slots", data["slots"], float))
    allocation = Allocation(bits, slots, _complex_matrix(data, "covariance"))
    require_fit(allocation, scenario)
    if "covariance_factor" in data:
        # The factor keeps digits that Q has lost, but counts only if it really is Q's.
        factor = _complex_matrix(data, "covariance_factor")
        factored = Allocation(allocation.bits, allocation.slots, factor=factor)
        if len(factor) == scenario.antennas and np.allclose(
            factored.covariance, allocation.covariance, rtol=0, atol=1e-15 * scenario.max_power
        ):
            return factored
    return allocation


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


def _run(data: Mapping[str, Any]) -> Run:
    reported = ("method", "iterations", *(key for key in Run._fields if key.startswith("solver")))
    try:
        timings, size = data.get("timings", {}), data.get("model_size", {})
        return Run(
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
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError):
        raise ScenarioError("timings, model_size or history is not as to_dict writes it") from None
