"""A folder of the user's own images, with OpenPose's keypoints or with no labels at all."""

from collections import Counter
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cloaf.datasets.coco import FEWEST_KEYPOINTS, laid_out_as
from cloaf.datasets.records import Records, box_around
from cloaf.errors import InputError
from cloaf.io.images import image_size, images_in
from cloaf.io.text import read_json

COCO_IN_OPENPOSE = {
    18: [0, 15, 14, 17, 16, 5, 2, 6, 3, 7, 4, 11, 8, 12, 9, 13, 10],
    25: [0, 16, 15, 18, 17, 5, 2, 6, 3, 7, 4, 12, 9, 13, 10, 14, 11],
}


def read_openpose(path: Path) -> list[NDArray]:
    """COCO keypoints (17, 3) of each person who has enough of them."""
    content = read_json(path)
    with laid_out_as("OpenPose's output, with 18 or 25 points", path):
        people = [
            np.array(p.get("pose_keypoints_2d") or p["pose_keypoints"], np.float64).reshape(-1, 3)
            for p in content["people"]
        ]
        people = [np.nan_to_num(points[COCO_IN_OPENPOSE[len(points)]]) for points in people]
    if any(0 < points[:, :2].max() <= 1 for points in people):
        raise InputError(f"{path}: its keypoints are scaled to [0, 1]; run OpenPose with `--keypoint_scale 0`")
    return [points for points in people if (points[:, 2] > 0).sum() >= FEWEST_KEYPOINTS]


def read_folder(folder: Path) -> Records:
    labels = {path.name: path for path in folder.rglob("*_keypoints.json")}
    skipped: Counter[str] = Counter()
    rows = []
    for path in images_in(folder):
        name, beside = path.relative_to(folder).as_posix(), path.with_name(f"{path.stem}_keypoints.json")
        elsewhere = labels.get(beside.name)  # in a folder of their own, as OpenPose writes them
        if label := beside if beside.exists() else elsewhere if elsewhere and not images_in(elsewhere.parent) else None:
            people = read_openpose(label)
            skipped["nobody was detected"] += not people
            rows += [(name, box_around(points[points[:, 2] > 0, :2]), points) for points in people]
            continue
        try:
            width, height = image_size(path)
        except InputError:
            width = height = 1  # counted with the corrupt images, once it is read
        rows.append((name, np.array([(width - 1) / 2, (height - 1) / 2, max(width, height)]), np.zeros((17, 3))))
    names, boxes, keypoints = zip(*rows, strict=True) if rows else ((), (), ())
    return Records.of(names, boxes, "", +skipped, keypoints2d=keypoints)
