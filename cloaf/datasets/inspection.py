"""Looking a dataset over before trusting it: whether its images decode, and whether its labels land on the people."""

from functools import partial

import cv2
import numpy as np
import torch
from numpy.typing import NDArray

from cloaf.body.model import Body
from cloaf.body.skeleton import COCO_KEYPOINTS
from cloaf.datasets.crops import Sample, make_sample
from cloaf.datasets.dataset import ImageDataset, cause_of
from cloaf.errors import InputError
from cloaf.progress import progress_bar
from cloaf.render.figures import GREEN, portrait
from cloaf.threads import threaded_map

PANEL_PIXELS = 224
BONES = ((5, 7), (7, 9), (11, 13), (13, 15), (5, 11), (6, 8), (8, 10), (12, 14), (14, 16), (6, 12), (5, 6), (11, 12))
"""Pairs of COCO keypoints."""
MIDDLE_COLOR = (255, 255, 255)
SIDE_COLORS = {"left": (255, 60, 60), "right": (60, 140, 255)}
KEYPOINT_COLORS = [SIDE_COLORS.get(name.partition("_")[0], MIDDLE_COLOR) for name in COCO_KEYPOINTS]
MAX_CROP_COORDINATE = 9
"""A label far outside the crop is drawn no further out than this, which keeps it within OpenCV's integers."""
CAMERA_TO_UPRIGHT = [1, -1, -1]
"""A camera has y down and z forward. A portrait has y up and z towards the viewer."""


def without_corrupt(dataset: ImageDataset) -> ImageDataset:
    """Decode every image once, and return the dataset without those that fail."""
    names, first_rows = np.unique(dataset.records.image, return_index=True)
    outcomes = threaded_map(partial(_decoding_failure, dataset), first_rows)
    causes = {}
    with progress_bar(len(names), "decode", "image") as bar:
        for name, cause in zip(names, outcomes, strict=True):
            if cause is not None:
                causes[name] = cause
            bar.update()
    return dataset.without_corrupt(causes)


def _decoding_failure(dataset: ImageDataset, row: int) -> str | None:
    """Return why a row's image cannot be decoded, or None if it can."""
    try:
        dataset.image(row)
    except InputError as error:
        return cause_of(error)
    return None


def label_sheet(dataset: ImageDataset, body: Body, count: int = 6) -> NDArray[np.uint8]:
    """Return an RGB picture of `count` crops with their keypoints. Below each is its pose as the camera sees it."""
    evenly_spaced = np.linspace(0, len(dataset) - 1, min(count, len(dataset)))
    # SMPL's betas mean nothing on the open body, which then shows its mean shape.
    betas_apply = dataset.records.labelled_for == body.mesh_id or not body.is_open

    columns = [np.full((2 * PANEL_PIXELS, 1, 3), 255, np.uint8)]  # This white edge is all that an empty dataset has.
    for row in np.unique(evenly_spaced.astype(int)):
        sample = make_sample(dataset.records, row, dataset.image(row), PANEL_PIXELS)
        columns.append(np.vstack([_draw_keypoints(sample), _draw_pose(sample, body, betas_apply)]))
    return np.hstack(columns)


def _draw_keypoints(sample: Sample) -> NDArray[np.uint8]:
    """Return a sample's crop with its labelled keypoints and bones. The left side is red, and the right is blue."""
    image = sample.image.permute(1, 2, 0).numpy().copy()
    keypoints = sample.keypoints2d.numpy()
    is_labelled = keypoints[:, 2] > 0
    coordinates = keypoints[:, :2].clip(-MAX_CROP_COORDINATE, MAX_CROP_COORDINATE)
    pixels = np.rint((coordinates + 1) * PANEL_PIXELS / 2 - 0.5).astype(int).tolist()

    for start, end in BONES:
        if is_labelled[start] and is_labelled[end]:
            is_on_one_side = KEYPOINT_COLORS[start] == KEYPOINT_COLORS[end]
            color = KEYPOINT_COLORS[start] if is_on_one_side else MIDDLE_COLOR
            cv2.line(image, pixels[start], pixels[end], color, thickness=1, lineType=cv2.LINE_AA)
    for keypoint in np.flatnonzero(is_labelled):
        cv2.circle(image, pixels[keypoint], 2, KEYPOINT_COLORS[keypoint], thickness=cv2.FILLED, lineType=cv2.LINE_AA)
    return image


def _draw_pose(sample: Sample, body: Body, betas_apply: bool) -> NDArray[np.uint8]:
    """Return a picture of a sample's labelled pose, or a white one if it has none."""
    if not sample.has_pose:
        return np.full((PANEL_PIXELS, PANEL_PIXELS, 3), 255, np.uint8)
    betas = sample.betas if betas_apply else torch.zeros(0)
    vertices = body.pose(sample.pose[None], betas).vertices[0].numpy()
    return portrait(vertices * CAMERA_TO_UPRIGHT, body.faces, GREEN, size=(PANEL_PIXELS, PANEL_PIXELS))
