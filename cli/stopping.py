"""Stopping cleanly on Ctrl-C, TERM and USR1."""

import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import typer

# These end a command within seconds. USR1 is SLURM's early warning, and leaves time to finish.
URGENT = (signal.SIGINT, signal.SIGTERM)
SIGNALS = (*URGENT, signal.SIGUSR1) if hasattr(signal, "SIGUSR1") else URGENT
# How long the work under way may go on after an urgent signal.
GRACE_SECONDS = 5
# As a shell reports a process that a signal has ended.
SIGNAL_EXIT_BASE = 128
GO_ON = "What was finished is kept: repeat the command to go on."
# A sweep has replaced its store by then, and would do so again.
GO_ON_WITH_A_SWEEP = "What was finished is kept: repeat the command, without --overwrite, to go on."
NOTHING_KEPT = "Nothing is kept: only a fit, or a backtest with -o NAME.zarr, can go on later."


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
def stoppable(requeue: bool, advice: str = GO_ON) -> Iterator[Stop]:
    """For a command that stores its work piece by piece. `advice` says what a stop has kept."""
    stop = Stop()

    def take_leave(first_signal: int | None) -> int:
        print(f"Stopped. {advice}", file=sys.stderr, flush=True)
        if requeue and first_signal and first_signal not in URGENT:
            _requeue()
        return 1

    try:
        with _handling(SIGNALS, stop.note), _deadline(take_leave):
            yield stop
    except KeyboardInterrupt:
        raise typer.Exit(take_leave(stop.received)) from None


@contextmanager
def interruptible() -> Iterator[None]:
    """For any other command. TERM unwinds it as Ctrl-C does, so that it leaves no drafts."""

    def unwind(number: int, frame: object) -> None:
        sys.exit(SIGNAL_EXIT_BASE + number)

    with _handling([signal.SIGTERM], unwind), _deadline(lambda number: SIGNAL_EXIT_BASE + number):
        yield


def _requeue() -> None:
    job = os.environ.get("SLURM_JOB_ID")
    if not job:
        return
    from ..slurm import client

    print("Queueing this task again.", file=sys.stderr, flush=True)
    # A task whose id is also its array's must be named by its index, or all would go.
    array = os.environ.get("SLURM_ARRAY_JOB_ID")
    index = os.environ.get("SLURM_ARRAY_TASK_ID")
    client.requeue(f"{array}_{index}" if array else job)


@contextmanager
def _handling(numbers: Sequence[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


@contextmanager
def _deadline(take_leave: Callable[[int], int]) -> Iterator[None]:
    """End the process if the block still runs GRACE_SECONDS after an urgent signal.

    Python calls a handler only between its own instructions, and so never during a long kernel or
    compilation. But it writes each signal's number to a socket at once, which a thread can read.
    `take_leave` is given the first signal, and gives the exit code.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    has_ended = threading.Event()

    def watch() -> None:
        received = []
        while number := reader.recv(1):
            if number[0] in SIGNALS:
                received.append(number[0])
            if number[0] in URGENT and not has_ended.wait(GRACE_SECONDS):
                code = 1
                try:
                    code = take_leave(received[0])
                finally:
                    os._exit(code)

    watcher = threading.Thread(target=watch, daemon=True)
    before = signal.set_wakeup_fd(writer.fileno())
    watcher.start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(before)
        has_ended.set()
        writer.close()
        watcher.join()
        reader.close()
