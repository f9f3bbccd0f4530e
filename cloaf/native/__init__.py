"""The decorators that compile functions with numba.

A *kernel* is called from Python, and a *helper* only from compiled code. Kernels release the GIL and use no BLAS, so a
row's result never depends on the batch or on the number of threads.

`dispatch` gets a kernel's machine code, from `cache` or else from the compiler. `pipeline` and `lowering` make numba
compile these functions sooner. `ahead` compiles the kernels that `signatures` lists in other processes.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from cloaf.native.dispatch import Helper, Kernel
from cloaf.native.sources import source_hash as source_hash

F = TypeVar("F", bound=Callable[..., Any])

int64: Any = np.int64
"""A cast for kernels. numba compiles a helper again for each integer width that it is called with."""


def kernel(function: F) -> F:
    """Compile a function on first use, in IEEE arithmetic, and keep its machine code in the user's cache."""
    return cast(F, Kernel(function))


def noalloc_kernel(function: F) -> F:
    """Compile a kernel that allocates nothing, and so skips the reference counting that threads would contend for."""
    return cast(F, Kernel(function, _nrt=False))


def helper(function: F) -> F:
    """Compile a function that allocates nothing, as a part of each kernel that calls it."""
    return cast(F, Helper(function))


def inlined(function: F) -> F:
    """Compile a helper that is a named step of its one caller, and always becomes a part of that caller's code."""
    return cast(F, Helper(function, forceinline=True))


def fastmath_helper(function: F) -> F:
    """Compile a helper whose sums may be reordered and fused. This would break the exact predicates."""
    return cast(F, Helper(function, fastmath={"contract", "reassoc"}))
