"""Loading batches in worker processes, which leave both stopping and complaining to the main process."""

import atexit
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch.utils.data import DataLoader

from cloaf.errors import InputError

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Loader(DataLoader):
    """Torch's loader, with workers that outlive Ctrl-C and SIGTERM, and whose InputErrors stay one line.

    A terminal or a scheduler signals every process. The main one needs its workers until it has saved its work.
    """

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        if not self.num_workers:
            return super().__iter__()
        return self._batches_from_workers()

    def _batches_from_workers(self) -> Iterator[Any]:
        """Start the workers, yield their batches, and end them."""
        self.worker_init_fn = _ignore_stop_signals
        with _stop_signals_blocked():
            batches: Any = super().__iter__()
        # At exit, Python sends SIGTERM to any worker that is left, and would wait for these for ever.
        atexit.register(batches._shutdown_workers)
        try:
            yield from batches
        except InputError as error:
            # Torch has put the worker's whole traceback before the message.
            message = str(error).rpartition(f"{InputError.__name__}: ")[2]
            raise InputError(message.strip()) from None
        finally:
            batches._shutdown_workers()
            atexit.unregister(batches._shutdown_workers)


def _ignore_stop_signals(worker: int) -> None:
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


@contextmanager
def _stop_signals_blocked() -> Iterator[None]:
    """Hold the signals back. A worker inherits that, which covers the moment before it can ignore them."""
    if not hasattr(signal, "pthread_sigmask"):  # Windows has none.
        yield
        return
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)
