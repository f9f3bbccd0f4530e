"""Square crops around people, SPIN's augmentation, and labels that stay true to both.

Crop coordinates run from -1 to 1 across the crop's outer edges. Pixel coordinates have whole numbers at pixel centres.
A view is one draw of the augmentation.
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

from cloaf.body.skeleton import MIRRORED_KEYPOINTS, mirror_poses
from cloaf.datasets.boxes import image_centre
from cloaf.datasets.records import GENDERS, Records
from cloaf.settings import Settings

MIN_BILINEAR_SCALE = 0.5
"""Bilinear sampling aliases when it shrinks an image further than this."""


class Augmentation(Settings):
    """How training crops vary. The defaults are SPIN's."""

    flip: float = Field(default=0.5, ge=0, le=1)
    """The probability of a mirror image."""
    gain: float = Field(default=0.4, ge=0, le=1)
    """Each colour channel is scaled by up to this much either way."""
    scale: float = Field(default=0.25, ge=0, lt=1)
    """The deviation, and the limit, of the box's relative size."""
    rotation: NonNegativeFloat = 30.0
    """The deviation in degrees. The limit is twice that."""
    rotation_probability: float = Field(default=0.4, ge=0, le=1)
    shift: NonNegativeFloat = 0.0
    """The deviation of the box's centre, as a share of its side."""


class View(NamedTuple):
    """One way to crop a box. The picture is first rotated, and then flipped."""

    flip: bool = False
    gains: tuple[float, ...] = (1.0, 1.0, 1.0)
    """Factors on red, green and blue."""
    scale: float = 1.0
    """A factor on the box's side."""
    angle: float = 0.0
    """Radians by which the picture rotates about the camera's +z, which is clockwise on screen."""
    shift: tuple[float, ...] = (0.0, 0.0)
    """Of the box's centre, as shares of its side."""

    @staticmethod
    def random(augmentation: Augmentation, rng: np.random.Generator) -> "View":
        """Return a random view. Cached features depend on the order of these draws."""
        angle = np.radians(augmentation.rotation) * np.clip(rng.normal(), -2, 2)
        flip = bool(rng.random() < augmentation.flip)
        gains = rng.uniform(1 - augmentation.gain, 1 + augmentation.gain, 3)
        scale = 1 + augmentation.scale * np.clip(rng.normal(), -1, 1)
        is_rotated = rng.random() < augmentation.rotation_probability
        shift = rng.normal(0, augmentation.shift, 2)
        return View(flip, tuple(gains), scale, angle if is_rotated else 0.0, tuple(shift))

    def axes(self) -> NDArray:
        """Return the matrix (3, 3) that the view applies to directions in camera space."""
        cos = np.cos(self.angle)
        sin = np.sin(self.angle)
        rotation = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        mirror = np.diag([-1 if self.flip else 1, 1, 1])
        return mirror @ rotation

    def to_crop(self, box: NDArray) -> NDArray:
        """Return the affine map (2, 3) from image pixels to the crop coordinates of a box (3,)."""
        centre = box[:2] + box[2] * np.array(self.shift)
        side = box[2] * self.scale
        linear = self.axes()[:2, :2] * 2 / side
        return np.c_[linear, -linear @ centre]


PLAIN = View()
"""No augmentation."""


class Sample(NamedTuple):
    """One person's crop and labels, or with a leading axis a batch of them."""

    image: UInt8[Tensor, "*N 3 S S"]
    keypoints2d: Float[Tensor, "*N 17 3"]
    """x and y in crop coordinates, and a confidence."""
    keypoints3d: Float[Tensor, "*N 17 4"]
    """x, y and z in metres and in the axes of the crop's camera, and a confidence."""
    pose: Float[Tensor, "*N 72"]
    betas: Float[Tensor, "*N 10"]
    has_pose: Bool[Tensor, "*N"]
    has_shape: Bool[Tensor, "*N"]
    """False where the betas are for another gender's model than the one that is trained."""


def crop(image: NDArray[np.uint8], box: NDArray, size: int, view: View = PLAIN) -> UInt8[Tensor, "3 S S"]:
    """Return a box (3,) of an RGB image (H, W, 3), `size` pixels wide. What lies outside the image is black."""
    # The affine map from the image's pixels to the crop's.
    warp = view.to_crop(box) * size / 2
    warp[:, 2] += (size - 1) / 2

    # A large person is cut from a coarser level of the image's pyramid.
    while np.hypot(*warp[0, :2]) < MIN_BILINEAR_SCALE and min(image.shape[:2]) > 2:
        image = np.asarray(cv2.pyrDown(image), np.uint8)
        warp[:, :2] *= 2

    pixels = cv2.warpAffine(image, warp, (size, size), flags=cv2.INTER_LINEAR)
    if view.gains != PLAIN.gains:
        pixels = cv2.transform(pixels, np.diag(view.gains))
    return torch.from_numpy(pixels).permute(2, 0, 1)


def make_sample(records: Records, row: int, image: NDArray[np.uint8], size: int, view: View = PLAIN) -> Sample:
    """Return one person's crop, `size` pixels wide, with their labels in the crop's coordinates and axes."""
    # In a mirror image, the left wrist is labelled as the right one. Indexing by a list also copies the labels.
    order = MIRRORED_KEYPOINTS if view.flip else list(range(17))
    keypoints2d = records.keypoints2d[row, order]
    keypoints3d = records.keypoints3d[row, order]

    warp = view.to_crop(records.box[row])
    keypoints2d[:, :2] = keypoints2d[:, :2] @ warp[:, :2].T + warp[:, 2]
    to_crop_axes = view.axes() @ _rotation_to_crop_camera(records, row)
    keypoints3d[:, :3] = keypoints3d[:, :3] @ to_crop_axes.T

    has_pose = records.has_pose[row]
    is_neutral = GENDERS[records.gender[row]] == "neutral"
    return Sample(
        image=crop(image, records.box[row], size, view),
        keypoints2d=torch.tensor(keypoints2d),
        keypoints3d=torch.tensor(keypoints3d),
        pose=torch.tensor(_pose_in_view(records.pose[row], view)),
        betas=torch.tensor(records.betas[row]),
        has_pose=torch.tensor(has_pose),
        has_shape=torch.tensor(has_pose and is_neutral),
    )


def _pose_in_view(pose: NDArray, view: View) -> NDArray:
    """Return a copy of an axis-angle pose (72,) that is rotated and flipped as the picture is."""
    pose = pose.copy()
    if view.angle:
        root = Rotation.from_rotvec([0, 0, view.angle]) * Rotation.from_rotvec(pose[:3])
        pose[:3] = root.as_rotvec()
    return mirror_poses(pose) if view.flip else pose


def _rotation_to_crop_camera(records: Records, row: int) -> NDArray:
    """Return the rotation (3, 3) from the real camera's axes to those of a camera that looks straight at the crop.

    A regressor sees only the crop, so it predicts in the latter. Without a focal length the two are taken as one.
    """
    focal_length = records.focal_length[row]
    if focal_length == 0:
        return np.eye(3)
    offset = records.box[row, :2] - image_centre(records.image_size[row])
    ray = np.r_[offset, focal_length]
    rotation, _ = Rotation.align_vectors([0, 0, 1], ray)
    return rotation.as_matrix()
