"""HumanML3D: bare joint positions, or the 263 features that are made from them."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import swings, to_matrices
from cloaf.poses.options import Reading
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.reading.plausibility import skeleton_size
from cloaf.poses.record import Change, PoseFile

CHAINS = ((0, 2, 5, 8, 11), (0, 1, 4, 7, 10), (0, 3, 6, 9, 12, 15), (9, 14, 17, 19, 21), (9, 13, 16, 18, 20))
AXES = {
    joint: axis
    for axis, joints in {
        (1, 0, 0): (1, 13), (-1, 0, 0): (2, 14), (0, 1, 0): (3, 6, 9, 12), (0, 0, 1): (10, 11, 15),
        (0, -1, 0): (4, 5, 7, 8, *range(16, 22)),
    }.items()
    for joint in joints
}  # fmt: skip
STILL_M2 = 0.002
"""A foot is in contact if the square of its step is less."""


def read(content: Any, reading: Reading) -> PoseFile | None:
    if not (isinstance(content, np.ndarray) and content.dtype.kind == "f"):
        return None
    if content.shape[-1:] == (263,) and content.size == 263 * max(content.shape[-2:-1] or (1,)):
        return _features(content.reshape(-1, 263), reading).by(
            "HumanML3D features", "its rows are 263 wide", up="y", fps=20.0
        )
    if content.shape[1:] == (22, 3) and reading.rotations in (None, "positions") and skeleton_size(content):
        found = from_mapping({"joints": content}, reading)
        assert found.positions is not None
        if (
            np.nanmedian(found.positions[:, 12] - found.positions[:, 0], 0)[2] < 0.4
        ):  # or else z is up, and it is another's
            return found.by("HumanML3D joints", "it is 22 points that keep a person's bone lengths", up="y", fps=20.0)
    return None


def _features(features: NDArray, reading: Reading) -> PoseFile:
    contacts = features[:, 259:]
    if np.nanmedian(np.minimum(np.abs(contacts), np.abs(contacts - 1)).max(1)) > 0.2:
        raise ValueError(
            "it has the width of HumanML3D's features, but they are normalised; "
            "multiply by Std.npy and add Mean.npy first"
        )
    turns = np.nan_to_num(features[:, 0]).astype(np.float64)
    to_world = to_matrices(np.outer(-2 * (turns.cumsum() - turns), [0, 1, 0]))
    steps = np.einsum("tij,tj->ti", to_world[1:], np.insert(np.nan_to_num(features[:-1, 1:3]), 1, 0, axis=1))
    path = np.r_[np.zeros((1, 3)), steps.cumsum(0)]
    local = np.concatenate([np.outer(features[:, 3], [0, 1, 0])[:, None], features[:, 4:67].reshape(-1, 21, 3)], 1)
    joints = (np.einsum("tij,tkj->tki", to_world, local) + path[:, None]).astype(features.dtype)
    if not skeleton_size(joints):
        raise ValueError(
            "it has the width of HumanML3D's features, but they give no person's skeleton; "
            "if they are normalised, undo that first"
        )
    found = from_mapping({"joints": joints}, reading)
    found.sources[0].writer = lambda change: _renew(features, to_world, joints, change)
    return found


def _renew(features: NDArray, to_world: NDArray, joints: NDArray, change: Change) -> None:
    """A step to the next frame changes in the frame before a repaired one too."""
    moved = change.carried(joints)
    shifts, rows = moved - joints, change.changed
    ground = shifts[:, :1] * [1, 0, 1]
    features[rows, 3] += shifts[rows, 0, 1]
    features[rows, 4:67] += ((shifts - ground)[:, 1:] @ to_world)[rows].reshape(-1, 63)
    features[rows, 67:193] = _swings(moved[rows], to_world[rows]).reshape(-1, 126)
    steps, stepped = np.diff(shifts, axis=0), np.flatnonzero(rows[:-1] | rows[1:])
    features[stepped, 1:3] += (steps[:, :1] @ to_world[1:])[stepped, 0, ::2]
    features[stepped, 193:259] += (steps @ to_world[:-1])[stepped].reshape(-1, 66)
    features[stepped, 259:] = (
        np.square(features[stepped, 193:259].reshape(-1, 22, 3)[:, [7, 10, 8, 11]]).sum(2) < STILL_M2
    )


def _swings(joints: NDArray, to_world: NDArray) -> NDArray:
    """(T, 21, 6) each bone's swing from its axis, relative to the one before it in its chain."""
    result = np.zeros((len(joints), 22, 6))
    for chain in CHAINS:
        before = to_world.swapaxes(1, 2)
        for parent, joint in pairwise(chain):
            swing = swings(np.array(AXES[joint], float), joints[:, joint] - joints[:, parent])
            result[:, joint], before = (before.swapaxes(1, 2) @ swing).swapaxes(1, 2)[:, :2].reshape(-1, 6), swing
    return result[:, 1:]
