"""The `xavatar` recipe: one subject from scans (occupancy) or from RGB-D frames (signed distance).

The *bare body* is the subject's body model, with no clothes or hair. The first steps fit the networks to it, as the
supplement's section 2.2 does. The losses and their default weights are those of its sections 2.6 and 2.7.
"""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import torch
from jaxtyping import Float
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, normalize, pad

from cloaf.body.model import Body
from cloaf.body.regions import FACE, HANDS, regions_of_joints
from cloaf.errors import InputError
from cloaf.io.bodies import FAMILIES
from cloaf.occupancy.layers import softplus, spatial_gradient
from cloaf.occupancy.learned import LOGITS_PER_METRE
from cloaf.occupancy.xavatar.network import AvatarPose, PoseRange, StoredXAvatar, XAvatar, XAvatarSizes, posed_normals
from cloaf.poses.record import PoseFile
from cloaf.poses.writing.npz import write_poses
from cloaf.scans.bare_body import BareBody
from cloaf.scans.folders import Person
from cloaf.scans.part_samples import PartSamples, Points
from cloaf.settings import Settings
from cloaf.training.recipes.scans import ScanRecipe, ScanTask, eikonal_loss

DEFAULT_NORMAL_WEIGHTS = {"occupancy": 1.0, "distance": 0.1}
POINTS_PER_BONE = 5
SKIN_WEIGHT_VERTICES = 512
MAX_BARE_POINTS = 800_000
MAX_LOGIT_MARGIN = 8
RELATIVE_ERROR_FLOOR_M = 0.05
"""An error in a signed distance is divided by the true distance plus this, so that it counts most near the surface."""
LOOSE_M = 0.04
"""Clothes that stand further off the skin are loose."""
SMOOTHNESS_POINTS = 256
SMOOTHNESS_STEP_M = 0.02
SKINNING_ROUGHNESS = 10.0
"""A second difference of the skinning weights counts so many times as much as one of the logits."""


class XAvatarLosses(Settings):
    """The weights of X-Avatar's terms."""

    surface: NonNegativeFloat = 1.0
    """The weight of L_BCE for occupancy, or of L_1, the absolute distance at the surface."""
    normal: NonNegativeFloat | None = None
    """By default 1 for occupancy, where L_n is on the face alone, and 0.1 for distance."""
    color: NonNegativeFloat = 1.0
    color_from_epoch: NonNegativeFloat = 3
    """L_RGB begins after so many passes over the scans."""
    bones: NonNegativeFloat = 1.0
    joint_weights: NonNegativeFloat = 10.0
    """The weight of L_joint, on the skinning weights at the joints."""
    skin_weights: NonNegativeFloat = 10.0
    """The weight of L_surf, on the skinning weights of the hands and the face."""
    body_weights: NonNegativeFloat = 0.0
    """Not in the paper: keep the skin's weights near the body model's. Stops a limb from passing to another's bone."""
    eikonal: NonNegativeFloat = 0.5
    empty_beyond: PositiveFloat | None = None
    """Keep the space empty that is so many metres beyond the scans' widest clothes. Stops specks in a short run."""
    smooth: NonNegativeFloat = 0.0
    """Not in the paper: keep the geometry and the skinning smooth where clothes hang loose. Stops a ragged hem."""


class XAvatarRecipe(ScanRecipe):
    """The config of X-Avatar's training."""

    recipe: Literal["xavatar"]
    model: XAvatarSizes = XAvatarSizes()
    loss: XAvatarLosses = XAvatarLosses()
    points: Points = Points()
    starts: Literal["part", "near", "all"] = "part"
    """A point's correspondence search starts from the bones of its part, from those of them near it, or from all."""
    pose_range: bool = False
    """Not in the paper: scale the pose's condition to the scans' own range of poses, and let it fade beyond that."""
    bare_steps: NonNegativeInt = 5000
    """So many of the first steps fit the geometry and the skinning to the subject's bare body model."""
    bare_points: int = Field(default=8192, ge=1, le=1_000_000)
    """The number of points about the bare body in a step."""
    refine_poses: NonNegativeFloat = 0.0
    """The learning rate of the training poses, as a multiple of the networks'. Zero keeps them as they are."""


class XAvatarTask(ScanTask):
    """Trains X-Avatar's geometry, skinning and texture networks, and perhaps a correction of each scan's pose."""

    network: XAvatar
    recipe: XAvatarRecipe
    samples: PartSamples

    def __init__(self, recipe: XAvatarRecipe, body: Body) -> None:
        person = _only_subject(recipe)
        if recipe.bare_steps >= recipe.trainer.steps:
            raise InputError(
                f"all {recipe.trainer.steps} steps would be `bare_steps`, and none would see a scan; lower `bare_steps`"
            )
        samples = PartSamples(
            person,
            recipe.points,
            recipe.seed,
            occupancy=recipe.model.field == "occupancy",
            trust_hands=not recipe.refine_poses,  # The hands of a pose that needs refining are not to be learned from.
            keep=recipe.data.source == "rgbd",
        )
        sizes = StoredXAvatar(**recipe.model.model_dump(), subjects=(person.name,))
        if samples.shots[0].scan().colors is None:
            sizes = sizes.model_copy(update={"texture": None})
        if recipe.pose_range:
            poses = np.stack([shot.frame.pose for shot in samples.shots])
            sizes = sizes.model_copy(update={"pose_range": PoseRange.of(poses)})
        super().__init__(recipe, XAvatar(body, sizes), samples, sizes)

        num_bare_points = min(max(recipe.bare_steps, 1) * recipe.bare_points, MAX_BARE_POINTS)
        self.bare = BareBody(person, num_bare_points)
        margin = recipe.loss.empty_beyond
        self.empty_ids = self.bare.points_beyond(samples.clothing, margin) if margin else torch.zeros(0)
        self.loose_ids = self.bare.points_in_loose_clothes(samples.clothing, LOOSE_M)
        # Each scan has a change to its axis-angle pose, at every joint but the root. The hands' stay zero.
        zeros = torch.zeros(len(samples.shots), 3 * (body.num_joints - 1))
        self.corrections = nn.Parameter(zeros, requires_grad=recipe.refine_poses > 0)
        is_refined = ~np.isin(regions_of_joints(body.parents)[1:], HANDS)
        self.is_refined = nn.Buffer(torch.from_numpy(is_refined.repeat(3)), persistent=False)

    def optimised_parameters(self) -> Iterator[nn.Parameter]:
        """Return the networks' parameters, and the corrections of the poses."""
        return self.parameters()

    def losses(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return the weighted terms for a batch of scans, or for the bare body in the first steps."""
        poses = self._refined_poses(batch["pose"], batch["row"])
        posed = self.network.posed_with(poses, batch["expression"])
        # A correction may move only the bones. Through the condition it would become a free code for its scan.
        posed = posed._replace(condition=posed.condition.detach())
        # The canonical body depends on the pose too, so the terms that use no scan borrow the first one's.
        if self.global_step < self.recipe.bare_steps:
            terms = self._bare_body_terms(posed.row(0))
        else:
            terms = self._mean_scan_terms(batch, posed) | self._canonical_terms(posed.row(0))

        # DDP fails on a parameter that gets no gradient, as the texture's would before its turn.
        zero = 0 * sum(parameter.flatten()[0] for parameter in self.parameters() if parameter.requires_grad)
        terms["surface"] = terms.get("surface", torch.zeros((), device=self.device)) + zero
        return terms

    def save_extras(self) -> None:
        """Write the refined poses of the training scans, if they were refined."""
        if not self.recipe.refine_poses:
            return
        (person,) = self.samples.people
        frames = [shot.frame for shot in self.samples.shots]
        poses = torch.from_numpy(np.stack([frame.pose for frame in frames])).to(self.corrections)
        refined = self._refined_poses(poses, torch.arange(len(frames)))
        file = PoseFile(
            poses=refined.detach().cpu().numpy(),
            betas=person.shape.numpy(),
            trans=np.stack([frame.trans for frame in frames]),
            expression=np.stack([frame.expression for frame in frames]),
            family=FAMILIES[person.body.num_joints],
            body_id=person.body.mesh_id,
            extras={"scan": np.array([frame.path.as_posix() for frame in frames])},
        )
        write_poses(self.recipe.output / "refined_poses.npz", file, None)

    def _refined_poses(self, poses: Float[Tensor, "N D"], scan_ids: Tensor) -> Float[Tensor, "N D"]:
        """Return some scans' axis-angle poses with their learned corrections."""
        # Adam's steps do not depend on the gradient's size, so this factor scales the corrections' learning rate.
        changes = self.recipe.refine_poses * self.corrections[scan_ids] * self.is_refined
        return poses + pad(changes, (3, 0))

    # The terms on the scans.

    def _mean_scan_terms(self, batch: dict[str, Tensor], posed: AvatarPose) -> dict[str, Tensor]:
        """Return the mean of the scans' terms. Each finds another number of correspondences, so they go one by one."""
        num_scans = len(batch["pose"])
        means: dict[str, Tensor] = {}
        for row in range(num_scans):
            scan = {key: column[row] for key, column in batch.items()}
            for name, term in self._scan_terms(scan, posed.row(row)).items():
                means[name] = means.get(name, 0) + term / num_scans
        return means

    def _scan_terms(self, scan: dict[str, Tensor], posed: AvatarPose) -> dict[str, Tensor]:
        """Return one scan's weighted terms, over those of its points that have a canonical correspondence."""
        network = self.network
        weights = self.recipe.loss
        start_bones = network.starts[scan["regions"]] | (self.recipe.starts == "all")
        if self.recipe.starts == "near":
            start_bones &= network.starts_near(scan["points"], posed)
        point_ids, canonical_points, inverse_jacobians = network.correspondences(scan["points"], start_bones, posed)
        assert inverse_jacobians is not None  # They are left out only where no gradient is needed.
        if self.recipe.refine_poses:
            # A hand is thinner than its pose's error, so most of its points are outside, and they would drive it away.
            is_on_hand = torch.isin(scan["regions"][point_ids], point_ids.new_tensor(HANDS))
            canonical_points = torch.where(is_on_hand[:, None], canonical_points.detach(), canonical_points)
        values, features = network.field(canonical_points, posed)
        normals = normalize(posed_normals(values, canonical_points, inverse_jacobians), dim=1, eps=1e-6)
        normal_residuals = normals - scan["normals"][point_ids]

        normal_weight = DEFAULT_NORMAL_WEIGHTS[network.sizes.field] if weights.normal is None else weights.normal
        if network.sizes.field == "occupancy":
            logits = -network.logit_scale * values  # The field is negative inside.
            is_inside = scan["inside"][point_ids].float()
            surface_errors = binary_cross_entropy_with_logits(logits, is_inside, reduction="none")
            is_on_face = scan["regions"][point_ids] >= FACE  # The eyes and the mouth are the region after it.
            terms = {"normal": normal_weight * _mean_or_zero(normal_residuals[is_on_face].square())}
        else:
            # Every point of an RGB-D frame is on the surface. This is the supplement's equation 1.
            surface_errors = values.abs()
            terms = {
                "normal": normal_weight * _mean_or_zero(normal_residuals.norm(dim=1)),
                "eikonal": weights.eikonal * self._eikonal_loss(canonical_points.detach(), posed),
            }

        if network.sizes.texture and self._has_color_begun():
            colors = network.colors(canonical_points.detach(), normals.detach(), features, posed)
            true_colors = scan["colors"][point_ids]
            has_color = true_colors[:, 0] >= 0
            terms["color"] = weights.color * _mean_or_zero((colors - true_colors)[has_color].abs())
        terms["surface"] = weights.surface * _mean_or_zero(surface_errors)
        return terms

    def _has_color_begun(self) -> bool:
        """Return whether the run has drawn as many scans as `color_from_epoch` passes over them would."""
        schedule = self.recipe.trainer
        scans_per_step = schedule.batch_size * schedule.accumulate * self.trainer.world_size
        num_drawn = (self.global_step - self.recipe.bare_steps) * scans_per_step
        return num_drawn >= self.recipe.loss.color_from_epoch * len(self.samples.shots)

    def _eikonal_loss(self, surface_points: Float[Tensor, "P 3"], posed: AvatarPose) -> Tensor:
        """Return L_eik in canonical space, near some points of the surface and anywhere in the cube."""
        sampling = self.recipe.points
        uniform = sampling.cube * (2 * torch.rand(sampling.uniform, 3, device=self.device) - 1)
        near_surface = surface_points + sampling.noise * torch.randn_like(surface_points)
        points = torch.cat([near_surface, uniform]).requires_grad_()
        distances, _ = self.network.field(points, posed)
        return eikonal_loss(spatial_gradient(distances, points))

    # The terms in canonical space, which need no scan.

    def _bare_body_terms(self, posed: AvatarPose) -> dict[str, Tensor]:
        """Return the terms that fit the geometry and the skinning to the bare body, at random points about it."""
        bare = self.bare
        point_ids = torch.randint(len(bare.points), (self.recipe.bare_points,))
        surface_loss = self._bare_surface_loss(point_ids, posed)

        # A point should be skinned as the vertex nearest to it is.
        true_weights = bare.weights[bare.nearest[point_ids]].to(self.device)
        skinning_loss = self._skinning_divergence(bare.points[point_ids].to(self.device), true_weights)
        return {"bare_surface": surface_loss, "bare_skinning": skinning_loss}

    def _skinning_divergence(self, points: Float[Tensor, "P 3"], true_weights: Float[Tensor, "P J"]) -> Tensor:
        """Return the mean KL divergence of the learned skinning weights from the true ones, at canonical points."""
        log_weights = self.network.deformer.log_weights(points)
        divergences = (torch.xlogy(true_weights, true_weights) - true_weights * log_weights).sum(dim=1)
        return divergences.mean()

    def _bare_surface_loss(self, point_ids: Tensor, posed: AvatarPose) -> Tensor:
        """Return the geometry's error against the bare body's signed distances, at some of the points about it."""
        points = self.bare.points[point_ids].to(self.device)
        distances = self.bare.distances[point_ids].to(self.device)
        values, _ = self.network.field(points, posed)
        if self.network.sizes.field == "distance":
            relative_errors = (values - distances).abs() / (distances.abs() + RELATIVE_ERROR_FLOOR_M)
            return relative_errors.mean()
        # Occupancy gets a soft hinge. The further a point is from the surface, the larger its logit must be.
        margins = (LOGITS_PER_METRE * distances.abs()).clamp_max(MAX_LOGIT_MARGIN)
        logits_of_true_side = distances.sign() * self.network.logit_scale * values
        return softplus(margins - logits_of_true_side, beta=1).mean()

    def _canonical_terms(self, posed: AvatarPose) -> dict[str, Tensor]:
        """Return the weighted regularisers of the skinning weights and of the canonical body."""
        weights = self.recipe.loss
        joints = self.network.canonical().joints[0]
        joint_loss, skin_loss = self._skinning_losses(joints)
        terms = {"joint_weights": weights.joint_weights * joint_loss, "skin_weights": weights.skin_weights * skin_loss}
        if self.network.sizes.field == "occupancy":
            terms["bones"] = weights.bones * self._bone_loss(joints, posed)
        if weights.body_weights:
            # The squared errors above lose their gradient once a weight is near zero, so they cannot win a limb back.
            vertex_ids = torch.randint(len(self.bare.vertices), (SKIN_WEIGHT_VERTICES,))
            vertices = self.bare.vertices[vertex_ids].to(joints)
            true_weights = self.bare.weights[vertex_ids].to(joints)
            terms["body_weights"] = weights.body_weights * self._skinning_divergence(vertices, true_weights)
        if len(self.empty_ids):
            drawn_ids = self.empty_ids[torch.randint(len(self.empty_ids), (self.recipe.bare_points,))]
            terms["empty"] = self._bare_surface_loss(drawn_ids, posed)
        if weights.smooth and len(self.loose_ids):
            terms["smooth"] = weights.smooth * self._roughness(posed)
        return terms

    def _roughness(self, posed: AvatarPose) -> Tensor:
        """Return the mean absolute second difference of the logits and of the skinning weights, in loose clothes.

        A swinging hem is inside in some scans and outside in others. Its logits are near zero, and any noise tears it.
        """
        point_ids = self.loose_ids[torch.randint(len(self.loose_ids), (SMOOTHNESS_POINTS,))]
        centres = self.bare.points[point_ids].to(self.device)
        steps = SMOOTHNESS_STEP_M * normalize(torch.randn_like(centres), dim=1)
        points = torch.cat([centres - steps, centres, centres + steps])
        values, _ = self.network.field(points, posed)
        logits = self.network.logit_scale * values[:, None]
        skinning = SKINNING_ROUGHNESS * self.network.deformer.weights(points)
        before, middle, after = torch.cat([logits, skinning], dim=1).chunk(3)
        return (before - 2 * middle + after).abs().sum(dim=1).mean()

    def _skinning_losses(self, joints: Float[Tensor, "J 3"]) -> tuple[Tensor, Tensor]:
        """Return L_joint and L_surf, the skinning weights' squared errors at the joints and on the hands and face."""
        bare = self.bare
        # A joint is skinned half to its own bone and half to its parent's.
        one_hots = torch.eye(len(joints))
        weights_at_joints = (one_hots[1:] + one_hots[self.network.parents[1:]]) / 2
        # The hands and the face wear nothing, so they are skinned as the body model's are.
        vertex_ids = bare.hands_and_face[torch.randint(len(bare.hands_and_face), (SKIN_WEIGHT_VERTICES,))]

        points = torch.cat([joints[1:], bare.vertices[vertex_ids].to(joints)])
        predicted = self.network.deformer.weights(points)
        true_weights = torch.cat([weights_at_joints, bare.weights[vertex_ids]]).to(predicted)
        squared_errors = (predicted - true_weights).square()
        at_joints, at_vertices = squared_errors.split([len(weights_at_joints), SKIN_WEIGHT_VERTICES])
        return at_joints.mean(), at_vertices.mean()

    def _bone_loss(self, joints: Float[Tensor, "J 3"], posed: AvatarPose) -> Tensor:
        """Return L_bone, the cross-entropy for random points along the bones being inside the body."""
        parents = self.network.parents[1:]
        fractions = torch.rand(POINTS_PER_BONE, len(parents), 1).to(joints)
        points = torch.lerp(joints[1:], joints[parents], fractions).flatten(0, 1)
        values, _ = self.network.field(points, posed)
        # The field is negative inside, and softplus(-logit) is the cross-entropy against a label of one.
        return softplus(self.network.logit_scale * values, beta=1).mean()


def _only_subject(recipe: XAvatarRecipe) -> Person:
    """Return the recipe's subject, and refuse several."""
    people = recipe.training_people()
    if len(people) > 1:
        raise InputError(
            f"{recipe.data.subjects[0]}: holds {len(people)} subjects, and X-Avatar learns one; name one's folder"
        )
    return people[0]


def _mean_or_zero(values: Tensor) -> Tensor:
    """Return the mean of all values, or zero if there are none."""
    return values.sum() / max(values.numel(), 1)
