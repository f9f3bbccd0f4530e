"""The `prior` recipe: Pose-NDF learns from noisy poses and their distances to the data, from far to near.

The *known* poses are the training data, which stand for the paper's manifold of plausible poses. Poses are the unit
quaternions of the 21 body joints, in RoMa's order x, y, z, w.
"""

import sys
from typing import Literal

import numpy as np
import roma
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor, nn

from cloaf.body.model import Body
from cloaf.body.per_device import without_autocast
from cloaf.body.skeleton import SHARED_JOINTS, SMPL_PARENTS, limbs_of_joints, mirror_poses
from cloaf.datasets.bodies import MotionSettings
from cloaf.datasets.kinds.eft import read_eft
from cloaf.errors import InputError
from cloaf.occupancy.layers import spatial_gradient
from cloaf.prior.mistakes import bend_backwards, flip_in_depth, twist_bone
from cloaf.prior.network import JOINTS, PoseNDF, PriorSizes, body_quaternions
from cloaf.repair.untangle import untangle
from cloaf.settings import UserPath
from cloaf.training.settings import Recipe
from cloaf.training.task import Task

JOINT_WEIGHTS = torch.tensor([7.0, 7, 7, 6, 6, 6, 5, 5, 5, 4, 4, 4, 4, 4, 3, 3, 3, 2, 2, 1, 1])
"""The w of equation 2, with `weighted_joints`. Joints nearer the root count for more."""
NEIGHBOUR_CANDIDATES = 4
MISTAKES = (bend_backwards, twist_bone, flip_in_depth)
COLLISION_NOISE_RAD = 0.1
POSES_PER_COLLISION = 16
"""One pose in so many of a batch is a colliding one, if the recipe asks for `collisions`."""
ON_MANIFOLD_DISTANCE = 0.02
"""Equation 4 has no eikonal term at a distance of zero, where the field has a kink. Up to this counts as zero."""

# These are columns of an axis-angle pose, each with the left joint and then the right.
COLLAR_COLUMNS = slice(39, 45)
SHOULDER_COLUMNS = slice(48, 54)


class PriorRecipe(Recipe):
    """The config of Pose-NDF's training."""

    recipe: Literal["prior"]
    data: MotionSettings
    model: PriorSizes = PriorSizes()
    stages: tuple[tuple[PositiveFloat, ...], ...] = Field(
        ((0.5, 1.0), (0.2, 0.5, 1.0), (0.02, 0.1, 0.2, 0.5, 1.0)), min_length=1
    )
    """The noise levels, in radians per axis, of equally long stages of the run."""
    on_manifold: float = Field(default=0.2, ge=0, lt=1)
    """The share of a batch that gets no noise."""
    eikonal: NonNegativeFloat = 0.05
    """The weight of the eikonal term."""
    weighted_joints: bool = False
    """Count joints near the root for more. The released model does not, and the eikonal term assumes not."""
    limbs_apart: bool = False
    """Take each limb's nearest neighbour on its own, so that any combination of known limbs is plausible.
    That generalises from minutes of motion, where whole poses need hours."""
    neighbours: PositiveInt = 50_000
    """The most poses to search for neighbours."""
    fits: tuple[UserPath, ...] = ()
    """Files in COCO-EFT's layout, whose poses make up a third of the known ones."""
    collars: float = Field(default=0.0, ge=0, le=1)
    """The most of a shoulder's rotation that is handed to its collar, for motion capture in which the collars never
    move."""
    mistakes: float = Field(default=0.0, ge=0, le=1)
    """The share of a batch that has a joint bent backwards, a twisted bone, or a bone flipped in depth."""
    collisions: NonNegativeInt = 0
    """How many colliding poses to learn from. Each is at least as far from the data as from its repair."""


class PriorTask(Task):
    """Trains Pose-NDF on poses that are drawn and labelled afresh for each batch."""

    network: PoseNDF
    recipe: PriorRecipe

    def __init__(self, recipe: PriorRecipe, body: Body) -> None:
        # A batch is drawn as a whole, on the device, so the loader has only to count.
        sample_numbers = range(sys.maxsize)
        super().__init__(recipe, PoseNDF(recipe.model), sample_numbers, recipe.weights_header(recipe.model, None))
        poses = torch.from_numpy(_known_poses(recipe))
        quaternions = body_quaternions(poses)
        self.known = nn.Buffer(_with_positive_w(quaternions), persistent=False)
        if self.network.moments is not None:
            self.network.moments.fit(roma.unitquat_to_rotvec(quaternions).flatten(1))

        joint_weights = JOINT_WEIGHTS / JOINT_WEIGHTS.mean() if recipe.weighted_joints else torch.ones(JOINTS)
        self.joint_weights = nn.Buffer(joint_weights, persistent=False)
        self.joint_groups = _joint_groups(recipe.limbs_apart)
        self.held_out = torch.from_numpy(recipe.data.frames(held_out=True)) if recipe.data.val else None

        colliding, repaired = _colliding_and_repaired(body, poses, recipe.collisions, recipe.seed)
        self.colliding = nn.Buffer(body_quaternions(colliding), persistent=False)
        self.repaired = nn.Buffer(body_quaternions(repaired), persistent=False)

    def losses(self, batch: Tensor) -> dict[str, Tensor]:
        """Return the two terms of Pose-NDF's equation 4, for as many new poses as the batch has sample numbers."""
        with torch.no_grad(), without_autocast(self.known):
            poses, labels = self._draw_labelled_poses(len(batch))
        predicted = self.network(poses.requires_grad_())
        distance_loss = (predicted - labels).abs().mean()

        # Equation 2 is the length on the quaternions' spheres over the root of two. So a true distance has a gradient
        # whose norm is one over that root.
        gradients = spatial_gradient(predicted, poses)
        gradient_norms = (2 * gradients.square().sum(dim=(1, 2)) + 1e-12).sqrt()
        is_off_manifold = (labels > ON_MANIFOLD_DISTANCE).float()
        eikonal_errors = (gradient_norms - 1).square() * is_off_manifold
        eikonal_loss = self.recipe.eikonal * eikonal_errors.sum() / is_off_manifold.sum().clamp_min(1)
        return {"distance": distance_loss, "eikonal": eikonal_loss}

    def validation_metrics(self) -> dict[str, float]:
        """Return how well the prior tells held-out poses from noisy ones, if there are any."""
        if self.held_out is None:
            return {}
        return {"auc": separation_auc(self.network, self.held_out.to(self.device))}

    def distances(self, poses: Float[Tensor, "N 21 4"]) -> Float[Tensor, " N"]:
        """Return each pose's distance from the nearest known one, whose groups of joints may come from several."""
        nearest = torch.empty_like(poses)
        for joints in self.joint_groups:
            weights = self.joint_weights[joints]
            nearest[:, joints] = _nearest_neighbours(poses[:, joints], self.known[:, joints], weights)
        return pose_distance(nearest, poses, self.joint_weights)

    def _draw_labelled_poses(self, count: int) -> tuple[Float[Tensor, "N 21 4"], Float[Tensor, " N"]]:
        """Return poses on and off the manifold, and the distances that the network should give them."""
        poses = self._add_noise(self._draw_known_poses(count))
        for make_mistake in MISTAKES:
            is_chosen = (torch.rand(count) < self.recipe.mistakes / len(MISTAKES)).to(poses.device)
            poses[is_chosen] = make_mistake(poses[is_chosen])
        labels = self.distances(poses)

        num_colliding = min(len(self.colliding), count // POSES_PER_COLLISION)
        if num_colliding:
            rows = torch.randint(len(self.colliding), (num_colliding,))
            colliding = self.colliding[rows]
            # A known pose may be near, and may even collide itself. But no clean one is nearer than the repair.
            repair_distances = pose_distance(colliding, self.repaired[rows], self.joint_weights)
            poses[:num_colliding] = colliding
            labels[:num_colliding] = self.distances(colliding).maximum(repair_distances)
        return poses, labels

    def _draw_known_poses(self, count: int) -> Float[Tensor, "N 21 4"]:
        """Return poses on the manifold. Each group of joints comes from a known pose of its own."""
        poses = self.known[torch.randint(len(self.known), (count,))]
        for joints in self.joint_groups:
            donors = self.known[torch.randint(len(self.known), (count,))]
            poses[:, joints] = donors[:, joints]
        return poses

    def _add_noise(self, poses: Float[Tensor, "N 21 4"]) -> Float[Tensor, "N 21 4"]:
        """Return the poses with their joints turned by Gaussian noise, up to the levels of the run's current stage."""
        recipe = self.recipe
        count = len(poses)
        step = min(self.global_step, recipe.trainer.steps - 1)  # The final weights are tried after the last step.
        stage = step * len(recipe.stages) // recipe.trainer.steps
        levels = torch.tensor(recipe.stages[stage])
        max_sigmas = levels[torch.randint(len(levels), (count,))]
        sigmas = max_sigmas * torch.rand(count)
        is_noisy = torch.rand(count) > recipe.on_manifold

        # Half of the poses are disturbed in a few joints only, as a regressor's mistakes are.
        joint_draws = torch.rand(count, JOINTS)
        share_of_joints = (2 * torch.rand(count, 1)).clamp(0.1, 1)
        joint_sigmas = (sigmas * is_noisy)[:, None] * (joint_draws < share_of_joints)
        rotvecs = joint_sigmas[..., None] * torch.randn(count, JOINTS, 3)
        return roma.quat_product(poses, roma.rotvec_to_unitquat(rotvecs.to(poses)))


def pose_distance(poses: Float[Tensor, "... K 4"], others: Float[Tensor, "... K 4"], weights: Tensor) -> Tensor:
    """Return the distances (...) of Pose-NDF's equation 2, given a weight for each of the K joints."""
    cosines = (poses * others).sum(dim=-1).abs().clamp_max(1)
    return (weights / 2 * cosines.acos().square()).sum(dim=-1).sqrt()


@torch.no_grad()
def separation_auc(prior: PoseNDF, poses: Float[Tensor, "N D"], noise: float = 0.2) -> float:
    """Return the AUC with which a prior tells axis-angle poses from copies with Gaussian noise, in radians per axis."""
    generator = torch.Generator().manual_seed(0)
    noisy_poses = poses + noise * torch.randn(poses.shape, generator=generator).to(poses)
    # The AUC is the share of all pairs of a true pose and a noisy one in which the true one is the nearer.
    true_distances = prior.distance(poses).sort().values
    num_nearer = torch.searchsorted(true_distances, prior.distance(noisy_poses))
    return float(num_nearer.double().mean() / len(poses))


def _known_poses(recipe: PriorRecipe) -> Float[NDArray, "N 72"]:
    """Return the axis-angle poses of the motions and the fits, with their mirror images, in a random order."""
    rng = np.random.default_rng(recipe.seed)
    poses = recipe.data.frames()
    if recipe.collars:
        _share_shoulders_with_collars(poses, recipe.collars, rng)
    if recipe.fits:
        labels = [read_eft(path) for path in recipe.fits]
        fits = np.concatenate([records.pose[records.has_pose] for records in labels])
        if not len(fits):
            raise InputError(f"{recipe.fits[0]}: nobody in `fits` has a 3D pose; label photos that show whole people")
        drawn_fits = fits[rng.integers(len(fits), size=len(poses) // 2)]
        poses = np.concatenate([poses, drawn_fits])
    poses = np.concatenate([poses, mirror_poses(poses)])
    return rng.permutation(poses)[: recipe.neighbours]


def _share_shoulders_with_collars(poses: Float[NDArray, "N 72"], max_share: float, rng: np.random.Generator) -> None:
    """Move a random share of each shoulder's rotation to its collar, in place. The arm keeps its direction."""
    shares = rng.uniform(-1, 1, (len(poses), 1, 1)).clip(min=0) * max_share  # Half of the poses stay as they are.
    shoulders = torch.from_numpy(poses[:, SHOULDER_COLUMNS]).view(-1, 2, 3)
    moved = shoulders * torch.from_numpy(shares).float()
    poses[:, COLLAR_COLUMNS] += moved.flatten(1).numpy()
    poses[:, SHOULDER_COLUMNS] = roma.rotvec_composition([-moved, shoulders]).flatten(1).numpy()


def _joint_groups(limbs_apart: bool) -> list[NDArray]:
    """Return the body joints that find their nearest neighbour together: each limb's, or all as one."""
    if not limbs_apart:
        return [np.arange(JOINTS)]
    limb_of_joint = limbs_of_joints(np.array(SMPL_PARENTS))[1:SHARED_JOINTS]
    return [np.flatnonzero(limb_of_joint == limb) for limb in np.unique(limb_of_joint)]


def _colliding_and_repaired(body: Body, poses: Tensor, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """Return up to `count` colliding poses (C, 72), made by adding noise to known ones, and their repairs."""
    if not count:
        return poses[:0], poses[:0]
    candidates = poses[: 2 * count]  # Not all of them will collide.
    noise = torch.randn(candidates.shape, generator=torch.Generator().manual_seed(seed))
    candidates = candidates + COLLISION_NOISE_RAD * noise
    repair = untangle(body, candidates, restarts=0)
    rows = np.flatnonzero(repair.status == "fixed")[:count].tolist()
    return candidates[rows], repair.poses[rows]


def _nearest_neighbours(
    poses: Float[Tensor, "N K 4"], known: Float[Tensor, "M K 4"], weights: Float[Tensor, " K"]
) -> Float[Tensor, "N K 4"]:
    """Return the known pose that is nearest to each pose, among a few candidates that a matrix product finds."""
    # For quaternions on one hemisphere, the dot product ranks poses nearly as equation 2 does, and far more cheaply.
    similarities = (_with_positive_w(poses) * weights[:, None]).flatten(1) @ known.flatten(1).T

    # The known poses are cut into equal blocks, and each block gives its most similar one.
    num_blocks = min(NEIGHBOUR_CANDIDATES, len(known))
    block_size = len(known) // num_blocks
    blocks = similarities[:, : num_blocks * block_size].unflatten(1, (num_blocks, block_size))
    block_starts = block_size * torch.arange(num_blocks, device=known.device)
    candidates = known[block_starts + blocks.argmax(dim=2)]

    best = pose_distance(candidates, poses[:, None], weights).argmin(dim=1)
    return candidates[torch.arange(len(poses)), best]


def _with_positive_w(quaternions: Float[Tensor, "N K 4"]) -> Float[Tensor, "N K 4"]:
    """Return the same rotations on one hemisphere, since q and -q are one rotation."""
    return torch.where(quaternions[..., 3:] < 0, -quaternions, quaternions)
