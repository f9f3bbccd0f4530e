"""X-Avatar: one person's shape, skinning and colour as networks in a canonical pose."""

from typing import Literal, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from pydantic import Field, PositiveFloat, model_validator
from torch import Tensor, nn
from torch.nn.functional import normalize, pad

from cloaf.body.model import Body
from cloaf.body.regions import BODY, FACE, FEATURES, HANDS, regions_of_joints
from cloaf.body.skeleton import EXPRESSIONS, star_pose
from cloaf.occupancy.interface import OUTSIDE, Answer, Solid, part_colors
from cloaf.occupancy.layers import Perceptrons, slope, with_bands
from cloaf.occupancy.learned import LOGITS_PER_METRE, Bones, LearnedBody, Subjects, logits_of
from cloaf.occupancy.xavatar.deformer import Deformer
from cloaf.settings import Settings

BODY_STARTS = (0, 1, 2, 4, 5, 16, 17, 18, 19)
REACH_M = {"body": 0.45, "hand": 0.25, "finger": 0.06}
"""A query without a label is sought only from the bones that are so near to it."""
START_RADIUS_M = 0.5
CHUNK = 4096


class Network(Settings):
    width: int = Field(ge=4, le=4096)
    depth: int = Field(ge=1, le=16)
    bands: int = Field(ge=0, le=12)


class XAvatarSizes(Settings):
    field: Literal["occupancy", "distance"] = "occupancy"
    geometry: Network = Network(width=512, depth=8, bands=4)
    skinning: Network = Network(width=128, depth=5, bands=0)
    texture: Network | None = Network(width=256, depth=8, bands=4)
    condition: int = Field(default=16, ge=1, le=256)
    condition_layer: int = Field(default=0, ge=0)
    output_scale: PositiveFloat = 1.0
    """Occupancy logits to a unit of the geometry network's output."""
    search_steps: int = Field(default=50, ge=1, le=1000)
    tolerance: PositiveFloat = 1e-5
    """Metres."""

    @model_validator(mode="after")
    def _layer_exists(self) -> "XAvatarSizes":
        if self.condition_layer >= self.geometry.depth:
            raise ValueError("condition_layer must be less than geometry.depth")
        return self


class StoredXAvatar(XAvatarSizes, Subjects):
    pass


class Posed(NamedTuple):
    """A batch, or without the first axis one pose."""

    transforms: Float[Tensor, "*N J 3 4"]
    joints: Float[Tensor, "*N J 3"]
    drivers: Float[Tensor, "*N D"]
    """The body's joint angles over pi, and the expression."""

    def row(self, index: int) -> "Posed":
        return Posed(*(part[index] for part in self))


class Found(NamedTuple):
    """The canonical point of each posed point that has one."""

    rows: Int[Tensor, " M"]
    points: Float[Tensor, "M 3"]
    inverses: Float[Tensor, "M 3 3"] | None
    """Of the skinning's Jacobians, while gradients are on."""


def start_bones(parents: np.ndarray) -> Bool[Tensor, "5 J"]:
    """The bones that a search starts from, for each region."""
    regions, starts = regions_of_joints(parents), np.zeros((5, len(parents)), bool)
    starts[BODY, list(BODY_STARTS)] = True
    starts[FACE, [12, 15, 22] if len(parents) == 55 else [12, 15]] = True
    starts[FEATURES], starts[list(HANDS)] = starts[FACE], regions == np.array(HANDS)[:, None]
    return torch.from_numpy(starts)


class XAvatar(LearnedBody):
    """On SMPL-X, the betas past the shape are its expression."""

    starts: Tensor
    stands_for: Tensor
    reach: Tensor

    def __init__(self, body: Body, sizes: StoredXAvatar) -> None:
        super().__init__(body, sizes.subjects, body.num_joints)
        self.sizes, self.angles = sizes, slice(3, 72 if body.num_joints == 24 else 66)
        self.expressions = EXPRESSIONS * (body.num_shapes < body.num_betas)
        drivers, shape, skin = self.angles.stop - 3 + self.expressions, sizes.geometry, sizes.skinning
        self.deformer = Deformer(self.parents, skin.width, skin.depth, skin.bands, sizes.search_steps, sizes.tolerance)
        self.shape_condition = nn.Linear(drivers, sizes.condition)
        self.geometry = Perceptrons(
            3 + 6 * shape.bands, 1, shape.width, shape.depth,
            condition=sizes.condition, condition_layer=sizes.condition_layer, radius=START_RADIUS_M, weight_norm=True,
        )  # fmt: skip
        if tint := sizes.texture:
            self.color_condition = nn.Linear(drivers, sizes.condition)
            self.texture = Perceptrons(
                6 + 12 * tint.bands,
                3,
                tint.width,
                tint.depth,
                condition=sizes.condition + shape.width,
                weight_norm=True,
            )

        starts, count = start_bones(self.parents), body.num_joints
        leader = np.arange(count)
        for joint in np.flatnonzero(~starts.any(0).numpy()):
            leader[joint] = leader[self.parents[joint]]
        reach = np.where(np.isin(regions_of_joints(self.parents), HANDS), REACH_M["hand"], REACH_M["body"])
        reach[count - 30 * (count > 24) :] = REACH_M["finger"]
        tables = {"starts": starts, "stands_for": torch.eye(count)[leader], "reach": torch.from_numpy(reach).float()}
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)

    def canonical(self) -> Bones:
        """Internal: the skeleton in the canonical pose."""
        return self.bones(self.rest_joints.new_tensor(star_pose(len(self.parents))), self.rest_joints[0])

    def posed_with(self, poses: Tensor, expression: Float[Tensor, "N E"]) -> Posed:
        """Internal: `posed`, with the expression on its own."""
        bones, rest = self.bones(poses, self.rest_joints[0]), self.canonical()
        turns = bones.axes @ rest.axes.mT
        shifts = bones.origins[..., None] - turns @ rest.origins[..., None]
        angles = self.body.joint_rotvecs(poses).flatten(1)[:, self.angles] / np.pi
        expression = pad(expression, (0, self.expressions - expression.shape[1])).to(poses)
        return Posed(torch.cat([turns, shifts], -1), bones.origins, torch.cat([angles, expression], 1))

    def posed(self, poses: Tensor, betas: Tensor | None) -> Posed:
        self.ignore_shape(betas)
        return self.posed_with(poses, self.body.shape_rows(betas, len(poses))[:, self.body.num_shapes :])

    def field(self, points: Float[Tensor, "M 3"], posed: Posed) -> tuple[Float[Tensor, " M"], Float[Tensor, "M W"]]:
        """Internal: the geometry network at canonical points, negative inside, and its last layer's features."""
        encoded = with_bands(points, self.sizes.geometry.bands)[None]
        values, features = self.geometry(encoded, self.shape_condition(posed.drivers)[None])
        return values[0, :, 0], features[0]

    @property
    def logit_scale(self) -> float:
        """Internal: logits to a unit of `field`."""
        return self.sizes.output_scale if self.sizes.field == "occupancy" else LOGITS_PER_METRE

    def colors(self, points: Tensor, normals: Tensor, features: Tensor, posed: Posed) -> Float[Tensor, "M 3"]:
        """Internal: RGB in [0, 1] at canonical points, given their posed normals."""
        assert self.sizes.texture is not None
        inputs = with_bands(torch.cat([points, normals], 1), self.sizes.texture.bands)[None]
        condition = torch.cat([self.color_condition(posed.drivers).expand(len(points), -1), features.detach()], 1)
        return self.texture(inputs, condition)[0][0].sigmoid()

    def find(self, points: Float[Tensor, "P 3"], starts: Bool[Tensor, "P J"], posed: Posed) -> Found:
        """Internal: of each point's roots, the one deepest inside the canonical body."""
        with torch.no_grad():
            roots = self.deformer.search(points, starts, posed.transforms)
            order = self.field(roots.points, posed)[0].argsort(stable=True)
            order = order[roots.owners[order].argsort(stable=True)]
            best = order[roots.owners.diff(prepend=roots.owners[:1] - 1) > 0]
        rows, found = roots.owners[best], roots.points[best]
        if not torch.is_grad_enabled() or not (points.requires_grad or posed.transforms.requires_grad or self.training):
            return Found(rows, found, None)
        inverses = self.deformer.inverse_jacobians(found, posed.transforms)
        return Found(rows, self.deformer.attached(found, inverses, points[rows], posed.transforms), inverses)

    def query(self, points: Float[Tensor, "N P 3"], posed: Posed) -> Answer:
        logits, parts = OUTSIDE + 0 * points[..., 0], torch.zeros_like(points[..., 0], dtype=torch.long)
        for row, cloud in enumerate(points):
            one = posed.row(row)
            near = torch.cdist(cloud.detach(), one.joints.detach()) < self.reach
            for some in near.any(1).nonzero()[:, 0].split(CHUNK):
                found = self.find(cloud[some], near[some].to(cloud) @ self.stands_for > 0, one)
                logits[row, some[found.rows]] = logits_of(self.field(found.points, one)[0], self.logit_scale)
                parts[row, some[found.rows]] = self.deformer.log_weights(found.points.detach()).argmax(1)
        return Answer(logits, parts)

    def solid(self, pose: Tensor, betas: Tensor | None) -> Solid:
        """Meshed in the canonical pose and then skinned, which needs no search."""
        posed = self.posed(pose[None], betas).row(0)

        def place(points: Tensor) -> tuple[Tensor, Tensor]:
            moved = self.deformer(points, posed.transforms)
            if self.sizes.texture is None:
                return moved, part_colors(self.deformer.log_weights(points).argmax(1))
            with torch.inference_mode(False), torch.enable_grad():
                own, points = Posed(*(part.clone() for part in posed)), points.clone().requires_grad_()
                values, features = self.field(points, own)
                normals = posed_normals(values, points, self.deformer.inverse_jacobians(points, own.transforms), False)
            return moved, self.colors(points, normalize(normals, dim=1), features, posed)

        return Solid(
            lambda points: logits_of(self.field(points, posed)[0], self.logit_scale),
            self.canonical().along(self.parents.tolist())[0],
            0.3,
            place,
        )


def posed_normals(values: Tensor, points: Tensor, inverses: Tensor, trainable: bool = True) -> Float[Tensor, "M 3"]:
    """The field's gradient in posed space, not normalised."""
    return (slope(values, points, trainable=trainable)[:, :, None] * inverses).sum(1)
