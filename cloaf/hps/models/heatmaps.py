"""Between heat maps and crop coordinates. A heat map's cells tile the crop, which runs from -1 to 1."""

import torch
from jaxtyping import Float
from torch import Tensor

MIN_EXPONENT = -20
"""A Gaussian is cut off here, since its tail would reach denormal numbers, which slow a CPU."""


def cell_centres(size: int, like: Tensor) -> Float[Tensor, " S"]:
    """Return the crop coordinates of a heat map's rows, or of its columns, on a tensor's device and in its dtype."""
    cells = torch.arange(size, device=like.device, dtype=like.dtype)
    return (cells + 0.5) * 2 / size - 1


def soft_argmax(heatmaps: Float[Tensor, "N K H W"]) -> Float[Tensor, "N K 2"]:
    """Return the mean of each distribution, in crop coordinates. This is integral regression (Sun et al., 2018)."""
    height, width = heatmaps.shape[2:]
    x = heatmaps.sum(dim=2) @ cell_centres(width, heatmaps)
    y = heatmaps.sum(dim=3) @ cell_centres(height, heatmaps)
    return torch.stack([x, y], dim=2)


def gaussian(distances: Tensor, sigma: float) -> Tensor:
    """Return the Gaussian that is one at a distance of zero, for distances of any shape."""
    exponents = -(distances / sigma).square() / 2
    return exponents.clamp_min(MIN_EXPONENT).exp()


def gaussian_heatmaps(points: Float[Tensor, "N K 2"], size: int, sigma: float) -> Float[Tensor, "N K S S"]:
    """Return a square map for each point, with a Gaussian of height one there. All lengths are in crop coordinates."""
    # A Gaussian is separable, so each map is the outer product of a column and a row.
    along_x, along_y = gaussian(cell_centres(size, points) - points[..., None], sigma).unbind(dim=2)
    return along_y[:, :, :, None] * along_x[:, :, None, :]
