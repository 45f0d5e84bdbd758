"""The samples in the README and the manual run, in order, and their links lead somewhere.

A TOML or CSV sample is saved under the name in its first line. `python` blocks share their
names within a page. In `sh` blocks the wpmec and pyomo commands are run.
"""

import re
import shlex
import shutil
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from support import ROOT, python

import wpmec_pyomo as wp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?ms)^```(\w+)\n(.*?)^```")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_the_samples_run(page, wpmec, tmp_path):
    for folder in ("examples", "models"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    names = {}
    for language, sample in BLOCK.findall(page.read_text("utf-8")):
        assert language in ("python", "sh", "toml", "csv", "text")
        if language == "python":
            exec(sample, names)
        elif language in ("toml", "csv"):
            (tmp_path / sample.split()[1]).write_text(sample, "utf-8")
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


def test_every_public_name_is_in_the_api_page():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in wp.__all__ if not re.search(rf"\b{name}\b", text)] == []


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"(?m)^python3 .*pytest$", (ROOT / "README.md").read_text("utf-8"))
    assert command in (ROOT / ".ci" / "run").read_text()
