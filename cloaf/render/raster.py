"""A z-buffer rasteriser with smooth shading.

Camera space is OpenCV's: +x right, +y down, +z away. The centre of pixel (0, 0) is at coordinates (0, 0).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.surfaces import vertex_normals
from cloaf.native import kernel

NEAR_M = 0.01


class Light(NamedTuple):
    """One distant light and the ambient level."""

    direction: tuple[float, float, float] = (-0.3, -0.5, -0.8)
    """From the surface towards the light, in camera space."""
    strength: float = 0.65
    ambient: float = 0.38


DAYLIGHT = Light()


def draw_mesh(
    image: NDArray[np.uint8],
    vertices: NDArray,
    faces: NDArray[np.int64],
    colors: NDArray,
    intrinsics: NDArray,
    *,
    light: Light = DAYLIGHT,
    depth: NDArray[np.float32] | None = None,
) -> NDArray[np.float32]:
    """Draw a mesh (V, 3), in camera space and metres, over an RGB image (H, W, 3), in place.

    `colors` is one colour (3,) or one per vertex (V, 3), in [0, 255]. Returns the depth (H, W), infinite where
    nothing was drawn; pass it back in to draw several meshes that hide each other.
    """
    vertices = np.ascontiguousarray(vertices, np.float64)
    direction = np.array(light.direction) / np.linalg.norm(light.direction)
    lit = light.ambient + light.strength * np.maximum(vertex_normals(vertices, faces) @ direction, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        pixels = vertices[:, :2] / vertices[:, 2:] * intrinsics[[0, 1], [0, 1]] + intrinsics[:2, 2]
    if depth is None:
        depth = np.full(image.shape[:2], np.inf, np.float32)
    _fill(image, depth, pixels, vertices[:, 2].copy(), faces, np.minimum(lit[:, None] * colors, 255.0))
    return depth


@kernel
def _fill(image: NDArray, depth: NDArray, pixels: NDArray, z: NDArray, faces: NDArray, colors: NDArray) -> None:
    height, width = depth.shape
    for f in range(len(faces)):
        a, b, c = faces[f, 0], faces[f, 1], faces[f, 2]
        ax, ay, bx, by, cx, cy = pixels[a, 0], pixels[a, 1], pixels[b, 0], pixels[b, 1], pixels[c, 0], pixels[c, 1]
        area = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
        if not (0 < abs(area) < np.inf and min(z[a], z[b], z[c]) > NEAR_M):
            continue
        left, right = max(np.ceil(min(ax, bx, cx)), 0.0), min(np.floor(max(ax, bx, cx)), width - 1.0)
        top, bottom = max(np.ceil(min(ay, by, cy)), 0.0), min(np.floor(max(ay, by, cy)), height - 1.0)
        if left > right or top > bottom:
            continue
        for y in range(int(top), int(bottom) + 1):
            for x in range(int(left), int(right) + 1):
                u = ((bx - x) * (cy - y) - (by - y) * (cx - x)) / area
                v = ((cx - x) * (ay - y) - (cy - y) * (ax - x)) / area
                w = 1 - u - v
                if min(u, v, w) < -1e-9:
                    continue
                u, v, w = u / z[a], v / z[b], w / z[c]
                distance = 1 / (u + v + w)
                if distance < depth[y, x]:
                    depth[y, x] = distance
                    for k in range(3):
                        image[y, x, k] = (u * colors[a, k] + v * colors[b, k] + w * colors[c, k]) * distance
