"""Compiled linear blend skinning with SMPL's pose correctives, and its closed-form derivative, in float64.

`Body.pose` is the same function for autograd. The collision test and the solver use this one, because they pose a few
vertices many thousand times a second. These arrays recur here and in those two packages:

- `rotations` (J, 3, 3) is a pose: each joint's rotation relative to its parent.
- `rest` (V + J, 3) is a rest shape, in metres: the vertices, and then the joints.
- `transforms` (5 J, 4) is a posed skeleton. Each joint has five rows, padded to four numbers for vector loads: its
  three axes in the world, the translation that follows that rotation, and the joint's position.
- `features` (J, 10) are SMPL's pose features, counted from any base pose: the nine entries of R - R_base, and then
  their norm. Only the correctives of joints with a positive norm are read.
- `base_shape` (B, 3, 8) holds the vertices at rest with the correctives of that base pose, in B *blocks*.

A block is eight vertices that lie close together, one in each *lane*. `cloaf.body.blocks` poses them all at once.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.clustering import cluster_by_joint
from cloaf.body.vectors import UNIT_AXES, ZERO, Vec, add, column, cross, dot, matvec, row, scale, store, sub
from cloaf.native import helper, inlined, int64, noalloc_kernel, source_hash
from cloaf.simd import LANES, load_lane

JOINT_ROWS = 5
TRANSLATION_ROW = 3
POSITION_ROW = 4
FEATURE_NORM = 9
"""The last column of `features`."""
BLOCK_SIZE = 3 * LANES
"""The numbers in a block of points."""
SLIDE_M = 100.0
"""A sliding joint's offset is kept as a tiny rotation, at this many metres a radian. Tiny rotations add as offsets do,
so whatever blends, exaggerates or differences poses serves both."""


class Rig(NamedTuple):
    """A body in sparse tables. Block b owns entries `start[b]` to `start[b + 1]` of the skin and corrective lists."""

    parents: NDArray  # (J,)
    slides: NDArray  # (J,) whether a joint is a root that translates without rotating; see `SLIDE_M`
    block_vertices: NDArray  # (B, 8) the vertex in each lane; a block with fewer vertices repeats some
    vertex_slots: NDArray  # (V,) 8 times each vertex's block, plus its lane
    skin_start: NDArray  # (B + 1,)
    skin_joint: NDArray  # (entries,)
    skin_weight: NDArray  # (entries, 8)
    corrective_start: NDArray  # (B + 1,)
    corrective_joint: NDArray  # (entries,)
    corrective: NDArray  # (entries, 9, 3, 8) metres for each entry of the joint's matrix, in float32 as in `smplx`

    @property
    def num_vertices(self) -> int:
        return len(self.vertex_slots)


def rig_of(body: BodyArrays) -> Rig:
    """Return a body's sparse tables, which are built once."""

    def sort_into_blocks() -> list[NDArray]:
        clusters = cluster_by_joint(body.template, body.weights.argmax(axis=1), LANES)
        return [np.array([np.resize(cluster, LANES) for cluster in clusters])]

    def build() -> Rig:
        (block_vertices,) = body.stored([source_hash(__name__)], sort_into_blocks)
        return build_rig(body.parents, body.weights, body.posedirs, block_vertices)

    return body.derived("rig", build)


def build_rig(parents: NDArray, weights: NDArray, posedirs: NDArray, block_vertices: NDArray) -> Rig:
    """Return the skinning weights (V, J) and the correctives (V, 3, 9 (J - 1)) that are not zero, block by block."""
    block_weights = weights[block_vertices].swapaxes(1, 2)  # (B, J, 8)
    is_skinned = block_weights.any(axis=2)
    directions = posedirs.astype(np.float32).reshape(len(weights), 3, len(parents) - 1, 9)
    moves_vertex = np.einsum("vajk,vajk->vj", directions, directions) > 0
    is_corrected = moves_vertex[block_vertices].any(axis=1)  # (B, J - 1)
    entry_blocks, entry_joints = np.nonzero(is_corrected)
    entries = directions[block_vertices[entry_blocks], :, entry_joints[:, None]]  # (entries, 8, 3, 9)
    _, vertex_slots = np.unique(block_vertices, return_index=True)
    return Rig(
        parents=parents.astype(np.int64),
        slides=np.zeros(len(parents), bool),
        block_vertices=block_vertices.astype(np.uint32),
        vertex_slots=vertex_slots.astype(np.uint32),
        skin_start=starts_of(is_skinned.sum(axis=1)),
        skin_joint=np.nonzero(is_skinned)[1].astype(np.uint16),
        skin_weight=np.ascontiguousarray(block_weights[is_skinned], np.float64),
        corrective_start=starts_of(is_corrected.sum(axis=1)),
        corrective_joint=(entry_joints + 1).astype(np.uint16),  # The root has no corrective.
        corrective=np.ascontiguousarray(entries.swapaxes(1, 3)),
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
def locate_vertex(rig: Rig, vertex: int) -> tuple[int, int]:
    """Return a vertex's block and its lane."""
    slot = int64(rig.vertex_slots[vertex])
    return slot >> 3, slot & 7


@inlined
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

    Each joint rotates about its own axes. `columns` is from `axis_columns`, and `rest_point` includes the correctives.
    """
    block, lane = locate_vertex(rig, vertex)

    # Through the skinning, each of the vertex's joints passes its share of the force to itself and its ancestors.
    rest_force = ZERO
    for entry in range(rig.skin_start[block], rig.skin_start[block + 1]):
        if rig.skin_weight[entry, lane] == 0:
            continue
        joint = int64(rig.skin_joint[entry])
        share = scale(force, rig.skin_weight[entry, lane])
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
    for entry in range(rig.corrective_start[block], rig.corrective_start[block + 1]):
        joint = int64(rig.corrective_joint[entry])
        if columns[joint] >= 0:
            torque = ZERO
            for i in range(3):
                first = BLOCK_SIZE * (9 * entry + 3 * i) + lane
                row_gradient = (
                    dot(load_lane(rig.corrective, first), rest_force),
                    dot(load_lane(rig.corrective, first + BLOCK_SIZE), rest_force),
                    dot(load_lane(rig.corrective, first + 2 * BLOCK_SIZE), rest_force),
                )
                matrix_row = rotations[joint, i, 0], rotations[joint, i, 1], rotations[joint, i, 2]
                torque = add(torque, cross(row_gradient, matrix_row))
            for k in range(3):
                torques[columns[joint] + k] += torque[k]
