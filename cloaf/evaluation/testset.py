"""A dataset as a protocol scores it: running a regressor on it, or matching someone's predictions to it."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed
from torch.utils.data import DataLoader, Dataset

from cloaf.body.model import Body
from cloaf.body.skeleton import LIMB_KEYPOINTS
from cloaf.datasets.crops import crop
from cloaf.datasets.records import GENDERS, image_centre, text_of
from cloaf.datasets.sources import People, Rendered, Source, open_source
from cloaf.errors import InputError
from cloaf.evaluation.matching import MISSED, rows_for, rows_for_keypoints
from cloaf.evaluation.metrics import FEWEST_ALIGNED, keypoint_hits
from cloaf.evaluation.poses import Estimates, GroundTruth
from cloaf.evaluation.protocols import J19_PELVIS, J19_SCORED, PROTOCOLS, Evaluator, Protocol, evaluator_for
from cloaf.evaluation.scoring import Evaluation, Outcome, PerPerson, label_figures, score
from cloaf.hps.camera import crop_cameras, in_crops, pinhole, towards, translation
from cloaf.hps.camera_form import MOST_PEOPLE, CameraCheck
from cloaf.hps.regressor import Prediction, Regressor
from cloaf.poses.record import PoseFile
from cloaf.progress import progress_bar

log = logging.getLogger(__name__)


class _Crops(Dataset):
    def __init__(self, people: People, size: int) -> None:
        self.dataset, self.size = people, size

    def __getitem__(self, row: int) -> tuple[int, Tensor, str]:
        try:
            return row, crop(self.dataset.image(row), self.dataset.records.box[row], self.size), ""
        except InputError as error:
            return row, torch.zeros(3, self.size, self.size, dtype=torch.uint8), str(error).partition(";")[0]


def _gathered(outputs: Tensor, faults: dict[int, str]) -> tuple[Tensor, dict[int, str]]:
    """Return the outputs, on the CPU, and the faults of all processes. Each row is zero on all processes but one."""
    distributed.all_reduce(outputs)
    all_faults: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(all_faults, faults)
    return outputs.cpu(), {row: error for some in all_faults for row, error in some.items()}


def _with_cameras(estimates: Estimates, file: PoseFile) -> Estimates:
    """Return a file's estimates with its `trans` and `intrinsics`, if it has both."""
    count = len(file.poses)
    intrinsics = file.extras.get("intrinsics")
    if intrinsics is None or intrinsics.dtype.kind not in "fiu" or intrinsics.shape not in ((3, 3), (count, 3, 3)):
        return estimates
    if not file.trans.any():  # A file without `trans` is read with zeros.
        return estimates
    cameras = torch.tensor(np.broadcast_to(intrinsics, (count, 3, 3)).astype(np.float32))
    return replace(estimates, trans=torch.tensor(file.trans), intrinsics=cameras)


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


def _with_keypoints(people: People) -> People:
    """Return the rows that have a limb keypoint labelled in 2D, or enough joints labelled in 3D."""
    in_2d = (people.records.keypoints2d[:, LIMB_KEYPOINTS, 2] > 0).any(axis=1)
    in_3d = (people.records.keypoints3d[..., 3] > 0).sum(axis=1) >= FEWEST_ALIGNED
    if not (in_2d | in_3d).any():
        raise InputError(f"{people.name}: has no poses or keypoints to evaluate against; choose a dataset that has")
    return people.without(~(in_2d | in_3d), "has no labelled limb keypoint")


def _in_order(people: People) -> People:
    """Return the rows by track and frame. Stills come first, in the dataset's own order."""
    records = people.records
    frames = np.where(records.track < 0, 0, records.frame)
    return people.take(np.lexsort((frames, records.track)))


class TestSet:
    """The rows of a dataset that a protocol scores, in sequence order.

    A set without labelled poses is scored on its keypoints: by PCK, and by the 3D errors of those labelled in 3D.
    """

    __test__ = False
    people = property(lambda self: self.dataset)  # OLD

    def __init__(self, source: Source, body: Body, body_path: Path | None, settings: Evaluation) -> None:
        whole = open_source(source.model_copy(update={"every": 1}), body)
        people = whole.take(slice(None, None, source.every))
        protocol = PROTOCOLS[settings.protocol]
        self.settings = settings
        self.is_rendered = isinstance(source, Rendered)
        self.whole = _in_order(whole).records
        self.missed = people.records.take(slice(0))
        self.has_poses = bool(people.records.has_pose.any()) or protocol.pelvis == "j19"
        if self.has_poses:
            people.require_labels_for(body)
            self.dataset = _in_order(_scored(people, protocol))
            genders = {GENDERS[gender] for gender in np.unique(self.dataset.records.gender)}
            self.evaluator = evaluator_for(settings.protocol, body, body_path, genders, settings.joint_regressor)
        else:
            self.dataset = _in_order(_with_keypoints(people))
            self.evaluator = Evaluator(PROTOCOLS["body"], body, {})

    @property
    def has_3d_labels(self) -> bool:
        """Whether anyone has a labelled pose or 3D keypoints."""
        return self.has_poses or bool(self.dataset.records.keypoints3d[..., 3].any())

    def truth(self) -> GroundTruth:
        """Return the labelled poses, and the order of the rows."""
        records = self.dataset.records
        is_hmr2 = self.evaluator.protocol.pelvis == "j19"
        return GroundTruth(
            poses=torch.from_numpy(records.pose),
            betas=torch.from_numpy(records.betas),
            genders=np.array(GENDERS)[records.gender],
            tracks=np.where(records.track < 0, -1 - np.arange(len(records)), records.track),  # A still follows nothing.
            frames=records.frame,
            sequences=np.array([text_of(name) for name in records.sequence]),
            extra_joints=torch.from_numpy(records.extra_joints[..., :3]) if is_hmr2 else None,
        )

    def _keypoints3d_for(self, estimates: Estimates) -> Tensor:
        """Return the 3D keypoints (N, 17, 4), turned from the real camera's axes into those of the estimates' cameras.

        A regressor predicts for a camera that looks straight at its crop, so a person at the edge of a wide view
        comes out turned by the angle of their ray. The rotation that undoes it is the one that `infer --focal` uses.
        """
        records = self.dataset.records
        keypoints3d = torch.tensor(records.keypoints3d)
        if estimates.intrinsics is None:
            return keypoints3d
        focal_lengths = torch.from_numpy(records.focal_length)
        own_cameras = estimates.intrinsics.float()
        is_real_camera = torch.isclose(own_cameras[:, 0, 0], focal_lengths, rtol=0.01)
        rows = (focal_lengths > 0) & ~is_real_camera

        real_cameras = pinhole(focal_lengths, torch.from_numpy(image_centre(records.image_size)))
        centres = torch.from_numpy(records.box[:, :2])[rows]
        rotations = towards(centres, own_cameras[rows]) @ towards(centres, real_cameras[rows]).mT
        keypoints3d[rows, :, :3] = keypoints3d[rows, :, :3] @ rotations.mT
        return keypoints3d

    @torch.no_grad()
    def predict(
        self,
        network: Regressor,
        device: torch.device,
        workers: int = 0,
        run: Callable[[Tensor], Prediction] | None = None,
        shared: bool = True,
    ) -> Estimates:
        """Run a regressor on every row. Rows whose image cannot be read leave the set.

        Args:
            run: stands in for the network's `predict`.
            shared: whether the processes of a distributed group each take some of the batches. All must then call.
        """
        shared = shared and distributed.is_available() and distributed.is_initialized()
        rank = distributed.get_rank() if shared else 0
        world_size = distributed.get_world_size() if shared else 1
        batches = [rows.tolist() for rows in torch.arange(len(self.dataset)).split(self.settings.batch_size)]
        own_batches = batches[rank::world_size]
        dataset = _Crops(self.dataset.with_widened_boxes(network.visible_width), network.image_size)

        outputs = torch.zeros(len(self.dataset), 85)
        faults: dict[int, str] = {}
        with progress_bar(len(own_batches), "predict", "batch", quiet=rank > 0) as bar:
            for rows, crops, errors in DataLoader(dataset, batch_sampler=own_batches, num_workers=workers):
                prediction = (run or network.predict)(crops.to(device))
                outputs[rows] = torch.cat([prediction.poses, prediction.betas, prediction.camera], 1).float().cpu()
                faults |= {row: error for row, error in zip(rows.tolist(), errors, strict=True) if error}
                bar.update()
        if shared:
            outputs, faults = _gathered(outputs.to(device), faults)

        self.dataset = self.dataset.without_corrupt(faults)
        outputs = outputs[[row not in faults for row in range(len(outputs))]]
        if not outputs.isfinite().all():
            raise InputError(
                f"the regressor predicts NaN on {self.dataset.name}; check its weights and `hardware.precision`"
            )
        poses, betas, camera = outputs.split([72, 10, 3], 1)
        records = self.dataset.records.with_widened_boxes(network.visible_width)
        boxes = torch.from_numpy(records.box)
        if run is None and rank == 0:
            some = slice(None, None, 1 + len(poses) // MOST_PEOPLE)
            labels = in_crops(torch.from_numpy(records.keypoints2d[some]), boxes[some])
            prediction = Prediction(self.evaluator.body.joint_rotations(poses[some]), betas[some], camera[some])
            CameraCheck(network, self.evaluator.body, "`model.camera`").add(prediction, labels)
        focal_length = network.focal_length
        return Estimates(
            poses=poses,
            betas=betas,
            trans=translation(camera, focal_length),
            intrinsics=crop_cameras(boxes, focal_length),
        )

    def match(self, file: PoseFile, estimates: Estimates, name: Path) -> Estimates:
        """Return a prediction file's rows in this set's order. On keypoints, absent people count as missed."""
        estimates = _with_cameras(estimates, file)
        if self.has_poses:
            return estimates.take(rows_for(file, self.dataset.records, self.whole, name))
        if estimates.intrinsics is None and not self.has_3d_labels:
            raise InputError(
                f"{name}: {self.dataset.name} has only 2D labels, so the bodies must be placed in their images; "
                "give `trans` and `intrinsics`, as `cloaf infer` does"
            )

        rows = rows_for_keypoints(file, estimates.pixels(self.evaluator.body), self.dataset.records, name)
        is_missed = rows == MISSED
        if is_missed.all():
            raise InputError(f"{name}: has nobody from {self.dataset.name}; check its `image` or `annotation_ids`")
        self.missed = self.dataset.records.take(is_missed)
        self.dataset = self.dataset.take(~is_missed)
        return estimates.take(rows[~is_missed])

    def _add_pck(self, estimates: Estimates, report: dict[str, Any], per_person: PerPerson) -> None:
        """Add PCK to a report and to its per-person figures, if the estimates have cameras and the set 2D labels."""
        pixels = estimates.pixels(self.evaluator.body)
        if pixels is None:
            return
        hits, labelled = keypoint_hits(pixels, self.dataset.records.keypoints2d, self.dataset.records.box[:, 2]).T
        total = labelled.sum() + (self.missed.keypoints2d[:, LIMB_KEYPOINTS, 2] > 0).sum()
        if total:
            report["pck"] = float(100 * hits.sum() / total)
            per_person |= {"pck_hits": hits, "pck_labelled": labelled}

    def label_figures(self) -> dict[str, Any]:
        """Return what the labels add to a report: their own `label_collision_rate`, if there are labelled poses."""
        return label_figures(self.evaluator, self.truth(), self.dataset.records.has_pose)

    def score(self, estimates: Estimates, repair: bool = True, depth: bool | None = None) -> Outcome:
        """Return the figures of estimates for this set's rows. Each person's own are in `Outcome.per_person`.

        Args:
            repair: whether to score them after the settings' repair too.
            depth: whether to measure the depth of collision. By default it is measured if they are repaired.
        """
        settings = self.settings if repair else self.settings.model_copy(update={"repair": "none"})
        truth = self.truth()
        if self.has_3d_labels and not self.has_poses:
            truth = replace(truth, keypoints3d=self._keypoints3d_for(estimates))
        outcome = score(self.evaluator, estimates, truth, settings, depth)

        report = outcome.report
        self._add_pck(estimates, report, outcome.per_person)
        if outcome.per_person_after_fix is not None:
            self._add_pck(outcome.repaired, report["after_fix"], outcome.per_person_after_fix)
        report["dataset"] = self.dataset.name
        report["body"] = self.evaluator.body.name
        report["skipped"] = self.dataset.records.skipped
        if not self.has_poses:
            report["missed"] = len(self.missed)
        if truth.keypoints3d is not None:
            report["frames_3d"] = int((~np.isnan(outcome.per_person["pa_mpjpe"])).sum())
        return outcome
