"""The 3D errors of estimates, against whichever ground truth a dataset has: posed bodies, or 3D keypoints."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skeleton import HIP_KEYPOINTS
from cloaf.evaluation.evaluator import Evaluator
from cloaf.evaluation.metrics import FEWEST_PROCRUSTES_JOINTS, acceleration_error, mpjpe, pa_mpjpe, pve
from cloaf.evaluation.poses import Estimates, GroundTruth
from cloaf.evaluation.protocols import Protocol, centred_j19

MESHES_PER_CHUNK = 64
"""Meshes are posed and measured this many at a time, so that memory does not grow with the set."""
MM_PER_M = 1000
DATASET_FPS = 30
"""The frame rate of 3DPW and of EMDB, by which some protocols turn frames into seconds."""


class _Errors(NamedTuple):
    """What comparing with one kind of ground truth gives, in metres."""

    residuals: Float[NDArray, "N J 3"]
    pa_mpjpe: Float[NDArray, " N"]
    pve: Float[NDArray, " N"]


@torch.no_grad()
def pose_errors(evaluator: Evaluator, body: Body, estimates: Estimates, truth: GroundTruth) -> dict[str, NDArray]:
    """Return the errors (N,) of estimates on a body, by name and in millimetres, and their `residuals` in metres.

    An error is NaN where it is undefined. PVE needs a true mesh. Against 3D keypoints, MPJPE needs both hips, and
    P-MPJPE needs three joints.
    """
    if truth.keypoints3d is None:
        errors = _errors_against_bodies(evaluator, body, estimates, truth)
    else:
        errors = _errors_against_keypoints(body, estimates, truth.keypoints3d)
    return {
        "mpjpe": MM_PER_M * mpjpe(errors.residuals),
        "pa_mpjpe": MM_PER_M * errors.pa_mpjpe,
        "pve": MM_PER_M * errors.pve,
        "residuals": errors.residuals,
    }


def acceleration_errors(
    protocol: Protocol, residuals: Float[NDArray, "N J 3"], truth: GroundTruth
) -> Float[NDArray, " N"]:
    """Return each row's acceleration error in the protocol's unit, or NaN where the protocol takes none."""
    is_consecutive = np.ones(len(residuals) - 1, bool)
    if protocol.accel_across != "tracks":
        is_consecutive &= np.diff(truth.tracks) == 0
    if protocol.accel_across == "nothing":
        is_consecutive &= np.diff(truth.frames) == 1
    to_accel_unit = DATASET_FPS**2 if protocol.accel_unit == "m/s^2" else MM_PER_M
    return to_accel_unit * acceleration_error(residuals, is_consecutive, protocol.accel_neighbours)


def mesh_distances(body: Body, first: Estimates, second: Estimates) -> Float[NDArray, " N"]:
    """Return the mean distance in millimetres between each row's two meshes, with their pelvises together."""
    distances = np.zeros(len(first))
    for rows in _chunks(np.arange(len(first))):
        first_vertices = first.take(rows).centred_vertices(body)
        second_vertices = second.take(rows).centred_vertices(body)
        distances[rows] = MM_PER_M * pve(second_vertices, first_vertices)
    return distances


def _errors_against_bodies(evaluator: Evaluator, body: Body, estimates: Estimates, truth: GroundTruth) -> _Errors:
    """Compare on the protocol's joints, with the posed true bodies or with the joints that HMR2.0 stores."""
    count = len(estimates)
    residuals = np.zeros((count, evaluator.num_joints, 3))
    procrustes_errors = np.zeros(count)
    vertex_errors = np.full(count, np.nan)

    for gender, true_body in evaluator.truth_bodies.items():
        for rows in _chunks(np.flatnonzero(truth.genders == gender)):
            posed = body.pose(estimates.poses[rows], estimates.betas[rows])
            joints, vertices = evaluator.joints_and_vertices(posed)
            if truth.extra_joints is None:
                true_posed = true_body.pose(truth.poses[rows].to(estimates.poses), truth.betas[rows])
                true_joints, true_vertices = evaluator.joints_and_vertices(true_posed)
                vertex_errors[rows] = pve(vertices, true_vertices)
            else:
                true_joints = centred_j19(truth.extra_joints[rows])
            residuals[rows] = (joints.double() - true_joints.double()).numpy()
            procrustes_errors[rows] = pa_mpjpe(joints.double(), true_joints.double())
    return _Errors(residuals, procrustes_errors, vertex_errors)


def _errors_against_keypoints(body: Body, estimates: Estimates, labels: Float[Tensor, "N 17 4"]) -> _Errors:
    """Compare the body's COCO keypoints with those that are labelled. The pelvis is the middle of the hips."""
    keypoints = body.keypoints(estimates.poses, estimates.betas).double()
    true_keypoints = labels[..., :3].double()
    is_labelled = (labels[..., 3] > 0).numpy()

    residuals = np.where(is_labelled[..., None], (keypoints - true_keypoints).numpy(), np.nan)
    # A missing hip is NaN, and so makes all of that person's residuals NaN.
    residuals -= residuals[:, HIP_KEYPOINTS].mean(axis=1, keepdims=True)

    # People who have the same joints labelled are aligned in one batch.
    procrustes_errors = np.full(len(estimates), np.nan)
    for joint_mask in np.unique(is_labelled, axis=0):
        if joint_mask.sum() >= FEWEST_PROCRUSTES_JOINTS:
            rows = (is_labelled == joint_mask).all(axis=1)
            procrustes_errors[rows] = pa_mpjpe(keypoints[rows][:, joint_mask], true_keypoints[rows][:, joint_mask])
    return _Errors(residuals, procrustes_errors, pve=np.full(len(estimates), np.nan))


def _chunks(rows: NDArray) -> list[NDArray]:
    """Return row numbers in pieces whose meshes are posed together."""
    return [rows[start : start + MESHES_PER_CHUNK] for start in range(0, len(rows), MESHES_PER_CHUNK)]
