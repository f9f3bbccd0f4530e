import numpy as np
import pytest
import roma
import torch
from scipy.ndimage import gaussian_filter1d

import cloaf
from cloaf.datasets.motions import sample_clips
from cloaf.prior import denoise, interpolate, pretrained, project, sample
from cloaf.prior.mistakes import bend_backwards
from cloaf.prior.moments import Moments
from cloaf.prior.network import body_quaternions
from cloaf.training.recipes.catalogue import load_recipe
from cloaf.training.recipes.prior import PriorTask, separation_auc
from tests.reference import mean_moves
from tests.stand_ins import noisy_poses


@pytest.fixture
def prior():
    return pretrained()


@pytest.fixture
def motion():
    return torch.from_numpy(next(sample_clips(1, 90, np.random.default_rng(3))).poses)


def test_a_quaternion_and_its_negative_are_one_pose(prior):
    quaternions = roma.random_unitquat((8, 21))
    quaternions[0, 0] = torch.tensor([0.6, -0.8, 0, 0])
    assert torch.equal(prior(quaternions), prior(quaternions * torch.randn(8, 21, 1).sign()))
    assert torch.equal(prior(quaternions), prior(-quaternions))


def test_it_tells_poses_from_noise_and_has_true_gradients(prior):
    assert separation_auc(prior, noisy_poses(200, seed=0, noise=0)) > 0.95
    assert torch.autograd.gradcheck(prior.distance, noisy_poses(1, seed=1).requires_grad_())


def test_training_labels_are_nearest_neighbour_distances(body, motions):
    task = PriorTask(
        load_recipe("prior", ["--data", f"{{train: {motions}, val: null}}", "--limbs_apart", "false"]), body
    )
    asked = body_quaternions(noisy_poses(20, seed=0).float())
    angles = roma.unitquat_geodesic_distance(asked[:, None], task.known[None])
    assert torch.allclose(task.distances(asked), ((angles / 2).square().sum(-1) / 2).sqrt().amin(1), atol=2e-3)


def test_projection_reports_each_rows_outcome(prior):
    poses = noisy_poses(4, seed=2, noise=0.3)
    poses[3, 10] = torch.nan
    result = project(prior, poses, tolerance=0.1)
    assert result.status.tolist() == ["converged"] * 3 + ["failed"] and (prior.distance(result.poses[:3]) < 0.101).all()
    assert torch.equal(result.poses[:, :3], poses[:, :3]) and set(
        project(prior, poses[:3], steps=1, tolerance=1e-3).status
    ) == {"budget"}


def test_samples_are_plausible_and_varied_and_interpolation_keeps_its_ends(prior):
    drawn = sample(prior, 8)
    assert drawn.distance.mean() < 0.1 and drawn.poses.std(0).max() > 0.2
    path = interpolate(prior, drawn.poses[0], drawn.poses[1], 9)
    assert torch.equal(path.poses[[0, -1]], drawn.poses[:2]) and path.distance.max() < 0.15


def test_denoising_beats_a_gaussian_filter_and_spares_clean_motion(body, prior, motion):
    noisy = motion + 0.15 * torch.randn_like(motion) * (torch.arange(72) < 66)
    filtered = min(
        mean_moves(body, motion, torch.from_numpy(gaussian_filter1d(noisy, width, 0))).mean()
        for width in (2, 4, 6, 9, 13)
    )
    assert mean_moves(body, motion, denoise(prior, noisy)).mean() < filtered
    assert mean_moves(body, motion, denoise(prior, motion)).mean() < 2


def test_moments_expect_what_least_squares_does():
    rng, seen, moments = np.random.default_rng(0), np.array([True, False, True, True, False]), Moments(5)
    moments.fit(torch.from_numpy(rows := rng.normal(size=(300, 5)) @ rng.normal(size=(5, 5)) + 2))
    given = np.c_[rows[:, seen], np.ones(300)]
    np.testing.assert_allclose(moments.expected(rows, seen, 0), given @ np.linalg.lstsq(given, rows)[0], atol=1e-4)


def test_the_prior_takes_out_some_slow_drift(body, prior, motion):
    drifted = motion + 0.1 * torch.randn(72) * (torch.arange(72) >= 3) * (torch.arange(72) < 66)
    off, on = (mean_moves(body, motion, denoise(prior, drifted, strength=strength)).mean() for strength in (0, 1))
    assert on < 0.9 * off


def test_the_command_fills_in_hidden_joints(body, motion, run, tmp_path):
    hidden = motion.clone()
    hidden[30:40, 48:51], hidden[50] = torch.nan, torch.nan
    np.savez(tmp_path / "in.npz", poses=hidden)
    assert run("denoise", tmp_path / "in.npz", "-o", tmp_path / "out.npz", "--occluded", "left_knee")[0] == 0
    poses = torch.from_numpy(np.load(tmp_path / "out.npz")["poses"])
    assert cloaf.check(body, poses).clean.all() and mean_moves(body, motion, poses).max() < 40


def test_a_backward_knee_or_elbow_is_stranger_than_real_poses(prior):
    real = body_quaternions(noisy_poses(200, seed=0, noise=0))
    assert (prior(bend_backwards(real, 0.8)) > prior(real).quantile(0.99)).float().mean() > 0.95
