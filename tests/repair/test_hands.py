import json

import numpy as np
import pytest
import roma
import torch

import cloaf
from tests.reference import Referee
from tests.stand_ins import arms_down, hand_poses


@pytest.fixture(scope="module")
def crossed():
    pose = torch.zeros(1, 165).double()
    pose[0, 25 * 3 + 1], pose[0, 28 * 3 + 1] = 0.5, -0.3
    return pose


def turns(before, after):
    matrices = (roma.rotvec_to_rotmat(poses.view(len(poses), -1, 3)) for poses in (before, after))
    return roma.rotmat_to_rotvec(next(matrices).mT @ next(matrices))


def test_hands_are_judged_as_by_the_reference_and_turn_about_their_hinges(body55):
    poses, referee = hand_poses(8, seed=0), Referee(body55)
    assert (found := cloaf.check(body55, poses)).crossings.tolist() == referee.crossings(poses)
    assert 1 < found.clean.sum() < 6
    result = cloaf.untangle(body55, poses)
    assert "failed" not in result.status and not any(referee.crossings(result.poses))
    turned = turns(poses, result.poses)
    assert not turned[:, :25].abs().max() > 1e-12 and turned[:, 25:].norm(dim=-1).rad2deg().mean() < 4
    outer = turned[:, 25:].view(8, 2, 5, 3, 3)[:, :, :4, 1:]
    assert outer[..., :2].norm(dim=-1).sum() < 0.4 * outer[..., 2].abs().sum()


def test_crossed_fingers_are_named_and_written_back(crossed, run, tmp_path):
    np.savez(path := tmp_path / "in.npz", poses=crossed)
    code, out, _ = run("check", path, "--body", "open-smplx")
    assert code == 1 and "left index finger and left middle finger" in out
    assert run("fix", path, "-o", tmp_path / "out.npz", "--body", "open-smplx")[0] == 0
    assert json.loads(run("check", tmp_path / "out.npz", "--body", "open-smplx", "--json")[1])["crossings"] == [0]


def test_the_gradient_reaches_the_fingers(body55, crossed):
    weights, direction = torch.randn(2, 1, 165).double()
    (cloaf.untangle(body55, poses := crossed.clone().requires_grad_()).poses * weights).sum().backward()
    ahead, behind = (cloaf.untangle(body55, crossed + step * direction).poses for step in (1e-6, -1e-6))
    assert not torch.allclose(poses.grad[0, 75:], weights[0, 75:], atol=0.01)
    assert (poses.grad * direction).sum() == pytest.approx(float(((ahead - behind) * weights).sum() / 2e-6), 1e-3, 1e-3)


def test_a_fist_in_the_thigh_stays_closed_and_a_closing_hand_stays_smooth(body55):
    curl = torch.zeros(16, 55, 3).double()
    curl[:, 25:37, 2] = -torch.linspace(0.8, 1.3, 16)[:, None]
    closing = cloaf.untangle_motion(body55, curl.flatten(1))
    assert {"clean", "fixed"} == set(closing.status) and closing.poses.diff(dim=0).abs().max() < 0.1
    fist = closing.poses[-1:].clone()
    fist[0, :66] = arms_down(1.6)[:66]
    result = cloaf.untangle(body55, fist)
    held = np.flatnonzero((closing.poses[-1] != curl[-1].flatten()).numpy())
    assert result.status[0] == "fixed" and (result.poses - fist)[0, held].abs().max() < 0.05
