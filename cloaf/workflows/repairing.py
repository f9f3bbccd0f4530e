"""Repairing a loaded pose file, which `cloaf fix` and `cloaf view` share.

A span is a run of consecutive frames of one person. The spans are repaired a piece of some thousand rows at a time,
and a journal keeps each finished piece on disk, so that an interrupted command can resume.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cloaf.body.filters import auto_whittaker
from cloaf.collision.counts import examine
from cloaf.io.journal import Journal, stamp
from cloaf.poses.options import Reading
from cloaf.poses.subjects import Subject
from cloaf.progress import progress_bar
from cloaf.repair.loading import load_settings
from cloaf.repair.motion import spans as motion_spans
from cloaf.repair.motion.spans import consecutive_spans, pieces
from cloaf.repair.people import repair_people
from cloaf.repair.settings import RepairSettings


def journal_for(subject: Subject, output: Path, reading: Reading, settings: RepairSettings) -> Journal:
    """Return the journal of a repair. It offers earlier pieces only if everything that decides them is unchanged."""
    keyposes = settings.keyposes
    if isinstance(keyposes, str | Path):
        keyposes = stamp(Path(keyposes))
    # The result does not depend on the threads. Keyposes are hashed apart, since an array's repr leaves values out.
    hashed_settings = replace(settings, threads=None, keyposes=None)
    input_files = stamp(*subject.contents, settings.weights)
    body = subject.record.bodies[0]
    return Journal(output, hashed_settings, reading, keyposes, input_files, body.template)


def with_floor_height(settings: RepairSettings, subject: Subject) -> RepairSettings:
    """Return the settings with an `auto` floor replaced by its height, so that it stays put while the bodies move."""
    scene = subject.scene(settings.together, settings.floor, settings.threads)
    return replace(settings, floor=scene.floor)


def repair_subject(subject: Subject, settings: RepairSettings, journal: Journal) -> tuple[NDArray, NDArray]:
    """Return the repaired poses (N, D) and their status (N,). New translations go straight into the subject's file.

    The settings come from `with_floor_height`.
    """
    loaded_settings = load_settings(settings, subject.record.bodies[0])
    poses, status = _repair_each_person(subject, loaded_settings, journal)
    if settings.smooth == "auto":
        status = _smooth_translations(subject, status)
    if settings.in_scene:
        poses, status = _repair_in_scene(subject, poses, status, settings, journal)
    return poses, status


def _repair_each_person(subject: Subject, settings: RepairSettings, journal: Journal) -> tuple[NDArray, NDArray]:
    """Return the poses (N, D) without self-intersections, and their status (N,). Other people are ignored."""
    spans, may_cut = _spans_and_cuts(subject, settings)
    poses = subject.poses.copy()
    status = np.full(len(poses), "failed")  # An unusable row is in no span, and keeps this status.

    with progress_bar(len(poses), "fix") as bar:

        def repair_piece(rows: NDArray, span_ids: NDArray) -> tuple[NDArray, NDArray]:
            # The rows are in time order. Giving each span its own track keeps the repair from joining them.
            piece = replace(subject.record.take(rows), tracks=span_ids, frames=np.arange(len(rows)))
            return repair_people(piece, settings, progress=bar.update)

        num_done = 0
        for number, (rows, span_ids) in enumerate(pieces(spans, may_cut)):
            poses[rows], status[rows] = journal.piece(number, partial(repair_piece, rows, span_ids))
            # A piece that came from the journal has reported no progress.
            num_done += len(rows)
            bar.update(num_done - bar.n)
    return poses, status


def _spans_and_cuts(subject: Subject, settings: RepairSettings) -> tuple[list[NDArray], NDArray | None]:
    """Return the rows of each span, and a mask (N,) of the rows between which a span may be cut, or None for no cuts.

    Cutting must not change the result, so a motion is cut only between clean frames, across which nothing is carried.
    """
    record = subject.record
    if settings.independent:
        return [np.arange(len(record))], np.ones(len(record), bool)

    is_usable = subject.scene().on_body[0].usable
    spans = consecutive_spans(is_usable, record.tracks, record.frames)
    has_long_span = any(len(span) > motion_spans.PIECE_FRAMES for span in spans)
    # Smoothing and a gap change clean frames too, so with them no cut is safe.
    if settings.smooth or settings.gap or not has_long_span:
        return spans, None
    with progress_bar(len(record), "check") as bar:
        findings = examine(record, crease=settings.crease, threads=settings.threads, progress=bar.update)
    return spans, findings.clean


def _smooth_translations(subject: Subject, status: NDArray) -> NDArray:
    """Smooth the file's translations in place, and return the status (N,) with every row that moved as `fixed`."""
    trans = subject.file.trans
    tracks, frames = subject.file.tracks_and_frames()
    is_usable = (status != "failed") & np.isfinite(trans).all(axis=1)
    for span in consecutive_spans(is_usable, tracks, frames):
        if np.ptp(trans[span], axis=0).any():  # A constant translation stays as it is, bit for bit.
            trajectory = trans[span].astype(np.float64)
            trans[span] = auto_whittaker(trajectory[:, None])[:, 0]
    has_moved = (np.abs(trans - subject.original.trans) > 0).any(axis=1)  # Unlike `!=`, this is false for NaN.
    return np.where(has_moved & (status == "clean"), "fixed", status)


def _repair_in_scene(
    subject: Subject, poses: NDArray, status: NDArray, settings: RepairSettings, journal: Journal
) -> tuple[NDArray, NDArray]:
    """Move people out of each other and the floor, and return their poses (N, D) and status (N,).

    `poses` and `status` come from repairing each person alone. New translations go into the subject's file.
    """
    from cloaf.repair.scene.repair import repair_scene  # Most repairs have no scene, and should not wait for this.

    def round_as_stored(values: NDArray) -> NDArray:
        # A pose must be clean in the file's own float type, and not only in the solver's double precision.
        return values.astype(poses.dtype)

    scene = subject.scene(settings.together, settings.floor)
    input_scene = subject.before_repair(scene)
    start_scene = replace(scene, poses=poses)
    with progress_bar(len(poses), "scene") as bar:
        repaired_scene, status = repair_scene(
            start_scene, input_scene, status, settings, round_as_stored, bar.update, journal.piece
        )
    subject.file.trans = repaired_scene.trans
    return repaired_scene.poses, status


def repair_with_coap(subject: Subject, settings: RepairSettings, with_prior: bool) -> tuple[NDArray, NDArray]:
    """Return the poses (N, D) after COAP's optimiser, and their status (N,). A pose that it fails on is unchanged."""
    # These import torch, which the default repair does without.
    from cloaf import check, occupancy, prior
    from cloaf.occupancy.coap.optimise import resolve_self_intersections

    body, poses, betas = subject.in_torch()
    coap = occupancy.load(settings.weights, body) if settings.weights else occupancy.pretrained("coap", body)
    before = check(body, poses, betas, crease=settings.crease, threads=settings.threads)
    colliding_rows = (before.crossings > 0).nonzero()[:, 0]

    with progress_bar(len(colliding_rows), "fix") as bar:
        pose_distance = prior.pretrained().distance if with_prior else None
        optimised = resolve_self_intersections(
            coap, poses[colliding_rows], betas[colliding_rows], prior=pose_distance, progress=bar.update
        )

    # COAP only approximates the body, so the exact test decides which of its results are kept.
    after = check(body, optimised, betas[colliding_rows], crease=settings.crease, threads=settings.threads)
    fixed_rows = colliding_rows[after.clean]
    poses[fixed_rows] = optimised[after.clean]
    status = np.where(before.clean.numpy(), "clean", "failed")
    status[fixed_rows.numpy()] = "fixed"
    return poses.numpy(), status
