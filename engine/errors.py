"""The one error that a user's mistake raises."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input, found before anything was computed or written."""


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
