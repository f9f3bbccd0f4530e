"""`kind: coco`: COCO's person keypoints.

Beside COCO's own keys, a file may hold 3D keypoints, focal lengths, and the videos that its images are frames of.
docs/datasets.md describes those keys.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from cloaf.datasets.boxes import BOX_MARGIN, aspect_of
from cloaf.datasets.kinds.base import LabelFileSettings, expect_layout
from cloaf.datasets.records import FEWEST_KEYPOINTS, NO_TRACK, Records, centred_intrinsics
from cloaf.errors import InputError
from cloaf.io.text import read_json

Entry = dict[str, Any]
"""One object from the file's `images`, `annotations` or `categories`."""
LARGEST_PERSON_M = 10.0
"""Joints that lie further apart than this are not in metres."""
MAX_FOCAL_LENGTH_PIXELS = 1e9
MAX_FRAME = 2**53
"""Up to here, a float holds every whole number."""


class CocoSettings(LabelFileSettings):
    """`path` is a file such as `person_keypoints_val2017.json`."""

    kind: Literal["coco"] = "coco"

    def read(self) -> Records:
        return read_coco(self.path)


class Annotation(NamedTuple):
    """What COCO's own keys say of one person."""

    image: str
    id: int
    bbox: NDArray
    """(4,) left, top, width and height in pixels."""
    keypoints: NDArray
    """(17, 3) x and y in pixels, and a confidence of 1 or 0."""
    crowd: bool

    @property
    def box(self) -> NDArray:
        """The square crop (3,), as centre x, centre y and side in pixels."""
        corner, size = self.bbox.reshape(2, 2)
        return np.r_[corner + size / 2, BOX_MARGIN * size.max()]

    @property
    def aspect(self) -> float:
        """The width over the height of `bbox`."""
        return aspect_of(np.array([[0, 0], self.bbox[2:]]))


class _Person(NamedTuple):
    """An annotation with its two entries in the file, which may hold further keys."""

    annotation: Annotation
    entry: Entry
    image_entry: Entry


def read_annotations(path: Path) -> list[Annotation]:
    """Return every annotation of a person, in the file's order. The keys that cloaf adds are not looked at."""
    return [person.annotation for person in _read_people(path)]


def read_coco(path: Path) -> Records:
    """Return the people who are no crowd, and who have enough keypoints in 2D or in 3D."""
    skipped: Counter[str] = Counter()
    people = []
    keypoints3d = []
    for person in _read_people(path):
        joints = _read_keypoints3d(person.entry, path)
        num_labelled = max(person.annotation.keypoints[:, 2].sum(), joints[:, 3].sum())
        if person.annotation.crowd:
            skipped["is a crowd"] += 1
        elif num_labelled < FEWEST_KEYPOINTS:
            skipped[f"has under {FEWEST_KEYPOINTS} keypoints"] += 1
        else:
            people.append(person)
            keypoints3d.append(joints)

    annotations = [person.annotation for person in people]
    return Records.of(
        image=[annotation.image for annotation in annotations],
        box=[annotation.box for annotation in annotations],
        skipped=skipped,
        keypoints2d=[annotation.keypoints for annotation in annotations],
        keypoints3d=keypoints3d,
        annotation=[annotation.id for annotation in annotations],
        aspect=[annotation.aspect for annotation in annotations],
        intrinsics=centred_intrinsics([_read_focal_length(person.image_entry, path) for person in people]),
        image_size=[_read_image_size(person.image_entry) for person in people],
        **_sequence_columns(people, path),
    )


def _read_people(path: Path) -> Iterator[_Person]:
    """Yield the people in the file's order. An annotation without an id gets its number among them."""
    content = read_json(path, _without_segmentation)
    with expect_layout("COCO annotations", path):
        image_entries = {str(image["id"]): image for image in content["images"]}
        person_categories = _person_categories(content.get("categories") or [])
        number = 0
        for entry in content["annotations"]:
            if person_categories and "category_id" in entry and str(entry["category_id"]) not in person_categories:
                continue
            image_entry = image_entries[str(entry["image_id"])]
            yield _Person(_read_annotation(entry, image_entry, number), entry, image_entry)
            number += 1


def _without_segmentation(entry: Entry) -> Entry:
    """Drop an annotation's polygons as it is parsed. They are never used, and would take much memory."""
    return {key: value for key, value in entry.items() if key != "segmentation"}


def _person_categories(categories: list[Entry]) -> set[str]:
    """Return the ids of the categories that are people. A file's only category is, whatever its name."""
    if len(categories) > 1:
        categories = [category for category in categories if str(category.get("name")).strip().lower() == "person"]
    return {str(category["id"]) for category in categories}


def _read_annotation(entry: Entry, image_entry: Entry, default_id: int) -> Annotation:
    """Return what COCO's own keys say of one person."""
    image = str(image_entry["file_name"]).replace("\\", "/")
    keypoints = np.array(entry.get("keypoints") or np.zeros((17, 3)), np.float64).reshape(17, 3)
    keypoints[:, 2] = keypoints[:, 2] > 0  # COCO's flag is 1 for a hidden keypoint and 2 for a visible one.
    bbox = np.array(entry["bbox"], np.float64).reshape(4)
    is_crowd = str(entry.get("iscrowd")).lower() in ("1", "true", "1.0")
    return Annotation(image, int(entry.get("id", default_id)), bbox, keypoints, is_crowd)


def _read_keypoints3d(entry: Entry, path: Path) -> Float[NDArray, "17 4"]:
    """Return an annotation's joints as x, y, z in metres and a confidence of 1. An unlabelled joint is all zeros."""
    keypoints3d = np.zeros((17, 4))
    stated = entry.get("keypoints_3d")
    if stated is None or stated == []:
        return keypoints3d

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


def _read_image_size(image_entry: Entry) -> tuple[float, float]:
    """Return an image's width and height in pixels, or zeros if it does not state them as numbers."""
    width = image_entry.get("width")
    height = image_entry.get("height")
    if isinstance(width, int | float) and isinstance(height, int | float) and 0 < width * height < np.inf:
        return width, height
    return 0, 0


def _sequence_columns(people: list[_Person], path: Path) -> dict[str, Any]:
    """Return the columns `sequence`, `track` and `frame`.

    The people of one video who share a `track_id`, or who have none, are one track. If two of them are in one
    frame, nothing tells who is who, so they stay stills of that sequence.
    """
    videos = [_read_video(person.image_entry, path) for person in people]
    frames = np.zeros(len(people), np.int64)
    rows_by_track = defaultdict(list)
    for row, (video, person) in enumerate(zip(videos, people, strict=True)):
        if video and person.image_entry.get("frame") is not None:
            frames[row] = _read_frame(person.image_entry, path)
            track_id = str(person.entry.get("track_id", "")).zfill(20)  # The zeros make numbers sort by their value.
            rows_by_track[video, track_id].append(row)

    tracks = np.full(len(people), NO_TRACK)
    for track, key in enumerate(sorted(rows_by_track)):
        rows = rows_by_track[key]
        has_one_row_per_frame = len(np.unique(frames[rows])) == len(rows)
        if has_one_row_per_frame:
            tracks[rows] = track
    return {"sequence": videos, "track": tracks, "frame": frames}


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
