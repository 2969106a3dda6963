"""The one error that a user's mistake raises, and the one kind of warning."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input or a damaged store. The message names the cause, and often the cure.

    Examples:
        >>> from epibatch.engine import Scenario
        >>> try:
        ...     Scenario(model="sir", dayz=30)
        ... except InputError as error:
        ...     print(error)
        scenario: unknown key 'dayz'. Did you mean 'days'?
    """


class EpibatchWarning(UserWarning):
    """A result stands, but something about it or its input needs a look.

    Examples:
        >>> import warnings
        >>> from epibatch.engine import Scenario, run
        >>> with warnings.catch_warnings(action="ignore", category=EpibatchWarning):
        ...     results = run(Scenario(model="sir", days=3, seed=1))
    """


class Undecided(InputError):
    """A file can be read in several ways, and a setting would say which."""

    def __init__(self, cause: str, setting: str, *choices: str) -> None:
        super().__init__(cause)
        self._setting, self._choices = setting, choices

    def with_setting(self, prefix: str) -> str:
        choices = " or ".join(f'"{choice}"' for choice in self._choices) or "…"
        return f"{self}. Say how to read it: {prefix}{self._setting} = {choices}"


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` (a file, a key, a row) in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """An error for a name that does not exist, with the likeliest fix."""
    choices = list(known)
    by_lower = {choice.lower(): choice for choice in choices}
    if close := get_close_matches(name.lower(), by_lower, n=1):
        hint = f"Did you mean {by_lower[close[0]]!r}?"
    elif choices:
        hint = f"Choose from: {', '.join(choices[:24])}{', …' if len(choices) > 24 else '.'}"
    else:
        hint = "There are none."
    return InputError(f"unknown {kind} {name!r}. {hint}")


def require_known(kind: str, names: Iterable[str], known: Iterable[str]) -> None:
    """Raise `unknown` for the first of `names` that is not `known`."""
    choices = dict.fromkeys(known)
    for name in names:
        if name not in choices:
            raise unknown(kind, name, choices)
