"""A number of bits to compute, and the key whose least value should do it."""

from typing import NamedTuple

from wpmec_pyomo.scenario._errors import Mistakes, require_choice
from wpmec_pyomo.scenario._values import read_quantity, read_table

MAX_POWER, BLOCK_DURATION = LEAST_KEYS = ("max_power", "block_duration")


class Task(NamedTuple):
    bits: float
    least: str = MAX_POWER


def read_task(given: object, path: str = "task") -> Task:
    """Check a [task] table."""
    mistakes, prefix = Mistakes(), path and f"{path}."
    table = read_table(given, path, Task._fields, mistakes)
    if "bits" not in table:
        mistakes.add(f"{prefix}bits: missing")
    with mistakes.at(f"{prefix}bits"):
        bits = read_quantity("bits", table.get("bits", 1))
    with mistakes.at(f"{prefix}least"):
        least = require_choice("key", table.get("least", MAX_POWER), LEAST_KEYS)
    mistakes.raise_any()
    return Task(bits, least)
