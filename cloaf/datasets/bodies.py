"""An endless, numbered stream of poses and shapes, for networks that learn from bodies and not from images."""

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor
from torch.utils.data import Dataset

from cloaf.body.skeleton import mirror_poses
from cloaf.poses.motions import read_clips
from cloaf.settings import Settings, UserPath

MAX_BETA = 3


class MotionSettings(Settings):
    """The motions that poses are drawn from, and how those are varied."""

    train: UserPath
    """A folder of motions in AMASS's layout."""
    val: UserPath | None = None
    every: PositiveInt = 1
    """Use only every n-th frame, at 30 frames a second."""
    shape_spread: NonNegativeFloat = 1.0
    """The deviation of the random betas."""
    pose_noise: NonNegativeFloat = 0.0
    """The largest deviation of the noise added to each joint's axes, in radians."""

    def frames(self, held_out: bool = False) -> NDArray[np.float32]:
        """Return the poses (N, 72) without their root rotations. The `held_out` ones are those of `val`, if any."""
        path = self.val if held_out and self.val else self.train
        poses = np.concatenate([clip.poses[:: self.every] for clip in read_clips(path)])
        poses[:, :3] = 0
        return poses


class RandomBodies(Dataset):
    """Sample i is a pose (72,) and betas (10,), and depends only on i and the seed. Held-out poses get no noise."""

    def __init__(self, settings: MotionSettings, seed: int, held_out: bool = False) -> None:
        self.poses = settings.frames(held_out)
        self.pose_noise = 0.0 if held_out else settings.pose_noise
        self.shape_spread = settings.shape_spread
        self.seed = seed

    def __getitem__(self, number: int) -> tuple[Tensor, Tensor]:
        rng = np.random.default_rng([self.seed, number])
        pose = self.poses[rng.integers(len(self.poses))].copy()
        deviation = self.pose_noise * rng.random()
        pose[3:] += rng.normal(0, deviation, len(pose) - 3)
        betas = rng.normal(0, self.shape_spread, 10).clip(-MAX_BETA, MAX_BETA)
        if rng.random() < 0.5:
            pose = mirror_poses(pose)
        return torch.from_numpy(pose), torch.from_numpy(betas.astype(np.float32))

    def first(self, count: int) -> tuple[Tensor, Tensor]:
        """Return the first `count` samples as one batch of poses (count, 72) and betas (count, 10)."""
        poses, betas = zip(*(self[number] for number in range(count)), strict=True)
        return torch.stack(poses), torch.stack(betas)
