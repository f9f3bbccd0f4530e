"""Scoring estimates, with and without the repair."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor

from cloaf.body.model import Body
from cloaf.collision.check import check
from cloaf.datasets.crops import crop
from cloaf.datasets.sources import People
from cloaf.evaluation.metrics import Truth, errors_of, summary
from cloaf.evaluation.protocols import Evaluator, ProtocolName
from cloaf.flow.settings import FieldName, Start
from cloaf.flow.untangle import untangle_motion
from cloaf.hps.camera import project
from cloaf.io.images import write_image
from cloaf.progress import progress_bar
from cloaf.render.figures import worst_collisions
from cloaf.settings import Settings, UserPath

Repairing = Literal["sequence", "independent", "none"]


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


class Estimates(NamedTuple):
    poses: Tensor
    betas: Tensor
    trans: Tensor | None = None
    intrinsics: Tensor | None = None
    """With `trans`, where the bodies are in their images."""

    def take(self, rows: NDArray) -> "Estimates":
        return Estimates(*(part if part is None else part[torch.from_numpy(rows)] for part in self))  # type: ignore[arg-type]

    def pixels(self, body: Body) -> NDArray | None:
        """(N, 17, 2) the bodies' keypoints in their images, if their cameras are known."""
        if self.trans is None or self.intrinsics is None or body.keypoint_regressor is None:
            return None
        points = body.keypoints(self.poses, self.betas, self.trans)
        return project(points, self.intrinsics.to(points)).numpy()


@dataclass
class Outcome:
    """A report, and what is needed to draw its worst collisions."""

    report: dict[str, Any]
    before: Estimates
    after: Tensor
    inside: NDArray

    def draw(self, path: Path, body: Body, people: People | None = None) -> None:
        def photo(row: int) -> NDArray:
            assert people is not None
            return crop(people.image(row), people.records.box[row], 256).permute(1, 2, 0).numpy()

        poses, betas = self.before[:2]
        write_image(path, worst_collisions(body, poses, self.after, betas, self.inside, photo if people else None))


def score(evaluator: Evaluator, estimates: Estimates, truth: Truth, settings: Evaluation) -> Outcome:
    """The figures of the estimates as they are and, under `after_fix`, once repaired."""
    body, (poses, betas) = evaluator.body, estimates[:2]

    def figures(rows: Tensor) -> tuple[dict[str, Any], NDArray]:
        collisions = check(body, rows, betas)
        errors = errors_of(evaluator, rows, betas, truth) if evaluator.truth_bodies else None
        return summary(evaluator, errors, collisions, truth.sequences), collisions.inside.numpy()

    report, inside = figures(poses)
    if settings.repair != "none":
        tracks = truth.tracks if settings.repair == "sequence" else np.arange(len(poses))
        with progress_bar(len(poses), "repair") as bar:
            order: dict[str, Any] = {"track_ids": tracks, "frame_ids": truth.frames, "smooth": settings.smooth}
            repaired = untangle_motion(
                body, poses, betas, field=settings.field, start=settings.start, progress=bar.update, **order
            )
        poses = repaired.poses
        report["after_fix"] = figures(poses)[0] | {"failed": int((repaired.status == "failed").sum())}
    return Outcome(report, estimates, poses, inside)
