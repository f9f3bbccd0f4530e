"""Inverse kinematics: fitting a shape and rotations to the positions of SMPL's first 22 joints.

Positions say nothing of a bone's twist. The knees and elbows are taken as hinges, which settles the twist of a thigh
or an upper arm whenever they are bent. What is left is drawn to the neighbouring frames, and to no twist at all.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.poses import PoseRows
from cloaf.body.rotations import (
    bone_offsets,
    global_rotations,
    joint_positions,
    log_map,
    nearest_rotations,
    swing_rotations,
    to_matrices,
)
from cloaf.body.skeleton import SHARED_JOINTS, SMPL_PARENTS, descendants

PARENTS = np.array(SMPL_PARENTS[:SHARED_JOINTS])
NUM_ANGLES = 3 * SHARED_JOINTS
HINGES = {1: (4, 7, (1, 0, 0)), 2: (5, 8, (1, 0, 0)), 16: (18, 20, (0, -1, 0)), 17: (19, 21, (0, 1, 0))}
"""For each hip and shoulder: the hinge below it, the joint below that, and the axis about which the hinge bends."""
CARRIED_BY_FORKS = {0: [1, 2, 3, 6], 9: [12, 16, 17]}
"""For the pelvis and the chest, which have several children: the joints whose positions give their orientation."""
SPREADS_RAD = {
    (0,): (100, 100, 100), (1, 2): (1.5, 0.5, 0.8), (3, 6, 9): (0.3, 0.2, 0.2), (4, 5): (2, 0.1, 0.06),
    (7, 8): (0.4, 0.2, 0.15), (10, 11, 15, 20, 21): (0.1, 0.1, 0.1), (12,): (0.4, 0.2, 0.3),
    (13, 14): (0.1, 0.25, 0.25), (16, 17): (0.7, 1.2, 1.2), (18, 19): (0.12, 2, 0.1),
}  # fmt: skip
"""How far each joint usually turns about each axis: the deviations of a Gaussian prior."""
POSITION_NOISE_M = 0.006
LENGTH_NOISE_M = 0.012
SMOOTHNESS_WEIGHT = (POSITION_NOISE_M / 0.08) ** 2 * 0.1
"""A tenth of the weight of a prior with a deviation of 0.08 radians, about the neighbouring frames' mean."""
DAMPING = 1e-4
LONGEST_STEP_RAD = 0.5
GAUSS_NEWTON_STEPS = 6
SMOOTHING_ROUNDS = 2
LARGEST_BETA = 2.5
FARTHEST_M = 1e6
FRAMES_PER_BLOCK = 512


@dataclass(kw_only=True, eq=False)
class JointFit(PoseRows[NDArray]):
    """One person's poses (N, 66), which are NaN where a joint was, and their one shape (B,)."""

    errors: NDArray
    """(N,) the joints' mean distance from those given, in metres."""


def fit_joints(body: BodyArrays, joints: NDArray, betas: NDArray | None = None) -> JointFit:
    """Return the fit to one person's joints (N, 22, 3), in metres and in time order. The shape is fitted if absent."""
    poses = np.full((len(joints), NUM_ANGLES), np.nan)
    trans = np.zeros((len(joints), 3))
    errors = np.full(len(joints), np.nan)
    is_finite = np.isfinite(joints).all(axis=(1, 2)) & (np.abs(joints).max(axis=(1, 2)) < FARTHEST_M)
    has_extent = np.ptp(joints, axis=1).max(axis=1) > 0  # Missing frames are often stored as zeros.
    is_usable = is_finite & has_extent
    if not is_usable.any():
        return JointFit(poses=poses, betas=np.zeros(0), trans=trans, errors=errors)

    observed = joints[is_usable].astype(np.float64)
    observed_bones = bone_offsets(observed, PARENTS)
    lengths = np.median(np.linalg.norm(observed_bones[:, 1:], axis=2), axis=0)
    if betas is None:
        betas = _fit_shape(body, lengths)
    rest_joints = body.rest_joints(betas)[:SHARED_JOINTS]
    rest_bones = bone_offsets(rest_joints, PARENTS)

    # Limbs keep their directions at the body's own lengths, so that no knee bends only to shorten a leg.
    is_limb = lengths > 0.17
    scales = np.where(is_limb, np.linalg.norm(rest_bones[1:], axis=1) / (lengths + 1e-12), 1)
    observed_bones[:, 1:] *= scales[:, None]
    targets = descendants(PARENTS).T @ observed_bones
    rotations = _fit_rotations(rest_joints, targets)

    residuals = observed - joint_positions(global_rotations(rotations, PARENTS), rest_bones, PARENTS)
    mean_residuals = residuals.mean(axis=1, keepdims=True)
    poses[is_usable] = log_map(rotations).reshape(-1, NUM_ANGLES)
    trans[is_usable] = mean_residuals[:, 0]
    errors[is_usable] = np.linalg.norm(residuals - mean_residuals, axis=2).mean(axis=1)
    return JointFit(poses=poses, betas=betas, trans=trans, errors=errors)


def _fit_shape(body: BodyArrays, lengths: NDArray) -> NDArray:
    """Return the betas whose bones come nearest to some lengths (21,) in metres, by ridge regression."""
    num_betas = min(body.num_shapes, 10)
    mean_and_unit_shapes = np.concatenate([np.zeros((1, num_betas)), np.eye(num_betas)])
    rest_joints = body.rest_joints(mean_and_unit_shapes)[:, :SHARED_JOINTS]
    shape_lengths = np.linalg.norm(bone_offsets(rest_joints, PARENTS)[:, 1:], axis=2)
    mean_lengths = shape_lengths[0]
    # Skeletons differ most in where they put the joints of the trunk, so its short bones count less.
    weights = np.where(mean_lengths > 0.2, 1, 0.2)
    jacobian = (shape_lengths[1:] - mean_lengths) * weights
    residuals = (lengths - mean_lengths) * weights
    betas = np.linalg.solve(jacobian @ jacobian.T + LENGTH_NOISE_M**2 * np.eye(num_betas), jacobian @ residuals)
    excess = max(1, np.abs(betas).max() / LARGEST_BETA)
    return np.round(betas / excess, 2)


def _fit_rotations(rest_joints: NDArray, targets: NDArray) -> NDArray:
    """Return local rotations (N, 22, 3, 3) that bring the joints to targets (N, 22, 3), smoothly over time."""
    rest_bones = bone_offsets(rest_joints, PARENTS)
    blocks = [slice(first, first + FRAMES_PER_BLOCK) for first in range(0, len(targets), FRAMES_PER_BLOCK)]
    rotations = np.empty((len(targets), SHARED_JOINTS, 3, 3))
    for block in blocks:
        rotations[block] = _point_bones(rest_joints, targets[block])
        for _ in range(GAUSS_NEWTON_STEPS):
            rotations[block] = _gauss_newton_step(rest_bones, rotations[block], targets[block])
    if len(targets) <= 2:
        return rotations

    for _ in range(SMOOTHING_ROUNDS):
        padded = np.pad(rotations, ((2, 2), (0, 0), (0, 0), (0, 0)), mode="edge")
        window_sums = padded[:-4] + 2 * padded[1:-3] + 2 * rotations + 2 * padded[3:-1] + padded[4:]
        neighbours = nearest_rotations(window_sums)
        for block in blocks:
            rotations[block] = _gauss_newton_step(rest_bones, rotations[block], targets[block], neighbours[block])
    return rotations


def _point_bones(rest_joints: NDArray, targets: NDArray) -> NDArray:
    """Return a first guess at the local rotations (N, 22, 3, 3), which points each bone towards its target."""
    rest_directions = _bone_directions(rest_joints)
    directions = _bone_directions(targets)
    world = np.empty((len(targets), SHARED_JOINTS, 3, 3))
    for joint, parent in enumerate(PARENTS):
        if joint in CARRIED_BY_FORKS:  # This is orthogonal Procrustes, on the joints that it carries.
            carried = CARRIED_BY_FORKS[joint]
            offsets = targets[:, carried] - targets[:, joint, None]
            rest_offsets = rest_joints[carried] - rest_joints[joint]
            world[:, joint] = nearest_rotations(np.einsum("nki,kj->nij", offsets, rest_offsets))
            continue
        world[:, joint] = world[:, parent]
        for child in np.flatnonzero(joint == PARENTS):
            swing = swing_rotations(world[:, parent] @ rest_directions[child], directions[:, child])
            world[:, joint] = swing @ world[:, parent]
        if joint in HINGES:
            # The bone keeps its direction, and twists to align the hinge's axis as far as the hinge is bent.
            hinge, end, axis = HINGES[joint]
            normal = np.cross(directions[:, hinge], directions[:, end])
            weighted_normal = normal * np.square(normal).sum(axis=1, keepdims=True)
            along_bone = directions[:, hinge, :, None] * rest_directions[hinge]
            along_axis = weighted_normal[..., None] * np.array(axis)
            world[:, joint] = nearest_rotations(10 * along_bone + along_axis + 0.05 * world[:, joint])
    local = world[:, PARENTS[1:]].swapaxes(2, 3) @ world[:, 1:]
    return np.concatenate([world[:, :1], local], axis=1)


def _bone_directions(joints: NDArray) -> NDArray:
    """Return the unit direction (..., 22, 3) of each joint from its parent."""
    bones = bone_offsets(joints, PARENTS)
    return bones / (np.linalg.norm(bones, axis=-1, keepdims=True) + 1e-12)


def _gauss_newton_step(
    rest_bones: NDArray, rotations: NDArray, targets: NDArray, neighbours: NDArray | None = None
) -> NDArray:
    """Return local rotations (N, 22, 3, 3) after one step towards the targets, the prior and any `neighbours`."""
    world = global_rotations(rotations, PARENTS)
    joints = joint_positions(world, rest_bones, PARENTS)
    # Levers and residuals are taken about their means, which leaves the translation out of the problem.
    levers = (joints[:, None] - joints[:, :, None]) * descendants(PARENTS)[..., None]
    levers = levers - levers.mean(axis=2, keepdims=True)
    residuals = targets - joints
    residuals = residuals - residuals.mean(axis=1, keepdims=True)
    axes = world.swapaxes(2, 3)
    jacobian_t = np.cross(axes[:, :, :, None], levers[:, :, None]).reshape(len(rotations), NUM_ANGLES, NUM_ANGLES)

    weights = np.zeros((SHARED_JOINTS, 3))
    for alike, spreads in SPREADS_RAD.items():
        weights[list(alike)] = np.square(POSITION_NOISE_M / np.array(spreads))
    prior_gradient = weights * log_map(rotations)
    rhs = jacobian_t @ residuals.reshape(-1, NUM_ANGLES, 1) - prior_gradient.reshape(-1, NUM_ANGLES, 1)
    diagonal = weights.ravel() + DAMPING
    if neighbours is not None:
        to_neighbours = log_map(rotations.swapaxes(2, 3) @ neighbours)
        rhs += SMOOTHNESS_WEIGHT * to_neighbours.reshape(-1, NUM_ANGLES, 1)
        diagonal += SMOOTHNESS_WEIGHT

    step = np.linalg.solve(jacobian_t @ jacobian_t.swapaxes(1, 2) + np.diag(diagonal), rhs)
    step = step.reshape(-1, SHARED_JOINTS, 3).clip(-LONGEST_STEP_RAD, LONGEST_STEP_RAD)
    return rotations @ to_matrices(step)
