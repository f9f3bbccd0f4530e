"""Denoising a motion and filling in its hidden joints: the paper's equation 7, with rotations as the observations.

The data and smoothness terms are quadratic in the quaternions, so they are solved exactly, and the prior enters through
its gradient. Both weights follow the noise that the motion itself shows, so a clean motion is left almost alone.
"""

import numpy as np
import roma
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation
from torch import Tensor

from cloaf.body.filters import MIN_FRAMES, best_stiffness, noise_variance, whittaker
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.io.assets import shipped_keyposes
from cloaf.prior.moments import Moments
from cloaf.prior.network import PoseNDF, quaternions_of
from cloaf.prior.projection import slope_of

PRIOR_WEIGHT = 250.0
"""Per unit of the noise's variance."""
STRANGE = (0.12, 0.2)
"""Slow drift shows only in the prior's own distance. It is believed as a motion's median goes from one to the other."""
DRIFT_WEIGHT = 1.5
DRIFT_RAD = 0.5
"""The drift about each axis, per unit of that distance."""
JITTER_LEFT = 0.3
"""The share of the jitter's deviation that smoothing leaves, as drift."""
SLOP_RAD = 0.06
"""What a seen joint is allowed to be off by, when hidden ones are told from it."""
FEWEST_HIDDEN = 4
"""A set of joints that is hidden in fewer frames is only interpolated."""
HIDDEN_PRIOR_WEIGHT = 0.3
ROUNDS = 12
WINDOW, OVERLAP = 2000, 200
"""Longer motions are solved in overlapping windows, so that memory does not grow."""
HIDDEN_WEIGHT = 0.02


def _continuous(quaternions: NDArray, seen: NDArray) -> NDArray:
    """Quaternions (T, J, 4) with signs that do not flip, hidden ones interpolated in time, and NaN if never seen."""
    result, times = np.full_like(quaternions, np.nan), np.arange(len(quaternions))
    for joint in np.flatnonzero(seen.any(0)):
        known = quaternions[seen[:, joint], joint]
        known[1:] *= np.where((known[1:] * known[:-1]).sum(1, keepdims=True) < 0, -1, 1).cumprod(0)
        result[:, joint] = np.stack([np.interp(times, times[seen[:, joint]], channel) for channel in known.T], 1)
    return result


def _borrow_unseen(quaternions: NDArray) -> None:
    """Start joints that are never seen from the keyposes that best match the others."""
    never = np.isnan(quaternions[0, :, 0])
    quaternions[:, never] = (0, 0, 0, 1)
    if never[1:].any():
        keys = quaternions_of(torch.from_numpy(shipped_keyposes())).numpy()
        likeness = np.abs(np.einsum("tjq,kjq->tkj", quaternions[:, 1:][:, ~never[1:]], keys[:, ~never[1:]])).sum(2)
        shares = np.exp(10 * (likeness - likeness.max(1, keepdims=True)))
        guess = np.einsum("tk,kjq->tjq", shares, keys * np.where(keys[..., 3:] < 0, -1, 1))
        quaternions[:, 1:][:, never[1:]] = (guess / np.linalg.norm(guess, axis=-1, keepdims=True))[:, never[1:]]


def _noise_and_stiffness(quaternions: NDArray, seen: NDArray) -> tuple[float, NDArray]:
    """The noise's variance, and for each channel the smoothing with the least expected error (Stein's estimate)."""
    frames = len(quaternions)
    if frames < MIN_FRAMES or not (variance := noise_variance(quaternions, seen)).any():
        return 0.0, np.full(quaternions[0].shape, 1e-3)
    noise = (variance[:, None] * (1 - np.square(quaternions).mean(0)).clip(0)).ravel()
    stiffness = best_stiffness(quaternions.reshape(frames, -1, 1), noise).reshape(-1, 4)
    stiffness[~seen.any(0)] = 100.0
    return float(np.median(variance)), stiffness


def _rotvecs(quaternions: NDArray) -> NDArray:
    """(T, 63) of the body's joints."""
    return Rotation.from_quat(quaternions[:, 1:].reshape(-1, 4)).as_rotvec().reshape(len(quaternions), -1)


def _likelier(moments: Moments, quaternions: NDArray, seen: NDArray, drift: float) -> NDArray:
    """(T, 63) how to change the rotation vectors: out of a drift of so many radians, and with what is seen.

    A hidden joint takes only the changes in its expected value, so that it still meets the frames in which it is seen.
    """
    rows, times, seen = _rotvecs(quaternions), np.arange(len(seen)), seen[:, 1:].repeat(3, 1)
    changes = moments.expected(rows, np.asarray(seen.any(0)), drift**2) - rows if drift else np.zeros_like(rows)
    patterns, which, counts = np.unique(seen, axis=0, return_inverse=True, return_counts=True)
    for number in np.flatnonzero((counts >= FEWEST_HIDDEN) & ~patterns.all(1)):
        expected, hidden = moments.expected(rows, patterns[number], SLOP_RAD**2 + drift**2), which.ravel() == number
        for column in np.flatnonzero(~patterns[number] & seen.any(0)):
            own, known = expected[:, column], seen[:, column]
            changes[hidden, column] += own[hidden] - np.interp(times[hidden], times[known], own[known])
    return changes


def _denoise_window(prior: PoseNDF, poses: Tensor, strength: float) -> Tensor:
    rotvecs = poses.unflatten(1, (-1, 3))
    seen = rotvecs.isfinite().all(-1).numpy()
    observed = _continuous(roma.rotvec_to_unitquat(rotvecs.nan_to_num(0, 0, 0)).numpy(), seen)
    _borrow_unseen(observed)
    frames, (variance, stiffness) = len(poses), _noise_and_stiffness(observed, seen)
    trust = np.where(seen, 1.0, HIDDEN_WEIGHT)[..., None]

    def smooth(targets: NDArray) -> Tensor:
        return torch.nn.functional.normalize(torch.from_numpy(whittaker(targets, stiffness, trust)), dim=-1)

    current, like = smooth(observed), next(prior.parameters())
    with torch.no_grad():
        strangeness = float(prior.squared(current[:, 1:].to(like)).median().sqrt())
    belief = float(np.interp(strangeness, STRANGE, (0, 1)))
    if prior.moments is not None and strength:
        off = max(DRIFT_RAD * strangeness * belief, JITTER_LEFT * 2 * variance**0.5)
        changes = _likelier(prior.moments, current.numpy(), seen, off * strength**0.5)
        turned = Rotation.from_rotvec((_rotvecs(observed) + changes).reshape(-1, 3)).as_quat().reshape(frames, -1, 4)
        observed[:, 1:] = turned * np.where((turned * observed[:, 1:]).sum(2, keepdims=True) < 0, -1, 1)
        current = smooth(observed)
    drift = DRIFT_WEIGHT * belief**2
    weight = strength * np.where(seen, PRIOR_WEIGHT * variance + drift, HIDDEN_PRIOR_WEIGHT)[:, 1:, None]
    # A step that would overshoot is shortened: `pull` settles where the prior's gradient balances the data.
    pull = np.zeros_like(observed)
    for _ in range(ROUNDS):
        wanted = -weight * slope_of(prior.squared, current[:, 1:].to(like))[1].cpu().numpy() / 2
        pull[:, 1:] += (wanted - pull[:, 1:]) / (2 + weight)
        current = smooth(observed + pull)
    return roma.unitquat_to_rotvec(current).flatten(1)


def denoise(prior: PoseNDF, poses: Float[Tensor, "T D"], *, strength: float = 1.0) -> Float[Tensor, "T D"]:
    """One person's consecutive frames, with the root and the body's joints denoised. Hands and face stay.

    A joint that is NaN in a frame is taken as hidden, and filled in. `strength` scales the prior's weight.
    The result may collide: pass it through `cloaf.untangle_motion`.
    """
    quaternions_of(poses[:0])  # checks the shape
    given, width = poses.detach().cpu().double(), 3 * SHARED_JOINTS
    result = given.clone()
    for first in range(0, len(given), WINDOW):
        start = max(0, first - OVERLAP)
        window = _denoise_window(prior, given[start : first + WINDOW + OVERLAP, :width], strength)
        result[first : first + WINDOW, :width] = window[first - start :][:WINDOW]
    return result.nan_to_num(0, 0, 0).to(poses)
