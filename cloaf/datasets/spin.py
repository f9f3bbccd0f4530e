"""The npz files that SPIN's preprocessing writes."""

from pathlib import Path
from typing import Any

import numpy as np

from cloaf.datasets.coco import COCO_IN_SPIN24, SPIN_BOX_PIXELS, laid_out_as
from cloaf.datasets.openpose import COCO_IN_OPENPOSE
from cloaf.datasets.records import GENDERS, SMPL_LABELS, Records
from cloaf.errors import InputError
from cloaf.io.bodies import gender_named
from cloaf.io.containers import as_text, read_container


def read_spin(path: Path) -> Records:
    content = read_container(path)
    with laid_out_as("SPIN's npz", path):
        images = [as_text(name).replace("\\", "/") for name in content["imgname"]]
        count, scales = len(images), np.reshape(content["scale"], (len(images), -1)).max(1)
        if "body_pose" in content or np.median(scales) > 40:
            raise InputError(
                f"{path}: its boxes are in pixels, as in HMR2.0's npz; use SPIN's file or the dataset itself"
            )
        columns: dict[str, Any] = {}
        if "part" in content:
            columns["keypoints2d"] = np.reshape(content["part"], (count, 24, 3))[:, COCO_IN_SPIN24]
        elif "openpose" in content:
            columns["keypoints2d"] = np.reshape(content["openpose"], (count, 25, 3))[:, COCO_IN_OPENPOSE[25]]
        if "S" in content:
            columns["keypoints3d"] = np.reshape(content["S"], (count, 24, 4))[:, COCO_IN_SPIN24]
        if "pose" in content:
            columns |= {"pose": np.reshape(content["pose"], (count, 72)), "betas": content["shape"][:, :10]}
            columns["has_pose"] = np.ravel(content.get("has_smpl", 1)) > 0
        if "gender" in content:
            columns["gender"] = [GENDERS.index(gender_named(as_text(value)) or "?") for value in content["gender"]]
        boxes = np.c_[content["center"], SPIN_BOX_PIXELS * scales]
        return Records.of(images, boxes, SMPL_LABELS if "pose" in content else "", **columns, **_tracks(images))


def _tracks(images: list[str]) -> dict[str, Any]:
    """3DPW's rows go person by person, so a new one starts wherever the folder changes or the frame number falls."""
    folders, _, names = zip(*(image.rpartition("/") for image in images), strict=True)
    numbers = [name.removeprefix("image_").removesuffix(".jpg") for name in names]
    if not all(name.startswith("image_") and number.isdecimal() for name, number in zip(names, numbers, strict=True)):
        return {}
    frames, where = np.array(numbers, int), np.array(folders)
    starts = np.r_[False, (where[1:] != where[:-1]) | (np.diff(frames) <= 0)]
    return {"sequence": [folder.rpartition("/")[2] for folder in folders], "track": starts.cumsum(), "frame": frames}
