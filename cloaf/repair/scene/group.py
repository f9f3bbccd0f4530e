"""The articulation of several people as one: every large limb may turn, and each root may turn and slide."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.rig import SLIDE_M
from cloaf.body.skeleton import LIMB_NAMES, TORSO
from cloaf.collision.joining import join_colliders
from cloaf.repair.settings import RepairSettings
from cloaf.solver.articulation import Articulation, articulation_of
from cloaf.solver.joints import DAMPING, LOCKED, Stiffness, ball_joints
from cloaf.solver.limbs import parts_without_fingers

SLIDE_DAMPING = 1e-4
"""What it costs to slide a person, beside the cost of the moves themselves, for each square metre."""
KNEES = np.array([4, 5])
KNEE_HINGE = ((0, -1, 0), (0, 0, -1))
"""The shin's direction at rest, and the way that the foot goes as the knee bends."""
KNEE_RANGE_RAD = (0.0, 2.7)


class _JointTables(NamedTuple):
    """One entry for each joint of a person, with the slider in front, or for the floor's only joint."""

    limbs: NDArray
    turnable: NDArray
    swings: NDArray
    stiffness: Stiffness


def group_articulation(bodies: Sequence[BodyArrays], with_floor: bool, settings: RepairSettings) -> Articulation:
    """Return the articulation of people who have these bodies. Joints and vertices are as in `join_colliders`."""
    people = [articulation_of(body, settings.crease, settings.gap_m) for body in bodies]
    key = ("group", *bodies, with_floor, settings.crease, settings.gap_m)
    return bodies[0].derived(key, lambda: _join(people, with_floor))


def _join(people: Sequence[Articulation], with_floor: bool) -> Articulation:
    """Return the people's tables one after another, with their limbs, joints and vertices numbered through."""
    tables = []
    sample_ids = []
    sample_joints = []
    num_vertices = 0
    num_joints = 0
    for index, person in enumerate(people):
        tables.append(_person_tables(person, first_limb=index * len(LIMB_NAMES)))
        sample_ids.append(num_vertices + person.sample_ids)
        sample_joints.append(num_joints + 1 + person.sample_joints)
        num_vertices += len(person.collider.spacing.zones)
        num_joints += 1 + len(person.turnable)
    num_limbs = len(people) * len(LIMB_NAMES)
    if with_floor:
        # The floor is a trunk that cannot turn, so a limb that crosses it takes the blame.
        tables.append(_JointTables(np.array([num_limbs]), np.array([False]), np.zeros(1), ball_joints(np.ones(1))))
        num_limbs += 1

    limb_of_joint = np.concatenate([table.limbs for table in tables])
    is_trunk = np.arange(num_limbs) % len(LIMB_NAMES) == TORSO
    stiffness_fields = zip(*(table.stiffness for table in tables), strict=True)
    return Articulation(
        collider=join_colliders([person.collider for person in people], with_floor),
        parts=parts_without_fingers(limb_of_joint, is_trunk),
        turnable=np.concatenate([table.turnable for table in tables]),
        sample_ids=np.concatenate(sample_ids),
        sample_joints=np.concatenate(sample_joints),
        sample_weights=np.concatenate([person.sample_weights for person in people]),
        stiffness=Stiffness(*map(np.concatenate, stiffness_fields)),
        swings=np.concatenate([table.swings for table in tables]),
    )


def _person_tables(person: Articulation, first_limb: int) -> _JointTables:
    """Return a person's tables as a member of a group, in which the slider and the root are free too."""
    slider_damping = SLIDE_DAMPING * SLIDE_M**2  # The slider's offset is kept as a rotation.
    stiffness = ball_joints(np.r_[slider_damping, person.stiffness.damping[:, 0, 0]])
    # A planted foot can ask a straight leg to shorten, so the knees get a limit against bending backwards.
    stiffness.hinges.reshape(-1, 2, 3)[1 + KNEES] = KNEE_HINGE
    stiffness.limits[1 + KNEES] = (*KNEE_RANGE_RAD, LOCKED * DAMPING)
    return _JointTables(
        limbs=first_limb + np.r_[TORSO, person.limb_of_joint],
        turnable=np.r_[True, True, person.turnable[1:]],
        swings=np.r_[0, person.swings],
        stiffness=stiffness,
    )
