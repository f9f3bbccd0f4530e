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
from cloaf.evaluation.accuracy import mesh_distances, pose_errors
from cloaf.evaluation.metrics import collision_rates
from cloaf.evaluation.poses import Estimates, GroundTruth
from cloaf.evaluation.protocols import Evaluator
from cloaf.evaluation.reports import PerPerson, Report, summarise
from cloaf.evaluation.settings import EvaluationSettings
from cloaf.io.images import write_image
from cloaf.progress import progress_bar
from cloaf.render.figures import worst_collisions
from cloaf.repair.untangle import untangle, untangle_motion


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
) -> Outcome:
    """Return the figures of the estimates as they are and, under `after_fix`, once they are repaired.

    Args:
        depth: whether to measure the depth of collision. That costs a repair of its own, so by default it is measured
            only if the settings repair.
    """
    if depth is None:
        depth = settings.repair != "none"
    per_person = _measure(evaluator, estimates, truth, depth)
    report = summarise(per_person, truth.sequences, evaluator.protocol)
    if settings.repair == "none":
        return Outcome(report, estimates, repaired=estimates, per_person=per_person)

    repaired, num_failed = _repair(evaluator.body, estimates, truth, settings)
    per_person_after_fix = _measure(evaluator, repaired, truth, depth)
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


def _measure(evaluator: Evaluator, estimates: Estimates, truth: GroundTruth, with_depth: bool) -> PerPerson:
    """Return each row's collisions, and its errors if the truth is in 3D."""
    collisions = check(evaluator.body, estimates.poses, estimates.betas)
    is_colliding = ~collisions.clean.numpy()
    per_person = {"inside": collisions.inside.numpy(), "colliding": is_colliding}

    has_3d_truth = bool(evaluator.truth_bodies) or truth.keypoints3d is not None
    if has_3d_truth:
        per_person |= pose_errors(evaluator, estimates, truth)
    if with_depth:
        depths = np.zeros(len(estimates))
        if is_colliding.any():
            depths[is_colliding] = collision_depths(evaluator.body, estimates.take(is_colliding))
        per_person["collision_depth"] = depths
    return per_person


def _repair(
    body: Body, estimates: Estimates, truth: GroundTruth, settings: EvaluationSettings
) -> tuple[Estimates, int]:
    """Return the repaired estimates, and how many the repair failed on. Of the truth, it sees only who is who."""
    # A row that is a track of its own is repaired without regard to any other.
    tracks = truth.tracks if settings.repair == "sequence" else np.arange(len(estimates))
    with progress_bar(len(estimates), "repair") as bar:
        untangled = untangle_motion(
            body,
            estimates.poses,
            estimates.betas,
            track_ids=tracks,
            frame_ids=truth.frames,
            camera_translation=estimates.trans,
            progress=bar.update,
            settings=settings.repair_settings(),
        )
    num_failed = int((untangled.status == "failed").sum())
    return replace(estimates, poses=untangled.poses), num_failed
