"""The weak-perspective camera, as the distant pinhole camera that SPIN, EFT and HMR2.0 take it for."""

import roma
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize, pad


def translation(camera: Float[Tensor, "N 3"], focal_length: float) -> Float[Tensor, "N 3"]:
    """Where a weak-perspective camera puts the body, in metres. `focal_length` is in crop sides."""
    return torch.cat([camera[:, 1:], 2 * focal_length / camera[:, :1].clamp_min(1e-3)], 1)


def project_to_crop(
    points: Float[Tensor, "N P 3"], camera: Float[Tensor, "N 3"], focal_length: float
) -> Float[Tensor, "N P 2"]:
    """Points of the untranslated body, in crop coordinates."""
    placed = points + translation(camera, focal_length)[:, None]
    return 2 * focal_length * placed[..., :2] / placed[..., 2:]


def pinhole(focal: Float[Tensor, " N"], centre: Float[Tensor, "N 2"]) -> Float[Tensor, "N 3 3"]:
    """Intrinsic matrices from focal lengths and principal points, in pixels."""
    intrinsics = torch.diag_embed(torch.stack([focal, focal, torch.ones_like(focal)], 1))
    intrinsics[:, :2, 2] = centre
    return intrinsics


def project(points: Float[Tensor, "N P 3"], intrinsics: Float[Tensor, "N 3 3"]) -> Float[Tensor, "N P 2"]:
    """Points in camera space, in pixels."""
    return ((points / points[..., 2:]) @ intrinsics.mT)[..., :2]


def towards(centres: Float[Tensor, "N 2"], intrinsics: Float[Tensor, "N 3 3"]) -> Float[Tensor, "N 3 3"]:
    """The rotations from the axes of a camera that looks straight at these pixels to the real camera's."""
    rays = normalize(pad((centres - intrinsics[:, :2, 2]) / intrinsics[:, :1, 0], (0, 1), value=1.0), dim=1)
    halfway = torch.stack([-rays[:, 1], rays[:, 0], torch.zeros_like(rays[:, 0]), 1 + rays[:, 2]], 1)
    return roma.unitquat_to_rotmat(normalize(halfway, dim=1))


def placed(
    points: Float[Tensor, "N P 3"],
    pixels: Float[Tensor, "N P 2"],
    weights: Float[Tensor, "N P"],
    intrinsics: Float[Tensor, "N 3 3"],
) -> Float[Tensor, "N 3"]:
    """The translation that best brings points onto the rays through their pixels, by linear least squares."""
    rays = (pixels - intrinsics[:, None, :2, 2]) / intrinsics[:, None, :1, 0]
    shares = (weights / weights.sum(1, keepdim=True).clamp_min(1e-12))[..., None]
    misses = points[..., :2] - rays * points[..., 2:]
    ray, miss = (shares * rays).sum(1), (shares * misses).sum(1)
    spread = rays - ray[:, None]
    depth = (shares * spread * misses).sum((1, 2)) / (shares * spread.square()).sum((1, 2)).clamp_min(1e-12)
    return torch.cat([ray * depth[:, None] - miss, depth[:, None]], 1)


def crop_cameras(boxes: Float[Tensor, "N 3"], focal_length: float) -> Float[Tensor, "N 3 3"]:
    """The distant cameras that look straight at square crops (centre x, y, side), in the images' pixels."""
    return pinhole(focal_length * boxes[:, 2], boxes[:, :2])


def in_crops(keypoints: Float[Tensor, "N P C"], boxes: Float[Tensor, "N 3"]) -> Float[Tensor, "N P C"]:
    """Pixels as crop coordinates. Columns past the second stay."""
    return torch.cat([(keypoints[..., :2] - boxes[:, None, :2]) * 2 / boxes[:, None, 2:], keypoints[..., 2:]], 2)
