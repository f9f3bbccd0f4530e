"""Keypoints of known poses through random cameras, with a detector's errors. They teach depth without any image."""

import numpy as np
import roma
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skeleton import LIMB_KEYPOINTS, MIRRORED_KEYPOINTS, SHARED_JOINTS, limbs_of_joints, mirrored
from cloaf.datasets.crops import Sample
from cloaf.datasets.motions import sample_clips
from cloaf.datasets.records import BOX_MARGIN
from cloaf.poses.motions import read_clips
from cloaf.settings import Settings, UserPath

HIT_RADIUS = 0.1
"""In crop coordinates. A keypoint's confidence is the expected value of exp(-(error / this)^2 / 2)."""
_HANGS_FROM = {7: 5, 8: 6, 9: 7, 10: 8, 13: 11, 14: 12, 15: 13, 16: 14}


class Projection(Settings):
    path: UserPath | None = None
    """A folder of motions in AMASS's layout. Without one, poses are drawn from the shipped pose model."""
    count: PositiveInt = 192
    """How many join each batch of images."""
    weight: PositiveFloat = 1.0
    """Of their supervised loss, against the images'."""
    labelled_share: float = Field(default=0.5, ge=0, le=1)
    """The share that are poses labelled in the training photos, if there are any, and not frames of the motions."""
    pose_noise: float = Field(default=0.08, ge=0, le=1)
    """The mean deviation of what is added to each joint's axes, in radians."""


def _chance(share: float, *shape: int) -> Tensor:
    return torch.rand(shape) < share


def _varied(poses: NDArray) -> NDArray:
    """Frames of a motion, evenly spaced along its path and not in time, so that standing still counts little."""
    travelled = np.r_[0, np.linalg.norm(np.diff(poses[:, 3:], axis=0), axis=1).cumsum()]
    return poses[np.unique(travelled // 0.3, return_index=True)[1]]


class Projections:
    """Draws on the CPU from torch's generator, which a run seeds anew for each batch."""

    def __init__(self, settings: Projection, body: Body, labelled: Float[NDArray, "N 72"], focal_length: float) -> None:
        """`labelled` poses have their root in camera axes."""
        clips = read_clips(settings.path) if settings.path else sample_clips(1000, 30, np.random.default_rng(0))
        captured = np.concatenate([_varied(clip.poses) for clip in clips])
        banks = [
            torch.from_numpy(np.r_[poses, mirrored(poses)]).unflatten(1, (24, 3)) for poses in (captured, labelled)
        ]
        banks[0][:, 0] = roma.rotvec_composition([torch.tensor([[np.pi, 0, 0]]), banks[0][:, 0]])
        shares = 1 - settings.labelled_share + 1e-9, settings.labelled_share
        self.odds = torch.cat(
            [torch.ones(len(bank)) * share / len(bank) for bank, share in zip(banks, shares, strict=True)]
        )
        self.bank, self.settings, self.body, self.focal_length = torch.cat(banks), settings, body, focal_length
        self.limbs = torch.from_numpy(np.pad(limbs_of_joints(body.parents)[:SHARED_JOINTS], (0, 2)))

    def _poses(self, count: int) -> Float[Tensor, "N 72"]:
        own, other = self.bank[torch.multinomial(self.odds, 2 * count, replacement=True)].chunk(2)
        arms = _chance(0.2, count, 1) | _chance(0.1, count, 2)
        borrowed = torch.cat([torch.zeros(count, 1, dtype=torch.bool), _chance(0.08, count, 3), arms], 1)
        poses = torch.where(borrowed[:, self.limbs, None], other, own)
        noise = 2 * self.settings.pose_noise * torch.rand(count, 1, 1) * torch.randn(count, SHARED_JOINTS - 1, 3)
        poses[:, 1:SHARED_JOINTS] += noise
        roll = torch.randn(count) * torch.where(_chance(0.15, count), 1.5, 0.15)
        camera = roma.euler_to_rotvec("yxz", [2 * np.pi * torch.rand(count), 0.1 + 0.25 * torch.randn(count), roll])
        poses[:, 0] = roma.rotvec_composition([camera, poses[:, 0]])
        return poses.flatten(1)

    def _framed(self, points: Tensor) -> tuple[Float[Tensor, "N 17 3"], Tensor]:
        """Points in a crop round all of the person or their upper part, depth included, and which are in view."""
        count = len(points)
        top, bottom = points[..., 1].amin(1, keepdim=True), points[..., 1].amax(1, keepdim=True)
        edge = torch.where(_chance(0.2, count, 1), torch.lerp(top, bottom, 0.25 + 0.65 * torch.rand(count, 1)), bottom)
        shown = points[..., 1] <= edge + 1e-6
        low = points.where(shown[..., None], torch.inf).amin(1)
        high = points.where(shown[..., None], -torch.inf).amax(1)
        high[:, 1:2] = edge
        side = BOX_MARGIN * ((high - low)[:, :2].amax(1) + 0.3 * torch.rand(count)).clamp_min(0.6)
        side = (side * (0.08 * torch.randn(count)).exp())[:, None, None]
        about = (points - (low + high)[:, None] / 2) / side + 0.025 * torch.randn(count, 1, 3)
        distance = self.focal_length * (0.3 * torch.randn(count, 1, 1)).clamp_min(-0.5).exp()
        flat = 2 * about[..., :2] / (1 + about[..., 2:] / distance).clamp_min(0.3)
        return torch.cat([flat, 2 * (about[..., 2:] - about[:, 11:13, 2:].mean(1, keepdim=True))], 2), shown

    def draw(self) -> tuple[Float[Tensor, "N 17 4"], Sample]:
        """Keypoints as a `Detection` has them, and their labels. The samples' images are empty."""
        count = self.settings.count
        poses, betas = self._poses(count), 0.8 * torch.randn(count, 10)
        true, shown = self._framed(self.body.keypoints(poses, betas))
        labels = torch.cat([true[..., :2], shown[..., None].float()], 2)
        images, known = torch.zeros(count, 3, 0, 0, dtype=torch.uint8), torch.ones(count, dtype=torch.bool)
        return _detected(true, shown), Sample(images, labels, torch.zeros(count, 17, 4), poses, betas, known, known)


def _detected(true: Float[Tensor, "N 17 3"], shown: Tensor) -> Float[Tensor, "N 17 4"]:
    count = len(true)
    hardness = torch.randn(count, 1, 1).abs()
    spread = 0.016 * (0.45 * hardness + (0.4 + 0.3 * hardness) * torch.randn(count, 17, 1).abs()).exp()
    spread = torch.where(shown[..., None], spread.clamp_max(0.35), 0.3)
    errors = spread * torch.randn(count, 17, 2)
    errors[:, : LIMB_KEYPOINTS.start] = 0.4 * errors[:, : LIMB_KEYPOINTS.start] + errors[:, :1]  # a face errs as one
    # Limbs are unsure where they are mistaken for their twins; those out of view are found somewhere in view.
    swapped = _chance(0.25, count, 17, 1) & (spread > HIT_RADIUS)
    flat = torch.where(swapped, true[:, MIRRORED_KEYPOINTS, :2], true[..., :2]) + errors
    lowest = true[..., 1].where(shown, -1).amax(1, keepdim=True) + 0.15
    flat[..., 1] = torch.where(shown, flat[..., 1], flat[..., 1].minimum(lowest) - errors[..., 1].abs())
    sure = 1 / (1 + (1.3 * spread * (0.3 * torch.randn(count, 17, 1)).exp() / HIT_RADIUS).square())
    sure[:, : LIMB_KEYPOINTS.start] *= 0.4 + 0.7 * torch.rand(count, 1, 1)
    # One image gives depth poorly: it is underestimated, tilted as a whole, and its errors add up along a limb.
    slips = (0.05 + 0.4 * spread) * torch.randn(count, 17, 1) * (0.8 + 0.8 * torch.rand(count, 1, 1))
    for lower, upper in _HANGS_FROM.items():
        slips[:, lower] += slips[:, upper]
    tilt = 0.2 * (flat * torch.randn(count, 1, 2)).sum(2, keepdim=True)
    depth = true[..., 2:] * (0.2 + 0.8 * torch.rand(count, 1, 1)) * shown[..., None] + slips + tilt
    depth = depth - depth[:, 11:13].mean(1, keepdim=True)
    depth[:, : LIMB_KEYPOINTS.start] = 0
    return torch.cat([flat.clamp(-1, 1), depth, sure.clamp_max(1)], 2)
