"""Giving a file of joint positions its poses, translations and shapes, by inverse kinematics."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.kinematics import fit_joints
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.poses.record import PoseFile

NUM_BETAS = 10


def fit_positions(file: PoseFile, bodies: Sequence[BodyArrays], body_index: NDArray) -> NDArray:
    """Fit the file's poses, translations and betas in place, and return each row's mean joint error (N,) in metres.

    `body_index` (N,) says which of the bodies each row has.
    """
    assert file.positions is not None
    errors = np.zeros(len(file))
    betas = np.zeros((len(file), NUM_BETAS), file.poses.dtype)
    # A track has one shape, and a bone's twist is drawn to the neighbouring frames, so it is fitted whole and in order.
    for rows in file.rows_by_track():
        fit = fit_joints(bodies[body_index[rows[0]]], file.positions[rows])
        file.poses[rows, : 3 * SHARED_JOINTS] = fit.poses
        file.trans[rows] = fit.trans
        betas[rows, : fit.betas.shape[-1]] = fit.betas
        errors[rows] = fit.errors
    file.betas = betas[0] if (betas == betas[0]).all() else betas
    file.body_id = bodies[0].mesh_id

    errors_mm = 1000 * errors[np.isfinite(errors)] if np.isfinite(errors).any() else np.full(1, np.nan)
    file.warnings.append(
        "it holds joint positions, so a pose and a shape were fitted to them; "
        f"the fitted joints are {errors_mm.mean():.0f} mm off on average, "
        f"and {errors_mm.max():.0f} mm in the worst frame"
    )
    return errors
