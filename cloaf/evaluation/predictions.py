"""Keeping each person's prediction and errors, as a pose file that `eval --pred` and `view` read."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cloaf.datasets.records import Records, text_of
from cloaf.evaluation.scoring import Estimates, PerPerson
from cloaf.evaluation.testset import TestSet
from cloaf.io.bodies import FAMILIES
from cloaf.poses.files import write_poses
from cloaf.poses.record import PoseFile, places_among


def _tracks_and_frames(records: Records) -> tuple[NDArray, NDArray]:
    """Number the rows for a pose file. Stills become the frames of further tracks, one frame for each image."""
    tracks = records.track.copy()
    frames = records.frame.copy()
    is_still = tracks < 0
    _, images = np.unique(records.image[is_still], return_inverse=True)
    tracks[is_still] = tracks.max() + 1 + places_among(images)
    frames[is_still] = images
    return tracks, frames


def write_predictions(path: Path, tests: TestSet, estimates: Estimates, per_person: PerPerson) -> None:
    """Write cloaf's npz, with each row's `image` and its own figures beside its pose."""
    records = tests.dataset.records
    body = tests.evaluator.body
    extras = {"image": np.array([text_of(name) for name in records.image]), **per_person}
    if (records.annotation >= 0).all():
        extras["annotation_ids"] = records.annotation
    if estimates.intrinsics is not None:
        extras["intrinsics"] = estimates.intrinsics.numpy()

    poses = estimates.poses.numpy()
    trans = np.zeros((len(poses), 3), poses.dtype) if estimates.trans is None else estimates.trans.numpy()
    file = PoseFile(
        poses,
        estimates.betas.numpy(),
        trans,
        *_tracks_and_frames(records),
        family=FAMILIES[body.num_joints],
        up="-y",
        body_id=body.mesh_id,
        extras=extras,
        shared_space=False,  # Each crop has a camera of its own.
    )
    write_poses(path, file, status=None)
