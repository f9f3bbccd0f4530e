"""Compiled kernels and the threads that run them.

Kernels release the GIL and use no BLAS, so a row's result never depends on the batch or on the number of threads.
"""

import hashlib
import logging
import os
import re
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.dispatcher import Dispatcher

from cloaf.paths import cache_dir

log = logging.getLogger(__name__)
F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
R = TypeVar("R")

int64: Any = np.int64
"""For kernels: numba compiles a function again for each integer width, and for each literal, that it is called with."""


def kernel(function: F) -> F:
    """Compile with numba on first use, in IEEE arithmetic, and keep the machine code in the user's cache."""
    return _cached(function)


def tight(function: F) -> F:
    """A kernel that allocates nothing, and so skips the reference counting that threads would contend for."""
    return _cached(function, _nrt=False)


def helper(function: F) -> F:
    """A tight function that only kernels call. With no entry from Python, it compiles in a fraction of the time."""
    return cast(F, numba.njit(**_HELPER)(function))


def fused(function: F) -> F:
    """A helper whose sums may be reordered and fused. Not for the exact predicates."""
    return cast(F, numba.njit(**_HELPER, fastmath={"contract", "reassoc"})(function))


_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER: dict[str, Any] = {**_OPTIONS, "_nrt": False, "no_cpython_wrapper": True}


def _cached(function: F, **options: Any) -> F:
    # numba notices a change only in a kernel's own file, so the folder is named after everything that it calls.
    config: Any = numba.config
    previous = config.CACHE_DIR
    config.CACHE_DIR = str(cache_dir() / "kernels" / stamp_of(function.__module__))
    options = {"nogil": True, **_OPTIONS, **options}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write a cache
        return cast(F, numba.njit(**options)(function))
    finally:
        config.CACHE_DIR = previous


@cache
def stamp_of(name: str) -> str:
    """A hash of a module's source, and of the modules whose compiled functions and tuples it uses."""
    module = sys.modules[name]
    used = {
        value.__module__
        for value in vars(module).values()
        if isinstance(value, Dispatcher) or (isinstance(value, type) and issubclass(value, tuple))
    }
    stamps = [stamp_of(other) for other in sorted(used) if other != name and other.startswith("cloaf.")]
    sources = Path(str(module.__file__)), Path(__file__), Path(__file__).with_name("simd.py")
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources)) + "".join(stamps).encode()).hexdigest()[:12]


class _Notice(event.Listener):
    """Says once why the first run is slow."""

    told = False

    def on_start(self, started: Any) -> None:
        if not self.told and started.data["dispatcher"].__module__.startswith("cloaf."):
            self.told = True
            log.warning("compiling the collision code; this takes up to half a minute, and is kept for later runs")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def _setting(name: str) -> int:
    """The number that an environment variable starts with, as in SLURM's `4(x2)`; zero if there is none."""
    found = re.match(r"\d+", os.environ.get(name, ""))
    return int(found[0]) if found else 0


def thread_count() -> int:
    """`CLOAF_THREADS`, or this process's share of the cores that it may use."""
    if chosen := _setting("CLOAF_THREADS"):
        return chosen
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # SLURM may or may not have bound each task to its cores already, so its share is a ceiling and not a divisor.
    tasks = _setting("SLURM_STEP_TASKS_PER_NODE") or _setting("SLURM_NTASKS_PER_NODE") or 1
    cores = min(cores, _setting("SLURM_CPUS_PER_TASK") or (_setting("SLURM_CPUS_ON_NODE") or cores) // tasks)
    # Of the launchers, only torchrun says how many processes share a node. Lightning's gives the total.
    spawned = _setting("WORLD_SIZE") if "LOCAL_RANK" in os.environ else 0
    return max(1, cores // (1 if tasks > 1 else _setting("LOCAL_WORLD_SIZE") or spawned or 1))


def threaded_map(
    work: Callable[[T], R],
    items: Iterable[T],
    threads: int | None = None,
    executor: Callable[[int], Executor] = ThreadPoolExecutor,
) -> Iterator[R]:
    """`map` on threads, in order. Few items are in flight, so memory stays flat and Ctrl-C is prompt."""
    threads = threads or thread_count()
    if threads == 1:
        yield from map(work, items)
        return
    pending: deque[Future[R]] = deque()
    pool = executor(threads)
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 8 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
