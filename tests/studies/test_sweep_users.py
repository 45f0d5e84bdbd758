"""Studies with several users, and policies that return only routes or beams."""

import json
import shutil
import tomllib

import numpy as np
import pytest
from support import DATA, ROOT, close, paper_tables

import wpmec_pyomo as wp

STORED = DATA / "format-3"
pytestmark = pytest.mark.usefixtures("no_pictures")


def template(name, **changes):
    return tomllib.loads((ROOT / "wpmec_pyomo" / "data" / f"{name}.toml").read_text()) | changes


def served(users=3, antennas=2, **changes):
    """Weighted users round an access point, with time-shared charging."""
    ring = {"position": {"around": "transmitter", "radius": [2.5, 5.2]}}
    listed = [ring | {"weight": 1 + u % 2 / 2} for u in range(users)]
    return template("binary-offloading", users=listed, antennas=antennas) | changes


def run(tables, out=None, policies=None, cross_checks=0, **sweep):
    study = tables | {"sweep": {"draws": 3, "schemes": ["joint"]} | sweep}
    return wp.sweep(study, out, workers=1, cross_checks=cross_checks, policies=policies)


def with_users(numbers, **values):
    return [user | (values if u in numbers else {}) for u, user in enumerate(served()["users"])]


@pytest.mark.parametrize(
    ("parameter", "values", "curve", "curves", "tables_at"),
    [
        ("users", [1, 2], "objective", ["sum", "max-min"], lambda v: served(v)),
        (
            "users.capacitance",
            [1e-27],
            "charging",
            ["separate-band", "time-shared"],
            lambda v: served(users=3) | {"users": with_users((0, 1, 2), capacitance=v)},
        ),
        (
            "users.2.weight",
            [1, 9],
            "antennas",
            [3],
            lambda v: served() | {"users": with_users((1,), weight=v)},
        ),
    ],
)
def test_a_row_is_the_solve_of_that_network(parameter, values, curve, curves, tables_at):
    second = {"parameter": curve, "values": curves}
    schemes = ["binary", "paired", "joint"]
    found = run(served(), parameter=parameter, values=values, curves=second, schemes=schemes)
    assert found.ok
    assert len(found.results) == 9 * len(values) * len(curves)
    for row in found.results.itertuples():
        scenario = wp.load_scenario(tables_at(row.value) | {curve: row.curve}, draw=row.draw)
        best = wp.solve(scenario, scheme=row.scheme)
        assert (row.objective, row.total_bits) == (best.objective, best.total_bits)
        assert row.user_bits == close(best.bits[:, 0].sum(), 1e-9)
    means = found.results.groupby(["value", "curve", "scheme"], sort=False).mean(numeric_only=True)
    assert list(found.summary["mean_objective"]) == close(list(means["objective"]), 1e-12)
    assert list(found.summary["mean_bits"]) == close(list(means["total_bits"]), 1e-12)
    binary, joint = (found.summary.query("scheme == @name") for name in ("binary", "joint"))
    difference = binary["mean_objective"].to_numpy() - joint["mean_objective"].to_numpy()
    assert list(binary["gain_over_joint"]) == pytest.approx(difference, abs=1e-6)
    assert (binary["ci_low"] + binary["ci_high"]).tolist() == close(
        list(2 * binary["mean_objective"])
    )


def test_the_node_table_has_each_user_and_helper():
    tables = template("peers")
    nodes, solved = run(tables).nodes, [wp.solve(s) for s in wp.draw_scenarios(tables, 3)]
    means = sum(solution.to_frame().select_dtypes("number") for solution in solved) / 3
    for name in ("bits", "compute_time", "harvested_energy", "bits_per_user"):
        assert list(nodes[f"mean_{name}"].fillna(-1)) == close(list(means[name].fillna(-1)), 1e-12)
    slots = np.mean([solution.slots[..., 0] for solution in solved], axis=0)
    assert list(nodes["mean_offload_time"]) == close([*slots.sum(axis=1), *slots.sum(axis=0)])


def test_each_user_has_a_task_of_its_own():
    tables = served(task={"bits": ["50 kbit", "100 kbit", "20 kbit"], "least": "max_power"})
    found = run(tables, schemes=["binary", "joint"])
    assert "objective" not in found.results
    for row in found.results.itertuples():
        scenario = wp.load_scenario(tables, draw=row.draw)
        assert row.least == wp.meet_task(scenario, [5e4, 1e5, 2e4], scheme=row.scheme).value
    assert (found.nodes["mean_bits_per_user"][:3] >= [5e4, 1e5, 2e4]).all()


def test_only_what_needs_it_has_an_objective_and_format_3(tmp_path):
    for name, tables, version in (("user", paper_tables(), 2), ("users", served(1), 3)):
        found = run(tables, tmp_path / name, draws=1)
        assert json.loads((tmp_path / name / "study.json").read_text())["format_version"] == version
        assert (
            ("objective" in found.results) == ("mean_objective" in found.summary) == (version > 2)
        )


def test_the_template_runs_from_the_command(wpmec):
    study = ROOT / "wpmec_pyomo" / "data" / "binary-offloading.toml"
    done = wpmec("sweep", study, "--out", "out", "--draws", 2, "--workers", 1, "--cross-checks", 0)
    assert done.status == 0
    assert done.out.startswith("Mean objective (weighted sum, in bits)")
    assert "Certified: 40 of 40 solves" in done.out


def test_a_stored_sweep_of_format_3_opens_and_grows(tmp_path):
    stored = wp.load_sweep(shutil.copytree(STORED / "sweep", tmp_path / "old"))
    before = stored.results
    grown, fresh = (
        wp.sweep(STORED / "study.toml", tmp_path / name, draws=3, workers=1, cross_checks=0)
        for name in ("old", "new")
    )
    assert grown.results.query("draw < 2").reset_index(drop=True).equals(before)
    for column in ("mean_objective", "mean_bits"):
        assert list(grown.summary[column]) == close(list(fresh.summary[column]), 1e-3)


MASK = [[True, False], [False, True], [False, True]]


def rows_of(policy, tables, schemes=("joint",)):
    found = run(tables, policies={"mine": policy}, schemes=list(schemes))
    return found.results.query("scheme == 'mine'"), wp.draw_scenarios(tables, 3)


@pytest.mark.parametrize(
    ("schemes", "reference"),
    [(["binary", "joint"], "binary"), (["joint", "binary"], "joint"), (["local-only"], "joint")],
)
def test_given_routes_are_solved_and_scored_against_the_first_scheme(schemes, reference):
    rows, scenarios = rows_of(lambda s: {"routes": MASK}, served(), schemes)
    assert list(rows["objective"]) == close([wp.solve(s, routes=MASK).objective for s in scenarios])
    bounds = [wp.solve(s, scheme=reference).objective for s in scenarios]
    assert list(rows["upper_bound"]) == close(bounds)


def test_under_binary_no_policy_gains_from_splitting_a_task():
    rows, _ = rows_of(wp.solve, served(), ["binary"])
    assert (rows["objective"] <= rows["upper_bound"]).all()
    assert "trimmed" in set(rows["status"])
    rows, _ = rows_of(lambda s: {"routes": np.ones((3, 2))}, served(), ["binary"])
    assert set(rows["status"]) == {"optimal"}


def test_rows_scored_against_another_scheme_are_not_reused(tmp_path):
    policies = {"mine": lambda s: {"routes": MASK}}
    run(served(), tmp_path, policies)
    grown, fresh = (
        run(served(), out, policies, schemes=["binary", "joint"]) for out in (tmp_path, None)
    )
    assert grown.results.equals(fresh.results)


@pytest.mark.parametrize("tables", [paper_tables(), served()], ids=["paper", "served"])
@pytest.mark.parametrize(
    ("share", "status"), [(1, "suboptimal"), (0.25, "suboptimal"), (1e300, "trimmed")]
)
def test_given_beams_are_cut_to_the_power_limit_and_never_topped_up(tables, share, status):
    def isotropic(s):
        return {"factor": np.sqrt(share * s.max_power / s.antennas) * np.eye(s.antennas)}

    rows, scenarios = rows_of(isotropic, tables)
    weaker = (s.replace(max_power=min(share, 1) * s.max_power) for s in scenarios)
    expected = [wp.solve(s, scheme="isotropic").objective for s in weaker]
    assert list(rows.get("objective", rows["total_bits"])) == close(expected)
    assert set(rows["status"]) == {status}


@pytest.mark.parametrize("scheme", ["joint", "binary"])
def test_the_optimums_own_beams_and_routes_give_the_optimum(scheme):
    def copied(s):
        best = wp.solve(s, scheme=scheme, tolerance=1e-9)
        return {"factor": best.allocation.factor, "routes": best.bits > 0}

    rows, _ = rows_of(copied, served(antennas=3, objective="max-min"), [scheme])
    assert set(rows["status"]) == {"optimal"}


def test_a_beam_that_misses_a_node_or_sends_nothing_is_scored():
    def zero_forcing(s):
        g, h = s.energy_channels[:2]
        beam = g - h * np.vdot(h, g) / np.vdot(h, h)
        return {"factor": beam / np.linalg.norm(beam)}

    policies = {"nulls": zero_forcing, "off": lambda s: {"factor": np.zeros(4)}}
    found = run(paper_tables(), policies=policies)
    assert set(found.results.query("scheme != 'joint'")["status"]) == {"suboptimal"}
    bits = found.nodes.pivot(index="node", columns="scheme", values="mean_bits")
    assert (bits["nulls"] > 0).tolist() == [True, False, True, True]
    assert not bits["off"].any()
