"""Errors of predicted poses against true ones, and how often the predictions collide."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import roma
import torch
from jaxtyping import Float, Int
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.skeleton import LIMB_KEYPOINTS
from cloaf.collision.check import Collisions
from cloaf.datasets.records import BOX_MARGIN
from cloaf.evaluation.protocols import J19_PELVIS, J19_SCORED, Evaluator

CHUNK = 64
"""Meshes are made and measured this many at a time, so memory does not grow with the set."""
DATASET_FPS = 30
THRESHOLDS = (0, 100)
PCK_RADIUS = 0.1
"""Of the longer side of the person's labelled box."""


@dataclass(frozen=True)
class Truth:
    """Rows in the order that the protocol measures them."""

    poses: Float[Tensor, "N D"]
    betas: Float[Tensor, "N B"]
    genders: NDArray[np.str_]
    tracks: NDArray[np.int64]
    frames: NDArray[np.int64]
    sequences: NDArray[np.str_]
    extra_joints: Float[Tensor, "N 19 3"] | None = None
    """For HMR2.0's protocol, which has these in place of posed bodies."""


class Errors(NamedTuple):
    """For each row, in millimetres. The acceleration error is per frame squared, and NaN without both neighbours.

    The vertex error is NaN where the truth has no mesh.
    """

    mpjpe: NDArray
    pa_mpjpe: NDArray
    pve: NDArray
    accel_error: NDArray


def aligned(points: Float[Tensor, "N K 3"], target: Float[Tensor, "N K 3"]) -> Float[Tensor, "N K 3"]:
    """Each set of points under the rotation, translation and scale that bring it nearest to its target."""
    rotation, shift, scale = roma.rigid_points_registration(points, target, compute_scaling=True)
    return scale[:, None, None] * points @ rotation.mT + shift[:, None]


@torch.no_grad()
def errors_of(evaluator: Evaluator, poses: Tensor, betas: Tensor, truth: Truth) -> Errors:
    count = len(poses)
    misses: list[Any] = [None] * count
    pa_mpjpe, pve = np.zeros(count), np.zeros(count)
    for gender, body in evaluator.truth_bodies.items():
        for rows in torch.from_numpy(np.flatnonzero(truth.genders == gender)).split(CHUNK):
            if not len(rows):
                continue
            joints, vertices = evaluator.centred(evaluator.body.pose(poses[rows], betas[rows]))
            if truth.extra_joints is None:
                true_joints, true_vertices = evaluator.centred(
                    body.pose(truth.poses[rows].to(poses), truth.betas[rows])
                )
            else:
                stored = truth.extra_joints[rows]
                true_joints, true_vertices = stored[:, J19_SCORED] - stored[:, J19_PELVIS, None], vertices * torch.nan
            joints, true_joints = joints.double(), true_joints.double()
            pa_mpjpe[rows.numpy()] = (aligned(joints, true_joints) - true_joints).norm(dim=-1).mean(1)
            pve[rows.numpy()] = (vertices - true_vertices).norm(dim=-1).mean(1)
            for row, miss in zip(rows.tolist(), (joints - true_joints).numpy(), strict=True):
                misses[row] = miss
    miss, accel = np.stack(misses), np.full(count, np.nan)
    joined = (np.diff(truth.tracks) == 0) & (np.diff(truth.frames) == 1) | evaluator.protocol.across_tracks
    accel[1:-1] = np.where(joined[1:] & joined[:-1], np.linalg.norm(np.diff(miss, 2, axis=0), axis=-1).mean(1), np.nan)
    return Errors(*(1000 * error for error in (np.linalg.norm(miss, axis=-1).mean(1), pa_mpjpe, pve, accel)))


def keypoint_hits(
    pixels: Float[NDArray, "*N 17 2"], labels: Float[NDArray, "N 17 3"], sides: Float[NDArray, " N"]
) -> Int[NDArray, "N 2"]:
    """For each person, how many labelled limb keypoints are hit, and how many there are. `sides` are the crops'."""
    near = np.linalg.norm(pixels - labels[..., :2], axis=-1) <= PCK_RADIUS * sides[:, None] / BOX_MARGIN
    labelled = labels[:, LIMB_KEYPOINTS, 2] > 0
    return np.c_[(near[:, LIMB_KEYPOINTS] & labelled).sum(1), labelled.sum(1)]


def summary(
    evaluator: Evaluator, errors: Errors | None, collisions: Collisions, sequences: NDArray[np.str_]
) -> dict[str, Any]:
    """The report's figures, over all rows and for each sequence. Without 3D labels there are no `errors`."""
    inside, crossing = collisions.inside.numpy(), ~collisions.clean.numpy()
    accel_scale = DATASET_FPS**2 / 1000 if evaluator.protocol.accel_unit == "m/s^2" else 1

    def mean(name: str, values: NDArray) -> float | None:
        values = values[~np.isnan(values)]
        return float(values.mean() * (accel_scale if name == "accel_error" else 1)) if len(values) else None

    def over(rows: NDArray | slice) -> dict[str, Any]:
        return {
            **{name: mean(name, values[rows]) for name, values in (errors._asdict() if errors else {}).items()},
            "collision_rate": {str(most): float(100 * (inside[rows] > most).mean()) for most in THRESHOLDS},
            "colliding": int(crossing[rows].sum()),
            "frames": len(inside[rows]),
        }

    names, which = np.unique(sequences, return_inverse=True)
    report = over(slice(None)) | {"protocol": evaluator.protocol.name}
    if errors:
        report |= {
            "accel_unit": evaluator.protocol.accel_unit,
            "accel_frames": int((~np.isnan(errors.accel_error)).sum()),
        }
    return report | {"sequences": {str(name): over(which == k) for k, name in enumerate(names) if name}}
