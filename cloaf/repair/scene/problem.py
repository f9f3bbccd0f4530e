"""One frame of some people who are repaired as one."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rig import SLIDE_M
from cloaf.body.rotations import identities, to_matrices, turned
from cloaf.body.skeleton import descendants
from cloaf.collision.scenes import DEPTH_M, ENDS, TIPS, PlacedRows, holds
from cloaf.collision.surface import GROUP_LEAVES
from cloaf.repair.scene.footing import Footing
from cloaf.solver.articulation import Articulation
from cloaf.solver.limbs import Limbs
from cloaf.solver.problem import Problem

PIN = 40.0
"""How many times more a point on a planted foot counts."""
FLOOR_M = 30.0
"""The floor's triangle reaches this far from the people."""
CLEAR_M = 0.001
HOLDING_M = (0.04, 0.07)
"""A hand holds someone if two of their sample points are within the first distance, and no longer at the second."""


class GroupProblem(Problem):
    """The translations are part of the rest shape, so each slider holds only its person's correction."""

    def __init__(
        self, articulation: Articulation, scene: PlacedRows, footing: Footing, rows: Sequence[int], hasty: bool = True
    ) -> None:
        self.scene, self.footing, self.rows = scene, footing, list(rows)
        self.sliders = np.flatnonzero(articulation.collider.rig.slides)
        self.places = scene.trans[self.rows].astype(np.float64)
        centre, vertices, joints, poses = self.places.mean(0), [], [], []
        for row, place in zip(rows, self.places - centre, strict=True):
            on_body = scene.on_body[scene.body_index[row]]
            rest, count = on_body.rest_shape(row) + place, on_body.body.num_joints
            vertices.append(rest[:-count])
            joints += [rest[-count, None], rest[-count:]]
            poses += [identities(1), to_matrices(on_body.rotvecs[row])]
        if scene.floor is not None:
            up = scene.upward
            self.level = scene.floor - centre @ up - DEPTH_M
            across = np.eye(3)[up == 0]
            corners = FLOOR_M * np.array([[-1, -1], [3, -1], [-1, 3]]) @ across
            # Lowered by the gap, which the floor does not ask for.
            vertices.append(corners + (self.level - articulation.collider.spacing.gap) * up)
            joints.append(np.zeros((1, 3)))
            poses.append(identities(1))
        super().__init__(articulation, np.concatenate([*vertices, *joints]), np.concatenate(poses), hasty=hasty)

    @cached_property
    def limbs(self) -> Limbs:
        return self.articulation.large_limbs

    @cached_property
    def _below(self) -> NDArray:
        """(J, J) as from `descendants`."""
        return self.articulation.remembered("below", lambda: descendants(self.articulation.collider.rig.parents) > 0)

    @cached_property
    def samples(self) -> NDArray:
        weights = np.ones(len(self.target))
        for row, pelvis in zip(self.rows, self.sliders + 1, strict=True):
            for joint, pin in zip((*ENDS, *TIPS), self.footing.pins[row], strict=True):
                weights[self._below[pelvis + joint]] = 1 + PIN * pin**2
        articulation = self.articulation
        return np.column_stack(
            [self.rest[articulation.sample_ids], articulation.sample_weights * weights[articulation.sample_joints]]
        )

    @cached_property
    def given_points(self) -> NDArray:
        return self.points(self.target)

    @cached_property
    def target_points(self) -> NDArray:
        lifts, parents = np.zeros(len(self.target)), self.articulation.collider.rig.parents
        for row, pelvis in zip(self.rows, self.sliders + 1, strict=True):
            *ends, body = self.footing.lifts[row]
            lifts[self._below[pelvis]] = body
            for joint, lift in zip(pelvis + np.array(ENDS), ends, strict=True):
                lifts[parents[joint]], lifts[self._below[joint]] = (lift + body) / 2, lift
        moves = lifts[self.articulation.sample_joints, None] * self.scene.upward
        return self.given_points + moves + self.holding(moves, moves)

    def holding(self, moves: NDArray, own: NDArray) -> NDArray:
        """The shifts (S, 3) that let each hand, beyond its `own` move, follow the `moves` (S, 3) of what it holds."""
        joints = self.articulation.sample_joints
        given = self.given_points
        parents = self.articulation.collider.rig.parents
        shifts = np.zeros_like(given)
        wrists = (self.sliders[:, None] + 1 + ENDS[2:]).ravel()
        hands = self._below[wrists][:, joints]
        for k, (wrist, hand) in enumerate(zip(wrists, hands, strict=True) if len(self.rows) > 1 else ()):
            others = ~self._below[self.sliders[k // 2]][joints] & (np.abs(given - given[hand].mean(0)).max(1) < 0.2)
            if others.any():
                distances = np.linalg.norm(given[hand, None] - given[others], axis=2)
                closeness = np.interp(distances.min(0), HOLDING_M, (1, 0))
                shares = closeness * np.where(hands[:, others].any(0), 0.5, 1)  # two hands meet half way
                wanted = shares @ (moves[others] - own[hand].mean(0)) / (closeness.sum() + 1e-9)
                shifts[hand], shifts[joints == parents[wrist]] = closeness.max() * wanted, closeness.max() * wanted / 2
        return shifts

    def slid(self, local: NDArray, offsets: NDArray) -> NDArray:
        """A pose with each person moved by an offset (K, 3) in metres."""
        turns = np.zeros((len(local), 3))
        turns[self.sliders] = offsets / SLIDE_M
        return turned(local, turns)

    def _boxes(self, local: NDArray) -> NDArray:
        """(K, 2, 3) nearly those of the people in a pose."""
        articulation = self.articulation
        mesh = articulation.collider.reposed(self.anchor, articulation.shell(articulation.turnable, self.hasty), local)
        owners = articulation.collider.surface.group_joint
        groups = mesh.boxes[GROUP_LEAVES * len(owners) // 8 :].swapaxes(1, 2).reshape(-1, 2, 3)[: len(owners)]
        own = self._below[self.sliders][:, owners]
        return np.array([(groups[mask, 0].min(0), groups[mask, 1].max(0)) for mask in own], np.float64)

    def raised(self, local: NDArray) -> NDArray:
        """A pose with each person lifted clear of the floor."""
        if self.scene.floor is None:
            return local
        up = self.scene.upward
        return self.slid(local, np.maximum(self.level + CLEAR_M - (self._boxes(local) @ up).min(1), 0)[:, None] * up)

    def colliding_in(self, local: NDArray) -> Limbs:
        blamed = super().colliding_in(local)
        if blamed or len(self.rows) == 1:
            return blamed
        bodies, boxes = [self.scene.bodies[self.scene.body_index[row]] for row in self.rows], self._boxes(local)
        meshes = np.split(
            self.articulation.collider.room[0].vertices[:, :3], np.cumsum([len(body.template) for body in bodies])
        )
        pairs = ((a, b) for a, b in np.ndindex(len(bodies), len(bodies)) if a != b)
        inside = any(holds(boxes[a], meshes[a], bodies[a].faces, boxes[b], meshes[b]) for a, b in pairs)
        return self.articulation.trunks if inside else blamed
