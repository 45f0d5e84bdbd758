"""Scenarios and checks that several test files use."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import mpmath
import numpy as np
import pytest

import wpmec_pyomo as wp

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
PAPER_TEXT = (ROOT / "examples" / "paper.toml").read_text("utf-8")
SCHEMES = ("joint", "equal-time", "local-only")
PAIRS = (
    ("dual", None),
    ("ellipsoid", None),
    ("conic", "scs"),
    ("conic", "clarabel"),
    ("nlp", "ipopt"),
    ("split", "scs"),
    ("split", "clarabel"),
)
# Each has a scenario and, for each scheme, a proved bracket on the optimum.
CASES = {
    case["name"]: case for case in map(json.loads, (DATA / "cases.jsonl").read_text().splitlines())
}


def case_scenario(name):
    return wp.Scenario.from_dict(CASES[name]["scenario"])


def paper_tables(**changes):
    return tomllib.loads(PAPER_TEXT) | changes


def study_tables(parameter="helpers.user_distance", values=(2, 8), **sweep):
    return paper_tables(sweep={"parameter": parameter, "values": list(values), "draws": 8} | sweep)


def close(expected, rel=1e-6):
    """Without pytest's absolute tolerance, under which all joules would be equal."""
    return pytest.approx(expected, rel=rel, abs=0)


def python(*arguments, **keywords):
    words = [sys.executable, *map(str, arguments)]
    done = subprocess.run(words, capture_output=True, text=True, timeout=300, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def with_entry(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@mpmath.workdps(40)
def assert_feasible(solution):
    """The constraints once more, in 40 digits and with none of the package's code."""
    s, number, slack = solution.scenario, mpmath.mpf, 1e-12
    bits, slots, q = solution.bits, solution.slots, solution.covariance
    assert bits.min() >= 0
    assert slots.min(initial=0) >= 0
    assert (slots.sum(axis=1) <= s.block_duration * (1 + slack)).all()
    assert np.array_equal(q, q.conj().T)
    assert np.trace(q).real <= s.max_power * (1 + slack)
    assert np.linalg.eigvalsh(q)[0] >= -slack * s.max_power

    def computing(k, seconds):
        cycles = number(s.cycles_per_bit[k]) * bits[k]
        return s.capacitance[k] * cycles**3 / number(seconds) ** 2 if bits[k] else 0

    def sending(k, load, seconds, noise):
        if not load:
            return 0
        exponent = mpmath.log(2) * load / seconds / s.bandwidth
        return mpmath.expm1(exponent) * seconds * noise / s.link_gains[k - 1]

    spent = [computing(0, s.block_duration)]
    for k, (offload, compute, download) in enumerate(slots, 1):
        spent[0] += sending(k, bits[k], offload, s.noise_power[k])
        reply = sending(k, s.result_ratio * bits[k], download, s.noise_power[0])
        spent.append(computing(k, compute) + reply)
    for g, efficiency, joules in zip(s.energy_channels, s.harvest_efficiency, spent, strict=True):
        received = (mpmath.matrix(g).H * mpmath.matrix(q.tolist()) * mpmath.matrix(g))[0].real
        allowance = slack * s.max_power * np.vdot(g, g).real
        assert joules <= s.block_duration * efficiency * (received + allowance)
