"""Derived results, marginal values, and the result's dictionary."""

import json
import pickle

import numpy as np
import pytest
from support import DATA, PAIRS, SCHEMES, case_scenario, close

import wpmec_pyomo as wp


def test_derived_results_follow_their_formulas(paper, optimum):
    o, loads, (offload, compute, download) = optimum, optimum.bits[1:], optimum.slots.T
    noise = 1e-9 / paper.link_gains
    assert o.offload_powers == close((2 ** (loads / offload / 1e6) - 1) * noise, 1e-10)
    assert o.reply_powers == close((2 ** (0.1 * loads / download / 1e6) - 1) * noise, 1e-10)
    assert o.cpu_frequencies == close(1000 * o.bits / [0.1, *compute], 1e-12)
    assert o.computing_energy == close(1e-28 * 1000 * o.bits * o.cpu_frequencies**2, 1e-12)
    assert o.transmit_energy == close([o.offload_powers @ offload, *o.reply_powers * download])
    received = [np.vdot(g, o.covariance @ g).real for g in paper.energy_channels]
    assert o.harvested_energy == close(0.06 * np.array(received), 1e-12)
    assert np.allclose((o.beams.T * o.beam_powers) @ o.beams.conj(), o.covariance, atol=1e-10)


def test_idle_helpers_are_listed():
    solution = wp.solve(case_scenario("edge/helper-with-zero-link"))
    assert solution.idle_helpers == list(np.flatnonzero(solution.scenario.link_gains == 0) + 1)


def slope(vary, step=1e-3):
    """A central difference of the optimum, in the argument of `vary`."""
    up, down = (vary(sign * step) for sign in (1, -1))
    return (up - down) / (2 * step)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_price_of_power_is_the_marginal_value_of_a_watt(paper, scheme):
    def bits(watts):
        return wp.solve(paper.replace(max_power=3 + watts), None, None, scheme, 1e-11).total_bits

    assert wp.solve(paper, scheme=scheme, tolerance=1e-11).power_price == close(slope(bits), 1e-4)


@pytest.mark.parametrize("node", range(4))
def test_the_price_of_energy_is_the_marginal_value_of_a_joule(paper, optimum, node):
    def bits(share):
        efficiency = 0.6 * (1 + share * (np.arange(4) == node))
        return wp.solve(paper.replace(harvest_efficiency=efficiency), tolerance=1e-11).total_bits

    assert optimum.energy_prices[node] == close(slope(bits) / optimum.harvested_energy[node], 1e-4)


@pytest.mark.parametrize("helper", [1, 2, 3])
def test_the_price_of_time_is_the_marginal_value_of_a_second(paper, optimum, helper):
    import pyomo.environ as pyo

    import wpmec_pyomo.plugins  # noqa: F401

    def bits(seconds):
        model = wp.build_model(paper, "nlp")
        model.time_budget[helper] = model.time_budget[helper].body <= 0.1 + seconds
        pyo.assert_optimal_termination(pyo.SolverFactory("wpmec.ipopt").solve(model))
        return pyo.value(model.total_bits)

    assert optimum.time_prices[helper - 1] == close(slope(bits, 1e-4), 1e-4)


@pytest.mark.parametrize(("method", "solver"), PAIRS)
def test_the_dictionary_is_strict_json_and_has_an_inverse(paper, method, solver):
    solution = wp.solve(paper, method, solver)
    data = json.loads(json.dumps(solution.to_dict(), allow_nan=False))
    assert (data["format_version"], data["method"], data["solver"]) == (1, method, solver)
    assert np.shape(data["covariance"]) == (4, 4, 2)
    assert wp.Solution.from_dict(data).to_dict() == data


@pytest.mark.parametrize(
    "edit",
    [
        lambda data: data.update(bits=[bits / 2 for bits in data["bits"]]),
        lambda data: data.update(bits=[bits * 2 for bits in data["bits"]]),
        lambda data: data["slots"][1].__setitem__(1, 0.098),
        lambda data: data["scenario"].update(max_power=4.0),
        lambda data: data["scenario"]["user"].update(capacitance=1e-29),
        lambda data: data.update(total_bits=14_000),
        lambda data: data.pop("harvested_energy"),
    ],
    ids=["fewer bits", "more bits", "slot", "power", "device", "total", "missing"],
)
def test_an_edited_result_loses_its_model_certificate(edit):
    data = json.loads((DATA / "format-2" / "changed.json").read_text("utf-8"))
    kept = wp.Solution.from_dict(data)
    assert (kept.status, kept.model_certificate.checked) == ("restricted", False)
    edit(data)
    edited = wp.Solution.from_dict(data)
    assert edited.model_certificate is None
    assert edited.status == ("inaccurate" if edited.certificate.feasible else "failed")
    assert "does not hold" in edited.advice
    assert "model_certificate" not in edited.to_dict()


def test_a_stored_status_is_not_taken_on_trust(optimum):
    data = optimum.to_dict()
    inflated = wp.Solution.from_dict(data | {"bits": list(1.01 * optimum.bits)})
    short = wp.Solution.from_dict(data | {"bits": list(0.99 * optimum.bits), "gap": 0})
    assert (inflated.status, short.status) == ("failed", "inaccurate")
    assert short.gap == close(0.01)


@pytest.mark.parametrize("damage", [{"history": [1]}, {"timings": {"build": 10**400}}])
def test_a_damaged_record_of_the_run_is_refused(optimum, damage):
    with pytest.raises(wp.ScenarioError, match="not as to_dict writes it"):
        wp.Solution.from_dict(optimum.to_dict() | damage)


def test_a_newer_format_is_refused(optimum):
    with pytest.raises(wp.ScenarioError, match=r"format_version: .*upgrade"):
        wp.Solution.from_dict(optimum.to_dict() | {"format_version": 99})


def test_the_frame_has_a_row_for_each_node(optimum):
    frame = optimum.to_frame()
    assert list(frame["name"]) == ["user", "helper 1", "helper 2", "helper 3"]
    assert frame["bits"].sum() == close(optimum.total_bits, 1e-14)


def test_a_solution_is_read_only_readable_and_picklable(optimum):
    with pytest.raises(ValueError, match="read-only"):
        optimum.bits[0] = 0
    with pytest.raises(AttributeError):
        optimum.status = "failed"
    assert repr(optimum).startswith("<Solution optimal: 21,665.535 bits")
    assert pickle.loads(pickle.dumps(optimum)).to_dict() == optimum.to_dict()
