"""The table of keys is the one place that lists them."""

import inspect
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import paper_tables

import wpmec_pyomo as wp
from wpmec_pyomo.scenario._keys import FIELDS, KEYS

NEW_ROWS = """
    Key("mode", (TOP,), Choice("mode", ("slow", "fast")), "", "A choice", "slow", since=3),
    Key("rank", (USER,), Quantity(units.RATIO), "w", "for users only", 1.0, since=3),
    Key("lag", (HELPER,), Quantity(units.TIME, may_be_zero=True), "d", "a delay", 0.0, since=3),
"""
USE_OF_NEW_KEYS = """
import json, sys
import wpmec_pyomo as wp
from wpmec_pyomo.files._studies import load_study
from wpmec_pyomo.scenario._keys import MODEL_PARAMETERS
from wpmec_pyomo.scenario._scenario import NUMBERS, numbers_of

def refusal(tables):
    try:
        wp.load_scenario(tables)
    except wp.ScenarioError as error:
        return str(error)

tables = json.load(sys.stdin)
plain = wp.load_scenario(tables)
new = wp.load_scenario(tables | {"Mode": "Fast", "user": tables["user"] | {"rank": "200 %"}})
new = new.replace(lag=["1 ms", None, 0.5])
numbers = numbers_of(new).view(NUMBERS)[:, 0]
sweep = {"parameter": "helpers.2.lag", "values": ["2 ms"], "draws": 1}
(point,) = load_study(tables | {"sweep": sweep}).points
json.dump({
    "plain": plain.to_dict(),
    "attributes": [new.mode, new.rank.tolist(), new.lag.tolist()],
    "stored": new.to_dict(),
    "reads back": wp.Scenario.from_dict(new.to_dict()) == new != plain,
    "numbers": [numbers[name].tolist() for name in ("mode", "rank", "lag")],
    "swept": [node.lag for node in point.describe().nodes],
    "parameter": MODEL_PARAMETERS["lag"].doc,
    "help": wp.Scenario.__doc__,
    "refusals": [
        refusal(tables | {"moed": "fast"}),
        refusal(tables | {"user": tables["user"] | {"rank": 0}}),
        refusal(tables | {"user": tables["user"] | {"lag": 1}}),
    ],
}, sys.stdout)
"""


def test_a_row_alone_brings_a_key_to_files_results_sweeps_and_help(tmp_path, paper):
    ignored = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(Path(wp.__file__).parent, tmp_path / "wpmec_pyomo", ignore=ignored)
    table = copy / "scenario" / "_keys.py"
    text, start = table.read_text("utf-8"), "_FIELD_ROWS = ("
    table.write_text(text.replace(start, start + NEW_ROWS), "utf-8")
    command = [sys.executable, "-c", USE_OF_NEW_KEYS]
    tables = json.dumps(paper_tables())
    found = json.loads(subprocess.check_output(command, input=tables, text=True, cwd=tmp_path))

    assert found["plain"] == paper.to_dict()
    assert found["attributes"] == ["fast", [2], [1e-3, 0, 0.5]]
    stored = found["stored"]
    assert (stored["format_version"], stored["mode"], stored["user"]["rank"]) == (3, "fast", 2)
    assert [helper.get("lag") for helper in stored["helpers"]] == [1e-3, None, 0.5]
    assert found["reads back"]
    assert found["numbers"] == [[1, 1, 1, 1], [2, 1, 1, 1], [0, 1e-3, 0, 0.5]]
    assert found["swept"] == [None, None, 2e-3, None]
    assert found["parameter"] == "d, a delay, in s"
    assert "mode : one of 'slow', 'fast', default 'slow'\n    A choice." in found["help"]
    misspelt, zero, misplaced = found["refusals"]
    assert misspelt == "moed: unknown key; did you mean 'mode'?"
    assert zero == "user.rank: must be above zero"
    assert misplaced == "user.lag: belongs on a helper"


def test_the_constructor_declares_every_field():
    """Type checkers need the argument and the attribute written out, so a new key goes here too."""
    parameters = inspect.signature(wp.Scenario).parameters
    assert parameters.keys() - FIELDS.keys() == {"energy_channels", "link_gains", "names", "users"}
    assert inspect.get_annotations(wp.Scenario).keys() == parameters.keys()
    for name, key in FIELDS.items():
        optional = None if key.is_per_node else key.default
        expected = inspect.Parameter.empty if key.default is None else optional
        assert parameters[name].default == expected, name


def test_the_manual_lists_every_key():
    docs = Path(__file__).parents[2] / "docs"
    manual = "".join((docs / page).read_text("utf-8") for page in ("files.md", "channels.md"))
    assert [name for name in KEYS if f"`{name}`" not in manual] == []


@pytest.mark.parametrize(
    "public",
    [
        *(wp.Scenario, wp.Scenario.from_dict, wp.Scenario.replace),
        *(wp.load_scenario, wp.draw_scenarios),
        *(wp.load_allocation, wp.load_solution, wp.save_solution),
    ],
)
def test_help_explains_each_parameter_under_a_short_signature(public):
    signature = inspect.signature(public)
    explained = re.findall(r"(?m)^\**(\w+)(?: : .*)?\n    \S", inspect.getdoc(public))
    assert signature.parameters.keys() - {"self"} <= set(explained)
    assert len(str(signature)) < 800
