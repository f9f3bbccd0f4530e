"""The `xavatar` recipe: one subject from scans (occupancy) or from RGB-D frames (signed distance)."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Literal

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, normalize, pad

from cloaf.body.model import Body
from cloaf.body.regions import FACE
from cloaf.errors import InputError
from cloaf.io.bodies import FAMILIES
from cloaf.occupancy.layers import slope, smooth_relu
from cloaf.occupancy.learned import LOGITS_PER_METRE
from cloaf.occupancy.xavatar.network import Posed, StoredXAvatar, XAvatar, XAvatarSizes, posed_normals
from cloaf.poses.files import write_poses
from cloaf.poses.record import PoseFile
from cloaf.scans.part_samples import BareBody, PartSamples, Points
from cloaf.settings import Settings
from cloaf.training.recipes.scans import ScanRecipe, ScanTask

BONE_POINTS = 5
WEIGHT_VERTICES = 512


class XAvatarLosses(Settings):
    surface: NonNegativeFloat = 1.0
    """Cross-entropy for occupancy, or the absolute distance at the surface."""
    normal: NonNegativeFloat | None = None
    """By default 1 for occupancy, where it is on the face alone, and 0.1 for distance."""
    color: NonNegativeFloat = 1.0
    color_from_epoch: NonNegativeFloat = 3
    bones: NonNegativeFloat = 1.0
    joint_weights: NonNegativeFloat = 10.0
    skin_weights: NonNegativeFloat = 10.0
    eikonal: NonNegativeFloat = 0.5
    empty_beyond: PositiveFloat | None = None
    """Keep the space empty that is more than so many metres from the bare body. Stops specks in a short run."""


class XAvatarRecipe(ScanRecipe):
    recipe: Literal["xavatar"]
    model: XAvatarSizes = XAvatarSizes()
    loss: XAvatarLosses = XAvatarLosses()
    points: Points = Points()
    starts: Literal["part", "all"] = "part"
    """Whether a point's search starts from the bones of its part, or from every bone."""
    bare_steps: NonNegativeInt = 5000
    """So many of the first steps fit the geometry and the skinning to the subject's bare body model."""
    bare_points: int = Field(default=8192, ge=1, le=1_000_000)
    refine_poses: NonNegativeFloat = 0.0
    """The learning rate of the training poses, as a multiple of the networks'. Zero keeps them as they are."""


def _mean(values: Tensor) -> Tensor:
    return values.sum() / max(values.numel(), 1)


class XAvatarTask(ScanTask):
    network: XAvatar
    recipe: XAvatarRecipe
    samples: PartSamples

    def __init__(self, recipe: XAvatarRecipe, body: Body) -> None:
        if len(people := recipe.people()) > 1:
            raise InputError(
                f"{recipe.data.subjects[0]}: holds {len(people)} subjects, and X-Avatar learns one; name one's folder"
            )
        if recipe.bare_steps >= recipe.trainer.steps:
            raise InputError(
                f"all {recipe.trainer.steps} steps would be `bare_steps`, and none would see a scan; lower `bare_steps`"
            )
        samples = PartSamples(
            people[0], recipe.points, recipe.seed,
            occupancy=recipe.model.field == "occupancy", trust_hands=not recipe.refine_poses,
            keep=recipe.data.source == "rgbd",
        )  # fmt: skip
        sizes = recipe.model.model_dump()
        if samples.shots[0].scan().colors is None:
            sizes["texture"] = None
        stored = StoredXAvatar(**sizes, subjects=(people[0].name,))
        super().__init__(recipe, XAvatar(body, stored), samples, stored)
        self.bare = BareBody(people[0], min(max(recipe.bare_steps, 1) * recipe.bare_points, 800_000))
        self.corrections = nn.Parameter(
            torch.zeros(len(samples.shots), 3 * body.num_joints - 3), bool(recipe.refine_poses)
        )

    def trained(self) -> Iterator[nn.Parameter]:
        return self.parameters()

    def _refined(self, poses: Tensor, rows: Tensor) -> Tensor:
        return poses + pad(self.recipe.refine_poses * self.corrections[rows], (3, 0))

    def losses(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        posed = self.network.posed_with(self._refined(batch["pose"], batch["row"]), batch["expression"])
        terms: dict[str, Tensor] = defaultdict(lambda: torch.zeros((), device=self.device))
        if self.global_step < self.recipe.bare_steps:
            terms.update(self._bare_terms(posed.row(0)))
        else:
            for row in range(count := len(batch["pose"])):
                frame = {key: values[row] for key, values in batch.items()}
                for name, value in self._scan_terms(frame, posed.row(row)).items():
                    terms[name] = terms[name] + value / count
            terms.update(self._canonical_terms(posed.row(0)))
        # Several processes must each give every parameter a gradient, even the texture's before its turn.
        terms["surface"] = terms["surface"] + 0 * sum(p.flatten()[0] for p in self.parameters() if p.requires_grad)
        return dict(terms)

    def _misfit(self, points: Tensor, distances: Tensor, posed: Posed) -> Tensor:
        """Against known signed distances. Occupancy must be the surer the further a point is from the surface."""
        values = self.network.field(points, posed)[0]
        if self.network.sizes.field == "distance":
            return ((values - distances).abs() / (distances.abs() + 0.05)).mean()
        margins = (LOGITS_PER_METRE * distances.abs()).clamp_max(8)
        return smooth_relu(margins - distances.sign() * self.network.logit_scale * values, 1).mean()

    def _bare_terms(self, posed: Posed) -> dict[str, Tensor]:
        model, bare = self.network, self.bare
        rows = torch.randint(len(bare.points), (self.recipe.bare_points,))
        points, distances = bare.points[rows].to(self.device), bare.distances[rows].to(self.device)
        shape, weights = self._misfit(points, distances, posed), bare.weights[bare.nearest[rows]].to(self.device)
        surprise = torch.xlogy(weights, weights) - weights * model.deformer.log_weights(points)
        return {"bare_surface": shape, "bare_skinning": surprise.sum(1).mean()}

    def _scan_terms(self, frame: dict[str, Tensor], posed: Posed) -> dict[str, Tensor]:
        model, weights, occupancy = self.network, self.recipe.loss, self.network.sizes.field == "occupancy"
        starts = model.starts[frame["regions"]] | (self.recipe.starts == "all")
        rows, points, inverses = model.find(frame["points"], starts, posed)
        assert inverses is not None
        values, features = model.field(points, posed)
        gradients, true = posed_normals(values, points, inverses), frame["normals"][rows]
        normals = normalize(gradients, dim=1, eps=1e-6)
        if occupancy:
            misses = binary_cross_entropy_with_logits(
                -model.logit_scale * values, frame["inside"][rows].float(), reduction="none"
            )
            normal = _mean((normals - true)[frame["regions"][rows] >= FACE].square())
            terms = {"normal": normal * (1.0 if weights.normal is None else weights.normal)}
        else:
            misses, normal = values.abs(), _mean((normals - true).norm(dim=1))
            terms = {"normal": normal * (0.1 if weights.normal is None else weights.normal)}
            terms["eikonal"] = weights.eikonal * self._eikonal(points.detach(), posed)
        plan = self.recipe.trainer
        seen = (self.global_step - self.recipe.bare_steps) * plan.batch_size * plan.accumulate * self.trainer.world_size
        if model.sizes.texture and seen >= weights.color_from_epoch * len(self.samples.shots):
            colors, true = model.colors(points.detach(), normals.detach(), features, posed), frame["colors"][rows]
            terms["color"] = weights.color * _mean((colors - true)[true[:, 0] >= 0].abs())
        return terms | {"surface": weights.surface * _mean(misses)}

    def _eikonal(self, surface: Tensor, posed: Posed) -> Tensor:
        counts = self.recipe.points
        anywhere = counts.cube * (2 * torch.rand(counts.uniform, 3, device=self.device) - 1)
        points = torch.cat([surface + counts.noise * torch.randn_like(surface), anywhere]).requires_grad_()
        return (slope(self.network.field(points, posed)[0], points).norm(dim=1) - 1).square().mean()

    def _canonical_terms(self, posed: Posed) -> dict[str, Tensor]:
        """Bones are inside; a joint is skinned half to its parent; hands and face are skinned as the body model's."""
        model, weights, bare = self.network, self.recipe.loss, self.bare
        joints, parents, own = model.canonical().origins[0], model.parents[1:], torch.eye(len(model.parents))
        some = bare.hands_and_face[torch.randint(len(bare.hands_and_face), (WEIGHT_VERTICES,))]
        found = model.deformer.weights(torch.cat([joints[1:], bare.vertices[some].to(joints)]))
        misses = (found - torch.cat([(own[1:] + own[parents]) / 2, bare.weights[some]]).to(found)).square()
        terms = {
            "joint_weights": weights.joint_weights * misses[: len(parents)].mean(),
            "skin_weights": weights.skin_weights * misses[len(parents) :].mean(),
        }
        if model.sizes.field == "occupancy":
            along = torch.lerp(joints[1:], joints[parents], torch.rand(BONE_POINTS, len(parents), 1).to(joints))
            depths = model.logit_scale * model.field(along.flatten(0, 1), posed)[0]
            terms["bones"] = weights.bones * smooth_relu(depths, 1).mean()
        if weights.empty_beyond and len(far := (bare.distances > weights.empty_beyond).nonzero()[:, 0]):
            far = far[torch.randint(len(far), (self.recipe.bare_points,))]
            terms["empty"] = self._misfit(bare.points[far].to(joints), bare.distances[far].to(joints), posed)
        return terms

    def save_extras(self) -> None:
        if not self.recipe.refine_poses:
            return
        frames, (person,) = [shot.frame for shot in self.samples.shots], self.samples.people
        poses, trans, expression = map(np.stack, zip(*((f.pose, f.trans, f.expression) for f in frames), strict=True))
        refined = self._refined(torch.from_numpy(poses).to(self.corrections), torch.arange(len(poses)))
        file = PoseFile(refined.detach().cpu().numpy(), person.shape.numpy(), trans, expression=expression)
        file.family, file.body_id = FAMILIES[person.body.num_joints], person.body.mesh_id
        file.extras["scan"] = np.array([frame.path.as_posix() for frame in frames])
        write_poses(self.recipe.output / "refined_poses.npz", file, None)
