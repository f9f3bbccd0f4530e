"""The repair that is given a camera, and so prefers to move limbs along its rays."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import cloaf
from cloaf.body.skeleton import LIMB_KEYPOINTS
from tests.reference import Referee
from tests.stand_ins import arms_down, leg_sweep


@pytest.fixture(scope="module")
def photographed(colliding):
    """Colliding poses that face every way, and translations that put them near their cameras and off centre."""
    poses = colliding[:6].clone()
    poses[:, :3] = torch.from_numpy(Rotation.random(6, random_state=0).as_rotvec())
    translations = np.random.default_rng(0).uniform([-1, -1, 2], [1, 1, 4], (6, 3))
    return poses, torch.from_numpy(translations)


def image_move(body, poses, repaired, translations):
    """Return the mean move of the limb keypoints in the image, in focal lengths."""
    before = body.keypoints(poses, None, translations)[:, LIMB_KEYPOINTS]
    after = body.keypoints(repaired, None, translations)[:, LIMB_KEYPOINTS]
    return (after[..., :2] / after[..., 2:] - before[..., :2] / before[..., 2:]).norm(dim=-1).mean()


@pytest.mark.parametrize("field", ["direct", "learned"])
def test_a_camera_keeps_the_picture(body, photographed, field):
    poses, translations = (rows[:3] for rows in photographed)
    # This control has the same sample points and free joints, and differs only in the metric.
    plain = cloaf.untangle(body, poses, field=field, camera_translation=translations, depth_weight=0.99)
    seen = cloaf.untangle(body, poses, field=field, camera_translation=translations)
    assert set(seen.status) == {"fixed"} and not any(Referee(body).crossings(seen.poses))
    assert torch.equal(seen.poses[:, :3], poses[:, :3])
    assert image_move(body, poses, seen.poses, translations) < 0.8 * image_move(body, poses, plain.poses, translations)


def test_a_camera_keeps_the_picture_of_a_motion(body):
    """The arms sink into the trunk and come out again, so there is no passage that would call for a detour."""
    poses = torch.stack([arms_down(angle) for angle in (1.2, 1.6, 1.7, 1.75, 1.7, 1.6, 1.2)])
    translations = torch.tensor([0.2, 0.0, 3.0]).double().expand(7, 3)
    plain = cloaf.untangle_motion(body, poses)
    seen = cloaf.untangle_motion(body, poses, camera_translation=translations)
    assert "fixed" in seen.status and not any(Referee(body).crossings(seen.poses))
    assert image_move(body, poses, seen.poses, translations) < 0.8 * image_move(body, poses, plain.poses, translations)


def test_a_motion_is_repaired_across_frames_without_a_camera(body):
    translations = torch.tensor([0.2, 0.0, 3.0]).repeat(12, 1)
    translations[5:7] = torch.nan
    result = cloaf.untangle_motion(body, leg_sweep(12), camera_translation=translations)
    assert set(result.status[4:8]) == {"fixed"} and not any(Referee(body).crossings(result.poses))


@pytest.mark.parametrize("columns", [slice(0, 3), slice(3, 72)], ids=["root", "joints"])
def test_gradients_match_finite_differences(body, photographed, columns):
    poses, translations = photographed
    weights = torch.randn(6, 72).double()
    weights[:, :3] = 0  # The root passes straight through, which would hide its effect on the limbs.
    direction = torch.zeros(6, 72).double()
    direction[:, columns] = torch.randn(6, 72).double()[:, columns]

    def losses(rows):
        return (cloaf.untangle(body, rows, camera_translation=translations).poses * weights).sum(dim=1)

    leaf = poses.clone().requires_grad_()
    losses(leaf).sum().backward()
    slopes = (losses(poses + 1e-6 * direction) - losses(poses - 1e-6 * direction)) / 2e-6
    assert slopes.abs().max() > 0.05
    agree = torch.isclose((leaf.grad * direction).sum(dim=1), slopes, rtol=1e-3, atol=1e-4)
    assert agree.sum() >= 5  # A nudge may lead to a neighbouring resting place, where the difference is no slope.


def test_a_depth_weight_of_one_ignores_the_camera(body, photographed):
    poses, translations = (rows[:2] for rows in photographed)
    ignored = cloaf.untangle(body, poses, camera_translation=translations, depth_weight=1)
    assert torch.equal(ignored.poses, cloaf.untangle(body, poses).poses)


def test_a_row_with_a_bad_camera_is_still_repaired_and_disturbs_no_other(body, photographed, caplog):
    poses, translations = (rows[:4] for rows in photographed)
    spoilt = translations.clone()
    spoilt[0, 1] = torch.nan
    spoilt[1] = 0
    spoilt[2, 2] = torch.inf
    result = cloaf.untangle(body, poses, camera_translation=spoilt)
    assert "rows 0-2" in caplog.text
    assert set(result.status) == {"fixed"} and not any(Referee(body).crossings(result.poses))
    assert torch.equal(result.poses[3:], cloaf.untangle(body, poses[3:], camera_translation=translations[3:]).poses)


def test_a_camera_at_any_distance_gives_parallel_rays(body, photographed):
    poses = photographed[0][:1]
    far = cloaf.untangle(body, poses, camera_translation=torch.tensor([[0, 0, 500.0]]))
    farther = cloaf.untangle(body, poses, camera_translation=torch.tensor([[0, 0, 1e30]]))
    assert farther.at_rest.all() and torch.allclose(far.poses, farther.poses, atol=0.01)


@pytest.mark.parametrize("repair", [cloaf.untangle, cloaf.untangle_motion])
def test_wrong_shapes_and_weights_are_refused(body, photographed, repair):
    poses, translations = photographed
    for wrong in (translations[:2], translations[:, :2], translations[0], np.full((6, 3), "1")):
        with pytest.raises(cloaf.InputError, match=r"camera_translation .* give \(6, 3\)"):
            repair(body, poses, camera_translation=wrong)
    for weight in (0, 1.5, np.nan):
        with pytest.raises(cloaf.InputError, match="depth_weight"):
            repair(body, poses, camera_translation=translations, depth_weight=weight)
