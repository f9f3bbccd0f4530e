"""Pictures of bodies: portraits, and collisions before and after their repair."""

from collections.abc import Callable, Sequence
from typing import Any

import cv2
import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation
from torch import Tensor

from cloaf.body.model import Body
from cloaf.collision.counts import buried_mask
from cloaf.collision.rows import Rows
from cloaf.render import MANNEQUINS
from cloaf.render.raster import draw_mesh

Image = NDArray[np.uint8]
BLUE, GREEN, RED = np.array(MANNEQUINS[0], float), np.array(MANNEQUINS[1], float), np.array([255.0, 25, 25])
DISTANCE_M = 6.0
PANEL = (300, 380)
SMALL_PANEL = (240, 280)


def colour_of(track: int) -> NDArray:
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
) -> Image:
    """A mesh with +y up, seen from `yaw` radians round from +z, on white, `size` pixels wide and high.

    The picture fits the points `framing`, by default the mesh. `marked` vertices show in red through what hides them.
    """
    turn = Rotation.from_euler("yx", [-yaw, np.pi]).as_matrix()
    seen = (vertices if framing is None else framing) @ turn.T
    low, high = seen.min(0), seen.max(0)
    points = vertices @ turn.T - (low + high) / 2 + [0, 0, DISTANCE_M]
    width, height = 2 * size[0], 2 * size[1]
    focal = DISTANCE_M * min(0.86 * np.array([width, height]) / np.maximum((high - low)[:2], 1e-3))
    intrinsics = np.array([[focal, 0, width / 2], [0, focal, height * 0.52], [0, 0, 1]])
    image = np.full((height, width, 3), 255, np.uint8)
    draw_mesh(image, points, faces, colors, intrinsics)
    return finish_panel(image, [] if marked is None else [(points, faces, marked)], intrinsics, 0.8)


def finish_panel(image: Image, marks: list[tuple[NDArray, NDArray, NDArray]], intrinsics: NDArray, red: float) -> Image:
    through = image.copy()
    for points, faces, marked in marks:
        draw_mesh(through, points, faces[marked[faces].any(1)], RED, intrinsics)
    blended = cv2.addWeighted(image, 1 - red, through, red, 0)
    return np.asarray(cv2.resize(blended, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA), np.uint8)


def front_and_side(
    vertices: NDArray, faces: NDArray, color: NDArray, *, framing: NDArray, marked: NDArray
) -> tuple[Image, Image]:
    """Return portraits of a mesh (V, 3) in a camera's axes: as the camera sees it, and from the camera's right.

    Both are at one scale, which fits the points `framing`. The `marked` vertices are red.
    """
    to_y_up = np.array([1, -1, -1])
    low = framing.min(axis=0)
    high = framing.max(axis=0)
    half_extent = (high - low) / 2
    half_extent[[0, 2]] = half_extent[[0, 2]].max()  # A box that is as deep as wide looks alike from both sides.
    box = ((low + high) / 2 + np.outer([-1, 1], half_extent)) * to_y_up
    front, side = (
        portrait(vertices * to_y_up, faces, color, yaw=yaw, size=SMALL_PANEL, framing=box, marked=marked)
        for yaw in (0, np.pi / 2)
    )
    return front, side


def among(
    vertices: NDArray, faces: NDArray, color: NDArray, things: Sequence[tuple[Any, NDArray]], yaw: float = 0.5
) -> Image:
    """A portrait of a body with other things, each a mesh with `vertices` and `faces`, and a colour."""
    # Each face of a thing gets its own corners, so that edges stay sharp.
    loose = [(thing.vertices[thing.faces].reshape(-1, 3), tint) for thing, tint in things]
    points = np.concatenate([vertices, *(corners for corners, _ in loose)])
    colors = np.concatenate([np.broadcast_to(tint, part.shape) for part, tint in [(vertices, color), *loose]])
    triangles = np.r_[faces, np.arange(len(vertices), len(points)).reshape(-1, 3)]
    return portrait(points, triangles, colors, yaw=yaw, framing=np.array([[-0.4, -1.2, 0], [0.6, 0.6, 0.4]]))


def caption(image: Image, text: str) -> Image:
    cv2.putText(image, text, (8, 20), cv2.FONT_HERSHEY_SIMPLEX, 0.5, (40, 40, 40), 1, cv2.LINE_AA)
    return image


def before_and_after(body: Body, before: Tensor, after: Tensor, betas: Tensor, label: str = "") -> tuple[Image, Image]:
    """Two portraits of one pose (D,), with the buried vertices in red.

    The body is set upright, and turned to show its collision.
    """
    poses = torch.stack([before, after]).detach().cpu().double()
    poses[:, :3] = 0
    posed = body.pose(poses, betas.cpu())
    meshes = (posed.vertices - posed.joints[:, :1]).numpy()
    buried = [buried_mask(Rows(body, poses, betas), k) for k in (0, 1)]
    x, _, z = meshes[0, buried[0]].mean(0) if buried[0].any() else (0, 0, 1)
    yaw = np.clip(np.arctan2(x, abs(z) + 0.15), -0.7, 0.7)
    yaw = np.pi - yaw if z < -0.08 else yaw
    framing = meshes.reshape(-1, 3)
    first, second = (
        caption(
            portrait(mesh, body.faces, color, yaw=yaw, framing=framing, marked=mask),
            f"{label}{when}: {mask.sum()} buried",
        )
        for mesh, mask, color, when in zip(meshes, buried, (BLUE, GREEN), ("before", "after"), strict=True)
    )
    return first, second


def worst_collisions(
    body: Body,
    before: Tensor,
    after: Tensor,
    betas: Tensor,
    inside: NDArray,
    photo: Callable[[int], Image] | None = None,
) -> Image:
    """A column for each of the worst of many poses (N, D), by their counts `inside`: the photo, before, and after."""
    columns = []
    for row in _deepest(inside):
        panels = before_and_after(body, before[row], after[row], betas[row], f"row {row} ")
        top = [cv2.resize(photo(row), (PANEL[0], PANEL[0]), interpolation=cv2.INTER_CUBIC)] if photo else []
        columns.append(np.vstack([*top, *panels]))
    return np.hstack(columns).astype(np.uint8) if columns else caption(np.full((*PANEL, 3), 255, np.uint8), "no poses")


def _deepest(inside: NDArray, count: int = 5) -> list[int]:
    """The rows with the most buried vertices, keeping clear of each other so as not to show one moment five times."""
    depth, spacing = inside.astype(float), min(30, len(inside) // (4 * count))
    rows: list[int] = []
    while len(rows) < count and depth.max() >= (1 if rows else 0):
        rows.append(int(depth.argmax()))
        depth[max(0, rows[-1] - spacing) : rows[-1] + spacing + 1] = -1
    return rows
