"""Denoising the motions in a pose file with the Pose-NDF prior: `cloaf denoise`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from cloaf import prior
from cloaf.body.model import Body
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.errors import InputError
from cloaf.export.options import Exports
from cloaf.export.writing import check_outputs
from cloaf.poses.options import Reading
from cloaf.poses.subjects import load_subject
from cloaf.progress import progress_bar
from cloaf.repair.motion.spans import consecutive_spans
from cloaf.repair.settings import RepairSettings
from cloaf.repair.untangle import untangle_motion
from cloaf.workflows.saving import Written, save_poses


def denoise_poses(
    path: str | Path,
    output: str | Path,
    *,
    occluded: Sequence[str] = (),
    strength: float = 1.0,
    weights: str | Path | None = None,
    settings: RepairSettings = RepairSettings(),
    reading: Reading = Reading(),
    exports: Exports = Exports(),
) -> Written:
    """Denoise a file's motions, fill in the joints that are NaN, repair what then collides, and write the result.

    Args:
        occluded: joints, such as `left_elbow`, to fill in throughout.
        strength: the factor on the prior's weight.
        weights: the prior's file; by default the shipped one.
    """
    check_outputs(exports, output)
    subject = load_subject(path, reading)
    file = subject.file
    pose_prior = prior.load(weights) if weights else prior.pretrained()
    body, poses, betas = subject.in_torch()
    _hide_joints(poses, occluded, body)

    every_row = np.ones(len(poses), bool)  # Rows that hold NaN stay in their motion, to be filled in.
    with progress_bar(len(poses), "denoise") as bar:
        for span in consecutive_spans(every_row, file.tracks, file.frames):
            has_observations = poses[span, : 3 * SHARED_JOINTS].isfinite().any()
            if has_observations:
                poses[span] = prior.denoise(pose_prior, poses[span], strength=strength)
            bar.update(len(span))

    with progress_bar(len(poses), "fix") as bar:
        repaired = untangle_motion(
            body, poses, betas, track_ids=file.tracks, frame_ids=file.frames, progress=bar.update, settings=settings
        )

    # Fingers that were NaN have been tested as flat, so the file must hold them flat too.
    was_filled_in = ~np.isfinite(file.poses) & repaired.poses.isfinite().numpy()
    file.poses[was_filled_in] = 0
    # The repair calls a row clean if the repair left it alone. In the file, clean means the same as in the input.
    differs_from_input = (repaired.poses.numpy() != subject.poses).any(axis=1)
    status = np.where(differs_from_input & (repaired.status == "clean"), "fixed", repaired.status)
    return save_poses(output, exports, subject, repaired.poses, status, settings)


def _hide_joints(poses: Tensor, names: Sequence[str], body: Body) -> None:
    """Mark the named joints as unobserved in all poses (N, D), in place. One NaN among a joint's values does that."""
    body_joints = body.joint_names[1:SHARED_JOINTS]  # The prior knows neither the root nor the fingers.
    for name in names:
        if name not in body_joints:
            raise InputError(f"--occluded names {name!r}, which is no joint; choose from {', '.join(body_joints)}")
        poses[:, 3 * body.joint_names.index(name)] = torch.nan
