"""Scenario and study files as editors save them give what the clean file gives."""

import json
import re

import pytest
from support import PAPER_TEXT, ROOT, paper_tables

import wpmec_pyomo as wp

MICRO = PAPER_TEXT.replace('"100 ms"', '"100000 µs"')
JSON_TEXT = json.dumps(paper_tables(), indent=2)
FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 big-endian without a mark": lambda text: text.encode("utf-16-be"),
    "Windows code page": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "capital keys": lambda text: re.sub(r'(?m)^[ "\[]*\w+', lambda m: m[0].upper(), text).encode(),
    "numbers in quotes": lambda text: re.sub(r"([=:] )(\d[\d.e-]*)", r'\1"\2"', text).encode(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("suffix", "text"), [("toml", MICRO), ("json", JSON_TEXT)], ids=["toml", "json"]
)
def test_every_form_gives_the_clean_scenario(tmp_path, paper, form, suffix, text):
    (path := tmp_path / f"scenario.{suffix}").write_bytes(FORMS[form](text))
    assert path.read_bytes() != text.encode() or form == "Windows code page"
    assert wp.load_scenario(path) == paper


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_study(tmp_path, form):
    text = MICRO + '[sweep]\nparameter = "max_power"\nvalues = [1, "2 W"]\ndraws = 2\n'
    (tmp_path / "clean.toml").write_text(text, "utf-8")
    (tmp_path / "other.toml").write_bytes(FORMS[form](text))
    clean, other = (
        wp.sweep(tmp_path / f"{name}.toml", workers=1, cross_checks=0)
        for name in ("clean", "other")
    )
    assert other.results.equals(clean.results)


def test_the_example_is_the_built_in_setting(paper):
    assert wp.load_scenario(ROOT / "examples" / "paper.toml") == paper


def test_a_name_in_a_code_page_is_read_with_a_warning(tmp_path, caplog):
    text = PAPER_TEXT.replace("[user]", '[user]\nname = "Küche"')
    (tmp_path / "s.toml").write_bytes(text.encode("cp1252"))
    assert wp.load_scenario(tmp_path / "s.toml").labels[0] == "Küche"
    assert "code page cp1252" in caplog.text


def changed(old, new):
    return PAPER_TEXT.replace(old, new, 1)


REFUSALS = {
    "line 11: not valid TOML: this key or table is given twice": changed("seed", "seed = 2\nseed"),
    "seed: given twice": changed("seed", "SEED = 2\nseed"),
    "'seed': given twice": JSON_TEXT.replace('"seed"', '"seed": 2, "seed"'),
    "line 5: not valid TOML: put a value with a unit in quotes": changed('= "100 ms"', "= 1 ms"),
    "line 5: not valid TOML: use straight quotes": changed('= "100 ms"', "= “1 ms”"),
    "line 8: not valid TOML: use a decimal point": changed("0.1 ", "0,1 "),
    "line 2: not valid JSON": "{\n'seed': 1}",
    "max_power: must be finite": changed('"3 W"', "nan"),
    "bandwidth: must be finite": JSON_TEXT.replace('"1 MHz"', "NaN"),
    "user: has both": changed("[user]", "[user]\nenergy_channel = [1, 1, 1, 1]"),
    "line 1: not valid JSON: remove the comma": '{"seed": 1,}',
    "line 1: not valid TOML: use plain spaces": "seed =\xa01",
    "line 2: not valid JSON: JSON has no comments": "{\n// mine\n}",
    "line 2: use / in a path, as a backslash": '[channels]\nfile = "data\\new.csv"',
    "line 1: not valid TOML: a file cannot calculate": "max_power = 10^(35/10)",
    "line 1: not valid TOML: use a decimal point, and no thousands": "max_power = 1,000",
    "is empty": "\n",
    "is not a text file": "\0\0\0\0a",
    "is nested more than": '{"user": ' + "[" * 100_000,
    "is nested more than the": "a" + ".a" * 100_000 + " = 1",
    "is nested more than the limit": "a = " + "[" * 40 + "]" * 40,
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_refusal_names_the_file_the_place_and_the_cause(tmp_path, refused, message):
    (tmp_path / "mine.toml").write_text(REFUSALS[message], "utf-8")
    refused(["solve", "mine.toml"], f"mine.toml: {message}")


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("a = -.5", "a = -0.5"),
        ("a = 5.", "a = 5.0"),
        ("a = 0,005", "a = 0.005"),
        ("a = 10^-28", "a = 1e-28"),
        ("a = 2.5*10^(-28); % mine", "a = 2.5e-28 # mine"),
        ("a = 3×10⁻⁹", "a = 3e-9"),
        ("a = −60 dBm", 'a = "-60 dBm"'),
        ("a ＝ ［1，2］", "a = [1,2]"),
        ("a = [1 2 3]", "a = [1, 2, 3]"),
        (r'file = "C:\Users\me\g.csv"', 'file = "C:/Users/me/g.csv"'),
        ('{"a": 1,\n"b": .5\n}', '"b": 0.5'),
    ],
)
def test_a_usual_slip_is_shown_with_the_line_as_it_should_be(tmp_path, typed, meant):
    (path := tmp_path / "mine.toml").write_text(typed, "utf-8")
    with pytest.raises(wp.ScenarioError, match=rf"line \d: .*; write {re.escape(meant)}$"):
        wp.load_scenario(path)


def test_a_backslash_in_a_python_string_is_named():
    with pytest.raises(wp.ScenarioError, match=r'backslash .* write "data/new\.csv"'):
        wp.load_scenario(paper_tables(channels={"file": "data\new.csv"}))


def test_what_jsonencode_makes_of_lists_of_one_and_empty_fields(tmp_path, caplog):
    def loaded(**changes):
        (path := tmp_path / "s.json").write_text(json.dumps(paper_tables(antennas=1) | changes))
        return wp.load_scenario(path)

    helper = {"energy_channel": [[1e-3, 2e-3]], "link_gain": 1e-4}
    encoded = {"energy_channel": [1e-3, 2e-3], "link_gain": 1e-4, "name": [], "user_distance": []}
    clean = loaded(user={"energy_channel": [1e-3]}, helpers=[helper])
    assert loaded(user={"energy_channel": 1e-3}, helpers=encoded, fading=[]) == clean
    assert not caplog.text
    assert loaded(user={"energy_channel": [0, 1e-3]}, helpers=encoded, antennas=[]).antennas == 2
    assert "antennas = 1 if they are one antenna's" in caplog.text
    study = paper_tables(sweep={"parameter": "seed", "values": 3, "schemes": "joint", "draws": 1})
    assert len(wp.sweep(study, workers=1, cross_checks=0).results) == 1


def test_missing_files_folders_and_huge_files_are_refused(tmp_path, refused):
    refused(["solve", "none.toml"], "none.toml: cannot be read")
    refused(["solve", "."], "is a folder")
    with (tmp_path / "huge.toml").open("wb") as sparse:
        sparse.truncate(2**29)
    refused(["solve", "huge.toml"], "huge.toml: ", "past the limit")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"snr_gap": 2}, "devices.snr_gap: belongs at the top"),
        ({"capacitance": "10^-28"}, "write a power of ten as in 2e-28"),
    ],
)
def test_a_slip_among_the_devices_gets_its_fix(change, message):
    with pytest.raises(wp.ScenarioError, match=message):
        wp.load_scenario(paper_tables(devices=paper_tables()["devices"] | change))


def test_a_cap_may_be_lifted_in_quotes(paper):
    lifted = paper_tables()["devices"] | {"max_cpu_frequency": "inf"}
    assert wp.load_scenario(paper_tables(devices=lifted)) == paper
