"""One's own policy as a curve of a study."""

import json
import runpy
import sys
import threading
from functools import partial

import numpy as np
import pytest
from scipy import stats
from support import ROOT, close, python, study_tables

import wpmec_pyomo as wp
from wpmec_pyomo.studies.sweeps._policies import load_policies, read_policies, run_policy
from wpmec_pyomo.studies.sweeps._policy_code import PolicyCode

STUDY = study_tables(values=[2], schemes=["joint"], draws=6)
pytestmark = pytest.mark.usefixtures("no_pictures")


def run(policies, out=None, **keywords):
    return wp.sweep(STUDY, out, **{"workers": 1, "cross_checks": 0} | keywords, policies=policies)


def scaled(scenario, share):
    best = wp.solve(scenario)
    return wp.Allocation(best.bits * share, best.slots, best.covariance)


def test_rows_hold_what_check_finds_feasible_and_the_summary_their_share():
    example = runpy.run_path(ROOT / "examples" / "policies.py")["best_single_helper"]
    policies = {
        "best": wp.solve,
        'half, "50%"': partial(scaled, share=0.5),
        "None": partial(scaled, share=1.5),
        "rounded": partial(scaled, share=1 + 1e-9),
        "1": lambda scenario: example(scenario).allocation,
    }
    found = run(policies)
    rows, summary = found.results.groupby("scheme"), found.summary.set_index("scheme")
    assert found.ok
    statuses = [set(rows.get_group(name)["status"]) for name in policies]
    assert statuses == [{"optimal"}, {"suboptimal"}, {"trimmed"}, {"optimal"}, {"suboptimal"}]
    assert list(summary["trimmed_share"][1:]) == [0, 0, 1, 0, 0]
    for name in list(policies)[1:]:
        scores = [wp.check(s, policies[name](s)) for s in wp.draw_scenarios(STUDY | AT_TWO, 6)]
        assert list(rows.get_group(name)["total_bits"]) == close(
            [s.feasible_bits for s in scores], 1e-9
        )
        shares = [score.feasible_bits / score.certificate.upper_bound for score in scores]
    interval = stats.ttest_1samp(shares, 0).confidence_interval()
    columns = [f"share_of_optimum{end}" for end in ("", "_ci_low", "_ci_high")]
    assert list(summary.loc["1", columns]) == close([np.mean(shares), *interval], 1e-7)


AT_TWO = {"helpers": [helper | {"user_distance": 2} for helper in STUDY["helpers"]]}


def test_a_changed_pyomo_model_is_a_policy_also_in_another_process():
    from pyomo.environ import Constraint, SolverFactory

    import wpmec_pyomo.plugins  # noqa: F401

    def capped(scenario):
        model = wp.build_model(scenario, "conic")
        model.cap = Constraint(expr=model.bits[0] <= 1000)
        SolverFactory("clarabel").solve(model)
        return wp.read_solution(model)

    rows = run({"capped": capped}, draws=2, workers=2).results.query("scheme == 'capped'")
    assert list(rows["status"]) == ["suboptimal"] * 2
    assert list(rows["user_bits"]) == close([1000] * 2, 1e-5)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path[:])
    (tmp_path / "s.json").write_text(json.dumps(STUDY))
    return ["sweep", "s.json", "--out", "out", "--workers", 1, "--cross-checks", 0, "--policy"]


def test_a_policy_that_raises_gives_failed_rows_one_traceback_and_exit_1(wpmec, command, tmp_path):
    (tmp_path / "p.py").write_text(
        "import wpmec_pyomo as wp\n"
        "def mine(s):\n"
        "    return wp.solve(s) if s.energy_channels[0, 0].real > 0 else 1 / 0\n"
    )
    for _ in range(2):
        done = wpmec(*command, "p.py:mine", "--draws", 20)
        assert (done.status, done.err.count("Traceback")) == (1, 1)
        assert 'p.py", line 3, in mine' in done.err
    found = wp.load_sweep("out")
    rows = found.results.query("scheme == 'mine'")
    raised = [s.energy_channels[0, 0].real <= 0 for s in wp.draw_scenarios(STUDY, 20)]
    assert list(rows["status"] == "failed") == list(rows["total_bits"] == 0) == raised
    assert f"failed in {sum(raised)} rows" in done.out
    assert "Certified: 20 of 20 solves." in done.out
    assert repr(found).endswith(f"0 uncertified; 20 rows of policies, {sum(raised)} failed>")
    assert "ZeroDivisionError" in found.failures["mine"]


def test_a_traceback_from_a_worker_shows_the_authors_file_and_line(tmp_path, paper):
    (file := tmp_path / "p.py").write_text("def mine(s):\n    return 1 / 0\n")
    here = read_policies(load_policies([f"{file}:mine"]))["mine"]
    _, failure = run_policy(here.pickled(), 0, range(1), [paper])
    assert f'{file}", line 2, in mine\n    return 1 / 0' in failure
    assert "wpmec_pyomo" not in failure


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda s: None, "it returned NoneType"),
        (lambda s: wp.Allocation([1], [], np.eye(4)), "bits: has shape (1,)"),
        (lambda s: sys.exit(3), "SystemExit"),
        (lambda s: wp.solve_many([s.replace(snr_gap=2)], "ellipsoid")[0], "status is failed"),
        (lambda s: {}, 'neither "routes" nor "factor"'),
        (lambda s: {"beams": np.eye(4)}, "choose from routes, factor"),
        (lambda s: {"routes": [1, 0, 0.5, 1]}, "only True and False"),
        (lambda s: {"factor": np.ones((1, 4))}, "a row for each antenna"),
        (lambda s: {"factor": np.full(4, np.nan)}, "holds NaN"),
    ],
)
def test_a_wrong_kind_of_answer_is_a_failure(policy, message):
    found = run({"mine": policy})
    assert (found.ok, found.uncertified) == (False, 6)
    assert message in found.failures["mine"]


FILE = """
import functools
LIMITS = {"share": 0.5}
def part(bits, scale=1):
    return bits * LIMITS["share"] * scale
class Rule:
    steps = 2
    def __call__(self, s):
        return [part(x) for x in s.bits] * self.steps
rule = Rule()
@functools.cache
def cached():
    return 7
def mine(s):
    return rule(s), cached()
bits = 1
"""


@pytest.mark.parametrize(
    ("old", "new", "differs"),
    [
        ("0.5", "0.6", True),
        ("scale=1", "scale=2", True),
        ("bits * L", "bits / L", True),
        ("steps = 2", "steps = 3", True),
        ("return 7", "return 8", True),
        ("rule = Rule()", "rule = Rule(); rule.steps = 1", True),
        ("bits = 1", "bits = 2\ndef other(s): pass", False),
        ("def part", "# A comment\n\ndef part", False),
    ],
)
def test_the_fingerprint_follows_what_the_policy_runs(old, new, differs):
    def fingerprint(text):
        exec(text, names := {"__name__": "own"})
        return PolicyCode(names["mine"]).fingerprint

    assert (fingerprint(FILE) != fingerprint(FILE.replace(old, new))) == differs


def test_a_folder_is_refused_for_a_changed_policy_but_not_for_its_own_cache(tmp_path):
    def make(share):
        seen = []
        return lambda scenario: seen.append(scenario) or scaled(scenario, share)

    policy = make(0.5)
    run({"mine": policy}, tmp_path, draws=2)
    assert len(run({"mine": policy}, tmp_path, draws=3).results) == 6
    with pytest.raises(wp.ScenarioError, match="the source of the policy mine has changed"):
        run({"mine": make(0.6)}, tmp_path)


def test_a_policy_replaces_its_own_rows_on_request(wpmec, refused, command, tmp_path, monkeypatch):
    def write(share):
        (tmp_path / "p.py").write_text(
            "import os\n"
            f"def mine(s): return {{'factor': [{share} * float(os.getenv('GAIN')), 0, 0, 0]}}\n"
            "def other(s): return {'routes': [1, 1, 0, 0]}\n"
        )

    words = [*command, "p.py:mine", "--policy", "p.py:other"]
    monkeypatch.setenv("GAIN", "1")
    write(0.5)
    assert wpmec(*words).status == 0
    first = wp.load_sweep("out").results
    write(1.0)
    refused(words, "add --rerun mine")
    refused([*words, "--rerun", "mien"], "choose from mine, other")
    monkeypatch.setattr("wpmec_pyomo.studies.sweeps._chunks.solve_batch", pytest.fail)
    assert wpmec(*words, "--rerun", "mine").status == 0
    changed = wp.load_sweep("out").results["total_bits"] != first["total_bits"]
    assert list(changed) == list(first["scheme"] == "mine")
    monkeypatch.setenv("GAIN", "0.5")  # No fingerprint sees this, as none sees a file of weights.
    assert wpmec(*words, "--rerun", "mine").status == 0
    assert wp.load_sweep("out").results.equals(first)


SENT = """
import functools, numba
import copied, installed

@functools.cache
def doubled(n):
    return 2 * doubled(n - 1) if n else 1

@numba.njit
def one():
    return 1

class Rule:
    @functools.lru_cache(maxsize=4)
    def two(self):
        return 2

def mine(scenario):
    return doubled(3) + one() + Rule().two() + copied.size() + installed.size()
"""
LIBRARY = (
    "import threading\nLOCK = threading.Lock()\ndef size():\n    with LOCK:\n        return 10"
)


def test_caches_and_libraries_in_unusual_folders_reach_a_worker(tmp_path, monkeypatch):
    (libraries := tmp_path / "libraries").mkdir()
    for name in ("copied", "installed"):
        (libraries / f"{name}.py").write_text(LIBRARY)
    (libraries / "installed-1.dist-info").mkdir()
    (libraries / "installed-1.dist-info" / "RECORD").write_text("installed.py,,\n")
    (tmp_path / "p.py").write_text(SENT)
    monkeypatch.setattr(sys, "path", [str(libraries), *sys.path])
    policy = read_policies(load_policies([f"{tmp_path / 'p.py'}:mine"]))["mine"]
    assert PolicyCode(policy.code).modules == {"wpmec_policy_0", "copied"}
    (libraries / "sent").write_bytes(policy.pickled().code)
    del sys.modules["copied"], sys.modules["installed"]
    program = "import pickle; print(pickle.load(open('sent', 'rb'))[1](None))"
    assert python("-c", program, cwd=libraries) == "31\n"


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        ([wp.solve], "expected a mapping"),
        ({"mine": "p.py:mine"}, "expected a function"),
        ({"joint": wp.solve}, "the name of a scheme"),
        ({"=1+1": wp.solve}, "like a formula"),
        ({"a\nb": wp.solve}, "one line"),
        ({"mine": partial(scaled, share=threading.Lock())}, "cannot be sent to workers"),
    ],
)
def test_a_bad_policy_is_refused_before_anything_is_written(tmp_path, policies, message):
    with pytest.raises(wp.ScenarioError, match=message):
        run(policies, tmp_path / "out", workers=2)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("reference", "text", "message"),
    [
        ("p.py", "", "expected FILE.py:FUNCTION"),
        ("q.py:mine", "", "cannot be read"),
        ("p.py:mien", "def mine(s): pass", "did you mean 'mine'"),
        ("p.py:mine", "def mine(s:", "SyntaxError"),
        ("p.py:mine", "\nimport no_such_thing", "line 2: ModuleNotFoundError"),
    ],
)
def test_a_bad_policy_file_gets_its_cause(refused, command, tmp_path, reference, text, message):
    (tmp_path / "p.py").write_text(text)
    refused([*command, reference], f"--policy {reference}: ", message)
