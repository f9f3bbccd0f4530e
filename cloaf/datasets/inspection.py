"""Looking a dataset over before trusting it."""

import cv2
import numpy as np
import torch
from numpy.typing import NDArray

from cloaf.body.model import Body
from cloaf.datasets.crops import sample_of
from cloaf.datasets.sources import People
from cloaf.errors import InputError
from cloaf.native import threaded_map
from cloaf.progress import progress_bar
from cloaf.render.figures import GREEN, portrait

BONES = ((5, 7), (7, 9), (11, 13), (13, 15), (5, 11), (6, 8), (8, 10), (12, 14), (14, 16), (6, 12), (5, 6), (11, 12))
SIDE_COLORS = ((255, 255, 255), (255, 60, 60), (60, 140, 255))
"""The middle, the left and the right."""
SIZE = 224


def without_corrupt(people: People) -> People:
    """Decode every image once."""
    _, firsts = np.unique(people.records.image, return_index=True)

    def fault(row: int) -> str:
        try:
            people.image(row)
        except InputError as error:
            return str(error).partition(";")[0]
        return ""

    faults = {}
    with progress_bar(len(firsts), "decode", "image") as bar:
        for row, found in zip(firsts, threaded_map(fault, firsts), strict=True):
            faults[row] = found
            bar.update()
    return people.without_corrupt({row: found for row, found in faults.items() if found})


def label_sheet(people: People, body: Body, count: int = 6) -> NDArray[np.uint8]:
    """Crops with their keypoints, the left side red; below each, its 3D pose as the camera sees it."""
    columns = [np.full((2 * SIZE, 1, 3), 255, np.uint8)]
    for row in np.unique(np.linspace(0, len(people) - 1, min(count, len(people))).astype(int)):
        sample = sample_of(people.records, row, people.image(row), SIZE)
        image, points = sample.image.permute(1, 2, 0).numpy().copy(), sample.keypoints2d.numpy()
        pixels = np.rint((points[:, :2].clip(-9, 9) + 1) * SIZE / 2 - 0.5).astype(int).tolist()
        for a, b in BONES:
            if points[a, 2] > 0 and points[b, 2] > 0:
                cv2.line(image, pixels[a], pixels[b], SIDE_COLORS[2 - a % 2 if a % 2 == b % 2 else 0], 1, cv2.LINE_AA)
        for k in np.flatnonzero(points[:, 2] > 0):
            cv2.circle(image, pixels[k], 2, SIDE_COLORS[2 - k % 2 if k else 0], -1, cv2.LINE_AA)
        below = np.full_like(image, 255)
        if sample.has_pose:
            betas = sample.betas if people.records.labelled_for == body.mesh_id or not body.is_open else torch.zeros(0)
            below = portrait(
                body.pose(sample.pose[None], betas).vertices[0].numpy() * [1, -1, -1],
                body.faces,
                GREEN,
                size=(SIZE, SIZE),
            )
        columns.append(np.vstack([image, below]))
    return np.hstack(columns)
