"""`kind: coco`: keypoints in COCO's layout, with any skeleton. A file that is a list is read by `lists.py`."""

from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.datasets.kinds.base import CategorySettings, LabelFileSettings, expect_layout
from cloaf.datasets.kinds.coco_additions import Annotation, Entry, intrinsics_of, keypoints3d_of, with_sequences
from cloaf.datasets.kinds.lists import read_keypoints, read_list, read_rectangle
from cloaf.datasets.people import (
    NO_KEYPOINTS,
    NOT_A_PERSON,
    TOO_FEW_KEYPOINTS,
    LabelOptions,
    PeopleTable,
    lacks_keypoints,
)
from cloaf.datasets.records import Records
from cloaf.errors import InputError
from cloaf.io.text import read_json

UNUSED_KEYS = ("segmentation", "face_kpts", "lefthand_kpts", "righthand_kpts")
OTHER_KINDS = {"data": "coco-eft", "people": "folder"}
"""The kind of dataset that a file with one of these keys belongs to."""
MAX_ID = 2**63


class CocoSettings(CategorySettings, LabelFileSettings):
    """`path` is a file such as `person_keypoints_val2017.json`."""

    kind: Literal["coco"] = "coco"

    def read(self) -> Records:
        return read_coco(self.path, self.label_options())


class _Category(NamedTuple):
    """One entry of the file's `categories`."""

    name: str
    is_person: bool
    keypoint_names: tuple[str, ...]


def read_coco(path: Path, options: LabelOptions, with_additions: bool = True) -> Records:
    """Return the people who are no crowd, and who have enough keypoints in 2D or in 3D.

    Args:
        with_additions: whether to read `keypoints_3d` and the videos, which cloaf adds to COCO's keys.
    """
    if path.suffix.lower() == ".npz":
        raise InputError(f"{path}: is an npz file, and not COCO's JSON; name it with `kind: spin` or `kind: bedlam`")
    content = read_json(path, _compact)
    people = PeopleTable(path, options)
    if isinstance(content, list):
        return read_list(content, people)
    for key, kind in OTHER_KINDS.items():
        if isinstance(content, dict) and key in content and "annotations" not in content:
            raise InputError(f"{path}: has `{key}` in place of COCO's `annotations`; try `kind: {kind}`")

    with expect_layout("COCO annotations", path):
        annotations = _add_people(content, people)
        columns = {
            "annotation": [annotation.id for annotation in annotations],
            "image_size": [_stated_size(annotation.image) for annotation in annotations],
            "intrinsics": intrinsics_of(annotations, path, is_optional=not with_additions),
        }
        if not with_additions:
            return people.usable_records(**columns)
        records = people.records(**columns, keypoints3d=keypoints3d_of(annotations, path))
        is_unlabelled = lacks_keypoints(records)
        kept = [annotations[row] for row in np.flatnonzero(~is_unlabelled)]
        return with_sequences(records.without(is_unlabelled, TOO_FEW_KEYPOINTS), kept, path)


def _compact(entry: Entry) -> Entry:
    """Shrink an annotation as it is parsed. Polygons, and lists of Python floats, would take most of the memory."""
    if "image_id" not in entry:
        return entry
    for key in UNUSED_KEYS:
        entry.pop(key, None)
    if isinstance(entry.get("keypoints"), list):
        with suppress(TypeError, ValueError, OverflowError):  # It is reported when the annotation is read.
            entry["keypoints"] = np.array(entry["keypoints"], np.float32)
    return entry


def _add_people(content: Entry, people: PeopleTable) -> list[Annotation]:
    """Add the people in the file's order, and return their entries. One without an id gets its number among them."""
    path = people.path
    images = _images_by_id(content["images"], path)
    categories = _categories_by_id(content.get("categories") or [], people.options)
    # Annotations may lack a category, or have one that the file does not list.
    usual = next((category for category in categories.values() if category.is_person), _Category("", True, ()))
    annotations = []
    number = 0
    for position, entry in enumerate(content["annotations"]):
        if not isinstance(entry, dict) or "image_id" not in entry:
            raise InputError(f"{path}: entry {position} of `annotations` has no `image_id`; give its image's `id`")
        category = usual
        if categories and "category_id" in entry:
            category_id = _id_text(entry["category_id"])
            category = categories.get(category_id) or _Category(category_id, people.options.is_person(category_id), ())
        if not category.is_person:
            _skip_other_category(entry, category, people)
            continue

        record = f"annotation {entry.get('id', number)}"
        image = images.get(_id_text(entry["image_id"]))
        if image is None:
            raise InputError(f"{path}: {record} is in image {entry['image_id']!r}, which `images` lacks; add it there")
        if str(entry.get("iscrowd")).lower() in ("1", "true", "1.0"):
            people.skipped["is a crowd"] += 1
        else:
            keypoints = read_keypoints(entry, record, people, category.keypoint_names)
            people.add(str(image["file_name"]), keypoints, read_rectangle(entry, "bbox", record, path))
            annotations.append(Annotation(_annotation_id(entry.get("id", number)), entry, image))
        number += 1
    return annotations


def _skip_other_category(entry: Entry, category: _Category, people: PeopleTable) -> None:
    """Count an annotation that is not known to be a person. It may be one only if it has keypoints."""
    keypoints: NDArray = entry.get("keypoints", NO_KEYPOINTS)
    if isinstance(keypoints, np.ndarray) and keypoints.any():
        people.skip_category(category.name)
    else:
        people.skipped[NOT_A_PERSON] += 1


def _id_text(value: Any) -> str:
    """Return an id as text. Exports spell the same one as 7, "7" and 7.0."""
    return str(value).strip().removesuffix(".0")


def _annotation_id(value: Any) -> int:
    """Return an annotation's id, or -1 if it is no whole number, as a UUID is not."""
    text = _id_text(value)
    return int(text) if text.isdecimal() and len(text) < 20 and int(text) < MAX_ID else -1


def _images_by_id(entries: list[Entry], path: Path) -> dict[str, Entry]:
    """Return the file's `images` by their ids."""
    images: dict[str, Entry] = {}
    for position, entry in enumerate(entries):
        for key in ("id", "file_name"):
            if not isinstance(entry, dict) or entry.get(key) is None:
                raise InputError(f"{path}: entry {position} of `images` has no `{key}`; give every image one")
        first = images.setdefault(_id_text(entry["id"]), entry)
        if first["file_name"] != entry["file_name"]:
            raise InputError(
                f"{path}: {first['file_name']} and {entry['file_name']} both have the id {entry['id']!r}; "
                "give each image its own, as files that were merged need"
            )
    return images


def _categories_by_id(entries: list[Entry], options: LabelOptions) -> dict[str, _Category]:
    """Return the file's categories. If none has a name for people, they are those with keypoints, or else all."""
    categories = {}
    for entry in entries:
        category_id = _id_text(entry["id"])
        is_person = options.is_person(category_id, entry.get("name"), entry.get("supercategory"))
        names = tuple(str(name) for name in entry.get("keypoints") or ())
        categories[category_id] = _Category(str(entry.get("name", category_id)), is_person, names)

    if options.categories is None and not any(category.is_person for category in categories.values()):
        any_has_keypoints = any(category.keypoint_names for category in categories.values())
        for category_id, category in categories.items():
            is_person = bool(category.keypoint_names) or not any_has_keypoints
            categories[category_id] = category._replace(is_person=is_person)
    return categories


def _stated_size(image: Entry) -> tuple[float, float]:
    """Return an image's width and height in pixels, or zeros if it does not state them as numbers."""
    try:
        width = float(image["width"])
        height = float(image["height"])
    except (KeyError, TypeError, ValueError, OverflowError):
        return 0, 0
    return (width, height) if 1 < width < np.inf and 1 < height < np.inf else (0, 0)
