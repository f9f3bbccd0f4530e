"""Bodies drawn over their image, beside a view of each from the side."""

import math

import cv2
import numpy as np
from numpy.typing import NDArray

from cloaf.render.figures import Image, caption, colour_of, portrait
from cloaf.render.raster import draw_mesh

LONGEST_SIDE = 1280
MOST_SIDE_VIEWS = 9


def overlay(
    image: Image, meshes: NDArray, faces: NDArray, intrinsics: NDArray, tracks: NDArray, longest: int = LONGEST_SIDE
) -> Image:
    """Meshes (N, V, 3) in camera space, each through its own camera (N, 3, 3). The size depends only on the image's."""
    shrink = min(1.0, longest / max(image.shape))
    size = tuple(max(2, round(n * shrink)) for n in image.shape[1::-1])
    photo = np.asarray(
        cv2.resize(image, size, interpolation=cv2.INTER_LINEAR if shrink > 0.5 else cv2.INTER_AREA), np.uint8
    )
    resized = np.array([[shrink, 0, (shrink - 1) / 2], [0, shrink, (shrink - 1) / 2], [0, 0, 1]])
    drawn, nearness = photo.copy(), np.argsort(meshes[:, 0, 2] / intrinsics[:, 0, 0])
    for k in nearness[::-1]:  # by apparent size, since depths under different cameras do not compare
        draw_mesh(drawn, meshes[k], faces, colour_of(tracks[k]), resized @ intrinsics[k])

    shown = sorted(nearness[:MOST_SIDE_VIEWS], key=lambda k: tracks[k])
    side, across = np.full((size[1], max(2, size[1] * 2 // 3), 3), 255, np.uint8), math.ceil(math.sqrt(len(shown))) or 1
    height, width = max(1, side.shape[0] // across), max(1, side.shape[1] // across)
    for slot, k in enumerate(shown):
        view = portrait(meshes[k] * [1, -1, -1], faces, colour_of(tracks[k]), yaw=np.pi / 2, size=(width, height))
        top, left = slot // across * height, slot % across * width
        side[top : top + height, left : left + width] = caption(view, str(tracks[k]))[
            : len(side) - top, : side.shape[1] - left
        ]
    return np.hstack([cv2.addWeighted(photo, 0.15, drawn, 0.85, 0), side]).astype(np.uint8)
