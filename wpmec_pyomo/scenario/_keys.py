"""The table of scenario keys.

A row feeds the parser and its hints, `Scenario` with its help and its numeric record, the
parameters of sweeps, and the parameters of the Pyomo model.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any

from wpmec_pyomo.scenario import _units as units
from wpmec_pyomo.scenario import _values as values
from wpmec_pyomo.scenario._errors import (
    MAX_ANTENNAS,
    MAX_USERS,
    ScenarioError,
    require_at_most,
    require_choice,
)
from wpmec_pyomo.scenario._propagation import read_position

# The places where a key may stand. FILES is a table that names a file of channels or link gains.
TOP, FADING, DEVICES, USER, HELPER = "top", "fading", "devices", "user", "helper"
TASK, FILES = "task", "files"
LINEAR, CLIPPED, RATIONAL = HARVESTERS = ("linear", "clipped", "rational")
SEPARATE_BAND, TIME_SHARED = CHARGINGS = ("separate-band", "time-shared")
SUM, MAX_MIN = OBJECTIVES = ("sum", "max-min")
MAX_POWER, BLOCK_DURATION = "max_power", "block_duration"


@dataclass(frozen=True)
class Quantity:
    """A finite real number, which may be written with a unit. It is positive unless stated."""

    dimension: units.Dimension
    may_be_zero: bool = False
    signed: bool = False
    least: float = 0.0
    most: float = math.inf
    decibels: str = ""
    """The logarithmic unit that someone who gives a negative value has probably left out."""
    density: units.Dimension | None = None
    """The dimension of the value per hertz, if it may be given so."""
    type_name = "float or str"

    def read(self, given: object, bandwidth: float) -> float:
        if isinstance(given, str):
            densities = [self.density] if self.density else []
            value, dimension = units.parse_quantity(given, self.dimension, *densities)
            value *= bandwidth if dimension is self.density else 1.0
        else:
            value = values.read_real(given)
        if not math.isfinite(value):
            raise ScenarioError(f"must be finite, not {value}")
        if not self.signed:
            self._require_in_range(value)
        return value

    def _require_in_range(self, value: float) -> None:
        if value < 0:
            hint = f'; for decibels write "{value:g} {self.decibels}"' if self.decibels else ""
            raise ScenarioError(f"must not be negative, but is {value:g}{hint}")
        if value == 0 and not self.may_be_zero:
            raise ScenarioError("must be above zero")
        is_ratio = self.dimension is units.RATIO
        if value > self.most:
            hint = f'; for a percentage write "{value:g} %"' if is_ratio and value <= 100 else ""
            raise ScenarioError(f"must be at most {self.most:g}, but is {value:g}{hint}")
        if value < self.least:
            hint = f", which is {10 * math.log10(self.least):g} dB" if is_ratio else ""
            raise ScenarioError(f"must be at least {self.least:g}{hint}, but is {value:g}")
        values.require_in_range(value, value)


@dataclass(frozen=True)
class Choice:
    """One of a few words, in any letter case."""

    noun: str
    choices: tuple[str, ...]
    wrong_words: Mapping[str, str] = field(default_factory=dict)
    """Words that people often try, each with the reason why it is refused."""

    @property
    def type_name(self) -> str:
        # In braces, the site's reference would print a choice with a hyphen as a subtraction.
        return "one of " + ", ".join(map(repr, self.choices))

    def read(self, given: object, bandwidth: float) -> str:
        word = values.plain_key(values.read_string(given)).replace("_", "-").replace(" ", "-")
        if word in self.wrong_words:
            raise ScenarioError(self.wrong_words[word])
        return require_choice(self.noun, word, self.choices)


@dataclass(frozen=True)
class OneOrMany:
    """A quantity, or a list of them, which is read as a tuple."""

    each: Quantity
    type_name = "float or list"

    def read(self, given: object, bandwidth: float) -> float | tuple[float, ...]:
        if not values.is_list(given):
            return self.each.read(given, bandwidth)
        require_at_most(len(entries := values.read_list(given)), MAX_USERS, "entries")
        numbers: list[float] = []
        try:
            for entry in entries:
                numbers.append(self.each.read(entry, bandwidth))
        except ScenarioError as error:
            raise ScenarioError(f"entry {len(numbers) + 1}: {error}") from None
        return tuple(numbers)


@dataclass(frozen=True)
class Custom:
    """A value with a reader of its own."""

    reader: Callable[[object], Any]
    type_name: str = "object"

    def read(self, given: object, bandwidth: float) -> Any:
        return self.reader(given)


@dataclass(frozen=True)
class Key:
    """A row of the table."""

    name: str
    places: tuple[str, ...]
    kind: Quantity | OneOrMany | Choice | Custom
    symbol: str
    meaning: str
    default: Any = None
    """A field that has none is required."""
    since: int = 1
    """The format version that brought the key."""

    @cached_property
    def is_per_node(self) -> bool:
        return USER in self.places or HELPER in self.places

    @property
    def doc(self) -> str:
        """The symbol, meaning and unit in one line, such as "B, the bandwidth, in Hz"."""
        unit = self.kind.dimension.symbol if isinstance(self.kind, Quantity) else ""
        return ", ".join(filter(None, (self.symbol, self.meaning, unit and f"in {unit}")))

    def read(self, given: object, bandwidth: float = 1.0) -> Any:
        """The checked value in SI units. A density is multiplied by the bandwidth."""
        return self.kind.read(given, bandwidth)


def check_format_version(given: object, newest: int | None = None) -> int:
    """`newest` is that of scenario files unless it is given."""
    version, newest = values.read_count(given, least=1), newest or FORMAT_VERSION
    if version > newest:
        raise ScenarioError(
            f"this release reads up to version {newest}, not {version}; upgrade wpmec-pyomo"
        )
    return version


def _read_antennas(given: object) -> int:
    require_at_most(count := values.read_count(given, least=1), MAX_ANTENNAS, "antennas")
    return count


def _read_least(given: object) -> str:
    return require_choice("key", given, (MAX_POWER, BLOCK_DURATION))


_NODE = (USER, HELPER)
_DEVICE = (DEVICES, USER, HELPER)
_POWER = Quantity(units.POWER, may_be_zero=True, decibels="dBm")
_GAIN = Quantity(units.RATIO, decibels="dB")
_GAIN_OR_ZERO = Quantity(units.RATIO, may_be_zero=True, decibels="dB")
_NOT_CONCAVE = {
    word: f"the {word} curve is not concave, so its optimum cannot be proved; "
    'use "rational" or "clipped" with its saturation_power'
    for word in ("logistic", "sigmoid")
}
_OTHER_CHARGINGS = dict.fromkeys(
    ("harvest-then-transmit", "htt", "tdma", "time-sharing"), f'write "{TIME_SHARED}"'
)
_OTHER_OBJECTIVES = {
    **dict.fromkeys(("fair", "fairness", "maxmin", "min"), f'write "{MAX_MIN}"'),
    **dict.fromkeys(("weighted-sum", "sum-rate"), f'write "{SUM}", and give each user a weight'),
    **dict.fromkeys(("energy", "min-energy", "power", "latency"), "for that, add a [task]"),
}
_FLAG = Custom(values.read_flag, "bool")

# Each row: name, places, kind; symbol, meaning. Messages list keys in this order.
# fmt: off
_FIELD_ROWS = (
    Key("block_duration", (TOP,), Quantity(units.TIME),
        "T", "the length of the block"),
    Key("max_power", (TOP,), _POWER,
        "P", "the transmitter's power budget"),
    Key("bandwidth", (TOP,), Quantity(units.FREQUENCY),
        "B", "the bandwidth of each helper's link"),
    Key("result_ratio", (TOP,), Quantity(units.RATIO, may_be_zero=True),
        "beta", "the bits of result for each bit of the task"),
    Key("snr_gap", (TOP,), Quantity(units.RATIO, least=1),
        "Gamma", "the gap to capacity, a factor on all noise", default=1.0, since=2),
    Key("harvest_efficiency", _DEVICE, Quantity(units.RATIO, most=1),
        "zeta", "the share of the received power that is harvested"),
    Key("capacitance", _DEVICE, Quantity(units.CAPACITANCE),
        "xi", "the CPU's switched capacitance, in joules for a cycle at one hertz"),
    Key("cycles_per_bit", _DEVICE, Quantity(units.CYCLES),
        "C", "the CPU cycles that one bit takes"),
    Key("noise_power", _DEVICE, Quantity(units.POWER, decibels="dBm", density=units.NOISE_DENSITY),
        "sigma^2", "the noise at the node's receiver"),
    Key("max_cpu_frequency", _DEVICE, Quantity(units.FREQUENCY, may_be_zero=True),
        "f", "the cap on the CPU's frequency", default=math.inf, since=2),
    Key("max_transmit_power", _DEVICE, _POWER,
        "p", "the cap on the radio's power on each band", default=math.inf, since=2),
    Key("circuit_power", _DEVICE, _POWER,
        "c", "the power that the radio's circuits use while it sends", default=0.0, since=2),
    Key("stored_energy", _DEVICE, Quantity(units.ENERGY, may_be_zero=True),
        "b", "the energy in the battery when the block starts", default=0.0, since=2),
    Key("harvester", _DEVICE, Choice("harvester", HARVESTERS, _NOT_CONCAVE),
        "", "The curve from received to harvested power", default=LINEAR, since=2),
    Key("saturation_power", _DEVICE, Quantity(units.POWER, decibels="dBm"),
        "M", "the most that a clipped or rational harvester gives", default=math.inf, since=2),
    Key("weight", (USER,), Quantity(units.PLAIN),
        "w", "a user's weight in the objective", default=1.0, since=3),
    Key("mains_powered", (HELPER,), _FLAG,
        "", "Whether a helper is an edge server, with no energy budget", default=False, since=3),
    Key("charging", (TOP,), Choice("charging", CHARGINGS, _OTHER_CHARGINGS),
        "", "Whether charging has its own band, or comes first", default=SEPARATE_BAND, since=3),
    Key("objective", (TOP,), Choice("objective", OBJECTIVES, _OTHER_OBJECTIVES),
        "", "The users' weighted sum of bits, or the least bits per weight", default=SUM, since=3),
)
_OTHER_ROWS = (
    Key("antennas", (TOP,), Custom(_read_antennas),
        "N", "the number of the transmitter's antennas"),
    Key("seed", (TOP,), Custom(values.read_count),
        "", "The seed of the fading and of random positions", default=0),
    Key("format_version", (TOP,), Custom(check_format_version),
        "", "The version of the file's format"),
    Key("reference_gain", (FADING,), _GAIN,
        "", "The path gain at one metre", default=1e-3),
    Key("exponent", (FADING,), Quantity(units.PLAIN, may_be_zero=True),
        "", "The path-loss exponent", default=3.0),
    Key("rician_factor", (FADING,), _GAIN_OR_ZERO,
        "", "The ratio of line-of-sight to scattered power", default=0.0),
    Key("name", _NODE, Custom(values.read_name),
        "", "The node's name in tables and plots"),
    Key("energy_channel", _NODE, Custom(values.read_channel),
        "g", "the amplitude from each of the transmitter's antennas"),
    Key("position", _NODE, Custom(read_position),
        "", "A point, or a ring in which the node is placed at random", since=2),
    Key("transmitter_distance", _NODE, Quantity(units.LENGTH),
        "", "The distance from the transmitter"),
    Key("angle", _NODE, Quantity(units.ANGLE, signed=True),
        "", "The direction of the line of sight from the transmitter"),
    Key("link_gain", (HELPER,), _GAIN_OR_ZERO,
        "h", "the power gain between the user and a helper"),
    Key("user_distance", (HELPER,), Quantity(units.LENGTH),
        "", "The distance from the user"),
    Key("link_gains", (USER,), OneOrMany(_GAIN_OR_ZERO),
        "h", "the power gains between a user and the helpers", since=3),
    Key("helper_distances", (USER,), OneOrMany(Quantity(units.LENGTH)),
        "", "The distances from the helpers", since=3),
    Key("access_point", (HELPER,), _FLAG,
        "", "Whether a helper is a server that listens with the transmitter's antennas", since=3),
    Key("count", _NODE, Custom(partial(values.read_count, least=1)),
        "", "The number of nodes that the table stands for", since=3),
    Key("bits", (TASK,), OneOrMany(Quantity(units.BITS)),
        "", "The size of each user's task", since=2),
    Key("least", (TASK,), Custom(_read_least),
        "", "The key whose least value is sought", default=MAX_POWER, since=2),
    Key("gain", (FILES,), _GAIN,
        "", "A power gain by which the file's values are scaled"),
)
# fmt: on

FIELDS = {key.name: key for key in _FIELD_ROWS}
"""The keys that a `Scenario` holds under their own names. The others mostly make its channels."""
KEYS = FIELDS | {key.name: key for key in _OTHER_ROWS}
MODEL_PARAMETERS = {
    name: KEYS[name] for name in (*FIELDS, "link_gain") if isinstance(KEYS[name].kind, Quantity)
}
"""The keys that a Pyomo model may hold as mutable parameters."""
LIMITS = tuple(name for name, key in FIELDS.items() if key.since == 2)
"""The limits of real devices. Those under [devices] skip mains-powered helpers."""
HARVEST_LIMITS = ("stored_energy", "harvester", "saturation_power")
"""The limits that a mains-powered helper cannot have."""
FORMAT_VERSION = max(key.since for key in KEYS.values())


@cache
def keys_in(*places: str) -> tuple[str, ...]:
    """The names of the keys that may stand in any of these places."""
    return tuple(name for name, key in KEYS.items() if set(places) & set(key.places))


FILE_TABLES = ("channels", "link_gains")
NODE_LISTS = ("users", "helpers")
TOP_LEVEL = (*keys_in(TOP), "fading", "devices", "user", *NODE_LISTS, "sweep", "task", *FILE_TABLES)
"""All that may stand at the top of a file: keys, and then tables."""
