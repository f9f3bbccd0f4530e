"""Which rows follow each other in time, and filtering along them."""

import numpy as np
import roma
import torch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.errors import InputError

WIDEST_FRAMES = 100


def stretches(usable: NDArray[np.bool_], track_ids: NDArray | None, frame_ids: NDArray | None) -> list[NDArray]:
    """Row indices in time order, split between people, at gaps in their frames, and at unusable rows.

    A gap is a step longer than the person's usual one, so footage with every second frame dropped has none.
    """
    count = len(usable)
    tracks = np.zeros(count, int) if track_ids is None else np.asarray(track_ids)
    frames = np.zeros(count, int) if frame_ids is None else np.asarray(frame_ids)
    if tracks.shape != (count,) or frames.shape != (count,):
        raise InputError(
            f"track_ids {tracks.shape} and frame_ids {frames.shape} need one entry for each of {count} poses"
        )
    order, result = np.lexsort((frames, tracks)), []
    for rows in np.split(order, np.flatnonzero(tracks[order][1:] != tracks[order][:-1]) + 1):
        steps = np.ones(max(len(rows) - 1, 0)) if frame_ids is None else np.diff(frames[rows].astype(np.int64))
        usual = np.percentile(steps, 50, method="lower") if len(steps) else 1
        joined = (steps > 0) & (steps <= usual) & usable[rows[1:]] & usable[rows[:-1]]
        result += [span for span in np.split(rows, np.flatnonzero(~joined) + 1) if len(span) and usable[span[0]]]
    return result


def smoothed(poses: Tensor, spans: list[NDArray], sigma: float, first: int = 1) -> Tensor:
    """CPU poses (N, D) with the body's joints, from joint `first` on, filtered along each span by `sigma` frames."""
    if not 0 < sigma <= WIDEST_FRAMES:
        raise InputError(f"smooth is {sigma}; give a width between 0 and {WIDEST_FRAMES} frames, such as 1.5")
    result, body = poses.clone(), slice(3 * first, 3 * SHARED_JOINTS)
    for span in spans:
        if len(span) > 1:
            matrices = roma.rotvec_to_rotmat(poses[span, body].double().unflatten(1, (-1, 3)))
            blurred = torch.from_numpy(gaussian_filter1d(matrices.numpy(), sigma, axis=0, mode="nearest"))
            result[span, body] = roma.rotmat_to_rotvec(roma.special_procrustes(blurred)).flatten(1).to(poses.dtype)
    return result
