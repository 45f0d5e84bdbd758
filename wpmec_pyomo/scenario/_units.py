"""Numbers as text: reading "100 ms", "35 dBm" and "1+2i", and writing engineering notation."""

import math
import re
from dataclasses import dataclass, field
from decimal import Decimal

from wpmec_pyomo.scenario._errors import ScenarioError, shown

_PREFIXES = {
    "a": -18, "f": -15, "p": -12, "n": -9, "u": -6, "m": -3, "": 0,
    "k": 3, "M": 6, "G": 9, "T": 12, "P": 15,
}  # fmt: skip
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "‐": "-", "‑": "-", "µ": "u", "μ": "u"})
_QUANTITY = re.compile(r"([+-]?) ?((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,4})?) ?(.*)")
_DIGITS = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_IMAGINARY = rf"(?P<imaginary>{_DIGITS})? ?\*? ?(?P<unit>im|[ijIJ])"
_COMPLEX = re.compile(
    rf"(?:(?P<real>[+-]? ?{_DIGITS}) ?(?=[+-]|$))?(?:(?P<signs>(?:[+-] ?){{0,2}}){_IMAGINARY})?"
)


@dataclass(frozen=True)
class Dimension:
    """The units of one kind of quantity. Decimal factors make "100 ms" exactly 0.1."""

    name: str
    symbol: str
    examples: str
    factors: dict[str, Decimal]
    decibel_offsets: dict[str, int] = field(default_factory=dict)

    @property
    def units(self) -> list[str]:
        return [*self.factors, *self.decibel_offsets]


def _prefixed(symbol: str) -> dict[str, Decimal]:
    return {prefix + symbol: Decimal(10) ** power for prefix, power in _PREFIXES.items()}


_DEGREE = Decimal(math.pi) / 180
TIME = Dimension(
    "a time", "s", "s, ms or us", _prefixed("s") | {"min": Decimal(60), "h": Decimal(3600)}
)
POWER = Dimension("a power", "W", "W, mW, dBm or dBW", _prefixed("W"), {"dBm": -30, "dBW": 0})
NOISE_DENSITY = Dimension(
    "a noise density", "W/Hz", "dBm/Hz", _prefixed("W/Hz"), {"dBm/Hz": -30, "dBW/Hz": 0}
)
FREQUENCY = Dimension("a frequency", "Hz", "Hz, kHz or MHz", _prefixed("Hz"))
LENGTH = Dimension("a length", "m", "m, cm or km", _prefixed("m") | {"cm": Decimal("0.01")})
RATIO = Dimension("a ratio", "", "a bare number, % or dB", {"%": Decimal("0.01")}, {"dB": 0})
ANGLE = Dimension(
    "an angle", "rad", "rad or deg", _prefixed("rad") | {"deg": _DEGREE, "°": _DEGREE}
)
CYCLES = Dimension(
    "a number of cycles",
    "",
    "a bare number or cycles/bit",
    _prefixed("cycles/bit") | _prefixed("cycles"),
)
CAPACITANCE = Dimension(
    "a switched capacitance", "", "a bare number or J/Hz^2", _prefixed("J/Hz^2")
)
ENERGY = Dimension(
    "an energy",
    "J",
    "J, mJ or uJ",
    _prefixed("J") | {unit: 3600 * factor for unit, factor in _prefixed("Wh").items()},
)
BITS = Dimension(
    "a number of bits",
    "bit",
    "bit, kbit or Mbit",
    {u: f for name in ("bit", "bits") for u, f in _prefixed(name).items() if f >= 1},
)
PLAIN = Dimension("a bare number", "", "no unit", {})
_DIMENSIONS = (
    TIME, POWER, NOISE_DENSITY, FREQUENCY, LENGTH, RATIO, ANGLE, CYCLES, CAPACITANCE, ENERGY, BITS,
)  # fmt: skip


def plain_signs(text: str) -> str:
    """The text with typographic minus signs and micro signs replaced by ASCII."""
    return text.translate(_LOOKALIKES)


def parse_quantity(text: str, *dimensions: Dimension) -> tuple[float, Dimension]:
    """The SI value of the text, and which of the dimensions it has. A bare number has the first."""
    match = _QUANTITY.fullmatch(" ".join(plain_signs(text).split())) if len(text) < 200 else None
    if match is None:
        raise ScenarioError(f"{shown(text)} is not a number")
    number, unit = Decimal(match[1] + match[2]), match[3].replace(" ", "")
    if not unit:
        return float(number), dimensions[0]
    if unit.startswith(("^", "*", "×", "x10")):
        raise ScenarioError(f"{shown(text)} is a calculation; write a power of ten as in 2e-28")
    if unit[0] in ",.'" or unit[0].isdigit():
        raise ScenarioError(
            f"{shown(text)} is ambiguous; use a decimal point and no thousands separator"
        )
    unit, dimension = _find_unit(unit, dimensions)
    if unit in dimension.factors:
        return float(number * dimension.factors[unit]), dimension
    bels = (number + dimension.decibel_offsets[unit]) / 10
    return float(Decimal(10) ** max(min(bels, Decimal(300)), Decimal(-300))), dimension


def _find_unit(unit: str, dimensions: tuple[Dimension, ...]) -> tuple[str, Dimension]:
    known = {name: dimension for dimension in dimensions for name in dimension.units}
    if unit in known:
        return unit, known[unit]
    # Letter case is forgiven only where it carries no meaning: "khz" but not "mhz".
    alike = [name for name in known if name.lower() == unit.lower()]
    if len(alike) == 1:
        return alike[0], known[alike[0]]
    if alike:
        raise ScenarioError(f"the unit {unit!r} is ambiguous; write {' or '.join(alike)}")
    wanted = f"expected {dimensions[0].name} ({dimensions[0].examples})"
    for other in _DIMENSIONS:
        if unit in other.units:
            raise ScenarioError(f"{unit!r} is the unit of {other.name}; {wanted}")
    raise ScenarioError(f"unknown unit {shown(unit)}; {wanted}")


def parse_complex(text: str) -> complex:
    """Read "1e-3+2e-4i", "1e-3+-2e-4i", "(1e-3+2e-4j)", "1 - 2im", "2j" or a real number."""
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


def engineering(value: float, unit: str) -> str:
    """Four significant digits with an SI prefix, such as "12.5 ms"."""
    rounded = float(f"{value:.4g}")
    if rounded == 0 or not math.isfinite(rounded):
        return f"{rounded:g} {unit}"
    power = 3 * math.floor(math.log10(abs(rounded)) / 3)
    prefix = next((name for name, own in _PREFIXES.items() if own == power), None)
    if prefix is None:
        return f"{rounded:.4g} {unit}"
    return f"{rounded / 10.0**power:.4g} {prefix}{unit}"
