"""Binary offloading and pairing: the search against enumeration, and its tree as a proof."""

import itertools
import json

import numpy as np
import pytest
from common import arrays_of, binary_setting
from support import close, networks

import wpmec_pyomo as wp
from wpmec_pyomo.methods import _search


def legal_masks(users, helpers, scheme):
    masks = np.array(list(itertools.product([False, True], repeat=users * (helpers + 1))))
    masks = masks.reshape(-1, users, helpers + 1)
    if "binary" in scheme:
        masks = masks[(masks.sum(axis=2) <= 1).all(axis=1)]
    return masks[(masks[..., 1:].sum(axis=1) <= 1).all(axis=1)] if "paired" in scheme else masks


@pytest.fixture(scope="module")
def scenario():
    return wp.draw_scenarios(binary_setting(12), 2)[1]


@pytest.fixture(scope="module")
def best(scenario):
    return wp.solve(scenario, scheme="binary")


@pytest.mark.parametrize(
    ("scheme", "convex"),
    [
        ("binary", "joint"),
        ("paired", "joint"),
        ("binary+paired", "joint"),
        ("isotropic+binary+equal-time", "isotropic+equal-time"),
        ("offload-only+paired", "offload-only"),
    ],
)
def test_the_search_agrees_with_enumeration(scheme, convex):
    for s in networks(16, most_users=3, most_helpers=2):
        masks = legal_masks(s.users, s.helpers, scheme)
        channels = np.broadcast_to(s.energy_channels, (len(masks), *s.energy_channels.shape))
        every = wp.solve_arrays(s, channels, s.link_gains, convex, 1e-7, routes=masks)
        found = wp.solve(s, scheme=scheme)
        assert found.status == "optimal"
        assert found.objective == close(every.objective.max(), 1.1e-6)
        assert found.upper_bound >= every.objective.max() * (1 - 1e-12)
        assert (masks >= (found.bits > 0)).all(axis=(1, 2)).any()
        assert wp.Solution.from_dict(found.to_dict()).upper_bound == close(found.upper_bound, 1e-12)


def test_one_user_picks_its_best_route_and_pairing_is_free(paper):
    alone = [wp.solve(paper, routes=mask).total_bits for mask in np.eye(4, dtype=bool)]
    assert wp.solve(paper, scheme="binary").total_bits == close(max(alone))
    assert wp.solve(paper, scheme="binary", routes=[0, 0, 1, 1]).total_bits == close(max(alone[2:]))
    assert wp.solve(paper, scheme="paired").total_bits == close(wp.solve(paper).total_bits)


def test_no_draws_search_depends_on_the_others(monkeypatch):
    scenarios = wp.draw_scenarios(binary_setting(8), 12)
    alone = [wp.solve(s, scheme="binary") for s in scenarios]
    for waiting in (_search._MOST_ROUTES_WAITING, 1):
        monkeypatch.setattr(_search, "_MOST_ROUTES_WAITING", waiting)
        together = wp.solve_arrays(scenarios[0], *arrays_of(scenarios), "binary", threads=2)
        assert np.array_equal(together.bits, [s.bits for s in alone])
        assert together.iterations.tolist() == [s.iterations for s in alone]
    for one, other in zip(alone, wp.solve_many(scenarios, scheme="binary"), strict=True):
        assert np.array_equal(one.search.splits, other.search.splits)


@pytest.mark.parametrize(
    "limit", [{"max_iterations": n} for n in (1, 2, 3, 6)] + [{"time_limit": 1e-6}]
)
def test_a_stopped_search_gives_a_legal_allocation_and_its_true_gap(scenario, best, limit):
    found = wp.solve(scenario, scheme="binary", **limit)
    assert found.status == "inaccurate"
    assert "limit" in found.advice
    assert found.iterations <= limit.get("max_iterations", 1)
    assert 0 < found.objective <= best.upper_bound <= found.upper_bound
    assert wp.check(scenario, found.allocation, "binary").certificate.feasible
    assert wp.Solution.from_dict(found.to_dict()).gap == close(found.gap, 1e-9)


def test_the_history_shows_the_gap_closing(best):
    lower, upper = np.array([(h["lower_bound"], h["upper_bound"]) for h in best.history]).T
    assert (np.diff(lower) >= 0).all()
    assert (np.diff(upper) <= 0).all()
    assert (lower[-1], upper[-1]) == (best.objective, best.upper_bound)


def test_certify_needs_the_tree(scenario, best):
    given = (scenario, best.allocation, best.energy_prices, "binary")
    assert wp.certify(*given, search=best.search).proves_optimal()
    assert wp.certify(*given).upper_bound >= wp.solve(scenario).objective


PRICES = ("energy_prices", "received_prices", "bit_prices")
EDITS = {
    "cut": lambda t: t | {"splits": t["splits"][:-1]} | {key: t[key][:-1] for key in PRICES},
    "longer": lambda t: (
        t | {"splits": [*t["splits"], -1]} | {key: t[key] + t[key][:1] for key in PRICES}
    ),
    "a leaf short": lambda t: t | {key: t[key][:-1] for key in PRICES},
    "one leaf": lambda t: {"splits": [-1]} | {key: t[key][-1:] for key in PRICES},
    "reordered": lambda t: t | {key: t[key][::-1] for key in PRICES},
    "other routes": lambda t: t | {"splits": [-1 if s < 0 else (s + 2) % 24 for s in t["splits"]]},
    "no such route": lambda t: t | {"splits": [24, *t["splits"][1:]]},
    "negative prices": lambda t: t | {"energy_prices": (-np.array(t["energy_prices"])).tolist()},
    "empty": lambda t: {key: [] for key in t},
    "left out": lambda t: None,
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_tree_is_not_believed(best, edit):
    stored = json.loads(json.dumps(best.to_dict()))
    assert wp.Solution.from_dict(stored).status == "optimal"
    reopened = wp.Solution.from_dict(stored | {"search": EDITS[edit](stored["search"])})
    assert reopened.status == "inaccurate"
    assert reopened.upper_bound > best.upper_bound


def test_a_tree_proves_nothing_for_a_scheme_without_rivals(best):
    assert wp.Solution.from_dict(best.to_dict() | {"scheme": "joint"}).status == "inaccurate"


def test_of_rival_routes_trimming_keeps_the_one_with_most_bits(scenario):
    partial = wp.solve(scenario)
    score = wp.check(scenario, partial.allocation, "binary")
    assert score.status == "infeasible"
    assert score.worst_constraint.startswith("one route at a time for user")
    assert score.feasible_bits == close(partial.bits.max(axis=1).sum(), 1e-9)
