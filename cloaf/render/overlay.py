"""Bodies drawn over their image, beside a view of each from the side."""

import math

import cv2
import numpy as np
from numpy.typing import NDArray

from cloaf.render.figures import CAMERA_TO_Y_UP, SUPERSAMPLING, Image, caption, colour_of, portrait
from cloaf.render.raster import draw_mesh

LONGEST_SIDE = 1280
VIDEO_LONGEST_SIDE = 960
"""These are the sizes to which an image is shrunk, in pixels."""
MAX_SIDE_VIEWS = 9
BODY_OPACITY = 0.85


def overlay(
    image: Image, meshes: NDArray, faces: NDArray, intrinsics: NDArray, tracks: NDArray, is_video: bool = False
) -> Image:
    """Return an image with meshes (N, V, 3) in camera space drawn over it, each through its own camera (N, 3, 3).

    The result's size does not depend on the meshes, so that the frames of a video all have one size. Those frames are
    smaller than a photo's, and their side views are not antialiased, which would double the time to draw them.
    """
    photo, to_photo_pixels = _shrink(image, VIDEO_LONGEST_SIDE if is_video else LONGEST_SIDE)
    # Depths under different cameras do not compare, so people are ordered by their apparent size.
    nearest_first = np.argsort(meshes[:, 0, 2] / intrinsics[:, 0, 0])
    with_bodies = photo.copy()
    for person in nearest_first[::-1]:
        camera = to_photo_pixels @ intrinsics[person]
        draw_mesh(with_bodies, meshes[person], faces, colour_of(tracks[person]), camera, is_closed=True)
    blended = cv2.addWeighted(photo, 1 - BODY_OPACITY, with_bodies, BODY_OPACITY, 0)

    people = sorted(nearest_first[:MAX_SIDE_VIEWS], key=lambda person: tracks[person])
    side_views = _side_views(
        meshes[people], faces, tracks[people], len(photo), supersampling=1 if is_video else SUPERSAMPLING
    )
    return np.hstack([blended, side_views])


def _shrink(image: Image, longest: int) -> tuple[Image, NDArray]:
    """Return an image of at most `longest` pixels a side, and the matrix (3, 3) from the old pixels to the new."""
    scale = min(1.0, longest / max(image.shape))
    height, width = image.shape[:2]
    size = (max(2, round(width * scale)), max(2, round(height * scale)))
    # Linear interpolation is quicker, but aliases below half the size.
    interpolation = cv2.INTER_LINEAR if scale > 0.5 else cv2.INTER_AREA
    resized = np.asarray(cv2.resize(image, size, interpolation=interpolation), np.uint8)
    offset = (scale - 1) / 2  # The image's corner, at -0.5, stays where it is.
    return resized, np.array([[scale, 0, offset], [0, scale, offset], [0, 0, 1]])


def _side_views(meshes: NDArray, faces: NDArray, tracks: NDArray, height: int, supersampling: int) -> Image:
    """Return a grid of the meshes (N, V, 3) as seen from the camera's right, two thirds as wide as it is high."""
    width = max(2, height * 2 // 3)
    grid = np.full((height, width, 3), 255, np.uint8)
    num_columns = max(1, math.ceil(math.sqrt(len(meshes))))
    cell_height = max(1, height // num_columns)
    cell_width = max(1, width // num_columns)
    for index, (mesh, track) in enumerate(zip(meshes, tracks, strict=True)):
        size = (cell_width, cell_height)
        upright = mesh * CAMERA_TO_Y_UP
        view = portrait(
            upright, faces, colour_of(track), yaw=np.pi / 2, size=size, is_closed=True, supersampling=supersampling
        )
        caption(view, str(track))
        row, column = divmod(index, num_columns)
        top = row * cell_height
        left = column * cell_width
        # In an image of a few pixels, a cell can overhang the grid.
        grid[top : top + cell_height, left : left + cell_width] = view[: height - top, : width - left]
    return grid
