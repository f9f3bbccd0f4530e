"""Writing repaired poses: into our npz's other arrays, or back into the input's own layout."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path
from cloaf.io.bvh import Bvh
from cloaf.io.resaving import resave
from cloaf.io.unpickle import restored
from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import holds_poses
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import Change, Source
from cloaf.poses.subjects import Subject
from cloaf.poses.writing.write_back import renew

log = logging.getLogger(__name__)


def change_of(subject: Subject) -> Change:
    """What has become of a subject since it was read."""
    (before, old, trans), file, count = subject.given, subject.file, len(subject.poses)
    after = subject.scene()
    scenes = replace(after, poses=before, trans=trans), after

    @lru_cache(4)
    def geometry(row: int) -> tuple[NDArray, NDArray]:
        _, vertices, joints = zip(*(next(scene.placed(np.array([row]))) for scene in scenes), strict=True)
        return np.stack(vertices), np.stack(joints)

    moves = np.nan_to_num(file.trans.astype(np.float64) - trans)
    shifts = moves + subject.pelvis_offsets(subject.poses) - subject.pelvis_offsets(before)
    return Change(old.reshape(count, -1, 3), file.poses.reshape(count, -1, 3), shifts, moves, geometry)


def _warn_of(path: Path | None, dropped: Iterable[Any]) -> None:
    if keys := ", ".join(f"`{key}`" for key in dict.fromkeys(dropped)):
        log.warning("%s: %s came from the old poses and could not be renewed, so the output is without", path, keys)


def renew_extras(subject: Subject) -> None:
    """Bring the other arrays of our npz up to date."""
    file, rows = subject.file, np.arange(len(subject.poses))
    if not file.extras or subject.given[0].shape != subject.poses.shape:
        return
    file.extras = {key: value.copy() for key, value in file.extras.items()}
    stale = list(dict.fromkeys(key for source in file.sources for key in source.stale))
    source = Source(
        file.extras,
        len(rows),
        rows,
        rows,
        stale=stale,
        given_trans=subject.given[2] + subject.pelvis_offsets(subject.given[0]),
    )
    _warn_of(subject.path, renew(source, change_of(subject)))


def check_rewritable(subject: Subject, output: Path) -> None:
    """Fail before the long work, not after it."""
    assert subject.path is not None
    if output.exists() and output.samefile(subject.path):
        raise InputError(f"{output}: is the input, which is never overwritten; write elsewhere")
    for path, content in subject.contents.items():
        try:
            restored(None if isinstance(content, Bvh) else content)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{path}: cannot be written like itself: {error}; remove that entry, or leave out --like-input"
            ) from error


def _second_copies(content: Any, subject: Subject) -> Iterator[Source]:
    """Mappings that were not read but hold rows that were, as ROMP's results by image beside those by track."""
    file, old = subject.file, subject.given[1]
    read = {id(home) for source in file.sources for home in source.homes if holds_poses(home)}
    rows: dict[bytes, int] = {}
    waiting, seen = [content], set()
    while waiting:
        value = waiting.pop()
        if id(value) in read or id(value) in seen or not isinstance(value, Mapping | list | tuple):
            continue
        seen.add(id(value))
        if not holds_poses(value):
            inner = value.values() if isinstance(value, Mapping) else value
            waiting += (
                inner if isinstance(value, Mapping) or isinstance(next(iter(value), None), Mapping | list) else ()
            )
            continue
        try:
            copy = from_mapping(value, Reading())  # type: ignore[arg-type]
        except (ValueError, TypeError):
            continue
        rows = rows or {pose[3:66].astype(np.float32).tobytes(): row for row, pose in enumerate(old)}
        found = np.array([rows.get(pose[3:66].astype(np.float32).tobytes(), -1) for pose in copy.poses])
        yield replace(
            copy.sources[0], places=np.flatnonzero(found >= 0), rows=found[found >= 0], stale=file.sources[0].stale
        )


def write_like_input(subject: Subject, output: Path) -> None:
    """The subject's contents are changed in place, so this can be done once for each reading."""
    assert subject.path is not None
    change, seen = change_of(subject), dict[int, Any]()
    sources = [
        *subject.file.sources,
        *(source for content in subject.contents.values() for source in _second_copies(content, subject)),
    ]
    _warn_of(subject.path, [key for source in sources for key in renew(source, change, seen)])
    for path, content in subject.contents.items():
        with atomic_path(output / path.name if subject.path.is_dir() else output) as scratch:
            resave(content, path, scratch)
