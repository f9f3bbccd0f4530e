"""`kind: coco-eft`: the SMPL fits that EFT made for COCO's people. `cloaf infer` writes its labels in this layout too.

A fit's keypoints are SPIN's 49, which are OpenPose's 25 followed by SPIN's own 24. People who have keypoints and no fit
are listed under `keypoints_only`, a key that EFT's own code passes over.
"""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import SHOULDER_KEYPOINTS
from cloaf.datasets.kinds.base import LabelFileSettings, expect_layout, is_rotation
from cloaf.datasets.kinds.spin import SPIN24, SPIN_BOX_PIXELS
from cloaf.datasets.openpose import COCO_IN_OPENPOSE
from cloaf.datasets.records import SMPL_LABELS, Records, text_of
from cloaf.datasets.skeletons import keypoint_columns
from cloaf.errors import InputError
from cloaf.io.text import read_json, write_json

VERSION = 1
"""The version of the keys that cloaf adds under `meta`."""
COCO_IN_SPIN49 = 25 + np.array(SPIN24.coco_rows)
OPENPOSE_NECK = 1
MATRICES_PER_CHUNK = 50_000
"""COCO-EFT has about two million rotation matrices. Converting them in chunks bounds the memory."""


class EftSettings(LabelFileSettings):
    """`path` is a file such as `COCO2014-All-ver01.json`. `images` holds `train2014`, or is that folder."""

    kind: Literal["coco-eft"] = "coco-eft"

    def read(self) -> Records:
        return read_eft(self.path)


class _Fit(NamedTuple):
    """One person, with the shapes and units of a row of `Records`, but with rotation matrices (24, 3, 3)."""

    image: str
    box: tuple[float, ...]
    keypoints2d: NDArray
    """(24, 3) SPIN's own."""
    rotations: NDArray
    """It is empty for a person who has keypoints only."""
    betas: NDArray
    annotation: int


def read_eft(path: Path) -> Records:
    """Return the people who have a fit, and then those with keypoints only.

    A pose is NaN where the file's matrices are not rotations.
    """
    content = read_json(path, partial(_parse_fit, path=path))
    with expect_layout("COCO-EFT", path):
        if "annotations" in content and "data" not in content:
            raise InputError(f"{path}: has COCO's `annotations` in place of EFT's `data`; name it with `kind: coco`")
        meta = content.get("meta")
        if not isinstance(meta, dict):
            meta = {}
        if meta.get("cloaf_version", VERSION) != VERSION:
            raise InputError(f"{path}: was written by a newer cloaf; upgrade")

        fits = [entry for entry in content["data"] if isinstance(entry, _Fit)]
        skipped = Counter({"has no fit": len(content["data"]) - len(fits)})
        people = fits + [_read_person(entry) for entry in content.get("keypoints_only", [])]
        spin_keypoints = np.reshape([person.keypoints2d for person in people], (-1, 24, 3))
        records = Records.of(
            image=[person.image for person in people],
            box=[person.box for person in people],
            labelled_for=str(meta.get("cloaf_body", SMPL_LABELS)) if fits else "",
            skipped=+skipped,  # The plus drops a count of zero.
            **keypoint_columns(SPIN24.pick(spin_keypoints)),
            betas=[person.betas for person in people],
            has_pose=np.arange(len(people)) < len(fits),
            root_in_crop=True,
            annotation=[person.annotation for person in people],
        )
        if fits:
            matrices = np.concatenate([fit.rotations for fit in fits])
            records.pose[: len(fits)] = _to_rotvecs(matrices).reshape(-1, 72)
        return records


def _parse_fit(entry: dict[str, Any], path: Path) -> _Fit | dict[str, Any]:
    """Return a JSON object as a fit if it is one, and otherwise unchanged.

    The parser calls this on each object, because as lists of Python floats the fits take twenty times the memory.
    """
    if "parm_pose" not in entry:
        return entry
    with expect_layout("COCO-EFT", path, f"the fit for {entry.get('imageName')}"):
        return _read_person(entry)


def _read_person(entry: dict[str, Any]) -> _Fit:
    """Return one person of the file, with or without a fit."""
    keypoints = _array(entry["gt_keypoint_2d"], 49, 3)[25:].copy()
    centre = [float(value) for value in np.ravel(entry["bbox_center"])]
    side = SPIN_BOX_PIXELS * float(np.ravel(entry["bbox_scale"])[0])
    has_fit = "parm_pose" in entry
    rotations = _array(entry["parm_pose"], 24, 3, 3) if has_fit else np.zeros((0, 3, 3))
    betas = _array(entry["parm_shape"], 10) if has_fit else np.zeros(10, np.float32)
    annotation = int(np.ravel(entry.get("annotId") or -1)[0])
    return _Fit(str(entry["imageName"]), (*centre, side), keypoints, rotations, betas, annotation)


def _array(values: Any, *shape: int) -> NDArray[np.float32]:
    """Return JSON's numbers in a shape. It is a copy, because a view would keep a second array alive for each fit."""
    return np.array(values, np.float32).reshape(shape).copy()


def _to_rotvecs(matrices: NDArray) -> NDArray[np.float32]:
    """Return matrices (M, 3, 3) as axis-angle rows (M, 3), which are NaN for those that are not rotations."""
    from scipy.spatial.transform import Rotation  # It is slow to import, and `infer` starts without it.

    rotvecs = np.full((len(matrices), 3), np.nan, np.float32)
    num_chunks = 1 + len(matrices) // MATRICES_PER_CHUNK
    for rows in np.array_split(np.flatnonzero(is_rotation(matrices)), num_chunks):
        rotvecs[rows] = Rotation.from_matrix(matrices[rows]).as_rotvec()
    return rotvecs


def write_eft(path: Path, records: Records, cameras: NDArray) -> None:
    """Write labels in COCO-EFT's layout.

    Args:
        cameras: (N, 3) weak-perspective cameras (s, tx, ty) that project X to s (X + t), as a regressor's do.
    """
    meta = {"cloaf_version": VERSION, "cloaf_body": records.labelled_for, "labels": "model-labelled"}
    fitted_rows = np.flatnonzero(records.has_pose).tolist()
    fits = [_labels_entry(records, row) | _fit_entry(records, row, cameras[row]) for row in fitted_rows]
    content = {"ver": 0.1, "meta": meta, "data": fits}
    if not records.has_pose.all():
        other_rows = np.flatnonzero(~records.has_pose).tolist()
        content["keypoints_only"] = [_labels_entry(records, row) for row in other_rows]
    write_json(path, content, indent=None)


def _labels_entry(records: Records, row: int) -> dict[str, Any]:
    """Return the keys for one person's image, box and keypoints."""
    is_labelled = records.keypoints2d[row, :, 2] > 0
    keypoints = np.zeros((49, 3))
    keypoints[COCO_IN_SPIN49, :2] = records.keypoints2d[row, :, :2]
    keypoints[COCO_IN_SPIN49, 2] = is_labelled

    # OpenPose's 18 are COCO's 17 and a neck, which is the middle of the shoulders.
    validity = np.zeros(18, int)
    validity[COCO_IN_OPENPOSE[18]] = is_labelled
    validity[OPENPOSE_NECK] = is_labelled[SHOULDER_KEYPOINTS].all()

    return {
        "imageName": text_of(records.image[row]),
        "annotId": max(0, int(records.annotation[row])),
        "bbox_center": records.box[row, :2].tolist(),
        "bbox_scale": float(records.box[row, 2]) / SPIN_BOX_PIXELS,
        "gt_keypoint_2d": keypoints.tolist(),
        "joint_validity_openpose18": validity.tolist(),
    }


def _fit_entry(records: Records, row: int, camera: NDArray) -> dict[str, Any]:
    """Return the keys for one person's pose, shape and camera."""
    from scipy.spatial.transform import Rotation

    scale, shift_x, shift_y = camera.tolist()
    return {
        "parm_pose": Rotation.from_rotvec(records.pose[row].reshape(24, 3)).as_matrix().tolist(),
        "parm_shape": records.betas[row].tolist(),
        "parm_cam": [scale, scale * shift_x, scale * shift_y],  # EFT's camera projects X to s X + t.
        "smpltype": "smpl",
    }
