"""Errors of predicted poses against true ones, and how often the predictions collide."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import roma
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.collision.check import Collisions
from cloaf.hps.protocols import Yardstick

CHUNK = 64
"""Meshes are made and measured this many at a time, so memory does not grow with the set."""
DATASET_FPS = 30
THRESHOLDS = (0, 100)


@dataclass(frozen=True)
class Truth:
    """Rows in the order that the protocol measures them."""

    poses: Float[Tensor, "N D"]
    betas: Float[Tensor, "N B"]
    genders: NDArray[np.str_]
    tracks: NDArray[np.int64]
    frames: NDArray[np.int64]
    sequences: NDArray[np.str_]


class Errors(NamedTuple):
    """For each row, in millimetres. The acceleration error is per frame squared, and NaN without both neighbours."""

    mpjpe: NDArray
    pa_mpjpe: NDArray
    pve: NDArray
    accel_error: NDArray


def aligned(points: Float[Tensor, "N K 3"], target: Float[Tensor, "N K 3"]) -> Float[Tensor, "N K 3"]:
    """Each set of points under the rotation, translation and scale that bring it nearest to its target."""
    rotation, shift, scale = roma.rigid_points_registration(points, target, compute_scaling=True)
    return scale[:, None, None] * points @ rotation.mT + shift[:, None]


@torch.no_grad()
def errors_of(stick: Yardstick, poses: Tensor, betas: Tensor, truth: Truth) -> Errors:
    count = len(poses)
    misses: list[Any] = [None] * count
    pa_mpjpe, pve = np.zeros(count), np.zeros(count)
    for gender, body in stick.truth_bodies.items():
        for rows in torch.from_numpy(np.flatnonzero(truth.genders == gender)).split(CHUNK):
            if not len(rows):
                continue
            joints, vertices = stick.centred(stick.body.pose(poses[rows], betas[rows]))
            true_joints, true_vertices = stick.centred(body.pose(truth.poses[rows].to(poses), truth.betas[rows]))
            joints, true_joints = joints.double(), true_joints.double()
            pa_mpjpe[rows.numpy()] = (aligned(joints, true_joints) - true_joints).norm(dim=-1).mean(1)
            pve[rows.numpy()] = (vertices - true_vertices).norm(dim=-1).mean(1)
            for row, miss in zip(rows.tolist(), (joints - true_joints).numpy(), strict=True):
                misses[row] = miss
    miss, accel = np.stack(misses), np.full(count, np.nan)
    joined = (np.diff(truth.tracks) == 0) & (np.diff(truth.frames) == 1) | stick.protocol.across_tracks
    accel[1:-1] = np.where(joined[1:] & joined[:-1], np.linalg.norm(np.diff(miss, 2, axis=0), axis=-1).mean(1), np.nan)
    return Errors(*(1000 * error for error in (np.linalg.norm(miss, axis=-1).mean(1), pa_mpjpe, pve, accel)))


def summary(stick: Yardstick, errors: Errors, collisions: Collisions, sequences: NDArray[np.str_]) -> dict[str, Any]:
    """The report's figures, over all rows and for each sequence."""
    inside, crossing = collisions.inside.numpy(), ~collisions.clean.numpy()
    accel_scale = DATASET_FPS**2 / 1000 if stick.protocol.accel_unit == "m/s^2" else 1

    def over(rows: NDArray | slice) -> dict[str, Any]:
        accel = errors.accel_error[rows]
        accel = accel[~np.isnan(accel)]
        return {
            **{name: float(getattr(errors, name)[rows].mean()) for name in ("mpjpe", "pa_mpjpe", "pve")},
            "accel_error": float(accel.mean() * accel_scale) if len(accel) else None,
            "collision_rate": {str(most): float(100 * (inside[rows] > most).mean()) for most in THRESHOLDS},
            "colliding": int(crossing[rows].sum()),
            "frames": len(inside[rows]),
        }

    names, which = np.unique(sequences, return_inverse=True)
    return {
        **over(slice(None)),
        "protocol": stick.protocol.name,
        "accel_unit": stick.protocol.accel_unit,
        "accel_frames": int((~np.isnan(errors.accel_error)).sum()),
        "sequences": {str(name): over(which == k) for k, name in enumerate(names) if name},
    }
