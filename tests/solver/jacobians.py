"""The Jacobian of posed vertices, assembled row by row from the kernels that the solver uses for its contacts."""

import numpy as np

from cloaf.body.blocks import to_blocks
from cloaf.body.rig import add_joint_torques, locate_vertex
from cloaf.body.rotations import identities
from cloaf.body.vectors import UNIT_AXES, column
from cloaf.collision.posing import PosedMesh, ReferencePose, pose_skeleton, pose_vertex
from cloaf.native import noalloc_kernel


def point_jacobian(rig, rest, rotations, vertex_ids):
    """Return posed vertices (S, 3) in metres, and their velocities (S, 3, 3 J) per radian about each joint's axes."""
    num_joints = len(rotations)
    rest_pose = ReferencePose(identities(num_joints), rest, to_blocks(rig, rest))
    mesh = PosedMesh.allocate(rig, num_groups=0)
    jacobian = np.zeros((len(vertex_ids), 3, 3 * num_joints))
    _fill(rig, rest_pose, rotations, vertex_ids, 3 * np.arange(num_joints), mesh, jacobian)
    return mesh.vertices[vertex_ids, :3], jacobian


@noalloc_kernel
def _fill(rig, rest_pose, rotations, vertex_ids, columns, mesh, jacobian):
    pose_skeleton(rig, rest_pose, rotations, mesh)
    for s in range(len(vertex_ids)):
        vertex = vertex_ids[s]
        pose_vertex(rig, rest_pose.corrected, mesh, vertex)
        block, lane = locate_vertex(rig, vertex)
        point = column(mesh.rest_points, block, lane)
        for k in range(3):
            add_joint_torques(rig, rotations, mesh.transforms, columns, vertex, point, UNIT_AXES[k], jacobian[s, k])
