"""A dataset as a protocol scores it. Its estimates come from running a regressor, or from someone's file."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from cloaf.body.model import Body
from cloaf.body.skeleton import LIMB_KEYPOINTS
from cloaf.collision.rows import SingleBodyRows
from cloaf.datasets.agreement import warn_of_exchanged_sides
from cloaf.datasets.catalogue import DatasetSettings, open_dataset
from cloaf.datasets.kinds.emdb import EmdbSettings
from cloaf.datasets.kinds.rendered import RenderedSettings
from cloaf.datasets.records import SMPL_LABELS, Records, text_of
from cloaf.errors import InputError, ranges
from cloaf.evaluation.axes import keypoints3d_in_axes_of, poses_in_axes_of
from cloaf.evaluation.evaluator import Evaluator
from cloaf.evaluation.forward import Crops, Regressed, predict_crops
from cloaf.evaluation.loading import load_evaluator, load_smpl, load_truth_bodies
from cloaf.evaluation.matching import MISSED, match_by_keypoints, match_rows
from cloaf.evaluation.metrics import pck_hits, pck_labelled
from cloaf.evaluation.mismatches import StatedAxes, check_axes, check_placement, limbs_of, warn_of_other_order
from cloaf.evaluation.poses import Estimates, GroundTruth
from cloaf.evaluation.protocols import PROTOCOLS
from cloaf.evaluation.provenance import describe_setup
from cloaf.evaluation.reports import PerPerson, Report, count_known
from cloaf.evaluation.scoring import Outcome, label_figures, score
from cloaf.evaluation.selection import in_whole_windows, select_by_keypoints, select_by_protocol, sort_by_track
from cloaf.evaluation.settings import EvaluationSettings
from cloaf.evaluation.sharing import Process
from cloaf.hps.camera import to_crop_coordinates
from cloaf.hps.camera_form import MAX_LABELLED_PEOPLE, CameraCheck
from cloaf.hps.regressor import Prediction, Regressor
from cloaf.poses.options import GENDERS
from cloaf.poses.record import PoseFile


class TestSet:
    """The rows of a dataset that a protocol scores, sorted by track and frame.

    A set without labelled poses is scored on its keypoints: by PCK, and by the 3D errors of those labelled in 3D.

    Attributes:
        dataset: the rows that are scored. `predict` and `match` remove those for which they find no estimate.
        all_records: the rows before any selection, since a file of predictions may cover them all.
        kept_records: the rows that the protocol keeps, before it cuts their tracks to whole windows.
        missed: the people whom a file of predictions lacks. They count against PCK.
    """

    __test__ = False  # Despite its name, pytest must not collect it.

    def __init__(
        self, dataset_settings: DatasetSettings, body: Body, body_path: Path | None, settings: EvaluationSettings
    ) -> None:
        """The `body_path` tells where to look for the gendered models and for the protocol's joint regressor."""
        whole_dataset = open_dataset(dataset_settings.model_copy(update={"every": 1}), body)
        dataset = whole_dataset.take(slice(None, None, dataset_settings.every))
        protocol = PROTOCOLS[settings.protocol]

        self.source = dataset_settings
        self.settings = settings
        self.is_rendered = isinstance(dataset_settings, RenderedSettings)
        self.all_records = sort_by_track(whole_dataset).records
        self.missed = dataset.records.take(slice(0))
        # HMR2.0's protocol takes stored joints in place of poses.
        self.has_poses = bool(dataset.records.has_pose.any()) or protocol.pelvis == "j19"
        if self.has_poses:
            # SMPL's labels are posed on SMPL, also when the estimates are for another family.
            needs_smpl = dataset.records.labelled_for == SMPL_LABELS and not body.is_open
            true_body = load_smpl(body, body_path) if needs_smpl else body
            dataset.require_labels_for(true_body)
            is_masked = isinstance(dataset_settings, EmdbSettings)
            kept = sort_by_track(select_by_protocol(dataset, protocol, is_masked))
            self.dataset = in_whole_windows(kept, protocol)
            genders = {GENDERS[index] for index in np.unique(self.dataset.records.gender)}
            truth_bodies = load_truth_bodies(protocol, genders, true_body, body_path)
            self.evaluator = load_evaluator(settings, body, truth_bodies, body_path)
        else:
            kept = sort_by_track(select_by_keypoints(dataset))
            self.dataset = kept
            self.evaluator = Evaluator(PROTOCOLS["body"], body, truth_bodies={})
        self.kept_records = kept.records

    @property
    def has_3d_labels(self) -> bool:
        """Whether anyone has a labelled pose or 3D keypoints."""
        return self.has_poses or bool(self.dataset.records.keypoints3d[..., 3].any())

    def truth(self) -> GroundTruth:
        """Return the labelled poses, and the track, frame and sequence of each row."""
        records = self.dataset.records
        # Each still gets a track of its own, so that none seems to follow another.
        still_tracks = -1 - np.arange(len(records))
        uses_stored_joints = self.evaluator.protocol.pelvis == "j19"
        return GroundTruth(
            poses=torch.from_numpy(records.pose),
            betas=torch.from_numpy(records.betas),
            tracks=np.where(records.track < 0, still_tracks, records.track),
            frames=records.frame,
            genders=np.array(GENDERS)[records.gender],
            sequences=np.array([text_of(name) for name in records.sequence]),
            extra_joints=torch.from_numpy(records.extra_joints[..., :3]) if uses_stored_joints else None,
        )

    @torch.no_grad()
    def predict(
        self,
        network: Regressor,
        device: torch.device,
        workers: int = 0,
        run: Callable[..., Prediction] | None = None,
        shared: bool = True,
    ) -> Estimates:
        """Return a regressor's estimates for every row. Rows whose image cannot be read leave the set.

        Args:
            workers: how many processes load the images.
            run: stands in for the network's `predict`. The form of the network's camera is then not checked.
            shared: whether the processes of a distributed group each take some of the batches. All must then call.
        """
        process = Process.of_group() if shared else Process()
        body = self.evaluator.body
        crops = Crops(self.dataset.with_widened_boxes(network.visible_width, network.box_margin), network.image_size)
        regressed, unreadable = predict_crops(
            network,
            body,
            crops,
            device=device,
            batch_size=self.settings.batch_size,
            workers=workers,
            process=process,
            predict=run,
        )

        is_readable = ~self.dataset.records.shows_any(unreadable)
        self.dataset = self.dataset.without_corrupt(unreadable)
        regressed = regressed.take(is_readable)
        if not all(output.isfinite().all() for output in (regressed.poses, regressed.betas, regressed.cameras)):
            raise InputError(
                f"the regressor predicts NaN on {self.dataset.name}; check its weights and `hardware.precision`"
            )

        if run is None and process.rank == 0:
            _check_camera_form(network, body, regressed, crops.dataset.records.take(is_readable))
        return Estimates(
            poses=regressed.poses, betas=regressed.betas, trans=regressed.trans, intrinsics=regressed.intrinsics
        )

    def match(self, file: PoseFile, estimates: Estimates, path: Path) -> Estimates:
        """Return the estimates that were read from a file of predictions, in this set's order, unless they do not fit.

        With labelled poses, the file must have everyone. On keypoints, those whom it lacks move to `missed`.
        """
        estimates = _with_cameras_of(file, estimates)
        file_rows = self._rows_with_poses(file, path) if self.has_poses else self._rows_found(file, estimates, path)
        estimates = estimates.take(file_rows)
        is_usable = SingleBodyRows(self.evaluator.body, estimates.poses, estimates.betas).usable
        if not is_usable.all():
            rows = ranges(sorted(file_rows[~is_usable].tolist()))
            raise InputError(f"{path}: rows {rows} hold NaN or huge numbers; predict every frame that is scored")
        self._check_file(estimates, path, file.up)
        return estimates

    def check_regressor(self, estimates: Estimates, source: str | Path) -> None:
        """Refuse a regressor's estimates if they are good, but not in the labels' axes. Warn of exchanged sides."""
        if self.has_3d_labels:
            limbs = limbs_of(self.evaluator.body, estimates, self._truth_for(estimates))
            check_axes(source, self.dataset.name, limbs, StatedAxes())
        keypoints2d = self.evaluator.keypoints2d(estimates)
        if keypoints2d is not None:
            warn_of_exchanged_sides(self.dataset.name, self.dataset.records, keypoints2d)

    def score(
        self, estimates: Estimates, repair: bool = True, depth: bool | None = None, shared: bool = False
    ) -> Outcome:
        """Return the figures of estimates for this set's rows. Each person's own are in `Outcome.per_person`.

        Args:
            repair: whether to score them after the settings' repair too.
            depth: whether to measure the depth of collision. By default it is measured if they are repaired.
            shared: whether the processes of a distributed group divide the work. All must then call.
        """
        settings = self.settings if repair else self.settings.model_copy(update={"repair": "none"})
        truth = self._truth_for(estimates)
        outcome = score(self.evaluator, estimates, truth, settings, depth, shared)

        report = outcome.report
        self._add_pck(estimates, report, outcome.per_person)
        if outcome.per_person_after_fix is not None:
            self._add_pck(outcome.repaired, report["after_fix"], outcome.per_person_after_fix)
        report["dataset"] = self.dataset.name
        report |= describe_setup(self.evaluator.body, settings)
        report["skipped"] = self.dataset.records.skipped
        if not self.has_poses:
            report["missed"] = len(self.missed)
        if truth.keypoints3d is not None:
            report["frames_3d"] = count_known(outcome.per_person["pa_mpjpe"])
        return outcome

    def label_figures(self) -> Report:
        """Return what the labels add to a report: their own `label_collision_rate`, if there are labelled poses."""
        return label_figures(self.evaluator, self.truth(), self.dataset.records.has_pose)

    def _truth_for(self, estimates: Estimates) -> GroundTruth:
        """Return the truth in the axes of the estimates' cameras, with the 3D keypoints if there are no poses."""
        truth = self.truth()
        if self.has_3d_labels and not self.has_poses:
            truth.keypoints3d = keypoints3d_in_axes_of(estimates, self.dataset.records)
        truth.poses = poses_in_axes_of(estimates, truth.poses, self.dataset.records)
        return truth

    def _rows_with_poses(self, file: PoseFile, path: Path) -> NDArray[np.int64]:
        """Return the file's row (N,) for each row of a set with labelled poses."""
        scored = self.dataset.records
        if file.image_names() is None and len(file) != len(scored):
            # The number of rows may tell that the file also covers frames which are not scored.
            is_one_person_a_video = len(np.unique(self.all_records.track)) == len(np.unique(self.all_records.sequence))
            has_only_videos = (self.all_records.track >= 0).all()
            covered = self.kept_records
            if len(file) != len(covered) and has_only_videos and is_one_person_a_video:
                covered = self.all_records
            if len(file) == len(covered):
                return match_rows(file, covered, self.all_records, path)[_is_among(covered, scored)]
        return match_rows(file, scored, self.all_records, path)

    def _rows_found(self, file: PoseFile, estimates: Estimates, path: Path) -> NDArray[np.int64]:
        """Return the file's rows for the people whom it has, of a set with keypoints. The others move to `missed`."""
        if estimates.intrinsics is None and not self.has_3d_labels:
            raise InputError(
                f"{path}: {self.dataset.name} has only 2D labels, so the bodies must be placed in their images; "
                "give `trans` and `intrinsics`, as `cloaf infer` does"
            )
        records = self.dataset.records
        file_rows = match_by_keypoints(file, self.evaluator.keypoints2d(estimates), records, self.all_records, path)
        is_missed = file_rows == MISSED
        if is_missed.all():
            raise InputError(f"{path}: has nobody from {self.dataset.name}; check its `image` or `annotation_ids`")
        self.missed = records.take(is_missed)
        self.dataset = self.dataset.take(~is_missed)
        return file_rows[~is_missed]

    def _check_file(self, estimates: Estimates, path: Path, up: str | None) -> None:
        """Refuse a file's matched estimates if their axes or units are not the labels', and warn of a wrong order."""
        body = self.evaluator.body
        records = self.dataset.records
        if self.has_3d_labels:
            limbs = limbs_of(body, estimates, self._truth_for(estimates))
            check_axes(path, self.dataset.name, limbs, StatedAxes(up))
            warn_of_other_order(path, limbs.estimated.numpy(), limbs.true.numpy())

        keypoints2d = self.evaluator.keypoints2d(estimates)
        if keypoints2d is None:
            return
        check_placement(path, body, estimates, records, up)
        warn_of_exchanged_sides(self.dataset.name, records, keypoints2d)
        if not self.has_3d_labels:
            labels = np.where(records.keypoints2d[..., 2:] > 0, records.keypoints2d[..., :2], np.nan)
            warn_of_other_order(path, keypoints2d[:, LIMB_KEYPOINTS], labels[:, LIMB_KEYPOINTS])

    def _add_pck(self, estimates: Estimates, report: Report, per_person: PerPerson) -> None:
        """Add PCK to a report and to its per-person figures, if the estimates have cameras and the set 2D labels."""
        keypoints2d = self.evaluator.keypoints2d(estimates)
        records = self.dataset.records
        labelled = pck_labelled(records.keypoints2d)
        # A person who was missed counts with all their keypoints, and with no hit.
        total_labelled = labelled.sum() + pck_labelled(self.missed.keypoints2d).sum()
        if keypoints2d is None or not total_labelled:
            return
        hits = pck_hits(keypoints2d, records.keypoints2d, records.box)
        report["pck"] = float(100 * hits.sum() / total_labelled)
        per_person["pck_hits"] = hits
        per_person["pck_labelled"] = labelled


def _check_camera_form(network: Regressor, body: Body, regressed: Regressed, records: Records) -> None:
    """Warn if the labelled keypoints fit the other form of weak-perspective camera better than the network's own."""
    rows = slice(None, None, 1 + len(regressed) // MAX_LABELLED_PEOPLE)  # Spread over the whole set.
    chosen = regressed.take(rows)
    prediction = Prediction(body.joint_rotations(chosen.poses), chosen.betas, chosen.cameras)
    labels = to_crop_coordinates(torch.from_numpy(records.keypoints2d[rows]), torch.from_numpy(records.box[rows]))
    CameraCheck(network, body, "`model.camera`").add(prediction, labels)


def _is_among(records: Records, others: Records) -> NDArray[np.bool_]:
    """Return a mask (N,) of the rows whose track and frame are those of a row of the others."""
    keys = zip(records.track.tolist(), records.frame.tolist(), strict=True)
    other_keys = set(zip(others.track.tolist(), others.frame.tolist(), strict=True))
    return np.array([key in other_keys for key in keys])


def _with_cameras_of(file: PoseFile, estimates: Estimates) -> Estimates:
    """Return a file's estimates with its `trans` and `intrinsics`, if it has both."""
    count = len(file.poses)
    intrinsics = file.extras.get("intrinsics")
    if intrinsics is None or intrinsics.dtype.kind not in "fiu" or intrinsics.shape not in ((3, 3), (count, 3, 3)):
        return estimates
    if file.trans is None or not file.trans.any():  # A file without `trans` is read with zeros.
        return estimates
    intrinsics = np.broadcast_to(intrinsics, (count, 3, 3)).astype(np.float32)
    return replace(estimates, trans=torch.tensor(file.trans), intrinsics=torch.tensor(intrinsics))
