"""The limits on input, the errors that bad input raises, and how several are reported at once."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

# Well above real use. They turn a runaway allocation into a message.
MAX_ANTENNAS = 4096
MAX_USERS = 2000
MAX_HELPERS = 1000
MAX_ROUTES = 100_000
MAX_DRAWS = 100_000_000
MAX_SWEEP_VALUES = 10_000
MAX_NESTING = 32
MAX_ARRAY_ENTRIES = 50_000_000
MAX_TEXT_BYTES = 256 * 2**20
MAX_ARRAY_FILE_BYTES = 2**30

# Products of several such values stay within double precision.
SMALLEST_MAGNITUDE = 1e-50
LARGEST_MAGNITUDE = 1e20


class ScenarioError(ValueError):
    """Bad input: a scenario, a file or an argument that cannot be used.

    The message names the key and the cause, with one mistake on each line.

    See Also
    --------
    TooLargeError : The subclass for input that is valid but too large.
    """


class TooLargeError(ScenarioError):
    """The input is past a stated limit of the package or of one method.

    The message gives the size and the limit. It is raised before the memory is allocated.

    See Also
    --------
    ScenarioError : The base class, which catches all bad input.
    """


class Mistakes:
    """Collects the errors of one input, so that a user can correct them all in one go."""

    def __init__(self) -> None:
        self._errors: list[ScenarioError] = []

    def add(self, *messages: str) -> None:
        self._errors.extend(map(ScenarioError, messages))

    @contextmanager
    def at(self, where: object = "") -> Iterator[None]:
        """Collect an error of the block, prefixed with `where`, instead of raising it."""
        try:
            yield
        except ScenarioError as error:
            self.keep(error, where)

    def keep(self, error: ScenarioError, where: object) -> None:
        self._errors.append(_prefixed(error, where))

    def raise_any(self) -> None:
        if self._errors:
            too_large = any(isinstance(error, TooLargeError) for error in self._errors)
            kind = TooLargeError if too_large else ScenarioError
            lines = dict.fromkeys("\n".join(map(str, self._errors)).split("\n"))
            raise kind("\n".join(_without_repeats(lines)))


def _without_repeats(lines: Iterable[str]) -> Iterator[str]:
    """A mistake that many nodes share, as under `count`, is told for the first of them."""
    alike: dict[str, list[str]] = {}
    for line in lines:
        alike.setdefault(re.sub(r"^(users|helpers)\.\d+", r"\1", line), []).append(line)
    for shared, own in alike.items():
        nodes = re.split(r"\W", shared)[0]
        yield from own if len(own) < 4 else [f"{own[0]} (also on {len(own) - 1:,} more {nodes})"]


@contextmanager
def located(where: object) -> Iterator[None]:
    """Put a file name or key before each line of an error of the block."""
    try:
        yield
    except ScenarioError as error:
        raise _prefixed(error, where) from None


def _prefixed(error: ScenarioError, where: object) -> ScenarioError:
    if not where:
        return error
    return type(error)("\n".join(f"{where}: {line}" for line in str(error).splitlines()))


def shown(value: object) -> str:
    """A user's value for a message: on one line, and short."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def suggestion(word: object, choices: Iterable[str]) -> str:
    names = list(choices)
    close = get_close_matches(str(word)[:100], names, n=1, cutoff=0.7)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names)}"


def require_choice(what: str, word: object, choices: Iterable[str]) -> str:
    names = list(choices)
    if not isinstance(word, str) or word not in names:
        raise ScenarioError(f"unknown {what} {shown(word)}; choose from {', '.join(names)}")
    return word


def require_at_most(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise TooLargeError(f"{count:,} {what} is past the limit of {limit:,}")


def require_network_size(users: int, helpers: int) -> None:
    """Each user has a route to its own CPU and one to each helper."""
    if users > MAX_USERS or helpers > MAX_HELPERS or users * (helpers + 1) > MAX_ROUTES:
        require_at_most(users, MAX_USERS, "users")
        require_at_most(helpers, MAX_HELPERS, "helpers")
        routes = f"routes, for {users:,} users and {helpers:,} helpers,"
        require_at_most(users * (helpers + 1), MAX_ROUTES, routes)
