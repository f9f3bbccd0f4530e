"""Telling how much noise there is in joints' signals over time, and how much smoothing that calls for."""

import numpy as np
from numpy.typing import NDArray

STIFFNESSES = np.geomspace(1e-3, 1e5, 33)
FEWEST_FRAMES = 5


def jitter_of(signals: NDArray, seen: NDArray | None = None) -> NDArray:
    """The variance (J,) of the white noise along each of the three axes of some joints' signals (T, J, C)."""
    seen = np.ones(signals.shape[:2], bool) if seen is None else seen
    whole, jerks = seen[3:] & seen[2:-1] & seen[1:-2] & seen[:-3], np.square(np.diff(signals, 3, axis=0)).sum(-1)
    # Third differences of white noise have 20 times its variance, and the median of chi-squared (3) is 2.37.
    return np.array(
        [np.median(own[known]) if known.any() else 0 for own, known in zip(jerks.T, whole.T, strict=True)]
    ) / (20 * 2.37)


def gains_of(frames: int) -> NDArray:
    """(S, T) what a penalty on acceleration, at each of `STIFFNESSES`, leaves of each cosine of a signal."""
    return 1 / (1 + STIFFNESSES[:, None] * (2 - 2 * np.cos(np.pi * np.arange(frames) / frames)) ** 2)


def least_risk(power: NDArray, noise: NDArray) -> NDArray:
    """For cosine spectra (T, C) with noise (C,), the stiffnesses' indices with the least expected error
    (Stein's estimate)."""
    gains = gains_of(len(power))
    return (np.square(1 - gains) @ power + 2 * gains.sum(1, keepdims=True) * noise).argmin(0)


def denoised(signals: NDArray) -> NDArray:
    """Signals (T, J, C) with three degrees of freedom to a joint, each smoothed as much as its own noise calls for."""
    from scipy.fft import dct, idct

    if len(signals) < FEWEST_FRAMES:
        return signals
    spectrum = dct(signals, axis=0, norm="ortho")
    chosen = least_risk(np.square(spectrum).sum(2), 3 * jitter_of(signals))
    return idct(spectrum * gains_of(len(signals))[chosen].T[..., None], axis=0, norm="ortho")
