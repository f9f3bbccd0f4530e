"""Small label files with their pictures. Every keypoint has a place of its own, so that a mix-up shows."""

import json

import numpy as np
from PIL import Image
from pydantic import TypeAdapter

from cloaf.datasets.catalogue import DatasetSettings
from cloaf.datasets.indexing import index_dataset

SIZE = (200, 120)
BBOX = [95.0, 8.0, 52.0, 104.0]
CENTRE_X = 120
# Of someone who faces the camera: how far a part's left side is to the viewer's right, and its y.
PAIRED = {
    "eye": (2, 14), "ear": (5, 16), "shoulder": (12, 30), "elbow": (18, 46), "wrist": (23, 60), "hip": (8, 62),
    "knee": (9, 84), "ankle": (10, 104), "big_toe": (11, 110), "small_toe": (15, 109), "heel": (7, 107),
}  # fmt: skip
PLACES = {"nose": (CENTRE_X, 18), "neck": (CENTRE_X, 25), "head_top": (CENTRE_X, 9)}
for part, (offset, y) in PAIRED.items():
    PLACES[f"left_{part}"] = (CENTRE_X + offset, y)
    PLACES[f"right_{part}"] = (CENTRE_X - offset, y + 1)
COCO = ["nose", *(f"{side}_{part}" for part in list(PAIRED)[:8] for side in ("left", "right"))]
FEET = [f"{side}_{part}" for side in ("left", "right") for part in list(PAIRED)[8:]]
ALL = [*COCO, *FEET, "neck", "head_top"]


def points(names, flag=2):
    """A point that we do not use lies in the picture's corner."""
    return np.array([[*PLACES.get(name, (3, 3)), flag] for name in names], float)


def expected(names):
    return np.array([[*PLACES[name], 1] if name in names else [0, 0, 0] for name in ALL], float)


def keypoints_of(records):
    return np.concatenate([records.keypoints2d, records.extra_keypoints2d], axis=1)


def write_json(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content, default=lambda value: value.tolist()))
    return path


def write_picture(path, size=SIZE, orientation=None, dot=None):
    """`size` and `dot` are in the stored pixels."""
    picture = Image.new("RGB", size)
    if dot is not None:
        picture.paste("white", (dot[0] - 1, dot[1] - 1, dot[0] + 2, dot[1] + 2))
    exif = Image.Exif()
    if orientation:
        exif[0x0112] = orientation
    path.parent.mkdir(parents=True, exist_ok=True)
    picture.save(path, exif=exif)
    return path


def coco_content(names=COCO, count=1, file_names=None):
    person = {"category_id": 1, "bbox": BBOX, "keypoints": points(names).ravel().tolist()}
    return {
        "images": [{"id": k, "file_name": f"{k}.png", "width": SIZE[0], "height": SIZE[1]} for k in range(count)],
        "annotations": [person | {"id": 10 + k, "image_id": k} for k in range(count)],
        "categories": [{"id": 1, "name": "person", "keypoints": names if file_names is None else file_names}],
    }


def source(**settings):
    return TypeAdapter(DatasetSettings).validate_python(settings)


def open_coco(folder, content, **keys):
    """Pictures that are not there yet are written, at `SIZE`."""
    for image in content["images"] if isinstance(content, dict) else ():
        if not (folder / image["file_name"]).exists():
            write_picture(folder / image["file_name"])
    path = write_json(folder / "labels.json", content)
    return index_dataset(source(kind="coco", path=path, images=folder, **keys))
