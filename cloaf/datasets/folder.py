"""A folder of the user's own images, with OpenPose's keypoints or with no labels at all."""

from collections import Counter
from pathlib import Path

import numpy as np

from cloaf.datasets.openpose import read_openpose
from cloaf.datasets.records import Records, aspect_of, box_around, image_centre
from cloaf.errors import InputError
from cloaf.io.images import image_size, images_in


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
            for points in people:
                seen = points[points[:, 2] > 0, :2]
                rows.append((name, box_around(seen), aspect_of(seen), points))
            continue
        try:
            width, height = image_size(path)
        except InputError:
            width = height = 1  # counted with the corrupt images, once it is read
        whole = np.r_[image_centre(np.array([width, height])), max(width, height)]
        rows.append((name, whole, width / height, np.zeros((17, 3))))
    names, boxes, aspects, keypoints = zip(*rows, strict=True) if rows else ((), (), (), ())
    return Records.of(names, boxes, "", +skipped, keypoints2d=keypoints, aspect=aspects)
