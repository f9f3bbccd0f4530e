"""The `field` recipe: learning the velocity field from pairs of clean poses."""

from pathlib import Path
from typing import Literal

import numpy as np
import roma
import torch
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor
from torch.utils.data import Dataset

from cloaf.body.model import Body
from cloaf.body.per_device import without_autocast
from cloaf.body.rig import shaped
from cloaf.body.skeleton import SHARED_JOINTS, limbs_of_joints
from cloaf.collision.check import check
from cloaf.errors import InputError
from cloaf.flow.network import FieldSizes, Sampled, Scene, VelocityField, time_at
from cloaf.poses.motions import FPS, read_clips
from cloaf.settings import Settings, UserPath
from cloaf.training.settings import Recipe
from cloaf.training.task import Task


class Pairs(Settings):
    train: UserPath
    """A folder of motions in AMASS's layout."""
    seconds: PositiveFloat = 1.0
    """The two poses of a pair are at most this far apart."""
    shape_spread: NonNegativeFloat = 1.0
    limb_share: float = Field(default=0.5, ge=0, le=1)
    """The share of pairs that differ in some limbs only, as a repair's start and target do."""


class FieldRecipe(Recipe):
    recipe: Literal["field"]
    data: Pairs
    model: FieldSizes = FieldSizes()
    trajectory_steps: PositiveInt = 2
    trajectory_weight: NonNegativeFloat = 1.0
    points: PositiveInt = 1000
    """How many of the sample points each training step draws."""


class CleanPairs(Dataset):
    """Sample i is a start and a target (72,), both clean on the mean shape and near each other in one motion."""

    def __init__(self, body: Body, path: Path, seconds: float, seed: int) -> None:
        clips = [clip.poses for clip in read_clips(path)]
        self.reach, self.seed = round(seconds * FPS), seed
        poses = np.concatenate(clips)
        poses[:, :3] = 0
        times = np.arange(len(poses)) + np.repeat(np.arange(len(clips)), list(map(len, clips))) * (self.reach + 1)
        clean = check(body, torch.from_numpy(poses)).clean.numpy()
        self.poses, self.times = poses[clean], times[clean]
        self.firsts = np.flatnonzero(np.diff(self.times) <= self.reach)
        if not len(self.firsts):
            raise InputError(
                f"{path}: has no two clean poses within {seconds} s of each other; repair it with `cloaf fix` first"
            )

    def __getitem__(self, number: int) -> tuple[NDArray, NDArray]:
        rng = np.random.default_rng([self.seed, number])
        first = rng.choice(self.firsts)
        second = rng.integers(first + 1, np.searchsorted(self.times, self.times[first] + self.reach, "right"))
        start, target = self.poses[rng.permutation([first, second])]
        return start, target


class FieldTask(Task):
    network: VelocityField
    recipe: FieldRecipe

    def __init__(self, recipe: FieldRecipe, body: Body) -> None:
        pairs = CleanPairs(body, recipe.data.train, recipe.data.seconds, recipe.seed)
        super().__init__(recipe, VelocityField(body, recipe.model), pairs, recipe.header(recipe.model, body))
        self.body, self.limbs = body, limbs_of_joints(body.parents)[1:SHARED_JOINTS]

    def _scene(self, target: Tensor) -> tuple[Scene, Tensor, Tensor]:
        """Random shapes and free limbs, with the rest positions and skinning weights of some sample points."""
        network, count, data = self.network, len(target), self.recipe.data
        betas = data.shape_spread * torch.randn(count, min(10, self.body.num_betas), dtype=torch.float64)
        rest = np.stack([shaped(self.body, shape) for shape in betas.numpy()])
        drawn = torch.randperm(len(network.vertex_ids))[: self.recipe.points].numpy()
        limbs = torch.rand(count, 6) < 0.3
        limbs[torch.arange(count), torch.randint(1, 6, (count,))] = True
        free = limbs[:, self.limbs] | (torch.rand(count, 1) > data.limb_share)
        tables = rest[:, network.vertex_ids[drawn]], network.skin[drawn], rest[:, -self.body.num_joints :]
        points, weights, joints = (torch.from_numpy(table).to(target) for table in tables)
        return Scene(self.body.parents, joints, target, free.to(target)), points, weights

    def losses(self, batch: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
        """The paper's shortcut: the field is evaluated on the straight path, so all its steps run as one batch."""
        network, steps = self.network, self.recipe.trajectory_steps
        with without_autocast(batch[0]):
            start, target = map(self.body.joint_rotations, batch)
            scene, rest, weights = self._scene(target)
            first = roma.rotmat_to_rotvec(target.mT @ start)[:, 1:SHARED_JOINTS] * scene.free[..., None]
            count = len(first)
            many = Scene(scene.parents, *(part.repeat_interleave(steps, 0) for part in scene[1:]))
            sampled = Sampled.of(network, many, rest.repeat_interleave(steps, 0), weights)
            # One random time in each of the path's equal stretches.
            left = 1 - (torch.arange(steps) + torch.rand(count, steps)).to(first) / steps
            on_path = (first[:, None] * left[..., None, None]).flatten(0, 1)
            speeds = sampled.velocity(time_at(left.flatten()), on_path)
            speeds = speeds.unflatten(0, (count, steps)) / left.clamp_min(1e-4)[..., None, None]
            reached = first[:, None] + speeds.cumsum(1) / steps
            straight = first[:, None] * torch.linspace(1, 0, steps + 1).to(first)[1:, None, None]
            misses = sampled.points(reached.flatten(0, 1)) - sampled.points(straight.flatten(0, 1))
            # Relative to the way to go, since the field is scaled by it too, and its last millimetres matter most.
            way = sampled.points(first.repeat_interleave(steps, 0)) - sampled.goal
            way = way[::steps].square().sum(-1).mean(1, keepdim=True) + 1e-6
            errors = misses.square().sum(-1).mean(1).view(count, steps) / way
        return {"end_point": errors[:, -1].mean(), "trajectory": self.recipe.trajectory_weight * errors.mean()}
