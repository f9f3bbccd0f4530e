"""One class for every body of the SMPL family, posed differentiably in torch."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from jaxtyping import Float, Real
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from cloaf.body.arrays import BodyArrays, check_betas
from cloaf.body.per_device import without_autocast
from cloaf.body.skinning import SkinnedPoints, forward_kinematics, identity, rodrigues, skin
from cloaf.errors import InputError

T = TypeVar("T")


class PosedBody(NamedTuple):
    """A batch of posed bodies, in metres."""

    vertices: Float[Tensor, "N V 3"]
    joints: Float[Tensor, "N J 3"]
    orientations: Float[Tensor, "N J 3 3"]
    """Each joint's rotation from the rest pose to the world."""


@dataclass(frozen=True, eq=False, repr=False)
class Body(BodyArrays):
    """A skinned body model: the open body, SMPL, SMPL-H or SMPL-X. Get one from `cloaf.load_body`.

    At rest +y is up, +z forward and +x the body's left. A body has no device or dtype of its own: each call takes
    them from its poses.
    """

    @staticmethod
    def of(arrays: BodyArrays) -> "Body":
        """Internal: return the same body, which shares all that has been derived from it."""
        if isinstance(arrays, Body):
            return arrays
        # The dataclass's constructor would start an empty store of derived tables, so it is passed over.
        body = arrays.derived("in torch", lambda: object.__new__(Body))
        vars(body).update(vars(arrays))
        return body

    def derived(self, key: Hashable, build: Callable[[], T]) -> T:
        """Internal: as `BodyArrays.derived`. A tensor made during validation must serve training too."""
        return super().derived(key, lambda: torch.inference_mode(False)(build)())

    def pose(
        self,
        poses: Float[Tensor, "N D"] | Float[Tensor, "N K 3 3"],
        betas: Float[Tensor, "*N B"] | None = None,
        trans: Real[Tensor, "*T 3"] | None = None,
        *,
        vertex_ids: NDArray[np.int64] | None = None,
    ) -> PosedBody:
        """Pose the body, differentiably in every input, and in at least float32 even under autocast.

        Args:
            poses: axis-angle rows 66, 72, 156 or 165 wide, or as many rotation matrices. From a pose made for
                another member of the family only the 22 shared joints apply.
            betas: shapes (N, B), or one (B,) for all. Missing betas are zero; those past `num_betas` are ignored.
            trans: translations (N, 3) in metres, or one (3,) for all.
            vertex_ids: pose only these vertices, which is faster. Tables are kept for each distinct set.
        """
        return self._skinned(poses, betas, trans, self._vertex_tables(vertex_ids))

    def unposed(self, rotations: Tensor, betas: Tensor | None, vertex_ids: NDArray[np.int64]) -> tuple[Tensor, Tensor]:
        """Internal: return vertices (N, S, 3) and joints (N, J, 3) before skinning, with a pose's correctives."""
        tables = self._vertex_tables(vertex_ids)(rotations)
        return self._unposed(rotations, betas, tables)

    def _unposed(self, rotations: Tensor, betas: Tensor | None, tables: SkinnedPoints) -> tuple[Tensor, Tensor]:
        """Return `unposed` for any points: SMPL's shape and pose blend shapes, and its joint regressor."""
        betas = self.shape_rows(betas, len(rotations), rotations)
        points = tables.corrected(tables.shaped(betas), rotations)
        return points.mT, tables.rest_joints(betas)

    def _skinned(
        self, poses: Tensor, betas: Tensor | None, trans: Tensor | None, tables_for: "_TablesFor"
    ) -> PosedBody:
        """Return `pose` for any points that are skinned as vertices are."""
        poses = poses.to(torch.promote_types(poses.dtype, torch.float32))
        with without_autocast(poses):
            rotations = self.joint_rotations(poses)
            tables = tables_for(rotations)
            rest_vertices, rest_joints = self._unposed(rotations, betas, tables)
            orientations, joints = forward_kinematics(self.parents, rotations, rest_joints)
            vertices = skin(rest_vertices, tables.weights, rest_joints, orientations, joints)
        if trans is not None:
            translations = trans.to(rotations).reshape(-1, 1, 3)
            vertices = vertices + translations
            joints = joints + translations
        return PosedBody(vertices, joints, orientations)

    def keypoints(
        self,
        poses: Float[Tensor, "N D"] | Float[Tensor, "N K 3 3"],
        betas: Float[Tensor, "*N B"] | None = None,
        trans: Real[Tensor, "*T 3"] | None = None,
    ) -> Float[Tensor, "N 17 3"]:
        """Return the 17 COCO keypoints in metres, for the arguments of `pose`. Only a few points are skinned."""
        return self.keypoints_and_skeleton(poses, betas, trans)[0]

    def landmarks(self, poses: Tensor, betas: Tensor | None, trans: Tensor | None = None) -> Float[Tensor, "N L 3"]:
        """Internal: return the COCO keypoints, followed by the joints."""
        keypoints, posed = self.keypoints_and_skeleton(poses, betas, trans)
        return torch.cat([keypoints, posed.joints], 1)

    def keypoints_and_skeleton(
        self, poses: Tensor, betas: Tensor | None, trans: Tensor | None = None
    ) -> tuple[Float[Tensor, "N 17 3"], PosedBody]:
        """Internal: return `keypoints` and `skeleton` in one pass."""
        regressor = self.keypoint_regressor
        if regressor is None:
            raise InputError(f"{self.name}: its mesh has no known COCO keypoints; use SMPL, SMPL-X or the open body")
        proxies, proxy_regressor = self.derived("keypoint proxies", lambda: _rigid_proxies(regressor, self.weights))
        posed = self._skinned(poses, betas, trans, self._tables("keypoints", lambda: proxies))
        points = torch.cat([posed.joints, posed.vertices], dim=1)
        key = ("keypoint regressor", points.device, points.dtype)
        regressor_on_device = self.derived(key, lambda: torch.from_numpy(proxy_regressor).to(points))
        with without_autocast(points):
            return regressor_on_device @ points, posed

    def skeleton(self, poses: Tensor, betas: Tensor | None) -> PosedBody:
        """Internal: return `pose` for when only the joints and their orientations matter."""
        return self.pose(poses, betas, vertex_ids=np.zeros(1, np.int64))

    def with_expression(self, shapes: Float[Tensor, "*M S"], expression: Float[Tensor, "*N E"] | None) -> Tensor:
        """Internal: return betas from a shape and an expression; the expression is dropped if this body has none."""
        if expression is None or self.num_shapes == self.num_betas:
            return shapes[..., : self.num_shapes]
        shapes = pad(shapes, (0, self.num_shapes - shapes.shape[-1])).to(expression)
        return torch.cat([shapes.expand(*expression.shape[:-1], -1), expression], -1)[..., : self.num_betas]

    def joint_rotations(self, poses: Tensor) -> Float[Tensor, "N J 3 3"]:
        """Internal: return the local rotation matrix of each of this body's joints."""
        if poses.ndim != 4 or poses.shape[2:] != (3, 3):
            return rodrigues(self.joint_rotvecs(poses))
        num_used = self.joints_used(poses.shape[1])
        unturned = identity(3, poses).expand(len(poses), self.num_joints - num_used, 3, 3)
        return torch.cat([poses[:, :num_used], unturned], dim=1)

    def joint_rotvecs(self, poses: Float[Tensor, "N D"]) -> Float[Tensor, "N J 3"]:
        """Internal: return the axis-angle rotation of each of this body's joints."""
        used = self.columns_used(poses.shape, poses.dtype)
        return pad(poses[:, :used], (0, 3 * self.num_joints - used)).unflatten(1, (-1, 3))

    def shape_rows(self, betas: Tensor | None, count: int, like: Tensor | None = None) -> Float[Tensor, "N B"]:
        """Internal: return this body's betas for each of `count` poses, on the device and in the dtype of `like`."""
        if betas is None:
            return torch.zeros(count, 0) if like is None else like.new_zeros(count, 0)
        check_betas(betas.shape, count)
        rows = betas[..., : self.num_betas].expand(count, -1)
        return rows if like is None else rows.to(like)

    def skinned_points(self, vertex_ids: NDArray[np.int64] | None = None) -> SkinnedPoints:
        """Internal: return the tables that pose some vertices or all, on the CPU and in float64."""
        return self._vertex_tables(vertex_ids)(torch.zeros(0, dtype=torch.float64))

    def _vertex_tables(self, vertex_ids: NDArray[np.int64] | None) -> "_TablesFor":
        """Return the source of the tables for some vertices, or for all."""
        ids = np.arange(len(self.template)) if vertex_ids is None else np.asarray(vertex_ids, np.int64)
        key = None if vertex_ids is None else ids.tobytes()
        return self._tables(key, lambda: _Points(lambda values: values[ids], self.weights[ids]))

    def _tables(self, key: Hashable, make_points: Callable[[], "_Points"]) -> "_TablesFor":
        """Return the source of the tables for some points. They are built once for each key, device and dtype."""

        def tables_for(like: Tensor) -> SkinnedPoints:
            full_key = ("tables", like.device, like.dtype, key)
            return self.derived(full_key, lambda: self._build_tables(make_points(), like))

        return tables_for

    def _build_tables(self, points: "_Points", like: Tensor) -> SkinnedPoints:
        """Return the tables that pose some points, on the device and in the dtype of `like`."""

        def table(array: NDArray) -> Tensor:
            return torch.tensor(array, dtype=like.dtype, device=like.device).contiguous()

        joint_directions = np.tensordot(self.joint_regressor, self.shapedirs, axes=1)
        return SkinnedPoints(
            template=table(points.select(self.template).T.ravel()),
            shapedirs=table(points.select(self.shapedirs).T.reshape(self.num_betas, -1)),
            posedirs=table(points.select(self.posedirs).T.reshape(self.posedirs.shape[-1], -1)),
            weights=table(points.weights),
            joint_template=table((self.joint_regressor @ self.template).ravel()),
            joint_dirs=table(joint_directions.reshape(-1, self.num_betas).T),
        )


class _Points(NamedTuple):
    """Points that are skinned as vertices are."""

    select: Callable[[NDArray], NDArray]
    """Turns any table with a row for each vertex into one with a row for each point."""
    weights: NDArray
    """(S, J) skinning weights."""


def _rigid_proxies(regressor: NDArray, weights: NDArray) -> tuple[_Points, NDArray]:
    """Return a few points that stand exactly for a regressor's (K, J + V) hundreds of vertices, and theirs (K, J + S).

    Skinning is linear, so all that one joint carries of one keypoint moves as a single point fixed to that joint.
    """
    num_joints = weights.shape[1]
    on_joints = regressor[:, :num_joints]
    on_vertices = regressor[:, num_joints:]
    carried = on_vertices @ weights  # (K, J): how much of each keypoint each joint carries.
    keypoints, joints = np.nonzero(carried)
    shares = carried[keypoints, joints]
    vertex_mixes = on_vertices[keypoints] * weights.T[joints] / shares[:, None]
    on_proxies = np.eye(len(regressor))[:, keypoints] * shares
    proxies = _Points(lambda values: np.tensordot(vertex_mixes, values, axes=1), np.eye(num_joints)[joints])
    return proxies, np.concatenate([on_joints, on_proxies], axis=1)


_TablesFor = Callable[[Tensor], SkinnedPoints]
"""Gives tables on the device and in the dtype of a tensor."""
