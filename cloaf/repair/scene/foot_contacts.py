"""Where a scene asks each person to be: lifted out of the floor, with planted feet and hands kept in their places."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.filters import gaussian, lower_envelope
from cloaf.collision.scenes import END_EFFECTORS, IS_FOOT_CONTACT, PlacedRows, Survey

ON_FLOOR_M = (0.015, 0.05)
"""A foot or a hand is on the floor at the first height, and no longer at the second."""
SIGMA_S = 0.05
"""Lifts and pins fade in and out over about this time."""


class FootContacts(NamedTuple):
    """For each row of a scene, how far its target is raised, and what is pinned there."""

    body_lifts: NDArray
    """(N,) in metres."""
    effector_lifts: NDArray
    """(N, 4) in metres, for each of the `END_EFFECTORS`."""
    pins: NDArray
    """(N, 8) from 0 to 1, how firmly each of the `CONTACT_JOINTS` is held in its place."""


def find_foot_contacts(scene: PlacedRows, survey: Survey, spans: list[NDArray]) -> FootContacts:
    """Return the lifts and the pins of a scene's rows, smoothed along each span."""
    plantedness = scene.plantedness(survey)
    body_lifts = scene.floor_depths(survey)
    sigma_s = max(SIGMA_S, 0.5 / scene.fps)  # A Gaussian under half a frame wide would smooth nothing.
    for span in spans:
        plantedness[span] = gaussian(plantedness[span], sigma_s, scene.fps)
        # The body's lift stays under its depth, so that it vanishes in clean frames. The legs do the rest.
        body_lifts[span] = lower_envelope(body_lifts[span], SIGMA_S, scene.fps)
    if scene.floor is None:
        no_lifts = np.zeros((len(scene), len(END_EFFECTORS)))
        return FootContacts(body_lifts, no_lifts, pins=plantedness * IS_FOOT_CONTACT)

    heights = np.nan_to_num(survey.effector_heights - scene.floor)
    depths = np.maximum(-heights, 0)
    on_floor = np.interp(heights, ON_FLOOR_M, (1, 0))
    base_plantedness, tip_plantedness = np.split(plantedness, 2, axis=1)
    standing = np.maximum(base_plantedness, tip_plantedness) * on_floor
    # An end effector that stands on the floor rises by just its own depth. Another rises at least with the body.
    blended_lifts = body_lifts[:, None] + standing * (depths - body_lifts[:, None])
    effector_lifts = np.maximum(blended_lifts, depths)
    # A hand is pinned only on the floor. A planted foot always is, since it may stand on a step, or on someone.
    pins = plantedness * np.where(IS_FOOT_CONTACT, 1, np.tile(on_floor, 2))
    return FootContacts(body_lifts, effector_lifts, pins)
