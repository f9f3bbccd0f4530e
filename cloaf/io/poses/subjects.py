"""Putting a pose file on a body: which model, which betas, and which fingers and face."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.collision.rows import Rows
from cloaf.errors import InputError
from cloaf.io.bodies import chosen_path, open_families, read_body
from cloaf.io.options import Reading
from cloaf.io.poses.fields import PoseFile
from cloaf.io.poses.files import read_poses

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation
    from torch import Tensor

    from cloaf.body.model import Body

log = logging.getLogger(__name__)
UP_AXES = {"y": (0, 1, 0), "z": (0, 0, 1), "-y": (0, -1, 0)}


@dataclass
class Subject:
    """A pose file, and the poses and betas that stand for it on a body."""

    file: PoseFile
    arrays: BodyArrays
    poses: NDArray
    betas: NDArray
    """(N, B). On SMPL-X the expression follows the shape."""
    ignores_betas: bool = False

    def in_torch(self) -> tuple["Body", "Tensor", "Tensor"]:
        """The body, and copies of the poses and the betas."""
        import torch

        from cloaf.body.model import Body

        return Body.of(self.arrays), torch.tensor(self.poses), torch.tensor(self.betas)

    def rows(self) -> Rows:
        return Rows(self.arrays, self.poses, self.betas)

    def adopt(self, poses: NDArray) -> None:
        """Take over repaired poses. Only the body's joints are written back, so the fingers stay as in the file."""
        self.poses = poses
        self.file.poses[:, : 3 * SHARED_JOINTS] = poses[:, : 3 * SHARED_JOINTS]

    def to_y_up(self) -> "Rotation":
        """From the file's axes to +y up. Where the file does not say, up is where the body mostly points."""
        from scipy.spatial.transform import Rotation

        up = self.file.up
        if up is None:
            roots = self.file.poses[np.isfinite(self.file.poses[:, :3]).all(1), :3].clip(-1e4, 1e4)
            spine = Rotation.from_rotvec(roots).apply([0, 1, 0]).mean(0) if len(roots) else np.array([0, 1, 0])
            up = max(UP_AXES, key=lambda name: float(spine @ UP_AXES[name]))
        return Rotation.from_euler("x", {"y": 0, "z": -90, "-y": 180}[up], degrees=True)


def load_subject(
    path: str | Path,
    reading: Reading | None = None,
    *,
    quiet: bool = False,
    family: str | None = None,
    swap: Callable[[BodyArrays], BodyArrays] = lambda body: body,
) -> Subject:
    """`family` is the model to prefer in a folder, and `swap` may put another body in the place of the one found."""
    file, reading = read_poses(path), reading or Reading()
    body = swap(read_body(reading.body, reading.gender or file.gender or "neutral", family or file.family))
    file.up = "-y" if reading.up == "camera" else reading.up or file.up
    betas = np.broadcast_to(file.betas, (len(file.poses), file.betas.shape[-1]))
    ignores = False
    if chosen_path(reading.body) is None and file.body_id not in open_families():
        ignores, betas = bool(betas.any()), betas[:, :0]
        if ignores and not quiet:
            log.warning(
                "%s: its betas were made for another model, so the open body's mean shape is used; "
                "pass --body to use your own model",
                path,
            )
    else:
        if file.body_id not in (None, body.mesh_id, *(open_families() if body.is_open else ())) and not quiet:
            log.warning(
                "%s: its betas were made for another body than %s, and are applied as they are", path, body.name
            )
        file.body_id = body.mesh_id
    if body.num_shapes < body.num_betas and file.expression is not None:
        shapes = np.pad(betas, ((0, 0), (0, body.num_shapes)))[:, : body.num_shapes]
        betas = np.c_[shapes, file.expression][:, : body.num_betas]
    else:
        betas = betas[:, : body.num_shapes]
    return Subject(file, body, with_fingers(path, file, body, reading.relaxed_hands).copy(), betas, ignores)


def with_fingers(path: str | Path, file: PoseFile, body: BodyArrays, relaxed: bool) -> NDArray:
    if body.num_joints == 24 or file.poses.shape[1] != 3 * body.num_joints:
        return file.poses
    if file.hand_codes is not None and body.is_open:
        log.warning("%s: its hands are PCA codes of another model, so the fingers are left at rest", path)
    elif file.hand_codes is not None:
        count = file.hand_codes.shape[-1]
        if body.hand_components is None or body.hand_mean is None or body.hand_components.shape[1] < count:
            raise InputError(
                f"{path}: its hands are {count} PCA codes, which {body.name} cannot decode; use SMPL-X as downloaded"
            )
        hands = np.einsum("nsc,sck->nsk", file.hand_codes, body.hand_components[:, :count]) + body.hand_mean
        file.poses[:, -90:] = hands.reshape(-1, 90)
    elif body.hand_mean is not None and relaxed:
        return np.c_[file.poses[:, :-90], file.poses[:, -90:] + body.hand_mean.ravel()].astype(file.poses.dtype)
    elif body.hand_mean is not None and file.split_hands:
        log.warning(
            "%s: taking its fingers as relative to flat hands; pass --relaxed-hands if flat_hand_mean was off", path
        )
    return file.poses
