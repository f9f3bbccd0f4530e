"""`kind: emdb`: EMDB as it is downloaded. Each sequence is a pickle with one person, beside a folder of its frames."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from cloaf.datasets.boxes import boxes_of
from cloaf.datasets.kinds.base import FileDatasetSettings, expect_layout, gender_index, poses_in_camera_axes
from cloaf.datasets.records import SMPL_LABELS, Records
from cloaf.datasets.skeletons import keypoint_columns, model_skeleton
from cloaf.errors import InputError
from cloaf.io.containers import as_text, read_container

SEQUENCE_PATTERNS = ("*/*/*_data.pkl", "*/*_data.pkl", "*_data.pkl")
"""These find the sequences from the root, from a participant's folder, and from a sequence's own."""


class EmdbSettings(FileDatasetSettings):
    """`path` is the folder that holds `P0` to `P9`, or one of those, or one sequence's."""

    kind: Literal["emdb"] = "emdb"
    split: Literal["emdb1", "emdb2", "all"] = "emdb1"
    """EMDB-1 is the one that poses are scored on."""

    def identity(self) -> list[Any]:
        return [self.kind, self.path.resolve(), self.split]

    def image_folder(self) -> Path:
        return self.path

    def input_files(self) -> list[Path]:
        """Return every sequence's pickle, since only its content tells its split."""
        files = [file for pattern in SEQUENCE_PATTERNS for file in self.path.glob(pattern)]
        files = sorted(file for file in files if not file.name.startswith("."))
        if not files:
            raise InputError(f"{self.path}: has no P*/<sequence>/*_data.pkl; give the folder where EMDB was unpacked")
        return files

    def read(self) -> Records:
        """Return every frame of the split, with one track for each sequence. A masked frame is not `valid`."""
        tracks = []
        for file in self.input_files():
            sequence = read_container(file)
            with expect_layout("an EMDB sequence", file):
                if self.split == "all" or sequence[self.split]:
                    tracks.append(_read_sequence(sequence, file.parent.relative_to(self.path) / "images"))
        if not tracks:
            raise InputError(f"{self.path}: has no sequence of `{self.split}`; set `split: all` to use the others")
        return replace(Records.join(tracks), invalid_reason="frame is masked")


def _read_sequence(sequence: dict[str, Any], images: Path) -> Records:
    """Return one sequence's frames, whose files are in the folder `images`."""
    smpl = sequence["smpl"]
    camera = sequence["camera"]
    world_poses = np.c_[smpl["poses_root"], smpl["poses_body"]]
    count = len(world_poses)
    poses = poses_in_camera_axes(world_poses, np.asarray(camera["extrinsics"])[:, :3, :3])
    size = np.array([camera["width"], camera["height"]], float)

    corners = np.array(sequence["bboxes"]["bboxes"], float).reshape(count, 4)
    rectangles = np.c_[corners[:, :2], corners[:, 2:] - corners[:, :2]]
    is_valid = np.ravel(sequence["good_frames_mask"]).astype(bool) & (rectangles[:, 2:] > 0).all(axis=1)
    is_valid[np.array(sequence["bboxes"].get("invalid_idxs", []), int)] = False

    pixels = np.reshape(sequence["kp2d"], (count, -1, 2))
    confidences = np.ones(pixels.shape[:2])
    keypoints = model_skeleton(pixels.shape[1]).pick(np.dstack([pixels, confidences]))
    # A masked frame keeps its row, so that a file of predictions may cover every frame. It needs finite values.
    rectangles[~is_valid] = np.r_[0, 0, size]
    keypoints[~is_valid] = 0
    poses[~is_valid] = np.nan_to_num(poses[~is_valid])

    boxes, aspects = boxes_of(rectangles)
    return Records.of(
        image=[(images / f"{row:05d}.jpg").as_posix() for row in range(count)],
        box=boxes,
        labelled_for=SMPL_LABELS,
        **keypoint_columns(keypoints),
        pose=poses,
        betas=np.ravel(smpl["betas"])[:10],
        gender=gender_index(sequence["gender"]),
        sequence=[as_text(sequence["name"])] * count,
        track=0,
        frame=np.arange(count),
        valid=is_valid,
        aspect=aspects,
        intrinsics=camera["intrinsics"],
        image_size=size,
    )
