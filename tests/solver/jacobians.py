"""The Jacobian of posed vertices, assembled row by row from the kernels that the solver uses for its contacts."""

import numpy as np

from cloaf.body.rig import add_joint_torques, corrected_vertex, forward_kinematics, pose_features, skin_vertex
from cloaf.body.vectors import UNIT_AXES, store
from cloaf.native import noalloc_kernel
from cloaf.simd import first_three


def point_jacobian(rig, rest, rotations, vertex_ids):
    """Return posed vertices (S, 3) in metres, and their velocities (S, 3, 3 J) per radian about each joint's axes."""
    num_joints = len(rotations)
    points = np.empty((len(vertex_ids), 3))
    jacobian = np.zeros((len(vertex_ids), 3, 3 * num_joints))
    identities = np.tile(np.eye(3), (num_joints, 1, 1))
    tables = identities, np.zeros((5 * num_joints, 4)), np.empty((num_joints, 10)), 3 * np.arange(num_joints)
    _fill(rig, rest, rotations, vertex_ids, tables, points, jacobian)
    return points, jacobian


@noalloc_kernel
def _fill(rig, rest, rotations, vertex_ids, tables, points, jacobian):
    identities, transforms, features, columns = tables
    forward_kinematics(rig.parents, rig.slides, rest, rotations, transforms)
    pose_features(identities, rotations, features)
    for s in range(len(vertex_ids)):
        point = corrected_vertex(rig, rest, features, vertex_ids[s])
        store(points, s, first_three(skin_vertex(rig, transforms, vertex_ids[s], point)))
        for k in range(3):
            add_joint_torques(rig, rotations, transforms, columns, vertex_ids[s], point, UNIT_AXES[k], jacobian[s, k])
