"""The classical Runge–Kutta step, unrolled, as a diffrax solver."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
from jax.tree_util import tree_map

from .fence import fence


class RK4(diffrax.AbstractSolver):
    term_structure: ClassVar[Any] = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    fenced: bool = False

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> tuple[Any, None, dict[str, Any], None, diffrax.RESULTS]:
        h = t1 - t0

        def stage(t: Any, y: Any, length: Any) -> Any:
            return tree_map(lambda y, k: y + length * k, y0, terms.vector_field(t, y, args))

        def finish(y2: Any, y3: Any, y4: Any, sixth: Any) -> Any:
            # The slopes are recovered from the stage values, so they are never stored. In this
            # form a step of zero length is exact.
            def combine(y: Any, a: Any, b: Any, c: Any, k: Any) -> Any:
                return y + (a + c + 2 * b - 4 * y) * (1 / 3) + sixth * k

            return tree_map(combine, y0, y2, y3, y4, terms.vector_field(t1, y4, args))

        advance = fence(stage, self.fenced)
        y2 = advance(t0, y0, h / 2)
        y3 = advance(t0 + h / 2, y2, h / 2)
        y4 = advance(t0 + h / 2, y3, h)
        y1 = fence(finish, self.fenced)(y2, y3, y4, h / 6)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
