"""Rotations and forward kinematics for NumPy and compiled code, in float64. Torch code uses RoMa instead."""

import math

import numpy as np
from numpy.typing import NDArray

from cloaf.body.vectors import Vec, add, column, cross, dot, norm, row, scale, store
from cloaf.native import helper, noalloc_kernel

TINY = 1e-100
SOME_DIRECTION = (0.36, 0.48, 0.8)
"""A unit vector along which no bone is likely to lie."""


@helper
def rotate_joint(rotations: NDArray, joint: int, rotvec: Vec) -> None:
    """Turn `rotations[joint]` in place about an axis given in its own frame: R <- R exp(rotvec)."""
    angle = norm(rotvec)
    if angle < TINY:
        return
    # This is Rodrigues' formula. Written with the half angle, 1 - cos stays accurate for small turns.
    first_order = math.sin(angle) / angle
    second_order = 2 * (math.sin(angle / 2) / angle) ** 2
    matrix = rotations[joint]
    for i in range(3):
        crossed_once = cross(row(matrix, i), rotvec)
        crossed_twice = cross(crossed_once, rotvec)
        change = add(scale(crossed_once, first_order), scale(crossed_twice, second_order))
        store(matrix, i, add(row(matrix, i), change))


@helper
def relative_rotvec(start: NDArray, end: NDArray, joint: int) -> Vec:
    """Return the shortest rotation vector c for which `start[joint]` exp(c) is `end[joint]`."""
    a = (column(start, joint, 0), column(start, joint, 1), column(start, joint, 2))
    b = (column(end, joint, 0), column(end, joint, 1), column(end, joint, 2))
    # These are the entries of the relative rotation, start^T end.
    xx = dot(a[0], b[0])
    xy = dot(a[0], b[1])
    xz = dot(a[0], b[2])
    yx = dot(a[1], b[0])
    yy = dot(a[1], b[1])
    yz = dot(a[1], b[2])
    zx = dot(a[2], b[0])
    zy = dot(a[2], b[1])
    zz = dot(a[2], b[2])
    # An unnormalised quaternion, from whichever of its components is largest, so that pi is as accurate as zero.
    if xx + yy + zz >= max(xx, yy, zz):
        real = 1 + xx + yy + zz
        imaginary = (zy - yz, xz - zx, yx - xy)
    elif xx >= max(yy, zz):
        real = zy - yz
        imaginary = (1 + xx - yy - zz, xy + yx, xz + zx)
    elif yy >= zz:
        real = xz - zx
        imaginary = (xy + yx, 1 - xx + yy - zz, yz + zy)
    else:
        real = yx - xy
        imaginary = (xz + zx, yz + zy, 1 - xx - yy + zz)
    length = norm(imaginary)
    if length < TINY:
        return 0.0, 0.0, 0.0
    angle = math.copysign(2 * math.atan2(length, abs(real)), real)
    return scale(imaginary, angle / length)


def identities(count: int) -> NDArray:
    """Return identity matrices (count, 3, 3)."""
    rotations = np.zeros((count, 9))
    rotations[:, ::4] = 1.0  # The solver calls this often, and it is quicker than tiling `np.eye`.
    return rotations.reshape(count, 3, 3)


def apply_rotvecs(rotations: NDArray, rotvecs: NDArray) -> NDArray:
    """Return R exp(c) for each of some rotations R (J, 3, 3) and rotation vectors c (J, 3)."""
    result = rotations.copy()
    _turn_each(result, np.ascontiguousarray(rotvecs))
    return result


def relative_rotvecs(start: NDArray, end: NDArray) -> NDArray:
    """Return the shortest rotation vectors c (J, 3) for which `start` exp(c) is `end`."""
    rotvecs = np.empty((len(start), 3))
    _between_each(np.ascontiguousarray(start), np.ascontiguousarray(end), rotvecs)
    return rotvecs


@noalloc_kernel
def _turn_each(rotations: NDArray, rotvecs: NDArray) -> None:
    """Turn each rotation by its vector, in place."""
    for joint in range(len(rotations)):
        rotate_joint(rotations, joint, row(rotvecs, joint))


@noalloc_kernel
def _between_each(start: NDArray, end: NDArray, rotvecs: NDArray) -> None:
    """Write each joint's relative rotation vector into `rotvecs`."""
    for joint in range(len(start)):
        store(rotvecs, joint, relative_rotvec(start, end, joint))


def to_matrices(rotvecs: NDArray) -> NDArray:
    """Return the matrices (..., 3, 3) of rotation vectors (..., 3)."""
    rows = np.array(rotvecs, np.float64, order="C").reshape(-1, 3)
    return apply_rotvecs(identities(len(rows)), rows).reshape(*rotvecs.shape, 3)


def log_map(rotations: NDArray) -> NDArray:
    """Return the shortest rotation vectors (..., 3) of matrices (..., 3, 3)."""
    rows = np.asarray(rotations, np.float64).reshape(-1, 3, 3)
    return relative_rotvecs(identities(len(rows)), rows).reshape(rotations.shape[:-1])


def to_rotvecs(rotations: NDArray, near: NDArray) -> NDArray:
    """Return the rotation vectors (J, 3) of matrices (J, 3, 3), going past pi where that is closer to `near` (J, 3)."""
    short = log_map(rotations)
    angles = np.linalg.norm(short, axis=1, keepdims=True)
    long = short * (1 - 2 * np.pi / np.maximum(angles, 1e-9))
    short_distances = np.linalg.norm(short - near, axis=1, keepdims=True)
    long_distances = np.linalg.norm(long - near, axis=1, keepdims=True)
    # Rotation vectors are singular at 2 pi, so a small rotation always takes the short way.
    return np.where((long_distances < short_distances) & (angles > 0.5), long, short)


def right_jacobians(rotvecs: NDArray) -> NDArray:
    """Return the matrices (J, 3, 3) that take a change of rotation vectors (J, 3) to a turn in the joint's frame."""
    angles = np.maximum(np.linalg.norm(rotvecs, axis=1), 1e-4)[:, None, None]
    skews = np.cross(np.eye(3), rotvecs[:, None])
    first_order = (1 - np.cos(angles)) / angles**2
    second_order = (angles - np.sin(angles)) / angles**3
    return np.eye(3) - first_order * skews + second_order * skews @ skews


def swing_rotations(start: NDArray, end: NDArray) -> NDArray:
    """Return the least rotations (..., 3, 3) that turn some directions (..., 3) into others."""
    normals = np.cross(start, end)
    sines = np.linalg.norm(normals, axis=-1, keepdims=True)
    cosines = (start * end).sum(axis=-1, keepdims=True)
    # Between opposite directions, any perpendicular axis serves.
    perpendiculars = np.cross(start, SOME_DIRECTION)
    perpendiculars = perpendiculars / np.linalg.norm(perpendiculars, axis=-1, keepdims=True)
    axes = np.where(sines > 1e-12, normals / (sines + 1e-300), perpendiculars)
    return to_matrices(axes * np.arctan2(sines, cosines))


def nearest_rotations(matrices: NDArray) -> NDArray:
    """Return the rotations (..., 3, 3) that are nearest to any matrices, by special orthogonal Procrustes."""
    left, _, right = np.linalg.svd(matrices)
    left[..., 2] *= np.linalg.det(left @ right)[..., None]  # This turns a reflection into a rotation.
    return left @ right


def global_rotations(local_rotations: NDArray, parents: NDArray) -> NDArray:
    """Return each joint's rotation in the world (..., J, 3, 3), from those relative to the parents."""
    world = local_rotations.copy()
    for joint, parent in enumerate(parents[: world.shape[-3]]):
        if parent >= 0:
            world[..., joint, :, :] = world[..., parent, :, :] @ local_rotations[..., joint, :, :]
    return world


def joint_positions(world_rotations: NDArray, bones: NDArray, parents: NDArray) -> NDArray:
    """Return joints (..., J, 3) from their rotations in the world, and their rest offsets from their parents."""
    joints = np.array(np.broadcast_to(bones, world_rotations.shape[:-1]), np.float64)
    for joint, parent in enumerate(parents[: joints.shape[-2]]):
        if parent >= 0:
            posed_bone = world_rotations[..., parent, :, :] @ joints[..., joint, :, None]
            joints[..., joint, :] = joints[..., parent, :] + posed_bone[..., 0]
    return joints


def bone_offsets(joints: NDArray, parents: NDArray) -> NDArray:
    """Return each joint's offset (..., J, 3) from its parent. The root's is its position."""
    parents = parents[: joints.shape[-2]]
    parent_joints = np.where(parents[:, None] >= 0, joints[..., parents, :], 0)
    return joints - parent_joints
