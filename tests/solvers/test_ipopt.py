"""SolverFactory("wpmec.ipopt") by each route, and how it finds one."""

import os
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.common.errors import ApplicationError
from support import SCHEMES, close

import wpmec_pyomo as wp
import wpmec_pyomo.plugins
from wpmec_pyomo.cones import ExpCone
from wpmec_pyomo.solvers._ipopt_discovery import Executable, find_ipopt


@pytest.fixture
def ipopt():
    """The embedded Ipopt, or with --ipopt-executable a real executable."""
    return pyo.SolverFactory("wpmec.ipopt")


def link_to(executable, folder, name="ipopt"):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / name).symlink_to(executable)
    return folder / name


@pytest.fixture
def executable():
    return find_ipopt("executable").path


def hock_schittkowski_71(sign=1):
    m = pyo.ConcreteModel()
    x = m.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.goal = pyo.Objective(expr=sign * (x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]), sense=sign)
    m.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= 25)
    m.sphere = pyo.Constraint(expr=sum(v**2 for v in x.values()) == 40)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_hock_schittkowski_71_and_the_signs_of_its_duals(ipopt, sign, scaled, capfd):
    m = hock_schittkowski_71(sign)
    if scaled:
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.scaling_factor.update([(m.x[1], 0.2), (m.sphere, 0.1), (m.goal, 3)])
    pyo.assert_optimal_termination(ipopt.solve(m))
    assert pyo.value(m.goal) == close(sign * 17.014017, 1e-7)
    assert (m.dual[m.product], m.dual[m.sphere]) == close((sign * 0.5522937, sign * -0.1614686))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("scheme", [*SCHEMES, "isotropic", "user-beam"])
@pytest.mark.parametrize(("method", "solver"), [("nlp", "ipopt"), ("split", "clarabel")])
def test_every_route_gives_the_same_bits_and_prices(paper, method, solver, scheme):
    solution = wp.solve(paper, method, solver, scheme)
    exact = wp.solve(paper, scheme=scheme, tolerance=1e-11)
    assert solution.status == "optimal"
    assert solution.total_bits == close(exact.total_bits)
    assert solution.energy_prices[0] == close(exact.energy_prices[0], 1e-3)
    assert method == "split" or os.environ["WPMEC_IPOPT"] in solution.solver_details


def test_a_failed_solve_leaves_the_model_untouched(ipopt):
    m = hock_schittkowski_71()
    results = ipopt.solve(m, max_iterations=1)
    assert results.solver.termination_condition == pyo.TerminationCondition.maxIterations
    m.impossible = pyo.Constraint(expr=m.x[0] + m.x[1] >= 11)
    assert ipopt.solve(m).solver.termination_condition == pyo.TerminationCondition.infeasible
    assert [v.value for v in m.x.values()] == [1, 5, 5, 1]


def test_tee_shows_the_log(ipopt, capfd):
    ipopt.solve(hock_schittkowski_71(), tee=True)
    assert "Number of Iterations" in capfd.readouterr().out


def test_cones_and_integers_are_named(ipopt):
    m = hock_schittkowski_71()
    m.cone = ExpCone(m.x[0], 1, m.x[1])
    with pytest.raises(ValueError, match=r"'cone'.*use scs or clarabel"):
        ipopt.solve(m)
    m.cone.deactivate()
    m.x[2].domain = pyo.Integers
    with pytest.raises(ValueError, match=r"'x\[2\]'.*integer"):
        ipopt.solve(m)


def test_the_embedded_route_knows_pyomos_smooth_functions():
    names = ["exp", "log", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
    names += ["asin", "acos", "atan", "asinh", "atanh"]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(names, bounds=(0.1, 0.9), initialize=0.5)
    m.rows = pyo.ConstraintList()
    for name in names:
        function = getattr(pyo, name)
        m.rows.add(-function(m.x[name]) / 2 == -function(0.3) / 2)
    pyo.assert_optimal_termination(pyo.SolverFactory("wpmec.ipopt").solve(m))
    assert [v.value for v in m.x.values()] == close([0.3] * len(names))


def test_option_files_and_output_files(ipopt, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ipopt.opt").write_text("no_such_option 1\n")
    Path("mine.opt").write_text("max_iter 2 # a comment\ntol 1d-8\n")
    options = {"option_file_name": "mine.opt", "output_file": "my log.txt"}
    results = ipopt.solve(hock_schittkowski_71(), options=options | {"file_print_level": 5})
    assert results.solver.iterations == 2
    assert "Number of Iterations" in Path("my log.txt").read_text()
    with pytest.raises(ValueError, match=r"missing\.opt"):
        ipopt.solve(hock_schittkowski_71(), options={"option_file_name": "missing.opt"})


def test_multipliers_give_a_warm_start(ipopt):
    m = hock_schittkowski_71(-1)
    m.dual.direction, m.scaling_factor = pyo.Suffix.IMPORT_EXPORT, pyo.Suffix()
    m.scaling_factor.update([(m.x[0], 5), (m.sphere, 0.1), (m.goal, 3)])
    m.ipopt_zL_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.ipopt_zL_in = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    ipopt.solve(m, options={"nlp_scaling_method": "user-scaling"})
    assert m.ipopt_zL_out[m.x[0]] == close(-1.0878712)
    m.ipopt_zL_in.update(m.ipopt_zL_out)
    pushes = {f"warm_start_{name}_push": 1e-12 for name in ("bound", "mult_bound", "slack_bound")}
    options = {"warm_start_init_point": "yes", "mu_init": 1e-12, "tol": 1e-6, **pushes}
    assert ipopt.solve(m, options=options).solver.iterations == 0


def test_errors_are_statuses_with_their_cause(ipopt):
    m = hock_schittkowski_71()
    m.culprit = pyo.Constraint(expr=pyo.log(m.x[0] - 9) <= 1)
    assert "culprit or its gradient" in ipopt.solve(m).solver.message
    m.more = pyo.Constraint(range(4), rule=lambda m, i: m.x[i] ** 2 == 10)
    said = ipopt.solve(m).solver
    assert said.termination_condition == pyo.TerminationCondition.error
    assert "5 equations in 4 variables" in said.message


def test_a_wall_time_limit_is_a_time_limit(ipopt):
    results = ipopt.solve(hock_schittkowski_71(), options={"max_wall_time": 1e-9})
    assert results.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit


@pytest.fixture
def bare_machine(monkeypatch, tmp_path):
    for name in ("WPMEC_IPOPT", "IDAES_DATA"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path / "path"))
    return tmp_path


@pytest.mark.ipopt_executable
def test_the_order_of_discovery(executable, bare_machine, monkeypatch):
    def described(**keywords):
        results = pyo.SolverFactory("wpmec.ipopt", **keywords).solve(m := hock_schittkowski_71())
        assert m.goal() == close(17.014017)
        return results.solver.name

    assert "embedded in CasADi" in described()
    with pytest.raises(ApplicationError, match="idaes get-extensions"):
        described(route="executable")
    assert f"{link_to(executable, bare_machine / 'path')} (on PATH)" in described()
    assert f"{link_to(executable, bare_machine / '.idaes' / 'bin')} (from IDAES)" in described()
    monkeypatch.setenv("IDAES_DATA", str(bare_machine / "data"))
    assert f"{link_to(executable, bare_machine / 'data' / 'bin')} (from IDAES)" in described()
    libraries = find_ipopt().environment()["LD_LIBRARY_PATH"].split(os.pathsep)
    assert str(bare_machine / "data" / "bin") in libraries
    own = link_to(executable, bare_machine / "a folder")
    assert f"{own} (named by the user)" in described(executable=own)
    assert "embedded in CasADi" in described(route="embedded")


def test_an_ipopt_that_cannot_start_is_passed_over_unless_it_was_named(bare_machine, caplog):
    (broken := bare_machine / ".idaes" / "bin" / "ipopt").parent.mkdir(parents=True)
    broken.touch(0o755)
    broken.write_text("#!/bin/sh\necho 'no libgfortran' >&2\nexit 127\n")
    assert "embedded" in pyo.SolverFactory("wpmec.ipopt").describe()
    assert "no libgfortran" in caplog.text
    with pytest.raises(ApplicationError, match="cannot start: no libgfortran"):
        pyo.SolverFactory("wpmec.ipopt", executable=broken).available()


def test_an_executable_gets_one_thread_unless_the_user_chose(monkeypatch):
    ipopt = Executable(Path("ipopt"), "named by the user")
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert ipopt.environment()["OMP_NUM_THREADS"] == "1"
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    assert ipopt.environment()["OMP_NUM_THREADS"] == "4"


def test_pyomos_own_ipopt_name_is_left_alone():
    assert pyo.SolverFactory.get_class("ipopt").__module__.startswith("pyomo.")


@pytest.mark.ipopt_executable
@pytest.mark.parametrize("scheme", SCHEMES)
def test_any_other_pyomo_solver_can_take_the_nlp(paper, executable, tmp_path, monkeypatch, scheme):
    link_to(executable, tmp_path, "othernlp")
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    solution = wp.solve(paper, solver="othernlp", scheme=scheme)
    assert (solution.status, solution.method, solution.solver) == ("optimal", "nlp", "othernlp")
    assert solution.total_bits == close(wp.solve(paper, scheme=scheme).total_bits)
