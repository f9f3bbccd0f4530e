"""The workers that share a folder's files, and that drop their work in an orderly way when the command is stopped."""

import multiprocessing
import signal
import sys
from collections.abc import Callable
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any


def worker_pool(num_workers: int) -> Executor:
    """Return forked processes, which share the body and the compiled code, or threads where forking is unsafe."""
    if sys.platform == "linux" and "torch" not in sys.modules:
        return StoppablePool(num_workers)
    return ThreadPoolExecutor(num_workers)


class StoppablePool(ProcessPoolExecutor):
    """Forked processes whose running calls are interrupted, and not waited for, when their futures are cancelled."""

    def __init__(self, num_workers: int) -> None:
        super().__init__(num_workers, multiprocessing.get_context("fork"), initializer=_Worker.handle_signals)

    def submit(self, work: Callable, /, *arguments: Any) -> Future:  # type: ignore[override]
        """Return the future of `work(*arguments)`."""
        return super().submit(_Worker.call, work, *arguments)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the workers. A signal to this process alone has not reached them, so it is passed on."""
        if cancel_futures and self._pending_work_items:
            for process in list(self._processes.values()):
                process.terminate()
        super().shutdown(wait, cancel_futures=cancel_futures)


class _Worker:
    """The state of a worker process. A signal must raise only within a call, where the pool expects errors."""

    is_busy = False
    must_stop = False

    @classmethod
    def handle_signals(cls) -> None:
        """Take over Ctrl-C and SIGTERM."""
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, cls._stop)

    @classmethod
    def call(cls, work: Callable, *arguments: Any) -> Any:
        """Return `work(*arguments)`, unless the worker has been told to stop."""
        cls.is_busy = True
        try:
            if cls.must_stop:
                raise KeyboardInterrupt
            return work(*arguments)
        finally:
            cls.is_busy = False

    @classmethod
    def _stop(cls, *_: object) -> None:
        """Interrupt the call in hand, if there is one, and refuse all later ones."""
        is_first_signal = not cls.must_stop
        cls.must_stop = True
        if cls.is_busy and is_first_signal:
            raise KeyboardInterrupt
