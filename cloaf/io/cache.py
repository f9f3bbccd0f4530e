"""The keys of everything in the user's cache, and the tables that take a second to derive from a body."""

import hashlib
import json
import zipfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path
from cloaf.paths import cache_dir


def bytes_digest(chunks: Iterable[bytes], length: int) -> str:
    """Return the first `length` hexadecimal digits of the SHA-256 of some bytes."""
    total = hashlib.sha256()
    for chunk in chunks:
        total.update(chunk)
    return total.hexdigest()[:length]


def digest(*inputs: Any) -> str:
    """A hash of arrays, and of anything with a full `repr`."""
    chunks = (np.asarray(value).tobytes() if hasattr(value, "__array__") else ascii(value).encode() for value in inputs)
    return bytes_digest(chunks, 24)


def json_digest(value: Any) -> str:
    return bytes_digest([json.dumps(value, sort_keys=True, default=str).encode()], 20)


def file_stamps(paths: Iterable[Path]) -> str:
    return json_digest([(path.name, (stat := path.stat()).st_size, stat.st_mtime_ns) for path in paths])


def cached_tables(key: list[Any], build: Callable[[], list[NDArray]]) -> list[NDArray]:
    """The arrays that `build` gives, or gave for the same key. The zip's checksums tell a damaged file."""
    path = cache_dir() / "tables" / f"{digest(*key)}.npz"
    with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), np.load(path) as file:
        return list(file.values())
    arrays = build()
    with suppress(OSError, InputError), atomic_path(path) as scratch:  # a cache that cannot be written costs only time
        np.savez(scratch, *arrays)
    return arrays
