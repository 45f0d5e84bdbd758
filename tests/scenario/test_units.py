import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close

import wpmec_pyomo as wp
from wpmec_pyomo.scenario._units import POWER, TIME, engineering, parse_complex, parse_quantity

PREFIXES = {"p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9}
finite = st.floats(allow_nan=False, allow_infinity=False)
spaces = st.sampled_from(["", " ", "\u00a0", "\u202f"])
minus_signs = st.sampled_from("-−–")


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("block_duration", "100ms", 0.1),
        ("block_duration", "100 µs", 1e-4),
        ("block_duration", " 100 us ", 1e-4),
        ("block_duration", "0.1", 0.1),
        ("max_power", "2 mW", 2e-3),
        ("max_power", "2 MW", 2e6),
        ("max_power", "30 dBm", 1),
        ("max_power", "−10dBW", 0.1),
        ("bandwidth", "180 khz", 180e3),
        ("result_ratio", "10 %", 0.1),
        ("result_ratio", "-10 dB", 0.1),
        ("noise_power", "-60 dBm", 1e-9),
        ("noise_power", "-170 dBm/Hz", 1e-20 * 1e6),
        ("cycles_per_bit", "1 kcycles/bit", 1000),
    ],
)
def test_a_quantity_with_a_unit_equals_the_bare_number(paper, key, text, value):
    assert paper.replace(**{key: text}) == paper.replace(**{key: value})


@pytest.mark.parametrize(
    ("key", "text", "cause"),
    [
        ("max_power", "3 mw", "ambiguous; write mW or MW"),
        ("max_power", "3 dB", "unit of a ratio"),
        ("max_power", "-174 dBm/Hz", "unit of a noise density"),
        ("max_power", "1,5 W", "use a decimal point"),
        ("max_power", "1 500 W", "thousands separator"),
        ("max_power", "three", "not a number"),
        ("max_power", "nan", "not a number"),
        ("max_power", "1e999 W", "must be finite"),
        ("bandwidth", "1 furlong", "unknown unit"),
    ],
)
def test_a_wrong_or_unclear_unit_is_refused(paper, key, text, cause):
    with pytest.raises(wp.ScenarioError, match=f"{key}: .*{cause}"):
        paper.replace(**{key: text})


@given(st.floats(1e-30, 1e30), st.sampled_from(list(PREFIXES)), spaces)
def test_prefixes_scale(number, prefix, space):
    value, _ = parse_quantity(f"{number!r}{space}{prefix}s", TIME)
    assert value == close(number * 10.0 ** PREFIXES[prefix], 1e-15)


@given(st.floats(-200, 200), spaces, minus_signs)
def test_decibels_invert_the_logarithm(level, space, minus):
    watts, _ = parse_quantity(f"{level!r}{space}dBm".replace("-", minus), POWER)
    assert 10 * math.log10(watts) + 30 == pytest.approx(level, abs=1e-12)


@given(st.floats(1e-30, 1e30))
def test_engineering_notation_reads_back(watts):
    assert parse_quantity(engineering(watts, "W"), POWER)[0] == close(watts, 5.01e-4)


@given(finite, finite, st.sampled_from("ij"), spaces, minus_signs)
def test_complex_numbers_read_back_exactly(real, imaginary, unit, space, minus):
    sign = "-" if imaginary < 0 else "+"
    for text in (
        f"{real!r}{space}{sign}{space}{abs(imaginary)!r}{unit}",
        f"{real!r}+{imaginary!r}{unit}",
        f"({real:.18e}{imaginary:+.18E}{unit})",
        repr(complex(real, imaginary)),
    ):
        assert parse_complex(text.replace("-", minus)) == complex(real, imaginary)


@given(st.text("0123456789+-.eEij() ", max_size=12))
def test_complex_text_is_read_as_python_reads_it_or_refused(text):
    try:
        value = parse_complex(text)
    except wp.ScenarioError:
        return
    plain = text.replace(" ", "").replace("i", "j")
    for pair, sign in (("+-", "-"), ("-+", "-"), ("--", "+"), ("++", "+")):
        plain = plain.replace(pair, sign)
    assert value == complex(plain)


@given(st.text(max_size=20) | st.text("0123456789+-.eE dBmW%", max_size=12))
def test_any_text_is_a_quantity_or_a_scenario_error(text):
    try:
        value, dimension = parse_quantity(text, POWER)
    except wp.ScenarioError:
        return
    assert dimension is POWER
    assert not math.isnan(value)


@pytest.mark.parametrize("text", ["", "i", "1 2", "1+2", "1i+2", "1+2k", "nan", "1e", "(1+2j"])
def test_malformed_complex_numbers_are_refused(text):
    with pytest.raises(wp.ScenarioError, match="not a real or complex number"):
        parse_complex(text)
