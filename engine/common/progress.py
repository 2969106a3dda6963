"""How far some work has come, and a bar that shows it in a terminal or a notebook."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

FILLING = "{desc}{percentage:3.0f}%|{bar:20}| {n:,} of {total:,} [{elapsed}<{remaining}]"
WAITING = "{desc}[{elapsed}]"
# Seconds after which a bar is drawn again, so that its clock runs during a long compilation.
REDRAW_SECONDS = 1


class Progress(NamedTuple):
    """A stage of some work, and how many of its units are done. A total of 0 is unknown."""

    stage: str
    done: int = 0
    total: int = 0

    def __str__(self) -> str:
        if not self.done:
            return self.stage
        return f"{self.stage}: {self.done:,} of {self.total:,}"


class Listener:
    """Hears the progress of some work, about twice a second. It may raise to stop the work."""

    def __init__(self, hear: Callable[[Progress], object] = lambda progress: None) -> None:
        self._hear = hear

    def __call__(self, progress: Progress | str) -> None:
        """A text stands for a stage that counts nothing."""
        self._hear(Progress(progress) if isinstance(progress, str) else progress)


@contextmanager
def ticking(seconds: float, tick: Callable[[], object]) -> Iterator[None]:
    """Call `tick` every so many `seconds`, from another thread."""
    has_ended = threading.Event()

    def keep_ticking() -> None:
        while not has_ended.wait(seconds):
            tick()

    thread = threading.Thread(target=keep_ticking, daemon=True)
    thread.start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()


@contextmanager
def bar(leave: bool = True) -> Iterator[Listener]:
    from tqdm import tqdm

    with tqdm(bar_format=WAITING, leave=leave) as shown, ticking(REDRAW_SECONDS, shown.refresh):

        def show(progress: Progress) -> None:
            description = f"{progress.stage}: "
            total = progress.total or None
            if (description, total) != (shown.desc, shown.total):
                with shown.get_lock():
                    shown.desc = description
                    shown.total = total
                    shown.n = progress.done
                    shown.bar_format = FILLING if total else WAITING
                shown.refresh()
            shown.update(progress.done - shown.n)

        yield Listener(show)


@contextmanager
def listening(
    progress: Callable[..., Any] | bool | None, in_counts: bool = False
) -> Iterator[Listener]:
    """From the argument `progress` of a public function.

    A user's function is called with each new text, or `in_counts` with the units done and in all.
    """
    if progress is True:
        with bar() as listener:
            yield listener
    elif isinstance(progress, Listener):
        yield progress
    elif not progress:
        yield Listener()
    elif in_counts:
        yield Listener(lambda now: progress(now.done, now.total))
    else:
        yield _telling_news(progress)


def _telling_news(tell: Callable[[str], object]) -> Listener:
    last_told = ""

    def hear(progress: Progress) -> None:
        nonlocal last_told
        if str(progress) != last_told:
            last_told = str(progress)
            tell(last_told)

    return Listener(hear)
