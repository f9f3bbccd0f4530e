"""Arrays of numbers from what a file holds, within limits on size and nesting."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.io.unpickle import as_array

MAX_FRAMES = 20_000_000


def bounded_array(value: Any) -> NDArray:
    """`as_array`, but refuses lists that nest deeply or, by repeating one list, expand without bound."""
    size, first = 1, value
    for _ in range(8):
        if isinstance(first, list | tuple) and first:
            size, first = size * len(first), first[0]
    if (isinstance(first, list | tuple) and first) or size * getattr(first, "size", 1) > 200 * MAX_FRAMES:
        raise ValueError("it is too large or nested too deeply")
    return as_array(value)


def numbers(value: Any, key: Any) -> NDArray:
    """A float32 or float64 array; JSON's null is NaN."""
    try:
        array = bounded_array(value)
        if array.dtype == object:
            array = np.array(bounded_array(array.tolist()), np.float64)
        if array.dtype.kind not in "fiuSU":
            raise ValueError(f"its type is {array.dtype}")
        return np.array(array, np.float32 if array.dtype.kind == "f" and array.itemsize <= 4 else np.float64, order="C")
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"`{key}` is not a regular array of numbers ({str(error)[:60]})") from error
