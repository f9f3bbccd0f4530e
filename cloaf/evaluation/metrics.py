"""Errors of predicted poses against true ones, and how often the predictions collide."""

from typing import Any, NamedTuple

import numpy as np
import roma
import torch
from jaxtyping import Float, Int
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skeleton import LIMB_KEYPOINTS
from cloaf.datasets.records import BOX_MARGIN
from cloaf.evaluation.poses import Estimates, GroundTruth
from cloaf.evaluation.protocols import J19_PELVIS, J19_SCORED, Evaluator, Protocol

CHUNK = 64
"""Meshes are made and measured this many at a time, so memory does not grow with the set."""
DATASET_FPS = 30
THRESHOLDS = (0, 100)
PCK_RADIUS = 0.1
"""Of the longer side of the person's labelled box."""
AVERAGED = ("mpjpe", "pa_mpjpe", "pve", "accel_error", "collision_depth")
HIP_KEYPOINTS = [11, 12]
FEWEST_ALIGNED = 3
"""A similarity maps any two points onto any other two, so P-MPJPE needs this many joints."""


def aligned(points: Float[Tensor, "N K 3"], target: Float[Tensor, "N K 3"]) -> Float[Tensor, "N K 3"]:
    """Each set of points under the rotation, translation and scale that bring it nearest to its target."""
    rotation, shift, scale = roma.rigid_points_registration(points, target, compute_scaling=True)
    return scale[:, None, None] * points @ rotation.mT + shift[:, None]


def mean_of_known(values: NDArray, axis: int = 0) -> NDArray:
    """Return the mean along an axis of the values that are not NaN, or NaN where there are none."""
    counts = (~np.isnan(values)).sum(axis)
    return np.nansum(values, axis) / np.where(counts > 0, counts, np.nan)


def mpjpe(residuals: Float[NDArray, "N J 3"]) -> Float[NDArray, " N"]:
    """Return each row's mean joint error, in the residuals' unit. A joint that is not labelled has NaN."""
    return mean_of_known(np.linalg.norm(residuals, axis=-1), axis=1)


def pa_mpjpe(joints: Float[Tensor, "N J 3"], true_joints: Float[Tensor, "N J 3"]) -> Float[NDArray, " N"]:
    """Return each row's mean joint error after Procrustes alignment, in the joints' unit."""
    return mpjpe((aligned(joints, true_joints) - true_joints).numpy())


def acceleration_error(
    residuals: Float[NDArray, "N J 3"], truth: GroundTruth, across_tracks: bool
) -> Float[NDArray, " N"]:
    """Return each frame's acceleration error in metres per frame squared, or NaN where it lacks a neighbour."""
    consecutive = (np.diff(truth.tracks) == 0) & (np.diff(truth.frames) == 1)
    consecutive |= across_tracks  # VIBE's protocol also differences across the joins between tracks.
    has_both_neighbours = consecutive[1:] & consecutive[:-1]
    errors = np.full(len(residuals), np.nan)
    errors[1:-1] = np.where(has_both_neighbours, mpjpe(np.diff(residuals, n=2, axis=0)), np.nan)
    return errors


class _Residuals(NamedTuple):
    """What comparing estimates with one kind of truth gives, in metres."""

    joints: Float[NDArray, "N J 3"]
    pa_mpjpe: Float[NDArray, " N"]
    pve: Float[NDArray, " N"]


def _against_bodies(evaluator: Evaluator, poses: Tensor, betas: Tensor, truth: GroundTruth) -> _Residuals:
    """Compare on the protocol's joints, with the posed true bodies or with the joints that HMR2.0 stores."""
    residuals: list[Any] = [None] * len(poses)
    aligned_errors = np.zeros(len(poses))
    vertex_errors = np.full(len(poses), np.nan)
    for gender, true_body in evaluator.truth_bodies.items():
        of_gender = np.flatnonzero(truth.genders == gender)
        for first in range(0, len(of_gender), CHUNK):
            rows = of_gender[first : first + CHUNK]
            joints, vertices = evaluator.centred(evaluator.body.pose(poses[rows], betas[rows]))
            if truth.extra_joints is None:
                true_posed = true_body.pose(truth.poses[rows].to(poses), truth.betas[rows])
                true_joints, true_vertices = evaluator.centred(true_posed)
                vertex_errors[rows] = (vertices - true_vertices).norm(dim=-1).mean(dim=1)
            else:
                stored = truth.extra_joints[rows]
                true_joints = stored[:, J19_SCORED] - stored[:, J19_PELVIS, None]
            aligned_errors[rows] = pa_mpjpe(joints.double(), true_joints.double())
            for row, residual in zip(rows, (joints.double() - true_joints.double()).numpy(), strict=True):
                residuals[row] = residual
    return _Residuals(np.stack(residuals), aligned_errors, vertex_errors)


def _against_keypoints(body: Body, poses: Tensor, betas: Tensor, labels: Float[Tensor, "N 17 4"]) -> _Residuals:
    """Compare the body's COCO keypoints with those that are labelled, about the middle of the hips."""
    keypoints = body.keypoints(poses, betas).double()
    true_keypoints = labels[..., :3].double()
    is_labelled = (labels[..., 3] > 0).numpy()

    # A missing hip is NaN, and so makes all of that person's residuals NaN.
    residuals = np.where(is_labelled[..., None], (keypoints - true_keypoints).numpy(), np.nan)
    residuals -= residuals[:, HIP_KEYPOINTS].mean(axis=1, keepdims=True)

    # People who have the same joints labelled are aligned in one batch.
    aligned_errors = np.full(len(poses), np.nan)
    for joints in np.unique(is_labelled, axis=0):
        if joints.sum() >= FEWEST_ALIGNED:
            rows = (is_labelled == joints).all(axis=1)
            aligned_errors[rows] = pa_mpjpe(keypoints[rows][:, joints], true_keypoints[rows][:, joints])
    return _Residuals(residuals, aligned_errors, np.full(len(poses), np.nan))


@torch.no_grad()
def pose_errors(evaluator: Evaluator, estimates: Estimates, truth: GroundTruth) -> dict[str, NDArray]:
    """Return each row's 3D errors by name, in millimetres. The acceleration error is in the protocol's unit.

    That one is NaN without both neighbours, and the vertex error where the truth has no mesh. Against 3D keypoints,
    MPJPE is NaN without both hips, and P-MPJPE with fewer than three joints.
    """
    if truth.keypoints3d is None:
        residuals = _against_bodies(evaluator, estimates.poses, estimates.betas, truth)
    else:
        residuals = _against_keypoints(evaluator.body, estimates.poses, estimates.betas, truth.keypoints3d)
    scale = DATASET_FPS**2 if evaluator.protocol.accel_unit == "m/s^2" else 1000
    return {
        "mpjpe": 1000 * mpjpe(residuals.joints),
        "pa_mpjpe": 1000 * residuals.pa_mpjpe,
        "pve": 1000 * residuals.pve,
        "accel_error": scale * acceleration_error(residuals.joints, truth, evaluator.protocol.across_tracks),
    }


@torch.no_grad()
def centred_vertices(body: Body, estimates: Estimates) -> Float[Tensor, "N V 3"]:
    """Return the meshes of some estimates, in metres from their pelvises and in the camera's axes."""
    posed = body.pose(estimates.poses, estimates.betas)
    return posed.vertices - posed.joints[:, :1]


def mesh_distances(body: Body, first: Estimates, second: Estimates) -> Float[NDArray, " N"]:
    """Return the mean distance in millimetres between each row's two meshes, with their pelvises together."""
    distances = np.zeros(len(first))
    for start in range(0, len(first), CHUNK):
        rows = slice(start, start + CHUNK)
        offsets = centred_vertices(body, second.take(rows)) - centred_vertices(body, first.take(rows))
        distances[rows] = 1000 * offsets.norm(dim=-1).mean(dim=1)
    return distances


def keypoint_hits(
    pixels: Float[NDArray, "*N 17 2"], labels: Float[NDArray, "N 17 3"], sides: Float[NDArray, " N"]
) -> Int[NDArray, "N 2"]:
    """For each person, how many labelled limb keypoints are hit, and how many there are. `sides` are the crops'."""
    near = np.linalg.norm(pixels - labels[..., :2], axis=-1) <= PCK_RADIUS * sides[:, None] / BOX_MARGIN
    labelled = labels[:, LIMB_KEYPOINTS, 2] > 0
    return np.c_[(near[:, LIMB_KEYPOINTS] & labelled).sum(1), labelled.sum(1)]


def collision_rates(inside: Int[NDArray, " N"]) -> dict[str, float]:
    """Return Col.Rate@C in percent by its threshold C, from each pose's count of inside vertices."""
    return {str(threshold): float(100 * (inside > threshold).mean()) for threshold in THRESHOLDS}


def summarise(protocol: Protocol, per_person: dict[str, NDArray], sequences: NDArray[np.str_]) -> dict[str, Any]:
    """Return the report's figures, over all rows and for each sequence."""
    inside = per_person["inside"]
    colliding = per_person["colliding"]
    averaged = {name: per_person[name] for name in AVERAGED if name in per_person}

    def figures_over(rows: NDArray | slice) -> dict[str, Any]:
        means = {name: float(mean_of_known(values[rows])) for name, values in averaged.items()}
        return {
            **{name: None if np.isnan(mean) else mean for name, mean in means.items()},
            "collision_rate": collision_rates(inside[rows]),
            "colliding": int(colliding[rows].sum()),
            "frames": len(inside[rows]),
        }

    report = figures_over(slice(None)) | {"protocol": protocol.name}
    if "accel_error" in per_person:
        report["accel_unit"] = protocol.accel_unit
        report["accel_frames"] = int((~np.isnan(per_person["accel_error"])).sum())
    if "collision_depth" in per_person:
        report["unknown_depths"] = int(np.isnan(per_person["collision_depth"]).sum())
    report["sequences"] = {str(name): figures_over(sequences == name) for name in np.unique(sequences) if name}
    return report


def Truth(*columns: Any) -> GroundTruth:  # OLD: GroundTruth, with its columns by name
    return GroundTruth(
        **dict(zip(("poses", "betas", "genders", "tracks", "frames", "sequences"), columns, strict=True))
    )


def errors_of(evaluator: Any, poses: Any, betas: Any, truth: Any) -> Any:  # OLD: scoring.score
    return pose_errors(evaluator, Estimates(poses=poses, betas=betas), truth)


def summary(evaluator: Any, errors: Any, found: Any, sequences: Any) -> Any:  # OLD: scoring.score
    return summarise(
        evaluator.protocol, errors | {"inside": found.inside.numpy(), "colliding": ~found.clean.numpy()}, sequences
    )
