"""Arithmetic expressions as text: parsed into trees, never passed to `eval`, and printed again."""

import math
import re
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

from ..common.errors import InputError, unknown

MAX_LENGTH = 10_000
MAX_DEPTH = 150


class Call(NamedTuple):
    """`function` is an operator, a function's name, or a bracket such as "[new, full]"."""

    function: str
    arguments: tuple["Expression", ...]


# A number, a name, or an operation on expressions.
Expression = float | str | Call


class Label(NamedTuple):
    """One entry of a bracket: `new`, or `strain = new`."""

    axis: str | None
    level: str


UNARY = ("exp", "log", "sqrt", "sin", "cos", "tanh")
EXTREMES = {"min": "minimum", "max": "maximum"}
# A parameter may have the name of any other function, since released models could.
RESERVED_FUNCTIONS = (*UNARY, *EXTREMES)
# By function: how many arguments it takes. None stands for two or more.
FUNCTIONS = dict.fromkeys(UNARY, 1) | dict.fromkeys(EXTREMES, None)
FUNCTIONS |= {"abs": 1, "floor": 1, "mod": 2, "where": 3}
COUNT_WORDS = {None: "two or more arguments", 1: "one argument", 2: "two arguments"}
COUNT_WORDS[3] = "a condition and two values"
COMPARISONS = ("<", "<=", ">", ">=")
BINDING = dict.fromkeys(COMPARISONS, 1) | {"+": 2, "-": 2, "*": 3, "/": 3, "neg": 4, "**": 5}
# No user can type these. SUM adds up its first argument over the axes of the cells that follow it.
# GROUPED adds it up by the rows of a matrix, along one axis. OLDER moves it to the next age group.
SUM, GROUPED, OLDER = ":sum", ":grouped", ":older"
# The name of an array of ones over the cells.
ONES = "cells:ones"

NAME = re.compile(r"[^\W\d]\w*")
NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
# A level with a comma or a bracket in it stands in quotes.
LABEL = re.compile(rf"""\s*(?:({NAME.pattern})\s*=\s*)?(?:"([^"]+)"\s*|'([^']+)'\s*|([^,\[\]]+))""")
BRACKET = re.compile(r"""\[(?:(?<=[\[,= ])"[^"]*"|(?<=[\[,= ])'[^']*'|[^\[\]])*+\]""")
TOKEN = re.compile(rf"{NUMBER.pattern}|{NAME.pattern}|{BRACKET.pattern}|\*\*|<=|>=|\S")


def is_bracket(tree: Expression) -> bool:
    return isinstance(tree, Call) and tree.function.startswith("[")


def labels_in(bracket: str) -> tuple[Label, ...]:
    """The entries of a bracket such as "[new, vaccine = full]"."""
    labels = []
    position = 0
    while bracket[position] != "]":
        entry = LABEL.match(bracket, position + 1)
        if not entry or bracket[entry.end()] not in ",]" or not entry[0].strip():
            raise InputError(
                f"cannot read {bracket[:80]!r}: write levels as in [new, full] or [strain = new]"
            )
        axis, *spellings = entry.groups()
        labels.append(Label(axis, next(filter(None, spellings)).strip()))
        position = entry.end()
    return tuple(labels)


def name_and_labels(text: str) -> tuple[str, tuple[Label, ...]]:
    """Of an end of a flow, such as `S` or `S[full]`."""
    name, opening, rest = text.partition("[")
    if not opening:
        return text, ()
    bracket = (opening + rest).strip()
    if not BRACKET.fullmatch(bracket):
        raise InputError(f"cannot read {text[:80]!r}: write it as in I[new, full]")
    return name.strip(), labels_in(bracket)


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
            if self.peek() in COMPARISONS:
                return self.comparison(left, height, depth)
            symbol = self.tokens.pop()
            # Powers group to the right.
            right, other = self.expression(BINDING[symbol] - (symbol == "**"), depth + 1)
            left = Call(symbol, (left, right))
            height = self.limit(max(height, other) + 1)
        return left, height

    def comparison(self, first: Expression, height: int, depth: int) -> tuple[Expression, int]:
        """A chain such as `30 <= t < 60` holds where each of its links does."""
        sides = [first]
        symbols = []
        while self.peek() in COMPARISONS:
            symbols.append(self.tokens.pop())
            side, other = self.expression(BINDING[symbols[-1]], depth + 1)
            sides.append(side)
            height = self.limit(max(height, other) + 1)
        links = map(Call, symbols, pairwise(sides))
        return reduce(lambda left, right: Call("*", (left, right)), links), height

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
        if token == "pi":
            return math.pi, 0
        if BRACKET.fullmatch(self.peek()):
            labels_in(self.peek())
            return Call(self.tokens.pop(), (token,)), 1
        return token, 0

    def call(self, function: str, depth: int) -> tuple[Expression, int]:
        if function not in FUNCTIONS:
            raise unknown("function", function, FUNCTIONS)
        parsed = []
        while not parsed or self.peek() == ",":
            self.tokens.pop()
            parsed.append(self.expression(0, depth + 1))
        self.expect(")")
        wanted = FUNCTIONS[function]
        if len(parsed) != (wanted or max(len(parsed), 2)):
            raise InputError(f"{function}() takes {COUNT_WORDS[wanted]}")
        trees, heights = zip(*parsed, strict=True)
        return Call(function, trees), max(heights) + 1


def text(tree: Expression, binding: int = 0) -> str:
    """`tree` as it could be typed. It is put in parentheses unless it binds more than `binding`."""
    if isinstance(tree, str):
        return tree
    if not isinstance(tree, Call):
        return "pi" if tree == math.pi else f"{tree:.15g}"
    function, parts = tree
    if is_bracket(tree):
        return text(parts[0], max(BINDING.values())) + function
    if function == SUM:
        return f"sum({text(parts[0])})"
    if function == "*" and parts[1] == ONES:
        return text(parts[0], binding)
    if function not in BINDING:
        return f"{function}({', '.join(map(text, parts))})"
    own = BINDING[function]
    if function == "neg":
        written = f"-{text(parts[0], own)}"
    else:
        groups_to_the_left = function not in ("**", *COMPARISONS)
        written = f"{text(parts[0], own - groups_to_the_left)} {function} {text(parts[1], own)}"
    return written if own > binding else f"({written})"
