"""Filters over time: a Gaussian of a given width, and a Whittaker smoother that finds its own from the noise.

Time is the first axis, and frames are evenly spaced. Widths are in seconds; for one in frames, pass an `fps` of 1.
`filter_rotations` applies either filter to rotations. SciPy is imported on first use, so that commands start quickly.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import log_map, nearest_rotations, to_matrices

MAX_SIGMA_FRAMES = 100
"""No Gaussian is wider than this, whatever frame rate a file claims."""
STIFFNESSES = np.geomspace(1e-3, 1e5, 33)
"""The weights of the acceleration penalty among which `best_stiffness` chooses."""
MIN_FRAMES = 5
"""In fewer frames, noise cannot be told from motion."""
THIRD_DIFFERENCE_GAIN = 20
"""Third differences of white noise have 1 + 9 + 9 + 1 times its variance."""
CHI_SQUARED_3_MEDIAN = 2.37


def gaussian(signals: NDArray, sigma_s: float, fps: float) -> NDArray:
    """Return signals (T, ...) under a Gaussian filter. Beyond its ends, a signal keeps its first and last values."""
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(signals, min(sigma_s * fps, MAX_SIGMA_FRAMES), axis=0, mode="nearest")


def gaussian_window(sigma_s: float, fps: float) -> NDArray:
    """Return the weights (2 R + 1,) of a Gaussian that is cut off at two sigmas and at least half a frame wide."""
    sigma = np.clip(sigma_s * fps, 0.5, MAX_SIGMA_FRAMES)
    radius = np.ceil(2 * sigma)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return weights / weights.sum()


def lower_envelope(signal: NDArray, sigma_s: float, fps: float) -> NDArray:
    """Return a smooth curve (T,) that nowhere exceeds a signal (T,)."""
    from scipy.ndimage import correlate1d, minimum_filter1d

    window = gaussian_window(sigma_s, fps)
    # Each minimum that is averaged into a frame was taken over that frame too.
    minima = minimum_filter1d(signal, len(window), mode="nearest")
    return correlate1d(minima, window, mode="nearest")


def whittaker(signals: NDArray, stiffness: NDArray | float, weights: NDArray | float = 1.0) -> NDArray:
    """Return the x (T, ...) that minimises sum(weights (x - signals)^2) + stiffness sum(acceleration of x ^2).

    Accelerations are second differences, of a signal that is mirrored at its ends. `stiffness` broadcasts to one frame
    and `weights` to all of them. Frames with little weight are interpolated.
    """
    from scipy.linalg import solveh_banded

    # With L the Laplacian of the chain of frames, the normal equations are (W + stiffness L^2) x = W signals.
    num_neighbours = np.full(len(signals), 2.0)
    num_neighbours[0] -= 1
    num_neighbours[-1] -= 1
    penalty_bands = np.zeros((3, len(signals)))
    penalty_bands[0] = num_neighbours**2 + num_neighbours
    penalty_bands[1, :-1] = -(num_neighbours[:-1] + num_neighbours[1:])
    penalty_bands[2, :-2] = 1

    # Laid end to end, the channels make one banded system. The zeros that close each band keep them apart.
    channels = signals.T
    stiffness = np.broadcast_to(stiffness, signals.shape[1:]).T
    weights = np.broadcast_to(weights, signals.shape).T
    bands = (stiffness.reshape(-1, 1) * penalty_bands[:, None]).reshape(3, -1)
    bands[0] += weights.ravel()
    solution = solveh_banded(bands, (weights * channels).ravel(), lower=True, check_finite=False)
    return np.ascontiguousarray(solution.reshape(channels.shape).T)


def noise_variance(signals: NDArray, observed: NDArray[np.bool_] | None = None) -> NDArray:
    """Return the variance (J,) of the white noise on each of the three degrees of freedom of signals (T, J, C).

    Only `observed` (T, J) values count. A joint that is never observed in four frames running gets 0.
    """
    if observed is None:
        observed = np.ones(signals.shape[:2], bool)
    # Real motion has little jerk in most frames, so the median jerk is that of the noise.
    squared_jerks = np.square(np.diff(signals, n=3, axis=0)).sum(axis=-1)
    is_valid = observed[3:] & observed[2:-1] & observed[1:-2] & observed[:-3]
    medians = np.zeros(signals.shape[1])
    for joint in np.flatnonzero(is_valid.any(axis=0)):
        medians[joint] = np.median(squared_jerks[is_valid[:, joint], joint])
    return medians / (THIRD_DIFFERENCE_GAIN * CHI_SQUARED_3_MEDIAN)


def best_stiffness(signals: NDArray, variance: NDArray) -> NDArray:
    """Return the stiffness (J,) with which `whittaker` leaves the least expected error in signals (T, J, C).

    `variance` (J,) is that of the noise, summed over a joint's C channels.
    """
    from scipy.fft import dct

    # With equal weights, the smoother only scales each cosine of a signal by a gain.
    power = np.square(dct(signals, axis=0, norm="ortho")).sum(axis=2)
    laplacian_eigenvalues = 2 - 2 * np.cos(np.pi * np.arange(len(signals)) / len(signals))
    gains = 1 / (1 + STIFFNESSES[:, None] * laplacian_eigenvalues**2)
    # This is Stein's unbiased estimate of the risk, up to a constant.
    risks = np.square(1 - gains) @ power + 2 * gains.sum(axis=1, keepdims=True) * variance
    return STIFFNESSES[risks.argmin(axis=0)]


def auto_whittaker(signals: NDArray) -> NDArray:
    """Return signals (T, J, C) with three degrees of freedom to a joint, each smoothed as much as its noise needs."""
    if len(signals) < MIN_FRAMES:
        return signals
    stiffness = best_stiffness(signals, 3 * noise_variance(signals))
    return whittaker(signals, stiffness[:, None])


def filter_rotations(rotvecs: NDArray, smoother: Callable[[NDArray], NDArray]) -> NDArray:
    """Return axis-angle rotations (T, J, 3) under a filter of vectors (T, J, C), such as `auto_whittaker`."""
    # Axis-angle jumps at half a turn. Matrices do not, so they are filtered and then projected back onto SO(3).
    matrices = to_matrices(rotvecs)
    averaged = smoother(matrices.reshape(*rotvecs.shape[:2], 9)).reshape(matrices.shape)
    filtered = log_map(nearest_rotations(averaged))
    # A joint that never moves comes back bit for bit.
    is_constant = (rotvecs == rotvecs[0]).all(axis=(0, 2))
    return np.where(is_constant[:, None], rotvecs, filtered).astype(rotvecs.dtype)


def gaussian_rotations(rotvecs: NDArray, sigma_s: float, fps: float) -> NDArray:
    """Return axis-angle rotations (T, J, 3) under a Gaussian filter."""
    return filter_rotations(rotvecs, lambda matrices: gaussian(matrices, sigma_s, fps))
