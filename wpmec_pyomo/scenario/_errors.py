"""The errors that bad input raises, and a way to report several at once."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class ScenarioError(ValueError):
    """Bad input. The message names the key and the cause, one mistake to a line."""


class TooLargeError(ScenarioError):
    """The input is past a stated limit of the package or of one method."""


class Mistakes:
    """Collects the errors of one input, so that a user can mend them all in one go."""

    def __init__(self) -> None:
        self._errors: list[ScenarioError] = []

    def add(self, message: str) -> None:
        self._errors.append(ScenarioError(message))

    @contextmanager
    def at(self, where: object = "") -> Iterator[None]:
        """Note an error of the block instead of raising it."""
        try:
            yield
        except ScenarioError as error:
            self._errors.append(_placed(error, where))

    def raise_any(self) -> None:
        if self._errors:
            too_large = any(isinstance(error, TooLargeError) for error in self._errors)
            kind = TooLargeError if too_large else ScenarioError
            raise kind("\n".join(dict.fromkeys(map(str, self._errors))))


@contextmanager
def located(where: object) -> Iterator[None]:
    """Put a file name or key before each line of an error of the block."""
    try:
        yield
    except ScenarioError as error:
        raise _placed(error, where) from None


def _placed(error: ScenarioError, where: object) -> ScenarioError:
    if not where:
        return error
    return type(error)("\n".join(f"{where}: {line}" for line in str(error).splitlines()))


def shown(value: object) -> str:
    """A user's value for a message: on one line, and short."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def suggestion(word: object, choices: Iterable[str]) -> str:
    names = list(choices)
    close = get_close_matches(str(word)[:100], names, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names)}"


def require_choice(what: str, word: object, choices: Iterable[str]) -> str:
    names = list(choices)
    if not isinstance(word, str) or word not in names:
        raise ScenarioError(f"unknown {what} {shown(word)}; choose from {', '.join(names)}")
    return word
