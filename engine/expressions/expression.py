"""Trees of arithmetic: their values, what they depend on, and how they are rewritten."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from collections.abc import Set as AbstractSet
from functools import reduce
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from ..common.errors import InputError
from .syntax import COMPARISONS, EXTREMES, GROUPED, OLDER, ONES, SUM, is_bracket
from .syntax import NAME as NAME
from .syntax import Call as Call
from .syntax import Expression as Expression
from .syntax import parse as parse
from .syntax import text as text

MAX_EXPANDED_SIZE = 20_000
MAX_EXPANDED_DEPTH = 300

OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "neg": operator.neg}
RELATIONS = dict(
    zip(COMPARISONS, (operator.lt, operator.le, operator.gt, operator.ge), strict=True)
)
KINKED = (*EXTREMES, "abs")
# These jump as their arguments change. So does `where`, as its first one does.
STEPPED = (*COMPARISONS, "floor", "mod")


def evaluate(tree: Expression, values: Mapping[str, Any], xp: Any) -> Any:
    """The value of `tree`, computed with the array library `xp` (NumPy or jax.numpy)."""
    if isinstance(tree, str):
        return values[tree]
    if not isinstance(tree, Call):
        return tree
    if tree.function == "where":
        return _chosen(tree, values, xp, evaluate)
    arguments = [evaluate(argument, values, xp) for argument in tree.arguments]
    if all(type(argument) is float for argument in arguments):
        # Plain floats stay plain, so they adopt the precision of whatever they meet.
        with np.errstate(all="ignore"):
            return float(_apply(tree.function, arguments, np))
    return _apply(tree.function, arguments, xp)


def _chosen(tree: Call, values: Mapping[str, Any], xp: Any, value_of: Callable[..., Any]) -> Any:
    """A branch that is not taken may be undefined. It then reads 1, and spoils no gradient."""
    condition, *branches = tree.arguments
    truth = value_of(condition, values, xp)
    if type(truth) is float:
        return value_of(branches[truth == 0], values, xp)
    outcomes = []
    for branch, is_taken in zip(branches, (truth != 0, truth == 0), strict=True):
        seen = values
        if is_partial(branch):
            seen = {name: xp.where(is_taken, values[name], 1) for name in sorted(names(branch))}
        outcomes.append(value_of(branch, seen, xp))
    # An undefined condition chooses nothing.
    return xp.where(truth != 0, *outcomes) + 0 * truth


def floor(number: Any, xp: Any) -> Any:
    """A quotient such as 49 / 7 may be rounded to just under 7, and counts as 7."""
    rounding = 4 * xp.finfo(xp.result_type(number, 1.0)).eps
    return xp.floor(number + rounding * xp.abs(number))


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
    if function == GROUPED:
        people, membership, axis = arguments
        last = xp.moveaxis(people, int(axis), -1)
        return xp.moveaxis((last[..., None, :] * membership).sum(-1), -1, int(axis))
    if function == OLDER:
        return xp.concatenate([0 * arguments[0][..., :1], arguments[0][..., :-1]], -1)
    if function in EXTREMES:
        return reduce(getattr(xp, EXTREMES[function]), arguments)
    if function in RELATIONS:
        left, right = arguments
        is_undefined = xp.isnan(left - right) & (left != right)
        truth = RELATIONS[function](left, right)
        return xp.where(is_undefined, xp.nan, truth).astype(xp.result_type(left, right, 1.0))
    if function == "floor":
        return floor(arguments[0], xp)
    if function == "mod":
        number, period = arguments
        rest = number - period * floor(xp.divide(number, period), xp)
        return xp.where(rest * period < 0, 0, rest)
    if function.startswith("["):
        raise InputError(f"a bracket such as {function:.60} has no meaning here")
    return getattr(xp, function)(*arguments)


def is_partial(tree: Expression) -> bool:
    """Whether there are finite values for which `tree` is undefined or overflows."""
    if not isinstance(tree, Call):
        return False
    function, arguments = tree
    is_risky = function in ("log", "sqrt", "exp")
    if function in ("/", "mod"):
        is_risky = not isinstance(arguments[1], float) or arguments[1] == 0
    if function == "**":
        is_risky = not isinstance(arguments[1], float) or arguments[1] not in range(5)
    return is_risky or any(map(is_partial, arguments))


def evaluate_or_nan(tree: Expression, values: Mapping[str, Any], xp: Any) -> Any:
    """`evaluate`, but NaN where `tree` is undefined. That NaN spoils no gradient elsewhere."""
    defined = True

    def guarded(part: Expression) -> Any:
        nonlocal defined
        if not (isinstance(part, Call) and is_partial(part)):
            return evaluate(part, values, xp)
        if part.function == "where":
            chosen = _chosen(part, values, xp, evaluate_or_nan)
            defined &= xp.isfinite(chosen)
            return xp.where(xp.isfinite(chosen), chosen, 1)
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
    if tree.function in ("/", "**", "mod", SUM):
        return zero[0]
    if tree.function in ("*", "min"):
        return any(zero)
    if tree.function == "where":
        return zero[1] and zero[2]
    return all(zero) and tree.function not in ("exp", "log", "cos", "<=", ">=")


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


def calls_in(tree: Expression) -> Iterator[Call]:
    """Each operation, after those within it."""
    if isinstance(tree, Call):
        for part in tree.arguments:
            yield from calls_in(part)
        yield tree


def jumps_with(call: Call, variables: AbstractSet[str]) -> bool:
    """Whether this very operation can jump as one of the `variables` changes."""
    if call.function == "where":
        return bool(names(call.arguments[0]) & variables)
    return call.function in STEPPED and bool(names(call) & variables)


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


def summed(tree: Expression, axes: Iterable[int]) -> Expression:
    """The sum over these axes of the cells, which are counted from the end."""
    axes = sorted(axes)
    return Call(SUM, (product(tree, ONES), *map(float, axes))) if axes else tree


def is_weighted_sum(tree: Expression, variables: AbstractSet[str]) -> bool:
    """Whether every term of `tree` is one of `variables` times something free of them."""
    if not isinstance(tree, Call):
        return tree in variables
    linear = [is_weighted_sum(part, variables) for part in tree.arguments]
    free = [not names(part) & variables for part in tree.arguments]
    if tree.function == "*":
        return (linear[0] and free[1]) or (free[0] and linear[1])
    if tree.function == "/":
        return linear[0] and free[1]
    return (tree.function in ("+", "-", "neg") or is_bracket(tree)) and all(linear)


def hoist(tree: Expression, moving: set[str], hoisted: dict[Expression, str]) -> Expression:
    """Replace each part of `tree` that has no `moving` name by a new name, noted in `hoisted`.

    Those parts can then be computed once, outside the time loop.
    """
    if not isinstance(tree, Call) or not names(tree):
        return tree
    if not names(tree) & moving:
        return hoisted.setdefault(tree, f"#{len(hoisted)}")
    if tree.function == "where" and is_partial(tree):
        # Outside their branch, its parts would be computed even where they are undefined.
        return tree
    if tree.function == "/" and not names(tree.arguments[1]) & moving:
        tree = Call("*", (tree.arguments[0], Call("/", (1.0, tree.arguments[1]))))
    return Call(tree.function, tuple(hoist(part, moving, hoisted) for part in tree.arguments))
