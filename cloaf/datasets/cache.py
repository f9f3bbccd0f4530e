"""Datasets' indexes in the user's cache. An index is an HDF5 file of `Records`, and of the images if they are rendered.

Each is built once under a lock, and again whenever it is stale or damaged. HDF5's own locking is off throughout,
because a file is complete before it gets its name and is never changed afterwards.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from filelock import FileLock

from cloaf.datasets.records import Records
from cloaf.io.atomic import atomic_path
from cloaf.io.cache import json_digest
from cloaf.paths import cache_dir, cache_places

VERSION = 1
"""The version of the file's layout."""
NOTES = ("invalid_reason", "amended", "warnings", "coordinates")
"""The fields of `Records` that are stored together as JSON. The releases stored none of them."""
IndexContent = tuple[Records, list[bytes]]
"""A table, and one encoded image for each row if the dataset has no image files."""


def cached_index(identity: Any, stamp: Any, build: Callable[[], IndexContent]) -> tuple[Records, Path]:
    """Return a dataset's table and the path of its index, which is built if the cache lacks it.

    Args:
        identity: plain data that tells this dataset from all others, and so names the file.
        stamp: plain data that changes whenever the inputs do. An index with another stamp is built again.
    """
    places = cache_places(cache_dir() / "datasets" / f"{json_digest(identity)}.h5")
    stamp_digest = json_digest([VERSION, stamp])
    for path in places:
        records = _read_index(path, stamp_digest)
        if records is not None:
            return records, path

    path = places[0]
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        # Another process may have built the index while this one waited for the lock.
        records = _read_index(path, stamp_digest)
        if records is None:
            records, images = build()
            _write_index(path, stamp_digest, records, images)
    return records, path


def cached_image(path: Path, row: int) -> bytes:
    """Return the encoded image of one row of an index."""
    # The file is opened for each image, so that no handle crosses the fork of a loader's workers.
    with h5py.File(path, locking=False) as file:
        start, end = file["image_starts"][row : row + 2]
        return file["image_bytes"][start:end].tobytes()


def _read_index(path: Path, stamp: str) -> Records | None:
    """Return the table of an index, or None if the file is absent, stale or damaged."""
    try:
        with h5py.File(path, locking=False) as file:
            if file.attrs["stamp"] != stamp:
                return None
            stored = {name: values[()] for name, values in file["records"].items()}
            labelled_for = file.attrs["labelled_for"]
            skipped = json.loads(file.attrs["skipped"])
            notes = json.loads(file.attrs.get("notes", "{}"))
        # An older release stored other columns. Those that it lacks are unlabelled.
        blank = Records.of([""] * len(stored["box"]), box=0)
        columns = {name: stored.get(name, unlabelled) for name, unlabelled in blank.columns().items()}
        return Records(**columns, labelled_for=labelled_for, skipped=skipped, **notes)
    except (OSError, KeyError, TypeError, ValueError, RuntimeError):
        return None


def _write_index(path: Path, stamp: str, records: Records, images: list[bytes]) -> None:
    """Write an index atomically. The images lie end to end in one array."""
    with atomic_path(path) as scratch, h5py.File(scratch, "w", locking=False) as file:
        for name, values in records.columns().items():
            # The checksum reveals a damaged file. HDF5 cannot put one on an empty array.
            file.create_dataset(f"records/{name}", data=values, fletcher32=len(values) > 0)
        file["image_bytes"] = np.frombuffer(b"".join(images), np.uint8)
        file["image_starts"] = np.cumsum([0, *map(len, images)])
        file.attrs["version"] = VERSION
        file.attrs["stamp"] = stamp
        file.attrs["labelled_for"] = records.labelled_for
        file.attrs["skipped"] = json.dumps(records.skipped)
        file.attrs["notes"] = json.dumps({name: getattr(records, name) for name in NOTES})
