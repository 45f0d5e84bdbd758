"""An `ipopt` executable for the tests: an .nl/.sol front end to the Ipopt inside CasADi."""

import re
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
    "Maximum_WallTime_Exceeded": 402,
    "Invalid_Number_Detected": 550,
}


def read_options(arguments):
    pairs = [word.split("=") for word in arguments if "=" in word]
    if Path("ipopt.opt").exists():
        pairs += map(shlex.split, Path("ipopt.opt").read_text().splitlines())
    for name, text in pairs:
        try:
            yield name, int(text) if text.isdigit() else float(text)
        except ValueError:
            yield name, text


def take_multipliers(lines, rows, columns):
    """Remove the segments of starting duals and of suffixes, which CasADi cannot read."""
    start = {"lam_g0": np.zeros(rows), "lam_x0": np.zeros(columns)}
    for place in reversed([n for n, line in enumerate(lines) if re.match(r"d\d|S\d", line)]):
        words = lines[place][1:].split()
        count = int(words[len(words) > 1])
        for index, number in map(str.split, lines[place + 1 : place + 1 + count]):
            if len(words) == 1 or words[2].startswith("ipopt_z"):
                start["lam_x0" if words[1:] else "lam_g0"][int(index)] -= float(number)
        del lines[place : place + 1 + count]
    return start


def main(name, *arguments):
    if name in ("-v", "--version"):
        print("Ipopt 3.14.0 (test front end), ASL(20190605)")
        return
    lines, problem = Path(name).read_text().splitlines(), casadi.NlpBuilder()
    # CasADi minimises the negative of a maximised objective.
    sense = -1 if "O0 1" in lines else 1
    start = take_multipliers(lines, *map(int, lines[1].split()[1::-1]))
    (bare := Path(name).with_suffix(".bare.nl")).write_text("\n".join([*lines, ""]))
    problem.import_nl(str(bare))
    nlp = {"x": casadi.vertcat(*problem.x), "f": problem.f, "g": casadi.vertcat(*problem.g)}
    options = {"ipopt": dict(read_options(arguments)), "expand": True, "calc_lam_p": False}
    solver = casadi.nlpsol("model", "ipopt", nlp, options)
    bounds = {"lbx": problem.x_lb, "ubx": problem.x_ub, "lbg": problem.g_lb, "ubg": problem.g_ub}
    found, word = solver(x0=problem.x_init, **bounds, **start), solver.stats()["return_status"]
    duals, values = -sense * np.ravel(found["lam_g"]), np.ravel(found["x"])
    sizes = [3, 1, 1, 0, len(duals), len(duals), len(values), len(values)]
    body = [f"Ipopt 3.14.0: {word}", "", "Options", *sizes, *duals, *values]
    body.append(f"objno 0 {CODES.get(word, 500)}")
    for side, clip in (("L", np.maximum), ("U", np.minimum)):
        body += [f"suffix 4 {len(values)} 13 0 0", f"ipopt_z{side}_out"]
        body += [f"{n} {sense * z}" for n, z in enumerate(clip(-np.ravel(found["lam_x"]), 0))]
    text = "\n".join(map(str, [*body, ""]))
    Path(name).with_suffix(".sol").write_text(text)


if __name__ == "__main__":
    main(*sys.argv[1:])
