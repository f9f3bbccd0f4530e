"""Writing repaired poses in the input's own container and layout, so that its producer's code loads them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import BODY_COLUMNS
from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path
from cloaf.io.bvh import Bvh
from cloaf.io.resaving import resave
from cloaf.io.unpickle import restore_types
from cloaf.poses.blocks import Block
from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import holds_poses
from cloaf.poses.reading.mappings import read_mapping
from cloaf.poses.subjects import Subject
from cloaf.poses.writing.write_back import write_back


def check_rewritable(subject: Subject, output: Path) -> None:
    """Raise InputError, before the long work of a repair, if `write_like_input` would fail after it."""
    assert subject.path is not None
    if output.exists() and output.samefile(subject.path):
        raise InputError(f"{output}: is the input, which is never overwritten; write elsewhere")
    for path, content in subject.contents.items():
        if isinstance(content, Bvh):
            continue  # It is only text, so it holds no object that could not be rebuilt.
        try:
            restore_types(content)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{path}: cannot be written like itself: {error}; remove that entry, or leave out --like-input"
            ) from error


def write_like_input(subject: Subject, output: Path) -> None:
    """Write a subject's file, or its folder of files, with the repaired poses.

    The subject's contents are changed in place, so this can be done only once for each reading.
    """
    assert subject.path is not None
    write_back(subject, [*subject.file.blocks, *_duplicate_blocks(subject)])
    for path, content in subject.contents.items():
        destination = output / path.name if subject.path.is_dir() else output
        with atomic_path(destination) as scratch:
            resave(content, path, scratch)


def _duplicate_blocks(subject: Subject) -> Iterator[Block]:
    """Yield the blocks that were not read but repeat rows that were, as ROMP's results by image repeat its tracks."""
    blocks = subject.file.blocks
    read_ids = {id(owner) for block in blocks for owner in block.owners if holds_poses(owner)}
    unread = [mapping for content in subject.contents.values() for mapping in _mappings_with_poses(content, read_ids)]
    if not unread:
        return
    rows_by_pose = {_fingerprint(pose): row for row, pose in enumerate(subject.original_file_poses)}
    for mapping in unread:
        try:
            duplicate = read_mapping(mapping, Reading())
        except (ValueError, TypeError):
            continue
        file_rows = np.array([rows_by_pose.get(_fingerprint(pose), -1) for pose in duplicate.poses])
        block_rows = np.flatnonzero(file_rows >= 0)
        yield replace(
            duplicate.blocks[0], block_rows=block_rows, file_rows=file_rows[block_rows], stale_keys=blocks[0].stale_keys
        )


def _mappings_with_poses(content: Any, skipped_ids: set[int]) -> Iterator[Mapping]:
    """Yield the outermost mappings in some content that hold poses, except those whose ids are given."""
    pending = [content]
    visited_ids = set()  # A pickle may hold the same object twice, or inside itself.
    while pending:
        value = pending.pop()
        if not isinstance(value, Mapping | list | tuple) or id(value) in skipped_ids or id(value) in visited_ids:
            continue
        visited_ids.add(id(value))
        if isinstance(value, Mapping):
            if holds_poses(value):
                yield value
            else:
                pending += value.values()
        elif value and isinstance(value[0], Mapping | list):  # A list of numbers is not worth going through.
            pending += value


def _fingerprint(pose: NDArray) -> bytes:
    """Return what identifies a pose in every copy of it. A copy may have another root and another float type."""
    return pose[BODY_COLUMNS].astype(np.float32).tobytes()
