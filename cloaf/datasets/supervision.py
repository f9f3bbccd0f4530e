"""Which of a dataset's labels supervise training, and bringing them onto the body that is trained."""

import logging
from pathlib import Path

import numpy as np

from cloaf.body.model import Body
from cloaf.body.shapes import convert_betas
from cloaf.body.skeleton import HIP_KEYPOINTS
from cloaf.datasets.catalogue import DatasetSettings, open_dataset
from cloaf.datasets.dataset import ImageDataset
from cloaf.datasets.records import Records
from cloaf.errors import InputError
from cloaf.io.bodies import chosen_path, hips_are_joints, load_body
from cloaf.poses.options import GENDERS

log = logging.getLogger(__name__)

NEUTRAL = GENDERS.index("neutral")


def open_for_training(settings: DatasetSettings, body: Body, body_path: Path | None = None) -> ImageDataset:
    """Return a dataset's rows with a valid camera, and with only the labels that its settings let training see.

    Args:
        body_path: where the body came from. Gendered shapes are converted if the male and female models are there.
    """
    dataset = open_dataset(settings, body)
    dataset = dataset.take(dataset.records.valid)
    records = dataset.records  # Taking by a mask has copied the columns, so they can be changed in place.

    if settings.labels == "all":
        dataset.require_labels_for(body)
        _convert_shapes_to_neutral(dataset, body, chosen_path(body_path))
    else:
        records.has_pose[:] = False
        records.pose[:] = 0
        records.betas[:] = 0
    if settings.labels == "none":
        records.keypoints2d[:] = 0
        records.extra_keypoints2d[:] = 0
        records.keypoints3d[:] = 0

    if settings.crop_focal_length:
        _face_unknown_cameras(records, settings.crop_focal_length)

    is_rendered = dataset.folder is None  # The labels of a render are the body's own keypoints.
    if not is_rendered and records.keypoints2d[:, HIP_KEYPOINTS, 2].any() and hips_are_joints(body):
        log.warning(
            "%s: people label hips further out than the joints of %s lie, and these labels will pull on those joints; "
            "for SMPL, put J_regressor_extra.npy from SPIN's data download with the model",
            dataset.name,
            body.name,
        )
    return dataset


def _face_unknown_cameras(records: Records, focal_length: float) -> None:
    """Give each row that has no camera one that looks straight at its box, with a focal length in sides of that."""
    rows = np.flatnonzero(~records.intrinsics.any(axis=(1, 2)))
    focal_pixels = focal_length * records.box[rows, 2]
    records.intrinsics[rows, 0, 0] = focal_pixels
    records.intrinsics[rows, 1, 1] = focal_pixels
    records.intrinsics[rows, :2, 2] = records.box[rows, :2]
    records.intrinsics[rows, 2, 2] = 1


def _convert_shapes_to_neutral(dataset: ImageDataset, body: Body, body_path: Path | None) -> None:
    """Convert in place the betas that were made for a male or female model.

    Those that cannot be converted keep their gender, by which the shape loss leaves them out.
    """
    records = dataset.records
    is_gendered = records.has_pose & (records.gender != NEUTRAL)
    for gender_index in np.unique(records.gender[is_gendered]):
        gender = GENDERS[gender_index]
        rows = records.gender == gender_index
        gendered_body = _load_gendered_body(body_path, gender)
        if gendered_body is not None and gendered_body.mesh_id == body.mesh_id:
            records.betas[rows] = convert_betas(records.betas[rows], gendered_body, body)
            records.gender[rows] = NEUTRAL
        else:
            log.warning(
                "%s: %d shapes are for the %s model, and are left out of the loss; to convert them, "
                "pass the folder that holds all three SMPL models as `body`",
                dataset.name,
                rows.sum(),
                gender,
            )


def _load_gendered_body(body_path: Path | None, gender: str) -> Body | None:
    """Return the SMPL model of a gender, or None unless the path is a folder that holds it."""
    if body_path is None or not body_path.is_dir():
        return None
    try:
        return load_body(body_path, gender=gender, family="smpl")
    except InputError:
        return None
