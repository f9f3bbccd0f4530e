"""Denoising a motion and filling in its hidden joints: Pose-NDF's equation 7, with rotations as the observations.

The data and smoothness terms are quadratic in the quaternions, so a Whittaker smoother solves them exactly, and the
prior enters through its gradient. Both weights follow the noise that the motion itself shows, so a clean motion is left
almost alone. Noise is of two kinds: *jitter* is white, and *drift* is too slow for any filter to tell from motion.

Quaternions are (T, 22, 4) in RoMa's order, root first. The prior sees them without the root.
"""

import numpy as np
import roma
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.filters import MIN_FRAMES, STIFFNESSES, best_stiffness, noise_variance, whittaker
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.io.assets import shipped_keyposes
from cloaf.prior.moments import Moments
from cloaf.prior.network import IDENTITY, PoseNDF, body_quaternions
from cloaf.prior.projection import value_and_gradient

WINDOW_FRAMES = 2000
OVERLAP_FRAMES = 200
"""Longer motions are solved in overlapping windows, so that memory does not grow."""
PRIOR_ROUNDS = 12

JITTER_PRIOR_WEIGHT = 250.0
"""The prior's weight for each unit of the jitter's variance."""
DRIFT_PRIOR_WEIGHT = 1.5
"""What is added to that weight in a motion that surely drifts."""
DRIFT_DISTANCES = (0.12, 0.2)
"""Drift shows only in the prior's own distance. It is believed as a motion's median goes from one to the other."""
DRIFT_RAD = 0.5
"""The drift about each axis, for each unit of that distance."""
JITTER_LEFT = 0.3
"""The share of the jitter's deviation that smoothing leaves, as drift."""

HIDDEN_DATA_WEIGHT = 0.02
HIDDEN_PRIOR_WEIGHT = 0.3
"""The weights of the first guess and of the prior, for a joint in a frame in which it is hidden."""
NEVER_OBSERVED_STIFFNESS = 100.0
"""A joint that is hidden in every frame shows no noise by which to choose its smoothing."""
OBSERVATION_ERROR_RAD = 0.06
"""What an observed joint is allowed to be off by, when hidden ones are inferred from it."""
MIN_HIDDEN_FRAMES = 4
"""A set of joints that is hidden in fewer frames is only interpolated."""
KEYPOSE_SHARPNESS = 10
"""The inverse temperature of the softmax that picks the keyposes which match a frame."""


def denoise(prior: PoseNDF, poses: Float[Tensor, "T D"], *, strength: float = 1.0) -> Float[Tensor, "T D"]:
    """Return one person's consecutive frames, with the root and the body's joints denoised. Hands and face stay.

    A joint that is NaN in a frame is taken as hidden, and filled in. `strength` scales the prior's weight.
    The result may collide: pass it through `cloaf.untangle_motion`.
    """
    body_quaternions(poses[:0])  # It raises for what is no batch of poses.
    noisy = poses.detach().cpu().double()
    denoised = noisy.clone()
    columns = slice(3 * SHARED_JOINTS)
    for start in range(0, len(noisy), WINDOW_FRAMES):
        stop = start + WINDOW_FRAMES
        lead_in = min(start, OVERLAP_FRAMES)
        window = _denoise_window(prior, noisy[start - lead_in : stop + OVERLAP_FRAMES, columns], strength)
        denoised[start:stop, columns] = window[lead_in : lead_in + WINDOW_FRAMES]
    # Hidden joints of the hands and the face are put at rest.
    return _zero_if_not_finite(denoised).to(poses)


def _denoise_window(prior: PoseNDF, poses: Float[Tensor, "T 66"], strength: float) -> Float[Tensor, "T 66"]:
    """Return some frames denoised. They are on the CPU and in float64, wherever the prior is."""
    rotvecs = poses.unflatten(1, (-1, 3))
    observed = rotvecs.isfinite().all(dim=-1).numpy()
    quaternions = roma.rotvec_to_unitquat(_zero_if_not_finite(rotvecs)).numpy()
    targets = _first_guess(quaternions, observed)
    jitter_variance, stiffness = _jitter_and_stiffness(targets, observed)
    data_weights = np.where(observed, 1.0, HIDDEN_DATA_WEIGHT)[..., None]

    def smooth(signals: NDArray) -> Tensor:
        """Return the unit quaternions that minimise the data and smoothness terms."""
        return torch.nn.functional.normalize(torch.from_numpy(whittaker(signals, stiffness, data_weights)), dim=-1)

    estimate = smooth(targets)
    like_prior = next(prior.parameters())
    with torch.no_grad():
        median_distance = float(prior.squared(estimate[:, 1:].to(like_prior)).median().sqrt())
    drift_belief = float(np.interp(median_distance, DRIFT_DISTANCES, (0, 1)))

    if prior.moments is not None and strength:
        jitter_rad = 2 * jitter_variance**0.5  # A quaternion holds half of the angle.
        drift_rad = max(DRIFT_RAD * median_distance * drift_belief, JITTER_LEFT * jitter_rad)
        changes = _gaussian_prior_changes(prior.moments, estimate.numpy(), observed, drift_rad * strength**0.5)
        targets[:, 1:] = _add_rotvecs(targets, changes)
        estimate = smooth(targets)

    observed_prior_weight = JITTER_PRIOR_WEIGHT * jitter_variance + DRIFT_PRIOR_WEIGHT * drift_belief**2
    prior_weights = strength * np.where(observed, observed_prior_weight, HIDDEN_PRIOR_WEIGHT)[:, 1:, None]
    # At the minimum, the estimate is the smooth of targets that are shifted down the prior's gradient there.
    shifts = np.zeros_like(targets)
    for _ in range(PRIOR_ROUNDS):
        _, gradients = value_and_gradient(prior.squared, estimate[:, 1:].to(like_prior))
        balancing_shifts = -prior_weights * gradients.cpu().numpy() / 2
        # The iteration is damped, and more so under a heavy prior, where a full step would overshoot.
        shifts[:, 1:] += (balancing_shifts - shifts[:, 1:]) / (2 + prior_weights)
        estimate = smooth(targets + shifts)
    return roma.unitquat_to_rotvec(estimate).flatten(1)


def _first_guess(quaternions: NDArray, observed: NDArray[np.bool_]) -> NDArray:
    """Return quaternions whose signs do not flip over time, with a guess wherever they are not `observed` (T, 22)."""
    guess = np.full_like(quaternions, IDENTITY)
    ever_observed = np.asarray(observed.any(axis=0))
    for joint in np.flatnonzero(ever_observed):
        known = quaternions[observed[:, joint], joint]
        # q and -q are one rotation, but a filter would take a flip between them for a jump.
        known[1:] *= _hemisphere_signs(known[1:], known[:-1]).cumprod(axis=0)
        guess[:, joint] = np.stack([_fill_gaps(channel, observed[:, joint]) for channel in known.T], axis=1)

    never_observed = ~ever_observed[1:]
    if never_observed.any():
        body_guess = guess[:, 1:]  # a view
        body_guess[:, never_observed] = _blend_keyposes(body_guess, ~never_observed)[:, never_observed]
    return guess


def _blend_keyposes(quaternions: NDArray, known_joints: NDArray[np.bool_]) -> NDArray:
    """Return for each frame (T, 21, 4) a blend of the keyposes that best match it in the `known_joints` (21,)."""
    keyposes = body_quaternions(torch.from_numpy(shipped_keyposes())).numpy()
    cosines = np.einsum("tjq,kjq->tkj", quaternions[:, known_joints], keyposes[:, known_joints])
    likeness = np.abs(cosines).sum(axis=2)
    weights = np.exp(KEYPOSE_SHARPNESS * (likeness - likeness.max(axis=1, keepdims=True)))
    blend = np.einsum("tk,kjq->tjq", weights, keyposes * _hemisphere_signs(keyposes, np.array(IDENTITY)))
    return blend / np.linalg.norm(blend, axis=-1, keepdims=True)


def _jitter_and_stiffness(quaternions: NDArray, observed: NDArray[np.bool_]) -> tuple[float, NDArray]:
    """Return the median joint's variance of jitter, and for each channel (22, 4) the smoothing that suits its own."""
    variances = noise_variance(quaternions, observed)
    if len(quaternions) < MIN_FRAMES or not variances.any():
        return 0.0, np.full(quaternions.shape[1:], STIFFNESSES.min())
    # Noise is tangent to the 3-sphere, so a channel along which the quaternion lies gets none of it.
    tangent_shares = (1 - np.square(quaternions).mean(axis=0)).clip(min=0)
    channel_variances = variances[:, None] * tangent_shares
    channels = quaternions.reshape(len(quaternions), -1, 1)
    stiffness = best_stiffness(channels, channel_variances.ravel()).reshape(-1, 4)
    stiffness[~observed.any(axis=0)] = NEVER_OBSERVED_STIFFNESS
    return float(np.median(variances)), stiffness


def _gaussian_prior_changes(
    moments: Moments, quaternions: NDArray, observed_joints: NDArray[np.bool_], drift_rad: float
) -> NDArray:
    """Return changes (T, 63) to the body's rotation vectors that take out drift and infer the hidden joints."""
    rotvecs = _body_rotvecs(quaternions)
    observed = observed_joints[:, 1:].repeat(3, axis=1)
    ever_observed = np.asarray(observed.any(axis=0))
    changes = np.zeros_like(rotvecs)
    if drift_rad:
        changes += moments.expected(rotvecs, ever_observed, drift_rad**2) - rotvecs

    # Frames that hide the same joints share one conditional Gaussian.
    patterns, pattern_of_frame, counts = np.unique(observed, axis=0, return_inverse=True, return_counts=True)
    for index in np.flatnonzero((counts >= MIN_HIDDEN_FRAMES) & ~patterns.all(axis=1)):
        frames = pattern_of_frame.ravel() == index
        expected = moments.expected(rotvecs, patterns[index], OBSERVATION_ERROR_RAD**2 + drift_rad**2)
        for column in np.flatnonzero(~patterns[index] & ever_observed):
            # A hidden joint takes only the swings of its expected value, so that it still meets its observed frames.
            is_observed = observed[:, column]
            swings = expected[:, column] - _fill_gaps(expected[is_observed, column], is_observed)
            changes[frames, column] += swings[frames]
    return changes


def _add_rotvecs(quaternions: NDArray, changes: NDArray) -> NDArray:
    """Return the body's quaternions (T, 21, 4) after changes (T, 63) to their rotation vectors, with the same signs."""
    from scipy.spatial.transform import Rotation  # It is slow to import, and `infer` starts without it.

    rotvecs = _body_rotvecs(quaternions) + changes
    changed = Rotation.from_rotvec(rotvecs.reshape(-1, 3)).as_quat().reshape(len(quaternions), -1, 4)
    return changed * _hemisphere_signs(changed, quaternions[:, 1:])


def _body_rotvecs(quaternions: NDArray) -> NDArray:
    """Return the rotation vectors (T, 63) of the joints after the root."""
    from scipy.spatial.transform import Rotation

    return Rotation.from_quat(quaternions[:, 1:].reshape(-1, 4)).as_rotvec().reshape(len(quaternions), -1)


def _hemisphere_signs(quaternions: NDArray, references: NDArray) -> NDArray:
    """Return the signs (..., 1) that bring quaternions (..., 4) into the hemispheres of some others."""
    return np.where((quaternions * references).sum(axis=-1, keepdims=True) < 0, -1, 1)


def _fill_gaps(known_values: NDArray, is_known: NDArray[np.bool_]) -> NDArray:
    """Return a signal (T,) that has the known values in the frames of a mask (T,), and is linear between them."""
    return np.interp(np.arange(len(is_known)), np.flatnonzero(is_known), known_values)


def _zero_if_not_finite(values: Tensor) -> Tensor:
    """Return the values with zero in place of NaN and of infinities."""
    return values.nan_to_num(nan=0, posinf=0, neginf=0)
