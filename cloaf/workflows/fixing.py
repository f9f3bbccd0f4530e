"""Repairing a pose file."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cloaf.collision.counts import count_crossings
from cloaf.collision.rows import Rows
from cloaf.errors import InputError
from cloaf.flow.motion import spans as spanning
from cloaf.flow.motion.spans import pieces, stretches
from cloaf.flow.repair import prepared, repair_motion, repair_poses
from cloaf.flow.settings import RepairSettings
from cloaf.flow.solver.batch import Batch
from cloaf.io.exports.writing import check_outputs
from cloaf.io.journal import Journal, stamp
from cloaf.io.options import Exports, Reading
from cloaf.io.poses.subjects import Subject, load_subject
from cloaf.progress import progress_bar
from cloaf.workflows.saving import Written, save


def fix_poses(
    path: str | Path,
    output: str | Path,
    *,
    settings: RepairSettings = RepairSettings(),
    reading: Reading = Reading(),
    exports: Exports = Exports(),
    method: Literal["flow", "coap"] = "flow",
    prior: bool = False,
) -> Written:
    """Repair a pose file. If it is interrupted, the same call goes on where it stopped.

    Args:
        method: the flow, or COAP's optimiser, which often fails. It takes its network from `settings.weights`.
        prior: add the pose prior to COAP's optimiser.
    """
    coap, learned = method == "coap", settings.field != "direct"
    if coap and (learned or settings.smooth or settings.keyposes is not None or settings.start != "auto"):
        raise InputError("--field, --smooth, --start and --keyposes are for `--method flow`; change one of them")
    if not coap and (prior or (settings.weights and not learned)):
        raise InputError("--prior is for `--method coap`, and --weights for that or `--field learned`; add one")
    check_outputs(exports, output)
    subject = load_subject(path, reading)
    if coap:
        return save(output, exports, subject, *_with_coap(subject, settings, prior), settings.crease)
    ready, chosen = prepared(settings, subject.arrays), replace(settings, threads=None, keyposes=None)
    inputs = chosen, reading, ready.keyposes, stamp(Path(path), settings.weights), subject.arrays.template
    with Journal(Path(output), *inputs) as journal:
        return save(output, exports, subject, *_with_flow(subject, ready, journal), settings.crease)


def _with_flow(subject: Subject, settings: RepairSettings, journal: Journal) -> tuple[NDArray, NDArray]:
    whole, count = subject.rows(), len(subject.poses)
    spans, clean = [np.arange(count)], np.ones(count, bool) if settings.independent else None
    if not settings.independent:
        spans = stretches(whole.usable, subject.file.tracks, subject.file.frames)
        if not settings.smooth and any(len(span) > spanning.PIECE_FRAMES for span in spans):
            with progress_bar(count, "check") as bar:
                clean = count_crossings(whole, settings.crease, settings.threads, bar.update).crossings == 0

    def repair(rows: NDArray, tracks: NDArray) -> tuple[NDArray, NDArray]:
        batch = Batch(Rows(whole.body, whole.poses[rows], whole.betas[rows]), settings.crease)
        if settings.independent:
            repair_poses(batch, settings, bar.update)
        else:
            batch = repair_motion(batch, stretches(batch.rows.usable, tracks, None), settings, bar.update)
        return batch.poses, batch.status

    poses, status, done = subject.poses.copy(), np.full(count, "failed"), 0
    with progress_bar(count, "fix") as bar:
        for number, (rows, tracks) in enumerate(pieces(spans, clean)):
            poses[rows], status[rows] = journal.piece(number, partial(repair, rows, tracks))
            bar.update((done := done + len(rows)) - bar.n)
    return poses, status


def _with_coap(subject: Subject, settings: RepairSettings, with_prior: bool) -> tuple[NDArray, NDArray]:
    from cloaf import check, occupancy, prior
    from cloaf.occupancy.coap.optimise import resolve_self_intersections

    body, poses, betas = subject.in_torch()
    model = occupancy.load(settings.weights, body) if settings.weights else occupancy.pretrained("coap", body)
    found = check(body, poses, betas, crease=settings.crease, threads=settings.threads)
    status, rows = np.where(found.clean.numpy(), "clean", "failed"), (found.crossings > 0).nonzero()[:, 0]
    with progress_bar(len(rows), "fix") as bar:
        guide = prior.pretrained().distance if with_prior else None
        moved = resolve_self_intersections(model, poses[rows], betas[rows], prior=guide, progress=bar.update)
    clean = check(body, moved, betas[rows], crease=settings.crease, threads=settings.threads).clean
    poses[rows[clean]], status[rows[clean].numpy()] = moved[clean], "fixed"
    return poses.numpy(), status
