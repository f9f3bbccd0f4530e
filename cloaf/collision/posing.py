"""Posing a mesh for the exact test, with as little skinning as the test allows.

A pose is reached from a *reference pose* nearby, whose correctives are known. Only the groups whose joints have rotated
since the last pose get new boxes, and they are skinned without the change in the correctives. That change is bounded,
and the bound, a group's *slack*, widens every test of its boxes. A vertex is posed exactly once a test reaches it,
together with the others in its block (`cloaf.body.blocks`).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.blocks import corrected_block, skin_block
from cloaf.body.rig import (
    BLOCK_SIZE,
    FEATURE_NORM,
    JOINT_ROWS,
    POSITION_ROW,
    Rig,
    forward_kinematics,
    locate_vertex,
    pose_features,
)
from cloaf.collision.boxes import GROUP_BLOCKS, fit_face_boxes, fit_group_boxes
from cloaf.collision.contacts import Spacing
from cloaf.collision.surface import GROUP_LEAVES, LEAF_FACES, Clusters, FarPairs
from cloaf.native import helper, inlined, int64, noalloc_kernel
from cloaf.simd import BLOCK_BOXES, LANES, load_points, store_points


class CollisionModel(NamedTuple):
    """The tables that the exact test needs of a body."""

    rig: Rig
    clusters: Clusters
    far: FarPairs
    spacing: Spacing
    carries: NDArray  # (J, G) whether rotating a joint moves a group
    carries_block: NDArray  # (J, B) whether it moves a group that has a vertex in a block
    corrective_bounds: NDArray  # (J, G) the most metres that a joint's correctives move a group, per |R - R_ref|


class ReferencePose(NamedTuple):
    """A pose from which nearby poses are reached cheaply."""

    rotations: NDArray  # (J, 3, 3)
    rest: NDArray  # (V + J, 3) the rest shape
    corrected: NDArray  # (B, 3, 8) its vertices with this pose's correctives, in the rig's blocks


class PosedMesh(NamedTuple):
    """The buffers for a posed body, which are used again for pose after pose."""

    rotations: NDArray  # (J, 3, 3) the pose that the boxes fit; see `forget_pose`
    transforms: NDArray  # (5 J, 4) as in `cloaf.body.rig`
    features: NDArray  # (J, 10) counted from the reference pose
    has_moved: NDArray  # (G,) whether a group has moved since the last pose
    is_stale: NDArray  # (B,) whether a block has a vertex in such a group
    slack: NDArray  # (G,) how many metres a group's vertices may lie outside its boxes
    vertices: NDArray  # (V, 4) metres, padded for vector loads
    rest_points: NDArray  # (B, 3, 8) the vertices before skinning, in the blocks that `pose_vertex` has posed
    is_exact: NDArray  # (B,) whether a block has been posed with all its correctives
    boxes: NDArray  # (2 G + G / 8, 6, 8) of the leaves, and then of the groups
    face_boxes: NDArray  # (16 G, 6, 8)
    has_face_boxes: NDArray  # (16 G,) whether a leaf has those, and exact vertices

    @staticmethod
    def allocate(rig: Rig, num_groups: int) -> "PosedMesh":
        """Return the buffers for a rig whose mesh has so many groups."""
        num_joints = len(rig.parents)
        num_blocks = len(rig.block_vertices)
        num_leaves = GROUP_LEAVES * num_groups
        num_box_blocks = GROUP_BLOCKS * num_groups + (num_groups + BLOCK_BOXES - 1) // BLOCK_BOXES
        return PosedMesh(
            rotations=np.zeros((num_joints, 3, 3)),
            transforms=np.zeros((JOINT_ROWS * num_joints, 4)),
            features=np.zeros((num_joints, FEATURE_NORM + 1)),
            has_moved=np.zeros(num_groups, bool),
            is_stale=np.zeros(num_blocks, bool),
            slack=np.zeros(num_groups),
            vertices=np.zeros((rig.num_vertices, 4)),
            rest_points=np.zeros((num_blocks, 3, LANES)),
            is_exact=np.zeros(num_blocks, bool),
            # The unused end of the last block of boxes stays NaN, which overlaps nothing.
            boxes=np.full((num_box_blocks, 6, BLOCK_BOXES), np.nan, np.float32),
            face_boxes=np.zeros((num_leaves, 6, LEAF_FACES), np.float32),
            has_face_boxes=np.zeros(num_leaves, bool),
        )

    def forget_pose(self) -> None:
        """Make the next `pose_mesh` refit every group, as it must after a change of the reference pose."""
        self.rotations[0, 0, 0] = np.nan

    @property
    def joints(self) -> NDArray:
        """A view of the joints' positions, (J, 3) in metres."""
        return self.transforms[POSITION_ROW::JOINT_ROWS, :3]

    @property
    def group_boxes(self) -> NDArray:
        """The lower and upper corner of each group's box, (G, 2, 3) in metres, without the slack."""
        num_groups = len(self.slack)
        return self.boxes[GROUP_BLOCKS * num_groups :].swapaxes(1, 2).reshape(-1, 2, 3)[:num_groups]


@noalloc_kernel
def pose_mesh(model: CollisionModel, reference: ReferencePose, rotations: NDArray, mesh: PosedMesh) -> None:
    """Bring a mesh's skeleton, boxes and slack to a pose (J, 3, 3) near a reference pose."""
    pose_skeleton(model.rig, reference, rotations, mesh)
    is_reference = _track_groups(model, rotations, mesh)
    for leaf in range(len(mesh.has_face_boxes)):
        mesh.has_face_boxes[leaf] = False
    for block in range(len(mesh.is_stale)):
        if mesh.is_stale[block]:
            rest_points = load_points(reference.corrected, BLOCK_SIZE * block)
            skin_block(model.rig, mesh.transforms, block, rest_points, mesh.vertices)
            mesh.is_exact[block] = is_reference
    for group in range(len(mesh.slack)):
        if mesh.has_moved[group]:
            fit_group_boxes(model.clusters, mesh.vertices, mesh.boxes, group)


@inlined
def _track_groups(model: CollisionModel, rotations: NDArray, mesh: PosedMesh) -> bool:
    """Record a new pose (J, 3, 3), what it moves and each group's slack. Return whether it is the reference."""
    is_reference = True
    num_groups = len(mesh.slack)
    num_blocks = len(mesh.is_stale)
    is_forgotten = np.isnan(mesh.rotations[0, 0, 0])
    for group in range(num_groups):
        mesh.has_moved[group] = is_forgotten
        mesh.slack[group] = 0.0
    for block in range(num_blocks):
        mesh.is_stale[block] = is_forgotten

    for joint in range(len(rotations)):
        has_rotated = False
        for k in range(9):
            has_rotated |= mesh.rotations[joint, k // 3, k % 3] != rotations[joint, k // 3, k % 3]
            mesh.rotations[joint, k // 3, k % 3] = rotations[joint, k // 3, k % 3]
        if has_rotated:
            for group in range(num_groups):
                mesh.has_moved[group] |= model.carries[joint, group]
            for block in range(num_blocks):
                mesh.is_stale[block] |= model.carries_block[joint, block]
        feature_norm = mesh.features[joint, FEATURE_NORM]
        if feature_norm != 0:
            is_reference = False
            for group in range(num_groups):
                mesh.slack[group] += model.corrective_bounds[joint, group] * feature_norm
    return is_reference


@noalloc_kernel
def fit_all_boxes(clusters: Clusters, mesh: PosedMesh) -> None:
    """Fit the boxes of every group and leaf, for a mesh whose vertices were set and not skinned."""
    for group in range(len(mesh.slack)):
        fit_group_boxes(clusters, mesh.vertices, mesh.boxes, group)


@helper
def pose_skeleton(rig: Rig, reference: ReferencePose, rotations: NDArray, mesh: PosedMesh) -> None:
    """Pose a mesh's skeleton alone, which is enough for `pose_vertex`."""
    forward_kinematics(rig.parents, rig.slides, reference.rest, rotations, mesh.transforms)
    pose_features(reference.rotations, rotations, mesh.features)
    for block in range(len(mesh.is_exact)):
        mesh.is_exact[block] = False


@helper
def pose_vertex(rig: Rig, base_shape: NDArray, mesh: PosedMesh, vertex: int) -> None:
    """Pose a vertex's block exactly, unless that has been done. `base_shape` is the reference's corrected shape."""
    block, _ = locate_vertex(rig, vertex)
    if not mesh.is_exact[block]:
        mesh.is_exact[block] = True
        rest_points = corrected_block(rig, base_shape, mesh.features, block)
        store_points(mesh.rest_points, BLOCK_SIZE * block, rest_points)
        skin_block(rig, mesh.transforms, block, rest_points, mesh.vertices)


@inlined
def pose_leaf(model: CollisionModel, base_shape: NDArray, mesh: PosedMesh, leaf: int) -> None:
    """Pose a leaf's vertices exactly, and fit the boxes of its faces, unless that has been done."""
    if mesh.has_face_boxes[leaf]:
        return
    clusters = model.clusters
    for entry in range(clusters.corner_start[leaf], clusters.corner_start[leaf + 1]):
        pose_vertex(model.rig, base_shape, mesh, int64(clusters.corners[entry]))
    fit_face_boxes(clusters, mesh.vertices, mesh.face_boxes, leaf)
    mesh.has_face_boxes[leaf] = True
