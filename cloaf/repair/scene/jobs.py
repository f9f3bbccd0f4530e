"""Finding the groups of a scene that need a repair, and linking them over time into jobs for the threads."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from cloaf.collision.meetings import boxes_near, rows_that_meet
from cloaf.collision.scenes import PlacedRows, Survey
from cloaf.repair.motion.repair import CHUNK_FRAMES

NEAR_M = 0.15
"""People whose boxes come this close are repaired as one."""
OVERLAP_FRAMES = 6
"""A chunk of a long run has this many frames more at each end, so that it joins its neighbours smoothly."""


class Job(NamedTuple):
    """One group in consecutive frames."""

    rows: NDArray
    """(frames, people) row numbers."""
    kept: slice
    """The frames whose results are kept. The others overlap with another job."""


def collides_in_scene(scene: PlacedRows, survey: Survey) -> NDArray[np.bool_]:
    """Return a mask (N,) of the rows that meet another, or reach below the floor."""
    is_colliding = scene.floor_depths(survey) > 0
    is_colliding[rows_that_meet(survey.meetings)] = True
    return is_colliding


def colliding_groups(scene: PlacedRows, survey: Survey, rows: NDArray) -> Iterator[NDArray]:
    """Yield the row numbers of each group, among some rows, in which someone has to move. Frames come in order."""
    is_colliding = collides_in_scene(scene, survey)
    for people in scene.by_frame(rows):
        if not is_colliding[people].any():
            continue
        labels = np.arange(len(people))  # Everyone is a group of their own.
        if scene.together and len(people) > 1:
            _, labels = connected_components(boxes_near(survey.boxes[people], NEAR_M))
        for label in np.unique(labels[is_colliding[people]]):
            yield people[labels == label]


def link_into_jobs(groups: list[NDArray], spans: list[NDArray], num_rows: int) -> Iterator[Job]:
    """Yield each run of frames in which the same people are a group, in overlapping chunks."""
    previous_row = np.full(num_rows, -1)
    for span in spans:
        previous_row[span[1:]] = span[:-1]

    # A run is filed under the rows of its latest frame, where the next frame's group looks for it.
    runs: dict[tuple[int, ...], list[NDArray]] = {}
    for group in groups:
        run = runs.pop(tuple(previous_row[group]), [])
        run.append(group)
        runs[tuple(group)] = run

    for run in runs.values():
        rows = np.array(run)
        for start in range(0, len(rows), CHUNK_FRAMES):
            lead_in = min(start, OVERLAP_FRAMES)
            with_overlap = rows[start - lead_in : start + CHUNK_FRAMES + OVERLAP_FRAMES]
            yield Job(with_overlap, kept=slice(lead_in, lead_in + CHUNK_FRAMES))
