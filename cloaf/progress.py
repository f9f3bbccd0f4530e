"""Going through long work: progress bars, items that fail, and being told to stop."""

import logging
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

from tqdm import tqdm

from cloaf.errors import InputError

log = logging.getLogger(__name__)
T = TypeVar("T")
R = TypeVar("R")

BAR_DELAY_S = 2
"""Work that is done sooner shows no bar."""
TERMINAL_REFRESH_S = 0.3
LOG_FILE_REFRESH_S = 10
REPEAT_S = 0.5
"""A launcher may pass on a Ctrl-C that has reached its child too. Two that come within this time count as one."""
_BARS_HIDDEN = ContextVar("bars_hidden", default=False)


def progress_bar(total: int | None, action: str, unit: str = "frame", *, done: int = 0, quiet: bool = False) -> tqdm:
    """Return a bar on stderr that starts at `done` of `total` units, and leaves no trace when it closes."""
    return tqdm(
        total=total,
        initial=done,
        desc=action,
        unit=unit,
        delay=BAR_DELAY_S,
        mininterval=TERMINAL_REFRESH_S if sys.stderr.isatty() else LOG_FILE_REFRESH_S,
        leave=False,
        disable=quiet or _BARS_HIDDEN.get(),
    )


@contextmanager
def without_bars() -> Iterator[None]:
    """Hide the bars that are made within the block, for work that is one step of a larger bar."""
    token = _BARS_HIDDEN.set(True)
    try:
        yield
    finally:
        _BARS_HIDDEN.reset(token)


def each_usable(
    items: Iterable[T], work: Callable[[T], R], bar: tqdm | None = None, patience: float = math.inf, quiet: bool = False
) -> Iterator[tuple[T, R]]:
    """Yield each item with its result. An item whose work raises an InputError is logged and skipped.

    If all items are bad, or the first `patience` of them, the fault lies with the whole, and the first error is raised.
    """
    unreported: list[InputError] = []
    has_succeeded = False
    for item in items:
        results = []
        try:
            results.append((item, work(item)))
            has_succeeded = True
        except InputError as error:
            unreported.append(error)

        # Errors are held back until one item succeeds, so that a wrong folder gives one message and not a thousand.
        if has_succeeded:
            for skipped in unreported:
                log.log(logging.DEBUG if quiet else logging.WARNING, "skipped %s", skipped)
            unreported.clear()
        elif len(unreported) >= patience:
            break
        if bar is not None:
            bar.update()
        yield from results
    if unreported:
        raise unreported[0]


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
