"""The `field` recipe: learning CLOAF's velocity field from pairs of clean poses (section 3).

A pose on the way is held as its *offsets* from the target: a rotation vector for each of the 21 body joints. So the
paper's linear interpolation from the start to the target scales the start's offsets by the time left.
"""

from pathlib import Path
from typing import Literal

import numpy as np
import roma
import torch
from jaxtyping import Bool, Float
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor
from torch.utils.data import Dataset

from cloaf.body.model import Body
from cloaf.body.per_device import without_autocast
from cloaf.body.rig import rest_shape
from cloaf.body.skeleton import LIMB_NAMES, SHARED_JOINTS, limbs_of_joints
from cloaf.collision.check import check
from cloaf.errors import InputError
from cloaf.flow.network import FieldSizes, FieldTarget, VelocityField
from cloaf.flow.projected_field import ProjectedField, time_at
from cloaf.poses.motions import FPS, read_clips
from cloaf.settings import Settings, UserPath
from cloaf.training.settings import Recipe
from cloaf.training.task import Task

MAX_BETAS = 10
FREE_LIMB_PROBABILITY = 0.3
"""In a pair that differs in some limbs only, one always does, and each of the others with this probability."""
MIN_TIME_LEFT = 1e-4
MIN_SQUARED_DISTANCE_M2 = 1e-6


class Pairs(Settings):
    """The `data` section of the field's config."""

    train: UserPath
    """A folder of motions in AMASS's layout."""
    seconds: PositiveFloat = 1.0
    """The two poses of a pair are at most this far apart."""
    shape_spread: NonNegativeFloat = 1.0
    """The standard deviation of the random betas."""
    limb_share: float = Field(default=0.5, ge=0, le=1)
    """The share of pairs that differ in some limbs only, as a repair's start and target do."""


class FieldRecipe(Recipe):
    """The config of the velocity field's training."""

    recipe: Literal["field"]
    data: Pairs
    model: FieldSizes = FieldSizes()
    trajectory_steps: PositiveInt = 2
    """The number of steps in the integration, which is M in equation 9."""
    trajectory_weight: NonNegativeFloat = 1.0
    points: PositiveInt = 1000
    """How many of the sample points each training step draws."""


class CleanPairs(Dataset):
    """Sample i is a start and a target (72,), both clean on the mean shape and near each other in one motion."""

    def __init__(self, body: Body, path: Path, seconds: float, seed: int) -> None:
        self.seed = seed
        self.max_gap = round(seconds * FPS)
        clips = [clip.poses for clip in read_clips(path)]
        poses = np.concatenate(clips)
        poses[:, :3] = 0
        # The clips lie on one timeline, too far apart for a pair to span two of them.
        clip_ids = np.repeat(np.arange(len(clips)), [len(clip) for clip in clips])
        frames = np.arange(len(poses)) + clip_ids * (self.max_gap + 1)

        is_clean = check(body, torch.from_numpy(poses)).clean.numpy()
        self.poses = poses[is_clean]
        self.frames = frames[is_clean]
        self.rows_with_a_partner = np.flatnonzero(np.diff(self.frames) <= self.max_gap)
        if not len(self.rows_with_a_partner):
            raise InputError(
                f"{path}: has no two clean poses within {seconds} s of each other; repair it with `cloaf fix` first"
            )

    def __getitem__(self, number: int) -> tuple[NDArray, NDArray]:
        rng = np.random.default_rng([self.seed, number])
        earlier = rng.choice(self.rows_with_a_partner)
        first_out_of_reach = np.searchsorted(self.frames, self.frames[earlier] + self.max_gap, side="right")
        later = rng.integers(earlier + 1, first_out_of_reach)
        start, target = self.poses[rng.permutation([earlier, later])]  # Half of the pairs run backwards in time.
        return start, target


class FieldTask(Task):
    """Trains the field so that its ODE (equation 6) carries each start straight to its target."""

    network: VelocityField
    recipe: FieldRecipe

    def __init__(self, recipe: FieldRecipe, body: Body) -> None:
        pairs = CleanPairs(body, recipe.data.train, recipe.data.seconds, recipe.seed)
        network = VelocityField(body, recipe.model)
        super().__init__(recipe, network, pairs, recipe.weights_header(recipe.model, body))
        self.body = body
        self.limb_of_joint = limbs_of_joints(body.parents)[1:SHARED_JOINTS]

    def losses(self, batch: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
        """Return the loss at the end point (equation 7) and along the trajectory (equation 9), for poses (N, 72)."""
        start_poses, target_poses = batch
        with without_autocast(start_poses):
            start = self.body.joint_rotations(start_poses)
            target = self.body.joint_rotations(target_poses)
            rest_joints, rest_points, skinning_weights = self._random_shapes(target)
            free = self._random_free_joints(len(target)).to(target)
            # A joint that is not free starts at its target.
            start_offsets = roma.rotmat_to_rotvec(target.mT @ start)[:, 1:SHARED_JOINTS] * free[..., None]

            targets = FieldTarget(
                self.body.parents, self._per_step(rest_joints), self._per_step(target), self._per_step(free)
            )
            field = ProjectedField.of(self.network, targets, self._per_step(rest_points), skinning_weights)
            trajectory = self._integrate(field, start_offsets)
            errors = self._relative_errors(field, start_offsets, trajectory)
        return {"end_point": errors[:, -1].mean(), "trajectory": self.recipe.trajectory_weight * errors.mean()}

    def _integrate(self, field: ProjectedField, start_offsets: Float[Tensor, "N 21 3"]) -> Float[Tensor, "N M 21 3"]:
        """Return the offsets in radians after each of M equal steps.

        As in the paper, the field is evaluated on the linear interpolation, and not where the last step ended. So no
        step waits for another, and all of them run as one batch.
        """
        num_pairs = len(start_offsets)
        num_steps = self.recipe.trajectory_steps
        # Each step looks at the field at a random time within it.
        times = (torch.arange(num_steps) + torch.rand(num_pairs, num_steps)).to(start_offsets) / num_steps
        time_left = 1 - times
        interpolated = start_offsets[:, None] * time_left[..., None, None]
        velocities = field.velocity(time_at(time_left.flatten()), interpolated.flatten(0, 1))
        # Those are per unit of s = -log(time left), and ds/dt is one over the time left.
        velocities = velocities.view_as(interpolated) / time_left.clamp_min(MIN_TIME_LEFT)[..., None, None]
        return start_offsets[:, None] + velocities.cumsum(dim=1) / num_steps

    def _relative_errors(
        self, field: ProjectedField, start_offsets: Float[Tensor, "N 21 3"], trajectory: Float[Tensor, "N M 21 3"]
    ) -> Float[Tensor, "N M"]:
        """Return the points' mean squared distance from the linear interpolation after each step, as a ratio."""
        num_pairs, num_steps = trajectory.shape[:2]
        time_left = torch.linspace(1, 0, num_steps + 1).to(start_offsets)[1:]
        interpolated = start_offsets[:, None] * time_left[:, None, None]
        residuals = field.points(trajectory.flatten(0, 1)) - field.points(interpolated.flatten(0, 1))
        squared_errors = residuals.square().sum(dim=-1).mean(dim=1).view(num_pairs, num_steps)

        # The paper's losses are absolute. These are relative to the distance from the start to the target, since the
        # field is scaled by that too, and its last millimetres matter most.
        start_to_target = field.points(self._per_step(start_offsets)) - field.target_points
        squared_distances = start_to_target[::num_steps].square().sum(dim=-1).mean(dim=1, keepdim=True)
        return squared_errors / (squared_distances + MIN_SQUARED_DISTANCE_M2)

    def _per_step(self, rows: Tensor) -> Tensor:
        """Return each pair's row once for each of its steps, (N M, ...)."""
        return rows.repeat_interleave(self.recipe.trajectory_steps, dim=0)

    def _random_shapes(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return random bodies at rest, one for each row of a tensor, on its device and in its dtype.

        They are given as their joints (N, J, 3) and some of the field's sample points (N, S, 3), in metres, and those
        points' skinning weights (S, J).
        """
        num_betas = min(MAX_BETAS, self.body.num_betas)
        betas = self.recipe.data.shape_spread * torch.randn(len(like), num_betas, dtype=torch.float64)
        vertices_and_joints = np.stack([rest_shape(self.body, shape) for shape in betas.numpy()])
        point_ids = torch.randperm(len(self.network.vertex_ids))[: self.recipe.points].numpy()

        joints = torch.from_numpy(vertices_and_joints[:, -self.body.num_joints :])
        points = torch.from_numpy(vertices_and_joints[:, self.network.vertex_ids[point_ids]])
        skinning_weights = torch.from_numpy(self.network.skinning_weights[point_ids])
        return joints.to(like), points.to(like), skinning_weights.to(like)

    def _random_free_joints(self, num_pairs: int) -> Bool[Tensor, "N 21"]:
        """Return which body joints may turn in each pair: all of them, or those of some limbs."""
        is_limb_free = torch.rand(num_pairs, len(LIMB_NAMES)) < FREE_LIMB_PROBABILITY
        one_limb = torch.randint(1, len(LIMB_NAMES), (num_pairs,))  # The torso is limb 0.
        is_limb_free[torch.arange(num_pairs), one_limb] = True
        is_whole_body_free = torch.rand(num_pairs, 1) > self.recipe.data.limb_share
        return is_limb_free[:, self.limb_of_joint] | is_whole_body_free
