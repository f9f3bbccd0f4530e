"""3DPW as downloaded: `sequenceFiles` and `imageFiles`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from cloaf.datasets.coco import laid_out_as
from cloaf.datasets.openpose import COCO_IN_OPENPOSE
from cloaf.datasets.records import GENDERS, SMPL_LABELS, Records, aspect_of, box_around
from cloaf.errors import InputError
from cloaf.io.bodies import gender_named
from cloaf.io.containers import as_text, read_container


def sequence_files(root: Path, split: str) -> list[Path]:
    for folder in (root / "sequenceFiles" / split, root / "sequenceFiles" / "sequenceFiles" / split):
        if files := sorted(path for path in folder.glob("*.pkl") if not path.name.startswith(".")):
            return files
    raise InputError(f"{root}: has no sequenceFiles/{split}/*.pkl; give the folder where 3DPW's archives were unpacked")


def _actors(path: Path) -> Iterator[Records]:
    content = read_container(path)
    with laid_out_as("a 3DPW sequence", path):
        name, cameras = as_text(content["sequence"]), np.asarray(content["cam_poses"])[:, :3, :3]
        for actor, world in enumerate(content["poses"]):
            poses, count = np.array(world, np.float64), len(world)
            valid = np.asarray(content["campose_valid"][actor]).astype(bool)
            known = np.isfinite(poses[:, :3]).all(1) & (np.linalg.det(np.nan_to_num(cameras)) > 0.5)
            poses[known, :3] = (
                Rotation.from_matrix(cameras[known]) * Rotation.from_rotvec(poses[known, :3])
            ).as_rotvec()
            poses[~known] = np.nan
            detected = np.asarray(content["poses2d"][actor]).reshape(count, 3, 18).swapaxes(1, 2)
            seen = detected[..., 2] > 0
            boxes = [
                box_around(points[mask, :2]) if mask.any() else np.zeros(3)
                for points, mask in zip(detected, seen, strict=True)
            ]
            records = Records.of(
                [f"{name}/image_{row:05d}.jpg" for row in range(count)],  # by row: `img_frame_ids` counts at 60 Hz
                boxes,
                SMPL_LABELS,
                keypoints2d=detected[:, COCO_IN_OPENPOSE[18]],
                pose=poses,
                betas=np.ravel(content["betas"][actor])[:10],
                gender=GENDERS.index(gender_named(as_text(content["genders"][actor])) or "?"),
                sequence=[name] * count,
                track=0,
                frame=np.arange(count),
                valid=valid,
                aspect=[aspect_of(points[mask, :2]) for points, mask in zip(detected, seen, strict=True)],
            )
            yield records.without(seen.sum(1) == 0, "has no 2D detection to take a box from")


def read_3dpw(files: list[Path]) -> Records:
    return Records.join([Records.of([], []), *(actor for path in files for actor in _actors(path))])
