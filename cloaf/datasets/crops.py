"""Square crops around people, SPIN's augmentation, and labels that stay true to both.

Crop coordinates run from -1 to 1 across the crop's outer edges. Pixel coordinates have whole numbers at pixel centres.
A view is one draw of the augmentation.
"""

from typing import TYPE_CHECKING, NamedTuple

import cv2
import numpy as np
import torch
from jaxtyping import Bool, Float, UInt8
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat
from torch import Tensor

from cloaf.body.landmarks import MIRRORED_EXTRA_KEYPOINTS
from cloaf.body.skeleton import MIRRORED_KEYPOINTS, mirror_poses
from cloaf.datasets.intrinsics import known_or_guessed, size_of
from cloaf.datasets.records import Records
from cloaf.poses.options import GENDERS
from cloaf.settings import Settings

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation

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
    """The move of the box's centre, as shares of its side."""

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
        centre, side = self._shifted_and_scaled(box)
        linear = self.axes()[:2, :2] * 2 / side
        return np.c_[linear, -linear @ centre]

    def as_photo(self, box: NDArray, image_size: NDArray, intrinsics: NDArray) -> tuple[NDArray, NDArray]:
        """Return the box (3,) and the intrinsics (3, 3) of a photo whose plain crop would be this view.

        Its camera is rolled about the optical axis, so the picture turns about the principal point. A flip then
        mirrors the whole image, of width and height `image_size`, and the principal point with it.
        """
        axes = self.axes()[:2, :2]
        principal_point = intrinsics[:2, 2]
        new_intrinsics = intrinsics.copy()
        new_intrinsics[:2, :2] = axes @ intrinsics[:2, :2] @ axes.T  # This changes nothing if the pixels are square.
        if self.flip:
            new_intrinsics[0, 2] = image_size[0] - 1 - principal_point[0]

        centre, side = self._shifted_and_scaled(box)
        new_centre = new_intrinsics[:2, 2] + axes @ (centre - principal_point)
        return np.r_[new_centre, side], new_intrinsics

    def _shifted_and_scaled(self, box: NDArray) -> tuple[NDArray, float]:
        """Return the centre (2,) and the side of what is cropped, in the original image's pixels."""
        return box[:2] + box[2] * np.array(self.shift), box[2] * self.scale


PLAIN = View()
"""No augmentation."""


class Sample(NamedTuple):
    """One person's crop and labels, or with a leading axis a batch of them."""

    image: UInt8[Tensor, "*N 3 S S"]
    keypoints2d: Float[Tensor, "*N 17 3"]
    """x and y in crop coordinates, and a confidence."""
    keypoints3d: Float[Tensor, "*N 17 4"]
    """x, y and z in metres and in the axes of the regressor's camera, and a confidence."""
    pose: Float[Tensor, "*N D"]
    betas: Float[Tensor, "*N B"]
    has_pose: Bool[Tensor, "*N"]
    has_shape: Bool[Tensor, "*N"]
    """False where the betas are for another gender's model than the one that is trained."""
    extra_keypoints2d: Float[Tensor, "*N E 3"]
    """As `keypoints2d`, for the feet, the neck and the top of the head. E is 8, or 0 if no dataset labels them."""
    box: Float[Tensor, "*N 3"]
    image_size: Float[Tensor, "*N 2"]
    intrinsics: Float[Tensor, "*N 3 3"]
    """This and the two above are the fields of a regressor's `CropContext`, after augmentation."""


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


def make_sample(
    records: Records, row: int, image: NDArray[np.uint8], size: int, view: View = PLAIN, full_frame: bool = False
) -> Sample:
    """Return one person's crop, `size` pixels wide, with their labels in the crop's coordinates.

    The 3D labels are for a camera that looks straight at the crop, or with `full_frame` for the whole image's camera.
    """
    box = records.box[row]
    image_size = size_of(image.shape)
    intrinsics = known_or_guessed(records.intrinsics[row], image_size)

    # In a mirror image, the left wrist is labelled as the right one. Indexing by a list also copies the labels.
    order = MIRRORED_KEYPOINTS if view.flip else list(range(17))
    extra_order = MIRRORED_EXTRA_KEYPOINTS if view.flip else sorted(MIRRORED_EXTRA_KEYPOINTS)
    keypoints2d = records.keypoints2d[row, order]
    extra_keypoints2d = records.extra_keypoints2d[row, extra_order]
    keypoints3d = records.keypoints3d[row, order]
    pose = records.pose[row]

    warp = view.to_crop(box)
    for keypoints in (keypoints2d, extra_keypoints2d):
        keypoints[:, :2] = keypoints[:, :2] @ warp[:, :2].T + warp[:, 2]
    to_view_axes = view.axes()
    if not full_frame and records.intrinsics[row].any():  # Without intrinsics, the two cameras are taken as one.
        to_view_axes = to_view_axes @ _rotation_to_crop_camera(box, intrinsics).as_matrix()
    keypoints3d[:, :3] = keypoints3d[:, :3] @ to_view_axes.T
    if full_frame and records.root_in_crop[row]:
        pose = _with_root_rotated(pose, _rotation_to_crop_camera(box, intrinsics).inv())

    has_pose = bool(records.has_pose[row])
    is_neutral = GENDERS[records.gender[row]] == "neutral"
    box_in_view, intrinsics_in_view = view.as_photo(box, image_size, intrinsics)
    return Sample(
        image=crop(image, box, size, view),
        keypoints2d=torch.tensor(keypoints2d),
        keypoints3d=torch.tensor(keypoints3d),
        pose=torch.tensor(_pose_in_view(pose, view)),
        betas=torch.tensor(records.betas[row]),
        has_pose=torch.tensor(has_pose),
        has_shape=torch.tensor(has_pose and is_neutral),
        extra_keypoints2d=torch.tensor(extra_keypoints2d),
        box=torch.tensor(box_in_view).float(),
        image_size=torch.tensor(image_size).float(),
        intrinsics=torch.tensor(intrinsics_in_view).float(),
    )


def _pose_in_view(pose: NDArray, view: View) -> NDArray:
    """Return an axis-angle pose (D,) that is rotated and flipped as the picture is."""
    from scipy.spatial.transform import Rotation  # It is slow to import, and `infer` starts without it.

    if view.angle:
        pose = _with_root_rotated(pose, Rotation.from_rotvec([0, 0, view.angle]))
    return mirror_poses(pose) if view.flip else pose


def _with_root_rotated(pose: NDArray, rotation: "Rotation") -> NDArray:
    """Return a copy of an axis-angle pose (D,) in which the whole body is rotated."""
    from scipy.spatial.transform import Rotation

    pose = pose.copy()
    pose[:3] = (rotation * Rotation.from_rotvec(pose[:3])).as_rotvec()
    return pose


def _rotation_to_crop_camera(box: NDArray, intrinsics: NDArray) -> "Rotation":
    """Return the rotation from the real camera's axes to those of a camera that looks straight at a box (3,)."""
    from scipy.spatial.transform import Rotation

    ray = np.linalg.solve(intrinsics, np.r_[box[:2], 1])
    rotation, _ = Rotation.align_vectors([0, 0, 1], ray)
    return rotation
