"""Being told to stop, by Ctrl-C or by SIGTERM, without losing the work that is done."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

REPEAT_S = 0.5
"""A launcher may pass on a Ctrl-C that has reached its child too. Two that come within this time count as one."""


class Terminated(KeyboardInterrupt):
    """The process got SIGTERM, as SLURM and Kubernetes send it. Whatever handles Ctrl-C handles this too."""


@contextmanager
def sigterm_as_interrupt() -> Iterator[None]:
    """Raise `Terminated` in the main thread at the first SIGTERM, so that the block can save what it has finished."""
    has_raised = False

    def interrupt(*_: object) -> None:
        """Raise, the first time only."""
        nonlocal has_raised
        # A scheduler and a launcher may each send one, and the second must not cut the saving short.
        if not has_raised:
            has_raised = True
            raise Terminated

    with _handling(signal.SIGTERM, interrupt):
        yield


@dataclass
class StopRequest:
    """Whether the process has been told to stop."""

    interrupt: KeyboardInterrupt | None = None
    """What to raise once the work is saved. It is None until a signal comes."""


@contextmanager
def deferred_stop() -> Iterator[StopRequest]:
    """Only note Ctrl-C and SIGTERM, for work that can be saved at certain points alone. A second Ctrl-C raises."""
    request = StopRequest()
    noted_at = 0.0

    def note(number: int, _: object) -> None:
        """Remember the first signal."""
        nonlocal noted_at
        if request.interrupt is None:
            noted_at = time.monotonic()
            request.interrupt = Terminated() if number == signal.SIGTERM else KeyboardInterrupt()
        elif number == signal.SIGINT and time.monotonic() - noted_at >= REPEAT_S:
            raise KeyboardInterrupt

    with _handling(signal.SIGINT, note), _handling(signal.SIGTERM, note):
        yield request


@contextmanager
def _handling(number: signal.Signals, handler: Callable[[int, object], None]) -> Iterator[None]:
    """Give a signal a handler within the block. Python allows that only in the main thread."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, signal.SIG_DFL if previous is None else previous)
