"""Scoring one pose file against another, with no config and no images: `cloaf eval --pred FILE --truth FILE`."""

import logging
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray

from cloaf.body.model import Body
from cloaf.errors import InputError, ranges
from cloaf.evaluation.loading import bodies_by_gender, load_evaluator
from cloaf.evaluation.mismatches import StatedAxes, check_axes, limbs_of, warn_of_other_order
from cloaf.evaluation.pairing import pair_rows
from cloaf.evaluation.poses import Estimates, GroundTruth
from cloaf.evaluation.provenance import describe_poses, describe_setup
from cloaf.evaluation.scoring import Outcome, label_figures, score
from cloaf.evaluation.settings import EvaluationSettings, RepairMode
from cloaf.io.atomic import check_writable
from cloaf.io.outputs import locked_folder
from cloaf.io.text import write_json
from cloaf.poses.options import Reading
from cloaf.poses.record import PoseFile
from cloaf.poses.subjects import Subject, load_subject
from cloaf.workflows.earlier_results import keep_earlier_result

log = logging.getLogger(__name__)


def evaluate_files(
    pred: str | Path,
    truth: str | Path,
    *,
    body: Path | None = None,
    repair: RepairMode = "sequence",
    report: Path | None = None,
    smooth: float | Literal["auto"] = 0.0,
) -> dict[str, Any]:
    """Return the errors and collision rates of predicted poses against true ones, on the body's own joints.

    Rows are paired by their images if both files name them, and otherwise in order.

    Args:
        repair: how the predictions are repaired for the figures under `after_fix`.
        report: a folder for metrics.json and collisions.png. An earlier result there moves to `earlier/1`, and so on.
        smooth: as in `cloaf.RepairSettings`.
    """
    check_writable(report and Path(report, "metrics.json"))
    with nullcontext() if report is None else locked_folder(Path(report)):
        outcome, predicted_body = _score_files(pred, truth, body, EvaluationSettings(repair=repair, smooth=smooth))
        if report is not None:
            keep_earlier_result(Path(report), inputs=[Path(pred), Path(truth)])
            write_json(Path(report, "metrics.json"), outcome.report)
            outcome.draw(Path(report, "collisions.png"), predicted_body)
            log.info("wrote metrics.json and collisions.png to %s", report)
    return outcome.report


def _score_files(
    pred: str | Path, truth: str | Path, body: Path | None, settings: EvaluationSettings
) -> tuple[Outcome, Body]:
    """Return the outcome of one pose file against another, and the body of the predictions."""
    labelled = load_subject(truth, Reading(body=body), in_camera=True)
    # Predictions may hold both spaces. If the truth has drawn the warning of ignored betas, they need not repeat it.
    truth_is_in_world = labelled.file.up in ("y", "z")
    predicted = load_subject(pred, Reading(body=body), quiet=labelled.ignores_betas, in_camera=not truth_is_in_world)
    estimates, ground_truth, skipped = _paired(predicted, labelled, independent=settings.repair == "independent")

    predicted_bodies = bodies_by_gender(predicted)
    predicted_body = next(iter(predicted_bodies.values()))
    evaluator = load_evaluator(settings, predicted_body, bodies_by_gender(labelled), body)
    evaluator = replace(evaluator, stated_bodies=predicted_bodies)
    limbs = limbs_of(predicted_body, estimates, ground_truth)
    check_axes(pred, str(truth), limbs, StatedAxes(predicted.file.up, labelled.file.up))
    warn_of_other_order(Path(pred), limbs.estimated.numpy(), limbs.true.numpy())

    provenance = describe_poses(pred) | describe_poses(truth, "truth") | describe_setup(predicted_body, settings)
    outcome = score(evaluator, estimates, ground_truth, settings)
    outcome.report["skipped"] = skipped
    outcome.report |= provenance | label_figures(evaluator, ground_truth, has_pose=np.ones(len(estimates), bool))
    return outcome, predicted_body


def _paired(predicted: Subject, labelled: Subject, independent: bool) -> tuple[Estimates, GroundTruth, dict[str, int]]:
    """Return both sides of the rows that are scored, in time order, and how many others there are for each reason."""
    is_valid = np.ones(len(labelled.file), bool) if labelled.file.is_valid is None else labelled.file.is_valid
    true_rows = np.flatnonzero(is_valid)
    rows = pair_rows(predicted, labelled, true_rows)
    tracks, frames = _tracks_and_frames(predicted.file.take(rows), labelled.file, true_rows, independent)

    is_usable = _usable_rows(predicted)[rows] & _usable_rows(labelled)[true_rows]
    if not is_usable.any():
        raise InputError(
            f"{predicted.path} and {labelled.path} have no row where both hold a pose; check them for NaN and masks"
        )
    if not is_usable.all():
        log.warning("rows %s hold NaN, and are left out", ranges(true_rows[~is_usable].tolist()))
    counts = {"is masked in the truth": int((~is_valid).sum()), "holds NaN": int((~is_usable).sum())}

    estimates = Estimates(
        poses=torch.from_numpy(predicted.poses[rows]),
        betas=torch.from_numpy(predicted.betas[rows]),
        genders=predicted.file.genders_by_row()[rows],
    )
    ground_truth = GroundTruth(
        poses=torch.from_numpy(labelled.poses[true_rows]),
        betas=torch.from_numpy(labelled.betas[true_rows]),
        tracks=tracks,
        frames=frames,
        genders=labelled.file.genders_by_row()[true_rows],
        sequences=np.full(len(rows), ""),
    )
    time_order = np.lexsort((frames, tracks))
    scored = time_order[is_usable[time_order]]
    skipped = {reason: count for reason, count in counts.items() if count}
    return estimates.take(scored), ground_truth.take(scored), skipped


def _usable_rows(subject: Subject) -> NDArray[np.bool_]:
    """Return a mask (N,) of the rows that hold a pose and a shape."""
    is_usable = np.zeros(len(subject.file), bool)
    for row_numbers, rows in subject.record.by_body():
        is_usable[row_numbers] = rows.usable
    return is_usable


def _tracks_and_frames(
    paired: PoseFile, labelled: PoseFile, true_rows: NDArray, independent: bool
) -> tuple[NDArray, NDArray]:
    """Return the tracks and frames (N,) of some true rows: their own, or their predictions', or those of one motion."""
    if independent:
        tracks = np.arange(len(true_rows))
    elif labelled.tracks is not None:
        tracks = labelled.tracks[true_rows]
    else:
        tracks, _ = paired.tracks_and_frames()

    if labelled.frames is not None:
        return tracks, labelled.frames[true_rows]
    # A masked row leaves a gap, which only the truth's row numbers show.
    has_gaps = len(true_rows) < len(labelled)
    frames = true_rows if paired.frames is None or has_gaps else paired.frames
    return tracks, frames
