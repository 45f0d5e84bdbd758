"""TOML and JSON documents as dictionaries."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from wpmec_pyomo.files._disk import read_text
from wpmec_pyomo.files._typing_hints import typing_advice
from wpmec_pyomo.scenario._errors import MAX_NESTING, ScenarioError, TooLargeError, shown

_TOO_DEEP = f"is nested more than the limit of {MAX_NESTING} levels deep"
# tomllib needs memory that grows with the square of a dotted key's length.
_DEEP_KEY = re.compile(rf"""(?<![\w"'-])(?:[\w"'-]++[ \t]*+\.[ \t]*+){{{MAX_NESTING + 1}}}""")
# "data\new.csv" is valid, but holds a line break.
_ESCAPED_PATH = re.compile(
    r'(?im)^[^#\n]{0,200}?\bfile"? *[=:] *"(?:[^"\\\n]|\\\\){0,500}\\[bfnrt]'
)


def read_document(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if not text.strip():
        raise ScenarioError("is empty")
    _refuse_escapes_in_paths(text)
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    return parse_json(text) if is_json else parse_toml(text)


def parse_json(text: str) -> dict[str, Any]:
    try:
        document = json.loads(text, object_pairs_hook=_without_duplicates)
    except json.JSONDecodeError as error:
        raise ScenarioError(f"line {error.lineno}: not valid JSON: {_json_advice(error)}") from None
    except RecursionError:
        raise TooLargeError(_TOO_DEEP) from None
    except ValueError as error:
        raise ScenarioError(str(error)) from None
    if not isinstance(document, dict):
        raise ScenarioError("must hold one JSON object, in braces")
    return _within_depth(document)


def _json_advice(error: json.JSONDecodeError) -> str:
    before, after = error.doc[: error.pos], error.doc[error.pos : error.pos + 60].partition("\n")[0]
    # Python 3.13 finds a trailing comma by itself.
    if "trailing comma" in error.msg or (before.rstrip()[-1:] == "," and after[:1] in ("}", "]")):
        return f"remove the comma before the closing bracket: {shown(after)}"
    # A file may be a single line, so only the entry is shown.
    if after.startswith(("//", "/*", "#", "%")):
        return f"JSON has no comments; remove it, or use TOML: {shown(after)}"
    entry = re.split(r"[\n,{]", before[-200:])[-1].lstrip() + re.split(r', *"', after)[0]
    return typing_advice(entry, is_toml=False) or f"{error.msg}: {shown(after)}"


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
    line = lines[number - 1].strip(" \t")
    if cause.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        return f"line {number}: not valid TOML: this key or table is given twice: {shown(line)}"
    advice = typing_advice(line, is_toml=True) or f"{cause}: {shown(line)}"
    return f"line {number}: not valid TOML: {advice}"


def _refuse_escapes_in_paths(text: str) -> None:
    if found := _ESCAPED_PATH.search(text):
        start = text.rfind("\n", 0, found.start()) + 1
        line = text[start : found.end() + 300].partition("\n")[0].strip()
        advice = typing_advice(line, is_toml=False) or "use / in a path, not a backslash"
        raise ScenarioError(f"line {text.count(chr(10), 0, start) + 1}: {advice}")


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
