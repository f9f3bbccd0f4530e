"""Repairing a pose file."""

import itertools
import logging
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cloaf.body.signals import denoised
from cloaf.collision.counts import examine
from cloaf.errors import InputError
from cloaf.export.options import Exports
from cloaf.export.writing import check_outputs
from cloaf.io.journal import Journal, stamp
from cloaf.poses.options import Reading
from cloaf.poses.rewriting import check_rewritable, write_like_input
from cloaf.poses.subjects import Subject, load_subject
from cloaf.progress import progress_bar
from cloaf.repair.motion import spans as spanning
from cloaf.repair.motion.spans import pieces, stretches
from cloaf.repair.people import prepared, repair_people
from cloaf.repair.settings import RepairSettings
from cloaf.workflows.checking import examine_subject
from cloaf.workflows.saving import Written, finish, save

log = logging.getLogger(__name__)
REFITS = 5


def fix_poses(
    path: str | Path,
    output: str | Path,
    *,
    settings: RepairSettings = RepairSettings(),
    reading: Reading = Reading(),
    exports: Exports = Exports(),
    method: Literal["flow", "coap"] = "flow",
    prior: bool = False,
    like_input: bool = False,
) -> Written:
    """Repair a pose file. If it is interrupted, the same call goes on where it stopped.

    Args:
        method: the flow, or COAP's optimiser, which often fails. It takes its network from `settings.weights`.
        prior: add the pose prior to COAP's optimiser.
        like_input: write the input's own container and layout, and not cloaf's npz.
    """
    coap, learned = method == "coap", settings.field != "direct"
    if coap and (
        learned
        or settings.smooth
        or settings.keyposes is not None
        or settings.start != "auto"
        or settings.gap
        or settings.in_scene
    ):
        raise InputError(
            "--field, --smooth, --start, --keyposes, --gap, --together and --floor are for `--method flow`; "
            "change one of them"
        )
    if not coap and (prior or (settings.weights and not learned)):
        raise InputError("--prior is for `--method coap`, and --weights for that or `--field learned`; add one")
    check_outputs(exports, output)
    subject, output = load_subject(path, reading), Path(output)
    if like_input:
        check_rewritable(subject, output)
        if settings.in_scene and subject.file.anchoring is None:
            raise InputError(f"{path}: has no translation in which to store a move; leave out --like-input")
        settings = replace(settings, fingers=settings.fingers and subject.file.hand_codes is None)
    if subject.file.unrelated and not settings.smooth and settings.start != "previous":
        settings = replace(settings, independent=True)

    def write(poses: NDArray, status: NDArray, settings: RepairSettings) -> Written:
        if not like_input:
            return save(output, exports, subject, poses, status, settings)
        subject.adopt(poses)
        return finish(output, exports, subject, _rewrite(subject, status, output, reading, settings), settings)

    if coap:
        return write(*_with_coap(subject, settings, prior), settings)
    with journal_for(subject, output, reading, settings) as journal:
        return write(*repaired(subject, settings, journal))


def journal_for(subject: Subject, output: Path, reading: Reading, settings: RepairSettings) -> Journal:
    keyposes = stamp(Path(settings.keyposes)) if isinstance(settings.keyposes, str | Path) else settings.keyposes
    chosen = replace(settings, threads=None, keyposes=None)
    return Journal(
        output, chosen, reading, keyposes, stamp(*subject.contents, settings.weights), subject.arrays.template
    )


def repaired(subject: Subject, settings: RepairSettings, journal: Journal) -> tuple[NDArray, NDArray, RepairSettings]:
    """New poses, their status, and the settings with the floor's height. The subject gets its new translations."""
    settings = replace(settings, floor=subject.scene(settings.together, settings.floor, settings.threads).floor)
    poses, status = _with_flow(subject, prepared(settings, subject.arrays), journal)
    if settings.smooth == "auto":
        for span in stretches((status != "failed") & np.isfinite(subject.file.trans).all(1), *subject.file.numbered()):
            if np.ptp(trans := subject.file.trans[span], axis=0).any():
                subject.file.trans[span] = denoised(trans[:, None].astype(np.float64))[:, 0]
        status[(np.abs(subject.file.trans - subject.given[2]) > 0).any(1) & (status == "clean")] = "fixed"
    if settings.in_scene:
        poses, status = _in_scene(subject, poses, status, settings, journal)
    return poses, status, settings


def _with_flow(subject: Subject, settings: RepairSettings, journal: Journal) -> tuple[NDArray, NDArray]:
    people, count = subject.people(), len(subject.poses)
    spans, clean = [np.arange(count)], np.ones(count, bool) if settings.independent else None
    if not settings.independent:
        spans = stretches(subject.scene().rows[0].usable, people.tracks, people.frames)
        if not (settings.smooth or settings.gap) and any(len(span) > spanning.PIECE_FRAMES for span in spans):
            with progress_bar(count, "check") as bar:
                clean = examine(people, None, settings.crease, False, settings.threads, bar.update).clean

    def repair(rows: NDArray, tracks: NDArray) -> tuple[NDArray, NDArray]:
        return repair_people(
            replace(people.take(rows), tracks=tracks, frames=np.arange(len(rows))), settings, None, bar.update
        )

    poses, status, done = subject.poses.copy(), np.full(count, "failed"), 0
    with progress_bar(count, "fix") as bar:
        for number, (rows, tracks) in enumerate(pieces(spans, clean)):
            poses[rows], status[rows] = journal.piece(number, partial(repair, rows, tracks))
            bar.update((done := done + len(rows)) - bar.n)
    return poses, status


def _in_scene(
    subject: Subject, poses: NDArray, status: NDArray, settings: RepairSettings, journal: Journal
) -> tuple[NDArray, NDArray]:
    """Also gives the subject its new translations."""
    from cloaf.repair.scene.repair import repair_scene

    scene = subject.scene(settings.together, settings.floor)
    given = replace(scene, trans=subject.given[2])
    with progress_bar(len(poses), "scene") as bar:
        scene, status = repair_scene(
            scene.posed(poses),
            given,
            status,
            settings,
            lambda values: values.astype(poses.dtype),
            bar.update,
            journal.piece,
        )
    subject.file.trans = scene.trans
    return scene.poses, status


def _rewrite(subject: Subject, status: NDArray, output: Path, reading: Reading, settings: RepairSettings) -> NDArray:
    """Write like the input, and test what was written. A row that its type holds too coarsely is put back, as failed.

    Positions hold no twist, so a pose that is fitted to them afresh may collide again. It is then given more room.
    """
    assert subject.path is not None
    for attempt in itertools.count(1):
        write_like_input(subject, output)
        if not (status == "fixed").any():
            break
        stored = load_subject(output, reading, quiet=True)
        wrong = (status != "failed") & ~examine_subject(stored, settings).clean
        if subject.fit_errors is not None and (not wrong.any() or attempt > REFITS):
            log.warning(
                "%s: holds positions only; its clean frames are exactly as they were, and its bones keep their lengths",
                output,
            )
            return np.where(wrong, "failed", status)
        if subject.fit_errors is not None:
            roomier = prepared(
                replace(settings, independent=True, smooth=0.0, start="auto", gap=1.5 * attempt), stored.arrays
            )
            poses, status, subject = stored.poses.copy(), np.where(wrong, "fixed", status), stored
            poses[wrong] = repair_people(stored.people().take(np.flatnonzero(wrong)), roomier, None, None)[0]
            subject.adopt(poses)
            continue
        if not (wrong & (status == "fixed")).any():
            return np.where(wrong, "failed", status)
        status, fresh = np.where(wrong, "failed", status), load_subject(subject.path or output, reading, quiet=True)
        subject.poses[wrong], subject.file.poses[wrong], subject.file.trans[wrong] = (
            values[wrong] for values in subject.given
        )
        subject.contents, subject.file.sources = fresh.contents, fresh.file.sources
    return status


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
