"""The weak-perspective camera, as the distant pinhole camera that SPIN, EFT and HMR2.0 take it for."""

import torch
from jaxtyping import Float
from torch import Tensor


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
