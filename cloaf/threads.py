"""How many threads this process should use, and a `map` that runs on them."""

import os
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

PENDING_PER_THREAD = 8
"""So few items are in flight that memory stays flat, and Ctrl-C is prompt."""


def thread_count() -> int:
    """Return `CLOAF_THREADS`, or else this process's share of the cores that it may use."""
    if requested := _environment_number("CLOAF_THREADS"):
        return requested
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

    # SLURM may or may not have bound each task to its cores already, so its share is a ceiling and not a divisor.
    slurm_tasks = _environment_number("SLURM_STEP_TASKS_PER_NODE") or _environment_number("SLURM_NTASKS_PER_NODE") or 1
    cores_on_node = _environment_number("SLURM_CPUS_ON_NODE") or cores
    cores = min(cores, _environment_number("SLURM_CPUS_PER_TASK") or cores_on_node // slurm_tasks)
    if slurm_tasks > 1:
        return max(1, cores)

    # Of the launchers, only torchrun says how many processes share a node. Lightning's gives the total.
    lightning_processes = _environment_number("WORLD_SIZE") if "LOCAL_RANK" in os.environ else 0
    processes = _environment_number("LOCAL_WORLD_SIZE") or lightning_processes or 1
    return max(1, cores // processes)


def threaded_map(
    work: Callable[[T], R],
    items: Iterable[T],
    threads: int | None = None,
    executor: Callable[[int], Executor] = ThreadPoolExecutor,
    pending_per_thread: int = PENDING_PER_THREAD,
) -> Iterator[R]:
    """Yield `work(item)` for each item, in order, from a pool of `threads` workers (by default `thread_count()`)."""
    threads = threads or thread_count()
    if threads == 1:
        yield from map(work, items)
        return
    pending: deque[Future[R]] = deque()
    pool = executor(threads)
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > pending_per_thread * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def read_ahead(items: Iterator[T], count: int) -> Iterator[T]:
    """Yield an iterator's items, while another thread makes up to `count` of the next ones. None may be None."""
    if thread_count() == 1:
        yield from items
        return
    pool = ThreadPoolExecutor(1)
    try:
        pending = deque(pool.submit(next, items, None) for _ in range(count))
        while (item := pending.popleft().result()) is not None:
            pending.append(pool.submit(next, items, None))
            yield item
    finally:
        pool.shutdown(cancel_futures=True)


def _environment_number(name: str) -> int:
    """Return the number that an environment variable starts with, as in SLURM's `4(x2)`, or 0 if there is none."""
    digits = re.match(r"\d+", os.environ.get(name, ""))
    return int(digits[0]) if digits else 0
