"""Tables that take a second to derive from a body, kept in the user's cache."""

import hashlib
import zipfile
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path
from cloaf.paths import cache_dir


def digest(*inputs: Any) -> str:
    """A hash of arrays, and of anything with a full `repr`."""
    total = hashlib.sha256()
    for value in inputs:
        total.update(np.asarray(value).tobytes() if hasattr(value, "__array__") else ascii(value).encode())
    return total.hexdigest()[:24]


def cached_tables(key: list[Any], build: Callable[[], list[NDArray]]) -> list[NDArray]:
    """The arrays that `build` gives, or gave for the same key. The zip's checksums tell a damaged file."""
    path = cache_dir() / "tables" / f"{digest(*key)}.npz"
    with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), np.load(path) as file:
        return list(file.values())
    arrays = build()
    with suppress(OSError, InputError), atomic_path(path) as scratch:  # a cache that cannot be written costs only time
        np.savez(scratch, *arrays)
    return arrays
