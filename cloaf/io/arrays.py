"""Arrays of numbers from what a file holds, within limits on size and nesting."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.io.unpickle import as_array

MAX_FRAMES = 20_000_000
MAX_VALUES = 200 * MAX_FRAMES
MAX_NESTING = 8
TOO_LARGE = "it is too large or nested too deeply"
MAX_SEARCHED_ROWS = 100_000


def bounded_array(value: Any) -> NDArray:
    """Return `as_array(value)`, or raise ValueError for lists that nest too deeply or expand to too many values."""
    # A small pickle can repeat one list at every level, so the size is estimated first, from the leading items.
    size = 1
    first = value
    for _ in range(MAX_NESTING):
        if _has_items(first):
            size *= len(first)
            first = first[0]
    if _has_items(first) or size * getattr(first, "size", 1) > MAX_VALUES:
        raise ValueError(TOO_LARGE)
    return as_array(value)


def _has_items(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0


def numbers(value: Any, key: Any) -> NDArray:
    """Return a value as a new array of floats, or raise a ValueError that names its `key`.

    Floats of up to 32 bits become float32. All else becomes float64, and JSON's null becomes NaN.
    """
    try:
        array = bounded_array(value)
        if array.dtype == object:
            array = np.array(bounded_array(array.tolist()), np.float64)
        if array.dtype.kind not in "fiuSU":  # Text passes here, since it may spell numbers.
            raise ValueError(f"its type is {array.dtype}")
        fits_float32 = array.dtype.kind == "f" and array.itemsize <= 4
        return np.array(array, np.float32 if fits_float32 else np.float64, order="C")
    except (ValueError, TypeError, OverflowError) as error:
        # What is too large to be converted is too large to be searched.
        place = "" if str(error) == TOO_LARGE else _first_odd_row(value)
        raise ValueError(f"`{key}` is not a regular array of numbers ({place}{str(error)[:60]})") from error


def _first_odd_row(value: Any) -> str:
    """Return words for the first row that is no numbers or differs from row 0 in shape, or none if no row does."""
    has_rows = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    first_shape = None
    for index, row in enumerate(value[:MAX_SEARCHED_ROWS] if has_rows else ()):
        try:
            shape = bounded_array(row).astype(np.float64).shape
        except (ValueError, TypeError, OverflowError):
            return f"in row {index}: "
        first_shape = shape if first_shape is None else first_shape
        if shape != first_shape:
            return f"row {index} has shape {shape}, and row 0 has {first_shape}: "
    return ""
