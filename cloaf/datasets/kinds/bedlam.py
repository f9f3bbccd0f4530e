"""`kind: bedlam`: BEDLAM's training labels, which are an npz file for each scene, for SMPL-X or for SMPL."""

from pathlib import Path, PurePosixPath
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from cloaf.datasets.kinds.base import LabelFileSettings, expect_layout
from cloaf.datasets.kinds.spin import SPIN_BOX_PIXELS
from cloaf.datasets.records import SMPL_LABELS, SMPLX_LABELS, Records
from cloaf.datasets.skeletons import keypoint_columns, known_skeleton, model_skeleton
from cloaf.errors import InputError
from cloaf.io.containers import MAX_BYTES, as_text, read_container
from cloaf.io.folders import list_folder
from cloaf.io.text import existing_file

FAMILY_BY_POSE_WIDTH = {72: SMPL_LABELS, 165: SMPLX_LABELS}
SIDEWAYS_SCENES = ("closeup", "portrait")
"""A scene with one of these words in its name was rendered on its side, and its labels are for the turned picture."""
OPENPOSE_POINTS = 25


class BedlamSettings(LabelFileSettings):
    """`path` is `<scene>.npz`, or a folder of those. `images` holds each `<scene>/png`, or is that folder."""

    kind: Literal["bedlam"] = "bedlam"

    def input_files(self) -> list[Path]:
        """Return the scenes' files."""
        if not self.path.is_dir():
            return [existing_file(self.path, MAX_BYTES)]
        files = list_folder(self.path, {".npz"})
        if not files:
            raise InputError(f"{self.path}: holds no <scene>.npz; give BEDLAM's folder of training labels, or one file")
        return files

    def reading_keys(self) -> Any:
        """Return where each scene's images are, since the rows name them."""
        return [self.images.name, self.images.parent.name, [self._subfolder(file) for file in self.input_files()]]

    def read(self) -> Records:
        """Return a row for each person in each image of each scene."""
        scenes = []
        for file in self.input_files():
            content = read_container(file)
            with expect_layout("BEDLAM's npz", file):
                scenes.append(self._read_scene(content, file))
        if len({scene.labelled_for for scene in scenes}) > 1:
            raise InputError(f"{self.path}: holds labels for both SMPL and SMPL-X; keep them in separate folders")
        return scenes[0] if len(scenes) == 1 else Records.join(scenes)

    def _subfolder(self, file: Path) -> str:
        """Return the folder under `images` that a scene's names start from, with its slash."""
        candidates = (f"{file.stem}/png/", f"{file.stem}/")
        return next((name for name in candidates if (self.images / name).is_dir()), "")

    def _read_scene(self, content: dict[str, Any], file: Path) -> Records:
        """Return one scene's rows. Its `gender` is the actor's, while the labels are for the neutral model."""
        if "pose_cam" not in content and "imgname" in content:
            raise InputError(f"{file}: has no `pose_cam`, as BEDLAM's files do; try `kind: spin`")
        subfolder = self._subfolder(file)
        images = [subfolder + as_text(name).replace("\\", "/") for name in content["imgname"]]
        count = len(images)
        if not count:
            return Records.of([], [])
        poses = np.reshape(content["pose_cam"], (count, -1))
        if poses.shape[1] not in FAMILY_BY_POSE_WIDTH:
            raise InputError(f"{file}: `pose_cam` is {poses.shape[1]} wide; give SMPL's 72 values, or SMPL-X's 165")

        scene = f"{file.stem} {self.images.name} {self.images.parent.name}".lower()
        return Records.of(
            image=images,
            box=np.c_[content["center"], SPIN_BOX_PIXELS * np.reshape(content["scale"], count)],
            labelled_for=FAMILY_BY_POSE_WIDTH[poses.shape[1]],
            **keypoint_columns(_read_keypoints(np.asarray(content["gtkps"]), num_joints=poses.shape[1] // 3)),
            pose=poses,
            betas=np.reshape(content["shape"], (count, -1)),
            sequence=[str(PurePosixPath(image).parent) for image in images],
            intrinsics=content["cam_int"],
            quarter_turns=any(word in scene for word in SIDEWAYS_SCENES),
        )


def _read_keypoints(points: NDArray, num_joints: int) -> NDArray:
    """Return our keypoints (N, 25, 3) from `gtkps` (N, K, 3): a model's joints or, in BEDLAM2, first OpenPose's."""
    if points.shape[1] >= OPENPOSE_POINTS:
        # The pelvis lies between the hips. It is point 0 of a model, and point 8 of OpenPose's.
        model_offsets = points[:, 0, :2] - points[:, [1, 2], :2].mean(axis=1)
        openpose_offsets = points[:, 8, :2] - points[:, [9, 12], :2].mean(axis=1)
        if np.nanmedian(np.hypot(*openpose_offsets.T)) < np.nanmedian(np.hypot(*model_offsets.T)):
            return known_skeleton("openpose25").pick(points)
    return model_skeleton(points.shape[1], num_joints).pick(points)
