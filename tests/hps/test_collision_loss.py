import numpy as np
import pytest
import roma
import smplx
import torch
from smplx.utils import Struct

import cloaf
from cloaf.body.rotations import to_matrices
from tests import shapes, stand_ins
from tests.reference import Referee


@pytest.fixture(scope="module")
def smpl(body):
    return smplx.SMPL("", data_struct=Struct(**stand_ins.smpl_arrays(body, 1.03)))


@pytest.fixture(scope="module")
def loss(smpl):
    return cloaf.CollisionLoss(cloaf.load_body(smpl))


def matrices(poses):
    return roma.rotvec_to_rotmat(poses.float().unflatten(1, (-1, 3)))


def test_an_smpl_object_poses_as_it_does_itself(smpl, colliding):
    poses, betas = colliding.float(), torch.randn(len(colliding), 10)
    theirs = smpl(betas, poses[:, 3:], poses[:, :3], transl=torch.zeros(len(poses), 3))
    torch.testing.assert_close(cloaf.load_body(smpl).pose(poses, betas).vertices, theirs.vertices, atol=1e-5, rtol=0)


@pytest.mark.parametrize("kind", [smplx.SMPLX, smplx.SMPLXLayer])
@pytest.mark.parametrize("count", [6, 16])
def test_an_smplx_object_keeps_its_expression_and_hands(body55, tmp_path, kind, count):
    cloaf.workflows.export_body(tmp_path / "model.npz", family="smplx")
    arrays = dict(np.load(tmp_path / "model.npz"))
    shapedirs = np.zeros((10475, 3, 400), np.float32)
    shapedirs[..., :20], shapedirs[..., 300:310] = body55.shapedirs, body55.shapedirs[..., 10:]
    np.savez(tmp_path / "model.npz", **arrays | {"shapedirs": shapedirs, "hands_meanl": np.full(45, 0.1)})
    model = kind(str(tmp_path / "model.npz"), num_betas=count, num_expression_coeffs=5)
    betas, expression = torch.randn(1, count), torch.randn(1, 5)
    theirs, body = model(betas=betas, expression=expression, return_full_pose=True), cloaf.load_body(model)
    ours = body.pose(theirs.full_pose, body.with_expression(betas, expression))
    torch.testing.assert_close(ours.vertices, theirs.vertices, atol=1e-5, rtol=0)


def test_another_object_is_refused():
    with pytest.raises(cloaf.InputError, match="Linear is no body"):
        cloaf.load_body(torch.nn.Linear(1, 1))


def test_adam_on_matrices_cleans_most_poses(loss, colliding):
    rotations = matrices(colliding[:6]).requires_grad_()
    optimiser = torch.optim.Adam([rotations], 0.01)
    for _ in range(30):
        optimiser.zero_grad()
        loss(rotations).backward()
        optimiser.step()
    poses = roma.rotmat_to_rotvec(roma.special_procrustes(rotations.detach())).flatten(1)
    assert Referee(loss.body).crossings(poses).count(0) >= 4
    assert torch.equal(rotations[:, 0], matrices(colliding[:6])[:, 0])


def test_a_clean_batch_gives_every_input_a_zero_gradient(loss):
    poses = stand_ins.arms_down(0.3).repeat(2, 1)
    poses[:, 5], poses[:, 8] = 0.3, -0.3
    rotations, betas = matrices(poses).requires_grad_(), torch.zeros(2, 10, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        value = loss(rotations, betas)
    value.backward()
    assert value.abs() < 1e-6
    assert rotations.grad.abs().max() < 1e-6
    assert not betas.grad.any()
    assert not loss.state_dict()


def test_both_forms_agree_and_nan_shows(loss, colliding):
    poses = colliding[:3].float()
    torch.testing.assert_close(loss(poses), loss(1.1 * matrices(poses)), rtol=2e-3, atol=0)
    assert torch.equal(cloaf.check(loss.body, matrices(poses)).clean, cloaf.check(loss.body, poses).clean)
    poses[1, 7] = torch.nan
    assert loss(poses).isnan()
    assert not cloaf.check(loss.body, torch.from_numpy(to_matrices(poses.view(3, 24, 3).numpy()))).clean[1]


def test_it_works_on_smplx(body55, colliding):
    poses = torch.nn.functional.pad(colliding[:2, :66].float(), (0, 99)).requires_grad_()
    cloaf.CollisionLoss(body55, cloaf_weight=0)(poses).backward()
    assert 0 < poses.grad.abs().max() < torch.inf


def test_the_tests_enforce_shape_annotations():
    from jaxtyping import Float

    def first(rows: Float[torch.Tensor, "N 3"]) -> Float[torch.Tensor, " N"]:
        return rows[0]

    shapes.checked(first)(torch.zeros(3, 3))
    with pytest.raises(AssertionError, match="first: return"):
        shapes.checked(first)(torch.zeros(2, 3))
    assert cloaf.check.__wrapped__
