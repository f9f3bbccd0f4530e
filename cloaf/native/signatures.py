"""The types of a kernel's arguments as plain data, and the shipped list of those with which each kernel is called.

numba learns the types from a first call. With the list, a kernel can be compiled before there is anything to call it
with. `scripts/list_kernels.py` writes the list. If it is out of date, that costs only time.
"""

import json
from pkgutil import resolve_name
from typing import Any, NamedTuple, cast

import numba
import numpy as np
from numba import types

from cloaf.paths import ASSETS

LIST_PATH = ASSETS / "kernels.json"
LIST_VERSION = 1


class Signature(NamedTuple):
    """One kernel with one set of types, which has one piece of machine code."""

    module: str
    function: str
    arguments: list[Any]
    """A scalar is its dtype, and an array is its dtype, axes and layout, as in `float64 2 C`. A tuple is a list of its
    class and then its items."""

    def kernel(self) -> Any:
        """Import the kernel, and return it."""
        return resolve_name(f"{self.module}:{self.function}")

    def argument_types(self) -> tuple[types.Type, ...]:
        """Return numba's type for each argument."""
        return tuple(map(_numba_type, self.arguments))


def signature_of(kernel: Any, argument_types: tuple[types.Type, ...]) -> Signature:
    """Return the signature of a kernel for numba's types of its arguments."""
    return Signature(kernel.__module__, kernel.__qualname__, [_plain_type(each) for each in argument_types])


def listed_signatures(first_run_only: bool = False) -> list[Signature]:
    """Return the signatures in the order of their first use: all, or those of `check` and `fix` of one pose."""
    listed = json.loads(LIST_PATH.read_text("utf-8"))
    rows = listed["first_run"] if first_run_only else listed["first_run"] + listed["later"]
    return [Signature(*row) for row in rows]


def _plain_type(numba_type: Any) -> Any:
    """Return one entry of `Signature.arguments`."""
    if isinstance(numba_type, types.BaseTuple):
        kind = getattr(numba_type, "instance_class", tuple)
        return [f"{kind.__module__}:{kind.__qualname__}", *map(_plain_type, cast(Any, numba_type))]
    if isinstance(numba_type, types.Array):
        words = [str(numba_type.dtype), str(numba_type.ndim), numba_type.layout]
        if not numba_type.mutable:
            words.append("readonly")
        if not numba_type.aligned:
            words.append("unaligned")
        return " ".join(words)
    return str(numba_type)


def _numba_type(plain_type: Any) -> types.Type:
    """Return the type that an entry of `Signature.arguments` stands for."""
    if isinstance(plain_type, list):
        class_name, *items = plain_type
        return types.BaseTuple.from_types([_numba_type(item) for item in items], resolve_name(class_name))
    dtype_name, *array_words = plain_type.split()
    scalar_type = numba.from_dtype(np.dtype(dtype_name))
    if not array_words:
        return scalar_type
    num_axes, layout, *flags = array_words
    is_aligned = "unaligned" not in flags
    return types.Array(scalar_type, int(num_axes), layout, readonly="readonly" in flags, aligned=is_aligned)
