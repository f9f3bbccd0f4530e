"""Compiled linear blend skinning with SMPL's pose correctives, and its closed-form derivative, in float64.

`Body.pose` is the same function for autograd. The collision test and the solver use this one, because they pose a few
vertices many thousand times a second. These arrays recur here and in those two packages:

- `rotations` (J, 3, 3) is a pose: each joint's rotation relative to its parent.
- `rest` (V + J, 3) is a rest shape, in metres: the vertices, and then the joints.
- `transforms` (5 J, 4) is a posed skeleton. Each joint has five rows, padded to four numbers for vector loads: its
  three axes in the world, the translation that follows that rotation, and the joint's position.
- `features` (J, 10) are SMPL's pose features, counted from any base pose: the nine entries of R - R_base, and then
  their norm. SMPL's correctives are a dense table of 17 MB, and only those of joints with a positive norm are read.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.vectors import UNIT_AXES, ZERO, Vec, add, column, cross, dot, matvec, row, scale, store, sub
from cloaf.native import helper, int64, noalloc_kernel
from cloaf.simd import LANES, first_three, load_four, load_lanes, multiply_add, store_vector, zeros_like

JOINT_ROWS = 5
TRANSLATION_ROW = 3
POSITION_ROW = 4
FEATURE_NORM = 9
"""The last column of `features`."""
CORRECTIVE_SIZE = 27
"""One joint's corrective of one vertex is an offset (x, y, z) for each of the nine entries of the joint's matrix."""
SLIDE_M = 100.0
"""A sliding joint's offset is kept as a tiny rotation, at this many metres a radian. Tiny rotations add as offsets do,
so whatever blends, exaggerates or differences poses serves both."""


class Rig(NamedTuple):
    """A body in sparse tables. Vertex v owns entries `start[v]` to `start[v + 1]` of its skin and corrective lists."""

    parents: NDArray  # (J,)
    slides: NDArray  # (J,) whether a joint is a root that translates without rotating; see `SLIDE_M`
    skin_start: NDArray  # (V + 1,)
    skin_joint: NDArray
    skin_weight: NDArray
    corrective_start: NDArray  # (V + 1,)
    corrective_joint: NDArray
    corrective: NDArray  # (entries + 1, 27) metres, in float32 as `smplx` has them

    @property
    def num_vertices(self) -> int:
        return len(self.skin_start) - 1


def rig_of(body: BodyArrays) -> Rig:
    """Return a body's sparse tables, which are built once."""
    return body.derived("rig", lambda: _build_rig(body))


def _build_rig(body: BodyArrays) -> Rig:
    """Return the skinning weights and correctives of a body that are not zero."""
    is_skinned = body.weights != 0
    posedirs = body.posedirs.reshape(len(body.template), 3, -1, 9)
    blocks = posedirs.transpose(0, 2, 3, 1).astype(np.float32, order="C")  # (V, J - 1, 9, 3)
    is_corrected = np.einsum("vjka,vjka->vj", blocks, blocks) > 0
    # Offsets are loaded four numbers at a time, so the last one needs a spare row after it.
    corrective = np.zeros((is_corrected.sum() + 1, CORRECTIVE_SIZE), np.float32)
    np.compress(is_corrected.ravel(), blocks.reshape(-1, CORRECTIVE_SIZE), axis=0, out=corrective[:-1])
    return Rig(
        parents=body.parents.astype(np.int64),
        slides=np.zeros(body.num_joints, bool),
        skin_start=starts_of(is_skinned.sum(axis=1)),
        skin_joint=np.nonzero(is_skinned)[1].astype(np.uint16),
        skin_weight=body.weights[is_skinned].astype(np.float64),
        corrective_start=starts_of(is_corrected.sum(axis=1)),
        corrective_joint=(np.nonzero(is_corrected)[1] + 1).astype(np.uint16),  # The root has no corrective.
        corrective=corrective,
    )


def starts_of(lengths: NDArray) -> NDArray[np.uint32]:
    """Return where each of N concatenated lists with these lengths starts, and where the last ends, (N + 1,)."""
    return np.r_[0, lengths.cumsum()].astype(np.uint32)


def axis_columns(free: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Return the first of each free joint's three columns in a Jacobian, (J,), with -1 for a joint that is not free."""
    return np.where(free, 3 * free.cumsum() - 3, -1)


def rest_shape(body: BodyArrays, betas: NDArray) -> NDArray:
    """Return the rest shape (V + J, 3) in metres, for any number of leading betas."""

    def with_joints(vertices: NDArray) -> NDArray:
        return np.concatenate([vertices, body.joint_regressor @ vertices])

    def shape_direction(index: int) -> NDArray:
        return body.derived(("shape", index), lambda: with_joints(body.shapedirs[..., index].copy()))

    rest = body.derived("mean shape", lambda: with_joints(body.template)).copy()
    for index in np.flatnonzero(betas).tolist():
        rest += betas[index] * shape_direction(index)
    return rest


def add_correctives(rig: Rig, rests: Sequence[NDArray], rotations: NDArray) -> NDArray:
    """Return rest shapes (N, V + J, 3) plus the pose correctives of their rotations (N, J, 3, 3).

    `LANES` poses share one pass over the table, and cost what one does. No result depends on the others in its pass.
    """
    num_poses, num_joints = rotations.shape[:2]
    corrected = np.array(rests)
    features = (rotations - np.eye(3)).reshape(num_poses, num_joints, 9)
    for first in range(0, num_poses, LANES):
        batch = features[first : first + LANES]
        lanes = np.zeros((num_joints, 9, LANES))
        lanes[..., : len(batch)] = batch.transpose(1, 2, 0)
        is_bent = batch.any(axis=(0, 2))
        _add_correctives(rig, lanes, is_bent, np.empty((3, LANES)), corrected[first : first + LANES])
    return corrected


@noalloc_kernel
def _add_correctives(rig: Rig, lanes: NDArray, is_bent: NDArray, offsets: NDArray, rests: NDArray) -> None:
    """Add to `rests` the correctives of the pose features in `lanes` (J, 9, LANES). `offsets` is scratch space."""
    start = rig.corrective_start
    for vertex in range(len(start) - 1):
        if start[vertex] == start[vertex + 1]:
            continue
        x = y = z = zeros_like(load_lanes(lanes, 0))
        for entry in range(start[vertex], start[vertex + 1]):
            joint = rig.corrective_joint[entry]
            if is_bent[joint]:
                for k in range(9):
                    feature = load_lanes(lanes, (9 * joint + k) * LANES)
                    x = multiply_add(feature, rig.corrective[entry, 3 * k], x)
                    y = multiply_add(feature, rig.corrective[entry, 3 * k + 1], y)
                    z = multiply_add(feature, rig.corrective[entry, 3 * k + 2], z)
        store_vector(offsets, 0, x)
        store_vector(offsets, LANES, y)
        store_vector(offsets, 2 * LANES, z)
        for pose in range(len(rests)):
            for axis in range(3):
                rests[pose, vertex, axis] += offsets[axis, pose]


def rigid_points(rig: Rig, rest: NDArray, rotations: NDArray, joints: NDArray, points: NDArray) -> NDArray:
    """Return where points (S, 3 or 4) of the rest shape go, (S, 3), if each rides rigidly on one of `joints` (S,)."""
    transforms = np.empty((JOINT_ROWS * len(rotations), 4))
    posed = np.empty((len(joints), 3))
    _rigid_points(rig.parents, rig.slides, rest, rotations, joints, points, transforms, posed)
    return posed


@noalloc_kernel
def _rigid_points(
    parents: NDArray,
    slides: NDArray,
    rest: NDArray,
    rotations: NDArray,
    joints: NDArray,
    points: NDArray,
    transforms: NDArray,
    posed: NDArray,
) -> None:
    forward_kinematics(parents, slides, rest, rotations, transforms)
    for s in range(len(joints)):
        store(posed, s, transform_point(transforms, joints[s], row(points, s)))


@helper
def forward_kinematics(
    parents: NDArray, slides: NDArray, rest: NDArray, rotations: NDArray, transforms: NDArray
) -> None:
    """Write the posed skeleton into `transforms`. Parents come before their children."""
    num_vertices = len(rest) - len(parents)
    for joint in range(len(parents)):
        parent = parents[joint]
        pivot = row(rest, num_vertices + joint)
        position = pivot if parent < 0 else transform_point(transforms, parent, pivot)
        for k in range(3):
            axis = column(rotations, joint, k)
            if slides[joint]:
                axis = UNIT_AXES[k]
            elif parent >= 0:
                axis = rotate(transforms, parent, axis)
            store(transforms, JOINT_ROWS * joint + k, axis)
        if slides[joint]:
            # A tiny rotation is I + [w]x, so these three entries are its rotation vector.
            rotvec = rotations[joint, 2, 1], rotations[joint, 0, 2], rotations[joint, 1, 0]
            position = add(position, scale(rotvec, SLIDE_M))
        store(transforms, JOINT_ROWS * joint + POSITION_ROW, position)
        store(transforms, JOINT_ROWS * joint + TRANSLATION_ROW, sub(position, rotate(transforms, joint, pivot)))


@helper
def rotate(transforms: NDArray, joint: int, vector: Vec) -> Vec:
    """Return a vector of the rest shape, rotated into the world by a joint."""
    x_axis = row(transforms, JOINT_ROWS * joint)
    y_axis = row(transforms, JOINT_ROWS * joint + 1)
    z_axis = row(transforms, JOINT_ROWS * joint + 2)
    return add(add(scale(x_axis, vector[0]), scale(y_axis, vector[1])), scale(z_axis, vector[2]))


@helper
def transform_point(transforms: NDArray, joint: int, point: Vec) -> Vec:
    """Return where a joint takes a point of the rest shape."""
    return add(rotate(transforms, joint, point), row(transforms, JOINT_ROWS * joint + TRANSLATION_ROW))


@helper
def pose_features(base_rotations: NDArray, rotations: NDArray, features: NDArray) -> None:
    """Write each joint's R - R_base, and its Frobenius norm, into `features`."""
    for joint in range(len(rotations)):
        squared_norm = 0.0
        for k in range(9):
            change = rotations[joint, k // 3, k % 3] - base_rotations[joint, k // 3, k % 3]
            features[joint, k] = change
            squared_norm += change * change
        features[joint, FEATURE_NORM] = np.sqrt(squared_norm)


@helper
def corrected_vertex(rig: Rig, base_shape: NDArray, features: NDArray, vertex: int) -> Vec:
    """Return a vertex at rest with its pose correctives. `base_shape` already has those of the features' base pose."""
    zeros = zeros_like(load_four(rig.corrective, 0))
    total = zeros
    for entry in range(rig.corrective_start[vertex], rig.corrective_start[vertex + 1]):
        joint = rig.corrective_joint[entry]
        if features[joint, FEATURE_NORM] > 0:
            # Each joint has a sum of its own, so that the processor can work on several at once.
            offset = zeros
            for k in range(9):
                direction = load_four(rig.corrective, CORRECTIVE_SIZE * entry + 3 * k)
                offset = multiply_add(direction, features[joint, k], offset)
            total = multiply_add(offset, 1.0, total)
    return add(row(base_shape, vertex), first_three(total))


@helper
def skin_vertex(rig: Rig, transforms: NDArray, vertex: int, rest_point: Vec) -> Any:
    """Return the linear blend skinning of a vertex that lies at `rest_point`, as a padded vector of four."""
    total = zeros_like(load_four(transforms, 0))
    for entry in range(rig.skin_start[vertex], rig.skin_start[vertex + 1]):
        first = 4 * JOINT_ROWS * rig.skin_joint[entry]
        # This is `transform_point` in vector instructions.
        point = load_four(transforms, first + 4 * TRANSLATION_ROW)
        point = multiply_add(load_four(transforms, first), rest_point[0], point)
        point = multiply_add(load_four(transforms, first + 4), rest_point[1], point)
        point = multiply_add(load_four(transforms, first + 8), rest_point[2], point)
        total = multiply_add(point, rig.skin_weight[entry], total)
    return total


@helper
def add_joint_torques(
    rig: Rig,
    rotations: NDArray,
    transforms: NDArray,
    columns: NDArray,
    vertex: int,
    rest_point: Vec,
    force: Vec,
    torques: NDArray,
) -> None:
    """Add J^T f to `torques` (n,), where f is a force on a vertex and J is that vertex's Jacobian (CLOAF, equation 3).

    Each joint rotates about its own axes. `columns` is from `axis_columns`, and `rest_point` from `corrected_vertex`.
    """
    # Through the skinning, each of the vertex's joints passes its share of the force to itself and its ancestors.
    rest_force = ZERO
    for entry in range(rig.skin_start[vertex], rig.skin_start[vertex + 1]):
        joint = int64(rig.skin_joint[entry])
        share = scale(force, rig.skin_weight[entry])
        point = transform_point(transforms, joint, rest_point)
        rest_force = add(rest_force, matvec(transforms, JOINT_ROWS * joint, share))  # R^T undoes the rotation.
        while joint >= 0:
            if columns[joint] >= 0:
                lever = sub(point, row(transforms, JOINT_ROWS * joint + POSITION_ROW))
                torque = scale(share, SLIDE_M) if rig.slides[joint] else cross(lever, share)
                for k in range(3):
                    torques[columns[joint] + k] += dot(row(transforms, JOINT_ROWS * joint + k), torque)
            joint = rig.parents[joint]

    # Through the correctives, a joint moves the vertex at rest. A rotation w changes each row r of its matrix by r x w.
    for entry in range(rig.corrective_start[vertex], rig.corrective_start[vertex + 1]):
        joint = int64(rig.corrective_joint[entry])
        if columns[joint] >= 0:
            torque = ZERO
            for i in range(3):
                first = CORRECTIVE_SIZE * entry + 9 * i
                row_gradient = (
                    dot(first_three(load_four(rig.corrective, first)), rest_force),
                    dot(first_three(load_four(rig.corrective, first + 3)), rest_force),
                    dot(first_three(load_four(rig.corrective, first + 6)), rest_force),
                )
                matrix_row = rotations[joint, i, 0], rotations[joint, i, 1], rotations[joint, i, 2]
                torque = add(torque, cross(row_gradient, matrix_row))
            for k in range(3):
                torques[columns[joint] + k] += torque[k]
