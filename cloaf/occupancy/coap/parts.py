"""Cutting a body into COAP's parts, and fixed sample points on its surface."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from cloaf.body.model import Body
from cloaf.body.surfaces import SurfacePoints, scatter
from cloaf.errors import InputError

MERGED = (3, 10, 11, 13, 14, 15)
"""Joints whose vertices go to their parent's part, as do hands, fingers and the jaw."""
EYES = (23, 24)
NEIGHBOURS = {
    0: (1, 2, 6, 9, 16, 17), 1: (2, 4), 2: (5,), 4: (7,), 5: (8,), 6: (9, 12, 16, 17), 9: (12, 16, 17), 12: (16, 17),
    16: (18,), 17: (19,), 18: (20,), 19: (21,),
}  # fmt: skip
"""Pairs of parts, by joint, that overlap in any pose."""
FAR_ENDS = {16: (0, 6), 17: (0, 6), 1: (2,), 2: (1,), 4: (1,), 5: (2,), 18: (16,), 19: (17,)}
"""Of those, the limbs whose far end should still stay out of the other part: upper arms, thighs, shins and forearms."""
FAR_END_SHARE = 0.55


class Partition:
    def __init__(self, body: Body, smpl_parts: bool = False) -> None:
        """On SMPL-X the chest is one part, unless it is to have SMPL's two."""
        merged = {*MERGED, *range(22, body.num_joints), *((9,) if body.num_joints == 55 and not smpl_parts else ())}
        owner = np.arange(body.num_joints)
        for joint in sorted(merged):
            owner[joint] = owner[body.parents[joint]]
        self.body, self.joints = body, np.unique(owner)
        part = np.searchsorted(self.joints, owner)
        self.parents = np.r_[-1, part[body.parents[self.joints[1:]]]]
        if body.num_joints == 55:
            part[list(EYES)] = -1
        self.of_vertex = part[body.weights.argmax(1)]
        a, b, c = self.of_vertex[body.faces].T
        self.of_face = np.where(b == c, b, a)
        if len(bare := np.setdiff1d(np.arange(len(self.joints)), self.of_face)):
            raise InputError(
                f"{body.name}: no face follows its {body.joint_names[self.joints[bare[0]]]}; check its weights"
            )

    def members(self) -> NDArray[np.int64]:
        """(K, M) each part's vertices, repeated to one length."""
        rows = [np.flatnonzero(self.of_vertex == part) for part in range(len(self.joints))]
        return np.stack([np.resize(row, max(map(len, rows))) for row in rows])

    def spots(self, count: int, with_neighbours: bool, seed: int) -> SurfacePoints:
        """(K, count) points on each part, or on it, its parent and its children."""
        rng, found = np.random.default_rng(seed), []
        for part, parent in enumerate(self.parents):
            around = [max(parent, 0), *np.flatnonzero(self.parents == part)] if with_neighbours else []
            found.append(
                scatter(self.body.template, self.body.faces[np.isin(self.of_face, [part, *around])], count, rng)
            )
        return SurfacePoints(*map(np.stack, zip(*found, strict=True)))

    def spots_like(self, other: "Partition", count: int, with_neighbours: bool, seed: int) -> SurfacePoints:
        """The points on this body that stand where `other.spots` do on that one, relative to each part's box."""

        def placed(partition: Partition, spots: SurfacePoints) -> NDArray:
            own = partition.body.template[partition.members()]
            return (spots.of(partition.body.template) - own.min(1, keepdims=True)) / np.ptp(own, axis=1, keepdims=True)

        many = self.spots(4000, with_neighbours, seed)
        pairs = zip(placed(other, other.spots(count, with_neighbours, seed)), placed(self, many), strict=True)
        nearest = np.stack([cdist(wanted, offered).argmin(1) for wanted, offered in pairs])
        parts = np.arange(len(nearest))[:, None]
        return SurfacePoints(many.corners[parts, nearest], many.shares[parts, nearest])

    def apart(self, probes: SurfacePoints, far_ends: bool) -> NDArray[np.bool_]:
        """(K, K, 2 P) which of a part's points, P in its box and then `probes`, must stay out of each other part."""
        table = ~np.eye(self.body.num_joints, dtype=bool)
        for joint, others in NEIGHBOURS.items():
            table[joint, others] = table[others, joint] = False
        count, places = probes.corners.shape[1], self.joints.tolist()
        table = table[np.ix_(self.joints, self.joints)][..., None].repeat(2 * count, 2)
        for joint, others in FAR_ENDS.items() if far_ends else ():
            part = places.index(joint)
            points = (self.body.template[probes.corners[part]] * probes.shares[part, ..., None]).sum(1)
            reach = np.linalg.norm(points - self.body.joint_regressor[joint] @ self.body.template, axis=1)
            table[part, list(map(places.index, others)), count:] = reach > FAR_END_SHARE * reach.max()
        return table
