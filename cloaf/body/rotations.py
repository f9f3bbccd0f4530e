"""Rotations for compiled code, in float64. Torch code uses RoMa instead."""

import math

import numpy as np
from numpy.typing import NDArray

from cloaf.body.vectors import Vec, add, column, cross, dot, norm, row, scale, store
from cloaf.native import helper, tight


@helper
def turn(rotations: NDArray, joint: int, rotvec: Vec) -> None:
    """Turn `rotations[joint]` in place about an axis given in its own frame: R <- R exp(rotvec)."""
    angle = norm(rotvec)
    if angle < 1e-100:
        return
    sine, versine = math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
    matrix = rotations[joint]
    for i in range(3):
        once = cross(row(matrix, i), rotvec)
        store(matrix, i, add(row(matrix, i), add(scale(once, sine), scale(cross(once, rotvec), versine))))


@helper
def between(start: NDArray, end: NDArray, joint: int) -> Vec:
    """The shortest rotation vector that `turn` needs to bring `start[joint]` to `end[joint]`."""
    a = column(start, joint, 0), column(start, joint, 1), column(start, joint, 2)
    b = column(end, joint, 0), column(end, joint, 1), column(end, joint, 2)
    xx, yy, zz = dot(a[0], b[0]), dot(a[1], b[1]), dot(a[2], b[2])
    xy, yx, xz = dot(a[0], b[1]), dot(a[1], b[0]), dot(a[0], b[2])
    zx, yz, zy = dot(a[2], b[0]), dot(a[1], b[2]), dot(a[2], b[1])
    # An unnormalised quaternion, from whichever of its components is largest, so that pi is as accurate as zero.
    if xx + yy + zz >= max(xx, yy, zz):
        real, axis = 1 + xx + yy + zz, (zy - yz, xz - zx, yx - xy)
    elif xx >= max(yy, zz):
        real, axis = zy - yz, (1 + xx - yy - zz, xy + yx, xz + zx)
    elif yy >= zz:
        real, axis = xz - zx, (xy + yx, 1 - xx + yy - zz, yz + zy)
    else:
        real, axis = yx - xy, (xz + zx, yz + zy, 1 - xx - yy + zz)
    size = norm(axis)
    if size < 1e-100:
        return 0.0, 0.0, 0.0
    return scale(axis, math.copysign(2 * math.atan2(size, abs(real)), real) / size)


def identities(count: int) -> NDArray:
    rotations = np.zeros((count, 9))
    rotations[:, ::4] = 1.0
    return rotations.reshape(count, 3, 3)


def turned(rotations: NDArray, rotvecs: NDArray) -> NDArray:
    """A copy of `rotations` (J, 3, 3) with each turned by its row of `rotvecs` (J, 3)."""
    _turn_each(result := rotations.copy(), np.ascontiguousarray(rotvecs))
    return result


def differences(start: NDArray, end: NDArray) -> NDArray:
    """The rotation vectors (J, 3) for which `turned(start, ...)` is `end`."""
    _between_each(np.ascontiguousarray(start), np.ascontiguousarray(end), rotvecs := np.empty((len(start), 3)))
    return rotvecs


@tight
def _turn_each(rotations: NDArray, rotvecs: NDArray) -> None:
    for joint in range(len(rotations)):
        turn(rotations, joint, row(rotvecs, joint))


@tight
def _between_each(start: NDArray, end: NDArray, rotvecs: NDArray) -> None:
    for joint in range(len(start)):
        store(rotvecs, joint, between(start, end, joint))


def to_matrices(rotvecs: NDArray) -> NDArray:
    """Axis-angle (..., 3) to matrices (..., 3, 3)."""
    flat = np.array(rotvecs, np.float64, order="C").reshape(-1, 3)
    return turned(identities(len(flat)), flat).reshape(*rotvecs.shape, 3)


def to_rotvecs(rotations: NDArray, near: NDArray) -> NDArray:
    """Matrices (J, 3, 3) to axis-angle (J, 3), going past pi where that stays closer to `near` (J, 3)."""
    short = differences(identities(len(rotations)), rotations)
    angle = np.linalg.norm(short, axis=1, keepdims=True)
    long = short * (1 - 2 * np.pi / np.maximum(angle, 1e-9))
    closer = np.linalg.norm(long - near, axis=1, keepdims=True) < np.linalg.norm(short - near, axis=1, keepdims=True)
    return np.where(closer & (angle > 0.5), long, short)  # axis-angle is singular at 2 pi


def right_jacobians(rotvecs: NDArray) -> NDArray:
    """Matrices (J, 3, 3) that take a change of axis-angle (J, 3) to the turn that it causes in the joint's frame."""
    angle = np.maximum(np.linalg.norm(rotvecs, axis=1), 1e-4)[:, None, None]
    skew = np.cross(np.eye(3), rotvecs[:, None])
    return np.eye(3) - (1 - np.cos(angle)) / angle**2 * skew + (angle - np.sin(angle)) / angle**3 * skew @ skew


def swings(start: NDArray, end: NDArray) -> NDArray:
    """The least rotations (..., 3, 3) that turn some directions (..., 3) into others."""
    axis = np.cross(start, end)
    sine = np.linalg.norm(axis, axis=-1, keepdims=True)
    angle = np.arctan2(sine, (start * end).sum(-1, keepdims=True))
    across = np.cross(start, [0.36, 0.48, 0.8])  # any axis serves for opposite directions
    return to_matrices(
        np.where(sine > 1e-12, axis / (sine + 1e-300), across / np.linalg.norm(across, axis=-1, keepdims=True)) * angle
    )


def nearest_rotations(matrices: NDArray) -> NDArray:
    """(..., 3, 3), by their singular values."""
    left, _, right = np.linalg.svd(matrices)
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    return left @ right


def logarithms(rotations: NDArray) -> NDArray:
    """Matrices (..., 3, 3) to the shortest axis-angle (..., 3)."""
    flat = np.asarray(rotations, np.float64).reshape(-1, 3, 3)
    return differences(identities(len(flat)), flat).reshape(rotations.shape[:-1])


def orientations(local: NDArray, parents: NDArray) -> NDArray:
    """Each joint's rotation in the world (..., J, 3, 3), from those relative to the parents."""
    result = local.copy()
    for joint, parent in enumerate(parents[: local.shape[-3]]):
        if parent >= 0:
            result[..., joint, :, :] = result[..., parent, :, :] @ local[..., joint, :, :]
    return result


def placed_joints(turns: NDArray, bones: NDArray, parents: NDArray) -> NDArray:
    """Joints (..., J, 3) from their `orientations` and each one's offset from its parent; the root's is its place."""
    result = np.array(np.broadcast_to(bones, turns.shape[:-1]), np.float64)
    for joint, parent in enumerate(parents[: turns.shape[-3]]):
        if parent >= 0:
            result[..., joint, :] = (
                result[..., parent, :] + (turns[..., parent, :, :] @ result[..., joint, :, None])[..., 0]
            )
    return result


def bones_of(joints: NDArray, parents: NDArray) -> NDArray:
    """The offsets (..., J, 3) that `placed_joints` takes."""
    parents = parents[: joints.shape[-2]]
    return joints - np.where(parents[:, None] >= 0, joints[..., parents, :], 0)
