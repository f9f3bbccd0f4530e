"""Scoring estimates as they are, and again after their self-intersections are repaired (CLOAF, section 4.2)."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray

from cloaf.body.model import Body
from cloaf.collision.check import check
from cloaf.datasets.dataset import ImageDataset
from cloaf.evaluation.accuracy import acceleration_errors, mesh_distances, pose_errors
from cloaf.evaluation.evaluator import Evaluator
from cloaf.evaluation.metrics import collision_rates
from cloaf.evaluation.poses import Estimates, GroundTruth
from cloaf.evaluation.reports import PerPerson, Report, summarise
from cloaf.evaluation.settings import EvaluationSettings
from cloaf.evaluation.sharing import Columns, Process, join_parts, own_rows, own_tracks
from cloaf.io.images import write_image
from cloaf.progress import progress_bar
from cloaf.render.figures import worst_collisions
from cloaf.repair.untangle import untangle, untangle_motion

CLEAN_FRAME_COST = 0.02
"""Roughly the time that a clean frame takes in a repair, as a share of a colliding one's. It only balances work."""


@dataclass
class Outcome:
    """A report, with the poses and the per-person figures behind it."""

    report: Report
    estimates: Estimates
    repaired: Estimates
    """The same as `estimates` if there was no repair."""
    per_person: PerPerson
    per_person_after_fix: PerPerson | None = None

    def draw(self, path: Path, body: Body, dataset: ImageDataset | None = None) -> None:
        """Write a picture of the worst collisions before and after their repair, below their photos if given."""
        estimates = self.estimates
        inside = self.per_person["inside"]
        photo_of_row = None if dataset is None else dataset.thumbnail
        picture = worst_collisions(body, estimates.poses, self.repaired.poses, estimates.betas, inside, photo_of_row)
        write_image(path, picture)


def score(
    evaluator: Evaluator,
    estimates: Estimates,
    truth: GroundTruth,
    settings: EvaluationSettings,
    depth: bool | None = None,
    shared: bool = False,
) -> Outcome:
    """Return the figures of the estimates as they are and, under `after_fix`, once they are repaired.

    Args:
        depth: whether to measure the depth of collision. That costs a repair of its own, so by default it is measured
            only if the settings repair.
        shared: whether the processes of a distributed group divide the work. All must then call.
    """
    process = Process.of_group() if shared else Process()
    if depth is None:
        depth = settings.repair != "none"
    per_person = _measure(evaluator, estimates, truth, depth, process)
    report = summarise(per_person, truth.sequences, evaluator.protocol)
    if settings.repair == "none":
        return Outcome(report, estimates, repaired=estimates, per_person=per_person)

    repaired, num_failed = _repair(evaluator, estimates, truth, per_person["colliding"], settings, process)
    per_person_after_fix = _measure(evaluator, repaired, truth, depth, process)
    report["after_fix"] = summarise(per_person_after_fix, truth.sequences, evaluator.protocol)
    report["after_fix"]["failed"] = num_failed
    return Outcome(report, estimates, repaired, per_person, per_person_after_fix)


def collision_depths(body: Body, estimates: Estimates) -> Float[NDArray, " N"]:
    """Return how deep each pose collides: the mean move of its vertices under the exact repair, in millimetres.

    Each pose is repaired alone, with the default settings and no camera, so the depth is a property of the pose.
    It is zero for a clean pose, and NaN where the repair fails.
    """
    with progress_bar(len(estimates), "depth of collision") as bar, torch.no_grad():
        untangled = untangle(body, estimates.poses, estimates.betas, progress=bar.update)
    depths = mesh_distances(body, estimates, replace(estimates, poses=untangled.poses))
    return np.where(untangled.status == "failed", np.nan, depths)


def label_figures(evaluator: Evaluator, truth: GroundTruth, has_pose: NDArray[np.bool_]) -> Report:
    """Return `label_collision_rate`, Col.Rate@C of the labelled poses on the bodies that the protocol gives them.

    The result is empty if no row has a pose.
    """
    inside_counts = []
    for gender, body in evaluator.truth_bodies.items():
        labels = truth.take(has_pose & (truth.genders == gender))
        if len(labels):
            inside_counts.append(check(body, labels.poses, labels.betas).inside.numpy())
    if not inside_counts:
        return {}
    return {"label_collision_rate": collision_rates(np.concatenate(inside_counts))}


def _measure(
    evaluator: Evaluator, estimates: Estimates, truth: GroundTruth, with_depth: bool, process: Process
) -> PerPerson:
    """Return each row's collisions, and its errors if the truth is in 3D."""
    parts = []
    for body, rows in _rows_by_body(evaluator, estimates, own_rows(len(estimates), process)):
        parts.append((rows, _measure_rows(evaluator, body, estimates.take(rows), truth.take(rows), with_depth)))
    per_person = join_parts(parts, process)
    if "residuals" in per_person:
        per_person["accel_error"] = acceleration_errors(evaluator.protocol, per_person.pop("residuals"), truth)
    return per_person


def _measure_rows(
    evaluator: Evaluator, body: Body, estimates: Estimates, truth: GroundTruth, with_depth: bool
) -> Columns:
    """Return what can be measured of each estimate on a body without regard to the other rows."""
    collisions = check(body, estimates.poses, estimates.betas)
    is_colliding = ~collisions.clean.numpy()
    columns = {"inside": collisions.inside.numpy(), "colliding": is_colliding}

    has_3d_truth = bool(evaluator.truth_bodies) or truth.keypoints3d is not None
    if has_3d_truth:
        columns |= pose_errors(evaluator, body, estimates, truth)
    if with_depth:
        depths = np.zeros(len(estimates))
        if is_colliding.any():
            depths[is_colliding] = collision_depths(body, estimates.take(is_colliding))
        columns["collision_depth"] = depths
    return columns


def _repair(
    evaluator: Evaluator,
    estimates: Estimates,
    truth: GroundTruth,
    is_colliding: NDArray[np.bool_],
    settings: EvaluationSettings,
    process: Process,
) -> tuple[Estimates, int]:
    """Return the repaired estimates, and how many the repair failed on. Of the truth, it sees only who is who."""
    # A row that is a track of its own is repaired without regard to any other.
    tracks = truth.tracks if settings.repair == "sequence" else np.arange(len(estimates))
    is_own = own_tracks(tracks, np.where(is_colliding, 1, CLEAN_FRAME_COST), process)

    parts = []
    with progress_bar(int(is_own.sum()), "repair") as bar:
        for body, rows in _rows_by_body(evaluator, estimates, is_own):
            own = estimates.take(rows)
            untangled = untangle_motion(
                body,
                own.poses,
                own.betas,
                track_ids=tracks[rows],
                frame_ids=truth.frames[rows],
                camera_translation=own.trans,
                progress=bar.update,
                settings=settings.repair_settings(),
            )
            parts.append((rows, {"poses": untangled.poses.numpy(), "failed": untangled.status == "failed"}))
    repairs = join_parts(parts, process)
    return replace(estimates, poses=torch.from_numpy(repairs["poses"])), int(repairs["failed"].sum())


def _rows_by_body(evaluator: Evaluator, estimates: Estimates, is_own: NDArray[np.bool_]) -> list[tuple[Body, NDArray]]:
    """Return the models that the rows of a mask are posed on, each with the numbers of its rows."""
    masks = [(body, is_on_body & is_own) for body, is_on_body in evaluator.bodies_of(estimates)]
    return [(body, np.flatnonzero(mask)) for body, mask in masks if mask.any()]
