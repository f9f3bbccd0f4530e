"""The Jacobian of posed vertices, assembled row by row from the kernels that the solver uses for its contacts."""

import numpy as np

from cloaf.body.rig import bend, blended, chain, corrected, push
from cloaf.body.vectors import store
from cloaf.native import tight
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


@tight
def _fill(rig, rest, rotations, vertex_ids, tables, points, jacobian):
    identities, transforms, bends, columns = tables
    chain(rig.parents, rig.slides, rest, rotations, transforms)
    bend(identities, rotations, bends)
    for s in range(len(vertex_ids)):
        point = corrected(rig, rest, bends, vertex_ids[s])
        store(points, s, first_three(blended(rig, transforms, vertex_ids[s], point)))
        for k in range(3):
            force = 1.0 * (k == 0), 1.0 * (k == 1), 1.0 * (k == 2)
            push(rig, rotations, transforms, columns, vertex_ids[s], point, force, jacobian[s, k])
