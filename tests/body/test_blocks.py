"""Posing a mesh block by block must give what `smplx` gives, whatever else is in the batch."""

import numpy as np
import torch

from cloaf.body.blocks import add_correctives, from_blocks, to_blocks
from cloaf.body.rig import rest_shape, rig_of
from cloaf.body.rotations import to_matrices
from cloaf.collision import CREASE_M
from cloaf.collision.collider import collider_of
from tests.reference import Referee


def test_blocks_hold_every_vertex(body):
    rig = rig_of(body)
    assert np.array_equal(from_blocks(rig, to_blocks(rig, body.template)), body.template)


def test_a_mesh_with_dense_correctives_is_skinned_as_in_smplx(dense):
    rng = np.random.default_rng(0)
    rotvecs = rng.normal(0, 0.6, (3, 24, 3))
    betas = rng.normal(size=(3, 10))
    collider = collider_of(dense, CREASE_M)
    references = collider.reference_poses([rest_shape(dense, shape) for shape in betas], to_matrices(rotvecs))
    wanted, _ = Referee(dense).skin(torch.from_numpy(rotvecs).flatten(1), torch.from_numpy(betas))
    for reference, vertices in zip(references, wanted.numpy(), strict=True):
        assert np.abs(collider.skin(reference).vertices[:, :3] - vertices).max() < 1e-7


def test_correctives_do_not_depend_on_the_other_poses_in_a_pass(dense):
    rig = rig_of(dense)
    rest = rest_shape(dense, np.zeros(0))
    rotvecs = np.random.default_rng(1).normal(0, 0.6, (5, 24, 3))
    rotvecs[1, 5:] = 0  # Alone, this pose skips most joints.
    rotations = to_matrices(rotvecs)
    together = add_correctives(rig, [rest] * 5, rotations)
    for row in range(5):
        assert np.array_equal(add_correctives(rig, [rest], rotations[row, None])[0], together[row])
