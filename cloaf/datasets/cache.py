"""HDF5 indexes in the user's cache: built once under a lock, and again whenever stale or damaged."""

import json
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from filelock import FileLock

from cloaf.datasets.records import Records
from cloaf.io.atomic import atomic_path
from cloaf.io.cache import (
    file_stamps,  # noqa: F401  # OLD
    json_digest,
)
from cloaf.paths import cache_dir

log = logging.getLogger(__name__)
VERSION = 1
Built = tuple[Records, list[bytes]]
"""A table, and one encoded image for each row if the dataset has no image files."""


def cached(identity: Any, stamp: Any, build: Callable[[], Built]) -> tuple[Records, Path]:
    """The index called `identity`, and its file. It is rebuilt unless it was made from inputs with this `stamp`."""
    path, wanted = cache_dir() / "datasets" / f"{json_digest(identity)}.h5", json_digest([VERSION, stamp])
    if (records := _read(path, wanted)) is None:
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):
            if (records := _read(path, wanted)) is None:  # unless another process has just built it
                records, images = build()
                _write(path, wanted, records, images)
    return records, path


def _read(path: Path, stamp: str) -> Records | None:
    try:
        with h5py.File(path, locking=False) as file:
            if file.attrs["stamp"] != stamp:
                return None
            columns = {name: values[()] for name, values in file["records"].items()}
            columns = Records.of([""] * len(columns["box"]), 0).columns() | columns  # older files have fewer
            return Records(
                **columns, labelled_for=file.attrs["labelled_for"], skipped=json.loads(file.attrs["skipped"])
            )
    except (OSError, KeyError, TypeError, ValueError, RuntimeError):
        return None


def _write(path: Path, stamp: str, records: Records, images: list[bytes]) -> None:
    with atomic_path(path) as scratch, h5py.File(scratch, "w", locking=False) as file:
        for name, values in records.columns().items():
            file.create_dataset(f"records/{name}", data=values, fletcher32=len(values) > 0)
        file["image_bytes"] = np.frombuffer(b"".join(images), np.uint8)
        file["image_starts"] = np.cumsum([0, *map(len, images)])
        file.attrs.update(version=VERSION, stamp=stamp, labelled_for=records.labelled_for)
        file.attrs["skipped"] = json.dumps(records.skipped)


def cached_image(path: Path, row: int) -> bytes:
    with h5py.File(path, locking=False) as file:  # opened each time, so that no handle crosses a fork
        start, end = file["image_starts"][row : row + 2]
        return file["image_bytes"][start:end].tobytes()
