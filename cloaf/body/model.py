"""One class for every body of the SMPL family, posed differentiably in torch.

At rest +y is up, +z forward and +x the body's left. The root rotation turns the body about its pelvis joint.
"""

import hashlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import roma
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from cloaf.body.skeleton import JOINT_NAMES, SHARED_JOINTS
from cloaf.errors import InputError

T = TypeVar("T")


class PosedBody(NamedTuple):
    """A batch of posed bodies, in metres."""

    vertices: Float[Tensor, "N V 3"]
    joints: Float[Tensor, "N J 3"]
    orientations: Float[Tensor, "N J 3 3"]
    """Each joint's rotation from the rest pose to the world."""


@dataclass(frozen=True, eq=False, repr=False)
class Body:
    """A skinned body model: the open body, SMPL, SMPL-H or SMPL-X. Get one from `cloaf.load_body`.

    A body has no device or dtype of its own: each call takes them from its poses.
    """

    template: NDArray[np.float64]
    """(V, 3) rest vertices of the mean shape."""
    faces: NDArray[np.int64]
    """(F, 3) triangles, counter-clockwise from outside."""
    shapedirs: NDArray[np.float64]
    """(V, 3, B) vertex offsets per unit of each beta."""
    posedirs: NDArray[np.float64]
    """(V, 3, 9 (J - 1)) pose correctives."""
    joint_regressor: NDArray[np.float64]
    """(J, V) rest joints as weighted sums of rest vertices."""
    weights: NDArray[np.float64]
    """(V, J) skinning weights."""
    parents: NDArray[np.int64]
    """(J,) parent of each joint; -1 for the root."""
    keypoint_regressor: NDArray[np.float64] | None = None
    """(17, J + V) COCO keypoints as weighted sums of the posed joints followed by the posed vertices."""
    hand_mean: NDArray[np.float64] | None = None
    """(2, 45) the relaxed left and right hand. Poses given to this class are always relative to flat hands."""
    hand_components: NDArray[np.float64] | None = None
    """(2, C, 45) principal components of the hands' poses."""
    face_regressor: NDArray[np.float64] | None = None
    """(51, V) the inner landmarks of the 68-point face as weighted sums of the posed vertices."""
    name: str = "body"
    is_open: bool = False
    """Whether this is the open body, in either layout, whose betas and vertex ids are not SMPL's."""
    _derived: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def __repr__(self) -> str:
        return f"Body({self.name!r}, {len(self.template)} vertices, {self.num_joints} joints, {self.num_betas} betas)"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_derived": {}}  # device tensors must not travel to other processes

    @property
    def num_joints(self) -> int:
        return len(self.parents)

    @property
    def num_betas(self) -> int:
        return self.shapedirs.shape[-1]

    @property
    def num_shapes(self) -> int:
        """How many of the betas are the shape. On SMPL-X the rest are the expression."""
        return {400: 300, 20: 10}.get(self.num_betas, self.num_betas) if self.num_joints == 55 else self.num_betas

    @property
    def joint_names(self) -> tuple[str, ...]:
        return JOINT_NAMES[self.num_joints]

    @cached_property
    def mesh_id(self) -> str:
        """A hash of the faces. Vertex ids, regressors and weights carry over only between bodies that share it."""
        return mesh_id(self.faces)

    def derived(self, key: Hashable, build: Callable[[], T]) -> T:
        """Internal: the result of `build()`, computed once per body and key."""
        if key not in self._derived:
            with torch.inference_mode(False):  # a tensor made during validation must serve training too
                self._derived[key] = build()
        return self._derived[key]

    def pose(
        self,
        poses: Float[Tensor, "N D"] | Float[Tensor, "N K 3 3"],
        betas: Float[Tensor, "*N B"] | None = None,
        trans: Float[Tensor, "N 3"] | None = None,
        *,
        vertex_ids: NDArray[np.int64] | None = None,
    ) -> PosedBody:
        """Pose the body, differentiably in every input, and in at least float32 even under autocast.

        Args:
            poses: axis-angle rows 66, 72, 156 or 165 wide, or as many rotation matrices. From a pose made for
                another member of the family only the 22 shared joints apply.
            betas: shapes (N, B), or one (B,) for all. Missing betas are zero; those past `num_betas` are ignored.
            trans: translations in metres.
            vertex_ids: pose only these vertices, which is faster. Tables are kept for each distinct set.
        """
        return self._skinned(poses, betas, trans, self._vertex_tables(vertex_ids))

    def unposed(self, local: Tensor, betas: Tensor | None, vertex_ids: NDArray[np.int64]) -> tuple[Tensor, Tensor]:
        """Internal: vertices (N, S, 3) and joints (N, J, 3) before skinning, with the correctives of a pose."""
        return self._unposed(local, betas, self._vertex_tables(vertex_ids)(local))

    def _unposed(self, local: Tensor, betas: Tensor | None, tables: "_Tables") -> tuple[Tensor, Tensor]:
        betas = self.shape_rows(betas, len(local)).to(local)
        count, bend = betas.shape[1], (local[:, 1:] - torch.eye(3).to(local)).flatten(1)
        offsets = betas @ tables.shapedirs[:count] + bend @ tables.posedirs
        joints = tables.joints + (betas @ tables.joint_dirs[:count]).unflatten(1, (-1, 3))
        return tables.template + offsets.unflatten(1, (-1, 3)), joints

    def _skinned(
        self, poses: Tensor, betas: Tensor | None, trans: Tensor | None, tables_for: "_TablesFor"
    ) -> PosedBody:
        poses = poses.to(torch.promote_types(poses.dtype, torch.float32))
        with torch.autocast(poses.device.type, enabled=False):
            local = self.joint_rotations(poses)
            tables = tables_for(local)
            rest, rest_joints = self._unposed(local, betas, tables)
            orientations, joints = chain(self.parents, local, rest_joints)
            vertices = skin(rest, tables.weights, rest_joints, orientations, joints)
        if trans is not None:
            shift = trans.to(local).reshape(-1, 1, 3)
            vertices, joints = vertices + shift, joints + shift
        return PosedBody(vertices, joints, orientations)

    def keypoints(
        self,
        poses: Float[Tensor, "N D"] | Float[Tensor, "N K 3 3"],
        betas: Float[Tensor, "*N B"] | None = None,
        trans: Float[Tensor, "N 3"] | None = None,
    ) -> Float[Tensor, "N 17 3"]:
        """The 17 COCO keypoints in metres, for the arguments of `pose`. Skins only the vertices that they need."""
        return self.keypoints_and_skeleton(poses, betas, trans)[0]

    def landmarks(self, poses: Tensor, betas: Tensor | None, trans: Tensor | None = None) -> Float[Tensor, "N 17+J 3"]:
        """Internal: the COCO keypoints, followed by the joints."""
        keypoints, posed = self.keypoints_and_skeleton(poses, betas, trans)
        return torch.cat([keypoints, posed.joints], 1)

    def keypoints_and_skeleton(
        self, poses: Tensor, betas: Tensor | None, trans: Tensor | None = None
    ) -> tuple[Float[Tensor, "N 17 3"], PosedBody]:
        """Internal: `keypoints` and `skeleton` in one pass."""
        regressor = self.keypoint_regressor
        if regressor is None:
            raise InputError(f"{self.name}: its mesh has no known COCO keypoints; use SMPL, SMPL-X or the open body")
        mixes, gather = self.derived("keypoint mixes", lambda: _rigid_mixes(regressor, self.weights))
        posed = self._skinned(poses, betas, trans, self._tables("keypoints", lambda: mixes))
        points = torch.cat([posed.joints, posed.vertices], 1)
        with torch.autocast(points.device.type, enabled=False):
            return torch.from_numpy(gather).to(points) @ points, posed

    def skeleton(self, poses: Tensor, betas: Tensor | None) -> PosedBody:
        """Internal: `pose` for when only the joints and their orientations matter."""
        return self.pose(poses, betas, vertex_ids=np.zeros(1, np.int64))

    def with_expression(self, shapes: Float[Tensor, "*N S"], expression: Float[Tensor, "*N E"] | None) -> Tensor:
        """Internal: betas from a shape and an expression; the expression is dropped if this body has none."""
        if expression is None or self.num_shapes == self.num_betas:
            return shapes[..., : self.num_shapes]
        shapes = pad(shapes, (0, self.num_shapes - shapes.shape[-1])).to(expression)
        return torch.cat([shapes.expand(*expression.shape[:-1], -1), expression], -1)[..., : self.num_betas]

    def joint_rotations(self, poses: Tensor) -> Float[Tensor, "N J 3 3"]:
        """Internal: the local rotation matrix of each of this body's joints."""
        if poses.ndim != 4 or poses.shape[2:] != (3, 3):
            return roma.rotvec_to_rotmat(self.joint_rotvecs(poses))
        used = self.joints_used(poses.shape[1])
        rest = torch.eye(3).to(poses).expand(len(poses), self.num_joints - used, 3, 3)
        return torch.cat([poses[:, :used], rest], 1)

    def joint_rotvecs(self, poses: Float[Tensor, "N D"]) -> Float[Tensor, "N J 3"]:
        """Internal: the axis-angle rotation of each of this body's joints."""
        if poses.ndim != 2 or poses.shape[1] % 3 or not poses.is_floating_point():
            raise InputError(
                f"poses are {poses.dtype} of shape {tuple(poses.shape)}; give floating-point axis-angle rows, "
                "such as (N, 72)"
            )
        used = self.joints_used(poses.shape[1] // 3)
        return pad(poses[:, : 3 * used], (0, 3 * (self.num_joints - used))).unflatten(1, (-1, 3))

    def joints_used(self, count: int) -> int:
        """Internal: how many leading joints of a pose with `count` joints apply to this body."""
        if count != SHARED_JOINTS and count not in JOINT_NAMES:
            raise InputError(f"poses have {count} joints; give 22, 24 (SMPL), 52 (SMPL-H) or 55 (SMPL-X), root first")
        return count if count == self.num_joints else SHARED_JOINTS

    def shape_rows(self, betas: Tensor | None, count: int) -> Float[Tensor, "N B"]:
        """Internal: one row of betas for each of `count` poses, cut to the betas that this body has."""
        if betas is None:
            return torch.zeros(count, 0)
        if betas.ndim not in (1, 2) or (betas.ndim == 2 and len(betas) not in (1, count)):
            raise InputError(f"betas have shape {tuple(betas.shape)} for {count} poses; give ({count}, B) or (B,)")
        return betas[..., : self.num_betas].expand(count, -1)

    def _vertex_tables(self, vertex_ids: NDArray[np.int64] | None) -> "_TablesFor":
        ids = np.arange(len(self.template)) if vertex_ids is None else np.asarray(vertex_ids, np.int64)
        key = None if vertex_ids is None else ids.tobytes()
        return self._tables(key, lambda: _Points(lambda values: values[ids], self.weights[ids]))

    def _tables(self, key: Hashable, points: Callable[[], "_Points"]) -> "_TablesFor":
        def build(like: Tensor) -> _Tables:
            pick, weights = points()
            arrays = (
                pick(self.template),
                pick(self.shapedirs).reshape(-1, self.num_betas).T,
                pick(self.posedirs).reshape(-1, self.posedirs.shape[-1]).T,
                weights,
                self.joint_regressor @ self.template,
                np.tensordot(self.joint_regressor, self.shapedirs, 1).reshape(-1, self.num_betas).T,
            )
            return _Tables(*(torch.tensor(a, dtype=like.dtype, device=like.device).contiguous() for a in arrays))

        return lambda like: self.derived(("tables", like.device, like.dtype, key), lambda: build(like))


class _Points(NamedTuple):
    """Points that are skinned as vertices are."""

    pick: Callable[[NDArray], NDArray]
    """From any table with a row for each vertex, to one with a row for each point."""
    weights: NDArray


def _rigid_mixes(regressor: NDArray, weights: NDArray) -> tuple[_Points, NDArray]:
    """A few points that give exactly a regressor's (K, J + V) sums of hundreds of vertices, and the sums of those.

    Skinning is linear, so all that one joint carries of one sum moves as a single point fixed to that joint.
    """
    count = weights.shape[1]
    totals = regressor[:, count:] @ weights
    sums, joints = np.nonzero(totals)
    mixes = regressor[sums, count:] * weights.T[joints] / totals[sums, joints, None]
    gather = np.c_[regressor[:, :count], np.eye(len(regressor))[:, sums] * totals[sums, joints]]
    return _Points(lambda values: np.tensordot(mixes, values, 1), np.eye(count)[joints]), gather


def skin(
    rest: Float[Tensor, "N S 3"],
    weights: Float[Tensor, "S J"],
    rest_joints: Float[Tensor, "N J 3"],
    orientations: Float[Tensor, "N J 3 3"],
    joints: Float[Tensor, "N J 3"],
) -> Float[Tensor, "N S 3"]:
    """Linear blend skinning."""
    shifts = joints - (orientations @ rest_joints[..., None])[..., 0]
    blended = weights @ torch.cat([orientations.flatten(2), shifts], -1)
    return (blended[..., :9].unflatten(-1, (3, 3)) * rest[:, :, None]).sum(-1) + blended[..., 9:]


def turning_rates(axes: Float[Tensor, "N J 3 3"], levers: Float[Tensor, "N J S 3"]) -> Float[Tensor, "N 3J 3S"]:
    """How fast points move as each joint turns about its own axes, given their levers from the joints."""
    skews = torch.linalg.cross(axes.mT[..., None, :], torch.eye(3).to(axes).expand(*axes.shape, 3))
    return (levers[:, :, None] @ skews).flatten(1, 2).flatten(2)


def star_pose(joints: int) -> Float[Tensor, "1 D"]:
    """Legs apart and the mouth open, so that no two parts touch. It is X-Avatar's canonical pose."""
    pose = torch.zeros(joints, 3)
    pose[1, 2], pose[2, 2] = np.pi / 6, -np.pi / 6
    if joints == 55:
        pose[22, 0] = 0.2
    return pose.view(1, -1)


def mesh_id(faces: NDArray) -> str:
    return hashlib.sha256(np.ascontiguousarray(faces, "<i8").tobytes()).hexdigest()[:16]


def chain(
    parents: NDArray[np.int64], local: Float[Tensor, "N J 3 3"], rest_joints: Float[Tensor, "N J 3"]
) -> tuple[Float[Tensor, "N J 3 3"], Float[Tensor, "N J 3"]]:
    """Forward kinematics: each joint's orientation and position.

    Every round composes each transform with the one twice as far up the tree, so four products do for any skeleton.
    """
    bones = rest_joints - pad(rest_joints, (0, 0, 0, 1))[:, parents]
    transforms = pad(torch.cat([local, bones[..., None]], -1), (0, 0, 0, 1))
    transforms[..., 3, 3] = 1
    transforms = torch.cat([transforms, torch.eye(4).to(local).expand(len(local), 1, 4, 4)], 1)  # the world, at -1
    above = np.r_[parents, -1]
    while (above >= 0).any():
        transforms, above = transforms[:, above] @ transforms, above[above]
    return transforms[:, :-1, :3, :3], transforms[:, :-1, :3, 3]


class _Tables(NamedTuple):
    template: Tensor
    shapedirs: Tensor
    posedirs: Tensor
    weights: Tensor
    joints: Tensor
    joint_dirs: Tensor


_TablesFor = Callable[[Tensor], _Tables]
"""Gives tables on the device and in the dtype of a tensor."""
