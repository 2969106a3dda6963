"""Stopping cleanly on Ctrl-C, TERM and USR1."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import typer

SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)
]


class Stop:
    """A signal is only noted, since an exception could strike inside an import or a compilation."""

    def __init__(self) -> None:
        self.received: int | None = None

    def note(self, number: int, frame: object) -> None:
        if self.received and number == signal.SIGINT:
            # Safe at any moment: no run is marked before its data is whole.
            os._exit(1)
        self.received = self.received or number
        os.write(2, b"\nStopping after the work under way. Ctrl-C stops at once.\n")

    def check(self) -> None:
        """Called between pieces of work."""
        if self.received:
            raise KeyboardInterrupt


@contextmanager
def stoppable(requeue: bool) -> Iterator[Stop]:
    stop = Stop()
    before = {number: signal.signal(number, stop.note) for number in SIGNALS}
    try:
        yield stop
    except KeyboardInterrupt:
        advice = "repeat the command, without --overwrite, to go on"
        print(f"Stopped. What was finished is kept: {advice}.", file=sys.stderr, flush=True)
        job = os.environ.get("SLURM_JOB_ID")
        if requeue and job and stop.received == signal.SIGUSR1:
            from ..slurm import client

            print("Queueing this task again.", file=sys.stderr, flush=True)
            # A task whose id is also its array's must be named by its index, or all would go.
            array, index = (os.environ.get(f"SLURM_ARRAY_{part}_ID") for part in ("JOB", "TASK"))
            client.requeue(f"{array}_{index}" if array else job)
        raise typer.Exit(1) from None
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
