"""Which rows of a dataset are scored, and in which order. Rows that are left out are counted in `Records.skipped`."""

import logging

import numpy as np

from cloaf.body.skeleton import LIMB_KEYPOINTS
from cloaf.datasets.dataset import ImageDataset
from cloaf.errors import InputError
from cloaf.evaluation.metrics import FEWEST_PROCRUSTES_JOINTS, pck_labelled
from cloaf.evaluation.protocols import J19_PELVIS, J19_TO_J14, Protocol
from cloaf.poses.record import rank_within_label

log = logging.getLogger(__name__)

# VIBE and WHAM keep a frame if enough of its 12 limb keypoints were detected with more than this confidence.
DETECTION_THRESHOLD = 0.3
FEWEST_DETECTIONS = 7


def select_by_protocol(dataset: ImageDataset, protocol: Protocol, is_masked: bool = False) -> ImageDataset:
    """Return the rows that have the 3D labels that a protocol scores against, and that its authors kept.

    Args:
        is_masked: whether the dataset's own authors forbid scoring its invalid rows, as EMDB's do.
    """
    dataset = _with_3d_labels(dataset, protocol)
    if protocol.needs_valid_camera or is_masked:
        dataset = dataset.without(~dataset.records.valid, dataset.records.invalid_reason)
    if protocol.needs_detections:
        dataset = _with_detections(dataset, protocol)
    if not len(dataset):
        raise InputError(f"{dataset.name}: protocol `{protocol.name}` keeps none of its frames; choose another")
    return dataset


def select_by_keypoints(dataset: ImageDataset) -> ImageDataset:
    """Return the rows that have a limb keypoint labelled in 2D, or enough joints labelled in 3D."""
    records = dataset.records
    has_2d_labels = pck_labelled(records.keypoints2d) > 0
    has_3d_labels = (records.keypoints3d[..., 3] > 0).sum(axis=1) >= FEWEST_PROCRUSTES_JOINTS
    is_labelled = has_2d_labels | has_3d_labels
    if not is_labelled.any():
        raise InputError(f"{dataset.name}: has no poses or keypoints to evaluate against; choose a dataset that has")
    return dataset.without(~is_labelled, "has no labelled limb keypoint")


def sort_by_track(dataset: ImageDataset) -> ImageDataset:
    """Return the rows by track and then by frame. Stills come first, in the dataset's own order."""
    records = dataset.records
    is_still = records.track < 0
    frames = np.where(is_still, 0, records.frame)
    return dataset.take(np.lexsort((frames, records.track)))


def in_whole_windows(dataset: ImageDataset, protocol: Protocol) -> ImageDataset:
    """Return a sorted dataset without the frames that are left over after each track's last whole window."""
    tracks = dataset.records.track
    _, track_of_row, track_lengths = np.unique(tracks, return_inverse=True, return_counts=True)
    windowed_lengths = track_lengths - track_lengths % protocol.window
    is_left_over = (tracks >= 0) & (rank_within_label(tracks) >= windowed_lengths[track_of_row])
    if is_left_over.all():
        log.warning(
            "%s: has no track of the %d frames that protocol `%s` scores at a time, so all frames are kept; "
            "use whole sequences to compare with published figures",
            dataset.name,
            protocol.window,
            protocol.name,
        )
        return dataset
    return dataset.without(is_left_over, f"is after its track's last whole window of {protocol.window} frames")


def _with_3d_labels(dataset: ImageDataset, protocol: Protocol) -> ImageDataset:
    """Return the rows that have a pose or, for HMR2.0's protocol, all the stored joints that it uses."""
    records = dataset.records
    if protocol.pelvis != "j19":
        return dataset.without(~records.has_pose, "has no 3D label")

    confidences = records.extra_joints[:, [*J19_TO_J14, J19_PELVIS], 3]
    lacks_joint = confidences.min(axis=1) <= 0
    if lacks_joint.all():
        raise InputError(
            f"{dataset.name}: has no `extra_keypoints_3d`, which protocol `hmr2` scores against; "
            "use HMR2.0's own npz, such as 3dpw_test.npz from 4D-Humans"
        )
    return dataset.without(lacks_joint, "has no 3D label")


def _with_detections(dataset: ImageDataset, protocol: Protocol) -> ImageDataset:
    """Return the rows in which enough of the person was detected, or all of them if the dataset does not tell."""
    confidences = dataset.records.keypoints2d[:, LIMB_KEYPOINTS, 2]
    if not confidences.any():
        log.warning(
            "%s: has no 2D keypoints, by which protocol `%s` chooses its frames, so all are kept; "
            "use `kind: 3dpw` to compare with published figures",
            dataset.name,
            protocol.name,
        )
        return dataset
    num_detected = (confidences > DETECTION_THRESHOLD).sum(axis=1)
    return dataset.without(num_detected < FEWEST_DETECTIONS, f"has under {FEWEST_DETECTIONS} limb keypoints detected")
