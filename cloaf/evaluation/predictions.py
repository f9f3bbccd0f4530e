"""Keeping each person's prediction and errors, as a pose file that `eval --pred` and `view` read."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cloaf.datasets.records import Records, text_of
from cloaf.evaluation.poses import Estimates
from cloaf.evaluation.reports import PerPerson
from cloaf.evaluation.testset import TestSet
from cloaf.io.bodies import FAMILIES
from cloaf.poses.record import PoseFile, rank_within_label
from cloaf.poses.writing.npz import write_poses


def write_predictions(path: Path, test_set: TestSet, estimates: Estimates, per_person: PerPerson) -> None:
    """Write cloaf's npz, with each row's `image` and its own figures beside its pose."""
    records = test_set.dataset.records
    body = test_set.evaluator.body

    # The names, the ids and the cameras let `eval --pred` match the rows to the dataset again.
    extras = {"image": np.array([text_of(name) for name in records.image]), **per_person}
    if (records.annotation >= 0).all():
        extras["annotation_ids"] = records.annotation
    if estimates.intrinsics is not None:
        extras["intrinsics"] = estimates.intrinsics.numpy()

    poses = estimates.poses.numpy()
    trans = np.zeros((len(poses), 3), poses.dtype) if estimates.trans is None else estimates.trans.numpy()
    tracks, frames = _tracks_and_frames(records)
    file = PoseFile(
        poses=poses,
        betas=estimates.betas.numpy(),
        trans=trans,
        tracks=tracks,
        frames=frames,
        genders=estimates.genders,
        family=FAMILIES[body.num_joints],
        up="-y",  # These are a camera's axes.
        body_id=body.mesh_id,
        extras=extras,
        shared_space=False,  # Each crop has a camera of its own.
    )
    write_poses(path, file, status=None)


def _tracks_and_frames(records: Records) -> tuple[NDArray, NDArray]:
    """Return a track and a frame for every row, since a pose file has no stills.

    Each image of stills becomes one frame, and its n-th person goes into the n-th of some further tracks.
    """
    tracks = records.track.copy()
    frames = records.frame.copy()
    is_still = tracks < 0
    _, image_numbers = np.unique(records.image[is_still], return_inverse=True)
    first_free_track = tracks.max() + 1
    tracks[is_still] = first_free_track + rank_within_label(image_numbers)
    frames[is_still] = image_numbers
    return tracks, frames
