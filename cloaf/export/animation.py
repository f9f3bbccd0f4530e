"""One person's motion as the animation formats want it: +y up, in time order, with a skeleton for every frame."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from cloaf.body.arrays import BodyArrays
from cloaf.poses.subjects import Subject

TARGET_RMS_M = 2e-6
"""A morph target that moves the mesh less than this, over the whole motion, is left out."""


class Animation(NamedTuple):
    body: BodyArrays
    track: int
    frames: NDArray  # (T,) rising, from the start of the file
    fps: float
    rotations: Rotation  # (T J,) local
    offsets: NDArray  # (T, J, 3) each joint in its parent's frame; the root in the world
    betas: NDArray  # (T, B)


def animations(subject: Subject) -> Iterator[Animation]:
    """One for each person. Frames that hold no pose are left out."""
    scene, file, upright = subject.scene(), subject.file, subject.to_y_up()
    usable, tracks = scene.usable, file.numbered()[0]
    for track in np.unique(tracks[usable]):
        own = np.flatnonzero(tracks == track)
        frames = np.arange(len(own)) if file.frames is None else file.frames[own] - file.frames.min()
        frames, first = np.unique(frames[usable[own]], return_index=True)
        own = own[usable[own]][first]
        body, rows = scene.bodies[scene.cast[own[0]]], scene.rows[scene.cast[own[0]]]
        joints, rotvecs = body.rest_joints(rows.betas[own]), rows.rotvecs[own]
        offsets = joints - joints[:, body.parents]
        offsets[:, 0] = upright.apply(joints[:, 0] + file.trans[own])
        rotvecs[:, 0] = (upright * Rotation.from_rotvec(rotvecs[:, 0])).as_rotvec()
        rotations = Rotation.from_rotvec(rotvecs.reshape(-1, 3))
        yield Animation(body, int(track), frames, scene.fps, rotations, offsets, rows.betas[own])


def morphs(body: BodyArrays, rotations: NDArray, betas: NDArray, most: int) -> tuple[NDArray, NDArray, NDArray]:
    """Shape changes and pose correctives as a mean mesh (V, 3), few targets (K, V, 3) and their weights (T, K)."""
    count = len(rotations)
    bends = (rotations - np.eye(3)).reshape(count, -1)[:, 9:]
    amounts = np.c_[betas, bends]
    directions = np.concatenate([body.shapedirs[..., : betas.shape[1]], body.posedirs], 2)
    directions = directions.reshape(-1, amounts.shape[1])
    mean = amounts.mean(0)
    scales, axes = np.linalg.eigh(directions.T @ directions)
    weights, sizes, _ = np.linalg.svd((amounts - mean) @ (axes * np.sqrt(scales.clip(0))), full_matrices=False)
    weights = weights[:, sizes > TARGET_RMS_M * np.sqrt(count * len(body.template))][:, :most]
    peaks = np.abs(weights).max(0)
    targets = (peaks[:, None] * weights.T @ (amounts - mean)) @ directions.T
    return (
        body.template + (directions @ mean).reshape(-1, 3),
        targets.reshape(-1, *body.template.shape),
        weights / peaks,
    )
