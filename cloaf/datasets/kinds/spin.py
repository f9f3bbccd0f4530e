"""`kind: spin` and `kind: hmr2`: the npz files that SPIN's preprocessing writes, and HMR2.0's variant of them.

SPIN labels 24 joints. HMR2.0 labels OpenPose's 25, which it calls `body`, and SPIN's first 19, which it calls `extra`.
"""

from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import LIMB_KEYPOINTS, NUM_KEYPOINTS
from cloaf.datasets.kinds.base import LabelFileSettings, expect_layout, gender_index
from cloaf.datasets.records import SMPL_LABELS, Records, centred_intrinsics
from cloaf.datasets.skeletons import keypoint_columns, known_skeleton
from cloaf.errors import InputError
from cloaf.io.containers import as_text, read_container

SPIN24 = known_skeleton("spin24")
OPENPOSE25 = known_skeleton("openpose25")
SPIN_BOX_PIXELS = 200
"""SPIN's `scale` is a box's side in this unit. HMR2.0's is in pixels."""
# A median `scale` beyond these bounds is in the other layout's unit.
MAX_SPIN_SCALE = 40
MIN_HMR2_SCALE = 10
HMR2_KEYS = {"body_pose", "body_keypoints_2d", "body_keypoints_3d", "extra_keypoints_2d", "extra_keypoints_3d"}


class SpinSettings(LabelFileSettings):
    """`path` is a file such as `3dpw_test.npz`."""

    kind: Literal["spin", "hmr2"] = "spin"
    """A file with labels shows its layout by its keys. This decides for a file of boxes alone."""

    def read(self) -> Records:
        """Return the rows of the file, in whichever of the two layouts it is."""
        content = read_container(self.path)
        with expect_layout("SPIN's or HMR2.0's npz", self.path):
            if "pose_cam" in content and "pose" not in content:
                raise InputError(f"{self.path}: has its labels under BEDLAM's `pose_cam`; name it with `kind: bedlam`")
            is_hmr2 = self.kind == "hmr2" or not HMR2_KEYS.isdisjoint(content)
            return _read_npz(content, is_hmr2, self.path)


def _read_npz(content: dict[str, Any], is_hmr2: bool, path: Path) -> Records:
    """Return the rows of either layout, with whichever labels the file holds."""
    images = [as_text(name).replace("\\", "/") for name in content["imgname"]]
    count = len(images)
    sizes = _box_sizes(np.reshape(content["scale"], (count, -1)), is_hmr2, path)
    labels = _hmr2_labels(content, count) if is_hmr2 else _spin_labels(content, count)
    if "gender" in content:
        labels["gender"] = [gender_index(gender) for gender in content["gender"]]
    if "focal_l" in content:  # CLIFF's labels were fitted for a camera with this focal length.
        labels["intrinsics"] = centred_intrinsics(np.reshape(content["focal_l"], count))

    widths = sizes[:, 0]
    heights = sizes[:, -1]
    records = Records.of(
        image=images,
        box=np.c_[content["center"], sizes.max(axis=1)],
        labelled_for=SMPL_LABELS if "pose" in labels else "",
        aspect=widths / heights.clip(min=1e-6),
        **labels,
        **_sequence_columns(images),
    )
    if is_hmr2:
        records.coordinates = "stored"  # 4D-Humans reads its images with no regard to EXIF, and SPIN with it.
    return records


def _box_sizes(scales: NDArray, is_hmr2: bool, path: Path) -> NDArray:
    """Return the file's `scale` in pixels: (N, 1) sides of squares, or (N, 2) widths and heights."""
    if is_hmr2:
        if np.median(scales) < MIN_HMR2_SCALE:
            raise InputError(f"{path}: its `scale` is not in pixels, as HMR2.0's is; multiply it by 200")
        return scales
    if np.median(scales) > MAX_SPIN_SCALE:
        raise InputError(f"{path}: its boxes are in pixels, as in HMR2.0's npz; name it with `kind: hmr2`")
    return SPIN_BOX_PIXELS * scales


def _spin_labels(content: dict[str, Any], count: int) -> dict[str, Any]:
    """Return the columns that SPIN's file labels. OpenPose's detections stand in for 2D labels if it has none."""
    # The large arrays are taken out of the content, so that their memory is free before the table is made.
    columns: dict[str, Any] = {}
    if "part" in content:
        columns |= keypoint_columns(SPIN24.pick(np.reshape(content.pop("part"), (count, 24, 3))))
    elif "openpose" in content:
        columns |= keypoint_columns(OPENPOSE25.pick(np.reshape(content.pop("openpose"), (count, 25, 3))))
    if "S" in content:
        columns["keypoints3d"] = np.reshape(content.pop("S"), (count, 24, 4))[:, SPIN24.coco_rows]
    if "pose" in content:
        columns["pose"] = np.reshape(content["pose"], (count, 72))
        columns["betas"] = content["shape"][:, :10]
        columns["has_pose"] = _flags(content, "has_smpl")
    return columns


def _hmr2_labels(content: dict[str, Any], count: int) -> dict[str, Any]:
    """Return the columns that HMR2.0's file labels."""
    extra3d = _optional_array(content, "extra_keypoints_3d", (count, 19, 4))
    keypoints3d = _merge_keypoints(_optional_array(content, "body_keypoints_3d", (count, 25, 4)), extra3d)
    openpose2d = _optional_array(content, "body_keypoints_2d", (count, 25, 3))
    keypoints2d = _merge_keypoints(openpose2d, _optional_array(content, "extra_keypoints_2d", (count, 19, 3)))
    # In 2D, OpenPose's detections also stand in for a person who has no labelled limb.
    lacks_limbs = keypoints2d[:, LIMB_KEYPOINTS, 2].max(axis=1) <= 0
    keypoints2d[lacks_limbs] = OPENPOSE25.pick(openpose2d[lacks_limbs])

    columns = keypoint_columns(keypoints2d)
    columns |= {"keypoints3d": keypoints3d[:, :NUM_KEYPOINTS], "extra_joints": extra3d}
    if "body_pose" in content and "betas" in content:
        columns["pose"] = np.reshape(content["body_pose"], (count, 72))  # Despite its name, it includes the root.
        columns["betas"] = content["betas"][:, :10]
        columns["has_pose"] = _flags(content, "has_body_pose") & _flags(content, "has_betas")
    return columns


def _merge_keypoints(openpose: NDArray, extra: NDArray) -> NDArray:
    """Return our keypoints (N, 25, C): the face and feet from OpenPose's points, and the rest from the extra 19."""
    keypoints = OPENPOSE25.pick(openpose)
    is_extra = SPIN24.sources < extra.shape[1]
    keypoints[:, SPIN24.targets[is_extra]] = extra[:, SPIN24.sources[is_extra]]
    return keypoints


def _optional_array(content: dict[str, Any], key: str, shape: tuple[int, ...]) -> NDArray:
    """Take one of the file's arrays out of its content, in a shape, or return zeros if the file lacks it."""
    return np.reshape(content.pop(key), shape) if key in content else np.zeros(shape, np.float32)


def _flags(content: dict[str, Any], key: str) -> NDArray[np.bool_]:
    """Return one of the file's masks over the rows, or a single True if the file lacks it."""
    return np.ravel(content.get(key, 1)) > 0


def _sequence_columns(images: list[str]) -> dict[str, Any]:
    """Return the columns `sequence`, `track` and `frame` if the images have 3DPW's names, and otherwise none."""
    folders = []
    frames = []
    for image in images:
        folder, _, name = image.rpartition("/")
        number = name.removeprefix("image_").removesuffix(".jpg")
        if not (name.startswith("image_") and number.isdecimal()):
            return {}
        folders.append(folder)
        frames.append(int(number))

    # The rows go person by person, so a new track starts wherever the folder changes or the frame does not advance.
    folder_changes = np.array(folders[1:]) != np.array(folders[:-1])
    starts_track = np.r_[False, folder_changes | (np.diff(frames) <= 0)]
    sequences = [folder.rpartition("/")[2] for folder in folders]
    return {"sequence": sequences, "track": starts_track.cumsum(), "frame": frames}
