"""Limits on input, well above real use. They turn a runaway allocation into a message."""

from wpmec_pyomo.scenario._errors import TooLargeError

MAX_ANTENNAS = 4096
MAX_HELPERS = 1000
MAX_DRAWS = 100_000_000
MAX_SWEEP_VALUES = 10_000
MAX_NESTING = 32
MAX_ARRAY_ENTRIES = 50_000_000
MAX_TEXT_BYTES = 256 * 2**20
MAX_ARRAY_FILE_BYTES = 2**30

# Products of several such values stay within double precision.
SMALLEST_MAGNITUDE = 1e-50
LARGEST_MAGNITUDE = 1e20


def require_at_most(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise TooLargeError(f"{count:,} {what} is past the limit of {limit:,}")
