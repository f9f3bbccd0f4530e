"""A dataset as a protocol scores it: running a regressor on it, or matching someone's predictions to it."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, distributed
from torch.utils.data import DataLoader, Dataset

from cloaf.body.model import Body
from cloaf.body.skeleton import LIMB_KEYPOINTS
from cloaf.datasets.crops import crop
from cloaf.datasets.records import GENDERS, text_of
from cloaf.datasets.sources import People, Source, open_source, refuse_many_bad
from cloaf.errors import InputError
from cloaf.evaluation.matching import MISSED, rows_for, rows_for_keypoints
from cloaf.evaluation.metrics import Truth, keypoint_hits
from cloaf.evaluation.protocols import J19_PELVIS, J19_SCORED, PROTOCOLS, Evaluator, Protocol, evaluator_for
from cloaf.evaluation.scoring import Estimates, Evaluation, Outcome, score
from cloaf.hps.camera import crop_cameras, in_crops, translation
from cloaf.hps.camera_form import MOST_PEOPLE, CameraCheck
from cloaf.hps.regressor import Prediction, Regressor
from cloaf.io.poses.record import PoseFile
from cloaf.progress import progress_bar

log = logging.getLogger(__name__)


class _Crops(Dataset):
    def __init__(self, people: People, size: int) -> None:
        self.people, self.size = people, size

    def __getitem__(self, row: int) -> tuple[int, Tensor, str]:
        try:
            return row, crop(self.people.image(row), self.people.records.box[row], self.size), ""
        except InputError as error:
            return row, torch.zeros(3, self.size, self.size, dtype=torch.uint8), str(error).partition(";")[0]


def _scored(people: People, protocol: Protocol) -> People:
    """The rows with 3D labels that a protocol keeps."""
    if protocol.pelvis == "j19":
        unlabelled = people.records.extra_joints[:, [*J19_SCORED, J19_PELVIS], 3].min(1) <= 0
        if unlabelled.all():
            raise InputError(
                f"{people.name}: has no `extra_keypoints_3d`, which protocol `hmr2` scores against; "
                "use HMR2.0's own npz, such as 3dpw_test.npz from 4D-Humans"
            )
    else:
        unlabelled = ~people.records.has_pose
    people = people.without(unlabelled, "has no 3D label")
    people = people.without(~people.records.valid & protocol.trusted_only, "camera pose is not valid")
    confidences = people.records.keypoints2d[:, LIMB_KEYPOINTS, 2]
    if protocol.seen_only and confidences.any():
        people = people.without((confidences > 0.3).sum(1) <= 6, "has under 7 limb keypoints detected")
    elif protocol.seen_only:
        log.warning(
            "%s: has no 2D keypoints, by which protocol `%s` chooses its frames, so all are kept; "
            "use `kind: 3dpw` to compare with published figures",
            *(people.name, protocol.name),
        )
    if not len(people):
        raise InputError(f"{people.name}: protocol `{protocol.name}` keeps none of its frames; choose another")
    return people


def _in_order(people: People) -> People:
    return people.take(np.lexsort((people.records.frame, people.records.track)))


class TestSet:
    """The rows of a dataset that a protocol scores, in sequence order. With only 2D labels, PCK is the measure."""

    __test__ = False

    def __init__(self, source: Source, body: Body, body_path: Path | None, settings: Evaluation) -> None:
        whole, self.settings = open_source(source.model_copy(update={"every": 1}), body), settings
        people, protocol = whole.take(slice(None, None, source.every)), PROTOCOLS[settings.protocol]
        self.whole, self.missed = _in_order(whole).records, people.records.take(slice(0))
        self.is_flat = not (people.records.has_pose.any() or protocol.pelvis == "j19")
        if self.is_flat:
            labelled = people.records.keypoints2d[:, LIMB_KEYPOINTS, 2].max(1) > 0
            if not labelled.any():
                raise InputError(
                    f"{people.name}: has no poses or keypoints to evaluate against; choose a dataset that has"
                )
            self.people = _in_order(people.without(~labelled, "has no labelled limb keypoint"))
            self.evaluator = Evaluator(PROTOCOLS["body"], body, {})
        else:
            people.require_labels_for(body)
            self.people = _in_order(_scored(people, protocol))
            genders = {GENDERS[gender] for gender in np.unique(self.people.records.gender)}
            self.evaluator = evaluator_for(settings.protocol, body, body_path, genders, settings.joint_regressor)

    def truth(self) -> Truth:
        records = self.people.records
        tracks = np.where(records.track < 0, -1 - np.arange(len(records)), records.track)  # a still follows nothing
        poses, betas = torch.from_numpy(records.pose), torch.from_numpy(records.betas)
        sequences = np.array([text_of(name) for name in records.sequence])
        stored = torch.from_numpy(records.extra_joints[..., :3]) if self.evaluator.protocol.pelvis == "j19" else None
        return Truth(poses, betas, np.array(GENDERS)[records.gender], tracks, records.frame, sequences, stored)

    @torch.no_grad()
    def predict(
        self,
        network: Regressor,
        device: torch.device,
        workers: int = 0,
        run: Callable[[Tensor], Prediction] | None = None,
    ) -> Estimates:
        """Run a regressor, each process on its own batches. Rows whose image cannot be read leave the set.

        `run` stands in for the network's `predict`.
        """
        shared = distributed.is_available() and distributed.is_initialized()
        rank, world = (distributed.get_rank(), distributed.get_world_size()) if shared else (0, 1)
        batches = [rows.tolist() for rows in torch.arange(len(self.people)).split(self.settings.batch_size)][
            rank::world
        ]
        loader = DataLoader(
            _Crops(self.people.framed(network.visible_width), network.image_size),
            batch_sampler=batches,
            num_workers=workers,
        )
        values, faults = torch.zeros(len(self.people), 85), {}
        bar = progress_bar(len(batches), "predict", "batch", quiet=rank > 0)
        for rows, crops, errors in loader:
            bar.update()
            prediction = (run or network.predict)(crops.to(device))
            values[rows] = torch.cat([prediction.poses, prediction.betas, prediction.camera], 1).float().cpu()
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
        poses, betas, camera = values.split([72, 10, 3], 1)
        records = self.people.records.framed(network.visible_width)
        boxes = torch.from_numpy(records.box)
        if run is None and rank == 0:
            some = slice(None, None, 1 + len(poses) // MOST_PEOPLE)
            labels = in_crops(torch.from_numpy(records.keypoints2d[some]), boxes[some])
            prediction = Prediction(self.evaluator.body.joint_rotations(poses[some]), betas[some], camera[some])
            CameraCheck(network, self.evaluator.body, "`model.camera`").add(prediction, labels)
        focal = network.focal_length
        return Estimates(poses, betas, translation(camera, focal), crop_cameras(boxes, focal))

    def match(self, file: PoseFile, estimates: Estimates, name: Path) -> Estimates:
        """A prediction file's rows in this set's order. With only 2D labels, people whom it lacks count as missed."""
        if not self.is_flat:
            return estimates.take(rows_for(file, self.people.records, self.whole, name))
        intrinsics, count = file.extras.get("intrinsics"), len(file.poses)
        if file.trans is None or intrinsics is None or intrinsics.shape not in ((3, 3), (count, 3, 3)):
            raise InputError(
                f"{name}: {self.people.name} has only 2D labels, so the bodies must be placed in their images; "
                "give `trans` and `intrinsics`, as `cloaf infer` does"
            )
        cameras = torch.tensor(np.broadcast_to(intrinsics, (count, 3, 3)).astype(np.float32))
        estimates = estimates._replace(trans=torch.tensor(file.trans), intrinsics=cameras)
        rows = rows_for_keypoints(file, np.asarray(estimates.pixels(self.evaluator.body)), self.people.records, name)
        if (rows == MISSED).all():
            raise InputError(f"{name}: has nobody from {self.people.name}; check its `image` or `annotation_ids`")
        self.missed, self.people = self.people.records.take(rows == MISSED), self.people.take(rows != MISSED)
        return estimates.take(rows[rows != MISSED])

    def _pck(self, pixels: NDArray | None) -> dict[str, float]:
        if pixels is None:
            return {}
        hit, labelled = keypoint_hits(pixels, self.people.records.keypoints2d, self.people.records.box[:, 2]).sum(0)
        labelled += (self.missed.keypoints2d[:, LIMB_KEYPOINTS, 2] > 0).sum()
        return {"pck": float(100 * hit / labelled)} if labelled else {}

    def score(self, estimates: Estimates, repair: bool = True) -> Outcome:
        settings = self.settings if repair else self.settings.model_copy(update={"repair": "none"})
        outcome, body = score(self.evaluator, estimates, self.truth(), settings), self.evaluator.body
        outcome.report |= self._pck(estimates.pixels(body))
        if "after_fix" in outcome.report:
            outcome.report["after_fix"] |= self._pck(estimates._replace(poses=outcome.after).pixels(body))
        outcome.report |= {"dataset": self.people.name, "body": body.name, "skipped": self.people.records.skipped}
        outcome.report |= {"missed": len(self.missed)} if self.is_flat else {}
        return outcome
