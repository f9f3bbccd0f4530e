"""One frame of a group, as a problem for the solver."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rig import SLIDE_M
from cloaf.body.rotations import apply_rotvecs, identities, to_matrices, to_rotvecs
from cloaf.body.skeleton import SHARED_JOINTS, WRISTS, descendants
from cloaf.collision.meetings import any_nested
from cloaf.collision.scenes import CONTACT_JOINTS, END_EFFECTORS, FLOOR_TOLERANCE_M, PlacedRows
from cloaf.repair.scene.foot_contacts import FootContacts
from cloaf.solver.articulation import Articulation
from cloaf.solver.limbs import Limbs
from cloaf.solver.problem import Problem

PIN_WEIGHT = 40.0
"""How many times more a point on a planted foot counts."""
FLOOR_TRIANGLE_M = 30.0 * np.array([[-1, -1], [3, -1], [-1, 3]])
"""The floor is one triangle, which covers 30 m on each side of the people."""
CLEARANCE_M = 0.001
"""A start is lifted this far above the floor."""
HOLDING_M = (0.04, 0.07)
"""A hand holds someone if two of their sample points are within the first distance, and no longer at the second."""
HAND_REACH_M = 0.2
"""Only points this near to a hand's centre, along every axis, are looked at for that."""


class GroupProblem(Problem):
    """Some rows of one frame, joined. The target is their pose, and its points are lifted out of the floor.

    The translations are part of the rest shape, so each slider holds only its person's correction.
    """

    def __init__(
        self,
        articulation: Articulation,
        scene: PlacedRows,
        foot_contacts: FootContacts,
        rows: Sequence[int],
        approximate: bool = True,
    ) -> None:
        self.scene = scene
        self.foot_contacts = foot_contacts
        self.rows = list(rows)
        self.sliders = np.flatnonzero(articulation.collider.rig.slides)
        self.pelvises = self.sliders + 1
        self.trans = scene.trans[self.rows].astype(np.float64)
        # The group is solved about its own centre, since the bounding boxes are in float32.
        self._centre = self.trans.mean(axis=0)
        rest_shape, target = self._joined_rest_shape_and_target(articulation.collider.spacing.gap)
        super().__init__(articulation, rest_shape, target, approximate=approximate)

    def _joined_rest_shape_and_target(self, gap: float) -> tuple[NDArray, NDArray]:
        """Return everyone's vertices and then everyone's joints at rest (V + J, 3), and their rotations (J, 3, 3)."""
        vertices = []
        joints = []
        rotations = []
        for row, offset in zip(self.rows, self.trans - self._centre, strict=True):
            on_body = self.scene.on_body[self.scene.body_index[row]]
            person_vertices, person_joints = np.split(on_body.rest_shape(row) + offset, [-on_body.body.num_joints])
            vertices.append(person_vertices)
            joints += [person_joints[:1], person_joints]  # The slider sits at the pelvis.
            rotations += [identities(1), to_matrices(on_body.rotvecs[row])]
        if self.scene.floor is not None:
            up = self.scene.upward
            horizontal_axes = np.eye(3)[up == 0]
            # The solver keeps the gap between all surfaces. The floor asks for none, so it is lowered by that much.
            vertices.append(FLOOR_TRIANGLE_M @ horizontal_axes + (self._floor_height - gap) * up)
            joints.append(np.zeros((1, 3)))
            rotations.append(identities(1))
        return np.concatenate([*vertices, *joints]), np.concatenate(rotations)

    @cached_property
    def _floor_height(self) -> float:
        """The least height that a vertex may have, in metres from the group's centre."""
        assert self.scene.floor is not None
        return self.scene.floor - self._centre @ self.scene.upward - FLOOR_TOLERANCE_M

    @cached_property
    def _subtrees(self) -> NDArray[np.bool_]:
        """(J, J) whether the column's joint is the row's, or hangs below it."""
        return self.articulation.cached("subtrees", lambda: descendants(self.articulation.collider.rig.parents) > 0)

    @cached_property
    def limbs(self) -> Limbs:
        """Those that a repair may turn, which in a group is all of them."""
        return self.articulation.large_limbs

    @cached_property
    def samples(self) -> NDArray:
        """(S, 4) each sample point at rest and its weight, which is raised where the point is pinned."""
        joint_weights = np.ones(len(self.target))
        for row, pelvis in zip(self.rows, self.pelvises, strict=True):
            # The tips come after their bases, so a toe's pin replaces its ankle's.
            for joint, pin in zip(CONTACT_JOINTS, self.foot_contacts.pins[row], strict=True):
                joint_weights[self._subtrees[pelvis + joint]] = 1 + PIN_WEIGHT * pin**2
        articulation = self.articulation
        weights = articulation.sample_weights * joint_weights[articulation.sample_joints]
        return np.column_stack([self.rest[articulation.sample_ids], weights])

    @cached_property
    def _input_points(self) -> NDArray:
        """(S, 3) the sample points in the input pose."""
        return self.points(self.target)

    @cached_property
    def target_points(self) -> NDArray:
        """(S, 3) where the sample points should be: lifted out of the floor, with hands on what they hold."""
        parents = self.articulation.collider.rig.parents
        joint_lifts = np.zeros(len(self.target))
        for row, pelvis in zip(self.rows, self.pelvises, strict=True):
            body_lift = self.foot_contacts.body_lifts[row]
            joint_lifts[self._subtrees[pelvis]] = body_lift
            for effector, lift in zip(END_EFFECTORS, self.foot_contacts.effector_lifts[row], strict=True):
                joint_lifts[self._subtrees[pelvis + effector]] = lift
                joint_lifts[parents[pelvis + effector]] = (lift + body_lift) / 2  # A shin or a forearm goes half way.
        lifts = joint_lifts[self.articulation.sample_joints, None] * self.scene.upward
        return self._input_points + lifts + self.holding_shifts(lifts)

    def holding_shifts(self, offsets: NDArray) -> NDArray:
        """Return what to add to the sample points' offsets (S, 3), so that each hand follows whomever it holds."""
        points = self._input_points
        shifts = np.zeros_like(points)
        if len(self.rows) == 1:
            return shifts
        sample_joints = self.articulation.sample_joints
        wrists = (self.pelvises[:, None] + WRISTS).ravel()
        hands = self._subtrees[wrists][:, sample_joints]
        owners = self._subtrees[self.sliders.repeat(len(WRISTS))][:, sample_joints]
        is_on_a_hand = hands.any(axis=0)

        for wrist, hand, owner in zip(wrists, hands, owners, strict=True):
            is_within_reach = np.abs(points - points[hand].mean(axis=0)).max(axis=1) < HAND_REACH_M
            held = is_within_reach & ~owner
            if not held.any():
                continue
            distances = np.linalg.norm(points[hand, None] - points[held], axis=2).min(axis=0)
            closeness = np.interp(distances, HOLDING_M, (1, 0))
            weights = closeness * np.where(is_on_a_hand[held], 0.5, 1)  # Two hands meet half way.
            relative_offsets = offsets[held] - offsets[hand].mean(axis=0)
            mean_relative_offset = weights @ relative_offsets / (closeness.sum() + 1e-9)
            # The hold fades with its nearest point, so that letting go is no jump.
            shift = closeness.max() * mean_relative_offset
            forearm = sample_joints == self.articulation.collider.rig.parents[wrist]
            shifts[hand] = shift
            shifts[forearm] = shift / 2
        return shifts

    def colliding_in(self, rotations: NDArray) -> Limbs:
        """Return the limbs that collide in a pose, or all trunks if someone is wholly inside someone else."""
        colliding = super().colliding_in(rotations)
        if colliding or len(self.rows) == 1:
            return colliding
        bodies = [self.scene.body_of(row) for row in self.rows]
        boxes = self._person_boxes(rotations)  # This also leaves the pose's vertices in the thread's mesh.
        vertices = self.articulation.collider.workspace.mesh.vertices[:, :3]
        meshes = np.split(vertices, np.cumsum([len(body.template) for body in bodies]))
        return self.articulation.trunks if any_nested(bodies, meshes, boxes) else colliding

    def first_clean(self, poses: NDArray) -> NDArray | None:
        """Return the first of some poses (K, J, 3, 3) in which nothing crosses, and nobody is inside someone else."""
        return next((pose for pose in poses if not self.colliding_in(pose)), None)

    def slide(self, rotations: NDArray, offsets: NDArray) -> NDArray:
        """Return a pose (J, 3, 3) with each person moved by an offset (K, 3) in metres."""
        rotvecs = np.zeros((len(rotations), 3))
        rotvecs[self.sliders] = offsets / SLIDE_M
        return apply_rotvecs(rotations, rotvecs)

    def lift_above_floor(self, rotations: NDArray) -> NDArray:
        """Return a pose (J, 3, 3) with each person moved up until they are clear of the floor, if there is one."""
        if self.scene.floor is None:
            return rotations
        up = self.scene.upward
        lowest = (self._person_boxes(rotations) @ up).min(axis=1)
        lifts = np.maximum(self._floor_height + CLEARANCE_M - lowest, 0)
        return self.slide(rotations, lifts[:, None] * up)

    def _person_boxes(self, rotations: NDArray) -> NDArray:
        """Return nearly the bounding box of each person in a pose, (K, 2, 3) in metres."""
        articulation = self.articulation
        model = articulation.collision_model(articulation.turnable, self.approximate)
        group_boxes = articulation.collider.skin_near(self.reference, model, rotations).group_boxes
        # Here a group is a cluster of triangles, which belongs to the person whose joint carries it.
        masks = self._subtrees[self.sliders][:, articulation.collider.surface.group_joint]
        boxes = [(group_boxes[mask, 0].min(axis=0), group_boxes[mask, 1].max(axis=0)) for mask in masks]
        return np.array(boxes, np.float64)

    def poses_and_trans(self, rotations: NDArray | None) -> tuple[NDArray, NDArray]:
        """Return a pose of the group, or for None its input, as rows of poses (K, D) and translations (K, 3)."""
        poses = self.scene.poses[self.rows].astype(np.float64)
        trans = self.trans.copy()
        if rotations is None:
            return poses, trans
        for person, pelvis in enumerate(self.pelvises):
            joints = slice(pelvis, pelvis + SHARED_JOINTS)
            is_free = self.articulation.turnable[joints]
            rotvecs = poses[person, : 3 * SHARED_JOINTS].reshape(-1, 3)  # a view
            rotvecs[is_free] = to_rotvecs(rotations[joints][is_free], rotvecs[is_free])
            # The slider's rotation is tiny, so its rotation vector can be read off its skew-symmetric entries.
            slider = rotations[self.sliders[person]]
            trans[person] += SLIDE_M * np.array([slider[2, 1], slider[0, 2], slider[1, 0]])
        return poses, trans
