"""What a file's motion shows of the space that it is in: which way is up, and whether its people share an origin."""

import numpy as np

from cloaf.collision.scenes import UP_AXES
from cloaf.poses.reading.stance import spine_axis
from cloaf.poses.record import PoseFile

TILT_TO_Y_UP_DEG = {"y": 0, "z": -90, "-y": 180}
"""The rotation about x that takes each up axis to +y."""
SAME_START_M = 0.002
DIFFERENT_END_M = 0.1


def likely_up(file: PoseFile) -> str:
    """Return the file's up axis or, if it does not say, where the body mostly points."""
    return file.up or spine_axis(file)[0]


def people_share_space(file: PoseFile) -> bool:
    """Return whether different people's translations are in one space.

    Tools that follow each person from an origin of their own give themselves away: everyone starts on one spot, and
    then goes their own way.
    """
    if not file.shared_space:
        return False
    tracks = file.rows_by_track()
    start_spread = np.ptp([file.trans[rows[0]] for rows in tracks], axis=0)
    end_spread = np.ptp([file.trans[rows[-1]] for rows in tracks], axis=0)
    up_coordinate = np.abs(UP_AXES[likely_up(file)]).argmax()
    start_spread[up_coordinate] = 0  # People differ in height.
    return not (start_spread.max() < SAME_START_M and end_spread.max() > DIFFERENT_END_M)
