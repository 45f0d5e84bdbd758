"""Complex numbers as MATLAB, NumPy and spreadsheets write them."""

import re

from wpmec_pyomo.scenario._errors import ScenarioError, shown
from wpmec_pyomo.scenario._units import plain_signs

_DIGITS = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_IMAGINARY = rf"(?P<imaginary>{_DIGITS})? ?\*? ?(?P<unit>[ijIJ])"
_COMPLEX = re.compile(
    rf"(?:(?P<real>[+-]? ?{_DIGITS}) ?(?=[+-]|$))?(?:(?P<signs>(?:[+-] ?){{0,2}}){_IMAGINARY})?"
)


def parse_complex(text: str) -> complex:
    """Read "1e-3+2e-4i", "1e-3+-2e-4i", "(1e-3+2e-4j)", "1 - 2i", "2j" or a real number."""
    body = " ".join(plain_signs(text).split())
    # Round a real number, brackets are a spreadsheet's minus sign, and so are not dropped.
    if body[:1] == "(" and body[-1:] == ")" and re.search("[ijIJ]", body):
        body = body[1:-1].strip()
    match = _COMPLEX.fullmatch(body) if 0 < len(body) < 200 else None
    # A lone "i" or "j" is far more often a column's name than a number.
    if match is None or not (match["real"] or match["imaginary"]):
        raise ScenarioError(f"{shown(text)} is not a real or complex number")
    real = float(match["real"].replace(" ", "")) if match["real"] else 0.0
    if not match["unit"]:
        return complex(real, 0.0)
    return complex(real, (-1) ** match["signs"].count("-") * float(match["imaginary"] or 1))
