"""The `prior` recipe: poses at known distances from the data, from far to near."""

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
from cloaf.body.skeleton import SHARED_JOINTS, SMPL_PARENTS, limbs_of_joints, mirrored
from cloaf.datasets.bodies import Motions
from cloaf.datasets.coco import read_eft
from cloaf.prior.mistakes import bent_backwards, flipped_in_depth, twisted
from cloaf.prior.network import JOINTS, PoseNDF, PriorSizes, quaternions_of
from cloaf.repair.untangle import untangle
from cloaf.settings import UserPath
from cloaf.training.settings import Recipe
from cloaf.training.task import Task

CANDIDATES = 4
WEIGHTS = torch.tensor([7.0, 7, 7, 6, 6, 6, 5, 5, 5, 4, 4, 4, 4, 4, 3, 3, 3, 2, 2, 1, 1])
"""Joints nearer the root count for more."""


class PriorRecipe(Recipe):
    recipe: Literal["prior"]
    data: Motions
    model: PriorSizes = PriorSizes()
    stages: tuple[tuple[PositiveFloat, ...], ...] = Field(
        ((0.5, 1.0), (0.2, 0.5, 1.0), (0.02, 0.1, 0.2, 0.5, 1.0)), min_length=1
    )
    """The noise levels, in radians per axis, of equally long stages of the run."""
    on_manifold: float = Field(default=0.2, ge=0, lt=1)
    eikonal: NonNegativeFloat = 0.05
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
    """The most of a shoulder's turn that is handed to its collar, for motion capture in which the collars never
    move."""
    mistakes: float = Field(default=0.0, ge=0, le=1)
    """The share of a batch that has a joint bent backwards, a twisted bone, or a bone flipped in depth."""
    collisions: NonNegativeInt = 0
    """How many colliding poses to learn from. Each is at least as far from the data as from its repair."""


def pose_distance(one: Float[Tensor, "... K 4"], other: Float[Tensor, "... K 4"], weights: Tensor) -> Tensor:
    """The paper's equation 2."""
    return (weights / 2 * (one * other).sum(-1).abs().clamp_max(1).acos().square()).sum(-1).sqrt()


def _known_poses(recipe: PriorRecipe) -> NDArray:
    rng, poses = np.random.default_rng(recipe.seed), recipe.data.frames()
    if recipe.collars:
        shoulders = torch.from_numpy(poses[:, 48:54]).view(-1, 2, 3)
        handed = shoulders * torch.from_numpy(rng.uniform(-1, 1, (len(poses), 1, 1)).clip(0) * recipe.collars).float()
        poses[:, 39:45] += handed.flatten(1).numpy()
        poses[:, 48:54] = roma.rotvec_composition([-handed, shoulders]).flatten(1).numpy()
    if recipe.fits:
        fitted = np.concatenate([read_eft(path).pose for path in recipe.fits])
        poses = np.r_[poses, fitted[rng.integers(len(fitted), size=len(poses) // 2)]]
    return rng.permutation(np.r_[poses, mirrored(poses)])[: recipe.neighbours]


class PriorTask(Task):
    network: PoseNDF
    recipe: PriorRecipe

    def __init__(self, recipe: PriorRecipe, body: Body) -> None:
        # A batch is drawn as a whole, on the device, so the loader has only to count.
        super().__init__(recipe, PoseNDF(recipe.model), range(sys.maxsize), recipe.header(recipe.model, None))
        poses = _known_poses(recipe)
        known = quaternions_of(torch.from_numpy(poses))
        self.known = nn.Buffer(known * torch.where(known[..., 3:] < 0, -1, 1), persistent=False)
        if self.network.moments is not None:
            self.network.moments.fit(roma.unitquat_to_rotvec(known).flatten(1))
        self.weights = nn.Buffer(
            WEIGHTS / WEIGHTS.mean() if recipe.weighted_joints else torch.ones(JOINTS), persistent=False
        )
        limbs = limbs_of_joints(np.array(SMPL_PARENTS))[1:SHARED_JOINTS] * recipe.limbs_apart
        self.groups = [np.flatnonzero(limbs == limb) for limb in np.unique(limbs)]
        self.held_out = torch.from_numpy(recipe.data.frames(held_out=True)) if recipe.data.val else None
        noisy = torch.from_numpy(poses[: 2 * recipe.collisions])
        noisy = noisy + 0.1 * torch.randn(noisy.shape, generator=torch.Generator().manual_seed(recipe.seed))
        repaired = untangle(body, noisy, restarts=0) if len(noisy) else None
        rows = [] if repaired is None else np.flatnonzero(repaired.status == "fixed")[: recipe.collisions].tolist()
        self.colliding = nn.Buffer(quaternions_of(noisy[rows]), persistent=False)
        self.cleared = nn.Buffer(
            quaternions_of(noisy[rows] if repaired is None else repaired.poses[rows]), persistent=False
        )

    def distances(self, quaternions: Float[Tensor, "N 21 4"]) -> Float[Tensor, " N"]:
        """The distance to the nearest known pose, among candidates that are found by a matrix product."""
        nearest, signed = torch.empty_like(quaternions), quaternions * torch.where(quaternions[..., 3:] < 0, -1, 1)
        for joints in self.groups:
            known, weights = self.known[:, joints], self.weights[joints]
            likeness = (signed[:, joints] * weights[:, None]).flatten(1) @ known.flatten(1).T
            shares = likeness[:, : len(known) // (count := min(CANDIDATES, len(known))) * count].unflatten(
                1, (count, -1)
            )
            candidates = known[shares.argmax(2) + shares.shape[2] * torch.arange(count, device=known.device)]
            best = pose_distance(candidates, quaternions[:, None, joints], weights).argmin(1)
            nearest[:, joints] = candidates[torch.arange(len(best)), best]
        return pose_distance(nearest, quaternions, self.weights)

    def losses(self, batch: Tensor) -> dict[str, Tensor]:
        recipe, count = self.recipe, len(batch)
        with torch.no_grad(), without_autocast(self.known):
            poses = self.known[torch.randint(len(self.known), (count,))]
            for joints in self.groups:
                poses[:, joints] = self.known[torch.randint(len(self.known), (count,))][:, joints]
            levels = torch.tensor(recipe.stages[self.global_step * len(recipe.stages) // recipe.trainer.steps])
            sigma = (
                levels[torch.randint(len(levels), (count,))]
                * torch.rand(count)
                * (torch.rand(count) > recipe.on_manifold)
            )
            # Half of the poses are disturbed in a few joints only, as a regressor's mistakes are.
            touched = torch.rand(count, JOINTS) < torch.rand(count, 1).mul(2).clamp(0.1, 1)
            noise = (sigma[:, None] * touched)[..., None] * torch.randn(count, JOINTS, 3)
            poses = roma.quat_product(poses, roma.rotvec_to_unitquat(noise.to(poses)))
            for mistake in (bent_backwards, twisted, flipped_in_depth):
                rows = (torch.rand(count) < recipe.mistakes / 3).to(poses.device)
                poses[rows] = mistake(poses[rows])
            labels = self.distances(poses)
            if some := min(len(self.colliding), count // 16):
                rows = torch.randint(len(self.colliding), (some,))
                poses[:some] = self.colliding[rows]
                labels[:some] = self.distances(poses[:some]).maximum(
                    pose_distance(poses[:some], self.cleared[rows], self.weights)
                )
        predicted = self.network(poses.requires_grad_())
        (slope,) = torch.autograd.grad(predicted.sum(), poses, create_graph=True)
        # Equation 2 is the length on the quaternion spheres over the root of two, so that is the slope's right size.
        steepness = (2 * slope.square().sum((1, 2)) + 1e-12).sqrt()
        off = (labels > 0.02).float()
        return {
            "distance": (predicted - labels).abs().mean(),
            "eikonal": recipe.eikonal * ((steepness - 1).square() * off).sum() / off.sum().clamp_min(1),
        }

    def validation(self) -> dict[str, float]:
        return {"auc": separation(self.network, self.held_out.to(self.device))} if self.held_out is not None else {}


@torch.no_grad()
def separation(prior: PoseNDF, poses: Float[Tensor, "N D"], noise: float = 0.2) -> float:
    """The AUC with which the prior tells poses from the same poses with Gaussian noise on every axis."""
    noisy = poses + noise * torch.randn(poses.shape, generator=torch.Generator().manual_seed(0)).to(poses)
    below = torch.searchsorted(prior.distance(poses).sort().values, prior.distance(noisy))
    return float(below.double().mean() / len(poses))
