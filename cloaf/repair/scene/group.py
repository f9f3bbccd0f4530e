"""The articulation of several people as one: every large limb may turn, and each root may turn and slide."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.rig import SLIDE_M
from cloaf.body.skeleton import LIMB_NAMES, TORSO
from cloaf.collision.joining import joined
from cloaf.solver.articulation import Articulation, articulation_of
from cloaf.solver.joints import DAMPING, LOCKED, Stiffness, ball_joints
from cloaf.solver.limbs import Parts

KNEES = [4, 5]
KNEE_RANGE_RAD = (0.0, 2.7)


def group_of(bodies: Sequence[BodyArrays], floor: bool, crease: float, gap: float) -> Articulation:
    """Joints and vertices are numbered as in `joined`."""
    people = [articulation_of(body, crease, gap) for body in bodies]
    return bodies[0].derived(("group", *bodies, floor, crease, gap), lambda: _build(people, floor))


def _stiffness(person: Articulation) -> Stiffness:
    """With the slider in front. A planted foot can ask a straight leg to shorten, so the knees get a limit."""
    result = ball_joints(np.r_[1e-4 * SLIDE_M**2, person.stiffness.damping[:, 0, 0]])
    result.hinges.reshape(-1, 2, 3)[1:][KNEES] = (0, -1, 0), (0, 0, -1)
    result.limits[1:][KNEES] = *KNEE_RANGE_RAD, LOCKED * DAMPING
    return result


def _build(people: Sequence[Articulation], floor: bool) -> Articulation:
    size, joints = len(LIMB_NAMES), np.cumsum([0, *(len(person.turnable) + 1 for person in people)])
    vertices = np.cumsum([0, *(len(person.collider.spacing.zones) for person in people)])

    def each(values: Sequence[NDArray], of_floor: object) -> NDArray:
        return np.concatenate([*values, np.full(int(floor), of_floor)])

    limbs = np.arange(size * len(people) + floor)
    of_joint = each(
        [np.r_[TORSO, person.limb_of_joint] + size * k for k, person in enumerate(people)], size * len(people)
    )
    tables = zip(*map(_stiffness, people), *([ball_joints(np.ones(1))] * floor), strict=True)
    return Articulation(
        collider=joined([person.collider for person in people], floor),
        parts=Parts(of_joint, limbs, limbs, 0 * limbs, limbs < 0, limbs % size == TORSO),
        turnable=each([np.r_[True, True, person.turnable[1:]] for person in people], False),
        sample_ids=np.concatenate([person.sample_ids + at for person, at in zip(people, vertices, strict=False)]),
        sample_joints=np.concatenate(
            [person.sample_joints + at + 1 for person, at in zip(people, joints, strict=False)]
        ),
        sample_weights=np.concatenate([person.sample_weights for person in people]),
        stiffness=Stiffness(*map(np.concatenate, tables)),
        swings=each([np.r_[0, person.swings] for person in people], 0.0),
    )
