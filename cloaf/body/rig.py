"""Compiled skinning and its closed-form derivative, in float64.

`Body.pose` is the same function for autograd. The collision test and the flow use this one, because they pose a few
vertices many thousand times a second.

A pose, `local` (J, 3, 3), has each joint's rotation relative to its parent. A rest shape (V + J, 3) has the vertices
and then the joints. A posed skeleton, `frames` (5 J, 4), has five padded rows for each joint: its three axes, the shift
that follows the rotation, and the joint's place. `bends` (J, 10) has the change of each joint's matrix from some base
pose, and that change's norm. SMPL's correctives are a dense table of 17 MB, and only those of bent joints are read.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.vectors import Vec, add, column, cross, dot, row, scale, store, sub
from cloaf.native import helper, int64, tight
from cloaf.simd import WIDE, first_three, load_four, load_wide, multiply_add, store_vector, zeros_like

SHIFT, PLACE = 3, 4
SLIDE_M = 100.0
"""A sliding joint's offset is kept as a tiny rotation, at this many metres a radian. Tiny rotations add as offsets do,
so whatever blends, exaggerates or differences poses serves both."""


class Rig(NamedTuple):
    """A body in sparse tables. Vertex v owns entries `start[v]` to `start[v + 1]` of its skin and corrective lists."""

    parents: NDArray  # (J,)
    slides: NDArray  # (J,) a root that moves without turning, by `SLIDE_M`
    skin_start: NDArray
    skin_joint: NDArray
    skin_weight: NDArray
    corrective_start: NDArray
    corrective_joint: NDArray
    corrective: NDArray  # (entries + 1, 27) float32, as `smplx` has them: an offset for each entry of a joint's matrix


def starts_of(counts: NDArray) -> NDArray:
    return np.r_[0, counts.cumsum()].astype(np.uint32)


def rig_of(body: BodyArrays) -> Rig:
    return body.derived("rig", lambda: _build(body))


def _build(body: BodyArrays) -> Rig:
    blocks = body.posedirs.reshape(len(body.template), 3, -1, 9).transpose(0, 2, 3, 1).astype(np.float32, order="C")
    skinned, corrected = body.weights != 0, np.einsum("vjka,vjka->vj", blocks, blocks) > 0
    table = np.zeros((corrected.sum() + 1, 27), np.float32)  # offsets are read four numbers at a time
    np.compress(corrected.ravel(), blocks.reshape(-1, 27), 0, table[:-1])
    return Rig(
        parents=body.parents.astype(np.int64),
        slides=np.zeros(body.num_joints, bool),
        skin_start=starts_of(skinned.sum(1)),
        skin_joint=np.nonzero(skinned)[1].astype(np.uint16),
        skin_weight=body.weights[skinned].astype(np.float64),
        corrective_start=starts_of(corrected.sum(1)),
        corrective_joint=(np.nonzero(corrected)[1] + 1).astype(np.uint16),
        corrective=table,
    )


def shaped(body: BodyArrays, betas: NDArray) -> NDArray:
    """The rest shape for some leading betas."""

    def with_joints(table: NDArray) -> NDArray:
        return np.concatenate([table, body.joint_regressor @ table])

    rest = body.derived("mean shape", lambda: with_joints(body.template)).copy()
    for b in np.flatnonzero(betas).tolist():
        rest += betas[b] * body.derived(("shape", b), lambda: with_joints(body.shapedirs[..., b].copy()))  # noqa: B023
    return rest


def with_correctives(rig: Rig, rests: Sequence[NDArray], poses: NDArray) -> NDArray:
    """Rest shapes (N, V + J, 3) plus the correctives of their poses (N, J, 3, 3).

    `WIDE` poses share one pass over the table, and cost what one does. No result depends on the others in its pass.
    """
    result, bends = np.array(rests), (poses - np.eye(3)).reshape(len(poses), -1, 9)
    for at in range(0, len(poses), WIDE):
        lanes, some = np.zeros((bends.shape[1], 9, WIDE)), bends[at : at + WIDE]
        lanes[..., : len(some)] = some.transpose(1, 2, 0)
        _correct(rig, lanes, some.any((0, 2)), np.empty((3, WIDE)), result[at : at + WIDE])
    return result


@tight
def _correct(rig: Rig, lanes: NDArray, bent: NDArray, sums: NDArray, rests: NDArray) -> None:
    start, joints, table = rig.corrective_start, rig.corrective_joint, rig.corrective
    for vertex in range(len(start) - 1):
        if start[vertex] == start[vertex + 1]:
            continue
        x = y = z = zeros_like(load_wide(lanes, 0))
        for entry in range(start[vertex], start[vertex + 1]):
            if bent[joints[entry]]:
                for k in range(9):
                    bend = load_wide(lanes, (9 * joints[entry] + k) * WIDE)
                    x = multiply_add(bend, table[entry, 3 * k], x)
                    y = multiply_add(bend, table[entry, 3 * k + 1], y)
                    z = multiply_add(bend, table[entry, 3 * k + 2], z)
        store_vector(sums, 0, x)
        store_vector(sums, WIDE, y)
        store_vector(sums, 2 * WIDE, z)
        for pose in range(len(rests)):
            for axis in range(3):
                rests[pose, vertex, axis] += sums[axis, pose]


@helper
def rotate(frames: NDArray, joint: int, a: Vec) -> Vec:
    x, y, z = row(frames, 5 * joint), row(frames, 5 * joint + 1), row(frames, 5 * joint + 2)
    return add(add(scale(x, a[0]), scale(y, a[1])), scale(z, a[2]))


@helper
def carry(frames: NDArray, joint: int, point: Vec) -> Vec:
    """Where a joint takes a point of the rest shape."""
    return add(rotate(frames, joint, point), row(frames, 5 * joint + SHIFT))


@helper
def chain(parents: NDArray, slides: NDArray, rest: NDArray, local: NDArray, frames: NDArray) -> None:
    """Forward kinematics, into `frames`."""
    for joint in range(len(parents)):
        parent, pivot = parents[joint], row(rest, len(rest) - len(parents) + joint)
        place = pivot if parent < 0 else carry(frames, parent, pivot)
        for k in range(3):
            axis = column(local, joint, k) if parent < 0 else rotate(frames, parent, column(local, joint, k))
            store(frames, 5 * joint + k, (1.0 * (k == 0), 1.0 * (k == 1), 1.0 * (k == 2)) if slides[joint] else axis)
        if slides[joint]:
            place = add(place, scale((local[joint, 2, 1], local[joint, 0, 2], local[joint, 1, 0]), SLIDE_M))
        store(frames, 5 * joint + PLACE, place)
        store(frames, 5 * joint + SHIFT, sub(place, rotate(frames, joint, pivot)))


@helper
def bend(base: NDArray, local: NDArray, bends: NDArray) -> None:
    """The change from one pose to another, into `bends`."""
    for joint in range(len(local)):
        total = 0.0
        for k in range(9):
            bends[joint, k] = local[joint, k // 3, k % 3] - base[joint, k // 3, k % 3]
            total += bends[joint, k] * bends[joint, k]
        bends[joint, 9] = np.sqrt(total)


@helper
def corrected(rig: Rig, base: NDArray, bends: NDArray, vertex: int) -> Vec:
    """A vertex of a rest shape that has some pose's correctives, with those of the bends from that pose."""
    table = rig.corrective
    total = zero = zeros_like(load_four(table, 0))
    for entry in range(rig.corrective_start[vertex], rig.corrective_start[vertex + 1]):
        joint, own = rig.corrective_joint[entry], zero
        if bends[joint, 9] > 0:
            for k in range(9):
                own = multiply_add(load_four(table, 27 * entry + 3 * k), bends[joint, k], own)
            total = multiply_add(own, 1.0, total)
    return add(row(base, vertex), first_three(total))


@helper
def blended(rig: Rig, frames: NDArray, vertex: int, point: Vec) -> Any:
    """Where a vertex's joints carry its corrected rest position, as a padded vector."""
    total = zeros_like(load_four(frames, 0))
    for entry in range(rig.skin_start[vertex], rig.skin_start[vertex + 1]):
        at = 20 * rig.skin_joint[entry]
        carried = multiply_add(load_four(frames, at), point[0], load_four(frames, at + 4 * SHIFT))
        carried = multiply_add(load_four(frames, at + 4), point[1], carried)
        carried = multiply_add(load_four(frames, at + 8), point[2], carried)
        total = multiply_add(carried, rig.skin_weight[entry], total)
    return total


@helper
def push(
    rig: Rig, local: NDArray, frames: NDArray, columns: NDArray, vertex: int, point: Vec, force: Vec, out: NDArray
) -> None:
    """Add to `out` (n,) what a force on a vertex does about each free axis: J^T f. `point` is as for `blended`.

    Joint j turns about its own axes, and owns entries `columns[j]` to `columns[j] + 2`, or none if that is negative.
    """
    at_rest = (0.0, 0.0, 0.0)
    for entry in range(rig.skin_start[vertex], rig.skin_start[vertex + 1]):
        joint, share = int64(rig.skin_joint[entry]), scale(force, rig.skin_weight[entry])
        carried = carry(frames, joint, point)
        at_rest = add(at_rest, unrotate(frames, joint, share))
        while joint >= 0:
            if columns[joint] >= 0:
                torque = cross(sub(carried, row(frames, 5 * joint + PLACE)), share)
                torque = scale(share, SLIDE_M) if rig.slides[joint] else torque
                for k in range(3):
                    out[columns[joint] + k] += dot(row(frames, 5 * joint + k), torque)
            joint = rig.parents[joint]
    table = rig.corrective
    for entry in range(rig.corrective_start[vertex], rig.corrective_start[vertex + 1]):
        joint = int64(rig.corrective_joint[entry])
        if columns[joint] >= 0:
            torque = (0.0, 0.0, 0.0)
            for i in range(3):  # a turn w changes each row r of the joint's matrix by r x w
                at = 27 * entry + 9 * i
                a, b, c = load_four(table, at), load_four(table, at + 3), load_four(table, at + 6)
                pull = dot(first_three(a), at_rest), dot(first_three(b), at_rest), dot(first_three(c), at_rest)
                torque = add(torque, cross(pull, (local[joint, i, 0], local[joint, i, 1], local[joint, i, 2])))
            for k in range(3):
                out[columns[joint] + k] += torque[k]


@helper
def unrotate(frames: NDArray, joint: int, a: Vec) -> Vec:
    return dot(row(frames, 5 * joint), a), dot(row(frames, 5 * joint + 1), a), dot(row(frames, 5 * joint + 2), a)


def columns_of(free: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Number the axes of the free joints (J,), for `push`."""
    return np.where(free, 3 * free.cumsum() - 3, -1)


def carried_points(rig: Rig, rest: NDArray, local: NDArray, joints: NDArray, points: NDArray) -> NDArray:
    """Where some joints (S,) each take one point (S, 3 or more) of the rest shape."""
    frames, out = np.empty((5 * len(local), 4)), np.empty((len(joints), 3))
    _carry_each(rig.parents, rig.slides, rest, local, frames, joints, points, out)
    return out


@tight
def _carry_each(
    parents: NDArray,
    slides: NDArray,
    rest: NDArray,
    local: NDArray,
    frames: NDArray,
    joints: NDArray,
    points: NDArray,
    out: NDArray,
) -> None:
    chain(parents, slides, rest, local, frames)
    for s in range(len(joints)):
        store(out, s, carry(frames, joints[s], row(points, s)))
