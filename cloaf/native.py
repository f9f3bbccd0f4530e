"""The decorators that compile functions with numba, and the cache that keeps their machine code.

A *kernel* is called from Python, and a *helper* only from compiled code. Kernels release the GIL and use no BLAS, so a
row's result never depends on the batch or on the number of threads.
"""

import hashlib
import logging
import sys
from collections.abc import Callable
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

int64: Any = np.int64
"""A cast for kernels. numba compiles a helper again for each integer width and each literal that it is called with."""

# NumPy's error model divides by zero as IEEE does, with no test before each division.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
# `_nrt` is numba's runtime, which allocates arrays and counts the references to them.
_HELPER_OPTIONS: dict[str, Any] = {**_OPTIONS, "_nrt": False, "no_cpython_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function on first use, in IEEE arithmetic, and keep its machine code in the user's cache."""
    return _compile_and_cache(function)


def noalloc_kernel(function: F) -> F:
    """Compile a kernel that allocates nothing, and so skips the reference counting that threads would contend for."""
    return _compile_and_cache(function, _nrt=False)


def helper(function: F) -> F:
    """Compile a function that allocates nothing and has no entry from Python, which takes a fraction of the time."""
    return cast(F, numba.njit(**_HELPER_OPTIONS)(function))


def inlined(function: F) -> F:
    """Paste a named step into its one caller. As a `helper`, it and all that it calls would be optimised once more."""
    return cast(F, numba.njit(**_HELPER_OPTIONS, inline="always")(function))


def fastmath_helper(function: F) -> F:
    """Compile a helper whose sums may be reordered and fused. This would break the exact predicates."""
    return cast(F, numba.njit(**_HELPER_OPTIONS, fastmath={"contract", "reassoc"})(function))


def _compile_and_cache(function: F, **options: Any) -> F:
    """Return numba's lazy dispatcher for a kernel, with a cache folder that changes whenever its source does."""
    options = {"nogil": True, **_OPTIONS, **options}
    config: Any = numba.config
    previous_folder = config.CACHE_DIR
    # numba notices a change only in a kernel's own file, so the folder is named after everything that it calls.
    config.CACHE_DIR = str(cache_dir() / "kernels" / source_hash(function.__module__))
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # There is nowhere to write a cache.
        return cast(F, numba.njit(**options)(function))
    finally:
        config.CACHE_DIR = previous_folder


@cache
def source_hash(module_name: str) -> str:
    """Return a hash of a module's source, and of the modules whose compiled functions and named tuples it imports."""
    module = sys.modules[module_name]
    imported = {
        value.__module__
        for value in vars(module).values()
        if isinstance(value, Dispatcher) or (isinstance(value, type) and issubclass(value, tuple))
    }
    dependencies = sorted(name for name in imported if name != module_name and name.startswith("cloaf."))
    digest = hashlib.sha256()
    for path in (Path(str(module.__file__)), Path(__file__), Path(__file__).with_name("simd.py")):
        digest.update(path.read_bytes())
    for name in dependencies:
        digest.update(source_hash(name).encode())
    return digest.hexdigest()[:12]


class _CompileNotice(event.Listener):
    """A listener that says once why the first run is slow."""

    has_warned = False

    def on_start(self, compilation: Any) -> None:
        """Warn when numba first compiles a function of this package."""
        if not self.has_warned and compilation.data["dispatcher"].__module__.startswith("cloaf."):
            self.has_warned = True
            log.warning("compiling the collision code; this takes up to half a minute, and is kept for later runs")

    def on_end(self, compilation: Any) -> None:
        """Do nothing. numba requires this method."""


event.register("numba:compile", _CompileNotice())
