"""The callables that the decorators return. A kernel gets its machine code from the cache, or else compiles it."""

import gc
import logging
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NoReturn, cast

import numba
from llvmlite import binding as llvm
from numba import types
from numba.core import serialize, sigutils
from numba.core.caching import NullCache
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from cloaf.native.cache import read_code, turn_to_compile, usable_cpus, write_code
from cloaf.native.signatures import Signature, signature_of
from cloaf.native.sources import source_hash

log = logging.getLogger(__name__)

LEAN_NUMBA_VERSIONS = [(0, minor) for minor in range(62, 69)]
"""`pipeline` and `lowering` build on numba's internals, so they serve only from the oldest version that they were
tested with to the newest. Any other compiles in its own way, which gives the same results and takes twice as long."""


class _Compiled(CPUDispatcher):
    """A function that numba compiles for each set of types that it is called with."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        defaults = {
            "nopython": True,
            "error_model": "numpy",  # This divides by zero as IEEE does, with no test before each division.
            "no_cfunc_wrapper": True,
            "forceinline": False,  # If it were left out, numba would take it over from the first caller.
        }
        super().__init__(function, locals={}, targetoptions=defaults | options, pipeline_class=cast(Any, _compiler))


class Helper(_Compiled):
    """A compiled function that has no entry from Python."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        # `_nrt` is numba's runtime, which allocates arrays and counts the references to them.
        super().__init__(function, _nrt=False, no_cpython_wrapper=True, **options)

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(f"{self.py_func.__name__} is a helper, which only compiled code can call")

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Type a call with constants like any other. numba would compile the helper again for each constant."""
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


class Kernel(_Compiled):
    """A compiled function that Python calls, and whose machine code is kept."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        super().__init__(function, nogil=True, **options)
        if function.__closure__ is None:  # The source alone does not tell what a closure holds.
            self._cache = _KernelCache(self)
        # The source is read now, because it may be edited before the first call.
        source_hash(function.__module__)

    def compile(self, sig: Any) -> Any:
        """Return the entry point for some types of arguments, which numba asks for when it first meets them."""
        argument_types, _ = sigutils.normalize_signature(sig)
        signature = signature_of(self, argument_types)
        with global_compiler_lock:
            if argument_types in self.overloads or read_code(signature, usable_cpus()):
                return super().compile(argument_types)
            _explain_the_wait()
            # numba looks in the cache once more, and finds the code if the turn before this one has written it.
            with turn_to_compile(signature), _without_garbage_collection():
                return super().compile(argument_types)


class _KernelCache(NullCache):
    """What numba asks for a kernel's code before it compiles, and gives the code to afterwards."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def load_overload(self, argument_types: tuple[types.Type, ...], context: Any) -> CompileResult | None:
        """Return the kernel from the cache, ready to call, or None."""
        signature = signature_of(self.kernel, argument_types)
        content = read_code(signature, usable_cpus())
        if content is None:
            return None
        reduced, callees = pickle.loads(content)
        # This is all that loading needs. numba's own cache would import the whole compiler, for a third of a second.
        rtsys.initialize(context)
        for symbol, callee in callees.items():
            llvm.add_symbol(symbol, _address_of(callee))
        result = CompileResult._rebuild(context, *reduced)
        _mark_as_kernel(result, signature)
        return result

    def save_overload(self, argument_types: tuple[types.Type, ...], result: Any) -> None:
        """Keep a kernel that was compiled here, with the symbol and the signature of each kernel that it calls."""
        signature = signature_of(self.kernel, argument_types)
        _mark_as_kernel(result, signature)
        # A dynamic global is an address that holds only in this process.
        if not result.library.has_dynamic_globals:
            callees = getattr(result.library, "callees", {})
            write_code(signature, serialize.dumps((result._reduce(), callees)))


def _mark_as_kernel(result: Any, signature: Signature) -> None:
    """Tell `pipeline` that this code is to be called by other kernels, and not linked into them."""
    result.library.kernel_symbol = result.fndesc.mangled_name
    result.library.kernel_signature = signature


def _address_of(signature: Signature) -> int:
    """Load or compile a kernel, and return the address at which compiled code calls it."""
    kernel = signature.kernel()
    argument_types = signature.argument_types()
    kernel.compile(argument_types)
    result = kernel.overloads[argument_types]
    return result.library.get_pointer_to_function(result.fndesc.mangled_name)


def _compiler(*arguments: Any) -> Any:
    """Return the compiler for one function."""
    if numba.version_info.short not in LEAN_NUMBA_VERSIONS:
        return Compiler(*arguments)
    from cloaf.native.pipeline import LeanCompiler

    return LeanCompiler(*arguments)


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause the search for reference cycles, which would take a tenth of the time of compiling."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@cache
def _explain_the_wait() -> None:
    """Say why the first run is slow, once."""
    log.warning("compiling the collision code; this takes some seconds, and is kept for later runs")
