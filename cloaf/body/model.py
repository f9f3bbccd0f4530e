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
from cloaf.body.skinning import SkinnedPoints, chain, identity, rodrigues, skin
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
        """Internal: the same body, which shares all that has been derived from it."""
        if isinstance(arrays, Body):
            return arrays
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

    def unposed(self, local: Tensor, betas: Tensor | None, vertex_ids: NDArray[np.int64]) -> tuple[Tensor, Tensor]:
        """Internal: vertices (N, S, 3) and joints (N, J, 3) before skinning, with the correctives of a pose."""
        return self._unposed(local, betas, self._vertex_tables(vertex_ids)(local))

    def _unposed(self, local: Tensor, betas: Tensor | None, tables: SkinnedPoints) -> tuple[Tensor, Tensor]:
        betas = self.shape_rows(betas, len(local), local)
        return tables.corrected(tables.shaped(betas), local).mT, tables.rest_joints(betas)

    def _skinned(
        self, poses: Tensor, betas: Tensor | None, trans: Tensor | None, tables_for: "_TablesFor"
    ) -> PosedBody:
        poses = poses.to(torch.promote_types(poses.dtype, torch.float32))
        with without_autocast(poses):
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
        trans: Real[Tensor, "*T 3"] | None = None,
    ) -> Float[Tensor, "N 17 3"]:
        """The 17 COCO keypoints in metres, for the arguments of `pose`. Skins only the vertices that they need."""
        return self.keypoints_and_skeleton(poses, betas, trans)[0]

    def landmarks(self, poses: Tensor, betas: Tensor | None, trans: Tensor | None = None) -> Float[Tensor, "N L 3"]:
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
        mixes, sums = self.derived("keypoint mixes", lambda: _rigid_mixes(regressor, self.weights))
        posed = self._skinned(poses, betas, trans, self._tables("keypoints", lambda: mixes))
        points = torch.cat([posed.joints, posed.vertices], 1)
        key = "keypoint sums", points.device, points.dtype
        sums_on_device = self.derived(key, lambda: torch.from_numpy(sums).to(points))
        with without_autocast(points):
            return sums_on_device @ points, posed

    def skeleton(self, poses: Tensor, betas: Tensor | None) -> PosedBody:
        """Internal: `pose` for when only the joints and their orientations matter."""
        return self.pose(poses, betas, vertex_ids=np.zeros(1, np.int64))

    def with_expression(self, shapes: Float[Tensor, "*M S"], expression: Float[Tensor, "*N E"] | None) -> Tensor:
        """Internal: betas from a shape and an expression; the expression is dropped if this body has none."""
        if expression is None or self.num_shapes == self.num_betas:
            return shapes[..., : self.num_shapes]
        shapes = pad(shapes, (0, self.num_shapes - shapes.shape[-1])).to(expression)
        return torch.cat([shapes.expand(*expression.shape[:-1], -1), expression], -1)[..., : self.num_betas]

    def joint_rotations(self, poses: Tensor) -> Float[Tensor, "N J 3 3"]:
        """Internal: the local rotation matrix of each of this body's joints."""
        if poses.ndim != 4 or poses.shape[2:] != (3, 3):
            return rodrigues(self.joint_rotvecs(poses))
        used = self.joints_used(poses.shape[1])
        rest = identity(3, poses).expand(len(poses), self.num_joints - used, 3, 3)
        return torch.cat([poses[:, :used], rest], 1)

    def joint_rotvecs(self, poses: Float[Tensor, "N D"]) -> Float[Tensor, "N J 3"]:
        """Internal: the axis-angle rotation of each of this body's joints."""
        used = self.columns_used(poses.shape, poses.dtype)
        return pad(poses[:, :used], (0, 3 * self.num_joints - used)).unflatten(1, (-1, 3))

    def shape_rows(self, betas: Tensor | None, count: int, like: Tensor | None = None) -> Float[Tensor, "N B"]:
        """Internal: a row of this body's betas for each of `count` poses, on the device and in the dtype of `like`."""
        if betas is None:
            return torch.zeros(count, 0) if like is None else like.new_zeros(count, 0)
        check_betas(betas.shape, count)
        rows = betas[..., : self.num_betas].expand(count, -1)
        return rows if like is None else rows.to(like)

    def skinned_points(self, vertex_ids: NDArray[np.int64] | None = None) -> SkinnedPoints:
        """Internal: the tables that pose some vertices or all, on the CPU and in float64."""
        return self._vertex_tables(vertex_ids)(torch.zeros(0, dtype=torch.float64))

    def _vertex_tables(self, vertex_ids: NDArray[np.int64] | None) -> "_TablesFor":
        ids = np.arange(len(self.template)) if vertex_ids is None else np.asarray(vertex_ids, np.int64)
        key = None if vertex_ids is None else ids.tobytes()
        return self._tables(key, lambda: _Points(lambda values: values[ids], self.weights[ids]))

    def _tables(self, key: Hashable, points: Callable[[], "_Points"]) -> "_TablesFor":
        def build(like: Tensor) -> SkinnedPoints:
            pick, weights = points()
            arrays = (
                pick(self.template).T.ravel(),
                pick(self.shapedirs).T.reshape(self.num_betas, -1),
                pick(self.posedirs).T.reshape(self.posedirs.shape[-1], -1),
                weights,
                (self.joint_regressor @ self.template).ravel(),
                np.tensordot(self.joint_regressor, self.shapedirs, 1).reshape(-1, self.num_betas).T,
            )
            tensors = (torch.tensor(array, dtype=like.dtype, device=like.device) for array in arrays)
            return SkinnedPoints(*(tensor.contiguous() for tensor in tensors))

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


_TablesFor = Callable[[Tensor], SkinnedPoints]
"""Gives tables on the device and in the dtype of a tensor."""
