"""`kind: 3dpw`: 3DPW as it is downloaded. Each sequence is a pickle with one or two people, whom it calls actors."""

from pathlib import Path
from typing import Any, Literal

import numpy as np

from cloaf.datasets.boxes import aspect_of, box_around
from cloaf.datasets.kinds.base import FileDatasetSettings, expect_layout, gender_index, poses_in_camera_axes
from cloaf.datasets.records import SMPL_LABELS, Records
from cloaf.datasets.skeletons import keypoint_columns, known_skeleton
from cloaf.errors import InputError
from cloaf.io.containers import as_text, read_container


class ThreeDPWSettings(FileDatasetSettings):
    """`path` is the folder that holds `sequenceFiles` and `imageFiles`."""

    kind: Literal["3dpw"] = "3dpw"
    split: Literal["train", "validation", "test"] = "test"
    """In a config, the default is the split that the dataset's role names."""

    def identity(self) -> list[Any]:
        return [self.kind, self.path.resolve(), self.split]

    def image_folder(self) -> Path:
        return self.path / "imageFiles"

    def input_files(self) -> list[Path]:
        """Return the pickles of the split."""
        # Unpacking the archive into a folder of its own name nests that name twice.
        for folder in (self.path / "sequenceFiles", self.path / "sequenceFiles" / "sequenceFiles"):
            files = [file for file in (folder / self.split).glob("*.pkl") if not file.name.startswith(".")]
            if files:
                return sorted(files)
        raise InputError(
            f"{self.path}: has no sequenceFiles/{self.split}/*.pkl; give the folder where 3DPW's archives were unpacked"
        )

    def read(self) -> Records:
        """Return the frames of every actor, with one track for each."""
        tracks = [Records.of([], [])]  # Joining needs one table, even if no sequence has an actor.
        for file in self.input_files():
            sequence = read_container(file)
            with expect_layout("a 3DPW sequence", file):
                tracks += [_read_actor(sequence, actor) for actor in range(len(sequence["poses"]))]
        return Records.join(tracks)


def _read_actor(sequence: dict[str, Any], actor: int) -> Records:
    """Return one actor's frames. As in SPIN, a box surrounds the keypoints that OpenPose detected."""
    name = as_text(sequence["sequence"])
    world_to_camera = np.asarray(sequence["cam_poses"])[:, :3, :3]
    poses = poses_in_camera_axes(sequence["poses"][actor], world_to_camera)
    count = len(poses)

    keypoints = np.asarray(sequence["poses2d"][actor]).reshape(count, 3, 18).swapaxes(1, 2)
    is_detected = keypoints[..., 2] > 0
    detections = [points[mask, :2] for points, mask in zip(keypoints, is_detected, strict=True)]

    records = Records.of(
        # The images are numbered as the rows are. The file's `img_frame_ids` count at 60 Hz instead.
        image=[f"{name}/image_{row:05d}.jpg" for row in range(count)],
        box=[box_around(points) if len(points) else np.zeros(3) for points in detections],
        labelled_for=SMPL_LABELS,
        **keypoint_columns(known_skeleton("openpose18").pick(keypoints)),
        pose=poses,
        betas=np.ravel(sequence["betas"][actor])[:10],
        gender=gender_index(sequence["genders"][actor]),
        sequence=[name] * count,
        track=0,
        frame=np.arange(count),
        valid=np.asarray(sequence["campose_valid"][actor]).astype(bool),
        aspect=[aspect_of(points) for points in detections],
        intrinsics=sequence.get("cam_intrinsics", 0),
    )
    return records.without(is_detected.sum(axis=1) == 0, "has no 2D detection to take a box from")
