"""Going through long work: progress bars, and items that fail."""

import logging
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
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
