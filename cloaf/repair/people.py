"""The repair on arrays. With the direct field it needs no torch."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.collision.rows import MultiBodyRows, Progress, as_numpy
from cloaf.errors import InputError
from cloaf.io.assets import shipped_keyposes
from cloaf.repair.batch import WIDTH, Batch
from cloaf.repair.motion.repair import repair_spans
from cloaf.repair.motion.smoothing import smoothed
from cloaf.repair.motion.spans import stretches
from cloaf.repair.repairer import Repair
from cloaf.repair.settings import RepairSettings


def prepared(settings: RepairSettings, body: BodyArrays) -> RepairSettings:
    """The settings, with the files that they name loaded."""
    field, keyposes = settings.field, settings.keyposes
    if field != "direct":
        from cloaf.body.model import Body
        from cloaf.flow.learned import field_for, load_field

        own = field == "learned" and (settings.weights or settings.solver != "dopri5")
        whole = Body.of(body)
        field = load_field(whole, settings.weights, solver=settings.solver) if own else field_for(field, whole)
    if isinstance(keyposes, str | Path):
        from cloaf.flow.keyposes import keyposes_from

        keyposes = keyposes_from(body, Path(keyposes))
    keyposes = shipped_keyposes() if keyposes is None else as_numpy(keyposes)
    if keyposes.ndim != 2 or keyposes.shape[1] < WIDTH or not np.isfinite(keyposes).all():
        raise InputError(f"keyposes have shape {keyposes.shape} or hold NaN; give axis-angle rows (K, 72)")
    return replace(settings, field=field, keyposes=keyposes)


def repair_poses(batch: Batch, progress: Progress | None) -> dict[int, Repair]:
    """Repair each row alone, with `prepared` settings. The direct field's repairs are returned, by row."""
    if batch.settings.field != "direct":
        from cloaf.repair.proposals import through_ode

        batch.poses[:] = through_ode(batch.rows.poses, batch, progress)[0].numpy()
        return {}

    colliding = batch.colliding()
    if progress:
        progress(len(batch.rows) - len(colliding))
    return batch.solve(colliding, lambda _, problem: batch.repairer.stably(problem), progress)


def repair_people(
    people: MultiBodyRows,
    settings: RepairSettings,
    rounded: Callable[[NDArray], NDArray] | None,
    progress: Progress | None,
    camera_translation: NDArray | None = None,
) -> tuple[NDArray, NDArray[np.str_]]:
    """Return each person's poses (N, D), repaired alone, and their status (N,).

    The settings are `prepared`, and `camera_translation` (N, 3) is from `checked_translations`.
    """
    poses = people.poses.copy()
    status = np.full(len(people.poses), "failed")
    for some, rows in people.by_body():
        batch = Batch(rows, settings, rounded, None if camera_translation is None else camera_translation[some])
        own = people.take(some)
        if settings.independent:
            repair_poses(batch, progress)
        else:
            batch = _repair_motion(batch, stretches(rows.usable, own.tracks, own.frames), progress)
        poses[some] = batch.poses
        status[some] = batch.status
    return poses, status


def _repair_motion(given: Batch, spans: list[NDArray], progress: Progress | None) -> Batch:
    """Repair spans of consecutive rows, with `prepared` settings."""
    batch = given
    rows = given.rows
    settings = given.settings
    if settings.smooth:
        batch = given.with_poses(given.rounded(smoothed(rows.poses, spans, settings.smooth)))
    if settings.field != "direct":
        from cloaf.repair.proposals import LearnedRepairer

        batch.repairer = LearnedRepairer(settings if settings.guarded else replace(settings, restarts=0))
    repair_spans(batch, spans, progress)
    failed = batch.status == "failed"
    if settings.guarded:
        batch.poses[failed] = rows.poses[failed]
    batch.status[(batch.poses != rows.poses).any(1) & ~failed] = "fixed"
    return batch
