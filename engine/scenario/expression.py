"""Arithmetic expressions: parsed into trees, never passed to `eval`."""

import math
import operator
import re
from collections.abc import Callable, Mapping
from functools import reduce
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np

from ..common.errors import InputError, unknown

MAX_LENGTH = 10_000
MAX_DEPTH = 150
MAX_EXPANDED_SIZE = 20_000
MAX_EXPANDED_DEPTH = 300


class Call(NamedTuple):
    function: str
    arguments: tuple["Expression", ...]


# A number, a name, or an operation on expressions.
Expression = float | str | Call

UNARY = ("exp", "log", "sqrt", "sin", "cos", "tanh")
KINKED = {"min": "minimum", "max": "maximum"}
FUNCTIONS = (*UNARY, *KINKED)
# No user can type these. One adds up its first argument over the axes of the cells that follow it,
# and the other moves its argument on to the next age group.
SUM, OLDER = ":sum", ":older"
OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "neg": operator.neg}
BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "neg": 3, "**": 4}

NAME = re.compile(r"[^\W\d]\w*")
NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
TOKEN = re.compile(rf"{NUMBER.pattern}|{NAME.pattern}|\*\*|\S")


def parse(text: str) -> Expression:
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"the expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}"
        )
    parser = _Parser(text)
    tree, _ = parser.expression(0, 0)
    if parser.peek():
        raise parser.unexpected("an operator such as *")
    return tree


class _Parser:
    """Precedence climbing. Each method returns a tree and its height."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = ["**" if token == "^" else token for token in TOKEN.findall(text)][::-1]

    def peek(self) -> str:
        return self.tokens[-1] if self.tokens else ""

    def unexpected(self, wanted: str) -> InputError:
        found = repr(self.peek()) if self.peek() else "the end"
        return InputError(f"cannot read {self.text[:80]!r}: expected {wanted}, found {found}")

    def expect(self, token: str) -> None:
        if self.peek() != token:
            raise self.unexpected(repr(token))
        self.tokens.pop()

    def limit(self, depth: int) -> int:
        if depth > MAX_DEPTH:
            raise InputError(f"the expression is more than {MAX_DEPTH} operations deep")
        return depth

    def expression(self, binding: int, depth: int) -> tuple[Expression, int]:
        left, height = self.operand(self.limit(depth))
        while self.peek() != "neg" and BINDING.get(self.peek(), 0) > binding:
            symbol = self.tokens.pop()
            # Powers group to the right.
            right, other = self.expression(BINDING[symbol] - (symbol == "**"), depth + 1)
            left, height = Call(symbol, (left, right)), self.limit(max(height, other) + 1)
        return left, height

    def operand(self, depth: int) -> tuple[Expression, int]:
        token = self.peek()
        if not (token in ("(", "-", "+") or NUMBER.fullmatch(token) or NAME.fullmatch(token)):
            raise self.unexpected("a number, a name or '('")
        self.tokens.pop()
        if token == "(":
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return inner
        if token in ("-", "+"):
            tree, height = self.expression(BINDING["neg"], depth + 1)
            return (Call("neg", (tree,)) if token == "-" else tree), height + 1
        if NUMBER.fullmatch(token):
            return float(token), 0
        if self.peek() == "(":
            return self.call(token, depth)
        return (math.pi if token == "pi" else token), 0

    def call(self, function: str, depth: int) -> tuple[Expression, int]:
        if function not in FUNCTIONS:
            raise unknown("function", function, FUNCTIONS)
        parsed = []
        while not parsed or self.peek() == ",":
            self.tokens.pop()
            parsed.append(self.expression(0, depth + 1))
        self.expect(")")
        if (len(parsed) == 1) != (function in UNARY):
            wanted = "one argument" if function in UNARY else "two or more arguments"
            raise InputError(f"{function}() takes {wanted}")
        trees, heights = zip(*parsed, strict=True)
        return Call(function, trees), max(heights) + 1


def text(tree: Expression, binding: int = 0) -> str:
    """`tree` as it could be typed."""
    if not isinstance(tree, Call):
        return tree if isinstance(tree, str) else "pi" if tree == math.pi else f"{tree:.15g}"
    function, parts = tree
    if function not in BINDING:
        return f"{function}({', '.join(map(text, parts))})"
    own = BINDING[function]
    if function == "neg":
        written = f"-{text(parts[0], own)}"
    else:
        left, right = text(parts[0], own - (function != "**")), text(parts[1], own)
        written = f"{left} {function} {right}"
    return written if own > binding else f"({written})"


def evaluate(tree: Expression, values: Mapping[str, Any], xp: Any) -> Any:
    """The value of `tree`, computed with the array library `xp` (NumPy or jax.numpy)."""
    if isinstance(tree, str):
        return values[tree]
    if not isinstance(tree, Call):
        return tree
    arguments = [evaluate(argument, values, xp) for argument in tree.arguments]
    if all(type(argument) is float for argument in arguments):
        # Plain floats stay plain, so they adopt the precision of whatever they meet.
        with np.errstate(all="ignore"):
            return float(_apply(tree.function, arguments, np))
    return _apply(tree.function, arguments, xp)


def _apply(function: str, arguments: list[Any], xp: Any) -> Any:
    if function in OPERATORS:
        return OPERATORS[function](*arguments)
    if function == "/":
        return xp.divide(*arguments)
    if function == "**":
        base, power = arguments
        whole = type(power) is float and power.is_integer() and abs(power) <= 64
        return xp.power(base, int(power) if whole else power)
    if function == SUM:
        return xp.sum(arguments[0], tuple(map(int, arguments[1:])), keepdims=True)
    if function == OLDER:
        return xp.concatenate([0 * arguments[0][..., :1], arguments[0][..., :-1]], -1)
    if function in KINKED:
        return reduce(getattr(xp, KINKED[function]), arguments)
    return getattr(xp, function)(*arguments)


def is_partial(tree: Expression) -> bool:
    """Whether there are finite values for which `tree` is undefined or overflows."""
    if not isinstance(tree, Call):
        return False
    plain = tree.function in ("/", "**") and isinstance(second := tree.arguments[1], float)
    plain = plain and (second != 0 if tree.function == "/" else second in range(5))  # pyright: ignore[reportPossiblyUnboundVariable]
    risky = tree.function in ("/", "**", "log", "sqrt", "exp") and not plain
    return risky or any(map(is_partial, tree.arguments))


def evaluate_or_nan(tree: Expression, values: Mapping[str, Any], xp: Any) -> Any:
    """`evaluate`, but NaN where `tree` is undefined. That NaN spoils no gradient elsewhere."""
    defined = True

    def guarded(part: Expression) -> Any:
        nonlocal defined
        if not (isinstance(part, Call) and is_partial(part)):
            return evaluate(part, values, xp)
        arguments = [guarded(argument) for argument in part.arguments]
        finite = xp.isfinite(_apply(part.function, arguments, xp))
        defined &= finite
        safe = [x if type(x) is float else xp.where(finite, x, 1) for x in arguments]
        return _apply(part.function, safe, xp)

    value = guarded(tree)
    return xp.where(defined, value, xp.nan) if is_partial(tree) else value


def drivers(tree: Expression) -> set[str]:
    """The names in `tree`, but for those that it only divides by."""
    if isinstance(tree, Call):
        parts = tree.arguments[:1] if tree.function == "/" else tree.arguments
        return set().union(*map(drivers, parts))
    return names(tree)


def vanishes_without(tree: Expression, variables: set[str]) -> bool:
    """Whether `tree` is sure to be 0 when all of `variables` are."""
    if not isinstance(tree, Call):
        return tree in variables or tree == 0
    zero = [vanishes_without(part, variables) for part in tree.arguments]
    if tree.function in ("/", "**"):
        return zero[0]
    return (
        any(zero)
        if tree.function in ("*", "min")
        else all(zero) and tree.function not in ("exp", "log", "cos")
    )


def with_divisors(tree: Expression, replace: Callable[[str], Expression]) -> Expression:
    """`substitute`, but only in what `tree` divides by."""
    if not isinstance(tree, Call):
        return tree
    parts = [with_divisors(part, replace) for part in tree.arguments]
    if tree.function == "/":
        parts[1] = substitute(tree.arguments[1], replace)
    return Call(tree.function, tuple(parts))


def names(tree: Expression) -> set[str]:
    if isinstance(tree, Call):
        return set().union(*map(names, tree.arguments))
    return {tree} if isinstance(tree, str) else set()


def in_order(trees: Mapping[str, Expression]) -> list[str]:
    """The names of `trees`, each after those that it mentions."""
    uses = {name: sorted(names(tree) & trees.keys()) for name, tree in trees.items()}
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        raise InputError(f"{circle[0]} is defined by itself: {' → '.join(circle):.200}") from None


def check_size(tree: Expression) -> None:
    """Level by level, so that a tree far past the limits is not walked to its end."""
    level, count = [tree], 1
    for _ in range(MAX_EXPANDED_DEPTH):
        level = [part for one in level if isinstance(one, Call) for part in one.arguments]
        if (count := count + len(level)) > MAX_EXPANDED_SIZE:
            raise InputError(f"written out, this has more than {MAX_EXPANDED_SIZE:,} operations")
        if not level:
            return
    raise InputError(f"written out, this is more than {MAX_EXPANDED_DEPTH} operations deep")


def has_kink(tree: Expression) -> bool:
    return isinstance(tree, Call) and (
        tree.function in KINKED or any(map(has_kink, tree.arguments))
    )


def substitute(tree: Expression, replace: Callable[[str], Expression]) -> Expression:
    if isinstance(tree, Call):
        return Call(tree.function, tuple(substitute(part, replace) for part in tree.arguments))
    return replace(tree) if isinstance(tree, str) else tree


def total(terms: list[Expression]) -> Expression:
    """The sum of `terms`, as a tree that stays shallow however many they are."""
    if len(terms) <= 4:
        # A chain lets each term's product fuse with its addition.
        return reduce(lambda left, right: Call("+", (left, right)), terms) if terms else 0.0
    half = len(terms) // 2
    return Call("+", (total(terms[:half]), total(terms[half:])))


def product(*factors: Expression) -> Expression:
    return reduce(lambda left, right: Call("*", (left, right)), factors)


def is_weighted_sum(tree: Expression, variables: set[str]) -> bool:
    """Whether every term of `tree` is one of `variables` times something free of them."""
    if not isinstance(tree, Call):
        return tree in variables
    linear = [is_weighted_sum(part, variables) for part in tree.arguments]
    free = [not names(part) & variables for part in tree.arguments]
    if tree.function == "*":
        return (linear[0] and free[1]) or (free[0] and linear[1])
    if tree.function == "/":
        return linear[0] and free[1]
    return tree.function in ("+", "-", "neg") and all(linear)


def hoist(tree: Expression, moving: set[str], hoisted: dict[Expression, str]) -> Expression:
    """Replace each part of `tree` that has no `moving` name by a new name, noted in `hoisted`.

    Those parts can then be computed once, outside the time loop.
    """
    if not isinstance(tree, Call) or not names(tree):
        return tree
    if not names(tree) & moving:
        return hoisted.setdefault(tree, f"#{len(hoisted)}")
    if tree.function == "/" and not names(tree.arguments[1]) & moving:
        tree = Call("*", (tree.arguments[0], Call("/", (1.0, tree.arguments[1]))))
    return Call(tree.function, tuple(hoist(part, moving, hoisted) for part in tree.arguments))
