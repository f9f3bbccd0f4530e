"""Denoising a motion and filling in its hidden joints: the paper's equation 7, with rotations as the observations.

The data and smoothness terms are quadratic in the quaternions, so they are solved exactly, and the prior enters through
its gradient. Both weights follow the noise that the motion itself shows, so a clean motion is left almost alone.
"""

import numpy as np
import roma
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from scipy.fft import dct
from scipy.sparse import block_diag, diags
from scipy.sparse.linalg import splu
from torch import Tensor

from cloaf.body.signals import FEWEST_FRAMES, STIFFNESSES, jitter_of, least_risk
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.io.assets import shipped_keyposes
from cloaf.prior.network import PoseNDF, quaternions_of
from cloaf.prior.projection import slope_of

PRIOR_WEIGHT = 250.0
"""Per unit of the noise's variance."""
import os

P = lambda k, v: float(os.environ.get(k, v))
DRIFT_WEIGHT = P("DW", 6)
STRANGE = (P("S0", 0.15), P("S1", 0.25))
"""Slow drift shows only in the prior's own distance.

Its weight comes in as a motion's median goes from one to the other.
"""
HIDDEN_PRIOR_WEIGHT = P("HP", 4)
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
    if frames < FEWEST_FRAMES or not (variance := jitter_of(quaternions, seen)).any():
        return 0.0, np.full(quaternions[0].size, 1e-3)
    noise = (variance[:, None] * (1 - np.square(quaternions).mean(0)).clip(0)).ravel()
    power = np.square(dct(quaternions.reshape(frames, -1), axis=0, norm="ortho"))
    stiffness = STIFFNESSES[least_risk(power, noise)].reshape(-1, 4)
    stiffness[~seen.any(0)] = 100.0
    return float(np.median(variance)), stiffness.ravel()


def _denoise_window(prior: PoseNDF, poses: Tensor, strength: float) -> Tensor:
    rotvecs = poses.unflatten(1, (-1, 3))
    seen = rotvecs.isfinite().all(-1).numpy()
    observed = _continuous(roma.rotvec_to_unitquat(rotvecs.nan_to_num(0, 0, 0)).numpy(), seen)
    _borrow_unseen(observed)
    frames, (variance, stiffness) = len(poses), _noise_and_stiffness(observed, seen)
    trust = np.where(seen, 1.0, HIDDEN_WEIGHT)[..., None]
    slopes = diags([-np.ones(frames - 1), np.ones(frames - 1)], [0, 1], (frames - 1, frames))
    bends = (slopes.T @ slopes) @ (slopes.T @ slopes)
    weights = np.broadcast_to(trust, observed.shape).reshape(frames, -1).T
    system = splu(block_diag([diags(w) + k * bends for w, k in zip(weights, stiffness, strict=True)], "csc"), "NATURAL")

    def smooth(targets: NDArray) -> Tensor:
        solved = system.solve((trust * targets).reshape(frames, -1).T.ravel()).reshape(-1, frames).T
        return torch.nn.functional.normalize(torch.from_numpy(solved).reshape(observed.shape), dim=-1)

    # A step that would overshoot is shortened: `pull` settles where the prior's gradient balances the data.
    pull, current = np.zeros_like(observed), smooth(observed)
    like = next(prior.parameters())
    with torch.no_grad():
        strangeness = float(prior.squared(current[:, 1:].to(like)).median().sqrt())
    drift = DRIFT_WEIGHT * np.interp(strangeness, STRANGE, (0, 1)) ** 2
    weight = strength * np.where(seen, PRIOR_WEIGHT * variance + drift, HIDDEN_PRIOR_WEIGHT)[:, 1:, None]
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
