"""Each person's motion as the animation formats want it: +y up, in time order, with a skeleton for every frame."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from cloaf.body.arrays import BodyArrays
from cloaf.body.rotations import bone_offsets
from cloaf.poses.subjects import Subject

CONSTANT_OFFSET_M = 1e-7
"""An offset that varies less than this need not be animated."""


class Animation(NamedTuple):
    """One person's motion over T frames, on a body with J joints."""

    body: BodyArrays
    track: int
    frames: NDArray
    """(T,) rising frame numbers, counted from the start of the file. They may have gaps."""
    fps: float
    rotations: Rotation
    """T x J local rotations, frame after frame."""
    offsets: NDArray
    """(T, J, 3) each joint's position in its parent's frame, and the root's in the world, in metres."""
    betas: NDArray
    """(T, B) shapes."""


def animations(subject: Subject) -> Iterator[Animation]:
    """Yield an animation for each of a subject's people. Frames that hold no pose are left out."""
    scene = subject.scene()
    to_y_up = subject.to_y_up()
    tracks, frames = subject.file.tracks_and_frames()
    frames = frames - frames.min()
    for track in np.unique(tracks[scene.usable]):
        rows = np.flatnonzero((tracks == track) & scene.usable)
        # This sorts the frames, and keeps the first row of any that is repeated.
        track_frames, first_of_frame = np.unique(frames[rows], return_index=True)
        rows = rows[first_of_frame]

        on_body = scene.on_body[scene.body_index[rows[0]]]
        betas = on_body.betas[rows]
        rotvecs = on_body.rotvecs[rows]
        offsets = bone_offsets(on_body.body.rest_joints(betas), on_body.body.parents)
        # Only the root is in the file's axes. Every other joint is relative to it.
        offsets[:, 0] = to_y_up.apply(offsets[:, 0] + subject.file.trans[rows])
        rotvecs[:, 0] = (to_y_up * Rotation.from_rotvec(rotvecs[:, 0])).as_rotvec()
        rotations = Rotation.from_rotvec(rotvecs.reshape(-1, 3))
        yield Animation(on_body.body, int(track), track_frames, scene.fps, rotations, offsets, betas)
