"""Pictures of bodies: portraits, and collisions before and after their repair.

A *portrait* shows one mesh on white, framed to fill the picture. A *panel* is one picture among several in a figure.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.collision.counts import inside_mask
from cloaf.collision.rows import SingleBodyRows
from cloaf.render import MANNEQUINS
from cloaf.render.raster import draw_mesh

Image = NDArray[np.uint8]
BLUE = np.array(MANNEQUINS[0], float)
GREEN = np.array(MANNEQUINS[1], float)
RED = np.array([255.0, 25, 25])
CAMERA_TO_Y_UP = np.array([1, -1, -1])
"""Points in a camera's axes, times this, have +y up and +z towards the camera."""

PANEL = (300, 380)
SMALL_PANEL = (240, 280)
SUPERSAMPLING = 2
"""Panels are drawn this many times as large and then shrunk, which smooths their edges."""
DISTANCE_M = 6.0
FILL = 0.86
"""A portrait's subject spans this share of its width or of its height."""
CENTRE_HEIGHT = 0.52
"""The subject's centre lies this far down a portrait, which leaves room for a caption."""
MARK_OPACITY = 0.8
MAX_YAW = 0.7
"""To show a collision, the view turns at most this many radians from the front or the back."""
NUM_WORST = 5
MAX_SPACING_ROWS = 30


class MarkedMesh(NamedTuple):
    """A mesh in camera space, with a mask (V,) of the vertices to show in red."""

    vertices: NDArray
    faces: NDArray
    marked: NDArray


def colour_of(track: int) -> NDArray:
    """Return the colour (3,) in which a track's body is drawn."""
    return np.array(MANNEQUINS[track % len(MANNEQUINS)], float)


def portrait(
    vertices: NDArray,
    faces: NDArray,
    colors: NDArray,
    *,
    yaw: float = 0.0,
    size: tuple[int, int] = PANEL,
    framing: NDArray | None = None,
    marked: NDArray | None = None,
    is_closed: bool = False,
    supersampling: int = SUPERSAMPLING,
) -> Image:
    """Return a picture of a mesh (V, 3) with +y up, seen from `yaw` radians round from +z.

    The picture fits the points `framing`, by default the mesh. `marked` vertices show in red through what hides them.
    `is_closed` is as for `draw_mesh`.
    """
    turn = np.array([[np.cos(yaw), 0, -np.sin(yaw)], [0, 1, 0], [np.sin(yaw), 0, np.cos(yaw)]])
    to_camera = CAMERA_TO_Y_UP[:, None] * turn
    framed = to_camera @ (vertices if framing is None else framing).T
    low = framed.min(axis=1)
    high = framed.max(axis=1)
    in_camera = vertices @ to_camera.T - (low + high) / 2 + [0, 0, DISTANCE_M]

    image = blank_panel(size, supersampling)
    height, width = image.shape[:2]
    extent_m = np.maximum((high - low)[:2], 1e-3)
    pixels_per_metre = min(FILL * np.array([width, height]) / extent_m)
    focal = DISTANCE_M * pixels_per_metre
    intrinsics = np.array([[focal, 0, width / 2], [0, focal, height * CENTRE_HEIGHT], [0, 0, 1]])
    draw_mesh(image, in_camera, faces, colors, intrinsics, is_closed=is_closed)
    marks = [] if marked is None else [MarkedMesh(in_camera, faces, marked)]
    return finish_panel(image, marks, intrinsics, MARK_OPACITY, supersampling)


def blank_panel(size: tuple[int, int], supersampling: int = SUPERSAMPLING) -> Image:
    """Return a white image to draw on, which `finish_panel` shrinks to `size`."""
    width, height = size
    return np.full((supersampling * height, supersampling * width, 3), 255, np.uint8)


def finish_panel(
    image: Image, meshes: Sequence[MarkedMesh], intrinsics: NDArray, opacity: float, supersampling: int = SUPERSAMPLING
) -> Image:
    """Return a panel at its final size, with the marked vertices of the meshes in red over whatever hides them."""
    marked_meshes = [mesh for mesh in meshes if mesh.marked.any()]
    if marked_meshes:
        with_marks = image.copy()
        for vertices, faces, marked in marked_meshes:
            draw_mesh(with_marks, vertices, faces[marked[faces].any(axis=1)], RED, intrinsics)
        image = np.asarray(cv2.addWeighted(image, 1 - opacity, with_marks, opacity, 0), np.uint8)
    height, width = image.shape[:2]
    size = (width // supersampling, height // supersampling)
    return np.asarray(cv2.resize(image, size, interpolation=cv2.INTER_AREA), np.uint8)


def caption(image: Image, text: str) -> Image:
    """Write a line of text in an image's top left corner, in place, and return the image."""
    cv2.putText(image, text, (8, 20), cv2.FONT_HERSHEY_SIMPLEX, 0.5, (40, 40, 40), 1, cv2.LINE_AA)
    return image


def front_and_side(
    vertices: NDArray, faces: NDArray, color: NDArray, *, framing: NDArray, marked: NDArray
) -> tuple[Image, Image]:
    """Return portraits of a mesh (V, 3) in a camera's axes: as the camera sees it, and from the camera's right.

    Both are at one scale, which fits the points `framing`. The `marked` vertices are red.
    """
    low = framing.min(axis=0)
    high = framing.max(axis=0)
    half_extent = (high - low) / 2
    half_extent[[0, 2]] = half_extent[[0, 2]].max()  # A box that is as deep as wide looks alike from both sides.
    box = ((low + high) / 2 + np.outer([-1, 1], half_extent)) * CAMERA_TO_Y_UP
    upright = vertices * CAMERA_TO_Y_UP
    front = portrait(upright, faces, color, yaw=0, size=SMALL_PANEL, framing=box, marked=marked)
    side = portrait(upright, faces, color, yaw=np.pi / 2, size=SMALL_PANEL, framing=box, marked=marked)
    return front, side


def portrait_with_objects(
    vertices: NDArray, faces: NDArray, color: NDArray, objects: Sequence[tuple[Any, NDArray]], yaw: float = 0.5
) -> Image:
    """Return a portrait of a standing body and some objects, each a mesh with `vertices` and `faces`, and a colour."""
    points = [vertices]
    colors = [np.broadcast_to(color, vertices.shape)]
    for mesh, object_color in objects:
        # Each face of an object gets its own corners, so that its edges stay sharp under smooth shading.
        corners = mesh.vertices[mesh.faces].reshape(-1, 3)
        points.append(corners)
        colors.append(np.broadcast_to(object_color, corners.shape))
    all_points = np.concatenate(points)
    object_faces = np.arange(len(vertices), len(all_points)).reshape(-1, 3)
    # The box is fixed, in metres, so that several such portraits are at one scale.
    box = np.array([[-0.4, -1.2, 0], [0.6, 0.6, 0.4]])
    return portrait(all_points, np.concatenate([faces, object_faces]), np.concatenate(colors), yaw=yaw, framing=box)


def worst_collisions(
    body: Body,
    before: Tensor,
    after: Tensor,
    betas: Tensor,
    inside: NDArray,
    photo: Callable[[int], Image] | None = None,
) -> Image:
    """Return a figure of the poses (N, D) with the highest counts (N,) of `inside` vertices.

    Each has a column: its `photo` if there is one, the pose before its repair, and the pose after.
    """
    columns = []
    for row in _worst_rows(inside):
        panels = _before_and_after(body, before[row], after[row], betas[row], f"row {row}")
        if photo:
            square = cv2.resize(photo(row), (PANEL[0], PANEL[0]), interpolation=cv2.INTER_CUBIC)
            panels.insert(0, np.asarray(square))
        columns.append(np.vstack(panels))
    if not columns:
        return caption(np.full((*PANEL, 3), 255, np.uint8), "no poses")
    return np.hstack(columns).astype(np.uint8)


def _worst_rows(inside: NDArray) -> list[int]:
    """Return up to `NUM_WORST` colliding rows, worst first, or one clean row. A negative count rules a row out."""
    counts = inside.astype(float)
    # The neighbours of a chosen row are ruled out, so as not to show one moment of a motion five times.
    spacing = min(MAX_SPACING_ROWS, len(inside) // (4 * NUM_WORST))
    rows: list[int] = []
    while len(rows) < NUM_WORST and counts.max() >= (1 if rows else 0):
        row = int(counts.argmax())
        rows.append(row)
        counts[max(0, row - spacing) : row + spacing + 1] = -1
    return rows


def _before_and_after(body: Body, before: Tensor, after: Tensor, betas: Tensor, label: str) -> list[Image]:
    """Return two portraits of a pose (D,), set upright and turned to show its collision, with inside vertices red."""
    poses = torch.stack([before, after]).detach().cpu().double()
    poses[:, :3] = 0
    posed = body.pose(poses, betas.cpu())
    meshes = (posed.vertices - posed.joints[:, :1]).numpy()
    rows = SingleBodyRows(body, poses, betas)
    masks = [inside_mask(rows, 0), inside_mask(rows, 1)]
    yaw = _yaw_to_show(meshes[0, masks[0]])

    panels = []
    for mesh, mask, color, when in zip(meshes, masks, (BLUE, GREEN), ("before", "after"), strict=True):
        panel = portrait(mesh, body.faces, color, yaw=yaw, framing=meshes.reshape(-1, 3), marked=mask)
        panels.append(caption(panel, f"{label} {when}: {mask.sum()} inside"))
    return panels


def _yaw_to_show(points: NDArray) -> float:
    """Return the yaw in radians that best shows some points (P, 3), given in metres from an upright body's pelvis."""
    if not len(points):
        return 0.0
    x, _, z = points.mean(axis=0)
    # The added 15 cm keep the view frontal for points near the body's axis.
    yaw = np.clip(np.arctan2(x, abs(z) + 0.15), -MAX_YAW, MAX_YAW)
    is_behind = z < -0.08
    return np.pi - yaw if is_behind else yaw
