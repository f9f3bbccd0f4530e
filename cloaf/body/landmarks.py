"""The whole-body landmarks that OpenPose finds, on a body model."""

import numpy as np
from numpy.typing import NDArray

from cloaf.body.model import Body
from cloaf.errors import InputError

COUNT = 116
TRUNK_AND_LIMBS, FEET, FACE = slice(0, 17), slice(17, 23), slice(65, 116)
"""COCO's 17; the left big toe, small toe and heel, then the right; the inner 51 of the 68-point face."""
HANDS = slice(23, 44), slice(44, 65)
"""Left and right: the wrist, then four points out along each finger, from the thumb."""
KNUCKLES = [hand.start + point for hand in HANDS for point in (5, 9, 13, 17)]
_FINGER_ORDER = (4, 0, 1, 3, 2)  # the models have index, middle, pinky, ring, thumb


def landmark_regressor(body: Body) -> NDArray[np.float64]:
    """(116, J + V) on the posed joints followed by the posed vertices. A landmark that the body lacks has zeros."""
    if body.keypoint_regressor is None:
        raise InputError(f"{body.name}: its mesh has no known keypoints; use SMPL, SMPL-X or the open body")
    count, joints, owner = body.num_joints, body.joint_regressor @ body.template, body.weights.argmax(1)

    def furthest(joint: int, direction: NDArray | list[float]) -> int:
        own = np.flatnonzero(
            owner == joint if joint in owner else body.weights[:, joint] >= body.weights[:, joint].max()
        )
        return count + own[(body.template[own] @ direction).argmax()]

    regressor = np.zeros((COUNT, count + len(body.template)))
    regressor[TRUNK_AND_LIMBS] = body.keypoint_regressor
    for side, outward in enumerate((1, -1)):
        toes = [furthest(10 + side, [across * outward, 0, 1]) for across in (-0.3, 2)]
        regressor[FEET.start + 3 * side + np.arange(3), [*toes, furthest(7 + side, [0, -0.7, -1])]] = 1
        if count > 24:
            columns = [20 + side]
            for first in count - 30 + 15 * side + 3 * np.array(_FINGER_ORDER):
                columns += [first, first + 1, first + 2, furthest(first + 2, joints[first + 2] - joints[first + 1])]
            regressor[np.arange(COUNT)[HANDS[side]], columns] = 1
    if body.face_regressor is not None and len(body.face_regressor) == FACE.stop - FACE.start:
        regressor[FACE, count:] = body.face_regressor
    return regressor
