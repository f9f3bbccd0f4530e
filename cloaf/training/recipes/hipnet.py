"""The `hipnet` recipe: learning signed distances from oriented points and skeletons.

HIPNet has a sub-network for each joint, and an aggregation network that fuses their distances into the body's.
"""

from typing import Any, Literal

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat, PositiveFloat
from scipy.spatial import KDTree
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.body.surfaces import Geometry, unit_vectors
from cloaf.io.assets import shipped_keyposes
from cloaf.occupancy.hipnet.assignment import assign_to_joints
from cloaf.occupancy.hipnet.network import HipNet, HipNetPose, HipNetSizes, StoredHipNet, bone_centres
from cloaf.occupancy.layers import spatial_gradient
from cloaf.scans.folders import Frame, Person
from cloaf.scans.samples import HIDDEN, ScanStream, Shot
from cloaf.settings import Settings
from cloaf.training.recipes.scans import ScanRecipe, ScanTask, eikonal_loss

MIN_CLEARANCE_M = 0.01
MIN_CLEARANCE_COSINE = 0.7
"""A point is clearly on one side of the surface if it is within about 45 degrees of the nearest normal's line."""
BONE_DEPTH = 0.08
"""A bone lies at least this share of its length below the surface."""


class HipNetLosses(Settings):
    """The weights of HIPNet's equation 2. The surface term has none."""

    normal: NonNegativeFloat = 0.1
    eikonal: NonNegativeFloat = 0.1
    joints: NonNegativeFloat = 1.0
    """The weight of the surface and normal terms of the joints' sub-networks."""
    empty: NonNegativeFloat = 0.0
    """Not in the paper: a point well in front of the surface must be outside. Stops loose blobs in a short run."""
    solid: NonNegativeFloat = 0.0
    """Not in the paper: the bones, and points well behind the surface, must be inside. Fills a skirt or a coat."""


class HipNetRecipe(ScanRecipe):
    """The config of HIPNet's training."""

    recipe: Literal["hipnet"]
    model: HipNetSizes = HipNetSizes()
    loss: HipNetLosses = HipNetLosses()
    surface_points: int = Field(default=25_000, ge=2, le=1_000_000)
    free_points: int = Field(default=25_000, ge=2, le=1_000_000)
    """The number of points for the eikonal term. Half are near the surface, and half anywhere in the body's box."""
    noise: PositiveFloat = 0.05
    """The standard deviation of those near the surface, in metres."""
    pose_dropout: float = Field(default=0.0, ge=0, le=1)
    """Not in the paper: with this probability, the pose's code is that of a random keypose.

    A short take shows few poses. This teaches the subject's usual shape for all the others.
    """


class _PointClouds(ScanStream):
    """Sample i holds oriented points on one scan, the joint that each belongs to, and points near them."""

    def __init__(self, recipe: HipNetRecipe) -> None:
        self.recipe = recipe
        super().__init__(recipe.training_people(), recipe.seed, keep=recipe.data.source == "rgbd")

    def label(self, person: Person, frame: Frame, scan: Geometry, bare: Geometry) -> NDArray:
        """Return the joint (V,) that each vertex of a scan is nearest to along the surface, as in figure 3."""
        joints = person.body.skeleton(*person.arguments(frame)).joints[0, :SHARED_JOINTS]
        centres = bone_centres(joints, person.body.parents[:SHARED_JOINTS])
        return assign_to_joints(scan, centres.numpy())

    def draw(self, shot: Shot, rng: np.random.Generator) -> dict[str, Any]:
        """Return random `points` with their `normals` and `joints`, and points `near` them, in metres."""
        scan = shot.scan(colors=False)
        is_visible = shot.labels != HIDDEN
        on_surface = scan.sample_points(self.recipe.surface_points, rng, is_visible)
        assert on_surface is not None and scan.normals is not None
        points = on_surface.of(scan.vertices)
        near = rng.normal(rng.choice(points, self.recipe.free_points // 2), self.recipe.noise)
        sample = {
            "points": points,
            "normals": unit_vectors(on_surface.of(scan.normals)),
            "joints": shot.labels[on_surface.corners[:, 0]].astype(np.int64),
            "near": near,
        }
        if self.recipe.loss.empty or self.recipe.loss.solid:
            sample["clearance"] = _clearances(near, scan.vertices[is_visible], scan.normals[is_visible])
        return sample


def _clearances(
    points: Float[NDArray, "P 3"], vertices: Float[NDArray, "V 3"], normals: Float[NDArray, "V 3"]
) -> Float[NDArray, " P"]:
    """Return each point's signed height above a surface in metres, or zero where its side is not clear."""
    distances, nearest = KDTree(vertices, balanced_tree=False).query(points)
    heights = ((points - vertices[nearest]) * normals[nearest]).sum(axis=1)
    is_clear = np.abs(heights) > np.maximum(MIN_CLEARANCE_COSINE * distances, MIN_CLEARANCE_M)
    return np.where(is_clear, heights, 0)


class HipNetTask(ScanTask):
    """Trains HIPNet, and a code for each subject."""

    network: HipNet
    recipe: HipNetRecipe

    def __init__(self, recipe: HipNetRecipe, body: Body) -> None:
        samples = _PointClouds(recipe)
        subjects = tuple(person.name for person in samples.people)
        sizes = StoredHipNet(**recipe.model.model_dump(), subjects=subjects)
        super().__init__(recipe, HipNet(body, sizes), samples, sizes)

    def losses(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return the weighted terms of HIPNet's equation 2, for a batch of point clouds."""
        network = self.network
        weights = self.recipe.loss
        subjects = batch["subject"]
        posed = network.posed_as(batch["pose"], network.codes[subjects], network.rest_joints[subjects])
        after_dropout = posed
        if self.recipe.pose_dropout:
            # The bones stay where the scan has them. Only the code that the networks are conditioned on changes.
            dropout_poses = _with_dropout(batch["pose"], self.recipe.pose_dropout)
            after_dropout = network.posed_as(dropout_poses, network.codes[subjects], network.rest_joints[subjects])
            posed = posed._replace(condition=after_dropout.condition)

        # All three kinds of points go through the network together.
        uniform = _uniform_in_box(posed, like=batch["near"])
        points = torch.cat([batch["points"], batch["near"], uniform], dim=1).detach().requires_grad_()
        num_on_surface = batch["points"].shape[1]
        on_surface = slice(num_on_surface)
        off_surface = slice(num_on_surface, None)
        near_surface = slice(num_on_surface, num_on_surface + batch["near"].shape[1])

        distances, all_joint_distances = network.distances(points, posed)
        # Each point on the surface also trains the sub-network of the joint that it belongs to.
        joint_distances = all_joint_distances[:, on_surface].gather(2, batch["joints"][..., None])
        gradients = spatial_gradient(distances, points)
        joint_gradients = spatial_gradient(joint_distances, points)
        normal_loss = _normal_loss(gradients[:, on_surface], batch["normals"])
        joint_normal_loss = _normal_loss(joint_gradients[:, on_surface], batch["normals"])

        terms = {
            "surface": distances[:, on_surface].abs().mean(),  # This is equation 3.
            "normal": weights.normal * normal_loss,
            "eikonal": weights.eikonal * eikonal_loss(gradients[:, off_surface]),
            "joint_surface": weights.joints * joint_distances.abs().mean(),
            "joint_normal": weights.joints * (weights.normal * joint_normal_loss),
        }
        if weights.empty:
            # A blob that a joint's network leaves in the open may be cancelled in these poses, but not in new ones.
            union = all_joint_distances[:, near_surface].amin(dim=2)
            empty_loss = _clearance_loss(distances[:, near_surface], batch["clearance"])
            terms["empty"] = weights.empty * (empty_loss + _clearance_loss(union, batch["clearance"]))
        if weights.solid:
            solid_loss = _clearance_loss(-distances[:, near_surface], -batch["clearance"])
            terms["solid"] = weights.solid * (solid_loss + self._bone_loss(after_dropout))
        return terms

    def _bone_loss(self, posed: HipNetPose) -> Float[Tensor, ""]:
        """Return how far random points on the bones are from lying deep in the body, and in their joints' networks.

        This holds in any pose, even one that has no scan. Without it, the aggregator learns to erase whatever lies
        where the subject's limbs never went.
        """
        parents = self.network.parents[1:]
        joints = posed.bones.joints
        points = torch.lerp(joints[:, 1:], joints[:, parents], torch.rand_like(joints[:, 1:, :1]))
        depths = BONE_DEPTH * (joints[:, 1:] - joints[:, parents]).norm(dim=-1)
        distances, joint_distances = self.network.distances(points, posed)
        own_distances = joint_distances[:, np.arange(len(parents)), parents]
        return (distances + depths).relu().mean() + (own_distances + depths).relu().mean()


def _with_dropout(poses: Float[Tensor, "N D"], share: float) -> Float[Tensor, "N D"]:
    """Return axis-angle poses, of which about this share have been replaced by random keyposes."""
    keyposes = torch.from_numpy(shipped_keyposes())
    drawn = keyposes[torch.randint(len(keyposes), (len(poses),))].to(poses)
    replacements = torch.cat([drawn, poses[:, drawn.shape[1] :]], dim=1)
    is_dropped = torch.rand(len(poses), 1).to(poses) < share
    return torch.where(is_dropped, replacements, poses)


def _uniform_in_box(posed: HipNetPose, like: Float[Tensor, "N P 3"]) -> Float[Tensor, "N P 3"]:
    """Return random points in the world, spread evenly over each body's box. That box has the root's axes."""
    low, high = posed.box()
    in_root_frame = torch.lerp(low, high, torch.rand_like(like))
    return in_root_frame @ posed.bones.orientations[:, 0].mT + posed.bones.joints[:, :1]


def _normal_loss(gradients: Float[Tensor, "N P 3"], normals: Float[Tensor, "N P 3"]) -> Float[Tensor, ""]:
    """Return HIPNet's equation 4, as a mean."""
    return (gradients - normals).norm(dim=-1).mean()


def _clearance_loss(distances: Float[Tensor, "N P"], clearances: Float[Tensor, "N P"]) -> Float[Tensor, ""]:
    """Return the mean by which signed distances fall short of half their points' positive clearance, in metres."""
    # A clearance is only an estimate of the distance, so the field is not held to all of it.
    shortfalls = (clearances / 2 - distances).relu()
    return (shortfalls * (clearances > 0)).mean()
