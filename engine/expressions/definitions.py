"""Parameters that are expressions of other parameters."""

from collections.abc import Iterable, Mapping
from typing import Any

from ..common.errors import InputError, located, require_known
from . import expression
from .expression import Expression


def definitions(parameters: Mapping[str, Any], defined: Iterable[str]) -> dict[str, Expression]:
    """The trees of the `defined` ones, each after those that it reads."""
    trees = {}
    for name in defined:
        with located(f"parameters.{name}"):
            trees[name] = expression.parse(parameters[name])
            mentioned = expression.names(trees[name])
            if "t" in mentioned:
                raise InputError(f"it changes with t, so give it in [schedules] as {name}")
            require_known("parameter", sorted(mentioned), parameters)
    with located("parameters"):
        return {name: trees[name] for name in expression.in_order(trees)}


def mentioned_in(texts: Iterable[Any]) -> set[str]:
    """The words of those that are text. They may be the names of columns, so none is parsed."""
    return {word for x in texts if isinstance(x, str) for word in expression.NAME.findall(x)}


def with_what_they_read(names: set[str], texts: Mapping[str, Any]) -> set[str]:
    """`names`, and all that their `texts` lead to."""
    while more := mentioned_in(texts.get(name) for name in names) - names:
        names = names | more
    return names
