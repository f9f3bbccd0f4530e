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
_HIDDEN = ContextVar("hidden", default=False)


@contextmanager
def without_bars() -> Iterator[None]:
    """For work that is one step of a larger bar."""
    token = _HIDDEN.set(True)
    try:
        yield
    finally:
        _HIDDEN.reset(token)


def progress_bar(total: int | None, action: str, unit: str = "frame", *, done: int = 0, quiet: bool = False) -> tqdm:
    """On stderr, only for work that takes a while, and sparingly if that is a log file."""
    interval = 0.3 if sys.stderr.isatty() else 10
    return tqdm(
        total=total,
        initial=done,
        desc=action,
        unit=unit,
        delay=2,
        mininterval=interval,
        leave=False,
        disable=quiet or _HIDDEN.get(),
    )


def each_usable(
    items: Iterable[T], work: Callable[[T], R], bar: tqdm | None = None, patience: float = math.inf, quiet: bool = False
) -> Iterator[tuple[T, R]]:
    """Each item with its result. A bad one is reported and costs only itself.

    If all are bad, or the first `patience`, the fault lies with the whole, and the first error is raised.
    """
    faults: list[InputError] = []
    worked = False
    for item in items:
        try:
            results, worked = [(item, work(item))], True
        except InputError as error:
            results, faults = [], [*faults, error]
        if not worked and len(faults) >= patience:
            break
        while worked and faults:
            log.log(logging.DEBUG if quiet else logging.WARNING, "skipped %s", faults.pop(0))
        if bar is not None:
            bar.update()
        yield from results
    if faults:
        raise faults[0]
