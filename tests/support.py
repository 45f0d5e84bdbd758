"""Scenarios and checks that several test files use."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import exact
import numpy as np
import pytest
from wide_scenarios import wide_network, with_limits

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
CASES, DEVICE_CASES, NETWORK_CASES = (
    {case["name"]: case for case in map(json.loads, (DATA / name).read_text().splitlines())}
    for name in ("cases.jsonl", "device-cases.jsonl", "network-cases.jsonl")
)


def case_scenario(name):
    return wp.Scenario.from_dict((CASES | DEVICE_CASES)[name]["scenario"])


def network_scenario(name):
    return wp.Scenario.from_dict(NETWORK_CASES[name]["scenario"])


def networks(count, seed=0, limits=True, **sizes):
    """Widely varied, and every second one with device limits."""
    random = np.random.default_rng(seed)
    ideal = [wide_network(random, **sizes) for _ in range(count)]
    return [with_limits(s, random) if limits and i % 2 else s for i, s in enumerate(ideal)]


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


def assert_feasible(solution):
    """The constraints once more, with none of the package's code."""
    point = solution.bits, solution.slots, solution.allocation.factor
    assert min(solution.bits.min(), solution.slots.min(initial=0)) >= 0
    assert np.array_equal(solution.covariance, solution.covariance.conj().T)
    assert exact.violation(solution.scenario, solution.scheme, *point) <= 1e-12
