"""Fitting a shape and rotations to the positions of SMPL's first 22 joints.

Positions say nothing of a bone's twist. The knees and elbows are taken as hinges, which settles the twist of a thigh
or an upper arm whenever they are bent. What is left is drawn to the neighbouring frames, and to no twist at all.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.rotations import (
    bones_of,
    logarithms,
    nearest_rotations,
    orientations,
    placed_joints,
    swings,
    to_matrices,
)
from cloaf.body.skeleton import SHARED_JOINTS, SMPL_PARENTS, descendants

PARENTS = np.array(SMPL_PARENTS[:SHARED_JOINTS])
HINGES = {1: (4, 7, (1, 0, 0)), 2: (5, 8, (1, 0, 0)), 16: (18, 20, (0, -1, 0)), 17: (19, 21, (0, 1, 0))}
"""For each hip and shoulder: the hinge below it, the joint below that, and the axis about which the hinge bends."""
SPREADS_RAD = {
    (0,): (100, 100, 100), (1, 2): (1.5, 0.5, 0.8), (3, 6, 9): (0.3, 0.2, 0.2), (4, 5): (2, 0.1, 0.06),
    (7, 8): (0.4, 0.2, 0.15), (10, 11, 15, 20, 21): (0.1, 0.1, 0.1), (12,): (0.4, 0.2, 0.3),
    (13, 14): (0.1, 0.25, 0.25), (16, 17): (0.7, 1.2, 1.2), (18, 19): (0.12, 2, 0.1),
}  # fmt: skip
"""How far each joint usually turns about each axis."""
NOISE_M = 0.006
NEIGHBOUR_RAD = 0.08
MOST_BETA = 2.5
BLOCK_FRAMES = 512


class Fitted(NamedTuple):
    poses: NDArray  # (N, 66) axis-angle; NaN where a joint was
    trans: NDArray  # (N, 3) metres
    betas: NDArray  # (B,)
    errors: NDArray  # (N,) the joints' mean distance from those given, in metres


def _shape(body: BodyArrays, lengths: NDArray) -> NDArray:
    """The betas whose bones come nearest to some lengths (21,), drawn towards the mean shape."""
    count = min(body.num_shapes, 10)
    bones = bones_of(body.rest_joints(np.r_[np.zeros((1, count)), np.eye(count)])[:, :SHARED_JOINTS], PARENTS)[:, 1:]
    usual = np.linalg.norm(bones, axis=2)
    trust = np.where(usual[0] > 0.2, 1, 0.2)  # skeletons differ most in where they put the joints of the trunk
    slopes = (usual[1:] - usual[0]) * trust
    betas = np.linalg.solve(slopes @ slopes.T + 0.012**2 * np.eye(count), slopes @ ((lengths - usual[0]) * trust))
    return np.round(betas / max(1, np.abs(betas).max() / MOST_BETA), 2)


def _unit(vectors: NDArray) -> NDArray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-12)


def _first_guess(rest: NDArray, joints: NDArray) -> NDArray:
    """Local rotations (N, 22, 3, 3) that point each bone its way."""
    own = _unit(bones_of(rest, PARENTS))
    given = _unit(bones_of(joints, PARENTS))
    turns = np.empty((len(joints), SHARED_JOINTS, 3, 3))
    for joint, parent in enumerate(PARENTS):
        children = np.flatnonzero(joint == PARENTS)
        if len(children) > 1:
            ends = [1, 2, 3, 6] if joint == 0 else [12, 16, 17]
            turns[:, joint] = nearest_rotations(
                np.einsum("nki,kj->nij", joints[:, ends] - joints[:, joint, None], rest[ends] - rest[joint])
            )
            continue
        turns[:, joint] = turns[:, parent]
        for child in children:
            turns[:, joint] = swings(turns[:, parent] @ own[child], given[:, child]) @ turns[:, parent]
        if joint in HINGES:
            hinge, end, axis = HINGES[joint]
            normal = np.cross(given[:, hinge], given[:, end])
            bent = normal * np.square(normal).sum(1, keepdims=True)
            pulls = (
                10 * given[:, hinge, :, None] * own[hinge] + bent[..., None] * np.array(axis) + 0.05 * turns[:, joint]
            )
            turns[:, joint] = nearest_rotations(pulls)
    turns[:, 1:] = turns[:, PARENTS[1:]].swapaxes(2, 3) @ turns[:, 1:]
    return turns


def _refined(bones: NDArray, local: NDArray, joints: NDArray, steps: int, neighbours: NDArray | None = None) -> NDArray:
    """Gauss-Newton steps on the joints about their mean, with each rotation drawn to none and to its `neighbours`."""
    weights, below = np.zeros((SHARED_JOINTS, 3)), descendants(PARENTS)
    for alike, spreads in SPREADS_RAD.items():
        weights[list(alike)] = np.square(NOISE_M / np.array(spreads))
    near = 0 if neighbours is None else (NOISE_M / NEIGHBOUR_RAD) ** 2 * 0.1
    for _ in range(steps):
        turns = orientations(local, PARENTS)
        placed = placed_joints(turns, bones, PARENTS)
        levers = (placed[:, None] - placed[:, :, None]) * below[..., None]
        rates = np.cross(
            turns.swapaxes(2, 3)[:, :, :, None], (levers - levers.mean(2, keepdims=True))[:, :, None]
        ).reshape(len(local), 66, 66)
        misses = joints - placed
        pull = rates @ (misses - misses.mean(1, keepdims=True)).reshape(-1, 66, 1) - (
            weights * logarithms(local)
        ).reshape(-1, 66, 1)
        if neighbours is not None:
            pull += near * logarithms(local.swapaxes(2, 3) @ neighbours).reshape(-1, 66, 1)
        step = np.linalg.solve(rates @ rates.swapaxes(1, 2) + np.diag(weights.ravel() + near + 1e-4), pull)
        local = local @ to_matrices(step.reshape(-1, SHARED_JOINTS, 3).clip(-0.5, 0.5))
    return local


def fit_joints(body: BodyArrays, joints: NDArray, betas: NDArray | None = None) -> Fitted:
    """For one person's joints (N, 22, 3) in metres and in time order. Without `betas` the shape is fitted too."""
    known = np.isfinite(joints).all((1, 2)) & (np.abs(joints).max((1, 2)) < 1e6) & (np.ptp(joints, axis=1).max(1) > 0)
    result = Fitted(
        np.full((len(joints), 66), np.nan), np.zeros((len(joints), 3)), np.zeros(0), np.full(len(joints), np.nan)
    )
    if not len(given := joints[known].astype(np.float64)):
        return result
    offsets = bones_of(given, PARENTS)
    lengths = np.median(np.linalg.norm(offsets[:, 1:], axis=2), 0)
    betas = _shape(body, lengths) if betas is None else betas
    bones = bones_of(rest := body.rest_joints(betas)[:SHARED_JOINTS], PARENTS)
    # Limbs keep their directions at the body's own lengths, so that no knee bends only to shorten a leg.
    offsets[:, 1:] *= np.where(lengths > 0.17, np.linalg.norm(bones[1:], axis=1) / (lengths + 1e-12), 1)[:, None]
    wanted = offsets.swapaxes(1, 2).dot(descendants(PARENTS)).swapaxes(1, 2)
    blocks = [slice(at, at + BLOCK_FRAMES) for at in range(0, len(given), BLOCK_FRAMES)]
    local = np.concatenate([_refined(bones, _first_guess(rest, wanted[block]), wanted[block], 6) for block in blocks])
    for _ in range(2 * (len(local) > 2)):
        padded = np.concatenate([local[:1], local[:1], local, local[-1:], local[-1:]])
        around = nearest_rotations(padded[:-4] + 2 * padded[1:-3] + 2 * local + 2 * padded[3:-1] + padded[4:])
        local = np.concatenate([_refined(bones, local[block], wanted[block], 1, around[block]) for block in blocks])
    misses = given - placed_joints(orientations(local, PARENTS), bones, PARENTS)
    result.poses[known], result.trans[known] = logarithms(local).reshape(-1, 66), misses.mean(1)
    result.errors[known] = np.linalg.norm(misses - misses.mean(1, keepdims=True), axis=2).mean(1)
    return result._replace(betas=betas)
