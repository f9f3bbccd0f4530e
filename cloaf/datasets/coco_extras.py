"""What cloaf adds to COCO's layout: 3D keypoints, focal lengths, and the videos that images are frames of."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from cloaf.errors import InputError

Entry = dict[str, Any]
"""One object from the file's `images` or `annotations`."""
LARGEST_PERSON_M = 10.0
"""Joints that lie further apart than this are not in metres."""


def keypoints3d_of(annotation: Entry, path: Path) -> Float[NDArray, "17 4"]:
    """Return an annotation's joints as x, y, z in metres and a confidence of 1. An unlabelled joint is all zeros."""
    given = annotation.get("keypoints_3d")
    if given is None or given == []:
        return np.zeros((17, 4))
    where = f"{path}: `keypoints_3d` of annotation {annotation.get('id', 'with no id')}"
    try:
        values = np.array(given, np.float64)
    except (TypeError, ValueError, OverflowError):
        values = np.zeros(0)
    if values.shape not in ((68,), (17, 4)):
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

    keypoints3d = np.zeros((17, 4))
    keypoints3d[is_labelled, :3] = positions
    keypoints3d[is_labelled, 3] = 1
    return keypoints3d


def focal_length_of(image: Entry, path: Path) -> float:
    """Return an image's focal length in pixels, or 0 if it states none."""
    focal_length = image.get("focal_length")
    if focal_length is None:
        return 0.0
    if type(focal_length) not in (int, float) or not 0 < focal_length < 1e9:
        raise InputError(
            f"{path}: `focal_length` of {image['file_name']} is {str(focal_length)[:40]!r}; "
            "give one positive number, in pixels, or leave it out"
        )
    return float(focal_length)


def size_of(image: Entry) -> tuple[float, float]:
    """Return an image's width and height in pixels, or zeros if it does not state them as numbers."""
    width = image.get("width")
    height = image.get("height")
    if isinstance(width, int | float) and isinstance(height, int | float) and 0 < width * height < np.inf:
        return width, height
    return 0, 0


def sequence_columns(images: list[Entry], annotations: list[Entry], path: Path) -> dict[str, Any]:
    """Return the columns `sequence`, `track` and `frame` for people, given each one's image and annotation.

    The people of one video who share a `track_id`, or who have none, are one track. If two of them are in one
    frame, nothing tells who is who, so they stay stills of that sequence.
    """
    videos = [_video_of(image, path) for image in images]
    frames = np.zeros(len(images), np.int64)
    rows_by_person = defaultdict(list)
    for row, (video, image, annotation) in enumerate(zip(videos, images, annotations, strict=True)):
        if video and image.get("frame") is not None:
            frames[row] = _frame_of(image, path)
            track_id = str(annotation.get("track_id", ""))
            rows_by_person[video, track_id.zfill(20)].append(row)  # The zeros make numbers sort by their value.

    tracks = np.full(len(images), -1)
    for track, person in enumerate(sorted(rows_by_person)):
        rows = rows_by_person[person]
        if len(np.unique(frames[rows])) == len(rows):
            tracks[rows] = track
    return {"sequence": videos, "track": tracks, "frame": frames}


def _video_of(image: Entry, path: Path) -> str:
    video = image.get("video")
    if video is not None and type(video) not in (str, int):
        raise InputError(f"{path}: `video` of {image['file_name']} is {str(video)[:40]!r}; give a name or a number")
    return "" if video is None else str(video)


def _frame_of(image: Entry, path: Path) -> int:
    frame = image["frame"]
    if type(frame) not in (int, float) or not 0 <= frame < 2**53 or frame != int(frame):
        raise InputError(
            f"{path}: `frame` of {image['file_name']} is {str(frame)[:40]!r}; give a whole number, from 0 up"
        )
    return int(frame)
