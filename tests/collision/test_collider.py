"""Posing a mesh lazily must find what skinning it in full does."""

import numpy as np
import pytest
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


@pytest.mark.parametrize("model", ["body", "dense"])
def test_no_vertex_lies_further_from_its_groups_box_than_the_slack(model, request):
    body = request.getfixturevalue(model)
    collider = collider_of(body, CREASE_M)
    clusters = collider.surface.clusters
    member_groups = np.repeat(np.arange(len(clusters.member_start) - 1), np.diff(clusters.member_start))
    rng = np.random.default_rng(0)
    largest_share = 0.0
    for _ in range(10):
        # A walk turns a few joints at a time, by anything from a hair to a half turn, so most boxes are kept.
        rotvecs = np.repeat(rng.normal(0, 0.5, (1, 24, 3)), 8, axis=0)
        for step in range(1, 8):
            is_turned = rng.random((24, 1)) < 0.1
            rotvecs[step:] += is_turned * rng.normal(0, 10 ** rng.uniform(-3, 0.3), (24, 3))
        references = collider.reference_poses([rest_shape(body, rng.normal(0, 1.5, 10))] * 8, to_matrices(rotvecs))
        exact_meshes = [collider.skin(reference).vertices[clusters.members, :3] for reference in references]

        for reference, exact in zip(references, exact_meshes, strict=True):
            mesh = collider.skin_near(references[0], collider.model, reference.rotations)
            slack = mesh.slack[member_groups] + 1e-6  # Boxes are rounded to float32.
            lower, upper = mesh.group_boxes[member_groups].swapaxes(0, 1)
            assert (np.maximum(lower - exact, exact - upper).max(axis=1) <= slack).all()
            shares = np.linalg.norm(mesh.vertices[clusters.members, :3] - exact, axis=1) / slack
            largest_share = max(largest_share, shares.max())
    assert 0.3 < largest_share <= 1


def test_the_search_that_ends_at_its_first_hit_agrees_with_the_full_one(dense):
    collider = collider_of(dense, CREASE_M)
    poses = to_matrices(noisy_poses(40, seed=4, noise=0.2).numpy().reshape(40, 24, 3))
    references = collider.reference_poses([rest_shape(dense, np.zeros(0))] * 40, poses)
    wanted = [collider.find_hits(collider.skin(reference))[1] for reference in references]
    assert 5 < sum(wanted) < 35
    for start in range(40):
        first_clean = next((index for index, collides in enumerate(wanted[start:]) if not collides), None)
        assert collider.first_clean(references[0], collider.model, poses[start:]) == first_clean
