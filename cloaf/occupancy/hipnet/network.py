"""HIPNet: a signed distance field for many subjects, from one network for each joint and one that fuses them."""

import copy
from typing import NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Float
from pydantic import Field, PositiveFloat
from torch import Tensor, nn

from cloaf.body.model import Body
from cloaf.body.skeleton import SHARED_JOINTS, levels
from cloaf.errors import InputError
from cloaf.occupancy.interface import OUTSIDE, Answer
from cloaf.occupancy.layers import Perceptrons, slope
from cloaf.occupancy.learned import Bones, LearnedBody, Subjects, logits_of
from cloaf.settings import Settings

REACH_M = 0.4
"""Beyond the skeleton's box grown by this much, nothing is learned and everything is outside."""
START_RADIUS_M = 0.08
LEAF_M = 0.07
CHUNK = 8192


class HipNetSizes(Settings):
    width: int = Field(default=256, ge=4, le=2048)
    depth: int = Field(default=8, ge=1, le=16)
    subject_code: int = Field(default=256, ge=1, le=2048)
    pose_code: int = Field(default=64, ge=1, le=2048)
    input_scale: PositiveFloat = 1.0
    """Network units to a metre."""


class StoredHipNet(HipNetSizes, Subjects):
    pass


class Posed(NamedTuple):
    bones: Bones
    centres: Float[Tensor, "N J 3"]
    condition: Float[Tensor, "N C"]

    def row(self, index: int) -> "Posed":
        at = slice(index, index + 1)
        return Posed(Bones(*(part[at] for part in self.bones)), self.centres[at], self.condition[at])

    def in_root(self, points: Float[Tensor, "N P 3"]) -> Float[Tensor, "N P 3"]:
        return (points - self.bones.origins[:, :1]) @ self.bones.axes[:, 0]

    def box(self) -> tuple[Tensor, Tensor]:
        """The corners (N, 1, 3) of the field's domain, in the root's axes."""
        joints = self.in_root(self.bones.origins)
        return joints.amin(1, keepdim=True) - REACH_M, joints.amax(1, keepdim=True) + REACH_M


def bone_centres(joints: Float[Tensor, "*N J 3"], parents: np.ndarray) -> Float[Tensor, "*N J 3"]:
    """Midway from each joint to its children. The head and the hands reach on past their joints."""
    children = torch.from_numpy(parents[None] == np.arange(len(parents))[:, None]).to(joints)
    onward = nn.functional.normalize(joints - joints[..., parents, :], dim=-1) * LEAF_M
    onward[..., 10:12, :] *= 0.2  # toes are short
    count = children.sum(1, keepdim=True)
    return torch.where(count > 0, (joints + children @ joints / count.clamp_min(1)) / 2, joints + onward)


class HipNet(LearnedBody):
    """It stands for one subject at a time: at first, the first of `subjects`."""

    def __init__(self, body: Body, sizes: StoredHipNet) -> None:
        super().__init__(body, sizes.subjects, SHARED_JOINTS)
        self.sizes, self.levels = sizes, levels(self.parents)
        width, depth, condition = sizes.width, sizes.depth, sizes.subject_code + sizes.pose_code
        radius = START_RADIUS_M * sizes.input_scale
        self.codes = nn.Parameter(1e-4 * torch.randn(len(sizes.subjects), sizes.subject_code))
        self.encoder = Perceptrons(12 * (SHARED_JOINTS - 1), sizes.pose_code, width, depth)
        self.parts = nn.ModuleList(
            Perceptrons(3 + (level > 0), 1, width, depth, count=len(joints), condition=condition, radius=radius)
            for level, joints in enumerate(self.levels)
        )
        self.aggregator = Perceptrons(3 + SHARED_JOINTS, 1, width, depth, condition=condition)
        nn.init.zeros_(self.aggregator.weights[-1])
        self._identity: tuple[Tensor, Tensor] | None = None

    def _as(self, code: Tensor, joints: Tensor) -> Self:
        other = copy.deepcopy(self, {id(self.body): self.body})
        other._identity = code.detach().clone(), joints.detach().clone()
        return other

    def as_subject(self, name: str) -> Self:
        """A copy that stands for another of `subjects`. Giving it the same poses retargets a motion."""
        if name not in self.subjects:
            known = ", ".join(self.subjects[:30]) + (", ..." if len(self.subjects) > 30 else "")
            raise InputError(f"this HIPNet has no subject {name!r}; choose from {known}")
        return self._as(self.codes[self.subjects.index(name)], self.rest_joints[self.subjects.index(name)])

    def sample_subject(self, seed: int = 0) -> Self:
        """A copy that stands for a new person, drawn from a Gaussian over the subjects' codes and skeletons."""
        if (count := len(self.subjects)) < 2:
            raise InputError("this HIPNet has learned one subject, so it has no others to draw; train it on several")
        noise = torch.randn(count, generator=torch.Generator().manual_seed(seed)).to(self.codes)
        shares = 1 / count + (noise - noise.mean()) / (count - 1) ** 0.5
        return self._as(shares @ self.codes, torch.tensordot(shares, self.rest_joints, 1))

    def fit_subject(
        self,
        points: Float[Tensor, "P 3"],
        pose: Float[Tensor, " D"],
        betas: Float[Tensor, " B"] | None = None,
        normals: Float[Tensor, "P 3"] | None = None,
        *,
        steps: int = 100,
    ) -> Self:
        """A copy that stands for the person whose surface, in this pose, the points lie on. They may cover only a part.

        Points are in metres, without the translation. The betas give the skeleton alone; without them it is the
        subjects' mean. The code starts as the mean one, which `steps=0` returns.
        """
        if points.ndim != 2 or points.shape[1] != 3 or not len(points) or not points.isfinite().all():
            raise InputError(f"the points have shape {tuple(points.shape)} or hold NaN; give finite points (P, 3)")
        poses = self.follow(pose)[None]
        joints = self.rest_joints.mean(0)
        if betas is not None:
            joints = self.body.skeleton(torch.zeros_like(poses), betas).joints[0, :SHARED_JOINTS]
        with torch.inference_mode(False), torch.enable_grad():
            poses, joints, points = (values.detach().to(poses).clone() for values in (poses, joints, points))
            code = self.codes.detach().mean(0).requires_grad_()
            spread = float((self.codes.detach() - code.detach()).square().mean().sqrt())
            optimiser, generator = torch.optim.Adam([code], max(0.1 * spread, 1e-3)), torch.Generator().manual_seed(0)
            schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0.05, steps)
            for _ in range(steps):
                rows = torch.randperm(len(points), generator=generator)[:2000]
                some = points[None, rows].requires_grad_(normals is not None)
                distances = self.distances(some, self.posed_as(poses, code[None], joints))[0]
                loss = distances.abs().mean()
                if normals is not None:
                    loss = loss + 0.01 * (slope(distances, some) - normals[rows].to(some)).norm(dim=-1).mean()
                (code.grad,) = torch.autograd.grad(loss, code)
                optimiser.step()
                schedule.step()
        return self._as(code, joints)

    def posed_as(self, poses: Tensor, codes: Float[Tensor, "N C"], rest_joints: Float[Tensor, "*N J 3"]) -> Posed:
        """Internal: `posed`, with a subject for each row."""
        bones = self.bones(poses, rest_joints)
        offsets = bone_centres(rest_joints, self.parents) - rest_joints
        centres = bones.origins + (bones.axes @ offsets[..., None])[..., 0]
        places = (bones.origins[:, 1:] - bones.origins[:, :1]) @ bones.axes[:, 0]
        turns = bones.turns[:, 1:] - torch.eye(3).to(poses)
        encoded = self.encoder(torch.cat([turns.flatten(1), places.flatten(1)], 1)[None])[0][0]
        return Posed(bones, centres, torch.cat([encoded, codes], 1))

    def posed(self, poses: Tensor, betas: Tensor | None) -> Posed:
        self.ignore_shape(betas)
        code, joints = self._identity or (self.codes[0], self.rest_joints[0])
        return self.posed_as(poses, code.to(poses).expand(len(poses), -1), joints.to(poses))

    def distances(
        self, points: Float[Tensor, "N P 3"], posed: Posed
    ) -> tuple[Float[Tensor, "N P"], Float[Tensor, "N P J"]]:
        """Internal: the signed distance in metres, and each joint's network's own."""
        scale = self.sizes.input_scale
        found: dict[int, Tensor] = {}
        local = (scale * (points[:, None] - posed.centres[:, :, None]) @ posed.bones.axes).transpose(0, 1).flatten(1, 2)
        for joints, networks in zip(self.levels, self.parts, strict=True):
            inputs = local[joints]
            if joints[0]:
                inputs = torch.cat([inputs, torch.stack([found[parent] for parent in self.parents[joints]])], -1)
            found.update(zip(joints, networks(inputs, posed.condition)[0], strict=True))
        own = torch.cat([found[joint] for joint in range(SHARED_JOINTS)], -1)
        fused = own.amin(-1) + self.aggregator(torch.cat([local[0], own], -1)[None], posed.condition)[0][0, :, 0]
        return fused.view(points.shape[:2]) / scale, own.view(*points.shape[:2], SHARED_JOINTS) / scale

    def query(self, points: Float[Tensor, "N P 3"], posed: Posed) -> Answer:
        (low, high), local = posed.box(), posed.in_root(points)
        logits, parts = OUTSIDE + 0 * local[..., 0], torch.zeros_like(points[..., 0], dtype=torch.long)
        for row, within in enumerate(((local > low) & (local < high)).all(-1)):
            for some in within.nonzero()[:, 0].split(CHUNK):
                fused, own = self.distances(points[row, some][None], posed.row(row))
                logits[row, some], parts[row, some] = logits_of(fused[0]), own[0].argmin(-1)
        return Answer(logits, parts)

    def outline(self, posed: Posed, pose: Tensor, betas: Tensor | None) -> tuple[Tensor, float]:
        """Internal: points along the bones."""
        return torch.cat([posed.bones.along(self.parents.tolist())[0], posed.centres[0]]), 0.75 * REACH_M
