"""The two pinhole cameras that a regressor's weak perspective may stand for.

SPIN, EFT and HMR2.0 mean a `DistantCamera` that looks straight at the crop. CLIFF (Li et al., 2022) and its successors
mean the *full-frame* camera, which took the whole image, and which a `CropContext` describes.

A *camera* (N, 3) is what a regressor predicts: a scale s and a shift (tx, ty) in metres. *Crop coordinates* run from -1
to 1 across the square crop, with x to the right and y down. A *box* is that crop's centre (x, y) and side, in pixels.
A `focal_length` is in crop sides, so it is twice that in crop coordinates.
"""

from typing import Literal, NamedTuple

import roma
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize, pad

CameraForm = Literal["s(X+t)", "sX+t"]
"""Where a network's camera outputs put a point X. SPIN and HMR2.0 mean the first; EFT's code has both."""

MIN_SCALE = 1e-3
"""An untrained network may predict a scale of zero or less, which would put the body at or behind the camera."""
MIN_DEPTH_M = 0.05
"""The full-frame camera may be within a limb's length of the body. No point is projected from nearer than this."""


class CropContext(NamedTuple):
    """Where each crop of a batch lies in its image, and the camera that took that image. All is in pixels.

    Pixel centres have whole coordinates. After augmentation, it describes the image as rolled and mirrored.
    """

    boxes: Float[Tensor, "N 3"]
    """The centre (x, y) and the side of each square crop."""
    image_sizes: Float[Tensor, "N 2"]
    """The width and the height of each whole image."""
    intrinsics: Float[Tensor, "N 3 3"]
    """Where they are not known, the focal length is the image's diagonal, and the principal point is its centre."""

    @staticmethod
    def facing(focal_lengths: Float[Tensor, " N"]) -> "CropContext":
        """Internal: return the context of crops that are whole images, with crop coordinates for pixels.

        The focal lengths are in crop sides.
        """
        centres = focal_lengths.new_zeros(len(focal_lengths), 2)
        boxes = pad(centres, (0, 1), value=2.0)
        return CropContext(boxes, image_sizes=centres + 2, intrinsics=pinhole_intrinsics(2 * focal_lengths, centres))

    @property
    def focal_lengths(self) -> Float[Tensor, " N"]:
        """Each image's focal length. If fx and fy differ it is their geometric mean, which a roll does not change."""
        intrinsics = self.intrinsics
        return (intrinsics[:, 0, 0] * intrinsics[:, 1, 1] - intrinsics[:, 0, 1] * intrinsics[:, 1, 0]).sqrt()

    @property
    def bbox_info(self) -> Float[Tensor, "N 3"]:
        """CLIFF's (u / f, v / f, b / f): the box's offset from the principal point, and its side, in focal lengths."""
        offsets = _unproject(self.boxes[:, None, :2], self.intrinsics)[:, 0]
        sides = self.boxes[:, 2:] / self.focal_lengths[:, None]
        return torch.cat([offsets, sides], dim=1)

    def translation(self, camera: Float[Tensor, "N 3"]) -> Float[Tensor, "N 3"]:
        """Return where the crops' weak-perspective cameras put the bodies in the full-frame camera, in metres.

        That is CLIFF's (tx + 2 u / (s b), ty + 2 v / (s b), 2 f / (s b)).
        """
        scale, shift = camera.split([1, 2], dim=1)
        offsets, sides = self.bbox_info.split([2, 1], dim=1)
        depth = 2 / (scale.clamp_min(MIN_SCALE) * sides)
        return torch.cat([shift + offsets * depth, depth], dim=1)

    def camera(self, translation: Float[Tensor, "N 3"]) -> Float[Tensor, "N 3"]:
        """Return the inverse of `translation`, for a network that predicts the body's place in metres."""
        across, depth = translation.split([2, 1], dim=1)
        offsets, sides = self.bbox_info.split([2, 1], dim=1)
        return torch.cat([2 / (depth * sides), across - offsets * depth], dim=1)

    def project(self, points: Float[Tensor, "N P 3"], camera: Float[Tensor, "N 3"]) -> Float[Tensor, "N P 2"]:
        """Internal: return the crop coordinates of points on the untranslated body, through the full-frame camera."""
        across, depth = (points + self.translation(camera)[:, None]).split([2, 1], dim=2)
        at_unit_depth = across / depth.clamp_min(MIN_DEPTH_M)
        # The box's centre is subtracted first. On a GPU the product may be in TF32, too coarse for whole pixels.
        from_centre = at_unit_depth - self.bbox_info[:, None, :2]
        return 2 * (from_centre @ self.intrinsics[:, :2, :2].mT) / self.boxes[:, None, 2:]

    def pixels(self, coordinates: Float[Tensor, "N P 2"]) -> Float[Tensor, "N P 2"]:
        """Internal: return the pixels of the whole images that lie at some crop coordinates."""
        centres, sides = self.boxes[:, None].split([2, 1], dim=2)
        return centres + coordinates * sides / 2

    def unproject(self, coordinates: Float[Tensor, "N P 2"]) -> Float[Tensor, "N P 2"]:
        """Internal: return the x and y, at a depth of one, of the rays through some crop coordinates."""
        return _unproject(self.pixels(coordinates), self.intrinsics)

    def to(self, device: torch.device | str) -> "CropContext":
        """Return the context on a device."""
        return CropContext(*(column.to(device) for column in self))

    def join(self, other: "CropContext") -> "CropContext":
        """Internal: return the context of these crops, followed by another's."""
        return CropContext(*(torch.cat(columns) for columns in zip(self, other, strict=True)))

    def take(self, rows: slice | Tensor) -> "CropContext":
        """Return the context of some of the crops."""
        return CropContext(*(column[rows] for column in self))


class DistantCamera(NamedTuple):
    """A camera that looks straight at each crop, from as far away as its focal length implies."""

    focal_length: float

    def translation(self, camera: Float[Tensor, "N 3"]) -> Float[Tensor, "N 3"]:
        """Return where weak-perspective cameras put the bodies, in metres."""
        return translation_from_camera(camera, self.focal_length)

    def project(self, points: Float[Tensor, "N P 3"], camera: Float[Tensor, "N 3"]) -> Float[Tensor, "N P 2"]:
        """Return the crop coordinates of points on the untranslated body, which are in metres."""
        return project_to_crop(points, camera, self.focal_length)


Pinhole = DistantCamera | CropContext
"""The camera in whose axes a regressor answers."""


def translation_from_camera(camera: Float[Tensor, "N 3"], focal_length: float) -> Float[Tensor, "N 3"]:
    """Return where a weak-perspective camera puts the body, in metres. This is SPIN's `pred_cam_t`."""
    scale, shift = camera.split([1, 2], dim=1)
    depth = 2 * focal_length / scale.clamp_min(MIN_SCALE)
    return torch.cat([shift, depth], dim=1)


def camera_from_translation(translation: Float[Tensor, "N 3"], focal_length: float) -> Float[Tensor, "N 3"]:
    """Return the weak-perspective camera that puts the body at a translation in metres."""
    shift, depth = translation.split([2, 1], dim=1)
    return torch.cat([2 * focal_length / depth, shift], dim=1)


def convert_camera(camera: Float[Tensor, "N 3"], source: CameraForm, target: CameraForm) -> Float[Tensor, "N 3"]:
    """Return the same camera in another form."""
    if source == target:
        return camera
    scale, shift = camera.split([1, 2], dim=1)
    # s (X + t) = s X + s t, so the two forms' shifts differ by the scale.
    factor = scale.clamp_min(MIN_SCALE)
    if target == "s(X+t)":
        factor = factor.reciprocal()
    return torch.cat([scale, shift * factor], dim=1)


def project_to_crop(
    points: Float[Tensor, "N P 3"], camera: Float[Tensor, "N 3"], focal_length: float
) -> Float[Tensor, "N P 2"]:
    """Return the crop coordinates of points on the untranslated body, which are in metres."""
    in_camera = points + translation_from_camera(camera, focal_length)[:, None]
    return 2 * focal_length * in_camera[..., :2] / in_camera[..., 2:]


def pinhole_intrinsics(focal: Float[Tensor, " N"], centre: Float[Tensor, "N 2"]) -> Float[Tensor, "N 3 3"]:
    """Return the intrinsic matrices for focal lengths and principal points in pixels."""
    diagonal = torch.stack([focal, focal, torch.ones_like(focal)], dim=1)
    intrinsics = torch.diag_embed(diagonal)
    intrinsics[:, :2, 2] = centre
    return intrinsics


def crop_intrinsics(boxes: Float[Tensor, "N 3"], focal_length: float) -> Float[Tensor, "N 3 3"]:
    """Return the intrinsics, in the images' pixels, of distant cameras that look straight at some boxes."""
    return pinhole_intrinsics(focal=focal_length * boxes[:, 2], centre=boxes[:, :2])


def project(points: Float[Tensor, "N P 3"], intrinsics: Float[Tensor, "N 3 3"]) -> Float[Tensor, "N P 2"]:
    """Return the pixels at which a pinhole camera sees points that are in its own axes."""
    at_unit_depth = points / points[..., 2:]
    return (at_unit_depth @ intrinsics.mT)[..., :2]


def to_crop_coordinates(keypoints: Float[Tensor, "N P C"], boxes: Float[Tensor, "N 3"]) -> Float[Tensor, "N P C"]:
    """Return keypoints with their pixels as crop coordinates. Further columns, such as a confidence, are kept."""
    centres, sides = boxes[:, None].split([2, 1], dim=2)
    coordinates = (keypoints[..., :2] - centres) * 2 / sides
    return torch.cat([coordinates, keypoints[..., 2:]], dim=2)


def look_at_rotations(centres: Float[Tensor, "N 2"], intrinsics: Float[Tensor, "N 3 3"]) -> Float[Tensor, "N 3 3"]:
    """Return the rotations from the axes of a camera that looks straight at some pixels to the real camera's axes.

    A regressor sees only a crop, so it predicts the root's rotation in the first of these.
    """
    at_unit_depth = _unproject(centres[:, None], intrinsics)[:, 0]
    x, y, z = normalize(pad(at_unit_depth, (0, 1), value=1.0), dim=1).unbind(dim=1)
    # The least rotation from the optical axis a to a ray r has the quaternion (a x r, 1 + a . r), up to its length.
    quaternions = torch.stack([-y, x, torch.zeros_like(x), 1 + z], dim=1)
    return roma.unitquat_to_rotmat(normalize(quaternions, dim=1))


def estimate_translation(
    points: Float[Tensor, "N P 3"],
    pixels: Float[Tensor, "N P 2"],
    weights: Float[Tensor, "N P"],
    intrinsics: Float[Tensor, "N 3 3"],
) -> Float[Tensor, "N 3"]:
    """Return the translation in metres that best brings points onto the rays through their pixels.

    It is the weighted linear least-squares solution that SPIN's function of this name finds, in closed form.
    """
    rays = _unproject(pixels, intrinsics)
    weights = weights / weights.sum(dim=1, keepdim=True).clamp_min(1e-12)
    weights = weights[..., None]
    # A translated point is on its ray if offset + t_xy - ray * t_z = 0.
    offsets = points[..., :2] - rays * points[..., 2:]
    mean_ray = (weights * rays).sum(dim=1)
    mean_offset = (weights * offsets).sum(dim=1)

    # That is a line fit of the offsets against the rays, with the slope t_z and the intercept -t_xy.
    centred_rays = rays - mean_ray[:, None]
    covariance = (weights * centred_rays * offsets).sum(dim=(1, 2))
    variance = (weights * centred_rays.square()).sum(dim=(1, 2))
    depth = (covariance / variance.clamp_min(1e-12))[:, None]
    return torch.cat([mean_ray * depth - mean_offset, depth], dim=1)


def _unproject(pixels: Float[Tensor, "N P 2"], intrinsics: Float[Tensor, "N 3 3"]) -> Float[Tensor, "N P 2"]:
    """Return the x and y, at a depth of one, of the rays through some pixels."""
    u, v = (pixels - intrinsics[:, None, :2, 2]).unbind(dim=2)
    # A rolled image of oblong pixels is skewed both ways. Elimination by hand never waits for the device.
    fx, skew_x, skew_y, fy = intrinsics[:, None, :2, :2].flatten(2).unbind(dim=2)
    y = (v - u * skew_y / fx) / (fy - skew_x * skew_y / fx)
    x = (u - y * skew_x) / fx
    return torch.stack([x, y], dim=2)
