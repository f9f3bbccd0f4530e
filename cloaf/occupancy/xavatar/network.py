"""X-Avatar: one person's shape, skinning and colour as networks in a canonical pose.

To query a posed point, the deformer searches for the canonical points that skin to it, starting from a few bones.
"""

from typing import Literal, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray
from pydantic import Field, FiniteFloat, PositiveFloat, model_validator
from torch import Tensor, nn
from torch.nn.functional import normalize, pad

from cloaf.body.model import Body
from cloaf.body.regions import BODY, FACE, FEATURES, HANDS, regions_of_joints
from cloaf.body.skeleton import BODY_COLUMNS, EXPRESSIONS, JAW, star_pose
from cloaf.occupancy.interface import OUTSIDE, Isosurface, QueryResult, part_colors
from cloaf.occupancy.layers import BatchedMLP, positional_encoding, spatial_gradient
from cloaf.occupancy.learned import LOGITS_PER_METRE, Bones, LearnedBody, Subjects, distance_to_logits
from cloaf.occupancy.xavatar.deformer import Deformer
from cloaf.settings import Settings

BODY_STARTS = (0, 1, 2, 4, 5, 16, 17, 18, 19)
"""The bones that a search for a point of the body starts from: the pelvis, and two in each limb."""
HEAD_STARTS = (12, 15)
NUM_REGIONS = 5
NUM_FINGER_JOINTS = 30
REACH_M = {"body": 0.45, "hand": 0.25, "finger": 0.06}
"""A query without a label is sought only from the bones that are so near to it."""
INITIAL_RADIUS_M = 0.5
"""The geometry starts as a sphere of this radius."""
SURFACE_MARGIN_M = 0.3
"""How far from the canonical skeleton's box the surface may lie."""
POINTS_PER_CHUNK = 4096
RANGE_ANGLES = BODY_COLUMNS.stop - BODY_COLUMNS.start
MIN_RANGE_RAD = 1.0
RANGE_SCALE = 5.0
"""The norm of the networks' condition at the edge of a `PoseRange`."""


class MLPSizes(Settings):
    """One network's size, and the number of frequencies in its positional encoding."""

    width: int = Field(ge=4, le=4096)
    depth: int = Field(ge=1, le=16)
    bands: int = Field(ge=0, le=12)


class XAvatarSizes(Settings):
    """X-Avatar's architecture. The defaults are the paper's."""

    field: Literal["occupancy", "distance"] = "occupancy"
    geometry: MLPSizes = MLPSizes(width=512, depth=8, bands=4)
    skinning: MLPSizes = MLPSizes(width=128, depth=5, bands=0)
    texture: MLPSizes | None = MLPSizes(width=256, depth=8, bands=4)
    condition: int = Field(default=16, ge=1, le=256)
    condition_layer: int = Field(default=0, ge=0)
    output_scale: PositiveFloat = 1.0
    """Occupancy logits to a unit of the geometry network's output."""
    search_steps: int = Field(default=50, ge=1, le=1000)
    tolerance: PositiveFloat = 1e-5
    """How near to its target a root must skin, in metres."""

    @model_validator(mode="after")
    def _layer_exists(self) -> "XAvatarSizes":
        if self.condition_layer >= self.geometry.depth:
            raise ValueError("condition_layer must be less than geometry.depth")
        return self


class PoseRange(Settings):
    """The ball of joint angles, in radians, that holds the poses which an avatar was trained on."""

    centre: tuple[FiniteFloat, ...] = Field(min_length=RANGE_ANGLES, max_length=RANGE_ANGLES)
    radius: PositiveFloat

    @staticmethod
    def of(poses: Float[NDArray, "N D"]) -> "PoseRange":
        """Return the range of some axis-angle poses."""
        angles = poses[:, BODY_COLUMNS]
        centre = angles.mean(axis=0)
        radius = np.linalg.norm(angles - centre, axis=1).max()
        return PoseRange(centre=tuple(centre.tolist()), radius=max(float(radius), MIN_RANGE_RAD))

    def features(self, angles: Float[Tensor, "N A"]) -> Float[Tensor, "N A"]:
        """Return joint angles as scaled offsets from the centre. Beyond the ball they fade, towards the usual shape."""
        offsets = (angles[:, :RANGE_ANGLES] - angles.new_tensor(self.centre)) / self.radius
        squared_radii = offsets.square().sum(dim=1, keepdim=True)
        fade = 1 / squared_radii.clamp_min(1).square()
        return pad(RANGE_SCALE * fade * offsets, (0, angles.shape[1] - RANGE_ANGLES))


class StoredXAvatar(XAvatarSizes, Subjects):
    """What a file of weights says of its network."""

    pose_range: PoseRange | None = None
    """Without one, the networks are conditioned on the joint angles over pi, as in the paper."""


class AvatarPose(NamedTuple):
    """A batch of poses, or without the first axis one pose."""

    transforms: Float[Tensor, "*N J 3 4"]
    """Each bone's transform from canonical to posed space."""
    joints: Float[Tensor, "*N J 3"]
    condition: Float[Tensor, "*N D"]
    """The body's joint angles, scaled, followed by the expression."""

    def row(self, index: int) -> "AvatarPose":
        """Return one pose, without the batch's axis."""
        return AvatarPose(*(column[index] for column in self))


class Correspondences(NamedTuple):
    """The canonical point of each posed point that has one."""

    rows: Int[Tensor, " M"]
    """Which of the posed points these are."""
    points: Float[Tensor, "M 3"]
    inverse_jacobians: Float[Tensor, "M 3 3"] | None
    """The inverses of the skinning's Jacobians, while gradients are on."""


def start_bones(parents: NDArray) -> Bool[Tensor, "5 J"]:
    """Return a mask of the bones that a search starts from, for each region: the paper's part-aware initialisation."""
    starts = np.zeros((NUM_REGIONS, len(parents)), bool)
    starts[BODY, list(BODY_STARTS)] = True
    starts[FACE, list(HEAD_STARTS)] = True
    starts[FACE, JAW] = len(parents) == 55
    starts[FEATURES] = starts[FACE]
    for hand in HANDS:
        starts[hand] = regions_of_joints(parents) == hand
    return torch.from_numpy(starts)


def _start_bone_of_joints(parents: NDArray) -> Float[Tensor, "J J"]:
    """Return, as one-hot rows, the bone that a search starts from for a point near each joint."""
    is_start = start_bones(parents).any(dim=0).numpy()
    start_of_joint = np.arange(len(parents))
    for joint in np.flatnonzero(~is_start):
        start_of_joint[joint] = start_of_joint[parents[joint]]
    return torch.eye(len(parents))[start_of_joint]


def _reach_of_joints(parents: NDArray) -> Float[Tensor, " J"]:
    """Return how near to each joint a point must be, in metres, for a search to start from there."""
    is_hand = np.isin(regions_of_joints(parents), HANDS)
    reach = np.where(is_hand, REACH_M["hand"], REACH_M["body"])
    if len(parents) > 24:
        reach[-NUM_FINGER_JOINTS:] = REACH_M["finger"]
    return torch.from_numpy(reach).float()


class XAvatar(LearnedBody):
    """One person's avatar. On SMPL-X, the betas past the shape are its expression."""

    def __init__(self, body: Body, sizes: StoredXAvatar) -> None:
        super().__init__(body, sizes.subjects, body.num_joints)
        self.sizes = sizes
        self.angle_columns = slice(3, 72 if body.num_joints == 24 else 66)
        self.num_expressions = EXPRESSIONS if body.num_shapes < body.num_betas else 0
        num_conditions = self.angle_columns.stop - 3 + self.num_expressions

        skinning = sizes.skinning
        self.deformer = Deformer(
            self.parents, skinning.width, skinning.depth, skinning.bands, sizes.search_steps, sizes.tolerance
        )
        self.shape_condition = nn.Linear(num_conditions, sizes.condition)
        self.geometry = BatchedMLP(
            inputs=3 * (1 + 2 * sizes.geometry.bands),
            outputs=1,
            width=sizes.geometry.width,
            depth=sizes.geometry.depth,
            condition=sizes.condition,
            condition_layer=sizes.condition_layer,
            radius=INITIAL_RADIUS_M,
            weight_norm=True,
        )
        if sizes.texture is not None:
            # The texture sees a point and its normal, and is also conditioned on the geometry's last layer.
            self.color_condition = nn.Linear(num_conditions, sizes.condition)
            self.texture = BatchedMLP(
                inputs=6 * (1 + 2 * sizes.texture.bands),
                outputs=3,
                width=sizes.texture.width,
                depth=sizes.texture.depth,
                condition=sizes.condition + sizes.geometry.width,
                weight_norm=True,
            )
        self.starts = nn.Buffer(start_bones(self.parents), persistent=False)
        self.start_of_joint = nn.Buffer(_start_bone_of_joints(self.parents), persistent=False)
        self.reach = nn.Buffer(_reach_of_joints(self.parents), persistent=False)

    def canonical(self) -> Bones:
        """Internal: return the skeleton in the canonical pose."""
        pose = self.rest_joints.new_tensor(star_pose(len(self.parents)))
        return self.bones(pose, self.rest_joints[0])

    def posed_with(self, poses: Tensor, expression: Float[Tensor, "N E"]) -> AvatarPose:
        """Internal: return `posed`, for an expression that is given on its own."""
        bones = self.bones(poses, self.rest_joints[0])
        canonical = self.canonical()
        rotations = bones.orientations @ canonical.orientations.mT
        translations = bones.joints[..., None] - rotations @ canonical.joints[..., None]
        transforms = torch.cat([rotations, translations], dim=-1)
        angles = self.body.joint_rotvecs(poses).flatten(1)[:, self.angle_columns]
        pose_range = self.sizes.pose_range
        angles = angles / np.pi if pose_range is None else pose_range.features(angles)
        expression = pad(expression, (0, self.num_expressions - expression.shape[1])).to(poses)
        return AvatarPose(transforms, bones.joints, torch.cat([angles, expression], dim=1))

    def posed(self, poses: Tensor, betas: Tensor | None) -> AvatarPose:
        """Return the bones' transforms and the networks' condition for a batch of poses."""
        self.warn_of_shape(betas)
        expression = self.body.shape_rows(betas, len(poses))[:, self.body.num_shapes :]
        return self.posed_with(poses, expression)

    def field(
        self, points: Float[Tensor, "M 3"], posed: AvatarPose
    ) -> tuple[Float[Tensor, " M"], Float[Tensor, "M W"]]:
        """Internal: return the geometry network at canonical points, negative inside, and its last layer's features."""
        inputs = positional_encoding(points, self.sizes.geometry.bands)
        values, features = self.geometry(inputs[None], self.shape_condition(posed.condition)[None])
        return values[0, :, 0], features[0]

    @property
    def logit_scale(self) -> float:
        """Internal: the logits to a unit of `field`."""
        return self.sizes.output_scale if self.sizes.field == "occupancy" else LOGITS_PER_METRE

    def _canonical_logits(self, points: Float[Tensor, "M 3"], posed: AvatarPose) -> Float[Tensor, " M"]:
        """Return the occupancy logits at canonical points."""
        values, _ = self.field(points, posed)
        return distance_to_logits(values, self.logit_scale)

    def colors(self, points: Tensor, normals: Tensor, features: Tensor, posed: AvatarPose) -> Float[Tensor, "M 3"]:
        """Internal: return RGB in [0, 1] at canonical points, given their posed normals and geometry features."""
        assert self.sizes.texture is not None
        inputs = positional_encoding(torch.cat([points, normals], dim=1), self.sizes.texture.bands)
        pose_features = self.color_condition(posed.condition).expand(len(points), -1)
        condition = torch.cat([pose_features, features.detach()], dim=1)  # Colour must not bend the geometry.
        outputs, _ = self.texture(inputs[None], condition)
        return outputs[0].sigmoid()

    def correspondences(
        self, points: Float[Tensor, "P 3"], starts: Bool[Tensor, "P J"], posed: AvatarPose
    ) -> Correspondences:
        """Internal: return, of each posed point's roots, the one that is deepest inside the canonical body."""
        with torch.no_grad():
            roots = self.deformer.search(points, starts, posed.transforms)
            values, _ = self.field(roots.points, posed)
            # Sorted by posed point and then by value, each point's first root is its deepest.
            order = values.argsort(stable=True)
            order = order[roots.target_ids[order].argsort(stable=True)]
            is_first = roots.target_ids.diff(prepend=roots.target_ids[:1] - 1) > 0
            deepest = order[is_first]
        rows = roots.target_ids[deepest]
        canonical = roots.points[deepest]

        wants_gradient = points.requires_grad or posed.transforms.requires_grad or self.training
        if not (torch.is_grad_enabled() and wants_gradient):
            return Correspondences(rows, canonical, None)
        inverse_jacobians = self.deformer.inverse_jacobians(canonical, posed.transforms)
        canonical = self.deformer.with_implicit_gradient(canonical, inverse_jacobians, points[rows], posed.transforms)
        return Correspondences(rows, canonical, inverse_jacobians)

    def starts_near(self, points: Float[Tensor, "P 3"], posed: AvatarPose) -> Bool[Tensor, "P J"]:
        """Internal: return a mask of the starting bones that are within reach of each posed point."""
        is_near_joint = torch.cdist(points.detach(), posed.joints.detach()) < self.reach
        return is_near_joint.to(points) @ self.start_of_joint > 0

    def query(self, points: Float[Tensor, "N P 3"], posed: AvatarPose) -> QueryResult:
        """Return each point's logit, and the joint with its largest weight. A point without a root is outside."""
        logits = OUTSIDE + 0 * points[..., 0]  # Tied to the graph, even if no point has a root.
        parts = torch.zeros_like(points[..., 0], dtype=torch.long)
        for row, cloud in enumerate(points):
            pose = posed.row(row)
            starts = self.starts_near(cloud, pose)
            for chunk in starts.any(dim=1).nonzero()[:, 0].split(POINTS_PER_CHUNK):
                canonical = self.correspondences(cloud[chunk], starts[chunk], pose)
                columns = chunk[canonical.rows]
                logits[row, columns] = self._canonical_logits(canonical.points, pose)
                parts[row, columns] = self.deformer.log_weights(canonical.points.detach()).argmax(dim=1)
        return QueryResult(logits, parts)

    def isosurface(self, pose: Tensor, betas: Tensor | None) -> Isosurface:
        """Internal: return the canonical field. Its mesh is skinned afterwards, which needs no search."""
        posed = self.posed(pose[None], betas).row(0)

        def logits(points: Tensor) -> Tensor:
            return self._canonical_logits(points, posed)

        def pose_and_color(points: Tensor) -> tuple[Tensor, Tensor]:
            return self.deformer(points, posed.transforms), self._surface_colors(points, posed)

        seeds = self.canonical().points_on_bones(self.parents.tolist())[0]
        return Isosurface(logits, seeds, SURFACE_MARGIN_M, pose_and_color)

    def _surface_colors(self, points: Float[Tensor, "M 3"], posed: AvatarPose) -> Float[Tensor, "M 3"]:
        """Return RGB in [0, 1] at canonical points of the surface: the texture's, or else one for each part."""
        if self.sizes.texture is None:
            return part_colors(self.deformer.log_weights(points).argmax(dim=1))
        with torch.inference_mode(False), torch.enable_grad():
            # Normals need autograd. Tensors that were made in inference mode cannot join a graph, but their clones can.
            posed = AvatarPose(*(column.clone() for column in posed))
            points = points.clone().requires_grad_()
            values, features = self.field(points, posed)
            inverse_jacobians = self.deformer.inverse_jacobians(points, posed.transforms)
            normals = posed_normals(values, points, inverse_jacobians, trainable=False)
        return self.colors(points, normalize(normals, dim=1), features, posed)


def posed_normals(
    values: Tensor, points: Tensor, inverse_jacobians: Tensor, trainable: bool = True
) -> Float[Tensor, "M 3"]:
    """Return the field's gradient in posed space, by the chain rule from canonical points. It is not normalised."""
    canonical_gradients = spatial_gradient(values, points, trainable=trainable)
    return (canonical_gradients[:, :, None] * inverse_jacobians).sum(dim=1)
