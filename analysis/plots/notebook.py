"""Figures that a notebook shows by themselves, once, without pyplot."""

import io
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from matplotlib.figure import Figure


class ShownFigure(Figure):
    """As a cell's value it shows in its place, and otherwise when the cell that made it ends."""

    was_shown = False
    # Ticks are made as it is drawn, so it must be drawn in its own style.
    styled: Callable[[], AbstractContextManager[Any]] = staticmethod(nullcontext)

    def _ipython_display_(self) -> None:
        with self.styled():
            self.savefig(image := io.BytesIO(), format="png", dpi=110)
        self.was_shown, bundle = True, {"image/png": image.getvalue(), "text/plain": repr(self)}
        sys.modules["IPython"].display.display(bundle, raw=True)

    def show_after_the_cell(self) -> None:
        shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
        if not (shell and hasattr(shell, "kernel")):
            return

        def show(*result: Any) -> None:
            shell.events.unregister("post_run_cell", show)
            if not self.was_shown:
                self._ipython_display_()

        shell.events.register("post_run_cell", show)
