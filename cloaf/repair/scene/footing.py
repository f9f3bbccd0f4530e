"""Where a scene asks each person to be: lifted out of the floor, with what is planted kept in its place."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.filters import gaussian, lower_envelope
from cloaf.collision.scenes import PlacedRows, Survey

STANDING_M = (0.015, 0.05)
"""A foot or a hand stands on the floor at the first height, and no longer at the second."""
EASE_S = 0.05


class Footing(NamedTuple):
    lifts: NDArray  # (N, 5) metres, for each of the `ENDS` and for the body
    pins: NDArray  # (N, 8) from 0 to 1, how firmly each of the `ENDS` and `TIPS` is planted


def footing_of(scene: PlacedRows, survey: Survey, spans: list[NDArray]) -> Footing:
    """The body's lift is a smooth curve under its depth, so that it vanishes in clean frames. The legs do the rest."""
    pins, lift = scene.stillness(survey), scene.depths(survey)
    for span in spans:
        pins[span] = gaussian(pins[span], max(EASE_S, 0.5 / scene.fps), scene.fps)
        lift[span] = lower_envelope(lift[span], EASE_S, scene.fps)
    if scene.floor is None:
        return Footing(np.zeros((len(lift), 5)), pins * np.tile([1, 1, 0, 0], 2))
    heights = np.nan_to_num(survey.heights[:, :4] - scene.floor)
    standing = np.interp(heights, STANDING_M, (1, 0))
    planted, needed = np.maximum(pins[:, :4], pins[:, 4:]) * standing, np.maximum(-heights, 0)
    ends = np.maximum(lift[:, None] + planted * (needed - lift[:, None]), needed)
    standing[:, :2] = 1  # a still foot may stand on a step, or on someone
    return Footing(np.c_[ends, lift], pins * np.tile(standing, 2))
