"""A z-buffer rasteriser with Gouraud shading.

Camera space is OpenCV's: +x right, +y down, +z away. The centre of pixel (0, 0) is at coordinates (0, 0).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.surfaces import vertex_normals
from cloaf.native import helper, kernel

NEAR_M = 0.01
"""A triangle with a corner this near to the camera, or behind it, is left out whole."""
EDGE_TOLERANCE = 1e-9
"""A barycentric coordinate may be this far below zero, so that rounding leaves no crack between two triangles."""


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
    is_closed: bool = False,
) -> NDArray[np.float32]:
    """Draw a mesh (V, 3), in camera space and metres, over an RGB image (H, W, 3), in place.

    `colors` is one colour (3,) or one per vertex (V, 3), in [0, 255]. Returns the depth (H, W) in metres, infinite
    where nothing was drawn; pass it back in to draw several meshes that hide each other. The faces of a mesh that
    `is_closed` are left out if they are turned away, since others hide them. That halves the time.
    """
    vertices = np.ascontiguousarray(vertices, np.float64)
    direction = np.array(light.direction) / np.linalg.norm(light.direction)
    lambertian = np.maximum(vertex_normals(vertices, faces) @ direction, 0)
    brightness = light.ambient + light.strength * lambertian
    shaded = np.minimum(brightness[:, None] * colors, 255.0)

    focal_lengths = intrinsics[[0, 1], [0, 1]]
    principal_point = intrinsics[:2, 2]
    with np.errstate(divide="ignore", invalid="ignore"):  # The kernel skips a triangle whose corners are not finite.
        pixels = vertices[:, :2] / vertices[:, 2:] * focal_lengths + principal_point
    if depth is None:
        depth = np.full(image.shape[:2], np.inf, np.float32)
    _rasterise(image, depth, pixels, vertices[:, 2].copy(), faces, shaded, is_closed)
    return depth


@helper
def _pixel_bounds(a: float, b: float, c: float, size: int) -> tuple[float, float]:
    """Return the first and the last pixel between three corners on one axis, as floats: a far one overflows an int."""
    return max(np.ceil(min(a, b, c)), 0.0), min(np.floor(max(a, b, c)), size - 1.0)


@helper
def _narrow_span(first: float, last: float, start: float, slope: float) -> tuple[float, float]:
    """Return the part of a span of pixels where the barycentric coordinate `start + slope * pixel` is 0 or more."""
    if slope == 0:
        return first, (last if start >= -EDGE_TOLERANCE else -1.0)
    crossing = -(start + EDGE_TOLERANCE) / slope
    return (max(first, crossing), last) if slope > 0 else (first, min(last, crossing))


@helper
def _fill_triangle(
    image: NDArray, depth: NDArray, pixels: NDArray, z: NDArray, colors: NDArray, face: NDArray, is_closed: bool
) -> None:
    """Fill one face (3,) row by row, wherever it is nearest."""
    height, width = depth.shape
    a = face[0]
    b = face[1]
    c = face[2]
    ax = pixels[a, 0]
    ay = pixels[a, 1]
    bx = pixels[b, 0]
    by = pixels[b, 1]
    cx = pixels[c, 0]
    cy = pixels[c, 1]
    double_area = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
    if not (0 < abs(double_area) < np.inf and min(z[a], z[b], z[c]) > NEAR_M):
        return
    if is_closed and double_area > 0:  # With y down, a face that is turned to the camera has a negative area.
        return

    left, right = _pixel_bounds(ax, bx, cx, width)
    top, bottom = _pixel_bounds(ay, by, cy, height)
    if left > right or top > bottom:
        return

    # A division costs several multiplications, so those that the pixels share are done once.
    inverse_depths = (1 / z[a], 1 / z[b], 1 / z[c])
    # The barycentric coordinates u, v and w are linear in the image. These are their changes per pixel.
    u_across = (by - cy) / double_area
    v_across = (cy - ay) / double_area
    u_down = (cx - bx) / double_area
    v_down = (ax - cx) / double_area
    for y in range(int(top), int(bottom) + 1):
        u_left = u_across * (left - cx) + u_down * (y - cy)
        v_left = v_across * (left - cx) + v_down * (y - cy)
        first, last = _narrow_span(0.0, right - left, u_left, u_across)
        first, last = _narrow_span(first, last, v_left, v_across)
        first, last = _narrow_span(first, last, 1 - u_left - v_left, -u_across - v_across)
        if not first <= last:
            continue
        for step in range(int(np.ceil(first)), int(last) + 1):
            x = int(left) + step
            u = u_left + step * u_across
            v = v_left + step * v_across
            w = 1 - u - v
            # Under perspective, it is a value over its depth that is linear in the image.
            u *= inverse_depths[0]
            v *= inverse_depths[1]
            w *= inverse_depths[2]
            pixel_depth = 1 / (u + v + w)
            if pixel_depth < depth[y, x]:
                depth[y, x] = pixel_depth
                for k in range(3):
                    image[y, x, k] = (u * colors[a, k] + v * colors[b, k] + w * colors[c, k]) * pixel_depth


@kernel
def _rasterise(
    image: NDArray, depth: NDArray, pixels: NDArray, z: NDArray, faces: NDArray, colors: NDArray, is_closed: bool
) -> None:
    """Fill the triangles over vertices at `pixels` (V, 2) and depths `z` (V,), wherever they are nearest."""
    for face in range(len(faces)):
        _fill_triangle(image, depth, pixels, z, colors, faces[face], is_closed)
