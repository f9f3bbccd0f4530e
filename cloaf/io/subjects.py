"""Putting a pose file on a body: which model, which betas, and which fingers and face."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.errors import InputError
from cloaf.io.bodies import chosen_path, load_body, open_families
from cloaf.io.pose_fields import PoseFile
from cloaf.io.poses import read_poses

log = logging.getLogger(__name__)
UP_AXES = {"y": (0, 1, 0), "z": (0, 0, 1), "-y": (0, -1, 0)}


@dataclass
class Subject:
    """A pose file, and the poses and betas that stand for it on a body."""

    file: PoseFile
    body: Body
    poses: Tensor
    betas: Tensor
    """(N, B). On SMPL-X the expression follows the shape."""
    ignores_betas: bool = False

    def adopt(self, poses: Tensor) -> None:
        """Take over repaired poses. Only the body's joints are written back, so the fingers stay as in the file."""
        self.poses = poses
        self.file.poses[:, : 3 * SHARED_JOINTS] = poses[:, : 3 * SHARED_JOINTS].numpy()

    def to_y_up(self) -> Rotation:
        """From the file's axes to +y up. Where the file does not say, up is where the body mostly points."""
        up = self.file.up
        if up is None:
            roots = self.file.poses[np.isfinite(self.file.poses[:, :3]).all(1), :3].clip(-1e4, 1e4)
            spine = Rotation.from_rotvec(roots).apply([0, 1, 0]).mean(0) if len(roots) else np.array([0, 1, 0])
            up = max(UP_AXES, key=lambda name: float(spine @ UP_AXES[name]))
        return Rotation.from_euler("x", {"y": 0, "z": -90, "-y": 180}[up], degrees=True)


def load_subject(
    path: Path,
    body_path: Path | None,
    gender: str | None = None,
    *,
    relaxed_hands: bool = False,
    quiet: bool = False,
    family: str | None = None,
) -> Subject:
    file = read_poses(path)
    body = load_body(body_path, gender=gender or file.gender or "neutral", family=family or file.family)
    betas = np.broadcast_to(file.betas, (len(file.poses), file.betas.shape[-1]))
    ignores = False
    if chosen_path(body_path) is None and file.body_id not in open_families():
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
    poses = with_fingers(path, file, body, relaxed_hands)
    shapes = torch.tensor(betas)
    if body.num_shapes < body.num_betas:
        shapes = body.with_expression(shapes, None if file.expression is None else torch.tensor(file.expression))
    return Subject(file, body, torch.tensor(poses), shapes, ignores)


def with_fingers(path: Path, file: PoseFile, body: Body, relaxed: bool) -> NDArray:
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
