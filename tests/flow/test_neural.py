import dataclasses

import numpy as np
import pytest
import roma
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import cloaf
from cloaf.flow import NeuralFlow
from tests.reference import Referee, mean_moves
from tests.stand_ins import arms_down, noisy_poses


@pytest.fixture(scope="module")
def flow(body):
    return NeuralFlow(body)


def with_dense_correctives(body):
    waves = np.sin(body.template @ np.random.default_rng(0).normal(0, 5, (3, 3 * 207)))
    return dataclasses.replace(body, posedirs=body.posedirs + 5e-4 * waves.reshape(-1, 3, 207))


@pytest.mark.parametrize("kind", ["open", "dense", "large", "smplx"])
def test_end_points_are_nearly_always_clean_and_near(kind, body, body55):
    model = {"dense": with_dense_correctives(body), "smplx": body55}.get(kind, body)
    betas = torch.full((model.num_betas,), 1.5 * (kind == "large")).double()
    poses = noisy_poses(120, seed=5)
    poses = poses[cloaf.check(model, poses, betas).inside > 30][:30]
    ends = NeuralFlow(model)(poses.float(), betas).double()
    assert len(poses) == 30 and np.count_nonzero(Referee(model).crossings(ends, betas)) <= 4
    repaired = cloaf.untangle(model, poses, betas).poses
    assert mean_moves(model, poses, ends, betas).mean() < 1.3 * mean_moves(model, poses, repaired, betas).mean() + 1.5


def test_clean_poses_that_touch_are_fixed_points(body, flow, touching):
    assert not cloaf.check(body, touching).crossings.any()
    assert (flow(touching) == touching).all(dim=1).sum() >= len(touching) - 1


def test_a_margin_buys_room(body, touching):
    def num_within(poses, millimetres):
        return (cloaf.untangle(body, poses, gap=millimetres, restarts=0).status != "clean").sum()

    ends = NeuralFlow(body, margin=0.008)(touching)
    assert num_within(touching, 3) == len(touching) and num_within(ends, 3) <= len(touching) // 2


def test_with_a_camera_limbs_leave_along_its_rays(body, flow, colliding):
    poses = colliding.clone()
    poses[:, :3] = torch.randn(len(poses), 3)
    translations = torch.tensor([1.0, -0.5, 3.0]).double().expand(len(poses), 3)

    def move_in_picture(ends):
        before, after = (body.pose(rows, trans=translations).vertices for rows in (poses, ends))
        return (before[..., :2] / before[..., 2:] - after[..., :2] / after[..., 2:]).norm(dim=2).mean()

    ends = NeuralFlow(body, depth_weight=0.05)(poses, camera_translation=translations)
    assert move_in_picture(ends) < 0.9 * move_in_picture(flow(poses))
    assert cloaf.check(body, ends).clean.sum() >= len(poses) - 3
    ignoring = NeuralFlow(body, depth_weight=1)(poses, camera_translation=translations)
    assert torch.allclose(ignoring, flow(poses))
    assert flow(poses[:1], camera_translation=torch.full((1, 3), torch.nan)).isfinite().all()


def test_the_fixed_steps_match_dormand_prince_with_the_adjoint(body, flow, colliding):
    weights = torch.randn(4, 72).double()

    def ends_and_gradient(layer):
        poses = colliding[:4].clone().requires_grad_()
        ends = layer(poses)
        (gradient,) = torch.autograd.grad(((ends - poses) * weights).sum(), poses)
        return ends.detach(), gradient

    reference, reference_gradient = ends_and_gradient(NeuralFlow(body, solver="dopri5", adjoint=True))
    move = mean_moves(body, colliding[:4], reference).mean()
    fine, fine_gradient = ends_and_gradient(NeuralFlow(body, solver="rk4", steps=28))
    assert mean_moves(body, fine, reference).mean() < 0.05 * move
    assert torch.cosine_similarity(fine_gradient, reference_gradient).median() > 0.95
    assert mean_moves(body, flow(colliding[:4]), reference).mean() < 0.3 * move


def test_poses_with_their_limbs_apart_come_back_bit_for_bit(flow, colliding):
    apart = torch.stack([arms_down(angle) for angle in (-0.5, 0, 0.5, 0.9)]) + 0.02 * torch.randn(4, 72)
    apart[:, 5], apart[:, 8] = 0.15, -0.15
    assert torch.equal(flow(torch.cat([apart, colliding[:1]]))[:4], apart)
    flow(apart.requires_grad_()).sum().backward()
    assert torch.equal(apart.grad, torch.ones(4, 72).double())
    assert flow(apart[:0]).shape == (0, 72)


def test_either_form_comes_back_as_it_came(flow, colliding):
    poses = colliding[:3].clone()
    poses[:, 12:15] *= 1 - 2 * np.pi / poses[:, 12:15].norm(dim=1, keepdim=True)  # the same knee, the long way round
    ends, matrices = flow(poses), flow(roma.rotvec_to_rotmat(poses.view(3, 24, 3)))
    assert torch.allclose(roma.rotvec_to_rotmat(ends.view(3, 24, 3)), matrices, atol=1e-6)
    assert (ends[:, 12:15].norm(dim=1) > np.pi).all()
    kept = np.r_[0:3, 30:36, 66:72]
    assert torch.equal(ends[:, kept], poses[:, kept])
    wide = torch.cat([poses[:, :66], torch.ones(3, 90)], 1)
    assert torch.allclose(flow(wide)[:, :66], flow(poses[:, :66])) and torch.equal(flow(wide)[:, 66:], wide[:, 66:])
    with torch.autocast("cpu", torch.bfloat16):
        assert flow(poses.bfloat16()).dtype == torch.bfloat16
        mixed = flow(poses.float())
    assert torch.equal(mixed, flow(poses.float()))


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([np.nan, np.inf, 1e30, 3.0]), st.booleans())
def test_a_bad_or_stiff_row_costs_only_itself(flow, colliding, seed, size, in_betas):
    poses, betas = colliding[:3].clone(), torch.zeros(3, 10).double()
    row = (betas if in_betas else poses)[1]
    row += size * torch.from_numpy(np.random.default_rng(seed).normal(size=len(row)))
    others, alone = [0, 2], colliding[[0, 2]].requires_grad_()
    ends, wanted = flow(poses.requires_grad_(), betas.requires_grad_()), flow(alone)
    (ends[others].sum() + wanted.sum()).backward()
    assert torch.allclose(ends[others], wanted, atol=1e-9) and torch.allclose(poses.grad[others], alone.grad, atol=1e-6)
    assert not poses.grad[1].any() and betas.grad.isfinite().all()
    assert ends[1].isfinite().all() if size == 3 else torch.allclose(ends[1], poses[1], 0, 0, equal_nan=True)


@pytest.mark.parametrize("options", [{}, {"adjoint": True}, {"solver": "rk4"}, {"field": "learned"}], ids=str)
def test_gradients_match_finite_differences(body, colliding, options):
    flow = NeuralFlow(body, **options)
    betas = 0.3 * torch.randn(3, 10).double()
    translations = torch.tensor([0.2, 0.1, 3.0]).double().expand(3, 3)
    inputs = torch.cat([colliding[:3], betas, translations], 1)
    weights = torch.randn(3, 72).double()
    direction = torch.randn(3, 85).double()

    def change(inputs):  # less the input, so that the Jacobian is not nearly the identity
        poses, betas, translations = inputs.split([72, 10, 3], 1)
        return ((flow(poses, betas, camera_translation=translations) - poses) * weights).sum(1)

    wanted = (change(inputs + 1e-7 * direction) - change(inputs - 1e-7 * direction)) / 2e-7
    change(inputs.requires_grad_()).sum().backward()
    assert wanted.abs().min() > 1e-3 and torch.allclose((inputs.grad * direction).sum(1), wanted, rtol=1e-3)


def test_the_gain_of_a_gradient_can_be_limited(body, flow, colliding):
    weights = torch.randn(12, 72).double()

    def gradient(layer):
        poses = colliding.clone().requires_grad_()
        return torch.autograd.grad((layer(poses) * weights).sum(), poses)[0]

    true = gradient(flow)
    gains = true.norm(dim=1) / weights.norm(dim=1)
    limit = float(gains.median())
    assert torch.allclose(gradient(NeuralFlow(body, max_gain=limit)), true * (limit / gains).clamp_max(1)[:, None])


def test_bad_arguments_are_refused(body, flow):
    with pytest.raises(cloaf.InputError, match="euler"):
        NeuralFlow(body, solver="midpoint")
    with pytest.raises(cloaf.InputError, match="depth_weight"):
        NeuralFlow(body, depth_weight=0)
    with pytest.raises(cloaf.InputError, match=r"give \(2, 3\)"):
        flow(torch.zeros(2, 72), camera_translation=torch.zeros(2, 2))
    with pytest.raises(cloaf.InputError, match="joints"):
        flow(torch.zeros(2, 69))
    with pytest.raises(cloaf.InputError, match="betas"):
        flow(torch.zeros(2, 72), torch.zeros(3, 10))
