import math

from hypothesis import given
from hypothesis import strategies as st

from wpmec_pyomo.numerics._rounding import gap_text, rounded_down, rounded_up


@given(st.floats(-1e30, 1e30), st.integers(1, 12))
def test_the_printed_numbers_enclose_the_value(value, digits):
    low, high = (float(f"{f(value, digits):.{digits}g}") for f in (rounded_down, rounded_up))
    assert low <= value <= high
    assert high - low <= 1.001 * 10.0 ** (1 - digits) * abs(value) + 1e-320


def test_a_short_number_stays_as_it_is():
    assert (rounded_up(0.1, 2), rounded_down(0.3, 2), rounded_up(math.inf, 2)) == (
        0.1,
        0.3,
        math.inf,
    )
    assert (gap_text(1e-6), gap_text(1.001e-6)) == ("1.0e-06", "1.1e-06")
