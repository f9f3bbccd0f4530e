"""Scoring one pose file against another, with no config and no images: `cloaf eval --pred FILE --truth FILE`."""

import logging
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

from cloaf.errors import InputError, ranges
from cloaf.evaluation.poses import Estimates, GroundTruth
from cloaf.evaluation.protocols import PROTOCOLS, Evaluator
from cloaf.evaluation.scoring import label_figures, score
from cloaf.evaluation.settings import EvaluationSettings, RepairMode
from cloaf.io.text import write_json
from cloaf.poses.options import Reading
from cloaf.poses.record import PoseFile, rank_within_label
from cloaf.poses.subjects import Subject, load_subject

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

    Args:
        repair: how the predictions are repaired for the figures under `after_fix`.
        report: a folder for metrics.json and collisions.png.
        smooth: as in `cloaf.RepairSettings`.
    """
    labelled = load_subject(truth, Reading(body=body))
    # If the truth has drawn the warning that betas are ignored, the predictions need not repeat it.
    predicted = load_subject(pred, Reading(body=body), quiet=labelled.ignores_betas)
    _check_rows_correspond(predicted, labelled)
    tracks, frames = _tracks_and_frames(predicted.file, labelled.file, independent=repair == "independent")
    is_usable = _usable_in_both(predicted, labelled)
    time_order = np.lexsort((frames, tracks))
    rows = time_order[is_usable[time_order]]

    predicted_body, predicted_poses, predicted_betas = predicted.in_torch()
    true_body, true_poses, true_betas = labelled.in_torch()
    estimates = Estimates(poses=predicted_poses[rows], betas=predicted_betas[rows])
    # The truth has one body and no named sequences, so the empty name stands for every gender and every sequence.
    unnamed = np.full(len(rows), "")
    ground_truth = GroundTruth(
        poses=true_poses[rows],
        betas=true_betas[rows],
        tracks=tracks[rows],
        frames=frames[rows],
        genders=unnamed,
        sequences=unnamed,
    )
    evaluator = Evaluator(PROTOCOLS["body"], predicted_body, {"": true_body})

    outcome = score(evaluator, estimates, ground_truth, EvaluationSettings(repair=repair, smooth=smooth))
    num_skipped = int((~is_usable).sum())
    outcome.report["skipped"] = {"holds NaN": num_skipped} if num_skipped else {}
    outcome.report |= label_figures(evaluator, ground_truth, has_pose=np.ones(len(rows), bool))
    if report is not None:
        write_json(Path(report, "metrics.json"), outcome.report)
        outcome.draw(Path(report, "collisions.png"), predicted_body)
        log.info("wrote metrics.json and collisions.png to %s", report)
    return outcome.report


def _check_rows_correspond(predicted: Subject, labelled: Subject) -> None:
    """Refuse two files unless each row of one can be compared with the same row of the other."""
    if len(predicted.poses) != len(labelled.poses):
        raise InputError(
            f"{predicted.path} has {len(predicted.poses)} rows and {labelled.path} has {len(labelled.poses)}; "
            "give one for each"
        )
    both = f"{predicted.path} and {labelled.path}"
    if predicted.record.bodies[0].mesh_id != labelled.record.bodies[0].mesh_id:
        raise InputError(f"{both} are for different models; name one model file with --body")
    for column in ("tracks", "frames"):
        predicted_ids = getattr(predicted.file, column)
        true_ids = getattr(labelled.file, column)
        if predicted_ids is None or true_ids is None:
            continue
        # The files may number differently, as from 0 and from 1, so only the order is compared.
        if (rankdata(predicted_ids) != rankdata(true_ids)).any():
            raise InputError(f"{both} list their {column} in different orders; sort them alike")


def _tracks_and_frames(predicted: PoseFile, labelled: PoseFile, independent: bool) -> tuple[NDArray, NDArray]:
    """Return the rows' tracks and frames (N,): the truth's, or else the predictions', or else those of one motion."""
    tracks = labelled.tracks if labelled.tracks is not None else predicted.tracks
    if independent:
        tracks = np.arange(len(labelled))
    elif tracks is None:
        tracks = np.zeros(len(labelled), int)

    frames = labelled.frames if labelled.frames is not None else predicted.frames
    if frames is None:
        frames = rank_within_label(tracks)
    return tracks, frames


def _usable_in_both(predicted: Subject, labelled: Subject) -> NDArray[np.bool_]:
    """Return a mask (N,) of the rows where both files hold a pose, and warn of the others."""
    is_usable = labelled.rows().usable & predicted.rows().usable
    if not is_usable.any():
        raise InputError(f"{predicted.path} and {labelled.path} have no row where both hold a pose; check them for NaN")
    if not is_usable.all():
        log.warning("rows %s hold NaN, and are left out", ranges(np.flatnonzero(~is_usable).tolist()))
    return is_usable
