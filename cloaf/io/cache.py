"""The keys under which things are kept in the user's cache, and the cached tables of a body.

Users' caches are named by these digests. To change what one returns is to make every user compute them again.
"""

import hashlib
import io
import json
import zipfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.paths import cache_dir, cache_places, write_to_cache


def bytes_digest(chunks: Iterable[bytes], length: int) -> str:
    """Return the first `length` hexadecimal digits of the SHA-256 of some bytes."""
    sha256 = hashlib.sha256()
    for chunk in chunks:
        sha256.update(chunk)
    return sha256.hexdigest()[:length]


def digest(*inputs: Any) -> str:
    """Return a key for arrays, and for any other values whose `repr` tells all about them."""
    return bytes_digest(map(_as_bytes, inputs), length=24)


def json_digest(value: Any) -> str:
    """Return a key for plain data, whatever the order of its dictionaries. A path counts as its text."""
    text = json.dumps(value, sort_keys=True, default=str)
    return bytes_digest([text.encode()], length=20)


def file_facts(paths: Iterable[Path]) -> list[tuple[str, int, int]]:
    """Return each file's name, size and time, which tell that it has changed without reading it."""
    facts = []
    for path in paths:
        status = path.stat()
        facts.append((path.name, status.st_size, status.st_mtime_ns))
    return facts


def file_stamps(paths: Iterable[Path]) -> str:
    """Return a key that changes with the files' names, sizes and times."""
    return json_digest(file_facts(paths))


def cached_tables(key: list[Any], build: Callable[[], list[NDArray]]) -> list[NDArray]:
    """Return the arrays that `build` gives, or once gave for the same key. They take about a second to derive."""
    places = cache_places(cache_dir() / "tables" / f"{digest(*key)}.npz")
    for path in places:
        # A file that is absent, or that the zip's checksums show to be damaged, is built again.
        with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), np.load(path) as file:
            return list(file.values())

    arrays = build()
    content = io.BytesIO()
    np.savez(content, *arrays)
    write_to_cache(places[0], content.getvalue())
    return arrays


def _as_bytes(value: Any) -> bytes:
    """Return what `digest` hashes of one value. An array's `repr` would leave most of it out."""
    if hasattr(value, "__array__"):
        return np.asarray(value).tobytes()
    return ascii(value).encode()
