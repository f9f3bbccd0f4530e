"""The keys that cloaf adds to COCO's: 3D keypoints, focal lengths, and the videos that images are frames of.

docs/datasets.md describes them.
"""

import logging
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from cloaf.datasets.records import NO_TRACK, Records, centred_intrinsics, encode_texts
from cloaf.errors import InputError

log = logging.getLogger(__name__)
Entry = dict[str, Any]
"""One object from the file's `images`, `annotations` or `categories`."""
LARGEST_PERSON_M = 10.0
"""Joints that lie further apart than this are not in metres."""
MAX_FOCAL_LENGTH_PIXELS = 1e9
MAX_FRAME = 2**53
"""Up to here, a float holds every whole number."""
NO_KEYPOINTS3D = np.zeros((17, 4), np.float32)


class Annotation(NamedTuple):
    """One person's entry in the file, and that of their image."""

    id: int
    entry: Entry
    image: Entry


def keypoints3d_of(people: list[Annotation], path: Path) -> list[NDArray]:
    """Return the column `keypoints3d`."""
    return [_read_keypoints3d(person.entry, path) for person in people]


def intrinsics_of(people: list[Annotation], path: Path, is_optional: bool) -> NDArray:
    """Return the column `intrinsics`.

    A focal length that cannot be read is refused. If it `is_optional`, as for `infer`, it only gets a warning.
    """
    focal_lengths = np.zeros(len(people))
    errors = []
    for row, person in enumerate(people):
        try:
            focal_lengths[row] = _read_focal_length(person.image, path)
        except InputError as error:
            if not is_optional:
                raise
            errors.append(str(error))
    if errors:
        log.warning("%s; for now, the focal length of %d people is not used", errors[0], len(errors))
    return centred_intrinsics(focal_lengths.tolist())


def _read_keypoints3d(entry: Entry, path: Path) -> Float[NDArray, "17 4"]:
    """Return an annotation's joints as x, y, z in metres and a confidence of 1. An unlabelled joint is all zeros."""
    stated = entry.get("keypoints_3d")
    if stated is None or stated == []:
        return NO_KEYPOINTS3D

    where = f"{path}: `keypoints_3d` of annotation {entry.get('id', 'with no id')}"
    try:
        values = np.array(stated, np.float64)
    except (TypeError, ValueError, OverflowError):
        values = None
    if values is None or values.shape not in ((68,), (17, 4)):
        raise InputError(f"{where} is not 68 numbers; give x, y, z and `labelled` for each of COCO's 17 keypoints")

    values = values.reshape(17, 4)
    is_labelled = values[:, 3] > 0
    positions = values[is_labelled, :3]
    if not (np.isfinite(values[:, 3]).all() and np.isfinite(positions).all()):
        raise InputError(f"{where} holds a value that is not finite; set `labelled` to 0 for a joint that is unknown")
    if len(positions) > 1:
        extent = np.ptp(positions, axis=0).max()
        if extent > LARGEST_PERSON_M:
            raise InputError(f"{where} spans {extent:.0f} metres; if it is in millimetres, divide x, y and z by 1000")
        if extent == 0:
            raise InputError(f"{where} has all its joints in one place; set `labelled` to 0 for those that are unknown")

    keypoints3d = np.zeros((17, 4), np.float32)
    keypoints3d[is_labelled, :3] = positions
    keypoints3d[is_labelled, 3] = 1
    return keypoints3d


def _read_focal_length(image_entry: Entry, path: Path) -> float:
    """Return an image's focal length in pixels, or 0 if it states none."""
    focal_length = image_entry.get("focal_length")
    if focal_length is None:
        return 0.0
    # `isinstance` would take JSON's true for a number.
    if type(focal_length) not in (int, float) or not 0 < focal_length < MAX_FOCAL_LENGTH_PIXELS:
        raise _bad_value(image_entry, "focal_length", path, "give one positive number, in pixels, or leave it out")
    return float(focal_length)


def with_sequences(records: Records, people: list[Annotation], path: Path) -> Records:
    """Return the people's table with its columns `sequence`, `track` and `frame`.

    The people of one video who share a `track_id`, or who have none, are one track. If two of them are in one
    frame, nothing tells who is who, so they stay stills of that sequence.
    """
    videos = [_read_video(person.image, path) for person in people]
    frames = np.zeros(len(people), np.int64)
    rows_by_track = defaultdict(list)
    for row, (video, person) in enumerate(zip(videos, people, strict=True)):
        if video and person.image.get("frame") is not None:
            frames[row] = _read_frame(person.image, path)
            track_id = str(person.entry.get("track_id", "")).zfill(20)  # The zeros make numbers sort by their value.
            rows_by_track[video, track_id].append(row)

    tracks = np.full(len(people), NO_TRACK)
    for track, key in enumerate(sorted(rows_by_track)):
        rows = rows_by_track[key]
        has_one_row_per_frame = len(np.unique(frames[rows])) == len(rows)
        if has_one_row_per_frame:
            tracks[rows] = track
    return replace(records, sequence=encode_texts(videos), track=tracks, frame=frames)


def _read_video(image_entry: Entry, path: Path) -> str:
    """Return the name of the video that an image is a frame of. It is empty for a photo."""
    video = image_entry.get("video")
    if video is None:
        return ""
    if type(video) not in (str, int):
        raise _bad_value(image_entry, "video", path, "give a name or a number")
    return str(video)


def _read_frame(image_entry: Entry, path: Path) -> int:
    """Return an image's frame number in its video."""
    frame = image_entry["frame"]
    if type(frame) not in (int, float) or not 0 <= frame < MAX_FRAME or frame != int(frame):
        raise _bad_value(image_entry, "frame", path, "give a whole number, from 0 up")
    return int(frame)


def _bad_value(image_entry: Entry, key: str, path: Path, remedy: str) -> InputError:
    """Return the error for one key of an image, which quotes the start of its value."""
    return InputError(f"{path}: `{key}` of {image_entry['file_name']} is {str(image_entry[key])[:40]!r}; {remedy}")
