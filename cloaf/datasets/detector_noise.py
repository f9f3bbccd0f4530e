"""A model of a keypoint detector's errors, which turns exact keypoints into ones like those found in a photo.

Positions and depths are in crop coordinates. Each keypoint first gets a sigma, the deviation of its 2D error. Its
position, its confidence and its depth then all suffer by that sigma.
"""

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import normalize

from cloaf.body.skeleton import FACE_KEYPOINTS, HIP_KEYPOINTS, MIRRORED_KEYPOINTS

HIT_RADIUS = 0.1
"""In crop coordinates. A keypoint's confidence is the expected value of exp(-(error / this)^2 / 2)."""
PARENT_KEYPOINTS = {7: 5, 8: 6, 9: 7, 10: 8, 13: 11, 14: 12, 15: 13, 16: 14}
"""From each elbow, wrist, knee and ankle to the keypoint above it in its limb. Parents come before their children."""

MIN_SIGMA = 0.016
MAX_SIGMA = 0.35
OUT_OF_VIEW_SIGMA = 0.3
SWAP_PROBABILITY = 0.25
"""That an uncertain keypoint is mistaken for its twin on the other side."""
BOTTOM_MARGIN = 0.15
"""A keypoint that is out of view is found no further than this below the lowest one in view."""
TILT_DEVIATION = 0.2
"""Of the slope of the depth's error across the crop."""

# A limb on the far side of someone in profile is often hidden behind them.
LIMBS = {5: [7, 9], 6: [8, 10], 11: [13, 15], 12: [14, 16]}
"""From each shoulder and hip to the two keypoints that hang from it."""
HIDING_RATES = {5: 0.6, 6: 0.6, 11: 0.24, 12: 0.24}
"""The probability that each limb is hidden, if it is straight behind its twin."""
FRONTAL_HIDING = 0.08
"""The share of that probability which other things add from any side."""
HIDDEN_SIGMA_RANGE = (0.04, 0.15)
HIDDEN_SIGMA_FACTORS = torch.tensor([[1.0], [1.3]])
INVENTED_PROBABILITY = 0.4
"""That a hidden limb is found part of the way to where some other person has it."""
ON_TWIN_PROBABILITY = 0.4
"""That any other hidden limb is found on its twin."""


def random_mask(probability: float, *shape: int) -> Tensor:
    """Return a mask in which each entry is True with this probability."""
    return torch.rand(shape) < probability


def simulate_detections(
    keypoints: Float[Tensor, "N 17 3"], is_in_view: Bool[Tensor, "N 17"]
) -> Float[Tensor, "N 17 4"]:
    """Return x, y, depth and confidence as a detector would give them, from the true x, y and depth."""
    sigmas = _draw_sigmas(is_in_view)
    positions, sigmas = _hide_far_limbs(keypoints, sigmas)
    positions = _draw_positions(positions, sigmas, is_in_view)
    confidences = _draw_confidences(sigmas)
    depths = _draw_depths(keypoints[..., 2:], positions, sigmas, is_in_view)
    return torch.cat([positions.clamp(-1, 1), depths, confidences], dim=2)


def _draw_sigmas(is_in_view: Bool[Tensor, "N 17"]) -> Float[Tensor, "N 17 1"]:
    """Return each keypoint's sigma. In a difficult image they are all larger, and they also differ more."""
    count = len(is_in_view)
    difficulty = torch.randn(count, 1, 1).abs()
    keypoint_difficulty = torch.randn(count, 17, 1).abs()
    log_growth = 0.45 * difficulty + (0.4 + 0.3 * difficulty) * keypoint_difficulty
    sigmas = (MIN_SIGMA * log_growth.exp()).clamp_max(MAX_SIGMA)
    return torch.where(is_in_view[..., None], sigmas, OUT_OF_VIEW_SIGMA)


def _hide_far_limbs(
    keypoints: Float[Tensor, "N 17 3"], sigmas: Float[Tensor, "N 17 1"]
) -> tuple[Float[Tensor, "N 17 2"], Float[Tensor, "N 17 1"]]:
    """Return where a detector takes the keypoints to be, and their sigmas, once the body hides some of its limbs."""
    count = len(keypoints)
    true_positions = keypoints[..., :2]
    positions = true_positions.clone()
    sigmas = sigmas.clone()
    for root, limb in LIMBS.items():
        from_twin = normalize(keypoints[:, root] - keypoints[:, MIRRORED_KEYPOINTS[root]], dim=1)
        farness = from_twin[:, 2, None, None].clamp_min(0).square()
        is_hidden = torch.rand(count, 1, 1) < HIDING_RATES[root] * (farness + FRONTAL_HIDING)

        least, most = HIDDEN_SIGMA_RANGE
        hidden_sigmas = least * (most / least) ** torch.rand(count, 1, 1) * HIDDEN_SIGMA_FACTORS
        sigmas[:, limb] = sigmas[:, limb].maximum(is_hidden * hidden_sigmas)

        # The whole limb goes astray as one, and so still looks like a limb.
        own = true_positions[:, limb]
        anchor = true_positions[:, root, None]
        invented = torch.lerp(own, anchor + (own - anchor).roll(1, dims=0), torch.rand(count, 1, 1))
        twin = true_positions[:, MIRRORED_KEYPOINTS][:, limb]
        mistaken = torch.where(random_mask(ON_TWIN_PROBABILITY, count, 1, 1), twin, own)
        mistaken = torch.where(random_mask(INVENTED_PROBABILITY, count, 1, 1), invented, mistaken)
        positions[:, limb] = torch.where(is_hidden, mistaken, own)
    return positions, sigmas


def _draw_positions(
    true_positions: Float[Tensor, "N 17 2"], sigmas: Float[Tensor, "N 17 1"], is_in_view: Bool[Tensor, "N 17"]
) -> Float[Tensor, "N 17 2"]:
    """Return where each keypoint is detected."""
    count = len(true_positions)
    errors = sigmas * torch.randn(count, 17, 2)
    # A face errs as a whole, so its keypoints share the nose's error and keep little of their own.
    errors[:, FACE_KEYPOINTS] = 0.4 * errors[:, FACE_KEYPOINTS] + errors[:, :1]

    is_swapped = random_mask(SWAP_PROBABILITY, count, 17, 1) & (sigmas > HIT_RADIUS)
    positions = torch.where(is_swapped, true_positions[:, MIRRORED_KEYPOINTS], true_positions) + errors

    # A detector finds every keypoint somewhere in the picture, even one that lies below its edge.
    lowest_in_view = true_positions[..., 1].where(is_in_view, -1).amax(dim=1, keepdim=True)
    y_in_picture = positions[..., 1].minimum(lowest_in_view + BOTTOM_MARGIN) - errors[..., 1].abs()
    positions[..., 1] = torch.where(is_in_view, positions[..., 1], y_in_picture)
    return positions


def _draw_confidences(sigmas: Float[Tensor, "N 17 1"]) -> Float[Tensor, "N 17 1"]:
    """Return each keypoint's confidence, from 0 to 1."""
    count = len(sigmas)
    # The detector knows its own sigma only roughly, and overrates it.
    believed_sigmas = 1.3 * sigmas * (0.3 * torch.randn(count, 17, 1)).exp()
    # This is the expected value in the definition of HIT_RADIUS, for a Gaussian error in two dimensions.
    confidences = 1 / (1 + (believed_sigmas / HIT_RADIUS).square())
    confidences[:, FACE_KEYPOINTS] *= 0.4 + 0.7 * torch.rand(count, 1, 1)  # The whole face's rise and fall together.
    return confidences.clamp_max(1)


def _draw_depths(
    true_depths: Float[Tensor, "N 17 1"],
    positions: Float[Tensor, "N 17 2"],
    sigmas: Float[Tensor, "N 17 1"],
    is_in_view: Bool[Tensor, "N 17"],
) -> Float[Tensor, "N 17 1"]:
    """Return each keypoint's depth from the hips, which one image gives poorly. The face has none."""
    count = len(true_depths)
    errors = (0.05 + 0.4 * sigmas) * torch.randn(count, 17, 1)
    errors = errors * (0.8 + 0.8 * torch.rand(count, 1, 1))  # Some images give depth worse than others.
    # The errors add up along a limb.
    for keypoint, parent in PARENT_KEYPOINTS.items():
        errors[:, keypoint] += errors[:, parent]

    # The person as a whole seems tilted, and flatter than they are.
    tilt = TILT_DEVIATION * (positions * torch.randn(count, 1, 2)).sum(dim=2, keepdim=True)
    flattening = 0.2 + 0.8 * torch.rand(count, 1, 1)
    depths = true_depths * flattening * is_in_view[..., None] + errors + tilt

    depths = depths - depths[:, HIP_KEYPOINTS].mean(dim=1, keepdim=True)
    depths[:, FACE_KEYPOINTS] = 0
    return depths
