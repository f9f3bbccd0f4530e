"""The `hipnet` recipe: learning signed distances from oriented points and skeletons."""

from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat, PositiveFloat
from scipy.spatial import KDTree
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.body.surfaces import Geometry, unit
from cloaf.occupancy.hipnet.assignment import assign_to_joints
from cloaf.occupancy.hipnet.network import HipNet, HipNetSizes, StoredHipNet, bone_centres
from cloaf.occupancy.layers import slope
from cloaf.scans.folders import Frame, Person
from cloaf.scans.samples import HIDDEN, ScanStream, Shot
from cloaf.settings import Settings
from cloaf.training.recipes.scans import ScanRecipe, ScanTask


class HipNetLosses(Settings):
    normal: NonNegativeFloat = 0.1
    eikonal: NonNegativeFloat = 0.1
    joints: NonNegativeFloat = 1.0
    """Of the surface and normal losses on each joint's own network."""
    empty: NonNegativeFloat = 0.0
    """Not in the paper: a point well in front of the surface must be outside. Stops loose blobs in a short run."""


class HipNetRecipe(ScanRecipe):
    recipe: Literal["hipnet"]
    model: HipNetSizes = HipNetSizes()
    loss: HipNetLosses = HipNetLosses()
    surface_points: int = Field(default=25_000, ge=2, le=1_000_000)
    free_points: int = Field(default=25_000, ge=2, le=1_000_000)
    """For the eikonal loss: half near the surface, half anywhere in the box."""
    noise: PositiveFloat = 0.05
    """The deviation of those near it, in metres."""


class _Clouds(ScanStream):
    def __init__(self, recipe: HipNetRecipe) -> None:
        self.recipe = recipe
        super().__init__(recipe.people(), recipe.seed, keep=recipe.data.source == "rgbd")

    def label(self, person: Person, frame: Frame, scan: Geometry, bare: Geometry) -> NDArray:
        joints = person.body.skeleton(*person.arguments(frame)).joints[0, :SHARED_JOINTS]
        return assign_to_joints(scan, bone_centres(joints, person.body.parents[:SHARED_JOINTS]).numpy())

    def draw(self, shot: Shot, rng: np.random.Generator) -> dict[str, Any]:
        scan, seen = shot.scan(colors=False), shot.labels != HIDDEN
        spots = scan.spots(self.recipe.surface_points, rng, seen)
        assert spots is not None and scan.normals is not None
        points, joints = spots.of(scan.vertices), shot.labels[spots.corners[:, 0]].astype(np.int64)
        near = rng.normal(rng.choice(points, self.recipe.free_points // 2), self.recipe.noise)
        drawn = {"points": points, "normals": unit(spots.of(scan.normals)), "joints": joints, "near": near}
        if self.recipe.loss.empty:
            vertices, normals = scan.vertices[seen], scan.normals[seen]
            distances, nearest = KDTree(vertices, balanced_tree=False).query(near)
            heights = ((near - vertices[nearest]) * normals[nearest]).sum(1)
            drawn["clearance"] = np.where(heights > np.maximum(0.7 * distances, 0.01), heights, 0)
        return drawn


class HipNetTask(ScanTask):
    network: HipNet
    recipe: HipNetRecipe

    def __init__(self, recipe: HipNetRecipe, body: Body) -> None:
        samples = _Clouds(recipe)
        sizes = StoredHipNet(**recipe.model.model_dump(), subjects=tuple(person.name for person in samples.people))
        super().__init__(recipe, HipNet(body, sizes), samples, sizes)

    def losses(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        model, weights, subjects = self.network, self.recipe.loss, batch["subject"]
        posed = model.posed_as(batch["pose"], model.codes[subjects], model.rest_joints[subjects])
        surface, count = batch["points"], batch["points"].shape[1]
        near = batch["near"]
        anywhere = torch.lerp(*posed.box(), torch.rand_like(near)) @ posed.bones.axes[:, 0].mT
        points = torch.cat([surface, near, anywhere + posed.bones.origins[:, :1]], 1).detach().requires_grad_()

        fused, own = model.distances(points, posed)
        own = own[:, :count].gather(2, batch["joints"][..., None])
        gradients, own_gradients = slope(fused, points), slope(own, points)

        def normal_loss(found: Tensor) -> Tensor:
            return weights.normal * (found[:, :count] - batch["normals"]).norm(dim=-1).mean()

        terms = {
            "surface": fused[:, :count].abs().mean(),
            "normal": normal_loss(gradients),
            "eikonal": weights.eikonal * (gradients[:, count:].norm(dim=-1) - 1).square().mean(),
            "joint_surface": weights.joints * own.abs().mean(),
            "joint_normal": weights.joints * normal_loss(own_gradients),
        }
        if weights.empty:
            short = (batch["clearance"] / 2 - fused[:, count : count + near.shape[1]]).relu()
            terms["empty"] = weights.empty * (short * (batch["clearance"] > 0)).mean()
        return terms
