"""Square crops around people, SPIN's augmentation, and labels that stay true to both.

Crop coordinates run from -1 to 1 across the crop's outer edges. Pixel coordinates have whole numbers at pixel centres.
"""

from typing import NamedTuple

import cv2
import numpy as np
import torch
from jaxtyping import Bool, Float, UInt8
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat
from scipy.spatial.transform import Rotation
from torch import Tensor

from cloaf.body.skeleton import MIRRORED_KEYPOINTS, mirrored
from cloaf.datasets.records import GENDERS, Records, image_centre
from cloaf.settings import Settings


class Augmentation(Settings):
    """The defaults are SPIN's."""

    flip: float = Field(default=0.5, ge=0, le=1)
    """Probability."""
    gain: float = Field(default=0.4, ge=0, le=1)
    """Each colour channel is scaled by up to this much either way."""
    scale: float = Field(default=0.25, ge=0, lt=1)
    """The deviation, and the limit, of the box's relative size."""
    rotation: NonNegativeFloat = 30.0
    """The deviation in degrees; the limit is twice that."""
    rotation_probability: float = Field(default=0.4, ge=0, le=1)
    shift: NonNegativeFloat = 0.0
    """The deviation of the box's centre, as a share of its side."""


class View(NamedTuple):
    """One way to crop a box."""

    flip: bool = False
    gains: tuple[float, ...] = (1.0, 1.0, 1.0)
    scale: float = 1.0
    angle: float = 0.0
    """Radians by which the picture turns about the camera's +z, which is clockwise on screen."""
    shift: tuple[float, ...] = (0.0, 0.0)

    @staticmethod
    def random(settings: Augmentation, rng: np.random.Generator) -> "View":
        turn = np.radians(settings.rotation) * np.clip(rng.normal(), -2, 2)
        return View(
            flip=bool(rng.random() < settings.flip),
            gains=tuple(rng.uniform(1 - settings.gain, 1 + settings.gain, 3)),
            scale=1 + settings.scale * np.clip(rng.normal(), -1, 1),
            angle=turn * (rng.random() < settings.rotation_probability),
            shift=tuple(rng.normal(0, settings.shift, 2)),
        )

    def axes(self) -> NDArray:
        """(3, 3): what the view does to directions in camera space."""
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        return np.diag([-1 if self.flip else 1, 1, 1]) @ np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])

    def to_crop(self, box: NDArray) -> NDArray:
        """The affine map (2, 3) from image pixels to crop coordinates."""
        linear = self.axes()[:2, :2] * 2 / (box[2] * self.scale)
        return np.c_[linear, -linear @ (box[:2] + box[2] * np.array(self.shift))]


PLAIN = View()


class Sample(NamedTuple):
    """One person, or with a leading axis a batch of them."""

    image: UInt8[Tensor, "*N 3 S S"]
    keypoints2d: Float[Tensor, "*N 17 3"]
    """Crop coordinates and confidence."""
    keypoints3d: Float[Tensor, "*N 17 4"]
    pose: Float[Tensor, "*N 72"]
    betas: Float[Tensor, "*N 10"]
    has_pose: Bool[Tensor, "*N"]
    has_shape: Bool[Tensor, "*N"]
    """False where the betas are for another gender's model than the one that is trained."""


def crop(image: NDArray[np.uint8], box: NDArray, size: int, view: View = PLAIN) -> UInt8[Tensor, "3 S S"]:
    """Cut a box (centre x, y, side) out of an RGB image; what lies outside the image is black."""
    warp = view.to_crop(box) * size / 2
    warp[:, 2] += (size - 1) / 2
    while np.hypot(*warp[0, :2]) < 0.5 and min(image.shape[:2]) > 2:  # a large person would alias
        image = np.asarray(cv2.pyrDown(image), np.uint8)
        warp[:, :2] *= 2
    pixels = cv2.warpAffine(image, warp, (size, size), flags=cv2.INTER_LINEAR)
    if view.gains != PLAIN.gains:
        pixels = cv2.transform(pixels, np.diag(view.gains))
    return torch.from_numpy(pixels).permute(2, 0, 1)


def _to_crop_camera(records: Records, row: int) -> NDArray:
    """Return the rotation (3, 3) from the real camera's axes to those of a camera that looks straight at the crop.

    A regressor sees only the crop, so it predicts in the latter. Without a focal length the two are taken as one.
    """
    if records.focal_length[row] == 0:
        return np.eye(3)
    ray = np.r_[records.box[row, :2] - image_centre(records.image_size[row]), records.focal_length[row]]
    return Rotation.align_vectors([0, 0, 1], ray)[0].as_matrix()


def sample_of(records: Records, row: int, image: NDArray[np.uint8], size: int, view: View = PLAIN) -> Sample:
    """Return one person's crop, `size` pixels wide, with their labels in the crop's coordinates and axes."""
    order = MIRRORED_KEYPOINTS if view.flip else list(range(17))
    warp = view.to_crop(records.box[row])
    keypoints2d = records.keypoints2d[row, order]
    keypoints2d[:, :2] = keypoints2d[:, :2] @ warp[:, :2].T + warp[:, 2]

    rotation = view.axes() @ _to_crop_camera(records, row)
    keypoints3d = records.keypoints3d[row, order]
    keypoints3d[:, :3] = keypoints3d[:, :3] @ rotation.T

    pose = records.pose[row].copy()
    if view.angle:
        pose[:3] = (Rotation.from_rotvec([0, 0, view.angle]) * Rotation.from_rotvec(pose[:3])).as_rotvec()
    if view.flip:
        pose = mirrored(pose)
    has_shape = records.has_pose[row] and GENDERS[records.gender[row]] == "neutral"
    labels = (keypoints2d, keypoints3d, pose, records.betas[row], records.has_pose[row], has_shape)
    return Sample(crop(image, records.box[row], size, view), *map(torch.tensor, labels))
