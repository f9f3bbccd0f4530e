"""Cutting a body into COAP's parts, and fixed sample points on their surfaces. A body has K parts."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from cloaf.body.model import Body
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.body.surfaces import SurfacePoints, sample_surface
from cloaf.errors import InputError

MERGED = (3, 10, 11, 13, 14, 15)
"""Joints whose vertices go to their parent's part, as do hands, fingers and the jaw."""
UPPER_CHEST = 9
EYES = (23, 24)
NEIGHBOURS = {
    0: (1, 2, 6, 9, 16, 17), 1: (2, 4), 2: (5,), 4: (7,), 5: (8,), 6: (9, 12, 16, 17), 9: (12, 16, 17), 12: (16, 17),
    16: (18,), 17: (19,), 18: (20,), 19: (21,),
}  # fmt: skip
"""Pairs of parts, by joint, that overlap in any pose."""
FAR_ENDS = {16: (0, 6), 17: (0, 6), 1: (2,), 2: (1,), 4: (1,), 5: (2,), 18: (16,), 19: (17,)}
"""Of those, the limbs whose far end should still stay out of the other part: upper arms, thighs, shins and forearms."""
FAR_END_SHARE = 0.55
"""A limb's far end begins at this share of its length."""
MATCH_CANDIDATES = 4000
"""How many points on each part are tried as the match of a point on another body."""


class Partition:
    """The part that each vertex and each face of a body belongs to."""

    def __init__(self, body: Body, smpl_parts: bool = False) -> None:
        """On SMPL-X the chest is one part, unless it is to have SMPL's two."""
        is_smplx = body.num_joints == 55
        merged = {*MERGED, *range(SHARED_JOINTS, body.num_joints)}
        if is_smplx and not smpl_parts:
            merged.add(UPPER_CHEST)
        owner_of_joint = np.arange(body.num_joints)
        for joint in sorted(merged):  # Parents come first, so a finger ends at the wrist.
            owner_of_joint[joint] = owner_of_joint[body.parents[joint]]

        self.body = body
        self.joints = np.unique(owner_of_joint)
        """(K,) the joint that carries each part."""
        part_of_joint = np.searchsorted(self.joints, owner_of_joint)
        self.parents = np.concatenate([[-1], part_of_joint[body.parents[self.joints[1:]]]])
        if is_smplx:
            part_of_joint[list(EYES)] = -1  # The eyeballs are inside the head, and belong to no part.
        self.of_vertex = part_of_joint[body.weights.argmax(axis=1)]
        # A face goes with the majority of its corners, or else with its first.
        first, second, third = self.of_vertex[body.faces].T
        self.of_face = np.where(second == third, second, first)

        empty_parts = np.setdiff1d(np.arange(len(self.joints)), self.of_face)
        if len(empty_parts):
            joint_name = body.joint_names[self.joints[empty_parts[0]]]
            raise InputError(f"{body.name}: no face follows its {joint_name}; check its weights")

    def vertex_ids(self) -> NDArray[np.int64]:
        """Return each part's vertices (K, M), repeated to one length."""
        by_part = [np.flatnonzero(self.of_vertex == part) for part in range(len(self.joints))]
        most = max(len(ids) for ids in by_part)
        return np.stack([np.resize(ids, most) for ids in by_part])

    def sample(self, count: int, with_neighbours: bool, seed: int) -> SurfacePoints:
        """Return (K, count) points on each part, or on it, its parent and its children."""
        rng = np.random.default_rng(seed)
        by_part = []
        for part, parent in enumerate(self.parents):
            parts = [part]
            if with_neighbours:
                children = np.flatnonzero(self.parents == part)
                parts += [max(parent, 0), *children]
            faces = self.body.faces[np.isin(self.of_face, parts)]
            by_part.append(sample_surface(self.body.template, faces, count, rng))
        corners = np.stack([points.corners for points in by_part])
        barycentric = np.stack([points.shares for points in by_part])
        return SurfacePoints(corners, barycentric)

    def sample_like(self, other: "Partition | None", count: int, with_neighbours: bool, seed: int) -> SurfacePoints:
        """Return the points on this body that stand where `other.sample` does on that one, in each part's box.

        Without another body, they are this body's own samples.
        """
        if other is None:
            return self.sample(count, with_neighbours, seed)
        wanted = other._in_unit_boxes(other.sample(count, with_neighbours, seed))
        candidates = self.sample(MATCH_CANDIDATES, with_neighbours, seed)
        offered = self._in_unit_boxes(candidates)
        parts = np.arange(len(wanted))
        nearest = np.stack([cdist(wanted[part], offered[part]).argmin(axis=1) for part in parts])
        chosen = (parts[:, None], nearest)
        return SurfacePoints(candidates.corners[chosen], candidates.shares[chosen])

    def _in_unit_boxes(self, points: SurfacePoints) -> NDArray:
        """Return points (K, P, 3) at rest, in coordinates that run from 0 to 1 across their part's box."""
        part_vertices = self.body.template[self.vertex_ids()]
        low = part_vertices.min(axis=1, keepdims=True)
        size = np.ptp(part_vertices, axis=1, keepdims=True)
        return (points.of(self.body.template) - low) / size

    def must_stay_apart(self, probes: SurfacePoints, far_ends: bool) -> NDArray[np.bool_]:
        """Return a mask (K, K, 2 P) of a part's points that must stay out of each other part.

        A part's first P points are those in its box, and the others are its `probes`, on its surface.
        """
        joints_apart = ~np.eye(self.body.num_joints, dtype=bool)
        for joint, neighbours in NEIGHBOURS.items():
            joints_apart[joint, neighbours] = False
            joints_apart[neighbours, joint] = False
        num_probes = probes.corners.shape[1]
        parts_apart = joints_apart[np.ix_(self.joints, self.joints)]
        apart = parts_apart[..., None].repeat(2 * num_probes, axis=2)
        if not far_ends:
            return apart

        rest_probes = probes.of(self.body.template)
        for joint, neighbours in FAR_ENDS.items():
            part = np.searchsorted(self.joints, joint)
            rest_joint = self.body.joint_regressor[joint] @ self.body.template
            distances = np.linalg.norm(rest_probes[part] - rest_joint, axis=1)
            neighbour_parts = np.searchsorted(self.joints, neighbours)
            apart[part, neighbour_parts, num_probes:] = distances > FAR_END_SHARE * distances.max()
        return apart
