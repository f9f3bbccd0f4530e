"""Posing a mesh lazily must find what skinning it in full does."""

import numpy as np
import torch

from cloaf.body.rig import rest_shape
from cloaf.body.rotations import to_matrices
from cloaf.collision import CREASE_M
from cloaf.collision.collider import collider_of
from tests.stand_ins import noisy_poses


def test_a_pose_near_a_reference_is_tested_as_exactly_as_from_scratch(dense):
    collider = collider_of(dense, CREASE_M)
    rotvecs = (noisy_poses(1, seed=3) + 0.1 * torch.randn(40, 72)).numpy().reshape(40, 24, 3)
    rotvecs[:, 0] = 0
    poses = to_matrices(rotvecs)
    references = collider.reference_poses([rest_shape(dense, np.zeros(0))] * 40, poses)
    parts = collider.surface.group_joint
    from_scratch = [collider.touching_parts(reference, parts, 24, 0.002) for reference in references]
    from_first = [collider.touching_parts(references[0], parts, 24, 0.002, (collider.model, pose)) for pose in poses]
    assert len({touched.tobytes() for touched in from_scratch}) > 10
    assert np.array_equal(from_first, from_scratch)
