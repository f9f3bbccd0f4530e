"""The npz files that SPIN's preprocessing writes, and HMR2.0's."""

from pathlib import Path
from typing import Any

import numpy as np

from cloaf.body.skeleton import LIMB_KEYPOINTS
from cloaf.datasets.coco import COCO_IN_SPIN24, SPIN_BOX_PIXELS, laid_out_as
from cloaf.datasets.openpose import COCO_IN_OPENPOSE
from cloaf.datasets.records import GENDERS, SMPL_LABELS, Records
from cloaf.errors import InputError
from cloaf.io.bodies import gender_named
from cloaf.io.containers import as_text, read_container

_HMR2_KEYS = {"body_pose", *(f"{group}_keypoints_{axes}d" for group in ("body", "extra") for axes in (2, 3))}
_FACE = LIMB_KEYPOINTS.start


def read_npz(path: Path, in_pixels: bool = False) -> Records:
    """Either layout, told by its keys. A file of boxes alone is SPIN's, unless `in_pixels`."""
    content = read_container(path)
    with laid_out_as("SPIN's or HMR2.0's npz", path):
        images = [as_text(name).replace("\\", "/") for name in content["imgname"]]
        count, scales = len(images), np.reshape(content["scale"], (len(images), -1))
        if in_pixels or _HMR2_KEYS & set(content):
            if np.median(scales) < 10:
                raise InputError(f"{path}: its `scale` is not in pixels, as HMR2.0's is; multiply it by 200")
            columns = _hmr2_labels(content, count)
        elif np.median(scales) > 40:
            raise InputError(f"{path}: its boxes are in pixels, as in HMR2.0's npz; name it with `kind: hmr2`")
        else:
            columns, scales = _spin_labels(content, count), SPIN_BOX_PIXELS * scales
        if "gender" in content:
            columns["gender"] = [GENDERS.index(gender_named(as_text(value)) or "?") for value in content["gender"]]
        columns["aspect"] = scales[:, 0] / scales[:, -1].clip(1e-6)
        boxes, made_for = np.c_[content["center"], scales.max(1)], SMPL_LABELS if "pose" in columns else ""
        return Records.of(images, boxes, made_for, **columns, **_tracks(images))


def _spin_labels(content: dict[str, Any], count: int) -> dict[str, Any]:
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
    return columns


def _hmr2_labels(content: dict[str, Any], count: int) -> dict[str, Any]:
    """Its 19 extra joints are SPIN's first 19. The face is OpenPose's, as are 2D limbs that have no label."""

    def points(group: str, rows: int, axes: int) -> np.ndarray:
        shape = count, rows, axes + 1
        return np.reshape(content.get(f"{group}_keypoints_{axes}d", np.zeros(shape)), shape)

    columns: dict[str, Any] = {"extra_joints": points("extra", 19, 3)}
    for axes in (2, 3):
        found, limbs = points("body", 25, axes)[:, COCO_IN_OPENPOSE[25]], points("extra", 19, axes)
        limbs = limbs[:, COCO_IN_SPIN24[_FACE:]]
        unlabelled = (limbs[..., -1].max(1) <= 0) & (axes == 2)
        columns[f"keypoints{axes}d"] = np.where(unlabelled[:, None, None], found, np.hstack([found[:, :_FACE], limbs]))
    if "body_pose" in content and "betas" in content:
        columns |= {"pose": np.reshape(content["body_pose"], (count, 72)), "betas": content["betas"][:, :10]}
        columns["has_pose"] = (np.ravel(content.get("has_body_pose", 1)) > 0) & (
            np.ravel(content.get("has_betas", 1)) > 0
        )
    return columns


def _tracks(images: list[str]) -> dict[str, Any]:
    """3DPW's rows go person by person, so a new one starts wherever the folder changes or the frame number falls."""
    folders, _, names = zip(*(image.rpartition("/") for image in images), strict=True)
    numbers = [name.removeprefix("image_").removesuffix(".jpg") for name in names]
    if not all(name.startswith("image_") and number.isdecimal() for name, number in zip(names, numbers, strict=True)):
        return {}
    frames, where = np.array(numbers, int), np.array(folders)
    starts = np.r_[False, (where[1:] != where[:-1]) | (np.diff(frames) <= 0)]
    return {"sequence": [folder.rpartition("/")[2] for folder in folders], "track": starts.cumsum(), "frame": frames}
