import json
import re
import runpy
import sys
import tomllib

import casadi
import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import ROOT, close

import wpmec_pyomo as wp

EXAMPLES = ROOT / "examples"


@pytest.fixture
def printed(capsys, monkeypatch, tmp_path):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def numbers(pattern, text):
    return [float(number) for number in re.findall(pattern, text)]


def test_swapping_solvers_gives_one_answer(printed, optimum):
    bits = numbers(r"optimal +(\S+) bits", printed("swap_solvers.py"))
    assert bits == close([optimum.total_bits] * 4)


def test_a_cpu_cap_gives_the_same_answer_in_both_formulations(printed, optimum):
    text = printed("cpu_frequency_cap.py")
    conic, nlp = numbers(r"restricted +(\S+) bits", text)
    assert conic == close(nlp)
    assert conic < 0.99 * optimum.total_bits
    assert numbers(r"(\S+) MHz", text) == [50, 50]
    assert numbers(r"proved optimal: .* than (\S+)", text) == close([conic, nlp])


def test_the_nl_file_solves_to_the_optimum(printed, optimum):
    (unit,) = numbers(r"by (\S+) to get bits", printed("write_nl.py"))
    (nl := casadi.NlpBuilder()).import_nl("wpmec.nl")
    problem = {"x": casadi.vertcat(*nl.x), "f": nl.f, "g": casadi.vertcat(*nl.g)}
    solver = casadi.nlpsol("nl", "ipopt", problem)
    found = solver(x0=nl.x_init, lbx=nl.x_lb, ubx=nl.x_ub, lbg=nl.g_lb, ubg=nl.g_ub)
    assert -unit * float(found["f"]) == close(optimum.total_bits)


def test_limits_cost_bits_and_an_edge_server_wins_them_back(printed):
    lines = printed("real_devices.py", "2").splitlines()
    assert [line.split()[-1] for line in lines] == ["proved"] * 3
    ideal, real, served = (np.array(numbers(r" (\d+)", line)) for line in lines)
    assert (real < ideal).all()
    assert (served > real).all()


def test_binary_offloading_lies_between_partial_offloading_and_both_baselines():
    found = wp.sweep(EXAMPLES / "offloading.toml", draws=2, workers=1, cross_checks=0)
    values = found.results.pivot(index=["value", "draw"], columns="scheme", values="objective")
    assert found.ok
    assert (values["joint"] > values["binary"]).all()
    assert (
        values["binary"] >= (1 - 1e-6) * values[["local-only", "offload-only"]].max(axis=1)
    ).all()


def test_the_heuristics_choose_legal_routes_near_the_proved_optimum():
    own = runpy.run_path(str(EXAMPLES / "binary_policies.py"))
    policies = {name: own[name] for name in ("coordinate_descent", "relax_and_round")}
    tables = tomllib.loads((EXAMPLES / "heuristics.toml").read_text())
    tables["sweep"] |= {"values": [6], "draws": 4}
    found = wp.sweep(tables, workers=1, cross_checks=0, policies=policies)
    assert found.ok
    assert found.summary["share_of_optimum"].between(0.99, 1).all()
    scenario = wp.load_scenario(tables | {"users": tables["users"] * 3})
    routes = own["coordinate_descent"](scenario)["routes"]
    assert (routes.sum(axis=1) == 1).all()
    neighbours = own["objectives"](scenario, routes[:, 1] ^ np.eye(6, dtype=bool))
    assert neighbours.max() <= wp.solve(scenario, routes=routes).objective * (1 + 1e-6)


def test_the_lovasz_number_of_the_pentagon(printed):
    assert numbers(r" (\S+)\n", printed("lovasz_theta.py")) == close([5**0.5] * 2)


def test_the_diagrams_are_drawn(printed, tmp_path):
    printed("diagrams.py")
    plt.close("all")
    for name in ("system.png", "block.png"):
        assert plt.imread(tmp_path / name).std() > 0.05


def test_the_notebook_runs(monkeypatch):
    monkeypatch.chdir(EXAMPLES)
    names = {}
    for cell in json.loads((EXAMPLES / "tour.ipynb").read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    plt.close("all")
    assert names["solution"].status == "optimal"
    assert names["study"].ok
