"""The temporal filters, against dense solves, closed forms and SciPy's rotations."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from cloaf.body import filters


def dense_smoother(weights, stiffness):
    """Return the matrix (T, T) that takes a signal to its Whittaker smooth."""
    mirrored = np.pad(np.eye(len(weights)), ((1, 1), (0, 0)), mode="symmetric")
    acceleration = np.diff(mirrored, n=2, axis=0)
    return np.linalg.solve(np.diag(weights) + stiffness * acceleration.T @ acceleration, np.diag(weights))


@pytest.mark.parametrize("num_frames", [1, 2, 3, 30])
def test_whittaker_matches_a_dense_solve(num_frames):
    rng = np.random.default_rng(0)
    signals = rng.normal(size=(num_frames, 3, 2))
    weights = rng.uniform(0.02, 1, (num_frames, 3, 1))
    stiffness = 10 ** rng.uniform(-3, 5, (3, 2))
    smooth = filters.whittaker(signals, stiffness, weights)
    for joint, channel in np.ndindex(3, 2):
        expected = dense_smoother(weights[:, joint, 0], stiffness[joint, channel]) @ signals[:, joint, channel]
        np.testing.assert_allclose(smooth[:, joint, channel], expected, atol=1e-8)


def test_the_noise_is_measured_and_the_chosen_stiffness_is_nearly_the_best():
    deviations = np.array([0.01, 0.1])
    truth = np.sin(np.linspace(0, 30, 1000))[:, None, None] * np.ones((2, 3))
    noisy = truth + deviations[:, None] * np.random.default_rng(0).normal(size=truth.shape)
    np.testing.assert_allclose(filters.noise_variance(noisy), deviations**2, rtol=0.15)

    def error(smooth):
        return np.square(smooth - truth).mean(axis=(0, 2))

    least = np.min([error(filters.whittaker(noisy, stiffness)) for stiffness in filters.STIFFNESSES], axis=0)
    assert (error(filters.auto_whittaker(noisy)) < 1.1 * least).all()


@pytest.mark.parametrize("fps", [30, 120])
def test_a_gaussians_width_is_in_seconds(fps):
    """A Gaussian of width s scales a sine of angular frequency w by exp(-(w s)^2 / 2)."""
    sine = np.sin(10 * np.arange(4 * fps) / fps)
    np.testing.assert_allclose(filters.gaussian(sine, 0.1, fps)[fps:-fps], np.exp(-0.5) * sine[fps:-fps], atol=1e-3)


def test_the_lower_envelope_is_smooth_and_stays_below():
    step = np.repeat([0.0, 1.0, 0.0], 20)
    envelope = filters.lower_envelope(step, 0.05, 30)
    assert (envelope <= step + 1e-12).all() and envelope.max() == pytest.approx(1)
    assert np.abs(np.diff(envelope)).max() < 0.3


def test_filtered_rotations_are_weighted_means_even_at_half_a_turn():
    noise = Rotation.from_rotvec(np.random.default_rng(0).normal(0, 0.2, (17, 3)))
    rotations = Rotation.from_rotvec([np.pi, 0, 0]) * noise
    rotvecs = np.stack([rotations.as_rotvec(), np.full((17, 3), 0.3)], axis=1)
    filtered = filters.gaussian_rotations(rotvecs, sigma_s=0.2, fps=10)
    mean = rotations.mean(np.exp(-0.5 * (np.arange(-8, 9) / 2) ** 2))
    assert (Rotation.from_rotvec(filtered[8, 0]) * mean.inv()).magnitude() < 1e-9
    assert np.array_equal(filtered[:, 1], rotvecs[:, 1])
