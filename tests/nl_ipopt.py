"""An `ipopt` executable for the tests: an .nl/.sol front end to the Ipopt inside CasADi."""

import shlex
import sys
from pathlib import Path

import casadi
import numpy as np

CODES = {
    "Solve_Succeeded": 0,
    "Solved_To_Acceptable_Level": 1,
    "Infeasible_Problem_Detected": 200,
    "Maximum_Iterations_Exceeded": 400,
}


def read_options(arguments):
    pairs = [word.split("=") for word in arguments if "=" in word]
    if Path("ipopt.opt").exists():
        pairs += map(shlex.split, Path("ipopt.opt").read_text().splitlines())
    for name, text in pairs:
        yield name, int(text) if text.isdigit() else text if text.isalpha() else float(text)


def main(name, *arguments):
    if name in ("-v", "--version"):
        print("Ipopt 3.14.0 (test front end), ASL(20190605)")
        return
    lines, problem = Path(name).read_text().splitlines(), casadi.NlpBuilder()
    # CasADi minimises the negative of a maximised objective.
    sense = -1 if "O0 1" in lines else 1
    problem.import_nl(name)
    nlp = {"x": casadi.vertcat(*problem.x), "f": problem.f, "g": casadi.vertcat(*problem.g)}
    options = {"ipopt": dict(read_options(arguments)), "expand": True, "calc_lam_p": False}
    solver = casadi.nlpsol("model", "ipopt", nlp, options)
    bounds = {"lbx": problem.x_lb, "ubx": problem.x_ub, "lbg": problem.g_lb, "ubg": problem.g_ub}
    found, word = solver(x0=problem.x_init, **bounds), solver.stats()["return_status"]
    duals, values = -sense * np.ravel(found["lam_g"]), np.ravel(found["x"])
    sizes = [3, 1, 1, 0, len(duals), len(duals), len(values), len(values)]
    body = [f"Ipopt 3.14.0: {word}", "", "Options", *sizes, *duals, *values]
    text = "\n".join(map(str, [*body, f"objno 0 {CODES.get(word, 500)}", ""]))
    Path(name).with_suffix(".sol").write_text(text)


if __name__ == "__main__":
    main(*sys.argv[1:])
