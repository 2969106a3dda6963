"""JAX's operations on single numbers, as LLVM's.

No rounding is left to LLVM. A product is fused with the sum that takes it here, by a rule that
knows no width, so a run has the same bits in any lane of any vector.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from .builder import BOOL, Builder, Unsupported, Value, constant

Rule = Callable[..., Value]


def _is_float(x: Value) -> bool:
    return x.dtype.kind == "f"


def _by_kind(real: str, signed: str, unsigned: str, dtype: Any = None) -> Rule:
    def rule(builder: Builder, a: Value, b: Value, **_: Any) -> Value:
        return builder.binary({"f": real, "i": signed}.get(a.dtype.kind, unsigned), a, b, dtype)

    return rule


def _negative(builder: Builder, a: Value, **_: Any) -> Value:
    if _is_float(a):
        return builder.pure(f"fneg {builder.typed(a)}", a.dtype, a.varying, a)
    return builder.binary("sub", constant(0, a.dtype), a)


def multiply(builder: Builder, a: Value, b: Value, **_: Any) -> Value:
    found = builder.binary("fmul" if _is_float(a) else "mul", a, b)
    found.factors = (a, b) if _is_float(a) else None
    return found


def _sum(builder: Builder, a: Value, b: Value, minus: bool = False, **_: Any) -> Value:
    scope, varying = builder.innermost(a.scope, b.scope), a.varying or b.varying
    # A product from outside the loop, or of scalars, is cheaper as it is.
    first, second = (
        x.factors if x.scope is scope and x.varying == varying else None for x in (a, b)
    )
    if second:
        return builder.intrinsic(
            "fmuladd", _negative(builder, second[0]) if minus else second[0], second[1], a
        )
    if first:
        return builder.intrinsic("fmuladd", *first, _negative(builder, b) if minus else b)
    return builder.binary("f" * _is_float(a) + ("sub" if minus else "add"), a, b)


def _divide(builder: Builder, a: Value, b: Value, operation: str = "div", **_: Any) -> Value:
    if _is_float(a):
        return builder.binary("fdiv", a, b)
    # LLVM leaves a division by 0, or of the lowest number by −1, undefined.
    if b.scope or int(b.text) <= 0:
        raise Unsupported("a division of whole numbers by anything but a positive constant")
    return builder.binary(("s" if a.dtype.kind == "i" else "u") + operation, a, b)


def _remainder(builder: Builder, a: Value, b: Value, **_: Any) -> Value:
    if not _is_float(a):
        return _divide(builder, a, b, "rem")
    if b.text != constant(1, b.dtype).text:
        raise Unsupported("a remainder")
    return builder.binary("fsub", a, builder.intrinsic("trunc", a))


def _extreme(builder: Builder, a: Value, b: Value, sign: str, **_: Any) -> Value:
    """NaN wins, as in JAX. Against a constant, that is one instruction."""
    a, b = (b, a) if not b.scope else (a, b)
    wins = RULES[sign](builder, a, b)
    if _is_float(a) and a.scope:
        wins = builder.binary("or", wins, builder.binary("fcmp uno", a, a, BOOL))
    return builder.select(wins, a, b)


def convert(builder: Builder, a: Value, new_dtype: Any, **_: Any) -> Value:
    old, new = a.dtype, np.dtype(new_dtype)
    if old == new:
        return a
    if old.kind == new.kind == "i" and not (a.scope or a.varying):
        # A divisor must be seen to be a constant.
        return constant(int(a.text), new)
    if new == BOOL:
        return RULES["ne"](builder, a, constant(0, old))
    if old == BOOL:
        return builder.select(a, constant(1, new), constant(0, new))
    if new.kind == "f":
        floats = "fpext" if new.itemsize > old.itemsize else "fptrunc"
        return builder.cast({"f": floats, "i": "sitofp", "u": "uitofp"}[old.kind], a, new)
    if old.kind == "f":
        # Out of range, the result is any number; it must not be LLVM's poison.
        found = builder.cast("fptosi" if new.kind == "i" else "fptoui", a, new)
        return builder.pure(f"freeze {builder.typed(found)}", new, a.varying, found)
    if new.itemsize == old.itemsize:
        return _reread(builder, a, new)
    wider = "sext" if old.kind == "i" else "zext"
    return builder.cast(wider if new.itemsize > old.itemsize else "trunc", a, new)


def _reread(builder: Builder, a: Value, new_dtype: Any) -> Value:
    new = np.dtype(new_dtype)
    if new.itemsize != a.dtype.itemsize:
        raise Unsupported("bits read as a type of another size")
    if "f" in (new.kind, a.dtype.kind):
        return builder.cast("bitcast", a, new)
    return Value(a.text, new, a.varying, a.scope)


def _whole_power(builder: Builder, a: Value, y: int) -> Value:
    if y < 0:
        return builder.binary("fdiv", constant(1, a.dtype), _whole_power(builder, a, -y))
    if y < 2:
        return a if y else constant(1, a.dtype)
    half = _whole_power(builder, a, y // 2)
    return reduce(partial(multiply, builder), [half, half, *[a] * (y % 2)])


def _absolute(builder: Builder, a: Value, **_: Any) -> Value:
    return (
        builder.intrinsic("fabs", a)
        if _is_float(a)
        else RULES["max"](builder, a, _negative(builder, a))
    )


def _sign(builder: Builder, a: Value, **_: Any) -> Value:
    zero, one, minus = (constant(x, a.dtype) for x in (0, 1, -1))
    below = builder.select(RULES["lt"](builder, a, zero), minus, a)
    return builder.select(RULES["gt"](builder, a, zero), one, below)


def _select(builder: Builder, which: Value, *cases: Value) -> Value:
    if len(cases) != 2:
        raise Unsupported("a choice among more than two")
    return builder.select(convert(builder, which, BOOL), cases[1], cases[0])


def _intrinsic(name: str) -> Rule:
    return lambda builder, a, **_: builder.intrinsic(name, a)


RULES: dict[str, Rule] = {
    "add": _sum,
    "add_any": _sum,
    "sub": partial(_sum, minus=True),
    "mul": multiply,
    "div": _divide,
    "rem": _remainder,
    "neg": _negative,
    "abs": _absolute,
    "sign": _sign,
    "max": partial(_extreme, sign="gt"),
    "min": partial(_extreme, sign="lt"),
    "clamp": lambda b, low, x, high: RULES["min"](b, RULES["max"](b, x, low), high),
    "square": lambda builder, a: multiply(builder, a, a),
    "integer_pow": _whole_power,
    "round": lambda b, a, rounding_method: b.intrinsic("rint" if rounding_method else "round", a),
    "is_finite": lambda b, a: RULES["lt"](b, _absolute(b, a), constant(np.inf, a.dtype)),
    "not": lambda builder, a: builder.binary("xor", a, constant(-1, a.dtype)),
    "eq": _by_kind("fcmp oeq", "icmp eq", "icmp eq", BOOL),
    "ne": _by_kind("fcmp une", "icmp ne", "icmp ne", BOOL),
    "shift_left": _by_kind("", "shl", "shl"),
    "shift_right_logical": _by_kind("", "lshr", "lshr"),
    "shift_right_arithmetic": _by_kind("", "ashr", "ashr"),
    "select_n": _select,
    "convert_element_type": convert,
    "bitcast_convert_type": _reread,
    **{
        x: _by_kind(f"fcmp o{x}", f"icmp s{x}", f"icmp u{x}", BOOL)
        for x in ("lt", "le", "gt", "ge")
    },
    **{name: _by_kind("", name, name) for name in ("and", "or", "xor")},
    **{name: _intrinsic(name) for name in ("floor", "ceil", "sqrt")},
}
