"""The repair of each person alone, on arrays. With the direct field it needs no torch."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cloaf.collision.rows import MultiBodyRows, Progress
from cloaf.repair.batch import Batch, Rounding
from cloaf.repair.motion.repair import repair_spans
from cloaf.repair.motion.smoothing import smooth_poses
from cloaf.repair.motion.spans import consecutive_spans
from cloaf.repair.settings import RepairSettings


def repair_people(
    people: MultiBodyRows,
    settings: RepairSettings,
    rounding: Rounding | None = None,
    progress: Progress | None = None,
    camera_translation: NDArray | None = None,
) -> tuple[NDArray, NDArray[np.str_]]:
    """Return the poses (N, D), repaired without regard to other people or the floor, and their status (N,).

    The arguments after `people` are as for `Batch`.
    """
    poses = people.poses.copy()
    status = np.full(len(people), "failed")
    for row_numbers, rows in people.by_body():
        cameras = None if camera_translation is None else camera_translation[row_numbers]
        batch = Batch(rows, settings, rounding, cameras)
        repair = _repair_unrelated_poses if settings.independent else _repair_motion
        poses[row_numbers], status[row_numbers] = repair(batch, progress)
    return poses, status


def _repair_unrelated_poses(batch: Batch, progress: Progress | None) -> tuple[NDArray, NDArray[np.str_]]:
    """Return the poses (N, D) and the status (N,) of rows that are repaired one by one."""
    if batch.settings.field == "direct":
        batch.repair_independently(progress)
        return batch.poses, batch.status
    from cloaf.repair.proposals import repair_through_ode

    result = repair_through_ode(batch.rows.poses, batch, progress)
    return result.poses.numpy(), result.status


def _repair_motion(batch: Batch, progress: Progress | None) -> tuple[NDArray, NDArray[np.str_]]:
    """Return the poses (N, D) and the status (N,) of rows that are repaired in time order."""
    original = batch.rows
    settings = batch.settings
    spans = consecutive_spans(original.usable, original.tracks, original.frames)
    if settings.smooth:
        # Smoothing comes first, so that it cannot bring back a collision.
        smoothed = smooth_poses(original.poses, spans, settings.smooth)
        batch = batch.with_poses(batch.rounding(smoothed))
    if settings.field != "direct":
        from cloaf.repair.proposals import LearnedRepairer

        # Restarts take checked steps, which the paper's unguarded flow must not have.
        batch.repairer = LearnedRepairer(settings if settings.guarded else replace(settings, restarts=0))
    repair_spans(batch, spans, progress)

    # The status is told against the input, and not against its smoothed copy.
    failed = batch.status == "failed"
    if settings.guarded:
        batch.poses[failed] = original.poses[failed]
    changed = (batch.poses != original.poses).any(axis=1)
    batch.status[changed & ~failed] = "fixed"
    return batch.poses, batch.status
