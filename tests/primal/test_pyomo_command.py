"""The files in models/, under the pyomo command."""

import re
import sys
from pathlib import Path

import pytest
from support import ROOT, close, python

import wpmec_pyomo as wp

DATA_TEXT = (ROOT / "models" / "paper.dat").read_text()


@pytest.mark.parametrize(
    ("formulation", "solver"), [("conic", "scs"), ("conic", "clarabel"), ("nlp", "wpmec.ipopt")]
)
def test_the_command_reads_the_data_file_and_prints_bits(paper, tmp_path, formulation, solver):
    (tmp_path / "own.dat").write_text(DATA_TEXT.replace("max_power := 3", "max_power := 2"))
    command = Path(sys.executable).with_name("pyomo")
    model = ROOT / "models" / f"{formulation}.py"
    options = (f"--solver={solver}", "--transform=wpmec.equal_time")
    printed = python(command, "solve", model, "own.dat", *options, cwd=tmp_path)
    expected = wp.solve(paper.replace(max_power=2), scheme="equal-time")
    assert float(re.search(r"Function Value: (\S+)", printed)[1]) == close(expected.total_bits)


def test_missing_data_is_named(tmp_path):
    (tmp_path / "own.dat").write_text(DATA_TEXT.replace("param bandwidth := 1e6;", ""))
    with pytest.raises(wp.ScenarioError, match="bandwidth: missing"):
        wp.abstract_model().create_instance(str(tmp_path / "own.dat"))
    with pytest.raises(wp.ScenarioError, match="give a data file"):
        wp.abstract_model().create_instance()
