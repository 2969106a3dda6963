"""What an expression does between two times, by interval arithmetic (Moore 1966).

Samples of `t` can miss a pulse, or meet a fast wave always in one phase. Bounds that hold for the
whole interval cannot. All names but `t` keep their values over the interval.
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

from ...kernels.compartmental.system import Course
from ..expressions.expression import KINKED, STEPPED, Call, Expression, evaluate, names
from ..expressions.syntax import EXTREMES, ONES, SUM

# Whole powers up to this one make polynomials that any step resolves.
PLAIN_POWER = 4

# The lowest and the highest value.
Range = tuple[Any, Any]


class Bounds(NamedTuple):
    """Of one part of an expression, over the interval."""

    value: Range
    # Of its derivative by `t`. None if it does not change.
    slope: Range | None
    # How far it can be from a function without a kink.
    kink: Any = 0.0


def can_hide(tree: Expression) -> bool:
    """Whether something could happen in `tree` between the times at which it is sampled."""
    if not isinstance(tree, Call) or "t" not in names(tree):
        return False
    if any(map(can_hide, tree.arguments)):
        return True
    if tree.function == "/":
        return "t" in names(tree.arguments[1])
    if tree.function == "**":
        return tree.arguments[1] not in range(PLAIN_POWER + 1)
    # An exponential schedule only rises or falls between two of its days, where steps end.
    of_knots = tree.function == "exp" and any(name.endswith(":slope") for name in names(tree))
    return tree.function not in ("+", "-", "*", "neg", "where", SUM) and not of_knots


def _kinks_in_time(tree: Expression) -> bool:
    if not isinstance(tree, Call) or "t" not in names(tree):
        return False
    return tree.function in KINKED or any(map(_kinks_in_time, tree.arguments))


def course(
    trees: Sequence[Expression], values: Mapping[str, Any], t0: Any, t1: Any, xp: Any
) -> Course:
    """How fast `trees` can change from `t0` to `t1`. `xp` is NumPy or jax.numpy."""
    survey = _Survey(values, t0, t1, xp)
    found = [survey.bounds(tree) for tree in trees]
    kinked = [one for one, tree in zip(found, trees, strict=True) if _kinks_in_time(tree)]
    return Course(
        xp.where(xp.isnan(survey.pace), xp.inf, survey.pace),
        tuple(one.kink for one in kinked),
        tuple(survey.largest(one.value) for one in kinked),
    )


def steepest(tree: Expression, values: Mapping[str, Any], t0: Any, t1: Any, xp: Any) -> Any:
    """A bound on how much `tree` changes a day, from `t0` to `t1`."""
    survey = _Survey(values, t0, t1, xp)
    return survey.largest(survey.bounds(tree).slope or (0.0, 0.0))


class _Survey:
    """`pace` is the most that any function's argument changes a day, on that function's scale."""

    def __init__(self, values: Mapping[str, Any], t0: Any, t1: Any, xp: Any) -> None:
        self.xp, self._at_first, self._length = xp, {**values, "t": t0}, t1 - t0
        self._interval = t0, t1
        self._known: dict[Expression, Bounds] = {"t": Bounds((t0, t1), (1.0, 1.0))}
        self.pace = xp.zeros_like(t0)
        # Beyond this, an exponential is flat: its square must not overflow.
        self._steepest = math.log(float(xp.finfo(self.pace.dtype).max)) / 2.5

    def bounds(self, tree: Expression) -> Bounds:
        if tree not in self._known:
            if isinstance(tree, Call) and "t" in names(tree):
                self._known[tree] = self._of_call(tree)
            else:
                value = evaluate(tree, self._at_first, self.xp)
                self._known[tree] = Bounds((value, value), None)
        return self._known[tree]

    def largest(self, span: Range) -> Any:
        return self.xp.maximum(self.xp.abs(span[0]), self.xp.abs(span[1]))

    def _least(self, span: Range) -> Any:
        return self.xp.maximum(self.xp.maximum(span[0], -span[1]), 0)

    def _hull(self, *values: Any) -> Range:
        return reduce(self.xp.minimum, values), reduce(self.xp.maximum, values)

    def _times(self, a: Range, b: Range) -> Range:
        ends = [span[:1] if span[0] is span[1] else span for span in (a, b)]
        return self._hull(*(x * y for x in ends[0] for y in ends[1]))

    def _note(self, inner: Bounds, scale: Any) -> None:
        speed = self.largest(inner.slope or (0.0, 0.0))
        self.pace = self.xp.maximum(self.pace, self.xp.where(speed == 0, 0, speed / scale))

    def _chained(self, inner: Bounds, value: Range, derivative: Range) -> Bounds:
        slope = inner.slope and self._times(inner.slope, derivative)
        kink = self.xp.where(inner.kink == 0, 0, inner.kink * self.largest(derivative))
        return Bounds(value, slope, kink)

    def _of_call(self, tree: Call) -> Bounds:
        function, arguments = tree
        if function == "where":
            return self._either_branch(*arguments)
        parts = [self.bounds(part) for part in arguments]
        if function == "abs":
            return self._kinked("max", arguments[0], Call("neg", arguments))
        if function in STEPPED:
            # It reads the state too, so it is held where it is, as the state is.
            value = evaluate(tree, self._at_first, self.xp)
            return Bounds((value, value), None)
        if function in KINKED:
            rest = arguments[1] if len(parts) == 2 else Call(function, arguments[1:])
            return self._kinked(function, arguments[0], rest)
        if function == SUM:
            return self._over_cells(parts[0], arguments[1:])
        if function == "**":
            return self._power(parts[0], parts[1], arguments[1])
        if function == "exp":
            return self._exp(parts[0], noted=can_hide(tree))
        rules = {
            "+": self._sum,
            "-": lambda a, b: self._sum(a, self._negated(b)),
            "neg": self._negated,
            "*": self._product,
            "/": lambda a, b: self._product(a, self._inverse(b)),
            "sqrt": lambda a: self._power(a, self.bounds(0.5), 0.5),
            "log": self._log,
            "sin": lambda a: self._wave(a, 0.0),
            "cos": lambda a: self._wave(a, math.pi / 2),
            "tanh": self._tanh,
        }
        return rules[function](*parts)

    def _either_branch(self, condition: Expression, *branches: Expression) -> Bounds:
        """The branch that is not taken may be undefined, so its pace does not count."""
        xp = self.xp
        holds = evaluate(condition, self._at_first, xp) != 0
        surveys = [_Survey(self._at_first, *self._interval, xp) for _ in branches]
        a, b = map(_Survey.bounds, surveys, branches)
        self.pace = xp.maximum(self.pace, xp.where(holds, surveys[0].pace, surveys[1].pace))

        def chosen(first: Range, second: Range) -> Range:
            return xp.where(holds, first[0], second[0]), xp.where(holds, first[1], second[1])

        slope = chosen(a.slope or (0.0, 0.0), b.slope or (0.0, 0.0))
        return Bounds(chosen(a.value, b.value), slope, xp.where(holds, a.kink, b.kink))

    def _over_cells(self, a: Bounds, axes: Sequence[Any]) -> Bounds:
        def added(x: Any) -> Any:
            return evaluate(Call(SUM, ("x", *axes)), {"x": x + 0 * self._at_first[ONES]}, self.xp)

        slope = a.slope and (added(a.slope[0]), added(a.slope[1]))
        return Bounds((added(a.value[0]), added(a.value[1])), slope, added(a.kink))

    def _sum(self, a: Bounds, b: Bounds) -> Bounds:
        return Bounds(_added(a.value, b.value), _either(a.slope, b.slope), a.kink + b.kink)

    def _negated(self, a: Bounds) -> Bounds:
        return Bounds((-a.value[1], -a.value[0]), a.slope and (-a.slope[1], -a.slope[0]), a.kink)

    def _product(self, a: Bounds, b: Bounds) -> Bounds:
        value = self._times(a.value, b.value)
        first, second = self._chained(a, value, b.value), self._chained(b, value, a.value)
        return Bounds(value, _either(first.slope, second.slope), first.kink + second.kink)

    def _inverse(self, a: Bounds) -> Bounds:
        xp, (low, high) = self.xp, a.value
        if a.slope is None:
            value = xp.divide(1.0, low)
            return Bounds((value, value), None)
        self._note(a, least := self._least(a.value))
        value = xp.where(least > 0, 1 / high, -xp.inf), xp.where(least > 0, 1 / low, xp.inf)
        return self._chained(a, value, (-1 / least**2, -1 / self.largest(a.value) ** 2))

    def _exp(self, a: Bounds, noted: bool = True) -> Bounds:
        xp, top = self.xp, self._steepest
        if noted:
            # Far from 0 it is negligible, or so large that what divides by it is.
            self._note(a, xp.maximum(self._least(a.value), 1))
        low, high = (xp.exp(xp.minimum(end, top)) for end in a.value)
        return self._chained(a, (low, high), (low * (a.value[1] < top), high * (a.value[0] < top)))

    def _log(self, a: Bounds) -> Bounds:
        low, high = (self.xp.maximum(end, 0) for end in a.value)
        self._note(a, low)
        return self._chained(a, (self.xp.log(low), self.xp.log(high)), (1 / high, 1 / low))

    def _tanh(self, a: Bounds) -> Bounds:
        xp, least = self.xp, self._least(a.value)
        self._note(a, xp.maximum(least, 1) / 2)
        derivative = 1 - xp.tanh(self.largest(a.value)) ** 2, 1 - xp.tanh(least) ** 2
        return self._chained(a, (xp.tanh(a.value[0]), xp.tanh(a.value[1])), derivative)

    def _wave(self, a: Bounds, phase: float) -> Bounds:
        xp = self.xp

        def sine(shift: float) -> Range:
            low, high = (end + shift for end in a.value)

            def passes(turn: float) -> Any:
                return xp.floor(high / math.tau - turn) > xp.floor(low / math.tau - turn)

            least, most = self._hull(xp.sin(low), xp.sin(high))
            return xp.where(passes(0.75), -1, least), xp.where(passes(0.25), 1, most)

        self._note(a, 1.0)
        return self._chained(a, sine(phase), sine(phase + math.pi / 2))

    def _power(self, base: Bounds, power: Bounds, written: Expression) -> Bounds:
        if power.slope:
            return self._exp(self._product(power, self._log(base)))
        xp, p, (low, high) = self.xp, power.value[0], base.value

        def raised(p: Any) -> Range:
            # Below 0 only whole powers exist. An extreme may lie at 0, between the ends.
            ends = (xp.where(p % 1 == 0, end, xp.maximum(end, 0)) for end in (low, high))
            p = int(p) if type(p) is float and p.is_integer() else p
            return self._hull(*(xp.power(x, p) for x in (*ends, xp.clip(0.0, low, high))))

        if written not in range(PLAIN_POWER + 1):
            # A high power makes a pulse of a wave. A low one is steep where its base is small.
            size = xp.where(p < 1, self._least(base.value), xp.maximum(self.largest(base.value), 1))
            self._note(base, size / xp.sqrt(xp.maximum(xp.abs(p), 1)))
        return self._chained(base, raised(p), self._times((p, p), raised(p - 1)))

    def _kinked(self, function: str, first: Expression, second: Expression) -> Bounds:
        xp, a, b = self.xp, self.bounds(first), self.bounds(second)
        lead = self.bounds(difference := Call("-", (first, second)))
        # The mean value theorem gives narrower bounds where the two move together.
        start, slope = evaluate(difference, self._at_first, xp), lead.slope or (0.0, 0.0)
        low = xp.fmax(lead.value[0], start + self._length * xp.minimum(slope[0], 0))
        high = xp.fmin(lead.value[1], start + self._length * xp.maximum(slope[1], 0))
        depth = xp.maximum(xp.minimum(-low, high), 0) * (first != second)
        takes_a = low >= 0 if function == "max" else high <= 0

        def chosen(own: Any, other: Any, both: Any) -> Any:
            return xp.where(depth > 0, both, xp.where(takes_a, own, other))

        pick, slopes = getattr(xp, EXTREMES[function]), [x.slope or (0.0, 0.0) for x in (a, b)]
        return Bounds(
            (pick(a.value[0], b.value[0]), pick(a.value[1], b.value[1])),
            tuple(map(chosen, *slopes, self._hull(*slopes[0], *slopes[1]))),  # pyright: ignore[reportArgumentType]
            chosen(a.kink, b.kink, depth + a.kink + b.kink),
        )


def _added(a: Range, b: Range) -> Range:
    return a[0] + b[0], a[1] + b[1]


def _either(a: Range | None, b: Range | None) -> Range | None:
    return _added(a, b) if a and b else a or b
