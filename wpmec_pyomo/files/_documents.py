"""TOML and JSON documents as dictionaries."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from wpmec_pyomo.files._disk import read_text
from wpmec_pyomo.scenario._errors import ScenarioError, TooLargeError, shown
from wpmec_pyomo.scenario._limits import MAX_NESTING

_TOO_DEEP = f"is nested more than the limit of {MAX_NESTING} levels deep"
# tomllib needs memory that grows with the square of a dotted key's length.
_DEEP_KEY = re.compile(rf"""(?<![\w"'-])(?:[\w"'-]++[ \t]*+\.[ \t]*+){{{MAX_NESTING + 1}}}""")


def read_document(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if not text.strip():
        raise ScenarioError("is empty")
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    return parse_json(text) if is_json else parse_toml(text)


def parse_json(text: str) -> dict[str, Any]:
    try:
        document = json.loads(text, object_pairs_hook=_without_duplicates)
    except json.JSONDecodeError as error:
        comma = text[: error.pos].rstrip().endswith(",") and text[error.pos :][:1] in ("}", "]")
        comma |= "trailing comma" in error.msg  # Python 3.13 finds it by itself.
        cause = "remove the comma before the closing bracket" if comma else error.msg
        rest = shown(text[error.pos : error.pos + 60].partition("\n")[0])
        raise ScenarioError(f"line {error.lineno}: not valid JSON: {cause}: {rest}") from None
    except RecursionError:
        raise TooLargeError(_TOO_DEEP) from None
    except ValueError as error:
        raise ScenarioError(str(error)) from None
    if not isinstance(document, dict):
        raise ScenarioError("must hold one JSON object, in braces")
    return _within_depth(document)


def parse_toml(text: str) -> dict[str, Any]:
    if _DEEP_KEY.search(text):
        raise TooLargeError(_TOO_DEEP)
    try:
        return _within_depth(tomllib.loads(text))
    except RecursionError:
        raise TooLargeError(_TOO_DEEP) from None
    except ScenarioError:
        raise
    except ValueError as error:
        raise ScenarioError(_toml_message(str(error), text)) from None


def _toml_message(message: str, text: str) -> str:
    lines, (cause, _, place) = text.rstrip("\n").split("\n"), message.partition(" (at ")
    number = min(int(m[1]), len(lines)) if (m := re.match(r"line (\d+)", place)) else len(lines)
    line = lines[number - 1].strip()
    if cause.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        cause = "this key or table is given twice"
    elif "\xa0" in line.partition('"')[0]:
        cause = "use plain spaces, not no-break ones"
    elif re.search("[“”‘’]", line):
        cause = 'use straight quotes (")'
    elif re.search(r"=\s*[-+−]?\d+,\d", line):
        cause = "use a decimal point, not a comma"
    elif re.search(r"=\s*(−|[-+]?[\d.]+([eE][-+]?\d+)?\s*[^\W\deE_]|[-+]?[\d.]+\s*%)", line):
        cause = 'put a value with a unit in quotes, as in "100 ms"'
    elif "\\" in line:
        cause += "; put a Windows path in single quotes"
    return f"line {number}: not valid TOML: {cause}: {shown(line)}"


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ScenarioError(f"{shown(key)}: given twice")
        table[key] = value
    return table


def _within_depth(document: dict[str, Any]) -> dict[str, Any]:
    level: list[Any] = [document]
    for _ in range(MAX_NESTING):
        level = [
            child
            for item in level
            for child in (item.values() if isinstance(item, dict) else item)
            if isinstance(child, dict | list)
        ]
    if level:
        raise TooLargeError(_TOO_DEEP)
    return document
