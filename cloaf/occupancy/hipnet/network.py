"""HIPNet: a signed distance field for many subjects, from one network for each joint and one that fuses them."""

import copy
from typing import NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat
from torch import Tensor, nn
from torch.nn.functional import normalize

from cloaf.body.model import Body
from cloaf.body.skeleton import SHARED_JOINTS, TOES, tree_levels
from cloaf.errors import InputError
from cloaf.occupancy.interface import OUTSIDE, QueryResult
from cloaf.occupancy.layers import BatchedMLP, spatial_gradient
from cloaf.occupancy.learned import Bones, LearnedBody, Subjects, distance_to_logits
from cloaf.settings import Settings

REACH_M = 0.4
"""Beyond the skeleton's box grown by this much, nothing is learned and everything is outside."""
INITIAL_RADIUS_M = 0.08
"""Each joint's network starts as a sphere of this radius."""
LEAF_BONE_M = 0.07
"""How far the centre of the head or of a hand lies past its joint."""
TOE_SHARE = 0.2
POINTS_PER_CHUNK = 8192
FIT_POINTS_PER_STEP = 2000
FIT_NORMAL_WEIGHT = 0.01
MOST_NAMES_SHOWN = 30


class HipNetSizes(Settings):
    """HIPNet's architecture. The defaults are the paper's."""

    width: int = Field(default=256, ge=4, le=2048)
    depth: int = Field(default=8, ge=1, le=16)
    subject_code: int = Field(default=256, ge=1, le=2048)
    pose_code: int = Field(default=64, ge=1, le=2048)
    input_scale: PositiveFloat = 1.0
    """Network units to a metre."""


class StoredHipNet(HipNetSizes, Subjects):
    """What a file of weights says of its network."""


class HipNetPose(NamedTuple):
    """A batch of posed subjects."""

    bones: Bones
    centres: Float[Tensor, "N J 3"]
    """The centre of each posed bone, which is the origin of its network, in metres."""
    condition: Float[Tensor, "N C"]
    """The pose's code, followed by the subject's."""

    def row(self, index: int) -> "HipNetPose":
        """Return one pose, as a batch of one."""
        rows = slice(index, index + 1)
        bones = Bones(*(column[rows] for column in self.bones))
        return HipNetPose(bones, self.centres[rows], self.condition[rows])

    def in_root(self, points: Float[Tensor, "N P 3"]) -> Float[Tensor, "N P 3"]:
        """Return world points in the frame of the root joint."""
        return (points - self.bones.joints[:, :1]) @ self.bones.orientations[:, 0]

    def box(self) -> tuple[Float[Tensor, "N 1 3"], Float[Tensor, "N 1 3"]]:
        """Return the low and high corners of the field's domain, in the frame of the root joint."""
        joints = self.in_root(self.bones.joints)
        return joints.amin(dim=1, keepdim=True) - REACH_M, joints.amax(dim=1, keepdim=True) + REACH_M


def bone_centres(joints: Float[Tensor, "*N J 3"], parents: NDArray) -> Float[Tensor, "*N J 3"]:
    """Return the point midway from each joint to its children. The head and the hands reach on past their joints."""
    is_child = torch.from_numpy(parents[None] == np.arange(len(parents))[:, None]).to(joints)
    num_children = is_child.sum(dim=1, keepdim=True)
    children_means = is_child @ joints / num_children.clamp_min(1)
    leaf_offsets = normalize(joints - joints[..., parents, :], dim=-1) * LEAF_BONE_M
    leaf_offsets[..., list(TOES), :] *= TOE_SHARE
    return torch.where(num_children > 0, (joints + children_means) / 2, joints + leaf_offsets)


class HipNet(LearnedBody):
    """The network for all of `subjects`. It stands for one subject at a time: at first, the first of them."""

    def __init__(self, body: Body, sizes: StoredHipNet) -> None:
        super().__init__(body, sizes.subjects, SHARED_JOINTS)
        self.sizes = sizes
        self.levels = tree_levels(self.parents)
        width = sizes.width
        depth = sizes.depth
        condition = sizes.subject_code + sizes.pose_code
        radius = INITIAL_RADIUS_M * sizes.input_scale

        self.codes = nn.Parameter(1e-4 * torch.randn(len(sizes.subjects), sizes.subject_code))
        # The pose encoder sees a rotation matrix and a position for every joint but the root.
        self.encoder = BatchedMLP((9 + 3) * (SHARED_JOINTS - 1), sizes.pose_code, width, depth)
        # The joints at one depth of the tree run together. All but the root also see their parent's distance.
        self.parts = nn.ModuleList(
            BatchedMLP(4 if level else 3, 1, width, depth, count=len(joints), condition=condition, radius=radius)
            for level, joints in enumerate(self.levels)
        )
        # The aggregator adds a correction to the union of the parts, and starts at none.
        self.aggregator = BatchedMLP(3 + SHARED_JOINTS, 1, width, depth, condition=condition)
        nn.init.zeros_(self.aggregator.weights[-1])
        self._code_and_joints: tuple[Tensor, Tensor] | None = None

    def _copy_for(self, code: Float[Tensor, " C"], rest_joints: Float[Tensor, "J 3"]) -> Self:
        """Return a copy that stands for the subject with this code and skeleton. It shares the body."""
        other = copy.deepcopy(self, {id(self.body): self.body})
        other._code_and_joints = (code.detach().clone(), rest_joints.detach().clone())
        return other

    def as_subject(self, name: str) -> Self:
        """Return a copy that stands for another of `subjects`. Giving it the same poses retargets a motion."""
        if name not in self.subjects:
            names = ", ".join(self.subjects[:MOST_NAMES_SHOWN])
            more = ", ..." if len(self.subjects) > MOST_NAMES_SHOWN else ""
            raise InputError(f"this HIPNet has no subject {name!r}; choose from {names}{more}")
        index = self.subjects.index(name)
        return self._copy_for(self.codes[index], self.rest_joints[index])

    def sample_subject(self, seed: int = 0) -> Self:
        """Return a copy that stands for a new person, drawn from a Gaussian over the subjects' codes and skeletons."""
        count = len(self.subjects)
        if count < 2:
            raise InputError("this HIPNet has learned one subject, so it has no others to draw; train it on several")
        noise = torch.randn(count, generator=torch.Generator().manual_seed(seed)).to(self.codes)
        # A mix of the subjects by these shares has their mean and their sample covariance.
        shares = 1 / count + (noise - noise.mean()) / (count - 1) ** 0.5
        return self._copy_for(shares @ self.codes, torch.tensordot(shares, self.rest_joints, dims=1))

    def fit_subject(
        self,
        points: Float[Tensor, "P 3"],
        pose: Float[Tensor, " D"],
        betas: Float[Tensor, " B"] | None = None,
        normals: Float[Tensor, "P 3"] | None = None,
        *,
        steps: int = 100,
    ) -> Self:
        """Return a copy that stands for the person on whose surface, in this pose, the points lie.

        Points are in metres, without the translation, and may cover only a part. The betas give the skeleton alone;
        without them it is the subjects' mean. The code starts as the mean one, which `steps=0` returns.
        """
        if points.ndim != 2 or points.shape[1] != 3 or not len(points) or not points.isfinite().all():
            raise InputError(f"the points have shape {tuple(points.shape)} or hold NaN; give finite points (P, 3)")
        poses = self.follow(pose)[None]
        rest_joints = self.rest_joints.mean(dim=0)
        if betas is not None:
            rest_joints = self.body.skeleton(torch.zeros_like(poses), betas).joints[0, :SHARED_JOINTS]
        with torch.inference_mode(False), torch.enable_grad():
            # Tensors that were made in inference mode cannot join a graph, but their clones can.
            poses = poses.detach().clone()
            rest_joints = rest_joints.detach().to(poses).clone()
            points = points.detach().to(poses).clone()
            code = self._fit_code(points, normals, poses, rest_joints, steps)
        return self._copy_for(code, rest_joints)

    def _fit_code(
        self, points: Tensor, normals: Tensor | None, poses: Tensor, rest_joints: Tensor, steps: int
    ) -> Float[Tensor, " C"]:
        """Return the subject code that minimises the surface and normal losses (equations 3 and 4) on the points."""
        codes = self.codes.detach()
        code = codes.mean(dim=0).requires_grad_()
        spread = float((codes - code.detach()).square().mean().sqrt())
        optimiser = torch.optim.Adam([code], lr=max(0.1 * spread, 1e-3))
        schedule = torch.optim.lr_scheduler.LinearLR(optimiser, start_factor=1, end_factor=0.05, total_iters=steps)
        generator = torch.Generator().manual_seed(0)
        for _ in range(steps):
            rows = torch.randperm(len(points), generator=generator)[:FIT_POINTS_PER_STEP]
            batch = points[None, rows].requires_grad_(normals is not None)
            distances, _ = self.distances(batch, self.posed_as(poses, code[None], rest_joints))
            loss = distances.abs().mean()
            if normals is not None:
                normal_errors = spatial_gradient(distances, batch) - normals[rows].to(batch)
                loss = loss + FIT_NORMAL_WEIGHT * normal_errors.norm(dim=-1).mean()
            (code.grad,) = torch.autograd.grad(loss, code)
            optimiser.step()
            schedule.step()
        return code

    def posed_as(self, poses: Tensor, codes: Float[Tensor, "N C"], rest_joints: Float[Tensor, "*N J 3"]) -> HipNetPose:
        """Internal: return `posed`, with a subject's code and skeleton for each row."""
        bones = self.bones(poses, rest_joints)
        centre_offsets = bone_centres(rest_joints, self.parents) - rest_joints
        centres = bones.joints + (bones.orientations @ centre_offsets[..., None])[..., 0]
        # The pose's code does not see the root's rotation or position.
        joints_in_root = (bones.joints[:, 1:] - bones.joints[:, :1]) @ bones.orientations[:, 0]
        rotation_features = bones.local_rotations[:, 1:] - torch.eye(3).to(poses)
        pose_features = torch.cat([rotation_features.flatten(1), joints_in_root.flatten(1)], dim=1)
        pose_codes, _ = self.encoder(pose_features[None])
        return HipNetPose(bones, centres, torch.cat([pose_codes[0], codes], dim=1))

    def posed(self, poses: Tensor, betas: Tensor | None) -> HipNetPose:
        """Return the current subject in a batch of poses."""
        self.warn_of_shape(betas)
        code, rest_joints = self._code_and_joints or (self.codes[0], self.rest_joints[0])
        return self.posed_as(poses, code.to(poses).expand(len(poses), -1), rest_joints.to(poses))

    def distances(
        self, points: Float[Tensor, "N P 3"], posed: HipNetPose
    ) -> tuple[Float[Tensor, "N P"], Float[Tensor, "N P J"]]:
        """Internal: return the body's signed distance in metres, and that of each joint's own network."""
        scale = self.sizes.input_scale
        offsets = points[:, None] - posed.centres[:, :, None]
        local = scale * offsets @ posed.bones.orientations
        local = local.transpose(0, 1).flatten(1, 2)  # (J, N P, 3)

        by_joint: dict[int, Tensor] = {}
        for level, (joints, networks) in enumerate(zip(self.levels, self.parts, strict=True)):
            inputs = local[joints]
            if level > 0:
                parent_distances = torch.stack([by_joint[parent] for parent in self.parents[joints]])
                inputs = torch.cat([inputs, parent_distances], dim=-1)
            outputs, _ = networks(inputs, posed.condition)
            by_joint.update(zip(joints, outputs, strict=True))
        joint_distances = torch.cat([by_joint[joint] for joint in range(SHARED_JOINTS)], dim=-1)

        aggregator_inputs = torch.cat([local[0], joint_distances], dim=-1)
        corrections, _ = self.aggregator(aggregator_inputs[None], posed.condition)
        distances = joint_distances.amin(dim=-1) + corrections[0, :, 0]
        shape = points.shape[:2]
        return distances.view(shape) / scale, joint_distances.view(*shape, SHARED_JOINTS) / scale

    def query(self, points: Float[Tensor, "N P 3"], posed: HipNetPose) -> QueryResult:
        """Return each point's logit and its nearest joint. The networks see only the points in their domain."""
        low, high = posed.box()
        local = posed.in_root(points)
        is_in_domain = ((local > low) & (local < high)).all(dim=-1)
        logits = OUTSIDE + 0 * local[..., 0]  # Tied to the graph, even if no point is in the domain.
        parts = torch.zeros_like(points[..., 0], dtype=torch.long)
        for row in range(len(points)):
            for chunk in is_in_domain[row].nonzero()[:, 0].split(POINTS_PER_CHUNK):
                distances, joint_distances = self.distances(points[row, chunk][None], posed.row(row))
                logits[row, chunk] = distance_to_logits(distances[0])
                parts[row, chunk] = joint_distances[0].argmin(dim=-1)
        return QueryResult(logits, parts)

    def meshing_seeds(self, posed: HipNetPose, pose: Tensor, betas: Tensor | None) -> tuple[Tensor, float]:
        """Internal: return points along the bones, and how far from them the surface may lie, in metres."""
        on_bones = posed.bones.points_on_bones(self.parents.tolist())
        return torch.cat([on_bones[0], posed.centres[0]]), 0.75 * REACH_M
