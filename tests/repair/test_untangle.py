"""The repair of poses and of one person's motion, judged by an independent referee."""

import dataclasses
import inspect

import igl
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import cloaf
from cloaf.body.skeleton import limbs_of_joints
from cloaf.flow import choose_keyposes
from tests.reference import Referee, mean_moves
from tests.stand_ins import arms_down, leg_sweep, noisy_poses


@pytest.fixture(scope="module")
def repaired(body, colliding):
    return cloaf.untangle(body, colliding)


def test_repairs_pass_the_reference_and_stay_near(body, colliding, repaired):
    assert set(repaired.status) == {"fixed"}
    assert not any(Referee(body).crossings(repaired.poses))
    assert mean_moves(body, colliding, repaired.poses).mean() < 10


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_clean_rows_come_back_bit_for_bit(body, clean, dtype):
    poses = clean.to(dtype)[cloaf.check(body, clean.to(dtype)).clean]
    result = cloaf.untangle(body, poses)
    assert result.poses.dtype == dtype and torch.equal(result.poses, poses) and set(result.status) == {"clean"}


def test_only_colliding_limbs_turn_and_wrists_little(body, colliding, repaired):
    limbs, turns = limbs_of_joints(body.parents), (repaired.poses - colliding).view(-1, 24, 3).norm(dim=-1)
    for turned, parts in zip(turns, cloaf.check(body, colliding).parts, strict=True):
        blamed = {limbs[body.joint_names.index(name)] for pair in parts for name in pair} - {0}
        assert set(limbs[turned > 0]) <= blamed
    assert not turns[:, [0, 22, 23]].any()
    assert turns[:, 20:22].max() < 0.5


def test_limbs_end_up_touching(body):
    pose = arms_down(1.75)[None]
    vertices = body.pose(cloaf.untangle(body, pose).poses).vertices[0].numpy()
    owner = body.weights.argmax(1)
    trunk = body.faces[np.isin(owner[body.faces], [0, 1, 2, 3, 6]).all(1)]
    assert not cloaf.check(body, pose).clean
    for arm in ([18, 20, 22], [19, 21, 23]):
        assert igl.point_mesh_squared_distance(vertices[np.isin(owner, arm)], vertices, trunk)[0].min() < 0.005**2


def test_result_ignores_the_batch_and_the_threads(body, colliding, repaired):
    assert torch.equal(cloaf.untangle(body, colliding[[4, 1]], threads=3).poses, repaired.poses[[4, 1]])
    assert torch.equal(cloaf.untangle(body, colliding[2:3], threads=1).poses, repaired.poses[2:3])


@pytest.mark.parametrize("repair", [cloaf.untangle, cloaf.untangle_motion])
def test_a_keyword_overrides_the_settings_even_at_its_default(body, colliding, repair):
    poses = colliding[:2]
    expected = repair(body, poses).poses
    for name, other in {"gap": 5.0, "crease": 0.6, "seed": 7}.items():
        chosen = cloaf.RepairSettings(**{name: other})
        default = {name: getattr(cloaf.RepairSettings(), name)}
        assert not torch.equal(repair(body, poses, settings=chosen).poses, expected), name
        assert torch.equal(repair(body, poses, settings=chosen, **default).poses, expected), name


@pytest.mark.parametrize("repair", [cloaf.untangle, cloaf.untangle_motion])
def test_the_search_gets_the_settings_with_every_keyword_that_was_passed(body, repair, monkeypatch):
    received = []
    monkeypatch.setattr("cloaf.repair.batch.Repairer", received.append)
    changes = {"start": "keyposes", "restarts": 0, "seed": 3, "crease": 0.2, "threads": 2}
    defaults = {name: inspect.signature(repair).parameters[name].default for name in changes}
    for keywords in ({}, defaults):
        repair(body, torch.zeros(1, 72), settings=cloaf.RepairSettings(**changes, fingers=False), **keywords)
        assert {name: getattr(received[-1], name) for name in changes} == changes | keywords
        assert not received[-1].fingers


@pytest.mark.parametrize("name", ["body", "dense"])
def test_gradients_match_finite_differences(name, request, colliding):
    body = request.getfixturevalue(name)
    poses = colliding[:6].clone().requires_grad_()
    weights, direction = torch.randn(2, 6, 72).double()
    (cloaf.untangle(body, poses).poses * weights).sum().backward()
    ahead, behind = (cloaf.untangle(body, colliding[:6] + step * direction).poses for step in (1e-6, -1e-6))
    assert not torch.allclose(poses.grad, weights, atol=0.01)
    agree = torch.isclose((poses.grad * direction).sum(1), ((ahead - behind) * weights).sum(1) / 2e-6, 1e-3, 1e-3)
    assert agree.sum() >= (
        6 if name == "body" else 5
    )  # noisy correctives make a rough surface, with many resting places


def test_a_descent_that_is_cut_short_says_so_and_still_has_a_gradient(body, colliding, repaired, monkeypatch):
    assert repaired.at_rest.all()
    monkeypatch.setattr("cloaf.repair.repairer.NEWTON_ROUNDS", 0)
    poses = colliding[:3].clone().requires_grad_()
    result = cloaf.untangle(body, poses)
    result.poses.backward(torch.randn(3, 72).double() * (result.poses != poses))
    assert set(result.status) == {"fixed"} and not result.at_rest.any()
    assert poses.grad.isfinite().all() and poses.grad.any()


def test_a_nudge_does_not_choose_between_two_equal_ways_out(body):
    """The legs cross exactly in the plane between front and back."""
    poses = leg_sweep(3)[1] + 1e-6 * torch.randn(8, 72).double()
    poses[:, 8] += 0.25
    result = cloaf.untangle(body, poses)
    assert set(result.status) == {"fixed"} and (result.poses - result.poses[0]).abs().max() < 1e-3


def test_gradients_are_finite_at_zero_and_pi(body):
    poses = arms_down(1.75).repeat(3, 1)
    poses[1, 0], poses[2, 20 * 3] = np.pi, np.pi
    result = cloaf.untangle(body, poses.requires_grad_())
    body.pose(result.poses).vertices.square().sum().backward()
    assert set(result.status) == {"fixed"} and poses.grad.isfinite().all() and poses.grad.abs().sum(1).all()


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_nothing_called_clean_collides(body, seed):
    poses = noisy_poses(1, seed, noise=0.5).float()
    betas = torch.from_numpy(np.random.default_rng(seed).normal(0, 1.5, 10))
    result = cloaf.untangle(body, poses, betas, restarts=1)
    assert result.status[0] != "failed"
    assert Referee(body).crossings(result.poses, betas) == [0]


def test_a_shape_that_always_collides_fails_alone(body, colliding):
    """Its first beta drives a spike from the belly out through the back, where no joint can take it away."""
    shapedirs = np.zeros_like(body.shapedirs)
    shapedirs[np.where(body.weights[:, 0] > 0.9, body.template[:, 2], -1).argmax(), 2, 0] = -0.6
    result = cloaf.untangle(dataclasses.replace(body, shapedirs=shapedirs), colliding[:2], torch.eye(10)[:2])
    assert result.status[0] == "failed" and torch.equal(result.poses[0], colliding[0])
    assert result.status[1] == "fixed"


@pytest.mark.parametrize("start", ["previous", "jitter", "keyposes"])
def test_every_start_cleans_a_motion(body, start):
    poses = leg_sweep(12)
    result = cloaf.untangle_motion(body, poses, torch.ones(10), start=start)
    assert "fixed" in result.status and not any(Referee(body).crossings(result.poses, torch.ones(10)))


def test_own_keyposes_are_clean_and_usable(body, colliding):
    keys = choose_keyposes(body, noisy_poses(200, seed=4), 16)
    assert 8 < len(keys) <= 16 and cloaf.check(body, keys).clean.all()
    assert set(cloaf.untangle(body, colliding[:2], start="keyposes", keyposes=keys).status) == {"fixed"}


def test_a_limb_carried_through_the_body_is_handed_over_smoothly(body):
    poses = leg_sweep(60)

    def largest_step(rows):
        return body.pose(rows).vertices.diff(dim=0).norm(dim=-1).max()

    abrupt, smooth = (cloaf.untangle_motion(body, poses, start=start) for start in ("previous", "auto"))
    assert cloaf.check(body, smooth.poses).clean.all()
    assert torch.equal(smooth.poses[-3:], poses[-3:]) and mean_moves(body, poses, smooth.poses)[-20:].max() < 10
    assert largest_step(smooth.poses) < 0.08 < 0.12 < largest_step(abrupt.poses)


def test_tracks_gaps_and_nan_do_not_disturb_each_other(body):
    one = leg_sweep(16)
    alone = cloaf.untangle_motion(body, one, threads=1).poses
    both = torch.stack([one, one.flip(0)], 1).flatten(0, 1)
    both[7] = torch.nan
    result = cloaf.untangle_motion(
        body, both, track_ids=np.tile([4, 9], 16), frame_ids=np.repeat(np.arange(16) * 2, 2), threads=3
    )
    assert torch.equal(result.poses[::2], alone)
    assert np.flatnonzero(result.status == "failed").tolist() == [7] and result.poses[7].isnan().all()


def test_smoothing_keeps_the_guarantee(body):
    poses = leg_sweep(20) + 0.03 * torch.randn(20, 72).double()
    result = cloaf.untangle_motion(body, poses, smooth=1.5)
    assert set(result.status) == {"fixed"} and not any(Referee(body).crossings(result.poses))
    assert result.poses[:, 3:66].diff(2, 0).abs().mean() < 0.3 * poses[:, 3:66].diff(2, 0).abs().mean()
    assert torch.equal(result.poses[:, :3], poses[:, :3])
