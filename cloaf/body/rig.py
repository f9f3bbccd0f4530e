"""Compiled skinning and its closed-form Jacobian, for one pose at a time in float64.

`Body.pose` is the same function for batches and autograd. The collision test and the flow use this one, because they
pose a few vertices many thousand times a second. A set of joints is an integer with one bit per joint.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.vectors import Vec, add, column, cross, rotate, row, scale, store, sub
from cloaf.native import int64, kernel, tight

EVERY_JOINT = -1


class Rig(NamedTuple):
    """A body in sparse tables. Vertex v owns entries `start[v]` to `start[v + 1]` of its skin and corrective lists."""

    parents: NDArray  # (J,)
    template: NDArray  # (V + J, 3): the vertices, then the joints
    shapedirs: NDArray  # (B, 3 (V + J))
    skin_start: NDArray
    skin_joint: NDArray
    skin_weight: NDArray
    corrective_start: NDArray
    corrective_joint: NDArray
    corrective: NDArray  # (entries, 3, 9)
    carriers: NDArray  # (V,) the joints that carry each vertex by skinning
    movers: NDArray  # (V,) those, and the joints whose correctives reach it


class Frames(NamedTuple):
    """A posed skeleton."""

    local: NDArray  # (J, 3, 3) relative to the parent
    world: NDArray  # (J, 3, 3)
    joints: NDArray  # (J, 3)
    shifts: NDArray  # (J, 3): a joint takes the rest point p to world p + shift
    bends: NDArray  # (J, 9) local minus the identity


def rig_of(body: BodyArrays) -> Rig:
    return body.derived("rig", lambda: _build(body))


def _build(body: BodyArrays) -> Rig:
    count = len(body.template)
    lineage = 1 << np.arange(body.num_joints)
    for joint in range(1, body.num_joints):
        lineage[joint] |= lineage[body.parents[joint]]
    blocks = body.posedirs.reshape(count, 3, -1, 9).swapaxes(1, 2)
    skinned, corrected = body.weights != 0, blocks.any((2, 3))
    carriers = np.bitwise_or.reduce(skinned * lineage, 1)
    shapedirs = np.concatenate([body.shapedirs, np.tensordot(body.joint_regressor, body.shapedirs, 1)])
    return Rig(
        parents=body.parents.astype(np.int64),
        template=np.ascontiguousarray(np.concatenate([body.template, body.joint_regressor @ body.template])),
        shapedirs=np.ascontiguousarray(shapedirs.reshape(-1, body.num_betas).T),
        skin_start=np.r_[0, skinned.sum(1).cumsum()].astype(np.uint32),
        skin_joint=np.nonzero(skinned)[1].astype(np.uint8),
        skin_weight=body.weights[skinned],
        corrective_start=np.r_[0, corrected.sum(1).cumsum()].astype(np.uint32),
        corrective_joint=(np.nonzero(corrected)[1] + 1).astype(np.uint8),
        corrective=np.ascontiguousarray(blocks[corrected]),
        carriers=carriers,
        movers=carriers | np.bitwise_or.reduce(corrected * (2 << np.arange(body.num_joints - 1)), 1),
    )


@kernel
def shaped(rig: Rig, betas: NDArray) -> NDArray:
    """The rest shape (V + J, 3): vertices, then joints."""
    rest = rig.template.copy()
    flat = rest.reshape(-1)
    for b in range(len(betas)):
        beta, direction = betas[b], rig.shapedirs[b]
        if beta != 0:
            for i in range(len(flat)):
                flat[i] += beta * direction[i]
    return rest


@kernel
def frames_of(rig: Rig, rest: NDArray, local: NDArray) -> Frames:
    """Forward kinematics for local rotations (J, 3, 3)."""
    count = len(local)
    frames = Frames(local.copy(), local.copy(), np.empty((count, 3)), np.empty((count, 3)), np.empty((count, 9)))
    _chain(rig.parents, rest, frames)
    return frames


@tight
def _chain(parents: NDArray, rest: NDArray, frames: Frames) -> None:
    local, world, joints, shifts, bends = frames
    for joint in range(len(parents)):
        parent, pivot = parents[joint], row(rest, len(rest) - len(parents) + joint)
        store(joints, joint, pivot if parent < 0 else add(rotate(world, parent, pivot), row(shifts, parent)))
        for k in range(3):
            axis = column(local, joint, k) if parent < 0 else rotate(world, parent, column(local, joint, k))
            for i in range(3):
                world[joint, i, k] = axis[i]
                bends[joint, 3 * i + k] = local[joint, i, k] - (i == k)
        store(shifts, joint, sub(row(joints, joint), rotate(world, joint, pivot)))


@tight
def corrected(rig: Rig, rest: NDArray, frames: Frames, vertex: int, joints: int) -> Vec:
    """A rest vertex plus the pose correctives of a set of joints."""
    x, y, z = row(rest, vertex)
    for entry in range(rig.corrective_start[vertex], rig.corrective_start[vertex + 1]):
        joint = rig.corrective_joint[entry]
        if joints >> joint & 1:
            for k in range(9):
                bend = frames.bends[joint, k]
                x += rig.corrective[entry, 0, k] * bend
                y += rig.corrective[entry, 1, k] * bend
                z += rig.corrective[entry, 2, k] * bend
    return x, y, z


@tight
def blended(rig: Rig, frames: Frames, vertex: int, point: Vec) -> Vec:
    """Where a vertex's joints carry its corrected rest position."""
    total = (0.0, 0.0, 0.0)
    for entry in range(rig.skin_start[vertex], rig.skin_start[vertex + 1]):
        joint = rig.skin_joint[entry]
        carried = add(rotate(frames.world, joint, point), row(frames.shifts, joint))
        total = add(total, scale(carried, rig.skin_weight[entry]))
    return total


@tight
def correct(rig: Rig, frames: Frames, rest: NDArray) -> None:
    """Add every pose corrective to a rest shape, in place."""
    for vertex in range(len(rig.movers)):
        store(rest, vertex, corrected(rig, rest, frames, vertex, int64(EVERY_JOINT)))


@tight
def skin(rig: Rig, rest: NDArray, frames: Frames, moved: int, correcting: int, out: NDArray) -> None:
    """Write into `out` (V, 3) the vertices that the joints `moved` move, adding the correctives of `correcting`."""
    for vertex in range(len(out)):
        if rig.movers[vertex] & moved:
            point = corrected(rig, rest, frames, vertex, correcting) if correcting else row(rest, vertex)
            store(out, vertex, blended(rig, frames, vertex, point))


@kernel
def points_of(rig: Rig, rest: NDArray, local: NDArray, vertex_ids: NDArray) -> NDArray:
    """Some posed vertices (S, 3)."""
    frames, points = frames_of(rig, rest, local), np.empty((len(vertex_ids), 3))
    for i, vertex in enumerate(vertex_ids):
        store(points, i, blended(rig, frames, vertex, corrected(rig, rest, frames, vertex, int64(EVERY_JOINT))))
    return points


@tight
def differentiate(rig: Rig, rest: NDArray, frames: Frames, vertex: int, columns: NDArray, out: NDArray) -> Vec:
    """Return a posed vertex, and write into `out` (n, 3) its velocity per unit of each angular velocity.

    Joint j turns about its own axes, and owns rows `columns[j]` to `columns[j] + 2`, or none if that is negative.
    A row is the axis crossed with the skin-weighted lever arm over the joint's descendants, plus the correctives' part.
    """
    for i in range(len(out)):
        store(out, i, (0.0, 0.0, 0.0))
    point = corrected(rig, rest, frames, vertex, int64(EVERY_JOINT))
    first, last = rig.skin_start[vertex], rig.skin_start[vertex + 1]
    position = x = y = z = (0.0, 0.0, 0.0)  # x, y, z: the columns of the blended rotation
    for entry in range(first, last):
        joint, weight = int64(rig.skin_joint[entry]), rig.skin_weight[entry]
        carried = add(rotate(frames.world, joint, point), row(frames.shifts, joint))
        position = add(position, scale(carried, weight))
        x = add(x, scale(column(frames.world, joint, 0), weight))
        y = add(y, scale(column(frames.world, joint, 1), weight))
        z = add(z, scale(column(frames.world, joint, 2), weight))
        while joint >= 0:
            if columns[joint] >= 0:
                lever = scale(sub(carried, row(frames.joints, joint)), weight)
                for k in range(3):
                    at = columns[joint] + k
                    store(out, at, add(row(out, at), cross(column(frames.world, joint, k), lever)))
            joint = rig.parents[joint]
    for entry in range(rig.corrective_start[vertex], rig.corrective_start[vertex + 1]):
        joint = int64(rig.corrective_joint[entry])
        if columns[joint] >= 0:
            for k in range(3):  # turning about axis k takes column p of the rotation towards column q
                p, q, at = (k + 1) % 3, (k + 2) % 3, columns[joint] + k
                for axis, direction in enumerate((x, y, z)):
                    rate = 0.0
                    for i in range(3):
                        rate += rig.corrective[entry, axis, 3 * i + p] * frames.local[joint, i, q]
                        rate -= rig.corrective[entry, axis, 3 * i + q] * frames.local[joint, i, p]
                    store(out, at, add(row(out, at), scale(direction, rate)))
    return position


@kernel
def columns_of(joints: int, count: int) -> tuple[NDArray, int]:
    """Number the angular velocities of a set of joints: the `columns` for `differentiate`, and how many there are."""
    columns, size = np.full(count, -1), 0
    for joint in range(count):
        if joints >> joint & 1:
            columns[joint] = size
            size += 3
    return columns, size


@kernel
def point_jacobian(
    rig: Rig, rest: NDArray, local: NDArray, vertex_ids: NDArray, joints: int
) -> tuple[NDArray, NDArray]:
    """Posed vertices (S, 3) in metres, and their velocities (S, n, 3) per radian about each axis of a set of joints."""
    frames = frames_of(rig, rest, local)
    columns, size = columns_of(joints, len(local))
    points, jacobian = np.empty((len(vertex_ids), 3)), np.empty((len(vertex_ids), size, 3))
    for i, vertex in enumerate(vertex_ids):
        store(points, i, differentiate(rig, rest, frames, vertex, columns, jacobian[i]))
    return points, jacobian
