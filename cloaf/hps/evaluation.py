"""Evaluating a regressor, or someone's predictions, with and without the repair."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import PositiveInt
from torch import Tensor, distributed
from torch.utils.data import DataLoader, Dataset

from cloaf.body.model import Body
from cloaf.collision.check import check
from cloaf.datasets.crops import crop
from cloaf.datasets.records import GENDERS, text_of
from cloaf.datasets.sources import People, Source, open_source, refuse_many_bad
from cloaf.errors import InputError
from cloaf.flow.repair import Start
from cloaf.flow.untangle import FieldName, untangle_motion
from cloaf.hps.metrics import Truth, errors_of, summary
from cloaf.hps.protocols import PROTOCOLS, ProtocolName, Yardstick, yardstick
from cloaf.hps.regressor import Regressor
from cloaf.io.images import write_image
from cloaf.io.pose_fields import PoseFile
from cloaf.progress import progress_bar
from cloaf.render.figures import worst_collisions
from cloaf.settings import Settings, UserPath


class Evaluation(Settings):
    protocol: ProtocolName = "body"
    joint_regressor: UserPath | None = None
    """`J_regressor_h36m.npy`, if it does not lie with the body."""
    repair: Literal["sequence", "independent", "none"] = "sequence"
    start: Start = "auto"
    field: FieldName = "direct"
    batch_size: PositiveInt = 64


class Estimates(NamedTuple):
    poses: Tensor
    betas: Tensor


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

        poses, betas = self.before
        write_image(path, worst_collisions(body, poses, self.after, betas, self.inside, photo if people else None))


def score(stick: Yardstick, estimates: Estimates, truth: Truth, settings: Evaluation) -> Outcome:
    """The figures of the estimates as they are and, under `after_fix`, once repaired."""
    body, (poses, betas) = stick.body, estimates

    def figures(rows: Tensor) -> tuple[dict[str, Any], NDArray]:
        collisions = check(body, rows, betas)
        return summary(
            stick, errors_of(stick, rows, betas, truth), collisions, truth.sequences
        ), collisions.inside.numpy()

    report, inside = figures(poses)
    if settings.repair != "none":
        tracks = truth.tracks if settings.repair == "sequence" else np.arange(len(poses))
        with progress_bar(len(poses), "repair") as bar:
            order: dict[str, Any] = {"track_ids": tracks, "frame_ids": truth.frames}
            repaired = untangle_motion(
                body, poses, betas, field=settings.field, start=settings.start, progress=bar.update, **order
            )
        poses = repaired.poses
        report["after_fix"] = figures(poses)[0] | {"failed": int((repaired.status == "failed").sum())}
    return Outcome(report, estimates, poses, inside)


class _Crops(Dataset):
    def __init__(self, people: People, size: int) -> None:
        self.people, self.size = people, size

    def __getitem__(self, row: int) -> tuple[int, Tensor, str]:
        try:
            return row, crop(self.people.image(row), self.people.records.box[row], self.size), ""
        except InputError as error:
            return row, torch.zeros(3, self.size, self.size, dtype=torch.uint8), str(error).partition(";")[0]


class TestSet:
    """The rows of a dataset that a protocol scores, in sequence order."""

    __test__ = False

    def __init__(self, source: Source, body: Body, body_path: Path | None, settings: Evaluation) -> None:
        people, self.settings = open_source(source, body), settings
        people.require_labels_for(body)
        if not people.records.has_pose.any():
            raise InputError(f"{people.name}: has no 3D pose labels to evaluate against; choose a dataset that has")
        people = people.without(~people.records.has_pose, "has no 3D label")
        people = people.without(
            ~people.records.valid & PROTOCOLS[settings.protocol].trusted_only, "camera pose is not valid"
        )
        self.people = people.take(np.lexsort((people.records.frame, people.records.track)))
        genders = {GENDERS[gender] for gender in np.unique(self.people.records.gender)}
        self.stick = yardstick(settings.protocol, body, body_path, genders, settings.joint_regressor)

    def truth(self) -> Truth:
        records = self.people.records
        tracks = np.where(records.track < 0, -1 - np.arange(len(records)), records.track)  # a still follows nothing
        poses, betas = torch.from_numpy(records.pose), torch.from_numpy(records.betas)
        sequences = np.array([text_of(name) for name in records.sequence])
        return Truth(poses, betas, np.array(GENDERS)[records.gender], tracks, records.frame, sequences)

    @torch.no_grad()
    def predict(self, network: Regressor, device: torch.device, workers: int = 0) -> Estimates:
        """Run a regressor, each process on its own batches. Rows whose image cannot be read leave the set."""
        shared = distributed.is_available() and distributed.is_initialized()
        rank, world = (distributed.get_rank(), distributed.get_world_size()) if shared else (0, 1)
        batches = [rows.tolist() for rows in torch.arange(len(self.people)).split(self.settings.batch_size)][
            rank::world
        ]
        loader = DataLoader(_Crops(self.people, network.image_size), batch_sampler=batches, num_workers=workers)
        values, faults = torch.zeros(len(self.people), 82), {}
        bar = progress_bar(len(batches), "predict", "batch", quiet=rank > 0)
        for rows, crops, errors in loader:
            bar.update()
            prediction = network.predict(crops.to(device))
            values[rows] = torch.cat([prediction.poses, prediction.betas], 1).float().cpu()
            faults.update({row: error for row, error in zip(rows.tolist(), errors, strict=True) if error})
        bar.close()
        if shared:
            distributed.all_reduce(total := values.to(device))  # every row is zero on all processes but one
            gathered: list[Any] = [None] * world
            distributed.all_gather_object(gathered, faults)
            values, faults = total.cpu(), {row: error for part in gathered for row, error in part.items()}
        images, bad = self.people.records.image, np.isin(np.arange(len(values)), list(faults))
        refuse_many_bad(self.people.name, len(set(images[bad])), len(set(images)), next(iter(faults.values()), ""))
        self.people = self.people.without(bad, "image is corrupt")
        values = values[torch.from_numpy(~bad)]
        if not values.isfinite().all():
            raise InputError(
                f"the regressor predicts NaN on {self.people.name}; check its weights and `hardware.precision`"
            )
        return Estimates(values[:, :72], values[:, 72:])

    def match(self, file: PoseFile, estimates: Estimates, name: Path) -> Estimates:
        """A prediction file's rows in this set's order: by `image` names if it has them, else as they come."""
        wanted = [text_of(image) for image in self.people.records.image]
        given = next((file.extras[key] for key in ("image", "imgname") if key in file.extras), None)
        if given is None or given.shape != (len(estimates.poses),):
            if len(estimates.poses) != len(wanted):
                raise InputError(
                    f"{name}: has {len(estimates.poses)} rows, but protocol `{self.settings.protocol}` scores "
                    f"{len(wanted)}; give one for each, by sequence, person and frame, or add an `image` array"
                )
            return estimates
        rows_of = defaultdict(list)
        for row in np.argsort(np.zeros(len(given)) if file.tracks is None else file.tracks, kind="stable"):
            rows_of[str(given[row].astype(str)).replace("\\", "/").rpartition("imageFiles/")[2]].append(row)
        keys = [image.rpartition("imageFiles/")[2] for image in wanted]
        for key, count in zip(*np.unique(keys, return_counts=True), strict=True):
            if len(rows_of[key]) != count:
                raise InputError(
                    f"{name}: has {len(rows_of[key])} rows for {key}, which shows {count} people; give one each"
                )
        rows = torch.tensor([rows_of[key].pop(0) for key in keys])
        return Estimates(estimates.poses[rows], estimates.betas[rows])

    def score(self, estimates: Estimates, repair: bool = True) -> Outcome:
        settings = self.settings if repair else self.settings.model_copy(update={"repair": "none"})
        outcome = score(self.stick, estimates, self.truth(), settings)
        outcome.report |= {
            "dataset": self.people.name,
            "body": self.stick.body.name,
            "skipped": self.people.records.skipped,
        }
        return outcome
