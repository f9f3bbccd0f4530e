"""Scoring estimates, with and without the repair."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat, PositiveInt

from cloaf.body.model import Body
from cloaf.collision.check import check
from cloaf.datasets.sources import People
from cloaf.evaluation.metrics import collision_rates, mesh_distances, pose_errors, summarise
from cloaf.evaluation.poses import Estimates, GroundTruth
from cloaf.evaluation.protocols import Evaluator, ProtocolName
from cloaf.io.images import write_image
from cloaf.progress import progress_bar
from cloaf.render.figures import worst_collisions
from cloaf.repair.settings import FieldName, Start
from cloaf.repair.untangle import untangle, untangle_motion
from cloaf.settings import Settings, UserPath

Repairing = Literal["sequence", "independent", "none"]
PerPerson = dict[str, NDArray]
"""Arrays (N,) by name, in the order of the estimates. `inside` counts vertices, and `colliding` is a mask. With 3D
labels there are the fields of `Errors`, and with 2D labels `pck_hits` of `pck_labelled` keypoints. `collision_depth`
is in millimetres, if it was measured."""


class Evaluation(Settings):
    protocol: ProtocolName = "body"
    joint_regressor: UserPath | None = None
    """`J_regressor_h36m.npy`, or `SMPL_to_J19.pkl` for HMR2.0's protocol, if it does not lie with the body."""
    repair: Repairing = "sequence"
    start: Start = "auto"
    field: FieldName = "direct"
    smooth: NonNegativeFloat | Literal["auto"] = 0.0
    """As in `RepairSettings`, before the repair of a sequence."""
    batch_size: PositiveInt = 64
    report: bool = Field(default=True, exclude=True)
    """Whether training ends by comparing the model with its starting checkpoint, on `data.val` and `data.test`.
    A run does not store this key, so it may resume with another value."""


@dataclass
class Outcome:
    """A report, and the poses and per-person figures behind it."""

    report: dict[str, Any]
    estimates: Estimates
    repaired: Estimates
    """The same as `estimates` if there was no repair."""
    per_person: PerPerson
    per_person_after_fix: PerPerson | None = None

    def draw(self, path: Path, body: Body, people: People | None = None) -> None:
        """Write a picture of the worst collisions, before and after their repair."""
        poses = self.estimates.poses
        photo = people.thumbnail if people else None
        inside = self.per_person["inside"]
        write_image(path, worst_collisions(body, poses, self.repaired.poses, self.estimates.betas, inside, photo))

    before = property(lambda self: self.estimates)  # OLD
    after = property(lambda self: self.repaired.poses)  # OLD


def collision_depths(body: Body, estimates: Estimates) -> NDArray:
    """Return how deep each pose (N, D) collides: the mean move of its vertices under the exact repair, in millimetres.

    Each pose is repaired alone, with the default settings and no camera, so the depth is a property of the pose.
    It is zero for a clean pose, and NaN where the repair fails.
    """
    with progress_bar(len(estimates), "depth of collision") as bar, torch.no_grad():
        repaired = untangle(body, estimates.poses, estimates.betas, progress=bar.update)
    depths = mesh_distances(body, estimates, replace(estimates, poses=repaired.poses))
    return np.where(repaired.status == "failed", np.nan, depths)


def label_figures(evaluator: Evaluator, truth: GroundTruth, has_pose: NDArray[np.bool_]) -> dict[str, Any]:
    """Return `label_collision_rate`, Col.Rate@C of the labelled poses on the bodies that the protocol gives them.

    The result is empty if no row has a pose.
    """
    inside = []
    for gender, body in evaluator.truth_bodies.items():
        rows = has_pose & (truth.genders == gender)
        if rows.any():
            inside.append(check(body, truth.poses[rows], truth.betas[rows]).inside.numpy())
    return {"label_collision_rate": collision_rates(np.concatenate(inside))} if inside else {}


def _measure(
    evaluator: Evaluator, estimates: Estimates, truth: GroundTruth, depth: bool
) -> tuple[dict[str, Any], PerPerson]:
    """Return the report on some poses, and each one's own figures."""
    collisions = check(evaluator.body, estimates.poses, estimates.betas)
    colliding = ~collisions.clean.numpy()
    per_person = {"inside": collisions.inside.numpy(), "colliding": colliding}

    if evaluator.truth_bodies or truth.keypoints3d is not None:
        per_person |= pose_errors(evaluator, estimates, truth)
    if depth:
        depths = np.zeros(len(estimates))
        if colliding.any():
            depths[colliding] = collision_depths(evaluator.body, estimates.take(colliding))
        per_person["collision_depth"] = depths
    return summarise(evaluator.protocol, per_person, truth.sequences), per_person


def score(
    evaluator: Evaluator, estimates: Estimates, truth: GroundTruth, settings: Evaluation, depth: bool | None = None
) -> Outcome:
    """Return the figures of the estimates as they are and, under `after_fix`, once repaired.

    The depth of collision costs a repair of its own, so by default it is measured only if the settings repair.
    """
    repairs = settings.repair != "none"
    depth = repairs if depth is None else depth
    report, per_person = _measure(evaluator, estimates, truth, depth)
    if not repairs:
        return Outcome(report, estimates, estimates, per_person)

    with progress_bar(len(estimates), "repair") as bar:
        repaired = untangle_motion(
            evaluator.body,
            estimates.poses,
            estimates.betas,
            track_ids=truth.tracks if settings.repair == "sequence" else np.arange(len(estimates)),
            frame_ids=truth.frames,
            camera_translation=estimates.trans,
            smooth=settings.smooth,
            field=settings.field,
            start=settings.start,
            progress=bar.update,
        )
    after_fix = replace(estimates, poses=repaired.poses)
    report_after_fix, per_person_after_fix = _measure(evaluator, after_fix, truth, depth)
    report["after_fix"] = report_after_fix | {"failed": int((repaired.status == "failed").sum())}
    return Outcome(report, estimates, after_fix, per_person, per_person_after_fix)
