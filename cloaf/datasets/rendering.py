"""One synthetic photo of a posed body, with a random camera and a random look: clothes, light and surroundings."""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from cloaf.body.model import Body
from cloaf.datasets.boxes import box_around
from cloaf.io.images import encode_jpeg
from cloaf.render.raster import draw_mesh
from cloaf.render.scenery import Wardrobe, random_background, random_light, scatter_shapes

MEAN_PITCH_RADIANS = 0.1
PITCH_DEVIATION_RADIANS = 0.2
ROLL_DEVIATION_RADIANS = 0.05
DISTANCE_RANGE_M = (3.0, 9.0)
FRAMING_STRIDE = 7
"""Every n-th vertex is enough to tell the body's extent."""
IMAGE_MARGIN = 1.15
"""The image is this many times as wide as the person's box, which leaves room for augmentation."""
OCCLUDER_PROBABILITIES = (0.6, 0.2, 0.1, 0.1)
"""Of 0, 1, 2 and 3 shapes in front of the person."""
OCCLUDER_SIZE = 0.25
JPEG_QUALITY_RANGE = (70, 96)
DOUBLE_RESOLUTION = np.array([[2, 0, 0.5], [0, 2, 0.5], [0, 0, 1]])
"""From pixel coordinates to those of an image twice as wide. Pixel centres have whole coordinates in both."""


class Render(NamedTuple):
    """An image with its exact labels."""

    jpeg: bytes
    box: NDArray
    """(3,) centre x, centre y and side, in pixels."""
    keypoints2d: NDArray
    """(K, 3) x and y in pixels, and a confidence of 1."""
    world_to_camera: Rotation
    intrinsics: NDArray
    """(3, 3) in pixels."""


def photograph(
    body: Body, wardrobe: Wardrobe, vertices: NDArray, keypoints: NDArray, size: int, seed: list[int]
) -> Render:
    """Return an image, `size` pixels square, of vertices (V, 3) with their keypoints (K, 3), in metres with +y up.

    The seed decides the camera and the look. The camera zooms until the person's box nearly fills the image.
    """
    rng = np.random.default_rng(seed)
    world_to_camera = _random_camera_rotation(rng)
    rotation = world_to_camera.as_matrix()
    vertices = vertices @ rotation.T
    keypoints = keypoints @ rotation.T

    # Put the middle of the body on the optical axis.
    outline = vertices[::FRAMING_STRIDE]
    middle = (outline.min(axis=0) + outline.max(axis=0)) / 2
    translation = np.array([0, 0, rng.uniform(*DISTANCE_RANGE_M)]) - middle
    vertices = vertices + translation
    keypoints = keypoints + translation

    intrinsics, box = _frame_person(vertices[::FRAMING_STRIDE], size)
    image = _draw(body, wardrobe, vertices, intrinsics, size, rng)
    jpeg = encode_jpeg(image, int(rng.integers(*JPEG_QUALITY_RANGE)))
    # The third homogeneous coordinate is 1, and serves as the confidence.
    keypoints2d = (keypoints / keypoints[:, 2:]) @ intrinsics.T
    return Render(jpeg, box, keypoints2d, world_to_camera, intrinsics)


def _random_camera_rotation(rng: np.random.Generator) -> Rotation:
    """Return the rotation from the world's axes to those of a roughly level camera on any side of the person."""
    yaw = rng.uniform(-np.pi, np.pi)
    pitch = rng.normal(MEAN_PITCH_RADIANS, PITCH_DEVIATION_RADIANS)
    roll = rng.normal(0, ROLL_DEVIATION_RADIANS)
    # Half a turn about x takes the world's +y, which is up, to the camera's -y.
    return Rotation.from_euler("yxz", [yaw, np.pi + pitch, roll])


def _frame_person(points: NDArray, size: int) -> tuple[NDArray, NDArray]:
    """Return the intrinsics (3, 3) that centre points (P, 3) of camera space in the image, and their box (3,)."""
    normalised_box = box_around(points[:, :2] / points[:, 2:])  # As a focal length of 1 would see them.
    focal_length = size / (IMAGE_MARGIN * normalised_box[2])
    centre = (size - 1) / 2
    intrinsics = np.diag([focal_length, focal_length, 1])
    intrinsics[:2, 2] = centre - focal_length * normalised_box[:2]
    return intrinsics, np.array([centre, centre, normalised_box[2] * focal_length])


def _draw(
    body: Body, wardrobe: Wardrobe, vertices: NDArray, intrinsics: NDArray, size: int, rng: np.random.Generator
) -> NDArray[np.uint8]:
    """Return an RGB image (size, size, 3) of vertices in camera space, with a random look."""
    # Drawing at twice the size and then averaging smooths the edges.
    image = random_background(2 * size, rng)
    colors = wardrobe.colors(rng)
    light = random_light(rng)
    draw_mesh(image, vertices, body.faces, colors, DOUBLE_RESOLUTION @ intrinsics, light=light)
    num_occluders = int(rng.choice(len(OCCLUDER_PROBABILITIES), p=OCCLUDER_PROBABILITIES))
    scatter_shapes(image, num_occluders, OCCLUDER_SIZE, rng)
    return np.asarray(cv2.resize(image, (size, size), interpolation=cv2.INTER_AREA), np.uint8)
