"""Rounding for print in one direction, so that a bound still holds as it is read."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context


def rounded_up(value: float, digits: int) -> float:
    """The least number with this many significant digits that is not below the value."""
    return _rounded(value, Context(digits, ROUND_CEILING))


def rounded_down(value: float, digits: int) -> float:
    """The greatest number with this many significant digits that is not above the value."""
    return _rounded(value, Context(digits, ROUND_FLOOR))


def gap_text(gap: float) -> str:
    return f"{rounded_up(gap, 2):.1e}"


def _rounded(value: float, context: Context) -> float:
    # From the shortest text of the float, or else 0.1 would round up to 0.11.
    return float(context.create_decimal(repr(float(value)))) if math.isfinite(value) else value
