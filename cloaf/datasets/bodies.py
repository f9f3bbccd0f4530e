"""An endless, numbered stream of poses and shapes, for networks that learn from bodies rather than images."""

import numpy as np
import torch
from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor
from torch.utils.data import Dataset

from cloaf.body.skeleton import mirrored
from cloaf.poses.motions import read_clips
from cloaf.settings import Settings, UserPath


class Motions(Settings):
    train: UserPath
    """A folder of motions in AMASS's layout."""
    val: UserPath | None = None
    every: PositiveInt = 1
    """Use only every n-th frame, at 30 frames a second."""
    shape_spread: NonNegativeFloat = 1.0
    """The deviation of the random betas."""
    pose_noise: NonNegativeFloat = 0.0
    """The largest deviation of the noise added to each joint's axes, in radians."""

    def frames(self, held_out: bool = False) -> np.ndarray:
        """Poses (N, 72) without root rotation."""
        path = self.val if held_out and self.val else self.train
        poses = np.concatenate([clip.poses[:: self.every] for clip in read_clips(path)])
        poses[:, :3] = 0
        return poses


class RandomBodies(Dataset):
    """Sample i is a pose (72,) and betas (10,), and depends only on i and the seed."""

    def __init__(self, settings: Motions, seed: int, held_out: bool = False) -> None:
        self.poses, self.settings, self.seed = settings.frames(held_out), settings, seed
        self.noise = 0 if held_out else settings.pose_noise

    def __getitem__(self, number: int) -> tuple[Tensor, Tensor]:
        rng = np.random.default_rng([self.seed, number])
        pose = self.poses[rng.integers(len(self.poses))].copy()
        pose[3:] += rng.normal(0, self.noise * rng.random(), 69)
        betas = rng.normal(0, self.settings.shape_spread, 10).clip(-3, 3).astype(np.float32)
        return torch.from_numpy(mirrored(pose) if rng.random() < 0.5 else pose), torch.from_numpy(betas)

    def first(self, count: int) -> tuple[Tensor, Tensor]:
        poses, betas = zip(*(self[number] for number in range(count)), strict=True)
        return torch.stack(poses), torch.stack(betas)
