"""The samples in the README and the manual run, in order, and their links lead somewhere.

A sample whose first line names a file is saved under that name. `python` blocks share their
names within a page. In `sh` blocks the wpmec and pyomo commands are run.
"""

import re
import shlex
import shutil
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.io import savemat
from support import ROOT, python

import wpmec_pyomo as wp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?ms)^```(\w+)\n(.*?)^```")
FILE_NAME = re.compile(r"# ([\w-]+\.(?:toml|csv|py))\n")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_the_samples_run(page, wpmec, tmp_path):
    for folder in ("examples", "models"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    if page.name == "matlab.md":  # What its first MATLAB sample saves.
        savemat("channels.mat", {"G": 2e-3 * np.exp(1j * np.eye(4, 3)), "h": [1e-4, 4e-5]})
    names = {}
    for language, sample in BLOCK.findall(page.read_text("utf-8")):
        assert language in ("python", "sh", "toml", "csv", "text", "matlab", "bibtex")
        if named := FILE_NAME.match(sample):
            (tmp_path / named[1]).write_text(sample, "utf-8")
        if language == "python":
            exec(sample, names)
        elif language in ("toml", "csv"):
            assert named
        elif language == "sh":
            for program, *arguments in map(shlex.split, sample.splitlines()):
                if program == "wpmec":
                    assert wpmec(*arguments).status == 0, arguments
                elif program == "pyomo":
                    command = Path(sys.executable).with_name("pyomo")
                    assert "optimal" in python(command, *arguments)
    plt.close("all")
    for path in tmp_path.glob("*.toml"):
        assert wp.solve(wp.load_scenario(path)).status == "optimal"


@each_page
def test_the_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text("utf-8"))
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_every_public_name_is_in_the_reference():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    listed = re.findall(r"(?m)^::: wpmec_pyomo\.(\w+)$", text)
    assert sorted(listed) == sorted([*wp.__all__, "cones", "dual", "plots", "plugins"])


def test_the_overview_links_to_every_page():
    text = (ROOT / "docs" / "index.md").read_text("utf-8")
    missing = [page.name for page in PAGES if f"({page.name})" not in text]
    assert missing == ["README.md", "index.md"]


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"(?m)^python3 .*pytest$", (ROOT / "README.md").read_text("utf-8"))
    assert command in (ROOT / ".ci" / "run").read_text()
