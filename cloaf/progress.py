"""Progress bars."""

import sys

from tqdm import tqdm


def progress_bar(total: int | None, action: str, unit: str = "frame", *, done: int = 0, quiet: bool = False) -> tqdm:
    """On stderr, only for work that takes a while, and sparingly if that is a log file."""
    interval = 0.3 if sys.stderr.isatty() else 10
    return tqdm(
        total=total, initial=done, desc=action, unit=unit, delay=2, mininterval=interval, leave=False, disable=quiet
    )
