"""TOML and JSON documents as dictionaries, with advice on lines that do not parse."""

import json
import re
import tomllib
import unicodedata
from collections.abc import Callable, Mapping
from numbers import Number
from pathlib import Path
from typing import Any

from wpmec_pyomo.files._disk import logger, read_text
from wpmec_pyomo.scenario._errors import MAX_NESTING, ScenarioError, TooLargeError, shown
from wpmec_pyomo.scenario._keys import NODE_LISTS
from wpmec_pyomo.scenario._values import plain_key

_TOO_DEEP = f"is nested more than the limit of {MAX_NESTING} levels deep"
# tomllib needs memory that grows with the square of a dotted key's length.
_DEEP_KEY = re.compile(rf"""(?<![\w"'-])(?:[\w"'-]++[ \t]*+\.[ \t]*+){{{MAX_NESTING + 1}}}""")
# "data\new.csv" is valid, but holds a line break.
_ESCAPED_PATH = re.compile(
    r'(?im)^[^#\n]{0,200}?\bfile"? *[=:] *"(?:[^"\\\n]|\\\\){0,500}\\[bfnrt]'
)

_ESCAPES = {"\a": "a", "\b": "b", "\t": "t", "\n": "n", "\v": "v", "\f": "f", "\r": "r"}
_STRING = r"""("(?:[^"\\]|\\.)*"|'[^']*')"""
_CJK_MARKS = str.maketrans("。、【】", ".,[]")
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_TIMES_TEN = r"(?<![\w.])(?:([\d.]+) *[*×x·] *)?10"
_EXPONENT = r" *(?:\.?\^|\*\*) *(\([-+]?\d+\)|\{[-+]?\d+\}|[-+]?\d+(?![\d.]))|([⁻⁺]?[⁰¹²³⁴-⁹]+)"
_VALUE_END = r"(?= *(?:[,\]}#]|$))"

_LISTS = (*NODE_LISTS, "energy_channel", "values", "schemes")
_RESULT_LISTS = ("energy_prices", "received_prices", "history")
_MAY_BE_NULL = ("solver", "solver_bits", "solver_violation", "iterations", "routes", "search")
_MAY_BE_EMPTY = {("name", str), *((key, list) for key in (*NODE_LISTS, "values", "schemes"))}
_DEPTH = 3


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


def _power_of_ten(found: re.Match[str]) -> str:
    return f"{found[1] or 1}e{(found[2] or found[3]).strip('(){}').translate(_SUPERSCRIPTS)}"


_Correction = tuple[str, str, str | Callable[[re.Match[str]], str]]
# A cause, its pattern and the replacement, each applied outside strings after those before it.
_CORRECTIONS: tuple[_Correction, ...] = (
    ('use straight quotes (")', "[“”‘’„＂]", '"'),
    ("use plain spaces, not no-break or wide ones", r"[^\S \t]|[\u200b\ufeff]", " "),
    (
        "use ASCII punctuation, not full-width",
        "[！-～。、【】]",
        lambda found: unicodedata.normalize("NFKC", found[0]).translate(_CJK_MARKS),
    ),
    ("use a plain minus sign (-), not a Unicode one", "[−–—‐‑]", "-"),
    ("write a power of ten with e", rf"{_TIMES_TEN}(?:{_EXPONENT})", _power_of_ten),
    ("put a digit before the decimal point", r"(?<![\w.])\.(?=\d)", "0."),
    ("put a digit after the decimal point", r"(?<=\d)\.(?![\w.])|(?<=\d)\.(?=[eE][-+]?\d)", ".0"),
    ("leave out the semicolon", r" *;(?= *([%#].*)?$)", ""),
    ("start a comment with #", r"^(%|//)|(?<=\s)(%(?= *\w)|//)", "#"),
    ("write this word in lower case", r"\b(True|False|Inf)\b", lambda found: found[0].lower()),
    ("use = between a key and its value", r"^([\w.-]+) *: *", r"\1 = "),
    ("use a decimal point, not a comma", r"(= *[-+]?\d+),(?=\d)", r"\1."),
    ("leave out leading zeros", r"([=:\[,] *[-+]?)0+(?=\d)", r"\1"),
    ("put commas between the entries of a list", r"(?<=\d) +(?=-?\d[^\[]*\])", ", "),
    ("put a complex number in quotes", r"([-+]?[\d.][-+\d.eE]*[-+][\d.][-+\d.eE]*[ij])\b", r'"\1"'),
    (
        "put a value with a unit in quotes",
        rf"(?<=[=:\[,])( *)([-+]?[\d.]+(?:[eE][-+]?\d+)?+ *(?:[^\W\d_]|[%°])[\w/^]*){_VALUE_END}",
        r'\1"\2"',
    ),
    (
        "put text in quotes",
        r"= *(?!true|false|inf|nan|pi\b)([^\W\d][\w ./-]*?)" + _VALUE_END,
        r'= "\1"',
    ),
)


def typing_advice(line: str, is_toml: bool) -> str | None:
    """For a line typed as in MATLAB or a paper: the causes, the line, and its corrected form."""
    if re.search(r"= *[-+]?[1-9]\d{0,2},\d{3}\b", line):  # 1,000 may mean 1 or 1000.
        return f"use a decimal point, and no thousands separator: {shown(line)}"
    causes, corrected = [], line[:300]
    for cause, pattern, replacement in _CORRECTIONS:
        if not is_toml and ("comment" in cause or "=" in cause):
            continue
        pieces = re.split(_STRING, corrected)
        pieces[::2] = (re.sub(pattern, replacement, piece) for piece in pieces[::2])
        if "".join(pieces) != corrected:
            causes.append(cause)
            corrected = "".join(pieces)
    if "\\" in corrected:
        slashed = re.sub(r'"[^"]*"', lambda found: found[0].replace("\\", "/"), corrected)
        causes += ["use / in a path, as a backslash starts an escape"] * (slashed != corrected)
        corrected = slashed
    if re.search(r"[=:][^\"'#]*[\w)] *[*/^] *[\w(][^\"']*$", corrected.partition("#")[0]):
        return f"a file cannot calculate; write the number: {shown(line)}"
    if not causes or not corrected.isprintable():
        return None
    return f"{'; '.join(dict.fromkeys(causes))}: {shown(line)}; write {corrected}"


def lost_backslashes(path: str) -> str | None:
    r"""Advice for a name such as "data\new.csv", which is valid but holds a line break."""
    slashed = path.translate({ord(code): f"/{letter}" for code, letter in _ESCAPES.items()})
    if slashed == path:
        return None
    return f"a backslash in {shown(path)} was read as an escape; write " + shown(
        slashed.replace("\\", "/")
    ).replace("'", '"')


def normalised(table: Any, antennas: object = None, depth: int = _DEPTH) -> Any:
    """Undo what MATLAB's jsonencode does to tables.

    It writes a list of one as its item, and a missing field of a struct array as [].
    """
    if not isinstance(table, Mapping) or not depth:
        return table
    antennas = next((v for k, v in table.items() if plain_key(k) == "antennas"), antennas)
    result = {}
    for spelling, value in table.items():
        key = plain_key(spelling)
        if isinstance(value, list | str) and not value and (key, type(value)) not in _MAY_BE_EMPTY:
            continue
        is_lone = key in _LISTS and isinstance(
            value, Mapping if key in NODE_LISTS else str | Number
        )
        if is_lone or (key == "energy_channel" and str(antennas) == "1" and _is_bare_pair(value)):
            value = [value]
        if key in NODE_LISTS and isinstance(value, list):
            value = [normalised(node, antennas, depth - 1) for node in value]
        result[spelling] = normalised(value, antennas, depth - 1)
    return result


def normalised_result(data: dict[str, Any]) -> dict[str, Any]:
    """A result after jsondecode and jsonencode, which also turn null into []."""
    one_antenna = isinstance(q := data.get("covariance"), list) and (
        len(q) == 1 or _is_bare_pair(q)
    )
    restored: dict[str, Any] = {
        key: None for key, value in data.items() if value == [] and key in _MAY_BE_NULL
    }
    for key in data.keys() & _RESULT_LISTS:
        restored[key] = data[key] if isinstance(data[key], list) else [data[key]]
    if "scenario" in data:
        restored["scenario"] = normalised(data["scenario"], 1 if one_antenna else None)
    return data | restored


def warn_of_bare_pairs(tables: Mapping[str, Any], label: str) -> None:
    lists = (nodes for name in NODE_LISTS if isinstance(nodes := tables.get(name), list))
    nodes = [tables.get("user"), *(node for listed in lists for node in listed)]
    channels = [node.get("energy_channel") for node in nodes if isinstance(node, Mapping)]
    if channels and all(map(_is_bare_pair, channels)) and "antennas" not in map(plain_key, tables):
        logger.warning(
            "%s: each energy_channel was read as two real antennas. Set antennas = 2 if that "
            "is right, or antennas = 1 if they are one antenna's real and imaginary parts.",
            label,
        )


def _is_bare_pair(value: object) -> bool:
    """Two real antennas, or the parts of one complex antenna."""
    return (
        isinstance(value, list) and len(value) == 2 and all(type(v) in (int, float) for v in value)
    )
