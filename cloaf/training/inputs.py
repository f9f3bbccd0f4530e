"""Fingerprints of what a run reads. They go by content, so they hold for a copy on another machine."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel

from cloaf.datasets.dataset import ImageDataset
from cloaf.datasets.kinds.base import FileDatasetSettings, UsageSettings
from cloaf.datasets.kinds.rendered import RenderedSettings
from cloaf.datasets.records import text_of
from cloaf.errors import InputError
from cloaf.io.cache import bytes_digest
from cloaf.io.checksums import sha256_of
from cloaf.io.configs import Key
from cloaf.io.images import IMAGE_SUFFIXES
from cloaf.poses.motions import motion_files
from cloaf.progress import progress_bar
from cloaf.threads import threaded_map
from cloaf.training.settings import Recipe

FINGERPRINT_DIGITS = 14
"""They are hexadecimal. Among a million images, two would share a fingerprint less than once in 100,000 runs."""
SAMPLE_BYTES = 16 << 10
MAX_HASHED_BYTES = 2 << 30
"""Of an input that is larger than this, such as AMASS, each file is only sampled."""
_NOT_TRAINING_DATA = {("output",), ("body",), ("model",), ("loss",), ("eval",), ("data", "test")}


class Input(NamedTuple):
    """A dataset, or any other file or folder that a config gives a run to learn from."""

    key: str
    """Its place in the config, such as `data.train.photos`."""
    kind: str | None
    path: Path | None
    """None for renders of sampled poses."""
    files: dict[str, str]
    """The fingerprint of each file of labels, by its name from the folder that holds `path`."""


def inputs_of(recipe: Recipe) -> list[Input]:
    """Return what a recipe trains and validates on. An optional dataset that is absent is left out."""
    inputs = []
    for key, source in _sources_in(recipe):
        path = source if isinstance(source, Path) else source.path
        if path is not None and not path.exists():
            continue
        files = {}
        if path is not None:
            # A run may write into a folder that it also reads.
            paths = [file for file in _files_of(source) if not _is_written_by(recipe, file, path)]
            files = _fingerprints_by_name(paths, path.parent)
        inputs.append(Input(".".join(key), getattr(source, "kind", None), path, files))
    return inputs


def changed_files(earlier: dict[str, dict[str, str]], inputs: list[Input]) -> list[str]:
    """Return the files that are new, gone or different. `earlier` holds each input's `files` by its key."""
    changed = []
    for source in inputs:
        before = earlier.get(source.key, {})
        folder = source.path.parent if source.path else Path()
        all_names = before | source.files
        changed += [str(folder / name) for name in all_names if before.get(name) != source.files.get(name)]
    keys = {source.key for source in inputs}
    changed += [name for key, files in earlier.items() if key not in keys for name in files]
    return list(dict.fromkeys(changed))


def image_fingerprints(settings: UsageSettings, dataset: ImageDataset, limit: int | None = None) -> set[str]:
    """Return a fingerprint of each of a dataset's images, or of each motion that its renders are made from.

    With a `limit`, only so many images are read, spread evenly over the dataset.
    """
    if isinstance(settings, RenderedSettings):
        if settings.path is None:  # One seed gives the same sampled poses.
            return {bytes_digest([f"sampled poses {settings.seed}".encode()], FINGERPRINT_DIGITS)}
        paths = motion_files(settings.path)
    else:
        names = np.unique(dataset.records.image)
        if limit is not None and len(names) > limit:
            names = names[np.linspace(0, len(names) - 1, limit).astype(int)]
        paths = [Path(dataset.folder or "") / text_of(name) for name in names]

    fingerprints = set()
    with progress_bar(len(paths), "fingerprints", "file") as bar:
        for fingerprint in threaded_map(_sampled_fingerprint, paths):
            fingerprints.add(fingerprint)
            bar.update()
    return fingerprints - {""}


def _sources_in(value: Any, key: Key = ()) -> Iterator[tuple[Key, Any]]:
    """Yield each dataset's settings in a recipe, and each path outside those, with its key."""
    if key in _NOT_TRAINING_DATA:
        return
    if isinstance(value, UsageSettings | Path):
        yield key, value
    elif isinstance(value, BaseModel | dict | list | tuple):
        items = enumerate(value) if isinstance(value, list | tuple) else dict(value).items()
        for name, inner in items:
            yield from _sources_in(inner, (*key, str(name)))


def _files_of(source: Any) -> list[Path]:
    """Return the files that a dataset's labels come from, or all the visible files at a path."""
    if isinstance(source, Path):
        below = sorted(source.rglob("[!.]*")) if source.is_dir() else [source]
        return [path for path in below if path.is_file()]
    with suppress(InputError):  # Opening the dataset gives the better message.
        return source.input_files() if isinstance(source, FileDatasetSettings) else motion_files(source.path)
    return []


def _is_written_by(recipe: Recipe, file: Path, root: Path) -> bool:
    """Return whether a file below an input's root lies in a run's folder that is itself below that root."""
    return file.is_relative_to(recipe.output) and not root.is_relative_to(recipe.output)


def _fingerprints_by_name(paths: list[Path], folder: Path) -> dict[str, str]:
    """Return the fingerprints of some files by their names from a folder. For an image, its size stands in."""
    sizes = {path: path.stat().st_size for path in paths if path.exists()}
    labels = {path for path in sizes if path.suffix.lower() not in IMAGE_SUFFIXES}
    is_affordable = sum(sizes[path] for path in labels) <= MAX_HASHED_BYTES

    fingerprints = {}
    for path, size in sizes.items():
        name = path.relative_to(folder).as_posix() if path.is_relative_to(folder) else path.name
        if path not in labels:
            fingerprints[name] = str(size)
        else:
            fingerprints[name] = sha256_of(path) if is_affordable else _sampled_fingerprint(path)
    return fingerprints


def _sampled_fingerprint(path: Path) -> str:
    """Return a digest of a file's size and of the bytes in its middle, or "" if it cannot be read."""
    try:
        size = path.stat().st_size
        with path.open("rb") as stream:
            # One camera's files begin alike, so the beginning would tell little.
            stream.seek(max(0, size - SAMPLE_BYTES) // 2)
            return bytes_digest([str(size).encode(), stream.read(SAMPLE_BYTES)], FINGERPRINT_DIGITS)
    except OSError:
        return ""
