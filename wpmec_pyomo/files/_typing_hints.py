"""What to say when a line of TOML or JSON is typed as in MATLAB, a paper or another script."""

import re
import unicodedata
from collections.abc import Callable

from wpmec_pyomo.scenario._errors import shown

_ESCAPES = {"\a": "a", "\b": "b", "\t": "t", "\n": "n", "\v": "v", "\f": "f", "\r": "r"}
_STRING = r"""("(?:[^"\\]|\\.)*"|'[^']*')"""
_CJK_MARKS = str.maketrans("。、【】", ".,[]")
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_TIMES_TEN = r"(?<![\w.])(?:([\d.]+) *[*×x·] *)?10"
_EXPONENT = r" *(?:\.?\^|\*\*) *(\([-+]?\d+\)|\{[-+]?\d+\}|[-+]?\d+(?![\d.]))|([⁻⁺]?[⁰¹²³⁴-⁹]+)"
_VALUE_END = r"(?= *(?:[,\]}#]|$))"


def _power_of_ten(found: re.Match[str]) -> str:
    return f"{found[1] or 1}e{(found[2] or found[3]).strip('(){}').translate(_SUPERSCRIPTS)}"


_Mend = tuple[str, str, str | Callable[[re.Match[str]], str]]
# A cause, its pattern and the replacement, each applied outside strings after those before it.
_MENDS: tuple[_Mend, ...] = (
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
    """The causes, the line and the line as it should be, if the slip is a usual one."""
    if re.search(r"= *[-+]?[1-9]\d{0,2},\d{3}\b", line):  # Either mend might be the wrong one.
        return f"use a decimal point, and no thousands separator: {shown(line)}"
    causes, mended = [], line[:300]
    for cause, pattern, replacement in _MENDS:
        if not is_toml and ("comment" in cause or "=" in cause):
            continue
        pieces = re.split(_STRING, mended)
        pieces[::2] = (re.sub(pattern, replacement, piece) for piece in pieces[::2])
        if "".join(pieces) != mended:
            causes.append(cause)
            mended = "".join(pieces)
    if "\\" in mended:
        slashed = re.sub(r'"[^"]*"', lambda found: found[0].replace("\\", "/"), mended)
        causes += ["use / in a path, as a backslash starts an escape"] * (slashed != mended)
        mended = slashed
    if re.search(r"[=:][^\"'#]*[\w)] *[*/^] *[\w(][^\"']*$", mended.partition("#")[0]):
        return f"a file cannot calculate; write the number: {shown(line)}"
    if not causes or not mended.isprintable():
        return None
    return f"{'; '.join(dict.fromkeys(causes))}: {shown(line)}; write {mended}"


def lost_backslashes(path: str) -> str | None:
    r"""Advice for a name such as "data\new.csv", which is valid but holds a line break."""
    slashed = path.translate({ord(code): f"/{letter}" for code, letter in _ESCAPES.items()})
    if slashed == path:
        return None
    return f"a backslash in {shown(path)} was read as an escape; write " + shown(
        slashed.replace("\\", "/")
    ).replace("'", '"')
